"""Bounds all 2n children of a node, from one point of its relaxation.

The node chooses s of n free variables x. Each variable has two *children*: the subsets that contain
it, and those that do not. A *cut* is a linear function of x that bounds the criterion from above. A
``Probe`` has a cut for the node, and may have a sharper cut for each child. A *region* holds the
linear constraints, the variables' bounds and the linear part of the objective.
"""

import numpy as np

from pyomo_mesp.constraints.linear import price
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Probe
from pyomo_mesp.support.arrays import Array


def child_bounds(region: Region, probe: Probe, multipliers: Array) -> tuple[Array, Array]:
    """The bounds with each variable chosen, and the bounds with each variable left out.

    The region's constraints are priced into the cuts with ``multipliers``. Every x of the region
    must be free. The slopes of the probe's sharper cuts are overwritten.
    """
    n = region.n
    s = region.s
    tilt, constant = price(region, multipliers)
    slope = probe.cut.slope + tilt
    ranked = np.sort(slope)
    bound = probe.cut.constant + constant + ranked[n - s :].sum()
    # The cut's maximiser takes the s largest slopes. Forcing another variable in displaces the
    # smallest of those, and forcing one of those out admits the next largest.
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
