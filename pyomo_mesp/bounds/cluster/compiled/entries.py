"""Compiled loops that compute, extend and test the entries of the cluster bound's tables.

The *cluster* of variable i is i and some earlier variables, its neighbours N(i). Its table has an
*entry* for each 0/1 setting of those *members*. They are ``members[i, :sizes[i]]``, from the latest
to the earliest, so the first is i itself. Bit j of an entry's *mask* is member j's setting. The
entries of cluster i lie from ``starts[i]`` up to ``starts[i + 1]``, in increasing order of mask.

K is a Gram matrix whose column 2 j + v stands for variable j set to v. T_j is the column for j's
setting in an entry, and var(T_i | T_N(i)) is a conditional variance with K as the covariance.

A loop that threads can share handles only the clusters from ``low`` up to ``high``.
"""

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices, Small
from pyomo_mesp.support.jit.loader import compiled_loop
from pyomo_mesp.support.rounding import EPS

_CLUSTER_TYPES = "i8[:, ::1], i8[::1], i4[::1], i8[::1], i8, i8"


@compiled_loop(f"void(f8[:, ::1], f8, f8[::1], {_CLUSTER_TYPES})")
def add_variances(
    K: Array,
    weight: float,
    out: Array,
    members: Indices,
    sizes: Indices,
    masks: Small,
    starts: Indices,
    low: int,
    high: int,
) -> None:
    """Add (weight / 2) log var(T_i | T_N(i)) to each entry of ``out``.

    S[l] is the Schur complement of the cluster's part of K, once the members above l are
    eliminated. Consecutive masks share their high bits, so only the last few small complements are
    recomputed.
    """
    most = members.shape[1]
    S = np.empty((most, 2 * most, 2 * most))
    for i in range(low, high):
        m = sizes[i]
        previous = -1
        for a in range(2 * m):
            for b in range(a + 1):
                S[m - 1, a, b] = K[
                    2 * members[i, a >> 1] + (a & 1), 2 * members[i, b >> 1] + (b & 1)
                ]
        for e in range(starts[i], starts[i + 1]):
            mask = masks[e]
            highest_changed = 0
            while highest_changed < m - 1 and (mask ^ previous) >> (highest_changed + 1):
                highest_changed += 1
            for l in range(highest_changed, 0, -1):  # noqa: E741
                p = 2 * l + (mask >> l & 1)
                inverse = 1.0 / max(S[l, p, p], 1e-16 * S[m - 1, p, p])
                for a in range(2 * l):
                    t = S[l, p, a] * inverse
                    for b in range(a + 1):
                        S[l - 1, a, b] = S[l, a, b] - t * S[l, p, b]
            p = mask & 1
            previous = mask
            out[e] += 0.5 * weight * np.log(max(S[0, p, p], 1e-16 * S[m - 1, p, p]))


@compiled_loop(f"void(f8[:, ::1], f8, f8[::1], {_CLUSTER_TYPES})")
def subtract_variances(
    T: Array,
    weight: float,
    out: Array,
    members: Indices,
    sizes: Indices,
    masks: Small,
    starts: Indices,
    low: int,
    high: int,
) -> None:
    """Subtract weight * log var(i | G) from each entry of ``out`` that chooses i.

    G is all the variables before i, except the neighbours that the entry leaves out. The variance
    is under the matrix whose log-determinant the criterion subtracts. The argument T is the inverse
    of that matrix's Cholesky factor, so P = T[:i + 1]' T[:i + 1] is the precision matrix of the
    variables up to i.

    Eliminating the unchosen members from P leaves the reciprocal of the variance. P's diagonal is
    first raised by more than the rounding error. ``S[at[l]]`` is P after the unchosen members above
    l are eliminated.
    """
    most = members.shape[1]
    S = np.empty((most, most, most))
    at = np.empty(most, np.int64)
    t = np.empty(most)
    for i in range(low, high):
        m = sizes[i]
        previous = -1
        P = S[m - 1]
        at[m - 1] = m - 1
        P[:m, :m] = 0.0
        for r in range(members[i, m - 1], i + 1):
            for a in range(m):
                t[a] = T[r, members[i, a]]
                for b in range(a + 1):
                    P[a, b] += t[a] * t[b]
        for a in range(m):
            P[a, a] *= 1.0 + m * (i + m + 4) * EPS
        for e in range(starts[i], starts[i + 1]):
            mask = masks[e]
            highest_changed = 0
            if not mask & 1:
                continue
            while highest_changed < m - 1 and (mask ^ previous) >> (highest_changed + 1):
                highest_changed += 1
            for l in range(highest_changed, 0, -1):  # noqa: E741
                k = at[l - 1] = at[l]
                if not mask >> l & 1:
                    inverse = 1.0 / max(S[k, l, l], 1e-16 * P[l, l])
                    at[l - 1] = l - 1
                    for a in range(l):
                        u = S[k, l, a] * inverse
                        for b in range(a + 1):
                            S[l - 1, a, b] = S[k, a, b] - u * S[k, l, b]
            previous = mask
            out[e] += weight * np.log(max(S[at[0], 0, 0], 1e-16 * P[0, 0]))


@compiled_loop("void(f8[::1], f8[::1], f8[::1], i8[::1], i8, i8)")
def centre(values: Array, tops: Array, sizes: Array, starts: Indices, low: int, high: int) -> None:
    """Subtract from each cluster's values their maximum, and write that maximum to ``tops``.

    ``tops[i]`` is NaN if any value is. Here ``sizes[i]`` receives a bound on the magnitudes
    involved, for estimating the rounding error.
    """
    for i in range(low, high):
        table = values[starts[i] : starts[i + 1]]
        top = -np.inf
        bottom = 0.0
        has_nan = False
        for value in table:
            top = max(top, value)
            bottom = min(bottom, value)
            has_nan = has_nan | np.isnan(value)
        tops[i] = np.nan if has_nan else top
        sizes[i] = abs(top) - bottom
        for e in range(len(table)):
            table[e] -= top


@compiled_loop("void(i8[::1], i4[::1], i8[::1], i4[::1], i4[::1])")
def insert_bits(starts: Indices, masks: Small, bits: Indices, new: Small, source: Small) -> None:
    """Double the entries of each cluster i by inserting a bit at position ``bits[i]``.

    A cluster with a negative position is copied unchanged. ``new`` receives the masks, and
    ``source`` the number of the old entry that each new one comes from.
    """
    f = 0
    for i in range(len(bits)):
        e = starts[i]
        bit = bits[i]
        while e < starts[i + 1]:
            if bit < 0:
                new[f] = masks[e]
                source[f] = e
                e = e + 1
                f = f + 1
                continue
            high = masks[e] >> bit
            end = e
            while end < starts[i + 1] and masks[end] >> bit == high:
                end += 1
            for v in range(2):
                for g in range(e, end):
                    new[f] = (2 * high + v) << bit | masks[g] & ((1 << bit) - 1)
                    source[f] = g
                    f = f + 1
            e = end


@compiled_loop(
    "void(i8[:, ::1], i8[::1], i8[::1], i4[::1], i8[::1], i8[::1], f8[::1], f8[::1], b1[::1])"
)
def check_rows(
    members: Indices,
    sizes: Indices,
    starts: Indices,
    masks: Small,
    first: Indices,
    row: Indices,
    amount: Array,
    room: Array,
    kept: np.ndarray,
) -> None:
    """Clear ``kept`` for each entry whose settings alone violate a linear constraint (a row).

    Choice c = 2 j + v sets variable j to v. For u from ``first[c]`` up to ``first[c + 1]``, it uses
    ``amount[u]`` of row ``row[u]``, whose capacity is in ``room``.
    """
    # For each cluster, first list the rows that its members could overfill. Only those ``tight``
    # rows are tested for each entry.
    used = np.zeros(len(room))
    place = np.full(len(room), -1)
    for i in range(len(sizes)):
        m = sizes[i]
        tight = 0
        for j in range(m):
            for u in range(first[2 * members[i, j]], first[2 * members[i, j] + 2]):
                used[row[u]] += amount[u]
                if used[row[u]] > room[row[u]] and place[row[u]] < 0:
                    place[row[u]] = tight
                    tight = tight + 1
        takes = np.zeros((tight, 2 * m))
        limits = np.empty(tight)
        for c in range(2 * m):
            column = 2 * members[i, c >> 1] + (c & 1)
            for u in range(first[column], first[column + 1]):
                if place[row[u]] >= 0:
                    takes[place[row[u]], c] = amount[u]
                    limits[place[row[u]]] = room[row[u]]
        for j in range(m):
            for u in range(first[2 * members[i, j]], first[2 * members[i, j] + 2]):
                used[row[u]] = 0.0
                place[row[u]] = -1
        for e in range(starts[i], starts[i + 1]):
            for r in range(tight):
                total = 0.0
                for j in range(m):
                    total += takes[r, 2 * j + (masks[e] >> j & 1)]
                if total > limits[r]:
                    kept[e] = False
                    break


@compiled_loop(f"f8[:, ::1](f8[:, ::1], f8[::1], i8, {_CLUSTER_TYPES})", fast=True)
def residual_moments(
    K: Array,
    weights: Array,
    draws: int,
    members: Indices,
    sizes: Indices,
    masks: Small,
    starts: Indices,
    low: int,
    high: int,
) -> Array:
    """The sum over the clusters of E[r r' / r'Kr], from which the bound's matrix K is refitted.

    r holds the coefficients, on K's columns, of T_i minus its regression on T_N(i). The expectation
    is over the cluster's entries, whose ``weights`` sum to 1. It is approximated by ``draws``
    evenly spaced quantiles.
    """
    most = members.shape[1]
    A = np.zeros(K.shape)
    L = np.empty((most, most))
    r = np.empty(most)
    columns = np.empty(most, np.int64)
    for i in range(low, high):
        m = sizes[i]
        reached = 0.5
        drawn = 0
        for e in range(starts[i], starts[i + 1]):
            reached += weights[e] * draws
            share = (int(reached) - drawn) / draws
            drawn = int(reached)
            if not share:
                continue
            for a in range(m):
                columns[a] = 2 * members[i, m - 1 - a] + (masks[e] >> (m - 1 - a) & 1)
                for b in range(a + 1):
                    t = K[columns[a], columns[b]]
                    for c in range(b):
                        t -= L[a, c] * L[b, c]
                    L[a, b] = (
                        t * L[b, b]
                        if b < a
                        else 1.0 / np.sqrt(max(t, 1e-14 * K[columns[a], columns[a]]))
                    )
            for a in range(m - 1, -1, -1):
                t = 1.0 * (a == m - 1)
                for c in range(a + 1, m):
                    t -= L[c, a] * r[c]
                r[a] = t * L[a, a]
            for a in range(m):
                for b in range(m):
                    A[columns[a], columns[b]] += share * r[a] * r[b]
    return A
