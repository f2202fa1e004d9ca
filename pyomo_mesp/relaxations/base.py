"""What every relaxation provides."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pyomo_mesp.results import Array, Cut


class Point(ABC):
    """A relaxation's objective f at one x and one log-scaling psi = log(Upsilon).

    ``value`` and ``gradient`` (in x) are computed at once, the rest on demand.
    """

    value: float
    gradient: Array

    @abstractmethod
    def hessian(self) -> Array:
        """The exact Hessian in x, as a new array."""

    @abstractmethod
    def scale_gradient(self) -> Array:
        """The gradient in psi."""

    @abstractmethod
    def cut(self) -> Cut:
        """The tangent plane, raised enough to stay valid under rounding."""


class Relaxation(ABC):
    """A function, concave in x on [0, 1]^n, that equals ldet C[S,S] at every subset of size s.

    ``C`` must be positive definite: pass ``Covariance.dominant()``.
    """

    def __init__(self, C: Array, s: int) -> None:
        self.C, self.n, self.s = C, len(C), s

    @abstractmethod
    def at(self, x: Array, psi: Array) -> Point:
        """Evaluate at x in [0, 1]^n, or raise ``DomainError``."""

    def initial_scale(self) -> Array:
        """A good psi to start from, with equal entries."""
        return np.zeros(self.n)
