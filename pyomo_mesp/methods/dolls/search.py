"""The table of the Russian-doll search, and the depth-first searches that fill it and use it.

The problem is to select s *picks* from n ordered variables, with the largest log-determinant plus
linear gains. A *tail* is all the variables from some position j on. The table ``best[j, r]`` is an
upper bound on the value of any r picks from tail j. It is filled from the shortest tail to the
longest, and the search for each row is pruned with the rows that are already known.

The *target* is the value that a subset must beat. ``compiled.py`` describes the search's arrays.
*Work* is an estimate of computing time, in units of about a second.
"""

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


class DollsSearchParams:
    """The tuning of the calls of the compiled search.

    Attributes:
        steps_per_call: The budget of one call, which takes a few milliseconds.
        work_per_step: The work that is charged for one step, in about seconds.
        calls_per_thread: With several threads, each gets this many budgets before they synchronise.
        waiting_steps: A call that takes no step, as when its row must wait for a later row, counts
            as this many steps.
    """

    steps_per_call = 150_000
    work_per_step = 2e-8
    calls_per_thread = 4
    waiting_steps = 500


class Dolls(Picks):
    """The problem with its table ``best``, in which an entry that is not yet known is infinite."""

    subtracts = True

    def __init__(self, problem: Residual, order: Indices | None) -> None:
        super().__init__(problem, order)
        n = len(self.C)
        too_few = np.arange(self.s + 1) > np.arange(n, -1, -1)[:, None]
        # A tail with fewer than r variables gets a value below every target.
        self.best = np.where(too_few, 10 * LOWEST, np.inf)
        self.best[:, 0] = 0.0
        # An upper bound on the log of any variance. The diagonal is 1, rounded up.
        self._most_log_variance = float(self.C.diagonal().max() - 1.0)

    def descend(self, state: State) -> "_DollsDescent":
        return _DollsDescent(self, state, self.R)

    def without(self, head: int) -> "Dolls":
        """A copy whose first ``head`` rows are filled with a cheap bound, without a search.

        The bound is Hadamard's inequality: each pick before position ``head`` is valued by its own
        variance, as if it were independent of the other picks.
        """
        other = copy(self)
        best = other.best = self.best.copy()
        for i in range(head - 1, -1, -1):
            best[i, 1:] = np.maximum(
                best[i + 1, 1:], self.gain[i] + self._most_log_variance + best[i + 1, :-1]
            )
        return other


class _DollsDescent(Descent):
    """A depth-first search of the subsets that agree with a state, pruned by the table.

    R is the matrix whose log-determinant is subtracted from the objective. It may be empty.
    """

    def __init__(self, tables: Dolls, state: State, R: Array) -> None:
        self.tables = tables
        n = len(state)
        s = tables.s
        self.forced = tables.forced_by(state)
        variances = np.tile(tables.C.diagonal(), (s + 1, 1))
        self.values = np.zeros(s + 3)
        self.picks = np.full(s + 1, -1)
        self.cursor = np.zeros(3, np.int64)
        *rows, capacity = tables.usage
        factors = np.empty((s, n)), np.empty((s, s))
        path = capacity.copy(), *factors, variances, self.values, self.picks, self.cursor
        self.arguments = tables.C, R, tables.gain, tables.best, *rows, *path, self.forced

    def run(self, target: float) -> int:
        tables = self.tables
        target = max(target - tables.offset, LOWEST)
        steps_before = self.cursor[1]
        status = dolls.descend(
            *self.arguments, tables.s, len(tables.C), target, DollsSearchParams.steps_per_call
        )
        charge(2e-5 + DollsSearchParams.work_per_step * float(self.cursor[1] - steps_before))
        return status

    def leaf(self) -> tuple[float, State]:
        tables = self.tables
        s = tables.s
        bound = self.values[s] + tables.offset
        return bound, tables.state_of(self.picks[:s], len(tables.C), self.forced)

    def rest(self) -> Iterator[tuple[float, State]]:
        tables = self.tables
        picks = self.picks
        for q in range(self.cursor[0] + 1):
            passed = picks[q] + 1
            # The remaining branches at this depth are infeasible if they skip a required pick.
            if (self.forced[:passed] == 1).sum() == (self.forced[picks[:q]] == 1).sum():
                bound = self.values[q] + tables.best[passed, tables.s - q] + tables.offset
                yield bound, tables.state_of(picks[:q], passed, self.forced)


class _Row(_DollsDescent):
    """The state of a search that fills one row of the table. It is reused for further rows.

    Attributes:
        progress: The row, the next column to fill in it, and the variable before which the
            subtracted matrix is conditioned, as ``fill_row`` takes them.
        subset: The best s picks that this search has found, or -1 if it has found none. Their value
            is ``values[-2]``.
    """

    def __init__(self, tables: Dolls) -> None:
        n = len(tables.C)
        super().__init__(tables, np.full(n, FREE, np.int8), np.zeros(tables.R.shape))
        self.progress = np.array([n, 1, n])
        self.subset = np.full(tables.s, -1)
        self.cursor[0] = -1
        self.values[-2] = -np.inf


class TailSolver:
    """Fills the table ``best`` from the last row to the first, on one or several threads.

    Each thread takes the row of the shortest unfinished tail on which no other thread is working.
    """

    def __init__(self, tables: Dolls) -> None:
        self.tables = tables
        # The result of the search for each entry, before it is merged into ``best``.
        self._row_best = np.full(tables.best.shape, np.inf)
        self._factor = np.ascontiguousarray(cholesky(tables.R).T) if len(tables.R) else tables.R
        # The searches whose rows are unfinished, and the searches that are free for a new row.
        self._paused = list[_Row]()
        self._idle = list[_Row]()
        # The lowest row that has been begun.
        self._begun = len(tables.C)
        self._lock = threading.Lock()

    def advance(self, halvings: int) -> int:
        """Work on the table for one budget of steps, which is halved ``halvings`` times.

        Returns the length of the longest tail that is solved.
        """
        budget = DollsSearchParams.steps_per_call >> halvings
        thread_count = threads.free() if budget >= DollsSearchParams.steps_per_call else 1
        steps = threads.spread(
            self._work,
            [budget if thread_count == 1 else DollsSearchParams.calls_per_thread * budget]
            * thread_count,
        )
        charge(2e-5 + DollsSearchParams.work_per_step * float(sum(steps)))
        head = max((row.progress[0] + 1 for row in self._paused), default=self._begun)
        for r in range(max(self.tables.s - head, 1), self.tables.s + 1):
            dolls.complete(self.tables.best, self._row_best, head, r)
        return len(self.tables.C) - head

    def best_subset(self) -> State | None:
        """The best whole subset that was found while filling the table, if there is any."""
        row = max(self._paused + self._idle, key=lambda row: row.values[-2])
        found = row.subset[0] >= 0
        return self.tables.state_of(row.subset, len(row.forced), row.forced) if found else None

    def _work(self, budget: int) -> int:
        """Fill rows on this thread for about this many steps. Returns the steps taken."""
        steps = 0
        while steps < budget and (row := self._take()) is not None:
            steps_before = row.cursor[1]
            state = (self._row_best, row.progress, row.subset)
            status = dolls.fill_row(*row.arguments, self._factor, *state, budget - steps)
            steps += row.cursor[1] - steps_before or DollsSearchParams.waiting_steps
            with self._lock:
                (self._idle if status == DONE else self._paused).append(row)
        return steps

    def _take(self) -> _Row | None:
        """The last paused row, or otherwise a new row. None if no row is left to take."""
        with self._lock:
            if self._paused:
                self._paused.sort(key=lambda row: row.progress[0])
                return self._paused.pop()
            if not self._begun:
                return None
            row = self._idle.pop() if self._idle else _Row(self.tables)
            self._begun -= 1
            row.progress[:2] = self._begun, max(self.tables.s - self._begun, 1)
            return row
