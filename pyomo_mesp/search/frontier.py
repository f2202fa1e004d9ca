"""The open nodes of the tree, and all else that a search must keep to go on."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import numpy as np

from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.results import Array, Indices
from pyomo_mesp.search.nodes.base import WarmStart

# Once the open nodes take this much memory, the search goes depth first and adds no more.
MEMORY = 256 * 2**20
_DIVE_EVERY = 16


class Node(NamedTuple):
    """The subsets that agree with ``state``.

    Attributes:
        box: Lower and upper bounds on the other variables, as two rows.
        warm: Where to start. None if the relaxation is yet to be chosen.
        tuned: How many branchings ago the scaling was last tuned.
        rows: The number in the pool of each inequality that the start has a multiplier for.
    """

    bound: float
    state: State
    box: Array
    warm: WarmStart | None = None
    tuned: int = 0
    rows: Indices = np.zeros(0, np.intp)

    def at_most(self, bound: Array | float) -> Node:
        return self._replace(bound=min(self.bound, float(bound)))

    def narrowed(self, state: State) -> Node:
        """The node with more variables fixed, and its start cut down to the rest."""
        kept = state[self.state == FREE] == FREE
        warm = self.warm if self.warm is None or kept.all() else self.warm.keep(kept)
        return self._replace(state=state, warm=warm)


class Frontier:
    """Best bound first, with a dive now and then to find better subsets.

    A node stays in the frontier until its children have replaced it, so an interrupt at any
    moment can repeat a node but never lose one.
    """

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        self._dive: list[Node] = []
        self._ticket, self._picks = count(), 0
        self.extend(nodes)

    def __len__(self) -> int:
        return len(self._heap) + len(self._dive)

    def __iter__(self) -> Iterator[Node]:
        yield from (entry[2] for entry in self._heap)
        yield from self._dive

    @property
    def bound(self) -> float:
        top = -self._heap[0][0] if self._heap else -np.inf
        return max([top, *(node.bound for node in self._dive)])

    def extend(self, nodes: Iterable[Node]) -> None:
        """Add nodes. Those that find no room are taken next, so they cannot pile up."""
        for node in nodes:
            size = 1000 + node.state.nbytes + node.box.nbytes + node.rows.nbytes
            if node.warm is not None:
                size += 3 * node.warm.x.nbytes + node.warm.multipliers.nbytes
            if len(self._heap) * size < MEMORY:
                heapq.heappush(self._heap, (-node.bound, next(self._ticket), node))
            else:
                self._dive.append(node)

    def clear_to(self, nodes: list[Node]) -> None:
        self._heap, self._dive = [], nodes

    def peek(self) -> Node:
        if not self._dive:
            self._dive.append(self._heap[0][2])
            heapq.heappop(self._heap)
            self._picks += 1
        return self._dive[-1]

    def lend(self, count: int, into: list[Node]) -> None:
        """Move up to ``count`` of the next nodes into the list."""
        while self and len(into) < count:
            into.append(self.peek())
            self.replace([])

    def replace(self, children: list[Node], dive: bool = False) -> None:
        """Replace the node that ``peek`` gave. A dive goes on with the last child."""
        position = len(self._dive) - 1
        if dive or self._picks % _DIVE_EVERY == 0:
            self.extend(children[:-1])
            self._dive += children[-1:]
        else:
            self.extend(children)
        del self._dive[position]


class SearchTotals(NamedTuple):
    """What a search, or a part of one, has settled.

    Attributes:
        closed: The highest bound of any part of the tree that is no longer open.
        doubts: Subsets whose value could not be pinned down; their bounds count as closed.
        certified: False once a part has been closed on HiGHS's word.
        stalled: Whether the node limit ran out within one subset's problem in y.
        inherited: Whether parts were closed by release 0.1.0 on HiGHS's word or on inexact
            values. The proof is then made again once the open nodes are done.
        rejected: Subsets that a finisher took for better, and that were not.
    """

    closed: float = -np.inf
    nodes: int = 0
    doubts: int = 0
    certified: bool = True
    stalled: bool = False
    inherited: bool = False
    rejected: int = 0

    def plus(self, other: SearchTotals) -> SearchTotals:
        return SearchTotals(
            max(self.closed, other.closed), self.nodes + other.nodes, self.doubts + other.doubts,
            self.certified and other.certified, self.stalled or other.stalled, self.inherited,
            self.rejected + other.rejected,
        )  # fmt: skip


@dataclass
class Search:
    """A search under way.

    Attributes:
        lent: The nodes that workers have, by task.
        ceiling: A bound on all that is open, from another way of searching the same problem.
    """

    frontier: Frontier
    incumbent: Incumbent
    totals: SearchTotals = SearchTotals()
    lent: dict[object, list[Node]] = field(default_factory=dict)
    ceiling: float = np.inf

    def open_nodes(self) -> list[Node]:
        return [*self.frontier, *(node for nodes in self.lent.values() for node in nodes)]

    def common_state(self) -> State:
        """What the open nodes agree on."""
        states = np.array([node.state for node in self.open_nodes()])
        return np.where((states == states[0]).all(axis=0), states[0], FREE).astype(np.int8)

    @property
    def open_bound(self) -> float:
        """The highest bound of an open node, lent or not."""
        lent = [node.bound for nodes in self.lent.values() for node in nodes]
        return max([self.frontier.bound, *lent])

    @property
    def bound(self) -> float:
        return max(self.incumbent.value, self.totals.closed, min(self.open_bound, self.ceiling))
