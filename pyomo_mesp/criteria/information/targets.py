"""The information about targets: the entropy of the chosen, less their entropy given the targets.

Unlike a sum of entropies, it is not submodular: one variable can make another more useful.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.covariances.factorization import cholesky, invert, schur
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.criteria.information.dependence import leak, spanned
from pyomo_mesp.criteria.minors import minor_scorer, unfixed
from pyomo_mesp.criteria.sums.criterion import WeightedSum
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
    Conditioning,
    Gains,
    Reporting,
    Scorer,
    Screening,
)
from pyomo_mesp.problem.criterion import FREE, State, Term
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.problem.structures import (
    EntropyDifference,
    Minors,
    PrincipalMinors,
)
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.relaxations.remote import Remote
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import DomainError, InvalidInputError
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin

NUGGET = "Add the variance of the measurement noise to the diagonal, as a nugget."
# With more information than this for each target, the targets are known to within rounding.
_CERTAIN = 32.0
# A variance of at most this many ridges is one that the other variables explain.
_EXPLAINED = 1e3
# There are tables if rounding moves no log-variance given the targets by more than this.
_PRECISE = 1e-6
# Data have few digits if their rounding is this share of a variance. A value is fragile if noise of
# that size takes this much from it.
_COARSE = 1e-10
_FRAGILE = 1e-4


class AboutTargets(
    EntropyDifference, PrincipalMinors, Conditioning, Screening, Gains, BoundAdvice, Reporting
):
    """The variables of the ``joint`` covariance that are not targets are the candidates.

    Attributes:
        targets: An independent set of them, which says all that the rest do.
        above: The candidates' covariance given the targets, rounded up.
        below: The same rounded down, which need not be positive definite.
    """

    own_relaxation = "virtual-noise"
    _last_span: tuple[Mask, float] | None = None

    def __init__(self, joint: CovarianceForm, targets: Indices) -> None:
        self.joint = joint
        self.aimed = targets
        self.candidates = np.delete(np.arange(joint.n), targets)
        self.n = len(self.candidates)
        self.labels = [joint.labels[i] for i in self.candidates]
        if np.count_nonzero(joint.variances[self.candidates]) < 2:
            raise InvalidInputError("Fewer than two of the candidates have any variance.")
        self.targets, clear = joint.independent(targets)
        rows = np.append(self.targets, self.candidates)
        k = len(self.targets)
        try:
            self.below = schur(joint.lowered(rows), k)[0]
        except DomainError:
            clear = False
        if not clear or leak(joint, targets, self.targets, self.candidates, False) == np.inf:
            raise InvalidInputError(
                "The targets all but determine each other, so the information about them is lost "
                f"in rounding. {NUGGET}"
            )
        self.above = schur(joint.dominant(rows), k)[0]
        self._entropy = joint.entropy(self.targets)
        rank, own = (len(joint.independent(part)[0]) for part in (rows, self.candidates))
        # If the ranks add up, no subset determines any combination of the targets.
        self._most = self.n if rank == k + own else rank - k
        self._cap = _CERTAIN * min(k, self.n)

    def value(self, subset: Indices) -> float:
        joint = self.joint
        chosen = self.candidates[subset]
        rows = np.ix_(subset, subset)
        entropy = joint.entropy(chosen)
        if entropy > -np.inf and (
            (high := _ldet(self.above[rows])) - (low := _ldet(self.below[rows])) < 1e-8
        ):
            return entropy - (high + low) / 2
        for basis in self._bases(chosen):
            if (own := joint.entropy(basis, fine=True)) == -np.inf:
                continue
            value = own + self._entropy - joint.entropy(np.append(self.targets, basis), fine=True)
            if value <= self._cap and leak(joint, chosen, basis, self.targets) < np.inf:
                return self._credible(value, basis)
        names = ", ".join(repr(joint.labels[i]) for i in chosen[:8]) + ", ..." * (len(chosen) > 8)
        raise InvalidInputError(
            f"The candidates {names} determine a target, or each other, to within rounding. So "
            f"their information is infinite, or the covariance's last digits decide it. {NUGGET}"
        )

    def sites(self) -> CovarianceForm:
        return self.joint

    def _bases(self, chosen: Indices) -> Iterator[Indices]:
        """As many of the chosen as can be told apart, and then as many as clearly can."""
        return (self.joint.independent(chosen, fine)[0] for fine in (True, False))

    def _credible(self, value: float, basis: Indices) -> float:
        """The value, less what a nearly dependent basis makes of the data's rounding.

        It cannot say more than all the candidates that it determines. With data of few digits it
        says just that, unless their rounding matters much, and then that counts as noise.
        """
        joint = self.joint
        if (inside := spanned(joint, basis, self.candidates)).sum() <= len(basis):
            return value
        if (last := self._last_span) is None or (last[0] != inside).any():
            last = self._last_span = inside, self.given(inside.astype(np.int8))[1]
        if joint.noise_share(basis).max(initial=0.0) > _COARSE:
            places = self.candidates.searchsorted(basis)
            own = _ldet(joint.dominant(basis))
            rows = np.ix_(places, places)
            if value - (noisy := own - _ldet(self.above[rows])) > _FRAGILE:
                value = noisy
            elif last[1] <= min(own - _ldet(self.below[rows]), value + _FRAGILE):
                value = last[1]
        return min(value, last[1])

    def rounding(self, subset: Indices) -> float:
        chosen = self.candidates[subset]
        parts = chosen, self.targets, np.append(self.targets, chosen)
        return sum(map(self.joint.entropy_rounding, parts))

    def ceiling(self) -> Cut:
        left, constant = self._whole
        return Cut(constant, left.ceiling().slope)

    def floor(self) -> Cut:
        return Cut(0.0, np.zeros(self.n))

    @cached_property
    def _whole(self) -> tuple[Difference, float]:
        return self.given(np.full(self.n, FREE, np.int8))

    def given(self, state: State) -> tuple[Difference, float]:
        """The bound needs free candidates that are independent given the ones and the targets.

        Those that are not are counted as chosen, which can only add information.
        """
        ones = (state == 1).nonzero()[0]
        free = (state == FREE).nonzero()[0]
        try:
            return self._conditioned(ones, free, np.ones(len(free), bool))
        except DomainError:
            pass
        try:
            rest = schur(self.above[np.ix_(*[np.append(ones, free)] * 2)], len(ones))[0]
            ridge = self.joint.ridge[self.candidates[free]]
            kept = invert(rest)[0].diagonal() * ridge < 1 / _EXPLAINED if len(free) else free > 0
            counted = self.candidates[np.append(ones, free[~kept])]
            basis, clear = self.joint.independent(counted)
            others = np.append(self.targets, self.candidates[free[kept]])
            if clear and (lost := leak(self.joint, counted, basis, others)) < np.inf:
                left, constant = self._conditioned(self.candidates.searchsorted(basis), free, kept)
                return left, constant + lost
        except DomainError:
            pass
        return Difference(np.eye(len(free)), np.eye(len(free)), False), self._cap

    def _conditioned(self, ones: Indices, free: Indices, kept: Mask) -> tuple[Difference, float]:
        """The free variables that are not ``kept`` add nothing."""
        rows = np.append(ones, free[kept])
        C, R = np.tile(np.eye(len(free)), (2, 1, 1))
        C[np.ix_(kept, kept)], entropy = schur(
            self.joint.dominant(self.candidates[rows]), len(ones)
        )
        R[np.ix_(kept, kept)], left = schur(self.below[np.ix_(rows, rows)], len(ones))
        cholesky(R)
        constant = entropy - left + 8 * EPS * (abs(entropy) + abs(left))
        return Difference(C, R, bool(kept.all())), constant

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        rows, ones = unfixed(state)
        joint = self.joint
        C = (joint.dominant if side > 0 else joint.lowered)(self.candidates[rows])
        R = (self.below if side > 0 else self.above)[np.ix_(rows, rows)]
        whole = minor_scorer(C, ones, left_out, side)
        given = minor_scorer(R, ones, left_out, -side)
        return lambda picks: whole(picks) - given(picks)

    @cached_property
    def _steering(self) -> WeightedSum:
        """The two entropies, with just enough noise for any subset to be pivoted on."""
        C = self.joint.dominant(self.candidates)
        every = np.arange(self.n)
        own, given = (
            Entropy(Covariance.unchecked(M, 1e-11 * C.diagonal())) for M in (C, self.above)
        )
        return WeightedSum(self.n, self.labels, (Term(own, every), Term(given, every, -1.0)))

    def adding(self, most: int) -> Steps:
        return self._steering.adding(most)

    def dropping(self, most: int) -> Steps | None:
        return self._steering.dropping(most)

    def swapping(self, members: Indices) -> Swaps:
        return self._steering.swapping(members)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        left, constant = self._whole
        return Remote(left.C, left.R, constant)

    def minors(self) -> Minors | None:
        left, constant = self._whole
        return (own := left.minors()) and own._replace(constant=constant)

    def fingerprint(self) -> list[np.ndarray]:
        return [self.aimed, *self.joint.fingerprint()]

    def twins(self, eligible: Mask) -> Indices:
        among = np.zeros(self.joint.n, bool)
        among[self.candidates] = eligible
        return self.joint.twins(among)[self.candidates]

    def largest_size(self, least: int, most: int) -> int:
        if most > self._most:
            raise InvalidInputError(
                f"The covariance is singular: more than {self._most} candidates determine a target "
                f"to within rounding, so with {most} the information is infinite. {NUGGET}"
            )
        return most


class Difference(EntropyDifference, PrincipalMinors):
    """ldet C[S,S] - ldet R[S,S], for positive definite R and C >= R: what is left to bound.

    It is not ``faithful`` if some free variables are counted as chosen, whatever S is.
    """

    def __init__(self, C: Array, R: Array, faithful: bool) -> None:
        self.C = C
        self.R = R
        self.n = len(C)
        self.labels = list(range(len(C)))
        self.faithful = faithful

    def value(self, subset: Indices) -> float:
        return _ldet(self.C[np.ix_(subset, subset)]) - _ldet(self.R[np.ix_(subset, subset)])

    def ceiling(self) -> Cut:
        """A variable's variance under R, given some others, is at least that given them all."""
        return Cut(0.0, np.log(self.C.diagonal() * invert(self.R)[0].diagonal()) + 1e-6)

    def floor(self) -> Cut:
        return Cut(0.0, np.zeros(self.n))

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return Remote(self.C, self.R, 0.0)

    def minors(self) -> Minors | None:
        """None unless its values are close enough to the true ones for a search to go by."""
        if not self.faithful:
            return None
        try:
            inflation = invert(self.R)[0].diagonal() * self.R.diagonal()
        except DomainError:
            return None
        precise = inflation.max(initial=0.0) * rounding_margin(self.n) < _PRECISE
        return Minors(self.C, less=self.R) if precise else None

    def fingerprint(self) -> list[np.ndarray]:
        return [self.C, self.R]


def _ldet(M: Array) -> float:
    """NaN if M is not positive definite."""
    L, failed = lapack.dpotrf(M, lower=1)
    return np.nan if failed else 2.0 * float(np.log(L.diagonal()).sum())
