"""The natural bound of D-optimal design: f = ldet M(x), with M(x) = P'P + A' Diag(x) A.

For any nonsingular T, ldet M <= trace(T M T') - m - 2 ldet T. So the tangent is a valid cut however
inaccurately T was computed, and it prices a row a that was never in x by |T a|^2.
"""

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.errors import DomainError
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.results import Array, Cut
from pyomo_mesp.rounding import EPS


class NaturalDesign(Relaxation):
    """``prior`` is P, which must have full column rank."""

    invariant, saddles = True, False

    def __init__(self, A: Array, prior: Array, constant: float) -> None:
        self.A, self.prior, self.constant, self.n = A, prior, constant, len(A)
        self.known = prior.T @ prior

    def at(self, x: Array, psi: Array) -> "DesignPoint":
        if x.min(initial=0.0) < 0:
            raise DomainError("the natural bound needs x >= 0")
        return DesignPoint(self, x)


class DesignPoint(Point):
    """With T M T' = I and W = A T'."""

    def __init__(self, design: NaturalDesign, x: Array) -> None:
        self.design, A = design, design.A
        self.T = lapack.dtrtri(cholesky(design.known + (A.T * x) @ A), lower=1)[0]
        self.W = A @ self.T.T
        self.value = design.constant - 2.0 * float(np.log(self.T.diagonal()).sum())
        self.gradient = np.vecdot(self.W, self.W)

    def hessian(self) -> Array:
        P = self.W @ self.W.T
        return -P * P

    def scale_gradient(self) -> Array:
        return np.zeros(len(self.W))

    def prices(self, rows: Array) -> Array:
        """|T a|^2 for each row a, rounded up."""
        W, margin = rows @ self.T.T, (len(self.T) + 4) * EPS
        error = np.sqrt(np.vecdot(rows, rows) * np.vdot(self.T, self.T))
        return (np.sqrt(np.vecdot(W, W)) * (1.0 + margin) + margin * error) ** 2

    def cut(self) -> Cut:
        m, known = len(self.T), float(self.prices(self.design.prior).sum())
        rounding = 8 * (m + 4) * EPS * (abs(self.value) + abs(self.design.constant) + m + known)
        return Cut(self.value - m + known + rounding, self.prices(self.design.A))
