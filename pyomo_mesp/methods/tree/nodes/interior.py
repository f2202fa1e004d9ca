"""Any relaxation on any region, by the interior-point method: slower, but it always applies."""

import numpy as np

from pyomo_mesp.bounds.joint import tuner
from pyomo_mesp.bounds.solvers.newton import Newton
from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.methods.tree.nodes.base import NodeSolution, free_bound
from pyomo_mesp.methods.tree.nodes.prediction import predict
from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.limits import Limits

_STEPS = 25


def solve(
    criterion: Criterion,
    region: Region,
    warm: WarmStart,
    target: float,
    limits: Limits,
    rescale: bool,
    share: float = 0.3,
) -> NodeSolution | float:
    """A bound at or below the target, or what branching needs.

    It stops once its error is this ``share`` of the distance to the target.
    """
    n = region.n
    psi = warm.psi.ravel()
    part = warm.relax(criterion, region, "double" if rescale else psi)._replace(psi=psi)
    start = np.clip(np.append(warm.x, np.zeros(region.extras)), region.lower, region.upper)
    newton = Newton(tuner(part), region, start, gap=1.0)
    for _ in range(_STEPS):
        if newton.bound <= target:
            return newton.bound
        error = newton.gap + newton.slack
        enough = share * min(newton.value - target, 1.0)
        if error < enough or limits.expired or not newton.step(1e-7):
            break
    point = newton.objective.point
    multipliers = newton.multipliers
    cut = point.strongest()
    bound = free_bound(region, cut, multipliers)
    if region.rows or region.extras:
        top = maximise(region, cut, limits)
        if top.bound < bound:
            bound = top.bound
            multipliers = top.multipliers
    if (bound := min(bound, newton.bound)) <= target:
        return bound
    solved = WarmStart(warm.name, newton.x, newton.objective.psi.reshape(-1, n), multipliers)
    H = point.curvature()
    H.flat[:: n + 1] += 1e-3
    scores, drop, towards = predict(criterion, H, np.ones((1, n)), solved)
    estimate = min(newton.value, bound)
    return NodeSolution(bound, estimate, point, solved, scores, drop, towards, newton.solution[n:])
