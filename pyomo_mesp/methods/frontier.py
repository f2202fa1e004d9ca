"""The open nodes of a branch and bound, and the order in which they are expanded."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.support.arrays import Array, Indices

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
    moment can repeat a node but never lose one. That holds for nodes on loan to a worker too: they
    count in its length and its bound, but are not ``at_hand``.
    """

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        self._dive: list[Node] = []
        self._lent: dict[object, list[Node]] = {}
        self._ticket = count()
        self._picks = 0
        self.extend(nodes)

    @property
    def at_hand(self) -> int:
        return len(self._heap) + len(self._dive)

    @property
    def lent(self) -> int:
        return sum(map(len, self._lent.values()))

    def __len__(self) -> int:
        return self.at_hand + self.lent

    def __iter__(self) -> Iterator[Node]:
        yield from (entry[2] for entry in self._heap)
        yield from chain(self._dive, *self._lent.values())

    @property
    def bound(self) -> float:
        top = -self._heap[0][0] if self._heap else -np.inf
        return max([top, *(node.bound for node in chain(self._dive, *self._lent.values()))])

    def extend(self, nodes: Iterable[Node]) -> None:
        """Add nodes. Those that find no room are taken next, so they cannot pile up."""
        for node in nodes:
            size = 1000 + node.state.nbytes + node.box.nbytes + node.rows.nbytes
            if node.warm is not None:
                size += 3 * node.warm.x.nbytes + node.warm.multipliers.nbytes
                size += 0 if node.warm.scaling is None else node.warm.scaling.nbytes
            if len(self._heap) * size < MEMORY:
                heapq.heappush(self._heap, (-node.bound, next(self._ticket), node))
            else:
                self._dive.append(node)

    def clear_to(self, nodes: list[Node]) -> None:
        self._heap = []
        self._dive = nodes
        self._lent = {}

    def peek(self) -> Node:
        if not self._dive:
            self._dive.append(self._heap[0][2])
            heapq.heappop(self._heap)
            self._picks += 1
        return self._dive[-1]

    def lend(self, count: int, loan: object) -> list[Node]:
        """Set aside up to ``count`` of the next nodes, under this key."""
        lent = self._lent[loan] = []
        while self.at_hand and len(lent) < count:
            lent.append(self.peek())
            self.replace([])
        return lent

    def has_lent(self, loan: object) -> bool:
        return loan in self._lent

    def take_back(self, loan: object, left: list[Node] | None = None) -> None:
        """End a loan if it still runs, with what is ``left`` of its nodes, by default all."""
        if loan in self._lent:
            self.extend(self._lent[loan] if left is None else left)
            del self._lent[loan]

    def replace(self, children: list[Node], dive: bool = False, depth_first: bool = False) -> None:
        """Replace the node that ``peek`` gave.

        A dive goes on with the last child. Depth first, all the children come before other nodes.
        """
        position = len(self._dive) - 1
        if depth_first:
            self._dive += children
        elif dive or self._picks % _DIVE_EVERY == 0:
            self.extend(children[:-1])
            self._dive += children[-1:]
        else:
            self.extend(children)
        del self._dive[position]
