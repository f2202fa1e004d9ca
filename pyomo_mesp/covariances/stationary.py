"""Stationary kernels, which give the covariance of two sites as a function of their distance.

All the kernels belong to the Matern family, whose parameter nu is the smoothness. The *nugget* is
the variance of independent noise at each site.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import kv

from pyomo_mesp.covariances.twins import equal_rows
from pyomo_mesp.covariances.unstored import Unstored
from pyomo_mesp.support.arrays import Array, Indices, Mask

# The values of nu at which the Matern kernel has a closed form, with no Bessel function.
_CLOSED_FORM_NU = 0.5, 1.5, 2.5, math.inf


def matern(d: Array, nu: float) -> Array:
    """The Matern correlation at the distances d, which are in units of the length scale.

    It is ``2^(1-nu) / Gamma(nu) r^nu K_nu(r)`` with ``r = sqrt(2 nu) d``. An infinite nu gives the
    limit, which is the Gaussian kernel.
    """
    if nu == math.inf:
        return np.exp(-0.5 * d**2)
    r = math.sqrt(2 * nu) * d
    if nu == 0.5:
        return np.exp(-r)
    if nu == 1.5:
        decay = np.exp(-r)
        r += 1
        r *= decay
        return r
    if nu == 2.5:
        return (1 + r + r**2 / 3) * np.exp(-r)
    with np.errstate(all="ignore"):
        k = r**nu * kv(nu, r) * (2 ** (1 - nu) / math.gamma(nu))
    return np.where(np.isfinite(k), np.minimum(k, 1.0), r < 1)


class Stationary(NamedTuple):
    """``variance * matern(distance / length_scale, nu)``, plus a ``nugget`` at each site."""

    length_scale: float
    nu: float
    variance: float
    nugget: float

    def at(self, distance: Array) -> Array:
        """The covariance of two different sites at each distance. The nugget is not included."""
        # Capping the distance prevents overflow. Every kernel is zero long before the cap.
        scaled = np.minimum(distance, 1e9 * self.length_scale)
        scaled /= self.length_scale
        found = matern(scaled, self.nu)
        return found if self.variance == 1 else self.variance * found


class KernelCovariance(Unstored):
    """The covariance of the sites ``points`` under a kernel, conditional on the sites ``given``.

    The readings at the given sites include the nugget's noise. A site's row of ``features`` holds
    its coordinates, followed by its row of the matrix E that ``_explained`` returns. The
    conditional covariance is the kernel's minus E E'.

    Attributes:
        model: The kernel.
        dimensions: The number of coordinates of a site.
        given: The coordinates of the sites that are conditioned on. There may be none.
        given_labels: The labels of those sites, if they have any.
    """

    given_labels: Sequence[Hashable] = ()

    def __init__(
        self, model: Stationary, points: Array, labels: list[Hashable], given: Array | None = None
    ) -> None:
        self.model = model
        n, self.dimensions = points.shape
        self.given = np.zeros((0, self.dimensions)) if given is None else given
        explained = self._explained(points)
        signal = np.maximum(model.variance - np.vecdot(explained, explained), 0.0)
        # The Bessel function is less accurate than the closed forms, so it gets a larger allowance
        # for rounding.
        scale = np.full(n, model.variance + model.nugget) * (
            1 if model.nu in _CLOSED_FORM_NU else 8
        )
        features = np.hstack((points, explained))
        nuggets = np.full(n, model.nugget)
        super().__init__(features, signal, nuggets, labels, scale)

    def _explained(self, points: Array) -> Array:
        """Return E such that E E' is the part of the points' covariance due to the given sites.

        Row i holds point i's covariances with the given readings after these have been whitened. A
        given reading that the others determine is left out.
        """
        model = self.model
        given = self.given
        if not len(given):
            return np.zeros((len(points), 0))
        C = model.at(cdist(given, given)) + model.nugget * np.eye(len(given))
        U, order, rank, _ = lapack.dpstrf(C, tol=1e-12 * C[0, 0])
        kept = given[order[:rank] - 1]
        found = np.empty((len(points), rank))
        for start in range(0, len(points), 4096):
            cross = model.at(cdist(kept, points[start : start + 4096]))
            found[start : start + 4096] = solve_triangular(U[:rank, :rank], cross, trans="T").T
        return found

    def _entries(self, left: Array, right: Array) -> Array:
        d = self.dimensions
        found = self.model.at(cdist(left[:, :d], right[:, :d]))
        return found - left[:, d:] @ right[:, d:].T if left.shape[1] > d else found

    def with_given(self) -> "KernelCovariance":
        if not len(self.given):
            return self
        points = np.vstack((self.features[:, : self.dimensions], self.given))
        labels = [*self.labels, *(self.given_labels or range(len(self.given)))]
        return KernelCovariance(self.model, points, labels)

    def sketch(self, variables: Indices, count: int) -> Array:
        """Summarise these sites by the centres of at most ``count`` compact groups.

        The groups come from repeatedly halving each group along its longest side. A row of the
        result is the square root of a group's size, followed by the features of its centre.
        """
        points = self.features[variables, : self.dimensions]
        groups = [np.arange(len(variables))]
        while 2 * len(groups) <= count:
            sides = (points[group, np.ptp(points[group], axis=0).argmax()] for group in groups)
            ordered = (
                group[k.argsort(kind="stable")] for group, k in zip(groups, sides, strict=True)
            )
            groups = [
                half for group in ordered for half in np.array_split(group, min(len(group), 2))
            ]
        centres = np.array([points[group].mean(axis=0) for group in groups])
        return np.column_stack((np.sqrt([*map(len, groups)]), centres, self._explained(centres)))

    def fingerprint(self) -> list[np.ndarray]:
        return [np.array(self.model), self.features[:, : self.dimensions].T, self.given.T]

    def twins(self, eligible: Mask) -> Indices:
        return equal_rows(self.features[:, : self.dimensions])
