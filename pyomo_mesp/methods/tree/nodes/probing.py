"""Bounds for all 2n children of a problem, from one point of its relaxation."""

import numpy as np

from pyomo_mesp.constraints.linear import price
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Probe
from pyomo_mesp.support.arrays import Array


def child_bounds(region: Region, probe: Probe, multipliers: Array) -> tuple[Array, Array]:
    """Bounds with each variable in, and with it out. Every x of the region must be free.

    The probe's slopes are overwritten.
    """
    n = region.n
    s = region.s
    tilt, constant = price(region, multipliers)
    slope = probe.cut.slope + tilt
    ranked = np.sort(slope)
    bound = probe.cut.constant + constant + ranked[n - s :].sum()
    # Reduced costs: what it takes to displace the last one in, or to admit the first one out.
    inside = bound - np.maximum(ranked[n - s] - slope, 0.0)
    outside = bound - np.maximum(slope - ranked[n - s - 1], 0.0)
    for bounds, cuts, own in ((inside, probe.inside, 1), (outside, probe.outside, 0)):
        if cuts is not None:
            constants, slopes = cuts
            slopes += tilt
            sharper = constants + constant + own * slopes.diagonal()
            slopes.flat[:: n + 1] = -np.inf
            slopes.sort(axis=1)
            sharper += slopes[:, n - s + own :].sum(axis=1)
            np.fmin(bounds, sharper, out=bounds)
    return inside, outside
