"""The interface of a relaxation, and of its value and derivatives at one point.

The problem is to choose a subset S of s of the n variables so as to maximise a criterion, such as
the log-determinant ldet C[S,S] of a covariance C. The vector x is 1 on S and 0 elsewhere.

A *relaxation* is a function f, concave in x on [0, 1]^n, that is at least the criterion at every
subset. It also depends on a positive *scaling* vector Upsilon, which is given as psi =
log(Upsilon). Every scaling gives a valid bound, so psi is tuned to make the bound low. *Ordinary*
scaling keeps all the entries of psi equal. psi is a flat array, made of one or more *rows* of n
entries.

A *cut* is a linear function, constant + slope . x, that is at least the criterion at every subset.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.results import Cut


class Probe(NamedTuple):
    """A cut for all subsets, and sharper cuts for the subsets with or without each variable.

    Attributes:
        cut: The cut that holds for every subset.
        inside: A pair (constants, slopes), in which ``constants[i]`` and ``slopes[i]`` make a cut
            for the subsets that contain variable i. None if nothing is sharper than ``cut``.
        outside: The same for the subsets that do not contain variable i.
    """

    cut: Cut
    inside: tuple[Array, Array] | None = None
    outside: tuple[Array, Array] | None = None


class Point(ABC):
    """A relaxation f evaluated at one x and one psi.

    ``value`` and ``gradient`` are computed on construction, and everything else on demand.

    Attributes:
        value: The value of f.
        gradient: The gradient of f in x.
        guides_branching: Whether branch and bound should choose its branching variable by this
            relaxation's curvature, when it uses the relaxation in place of the usual linx bound. If
            not, it branches on the most fractional x.
    """

    value: float
    gradient: Array
    guides_branching = False

    @abstractmethod
    def hessian(self) -> Array:
        """The exact Hessian in x, as a new array."""

    @abstractmethod
    def scale_gradient(self) -> Array:
        """The gradient in psi."""

    @abstractmethod
    def cut(self) -> Cut:
        """The tangent plane of f at x, raised enough to be a valid cut despite rounding."""

    def curvature(self) -> Array:
        """Minus the Hessian in x, as a new array, to the accuracy that Newton's method needs."""
        return -self.hessian()

    def scale_hessians(self) -> tuple[Array, Array]:
        """The second derivatives in (psi, psi) and (psi, x), for the saddle-point method."""
        raise NotImplementedError

    def rescaled(self, psi: Array) -> Array:
        """An improved psi for this x, given the psi at which this point was evaluated.

        By default no improvement is known, and psi is returned unchanged.
        """
        return psi

    def strongest(self) -> Cut:
        """The tightest cut that this point can give.

        It need not be the tangent at this psi, and may correspond to a better scaling.
        """
        return self.cut()

    def probe(self) -> Probe:
        """The tightest cut, with cuts for the subproblems that fix one variable to 1 or to 0."""
        return Probe(self.strongest())


class Relaxation(ABC):
    """A function f, concave in x on [0, 1]^n, that is at least the criterion at every subset.

    Attributes:
        invariant: Whether adding a constant to psi leaves f unchanged, so that ordinary scaling
            gains nothing.
        saddles: Whether its points implement ``scale_hessians``, so that x and psi can be optimised
            together by the saddle-point method.
        resolves: Whether, without those second derivatives, it pays to tune psi in an outer loop
            that solves for x again at each psi.
        rows: The most rows, of n entries each, that psi may have. It does not apply to a sum.
    """

    n: int
    invariant = False
    saddles = True
    resolves = False
    rows = 1

    @property
    def width(self) -> int:
        """The length of psi with one row for each term of the criterion. Only sums have several."""
        return self.n

    @abstractmethod
    def at(self, x: Array, psi: Array) -> Point:
        """Evaluate at x in [0, 1]^n, or raise ``DomainError``."""

    def initial_scale(self) -> Array:
        """A good psi to start from. Its entries are equal, except in a sum or with two rows."""
        return np.zeros(self.width)

    def fitted(self, psi: Array) -> Array:
        """Adapt a psi that the user gave, by dropping the rows that this relaxation cannot use."""
        return psi[: self.rows * self.n]


class MatrixRelaxation(Relaxation):
    """A relaxation of ldet C[S,S] for the subsets of size s. C must be positive definite."""

    def __init__(self, C: Array, s: int) -> None:
        self.C = C
        self.n = len(C)
        self.s = s


class Recipe(NamedTuple):
    """Tells a criterion which kind of relaxation to build.

    Attributes:
        name: The name of the bound, such as "linx".
        create: Builds the relaxation from a covariance matrix and the size s of the subset.
        counts: Whether the relaxation is valid only for subsets of exactly that size. If not, s is
            only a hint.
        double: Whether to use double scaling, in which psi has two rows for each term of the
            criterion.
    """

    name: str
    create: Callable[[Array, int], Relaxation]
    counts: bool = False
    double: bool = False
