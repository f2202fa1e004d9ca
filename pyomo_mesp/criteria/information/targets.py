"""The information that the chosen variables have about some *targets*, which cannot be chosen.

The other variables are the *candidates*. C is their covariance, and R their covariance given the
targets. A subset S has the value ldet C[S,S] - ldet R[S,S], where the log-determinant ldet is also
called the entropy. Unlike a sum of entropies, this is not submodular: one variable can make another
more useful.

A *basis* of a subset is a largest part of it that is linearly independent. The *ridge* is a tiny
amount, at rounding level, by which a variance is raised or lowered to make a bound safe. A *state*
marks each candidate as chosen (1), left out (0) or FREE. The base classes in ``problem/`` document
the methods.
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
from pyomo_mesp.criteria.information.dependence import information_lost, spanned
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


class TargetInformationParams:
    """The thresholds for covariances that are singular or nearly so.

    Attributes:
        most_per_target: With more information than this for each independent target, or for each
            candidate if those are fewer, the targets count as determined to within rounding.
        dependent_ridges: A candidate counts as determined by the other variables if its variance
            given them is at most this many times its ridge.
        minors_accuracy: The matrices C and R are offered to the specialised bounds and searches
            only if rounding moves no conditional log-variance under R by more than this.
        coarse_noise: The data count as having few digits if their rounding error exceeds this share
            of a variance.
        fragile_loss: With such data, a value counts as sensitive to rounding if noise of the size
            of that error lowers it by more than this. It is also the most by which
            ``_corrected_for_rounding`` raises a value.
    """

    most_per_target = 32.0
    dependent_ridges = 1e3
    minors_accuracy = 1e-6
    coarse_noise = 1e-10
    fragile_loss = 1e-4


NUGGET_ADVICE = "Add the variance of the measurement noise to the diagonal, as a nugget."


class AboutTargets(
    EntropyDifference, PrincipalMinors, Conditioning, Screening, Gains, BoundAdvice, Reporting
):
    """The information about the targets. ``joint`` covers both the candidates and the targets.

    Attributes:
        aimed: The indices in ``joint`` of all the targets.
        targets: A basis of the targets, which has the same information as all of them.
        candidates: The indices in ``joint`` of the other variables.
        above: R, rounded up.
        below: R, rounded down. It need not be positive definite.
        _entropy: The entropy of ``targets``.
        _most: The largest size of subset that is accepted. A larger one can determine a combination
            of the targets, and so have infinite information.
        _cap: The largest value that counts as finite.
        _last_span: A cache of the last set of candidates that a basis determined, with the upper
            bound on their value.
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
        if (
            not clear
            or information_lost(joint, targets, self.targets, self.candidates, False) == np.inf
        ):
            raise InvalidInputError(
                "The targets all but determine each other, so the information about them is lost "
                f"in rounding. {NUGGET_ADVICE}"
            )
        self.above = schur(joint.dominant(rows), k)[0]
        self._entropy = joint.entropy(self.targets)
        rank, candidate_rank = (len(joint.independent(part)[0]) for part in (rows, self.candidates))
        # If the ranks add up, no subset determines any combination of the targets.
        self._most = self.n if rank == k + candidate_rank else rank - k
        self._cap = TargetInformationParams.most_per_target * min(k, self.n)

    def value(self, subset: Indices) -> float:
        """The subset's information about the targets.

        It comes from ``above`` and ``below`` if those agree closely, and otherwise from a basis of
        the subset. Raises ``InvalidInputError`` if it is infinite, or if rounding decides it.
        """
        joint = self.joint
        chosen = self.candidates[subset]
        rows = np.ix_(subset, subset)
        entropy = joint.entropy(chosen)
        if entropy > -np.inf and (
            (high := _ldet(self.above[rows])) - (low := _ldet(self.below[rows])) < 1e-8
        ):
            return entropy - (high + low) / 2
        for basis in self._bases(chosen):
            if (basis_entropy := joint.entropy(basis, fine=True)) == -np.inf:
                continue
            value = (
                basis_entropy
                + self._entropy
                - joint.entropy(np.append(self.targets, basis), fine=True)
            )
            if value <= self._cap and information_lost(joint, chosen, basis, self.targets) < np.inf:
                return self._corrected_for_rounding(value, basis)
        names = ", ".join(repr(joint.labels[i]) for i in chosen[:8]) + ", ..." * (len(chosen) > 8)
        raise InvalidInputError(
            f"The candidates {names} determine a target, or each other, to within rounding. So "
            "their information is infinite, or the covariance's last digits decide it. "
            f"{NUGGET_ADVICE}"
        )

    def sites(self) -> CovarianceForm:
        return self.joint

    def _bases(self, chosen: Indices) -> Iterator[Indices]:
        """Yield two bases of the chosen variables, by a tight and then a looser rank tolerance."""
        return (self.joint.independent(chosen, fine)[0] for fine in (True, False))

    def _corrected_for_rounding(self, value: float, basis: Indices) -> float:
        """Correct a basis's computed value, in which near dependence may have magnified rounding.

        A basis cannot have more information than the set of all the candidates that it determines,
        so the value is capped by the upper bound on that set. If the data have few digits, there
        are two more rules. A value that is sensitive to their rounding is computed with that
        rounding counted as noise. Any other value that is within rounding of the cap is set to the
        cap.
        """
        joint = self.joint
        if (inside := spanned(joint, basis, self.candidates)).sum() <= len(basis):
            return value
        if (last := self._last_span) is None or (last[0] != inside).any():
            last = self._last_span = inside, self.given(inside.astype(np.int8))[1]
        if joint.noise_share(basis).max(initial=0.0) > TargetInformationParams.coarse_noise:
            places = self.candidates.searchsorted(basis)
            basis_entropy = _ldet(joint.dominant(basis))
            rows = np.ix_(places, places)
            if (
                value - (noisy := basis_entropy - _ldet(self.above[rows]))
                > TargetInformationParams.fragile_loss
            ):
                value = noisy
            elif last[1] <= min(
                basis_entropy - _ldet(self.below[rows]),
                value + TargetInformationParams.fragile_loss,
            ):
                value = last[1]
        return min(value, last[1])

    def rounding(self, subset: Indices) -> float:
        chosen = self.candidates[subset]
        parts = chosen, self.targets, np.append(self.targets, chosen)
        return sum(map(self.joint.entropy_rounding, parts))

    def ceiling(self) -> Cut:
        difference, constant = self._whole
        return Cut(constant, difference.ceiling().slope)

    def floor(self) -> Cut:
        return Cut(0.0, np.zeros(self.n))

    @cached_property
    def _whole(self) -> tuple[Difference, float]:
        """The result of ``given`` when no variable is fixed."""
        return self.given(np.full(self.n, FREE, np.int8))

    def given(self, state: State) -> tuple[Difference, float]:
        """Return a criterion on the free candidates and a constant, whose sum bounds the value.

        The bound needs free candidates that are linearly independent, given the chosen ones and the
        targets. Those that are not independent are counted as chosen, which can only add
        information. If that fails too, the result is a criterion that is always zero, with the
        largest finite value as its constant.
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
            kept = (
                invert(rest)[0].diagonal() * ridge < 1 / TargetInformationParams.dependent_ridges
                if len(free)
                else free > 0
            )
            counted = self.candidates[np.append(ones, free[~kept])]
            basis, clear = self.joint.independent(counted)
            others = np.append(self.targets, self.candidates[free[kept]])
            if clear and (lost := information_lost(self.joint, counted, basis, others)) < np.inf:
                difference, constant = self._conditioned(
                    self.candidates.searchsorted(basis), free, kept
                )
                return difference, constant + lost
        except DomainError:
            pass
        return Difference(np.eye(len(free)), np.eye(len(free)), False), self._cap

    def _conditioned(self, ones: Indices, free: Indices, kept: Mask) -> tuple[Difference, float]:
        """Condition C and R on the candidates ``ones``, or raise ``DomainError``.

        Returns the criterion on the ``free`` candidates, and an upper bound on the value of
        ``ones``. A free candidate that ``kept`` does not mark gets the identity's row and column in
        both matrices, so it adds nothing to the value.
        """
        rows = np.append(ones, free[kept])
        C, R = np.tile(np.eye(len(free)), (2, 1, 1))
        C[np.ix_(kept, kept)], entropy = schur(
            self.joint.dominant(self.candidates[rows]), len(ones)
        )
        R[np.ix_(kept, kept)], entropy_given_targets = schur(
            self.below[np.ix_(rows, rows)], len(ones)
        )
        cholesky(R)
        constant = (
            entropy - entropy_given_targets + 8 * EPS * (abs(entropy) + abs(entropy_given_targets))
        )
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
        """An approximation to this criterion for the heuristics, as a difference of two entropies.

        A little noise is added to C and R, so that every subset has a Cholesky factor.
        """
        C = self.joint.dominant(self.candidates)
        every = np.arange(self.n)
        unconditional, given = (
            Entropy(Covariance.unchecked(M, 1e-11 * C.diagonal())) for M in (C, self.above)
        )
        return WeightedSum(
            self.n, self.labels, (Term(unconditional, every), Term(given, every, -1.0))
        )

    def adding(self, most: int) -> Steps:
        return self._steering.adding(most)

    def dropping(self, most: int) -> Steps | None:
        return self._steering.dropping(most)

    def swapping(self, members: Indices) -> Swaps:
        return self._steering.swapping(members)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        difference, constant = self._whole
        return Remote(difference.C, difference.R, constant)

    def minors(self) -> Minors | None:
        difference, constant = self._whole
        return (minors := difference.minors()) and minors._replace(constant=constant)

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
                f"to within rounding, so with {most} the information is infinite. {NUGGET_ADVICE}"
            )
        return most


class Difference(EntropyDifference, PrincipalMinors):
    """The criterion ldet C[S,S] - ldet R[S,S] on stored matrices, for computing bounds.

    ``AboutTargets.given`` returns it for the free candidates. R is positive definite, and C - R is
    positive semidefinite.

    Attributes:
        faithful: False if some free candidates were counted as chosen whatever S is. The values are
            then only upper bounds, and may be far above the true ones.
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
        """A linear upper bound, with the coefficient log(C_ii (R^-1)_ii) for variable i.

        It holds because the variance of i given some other variables is at most C_ii under C. Under
        R it is at least the variance given all the others, which is 1 / (R^-1)_ii.
        """
        return Cut(0.0, np.log(self.C.diagonal() * invert(self.R)[0].diagonal()) + 1e-6)

    def floor(self) -> Cut:
        return Cut(0.0, np.zeros(self.n))

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return Remote(self.C, self.R, 0.0)

    def minors(self) -> Minors | None:
        """Return C and R, or None if their values are too far from the true ones to search by."""
        if not self.faithful:
            return None
        try:
            inflation = invert(self.R)[0].diagonal() * self.R.diagonal()
        except DomainError:
            return None
        precise = (
            inflation.max(initial=0.0) * rounding_margin(self.n)
            < TargetInformationParams.minors_accuracy
        )
        return Minors(self.C, less=self.R) if precise else None

    def fingerprint(self) -> list[np.ndarray]:
        return [self.C, self.R]


def _ldet(M: Array) -> float:
    """The log-determinant of M, or NaN if M is not positive definite."""
    L, failed = lapack.dpotrf(M, lower=1)
    return np.nan if failed else 2.0 * float(np.log(L.diagonal()).sum())
