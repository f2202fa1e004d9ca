"""Linear algebra for the variance that subsets of readings explain.

C is the readings' covariance, and B has their *loadings*, which are their covariances with the
targets of prediction. With G = B B', a subset T explains the variance trace(C[T,T]^-1 G[T,T]).
"""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.support.arrays import Array, Small
from pyomo_mesp.support.rounding import rounding_margin


def conditioned(C: Array, B: Array, k: int) -> tuple[Array, Array, float]:
    """Condition on the first k variables.

    Returns the other variables' conditional covariance, their conditional loadings, and the
    variance that the first k explain.
    """
    if not k:
        return C, B, 0.0
    both = np.hstack((C[:k, k:], B[:k]))
    both = solve_triangular(cholesky(C[:k, :k]), both, lower=True, check_finite=False)
    W, Z = np.hsplit(both, [len(C) - k])
    return C[k:, k:] - W.T @ W, B[k:] - W.T @ Z, float(np.vdot(Z, Z))


def inverted(C: Array, B: Array) -> tuple[Array, Array, float, float]:
    """Return (P, P B, explained, error), where P = C^-1.

    P B has the regression weights of the targets on all the variables, and ``explained`` is the
    variance that all the variables explain. ``error`` bounds the rounding error in any part of that
    variance which is computed from P and P B.
    """
    T = lapack.dtrtri(cholesky(C), lower=1)[0]
    Z = T @ B
    P = T.T @ T
    everything = float(np.vdot(Z, Z))
    root = np.sqrt(C.diagonal())
    # Bound the correlation matrix's condition number by its infinity norm times its inverse's.
    condition = float((np.abs(C) @ (1 / root) / root).max() * (np.abs(P) @ root * root).max())
    return P, T.T @ Z, everything, rounding_margin(len(C)) * condition * everything


def gram(B: Array, side: float) -> Array:
    """Return G = B B', with its diagonal raised (``side`` 1) or lowered (``side`` -1) slightly.

    The shift outweighs the rounding in this product and in a later elimination, so explained
    variances computed from G are upper or lower bounds.
    """
    G = B @ B.T
    G.flat[:: len(G) + 1] *= 1.0 + side * rounding_margin(sum(B.shape))
    return G


class Traces:
    """A function that computes trace(C[T,T]^-1 G[T,T]) for many small subsets T at once.

    Its argument has a row for each subset, which lists the variables and is padded with -1. A
    result is NaN if C[T,T] is not numerically positive definite.
    """

    def __init__(self, C: Array, G: Array) -> None:
        self.C = np.pad(C, (0, 1))
        self.G = np.pad(G, (0, 1))

    @np.errstate(all="ignore")
    def __call__(self, picks: Small) -> Array:
        places = picks.T
        k = picks.shape[1]
        C, G = (M[places[:, None], places] for M in (self.C, self.G))
        C[range(k), range(k)] += places < 0
        total = np.zeros(len(picks))
        definite = np.ones(len(picks), bool)
        for p in range(k):
            rest = slice(p + 1, None)
            pivot = C[p, p]
            total = total + G[p, p] / pivot
            definite = definite & (pivot > 0)
            t = C[p, rest] / pivot
            both = t[:, None] * (G[p, rest] - 0.5 * t * G[p, p])
            C[rest, rest] -= t[:, None] * C[p, rest]
            G[rest, rest] -= both + both.swapaxes(0, 1)
        return np.where(definite & np.isfinite(total), total, np.nan)
