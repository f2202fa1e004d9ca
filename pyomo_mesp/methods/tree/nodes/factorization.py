"""Solves a factorization bound at a node by active-set Newton steps, at the inherited scaling.

x is the fractional choice of the node's free variables, and sums to s. A node is pruned if its
bound is at most the *target*. Each evaluation of the bound takes an eigendecomposition, which costs
as much as many Cholesky factorisations. So each quadratic model is maximised exactly before the
next is built.
"""

import numpy as np

from pyomo_mesp.methods.tree.nodes.base import NodeSolution, all_rows, is_settled, lagrangian_bound
from pyomo_mesp.methods.tree.nodes.prediction import predict
from pyomo_mesp.methods.tree.nodes.quadratic import maximise_quadratic
from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.augmented import holding
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.work import charge


class FactorizationNodeParams:
    """The tuning of the active-set Newton method at a node.

    Attributes:
        most_steps: The most Newton steps at one node.
        added_curvature: This curvature is added in every direction, since the Hessian can have rank
            one.
    """

    most_steps = 8
    added_curvature = 0.02


def solve(
    criterion: Criterion, region: Region, warm: WarmStart, target: float
) -> NodeSolution | float | None:
    """Bound a node with the relaxation that ``warm`` names, starting from its x.

    ``region`` holds the node's constraints, and must have no variables other than x. Returns the
    bound as a float if it prunes the node, None if the steps fail or run out, and otherwise the
    solution that branching needs.
    """
    relaxation = holding(warm.relax(criterion, region, "none").relaxation)[0]
    psi = warm.psi.ravel()
    x = _onto_simplex(warm.x, region.s)
    multipliers = warm.multipliers
    best = np.inf
    rows, sides = all_rows(region)
    for _ in range(FactorizationNodeParams.most_steps):
        point = relaxation.at(x, psi)
        charge(6e-4 + 1e-8 * len(x) ** 2)
        cut = point.strongest()
        bound = lagrangian_bound(region, cut, multipliers)
        if bound <= target:
            return bound
        H = point.curvature()
        g = point.gradient + region.gain
        H.flat[:: len(x) + 1] += FactorizationNodeParams.added_curvature
        step = maximise_quadratic(H, g, x, rows, sides, len(region.b), multipliers)
        if step is None:
            return None
        multipliers = step.duals[:-1]
        if region.rows and (bound := lagrangian_bound(region, cut, multipliers)) <= target:
            return bound
        best = min(best, bound)
        d = step.x - x
        estimate = point.value + region.offset + float(region.gain @ x + d @ (g - 0.5 * H @ d))
        x = step.x
        if is_settled(best, estimate, target):
            break
    else:
        return None
    solved = WarmStart(warm.name, x, warm.psi, multipliers)
    scores, drop, first_guess = predict(criterion, H, rows[step.active], solved)
    slope = g - H @ d

    def predict_start(change: Array, kept: Mask) -> WarmStart:
        """A descendant's warm start: the quadratic model's maximiser once some x are fixed.

        ``change`` is the move of the fixed x, and ``kept`` marks those that stay free. Starting
        there often saves a whole Newton step.
        """
        warm = first_guess(change, kept)
        new = x + change
        if not 0 < region.s - new[~kept].sum() < len(warm.x):
            return warm
        new[kept] = np.minimum(np.maximum(warm.x, 0.0), 1.0)
        gradient_there = (slope - H @ (new - x))[kept]
        remaining_sides = sides - rows @ (new * ~kept)
        found = maximise_quadratic(
            H[kept][:, kept],
            gradient_there,
            new[kept],
            rows[:, kept],
            remaining_sides,
            len(region.b),
            multipliers,
        )
        return warm if found is None else warm._replace(x=found.x, multipliers=found.duals[:-1])

    return NodeSolution(best, estimate, point, solved, scores, drop, predict_start)


def _onto_simplex(x: Array, s: int) -> Array:
    """A nearby x in [0, 1] that sums to s, and that keeps its zeros and ones if it can."""
    x = np.minimum(np.maximum(x, 0.0), 1.0)
    short = s - float(x.sum())
    w = x * (1.0 - x)
    if abs(short) < 0.9 * w.sum():
        return x + w * (short / w.sum())
    return x * (s / x.sum()) if short <= 0 else x + (1.0 - x) * (short / (len(x) - x.sum()))
