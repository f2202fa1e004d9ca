"""The interface of every covariance, whether it is a matrix, a kernel or a low-rank factor.

C is the n-by-n covariance, S is a subset of its variables, and ldet is the log-determinant. The
*entropy* of S is ldet C[S,S]. A *pivot* is a squared diagonal entry of a Cholesky factor, which is
one variable's variance given the variables before it. The *ridge* is a tiny amount that is added to
each variance, so that rounding cannot make an upper bound too low.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.rounding import EPS, congruence, rounding_margin


class CovarianceFormParams:
    """The threshold for computing an entropy in extra precision.

    Attributes:
        small_pivot: If a pivot is below this share of its variable's variance, cancellation would
            spoil the entropy's ninth digit, so the entropy is computed in extra precision.
    """

    small_pivot = 1e-7


class CovarianceForm(ABC):
    """A symmetric matrix that is positive semidefinite up to rounding, with its labels.

    Bounds are computed on the matrix plus Diag(ridge). The ridge is as small as rounding errors,
    yet large enough that this sum is positive definite, and that its computed Cholesky factors and
    Schur complements dominate the exact ones of the matrix. So rounding can only raise a bound.

    Attributes:
        ridge: The amount that is added to each variance when a bound is computed.
        noise: For each variable, the conditional variance at or below which rounding makes it
            indistinguishable from zero.
        matrix: The whole matrix. A subclass that does not store it computes it on demand.
        caveat: A sentence for every result, if the covariance could not be checked in full.
        _rank_reached: The largest rank that has been established so far.
        _rank_complete: Whether ``_rank_reached`` is the rank itself, and not just a lower bound.
    """

    n: int
    labels: list[Hashable]
    ridge: Array
    noise: Array
    matrix: Array
    caveat = ""
    _rank_reached = 0
    _rank_complete = False

    @property
    @abstractmethod
    def variances(self) -> Array: ...

    @abstractmethod
    def between(self, rows: Indices, columns: Indices | slice = slice(None)) -> Array:
        """The submatrix with these rows and columns, as a new array."""

    @abstractmethod
    def among(self, variables: Indices) -> CovarianceForm:
        """The covariance of these variables only."""

    @abstractmethod
    def stored(self) -> CovarianceForm:
        """The same covariance as a dense matrix. Raises ``InvalidInputError`` if too large."""

    @abstractmethod
    def fingerprint(self) -> list[np.ndarray]:
        """Arrays that determine every entry. A checkpoint hashes them to recognise its problem."""

    @abstractmethod
    def twins(self, eligible: Mask) -> Indices:
        """A class number for each variable. Eligible variables of one class are interchangeable."""

    def with_given(self) -> CovarianceForm:
        """The joint covariance of the variables, followed by any that they are conditioned on."""
        return self

    @property
    def independent_noise(self) -> Array:
        """The part of each variance that is known to be independent of all other variables."""
        return np.zeros(self.n)

    @property
    def sensor_noise(self) -> Array:
        """The part of ``independent_noise`` that only a reading has, and that is not predicted."""
        return np.zeros(self.n)

    def with_targets(self, rows: Indices, targets: Indices) -> Array:
        """The covariances of readings at ``rows`` with what is to be predicted at ``targets``.

        The targets must be in increasing order.
        """
        return self.between(rows, targets)

    def without_wide_prior(self) -> CovarianceForm:
        """The covariance without any very large term that stands for an unknown trend."""
        return self

    def sketch(self, variables: Indices, count: int, weights: Array | None = None) -> Array | None:
        """Summarise many variables by at most ``count`` weighted artificial variables.

        For any i and j, the sum of C[i, k] C[j, k] over the given variables k is about the same as
        that sum over the artificial ones. Any ``weights`` multiply the terms of the first sum.

        Returns:
            An array with a row for each artificial variable, to be passed to ``with_sketch``. None
            if this kind of covariance cannot be summarised.
        """
        return None

    def with_sketch(self, rows: Indices, sketch: Array) -> Array:
        """The covariances of the variables ``rows`` with the artificial variables of a sketch."""
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.matrix, dtype)

    def dominant(self, rows: Indices | None = None) -> Array:
        """The principal submatrix on ``rows`` (by default all), with the ridge added.

        Rounding can only raise a determinant of the result. The caller must not write to it.
        """
        if rows is None and not self.ridge.any():
            return self.matrix
        rows = np.arange(self.n) if rows is None else rows
        block = self.block(rows)
        ridge = self.ridge[rows]
        block.flat[:: len(block) + 1] += ridge
        return block

    def lowered(self, rows: Indices) -> Array:
        """The principal submatrix minus the ridge, so that rounding can only lower its ldet."""
        return self.block(rows) - np.diag(self.ridge[rows])

    def block(self, rows: Indices) -> Array:
        """The principal submatrix on ``rows``, as a new array."""
        return self.between(rows, rows)

    def precise_block(self, rows: Indices) -> tuple[Array, Array]:
        """The principal submatrix, and a correction that restores the digits lost to rounding."""
        return self.block(rows), np.zeros((len(rows), len(rows)))

    def noise_share(self, subset: Indices, fine: bool = False) -> Array:
        """For each variable of the subset, its ``noise`` divided by its variance.

        ``noise`` allows for the rounding in a factorization of all n variables. If ``fine`` is
        True, the result allows only for factorizing this subset, and so is usually smaller.
        """
        share = self.noise[subset] / self.variances[subset]
        if not fine:
            return share
        return np.maximum(share - 2 * (self.n - len(subset)) * EPS, (2 * len(subset) + 16) * EPS)

    def _correlations(self, subset: Indices) -> Array:
        root = np.sqrt(self.variances[subset])
        return self.block(subset) / root / root[:, None]

    def entropy(self, subset: Indices, fine: bool = False) -> float:
        """``ldet C[S,S]``, or -inf if that submatrix is singular to working precision.

        ``fine`` selects the threshold for singularity, as in ``noise_share``.
        """
        variances = self.variances[subset]
        if not (len(subset) and variances.all()):
            return -np.inf if len(subset) else 0.0
        factor, order, _, info = lapack.dpstrf(self._correlations(subset).T, tol=0.0, overwrite_a=1)
        pivots = factor.diagonal() ** 2
        if info or (pivots <= self.noise_share(subset, fine)[order - 1]).any():
            return -np.inf
        if pivots[-1] < CovarianceFormParams.small_pivot:
            return _precise_entropy(*self.precise_block(subset[order - 1]), factor)
        return float(np.log(pivots).sum() + np.log(variances).sum())

    def entropy_rounding(self, subset: Indices) -> float:
        """An estimate of the largest rounding error in ``entropy(subset)``.

        It is the sum of the pivots' relative errors.
        """
        if len(subset := subset[self.variances[subset] > 0]) < 2:
            return 0.0
        factor, _, rank, _ = lapack.dpstrf(self._correlations(subset).T, tol=0.0, overwrite_a=1)
        pivots = np.maximum(factor.diagonal()[:rank] ** 2, CovarianceFormParams.small_pivot)
        return rounding_margin(rank) * float((1.0 / pivots).sum())

    def independent(self, rows: Indices, fine: bool = False) -> tuple[Indices, bool]:
        """A maximal linearly independent subset of ``rows``, and whether its size is clear-cut.

        The size is not clear-cut if the pivots decay gradually to the size of rounding errors, as
        those of a smooth kernel do. ``fine`` is as in ``noise_share``.
        """
        rows = rows[self.variances[rows] > 0]
        if len(rows) < 2:
            return rows, True
        floor = float(self.noise_share(rows, fine).max())
        U, order, rank, _ = lapack.dpstrf(self._correlations(rows), tol=floor * (1 if fine else 8))
        clear = rank == len(rows) or U[rank - 1, rank - 1] ** 2 > 1e4 * floor
        return np.sort(rows[order[:rank] - 1]), bool(clear)

    def rank(self, up_to: int) -> int:
        """The numerical rank, or ``up_to`` if that is smaller. It does not depend on units."""
        if self._rank_reached < up_to and not self._rank_complete:
            with blas_threads(self.n):
                self._rank_reached = self._count_pivots(up_to)
            self._rank_complete = self._rank_reached < up_to
        return min(self._rank_reached, up_to)

    @property
    def invertible(self) -> bool:
        return self.rank(self.n) == self.n

    def _count_pivots(self, limit: int) -> int:
        """Count the steps of pivoted Cholesky, up to ``limit``, whose pivots exceed ``noise``.

        Each step takes the variable with the largest share of its variance still unexplained.
        """
        variances = np.where(self.variances > 0, self.variances, np.inf)
        floor = self.noise
        unexplained = self.variances.copy()
        factor = np.empty((limit, self.n))
        for k in range(limit):
            i = int(((unexplained - floor) / variances).argmax())
            if unexplained[i] <= floor[i]:
                return k
            factor[k] = (self.between(np.array([i]))[0] - factor[:k, i] @ factor[:k]) / np.sqrt(
                unexplained[i]
            )
            unexplained -= factor[k] ** 2
            unexplained[i] = 0.0
        return limit


def _precise_entropy(C: Array, residue: Array, factor: Array) -> float:
    """ldet(C + residue) to full precision, where ``residue`` corrects the rounding of C.

    ``factor`` is the upper Cholesky factor of C's correlation matrix. Its inverse T transforms C to
    nearly the identity, and that product is formed without cancellation.
    """
    units = np.ldexp(1.0, -np.frexp(np.sqrt(C.diagonal()))[1])
    scaled = C * units * units[:, None]
    T = lapack.dtrtri(np.triu(factor) * np.sqrt(scaled.diagonal()))[0]
    lost = T.T @ (residue * units * units[:, None]) @ T
    sign, rest = np.linalg.slogdet(congruence(T, scaled) + lost)
    return float(rest - 2.0 * np.log(T.diagonal() * units).sum()) if sign > 0 else -np.inf
