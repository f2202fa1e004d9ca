"""Greedy selection: pivoted Cholesky, one column at a time, so it suits a matrix of any order."""

from __future__ import annotations

import numpy as np

from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.results import Array, Indices, Mask


def greedy(
    covariance: Covariance, count: int, gain: Array, allowed: Mask, first: Mask | None = None
) -> Indices:
    """Up to ``count`` variables, each the best by conditional entropy plus its gain.

    Those in ``first`` are taken before any other.
    """
    count = min(count, int(np.count_nonzero(allowed)))
    left = covariance.variances + covariance.ridge
    bonus = np.where(allowed, gain, -np.inf)
    forced = [] if first is None else first.nonzero()[0].tolist()
    factor, order = np.empty((count, covariance.n)), np.empty(count, np.intp)
    for k in range(count):
        i = order[k] = forced[k] if k < len(forced) else (np.log(left) + bonus).argmax()
        factor[k] = (covariance.matrix[i] - factor[:k, i] @ factor[:k]) / np.sqrt(left[i])
        left = np.maximum(left - factor[k] ** 2, covariance.ridge)
        bonus[i] = -np.inf
    return order
