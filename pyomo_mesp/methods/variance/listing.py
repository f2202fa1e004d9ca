"""Enumerates every subset under a variance criterion, for a node that has few variables to pick.

A subset S of s *picks* explains the variance trace(C[S,S]^-1 G[S,S]). C is the candidates'
covariance, and G is B B', where B holds their covariances with the quantities to be predicted.
*Work* is the search's deterministic measure of time, in about seconds. A *state* marks each
variable as chosen (1), left out (0) or ``FREE``. The *target* is the value that a subset must beat
in order to matter.
"""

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


class VarianceListingParams:
    """The tuning of the calls of the compiled loop.

    Attributes:
        steps_per_call: The operations in one call, which take a few milliseconds.
        work_per_subset: The estimated work of valuing one subset.
    """

    steps_per_call = 10_000_000
    work_per_subset = 5e-9


def seconds_to_list(n: int, picks: int) -> float:
    """The work of enumerating the subsets of this many picks from n variables.

    It counts all the smaller subsets too, since the search passes through them. It is infinite
    unless there are from 2 to 40 picks.
    """
    if not 2 <= picks <= 40:
        return np.inf
    return VarianceListingParams.work_per_subset * sum(comb(n, k) for k in range(picks + 1))


class Listing(Descent):
    """An enumeration of all the problem's subsets, which stops at each that may beat the target."""

    def __init__(self, problem: Residual) -> None:
        criterion = cast(Stored, problem.criterion)
        s = problem.s
        gain = problem.gain
        self.n = criterion.n
        A, b = dense_rows(problem)
        C, G = np.empty((2, s - 1, criterion.n, criterion.n))
        C[0] = criterion.shifted(1.0)
        G[0] = gram(criterion.B, 1.0)
        # Later picks can free capacity through a constraint's negative entries. So the first q
        # picks may exceed the right-hand side by the most that the other s - q picks can free.
        freed = np.sort(np.minimum(A, 0.0), axis=1)[:, :s].cumsum(axis=1)
        capacities = np.vstack((b - freed.T[::-1], b)) + 1e-12 * s
        self.values = np.zeros(s + 1)
        self.picks = np.full(s, -1)
        self.cursor = np.zeros(1, np.int64)
        rounding = rounding_margin(s) * (np.abs(gain).sum() + abs(problem.offset))
        self.values[0] = problem.offset - criterion.total + criterion.rounding_allowance + rounding
        self.arguments = C, G, np.array(gain), A, np.ascontiguousarray(capacities), self.values

    def run(self, target: float) -> int:
        status = descend(
            *self.arguments, self.picks, self.cursor, target, VarianceListingParams.steps_per_call
        )
        full_call = VarianceListingParams.work_per_subset * VarianceListingParams.steps_per_call / 2
        if status == PAUSED:
            charge(1e-4 + full_call)
        else:
            # The call ended early, and its steps are not counted, so charge half of the most.
            charge(1e-4 + min(full_call, seconds_to_list(self.n, len(self.picks))) / 2)
        return status

    def _state(self, count: int, passed: int) -> State:
        """The state that has the first ``count`` picks, and no other variable before ``passed``."""
        state = np.where(np.arange(self.n) < passed, 0, FREE).astype(np.int8)
        state[self.picks[:count]] = 1
        return state

    def leaf(self) -> tuple[float, State]:
        return self.values[-1], self._state(len(self.picks), self.n)

    def rest(self) -> Iterator[tuple[float, State]]:
        for q in range(self.cursor[0] + 1):
            passed = self.picks[q] + 1
            if self.n - passed >= len(self.picks) - q:
                yield np.inf, self._state(q, passed)
