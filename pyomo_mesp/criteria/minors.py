"""Scorers for the criteria that are log-determinants: many small factorizations at once."""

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
    """The ones and then the free variables, and how many the ones are."""
    ones = (state == 1).nonzero()[0]
    return np.concatenate((ones, (state == FREE).nonzero()[0])), len(ones)


def minor_scorer(M: Array, ones: int, left_out: bool, side: float, constant: float = 0.0) -> Scorer:
    """Bounds ``constant + ldet M[S,S]``, where S has the first so many variables and the picks.

    M has a ridge added, or taken off, that outweighs the rounding on this ``side``.
    """
    try:
        M, fixed = schur(M, ones)
        M, whole = invert(M, side) if left_out else (M, 0.0)
    except DomainError:
        return lambda picks: np.full(len(picks), side * np.inf)
    M = np.array(M, order="C")
    constant = constant + fixed + whole

    def score(picks: Small) -> Array:
        if ENUMERATION_CODE.in_use:
            from pyomo_mesp.criteria.compiled.minors import principal_minors

            return _bounded(principal_minors(M, picks), constant, side)
        used = picks >= 0
        blocks = M[picks[:, :, None], picks[:, None]]
        blocks = np.where(used[:, :, None] & used[:, None], blocks, np.eye(picks.shape[1]))
        return _bounded(_log_determinants(blocks), constant, side)

    return score


def gram_scorer(base: Array, rows: Array, sign: float, side: float, constant: float) -> Scorer:
    """Bounds ``constant + ldet(base + sign A'A)``, where A has the rows of the picks."""

    def score(picks: Small) -> Array:
        if ENUMERATION_CODE.in_use:
            from pyomo_mesp.criteria.compiled.minors import gram_determinants

            return _bounded(gram_determinants(base, rows, sign, picks), constant, side)
        A = (rows[picks] * (picks >= 0)[:, :, None, None]).reshape(len(picks), -1, len(base))
        return _bounded(_log_determinants(base + sign * A.mT @ A), constant, side)

    return score


@np.errstate(all="ignore")
def _log_determinants(blocks: Array) -> Array:
    """NaN for a block that is not positive definite."""
    try:
        return 2.0 * np.log(np.linalg.cholesky(blocks).diagonal(0, 1, 2)).sum(axis=1)
    except np.linalg.LinAlgError:
        if len(blocks) == 1:
            return np.array([np.nan])
        return np.concatenate([_log_determinants(half) for half in np.array_split(blocks, 2)])


def _bounded(logs: Array, constant: float, side: float) -> Array:
    rounding = 1e-11 + 1e-14 * (np.abs(logs) + abs(constant))
    return np.where(np.isnan(logs), side * np.inf, logs + constant + side * rounding)
