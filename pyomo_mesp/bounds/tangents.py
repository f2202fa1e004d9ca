"""A relaxation's tangent at a given x, under a scaling that suits that x.

The relaxation is a concave function of the choices x, so each tangent is a *cut*: a linear upper
bound on the criterion. Its *scaling* is a vector of free parameters, whose logarithm is psi.
"""

import numpy as np

from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Cut


class RescaledTangentParams:
    """The limit on the work for one tangent.

    Attributes:
        most_rescalings: The most fixed-point steps that improve the scaling.
    """

    most_rescalings = 6


@np.errstate(all="ignore")
def rescaled_tangent(relaxation: Relaxation, x: Array, psi: Array) -> Cut:
    """Improve the scaling for this x, starting from psi, and return the strongest cut at x.

    Raises ``DomainError`` if the relaxation is undefined at x or the cut is not finite.
    """
    point = relaxation.at(x, psi)
    for _ in range(RescaledTangentParams.most_rescalings):
        if np.array_equal(better := point.rescaled(psi), psi):
            break
        psi = better
        point = relaxation.at(x, psi)
    cut = point.strongest()
    if not np.isfinite(cut.constant + cut.slope.sum()):
        raise DomainError("the cut is not finite")
    return cut
