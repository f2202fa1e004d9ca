"""Computing a D-optimal design's value from the user's own numbers, in decimal arithmetic.

The value is the log-determinant (ldet) of the information, which is the prior plus a matrix for
each chosen run. It is usually computed in a basis in which all the candidates together have
information I, and there a direction with very little information is lost in rounding. A weak prior,
or runs on a far smaller scale than the rest, can be that small and still determine every parameter.
This module values such designs.

N is a matrix whose columns span the null space of the prior, so the runs must determine those
directions.
"""

from collections.abc import Callable
from decimal import Context, Decimal, localcontext
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular, svdvals

from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS


class OriginalParams:
    """The thresholds for the rank test and for the decimal arithmetic.

    Attributes:
        rank_tolerance: Runs that are each scaled to length 1 have full rank if their smallest
            singular value is above this. If the runs are given as information matrices, which are
            squares, the smallest eigenvalue must be above it.
        precisions: The numbers of decimal digits to compute with. They are tried in turn until one
            is enough.
        pivot_digits: A precision is enough if every pivot keeps this many digits after
            cancellation.
    """

    rank_tolerance = 1e-10
    precisions = (60, 240, 960)
    pivot_digits = 25


_decimals: Callable[[Array], Any] = np.frompyfunc(Decimal, 1, 1)


class Original:
    """A design as the user gave it.

    Attributes:
        data: A row a for each candidate, whose information is a a', or else an information matrix
            for each.
        prior: The prior information matrix.
    """

    def __init__(self, data: Array, prior: Array) -> None:
        self.data = data
        self.prior = prior

    def value(self, runs: Indices) -> float:
        """The value of these runs to full double precision, or -inf if the design is singular."""
        distinct, counts = np.unique(runs, return_counts=True)
        data = _decimals(self.data[distinct])
        times = counts.astype(object)
        for digits in OriginalParams.precisions:
            with localcontext(Context(prec=digits)):
                total = (data.T * times) @ data if data.ndim == 2 else data.T @ times
                if (value := _ldet(_decimals(self.prior) + total, digits)) > -np.inf:
                    break
        return value

    @cached_property
    def _unknown(self) -> tuple[Array, float]:
        """Return N, whose columns span the null space of the prior, and a constant c.

        The value of runs whose total information is F is at least c + ldet N'FN.
        """
        P = self.prior
        m = len(self.prior)
        squares = self.data**2 if self.data.ndim == 2 else self.data.diagonal(0, 1, 2)
        # Scale each parameter by the prior's diagonal or, where that is zero, by the candidates'.
        sizes = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), squares.sum(axis=0)))
        U, order, rank, _ = lapack.dpstrf(P / sizes / sizes[:, None], tol=64 * m * EPS)
        N = np.eye(m)[:, rank:]
        if 0 < rank < m:
            N[:rank] = -solve_triangular(U[:rank, :rank], U[:rank, rank:])
        constant = 2.0 * float(np.log(U.diagonal()[:rank]).sum() + np.log(sizes).sum())
        return N[np.argsort(order)] / sizes[:, None], constant

    @property
    def rank(self) -> int:
        """The numerical rank of the prior."""
        return len(self.prior) - self._unknown[0].shape[1]

    def _lengths(self, data: Array) -> Array:
        """For each candidate a, the norm of a'N with absolute values taken so that nothing cancels.

        A candidate that is given as a matrix gets the corresponding square root of a trace.
        """
        N = np.abs(self._unknown[0])
        if data.ndim == 2:
            return np.linalg.norm(np.abs(data) @ N, axis=1)
        return np.sqrt(np.einsum("ijk,jk->i", np.abs(data), N @ N.T))

    def has_full_rank(self, runs: Indices) -> bool:
        """Whether these runs clearly determine every direction in the prior's null space.

        Each run is scaled to length 1 first, so the answer does not depend on how small a run is.
        """
        N = self._unknown[0]
        data = self.data[runs]
        if not N.shape[1]:
            return True
        lengths = self._lengths(data)
        data = data[lengths > 0]
        lengths = lengths[lengths > 0, None]
        if data.ndim == 3:
            total = (N.T @ data @ N / lengths[:, None] ** 2).sum(axis=0)
            return bool(np.linalg.eigvalsh(total)[0] > OriginalParams.rank_tolerance)
        enough = len(data) >= N.shape[1]
        return enough and bool(
            svdvals(data @ N / lengths, check_finite=False)[-1] > OriginalParams.rank_tolerance
        )

    @cached_property
    def floor(self) -> float:
        """A lower bound on the value of any runs that pass ``has_full_rank``."""
        N, constant = self._unknown
        lengths = self._lengths(self.data)
        shortest = lengths[lengths > 0].min(initial=1.0)
        return (
            constant
            + 2 * N.shape[1] * float(np.log(OriginalParams.rank_tolerance) + np.log(shortest))
            - len(N)
        )


def _ldet(M: np.ndarray, digits: int) -> float:
    """The ldet of a matrix of Decimals, by pivoted elimination with this many digits.

    Returns -inf if a pivot is not positive, or has lost too many digits to cancellation.
    """
    start = M.diagonal()
    product = Decimal(1)
    if min(start) <= 0:
        return -np.inf
    while len(M):
        k = int((M.diagonal() / start).argmax())
        if (pivot := M[k, k]) <= start[k].scaleb(OriginalParams.pivot_digits - digits):
            return -np.inf
        rest = np.delete(np.arange(len(M)), k)
        M = M[np.ix_(rest, rest)] - np.outer(M[rest, k] / pivot, M[k, rest])
        start = start[rest]
        product = product * pivot
    return float(product.ln(Context(prec=20)))
