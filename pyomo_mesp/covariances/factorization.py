"""Cholesky factors, Schur complements and inverses of positive definite arrays.

ldet is the log-determinant, and the *entropy* of some variables is the ldet of their covariance.
"""

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.rounding import EPS, rounding_margin


def cholesky(A: Array) -> Array:
    """The lower Cholesky factor of A. Raises ``DomainError`` if A is not positive definite."""
    # Check that the time limit leaves room for this step. The estimate includes the caller's use of
    # the factor, which costs a few times as much as the factorization.
    afford(3 * len(A) ** 3)
    L, failed = lapack.dpotrf(A.T, lower=1)
    if failed:
        raise DomainError("the matrix is not positive definite")
    return L


def schur(block: Array, k: int) -> tuple[Array, float]:
    """The covariance of the other variables given the first k, and the entropy of the first k."""
    if not k:
        return block, 0.0
    L, failed = lapack.dpotrf(block[:k, :k], lower=1, clean=0)
    if failed:
        raise DomainError("the fixed variables' covariance is not positive definite")
    entropy = 2.0 * float(np.log(L.diagonal()).sum())
    if k == len(block):
        return block[k:, k:], entropy
    W = blas.dtrsm(1.0, L, block[:k, k:].T, side=1, lower=1, trans_a=1)
    return block[k:, k:] - W @ W.T, entropy


def invert(C: Array, side: float = 1.0) -> tuple[Array, float]:
    """Invert C, rounding so that the identity for complementary minors gives a valid bound.

    In exact arithmetic ldet C[S,S] = ldet C + ldet C^-1[T,T], where T is the complement of S.

    Returns:
        (inverse, constant) such that ldet C[S,S] <= constant + ldet inverse[T,T] for every S,
        despite rounding. If ``side`` is -1, the inequality is reversed.
    """
    if not (n := len(C)):
        return C, 0.0
    L = cholesky(C)
    T = lapack.dtrtri(L, lower=1)[0]
    inverse = T.T @ T
    # The computed inverse T of L has |T L - I| <= eps |T| |L|. That error moves the ldet of any
    # principal submatrix by at most its trace, which the constant covers through ``condition``.
    condition = float(np.sqrt(inverse.diagonal() * C.diagonal()).sum())
    inverse.flat[:: n + 1] *= 1.0 + side * rounding_margin(n)
    logs = 2.0 * np.log(L.diagonal())
    return inverse, float(logs.sum() + side * 4 * EPS * (np.abs(logs).sum() + n * condition))
