"""From a choice of relaxations, scaling, solver and method to the optimiser that serves it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_mesp.bounding import registry, working_set
from pyomo_mesp.bounding.joint import has_shift, tune
from pyomo_mesp.bounding.subproblem import retune
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.relaxations.linx import DoubleLinx
from pyomo_mesp.relaxations.protocol import Outcome, Part, Report, restarted
from pyomo_mesp.results import Array
from pyomo_mesp.runtime import Limits, blas_threads
from pyomo_mesp.solvers import newton
from pyomo_mesp.solvers.base import Solver


@dataclass(frozen=True)
class Job:
    """One bound to compute on a linear region that is not empty.

    Attributes:
        scaling: A name, or the log-scaling to hold.
        solver: The solver to re-solve with. None takes the tuned path.
        start: A z at which every relaxation is defined.
        warm: An earlier outcome of the same relaxations on a similar problem.
        report: Hears each outcome on the way.
    """

    covariance: Covariance
    region: Region
    scaling: str | Array
    solver: Solver | None
    start: Array
    limits: Limits
    report: Report = lambda _: None
    warm: Outcome | None = None


def part_for(name: str, C: Array, region: Region, scaling: str | Array, alone: bool = True) -> Part:
    """The named relaxation under the scaling, which is dropped where it can gain nothing."""
    relaxation: Relaxation
    if name == "linx" and isinstance(scaling, str) and scaling == "double":
        relaxation = DoubleLinx(C, region.s)
    else:
        relaxation = registry.create(name, C, region.s)
    if not isinstance(scaling, str):
        return Part(relaxation, "fixed", scaling)
    if scaling == "none" or (relaxation.invariant and scaling == "ordinary"):
        return Part(relaxation, "fixed", np.zeros(len(C)))
    if relaxation.invariant and alone and not has_shift(relaxation) and _is_plain(region):
        return Part(relaxation, "fixed", np.zeros(len(C)))
    kind = "ordinary" if scaling == "ordinary" else "generalized"
    return Part(relaxation, kind, relaxation.initial_scale())


def _is_plain(region: Region) -> bool:
    """With nothing but the cardinality row, Upsilon = e is stationary for DDFact, so optimal."""
    n = region.n
    return not (region.rows or region.gain.any() or (region.lower[:n] == region.upper[:n]).any())


def single(name: str, job: Job) -> Outcome:
    """The bound of one relaxation other than BQP."""
    covariance, region, scaling = job.covariance, job.region, job.scaling
    sparse = job.solver is None and working_set.pays(region.n, region.s)
    # A singular matrix leaves the augmented bound no shift.
    if sparse and (name == "ddfact" or (name == "augmented" and not covariance.invertible)):
        psi = np.zeros(region.n) if isinstance(scaling, str) else scaling
        free = isinstance(scaling, str) and scaling in ("generalized", "double")
        scale = None if free and not _is_plain(region) else psi
        return working_set.solve_sparse(
            covariance, region, scale, job.start, job.limits, job.report
        )
    part = part_for(name, covariance.dominant(), region, scaling)
    found = optimise([part], job)
    if has_shift(part.relaxation) and part.scaling != "fixed" and not job.limits.expired:
        # This bound is not convex in its scaling, so a stationary one may still be worse.
        plain = Part(part.relaxation, "fixed", np.zeros(region.n))
        if plain.relaxation.at(found.z[: region.n], plain.psi).value < _entropy(found, region):
            found = better(found, optimise([plain], replace(job, warm=None)))
    return found


def _entropy(outcome: Outcome, region: Region) -> float:
    return outcome.bound - float(region.gain @ outcome.z) - region.offset


def optimise(parts: Sequence[Part], job: Job) -> Outcome:
    """The best scalings and weights of these parts."""
    region, limits, start, gap = job.region, job.limits, job.start, None
    if job.warm is not None and len(job.warm.psi) == sum(len(part.psi) for part in parts):
        parts = restarted(parts, job.warm.psi)
        # Presolve may have left the earlier problem other columns after x.
        shared = region.size if len(job.warm.z) == region.size else region.n
        start, gap = np.append(job.warm.z[:shared], start[shared:]), 1.0
    with blas_threads(region.n):
        if job.solver is not None:
            return retune(parts, region, job.solver, job.start, limits, job.report)
        found = tune(parts, region, start, limits, job.report, gap)
        if found.converged or limits.expired or limits.max_iter is not None or len(parts) > 1:
            return found
        # The slower outer loop needs no more than a concave solve at each scaling.
        parts, brief = restarted(parts, found.psi), replace(limits, max_iter=30)
        return better(found, retune(parts, region, newton.maximise, found.z, brief, job.report))


def better(first: Outcome, second: Outcome) -> Outcome:
    """The lower bound, which has converged if either has."""
    lower = second if second.bound < first.bound else first
    return replace(lower, converged=first.converged or second.converged)
