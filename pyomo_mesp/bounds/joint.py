"""The tuned path: one interior-point run that moves x, the scalings and the weights together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_mesp.bounds.scaling.kinks import has_kinks, kinked_saddle
from pyomo_mesp.bounds.scaling.saddle import Saddle
from pyomo_mesp.bounds.scaling.shift import ShiftSaddle
from pyomo_mesp.bounds.scaling.summed import SummedObjective
from pyomo_mesp.bounds.solvers.newton import Newton
from pyomo_mesp.bounds.solvers.objective import RelaxedObjective
from pyomo_mesp.bounds.weights import Mixture
from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.problem.certificate import Certificate, Report, ScaledRelaxation, restarted
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.augmented import holding
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.relaxations.summed import Summed
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError, Overdue
from pyomo_mesp.support.limits import Limits

# Iterations without progress after which a run counts as stalled.
_PATIENCE = 12


def tuner(part: ScaledRelaxation, patient: bool = False) -> RelaxedObjective:
    """The objective that optimises this part's scaling as Newton's method goes."""
    relaxation, scaling, psi = part
    if (
        scaling == "fixed"
        or not relaxation.saddles
        or (relaxation.invariant and scaling == "ordinary")
    ):
        return RelaxedObjective(relaxation, psi)
    if isinstance(relaxation, Summed):
        pairs = zip(relaxation.addends, relaxation.split(psi), strict=True)
        parts = [tuner(ScaledRelaxation(k.relaxation, scaling, own), patient) for k, own in pairs]
        return SummedObjective(relaxation, psi, parts)
    if has_kinks(relaxation):
        return kinked_saddle(relaxation, psi)
    held, augmented = holding(relaxation)
    if augmented is not None:
        return ShiftSaddle(held, augmented, psi, patient)
    return Saddle(relaxation, psi, tied=scaling == "ordinary")


def has_shift(relaxation: Relaxation) -> bool:
    return holding(relaxation)[1] is not None


def tune(
    parts: Sequence[ScaledRelaxation],
    region: Region,
    start: Array,
    limits: Limits,
    report: Report = lambda _: None,
    gap: float | None = None,
    patient: bool = False,
) -> Certificate:
    """The best cut met on the way. A run that stalls starts afresh from its best scalings.

    ``gap`` guesses how far ``start`` is from optimal; by default it is a cold start. ``patient``
    takes more steps, so that a shift's scaling does not stall.
    """
    gap = region.n / 4 if gap is None else gap
    left = limits.iterations(250)
    best = None
    for _ in range(3):
        objectives = [tuner(part, patient) for part in parts]
        objective = objectives[0] if len(parts) == 1 else Mixture(objectives)
        try:
            newton = Newton(objective, region, start, gap)
        except (DomainError, Overdue):
            if best is None:
                raise
            break
        best, steps = _run(newton, best, replace(limits, max_iter=left), report)
        left -= steps
        if best.converged or left <= 0 or limits.expired:
            break
        parts = restarted(parts, best.psi)
        start = best.z
        gap = min(max(abs(best.bound - best.value), 100 * limits.tol), 1.0)
    assert best is not None
    if region.extras or (region.rows and not best.converged):
        bound = min(best.bound, maximise(region, best.cut, limits).bound)
        met = best.converged and bound - best.value <= limits.tol
        best = replace(best, bound=bound, converged=met)
        report(best)
    return best


def _run(
    newton: Newton, best: Certificate | None, limits: Limits, report: Report
) -> tuple[Certificate, int]:
    # Half the tolerance, as the distance to the best scaling is only an estimate.
    tol = limits.tol / 2
    steps = 0
    idle = 0
    lowest = np.inf
    while True:
        if best is None or newton.bound <= best.bound + tol / 10 or newton.gap <= tol:
            best = _keep(best, newton)
        report(best)
        if steps >= limits.iterations(0) or idle >= _PATIENCE or limits.expired:
            return best, steps
        try:
            moved = newton.step(tol)
        except DomainError:
            return best, max(steps, 1)
        except Overdue:
            # There is no time for another run either.
            return best, limits.iterations(0)
        error = newton.gap + newton.slack
        if not moved:
            return replace(best, converged=error <= limits.tol), max(steps, 1)
        improved = error < 0.9 * lowest or newton.bound < best.bound - max(tol, 0.01 * error)
        steps = steps + 1
        idle = 0 if improved else idle + 1
        lowest = min(lowest, error)


def _keep(best: Certificate | None, newton: Newton) -> Certificate:
    objective = newton.objective
    new = Certificate(
        newton.bound, newton.value, newton.cut, newton.solution, objective.psi, False,
        objective.weights,
    )  # fmt: skip
    if best is not None and best.bound < new.bound and not newton.region.extras:
        return replace(best, z=new.z, value=new.value)
    return new
