"""The spectral bound (Ko, Lee and Queyranne), with generalized scaling.

C is the covariance, x in [0, 1]^n is the relaxed choice of a subset S of s variables, and psi =
log(Upsilon) is the scaling vector. Let C^ = Diag(Upsilon) C Diag(Upsilon) have the eigenvalues
lambda_1 >= lambda_2 >= ... The relaxation is

    f = log lambda_1 + ... + log lambda_s - 2 x . psi.

By eigenvalue interlacing, f is at least the log-determinant of C[S,S] at every subset of size s. It
is linear in x, so it is its own *cut*, or linear upper bound. It is convex in psi, with a kink
wherever lambda_s = lambda_(s+1).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.relaxations.base import MatrixRelaxation, Point, Probe
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin
from pyomo_mesp.support.work import charge


class SpectralBoundParams:
    """The threshold for computing the eigenvalues more accurately.

    Attributes:
        most_rounding: If the allowance for rounding would add more than this to the bound, the
            eigenvalues come from Jacobi's method, which is slower but more accurate.
    """

    most_rounding = 1e-7


class Eigensystem(NamedTuple):
    """The eigenvalues of C^ in falling order, and its eigenvectors as columns.

    Attributes:
        logs: The logarithms of the eigenvalues.
        safe_logs: The same, raised by their rounding errors.
    """

    logs: Array
    safe_logs: Array
    vectors: Array


class Spectral(MatrixRelaxation):
    """The spectral bound for choosing s variables of C."""

    invariant = True

    def __init__(self, C: Array, s: int) -> None:
        super().__init__(C, s)
        self._last: tuple[Array, Eigensystem] | None = None

    def at(self, x: Array, psi: Array) -> SpectralPoint:
        return SpectralPoint(self, x, psi)

    def eigensystem(self, psi: Array) -> Eigensystem:
        """The eigensystem at psi. The last one is cached, as it does not depend on x."""
        if self._last is None or not np.array_equal(self._last[0], psi):
            self._last = psi.copy(), self._decompose(psi)
        return self._last[1]

    def _decompose(self, psi: Array) -> Eigensystem:
        """Compute the eigensystem of C^, by Jacobi's method if the usual one is too inaccurate."""
        n = self.n
        afford(12 * n**3)
        charge(1e-4 + n * n * (1e-7 + 3e-10 * n))
        # A common factor is taken out, so that extreme units cannot overflow.
        log_unit = float((psi + 0.5 * np.log(self.C.diagonal())).max())
        scale = np.exp(psi - log_unit)
        values, vectors, failed = lapack.dsyevd(self.C * scale * scale[:, None], lower=1)
        if failed or not np.isfinite(values).all():
            raise DomainError("the scaled covariance has no computable eigenvalues")
        error = rounding_margin(n) * values[-1]
        values = np.maximum(values[::-1], error)
        if (error / values[: self.s]).sum() <= SpectralBoundParams.most_rounding:
            logs = np.log(values)
            safe_logs = np.log(values + error)
            vectors = vectors[:, ::-1]
        else:
            logs, vectors = self._decompose_accurately(scale)
            safe_logs = logs + 2 * rounding_margin(n)
        # The last term covers the rounding of the exponentials and of the logarithms.
        safe_logs += 4 * EPS * (np.abs(logs) + 2 * np.abs(psi).max() + 4 * abs(log_unit) + 1.0)
        return Eigensystem(logs + 2 * log_unit, safe_logs + 2 * log_unit, vectors)

    @cached_property
    def _factor(self) -> Array:
        """Cholesky's factor of C, plus a ridge that outweighs the errors of Jacobi's method."""
        return cholesky(self.C + np.diag(rounding_margin(self.n) * self.C.diagonal()))

    def _decompose_accurately(self, scale: Array) -> tuple[Array, Array]:
        """The logarithms of the eigenvalues, largest first, and the eigenvectors of a scaled C.

        The matrix is Diag(scale) C Diag(scale). Jacobi's method is used, because its errors are
        proportional to each variance, and not to the largest one.
        """
        afford(100 * self.n**3)
        charge(3e-9 * self.n**3)
        values, _, vectors, work, _, failed = lapack.dgejsv(
            self._factor.T * scale, joba=0, jobu=3, jobv=0, jobr=0, jobt=0, jobp=0
        )
        if failed or not values.min() > 1e-150:
            raise DomainError("the scaled covariance has no computable eigenvalues")
        order = np.argsort(-values)
        return 2.0 * np.log(values[order] * (work[0] / work[1])), vectors[:, order]


class SpectralPoint(Point):
    """The spectral bound at one x and psi."""

    def __init__(self, spectral: Spectral, x: Array, psi: Array) -> None:
        self.spectral = spectral
        self.x = x
        self.psi = psi
        self.eigensystem = spectral.eigensystem(psi)
        self.gradient = -2.0 * psi
        self.value = float(self.eigensystem.logs[: spectral.s].sum() + self.gradient @ x)

    def hessian(self) -> Array:
        return np.zeros((len(self.x), len(self.x)))

    def scale_gradient(self) -> Array:
        """The gradient in psi. At a kink, it is one of the subgradients."""
        top = self.eigensystem.vectors[:, : self.spectral.s]
        return 2.0 * (np.vecdot(top, top) - self.x)

    def _largest(self, count: int) -> float:
        """The sum of the logarithms of this many of the largest eigenvalues, rounded up."""
        logs = self.eigensystem.safe_logs[:count]
        return float(logs.sum() + 8 * EPS * (np.abs(logs).sum() + np.abs(self.gradient).sum()))

    def cut(self) -> Cut:
        return Cut(self._largest(self.spectral.s), self.gradient)

    def probe(self) -> Probe:
        """The cut, and for each variable i a cut for the subsets that contain i.

        In that cut, i contributes its own log-variance, and the other members are bounded by the s
        - 1 largest eigenvalues.
        """
        log_variances = np.log(self.spectral.C.diagonal())
        slopes = np.tile(self.gradient, (len(log_variances), 1))
        np.fill_diagonal(slopes, log_variances + 8 * EPS * (np.abs(log_variances) + 1.0))
        constants = np.full(len(log_variances), self._largest(self.spectral.s - 1))
        return Probe(self.cut(), (constants, slopes))
