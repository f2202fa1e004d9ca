"""The entropy of the chosen variables, and the entropy of those left out.

C is the covariance of n variables, S is the chosen subset, and its *entropy* is the log-determinant
ldet C[S,S]. Upper bounds use ``covariance.dominant()``, which is C plus a tiny diagonal *ridge*
that outweighs rounding errors. A *state* marks each variable as chosen (1), left out (0) or FREE.
The base classes in ``problem/`` document the methods.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mesp.covariances import unstored
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.covariances.factorization import invert, schur
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.criteria.entropy.gains import CholeskySteps, EntropySwaps
from pyomo_mesp.criteria.entropy.pricer import FactorizationPricer
from pyomo_mesp.criteria.minors import minor_scorer, unfixed
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
    Conditioning,
    Gains,
    Reporting,
    Scorer,
    Screening,
)
from pyomo_mesp.problem.criterion import FREE, Criterion, CriterionParams, State
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.problem.structures import (
    MatrixEntropy,
    Minors,
    PrincipalMinors,
)
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.relaxations.complement import Mirror
from pyomo_mesp.relaxations.linx import Linx
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS


class Entropy(
    MatrixEntropy, PrincipalMinors, Conditioning, Screening, Gains, BoundAdvice, Reporting
):
    """The criterion ldet C[S,S].

    Args:
        covariance: A ``CovarianceForm``, or a matrix from the user, which is then checked.
        store: Whether to compute and keep all the entries of a small covariance that is given
            implicitly, as by a kernel.

    Attributes:
        source: The covariance in the form in which it was given.
        covariance: The form that is used for computing, which is ``source`` or its stored matrix.
    """

    covariance: CovarianceForm
    rough_bound = "ddfact"
    compiled_swaps = True

    def __init__(self, covariance: Any, store: bool = True) -> None:
        self.source = form = Covariance.of(covariance)
        self.covariance = form = (
            form.stored() if store and form.n <= unstored.UnstoredParams.store_order else form
        )
        self.n = form.n
        self.labels = form.labels
        self.pricer = FactorizationPricer(form)

    def value(self, subset: Indices) -> float:
        return self.covariance.entropy(subset)

    def rounding(self, subset: Indices) -> float:
        return self.covariance.entropy_rounding(subset)

    def ceiling(self) -> Cut:
        """Bound the entropy by the sum of the chosen log-variances (Hadamard's inequality)."""
        return Cut(0.0, np.log(self.covariance.variances + self.covariance.ridge) + 1e-13)

    def floor(self) -> Cut:
        return Cut(0.0, np.log(np.maximum(self.covariance.noise, 1e-300)))

    def given(self, state: State) -> tuple[Entropy, float]:
        rows, ones = unfixed(state)
        C, entropy = schur(self.covariance.dominant(rows), ones)
        return Entropy(Covariance.unchecked(C)), entropy

    def among(self, variables: Indices) -> Criterion:
        return Entropy(self.covariance.among(variables), store=False)

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        rows, ones = unfixed(state)
        M = self.covariance.dominant(rows) if side > 0 else self.covariance.lowered(rows)
        return minor_scorer(M, ones, left_out, side)

    def is_singular(self, state: State) -> bool:
        return self.value((state == 1).nonzero()[0]) == -np.inf

    @property
    def gain_per_log_scale(self) -> float:
        return 1.0

    def sites(self) -> CovarianceForm:
        return self.source

    def useless(self) -> Mask:
        return self.covariance.variances == 0

    def inverse(self) -> tuple[Covariance, float]:
        """Return C^-1 and ldet C, both rounded up.

        With T the variables that are left out, ldet C[S,S] equals ldet C + ldet C^-1[T,T].
        """
        inverse, constant = invert(self.covariance.dominant())
        return Covariance.unchecked(inverse), constant

    def adding(self, most: int) -> Steps:
        return CholeskySteps(self.covariance, most)

    def dropping(self, most: int) -> Steps | None:
        return CholeskySteps(self.inverse()[0], most) if self.covariance.invertible else None

    def swapping(self, members: Indices) -> Swaps:
        return EntropySwaps(self.covariance, members)

    def replacements(self, members: Indices, others: Indices) -> Array:
        return EntropySwaps(self.covariance, members, columns=others).ratios()

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return relax_matrix(self.covariance.dominant(), recipe, size)

    def competitors(self, free: int) -> list[str]:
        """Name the bounds that are worth trying with ``free`` undecided variables.

        The augmented factorization bounds are tighter than the plain one, "ddfact". They replace it
        if C is invertible and the problem is small enough for them to be quick.
        """
        small = free <= CriterionParams.dense_order and self.n <= 4 * CriterionParams.dense_order
        if small and self.covariance.invertible:
            return ["linx", "augmented", "augmented-comp"]
        return ["linx", "ddfact"]

    def singularity(self) -> str:
        rank = self.covariance.rank(self.n)
        return f"singular (rank {rank} of {self.n})" * (rank < self.n)

    def minors(self) -> Minors:
        return Minors(self.covariance.dominant())

    def fingerprint(self) -> list[np.ndarray]:
        return self.source.fingerprint()

    def efficiency(self, gap: float, size: int | None, value: float) -> float | None:
        """A lower bound on (det C[S,S] / the best determinant)^(1 / size), or None with no size.

        That is the ratio of the two subsets' geometric means of the variances, each variance being
        conditional on the variables before it.
        """
        return float(np.exp(-gap / size)) if size else None

    def twins(self, eligible: Mask) -> Indices:
        return self.covariance.twins(eligible)

    def largest_size(self, least: int, most: int) -> int:
        if (rank := self.covariance.rank(most)) < max(least, 1):
            raise InvalidInputError(
                f"s = {max(least, 1)} is above the rank of the covariance, {rank}, so every subset "
                "has determinant zero. Lower s, or add the variance of the noise to the diagonal."
            )
        return rank


def relax_matrix(C: Array, recipe: Recipe, size: int | None) -> Relaxation:
    """Build the relaxation of ldet C[S,S] that ``recipe`` names, for subsets of this size.

    If the size is None or zero and that relaxation needs to know the size, this builds the linx
    relaxation instead, which holds for any size.
    """
    if size is not None and size > 0:
        return recipe.create(C, size)
    return (Linx if recipe.counts else recipe.create)(C, len(C) // 2)


class LeftOut(PrincipalMinors, Conditioning, Screening, Gains, BoundAdvice, Reporting):
    """The criterion ldet C[T,T], where T is the set of variables that are not chosen."""

    def __init__(self, entropy: Entropy) -> None:
        self.entropy = entropy
        self.n = entropy.n
        self.labels = entropy.labels

    def value(self, subset: Indices) -> float:
        return self.entropy.value(np.delete(np.arange(self.n), subset))

    def rounding(self, subset: Indices) -> float:
        return self.entropy.rounding(np.delete(np.arange(self.n), subset))

    def ceiling(self) -> Cut:
        slope = self.entropy.ceiling().slope
        return Cut(float(slope.sum() + 8 * EPS * np.abs(slope).sum()), -slope)

    def floor(self) -> Cut:
        slope = self.entropy.floor().slope
        return Cut(float(slope.sum()), -slope)

    def given(self, state: State) -> tuple[Criterion, float]:
        entropy, constant = self.entropy.given(_mirrored(state))
        return LeftOut(entropy), constant

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        return self.entropy.scorer(_mirrored(state), not left_out, side)

    def is_singular(self, state: State) -> bool:
        return self.entropy.is_singular(_mirrored(state))

    @property
    def gain_per_log_scale(self) -> float:
        return -1.0

    @cached_property
    def _inverse(self) -> tuple[Covariance, float]:
        return self.entropy.inverse()

    def adding(self, most: int) -> Steps:
        return CholeskySteps(self._inverse[0], most)

    def dropping(self, most: int) -> Steps:
        return self.entropy.adding(most)

    def swapping(self, members: Indices) -> Swaps:
        return EntropySwaps(self._inverse[0], members, self._inverse[1])

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return Mirror(self.entropy.relaxation(recipe, None if size is None else self.n - size), 0.0)

    def competitors(self, free: int) -> list[str]:
        return self.entropy.competitors(free)

    def singularity(self) -> str:
        return self.entropy.singularity()

    def minors(self) -> Minors:
        return self.entropy.minors()._replace(left_out=True)

    def fingerprint(self) -> list[np.ndarray]:
        return [np.array([-1.0]), *self.entropy.fingerprint()]

    def twins(self, eligible: Mask) -> Indices:
        return self.entropy.twins(eligible)


def _mirrored(state: State) -> State:
    """The state of the complementary subset: 0 and 1 are exchanged, and FREE stays."""
    return np.where(state == FREE, state, 1 - state)
