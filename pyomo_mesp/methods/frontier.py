"""The open nodes of a branch and bound that maximises, and the order in which they are expanded.

The model has binary variables x that choose the subset, and may have *other variables*. A *state*
has an entry for each x: 1 if it is chosen, 0 if it is left out, and ``FREE`` if it is undecided. A
*dive* expands a child of the latest node next, whatever the bounds of the other nodes are. A *node*
is a set of subsets with an upper bound on their values. It is *open* until it is split, or shown to
hold no subset that matters. A *frontier* is one exact method's open nodes. A *row* is a linear
constraint, and the *pool* is the numbered list of rows from which each node takes those that it
needs.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.limits import MemoryParams, memory_limit


class FrontierParams:
    """The tuning of the order in which nodes are expanded.

    Attributes:
        dive_every: A dive begins at one of every so many nodes that are taken from the heap.
    """

    dive_every = 16


class Node(NamedTuple):
    """A node of the search, which holds the subsets that agree with ``state``.

    Attributes:
        bound: An upper bound on the objective of those subsets.
        box: The lower and the upper bounds on the other variables, as two rows.
        warm: The node's relaxation and the point from which to solve it. None if the relaxation is
            yet to be chosen.
        tuned: How many branchings ago the relaxation's scaling was last optimised. Only the
            augmented bound acts on this count. The linx bound is rescaled at every node without
            resetting it.
        rows: For each inequality that ``warm`` has a multiplier for, its index in the shared pool
            of constraints. A negative entry stands for a row that is not taken from the pool.
    """

    bound: float
    state: State
    box: Array
    warm: WarmStart | None = None
    tuned: int = 0
    rows: Indices = np.zeros(0, np.intp)

    def at_most(self, bound: Array | float) -> Node:
        """The same node, with its bound lowered to this one if this one is lower."""
        return self._replace(bound=min(self.bound, float(bound)))

    def narrowed(self, state: State) -> Node:
        """The node with a state that fixes more variables. Its warm start drops those."""
        kept = state[self.state == FREE] == FREE
        warm = self.warm if self.warm is None or kept.all() else self.warm.keep(kept)
        return self._replace(state=state, warm=warm)


class Frontier:
    """The open nodes, taken highest bound first, with an occasional dive to find better subsets.

    A node stays in the frontier until its children have replaced it, so an interrupt at any moment
    can repeat a node but never lose one. Nodes that are lent to a worker stay too: they count in
    the frontier's length and bound, but not in ``at_hand``.
    """

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        # A stack of the nodes that are expanded before any node in the heap.
        self._dive: list[Node] = []
        self._lent: dict[object, list[Node]] = {}
        # Numbers the heap's entries, so that of two equal bounds the older node comes first.
        self._ticket = count()
        self._heap_pops = 0
        self.extend(nodes)

    @property
    def at_hand(self) -> int:
        """The number of nodes that are not lent to a worker, and so can be expanded now."""
        return len(self._heap) + len(self._dive)

    @property
    def lent(self) -> int:
        """The number of nodes that are lent to workers."""
        return sum(map(len, self._lent.values()))

    def __len__(self) -> int:
        return self.at_hand + self.lent

    def __iter__(self) -> Iterator[Node]:
        yield from (entry[2] for entry in self._heap)
        yield from chain(self._dive, *self._lent.values())

    @property
    def bound(self) -> float:
        """The highest bound of any open node, or -inf if there is no open node."""
        top = -self._heap[0][0] if self._heap else -np.inf
        return max([top, *(node.bound for node in chain(self._dive, *self._lent.values()))])

    def extend(self, nodes: Iterable[Node]) -> None:
        """Add nodes. Once the heap fills its share of the memory, they go on the stack instead.

        The stack is expanded depth first, so the memory then stops growing.
        """
        most_bytes = MemoryParams.nodes * memory_limit()
        for node in nodes:
            # Estimate the bytes that the node takes, with 1000 for Python's overhead.
            size = 1000 + node.state.nbytes + node.box.nbytes + node.rows.nbytes
            if node.warm is not None:
                size += 3 * node.warm.x.nbytes + node.warm.multipliers.nbytes
                size += 0 if node.warm.scaling is None else node.warm.scaling.nbytes
            if len(self._heap) * size < most_bytes:
                heapq.heappush(self._heap, (-node.bound, next(self._ticket), node))
            else:
                self._dive.append(node)

    def clear_to(self, nodes: list[Node]) -> None:
        """Replace all the open nodes, including the lent ones, by these nodes."""
        self._heap = []
        self._dive = nodes
        self._lent = {}

    def peek(self) -> Node:
        """The next node to expand. It stays in the frontier until ``replace`` is called."""
        if not self._dive:
            self._dive.append(self._heap[0][2])
            heapq.heappop(self._heap)
            self._heap_pops += 1
        return self._dive[-1]

    def lend(self, count: int, loan: object) -> list[Node]:
        """Set aside up to ``count`` of the next nodes for a worker, under the key ``loan``."""
        lent = self._lent[loan] = []
        while self.at_hand and len(lent) < count:
            lent.append(self.peek())
            self.replace([])
        return lent

    def has_lent(self, loan: object) -> bool:
        return loan in self._lent

    def take_back(self, loan: object, remaining: list[Node] | None = None) -> None:
        """End a loan, unless it has already ended.

        The lent nodes are replaced by the nodes in ``remaining``. With None, they all come back.
        """
        if loan in self._lent:
            self.extend(self._lent[loan] if remaining is None else remaining)
            del self._lent[loan]

    def replace(self, children: list[Node], dive: bool = False, depth_first: bool = False) -> None:
        """Replace the node that ``peek`` returned by its children.

        Args:
            dive: Whether the last child must be the next node to be expanded.
            depth_first: Whether all the children must be expanded before any other node.
        """
        position = len(self._dive) - 1
        if depth_first:
            self._dive += children
        elif dive or self._heap_pops % FrontierParams.dive_every == 0:
            self.extend(children[:-1])
            self._dive += children[-1:]
        else:
            self.extend(children)
        del self._dive[position]
