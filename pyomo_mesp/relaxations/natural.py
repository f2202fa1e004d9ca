"""The NLP bound (Anstreicher, Fampa, Lee and Williams) under its identity strategy, unscaled.

C is the covariance, x in [0, 1]^n is the relaxed choice of variables, and ldet is the
log-determinant. With g = 1 / lambda_max(C) and U U' = I - g C, the relaxation is

    f = ldet M - sum(x) log g,       M = I - U' Diag(x) U.

If C comes from the hat matrix of a design, this is the natural bound of D-optimal design.
``design.py`` computes that case more cheaply.
"""

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.relaxations.base import MatrixRelaxation, Point
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin


class NaturalParams:
    """The threshold for leaving columns out of U.

    Attributes:
        negligible_eigenvalue: Eigenvalues of I - g C up to this are treated as zero. That can only
            enlarge C, so the bound stays valid.
    """

    negligible_eigenvalue = 1e-11


class Natural(MatrixRelaxation):
    """The relaxation f above. It ignores the scaling psi.

    Attributes:
        U: The factor of I - g C.
        log_top: The logarithm of lambda_max(C), rounded up, which is -log g.
    """

    invariant = True
    saddles = False

    def __init__(self, C: Array, s: int) -> None:
        super().__init__(C, s)
        afford(12 * len(C) ** 3)
        values, vectors, failed = lapack.dsyevd(C.T, lower=1)
        if failed or not values[-1] > 0:
            raise DomainError("the covariance has no computable eigenvalues")
        margin = rounding_margin(self.n)
        top = float(values[-1]) * (1.0 + 2 * margin)
        room = 1.0 - np.maximum(values, 0.0) / top - margin
        kept = (room > NaturalParams.negligible_eigenvalue) | (np.arange(self.n) == 0)
        self.U = vectors[:, kept] * np.sqrt(room[kept])
        self.log_top = float(np.log(top))

    def at(self, x: Array, psi: Array) -> Point:
        return _NaturalPoint(self, x)


class _NaturalPoint(Point):
    """The relaxation at one x. L is the Cholesky factor of M, and W = U L^-T."""

    def __init__(self, natural: Natural, x: Array) -> None:
        U = natural.U
        self.x = x
        M = -(U.T * x) @ U
        M.flat[:: len(M) + 1] += 1.0
        L = self.L = cholesky(M)
        W = self.W = blas.dtrsm(1.0, L, U, side=1, lower=1, trans_a=1)
        self.value = 2.0 * float(np.log(L.diagonal()).sum()) + natural.log_top * float(x.sum())
        self.gradient = natural.log_top - np.vecdot(W, W)

    def hessian(self) -> Array:
        P = self.W @ self.W.T
        return -P * P

    def scale_gradient(self) -> Array:
        return np.zeros(len(self.x))

    def cut(self) -> Cut:
        """The tangent plane at x, raised to cover rounding errors.

        An error E in M changes ldet M by about trace(M^-1 E), so the allowance grows with the trace
        of M^-1.
        """
        T = lapack.dtrtri(self.L, lower=1)[0]
        n, m = self.W.shape
        size = float((T * T).sum() + np.abs(self.gradient).sum()) + abs(self.value)
        return Cut(
            self.value - float(self.gradient @ self.x) + 4 * (n + m) * EPS * size, self.gradient
        )
