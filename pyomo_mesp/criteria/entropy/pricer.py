"""Column generation for the factorization bound (DDFact) on the entropy of very many variables.

The relaxation is solved on a small *working set* of variables. Its tangent is a *cut*, a linear
upper bound on the entropy. The eigenvectors at the solution give each other variable a *price*,
which is its coefficient in the cut before scaling. With a log-scaling t for that variable, the
coefficient is exp(t) * price - t.
"""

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


class FactorizationPricerParams:
    """The sizes for pricing the variables in batches.

    Attributes:
        batch_entries: The most covariances with the working set that are held at once.
        flops_per_entry: About how many operations one such covariance costs to compute and use.
    """

    batch_entries = 2**20
    flops_per_entry = 400


class FactorizationPricer(Pricer):
    """Extends DDFact's cut from the working set to all the variables of a covariance."""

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
        step = max(FactorizationPricerParams.batch_entries // len(inside), 1)
        for start in range(0, covariance.n, step):
            afford(
                FactorizationPricerParams.flops_per_entry * len(inside) * min(step, covariance.n)
            )
            part = slice(start, start + step)
            prices[part] = point.outside_prices(covariance.between(inside, part).T, variances[part])
        prices = np.maximum(prices, 1e-12 * variances / point.spectrum.delta)
        # Unless the log-scaling t is given, take t = -log(price), which minimises the coefficient.
        scale = -np.log(prices) if held is None else held.copy()
        slope = np.exp(scale) * prices - scale
        cut = point.cut()
        slope[inside] = cut.slope
        scale[inside] = psi
        if held is None and not psi.any():
            scale[inside] = -np.log(np.maximum(cut.slope, 1e-12))
            slope[inside] = 1.0 - scale[inside] + 4 * EPS
        return Cut(cut.constant, slope), scale
