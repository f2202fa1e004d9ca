"""The sweep: depth first through the cluster tables' order, with the decided part exact."""

from collections.abc import Iterator

import numpy as np

from pyomo_mesp.bounds.cluster.growth import Growth
from pyomo_mesp.bounds.cluster.tables import WIDEST, Tables
from pyomo_mesp.methods.cluster import compiled as sweep
from pyomo_mesp.methods.depth_first.tables import (
    DONE,
    LEAF,
    LOWEST,
    Context,
    Descent,
    ExactSearch,
    Finisher,
)
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.support import threads
from pyomo_mesp.support.results import Indices
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge, done

# Nodes in one call of the kernel: a few milliseconds.
_BUDGET = 4000
# Rounds before the tables are worth a trial.
_EARLY = 2
# The shares of the time in rounds that go to trials, and to the heuristic.
_TRIALS = 0.35
_HEURISTIC = 0.25
# Each trial aims at this many times the nodes of the last.
_STRIDE = 6.0
_UNKNOWN = 1e9
# The rounds' pace is taken to halve within this many times their work so far.
_HORIZON = 2.0
# Tables with this many times the root's gap after the early rounds are given up.
_HOPELESS = 300.0


class Sweep(ExactSearch):
    """A node's bound is the exact ldet K of its prefix, plus that prefix's shifts, plus each later
    table's maximum given the prefix. The tables are tries, so a decision moves a few pointers."""

    def __init__(self, tables: Tables, order: Indices) -> None:
        tables = tables.tightened(4, to_the_front=True)
        self.order = order
        self.usage = tables.usage
        n = tables.n
        self.K, self.weights = tables.frame.stacked()
        self.shifts = tables.values - tables.local
        self.gain = tables.problem.gain
        layout = (tables.sizes, tables.starts, tables.masks, tables.values)
        roots = np.empty(n, np.int64)
        count = sweep.build_tries(
            *layout, np.empty((0, 2), np.int32), np.empty((0, 2), np.float32), roots
        )
        self.children = np.zeros((count, 2), np.int32)
        self.tops = np.empty((count, 2), np.float32)
        sweep.build_tries(*layout, self.children, self.tops, roots)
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


class _Descent(Descent):
    def __init__(self, search: Sweep, forced: State) -> None:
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

    def run(self, target: float) -> int:
        before = self.cursor[1]
        terms, order, _ = self.search.K.shape
        status = sweep.sweep(*self.arguments, max(target, LOWEST), _BUDGET)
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


class ClusterSweep(Finisher):
    """Grows the tables for as long as a round saves more of the sweep than it costs.

    After each round, trial sweeps at ever lower thresholds show how the work grows towards the
    target. Each that ends is a proof that its threshold is a bound.
    """

    name = "sweep"
    serial = 0.4

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._growth: Growth | None = None
        self._rounds = 0
        self._spent = 0.0
        self._searching = 0.0
        self._last = 0.0
        # The rise in log nodes for each unit that the threshold falls, and the share of the gap at
        # which the next trials begin.
        self._slope = 0.0
        self._reach = 0.1
        self._gaps: list[tuple[float, float]] = []

    def prepare(self) -> None:
        self._advance()
        if self._growth is not None and not self._growth.refines and self._is_open:
            # Their early rounds gain fast even where they will never catch up.
            self._defer(self.bound, _HOPELESS if self._rounds >= _EARLY else np.inf)

    def _advance(self) -> None:
        context = self.context
        began = done()
        self.allowance = 0.0
        if self._growth is None:
            self._growth = Growth(context.problem, context.linx(), context.order)
            self.bound, self.remaining = self._growth.bound, done() - began
            return
        growth = self._growth
        before = self._growth.bound
        target = context.target()
        if grown := not growth.exhausted or self._rounds <= _EARLY:
            growth.advance(before - target, context.limits, target)
        took = self._last = done() - began if grown else 2 * self._last
        self.bound, self._rounds = min(self.bound, growth.bound), self._rounds + 1
        self._spent += took
        if (owed := _HEURISTIC * self._spent - self._searching) > 0 and self._is_open:
            self._searching += context.search_near(growth.x, owed)
        if not self._is_open:
            return
        gained = max(before - growth.bound, 1e-9)
        gap = growth.bound - context.target()
        # A round may gain nothing, so the pace is that of the later half of them.
        self._gaps.append((self._spent, gap))
        then, wider = self._gaps[max(len(self._gaps) // 2 - 1, len(self._gaps) - 5, 0)]
        pace = max(gained / took, (wider - gap) / (self._spent - then + took), 1e-9)
        horizon = _HORIZON * self._spent
        self.remaining = horizon * float(np.expm1(min(gap / pace / horizon, 50.0)))
        if self._rounds <= _EARLY:
            return
        search = Sweep(growth.tables, growth.order) if grown or self.search is None else self.search
        assert isinstance(search, Sweep)
        # Trials have one thread, so they get a share of the round's time, not of its work.
        self.search, needed = search, self._try(search, _TRIALS * took / threads.count())
        needed *= threads.count() / context.workers()
        saving = 0.0 if growth.exhausted else -needed * np.expm1(-self._slope * pace * took)
        if needed < 8 * self._spent and saving < 1.5 * took:
            self.allowance = 2 * needed + took
        elif growth.exhausted:
            self.allowance = took
        self.remaining = needed if growth.exhausted else min(self.remaining, needed)

    @property
    def _is_open(self) -> bool:
        return self.bound > self.context.target() and not self.context.limits.expired

    def _try(self, search: Sweep, work: float) -> float:
        """Sweep at falling thresholds for about this much work. Returns what the target needs."""
        began = done()
        depth = self._reach * (search.top - self.context.target())
        needed = _UNKNOWN
        earlier = (0.0, np.inf)
        self._reach = self._reach / 2
        while (trial := self._trial(search, depth, began + 2 * work)) is not None:
            nodes, took = trial
            gap = search.top - self.context.target()
            step = depth / 2
            if not self._is_open:
                break
            if nodes > 1.5 * earlier[1]:
                self._slope = np.log(nodes / earlier[1]) / (depth - earlier[0])
                step = min(np.log(_STRIDE) / self._slope, depth)
            if self._slope:
                # The growth slows as the threshold falls.
                needed = took * np.exp(min(0.85 * self._slope * (gap - depth), 40.0))
            self._reach = max(earlier[0], 0.6 * depth) / gap
            if needed < 2 * work:
                step = gap
            elif earlier[0] and done() + _STRIDE * took > began + work:
                break
            earlier = (depth, nodes)
            depth = min(depth + step, gap)
        return needed

    def _trial(self, search: Sweep, depth: float, until: float) -> tuple[int, float] | None:
        """The nodes and work in which the bound was lowered by this depth, if it was."""
        context = self.context
        n = len(search.order)
        began = done()
        descent = search.descend(np.full(n, FREE, np.int8))
        threshold = search.top - 1.001 * depth
        while self._is_open and done() < until + 1e-3:
            status = descent.run(floor := max(threshold, context.target()))
            if status == DONE:
                self.bound = min(self.bound, floor)
                return descent.cursor[1] + n, done() - began
            if status == LEAF and not context.offer(descent.leaf()[1]):
                break
        return None
