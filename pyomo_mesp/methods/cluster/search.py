"""The depth-first search on cluster tables.

The tables of ``bounds/cluster/`` give an upper bound on a subset's value as a sum with one entry
from each table. Variable i's table has an entry for each *setting* (in or out) of its *cluster*,
which is i and a few earlier variables. An entry is a log-variance under a matrix K, plus a *shift*
that moves value between tables and leaves the bound valid.

The search decides the variables in the tables' order. A node's bound is the exact log-determinant
under K of the decided variables, plus their entries' shifts, plus the maximum of each later table
over the settings that agree with the decisions. ``compiled.py`` describes the search's arrays.

A *state* marks each variable as chosen (1), left out (0) or ``FREE``. *Work* is an estimate of
computing time, in units of about a second.
"""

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


class ClusterDescentParams:
    """The tuning of the calls of the compiled search.

    Attributes:
        nodes_per_call: The most nodes in one call, which then takes a few milliseconds.
    """

    nodes_per_call = 4000


class ClusterTries(SearchTables):
    """The cluster tables, stored as binary tries (prefix trees) over their settings.

    Deciding a variable then only moves one pointer down in each trie that contains the variable.

    Attributes:
        top: The upper bound on all subsets, before any variable is decided.
        base: The constant in a whole subset's value, with an allowance for rounding.
    """

    def __init__(self, tables: ClusterTables, order: Indices) -> None:
        tables = tables.tightened(4, to_the_front=True)
        self.order = order
        self.usage = tables.usage
        n = tables.n
        self.K, self.weights = tables.frame.stacked()
        self.shifts = tables.values - tables.local
        self.gain = tables.problem.gain
        layout = (tables.sizes, tables.starts, tables.masks, tables.values)
        # The first call counts the trie nodes, and the second fills them in.
        roots = np.empty(n, np.int64)
        count = compiled.build_tries(
            *layout, np.empty((0, 2), np.int32), np.empty((0, 2), np.float32), roots
        )
        self.children = np.zeros((count, 2), np.int32)
        self.tops = np.empty((count, 2), np.float32)
        compiled.build_tries(*layout, self.children, self.tops, roots)
        # Each member of each cluster gets a *slot*, which holds a pointer into that cluster's trie.
        # The slots of one variable are adjacent, beginning with the slot in the variable's own
        # cluster.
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

    def descend(self, state: State) -> "_ClusterDescent":
        return _ClusterDescent(self, state[self.order])


class _ClusterDescent(CountedDescent):
    """A depth-first search of the subsets that agree with ``forced``, a state in table order."""

    def __init__(self, tables: ClusterTries, forced: State) -> None:
        self.tables = tables
        self.forced = forced
        n = len(forced)
        self.cursor = np.zeros(3, np.int64)
        self.path = np.zeros((n, 4), np.int64)
        self.bounds = np.full((n, 3), tables.top)
        *rows, capacity = tables.usage
        tries = tables.shifts, tables.children, tables.tops, tables.uses, tables.onward
        scratch = (
            tables.nodes.copy(),
            capacity.copy(),
            np.empty((len(tables.K), 2 * n, n)),
            np.full(2 * n, -1),
        )
        data = tables.K, tables.weights, tables.gain, tables.base, *tries, *rows, forced
        self.arguments = *data, *scratch, self.cursor, self.path, self.bounds

    @property
    def steps(self) -> int:
        return int(self.cursor[1])

    def run(self, target: float) -> int:
        before = self.cursor.copy()
        status = compiled.descend(
            *self.arguments, max(target, LOWEST), ClusterDescentParams.nodes_per_call
        )
        _, nodes, products = (self.cursor - before).tolist()
        charge(2e-5 + 1.5e-7 * nodes + 1.8e-10 * len(self.tables.K) * products)
        return status

    def leaf(self) -> tuple[float, State]:
        return self.bounds[-1, self.path[-1, 1]], self.tables._restored(self.path[:, 1])

    def rest(self) -> Iterator[tuple[float, State]]:
        for d in range(self.cursor[0] + 1):
            tried, v = self.path[d, :2]
            state = self.forced.copy()
            state[:d] = self.path[:d, 1]
            if tried == 0:
                yield self.bounds[d, 2], self.tables._restored(state)
            elif tried == 1 and self.bounds[d, 1 - v] > LOWEST:
                state[d] = 1 - v
                yield self.bounds[d, 1 - v], self.tables._restored(state)
