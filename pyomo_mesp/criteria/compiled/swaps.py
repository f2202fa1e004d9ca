"""The tabu search of ``heuristics.swaps``, for rows on x alone. B, W and r are its tableau's.

Variable j adds ``amount[u]`` to the excess of ``row[u]``, for u from ``first[j]`` to the next.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.support.jit.loader import FIXED_MATRIX, kernel
from pyomo_mesp.support.results import Array, Indices

_TABLEAU = "i8[::1], f8[:, ::1], f8[:, ::1], f8[::1]"
ROWS = "i8[::1], i8[::1], f8[::1], f8[::1]"


@kernel(f"f8({FIXED_MATRIX}, f8[::1], {_TABLEAU}, i8, i8)", fast=True)
def swap(
    C: Array, ridge: Array, members: Indices, B: Array, W: Array, r: Array, p: int, j: int
) -> float:
    """Replace member p by j. Returns the ratio of determinants, or 0 with nothing changed."""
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
        down[a], t = B[p, a] / pivot, C[j, members[a]]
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


@kernel(f"f8({FIXED_MATRIX}, f8[:, ::1], {_TABLEAU}, i8, i8)", fast=True)
def exchange(
    Z: Array, G: Array, members: Indices, B: Array, W: Array, r: Array, p: int, j: int
) -> float:
    """The same for a design whose rows are the columns of Z, with G the inverse information.

    With d = Z' G Z, the tableau is B_pp = 1 - d_pp, W = d[members] and r = 1 + diag d.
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


@kernel(f"f8({ROWS}, i8, f8, b1)", fast=True)
def shift(
    first: Indices, row: Indices, amount: Array, excess: Array, j: int, sign: float, made: bool
) -> float:
    """The rise in violation if x_j changes by ``sign``."""
    rise = 0.0
    for u in range(index(first[j]), index(first[j + 1])):
        before = excess[index(row[u])]
        after = before + sign * amount[u]
        rise += max(after, 0.0) - max(before, 0.0)
        if made:
            excess[index(row[u])] = after
    return rise


@kernel(f"i8({_TABLEAU}, {ROWS}, f8[::1], i8[::1], i8, f8)", fast=True)
def choose(
    members: Indices, B: Array, W: Array, r: Array,
    first: Indices, row: Indices, amount: Array, excess: Array,
    gain: Array, frozen: Indices, step: int, penalty: float,
) -> int:  # fmt: skip
    """The best swap as p n + j, or -1. Violation is convex, so its slope screens the moves."""
    s, n = W.shape
    tilt = np.empty(n)
    steer = np.empty(n)
    mean = 0.0
    for j in range(n):
        tilt[j] = gain[j]
        for u in range(index(first[j]), index(first[j + 1])):
            tilt[j] -= penalty * amount[u] * (excess[index(row[u])] > 1e-9)
        mean += tilt[j] / n
    for j in range(n):
        tilt[j] = min(max(tilt[j] - mean, -150.0), 150.0)
        steer[j] = 0.0 if frozen[j] > step else np.exp(tilt[j]) if tilt[j] else 1.0
    for p in range(s):
        steer[members[p]] = 0.0
    move = -1
    best = -1e300
    for p in range(s):
        i = members[p]
        pivot = B[p, p]
        hopeful = 0
        if frozen[i] > step:
            continue
        bar = np.exp(min(max(best + tilt[i], -600.0), 600.0))
        for j in range(n):
            hopeful += (pivot * r[j] + W[p, j] * W[p, j]) * steer[j] > bar
        if not hopeful:
            continue
        leaving = -gain[i] - penalty * shift(first, row, amount, excess, i, -1.0, True)
        for j in range(n):
            ratio = pivot * r[j] + W[p, j] * W[p, j]
            if ratio * steer[j] > bar and ratio > 1e-6:
                entering = gain[j] - penalty * shift(first, row, amount, excess, j, 1.0, False)
                if leaving + entering + ratio - 1.0 > best:
                    score = leaving + entering + np.log(ratio)
                    if score > best:
                        move = p * n + j
                        best = score
                        bar = np.exp(min(max(best + tilt[i], -600.0), 600.0))
        shift(first, row, amount, excess, i, 1.0, True)
    return move


@kernel(
    f"b1({FIXED_MATRIX}, f8[::1], f8[:, ::1], {_TABLEAU}, {ROWS}, f8[::1], i8[::1], i8[:, ::1],"
    "i8, i8, f8[::1], i8[::1])",
    fast=True,
)
def walk(
    C: Array, ridge: Array, G: Array, members: Indices, B: Array, W: Array, r: Array,
    first: Indices, row: Indices, amount: Array, excess: Array, gain: Array,
    frozen: Indices, tenures: Indices, start: int, patience: int, status: Array, found: Indices,
) -> bool:  # fmt: skip
    """A step for each pair of ``tenures``. False once the walk is over.

    ``status`` has the value now, the best so far, the steps since then, and the penalty. ``found``
    gets the best subset. For a design, C is Z. For an entropy, G is empty.
    """
    n = len(r)
    for k in range(len(tenures)):
        step = start + k
        violation = 0.0
        for u in range(len(excess)):
            violation += max(excess[u], 0.0)
        if violation <= 1e-9 and status[0] > status[1] + 1e-10:
            status[1] = status[0]
            status[2] = 0.0
            for p in range(len(members)):
                found[p] = members[p]
        status[2] += 1.0
        if status[2] > patience:
            return False
        status[3] = max(status[3] / 1.2, 1e-3) if violation <= 1e-9 else min(status[3] * 1.3, 1e6)
        move = choose(members, B, W, r, first, row, amount, excess, gain, frozen, step, status[3])
        if move < 0:
            continue
        i = members[move // n]
        j = move % n
        if len(G):
            ratio = exchange(C, G, members, B, W, r, move // n, j)
        else:
            ratio = swap(C, ridge, members, B, W, r, move // n, j)
        if not 0.0 < ratio < 1e300:
            return False
        frozen[j], frozen[i] = step + tenures[k, 0], step + tenures[k, 1]
        status[0] += np.log(ratio) + gain[j] - gain[i]
        shift(first, row, amount, excess, i, -1.0, True)
        shift(first, row, amount, excess, j, 1.0, True)
    return True
