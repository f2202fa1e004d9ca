"""The result of a *visit*, which bounds a node of the tree once, and a test that begins each visit.

A *state* marks each variable as chosen, left out or free. The *incumbent* is the best subset found
so far. A subset is *singular* if its matrix is, so that its value is -inf.
"""

from __future__ import annotations

from typing import NamedTuple

from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.state import SearchTotals
from pyomo_mesp.methods.workspace import Workspace
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support.arrays import Array


class Visit(NamedTuple):
    """The result of bounding a node once, which may ask for the node to be visited again.

    Attributes:
        nodes: The open nodes that replace the visited node. The list is empty if it was closed.
        totals: The visit's counts, and a bound on the subsets that it discarded.
        again: Whether ``nodes`` is the visited node alone, which should be bounded again.
        depth_first: Whether these nodes should be expanded before any other.
    """

    nodes: list[Node]
    totals: SearchTotals = SearchTotals()
    again: bool = False
    depth_first: bool = False

    def closing(self, bound: Array | float) -> Visit:
        """The same visit, which also discards subsets whose values are at most this bound."""
        return self._replace(totals=self.totals.plus(SearchTotals(closed=float(bound))))


def is_pruned_as_singular(state: State, workspace: Workspace) -> bool:
    """Whether there is no incumbent yet, and every subset that agrees with the state is singular.

    Once there is an incumbent, the bound prunes such a node and the test is not worth its cost.
    """
    return workspace.incumbent.best is None and workspace.problem.instance.is_singular(state)
