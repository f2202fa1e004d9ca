"""Fitting the direction in which a field's correlation reaches farthest, by maximum likelihood.

An anisotropic kernel has its length scale in one *direction*, and *ratio* times that across it. The
search uses the *shape* -log(ratio) (cos 2 direction, sin 2 direction), in which isotropy is an
ordinary point, the origin. ``plane`` has the unit vectors of east and north as its rows, and
``held`` has the kernel's parameters that the user has fixed.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pyomo_mesp.covariances.likelihood import Likelihood, LikelihoodMaximum
from pyomo_mesp.covariances.stationary import Stationary, stretched
from pyomo_mesp.support.arrays import Array


class AnisotropyParams:
    """The limits of the search for a shape.

    Attributes:
        largest_shape: The limit on each entry of the shape. In every direction, it allows ratios
            down to 1/20 or less.
        difference_step: The step of the central differences that give the gradient in the shape.
        most_steps: The most shapes at which the other parameters are fitted.
        trial_size: The size of the shapes that ``promise`` tries. It is a ratio of about 0.6.
    """

    largest_shape = 3.0
    difference_step = 1e-3
    most_steps = 30
    trial_size = 0.5


class Anisotropy(NamedTuple):
    """A direction, in degrees clockwise from north, and a ratio. The default is isotropy."""

    direction: float = 0.0
    ratio: float = 1.0

    @classmethod
    def of(cls, shape: Array) -> "Anisotropy":
        direction = math.degrees(math.atan2(shape[1], shape[0])) / 2
        return cls(direction % 180, math.exp(-math.hypot(*shape)))

    def applied(self, likelihood: Likelihood, plane: Array) -> Likelihood:
        """The likelihood on which an isotropic kernel acts as one with this anisotropy would."""
        return likelihood.on(stretched(likelihood.points, plane, *self))


def best_anisotropy(
    likelihood: Likelihood, plane: Array, held: Mapping[str, float], isotropic: LikelihoodMaximum
) -> tuple[LikelihoodMaximum, Anisotropy]:
    """Maximise the likelihood over the shape and the other parameters, from the isotropic maximum.

    The other parameters are fitted anew at each shape. So the gradient in the shape is that of the
    likelihood with them held fixed.
    """
    best = isotropic, Anisotropy()

    def loss(shape: Array) -> tuple[float, Array]:
        nonlocal best
        own = Anisotropy.of(shape)
        start = _with_same_area(best[0].model, own.ratio / best[1].ratio)
        found = own.applied(likelihood, plane).maximum(start.nu, held, start)
        best = max(best, (found, own), key=lambda pair: pair[0].log_likelihood)

        def value(step: Array) -> float:
            other = Anisotropy.of(shape + step)
            model = _with_same_area(found.model, other.ratio / own.ratio)._replace(**held)
            return other.applied(likelihood, plane).value(model)

        steps = AnisotropyParams.difference_step * np.eye(2)
        gradient = np.array([value(step) - value(-step) for step in steps]) / steps.trace()
        gain = found.log_likelihood - isotropic.log_likelihood
        return -gain / likelihood.count, -gradient / likelihood.count

    bounds = [(-AnisotropyParams.largest_shape, AnisotropyParams.largest_shape)] * 2
    options = {"maxfun": AnisotropyParams.most_steps, "ftol": 1e-8, "gtol": 1e-5}
    minimize(loss, np.zeros(2), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best


def promise(likelihood: Likelihood, plane: Array, isotropic: LikelihoodMaximum) -> float:
    """An estimate of what anisotropy would add to the log-likelihood, from four trial shapes.

    Along each axis of the shape, a parabola goes through the origin and two trials. The estimate is
    the sum of the two parabolas' largest values within three trial sizes of the origin.
    """

    def gain(shape: Array) -> float:
        own = Anisotropy.of(shape)
        model = _with_same_area(isotropic.model, own.ratio)
        return own.applied(likelihood, plane).value(model) - isotropic.log_likelihood

    steps = np.linspace(-3, 3, 61)
    total = 0.0
    for shape in AnisotropyParams.trial_size * np.eye(2):
        ahead = gain(shape)
        behind = gain(-shape)
        total += float(((ahead - behind) * steps + (ahead + behind) * steps**2).max()) / 2
    return total


def _with_same_area(model: Stationary, change: float) -> Stationary:
    """The model whose correlation covers the same area if the ratio changes by this factor."""
    return model._replace(length_scale=model.length_scale / math.sqrt(change))
