"""Compiled loops that improve a fractional design by moving weight between pairs of candidates.

They only choose where to take the tangent, so they need not allow for rounding.

x holds the numbers of runs, within the limits lo and up, and g their linear gains. At the start,
T M T' = I for the information M, column i of Z is z_i = T a_i, and K = T L. W is kept as the
inverse of T M T'. With d_ij = z_i' W z_j and e_ij = z_i' W K K' W z_j, moving the weight u from j
to i multiplies det M by

    D(u) = 1 + u (d_ii - d_jj) - u^2 (d_ii d_jj - d_ij^2),

and lowers trace L'M^-1 L by (u (e_ii - e_jj) + u^2 (2 d_ij e_ij - d_ii e_jj - d_jj e_ii)) / D(u).
The vectors d and e hold d_ii and e_ii. A K with no columns means that the objective is ldet M.
"""

import numpy as np

from pyomo_mesp.methods.designs.compiled import MATRIX, VECTOR
from pyomo_mesp.methods.designs.compiled.runs import marginal_price
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.jit.loader import compiled_loop

# An x that is within this distance of a limit counts as being at the limit.
_NEAR = 1e-11
# If an update changes the determinant by a larger factor than this, too many digits are lost to go
# on without a new factorisation.
_ABRUPT = 1e4


@compiled_loop(f"void({MATRIX}, {VECTOR}, i8, {VECTOR})", fast=True)
def _times_columns(Z: Array, w: Array, n: int, c: Array) -> None:
    """Set the first n entries of c to Z'w."""
    m = len(Z)
    for k in range(n):
        c[k] = 0.0
    for a in range(0, m - 3, 4):
        w0 = w[a]
        w1 = w[a + 1]
        w2 = w[a + 2]
        w3 = w[a + 3]
        for k in range(n):
            c[k] += w0 * Z[a, k] + w1 * Z[a + 1, k] + w2 * Z[a + 2, k] + w3 * Z[a + 3, k]
    for a in range(m - m % 4, m):
        t = w[a]
        for k in range(n):
            c[k] += t * Z[a, k]


@compiled_loop(f"void({MATRIX}, {MATRIX}, {MATRIX}, i8, i8, {MATRIX})", fast=True)
def products(Z: Array, W: Array, K: Array, i: int, n: int, scratch: Array) -> None:
    """Set three rows of ``scratch``: 2 to W z_i, 3 to the d_ij and, for a trace, 6 to the e_ij."""
    m, columns = K.shape
    w = scratch[2]
    for a in range(m):
        t = 0.0
        for b in range(m):
            t += W[a, b] * Z[b, i]
        w[a] = t
    _times_columns(Z, w, n, scratch[3])
    if not columns:
        return
    y = scratch[0]
    v = scratch[1]
    for c in range(columns):
        y[c] = 0.0
    for a in range(m):
        t = w[a]
        for c in range(columns):
            y[c] += t * K[a, c]
    for a in range(m):
        t = 0.0
        for c in range(columns):
            t += K[a, c] * y[c]
        v[a] = t
    for a in range(m):
        t = 0.0
        for b in range(m):
            t += W[a, b] * v[b]
        y[a] = t
    _times_columns(Z, y, n, scratch[6])


@compiled_loop(f"f8({MATRIX}, b1, i8, f8, i8, {VECTOR}, {VECTOR}, {MATRIX})", fast=True)
def add_weight(
    W: Array, of_trace: bool, i: int, u: float, n: int, d: Array, e: Array, scratch: Array
) -> float:
    """After ``products`` for i, update W, d and e for u more runs of i. Returns the rise in f."""
    w = scratch[2]
    c = scratch[3]
    q = scratch[6]
    factor = 1.0 + u * d[i]
    t = u / factor
    for a in range(len(W)):
        scaled = t * w[a]
        for b in range(len(W)):
            W[a, b] -= scaled * w[b]
    for k in range(n):
        d[k] -= t * c[k] * c[k]
    if not of_trace:
        return np.log(factor)
    rise = t * e[i]
    for k in range(n):
        e[k] += t * c[k] * (rise * c[k] - 2.0 * q[k])
    return rise


@compiled_loop("b1(f8, f8, f8)")
def is_settled(value: float, bound: float, target: float) -> bool:
    """Whether to stop improving x and branch, because x's value is close enough to the bound.

    Either the value is well above the target, so the node cannot be pruned, or x has converged.
    """
    return bound - value < max(min(0.5 * (value - target), 0.1), 1e-9)


@compiled_loop("f8(f8, f8, f8, f8)")
def _step_for_ldet(slope: float, b1: float, b2: float, linear: float) -> float:
    """The u that maximises log(1 + b1 u - b2 u^2) + linear u, whose slope at 0 is ``slope``."""
    B = 2.0 * b2 - linear * b1
    return 2.0 * slope / max(B + np.sqrt(max(B * B + 4.0 * linear * b2 * slope, 0.0)), 1e-300)


@compiled_loop("f8(f8, f8, f8, f8, f8, f8)")
def _step_for_trace(
    a1: float, a2: float, b1: float, b2: float, linear: float, most: float
) -> float:
    """The u that maximises (a1 u + a2 u^2) / (1 + b1 u - b2 u^2) + linear u.

    Without the linear term it has a closed form (Harman, Filova and Richtarik). With it, the
    slope's zero is found by bisection, between 0 and ``most``.
    """
    a3 = a1 * b2 + a2 * b1
    if linear == 0.0:
        return a1 / max(np.sqrt(max(a2 * a2 - a1 * a3, 0.0)) - a2, 1e-300)
    low = 0.0
    high = u = most
    for _ in range(40):
        D = 1.0 + u * (b1 - u * b2)
        if D > 0.0 and a1 + u * (2.0 * a2 + u * a3) + linear * D * D > 0.0:
            low = u
        else:
            high = u
        if high - low <= 1e-3 * high:
            break
        u = 0.5 * (low + high)
    return low


@compiled_loop(
    f"i8({MATRIX}, {MATRIX}, {', '.join([VECTOR] * 6)}, f8, f8, f8, i8, {MATRIX}, {MATRIX})"
)
def ascend(
    Z: Array,
    K: Array,
    d: Array,
    e: Array,
    g: Array,
    lo: Array,
    up: Array,
    x: Array,
    s: float,
    value: float,
    target: float,
    most: int,
    W: Array,
    scratch: Array,
) -> int:
    """Raise the objective ``value`` of x, by at most ``most`` steps between pairs of candidates.

    Each step moves weight to the i with the highest price, from the j that gains most according to
    a quadratic model. It stops early once the bound is likely to be below the target.

    Returns:
        The number of steps taken, or -1 if more steps would not help and it is time to branch.
    """
    m, columns = K.shape
    of_trace = columns > 0
    n = len(x)
    c = scratch[3]
    p = scratch[4]
    q = scratch[6]
    slopes = e if of_trace else d
    for a in range(m):
        for b in range(m):
            W[a, b] = a == b
    for step in range(most):
        i = -1
        top = -np.inf
        for k in range(n):
            p[k] = slopes[k] + g[k]
            if p[k] > top and x[k] < up[k] - _NEAR:
                i = k
                top = p[k]
        if step % 4 == 0 and step:
            price = marginal_price(p, lo, up, s, scratch)
            rise = 0.0
            for k in range(n):
                rise += ((up[k] if p[k] > price else lo[k]) - x[k]) * (p[k] - price)
            if value + rise < target:
                return step
            if is_settled(value, value + rise, target):
                return -1
        if i < 0:
            return -1
        products(Z, W, K, i, n, scratch)
        j = -1
        best = 0.0
        for k in range(n):
            if x[k] > lo[k] + _NEAR and p[k] < top:
                if of_trace:
                    curve = 2.0 * (d[i] * e[i] + d[k] * e[k] - 2.0 * c[k] * q[k])
                else:
                    curve = d[i] * d[i] + d[k] * d[k] - 2.0 * c[k] * c[k]
                curve = max(curve, 1e-300)
                u = min((top - p[k]) / curve, x[k] - lo[k])
                gain = u * (top - p[k] - 0.5 * u * curve)
                if gain > best:
                    j = k
                    best = gain
        if j < 0:
            return -1
        b1 = d[i] - d[j]
        b2 = max(d[i] * d[j] - c[j] * c[j], 0.0)
        linear = g[i] - g[j]
        room = min(up[i] - x[i], x[j] - lo[j])
        if of_trace:
            a2 = 2.0 * c[j] * q[j] - d[i] * e[j] - d[j] * e[i]
            u = min(_step_for_trace(e[i] - e[j], a2, b1, b2, linear, room), room)
        else:
            u = min(_step_for_ldet(top - p[j], b1, b2, linear), room)
        x[i] = x[i] + u
        x[j] = x[j] - u
        abrupt = not 1.0 + u * d[i] < _ABRUPT
        value += add_weight(W, of_trace, i, u, n, d, e, scratch) + u * linear
        if abrupt or not (1.0 - u * d[j]) * _ABRUPT > 1.0:
            return step + 1
        products(Z, W, K, j, n, scratch)
        value += add_weight(W, of_trace, j, -u, n, d, e, scratch)
    return most
