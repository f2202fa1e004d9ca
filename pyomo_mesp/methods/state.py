"""What all the exact methods of one search share: the incumbent, the bound and the counts.

The *incumbent* is the best feasible subset found so far. A *node* is a set of subsets with an upper
bound on their values. It is *open* until it is split, or shown to hold no subset that matters.
Subsets that are in no open node are *closed*.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.methods.frontier import Frontier
from pyomo_mesp.problem.criterion import FREE, State


class SearchTotals(NamedTuple):
    """What a search, or one step of a search, has established about the subsets that it closed.

    Attributes:
        closed: An upper bound on the value of every subset that is no longer in an open node.
        nodes: The number of nodes that were expanded.
        undecided: The number of subsets for which the best values of the model's other variables
            could not be determined. Their bounds are included in ``closed``.
        certified: False once any subset has been closed by a verdict that was not checked.
        stalled: Whether the node limit ran out while one subset's other variables were solved for.
        inherited: Whether a checkpoint of release 0.1.0 closed subsets in a way that could be
            wrong. The proof is then made again once that checkpoint's open nodes are finished.
        rejected: The number of subsets that were evaluated and did not improve the incumbent.
        premise: A sentence for the user on why ``certified`` is False. If it is empty, the reason
            is that the result rests on a verdict of HiGHS.
        failed_nodes: The number of nodes that were split without a new bound, because computing
            the bound failed numerically.
    """

    closed: float = -np.inf
    nodes: int = 0
    undecided: int = 0
    certified: bool = True
    stalled: bool = False
    inherited: bool = False
    rejected: int = 0
    premise: str = ""
    failed_nodes: int = 0

    def plus(self, other: SearchTotals) -> SearchTotals:
        """These totals with those of a later step added."""
        return SearchTotals(
            closed=max(self.closed, other.closed),
            nodes=self.nodes + other.nodes,
            undecided=self.undecided + other.undecided,
            certified=self.certified and other.certified,
            stalled=self.stalled or other.stalled,
            inherited=self.inherited,
            rejected=self.rejected + other.rejected,
            premise=self.premise or other.premise,
            failed_nodes=self.failed_nodes + other.failed_nodes,
        )


@dataclass
class SearchState:
    """A search under way. It is over when ``frontier`` is empty.

    Attributes:
        frontier: The open nodes of the leading method, which a checkpoint stores. Every method has
            open nodes of its own, and each method's nodes cover all the subsets that are left.
        ceiling: An upper bound on all the subsets that are not closed. It may be lower than the
            bounds of the nodes in ``frontier``, since any method can supply it.
        ceiling_source: The name of the method that supplied ``ceiling``.
        lowest: The lowest bound on all the subsets that ``record_bound`` has seen. The others may
            rise again, as when another method takes the lead.
        short_of_memory: The names of the methods that have filled their shares of the memory.
    """

    frontier: Frontier
    incumbent: Incumbent
    totals: SearchTotals = SearchTotals()
    ceiling: float = np.inf
    ceiling_source: str = ""
    lowest: float = np.inf
    short_of_memory: set[str] = field(default_factory=set)

    @property
    def bound(self) -> float:
        """An upper bound on the value of every feasible subset."""
        present = max(self.totals.closed, min(self.frontier.bound, self.ceiling))
        return max(self.incumbent.value, min(present, self.lowest))

    def record_bound(self) -> None:
        """Make sure that the bound will never be above its present value."""
        self.lowest = self.bound

    def lower_ceiling(self, bound: float, source: str) -> None:
        """Take a bound on all the subsets that are not closed, if it is the lowest so far."""
        if bound < self.ceiling:
            self.ceiling = bound
            self.ceiling_source = source

    def common_state(self) -> State:
        """The state that fixes each variable which has the same value in all the open nodes."""
        states = np.array([node.state for node in self.frontier])
        return np.where((states == states[0]).all(axis=0), states[0], FREE).astype(np.int8)
