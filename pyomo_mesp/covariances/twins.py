"""Finding *twins*: variables that can be exchanged without changing the covariance C."""

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.rounding import EPS


def twins_of(C: Array, eligible: Mask, tolerance: float) -> Indices:
    """For each variable, the index of the representative of its class of twins.

    A variable that is not ``eligible`` is alone in its class. Two entries count as equal if they
    differ by at most ``tolerance`` times the product of the two standard deviations.
    """
    n = len(C)
    classes = np.arange(len(C))
    root = np.sqrt(C.diagonal())
    # The rows of twins have equal norms, so only variables with nearly equal norms are compared.
    key = np.sqrt(np.vecdot(C, C))
    order = eligible.nonzero()[0][np.argsort(key[eligible], kind="stable")]
    breaks = np.diff(key[order]) > 4 * n * EPS * key[order][1:]
    for group in [] if breaks.all() else np.split(order, breaks.nonzero()[0] + 1):
        while len(group) > 1:
            i = group[0]
            rest = group[1:]
            same = np.abs(C[rest, rest] - C[i, i]) <= 2 * tolerance * C[i, i]
            # Compare a single column before whole rows. That rules out most pairs cheaply, which
            # matters on a regular grid, where many rows have equal norms.
            k = int(np.where(np.arange(n) == i, 0.0, np.abs(C[i])).argmax())
            same &= (np.abs(C[k, rest] - C[k, i]) <= tolerance * root[i] * root[k]) | (rest == k)
            for position in same.nonzero()[0]:
                equal = np.abs(C[rest[position]] - C[i]) <= tolerance * root[i] * root
                equal[[i, rest[position]]] = True
                same[position] = equal.all()
            classes[rest[same]] = i
            group = rest[~same]
    return classes


def equal_rows(A: Array) -> Indices:
    """For each row of A, the index of a representative among the rows that equal it exactly."""
    keys = np.zeros(len(A))
    rng = np.random.default_rng(0)
    # Hash each row by a random linear combination. It is summed column by column, so that equal
    # rows get the same rounding errors and hence equal keys.
    for column in A.T:
        keys += column * (rng.uniform(1, 2) / (np.abs(column).max() or 1.0))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return np.where((A[first[group]] == A).all(axis=1), first[group], np.arange(len(A)))
