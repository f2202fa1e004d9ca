"""Bounds a node of the tree by the interior-point method.

This is slower than the specialised node solvers, but takes any smooth relaxation and any region.
The node is pruned if its bound is at most the *target*. A *region* holds the linear constraints,
the variables' bounds and the linear part of the objective.
"""

import numpy as np

from pyomo_mesp.bounds.joint import tuning_objective
from pyomo_mesp.bounds.solvers.newton import Newton
from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.methods.tree.nodes.base import NodeSolution, lagrangian_bound
from pyomo_mesp.methods.tree.nodes.prediction import predict
from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.limits import Limits


class InteriorNodeParams:
    """The tuning of the interior-point method at a node.

    Attributes:
        most_steps: The most Newton steps at one node.
    """

    most_steps = 25


def solve(
    criterion: Criterion,
    region: Region,
    warm: WarmStart,
    target: float,
    limits: Limits,
    rescale: bool,
    share: float = 0.3,
) -> NodeSolution | float:
    """Bound a node with the relaxation that ``warm`` names, starting from its point and scaling.

    Args:
        rescale: Whether to optimise the relaxation's scaling too. If not, it stays as it is.
        share: The steps stop once the bound's estimated error is below this share of the distance
            to the target. A distance above 1 counts as 1.

    Returns:
        The bound as a float if it prunes the node, and otherwise the solution that branching needs.
    """
    n = region.n
    psi = warm.psi.ravel()
    part = warm.relax(criterion, region, "double" if rescale else psi)._replace(psi=psi)
    start = np.clip(np.append(warm.x, np.zeros(region.extras)), region.lower, region.upper)
    newton = Newton(tuning_objective(part), region, start, gap=1.0)
    for _ in range(InteriorNodeParams.most_steps):
        if newton.bound <= target:
            return newton.bound
        error = newton.gap + newton.scaling_error
        enough = share * min(newton.value - target, 1.0)
        if error < enough or limits.expired or not newton.step(1e-7):
            break
    point = newton.objective.point
    multipliers = newton.multipliers
    cut = point.strongest()
    bound = lagrangian_bound(region, cut, multipliers)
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
    scores, drop, predict_start = predict(criterion, H, np.ones((1, n)), solved)
    estimate = min(newton.value, bound)
    return NodeSolution(
        bound, estimate, point, solved, scores, drop, predict_start, newton.solution[n:]
    )
