"""The likelihood of readings under a stationary kernel, and its maximum."""

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform

from pyomo_mesp.covariances.gaps import Gaps, Precisions
from pyomo_mesp.covariances.stationary import Stationary, matern
from pyomo_mesp.support.arrays import Array

PARAMETERS = "length_scale", "variance", "nugget"
# The nugget is at least this share of the variance, so that every covariance can be factorised.
LEAST_NUGGET = 1e-8
# Of the logarithm of the length scale, for the kernel's derivative.
_STEP = 1e-5


class LikelihoodMaximum(NamedTuple):
    model: Stationary
    log_likelihood: float


class CrossValidation(NamedTuple):
    """Each reading less its prediction from the other stations, and the model's variance for that.

    Attributes:
        raw: The same differences if the station's own mean is not known either.
    """

    residuals: Array
    variances: Array
    raw: Array


class Likelihood:
    """The rows of X are independent Gaussian fields, with NaN for gaps.

    Each station has an unknown mean of its own. If there is only one row, they share one. The means
    are always at their most likely values.
    """

    def __init__(self, points: Array, X: Array) -> None:
        self.distances = pdist(points)
        self.gaps = Gaps(~np.isnan(X))
        self.shared = len(X) == 1
        self.centre = np.nanmean(X, axis=None if self.shared else 0)
        self.Z = X - self.centre
        self.count = int(self.gaps.known.sum())
        self.spread = float(np.nanmean(self.Z**2))
        apart = self.distances[self.distances > 0]
        self.closest = float(apart.min())
        self.farthest = float(apart.max())

    def precisions(self, model: Stationary) -> Precisions:
        K = squareform(model.at(self.distances))
        np.fill_diagonal(K, model.variance + model.nugget)
        return Precisions(K, self.gaps)

    def _shift(self, P: Precisions) -> Array:
        """The most likely means, less ``centre``."""
        pull = P.solve(self.Z)[0].sum(axis=0)
        if self.shared:
            return np.full(len(pull), pull.sum() / P.total.sum())
        return cho_solve(cho_factor(P.total), pull) if not self.gaps.known.all() else 0 * pull

    def means(self, model: Stationary) -> Array:
        return self.centre + self._shift(self.precisions(model))

    def _value(self, log_determinant: float, quadratic: float) -> float:
        return -(log_determinant + quadratic + self.count * math.log(2 * math.pi)) / 2

    def at(self, model: Stationary) -> tuple[float, Array]:
        """The log-likelihood, and its gradient in the logarithms of the ``PARAMETERS``.

        The derivative along dK is trace(G dK) / 2, with G the sum of P_t z_t z_t' P_t - P_t.
        """
        P = self.precisions(model)
        A, quadratic = P.solve(self.Z - self._shift(P))
        G = A.T @ A - P.total
        scaled = self.distances / model.length_scale
        longer, shorter = (matern(scaled * math.exp(step), model.nu) for step in (-_STEP, _STEP))
        length = model.variance * squareform(G, checks=False) @ (longer - shorter) / (2 * _STEP)
        nugget = model.nugget * G.trace() / 2
        gradient = np.array([length, (quadratic - self.count) / 2 - nugget, nugget])
        return self._value(P.log_determinant, quadratic), gradient

    def _start(self, nu: float, held: Mapping[str, float]) -> Stationary:
        """The best of a coarse grid, as the likelihood of few readings has several peaks."""
        fine = self.count < 5000 and len(self.Z.T) < 500
        tried = []
        lengths = np.geomspace(self.farthest / 50, 2 * self.farthest, 8 if fine else 3)
        for length, share in product(lengths, (0.003, 0.03, 0.2, 1.0) if fine else (0.05,)):
            model = Stationary(length, nu, self.spread, share * self.spread)._replace(**held)
            P = self.precisions(model := _floored(model))
            quadratic = P.solve(self.Z - self._shift(P))[1]
            scale = 1.0 if held.keys() - {"length_scale"} else quadratic / self.count
            model = model._replace(variance=scale * model.variance, nugget=scale * model.nugget)
            value = self._value(P.log_determinant + self.count * math.log(scale), quadratic / scale)
            tried.append((value, model))
        return max(tried)[1]

    def maximum(
        self, nu: float, held: Mapping[str, float], start: Stationary | None = None,
        tolerance: float = 1e-10,
    ) -> LikelihoodMaximum:  # fmt: skip
        """Over the parameters that are not ``held``. ``tolerance`` is for each reading's share."""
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
            model = model_at(logs)
            try:
                value, gradient = self.at(_floored(model))
            except np.linalg.LinAlgError:
                # Only a trial step goes where rounding does this, and it is taken back.
                return 1e3, np.zeros(len(free))
            if model.nugget < LEAST_NUGGET * model.variance:
                gradient[1:] = gradient[1] + gradient[2], 0.0
            return -value / self.count - math.log(self.spread) / 2, -gradient[free] / self.count

        logs = np.log([getattr(first, name) for name in names] / units).clip(*bounds.T)
        options = {"ftol": tolerance, "gtol": 100 * tolerance, "maxfun": 150}
        found = minimize(loss, logs, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        value = -(found.fun + math.log(self.spread) / 2) * self.count
        return LikelihoodMaximum(_floored(model_at(found.x)), float(value))

    def uncorrelated(self) -> float:
        """The greatest log-likelihood of a nugget alone."""
        return self._value(self.count * math.log(self.spread), self.count)

    def left_out(self, model: Stationary) -> CrossValidation:
        """By Dubrule's identity: a residual is (P z)_i / P_ii, and its variance 1 / P_ii."""
        P = self.precisions(model)
        diagonals = P.diagonals()
        shift = self._shift(P)
        if self.shared:
            # The mean is estimated again without the station.
            diagonals -= P.total.sum(axis=0) ** 2 / P.total.sum()
        residuals = P.solve(self.Z - shift)[0] / diagonals
        means = self.centre + shift
        raw = residuals + P.solve(means - means.mean())[0] / diagonals
        return CrossValidation(residuals, 1 / diagonals, raw)


def _floored(model: Stationary) -> Stationary:
    return model._replace(nugget=max(model.nugget, LEAST_NUGGET * model.variance))
