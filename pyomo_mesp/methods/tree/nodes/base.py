"""The result type and the helpers of the solvers that bound one node of the tree.

x is the fractional choice of the node's free variables, and sums to s. A node is pruned if its
bound is at most the *target*. A *cut* is a linear function of x that bounds the criterion from
above. A *region* holds the node's linear constraints, or *rows*, and the linear part of its
objective.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.linear import price, top_sum
from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Point
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.results import Cut


class NodeSolution(NamedTuple):
    """The relaxation's solution at a node that was not pruned, with what branching needs.

    Attributes:
        bound: A valid upper bound on the node.
        estimate: An estimate of the bound that solving to convergence would give.
        point: The relaxation as evaluated at the last iterate. Its cuts bound the node's children.
        warm: The solution, as a warm start for solving this node again.
        scores: A score for each free variable. The highest marks the best one to branch on.
        drop: About how far one good branching lowers the bound.
        predict_start: Predicts a descendant's solution, as a warm start. It takes the change in x
            of the variables that become fixed, and a mask of those that stay free.
        y: The values of the model's variables other than x.
    """

    bound: float
    estimate: float
    point: Point
    warm: WarmStart
    scores: Array
    drop: float
    predict_start: Callable[[Array, Mask], WarmStart]
    y: Array = np.zeros(0)

    def start_for(self, values: State) -> WarmStart:
        """A descendant's warm start. ``values`` has 0, 1 or ``FREE`` for each free variable."""
        kept = values == FREE
        return self.predict_start(np.where(kept, 0.0, values - self.warm.x), kept)


def is_settled(bound: float, estimate: float, target: float) -> bool:
    """Whether to stop solving, because the bound has converged or plainly will not prune.

    ``estimate`` is the value to which the bound is predicted to converge.
    """
    error = abs(bound - estimate)
    return error < 1e-7 or error < min(5.0 * (estimate - target), 0.25)


def lagrangian_bound(region: Region, cut: Cut, multipliers: Array) -> float:
    """The cut's maximum over all subsets, with the rows priced into it by these multipliers.

    Every x of the region must be free.
    """
    tilt, constant = price(region, multipliers)
    return cut.constant + constant + top_sum(cut.slope + tilt, region.s)


def all_rows(region: Region) -> tuple[Array, Array]:
    """The matrix of the inequalities, the equalities and sum(x) = s, and their right-hand sides."""
    if not region.rows:
        return np.ones((1, region.n)), np.array([float(region.s)])
    rows = np.vstack((region.A, region.A_eq, np.ones(region.n)))
    return rows, np.concatenate((region.b, region.b_eq, [region.s]))
