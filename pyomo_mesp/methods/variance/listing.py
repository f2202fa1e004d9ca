"""The search that lists every subset, for a node with few picks left."""

from collections.abc import Iterator
from math import comb
from typing import cast

import numpy as np

from pyomo_mesp.bounds.variance.prices import dense_rows
from pyomo_mesp.criteria.variance.scoring import gram
from pyomo_mesp.criteria.variance.stored import Stored
from pyomo_mesp.methods.depth_first.tables import PAUSED, Descent
from pyomo_mesp.methods.variance.compiled import descend
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.support.rounding import rounding_margin
from pyomo_mesp.support.work import charge

# A few milliseconds.
_BUDGET = 10_000_000
# About the seconds that a subset takes.
_SECONDS_EACH = 5e-9


def seconds_to_list(n: int, picks: int) -> float:
    """The subsets of every smaller size are passed on the way."""
    if not 2 <= picks <= 40:
        return np.inf
    return _SECONDS_EACH * sum(comb(n, k) for k in range(picks + 1))


class Listing(Descent):
    def __init__(self, problem: Residual) -> None:
        own = cast(Stored, problem.criterion)
        s = problem.s
        gain = problem.gain
        self.n = own.n
        A, b = dense_rows(problem)
        C, G = np.empty((2, s - 1, own.n, own.n))
        C[0], G[0] = own.shifted(1.0), gram(own.B, 1.0)
        # The picks still to come may make room, by a row's negative entries.
        freed = np.sort(np.minimum(A, 0.0), axis=1)[:, :s].cumsum(axis=1)
        rooms = np.vstack((b - freed.T[::-1], b)) + 1e-12 * s
        self.values = np.zeros(s + 1)
        self.picks = np.full(s, -1)
        self.cursor = np.zeros(1, np.int64)
        rounding = rounding_margin(s) * (np.abs(gain).sum() + abs(problem.offset))
        self.values[0] = problem.offset - own.total + own.play + rounding
        self.arguments = C, G, np.array(gain), A, np.ascontiguousarray(rooms), self.values

    def run(self, target: float) -> int:
        status = descend(*self.arguments, self.picks, self.cursor, target, _BUDGET)
        full = _SECONDS_EACH * _BUDGET / 2
        charge(
            1e-4
            + (
                full
                if status == PAUSED
                else min(full, seconds_to_list(self.n, len(self.picks))) / 2
            )
        )
        return status

    def _state(self, count: int, passed: int) -> State:
        state = np.where(np.arange(self.n) < passed, 0, FREE).astype(np.int8)
        state[self.picks[:count]] = 1
        return state

    def leaf(self) -> tuple[float, State]:
        return self.values[-1], self._state(len(self.picks), self.n)

    def rest(self) -> Iterator[tuple[float, State]]:
        for q in range(self.cursor[0] + 1):
            if self.n - (passed := self.picks[q] + 1) >= len(self.picks) - q:
                yield np.inf, self._state(q, passed)
