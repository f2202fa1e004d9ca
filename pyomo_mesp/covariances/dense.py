"""A covariance that is given as a dense matrix, and the checks that it is a valid one.

The *ridge* is a tiny amount that is added to each variance to make the matrix safely positive
definite despite rounding. *Twins* are variables that can be exchanged without changing the matrix.
``precision`` is the machine epsilon of the number type in which the user gave the data.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.covariances.twins import twins_of
from pyomo_mesp.support.arrays import Array, Indices, Mask, as_pandas
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.rounding import EPS, rounding_margin


class DenseCovarianceParams:
    """The limits and thresholds for a dense covariance.

    Attributes:
        max_order: The most variables that a dense covariance may have, wherever one is made. Its
            square is also the limit on the cells of a table that is read.
        smallest_scale: The largest entry must be at least this, so that its square does not
            underflow, unless all are zero. A variance of at most that square counts as zero.
        largest_scale: The largest entry must be at most this, so that its square does not overflow.
        strip_rows: The number of rows handled at once, so that no check needs a second copy of a
            large matrix.
        stable_share: The matrix counts as well conditioned if each variable keeps this share of its
            variance given the others. Rounding then moves no entropy by more than about 1e-9.
    """

    max_order = 30_000
    smallest_scale = 1e-140
    largest_scale = 1e140
    strip_rows = 128
    stable_share = 1e-5


class Covariance(CovarianceForm):
    """A checked copy of an array, a DataFrame or a sparse matrix.

    Attributes:
        origin: The kernel or low-rank covariance from which this matrix was computed, or None. It
            can supply the digits that the stored entries lost to rounding.
    """

    origin: CovarianceForm | None = None

    def __init__(self, data: Any) -> None:
        values, self.labels = _unpack(data)
        precision = _precision(values)
        self.matrix: Array = np.array(values, dtype=float, order="C")
        self.n = len(self.matrix)
        self._check_finite()
        self._symmetrise(precision)
        with blas_threads(self.n):
            self.ridge = self._find_ridge(precision)
        self.noise: Array = np.maximum(self.ridge - rounding_margin(self.n) * self.variances, 0.0)
        self.noise += (2 * self.n + 16) * EPS * self.variances
        self.matrix.flags.writeable = False

    @classmethod
    def of(cls, data: Any) -> CovarianceForm:
        """Check the data and wrap them, unless they are a ``CovarianceForm`` already."""
        return data if isinstance(data, CovarianceForm) else cls(data)

    @classmethod
    def unchecked(cls, C: Array, ridge: Array | None = None) -> Covariance:
        """Wrap an array without checks. C plus the ridge, if any, must be positive definite."""
        covariance = cls.__new__(cls)
        covariance.matrix = C
        covariance.n = len(C)
        covariance.labels = list(range(len(C)))
        covariance.ridge = covariance.noise = np.zeros(len(C)) if ridge is None else ridge
        covariance._rank_reached = len(C)
        covariance._rank_complete = True
        return covariance

    @property
    def variances(self) -> Array:
        return self.matrix.diagonal()

    def between(self, rows: Indices, columns: Indices | slice = slice(None)) -> Array:
        if isinstance(columns, slice):
            return self.matrix[rows, columns]
        if self.n > 8 * len(columns):
            return self.matrix[np.ix_(rows, columns)]
        return self.matrix.take(rows, axis=0).take(columns, axis=1)

    def among(self, variables: Indices) -> CovarianceForm:
        return self.part_of(self, variables)

    @classmethod
    def part_of(cls, whole: CovarianceForm, variables: Indices) -> Covariance:
        """The dense covariance of some variables of ``whole``. They keep their ridge and noise."""
        part = cls.unchecked(whole.block(variables), whole.ridge[variables])
        part.noise = whole.noise[variables]
        part._rank_reached = 0
        part._rank_complete = False
        return part

    def stored(self) -> CovarianceForm:
        return self

    def fingerprint(self) -> list[np.ndarray]:
        return [self.matrix]

    def twins(self, eligible: Mask) -> Indices:
        """A class number for each variable. ``eligible`` ones of one class are interchangeable.

        If the matrix is well conditioned, entries need to agree only up to rounding. Otherwise a
        rounding error could change a determinant greatly, so they must agree exactly.
        """
        near = twins_of(self.matrix, eligible, 4 * EPS)
        if (count := len(np.unique(near))) == self.n:
            return near
        origin = self.origin
        exact = twins_of(self.matrix, eligible, 0.0) if origin is None else origin.twins(eligible)
        return near if len(np.unique(exact)) == count or self._is_stable(near) else exact

    def _is_stable(self, twins: Indices) -> bool:
        """Whether the matrix is well conditioned once duplicates and zero variances are removed.

        ``twins`` gives the representative of each variable's class. A duplicate is a variable that
        is perfectly correlated with its representative.
        """
        variances = self.variances
        every = np.arange(self.n)
        copies = (twins != every) & (variances - self.matrix[every, twins] <= self.noise / 4)
        C = self.block((~copies & (variances > 0)).nonzero()[0])
        C.flat[:: len(C) + 1] *= 1.0 - DenseCovarianceParams.stable_share
        return not lapack.dpotrf(C.T, overwrite_a=1, clean=0)[1]

    def precise_block(self, rows: Indices) -> tuple[Array, Array]:
        if self.origin is None:
            return super().precise_block(rows)
        return self.origin.precise_block(rows)

    def _entry(self, i: int | np.integer, j: int | np.integer) -> str:
        """A phrase for error messages that gives the labels and the value of entry (i, j)."""
        return f"[{self.labels[i]!r}, {self.labels[j]!r}] is {self.matrix[i, j]:.10g}"

    def _check_finite(self) -> None:
        """Raise ``InvalidInputError`` if an entry is not finite, or if the scale is extreme."""
        largest = max(self.matrix.max(), -self.matrix.min())
        if not np.isfinite(largest):
            i, j = np.argwhere(~np.isfinite(self.matrix))[0]
            raise InvalidInputError(
                f"The covariance must be finite, with no NaN or inf, but {self._entry(i, j)}. "
                "Fill it in, or drop that variable."
            )
        if (
            largest > DenseCovarianceParams.largest_scale
            or 0 < largest < DenseCovarianceParams.smallest_scale
        ):
            raise InvalidInputError(
                f"The covariance's largest entry, {largest:.3g}, is outside "
                f"{DenseCovarianceParams.smallest_scale:g} to "
                f"{DenseCovarianceParams.largest_scale:g}. Change its units."
            )

    def _symmetrise(self, precision: float) -> None:
        """Average the two triangles in place. Raise an error if they differ beyond rounding."""
        C = self.matrix
        root = np.sqrt(np.abs(self.variances))
        relative = max(1e-9, 64 * precision)
        absolute = 64 * EPS * root.max() ** 2
        for start in range(0, self.n, DenseCovarianceParams.strip_rows):
            rows = slice(start, start + DenseCovarianceParams.strip_rows)
            upper = C[rows, start:]
            lower = C[start:, rows].T
            if np.array_equal(upper, lower):
                continue
            wrong = np.abs(upper - lower) > relative * np.outer(root[rows], root[start:]) + absolute
            if wrong.any():
                i, j = np.argwhere(wrong)[0] + start
                raise InvalidInputError(
                    f"The covariance is not symmetric: {self._entry(i, j)} but "
                    f"{self._entry(j, i)}. If that is only rounding, pass (C + C.T) / 2."
                )
            upper[:] = lower[:] = (upper + lower) / 2

    def _find_ridge(self, precision: float) -> Array:
        """Try increasing ridges until Cholesky succeeds, and return that ridge plus a margin.

        The rows and columns of variables with no variance are set to zero.

        Raises:
            InvalidInputError: If the matrix is too far from positive semidefinite for rounding to
                be the cause.
        """
        C = self.matrix
        n = self.n
        largest = max(float(self.variances.max()), 0.0)
        absolute = 8 * n * precision * largest
        for i in (self.variances <= DenseCovarianceParams.smallest_scale**2).nonzero()[0]:
            if np.abs(C[i]).max() > absolute:
                raise _indefinite(f"{self._entry(i, i)} on the diagonal")
            C[i] = C[:, i] = 0.0
        positive = self.variances[self.variances > 0]
        # A variable with no variance gets a ridge in proportion to the least positive variance,
        # which makes it far less informative than any other variable.
        base = np.where(self.variances > 0, self.variances, positive.min(initial=1.0))
        ceiling = max(1e-10, 8 * n * precision)
        shares = np.geomspace(
            rounding_margin(n) / 4, ceiling, 24 if n <= 400 else 6 if n <= 4000 else 2
        )
        # Ridges in proportion to each variance are tried first. Those in proportion to the largest
        # variance come last, and cover the errors that an eigendecomposition leaves.
        trials = [step * base for step in shares]
        trials += [shares[0] * base + absolute * step for step in (1 / 256, 1.0)]
        work = np.empty_like(C)
        for trial in trials:
            work[:] = C
            work.flat[:: n + 1] += trial
            if not (info := lapack.dpotrf(work.T, lower=1, overwrite_a=1, clean=0)[1]):
                return rounding_margin(n) * base + (0.0 if trial is trials[0] else trial)
        lowest = np.linalg.eigvalsh(C[:info, :info])[0] if info <= 4000 else np.nan
        size = f"of {lowest:.3g} or less" if lowest < 0 else "below zero"
        raise _indefinite(f"it has an eigenvalue {size}")


def symmetric(n: int, block: Callable[[slice, slice], Array]) -> Array:
    """Build an exactly symmetric n-by-n array from strips of its upper triangle.

    ``block(rows, columns)`` must return the entries in those two slices.
    """
    C = np.empty((n, n))
    for start in range(0, n, DenseCovarianceParams.strip_rows):
        rows = slice(start, start + DenseCovarianceParams.strip_rows)
        strip = block(rows, slice(start, n))
        corner = strip[:, : DenseCovarianceParams.strip_rows]
        corner[:] = (corner + corner.T) / 2
        C[rows, start:] = strip
        C[start:, rows] = strip.T
    return C


def _indefinite(cause: str) -> InvalidInputError:
    """The error to raise for a matrix that is not positive semidefinite."""
    return InvalidInputError(
        f"The covariance is not positive semidefinite: {cause}. If it is an estimate or was "
        "rounded, raise its negative eigenvalues to zero."
    )


def _precision(values: np.ndarray) -> float:
    """The machine epsilon of the array's number type, but at least that of double precision."""
    return max(float(np.finfo(values.dtype).eps), EPS) if values.dtype.kind == "f" else EPS


def _unpack(data: Any) -> tuple[np.ndarray, list[Hashable]]:
    """The user's matrix as a real square array, and its labels, which default to 0, 1, 2, ..."""
    labels = None
    if hasattr(data, "length_scale"):
        raise InvalidInputError("A kernel is only a model. Give its covariance(sites).")
    data = as_pandas(data, square=True)
    if hasattr(data, "columns") and hasattr(data, "index"):
        data, labels = _align(data)
    elif hasattr(data, "toarray"):
        _check_shape(data.shape)
        data = data.toarray()
    if np.ma.is_masked(data):
        raise InvalidInputError("The covariance has masked entries. Fill them in.")
    try:
        values = np.asarray(data)
        if values.dtype.kind in "OUS":
            values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"The covariance must be a square matrix of numbers: {error}"
        ) from None
    if values.dtype.kind not in "fiub":
        raise InvalidInputError(f"The covariance must hold real numbers, not {values.dtype}.")
    _check_shape(values.shape)
    return values, list(range(len(values))) if labels is None else labels


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
        raise InvalidInputError(
            f"The covariance must be a square matrix of order 2 or more, but its shape is {shape}."
        )
    if shape[0] > DenseCovarianceParams.max_order:
        raise InvalidInputError(
            f"The covariance has order {shape[0]:,}, above the limit of "
            f"{DenseCovarianceParams.max_order:,}. Thin out the candidates."
        )


def _align(frame: Any) -> tuple[np.ndarray, list[Hashable]]:
    """A DataFrame's values with the columns in the order of the rows, and the labels."""
    _check_shape(frame.shape)
    rows = frame.index.tolist()
    columns = frame.columns.tolist()
    for axis in (frame.index, frame.columns):
        if axis.has_duplicates:
            raise InvalidInputError(
                f"The covariance has the duplicate label {axis[axis.duplicated()][0]!r}. "
                "Labels must be unique."
            )
    if rows != columns:
        if stray := set(rows) - set(columns):
            raise InvalidInputError(
                "The covariance's row and column labels do not match: no column is called "
                f"{next(label for label in rows if label in stray)!r}. Give both the same labels."
            )
        frame = frame[rows]
    return frame.to_numpy(), rows
