"""The natural bound of D-optimal design, which is the log-determinant of the information matrix.

There are n candidates and m parameters. Candidate i contributes the rows A_i, and P'P is the prior
information. For x >= 0, the relaxation is

    f = constant + ldet M(x),       M(x) = P'P + the sum of x_i A_i' A_i.

For any nonsingular T, ldet M <= trace(T M T') - m - 2 ldet T. The right side is linear in x, so it
is a *cut*: a linear upper bound on every design's value. It is the tangent if T M T' = I, but it is
valid however inaccurately T was computed. A candidate's *price* is its coefficient in the cut,
which is the sum of the squares of A_i T'. So candidates that were never in x can be priced too.
"""

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS


class NaturalDesign(Relaxation):
    """The natural bound for a set of candidates. It ignores the scaling psi.

    Attributes:
        A: The candidates' rows, with shape (n, rows per candidate, m).
        prior: P, which must have full column rank.
        known: The prior information P'P.
    """

    invariant = True
    saddles = False

    def __init__(self, A: Array, prior: Array, constant: float) -> None:
        self.A = A
        self.prior = prior
        self.constant = constant
        self.n = len(A)
        self.known = prior.T @ prior

    def at(self, x: Array, psi: Array) -> "DesignPoint":
        if x.min(initial=0.0) < 0:
            raise DomainError("the natural bound needs x >= 0")
        return DesignPoint(self, x)


class DesignPoint(Point):
    """The natural bound at one x.

    Attributes:
        r: The number of rows of each candidate.
        T: The inverse of the Cholesky factor of M(x), so that T M T' = I.
        W: All the candidates' rows, stacked and multiplied by T'.
    """

    def __init__(self, design: NaturalDesign, x: Array) -> None:
        self.design = design
        self.n, self.r, m = design.A.shape
        A = design.A.reshape(-1, m)
        M = design.known + (A.T * np.repeat(x, self.r)) @ A
        self.T = lapack.dtrtri(cholesky(M), lower=1)[0]
        self.W = A @ self.T.T
        self.value = design.constant - 2.0 * float(np.log(self.T.diagonal()).sum())
        self.gradient = np.vecdot(self.W, self.W).reshape(self.n, self.r).sum(axis=1)

    def hessian(self) -> Array:
        if self.r == 1:
            return -((self.W @ self.W.T) ** 2)
        W = self.W.reshape(self.n, self.r, -1)
        F = (W.mT @ W).reshape(self.n, -1)
        return -F @ F.T

    def scale_gradient(self) -> Array:
        return np.zeros(self.n)

    def prices(self, A: Array) -> Array:
        """The price of each candidate in A: the sum of |T a|^2 over its rows a, rounded up."""
        rows = A.reshape(-1, len(self.T))
        margin = (len(self.T) + A.shape[1] + 4) * EPS
        W = rows @ self.T.T
        error = np.sqrt(np.vecdot(rows, rows) * np.vdot(self.T, self.T))
        squares = (np.sqrt(np.vecdot(W, W)) * (1.0 + margin) + margin * error) ** 2
        return squares.reshape(A.shape[:2]).sum(axis=1)

    def cut(self) -> Cut:
        m = len(self.T)
        known = float(self.prices(self.design.prior[:, None]).sum())
        rounding = 8 * (m + 4) * EPS * (abs(self.value) + abs(self.design.constant) + m + known)
        return Cut(self.value - m + known + rounding, self.prices(self.design.A))
