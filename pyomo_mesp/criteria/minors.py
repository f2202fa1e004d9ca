"""Scorers for criteria that are log-determinants (ldet), which factorise many small matrices.

A *scorer* is a function that bounds the values of many subsets at once, for enumeration. Its
argument ``picks`` has a row for each subset, which lists positions among the free (undecided)
variables and is padded with -1. ``side`` is 1 for upper bounds and -1 for lower bounds. Where a
factorization fails, the bound is ``side * inf``.
"""

import numpy as np

from pyomo_mesp.covariances.factorization import invert, schur
from pyomo_mesp.problem.capabilities import (
    Scorer,
)
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.support.arrays import Array, Indices, Small
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.jit.loader import ENUMERATION_CODE


def unfixed(state: State) -> tuple[Indices, int]:
    """Return the variables that are not fixed to 0, and how many of them are fixed to 1.

    Those that are fixed to 1 come first, and the free variables follow.
    """
    ones = (state == 1).nonzero()[0]
    return np.concatenate((ones, (state == FREE).nonzero()[0])), len(ones)


def minor_scorer(M: Array, ones: int, left_out: bool, side: float, constant: float = 0.0) -> Scorer:
    """Return a scorer that bounds ``constant + ldet M[S,S]``.

    The first ``ones`` variables of M are in every subset S, and the others are free. S also has the
    picks or, if ``left_out``, all the free variables but the picks. The caller must have shifted
    M's diagonal towards ``side`` by enough to outweigh the rounding in a factorization.
    """
    try:
        M, ldet_of_ones = schur(M, ones)
        M, ldet_of_free = invert(M, side) if left_out else (M, 0.0)
    except DomainError:
        return lambda picks: np.full(len(picks), side * np.inf)
    M = np.array(M, order="C")
    constant = constant + ldet_of_ones + ldet_of_free

    def score(picks: Small) -> Array:
        if ENUMERATION_CODE.in_use:
            from pyomo_mesp.criteria.compiled.minors import principal_minors

            return _as_bounds(principal_minors(M, picks), constant, side)
        used = picks >= 0
        blocks = M[picks[:, :, None], picks[:, None]]
        blocks = np.where(used[:, :, None] & used[:, None], blocks, np.eye(picks.shape[1]))
        return _as_bounds(_log_determinants(blocks), constant, side)

    return score


def gram_scorer(base: Array, rows: Array, sign: float, side: float, constant: float) -> Scorer:
    """Return a scorer that bounds ``constant + ldet(base + sign A'A)``.

    ``rows[j]`` is a matrix of one or more rows for free variable j, and A stacks those of the
    picks.
    """

    def score(picks: Small) -> Array:
        if ENUMERATION_CODE.in_use:
            from pyomo_mesp.criteria.compiled.minors import gram_determinants

            return _as_bounds(gram_determinants(base, rows, sign, picks), constant, side)
        A = (rows[picks] * (picks >= 0)[:, :, None, None]).reshape(len(picks), -1, len(base))
        return _as_bounds(_log_determinants(base + sign * A.mT @ A), constant, side)

    return score


@np.errstate(all="ignore")
def _log_determinants(blocks: Array) -> Array:
    """The ldet of each matrix in a stack, or NaN for one that is not positive definite."""
    try:
        return 2.0 * np.log(np.linalg.cholesky(blocks).diagonal(0, 1, 2)).sum(axis=1)
    except np.linalg.LinAlgError:
        if len(blocks) == 1:
            return np.array([np.nan])
        return np.concatenate([_log_determinants(half) for half in np.array_split(blocks, 2)])


def _as_bounds(logs: Array, constant: float, side: float) -> Array:
    """Turn computed log-determinants into bounds, by adding the constant and a rounding margin."""
    rounding = 1e-11 + 1e-14 * (np.abs(logs) + abs(constant))
    return np.where(np.isnan(logs), side * np.inf, logs + constant + side * rounding)
