"""The variance criterion on stored matrices, which is the form that a node of the tree has."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_mesp.criteria.minors import unfixed
from pyomo_mesp.criteria.variance.gains import Backward, Forward, KrigingSwaps, steadied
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
    """What every form shares: the value is a variance over a negative ``unit``."""

    default_bound = rough_bound = "natural"
    quantity = "variance"
    compiled_swaps = True

    @property
    def in_data_units(self) -> bool:
        return True

    def efficiency(self, gap: float, size: int | None, value: float) -> float:
        """The bound over the value."""
        return float(np.clip(1.0 + gap / value, 0.0, 1.0)) if value < 0 else 1.0


class UnderCovariance(ExplainedVariance, Variance):
    """The value is what the chosen explain, less the ``total`` that there is to explain."""

    total: float
    own_relaxation = "virtual-noise"

    def floor(self) -> Cut:
        return Cut(-self.total * (1.0 + 8 * EPS), np.zeros(self.n))


class Stored(UnderCovariance):
    """``trace(B[S]' C[S,S]^-1 B[S]) - total``, for a positive definite C.

    Attributes:
        ridge: A part of C's diagonal that is above the rounding in any factorization. Upper bounds
            are computed on C less this, and lower bounds on C plus this.
    """

    def __init__(self, C: Array, B: Array, total: float, ridge: Array) -> None:
        self.C = C
        self.B = B
        self.total = total
        self.ridge = ridge
        self.n = len(C)
        self.labels = list(range(len(C)))

    def shifted(self, side: float, rows: Indices | None = None) -> Array:
        """C, with its diagonal moved so that rounding leaves a value on this side."""
        rows = np.arange(self.n) if rows is None else rows
        return self.C[np.ix_(rows, rows)] - np.diag(side * self.ridge[rows])

    @property
    def play(self) -> float:
        """The rounding in a sum of squares of the loadings."""
        return rounding_margin(sum(self.B.shape)) * abs(self.total)

    def value(self, subset: Indices) -> float:
        S = np.unique(subset).astype(np.intp)
        return conditioned(self.C[np.ix_(S, S)], self.B[S], len(S))[2] - self.total

    def ceiling(self) -> Cut:
        return Cut(self._best, np.zeros(self.n))

    @cached_property
    def _best(self) -> float:
        """At least the value of all the variables together."""
        with suppress(DomainError, Overdue):
            explained = conditioned(self.shifted(1.0), self.B, self.n)[2]
            return min(explained - self.total, 0.0) + self.play
        return self.play

    def given(self, state: State) -> tuple[Criterion, float]:
        """Half the ridge pays for the conditioning, and the other half stays."""
        rows, ones = unfixed(state)
        C, B, explained = conditioned(self.shifted(0.5, rows), self.B[rows], ones)
        left = self.total - explained - self.play
        ridge = np.minimum(self.ridge[rows[ones:]] / 2, rounding_margin(len(C)) * C.diagonal())
        return (Stored(C, B, left, ridge), 0.0) if len(C) else (Stored(C, B, 0.0, ridge), -left)

    def among(self, variables: Indices) -> Stored:
        C = self.C[np.ix_(variables, variables)]
        return Stored(C, self.B[variables], self.total, self.ridge[variables])

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        rows, ones = unfixed(state)
        C, B, explained = conditioned(self.shifted(side, rows), self.B[rows], ones)
        base = explained - self.total + side * self.play
        worst = (side - 1) / 2 * self.total
        if left_out and len(C):
            # Leaving out T loses the same trace, of the precision and the weights of all.
            try:
                P, A, everything, doubt = inverted(C, B)
            except DomainError:
                return super().scorer(state, left_out, side)
            if doubt > 1e-7 * abs(self.total):
                return super().scorer(state, left_out, side)
            traces = Traces(P, gram(A, -side))
            base = base + everything
            sign = -1.0
            base += side * doubt
        else:
            traces = Traces(C, gram(B, side))
            sign = 1.0

        def score(picks: Small) -> Array:
            return np.nan_to_num(base + sign * traces(picks), nan=worst + side * self.play)

        return score

    @cached_property
    def _for_search(self) -> tuple[Array, Array]:
        return steadied(self.C), self.B @ self.B.T

    def adding(self, most: int) -> Steps:
        return Forward(self.C.diagonal(), self.C.__getitem__, self.B, most)

    def dropping(self, most: int) -> Steps:
        return Backward(*inverted(self._for_search[0], self.B)[:2])

    def swapping(self, members: Indices) -> Swaps:
        return KrigingSwaps(*self._for_search, self.total, members)

    @cached_property
    def _relaxed(self) -> Relaxation:
        d = independent_noise(self.C, self.ridge)
        # The values that it must be above were rounded too.
        C = self.shifted(0.25)
        return VirtualNoise(C, d - self.ridge / 4, narrowed(self.B), self.play - self.total)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return self._relaxed

    def fingerprint(self) -> list[np.ndarray]:
        return [self.C, self.B]


def unit_of(gains: Array, variance: float) -> float:
    """From what some candidates would each explain. Its few digits are the same on any machine."""
    size = max(float(gains.mean()) / 4, float(gains.max()) / 12, 1e-6 * variance)
    digits, power = np.frexp(size)
    return float(np.ldexp(np.ceil(256 * digits + 0.3), power - 8))
