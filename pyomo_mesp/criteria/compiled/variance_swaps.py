"""Compiled swap updates for the variance of prediction, and tabu search with them.

A subset S has s *members* among n variables. Its *tableau* is six arrays, such that replacing the
member at position p by variable j lowers the variance by

    (B[p, p] g[j] + 2 W[p, j] V[p, j] - E[p, p] r[j]) / (B[p, p] r[j] + W[p, j]^2).

Under a covariance C, a variable's *loadings* are its covariances with the targets of prediction,
and G has the inner products of the loadings. Then B = C[S,S]^-1, E = B G[S,S] B, the regression
weights are W = B C[S,:], and V = B (G[S,:] - G[S,S] W). Given S, each variable has the conditional
variance r, and conditional loadings of squared norm g. ``_exchange`` defines the tableau of an
experimental design.
"""

from typing import Any

import numpy as np

from pyomo_mesp.criteria.compiled.tabu import tabu_loop
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop

# The Numba types of a matrix, and of the arguments members, B, E, W, V, r and g.
_M = "f8[:, ::1]"
_TABLEAU = f"i8[::1], {_M}, {_M}, {_M}, {_M}, f8[::1], f8[::1]"


@compiled_loop(f"void({_TABLEAU}, f8[::1], f8[::1], f8[::1], f8[::1], f8, f8)", fast=True)
def _pivot(
    members: Indices,
    B: Array,
    E: Array,
    W: Array,
    V: Array,
    r: Array,
    g: Array,
    c: Array,
    h: Array,
    w: Array,
    v: Array,
    pivot: float,
    square: float,
) -> None:
    """Update the tableau for conditioning on one variable, or undo that if ``pivot`` is negative.

    The arguments describe that variable, conditional on the members. c and h are overwritten.

    Args:
        c: Its covariances with all the variables.
        h: The inner products of its loadings with those of all the variables.
        w: Its regression weights on the members, which are its column of W.
        v: Its column of V.
        pivot: Its variance.
        square: The squared norm of its loadings.
    """
    s, n = W.shape
    for k in range(n):
        t = c[k] / pivot
        r[k] -= t * c[k]
        g[k] += t * (t * square - 2.0 * h[k])
        c[k] = t
        h[k] = (h[k] - t * square) / pivot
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
    C: Array,
    G: Array,
    members: Indices,
    B: Array,
    E: Array,
    W: Array,
    V: Array,
    r: Array,
    g: Array,
    p: int,
    j: int,
) -> bool:
    """Under a covariance, replace member p by j, and update the tableau in place.

    Returns False if j has no variance left given the other members. The tableau is then invalid.
    """
    s, n = W.shape
    c = np.empty(n)
    h = np.empty(n)
    w = np.empty(s)
    v = np.empty(s)
    for k in range(n):
        c[k] = W[p, k]
        h[k] = V[p, k]
    for a in range(s):
        w[a] = -B[p, a]
        v[a] = E[p, a]
    _pivot(members, B, E, W, V, r, g, c, h, w, v, -B[p, p], E[p, p])
    for k in range(n):
        c[k] = C[j, k]
        h[k] = G[j, k]
    for a in range(s):
        w[a] = W[a, j] * (a != p)
        v[a] = V[a, j] * (a != p)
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
    Z: Array,
    L: Array,
    members: Indices,
    B: Array,
    E: Array,
    W: Array,
    V: Array,
    r: Array,
    g: Array,
    p: int,
    j: int,
) -> bool:
    """In a design, replace member p by j, and compute the tableau anew in place.

    Z has a column for each candidate run, and the columns of L are the directions in which to
    predict. Both are kept whitened, that is, in parameters in which the design's information matrix
    is I. So the variance is the sum of squares of L. With Y = L'Z, the tableau is W = Z[:, S]' Z, V
    = Y[:, S]' Y, r = 1 + diag Z'Z and g = diag Y'Y. For the member i at position p, B[p, p] = 2 -
    r[i] and E[p, p] = g[i].

    Returns False if the design would be singular. The arrays are then invalid.
    """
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
    members[p] = j
    Y = np.zeros((q, n))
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
        B[b, b] = max(2.0 - r[members[b]], 1e-15)
        E[b, b] = g[members[b]]
    return True


# The Numba type of the tabu search's state: (is_design, C, G, B, E, W, V, r, g), followed by an
# s by n scratch matrix and an s by s matrix of zeros. For a design, Z and L replace C and G.
_ARRAYS = f"Tuple((b1, {_M}, {_M}, {_M}, {_M}, {_M}, {_M}, f8[::1], f8[::1], {_M}, {_M}))"


@compiled_loop(f"Tuple(({_M}, {_M}, f8[::1]))({_ARRAYS})", fast=True)
def _rate_swaps(arrays: tuple) -> tuple[Array, Array, Array]:
    """Express the gains of all swaps in the form that the shared tabu search reads.

    That search takes three arrays (B, W, r), and rates a swap by log(B[p, p] r[j] + W[p, j]^2). So
    this returns zeros for its B, and about exp(gain / 2) for its W.
    """
    B, E, W, V, r, g, roots, zeros = arrays[3:]
    s, n = W.shape
    for p in range(s):
        b = B[p, p]
        e = E[p, p]
        for j in range(n):
            numerator = b * g[j] + 2.0 * W[p, j] * V[p, j] - e * r[j]
            rise = numerator / max(b * r[j] + W[p, j] * W[p, j], 1e-100)
            # Eight squarings give (1 + rise / 512)^256, which is near e^(rise / 2) and is quicker.
            t = 1.0 + min(max(rise, -200.0), 200.0) / 512
            for _ in range(8):
                t *= t
            roots[p, j] = t
    return zeros, roots, r


@compiled_loop(f"f8({_ARRAYS}, i8[::1], i8, i8)", fast=True)
def _make_swap(arrays: tuple, members: Indices, p: int, j: int) -> float:
    """Replace member p by j. Return the fall in variance, or NaN if the update failed."""
    is_design, C, G, B, E, W, V, r, g = arrays[:9]
    numerator = B[p, p] * g[j] + 2.0 * W[p, j] * V[p, j] - E[p, p] * r[j]
    rise = numerator / (B[p, p] * r[j] + W[p, j] * W[p, j])
    if is_design:
        succeeded = _exchange(C, G, members, B, E, W, V, r, g, p, j)
    else:
        succeeded = _swap(C, G, members, B, E, W, V, r, g, p, j)
    return rise if succeeded and abs(rise) < 1e300 else np.nan


_walk = tabu_loop(_ARRAYS, _rate_swaps, _make_swap)


def walk(arrays: tuple, members: Indices, *arguments: Any) -> bool:
    """Take steps of tabu search, and return False once the search is over.

    ``arrays`` is (is_design, C, G, B, E, W, V, r, g), to which this adds the two scratch matrices.
    The other arguments are those of ``walk`` in ``tabu.py``.
    """
    s, n = arrays[5].shape
    return _walk((*arrays, np.empty((s, n)), np.zeros((s, s))), members, *arguments)
