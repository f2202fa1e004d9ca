"""Complementary relaxations, which bound a subset's value through the variables it leaves out.

For a covariance C, a subset S and its complement T, ldet C[S,S] = ldet C + ldet C^-1[T,T], where
ldet is the log-determinant. So any relaxation for C^-1, evaluated at 1 - x, gives one for C at x. A
*cut* is a linear function of x that is at least the value of every subset.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_mesp.covariances.factorization import invert
from pyomo_mesp.relaxations.base import Point, Probe, Relaxation
from pyomo_mesp.relaxations.linx import Linx
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS


class Mirror(Relaxation):
    """The relaxation f(x) = constant + inner(1 - x). Its scaling psi is that of ``inner``."""

    def __init__(self, inner: Relaxation, constant: float) -> None:
        self.inner = inner
        self.constant = constant
        self.n = inner.n
        self.invariant = inner.invariant
        self.saddles = inner.saddles
        self.rows = inner.rows

    def at(self, x: Array, psi: Array) -> Point:
        return Mirrored(self.inner.at(1.0 - x, psi), self.constant)

    def initial_scale(self) -> Array:
        return self.inner.initial_scale()


class Complement(Mirror):
    """The complementary bound for choosing s variables of C.

    ``kind`` builds the inner relaxation from C^-1 and n - s.
    """

    def __init__(self, kind: Callable[[Array, int], Relaxation], C: Array, s: int) -> None:
        inverse, constant = invert(C)
        # If s = n, nothing is left out. Of the relaxations, only linx is defined for a subset of
        # size 0, so it replaces ``kind``.
        super().__init__((kind if s < len(C) else Linx)(inverse, len(C) - s), constant)
        self.C = C
        self.s = s
        self.rows = 1


class Mirrored(Point):
    """A point of the inner relaxation at 1 - x, with its derivatives and cuts restated in x."""

    def __init__(self, inner: Point, constant: float) -> None:
        self.inner = inner
        self.constant = constant
        self.value = inner.value + constant
        self.gradient = -inner.gradient

    def hessian(self) -> Array:
        return self.inner.hessian()

    def curvature(self) -> Array:
        return self.inner.curvature()

    def scale_gradient(self) -> Array:
        return self.inner.scale_gradient()

    def scale_hessians(self) -> tuple[Array, Array]:
        H, cross = self.inner.scale_hessians()
        return H, -cross

    def rescaled(self, psi: Array) -> Array:
        return self.inner.rescaled(psi)

    def cut(self) -> Cut:
        return self._cut(self.inner.cut())

    def strongest(self) -> Cut:
        return self._cut(self.inner.strongest())

    def probe(self) -> Probe:
        # Choosing a variable leaves it out of the complement, so the two kinds of cut swap places.
        cut, inside, outside = self.inner.probe()
        return Probe(self._cut(cut), self._cuts(outside), self._cuts(inside))

    def _cut(self, cut: Cut) -> Cut:
        """Restate a cut of the inner relaxation in x."""
        return Cut(float(self._constant_in_x(cut.constant, cut.slope)), -cut.slope)

    def _cuts(self, cuts: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
        """Restate in x the pair (constants, slopes) of several inner cuts. None stays None."""
        return cuts and (self._constant_in_x(*cuts), -cuts[1])

    def _constant_in_x(self, constant: Array | float, slope: Array) -> Array:
        """The constant of an inner cut, or of several, once restated in x. It is rounded up."""
        rounding = 8 * EPS * np.abs(slope).sum(axis=-1)
        return constant + self.constant + slope.sum(axis=-1) + rounding
