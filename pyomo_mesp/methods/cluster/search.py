"""Depth-first search in the order of the cluster tables, with the decided variables exact."""

from collections.abc import Iterator

import numpy as np

from pyomo_mesp.bounds.cluster.tables import WIDEST, ClusterTables
from pyomo_mesp.methods.cluster import compiled
from pyomo_mesp.methods.depth_first.tables import (
    LOWEST,
    CountedDescent,
    SearchTables,
)
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge

# Nodes in one call of the kernel: a few milliseconds.
_BUDGET = 4000


class ClusterTries(SearchTables):
    """A node's bound is the exact ldet K of its prefix, plus that prefix's shifts, plus each later
    table's maximum given the prefix. The tables are tries, so a decision moves a few pointers."""

    def __init__(self, tables: ClusterTables, order: Indices) -> None:
        tables = tables.tightened(4, to_the_front=True)
        self.order = order
        self.usage = tables.usage
        n = tables.n
        self.K, self.weights = tables.frame.stacked()
        self.shifts = tables.values - tables.local
        self.gain = tables.problem.gain
        layout = (tables.sizes, tables.starts, tables.masks, tables.values)
        roots = np.empty(n, np.int64)
        count = compiled.build_tries(
            *layout, np.empty((0, 2), np.int32), np.empty((0, 2), np.float32), roots
        )
        self.children = np.zeros((count, 2), np.int32)
        self.tops = np.empty((count, 2), np.float32)
        compiled.build_tries(*layout, self.children, self.tops, roots)
        # A slot for each member of each cluster, those of one variable together and its own first.
        cluster, bit = (np.arange(WIDEST) < tables.sizes[:, None]).nonzero()
        variable = tables.members[cluster, bit]
        ranked = np.lexsort((cluster, variable))
        slots = np.argsort(ranked)
        self.uses = variable[ranked].searchsorted(np.arange(n + 1))
        self.onward = np.roll(slots, 1)[ranked]
        self.nodes = np.zeros(len(slots), np.int64)
        self.nodes[slots[tables.sizes.cumsum() - 1]] = roots
        size = abs(tables.bound) + abs(tables.frame.base) + np.abs(self.gain).sum() + 40.0
        rounding = 4 * EPS * len(slots) * size
        self.top = tables.bound + float(self.tops[roots].max(axis=1).sum(dtype=float)) + rounding
        charge(5e-4 + 1e-7 * len(tables))
        self.base = tables.frame.base + tables.problem.offset + rounding

    def descend(self, state: State) -> "_Descent":
        return _Descent(self, state[self.order])


class _Descent(CountedDescent):
    def __init__(self, search: ClusterTries, forced: State) -> None:
        self.search = search
        self.forced = forced
        n = len(forced)
        self.cursor = np.zeros(2, np.int64)
        self.path = np.zeros((n, 4), np.int64)
        self.bounds = np.full((n, 3), search.top)
        *rows, room = search.usage
        tries = search.shifts, search.children, search.tops, search.uses, search.onward
        work = (
            search.nodes.copy(),
            room.copy(),
            np.empty((len(search.K), 2 * n, n)),
            np.full(2 * n, -1),
        )
        data = search.K, search.weights, search.gain, search.base, *tries, *rows, forced
        self.arguments = *data, *work, self.cursor, self.path, self.bounds

    @property
    def steps(self) -> int:
        return int(self.cursor[1])

    def run(self, target: float) -> int:
        before = self.cursor[1]
        terms, order, _ = self.search.K.shape
        status = compiled.descend(*self.arguments, max(target, LOWEST), _BUDGET)
        charge(2e-5 + float(self.cursor[1] - before) * (1.5e-7 + 5e-10 * terms * order))
        return status

    def leaf(self) -> tuple[float, State]:
        return self.bounds[-1, self.path[-1, 1]], self.search._restored(self.path[:, 1])

    def rest(self) -> Iterator[tuple[float, State]]:
        for d in range(self.cursor[0] + 1):
            tried, v = self.path[d, :2]
            state = self.forced.copy()
            state[:d] = self.path[:d, 1]
            if tried == 0:
                yield self.bounds[d, 2], self.search._restored(state)
            elif tried == 1 and self.bounds[d, 1 - v] > LOWEST:
                state[d] = 1 - v
                yield self.bounds[d, 1 - v], self.search._restored(state)
