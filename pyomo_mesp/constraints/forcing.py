"""Fix the binary choices x whose values follow from a region's linear constraints (rows).

The test uses the fact that exactly s of the n choices are 1. A *state* has 1, 0 or ``FREE`` for
each x. A *region* holds the linear constraints, the variables' bounds and the linear part of the
objective. A row's *slack* is how far its left side may still rise.
"""

import numpy as np

from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.region import Region, RegionParams
from pyomo_mesp.support.arrays import Mask
from pyomo_mesp.support.rounding import EPS


def force(region: Region, state: State) -> Region | None:
    """Fix, in ``state`` itself, each free x that the rows force to be 0 or 1.

    Returns the region on the x that are still free, or None if the test proves that no subset is
    feasible.
    """
    while True:
        remaining = region.fix(state == 1, state == 0)
        free = (state == FREE).nonzero()[0]
        if not 0 <= remaining.s <= remaining.n:
            return None
        if remaining.n and remaining.s in (0, remaining.n):
            state[free] = remaining.s > 0
            continue
        if not (remaining.n and remaining.rows):
            return remaining
        if (forced := _forced(remaining)) is None:
            return None
        if not (forced[0].any() or forced[1].any()):
            return remaining
        state[free[forced[0]]] = 1
        state[free[forced[1]]] = 0


def _forced(region: Region) -> tuple[Mask, Mask] | None:
    """Masks of the x that must be 1 and of those that must be 0, or None if a row cannot be met.

    A row's left side is least when its s smallest coefficients are chosen. An x is forced if
    changing it from that choice raises the left side by more than the row's slack.
    """
    n = region.n
    s = region.s
    A, b = region.inequalities()
    ranked = np.sort(A[:, :n], axis=1)
    slack = b + RegionParams.feasibility * (1.0 + np.abs(b)) - ranked[:, :s].sum(axis=1)
    if region.extras:
        rest = A[:, n:]
        ends = np.where(rest > 0, region.lower[n:], np.where(rest < 0, region.upper[n:], 0.0))
        terms = rest * ends
        slack -= (terms - 64 * EPS * np.abs(terms)).sum(axis=1)
    if (slack < 0).any():
        return None
    ones = (A[:, :n] < (ranked[:, s] - slack)[:, None]).any(axis=0)
    zeros = (A[:, :n] > (ranked[:, s - 1] + slack)[:, None]).any(axis=0)
    return None if (ones & zeros).any() else (ones, zeros)
