"""Tune a bound by solving its relaxation repeatedly with any continuous solver.

x is the relaxed choice of variables. psi is the logarithm of the *scaling*, a vector of parameters
of the relaxation. Every scaling gives a valid bound, so it is tuned to make the bound low. A *part*
is a relaxation with its scaling, and a *mix* is a convex combination of parts. The outer loop is in
``scaling/resolve.py``. This file supplies its subproblem, which solves for x at one psi and returns
a *certificate*: a bound with the tangent plane that proves it.
"""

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


class CertifiedSubproblem:
    """Solves a relaxation at one scaling after another, each time from the last solution.

    Only the solver's point is trusted. The bound is the maximum over the constraints of the
    relaxation's tangent at that point.
    """

    def __init__(self, relaxation: Relaxation, region: Region, solver: Solver, start: Array):
        self.relaxation = relaxation
        self.region = region
        self.solver = solver
        self.centre = self.start = start

    def solve(self, psi: Array, limits: Limits) -> tuple[Certificate, Array]:
        """Maximise at this psi, and return the certificate and the objective's gradient in psi.

        If the relaxation is undefined at the solver's point, the tangent is taken at the original
        start.
        """
        region = self.region
        try:
            z = run(self.solver, NLP(self.relaxation, psi, region, self.start), limits)
            z = np.clip(z, region.lower, region.upper)
            point = self.relaxation.at(z[: region.n], psi)
        except DomainError:
            z = self.centre
            point = self.relaxation.at(self.centre[: region.n], psi)
        self.start = z
        cut = point.cut()
        bound = maximise(region, cut, limits).bound
        value = point.value + float(region.gain @ z) + region.offset
        converged = abs(bound - value) <= limits.tol
        return Certificate(bound, value, cut, z, psi, converged), point.scale_gradient()


class MixedRelaxation(Relaxation):
    """A mix as a single relaxation, so that one outer loop tunes its scalings and weights.

    Its parameters take the place of psi. They are the changes in each part's psi, followed by the
    logits of the weights. A part with a fixed scaling has no such parameters. A part with ordinary
    scaling, which moves entries of psi together, has one for each term of the criterion.
    """

    def __init__(self, parts: Sequence[ScaledRelaxation]) -> None:
        self.parts = parts
        self.n = parts[0].relaxation.n
        sizes = [{"fixed": 0, "ordinary": _term_count(p)}.get(p.scaling, len(p.psi)) for p in parts]
        self.ends = np.cumsum(sizes)

    def initial_scale(self) -> Array:
        return np.zeros(self.ends[-1] + len(self.parts))

    def unpack(self, parameters: Array) -> tuple[list[Array], Array]:
        """Convert the parameters to the list of the parts' psi, and the parts' weights."""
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
        return _MixedRelaxationPoint(points, weights, [part.scaling for part in self.parts])


def _term_count(part: ScaledRelaxation) -> int:
    """The number of terms in the part's criterion. Each has n entries of psi."""
    return len(part.psi) // part.relaxation.n


class _MixedRelaxationPoint(MixedPoint):
    """A ``MixedRelaxation`` evaluated at one x and one vector of parameters."""

    def __init__(self, points: Sequence[Point], weights: Array, scalings: list[str]) -> None:
        super().__init__(points, weights)
        self.scalings = scalings

    def scale_gradient(self) -> Array:
        """The gradient in the parameters: the changes in psi, and then the weights' logits."""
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
    if len(parts) == 1 and not (parts[0].scaling == "ordinary" and _term_count(parts[0]) > 1):
        relaxation, scaling, psi = parts[0]
        return resolve(
            CertifiedSubproblem(relaxation, region, solver, start), scaling, psi, limits, report
        )
    mix = MixedRelaxation(parts)
    subproblem = CertifiedSubproblem(mix, region, solver, start)

    def unpacked(found: Certificate) -> Certificate:
        scales, weights = mix.unpack(found.psi)
        return replace(found, psi=np.concatenate(scales), weights=tuple(weights.tolist()))

    psi = mix.initial_scale()
    return unpacked(resolve(subproblem, "generalized", psi, limits, lambda o: report(unpacked(o))))
