"""What the node solvers share."""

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
    """A node that its bound did not prune.

    Attributes:
        estimate: Where the bound would end up if the solve went on.
        point: Where to probe.
        scores: How good each variable is to branch on.
        drop: About how far one good branching lowers the bound.
        towards: The predicted solution on the kept variables, once the others have so changed.
        y: The other variables.
    """

    bound: float
    estimate: float
    point: Point
    warm: WarmStart
    scores: Array
    drop: float
    towards: Callable[[Array, Mask], WarmStart]
    y: Array = np.zeros(0)

    def start_for(self, values: State) -> WarmStart:
        """The start for a descendant in which the node's free variables have these values."""
        kept = values == FREE
        return self.towards(np.where(kept, 0.0, values - self.warm.x), kept)


def is_settled(bound: float, estimate: float, target: float) -> bool:
    """Whether more steps would be wasted: they have converged, or plainly will not prune."""
    error = abs(bound - estimate)
    return error < 1e-7 or error < min(5.0 * (estimate - target), 0.25)


def free_bound(region: Region, cut: Cut, multipliers: Array) -> float:
    """The Lagrangian bound when every x is free."""
    tilt, constant = price(region, multipliers)
    return cut.constant + constant + top_sum(cut.slope + tilt, region.s)


def all_rows(region: Region) -> tuple[Array, Array]:
    """The inequality rows, the equality rows and the cardinality row, with their sides."""
    if not region.rows:
        return np.ones((1, region.n)), np.array([float(region.s)])
    rows = np.vstack((region.A, region.A_eq, np.ones(region.n)))
    return rows, np.concatenate((region.b, region.b_eq, [region.s]))
