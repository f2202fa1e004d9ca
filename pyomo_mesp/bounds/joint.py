"""Tune a bound in one interior-point run, which moves x, the scalings and the weights together.

x is the relaxed choice of variables, and z is x followed by the model's other variables. A *part*
is a concave relaxation with its scaling. psi is the logarithm of the *scaling*, a vector of
parameters of the relaxation. Every scaling gives a valid bound, so it is tuned to make the bound
low. *Ordinary* scaling moves all entries of psi together, and *generalized* scaling moves each on
its own. Several parts are combined with convex *weights*, which are tuned too. A *cut* is a linear
function of x that bounds the criterion from above at every subset. A *certificate* holds a cut, the
bound that it proves, and the relaxed solution.

The *shift* is the least eigenvalue that the augmented bound subtracts from the scaled covariance.
It is not smooth in psi, and so needs a special treatment.
"""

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


class JointTuningParams:
    """The test for a stalled run.

    Attributes:
        stall_iterations: A run has stalled after this many iterations without progress.
    """

    stall_iterations = 12


def tuning_objective(part: ScaledRelaxation, patient: bool = False) -> RelaxedObjective:
    """The objective for Newton's method that tunes this part's scaling while x is optimised.

    The scaling stays fixed if it is meant to, or if tuning it is impossible or useless. ``patient``
    is as in ``tune``.
    """
    relaxation, scaling, psi = part
    if (
        scaling == "fixed"
        or not relaxation.saddles
        or (relaxation.invariant and scaling == "ordinary")
    ):
        return RelaxedObjective(relaxation, psi)
    if isinstance(relaxation, Summed):
        pairs = zip(relaxation.addends, relaxation.split(psi), strict=True)
        parts = [
            tuning_objective(ScaledRelaxation(k.relaxation, scaling, own), patient)
            for k, own in pairs
        ]
        return SummedObjective(relaxation, psi, parts)
    if has_kinks(relaxation):
        return kinked_saddle(relaxation, psi)
    held, augmented = holding(relaxation)
    if augmented is not None:
        return ShiftSaddle(held, augmented, psi, patient)
    return Saddle(relaxation, psi, tied=scaling == "ordinary")


def has_shift(relaxation: Relaxation) -> bool:
    """Whether the relaxation is the augmented bound or its complement."""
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
    """Optimise x, the scalings and the weights, and return the best certificate found.

    A run that stalls is restarted from its best scalings, at most twice.

    Args:
        report: Called with the best certificate so far, at each step.
        gap: A guess at how far ``start`` is from optimal. None means a cold start.
        patient: Whether to lower the barrier more slowly for a part that has a shift. That takes
            more steps, but keeps its scaling from stalling.
    """
    gap = region.n / 4 if gap is None else gap
    steps_left = limits.iterations(250)
    best = None
    for _ in range(3):
        objectives = [tuning_objective(part, patient) for part in parts]
        objective = objectives[0] if len(parts) == 1 else Mixture(objectives)
        try:
            newton = Newton(objective, region, start, gap)
        except (DomainError, Overdue):
            if best is None:
                raise
            break
        best, steps = _run(newton, best, replace(limits, max_iter=steps_left), report)
        steps_left -= steps
        if best.converged or steps_left <= 0 or limits.expired:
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
    """Take Newton steps until they converge, stall or reach a limit.

    Returns the best certificate, counting ``best``, and the number of steps to deduct from the
    iteration limit.
    """
    # Aim for half the tolerance, because the distance to the best scaling is only an estimate.
    tol = limits.tol / 2
    steps = 0
    steps_without_progress = 0
    lowest_error = np.inf
    while True:
        if best is None or newton.bound <= best.bound + tol / 10 or newton.gap <= tol:
            best = _updated_best(best, newton)
        report(best)
        if (
            steps >= limits.iterations(0)
            or steps_without_progress >= JointTuningParams.stall_iterations
            or limits.expired
        ):
            return best, steps
        try:
            moved = newton.step(tol)
        except DomainError:
            return best, max(steps, 1)
        except Overdue:
            # There is no time for another run either.
            return best, limits.iterations(0)
        error = newton.gap + newton.scaling_error
        if not moved:
            return replace(best, converged=error <= limits.tol), max(steps, 1)
        improved = error < 0.9 * lowest_error or newton.bound < best.bound - max(tol, 0.01 * error)
        steps = steps + 1
        steps_without_progress = 0 if improved else steps_without_progress + 1
        lowest_error = min(lowest_error, error)


def _updated_best(best: Certificate | None, newton: Newton) -> Certificate:
    """A certificate for Newton's current iterate.

    If ``best`` has a lower bound and z is x alone, its bound and cut are kept, and only the
    solution and its value are updated.
    """
    objective = newton.objective
    new = Certificate(
        newton.bound,
        newton.value,
        newton.cut,
        newton.solution,
        objective.psi,
        False,
        objective.weights,
    )
    if best is not None and best.bound < new.bound and not newton.region.extras:
        return replace(best, z=new.z, value=new.value)
    return new
