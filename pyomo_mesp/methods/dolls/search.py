"""The table of the Russian-doll search, and the compiled searches that fill it and use it."""

import threading
from collections.abc import Iterator
from copy import copy

import numpy as np

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.methods.depth_first.picks import Picks
from pyomo_mesp.methods.depth_first.tables import DONE, LOWEST, Descent
from pyomo_mesp.methods.dolls import compiled as dolls
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.support import threads
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.work import charge

# The steps of one call, a few milliseconds, and the work of each.
_BUDGET = 150_000
_WORK_EACH = 2e-8
# Threads meet after so many calls, and a call that finds its row waiting counts as so many steps.
_TOGETHER = 4
_WAITING = 500


class Dolls(Picks):
    """``best[j, r]`` bounds any r picks from j on."""

    subtracts = True

    def __init__(self, problem: Residual, order: Indices | None) -> None:
        super().__init__(problem, order)
        n = len(self.C)
        too_few = np.arange(self.s + 1) > np.arange(n, -1, -1)[:, None]
        self.best = np.where(too_few, 10 * LOWEST, np.inf)
        self.best[:, 0], self._unit = 0.0, float(self.C.diagonal().max() - 1.0)

    def descend(self, state: State) -> "_Descent":
        return _Descent(self, state, self.R)

    def without(self, head: int) -> "Dolls":
        """A copy in which the tails that begin within the head are bounded by Hadamard's rule."""
        other = copy(self)
        best = other.best = self.best.copy()
        for i in range(head - 1, -1, -1):
            best[i, 1:] = np.maximum(best[i + 1, 1:], self.gain[i] + self._unit + best[i + 1, :-1])
        return other


class _Descent(Descent):
    def __init__(self, search: Dolls, state: State, R: Array) -> None:
        self.search = search
        n = len(state)
        s = search.s
        self.forced = search.forced_by(state)
        left = np.tile(search.C.diagonal(), (s + 1, 1))
        self.values = np.zeros(s + 3)
        self.picks = np.full(s + 1, -1)
        self.cursor = np.zeros(3, np.int64)
        *rows, room = search.usage
        factors = np.empty((s, n)), np.empty((s, s))
        path = room.copy(), *factors, left, self.values, self.picks, self.cursor
        self.arguments = search.C, R, search.gain, search.best, *rows, *path, self.forced

    def run(self, target: float) -> int:
        search = self.search
        target = max(target - search.offset, LOWEST)
        before = self.cursor[1]
        status = dolls.descend(*self.arguments, search.s, len(search.C), target, _BUDGET)
        charge(2e-5 + _WORK_EACH * float(self.cursor[1] - before))
        return status

    def leaf(self) -> tuple[float, State]:
        search = self.search
        s = self.search.s
        return self.values[s] + search.offset, search.state_of(
            self.picks[:s], len(search.C), self.forced
        )

    def rest(self) -> Iterator[tuple[float, State]]:
        search = self.search
        picks = self.picks
        for q in range(self.cursor[0] + 1):
            passed = picks[q] + 1
            if (self.forced[:passed] == 1).sum() == (self.forced[picks[:q]] == 1).sum():
                bound = self.values[q] + search.best[passed, search.s - q] + search.offset
                yield bound, search.state_of(picks[:q], passed, self.forced)


class _Row(_Descent):
    """The search for one row of the table after another. See ``fill_row``."""

    def __init__(self, search: Dolls) -> None:
        n = len(search.C)
        super().__init__(search, np.full(n, FREE, np.int8), np.zeros(search.R.shape))
        self.place = np.array([n, 1, n])
        self.subset = np.full(search.s, -1)
        self.cursor[0], self.values[-2] = -1, -np.inf


class TailSolver:
    """Fills ``best`` from the last variable back. Each thread takes the latest row that is free."""

    def __init__(self, search: Dolls) -> None:
        self.search = search
        self._own = np.full(search.best.shape, np.inf)
        self._factor = np.ascontiguousarray(cholesky(search.R).T) if len(search.R) else search.R
        self._paused = list[_Row]()
        self._idle = list[_Row]()
        self._begun = len(search.C)
        self._lock = threading.Lock()

    def advance(self, halvings: int) -> int:
        """Take the usual number of steps on each thread, halved so many times.

        Returns the length of the longest tail that is solved.
        """
        budget = _BUDGET >> halvings
        team = threads.free() if budget >= _BUDGET else 1
        steps = threads.spread(self._work, [budget if team == 1 else _TOGETHER * budget] * team)
        charge(2e-5 + _WORK_EACH * float(sum(steps)))
        head = max((row.place[0] + 1 for row in self._paused), default=self._begun)
        for r in range(max(self.search.s - head, 1), self.search.s + 1):
            dolls.complete(self.search.best, self._own, head, r)
        return len(self.search.C) - head

    def best_subset(self) -> State | None:
        row = max(self._paused + self._idle, key=lambda row: row.values[-2])
        found = row.subset[0] >= 0
        return self.search.state_of(row.subset, len(row.forced), row.forced) if found else None

    def _work(self, budget: int) -> int:
        steps = 0
        while steps < budget and (row := self._take()) is not None:
            before = row.cursor[1]
            state = (self._own, row.place, row.subset)
            status = dolls.fill_row(*row.arguments, self._factor, *state, budget - steps)
            steps += row.cursor[1] - before or _WAITING
            with self._lock:
                (self._idle if status == DONE else self._paused).append(row)
        return steps

    def _take(self) -> _Row | None:
        with self._lock:
            if self._paused:
                self._paused.sort(key=lambda row: row.place[0])
                return self._paused.pop()
            if not self._begun:
                return None
            row = self._idle.pop() if self._idle else _Row(self.search)
            self._begun -= 1
            row.place[:2] = self._begun, max(self.search.s - self._begun, 1)
            return row
