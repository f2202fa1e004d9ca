"""The base classes of the variance criteria, and the variance criterion on dense matrices.

Readings at a chosen subset S predict some targets. The criterion's *value* is minus the variance of
prediction, so it is maximised. C is the readings' covariance, and B has their *loadings*, which are
their covariances with the targets. ``side`` is 1 for an upper bound on the value and -1 for a lower
bound. The base classes in ``problem/`` document the methods. The *targets* are the variables that
are to be predicted.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_mesp.criteria.minors import unfixed
from pyomo_mesp.criteria.variance.gains import BackwardSteps, ForwardSteps, KrigingSwaps, steadied
from pyomo_mesp.criteria.variance.loadings import narrowed
from pyomo_mesp.criteria.variance.noise import VirtualNoise, independent_noise
from pyomo_mesp.criteria.variance.scoring import Traces, conditioned, gram, inverted
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
    Conditioning,
    Gains,
    Reporting,
    Scorer,
    Screening,
)
from pyomo_mesp.problem.criterion import Criterion, State
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.problem.structures import (
    ExplainedVariance,
)
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.support.arrays import Array, Indices, Small
from pyomo_mesp.support.errors import DomainError, Overdue
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin


class Variance(Conditioning, Screening, Gains, BoundAdvice, Reporting):
    """The base of the criteria that minimise a variance, under a covariance or in a design.

    The user's variance is the value times ``unit``, which is negative.
    """

    default_bound = rough_bound = "natural"
    quantity = "variance"
    compiled_swaps = True

    @property
    def in_data_units(self) -> bool:
        return True

    def efficiency(self, gap: float, size: int | None, value: float) -> float:
        """The lower bound on the best variance, divided by the subset's variance."""
        return float(np.clip(1.0 + gap / value, 0.0, 1.0)) if value < 0 else 1.0


class UnderCovariance(ExplainedVariance, Variance):
    """The base of the variance criteria that are defined by a covariance.

    The value is the variance that the chosen readings explain, minus ``total``, the targets'
    variance before any reading.
    """

    total: float
    own_relaxation = "virtual-noise"

    def floor(self) -> Cut:
        return Cut(-self.total * (1.0 + 8 * EPS), np.zeros(self.n))


class Stored(UnderCovariance):
    """The criterion ``trace(B[S]' C[S,S]^-1 B[S]) - total``, for a positive definite C.

    It stores C and B as dense matrices, and is the form that a node of branch and bound uses.

    Attributes:
        ridge: A tiny amount for each diagonal entry of C, which outweighs the rounding in any
            factorization. Upper bounds are computed with it subtracted from C, and lower bounds
            with it added.
    """

    def __init__(self, C: Array, B: Array, total: float, ridge: Array) -> None:
        self.C = C
        self.B = B
        self.total = total
        self.ridge = ridge
        self.n = len(C)
        self.labels = list(range(len(C)))

    def shifted(self, side: float, rows: Indices | None = None) -> Array:
        """Return C[rows, rows] with ``side`` times the ridge subtracted from its diagonal.

        Despite rounding, values computed from it are upper bounds if ``side`` is positive, and
        lower bounds if it is negative. ``rows`` defaults to all the variables.
        """
        rows = np.arange(self.n) if rows is None else rows
        return self.C[np.ix_(rows, rows)] - np.diag(side * self.ridge[rows])

    @property
    def rounding_allowance(self) -> float:
        """A bound on the rounding error in an explained variance, which is a sum of squares."""
        return rounding_margin(sum(self.B.shape)) * abs(self.total)

    def value(self, subset: Indices) -> float:
        S = np.unique(subset).astype(np.intp)
        return conditioned(self.C[np.ix_(S, S)], self.B[S], len(S))[2] - self.total

    def ceiling(self) -> Cut:
        return Cut(self._best, np.zeros(self.n))

    @cached_property
    def _best(self) -> float:
        """An upper bound on the value of all the variables together, and so on every value."""
        with suppress(DomainError, Overdue):
            explained = conditioned(self.shifted(1.0), self.B, self.n)[2]
            return min(explained - self.total, 0.0) + self.rounding_allowance
        return self.rounding_allowance

    def given(self, state: State) -> tuple[Criterion, float]:
        """Condition on the variables that are fixed as chosen.

        Returns the criterion on the free variables, and a constant to add. The constant is zero
        unless no variable is free, and then it bounds the value of the chosen ones. Half of the
        ridge is subtracted to cover the rounding in the conditioning, and the new criterion keeps
        at most the other half.
        """
        rows, ones = unfixed(state)
        C, B, explained = conditioned(self.shifted(0.5, rows), self.B[rows], ones)
        unexplained = self.total - explained - self.rounding_allowance
        ridge = np.minimum(self.ridge[rows[ones:]] / 2, rounding_margin(len(C)) * C.diagonal())
        return (
            (Stored(C, B, unexplained, ridge), 0.0)
            if len(C)
            else (Stored(C, B, 0.0, ridge), -unexplained)
        )

    def among(self, variables: Indices) -> Stored:
        C = self.C[np.ix_(variables, variables)]
        return Stored(C, self.B[variables], self.total, self.ridge[variables])

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        rows, ones = unfixed(state)
        C, B, explained = conditioned(self.shifted(side, rows), self.B[rows], ones)
        base = explained - self.total + side * self.rounding_allowance
        worst = (side - 1) / 2 * self.total
        if left_out and len(C):
            # Leaving out the set T loses trace(A[T]' P[T,T]^-1 A[T]), with P = C^-1 and A = P B.
            # That has the same form as what a chosen set explains.
            try:
                P, A, everything, error = inverted(C, B)
            except DomainError:
                return super().scorer(state, left_out, side)
            if error > 1e-7 * abs(self.total):
                return super().scorer(state, left_out, side)
            traces = Traces(P, gram(A, -side))
            base = base + everything
            sign = -1.0
            base += side * error
        else:
            traces = Traces(C, gram(B, side))
            sign = 1.0

        def score(picks: Small) -> Array:
            return np.nan_to_num(
                base + sign * traces(picks), nan=worst + side * self.rounding_allowance
            )

        return score

    @cached_property
    def _for_search(self) -> tuple[Array, Array]:
        """Return the slightly regularised C and the Gram matrix B B', for the heuristics."""
        return steadied(self.C), self.B @ self.B.T

    def adding(self, most: int) -> Steps:
        return ForwardSteps(self.C.diagonal(), self.C.__getitem__, self.B, most)

    def dropping(self, most: int) -> Steps:
        return BackwardSteps(*inverted(self._for_search[0], self.B)[:2])

    def swapping(self, members: Indices) -> Swaps:
        return KrigingSwaps(*self._for_search, self.total, members)

    @cached_property
    def _relaxed(self) -> Relaxation:
        """The virtual-noise relaxation, in which a fractional choice is a noisier reading."""
        d = independent_noise(self.C, self.ridge)
        # The relaxation must be above the computed values, which have rounding errors of their
        # own. Subtracting a quarter of the ridge covers those.
        C = self.shifted(0.25)
        return VirtualNoise(
            C, d - self.ridge / 4, narrowed(self.B), self.rounding_allowance - self.total
        )

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return self._relaxed

    def fingerprint(self) -> list[np.ndarray]:
        return [self.C, self.B]


def unit_of(gains: Array, variance: float) -> float:
    """Choose the unit of variance, so that an average candidate adds about 4 to the value.

    ``gains`` has the variance that each of some candidates would explain, and ``variance`` is the
    amount that there is to explain. The unit is larger if the best candidate would then add over
    12, and is at least a millionth of ``variance``. It is rounded up to eight bits, so that it is
    the same on every machine.
    """
    size = max(float(gains.mean()) / 4, float(gains.max()) / 12, 1e-6 * variance)
    digits, power = np.frexp(size)
    return float(np.ldexp(np.ceil(256 * digits + 0.3), power - 8))
