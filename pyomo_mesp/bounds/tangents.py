"""A relaxation's tangent at a given x, under a scaling that suits that x."""

import numpy as np

from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Cut

# The most fixed-point steps in the scaling.
_RESCALINGS = 6


@np.errstate(all="ignore")
def rescaled_tangent(relaxation: Relaxation, x: Array, psi: Array) -> Cut:
    """The strongest cut at x, after improving the scaling from psi. It may raise DomainError."""
    point = relaxation.at(x, psi)
    for _ in range(_RESCALINGS):
        if np.array_equal(better := point.rescaled(psi), psi):
            break
        psi = better
        point = relaxation.at(x, psi)
    cut = point.strongest()
    if not np.isfinite(cut.constant + cut.slope.sum()):
        raise DomainError("the cut is not finite")
    return cut
