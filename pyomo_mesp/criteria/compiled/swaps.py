"""Compiled swap updates for an entropy and for a D-optimal design, and tabu search with them.

A subset S has s *members* among n variables. Its *tableau* is three arrays B, W and r, such that
replacing the member at position p by variable j multiplies the determinant by B[p, p] r[j] + W[p,
j]^2. For the entropy ldet C[S,S], they are B = C[S,S]^-1, W = B C[S,:], and each variable's
conditional variance r given S. ``ridge`` is a tiny addition to C's diagonal that keeps it positive
definite.
"""

import numpy as np

from pyomo_mesp.criteria.compiled.tabu import TABLEAU, tabu_loop
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import FIXED_MATRIX, compiled_loop


@compiled_loop(f"f8({FIXED_MATRIX}, f8[::1], {TABLEAU}, i8, i8)", fast=True)
def swap(
    C: Array, ridge: Array, members: Indices, B: Array, W: Array, r: Array, p: int, j: int
) -> float:
    """For an entropy, replace member p by j, and update ``members`` and the tableau in place.

    Returns the new determinant over the old one. If the new subset would be singular, it returns 0
    and changes nothing. The update has rank two: ``down`` is the direction for dropping the member,
    and ``up`` for adding j. ``given`` has j's covariances, conditional on the members that stay.
    """
    s, n = W.shape
    pivot = B[p, p]
    row = np.empty(n)
    down = np.empty(s)
    up = np.empty(s)
    given = np.empty(n)
    for k in range(n):
        row[k] = W[p, k]
        given[k] = C[j, k] + W[p, k] * (W[p, j] / pivot)
    for a in range(s):
        down[a] = B[p, a] / pivot
        t = C[j, members[a]]
        up[a] = -1.0 if a == p else W[a, j] - down[a] * row[j]
        for k in range(n):
            given[k] -= t * W[a, k]
    variance = given[j] = given[j] + ridge[j]
    if not variance > 0:
        return 0.0
    for a in range(s):
        t = down[a]
        u = up[a] / variance
        for k in range(n):
            W[a, k] -= t * row[k] + u * given[k]
        for b in range(s):
            B[a, b] += u * up[b] - t * pivot * down[b]
    for k in range(n):
        r[k] += row[k] * row[k] / pivot - given[k] * given[k] / variance
    members[p] = j
    return pivot * variance


@compiled_loop(f"f8({FIXED_MATRIX}, f8[:, ::1], {TABLEAU}, i8, i8)", fast=True)
def exchange(
    Z: Array, G: Array, members: Indices, B: Array, W: Array, r: Array, p: int, j: int
) -> float:
    """For a design, replace member p by j, and update ``members``, G and the tableau in place.

    Z has a column for each candidate run, and G is the inverse of the design's information matrix.
    With D = Z' G Z, the tableau is W = D[members], r = 1 + diag D, and B[p, p] = 1 - D[i, i] for
    the member i at position p. Two Sherman-Morrison updates add j and then drop i. Returns the new
    determinant over the old one.
    """
    m, n = Z.shape
    i = members[p]
    ratio = B[p, p] * r[j] + W[p, j] * W[p, j]
    u = np.zeros(m)
    d = np.zeros(n)
    for a in range(m):
        for b in range(m):
            u[a] += G[a, b] * Z[b, j]
        for k in range(n):
            d[k] += u[a] * Z[a, k]
    up = 1.0 / r[j]
    v = np.zeros(m)
    e = np.empty(n)
    down = r[j] / ratio
    cross = d[i] / r[j]
    for k in range(n):
        e[k] = W[p, k] - cross * d[k]
        W[p, k] = d[k]
        r[k] += down * e[k] * e[k] - up * d[k] * d[k]
    for a in range(m):
        v[a] = -cross * u[a]
        for b in range(m):
            v[a] += G[a, b] * Z[b, i]
    for a in range(m):
        for b in range(m):
            G[a, b] += down * v[a] * v[b] - up * u[a] * u[b]
    members[p] = j
    for a in range(len(members)):
        t = up * d[members[a]]
        w = down * e[members[a]]
        for k in range(n):
            W[a, k] += w * e[k] - t * d[k]
        B[a, a] = 2.0 - r[members[a]]
    return ratio


# The Numba type of the tabu search's state, the tuple (C, ridge, G, B, W, r). For an entropy, G is
# empty. For a design, Z takes the place of C, and the ridge is empty.
_ARRAYS = f"Tuple(({FIXED_MATRIX}, f8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1]))"


@compiled_loop(f"Tuple((f8[:, ::1], f8[:, ::1], f8[::1]))({_ARRAYS})", fast=True)
def _rate_swaps(arrays: tuple) -> tuple[Array, Array, Array]:
    """Return the tableau B, W and r from the state. The tabu search rates swaps from those."""
    return arrays[3], arrays[4], arrays[5]


@compiled_loop(f"f8({_ARRAYS}, i8[::1], i8, i8)", fast=True)
def _make_swap(arrays: tuple, members: Indices, p: int, j: int) -> float:
    """Replace member p by j. Return the gain in log-determinant, or NaN if the update failed."""
    C, ridge, G, B, W, r = arrays
    if len(G):
        ratio = exchange(C, G, members, B, W, r, p, j)
    else:
        ratio = swap(C, ridge, members, B, W, r, p, j)
    return np.log(ratio) if 0.0 < ratio < 1e300 else np.nan


walk = tabu_loop(_ARRAYS, _rate_swaps, _make_swap)
