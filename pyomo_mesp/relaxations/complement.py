"""Complementation: ldet C[S,S] = ldet C + ldet C^-1[T,T], where T is what S leaves out."""

from __future__ import annotations

from copy import copy

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.relaxations.base import Point, Probe, Relaxation
from pyomo_mesp.relaxations.ddfact import cholesky
from pyomo_mesp.relaxations.linx import Linx
from pyomo_mesp.results import Array, Cut
from pyomo_mesp.rounding import EPS, rounding_margin


def invert(C: Array) -> tuple[Array, float]:
    """(inverse, constant) with ldet C[S,S] <= constant + ldet inverse[T,T] despite rounding."""
    n = len(C)
    L = cholesky(C)
    T = lapack.dtrtri(L, lower=1)[0]
    inverse = T.T @ T
    # |T L - I| <= eps |T| |L|, and that moves the log-determinant of any block by its trace.
    condition = float(np.sqrt(inverse.diagonal() * C.diagonal()).sum())
    inverse.flat[:: n + 1] *= 1.0 + rounding_margin(n)
    logs = 2.0 * np.log(L.diagonal())
    return inverse, float(logs.sum() + 4 * EPS * (np.abs(logs).sum() + n * condition))


class Complement(Relaxation):
    """A relaxation applied to the inverse and to 1 - x. Its scaling is that of the inverse."""

    def __init__(self, kind: type[Relaxation], C: Array, s: int) -> None:
        super().__init__(C, s)
        inverse, self.constant = invert(C)
        # With s = n nothing is left out, and only linx is defined for an empty choice.
        self.inner = (kind if s < self.n else Linx)(inverse, self.n - s)
        self.invariant = kind.invariant

    def at(self, x: Array, psi: Array) -> Point:
        return Mirrored(self.inner.at(1.0 - x, psi), self.constant)

    def around(self, inner: Relaxation) -> Complement:
        """The same complement, with another relaxation of the inverse."""
        other = copy(self)
        other.inner = inner
        return other

    def initial_scale(self) -> Array:
        return self.inner.initial_scale()


class Mirrored(Point):
    """A point of the complementary problem, seen from the original one."""

    def __init__(self, inner: Point, constant: float) -> None:
        self.inner, self.constant = inner, constant
        self.value, self.gradient = inner.value + constant, -inner.gradient

    def hessian(self) -> Array:
        return self.inner.hessian()

    def curvature(self) -> Array:
        return self.inner.curvature()

    def scale_gradient(self) -> Array:
        return self.inner.scale_gradient()

    def scale_hessians(self) -> tuple[Array, Array]:
        H, cross = self.inner.scale_hessians()
        return H, -cross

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
