"""DDFact on a working set, whose eigenvectors price every other variable."""

from typing import cast

import numpy as np

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.problem.criterion import Pricer
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.relaxations.ddfact import DDFact, FactorPoint
from pyomo_mesp.results import Array, Cut, Indices


class FactorizationPricer(Pricer):
    def __init__(self, covariance: Covariance) -> None:
        self.covariance = covariance

    def relaxation(self, inside: Indices, s: int) -> Relaxation:
        return DDFact(self.covariance.dominant(inside), s)

    def extend(
        self, relaxation: Relaxation, x: Array, psi: Array, inside: Indices, held: Array | None
    ) -> tuple[Cut, Array]:
        covariance, point = self.covariance, cast(FactorPoint, relaxation.at(x, psi))
        variances = covariance.variances + covariance.ridge
        prices = point.outside_prices(covariance.matrix[inside].T, variances)
        prices = np.maximum(prices, 1e-12 * variances / point.spectrum.delta)
        # A free scaling is best where it makes the price 1.
        scale = -np.log(prices) if held is None else held.copy()
        slope, cut = np.exp(scale) * prices - scale, point.cut()
        slope[inside], scale[inside] = cut.slope, psi
        return Cut(cut.constant, slope), scale
