"""A factorization bound at a node, with its scaling inherited, by active-set Newton steps.

An eigendecomposition costs many Cholesky factorisations, so each quadratic model is solved
exactly before the next is built.
"""

import numpy as np

from pyomo_mesp.methods.tree.nodes.base import NodeSolution, all_rows, free_bound, is_settled
from pyomo_mesp.methods.tree.nodes.prediction import predict
from pyomo_mesp.methods.tree.nodes.quadratic import maximise_quadratic
from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.augmented import holding
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.work import charge

_STEPS = 8
# Curvature added in every direction, since the Hessian can have rank one.
_PROXIMAL = 0.02


def solve(
    criterion: Criterion, region: Region, warm: WarmStart, target: float
) -> NodeSolution | float | None:
    """A bound at or below the target, or what branching needs. None if the steps don't settle."""
    relaxation = holding(warm.relax(criterion, region, "none").relaxation)[0]
    psi = warm.psi.ravel()
    x = _onto_simplex(warm.x, region.s)
    multipliers = warm.multipliers
    best = np.inf
    rows, sides = all_rows(region)
    for _ in range(_STEPS):
        point = relaxation.at(x, psi)
        charge(6e-4 + 1e-8 * len(x) ** 2)
        cut = point.strongest()
        bound = free_bound(region, cut, multipliers)
        if bound <= target:
            return bound
        H = point.curvature()
        g = point.gradient + region.gain
        H.flat[:: len(x) + 1] += _PROXIMAL
        step = maximise_quadratic(H, g, x, rows, sides, len(region.b), multipliers)
        if step is None:
            return None
        multipliers = step.duals[:-1]
        if region.rows and (bound := free_bound(region, cut, multipliers)) <= target:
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
    scores, drop, guess = predict(criterion, H, rows[step.active], solved)
    slope = g - H @ d

    def towards(change: Array, kept: Mask) -> WarmStart:
        """The model's own maximiser under the change, which often saves a whole step."""
        warm = guess(change, kept)
        new = x + change
        if not 0 < region.s - new[~kept].sum() < len(warm.x):
            return warm
        new[kept] = np.minimum(np.maximum(warm.x, 0.0), 1.0)
        pull = (slope - H @ (new - x))[kept]
        left = sides - rows @ (new * ~kept)
        found = maximise_quadratic(
            H[kept][:, kept], pull, new[kept], rows[:, kept], left, len(region.b), multipliers
        )
        return warm if found is None else warm._replace(x=found.x, multipliers=found.duals[:-1])

    return NodeSolution(best, estimate, point, solved, scores, drop, towards)


def _onto_simplex(x: Array, s: int) -> Array:
    """A nearby x in [0, 1] that sums to s, and that keeps its zeros and ones if it can."""
    x = np.minimum(np.maximum(x, 0.0), 1.0)
    short = s - float(x.sum())
    w = x * (1.0 - x)
    if abs(short) < 0.9 * w.sum():
        return x + w * (short / w.sum())
    return x * (s / x.sum()) if short <= 0 else x + (1.0 - x) * (short / (len(x) - x.sum()))
