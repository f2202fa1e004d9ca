"""The chain bound: each pick is valued given only the few picks before it in an order.

That over-estimates a subset, and the best subset under it is a longest path. The edges that lie on
no path above a threshold are dropped, and those that are left become the nodes of a graph that
remembers one more pick. ``kernels/chains.py`` describes the arrays.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.methods.chains import compiled as chains
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.work import charge

# A few milliseconds.
_BUDGET = 1_000_000


class Weights(NamedTuple):
    """The correlations, infinite for a pair that cannot be picked in that order, their true
    diagonal, and the exponentials of the gains."""

    C: Array
    unit: float
    factor: Array


class Graph(NamedTuple):
    """The edges of the m-th pick begin at ``layers[m]``, and the nodes from ``inner`` on end a
    path. There are ``steps`` pairs of consecutive edges, which limits the next graph's size."""

    first: np.ndarray
    last: np.ndarray
    picks: np.ndarray
    head: np.ndarray
    previous: np.ndarray
    before: np.ndarray
    after: np.ndarray
    layers: Indices
    inner: int
    steps: int

    @classmethod
    def complete(cls, n: int, s: int) -> "Graph":
        """The graph that remembers nothing, with a node for each number of picks."""
        width = n - s + 1
        layer, shift = np.divmod(edges := np.arange(s * width), width)
        first = 1 + width * np.minimum(np.arange(s + 2, dtype=np.int32), s)
        picks = np.append(-1, layer + shift).astype(np.int16)[:, None]
        head = np.append(0, layer + 1).astype(np.int32)
        previous = np.append(-1, np.where(shift, edges, -1)).astype(np.int32)
        ones = np.ones(len(head), np.float32)
        layers = np.append(0, first[:s])
        arrays = first, first[:-1] - 1, picks, head, previous, ones, ones.copy()
        return cls(*arrays, layers, s, s * width * (width + 1) // 2)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.first, self.last, self.picks, self.head, self.previous, self.before, self.after

    def longest_path(self, weights: Weights) -> Indices:
        """The picks of the subset that has the bound. Rounding may end them early."""
        e = 0
        path = list[int]()
        while len(edges := np.arange(*self.first[self.head[e] : self.head[e] + 2])):
            known = self.picks[e][self.picks[e] >= 0]
            nexts = self.picks[edges, -1]
            block = np.triu(weights.C[np.ix_(known, known)], 1)
            cross = weights.C[known][:, nexts]
            if not (allowed := np.isfinite(cross).all(axis=0)).any():
                break
            edges = edges[allowed]
            nexts = nexts[allowed]
            cross = cross[:, allowed]
            block += block.T + weights.unit * np.eye(len(known))
            left = weights.unit - (cross * np.linalg.solve(block, cross)).sum(axis=0)
            e = edges[(left * weights.factor[nexts] * self.after[edges]).argmax()]
            path.append(int(self.picks[e, -1]))
        return np.array(path, np.intp)


class Round:
    """Builds the graph that remembers one more pick, and its bounds, a little at a time.

    Attributes:
        result: That graph, at the end. Its ``after[0]`` bounds all that beats the threshold.
        too_large: Whether it has been given up, because it needs over ``room`` edges.
    """

    def __init__(self, old: Graph, weights: Weights, threshold: float, room: int) -> None:
        nodes = len(old.head)
        size = room + len(weights.C) + 1
        first = np.ones(nodes + 1, np.int32)
        last = np.full(nodes, -1, np.int32)
        picks = np.empty((size, old.picks.shape[1] + 1), np.int16)
        head, previous = np.empty((2, size), np.int32)
        before, after = np.empty((2, size), np.float32)
        last[0] = 0
        picks[0] = -1
        head[0] = 0
        previous[0] = -1
        before[0] = 1.0
        after[0] = 1.0
        arrays = first, last, picks, head, previous, before, after
        self._new = Graph(*arrays, old.layers, int(old.layers[-1]), 0)
        self._old = old
        self._weights = weights
        self._threshold = threshold
        self._cursor = np.array([0, 0, 1], np.int64)
        self._growing = True
        self.too_large = False
        self.result: Graph | None = None

    def advance(self) -> None:
        new = self._new
        cursor = self._cursor
        old = self._old if self._growing else new
        arrays = *self._weights, *new.arrays, old.first, old.picks, old.head, old.after, cursor
        before = cursor[1]
        chains.propagate(self._growing, *arrays, new.inner, self._threshold, _BUDGET)
        charge(5e-5 + 3e-9 * float(cursor[1] - before))
        if cursor[0] < new.inner:
            self.too_large = self._growing and cursor[2] + len(self._weights.C) > len(new.head)
        elif self._growing:
            new.first[new.inner :] = cursor[2]
            cursor[0] = 0
            self._growing = False
        else:
            layers = np.append(0, new.first[new.layers[:-1]])
            nodes, inner, edges, steps = chains.compact(*new.arrays, layers, new.inner)
            # The copies let the rest be freed.
            first = new.first[: nodes + 1].copy()
            last = new.last[:nodes].copy()
            picks, head, previous, before, after = (a[:edges].copy() for a in new.arrays[2:])
            self.result = Graph(
                first, last, picks, head, previous, before, after, layers, inner, steps
            )
