"""The relaxation of a weighted sum of criteria, as the weighted sum of its terms' relaxations.

x is the relaxed choice among n variables, and each term depends on some of them. A *cut* is a
linear function, constant + slope . x, that is at least a criterion at every subset. The terms' cuts
add up to a cut for the sum.

Each term has its own scaling. The sum's scaling psi is a flattened array of shape (terms, depth,
n), where the *depth* is 2 for double scaling and otherwise 1. A term uses only the entries of its
own variables.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.relaxations.base import Point, Probe, Relaxation
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS


class Addend(NamedTuple):
    """One term of the sum, with its relaxation.

    Attributes:
        place: The term's position in the sum, which selects its part of psi.
        variables: The entries of x that are the term's variables.
    """

    place: int
    variables: Indices
    weight: float
    relaxation: Relaxation


def lifted(
    constants: Any, slopes: Array, variables: Indices, weight: float, n: int
) -> tuple[Array, Array]:
    """Multiply a term's cut by its weight, and restate it in all n variables.

    ``constants`` and ``slopes`` describe one cut, or several with a row for each. The result is the
    pair (constants, slopes) in the same form, with the constants rounded up.
    """
    whole = np.zeros((*slopes.shape[:-1], n))
    whole[..., variables] = weight * slopes
    return weight * (constants + 8 * EPS * (np.abs(constants) + np.abs(slopes).sum(-1))), whole


def total_cut(n: int, constant: float, terms: Iterable[tuple[Cut, Indices, float]]) -> Cut:
    """The cut for ``constant`` plus a weighted sum, from each term's (cut, variables, weight)."""
    constant = constant + 4 * EPS * abs(constant)
    slope = np.zeros(n)
    for cut, variables, weight in terms:
        term_cut = lifted(cut.constant, cut.slope, variables, weight, n)
        constant = constant + float(term_cut[0])
        slope = slope + term_cut[1]
    return Cut(constant, slope)


class Summed(Relaxation):
    """The relaxation f = constant + the weighted sum of the addends' relaxations.

    Attributes:
        places: The number of terms. It includes those of zero weight, which have a part of psi but
            no addend.
        double: Whether the initial scaling has depth 2.
    """

    def __init__(
        self, n: int, constant: float, addends: Sequence[Addend], places: int, double: bool
    ) -> None:
        self.n = n
        self.constant = constant
        self.addends = addends
        self.places = places
        self.double = double
        self.resolves = any(addend.relaxation.resolves for addend in addends)

    @property
    def width(self) -> int:
        return self.places * self.n

    def fitted(self, psi: Array) -> Array:
        """Adapt a psi that the user gave. One that covers a single term is repeated for each."""
        return np.tile(psi, self.places) if len(psi) < self.width else psi

    def split(self, psi: Array) -> list[Array]:
        """Each addend's own scaling, taken from the sum's psi."""
        rows = psi.reshape(self.places, -1, self.n)
        return [
            rows[k, : relaxation.rows, variables].T.ravel()
            for k, variables, _, relaxation in self.addends
        ]

    def join(self, scales: Sequence[Array], depth: int) -> Array:
        """The sum's psi, built from the addends' own scalings. Unused entries are zero."""
        rows = np.zeros((self.places, depth, self.n))
        for (k, variables, _, relaxation), psi in zip(self.addends, scales, strict=True):
            rows[k][: len(psi) // relaxation.n, variables] = psi.reshape(-1, relaxation.n)
        return rows.ravel()

    def depth(self, psi: Array) -> int:
        """The number of rows, of n entries each, that this psi has for each term."""
        return len(psi) // self.width

    def initial_scale(self) -> Array:
        return self.join([k.relaxation.initial_scale() for k in self.addends], 1 + self.double)

    def at(self, x: Array, psi: Array) -> SummedPoint:
        pairs = zip(self.addends, self.split(psi), strict=True)
        return SummedPoint(self, [k.relaxation.at(x[k.variables], own) for k, own in pairs], psi)

    def total(self, vectors: Sequence[Array]) -> Array:
        """The weighted sum of a vector for each addend, such as its gradient, on all of x."""
        whole = np.zeros(self.n)
        for term, vector in zip(self.addends, vectors, strict=True):
            whole[term.variables] += term.weight * vector
        return whole

    def assemble(self, matrices: Sequence[Array]) -> Array:
        """The weighted sum of a matrix for each addend, such as its Hessian, on all of x."""
        whole = np.zeros((self.n, self.n))
        for term, matrix in zip(self.addends, matrices, strict=True):
            whole[np.ix_(term.variables, term.variables)] += term.weight * matrix
        return whole

    def total_cut(self, cuts: Sequence[Cut]) -> Cut:
        """The cut for the sum, from a cut for each addend."""
        pairs = zip(cuts, self.addends, strict=True)
        return total_cut(self.n, self.constant, ((cut, k.variables, k.weight) for cut, k in pairs))


class SummedPoint(Point):
    """The sum's relaxation at one x and psi. ``points`` has each addend's own point."""

    def __init__(self, summed: Summed, points: Sequence[Point], psi: Array) -> None:
        self.summed = summed
        self.points = points
        self.psi = psi
        self.pairs = list(zip(summed.addends, points, strict=True))
        self.value = summed.constant + sum(k.weight * point.value for k, point in self.pairs)
        self.gradient = summed.total([point.gradient for point in points])
        self.guides_branching = all(point.guides_branching for point in points)

    def hessian(self) -> Array:
        return self.summed.assemble([point.hessian() for point in self.points])

    def curvature(self) -> Array:
        return self.summed.assemble([point.curvature() for point in self.points])

    def scale_gradient(self) -> Array:
        slopes = [term.weight * point.scale_gradient() for term, point in self.pairs]
        return self.summed.join(slopes, self.summed.depth(self.psi))

    def rescaled(self, psi: Array) -> Array:
        scales = [
            k.rescaled(own) for k, own in zip(self.points, self.summed.split(psi), strict=True)
        ]
        return self.summed.join(scales, self.summed.depth(psi))

    def cut(self) -> Cut:
        return self.summed.total_cut([point.cut() for point in self.points])

    def strongest(self) -> Cut:
        return self.summed.total_cut([point.strongest() for point in self.points])

    def probe(self) -> Probe:
        """The sum's cut, and cuts for the subproblems that fix one variable to 1 or to 0.

        A subproblem's cut is the sum's cut, plus the weighted change that fixing the variable makes
        to each term's cut.
        """
        n = self.summed.n
        probes = [point.probe() for point in self.points]
        cut = self.summed.total_cut([probe.cut for probe in probes])
        sides: list[tuple[Array, Array] | None] = [None, None]
        for (term, _), (term_cut, *children) in zip(self.pairs, probes, strict=True):
            for side, cuts in enumerate(children):
                if cuts is not None:
                    whole = sides[side] or (np.full(n, cut.constant), np.tile(cut.slope, (n, 1)))
                    change = cuts[0] - term_cut.constant, cuts[1] - term_cut.slope
                    gains = lifted(*change, term.variables, term.weight, n)
                    whole[0][term.variables] += gains[0] + 8 * EPS * term.weight * abs(
                        term_cut.constant
                    )
                    whole[1][term.variables] += gains[1]
                    sides[side] = whole
        return Probe(cut, *sides)
