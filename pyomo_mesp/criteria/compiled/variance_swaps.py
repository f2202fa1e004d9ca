"""Compiled swaps on the tableau of ``criteria/variance/gains.py``, and the tabu search on them."""

from typing import Any

import numpy as np

from pyomo_mesp.criteria.compiled.tabu import tabu_loop
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop

_M = "f8[:, ::1]"
_TABLEAU = f"i8[::1], {_M}, {_M}, {_M}, {_M}, f8[::1], f8[::1]"


@compiled_loop(f"void({_TABLEAU}, f8[::1], f8[::1], f8[::1], f8[::1], f8, f8)", fast=True)
def _pivot(
    members: Indices, B: Array, E: Array, W: Array, V: Array, r: Array, g: Array,
    c: Array, h: Array, w: Array, v: Array, pivot: float, square: float,
) -> None:  # fmt: skip
    """Condition on a variable, or undo that if ``pivot`` is negative.

    It has the variance ``pivot``, the covariances c and the weights w. Its loadings have the norm
    ``square``, and the inner products h with the others' and v with the members' weights.
    """
    s, n = W.shape
    for k in range(n):
        t = c[k] / pivot
        r[k] -= t * c[k]
        g[k] += t * (t * square - 2.0 * h[k])
        c[k], h[k] = t, (h[k] - t * square) / pivot
    for a in range(s):
        wa = w[a]
        va = v[a]
        for k in range(n):
            W[a, k] -= wa * c[k]
            V[a, k] -= va * c[k] + wa * h[k]
        for b in range(s):
            B[a, b] += wa * w[b] / pivot
            E[a, b] += (wa * w[b] * square / pivot - wa * v[b] - va * w[b]) / pivot


@compiled_loop(f"b1({_M}, {_M}, {_TABLEAU}, i8, i8)", fast=True)
def _swap(
    C: Array, G: Array, members: Indices, B: Array, E: Array, W: Array, V: Array, r: Array,
    g: Array, p: int, j: int,
) -> bool:  # fmt: skip
    """Under a covariance: drop member p, and add j in its place."""
    s, n = W.shape
    c = np.empty(n)
    h = np.empty(n)
    w = np.empty(s)
    v = np.empty(s)
    for k in range(n):
        c[k], h[k] = W[p, k], V[p, k]
    for a in range(s):
        w[a], v[a] = -B[p, a], E[p, a]
    _pivot(members, B, E, W, V, r, g, c, h, w, v, -B[p, p], E[p, p])
    for k in range(n):
        c[k], h[k] = C[j, k], G[j, k]
    for a in range(s):
        w[a], v[a] = W[a, j] * (a != p), V[a, j] * (a != p)
    for a in range(s):
        i = members[a]
        wa = w[a]
        for k in range(n):
            h[k] -= wa * G[i, k]
    inner = np.empty(s)
    for a in range(s):
        inner[a] = h[members[a]] * (a != p)
    for a in range(s):
        t = C[j, members[a]] * (a != p)
        u = inner[a]
        for k in range(n):
            c[k] -= t * W[a, k]
            h[k] -= u * W[a, k]
    if not c[j] > 0:
        return False
    for k in range(n):
        W[p, k] = V[p, k] = 0.0
    for a in range(s):
        B[a, p] = B[p, a] = E[a, p] = E[p, a] = 0.0
    w[p] = -1.0
    members[p] = j
    _pivot(members, B, E, W, V, r, g, c, h, w, v, c[j], h[j])
    return True


@compiled_loop(f"b1({_M}, {_M}, {_TABLEAU}, i8, i8)", fast=True)
def _exchange(
    Z: Array, L: Array, members: Indices, B: Array, E: Array, W: Array, V: Array, r: Array,
    g: Array, p: int, j: int,
) -> bool:  # fmt: skip
    """In a design: add j and drop member p. The columns of Z and L are kept whitened."""
    m, n = Z.shape
    s = len(members)
    q = L.shape[1]
    z = np.empty(m)
    along = np.empty(max(n, q))
    for i, sign in ((j, 1.0), (members[p], -1.0)):
        factor = 1.0
        for a in range(m):
            z[a] = Z[a, i]
            factor += sign * z[a] * z[a]
        if not factor > 1e-12:
            return False
        step = sign / (factor + np.sqrt(factor))
        for M in (Z, L):
            for k in range(M.shape[1]):
                along[k] = 0.0
            for a in range(m):
                for k in range(M.shape[1]):
                    along[k] += z[a] * M[a, k]
            for a in range(m):
                for k in range(M.shape[1]):
                    M[a, k] -= step * z[a] * along[k]
    members[p], Y = j, np.zeros((q, n))
    for a in range(m):
        for b in range(q):
            t = L[a, b]
            for k in range(n):
                Y[b, k] += t * Z[a, k]
    for M, cross, norms, start in ((Z, W, r, 1.0), (Y, V, g, 0.0)):
        for k in range(n):
            norms[k] = start
        for a in range(len(M)):
            for k in range(n):
                norms[k] += M[a, k] * M[a, k]
        for b in range(s):
            for k in range(n):
                cross[b, k] = 0.0
            for a in range(len(M)):
                t = M[a, members[b]]
                for k in range(n):
                    cross[b, k] += t * M[a, k]
    for b in range(s):
        B[b, b], E[b, b] = max(2.0 - r[members[b]], 1e-15), g[members[b]]
    return True


# The arrays of a walk: whether it is a design, C, G, the tableau B, E, W, V, r and g, and then an
# s by n matrix to work in and an s by s matrix of zeros. For a design, C and G are Z and L.
_ARRAYS = f"Tuple((b1, {_M}, {_M}, {_M}, {_M}, {_M}, {_M}, f8[::1], f8[::1], {_M}, {_M}))"


@compiled_loop(f"Tuple(({_M}, {_M}, f8[::1]))({_ARRAYS})", fast=True)
def _rate_swaps(arrays: tuple) -> tuple[Array, Array, Array]:
    """A zero B, and a W whose square is about e to the gain of each swap."""
    B, E, W, V, r, g, roots, zeros = arrays[3:]
    s, n = W.shape
    for p in range(s):
        b = B[p, p]
        e = E[p, p]
        for j in range(n):
            top = b * g[j] + 2.0 * W[p, j] * V[p, j] - e * r[j]
            rise = top / max(b * r[j] + W[p, j] * W[p, j], 1e-100)
            # Eight squarings give (1 + rise / 512)^256, which is near e^(rise / 2) and is quicker.
            t = 1.0 + min(max(rise, -200.0), 200.0) / 512
            for _ in range(8):
                t *= t
            roots[p, j] = t
    return zeros, roots, r


@compiled_loop(f"f8({_ARRAYS}, i8[::1], i8, i8)", fast=True)
def _make_swap(arrays: tuple, members: Indices, p: int, j: int) -> float:
    is_design, C, G, B, E, W, V, r, g = arrays[:9]
    top = B[p, p] * g[j] + 2.0 * W[p, j] * V[p, j] - E[p, p] * r[j]
    rise = top / (B[p, p] * r[j] + W[p, j] * W[p, j])
    if is_design:
        sound = _exchange(C, G, members, B, E, W, V, r, g, p, j)
    else:
        sound = _swap(C, G, members, B, E, W, V, r, g, p, j)
    return rise if sound and abs(rise) < 1e300 else np.nan


_walk = tabu_loop(_ARRAYS, _rate_swaps, _make_swap)


def walk(arrays: tuple, members: Indices, *arguments: Any) -> bool:
    """The tabu search on the first nine of the arrays above. The other two are made here."""
    s, n = arrays[5].shape
    return _walk((*arrays, np.empty((s, n)), np.zeros((s, s))), members, *arguments)
