"""What every relaxation provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.results import Cut


class Probe(NamedTuple):
    """A cut, and sharper ones for the subsets that do or do not contain each variable.

    ``inside`` is (constants, slopes): row i is a cut for the subsets that contain i.
    ``outside`` is the same for those that do not. None means nothing sharper than ``cut``.
    """

    cut: Cut
    inside: tuple[Array, Array] | None = None
    outside: tuple[Array, Array] | None = None


class Point(ABC):
    """A relaxation's objective f at one x and one log-scaling psi = log(Upsilon).

    ``value`` and ``gradient`` (in x) are computed at once, the rest on demand.
    """

    value: float
    gradient: Array
    # Whether a relaxation that stands in for linx is best branched on by its curvature.
    guides_branching = False

    @abstractmethod
    def hessian(self) -> Array:
        """The exact Hessian in x, as a new array."""

    @abstractmethod
    def scale_gradient(self) -> Array:
        """The gradient in psi."""

    @abstractmethod
    def cut(self) -> Cut:
        """The tangent plane, raised enough to stay valid under rounding."""

    def curvature(self) -> Array:
        """Minus the Hessian in x, as a new array, to the accuracy that Newton's method needs."""
        return -self.hessian()

    def scale_hessians(self) -> tuple[Array, Array]:
        """The second derivatives in (psi, psi) and (psi, x), for the saddle-point method."""
        raise NotImplementedError

    def rescaled(self, psi: Array) -> Array:
        """A better scaling for this x than psi, which is the point's own, if one is to be had."""
        return psi

    def strongest(self) -> Cut:
        """The best cut that this point offers. It may stand for a better scaling than psi."""
        return self.cut()

    def probe(self) -> Probe:
        """The strongest cuts for the problem and for its children."""
        return Probe(self.strongest())


class Relaxation(ABC):
    """A function, concave in x on [0, 1]^n, that is at least a criterion at its subsets."""

    n: int
    # Whether adding a constant to psi leaves f unchanged, so that ordinary scaling is no gain.
    invariant = False
    # Whether its points have ``scale_hessians``, and whether re-solving gains where they have not.
    saddles = True
    resolves = False
    # The most rows, of n entries each, that psi may have.
    rows = 1

    @property
    def width(self) -> int:
        """The length of a psi that has one row for each term."""
        return self.n

    @abstractmethod
    def at(self, x: Array, psi: Array) -> Point:
        """Evaluate at x in [0, 1]^n, or raise ``DomainError``."""

    def initial_scale(self) -> Array:
        """A good psi to start from, with equal entries."""
        return np.zeros(self.width)

    def fitted(self, psi: Array) -> Array:
        """A scaling that was given, without the rows that are of no use here."""
        return psi[: self.rows * self.n]


class MatrixRelaxation(Relaxation):
    """One that equals ldet C[S,S] at every subset of size s. C must be positive definite."""

    def __init__(self, C: Array, s: int) -> None:
        self.C = C
        self.n = len(C)
        self.s = s


class Recipe(NamedTuple):
    """The smooth bound that a criterion is asked to be relaxed by.

    Attributes:
        create: Builds it from a matrix and the number of variables chosen.
        counts: Whether that number must be right. If not, it is only a hint.
        double: Whether each term's scaling has two rows.
    """

    name: str
    create: Callable[[Array, int], Relaxation]
    counts: bool = False
    double: bool = False
