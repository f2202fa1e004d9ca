"""Cholesky's factorization of a positive definite array, and what follows from it."""

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.rounding import EPS, rounding_margin


def cholesky(A: Array) -> Array:
    """The lower Cholesky factor, or ``DomainError``."""
    # What follows a factorization costs a few times as much as it does.
    afford(3 * len(A) ** 3)
    L, failed = lapack.dpotrf(A.T, lower=1)
    if failed:
        raise DomainError("the matrix is not positive definite")
    return L


def schur(block: Array, k: int) -> tuple[Array, float]:
    """The Schur complement of the first k variables, and their entropy."""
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
    """(inverse, constant) with ldet C[S,S] <= constant + ldet inverse[T,T] despite rounding.

    T is what S leaves out. A ``side`` of -1 turns the inequality round.
    """
    if not (n := len(C)):
        return C, 0.0
    L = cholesky(C)
    T = lapack.dtrtri(L, lower=1)[0]
    inverse = T.T @ T
    # |T L - I| <= eps |T| |L|, and that moves the log-determinant of any block by its trace.
    condition = float(np.sqrt(inverse.diagonal() * C.diagonal()).sum())
    inverse.flat[:: n + 1] *= 1.0 + side * rounding_margin(n)
    logs = 2.0 * np.log(L.diagonal())
    return inverse, float(logs.sum() + side * 4 * EPS * (np.abs(logs).sum() + n * condition))
