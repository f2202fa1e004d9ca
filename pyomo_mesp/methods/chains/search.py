"""Depth-first search of the paths that are left in the chains' graph, with exact values."""

from collections.abc import Iterator
from copy import copy

import numpy as np
from scipy import sparse

from pyomo_mesp.methods.chains import compiled as chains
from pyomo_mesp.methods.chains.graph import Graph
from pyomo_mesp.methods.depth_first.picks import Picks
from pyomo_mesp.methods.depth_first.tables import LOWEST, Descent
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge

# A few milliseconds.
_BUDGET = 150_000


class ChainTables(Picks):
    """Use ``priced`` and then ``on`` to get one that can search."""

    rebate: Array
    first: np.ndarray
    pick: np.ndarray
    head: np.ndarray
    after: Array

    @property
    def amounts(self) -> sparse.csr_array:
        """What each variable uses of each row's room."""
        first, row, amount, room = self.usage
        return sparse.csr_array((amount, row, first), (len(self.C), len(room)), copy=True)

    def steps(self) -> Array:
        """C, but infinite where j cannot follow i: it is no later, or both use over half a row."""
        large = self.amounts
        large.data = 1.0 * (2 * large.data > self.usage.room[large.indices])
        large.eliminate_zeros()
        barred = np.tri(len(self.C), dtype=bool) | ((large @ large.T).toarray() > 0)
        return np.where(barred, np.inf, self.C)

    def priced(self, multipliers: Array) -> "ChainTables":
        """A copy with the rows priced into the gains, and those shifted so that no pick adds."""
        other = copy(self)
        s = self.s
        room = self.usage.room
        prices = self.amounts @ multipliers
        total = float(room @ multipliers)
        shift = float((self.gain - prices).max())
        shift += self.C[0, 0] - 1.0 + 4 * EPS * abs(shift)
        other.gain = self.gain - prices - shift
        other.rebate = prices - total / s
        size = s * (abs(shift) + float(prices.max())) + float(np.abs(room) @ multipliers)
        margin = 4 * EPS * (abs(self.offset) + (s + 8 + np.count_nonzero(multipliers)) * size)
        other.offset = self.offset + total + s * shift + margin
        return other

    def on(self, graph: Graph) -> "ChainTables":
        other = copy(self)
        other.first, other.head, other.pick = graph.first, graph.head, graph.picks[:, -1].copy()
        other.after = np.log(graph.after, dtype=float)
        return other

    def descend(self, state: State) -> "_Descent":
        return _Descent(self, state)


class _Descent(Descent):
    def __init__(self, search: ChainTables, state: State) -> None:
        self.search = search
        self.forced = search.forced_by(state)
        n = len(state)
        s = search.s
        latest = np.append(np.where(self.forced == 1, np.arange(n), n), n)
        latest = np.minimum.accumulate(latest[::-1])[::-1].copy()
        self.left = np.tile(search.C.diagonal(), (s + 1, 1))
        self.values = np.zeros(s + 1)
        self.nodes, self.edges = np.zeros((2, s), np.int64)
        self.cursor = np.zeros(3, np.int64)
        *rows, room = search.usage
        graph = search.first, search.pick, search.head, search.after
        path = np.empty((s, n)), self.left, self.values, self.nodes, self.edges, self.cursor
        gains = search.C, search.gain, search.rebate
        self.arguments = *gains, *graph, *rows, room.copy(), *path, self.forced, latest

    def run(self, target: float) -> int:
        status = chains.descend(*self.arguments, max(target - self.search.offset, LOWEST), _BUDGET)
        charge(2e-5 + 2e-8 * float(self.cursor[2]))
        return status

    def leaf(self) -> tuple[float, State]:
        search = self.search
        state = search.state_of(search.pick[self.edges], len(search.C), self.forced)
        return self.values[-1] + search.offset, state

    def rest(self) -> Iterator[tuple[float, State]]:
        search = self.search
        for q in range(self.cursor[0] + 1):
            untried = slice(self.edges[q] + 1, search.first[self.nodes[q] + 1])
            picks = search.pick[self.edges[:q]]
            nexts = search.pick[untried]
            if (
                len(nexts)
                and (self.forced[: nexts[0]] == 1).sum() == (self.forced[picks] == 1).sum()
            ):
                logs = np.log(np.maximum(self.left[q, nexts], 1e-16))
                ahead = float((logs + search.gain[nexts] + search.after[untried]).max())
                state = search.state_of(picks, nexts[0], self.forced)
                yield self.values[q] + ahead + search.offset, state
