"""The *frame* of the cluster bound: a free matrix M, and the Gram matrix K that it gives.

C is the n by n covariance. V has the columns of I and of C, interleaved so that column 2 j + v
stands for variable j set to v. A subset S picks one of the two columns for each variable, and T is
the set of those n columns. For any positive definite M = (R'R)^-1, with K = V' R'R V,

    2 ldet C[S,S] = ldet M + ldet K[T,T].

The bound overestimates ldet K[T,T], and M is tuned to make that estimate tight. The linx bound is
the case that uses only the diagonal of K.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, qr, solve_triangular

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.support import threads
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.rounding import EPS, rounding_margin


class Frame(NamedTuple):
    """One choice of M, with the matrices that follow from it.

    Attributes:
        R: The lower triangular matrix with M = (R'R)^-1.
        Z: R V.
        K: Z'Z, raised to allow for rounding.
        base: (1/2) ldet M, rounded up.
    """

    V: Array
    R: Array
    Z: Array
    K: Array
    base: float

    @classmethod
    def of(cls, V: Array, R: Array) -> "Frame":
        """Build the frame from V and R. Raises ``DomainError`` if it is singular.

        K is raised as follows. If column j of the computed Z is off by at most e_j, then for any h
        > 0, on any n columns, (R V)'(R V) <= (1 + h) Z'Z + (1 + 1/h) n Diag(e^2).
        """
        n = len(R)
        afford(10 * n**3)
        Z = blas.dtrmm(1.0, R, V, lower=1)
        K = np.ascontiguousarray(Z.T @ Z)
        logs = np.log(np.abs(R.diagonal()))
        errors = ((n + 4) * EPS / 2 * (np.linalg.norm(R, axis=0) @ np.abs(V))) ** 2 * n
        h = float(np.sqrt(np.median(errors / K.diagonal())))
        ridge = (1.0 + 1.0 / h) * errors + rounding_margin(n) * K.diagonal()
        K *= 1.0 + h
        K.flat[:: 2 * n + 1] += ridge
        if not np.isfinite(K.trace() + logs.sum()):
            raise DomainError("the cluster bound's matrix is singular")
        return cls(V, R, Z, K, float(4 * EPS * np.abs(logs).sum() - logs.sum()))

    @classmethod
    def of_linx(cls, C: Array, weights: Array) -> "Frame":
        """The frame with the linx bound's own M, which is V Diag(weights) V'.

        ``weights`` has a row for each variable, with the weights of its two columns.
        """
        afford(24 * len(C) ** 3)
        V = np.stack((np.eye(len(C)), C), axis=2).reshape(len(C), -1)
        stacked = (V * np.sqrt(weights.ravel())).T
        stacked = stacked[np.argsort(-np.abs(stacked).max(axis=1))]
        L = qr(stacked, mode="r", check_finite=False)[0][: len(C)].T
        if not np.abs(L.diagonal()).min() > 0:
            raise DomainError("the linx matrix is singular")
        return cls.of(V, solve_triangular(L, np.eye(len(C)), lower=True, check_finite=False))

    def moved(self, moments: Array, step: float) -> "Frame":
        """The frame after Tyler's fixed-point update, M <- (1 - step) M + step V moments V'."""
        Z = self.Z
        afford(24 * len(Z) ** 3)
        runs = threads.runs(np.arange(len(Z) + 1), 3e-10 * len(Z) ** 3)
        M = step * np.vstack(threads.spread(lambda rows: Z[rows] @ moments @ Z.T, runs))
        M.flat[:: len(M) + 1] += 1.0 - step
        R = solve_triangular(cholesky(M), self.R, lower=True, check_finite=False)
        return self.of(self.V, np.tril(R))
