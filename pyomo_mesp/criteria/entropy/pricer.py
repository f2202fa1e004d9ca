"""DDFact on a working set, whose eigenvectors price every other variable."""

from typing import cast

import numpy as np

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.problem.pricer import Pricer
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.relaxations.ddfact import DDFact, FactorPoint
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS

# Covariances with the working set that are held at once.
_ENTRIES = 2**20
# About what one of them costs to compute and use.
_FLOPS_EACH = 400


class FactorizationPricer(Pricer):
    def __init__(self, covariance: CovarianceForm) -> None:
        self.covariance = covariance

    def relaxation(self, inside: Indices, s: int) -> Relaxation:
        return DDFact(self.covariance.dominant(inside), s)

    def extend(
        self, relaxation: Relaxation, x: Array, psi: Array, inside: Indices, held: Array | None
    ) -> tuple[Cut, Array]:
        covariance = self.covariance
        point = cast(FactorPoint, relaxation.at(x, psi))
        variances = covariance.variances + covariance.ridge
        prices = np.empty(covariance.n)
        step = max(_ENTRIES // len(inside), 1)
        for start in range(0, covariance.n, step):
            afford(_FLOPS_EACH * len(inside) * min(step, covariance.n))
            part = slice(start, start + step)
            prices[part] = point.outside_prices(covariance.between(inside, part).T, variances[part])
        prices = np.maximum(prices, 1e-12 * variances / point.spectrum.delta)
        # A free scaling is best where it makes the price 1.
        scale = -np.log(prices) if held is None else held.copy()
        slope = np.exp(scale) * prices - scale
        cut = point.cut()
        slope[inside] = cut.slope
        scale[inside] = psi
        if held is None and not psi.any():
            scale[inside] = -np.log(np.maximum(cut.slope, 1e-12))
            slope[inside] = 1.0 - scale[inside] + 4 * EPS
        return Cut(cut.constant, slope), scale
