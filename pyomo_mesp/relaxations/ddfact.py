"""The g-scaled factorization bound, DDFact (Nikolov; Chen, Fampa and Lee).

With F F' = Diag(sqrt(Upsilon)) C Diag(sqrt(Upsilon)) and Phi as in ``spectrum``,

    f = Phi(F' Diag(x) F) - x . log(Upsilon).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.relaxations.base import MatrixRelaxation, Point, Probe
from pyomo_mesp.relaxations.spectrum import EXACT, FINE, ROUGH, Spectrum
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS


class DDFact(MatrixRelaxation):
    invariant = True

    @cached_property
    def factor(self) -> Array:
        return cholesky(self.C)

    def at(self, x: Array, psi: Array) -> FactorPoint:
        return FactorPoint(self.factor * np.exp(psi / 2)[:, None], x, self.s, psi)


class FactorPoint(Point):
    """f where the scaled covariance is F F' + t I. The derivatives in psi hold t fixed."""

    def __init__(self, F: Array, x: Array, s: int, psi: Array, t: float = 0.0) -> None:
        self.x = x
        self.psi = psi
        self.spectrum = Spectrum(F, x, s, t)
        # Left by scale_hessians, which needs it more accurately than a step in x does.
        self._curvature: Array | None = None
        self.value = self.spectrum.value - float(x @ psi)
        self.gradient = self.spectrum.prices - psi

    def hessian(self) -> Array:
        return -self.spectrum.curvature(EXACT)

    def curvature(self) -> Array:
        return self.spectrum.curvature(ROUGH) if self._curvature is None else self._curvature.copy()

    def scale_gradient(self) -> Array:
        return self.x * (self.spectrum.prices - 1.0)

    def scale_hessians(self) -> tuple[Array, Array]:
        """Phi depends on x o Upsilon alone, so these follow from the Hessian in x."""
        x = self.x
        prices = self.spectrum.prices
        diagonal = slice(None, None, len(self.x) + 1)
        if self._curvature is None:
            self._curvature = self.spectrum.curvature(FINE)
        cross = self._curvature * -x[:, None]
        H = cross * x
        H.flat[diagonal] += x * prices
        cross.flat[diagonal] += prices - 1.0
        return H, cross

    def cut(self) -> Cut:
        return Cut(self._intercept, self.spectrum.safe_prices - self.psi)

    @property
    def _intercept(self) -> float:
        return self.spectrum.intercept + 4 * EPS * float(np.abs(self.psi).sum())

    def outside_prices(self, cross: Array, variances: Array) -> Array:
        """Safe prices of other variables, from their covariances with these (one row each).

        They need only the top eigenvectors: C_ii / delta - sum of (1/delta - beta_a) u_ai^2.
        """
        at = self.spectrum
        iota = self.spectrum.iota
        weights = (self.x * np.exp(self.psi / 2))[:, None] / at.lam[:iota]
        U = cross @ (at.U[:, :iota] * weights)
        noise = 4 * len(self.x) * EPS * (1.0 + at.lam[0] / at.delta)
        return variances * ((1.0 + noise) / at.delta) - U**2 @ (1.0 / at.delta - at.beta[:iota])

    def strongest(self) -> Cut:
        """With no shift, Hadamard's inequality allows the logarithms of the prices."""
        at = self.spectrum
        return (
            self.cut() if at.t else Cut(self._intercept + at.s, np.log(at.safe_prices) - self.psi)
        )

    def probe(self) -> Probe:
        """Forcing i in is a Schur complement, under which the dual solution changes by rank one.

        With K = U Diag(beta) U' and k = diag K + t/delta, the prices of the child are
        K_ll - K_il^2 / k_i.
        """
        at = self.spectrum
        n = len(self.x)
        W = at.U * np.sqrt(at.beta)
        K = W @ W.T
        K *= K
        prices = at.safe_prices
        pivots = prices + at.t / at.delta
        # The prices are rounded up by the error in W, which also covers the error in K.
        K *= (-1.0 / pivots)[:, None]
        K += prices + 8 * (prices - at.prices)
        if at.t:
            spread = prices / at.delta - at.squares @ at.beta**2
            own = np.log(pivots) + 1.0 - at.t / at.delta + at.t * spread / pivots
            K.flat[:: n + 1] = own
        else:
            K.flat[:: n + 1] = pivots
            np.log(np.maximum(K, 1e-300, out=K), out=K)
        K -= self.psi
        cut = self.strongest()
        return Probe(cut, (np.full(n, cut.constant), K))
