"""The x that a region's rows force, given that exactly s are chosen."""

import numpy as np

from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.region import FEASIBILITY, Region
from pyomo_mesp.support.arrays import Mask
from pyomo_mesp.support.rounding import EPS


def force(region: Region, state: State) -> Region | None:
    """Fix, in place, what the rows force. Returns the region left, or None if it is empty."""
    while True:
        left = region.fix(state == 1, state == 0)
        free = (state == FREE).nonzero()[0]
        if not 0 <= left.s <= left.n:
            return None
        if left.n and left.s in (0, left.n):
            state[free] = left.s > 0
            continue
        if not (left.n and left.rows):
            return left
        if (forced := _forced(left)) is None:
            return None
        if not (forced[0].any() or forced[1].any()):
            return left
        state[free[forced[0]]] = 1
        state[free[forced[1]]] = 0


def _forced(region: Region) -> tuple[Mask, Mask] | None:
    """The ones and zeros without which some row's least activity exceeds its side."""
    n = region.n
    s = region.s
    A, b = region.inequalities()
    ranked = np.sort(A[:, :n], axis=1)
    room = b + FEASIBILITY * (1.0 + np.abs(b)) - ranked[:, :s].sum(axis=1)
    if region.extras:
        rest = A[:, n:]
        ends = np.where(rest > 0, region.lower[n:], np.where(rest < 0, region.upper[n:], 0.0))
        terms = rest * ends
        room -= (terms - 64 * EPS * np.abs(terms)).sum(axis=1)
    if (room < 0).any():
        return None
    ones = (A[:, :n] < (ranked[:, s] - room)[:, None]).any(axis=0)
    zeros = (A[:, :n] > (ranked[:, s - 1] + room)[:, None]).any(axis=0)
    return None if (ones & zeros).any() else (ones, zeros)
