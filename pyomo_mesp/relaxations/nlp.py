"""The NLP bound (Anstreicher, Fampa, Lee and Williams) under its identity strategy, with scaling.

C is the covariance, x in [0, 1]^n is the relaxed choice of a subset S, X = Diag(x), and psi =
log(Upsilon) is the scaling vector. ldet is the log-determinant, and ``o`` is the entrywise product.

Let lambda be the largest eigenvalue of Diag(Upsilon) C Diag(Upsilon), and D = lambda / Upsilon^2.
Then the *normalised* covariance C^ = D^-1/2 C D^-1/2 has no eigenvalue above 1. With E = I - C^ and
theta = log diag D, the relaxation is

    f = ldet M + x . theta,       M = I - X^1/2 E X^1/2.

E is positive semidefinite, so E = B B' and ldet M = ldet(I - B' X B), which is concave in x. With K
= E (I - X E)^-1, the gradient is theta - diag K and the Hessian is -K o K. The entries of diag K
are called the *prices*. A *cut* is a linear function of x that is at least every ldet C[S,S].

f does not depend on the size s of the subset. It is convex in psi, with a kink wherever lambda is a
multiple eigenvalue.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.relaxations.base import MatrixRelaxation, Point
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin
from pyomo_mesp.support.work import charge


class NLPBoundParams:
    """The safeguards against rounding in a cut.

    Attributes:
        steepest: Prices are capped at this where that keeps the cut valid. A steeper cut would lose
            its digits to cancellation.
        most_error: If the relative error in M's inverse may reach this, the tangent is not trusted,
            and the cut comes from Hadamard's inequality.
    """

    steepest = 1e4
    most_error = 0.05


class Normalised(NamedTuple):
    """The normalised covariance at one psi.

    Attributes:
        C: The matrix C^, which has no eigenvalue above 1.
        theta: log diag D.
        vector: The eigenvector of lambda, if lambda varies with psi. None if lambda is held at 1.
    """

    C: Array
    theta: Array
    vector: Array | None


class NLPRelaxation(MatrixRelaxation):
    """The NLP bound, with lambda computed anew for each psi."""

    invariant = True

    def __init__(self, C: Array, s: int) -> None:
        super().__init__(C, s)
        self._last: tuple[Array, Normalised] | None = None

    def at(self, x: Array, psi: Array) -> NLPPoint:
        return NLPPoint(self.normalised(psi), x)

    def normalised(self, psi: Array) -> Normalised:
        """The normalised matrix at psi. The last one is cached, as it does not depend on x."""
        if self._last is None or not np.array_equal(self._last[0], psi):
            self._last = psi.copy(), self._normalise(psi)
        return self._last[1]

    def _scaled(self, theta: Array) -> Array:
        """D^-1/2 C D^-1/2, with a ridge that outweighs the rounding of its entries."""
        scale = np.exp(-0.5 * theta)
        scaled = self.C * scale * scale[:, None]
        scaled.flat[:: self.n + 1] *= 1.0 + (self.n + 4) * EPS
        if not (np.isfinite(scaled).all() and scaled.diagonal().min() > 1e-290):
            raise DomainError("the scaled covariance is out of range")
        return scaled

    def _normalise(self, psi: Array) -> Normalised:
        """Compute lambda at this psi, round it up, and return C^ with theta and the eigenvector."""
        n = self.n
        afford(6 * n**3)
        charge(1e-4 + n * n * (5e-8 + 1e-10 * n))
        # A common factor is taken out, so that extreme units cannot overflow.
        theta = (2.0 * psi + np.log(self.C.diagonal())).max() - 2.0 * psi
        top, vectors, found, _, failed = lapack.dsyevr(
            self._scaled(theta), range="I", lower=1, il=n, iu=n
        )
        if failed or found != 1:
            # Bisection can fail inside a cluster of eigenvalues, where the full method does not.
            top, vectors, failed = lapack.dsyevd(self._scaled(theta), lower=1)
            top = top[-1:]
            vectors = vectors[:, -1:]
        if failed or not top[0] > 0:
            raise DomainError("the scaled covariance has no computable largest eigenvalue")
        # Concavity needs E to be positive semidefinite despite the rounding of lambda and theta.
        theta += np.log(top[0]) + 2 * rounding_margin(n) + 4 * EPS * np.abs(theta).max()
        return Normalised(self._scaled(theta), theta, vectors[:, 0])


class HeldNLP(NLPRelaxation):
    """The NLP bound with lambda held at 1, which has no kinks. E must be positive definite."""

    def _normalise(self, psi: Array) -> Normalised:
        theta = -2.0 * psi
        scaled = self._scaled(theta)
        cholesky((1.0 - rounding_margin(self.n)) * np.eye(self.n) - scaled)
        return Normalised(scaled, theta, None)


class NLPPoint(Point):
    """The NLP bound at one x and psi.

    With L the Cholesky factor of M and W = L^-1 X^1/2 E, K is computed as E + W'W.
    """

    def __init__(self, normalised: Normalised, x: Array) -> None:
        if x.min() < 0 or x.max() > 1:
            raise DomainError("the NLP bound needs 0 <= x <= 1")
        n = len(x)
        charge(1e-4 + n * n * (2e-8 + 1e-10 * n))
        self.normalised = normalised
        self.x = x
        root = np.sqrt(x)
        # M is formed from C^, not from E, to keep the digits of variances that are far below
        # lambda.
        M = normalised.C * root * root[:, None]
        M.flat[:: n + 1] += 1.0 - x
        self._diagonal = M.diagonal().copy()
        self._L = cholesky(M)
        self._E = np.eye(n) - normalised.C
        self._W = blas.dtrsm(1.0, self._L, (self._E * root).T, lower=1, overwrite_b=1)
        self._logs = 2.0 * np.log(self._L.diagonal())
        self.prices = self._E.diagonal() + np.vecdot(self._W.T, self._W.T)
        if not self.prices.max() < 1e150:
            raise DomainError("the NLP bound's matrix is singular")
        self.value = float(self._logs.sum() + x @ normalised.theta)
        self.gradient = normalised.theta - self.prices

    @cached_property
    def _K(self) -> Array:
        return self._E + self._W.T @ self._W

    def hessian(self) -> Array:
        return -(self._K**2)

    def scale_gradient(self) -> Array:
        """The gradient in psi. At a kink, it is one of the subgradients."""
        in_theta = self.x * (1.0 - self.x) * self.prices
        vector = self.normalised.vector
        if vector is None:
            return -2.0 * in_theta
        return 2.0 * (in_theta.sum() * vector**2 - in_theta)

    def scale_hessians(self) -> tuple[Array, Array]:
        """The second derivatives in (psi, psi) and (psi, x), with lambda held constant.

        They follow from dK/dx_j = K_j K_j', where K_j is column j, and diag M^-1 = 1 + x o diag K.
        """
        x = self.x
        diagonal = slice(None, None, len(x) + 1)
        spread = x * (1.0 - x)
        cross = self._K**2 * spread[:, None]
        H = cross * -spread
        H.flat[diagonal] += spread * (1.0 + (2.0 * x - 1.0) * self.prices)
        cross.flat[diagonal] += (1.0 - 2.0 * x) * self.prices
        return 4.0 * H, -2.0 * cross

    def _errors(self) -> tuple[float, float]:
        """Bounds on the rounding error of ldet M, and on the relative error of the prices.

        Cholesky's backward error is proportional to the diagonal of M. So M is scaled to a unit
        diagonal, and the bounds are the trace and a norm of its inverse, times a rounding margin.
        """
        T = lapack.dtrtri(self._L, lower=1)[0] * np.sqrt(self._diagonal)
        trace = float(np.vdot(T, T))
        np.abs(T, out=T)
        norm = min(trace, float((T.sum(axis=1) @ T).max()))
        margin = 2 * rounding_margin(len(T))
        return margin * trace, margin * norm

    def cut(self) -> Cut:
        """The tangent plane at x, as a cut that is valid despite rounding.

        It states that ldet C^[S,S] <= intercept + the sum of the prices of the variables not in S.
        """
        theta = self.normalised.theta
        value_error, price_error = self._errors()
        rounding = 8 * EPS * float(np.abs(theta).sum() + np.abs(self._logs).sum() + len(theta))
        if not price_error < NLPBoundParams.most_error:
            # M's inverse is too inaccurate. Fall back on Hadamard's inequality, which bounds a
            # determinant by the product of the diagonal and needs no inverse.
            logs = np.log(self.normalised.C.diagonal())
            return Cut(rounding + 8 * EPS * float(np.abs(logs).sum()), theta + logs)
        errors = price_error * (1.0 + self.prices)
        intercept = float(self._logs.sum() - (1.0 - self.x) @ (self.prices - errors)) + value_error
        # No subset has ldet C^[S,S] above 0, so no price need exceed minus the intercept.
        prices = np.minimum(self.prices + errors, max(NLPBoundParams.steepest, -intercept))
        total = float(prices.sum())
        return Cut(intercept + total + rounding + 8 * EPS * total, theta - prices)
