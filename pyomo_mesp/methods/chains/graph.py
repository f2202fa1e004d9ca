"""The chain bound on an entropy, computed as the longest path in a layered graph.

A subset is a sequence of s *picks* from n variables, in increasing order. Its determinant is the
product of each pick's variance given all the earlier picks. Conditioning on only the last k picks,
called the *window*, gives an upper bound. So the best subset is bounded by a longest path, in a
graph with a node for each window and an edge for each pick. A path's length is the product of its
steps' weights.

A *round* drops the edges that lie on no path longer than a threshold. The remaining edges become
the nodes of the next graph, whose windows have one more pick.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.methods.chains import compiled as chains
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.work import charge


class ChainGraphParams:
    """The tuning of the rounds.

    Attributes:
        steps_per_call: The budget of one call of the compiled loop, which takes a few milliseconds.
    """

    steps_per_call = 1_000_000


class Weights(NamedTuple):
    """The data for a step's weight, which is ``factor[v]`` times pick v's conditional variance.

    Attributes:
        C: The correlations. Entry (i, j) is infinite if j may not be picked after i, and so is the
            diagonal.
        unit: The true value of the diagonal entries, which is 1 rounded up.
        factor: The exponential of each variable's linear gain in the objective.
    """

    C: Array
    unit: float
    factor: Array


class Graph(NamedTuple):
    """A layered graph whose paths from node 0 are subsets. Edge 0 is a dummy edge into node 0.

    Attributes:
        first: The edges out of node h run from ``first[h]`` to ``first[h + 1]``.
        last: For each node, one edge into it. ``previous`` links each edge to another edge into the
            same node, or has -1 at the end of that list.
        picks: For each edge, the window of the node that it leaves and then its own pick, padded in
            front with -1.
        head: For each edge, the node that it enters.
        before: For each edge, an upper bound on the length of a path up to and including it.
        after: For each edge, an upper bound on the length of the rest of a path.
        layers: The edges for the m-th pick begin at ``layers[m]``.
        inner: The number of nodes before the last layer. Paths end at the nodes from this index on.
        steps: The number of pairs of consecutive edges, which limits the size of the next graph.
    """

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
        """The first graph, whose windows are empty. It has one node for each number of picks."""
        width = n - s + 1
        edges = np.arange(s * width)
        layer, shift = np.divmod(edges, width)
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
        """The picks along a longest path. Rounding can make the list shorter than s."""
        e = 0
        path = list[int]()
        while len(edges := np.arange(*self.first[self.head[e] : self.head[e] + 2])):
            window = self.picks[e][self.picks[e] >= 0]
            nexts = self.picks[edges, -1]
            block = np.triu(weights.C[np.ix_(window, window)], 1)
            cross = weights.C[window][:, nexts]
            if not (allowed := np.isfinite(cross).all(axis=0)).any():
                break
            edges = edges[allowed]
            nexts = nexts[allowed]
            cross = cross[:, allowed]
            block += block.T + weights.unit * np.eye(len(window))
            variances = weights.unit - (cross * np.linalg.solve(block, cross)).sum(axis=0)
            e = edges[(variances * weights.factor[nexts] * self.after[edges]).argmax()]
            path.append(int(self.picks[e, -1]))
        return np.array(path, np.intp)


class Round:
    """Builds the graph whose windows have one more pick, in short calls of ``advance``.

    A forward pass creates the edges and their ``before``. A backward pass then lowers ``after``.

    Attributes:
        result: The new graph, or None until it is finished. Its ``after[0]`` is an upper bound on
            every subset that beats the threshold.
        too_large: Whether the round cannot finish, because it needs more than ``most_edges`` edges.
    """

    def __init__(self, old: Graph, weights: Weights, threshold: float, most_edges: int) -> None:
        nodes = len(old.head)
        size = most_edges + len(weights.C) + 1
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
        # The nodes done in this pass, the steps taken, and the edges written.
        self._cursor = np.array([0, 0, 1], np.int64)
        self._growing = True
        self.too_large = False
        self.result: Graph | None = None

    def advance(self) -> None:
        """Continue the present pass for a few milliseconds, and set ``result`` after the last."""
        new = self._new
        cursor = self._cursor
        old = self._old if self._growing else new
        arrays = *self._weights, *new.arrays, old.first, old.picks, old.head, old.after, cursor
        steps_before = cursor[1]
        chains.propagate(
            self._growing, *arrays, new.inner, self._threshold, ChainGraphParams.steps_per_call
        )
        # Estimate this call's work from its steps.
        charge(5e-5 + 3e-9 * float(cursor[1] - steps_before))
        if cursor[0] < new.inner:
            self.too_large = self._growing and cursor[2] + len(self._weights.C) > len(new.head)
        elif self._growing:
            new.first[new.inner :] = cursor[2]
            cursor[0] = 0
            self._growing = False
        else:
            layers = np.append(0, new.first[new.layers[:-1]])
            nodes, inner, edges, steps = chains.compact(*new.arrays, layers, new.inner)
            # Copy the parts that are in use, so that the oversized arrays can be freed.
            first = new.first[: nodes + 1].copy()
            last = new.last[:nodes].copy()
            picks, head, previous, before, after = (a[:edges].copy() for a in new.arrays[2:])
            self.result = Graph(
                first, last, picks, head, previous, before, after, layers, inner, steps
            )
