"""The factorization bound DDFact, with generalized scaling (Nikolov; Chen, Fampa and Lee).

C is the covariance, x in [0, 1]^n is the relaxed choice of s variables, and psi = log(Upsilon) is
the scaling vector. With F F' = Diag(sqrt(Upsilon)) C Diag(sqrt(Upsilon)), the relaxation is

    f = Phi(F' Diag(x) F) - x . psi.

Phi sums the logarithms of the iota largest eigenvalues, and replaces the others by s - iota copies
of delta, which is their sum divided by s - iota. ``spectrum.py`` computes it. beta holds the
reciprocals of the large eigenvalues, followed by 1 / delta for each of the others. U is F times the
eigenvectors. The *prices* are the gradient of Phi in x, diag(U Diag(beta) U'), and *safe* prices
have been rounded up. The gradient of f is prices - psi in x, and x (prices - 1) entrywise in psi. A
*cut* is a linear function of x that is at least every subset's value.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.relaxations.base import MatrixRelaxation, Point, Probe
from pyomo_mesp.relaxations.spectrum import Spectrum, SpectrumParams
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS


class DDFact(MatrixRelaxation):
    """The factorization bound, with the Cholesky factor of C as the unscaled F."""

    invariant = True

    @cached_property
    def factor(self) -> Array:
        return cholesky(self.C)

    def at(self, x: Array, psi: Array) -> FactorPoint:
        return FactorPoint(self.factor * np.exp(psi / 2)[:, None], x, self.s, psi)


class FactorPoint(Point):
    """The factorization bound at one x and psi, for the scaled covariance F F' + t I.

    The shift t is 0 for DDFact. The augmented bound has t > 0, which Phi adds to the s largest
    eigenvalues. The derivatives in psi treat t as a constant.
    """

    def __init__(self, F: Array, x: Array, s: int, psi: Array, t: float = 0.0) -> None:
        self.x = x
        self.psi = psi
        self.spectrum = Spectrum(F, x, s, t)
        # Minus the Hessian in x, if ``scale_hessians`` has computed it. That is more accurate than
        # ``curvature`` needs, so ``curvature`` reuses it.
        self._curvature: Array | None = None
        self.value = self.spectrum.value - float(x @ psi)
        self.gradient = self.spectrum.prices - psi

    def hessian(self) -> Array:
        return -self.spectrum.curvature(SpectrumParams.exact)

    def curvature(self) -> Array:
        return (
            self.spectrum.curvature(SpectrumParams.rough)
            if self._curvature is None
            else self._curvature.copy()
        )

    def scale_gradient(self) -> Array:
        return self.x * (self.spectrum.prices - 1.0)

    def scale_hessians(self) -> tuple[Array, Array]:
        """The second derivatives in (psi, psi) and (psi, x).

        Phi depends only on the products x_i Upsilon_i, so both follow from the Hessian in x.
        """
        x = self.x
        prices = self.spectrum.prices
        diagonal = slice(None, None, len(self.x) + 1)
        if self._curvature is None:
            self._curvature = self.spectrum.curvature(SpectrumParams.fine)
        cross = self._curvature * -x[:, None]
        H = cross * x
        H.flat[diagonal] += x * prices
        cross.flat[diagonal] += prices - 1.0
        return H, cross

    def cut(self) -> Cut:
        return Cut(self._intercept, self.spectrum.safe_prices - self.psi)

    @property
    def _intercept(self) -> float:
        """The constant of the tangent cut, with an allowance for the rounding in psi."""
        return self.spectrum.intercept + 4 * EPS * float(np.abs(self.psi).sum())

    def outside_prices(self, cross: Array, variances: Array) -> Array:
        """The safe prices of variables that are not in x, which extend the cut to those variables.

        The price of variable i is C_ii / delta minus the sum over a <= iota of (1 / delta - beta_a)
        U_ia^2, so only the top iota eigenvectors are needed. This assumes that t = 0, and that
        those variables have psi = 0.

        Args:
            cross: A row for each such variable, with its covariances with the variables in x.
            variances: Their variances C_ii.
        """
        spectrum = self.spectrum
        iota = self.spectrum.iota
        weights = (self.x * np.exp(self.psi / 2))[:, None] / spectrum.lam[:iota]
        U = cross @ (spectrum.U[:, :iota] * weights)
        noise = 4 * len(self.x) * EPS * (1.0 + spectrum.lam[0] / spectrum.delta)
        return variances * ((1.0 + noise) / spectrum.delta) - U**2 @ (
            1.0 / spectrum.delta - spectrum.beta[:iota]
        )

    def strongest(self) -> Cut:
        """The tightest cut that this point can give.

        If t = 0, Hadamard's inequality lets each price p enter as 1 + log p, which is at most p.
        Otherwise the result is the tangent cut.
        """
        spectrum = self.spectrum
        return (
            self.cut()
            if spectrum.t
            else Cut(self._intercept + spectrum.s, np.log(spectrum.safe_prices) - self.psi)
        )

    def probe(self) -> Probe:
        """The tightest cut, and for each variable i a cut for the subsets that contain i.

        Choosing i replaces the covariance by a Schur complement, which changes the dual solution by
        rank one. With K = U Diag(beta) U' and k = diag K + t / delta, the price of each other
        variable l becomes K_ll - K_il^2 / k_i.
        """
        spectrum = self.spectrum
        n = len(self.x)
        W = spectrum.U * np.sqrt(spectrum.beta)
        K = W @ W.T
        K *= K
        prices = spectrum.safe_prices
        pivots = prices + spectrum.t / spectrum.delta
        # The prices are rounded up by the error in W, which also covers the error in K.
        K *= (-1.0 / pivots)[:, None]
        K += prices + 8 * (prices - spectrum.prices)
        if spectrum.t:
            spread = prices / spectrum.delta - spectrum.squares @ spectrum.beta**2
            chosen_price = (
                np.log(pivots) + 1.0 - spectrum.t / spectrum.delta + spectrum.t * spread / pivots
            )
            K.flat[:: n + 1] = chosen_price
        else:
            K.flat[:: n + 1] = pivots
            np.log(np.maximum(K, 1e-300, out=K), out=K)
        K -= self.psi
        cut = self.strongest()
        return Probe(cut, (np.full(n, cut.constant), K))
