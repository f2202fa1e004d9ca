"""Conditioning a field on readings at *given* sites, as in simple and universal kriging.

Let K be the covariance of those readings, and k(a) their covariances with the field at a site a.
The readings explain E(a) = K^-1/2 k(a), and leave the covariance k(a, b) - E(a)'E(b).

A *trend* is a mean that is linear in some *covariates* f(a), including a constant, with unknown
coefficients. Let F have the given sites' covariates as its rows, and let W = K^-1/2 F. Estimating
the coefficients adds R(a)'R(b) to the covariance, where R(a) = (W'W)^-1/2 (f(a) - W'E(a)). If the
given sites cannot determine the coefficients, these get a *wide prior*, which adds a small multiple
of the identity to W'W.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError


class ConditioningParams:
    """The limits and tolerances of conditioning.

    Attributes:
        most_entries: The most numbers in E and three matrices of the size of K together. They take
            8 bytes each.
        least_pivot: A given reading is dropped if the others leave it a variance below this share
            of the largest among the given sites, not counting the sensors' own noise.
        least_singular_value: Covariates count as dependent below this share of their largest
            singular value, once they are standardised.
        wide_prior: The prior variance of a standardised coefficient, as a multiple of the field's
            variation among the sites. Results are within about its reciprocal of those without a
            prior. A larger one would cost more digits than it gains.
        strip: The number of sites that are conditioned at once.
    """

    most_entries = 1_000_000_000
    least_pivot = 1e-12
    least_singular_value = 1e-9
    wide_prior = 1e5
    strip = 4096


class Field(Protocol):
    """A random field, whose sites are the rows of an array of coordinates."""

    def between(self, left: Array, right: Array) -> Array:
        """The covariances between two lists of sites, without the nugget."""

    def variances(self, points: Array) -> tuple[Array, Array]:
        """Each site's variance without the nugget, and its nugget."""

    @property
    def rounding_factor(self) -> float:
        """The rounding error of a covariance, in multiples of that of a simple formula."""


class SiteData(NamedTuple):
    """What a field's covariance needs to know about some sites.

    Attributes:
        points: A row of coordinates for each site.
        covariates: A row for each site, without the constant. It is None if there is no trend.
        noise: The variance of each sensor's own noise, or None if there is none.
    """

    points: Array
    covariates: Array | None = None
    noise: Array | None = None


class Conditioner:
    """The factorised covariance of the given sites' readings.

    Attributes:
        kept: The positions of the given sites that are used. The others add nothing to them.
    """

    def __init__(self, field: Field, given: SiteData, sites: int) -> None:
        """``sites`` is how many will be conditioned, so that too many are refused at once."""
        self._field = field
        self._given = given
        self.kept: Indices = np.zeros(0, np.intp)
        if not (count := len(given.points)):
            return
        if count * (3 * count + sites) > ConditioningParams.most_entries:
            raise InvalidInputError(
                f"Conditioning {sites:,} sites on {count:,} given ones would take over "
                f"{8e-9 * ConditioningParams.most_entries:g} GB. Thin out either."
            )
        K = field.between(given.points, given.points)
        signal, nuggets = field.variances(given.points)
        np.fill_diagonal(K, signal + nuggets + (0.0 if given.noise is None else given.noise))
        tolerance = ConditioningParams.least_pivot * float((signal + nuggets).max())
        U, order, rank, _ = lapack.dpstrf(K.T, tol=tolerance, overwrite_a=1)
        self.kept = order[:rank].astype(np.intp) - 1
        self._U = U[:rank, :rank]

    def explained(self, points: Array) -> Array:
        """E, with a row for each point."""
        found = np.empty((len(points), len(self.kept)))
        kept = self._given.points[self.kept]
        for start in range(0, len(points) * bool(len(kept)), ConditioningParams.strip):
            part = slice(start, start + ConditioningParams.strip)
            found[part] = self._whitened(self._field.between(kept, points[part])).T
        return found

    def _whitened(self, columns: Array) -> Array:
        return solve_triangular(self._U, columns, trans="T") if len(self.kept) else columns

    def trend(self, sites: SiteData, explained: Array) -> tuple[Array, bool]:
        """R, with a row for each site, and whether it needed the wide prior."""
        if sites.covariates is None or self._given.covariates is None:
            return np.zeros((len(explained), 0)), False
        basis = orthonormal_trend(np.vstack((sites.covariates, self._given.covariates[self.kept])))
        f, F = np.split(basis, [len(explained)])
        W = self._whitened(F)
        residuals = f - explained @ W
        floor = ConditioningParams.least_singular_value * np.sqrt(len(basis))
        if wide := len(F) < F.shape[1] or np.linalg.svd(F, compute_uv=False)[-1] < floor:
            variance = ConditioningParams.wide_prior * self._variation(sites.points)
            W = np.vstack((W, np.eye(F.shape[1]) / np.sqrt(variance)))
        return solve_triangular(np.linalg.qr(W, "r"), residuals.T, trans="T").T, bool(wide)

    def _variation(self, points: Array) -> float:
        """Half of the largest variance of the difference between the first point and another."""
        variances = np.add(*self._field.variances(points))
        halves = (variances + variances[0]) / 2 - self._field.between(points[:1], points)[0]
        return float(halves.max()) or float(variances.max())


def orthonormal_trend(covariates: Array) -> Array:
    """Uncorrelated columns of mean square 1 that span a constant and these covariates."""
    centred = covariates - covariates.mean(axis=0)
    varies = np.ptp(covariates, axis=0) > 1e-14 * np.abs(covariates).max(axis=0)
    standard = centred[:, varies] / centred[:, varies].std(axis=0)
    U, values, _ = np.linalg.svd(standard, full_matrices=False)
    U = U[:, values > ConditioningParams.least_singular_value * values.max(initial=0.0)]
    return np.column_stack((np.ones(len(U)), U * np.sqrt(len(U))))
