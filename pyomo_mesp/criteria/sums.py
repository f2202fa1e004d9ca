"""The general form of a criterion: a weighted sum of entropies, each of some of the variables."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.covariances.dense import Covariance, whole_size
from pyomo_mesp.errors import DomainError, InvalidInputError
from pyomo_mesp.results import Array, Cut, Indices, Mask
from pyomo_mesp.rounding import EPS


def schur(block: Array, k: int) -> tuple[Array, float]:
    """The rest of a matrix given its first k variables, and their entropy."""
    if not k:
        return block, 0.0
    L, failed = lapack.dpotrf(block[:k, :k], lower=1, clean=0)
    if failed:
        raise DomainError("the fixed variables' covariance is not positive definite")
    entropy = 2.0 * float(np.log(L.diagonal()).sum())
    if k == len(block):
        return block[k:, k:], entropy
    W = blas.dtrsm(1.0, L, block[:k, k:].T, side=1, lower=1, trans_a=1)
    return block[k:, k:] - W @ W.T, entropy


@dataclass(frozen=True, eq=False)
class Term:
    """The entropy of its *picks*: the chosen of its variables or, if ``flipped``, the unchosen.

    Attributes:
        variables: The x of each row of the covariance.
        size: How many of those are chosen, if the constraints settle that.
    """

    covariance: Covariance
    variables: Indices
    flipped: bool = False
    weight: float = 1.0
    size: int | None = None

    @property
    def count(self) -> int | None:
        """How many picks there are, if that is known."""
        return (
            len(self.variables) - self.size if self.flipped and self.size is not None else self.size
        )

    @property
    def covariances(self) -> tuple[Covariance, ...]:
        return (self.covariance,)

    def picks(self, chosen: Mask) -> Indices:
        return (chosen[self.variables] != self.flipped).nonzero()[0]

    def value(self, picks: Indices) -> float:
        return self.covariance.entropy(picks)

    def ranges(self) -> tuple[Array, Array]:
        """The least and the most that each pick adds to a value that is finite."""
        return self.covariance.floor().slope, self.covariance.diagonal_cut().slope

    def matrices(self) -> list[tuple[Array, float]]:
        """For the heuristics: matrices that are safe to pivot on, and their entropies' signs."""
        return [(steadied(self.covariance.dominant()), 1.0)]

    def given(self, ones: Indices, free: Indices) -> tuple[Term, float]:
        """The term on these free rows once those others are picked, and what they add."""
        C, entropy = schur(self.covariance.dominant(np.append(ones, free)), len(ones))
        return replace(self, covariance=Covariance.of_dominant(C)), entropy

    def check(self, size: int) -> None:
        """Refuse a size at which no subset has a value."""
        if not self.flipped and size <= len(self.variables):
            self.covariance.check_size(size)

    def lifted(self, cut: Cut, n: int) -> Cut:
        """A cut in the picks as one in all of x, weight included."""
        constant, slope = self.in_x(cut.constant, cut.slope, n)
        return Cut(float(constant), slope)

    def in_x(self, constants: Any, slopes: Array, n: int) -> tuple[Array, Array]:
        """The same for the rows of a matrix."""
        whole = np.zeros((*slopes.shape[:-1], n))
        whole[..., self.variables] = slopes * (-self.weight if self.flipped else self.weight)
        rounding = 8 * EPS * (np.abs(constants) + np.abs(slopes).sum(axis=-1))
        return self.weight * (constants + self.flipped * slopes.sum(axis=-1) + rounding), whole


def steadied(C: Array, scale: Array | float | None = None) -> Array:
    return C + np.diag(1e-9 * np.broadcast_to(C.diagonal() if scale is None else scale, len(C)))


@dataclass(frozen=True, eq=False)
class EntropySum:
    """``constant`` plus the terms. It stands wherever a ``Covariance`` or its matrix does.

    Attributes:
        n: The length of x. Entries beyond the ``labels`` are in no term: they take up the slack
            when the model decides the size, so that x always has the same sum.
    """

    n: int
    labels: list[Hashable]
    terms: tuple[Term, ...]
    constant: float = 0.0

    @classmethod
    def of(cls, criterion: Criterion) -> EntropySum:
        if isinstance(criterion, EntropySum):
            return criterion
        return cls(criterion.n, criterion.labels, (Term(criterion, np.arange(criterion.n)),))

    def __len__(self) -> int:
        return self.n

    @property
    def live(self) -> list[Term]:
        return [term for term in self.terms if term.weight and len(term.variables)]

    @cached_property
    def idle(self) -> Mask:
        """The variables that are in no term."""
        return ~np.isin(np.arange(self.n), np.concatenate([k.variables for k in self.terms]))

    @property
    def variances(self) -> Array:
        """No variable makes every subset singular by itself, as far as the sum says."""
        return np.ones(self.n)

    @property
    def invertible(self) -> bool:
        return all(term.covariance.invertible for term in self.live)

    def entropy(self, subset: Indices) -> float:
        chosen = np.zeros(self.n, bool)
        chosen[subset] = True
        return self.constant + sum(k.weight * k.value(k.picks(chosen)) for k in self.live)

    def diagonal_cut(self) -> Cut:
        return self.total_cut([Cut(0.0, term.ranges()[1]) for term in self.live])

    def floor(self) -> Cut:
        """Linear in x too, and about as low as a finite value can be."""
        return self.total_cut([Cut(0.0, term.ranges()[0]) for term in self.live])

    def total_cut(self, own: list[Cut]) -> Cut:
        """The sum's cut, from one in the picks of each live term."""
        cuts = [term.lifted(cut, self.n) for term, cut in zip(self.live, own, strict=True)]
        rest = 4 * EPS * abs(self.constant) + sum(cut.constant for cut in cuts)
        return Cut(self.constant + rest, sum((cut.slope for cut in cuts), np.zeros(self.n)))

    def dominant(self) -> EntropySum:
        """Each term adds its own ridge when it is used."""
        return self

    def given(self, ones: Mask, free: Mask) -> tuple[EntropySum, float]:
        """The sum on the free variables, and what the others add."""
        terms, total, places = [], self.constant, np.cumsum(free) - 1
        for term in self.terms:
            own = free[term.variables] & bool(term.weight)
            picked = (ones[term.variables] != term.flipped) & ~own & bool(term.weight)
            left, entropy = term.given(picked.nonzero()[0], own.nonzero()[0])
            size = None if term.size is None else term.size - int(ones[term.variables].sum())
            terms.append(replace(left, variables=places[term.variables[own]], size=size))
            total += term.weight * entropy
        count = int(free.sum())
        return EntropySum(count, list(range(count)), tuple(terms)), total + 4 * EPS * abs(total)

    def sized(self, s: int | None) -> EntropySum:
        """The sum for subsets of this size, which settles that of a term on all the variables."""
        terms = (replace(k, size=s if len(k.variables) == self.n else None) for k in self.terms)
        return replace(self, terms=tuple(terms))

    def check_size(self, s: Any) -> int:
        size = whole_size(s, len(self.labels))
        for term in self.terms:
            term.check(size)
        return size

    def resized(self, s: int) -> EntropySum:
        if self.n > len(self.labels):
            raise InvalidInputError("The model decides its own size, so there is no s to vary.")
        return self.sized(s)


def combined(n: int, labels: list[Hashable], parts: list[tuple[EntropySum, float]]) -> EntropySum:
    """The weighted total of sums on the same x."""
    terms = [replace(k, weight=k.weight * weight) for own, weight in parts for k in own.terms]
    return EntropySum(n, labels, tuple(terms), sum(own.constant * weight for own, weight in parts))


Criterion = Covariance | EntropySum
# What the bounds work on: a criterion with its ridge, and with any fixed variables taken out.
Dominant = Array | EntropySum


def criterion_of(C: Dominant) -> Criterion:
    return C if isinstance(C, EntropySum) else Covariance.of_dominant(C)
