"""Stationary kernels, which give the covariance of two sites as a function of their distance.

All the kernels belong to the Matern family, whose parameter nu is the smoothness. The *nugget* is
the variance of independent noise at each site.
"""

import math
from collections.abc import Hashable, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import kv

from pyomo_mesp.covariances.conditioning import Conditioner, Field, SiteData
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

    def between(self, left: Array, right: Array) -> Array:
        return self.at(cdist(left, right))

    def variances(self, points: Array) -> tuple[Array, Array]:
        return np.full(len(points), self.variance), np.full(len(points), self.nugget)

    @property
    def rounding_factor(self) -> float:
        # The Bessel function is less accurate than the closed forms.
        return 1 if self.nu in _CLOSED_FORM_NU else 8


def stretched(points: Array, plane: Array, direction: float, ratio: float) -> Array:
    """Points on which an isotropic kernel acts as an anisotropic one does on ``points``.

    Distances across the ``direction``, which is in degrees clockwise from north, are divided by
    ``ratio``. ``plane`` has the unit vectors of east and north as its rows.
    """
    if ratio == 1:
        return points
    angle = math.radians(direction)
    across = math.cos(angle) * plane[0] - math.sin(angle) * plane[1]
    return points + (1 / ratio - 1) * np.outer(points @ across, across)


class KernelCovariance(Unstored):
    """The covariance of readings at some sites under a kernel, conditional on the *given* sites.

    A site's row of ``features`` holds its coordinates, and then its rows of the matrices E and R of
    ``conditioning.py``. The conditional covariance is the kernel's, minus E E', plus R R'.

    Attributes:
        model: The kernel.
        dimensions: The number of coordinates of a site.
        given: The coordinates of the given sites. There may be none.
        given_labels: The labels of those sites, if they have any.
        dropped: The positions of the given sites whose readings the others determine.
        trend_width: The number of columns of R.
        has_wide_prior: Whether R comes from a wide prior on the trend.
    """

    given_labels: Sequence[Hashable] = ()
    dropped: Sequence[int] = ()
    trend_width = 0
    has_wide_prior = False
    # The covariates and the sensors' noise at the sites, and at the given sites.
    _covariates: Array | None = None
    _sensors: Array | None = None
    _given_extras: tuple[Array | None, Array | None] = None, None

    def __init__(
        self, model: Field, sites: SiteData, labels: list[Hashable], given: SiteData | None = None
    ) -> None:
        self.model = model
        points, self._covariates, self._sensors = sites
        n, self.dimensions = points.shape
        if given is None:
            given = SiteData(points[:0], None if sites.covariates is None else sites.covariates[:0])
        self.given = given.points
        self._given_extras = given.covariates, given.noise
        conditioner = Conditioner(model, given, n)
        self.dropped = np.setdiff1d(np.arange(len(self.given)), conditioner.kept).tolist()
        explained = conditioner.explained(points)
        trend, self.has_wide_prior = conditioner.trend(sites, explained)
        self.trend_width = trend.shape[1]
        signal, nuggets = model.variances(points)
        nuggets = nuggets if sites.noise is None else nuggets + sites.noise
        of_trend = np.vecdot(trend, trend)
        scale = (signal + nuggets) * model.rounding_factor + of_trend
        signal = np.maximum(signal - np.vecdot(explained, explained), 0.0) + of_trend
        super().__init__(np.hstack((points, explained, trend)), signal, nuggets, labels, scale)

    @property
    def sensor_noise(self) -> Array:
        return np.zeros(self.n) if self._sensors is None else self._sensors

    def largest_explained_share(self) -> float:
        """The largest share of a site's variance that the given sites' readings explain."""
        explained = self.features[:, self.dimensions : self.features.shape[1] - self.trend_width]
        variances = np.add(*self.model.variances(self.features[:, : self.dimensions]))
        shares = np.vecdot(explained, explained) / np.where(variances > 0, variances, np.inf)
        return float(shares.max())

    def with_targets(self, rows: Indices, targets: Indices) -> Array:
        found = self.between(rows, targets)
        if self._sensors is not None and len(targets):
            places = targets.searchsorted(rows).clip(max=len(targets) - 1)
            same = (targets[places] == rows).nonzero()[0]
            found[same, places[same]] -= self._sensors[rows[same]]
        return found

    def _entries(self, left: Array, right: Array) -> Array:
        d = self.dimensions
        t = left.shape[1] - self.trend_width
        found = self.model.between(left[:, :d], right[:, :d])
        if t > d:
            found -= left[:, d:t] @ right[:, d:t].T
        if self.trend_width:
            found += left[:, t:] @ right[:, t:].T
        return found

    def among(self, variables: Indices) -> "KernelCovariance":
        part = super().among(variables)
        part._covariates = None if self._covariates is None else self._covariates[variables]
        part._sensors = None if self._sensors is None else self._sensors[variables]
        return part

    def without_wide_prior(self) -> "KernelCovariance":
        if not self.has_wide_prior:
            return self
        local = copy(self)
        local.features, trend = np.split(self.features, [-self.trend_width], axis=1)
        local._variances = np.maximum(self._variances - np.vecdot(trend, trend), self.ridge)
        local.trend_width = 0
        local.has_wide_prior = False
        return local

    def with_given(self) -> "KernelCovariance":
        if not len(self.given):
            return self
        covariates, noise = self._given_extras
        if self._covariates is not None and covariates is not None:
            covariates = np.vstack((self._covariates, covariates))
        if self._sensors is not None:
            noise = np.append(self._sensors, np.zeros(len(self.given)) if noise is None else noise)
        points = np.vstack((self.features[:, : self.dimensions], self.given))
        labels = [*self.labels, *(self.given_labels or range(len(self.given)))]
        return KernelCovariance(self.model, SiteData(points, covariates, noise), labels)

    def sketch(self, variables: Indices, count: int, weights: Array | None = None) -> Array:
        """Summarise these sites by the centres of at most ``count`` compact groups.

        The groups come from repeatedly halving each group along its longest side. A row of the
        result is the square root of a group's weight, followed by the features of its centre.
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
        weights = np.ones(len(variables)) if weights is None else weights
        totals = np.array([weights[group].sum() for group in groups])
        trend = self.features[variables, self.features.shape[1] - self.trend_width :]
        centres, trends = (
            np.array([weights[group] @ part[group] for group in groups]) / totals[:, None]
            for part in (points, trend)
        )
        given = SiteData(self.given, *self._given_extras)
        explained = Conditioner(self.model, given, len(groups)).explained(centres)
        return np.column_stack((np.sqrt(totals), centres, explained, trends))

    def fingerprint(self) -> list[np.ndarray]:
        # Another library's kernel has no known parameters, so some of its values stand for it.
        own = isinstance(self.model, Stationary)
        model = np.array(self.model) if own else self.between(np.unique([0, self.n // 2]))
        extras = self._covariates, self._sensors, *self._given_extras
        points = self.features[:, : self.dimensions]
        return [model, points.T, self.given.T, *(k for k in extras if k is not None and len(k))]

    def twins(self, eligible: Mask) -> Indices:
        extras = (k for k in (self._covariates, self._sensors) if k is not None)
        return equal_rows(np.column_stack((self.features[:, : self.dimensions], *extras)))
