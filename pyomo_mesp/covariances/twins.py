"""The variables of a covariance that can be exchanged without changing it, to rounding."""

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.rounding import EPS


def twins_of(C: Array, eligible: Mask, tolerance: float) -> Indices:
    """For each variable, the one that stands for its class. Only the eligible have company.

    Entries may differ by this share of the product of their standard deviations.
    """
    n = len(C)
    classes = np.arange(len(C))
    root = np.sqrt(C.diagonal())
    key = np.sqrt(np.vecdot(C, C))
    order = eligible.nonzero()[0][np.argsort(key[eligible], kind="stable")]
    breaks = np.diff(key[order]) > 4 * n * EPS * key[order][1:]
    for group in [] if breaks.all() else np.split(order, breaks.nonzero()[0] + 1):
        while len(group) > 1:
            i = group[0]
            rest = group[1:]
            same = np.abs(C[rest, rest] - C[i, i]) <= 2 * tolerance * C[i, i]
            # One column rules out most pairs, as on a regular grid, before whole rows are read.
            k = int(np.where(np.arange(n) == i, 0.0, np.abs(C[i])).argmax())
            same &= (np.abs(C[k, rest] - C[k, i]) <= tolerance * root[i] * root[k]) | (rest == k)
            for position in same.nonzero()[0]:
                equal = np.abs(C[rest[position]] - C[i]) <= tolerance * root[i] * root
                equal[[i, rest[position]]] = True
                same[position] = equal.all()
            classes[rest[same]], group = i, rest[~same]
    return classes


def equal_rows(A: Array) -> Indices:
    """For each row, an equal one that stands for all such."""
    keys = np.zeros(len(A))
    rng = np.random.default_rng(0)
    # Column by column, so that equal rows are rounded alike.
    for column in A.T:
        keys += column * (rng.uniform(1, 2) / (np.abs(column).max() or 1.0))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return np.where((A[first[group]] == A).all(axis=1), first[group], np.arange(len(A)))
