"""Conditioning on some variables, and what many small sets explain."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.support.arrays import Array, Small
from pyomo_mesp.support.rounding import rounding_margin


def conditioned(C: Array, B: Array, k: int) -> tuple[Array, Array, float]:
    """The others' covariance and loadings given the first k variables, and what those explain."""
    if not k:
        return C, B, 0.0
    both = np.hstack((C[:k, k:], B[:k]))
    both = solve_triangular(cholesky(C[:k, :k]), both, lower=True, check_finite=False)
    W, Z = np.hsplit(both, [len(C) - k])
    return C[k:, k:] - W.T @ W, B[k:] - W.T @ Z, float(np.vdot(Z, Z))


def inverted(C: Array, B: Array) -> tuple[Array, Array, float, float]:
    """The precision P, the weights P B of all the variables, and what those explain.

    Last comes a bound on the error of whatever part of that is computed from them.
    """
    T = lapack.dtrtri(cholesky(C), lower=1)[0]
    Z = T @ B
    P = T.T @ T
    everything = float(np.vdot(Z, Z))
    root = np.sqrt(C.diagonal())
    # The product of two norms of the correlations is at least their condition number.
    condition = float((np.abs(C) @ (1 / root) / root).max() * (np.abs(P) @ root * root).max())
    return P, T.T @ Z, everything, rounding_margin(len(C)) * condition * everything


def gram(B: Array, side: float) -> Array:
    """B B', moved to this side by more than its own rounding and that of an elimination."""
    G = B @ B.T
    G.flat[:: len(G) + 1] *= 1.0 + side * rounding_margin(sum(B.shape))
    return G


class Traces:
    """trace(C[T,T]^-1 G[T,T]), or NaN if a pivot fails. A set T is a row of places, or of -1."""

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
        sound = np.ones(len(picks), bool)
        for p in range(k):
            rest = slice(p + 1, None)
            pivot = C[p, p]
            total = total + G[p, p] / pivot
            sound = sound & (pivot > 0)
            t = C[p, rest] / pivot
            both = t[:, None] * (G[p, rest] - 0.5 * t * G[p, p])
            C[rest, rest] -= t[:, None] * C[p, rest]
            G[rest, rest] -= both + both.swapaxes(0, 1)
        return np.where(sound & np.isfinite(total), total, np.nan)
