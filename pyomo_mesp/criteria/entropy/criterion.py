"""The entropy of the chosen variables, and that of those left out."""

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
from pyomo_mesp.problem.criterion import DENSE_ORDER, FREE, Criterion, State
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
    """ldet C[S,S], for any form of covariance, or for a matrix that is still to be checked."""

    covariance: CovarianceForm
    rough_bound = "ddfact"
    compiled_swaps = True

    def __init__(self, covariance: Any, store: bool = True) -> None:
        self.source = own = Covariance.of(covariance)
        self.covariance = own = own.stored() if store and own.n <= unstored.SMALL else own
        self.n = own.n
        self.labels = own.labels
        self.pricer = FactorizationPricer(own)

    def value(self, subset: Indices) -> float:
        return self.covariance.entropy(subset)

    def rounding(self, subset: Indices) -> float:
        return self.covariance.entropy_rounding(subset)

    def ceiling(self) -> Cut:
        """Hadamard's inequality."""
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
        """The matrix whose entropy of the unchosen, plus a constant, is this one of the chosen."""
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
        """The augmented bounds beat DDFact, where they apply and are quick enough to try."""
        small = free <= DENSE_ORDER and self.n <= 4 * DENSE_ORDER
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
        """The ratio of the geometric means of the variances, each given those before it."""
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
    """A relaxation of ldet C[S,S]. linx stands in where the recipe lacks a size that it needs."""
    if size is not None and size > 0:
        return recipe.create(C, size)
    return (Linx if recipe.counts else recipe.create)(C, len(C) // 2)


class LeftOut(PrincipalMinors, Conditioning, Screening, Gains, BoundAdvice, Reporting):
    """The entropy of the variables that are not chosen."""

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
    return np.where(state == FREE, state, 1 - state)
