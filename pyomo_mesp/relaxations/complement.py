"""Complementation: ldet C[S,S] = ldet C + ldet C^-1[T,T], where T is what S leaves out."""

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
    """A constant plus another relaxation at 1 - x, whose scaling it has."""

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
    """A relaxation of the inverse, for the variables that are left out."""

    def __init__(self, kind: Callable[[Array, int], Relaxation], C: Array, s: int) -> None:
        inverse, constant = invert(C)
        # With s = n nothing is left out, and only linx is defined for an empty choice.
        super().__init__((kind if s < len(C) else Linx)(inverse, len(C) - s), constant)
        self.C = C
        self.s = s
        self.rows = 1


class Mirrored(Point):
    """A point of the complementary problem, seen from the original one."""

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
        cut, inside, outside = self.inner.probe()
        return Probe(self._cut(cut), self._children(outside), self._children(inside))

    def _cut(self, cut: Cut) -> Cut:
        return Cut(float(self._mirror(cut.constant, cut.slope)), -cut.slope)

    def _children(self, cuts: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
        return cuts and (self._mirror(*cuts), -cuts[1])

    def _mirror(self, constant: Array | float, slope: Array) -> Array:
        rounding = 8 * EPS * np.abs(slope).sum(axis=-1)
        return constant + self.constant + slope.sum(axis=-1) + rounding
