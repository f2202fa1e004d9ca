"""What every form of covariance answers, whether it is a matrix, a kernel or a factor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.rounding import EPS, congruence, rounding_margin

# A variable that keeps less than this share of its variance costs the entropy its ninth digit.
_CANCELLING = 1e-7


class CovarianceForm(ABC):
    """A symmetric matrix that is positive semidefinite up to rounding, with its labels.

    Bounds are computed on the matrix plus Diag(ridge). The ridge is at rounding level, yet large
    enough that this sum is positive definite and that its computed Cholesky factors and Schur
    complements dominate the exact ones of the matrix. So rounding can only raise a bound.

    Attributes:
        noise: A conditional variance at or below this is indistinguishable from zero.
        matrix: The whole matrix. A form that does not store it makes it when asked.
    """

    n: int
    labels: list[Hashable]
    ridge: Array
    noise: Array
    matrix: Array
    _rank_reached = 0
    _rank_complete = False

    @property
    @abstractmethod
    def variances(self) -> Array: ...

    @abstractmethod
    def between(self, rows: Indices, columns: Indices | slice = slice(None)) -> Array:
        """These entries, as a new array."""

    @abstractmethod
    def among(self, variables: Indices) -> CovarianceForm:
        """The covariance of these variables."""

    @abstractmethod
    def stored(self) -> CovarianceForm:
        """The same as a whole matrix, or ``InvalidInputError`` if that would be too large."""

    @abstractmethod
    def fingerprint(self) -> list[np.ndarray]:
        """Arrays that decide every entry."""

    @abstractmethod
    def twins(self, eligible: Mask) -> Indices:
        """A number for each variable. Eligible ones that share it are interchangeable."""

    def with_given(self) -> CovarianceForm:
        """The joint covariance of its variables and, after them, any that it is conditioned on."""
        return self

    @property
    def independent_noise(self) -> Array:
        """The part of each variance that is known to be independent of all else."""
        return np.zeros(self.n)

    def sketch(self, variables: Indices, count: int) -> Array | None:
        """A row for each of at most ``count`` stand-ins for these variables, if it can make any.

        Products of covariances have about the same sum over the stand-ins as over the variables.
        """
        return None

    def with_sketch(self, rows: Indices, sketch: Array) -> Array:
        """The covariances of these variables with the stand-ins."""
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.matrix, dtype)

    def dominant(self, rows: Indices | None = None) -> Array:
        """The principal submatrix on ``rows``, plus its ridge. It must not be written to."""
        if rows is None and not self.ridge.any():
            return self.matrix
        rows = np.arange(self.n) if rows is None else rows
        block = self.block(rows)
        ridge = self.ridge[rows]
        block.flat[:: len(block) + 1] += ridge
        return block

    def lowered(self, rows: Indices) -> Array:
        """The submatrix less its ridge, on which rounding can only lower a determinant."""
        return self.block(rows) - np.diag(self.ridge[rows])

    def block(self, rows: Indices) -> Array:
        return self.between(rows, rows)

    def precise_block(self, rows: Indices) -> tuple[Array, Array]:
        """The block, and what rounding took from its entries."""
        return self.block(rows), np.zeros((len(rows), len(rows)))

    def noise_share(self, subset: Indices, fine: bool = False) -> Array:
        """``noise`` as a share of each variance.

        If ``fine``, it allows for the rounding in a factorization of this subset, not of all n.
        """
        share = self.noise[subset] / self.variances[subset]
        if not fine:
            return share
        return np.maximum(share - 2 * (self.n - len(subset)) * EPS, (2 * len(subset) + 16) * EPS)

    def _correlations(self, subset: Indices) -> Array:
        root = np.sqrt(self.variances[subset])
        return self.block(subset) / root / root[:, None]

    def entropy(self, subset: Indices, fine: bool = False) -> float:
        """``ldet C[S,S]``, or -inf where that submatrix is singular to working precision."""
        variances = self.variances[subset]
        if not (len(subset) and variances.all()):
            return -np.inf if len(subset) else 0.0
        factor, order, _, info = lapack.dpstrf(self._correlations(subset).T, tol=0.0, overwrite_a=1)
        pivots = factor.diagonal() ** 2
        if info or (pivots <= self.noise_share(subset, fine)[order - 1]).any():
            return -np.inf
        if pivots[-1] < _CANCELLING:
            return _precise_entropy(*self.precise_block(subset[order - 1]), factor)
        return float(np.log(pivots).sum() + np.log(variances).sum())

    def entropy_rounding(self, subset: Indices) -> float:
        """About the most that ``entropy`` can be off: each pivot's error over that pivot."""
        if len(subset := subset[self.variances[subset] > 0]) < 2:
            return 0.0
        factor, _, rank, _ = lapack.dpstrf(self._correlations(subset).T, tol=0.0, overwrite_a=1)
        pivots = np.maximum(factor.diagonal()[:rank] ** 2, _CANCELLING)
        return rounding_margin(rank) * float((1.0 / pivots).sum())

    def independent(self, rows: Indices, fine: bool = False) -> tuple[Indices, bool]:
        """As many of these variables as are independent, and whether that number is clear.

        It is not if the conditional variances fade gradually into rounding, as those of a smooth
        kernel do.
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
        """Steps of pivoted Cholesky on the correlations, stopped at ``limit`` or at noise."""
        variances = np.where(self.variances > 0, self.variances, np.inf)
        floor = self.noise
        left = self.variances.copy()
        factor = np.empty((limit, self.n))
        for k in range(limit):
            i = int(((left - floor) / variances).argmax())
            if left[i] <= floor[i]:
                return k
            factor[k] = (self.between(np.array([i]))[0] - factor[:k, i] @ factor[:k]) / np.sqrt(
                left[i]
            )
            left -= factor[k] ** 2
            left[i] = 0.0
        return limit


def _precise_entropy(C: Array, residue: Array, factor: Array) -> float:
    """ldet(C + residue), from the upper Cholesky factor of C's correlations, to full precision."""
    units = np.ldexp(1.0, -np.frexp(np.sqrt(C.diagonal()))[1])
    scaled = C * units * units[:, None]
    T = lapack.dtrtri(np.triu(factor) * np.sqrt(scaled.diagonal()))[0]
    lost = T.T @ (residue * units * units[:, None]) @ T
    sign, rest = np.linalg.slogdet(congruence(T, scaled) + lost)
    return float(rest - 2.0 * np.log(T.diagonal() * units).sum()) if sign > 0 else -np.inf
