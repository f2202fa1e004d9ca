"""Lower bounds on ldet R[S,S], for a criterion that subtracts this log-determinant.

R is a covariance matrix, and S is a subset of its variables. By the chain rule, ldet R[S,S] is the
sum over i in S of log var(i | the members of S before i), in any order of the variables.
Conditioning on more can only lower a variance. So conditioning each i on further earlier variables,
chosen or not, gives a lower bound.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.problem.residual import standardised
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin


class Subtracted(NamedTuple):
    """A correlation matrix, with its inverse Cholesky factor, both safe for lower bounds.

    Attributes:
        R: The correlations, with the diagonal lowered slightly to cover rounding.
        T: A lower triangular matrix such that T'T is at least the inverse of the true correlations,
            in the semidefinite order. The same holds for each leading block. So 1 / T[i, i]^2 is at
            most the variance of i given all the variables before it.
    """

    R: Array
    T: Array

    @classmethod
    def of(cls, R: Array) -> "Subtracted":
        """Compute T from R, or raise ``DomainError`` if R is too nearly singular.

        The diagonal of R must be lowered already, so that its computed Cholesky factor L has L L'
        below the true matrix. If |T L - I| <= e, then T L L' T' >= (1 - e)^2 I, however inaccurate
        T is. So T is scaled up by 1 + 2 e.
        """
        n = len(R)
        L = cholesky(R)
        T = lapack.dtrtri(L, lower=1)[0]
        sizes = np.linalg.norm(T) * np.linalg.norm(L)
        error = float(np.linalg.norm(T @ L - np.eye(n)) + (n + 4) * EPS * sizes)
        if not error < 0.25:
            raise DomainError("the subtracted matrix is singular")
        return cls(np.ascontiguousarray(R), np.ascontiguousarray(T * (1.0 + 2.0 * error)))

    def reordered(self, order: Indices) -> "Subtracted":
        """Permute the variables by ``order``, and compute T for that order."""
        return self.of(self.R.take(order, 0).take(order, 1))

    def losses(self) -> Array:
        """Estimate how much each conditional variance depends on each earlier variable.

        For j < i, entry (i, j) is about the rise in log var(i | all the variables before i) if j is
        left out of the conditioning. The other entries are zero.
        """
        squares = self.T * self.T
        return np.tril(squares / np.maximum(squares.cumsum(axis=0), EPS), -1)


def scaled_by_innovations(R: Array) -> tuple[Array, Cut]:
    """Rescale a covariance so that each variance, given all earlier variables, is at least 1.

    Returns the rescaled matrix M, and a linear function of the subset (a ``Cut``) that makes up for
    the change of units. Both are rounded down, so ldet R[S,S] is at least ldet M[S,S] + cut(S).
    """
    R, logs = standardised(R, -1.0)
    scale = Subtracted.of(R).T.diagonal()
    R = R * scale * scale[:, None]
    slope = logs.slope - 2.0 * np.log(scale)
    R.flat[:: len(R) + 1] *= 1.0 - rounding_margin(len(R))
    return R, Cut(2.0 * logs.constant - 4 * EPS * float(np.abs(slope).sum()), slope)
