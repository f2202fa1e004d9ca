"""Russian-doll search (Verfaillie, Lemaitre and Schiex), for few picks or few left out.

It finds the best r variables of each tail of an order, from the shortest tail to the whole, and
each answer bounds the searches after it.
"""

from collections.abc import Iterator
from copy import copy

import numpy as np

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.finisher import LOWEST, Context, Descent, Finisher
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.results import Array, Indices
from pyomo_mesp.search.exact.kernels import dolls
from pyomo_mesp.search.exact.picks import Picks
from pyomo_mesp.work import charge, done

# The steps of one call, a few milliseconds, and the work of each.
_BUDGET, _WORK_EACH = 150_000, 2e-8
# As shares of the order: the tail below which a search cannot end, and the one at which most do.
_TOO_SHORT, _ENOUGH = 0.4, 0.7
# The work of filling before the first search, and each search's share of the time so far.
_FIRST_TRY, _TRYING = 0.01, 0.6
# Where a matrix is subtracted, they are given up if they start at this many times the root's gap.
_HOPELESS = 3.0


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
        self.search, (n, s) = search, (len(state), search.s)
        self.forced = search.forced_by(state)
        left, self.values = np.tile(search.C.diagonal(), (s + 1, 1)), np.zeros(s + 2)
        self.picks, self.cursor = np.full(s + 1, -1), np.zeros(3, np.int64)
        *rows, room = search.usage
        factors = np.empty((s, n)), np.empty((s, s))
        path = room.copy(), *factors, left, self.values, self.picks, self.cursor
        self.arguments = search.C, R, search.gain, search.best, *rows, *path, self.forced

    def run(self, target: float) -> int:
        search = self.search
        target = max(target - search.offset, LOWEST)
        before = self.cursor[1]
        status = dolls.descend(*self.arguments, search.s, len(search.C), target, _BUDGET)
        self.charge_since(before)
        return status

    def charge_since(self, before: int) -> None:
        charge(2e-5 + _WORK_EACH * float(self.cursor[1] - before))

    def leaf(self) -> tuple[float, State]:
        search, s = self.search, self.search.s
        return self.values[s] + search.offset, search.state_of(
            self.picks[:s], len(search.C), self.forced
        )

    def rest(self) -> Iterator[tuple[float, State]]:
        search, picks = self.search, self.picks
        for q in range(self.cursor[0] + 1):
            passed = picks[q] + 1
            if (self.forced[:passed] == 1).sum() == (self.forced[picks[:q]] == 1).sum():
                bound = self.values[q] + search.best[passed, search.s - q] + search.offset
                yield bound, search.state_of(picks[:q], passed, self.forced)


class RussianDolls(Finisher):
    """The longest tails cost most and help least, so from time to time it tries without them."""

    name, opens = "dolls", True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._dolls = own = Dolls(context.problem, context.order)
        self._filling = _Descent(
            own, np.full(n := len(own.C), FREE, np.int8), np.zeros(own.R.shape)
        )
        self._factor = np.ascontiguousarray(cholesky(own.R).T) if len(own.R) else own.R
        self._filling.cursor[0] = -1
        self._place, self._subsets = np.array([n - 1, 1]), np.full((own.s + 1, own.s), -1)
        # The work so far, and the length of the tail that they reached.
        self._history = [(0.0, 0)]
        self._next_try = _FIRST_TRY

    def prepare(self) -> None:
        own, n = self._dolls, len(self._dolls.C)
        if len(own.R):
            # Where the two matrices nearly cancel, bounding each by itself loses too much.
            hadamard = float(np.sort(own.gain)[n - own.s :].sum()) + own.offset
            self._defer(min(self.bound, hadamard), _HOPELESS)
        # The first steps are brief, to show the pace at little cost.
        budget, began = _BUDGET >> max(6 - len(self._history), 0), done()
        before = self._filling.cursor[1]
        dolls.fill(*self._filling.arguments, self._factor, self._place, self._subsets, budget)
        self._filling.charge_since(before)
        spent, tail = self._history[-1][0] + done() - began, n - 1 - self._place[0]
        self._history.append((spent, tail))
        # The time grows like a power of the tail's length, or faster.
        earlier, shorter = self._history[max(len(self._history) // 4, 1)]
        power = np.log(spent / earlier) / np.log((tail + 1) / shorter) if shorter < tail else 0.0
        growth = max(power, 2.0) * np.log(max(_ENOUGH * n / max(tail, 1), 1.1))
        self.remaining, self.allowance = spent * float(np.expm1(min(growth, 50.0))), 0.0
        if tail < n and (spent < self._next_try or tail < _TOO_SHORT * n):
            return
        self.search = search = own.without(n - tail)
        self.bound = (
            search.best[0, own.s] + own.offset if search.best[0, own.s] > LOWEST else -np.inf
        )
        self.allowance, self._next_try = _TRYING * spent if tail < n else np.inf, 1.6 * spent
        if self._subsets[own.s, 0] >= 0:
            self.context.offer(own.state_of(self._subsets[own.s], n, self._filling.forced))
