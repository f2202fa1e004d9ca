"""The natural bound of A- and I-optimal design, which minimise trace L'M^-1 L.

There are n candidates and m parameters. Candidate i contributes the rows A_i, P'P is the prior
information, and L is a given matrix with m rows. For x >= 0, the relaxation is

    f = -trace L'M(x)^-1 L,       M(x) = P'P + the sum of x_i A_i' A_i.

For any matrix H, f <= trace H'MH - 2 trace H'L. The right side is linear in x, so it is a *cut*: a
linear upper bound on every design's value. It is the tangent if H = M^-1 L, but it is valid however
inaccurately H was computed. A candidate's *price* is its coefficient in the cut.
"""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import rounding_margin


class NaturalTrace(Relaxation):
    """The continuous relaxation f(x) = -trace L'M^-1 L on a set of candidates.

    Attributes:
        A: The candidates' rows, with shape (n, rows per candidate, m).
        prior: P, which must have full column rank.
        doubt: A bound on the relative errors in M and L, which the cut allows for.
    """

    invariant = True
    saddles = False

    def __init__(self, A: Array, prior: Array, L: Array, doubt: float) -> None:
        self.doubt = doubt
        self.A = A
        self.prior = prior
        self.L = L
        self.n = len(A)
        self.known = prior.T @ prior

    def at(self, x: Array, psi: Array) -> "TracePoint":
        if x.min(initial=0.0) < 0:
            raise DomainError("the natural bound needs x >= 0")
        return TracePoint(self, x)


class TracePoint(Point):
    """The value and derivatives of ``NaturalTrace`` at one x, with H = M^-1 L and Y = A H."""

    def __init__(self, relaxation: NaturalTrace, x: Array) -> None:
        self.relaxation = relaxation
        self.n, self.r, m = relaxation.A.shape
        self.rows = relaxation.A.reshape(-1, m)
        self.factor = cholesky(relaxation.known + (self.rows.T * x.repeat(self.r)) @ self.rows)
        self.H = cho_solve((self.factor, True), relaxation.L, check_finite=False)
        self.Y = self.rows @ self.H
        self.value = -float(np.vdot(relaxation.L, self.H))
        self.gradient = np.vecdot(self.Y, self.Y).reshape(self.n, self.r).sum(axis=1)

    def hessian(self) -> Array:
        Z = solve_triangular(self.factor, self.rows.T, lower=True, check_finite=False)
        by_rows = -2.0 * (Z.T @ Z) * (self.Y @ self.Y.T)
        if self.r == 1:
            return by_rows
        return by_rows.reshape(self.n, self.r, self.n, self.r).sum(axis=(1, 3))

    def scale_gradient(self) -> Array:
        return np.zeros(self.relaxation.n)

    def prices(self, A: Array) -> Array:
        """The price of each candidate in A: the sum of |H'a|^2 over its rows a, rounded up."""
        margin = rounding_margin(len(self.H))
        Y = A @ self.H
        error = margin * np.sqrt(np.vecdot(A, A) * np.vdot(self.H, self.H))
        return ((np.sqrt(np.vecdot(Y, Y)) + error) ** 2).sum(axis=1) * (
            1.0 + margin + 2 * self.relaxation.doubt
        )

    def cut(self) -> Cut:
        relaxation = self.relaxation
        size = float(np.linalg.norm(relaxation.L) * np.linalg.norm(self.H))
        rounding = (rounding_margin(self.H.size) + self.relaxation.doubt) * size
        known = float(self.prices(relaxation.prior[:, None]).sum())
        return Cut(2.0 * self.value + known + rounding, self.prices(relaxation.A))
