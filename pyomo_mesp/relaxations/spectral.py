"""The spectral bound (Ko, Lee and Queyranne), g-scaled.

With C^ = Diag(Upsilon) C Diag(Upsilon), whose eigenvalues lambda_l are in falling order,

    f = log lambda_1 + ... + log lambda_s - 2 x . log(Upsilon).

By interlacing, f is at least ldet C[S,S] at every subset of size s. It is linear in x. It is convex
in psi = log(Upsilon), with a kink wherever lambda_s = lambda_(s+1).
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

# The most that rounding may add to the bound before the slower, accurate eigenvalues are used.
_TOLERATED = 1e-7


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
        n = self.n
        afford(12 * n**3)
        charge(1e-4 + n * n * (1e-7 + 3e-10 * n))
        # A common factor is taken out, so that extreme units cannot overflow.
        level = float((psi + 0.5 * np.log(self.C.diagonal())).max())
        scale = np.exp(psi - level)
        values, vectors, failed = lapack.dsyevd(self.C * scale * scale[:, None], lower=1)
        if failed or not np.isfinite(values).all():
            raise DomainError("the scaled covariance has no computable eigenvalues")
        error = rounding_margin(n) * values[-1]
        values = np.maximum(values[::-1], error)
        if (error / values[: self.s]).sum() <= _TOLERATED:
            logs = np.log(values)
            safe_logs = np.log(values + error)
            vectors = vectors[:, ::-1]
        else:
            logs, vectors = self._decompose_accurately(scale)
            safe_logs = logs + 2 * rounding_margin(n)
        # The last term covers the rounding of the exponentials and of the logarithms.
        safe_logs += 4 * EPS * (np.abs(logs) + 2 * np.abs(psi).max() + 4 * abs(level) + 1.0)
        return Eigensystem(logs + 2 * level, safe_logs + 2 * level, vectors)

    @cached_property
    def _factor(self) -> Array:
        """Cholesky's factor of C, plus a ridge that outweighs the errors of Jacobi's method."""
        return cholesky(self.C + np.diag(rounding_margin(self.n) * self.C.diagonal()))

    def _decompose_accurately(self, scale: Array) -> tuple[Array, Array]:
        """Jacobi's method errs in proportion to each variance, and not to the largest one."""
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
        """At a kink, this is one of the subgradients."""
        top = self.eigensystem.vectors[:, : self.spectral.s]
        return 2.0 * (np.vecdot(top, top) - self.x)

    def _largest(self, count: int) -> float:
        """The sum of the logarithms of this many of the largest eigenvalues, rounded up."""
        logs = self.eigensystem.safe_logs[:count]
        return float(logs.sum() + 8 * EPS * (np.abs(logs).sum() + np.abs(self.gradient).sum()))

    def cut(self) -> Cut:
        return Cut(self._largest(self.spectral.s), self.gradient)

    def probe(self) -> Probe:
        """A variable that is forced in gives its own variance, and leaves s - 1 eigenvalues."""
        own = np.log(self.spectral.C.diagonal())
        slopes = np.tile(self.gradient, (len(own), 1))
        np.fill_diagonal(slopes, own + 8 * EPS * (np.abs(own) + 1.0))
        constants = np.full(len(own), self._largest(self.spectral.s - 1))
        return Probe(self.cut(), (constants, slopes))
