"""A criterion written against the protocol alone: how well the chosen sites cover each site.

Its value is the sum over k of log(1 + the sum over chosen i of C_ki^2).
"""

import numpy as np

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.modeling.block import UNSET, DesignBlock, DesignBlockData, ScalarDesignBlock
from pyomo_mesp.modeling.design import Design
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.results import Cut


class Coverage(Criterion):
    def __init__(self, covariance):
        covariance = Covariance.of(covariance)
        self.W, self.n, self.labels = covariance.matrix**2, covariance.n, covariance.labels

    def value(self, subset):
        return float(np.log1p(self.W[:, subset].sum(axis=1)).sum())

    def ceiling(self):
        return Cut(1e-12, np.log1p(self.W).sum(axis=0))

    def floor(self):
        return Cut(0.0, np.zeros(self.n))

    def relaxation(self, recipe, size):
        return Smooth(self.W)

    def fingerprint(self):
        return [self.W]


class Smooth(Relaxation):
    invariant, saddles = True, False

    def __init__(self, W):
        self.W, self.n = W, len(W)

    def at(self, x, psi):
        return Tangent(self.W, x)


class Tangent(Point):
    def __init__(self, W, x):
        self.x, self.shares = x, W / (1 + W @ x)[:, None]
        self.value, self.gradient = float(np.log1p(W @ x).sum()), self.shares.sum(axis=0)

    def hessian(self):
        return -self.shares.T @ self.shares

    def scale_gradient(self):
        return np.zeros(len(self.x))

    def cut(self):
        return Cut(self.value - float(self.gradient @ self.x) + 1e-12, self.gradient)


class CoverageData(DesignBlockData):
    _output = "coverage"


class _CoverageBlock(DesignBlock):
    _ComponentDataClass, _kind = CoverageData, "toy"

    def __init__(self, covariance, s=UNSET, x=None, relaxation="linx"):
        super().__init__(Design(covariance, s, relaxation, x=x))


class CoverageBlock(ScalarDesignBlock, CoverageData, _CoverageBlock):
    pass
