"""Compiled loops for the linear upper bound on a design's value, which holds despite rounding.

The information M(x) = R'R + ridge I + the sum of x_i a_i a_i' is linear in the numbers of runs x.
The a_i are the rows of A, R is called ``root``, and m is the order of M. For any lower triangular
T, any matrix H and any t > 0,

    ldet M           <= t trace(T M T') - m - m log t - 2 ldet T,
    -trace L'M^-1 L  <= t trace(H'M H) - 2 sqrt(t) trace(H'L).

The right sides are linear in x. Their slopes are t d_i and t e_i, with d_i = |T a_i|^2 and e_i =
|H'a_i|^2. Candidate i's *price* is that slope plus its linear gain g_i. The bounds touch at x if
T M(x) T' = I and H = T'T L, but they hold however inaccurately T and H were computed. So
``factorise`` need not allow for rounding, and the other loops here do.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.methods.designs.compiled import MATRIX, VECTOR
from pyomo_mesp.methods.designs.compiled.runs import marginal_price
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.jit.loader import compiled_loop
from pyomo_mesp.support.rounding import EPS


@compiled_loop(f"void({MATRIX}, {MATRIX}, f8, {VECTOR}, {VECTOR}, {MATRIX}, {MATRIX})", fast=True)
def factorise(
    A: Array, prior: Array, ridge: float, ids: Array, x: Array, M: Array, T: Array
) -> None:
    """Set T to an approximate inverse of the Cholesky factor of M(x).

    ``prior`` is R'R + ridge I. The argument M is scratch space.
    """
    m = len(M)
    for a in range(m):
        for b in range(m):
            M[a, b] = prior[a, b]
            T[a, b] = a == b
    for k in range(len(x)):
        if x[k] > 0.0:
            i = index(ids[k])
            for a in range(m):
                t = x[k] * A[i, a]
                for b in range(m):
                    M[a, b] += t * A[i, b]
    for a in range(m):
        ridge = max(ridge, m * EPS * M[a, a])
    for a in range(m):
        pivot = max(M[a, a], ridge)
        for b in range(a + 1, m):
            t = M[a, b] / pivot
            for c in range(m):
                M[b, c] -= t * M[a, c]
                T[b, c] -= t * T[a, c]
        t = 1.0 / np.sqrt(pivot)
        for c in range(m):
            T[a, c] *= t


@compiled_loop(
    f"UniTuple(f8, 2)({MATRIX}, {VECTOR}, {MATRIX}, f8, {VECTOR}, {MATRIX}, {MATRIX}, {VECTOR})"
)
def whiten(
    A: Array, norms: Array, root: Array, ridge: float, ids: Array, T: Array, Z: Array, d: Array
) -> tuple[float, float]:
    """Set Z's columns to T a_i, and d's first entries to d_i, for the candidates ``ids``.

    ``norms`` has upper bounds on the lengths of A's rows. d needs two entries for each candidate,
    since its second half is scratch space.

    Returns:
        -2 ldet T, and trace(T (R'R + ridge I) T'). These and d are rounded up.
    """
    m = len(T)
    n = len(ids)
    ldet = 0.0
    size = 0.0
    squares = 0.0
    for a in range(m):
        log = np.log(T[a, a])
        ldet = ldet - 2.0 * log
        size = size + 2.0 * abs(log)
        for b in range(a + 1):
            squares += T[a, b] * T[a, b]
    for k in range(n):
        i = index(ids[k])
        d[k] = 0.0
        for a in range(m):
            Z[a, k] = A[i, a]
    for a in range(m - 1, -1, -1):
        t = T[a, a]
        for k in range(n):
            d[n + k] = t * Z[a, k]
        sums = d[n:]
        for b in range(a):
            t = T[a, b]
            for k in range(n):
                sums[k] += t * Z[b, k]
        for k in range(n):
            Z[a, k] = sums[k]
            d[k] += sums[k] * sums[k]
    unit = (m + 4) * EPS
    error = unit * np.sqrt(squares)
    trace = ridge * squares
    for k in range(n):
        d[k] = (np.sqrt(d[k]) * (1.0 + unit) + error * norms[index(ids[k])]) ** 2
    for r in range(len(root)):
        length = 0.0
        norm = 0.0
        for a in range(m):
            t = 0.0
            for b in range(a + 1):
                t += T[a, b] * root[r, b]
            length = length + t * t
            norm = norm + root[r, a] * root[r, a]
        trace += (np.sqrt(length) * (1.0 + unit) + error * np.sqrt(norm)) ** 2
    return ldet + unit * size, trace * (1.0 + (m * m + len(root)) * EPS)


@compiled_loop(
    f"UniTuple(f8, 3)({MATRIX}, f8, {VECTOR}, {MATRIX}, f8, {VECTOR}, {MATRIX}, {MATRIX}, "
    f"{MATRIX}, {VECTOR})"
)
def project(
    L: Array,
    doubt: float,
    norms: Array,
    root: Array,
    ridge: float,
    ids: Array,
    T: Array,
    Z: Array,
    K: Array,
    e: Array,
) -> tuple[float, float, float]:
    """After ``whiten``, set K to T L, and e's first entries to e_i, with H = T'K.

    ``doubt`` bounds the relative error in L. e needs two entries for each candidate, since its
    second half is scratch space.

    Returns:
        |K|^2, which is about trace L'M^-1 L. Then trace(H'L), rounded down. Then trace(H'(R'R +
            ridge I) H), which is rounded up, as e is.
    """
    m, columns = L.shape
    n = len(ids)
    squares_T = 0.0
    squares_L = 0.0
    squares_K = 0.0
    for a in range(m):
        for c in range(columns):
            K[a, c] = 0.0
            squares_L += L[a, c] * L[a, c]
        for b in range(a + 1):
            t = T[a, b]
            squares_T += t * t
            for c in range(columns):
                K[a, c] += t * L[b, c]
        for c in range(columns):
            squares_K += K[a, c] * K[a, c]
    sums = e[n:]
    for k in range(n):
        e[k] = 0.0
    for c in range(columns):
        t = K[c, c]
        for k in range(n):
            sums[k] = t * Z[c, k]
        for a in range(c + 1, m):
            t = K[a, c]
            for k in range(n):
                sums[k] += t * Z[a, k]
        for k in range(n):
            e[k] += sums[k] * sums[k]
    unit = (m + 4) * EPS
    # An upper bound on the norm of H. The computed H'a is off by at most ``error`` times |a|.
    size = np.sqrt(squares_T * squares_K) * (1.0 + m * unit)
    error = 2.0 * unit * size
    for k in range(n):
        e[k] = (np.sqrt(e[k]) * (1.0 + unit) + error * norms[index(ids[k])]) ** 2
    trace = ridge * size * size
    for r in range(len(root)):
        norm = 0.0
        for c in range(columns):
            sums[c] = 0.0
        for a in range(m):
            t = 0.0
            for b in range(a + 1):
                t += T[a, b] * root[r, b]
            for c in range(columns):
                sums[c] += t * K[a, c]
            norm += root[r, a] * root[r, a]
        length = 0.0
        for c in range(columns):
            length += sums[c] * sums[c]
        trace += (np.sqrt(length) * (1.0 + unit) + error * np.sqrt(norm)) ** 2
    product = squares_K * (1.0 - m * unit) - (unit + doubt) * size * np.sqrt(squares_L)
    return squares_K, max(product, 1e-150), trace * (1.0 + (m * m + len(root)) * EPS)


@compiled_loop(
    f"UniTuple(f8, 2)(b1, f8, f8, {VECTOR}, {VECTOR}, {VECTOR}, {VECTOR}, f8, {VECTOR}, {MATRIX})"
)
def certify(
    of_trace: bool,
    c: float,
    trace: float,
    d: Array,
    g: Array,
    lo: Array,
    up: Array,
    s: float,
    p: Array,
    scratch: Array,
) -> tuple[float, float]:
    """Bound t (trace + d'x) + h(t) + g'x over all x within the limits, and set the prices p.

    h(t) is -2 c sqrt(t) if ``of_trace``, and otherwise -c - c log t. The bound gives the runs to
    the highest prices. Each run by which a design departs from that, at candidate i, lowers its
    bound by |p_i - price|.

    Returns:
        The bound, and ``price``, which is the price of the last run taken.
    """
    n = len(lo)
    has_gains = False
    for k in range(n):
        p[k] = d[k] + g[k]
        has_gains |= g[k] != 0.0
    price = marginal_price(p, lo, up, s, scratch)
    total = trace
    runs_left = s
    tied = 0.0
    count = 0.0
    for k in range(n):
        runs = up[k] if p[k] > price else lo[k]
        total = total + runs * d[k]
        runs_left = runs_left - runs
        if p[k] == price:
            tied = tied + d[k]
            count = count + 1.0
    # This t minimises the bound if it does not change which runs are taken. With nonzero gains it
    # may change them, so t is then kept near 1.
    t = c / (total + runs_left * tied / max(count, 1.0))
    t = t * t if of_trace else t
    t = min(max(t, 0.5), 2.0) if has_gains else t
    for k in range(n):
        p[k] = t * d[k] + g[k]
    price = marginal_price(p, lo, up, s, scratch) if has_gains else t * price
    h = -2.0 * c * np.sqrt(t) if of_trace else -c - c * np.log(t)
    bound = t * trace + h + price * s
    size = t * trace + 2.0 * c + abs(h) + abs(price) * s
    for k in range(n):
        runs = up[k] if p[k] > price else lo[k]
        bound += runs * (p[k] - price)
        size += runs * (abs(p[k]) + abs(price))
    steepest = 0.0
    for k in range(n):
        steepest = max(steepest, abs(g[k]))
    # Allow for rounding. At most s terms of the sum are nonzero, apart from ties and from rounding
    # in the price.
    return bound + 4 * EPS * ((min(s, n) + 8) * size + s * steepest), price


# The types of the problem's data, and of the work arrays, in the order that ``tangent`` takes them.
PROBLEM = f"Tuple(({MATRIX}, {VECTOR}, {MATRIX}, {MATRIX}, f8, {MATRIX}, f8, f8))"
SPACE = f"Tuple(({MATRIX}, {MATRIX}, {MATRIX}, {VECTOR}, {VECTOR}, {VECTOR}, {MATRIX}))"


@compiled_loop(f"UniTuple(f8, 3)({PROBLEM}, {SPACE}, {', '.join([VECTOR] * 6)})")
def tangent(
    problem: tuple, space: tuple, ids: Array, g: Array, lo: Array, up: Array, x: Array, p: Array
) -> tuple[float, float, float]:
    """Bound f(M) + g'x over the limits by the tangent at x, and set the prices p.

    Args:
        problem: A, the lengths of its rows, R, R'R + ridge I, the ridge, L, the relative error in
            L, and s. An L with no columns means that f is ldet M.
        space: T, W, K, room for Z, d, e and scratch space. ``ascend`` can go on from them.
        ids: The candidates to which the other vectors refer.

    Returns:
        f(M(x)) without the gains, the bound, and the price of the last run taken.
    """
    A, norms, root, prior, ridge, L, doubt, s = problem
    T, W, K, room, d, e, scratch = space
    m = len(T)
    Z = room[: m * len(ids)].reshape(m, len(ids))
    factorise(A, prior, ridge, ids, x, W, T)
    ldet, trace = whiten(A, norms, root, ridge, ids, T, Z, d)
    if L.shape[1]:
        variance, product, trace = project(L, doubt, norms, root, ridge, ids, T, Z, K, e)
        bound, price = certify(True, product, trace, e, g, lo, up, s, p, scratch)
        return -variance, bound, price
    rise, price = certify(False, float(m), trace, d, g, lo, up, s, p, scratch)
    return ldet, ldet + rise + 4 * EPS * (abs(ldet) + abs(rise)), price
