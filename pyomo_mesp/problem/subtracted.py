"""A log-determinant that is subtracted, and so must be bounded from below.

Conditioning on more can only lower a variance. So in any order, ldet R[S,S] is at least the sum
over S of log var(i | G_i), where G_i holds the chosen before i and any other earlier variables.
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
    """Correlations R, rounded down, and a lower triangular T for their order.

    T'T is at least the inverse of the true correlations, and the same holds for each leading block.
    So 1 / T[i, i]^2 is at most the variance of i given all before it.
    """

    R: Array
    T: Array

    @classmethod
    def of(cls, R: Array) -> "Subtracted":
        """The diagonal of R is lowered already, so its factor has L L' below the true matrix.

        If |T L - I| <= e, then T L L' T' >= (1 - e)^2 I, however T was found.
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
        return self.of(self.R.take(order, 0).take(order, 1))

    def losses(self) -> Array:
        """Entry (i, j): about what log var(i | all before it) gains if j < i is not given."""
        squares = self.T * self.T
        return np.tril(squares / np.maximum(squares.cumsum(axis=0), EPS), -1)


def scaled_by_innovations(R: Array) -> tuple[Array, Cut]:
    """R in units in which each variance, given all the variables before it, is at least 1.

    The cut is what the old units add to any entropy. Both are rounded down.
    """
    R, logs = standardised(R, -1.0)
    scale = Subtracted.of(R).T.diagonal()
    R = R * scale * scale[:, None]
    slope = logs.slope - 2.0 * np.log(scale)
    R.flat[:: len(R) + 1] *= 1.0 - rounding_margin(len(R))
    return R, Cut(2.0 * logs.constant - 4 * EPS * float(np.abs(slope).sum()), slope)
