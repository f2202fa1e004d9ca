"""Any relaxation with some entries of x fixed at 0 or 1, as at a node of branch and bound."""

import numpy as np

from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS


class RestrictedRelaxation(Relaxation):
    """The relaxation ``whole`` as a function of only the ``free`` entries of x.

    The entries that ``ones`` marks are fixed at 1, and the remaining ones at 0. The scaling psi
    that is passed to ``at`` is ignored, and the initial scaling of ``whole`` is always used.
    """

    invariant = True
    saddles = False

    def __init__(self, whole: Relaxation, ones: Mask, free: Indices) -> None:
        self.whole = whole
        self.ones = ones
        self.free = free
        self.n = len(free)
        self._psi = whole.initial_scale()

    def at(self, x: Array, psi: Array) -> Point:
        filled = self.ones.astype(float)
        filled[self.free] = x
        return _RestrictedPoint(self.whole.at(filled, self._psi), self.ones, self.free)


class _RestrictedPoint(Point):
    """A point of the whole relaxation, with its derivatives and cut restricted to the free x."""

    def __init__(self, whole: Point, ones: Mask, free: Indices) -> None:
        self.whole = whole
        self.ones = ones
        self.free = free
        self.value = whole.value
        self.gradient = whole.gradient[free]

    def hessian(self) -> Array:
        return self.whole.hessian()[np.ix_(self.free, self.free)]

    def scale_gradient(self) -> Array:
        return np.zeros(len(self.free))

    def cut(self) -> Cut:
        cut = self.whole.cut()
        fixed = np.append(cut.slope[self.ones], cut.constant)
        rounding = len(fixed) * EPS * np.abs(fixed).sum()
        return Cut(float(fixed.sum() + rounding), cut.slope[self.free])
