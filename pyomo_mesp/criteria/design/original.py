"""A design's values from the numbers as given, for subsets that are tiny beside the whole.

The basis in which all the candidates have information I resolves a subset only down to rounding.
A weak prior, or runs on a far smaller scale than the rest, can lie below that and still determine
every parameter.
"""

from collections.abc import Callable
from decimal import Context, Decimal, localcontext
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular, svdvals

from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS

# Runs, each scaled to length 1, have full rank if no singular value is below this. Matrices are
# their squares, so they must reach it in their eigenvalues.
_CLEAR = 1e-10
# Digits to compute with, in turn, and how many of them each pivot must keep.
_DIGITS = (60, 240, 960)
_KEPT = 25

_decimals: Callable[[Array], Any] = np.frompyfunc(Decimal, 1, 1)


class Original:
    """``data`` has a row, or an information matrix, for each candidate."""

    def __init__(self, data: Array, prior: Array) -> None:
        self.data = data
        self.prior = prior

    def value(self, runs: Indices) -> float:
        """The log-determinant, right to its last digits, or -inf."""
        own, counts = np.unique(runs, return_counts=True)
        data = _decimals(self.data[own])
        times = counts.astype(object)
        for digits in _DIGITS:
            with localcontext(Context(prec=digits)):
                total = (data.T * times) @ data if data.ndim == 2 else data.T @ times
                if (value := _ldet(_decimals(self.prior) + total, digits)) > -np.inf:
                    break
        return value

    @cached_property
    def _unknown(self) -> tuple[Array, float]:
        """N, whose columns span what the prior leaves open, and a constant c.

        Runs with the information F are worth at least c + ldet N'FN.
        """
        P = self.prior
        m = len(self.prior)
        squares = self.data**2 if self.data.ndim == 2 else self.data.diagonal(0, 1, 2)
        # Parameters that the prior speaks of are in its units, and the others in the candidates'.
        sizes = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), squares.sum(axis=0)))
        U, order, rank, _ = lapack.dpstrf(P / sizes / sizes[:, None], tol=64 * m * EPS)
        N = np.eye(m)[:, rank:]
        if 0 < rank < m:
            N[:rank] = -solve_triangular(U[:rank, :rank], U[:rank, rank:])
        constant = 2.0 * float(np.log(U.diagonal()[:rank]).sum() + np.log(sizes).sum())
        return N[np.argsort(order)] / sizes[:, None], constant

    @property
    def rank(self) -> int:
        """That of the prior."""
        return len(self.prior) - self._unknown[0].shape[1]

    def _lengths(self, data: Array) -> Array:
        """The size of each candidate along N, were nothing to cancel."""
        N = np.abs(self._unknown[0])
        if data.ndim == 2:
            return np.linalg.norm(np.abs(data) @ N, axis=1)
        return np.sqrt(np.einsum("ijk,jk->i", np.abs(data), N @ N.T))

    def has_full_rank(self, runs: Indices) -> bool:
        """Whether they clearly determine all that the prior does not, however short each is."""
        N = self._unknown[0]
        data = self.data[runs]
        if not N.shape[1]:
            return True
        lengths = self._lengths(data)
        data = data[lengths > 0]
        lengths = lengths[lengths > 0, None]
        if data.ndim == 3:
            total = (N.T @ data @ N / lengths[:, None] ** 2).sum(axis=0)
            return bool(np.linalg.eigvalsh(total)[0] > _CLEAR)
        enough = len(data) >= N.shape[1]
        return enough and bool(svdvals(data @ N / lengths, check_finite=False)[-1] > _CLEAR)

    @cached_property
    def floor(self) -> float:
        """Less than the value of any runs that have full rank."""
        N, constant = self._unknown
        lengths = self._lengths(self.data)
        shortest = lengths[lengths > 0].min(initial=1.0)
        return constant + 2 * N.shape[1] * float(np.log(_CLEAR) + np.log(shortest)) - len(N)


def _ldet(M: np.ndarray, digits: int) -> float:
    """By pivoted elimination on decimals. It is -inf if a pivot has lost too many digits."""
    start = M.diagonal()
    product = Decimal(1)
    if min(start) <= 0:
        return -np.inf
    while len(M):
        k = int((M.diagonal() / start).argmax())
        if (pivot := M[k, k]) <= start[k].scaleb(_KEPT - digits):
            return -np.inf
        rest = np.delete(np.arange(len(M)), k)
        M = M[np.ix_(rest, rest)] - np.outer(M[rest, k] / pivot, M[k, rest])
        start = start[rest]
        product = product * pivot
    return float(product.ln(Context(prec=20)))
