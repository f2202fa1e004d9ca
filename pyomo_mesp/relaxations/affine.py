"""A cut wrapped as a relaxation, so that any bound can be mixed with the smooth ones.

A *cut* is a linear function, constant + slope . x, that is at least the criterion at every subset.
A *mix* is a bound that maximises the least of several relaxations.
"""

import numpy as np

from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.results import Cut


class Affine(Relaxation):
    """The relaxation f(x) = constant + slope . x of a given cut. It ignores the scaling psi."""

    invariant = True

    def __init__(self, cut: Cut) -> None:
        self.n = len(cut.slope)
        self.cut = cut

    def at(self, x: Array, psi: Array) -> Point:
        return _AffinePoint(self.cut, x)


class _AffinePoint(Point):
    """The cut's value and slope at one x. All its other derivatives are zero."""

    def __init__(self, cut: Cut, x: Array) -> None:
        self._cut = cut
        self.value = cut.constant + float(cut.slope @ x)
        self.gradient = cut.slope

    def hessian(self) -> Array:
        return np.zeros((len(self.gradient),) * 2)

    def scale_gradient(self) -> Array:
        return np.zeros(len(self.gradient))

    def cut(self) -> Cut:
        return self._cut
