"""The augmented factorization bound (Li), with generalized scaling.

C is the covariance, x in [0, 1]^n is the relaxed choice of s variables, and psi = log(Upsilon) is
the scaling vector. The scaled covariance is C^ = Diag(sqrt(Upsilon)) C Diag(sqrt(Upsilon)).

For a *shift* t with 0 <= t <= lambda_min(C^), the bound factors C^ - t I = F F'. It then proceeds
as the factorization bound in ``ddfact.py`` does, but adds t back to the s largest eigenvalues of F'
Diag(x) F. A larger shift gives a tighter bound, and scaling helps because it allows a larger t. The
shift is *held* if it is a constant, and does not follow lambda_min(C^) as psi changes.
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
    """The augmented bound, with the shift t as close to lambda_min(C^) as rounding allows.

    Attributes:
        _last: The latest psi, with its factor F, its shift t and the eigenvector of lambda_min(C^).
            These are cached because they do not depend on x.
    """

    invariant = True

    def __init__(self, C: Array, s: int) -> None:
        super().__init__(C, s)
        self._last: tuple[Array, Array, float, Array | None] | None = None

    def scaled(self, psi: Array, t: float = 0.0) -> Array:
        """The scaled and shifted covariance C^ - t I, as a new array."""
        root = np.exp(psi / 2)
        G = self.C * root * root[:, None]
        G.flat[:: self.n + 1] -= t
        return G

    def lowest(self, psi: Array) -> tuple[float, Array]:
        """lambda_min(C^) and its eigenvector.

        They come from the largest eigenvalue of the inverse, which gives full relative accuracy.
        """
        afford(8 * self.n**3)
        inverse = lapack.dpotri(cholesky(self.scaled(psi)), lower=1, overwrite_c=1)[0]
        top, vector, _, _, failed = lapack.dsyevr(inverse, range="I", lower=1, il=self.n, iu=self.n)
        if failed or not top[0] > 0:
            raise DomainError("the scaled covariance has no computable least eigenvalue")
        return 1.0 / float(top[0]), vector[:, 0]

    def at(self, x: Array, psi: Array) -> ShiftedPoint:
        """Evaluate at x, with the largest shift t for which C^ - t I has a Cholesky factor."""
        if self._last is None or not np.array_equal(self._last[0], psi):
            t, vector = self.lowest(psi)
            self._last = (psi.copy(), *self._largest_shift(psi, t), vector)
        return ShiftedPoint(self._last[1], x, self.s, psi, *self._last[2:])

    def _largest_shift(self, psi: Array, t: float) -> tuple[Array, float]:
        """Reduce t until Cholesky succeeds on C^ - t I. Return that factor and the reduced t."""
        for reduction in (1e-12, 1e-9, 1e-6, 1e-3, 0.5):
            try:
                return cholesky(self.scaled(psi, t * (1 - reduction))), t * (1 - reduction)
            except DomainError:
                continue
        return cholesky(self.scaled(psi)), 0.0


class HeldShift(Augmented):
    """The augmented bound with the shift held at 1, which makes it smooth in psi.

    psi must make C^ - I positive definite.
    """

    def factor(self, psi: Array) -> Array:
        """The Cholesky factor of C^ - I, or ``DomainError``. The latest one is cached."""
        if self._last is None or not np.array_equal(self._last[0], psi):
            self._last = psi.copy(), cholesky(self.scaled(psi, 1.0)), 1.0, None
        return self._last[1]

    def at(self, x: Array, psi: Array) -> ShiftedPoint:
        return ShiftedPoint(self.factor(psi), x, self.s, psi, 1.0)


def holding(relaxation: Relaxation) -> tuple[Relaxation, HeldShift | None]:
    """Replace an augmented bound, or the complement of one, by its version with the shift held.

    Returns:
        The new relaxation, and the ``HeldShift`` that it is or contains. Any other kind of
        relaxation is returned unchanged, with None.
    """
    if isinstance(relaxation, Mirror):
        inner, held = holding(relaxation.inner)
        return relaxation if held is None else Mirror(inner, relaxation.constant), held
    if not isinstance(relaxation, Augmented):
        return relaxation, None
    return (held := HeldShift(relaxation.C, relaxation.s)), held


class ShiftedPoint(FactorPoint):
    """The augmented bound at one x and psi, where F F' = C^ - t I.

    If ``vector`` is given, it is the eigenvector of t = lambda_min(C^), and the gradient in psi
    includes the change of t. If it is None, the shift is held.
    """

    def __init__(
        self, F: Array, x: Array, s: int, psi: Array, t: float, vector: Array | None = None
    ) -> None:
        super().__init__(F, x, s, psi, t)
        self.vector = vector

    @cached_property
    def _diagonal_derivatives(self) -> tuple[Array, Array, Array]:
        """Derivatives with respect to a vector q added to the diagonal of X^1/2 F F' X^1/2.

        X is Diag(x). The results are the gradient in q, minus the Hessian in q, and the mixed
        derivative in q and log x as ``Spectrum.shift_curvatures`` gives it. Minus the Hessian in x
        is a by-product, and is stored in ``_curvature``.
        """
        self._curvature, gradient, curvature, mixed = self.spectrum.shift_curvatures()
        return gradient, curvature, mixed

    def scale_gradient(self) -> Array:
        spectrum = self.spectrum
        held = self.x * spectrum.t * self._diagonal_derivatives[0]
        gradient = super().scale_gradient() + held
        if self.vector is not None:
            gradient += (
                spectrum.t * spectrum.beta[: spectrum.s].sum() - held.sum()
            ) * self.vector**2
        return gradient

    def scale_hessians(self) -> tuple[Array, Array]:
        """The second derivatives in (psi, psi) and (psi, x), with the shift held.

        The base class covers the rescaling of F. With t held, a step p in psi also adds q = t x (1
        - e^-p) to the diagonal of X^1/2 F F' X^1/2, where X = Diag(x). This method adds the
        derivatives that are due to q.
        """
        b, curvature, mixed = self._diagonal_derivatives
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
