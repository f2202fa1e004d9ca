"""A sum of entropies, relaxed term by term. Cuts add, and each term has its own scaling.

psi has one or two rows of length n for each term, of which the term uses its own columns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_mesp.criteria.sums import EntropySum, Term
from pyomo_mesp.relaxations.base import Point, Probe, Relaxation
from pyomo_mesp.results import Array, Cut
from pyomo_mesp.rounding import EPS


class Addend(NamedTuple):
    """The term in this ``place`` of the sum, and the relaxation of its picks."""

    place: int
    term: Term
    relaxation: Relaxation

    def picks(self, x: Array) -> Array:
        return 1.0 - x[self.term.variables] if self.term.flipped else x[self.term.variables]

    def move(self, dx: Array) -> Array:
        return -dx[self.term.variables] if self.term.flipped else dx[self.term.variables]


class Summed(Relaxation):
    def __init__(self, C: EntropySum, s: int, relax: Callable[[Term], Relaxation]) -> None:
        self.sum, self.n, self.s = C, C.n, s
        live = C.live
        self.addends = [
            Addend(k, term, relax(term)) for k, term in enumerate(C.terms) if term in live
        ]
        self.resolves = any(addend.relaxation.resolves for addend in self.addends)

    def split(self, psi: Array) -> list[Array]:
        rows = psi.reshape(len(self.sum.terms), -1, self.n)
        return [rows[k, : own.rows, term.variables].T.ravel() for k, term, own in self.addends]

    def join(self, scales: Sequence[Array], depth: int) -> Array:
        rows = np.zeros((len(self.sum.terms), depth, self.n))
        for (k, term, own), psi in zip(self.addends, scales, strict=True):
            rows[k][: len(psi) // own.n, term.variables] = psi.reshape(-1, own.n)
        return rows.ravel()

    def depth(self, psi: Array) -> int:
        return len(psi) // (self.n * len(self.sum.terms))

    def initial_scale(self, depth: int = 1) -> Array:
        return self.join([addend.relaxation.initial_scale() for addend in self.addends], depth)

    def at(self, x: Array, psi: Array) -> SummedPoint:
        pairs = zip(self.addends, self.split(psi), strict=True)
        return SummedPoint(self, [k.relaxation.at(k.picks(x), own) for k, own in pairs], psi)

    def total(self, vectors: Sequence[Array]) -> Array:
        """The weighted sum of the terms' gradients."""
        whole = np.zeros(self.n)
        for (_, term, _), own in zip(self.addends, vectors, strict=True):
            whole[term.variables] += own * (-term.weight if term.flipped else term.weight)
        return whole

    def assemble(self, matrices: Sequence[Array]) -> Array:
        """The same of their Hessians."""
        whole = np.zeros((self.n, self.n))
        for (_, term, _), own in zip(self.addends, matrices, strict=True):
            whole[np.ix_(term.variables, term.variables)] += term.weight * own
        return whole


class SummedPoint(Point):
    def __init__(self, summed: Summed, points: Sequence[Point], psi: Array) -> None:
        self.summed, self.points, self.psi = summed, points, psi
        self.pairs = [(k.term, point) for k, point in zip(summed.addends, points, strict=True)]
        self.value = summed.sum.constant + sum(k.weight * point.value for k, point in self.pairs)
        self.gradient = summed.total([point.gradient for point in points])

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
        return self.summed.sum.total_cut([point.cut() for point in self.points])

    def strongest(self) -> Cut:
        return self.summed.sum.total_cut([point.strongest() for point in self.points])

    def probe(self) -> Probe:
        """Each child's cut is the sum's, with what every term gains in that child."""
        n, probes = self.summed.n, [point.probe() for point in self.points]
        cut = self.summed.sum.total_cut([probe.cut for probe in probes])
        sides: list[tuple[Array, Array] | None] = [None, None]
        for (term, _), (own, *children) in zip(self.pairs, probes, strict=True):
            for side, cuts in enumerate(children[::-1] if term.flipped else children):
                if cuts is not None:
                    whole = sides[side] or (np.full(n, cut.constant), np.tile(cut.slope, (n, 1)))
                    gains = term.in_x(cuts[0] - own.constant, cuts[1] - own.slope, n)
                    whole[0][term.variables] += gains[0] + 8 * EPS * term.weight * abs(own.constant)
                    whole[1][term.variables] += gains[1]
                    sides[side] = whole
        return Probe(cut, *sides)
