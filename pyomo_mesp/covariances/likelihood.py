"""The likelihood of readings under a stationary kernel, and the kernel that maximises it.

X is the table of readings, with a row for each time t, a column for each station, and NaN for each
gap. A ``model`` is a Matern kernel with a length scale, a smoothness nu, a variance and a *nugget*,
which is the variance of independent noise. K is the stations' covariance under the model. P_t is
the inverse of K's submatrix on the stations known at time t, and z_t is row t minus the means.
``held`` maps the names of the parameters that the user has fixed to their values.
"""

import math
from collections.abc import Mapping
from copy import copy
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform

from pyomo_mesp.covariances.gaps import Gaps, Precisions
from pyomo_mesp.covariances.stationary import Stationary, matern
from pyomo_mesp.covariances.trend import RestrictedPrecisions
from pyomo_mesp.support.arrays import Array


class LikelihoodParams:
    """The numerical safeguards of the fit.

    Attributes:
        least_nugget: The nugget is at least this share of the variance, so that every covariance
            can be factorized.
        difference_step: The step in the logarithm of the length scale, for the central difference
            that gives the kernel's derivative.
    """

    least_nugget = 1e-8
    difference_step = 1e-5


PARAMETERS = "length_scale", "variance", "nugget"


class LikelihoodMaximum(NamedTuple):
    """The best model that was found, and its log-likelihood."""

    model: Stationary
    log_likelihood: float


class CrossValidation(NamedTuple):
    """The results of predicting each station from all the others. Each array has X's shape.

    Attributes:
        residuals: Each reading minus its prediction.
        variances: The variance that the model gives each residual.
        raw: The residuals if the station's own mean must also be predicted from the others.
    """

    residuals: Array
    variances: Array
    raw: Array


class Likelihood:
    """The likelihood of X, whose rows are independent Gaussian fields at the stations ``points``.

    Each station has an unknown mean of its own. If X has only one row, the stations share one mean.
    The means are always set to their maximum-likelihood values.

    Args:
        trend: The columns of a mean whose coefficients are unknown at each time, with a row for
            each station. The likelihood is then the restricted one of ``trend.py``.
        noise: The known variance of each station's own noise, on top of the nugget.

    Attributes:
        distances: The distances between the stations, in SciPy's condensed form.
        shared: Whether the stations share one mean.
        centre: The plain average of each station's readings, or of all of them if ``shared``.
        Z: X minus ``centre``.
        count: The number of readings that are present, less the coefficients of any trend.
        spread: The mean square of Z, about any trend.
        closest: The least positive distance between two stations.
        farthest: The greatest distance between two stations.
    """

    def __init__(
        self, points: Array, X: Array, trend: Array | None = None, noise: Array | None = None
    ) -> None:
        self.points = points
        self.trend = trend
        self.noise = np.zeros(len(points)) if noise is None else noise
        self.distances = pdist(points)
        self.gaps = Gaps(~np.isnan(X))
        self.shared = len(X) == 1
        self.centre = np.nanmean(X, axis=None if self.shared else 0)
        self.Z = X - self.centre
        self.count = int(self.gaps.known.sum())
        self.spread = float(np.nanmean(self.Z**2))
        if trend is not None:
            self.count -= len(X) * trend.shape[1]
            plain = RestrictedPrecisions(np.eye(len(points)), self.gaps, trend)
            self.spread = plain.solve(self.Z - self._shift(plain))[1] / self.count
        apart = self.distances[self.distances > 0]
        self.closest = float(apart.min())
        self.farthest = float(apart.max())

    def on(self, points: Array) -> "Likelihood":
        """The likelihood of the same readings with the stations at other points.

        ``closest`` and ``farthest``, which set the range of the search, keep their values.
        """
        moved = copy(self)
        moved.points = points
        moved.distances = pdist(points)
        return moved

    def _covariance(self, model: Stationary) -> Array:
        K: Array = squareform(model.at(self.distances))
        np.fill_diagonal(K, model.variance + model.nugget + self.noise)
        return K

    def precisions(self, model: Stationary) -> Precisions:
        """The matrices P_t under this model."""
        K = self._covariance(model)
        if self.trend is None:
            return Precisions(K, self.gaps)
        return RestrictedPrecisions(K, self.gaps, self.trend)

    def _shift(self, P: Precisions) -> Array:
        """The maximum-likelihood means, minus the plain averages in ``centre``."""
        if self.trend is not None and (self.shared or self.gaps.known.all()):
            return np.zeros(len(self.points))
        weighted_sum = P.solve(self.Z)[0].sum(axis=0)
        if self.trend is not None:
            # A shift along the trend changes nothing. The added term rules such a shift out.
            along = self.trend @ self.trend.T * (P.total.trace() / self.trend.size)
            return cho_solve(cho_factor(P.total + along / len(along)), weighted_sum)
        if self.shared:
            return np.full(len(weighted_sum), weighted_sum.sum() / P.total.sum())
        return (
            cho_solve(cho_factor(P.total), weighted_sum)
            if not self.gaps.known.all()
            else 0 * weighted_sum
        )

    def means(self, model: Stationary) -> Array:
        """The maximum-likelihood mean of each station under this model.

        With a trend and a single row of readings, it is the trend that fits them best.
        """
        P = self.precisions(model)
        if self.shared and self.trend is not None:
            return self.centre + self.Z[0] - self._covariance(model) @ P.solve(self.Z)[0][0]
        return self.centre + self._shift(P)

    def value(self, model: Stationary) -> float:
        """The log-likelihood."""
        P = self.precisions(model)
        return self._value(P.log_determinant, P.solve(self.Z - self._shift(P))[1])

    def _value(self, log_determinant: float, quadratic: float) -> float:
        """The Gaussian log-likelihood, from the sums over t of -ldet P_t and of z_t' P_t z_t."""
        return -(log_determinant + quadratic + self.count * math.log(2 * math.pi)) / 2

    def at(self, model: Stationary) -> tuple[float, Array]:
        """The log-likelihood, and its gradient in the logarithms of the ``PARAMETERS``.

        The derivative along dK is trace(G dK) / 2, with G the sum of P_t z_t z_t' P_t - P_t.
        """
        P = self.precisions(model)
        A, quadratic = P.solve(self.Z - self._shift(P))
        G = A.T @ A - P.total
        scaled = self.distances / model.length_scale
        longer, shorter = (
            matern(scaled * math.exp(step), model.nu)
            for step in (-LikelihoodParams.difference_step, LikelihoodParams.difference_step)
        )
        length = (
            model.variance
            * squareform(G, checks=False)
            @ (longer - shorter)
            / (2 * LikelihoodParams.difference_step)
        )
        nugget = model.nugget * G.trace() / 2
        variance = (quadratic - self.count - self.noise @ G.diagonal()) / 2 - nugget
        gradient = np.array([length, variance, nugget])
        return self._value(P.log_determinant, quadratic), gradient

    def _start(self, nu: float, held: Mapping[str, float]) -> Stationary:
        """The best model on a coarse grid of length scales and nuggets, as a starting point.

        A grid is needed because the likelihood of few readings can have several local maxima.
        """
        fine = self.count < 5000 and len(self.Z.T) < 500
        tried = []
        lengths = np.geomspace(self.farthest / 50, 2 * self.farthest, 8 if fine else 3)
        for length, share in product(lengths, (0.003, 0.03, 0.2, 1.0) if fine else (0.05,)):
            model = Stationary(length, nu, self.spread, share * self.spread)._replace(**held)
            P = self.precisions(model := _floored(model))
            quadratic = P.solve(self.Z - self._shift(P))[1]
            scalable = not (held.keys() - {"length_scale"} or self.noise.any())
            scale = quadratic / self.count if scalable else 1.0
            model = model._replace(variance=scale * model.variance, nugget=scale * model.nugget)
            value = self._value(P.log_determinant + self.count * math.log(scale), quadratic / scale)
            tried.append((value, model))
        return max(tried)[1]

    def maximum(
        self,
        nu: float,
        held: Mapping[str, float],
        start: Stationary | None = None,
        tolerance: float = 1e-10,
    ) -> LikelihoodMaximum:
        """Maximise the likelihood over the parameters that are not ``held``, by L-BFGS-B.

        The smoothness is not fitted. It is that of ``start``, the model from which to search, or
        ``nu`` if there is none. ``tolerance`` applies to the log-likelihood divided by the number
        of readings.
        """
        first = _floored((start or self._start(nu, held))._replace(**held))
        free = [k for k, name in enumerate(PARAMETERS) if name not in held]
        if not free:
            return LikelihoodMaximum(first, self.at(first)[0])
        names = [PARAMETERS[k] for k in free]
        units = np.array([self.farthest, self.spread, self.spread])[free]
        bounds = np.log([(self.closest / self.farthest / 10, 1e3), (1e-6, 1e6), (1e-12, 10)])[free]

        def model_at(logs: Array) -> Stationary:
            values = dict(zip(names, (units * np.exp(logs)).tolist(), strict=True))
            return first._replace(**held, **values)

        def loss(logs: Array) -> tuple[float, Array]:
            """The negative log-likelihood per reading, up to a constant, and its gradient."""
            model = model_at(logs)
            try:
                value, gradient = self.at(_floored(model))
            except np.linalg.LinAlgError:
                # Rounding made K indefinite. That happens only at a trial point of the line search,
                # and a large loss makes the optimiser step back.
                return 1e3, np.zeros(len(free))
            if model.nugget < LikelihoodParams.least_nugget * model.variance:
                # The nugget is at its lower limit, so it moves with the variance.
                gradient[1:] = gradient[1] + gradient[2], 0.0
            return -value / self.count - math.log(self.spread) / 2, -gradient[free] / self.count

        logs = np.log([getattr(first, name) for name in names] / units).clip(*bounds.T)
        options = {"ftol": tolerance, "gtol": 100 * tolerance, "maxfun": 150}
        found = minimize(loss, logs, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        value = -(found.fun + math.log(self.spread) / 2) * self.count
        return LikelihoodMaximum(_floored(model_at(found.x)), float(value))

    def uncorrelated(self) -> float:
        """The greatest log-likelihood if all the readings are independent, with one variance."""
        return self._value(self.count * math.log(self.spread), self.count)

    def left_out(self, model: Stationary) -> CrossValidation:
        """Cross-validate the model by leaving out one station at a time.

        No refit is needed. By Dubrule's identity, station i's residual is (P z)_i / P_ii, and the
        residual's variance is 1 / P_ii.
        """
        P = self.precisions(model)
        diagonals = P.diagonals()
        shift = self._shift(P)
        if self.shared and self.trend is None:
            # This correction accounts for estimating the shared mean without the left-out station.
            diagonals -= P.total.sum(axis=0) ** 2 / P.total.sum()
        # A station that alone determines part of a trend cannot be predicted from the others.
        diagonals[diagonals < 1e-9 * np.nanmedian(diagonals)] = np.nan
        residuals = P.solve(self.Z - shift)[0] / diagonals
        means = self.centre + shift
        raw = residuals + P.solve(means - means.mean())[0] / diagonals
        return CrossValidation(residuals, 1 / diagonals, raw)


def _floored(model: Stationary) -> Stationary:
    """The model with its nugget raised, if necessary, to the least share of its variance."""
    return model._replace(nugget=max(model.nugget, LikelihoodParams.least_nugget * model.variance))
