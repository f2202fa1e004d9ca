"""Log-determinants of many subsets, each a row of ``picks`` in which -1 stands for nothing.

A row that begins as the one before it did reuses that work. NaN marks a matrix that is not positive
definite.
"""

import numpy as np

from pyomo_mesp.support.arrays import Array, Small
from pyomo_mesp.support.jit.loader import compiled_loop


@compiled_loop("f8[::1](f8[:, ::1], i4[:, ::1])")
def principal_minors(M: Array, picks: Small) -> Array:
    """ldet M[S,S]. Row q of L is that of Cholesky's factor, with its pivot inverted."""
    count, width = picks.shape
    out = np.empty(count)
    L = np.empty((width, width))
    totals = np.empty(width + 1)
    held = np.empty(width, np.int32)
    valid = 0
    totals[0] = 0.0
    for b in range(count):
        q = 0
        for place in range(width):
            j = picks[b, place]
            if j < 0:
                continue
            if q >= valid or held[q] != j:
                variance = M[j, j]
                for a in range(q):
                    t = M[held[a], j]
                    for c in range(a):
                        t -= L[q, c] * L[a, c]
                    L[q, a] = t = t * L[a, a]
                    variance -= t * t
                variance = variance if variance > 0.0 else np.nan
                L[q, q], totals[q + 1] = 1.0 / np.sqrt(variance), totals[q] + np.log(variance)
                held[q], valid = j, q + 1
            q += 1
        out[b] = totals[q]
    return out


@compiled_loop("f8[::1](f8[:, ::1], f8[:, :, ::1], f8, i4[:, ::1])")
def gram_determinants(base: Array, A: Array, sign: float, picks: Small) -> Array:
    """ldet(base + sign A_j' A_j for j in S). ``sums[q]`` is the lower triangle after q picks."""
    count, width = picks.shape
    m = len(base)
    out = np.empty(count)
    sums = np.empty((width + 1, m, m))
    L = np.empty((m, m))
    held = np.empty(width, np.int32)
    valid = 0
    for r in range(m):
        for c in range(m):
            sums[0, r, c] = base[r, c]
    for b in range(count):
        q = 0
        for place in range(width):
            j = picks[b, place]
            if j < 0:
                continue
            if q >= valid or held[q] != j:
                for r in range(m):
                    for c in range(r + 1):
                        t = sums[q, r, c]
                        for k in range(A.shape[1]):
                            t += sign * A[j, k, r] * A[j, k, c]
                        sums[q + 1, r, c] = t
                held[q], valid = j, q + 1
            q += 1
        total = 0.0
        product = 1.0
        for r in range(m):
            variance = sums[q, r, r]
            for a in range(r):
                t = sums[q, r, a]
                for c in range(a):
                    t -= L[r, c] * L[a, c]
                L[r, a] = t = t * L[a, a]
                variance -= t * t
            variance = variance if variance > 0.0 else np.nan
            L[r, r], product = 1.0 / np.sqrt(variance), product * variance
            if not 1e-100 < product < 1e100:
                total = total + np.log(product)
                product = 1.0
        out[b] = total + np.log(product)
    return out
