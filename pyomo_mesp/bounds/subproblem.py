"""Any continuous solver as a subproblem of the outer loop, with each answer certified."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_mesp.bounds.scaling.resolve import resolve
from pyomo_mesp.bounds.solvers.base import Solver, run
from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.bounds.weights import MixedPoint
from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.problem.certificate import Certificate, Report, ScaledRelaxation
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits


class Certified:
    """A ``Subproblem``. Only the solver's x is used; the bound is the tangent's maximum."""

    def __init__(self, relaxation: Relaxation, region: Region, solver: Solver, start: Array):
        self.relaxation = relaxation
        self.region = region
        self.solver = solver
        self.centre = self.start = start

    def solve(self, psi: Array, limits: Limits) -> tuple[Certificate, Array]:
        region = self.region
        try:
            z = run(self.solver, NLP(self.relaxation, psi, region, self.start), limits)
            z = np.clip(z, region.lower, region.upper)
            point = self.relaxation.at(z[: region.n], psi)
        except DomainError:
            z, point = self.centre, self.relaxation.at(self.centre[: region.n], psi)
        self.start, cut = z, point.cut()
        bound = maximise(region, cut, limits).bound
        value = point.value + float(region.gain @ z) + region.offset
        converged = abs(bound - value) <= limits.tol
        return Certificate(bound, value, cut, z, psi, converged), point.scale_gradient()


class Blend(Relaxation):
    """A mix as one relaxation, whose parameters are the free scalings and the weights' logits.

    Under ordinary scaling, each term of a sum has one factor of its own.
    """

    def __init__(self, parts: Sequence[ScaledRelaxation]) -> None:
        self.parts = parts
        self.n = parts[0].relaxation.n
        sizes = [{"fixed": 0, "ordinary": _terms(p)}.get(p.scaling, len(p.psi)) for p in parts]
        self.ends = np.cumsum(sizes)

    def initial_scale(self) -> Array:
        return np.zeros(self.ends[-1] + len(self.parts))

    def unpack(self, parameters: Array) -> tuple[list[Array], Array]:
        *moves, logits = np.split(parameters, self.ends)
        weights = np.exp(logits - logits.max())
        scales = [
            part.psi + move.repeat(len(part.psi) // len(move)) if len(move) else part.psi
            for part, move in zip(self.parts, moves, strict=True)
        ]
        return scales, weights / weights.sum()

    def at(self, x: Array, psi: Array) -> Point:
        scales, weights = self.unpack(psi)
        points = [p.relaxation.at(x, q) for p, q in zip(self.parts, scales, strict=True)]
        return _BlendPoint(points, weights, [part.scaling for part in self.parts])


def _terms(part: ScaledRelaxation) -> int:
    return len(part.psi) // part.relaxation.n


class _BlendPoint(MixedPoint):
    def __init__(self, points: Sequence[Point], weights: Array, scalings: list[str]) -> None:
        super().__init__(points, weights)
        self.scalings = scalings

    def scale_gradient(self) -> Array:
        slopes = []
        for point, weight, scaling in zip(self.points, self.weights, self.scalings, strict=True):
            if scaling != "fixed":
                slope = weight * point.scale_gradient()
                by_term = slope.reshape(-1, len(point.gradient)).sum(axis=1)
                slopes.append(by_term if scaling == "ordinary" else slope)
        values = np.array([point.value for point in self.points])
        return np.concatenate((*slopes, self.weights * (values - self.value)))


def retune(
    parts: Sequence[ScaledRelaxation],
    region: Region,
    solver: Solver,
    start: Array,
    limits: Limits,
    report: Report,
) -> Certificate:
    """Optimise the scalings, and the weights of a mix, by re-solving with this solver."""
    if len(parts) == 1 and not (parts[0].scaling == "ordinary" and _terms(parts[0]) > 1):
        relaxation, scaling, psi = parts[0]
        return resolve(Certified(relaxation, region, solver, start), scaling, psi, limits, report)
    blend = Blend(parts)
    subproblem = Certified(blend, region, solver, start)

    def unpacked(found: Certificate) -> Certificate:
        scales, weights = blend.unpack(found.psi)
        return replace(found, psi=np.concatenate(scales), weights=tuple(weights.tolist()))

    psi = blend.initial_scale()
    return unpacked(resolve(subproblem, "generalized", psi, limits, lambda o: report(unpacked(o))))
