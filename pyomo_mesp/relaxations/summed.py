"""A weighted sum, relaxed term by term. Cuts add, and each term has its own scaling.

psi has one or two rows of length n for each term, of which the term uses its own columns.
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
    """The relaxation of the term in this ``place`` of the sum, whose x are these ``variables``."""

    place: int
    variables: Indices
    weight: float
    relaxation: Relaxation


def lifted(
    constants: Any, slopes: Array, variables: Indices, weight: float, n: int
) -> tuple[Array, Array]:
    """One term's cut, or a row for each of several, weighted and in all n variables."""
    whole = np.zeros((*slopes.shape[:-1], n))
    whole[..., variables] = weight * slopes
    return weight * (constants + 8 * EPS * (np.abs(constants) + np.abs(slopes).sum(-1))), whole


def total_cut(n: int, constant: float, terms: Iterable[tuple[Cut, Indices, float]]) -> Cut:
    """The cut on a sum, from each term's cut, variables and weight."""
    constant = constant + 4 * EPS * abs(constant)
    slope = np.zeros(n)
    for cut, variables, weight in terms:
        own = lifted(cut.constant, cut.slope, variables, weight, n)
        constant = constant + float(own[0])
        slope = slope + own[1]
    return Cut(constant, slope)


class Summed(Relaxation):
    """``places`` counts the terms, also those that have no weight and so no addend."""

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
        """A scaling for one term serves them all."""
        return np.tile(psi, self.places) if len(psi) < self.width else psi

    def split(self, psi: Array) -> list[Array]:
        rows = psi.reshape(self.places, -1, self.n)
        return [rows[k, : own.rows, variables].T.ravel() for k, variables, _, own in self.addends]

    def join(self, scales: Sequence[Array], depth: int) -> Array:
        rows = np.zeros((self.places, depth, self.n))
        for (k, variables, _, own), psi in zip(self.addends, scales, strict=True):
            rows[k][: len(psi) // own.n, variables] = psi.reshape(-1, own.n)
        return rows.ravel()

    def depth(self, psi: Array) -> int:
        return len(psi) // self.width

    def initial_scale(self) -> Array:
        return self.join([k.relaxation.initial_scale() for k in self.addends], 1 + self.double)

    def at(self, x: Array, psi: Array) -> SummedPoint:
        pairs = zip(self.addends, self.split(psi), strict=True)
        return SummedPoint(self, [k.relaxation.at(x[k.variables], own) for k, own in pairs], psi)

    def total(self, vectors: Sequence[Array]) -> Array:
        """The weighted sum of the terms' gradients."""
        whole = np.zeros(self.n)
        for term, own in zip(self.addends, vectors, strict=True):
            whole[term.variables] += term.weight * own
        return whole

    def assemble(self, matrices: Sequence[Array]) -> Array:
        """The weighted sum of their Hessians."""
        whole = np.zeros((self.n, self.n))
        for term, own in zip(self.addends, matrices, strict=True):
            whole[np.ix_(term.variables, term.variables)] += term.weight * own
        return whole

    def total_cut(self, cuts: Sequence[Cut]) -> Cut:
        pairs = zip(cuts, self.addends, strict=True)
        return total_cut(self.n, self.constant, ((cut, k.variables, k.weight) for cut, k in pairs))


class SummedPoint(Point):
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
        """Each child's cut is the sum's, with what every term gains in that child."""
        n = self.summed.n
        probes = [point.probe() for point in self.points]
        cut = self.summed.total_cut([probe.cut for probe in probes])
        sides: list[tuple[Array, Array] | None] = [None, None]
        for (term, _), (own, *children) in zip(self.pairs, probes, strict=True):
            for side, cuts in enumerate(children):
                if cuts is not None:
                    whole = sides[side] or (np.full(n, cut.constant), np.tile(cut.slope, (n, 1)))
                    change = cuts[0] - own.constant, cuts[1] - own.slope
                    gains = lifted(*change, term.variables, term.weight, n)
                    whole[0][term.variables] += gains[0] + 8 * EPS * term.weight * abs(own.constant)
                    whole[1][term.variables] += gains[1]
                    sides[side] = whole
        return Probe(cut, *sides)
