"""The augmented factorization bound (Li), g-scaled.

With C^ = Diag(sqrt(Upsilon)) C Diag(sqrt(Upsilon)) and 0 <= t <= lambda_min(C^), it factors
C^ - t I and adds t back to the s largest eigenvalues. Scaling helps because it raises t.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.relaxations.base import MatrixRelaxation, Relaxation
from pyomo_mesp.relaxations.complement import Mirror
from pyomo_mesp.relaxations.ddfact import FactorPoint
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford


class Augmented(MatrixRelaxation):
    invariant = True

    def __init__(self, C: Array, s: int) -> None:
        super().__init__(C, s)
        self._last: tuple[Array, Array, float, Array | None] | None = None

    def scaled(self, psi: Array, t: float = 0.0) -> Array:
        """C^ - t I."""
        root = np.exp(psi / 2)
        G = self.C * root * root[:, None]
        G.flat[:: self.n + 1] -= t
        return G

    def lowest(self, psi: Array) -> tuple[float, Array]:
        """lambda_min(C^) and its eigenvector, from the inverse, to full relative accuracy."""
        afford(8 * self.n**3)
        inverse = lapack.dpotri(cholesky(self.scaled(psi)), lower=1, overwrite_c=1)[0]
        top, vector, _, _, failed = lapack.dsyevr(inverse, range="I", lower=1, il=self.n, iu=self.n)
        if failed or not top[0] > 0:
            raise DomainError("the scaled covariance has no computable least eigenvalue")
        return 1.0 / float(top[0]), vector[:, 0]

    def at(self, x: Array, psi: Array) -> ShiftedPoint:
        """Evaluate with the largest shift that can be factored."""
        if self._last is None or not np.array_equal(self._last[0], psi):
            t, vector = self.lowest(psi)
            self._last = (psi.copy(), *self._largest_shift(psi, t), vector)
        return ShiftedPoint(self._last[1], x, self.s, psi, *self._last[2:])

    def _largest_shift(self, psi: Array, t: float) -> tuple[Array, float]:
        for short in (1e-12, 1e-9, 1e-6, 1e-3, 0.5):
            try:
                return cholesky(self.scaled(psi, t * (1 - short))), t * (1 - short)
            except DomainError:
                continue
        return cholesky(self.scaled(psi)), 0.0


class HeldShift(Augmented):
    """The same with t = 1, for a psi that makes C^ - I positive definite."""

    def factor(self, psi: Array) -> Array:
        if self._last is None or not np.array_equal(self._last[0], psi):
            self._last = psi.copy(), cholesky(self.scaled(psi, 1.0)), 1.0, None
        return self._last[1]

    def at(self, x: Array, psi: Array) -> ShiftedPoint:
        return ShiftedPoint(self.factor(psi), x, self.s, psi, 1.0)


def holding(relaxation: Relaxation) -> tuple[Relaxation, HeldShift | None]:
    """The relaxation with its shift held at 1, and the part that holds it, if it has a shift."""
    if isinstance(relaxation, Mirror):
        inner, held = holding(relaxation.inner)
        return relaxation if held is None else Mirror(inner, relaxation.constant), held
    if not isinstance(relaxation, Augmented):
        return relaxation, None
    return (held := HeldShift(relaxation.C, relaxation.s)), held


class ShiftedPoint(FactorPoint):
    """If ``vector`` is given, t is the least eigenvalue and follows psi; else it is held."""

    def __init__(
        self, F: Array, x: Array, s: int, psi: Array, t: float, vector: Array | None = None
    ) -> None:
        super().__init__(F, x, s, psi, t)
        self.vector = vector

    @cached_property
    def _shift(self) -> tuple[Array, Array, Array]:
        self._curvature, gradient, curvature, mixed = self.spectrum.shift_curvatures()
        return gradient, curvature, mixed

    def scale_gradient(self) -> Array:
        at = self.spectrum
        held = self.x * at.t * self._shift[0]
        gradient = super().scale_gradient() + held
        if self.vector is not None:
            gradient += (at.t * at.beta[: at.s].sum() - held.sum()) * self.vector**2
        return gradient

    def scale_hessians(self) -> tuple[Array, Array]:
        """With t held, moving psi by p also adds t x (1 - e^-p) to the factored diagonal."""
        b, curvature, mixed = self._shift
        H, cross = super().scale_hessians()
        x = self.x
        diagonal = slice(None, None, len(self.x) + 1)
        tx = self.spectrum.t * x
        coupling = mixed * -tx[:, None]
        coupling.flat[diagonal] += tx * b
        H += coupling + coupling.T - curvature * np.outer(tx, tx)
        H.flat[diagonal] -= tx * b
        cross += coupling / np.maximum(x, 1e-300)
        return H, cross
