"""A cut as a relaxation of its own, which lets any bound take part in a mix."""

import numpy as np

from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.results import Cut


class Affine(Relaxation):
    invariant = True

    def __init__(self, cut: Cut) -> None:
        self.n = len(cut.slope)
        self.cut = cut

    def at(self, x: Array, psi: Array) -> Point:
        return _AffinePoint(self.cut, x)


class _AffinePoint(Point):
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
