"""Compiled loops for the log-determinants (ldet) of many small matrices, one for each subset.

Each row of ``picks`` lists the variables of a subset S, and its entries of -1 are ignored. If a row
begins with the same variables as the row before it, the work for those is reused. A result is NaN
if its matrix is not positive definite.
"""

import numpy as np

from pyomo_mesp.support.arrays import Array, Small
from pyomo_mesp.support.jit.loader import compiled_loop


@compiled_loop("f8[::1](f8[:, ::1], i4[:, ::1])")
def principal_minors(M: Array, picks: Small) -> Array:
    """Return ldet M[S,S] for each subset S.

    L is the Cholesky factor of M[S,S], with reciprocals on its diagonal, and ``totals[q]`` is the
    ldet of the first q picks. The first ``cached_count`` rows of L are up to date for the variables
    in ``cached``.
    """
    count, width = picks.shape
    out = np.empty(count)
    L = np.empty((width, width))
    totals = np.empty(width + 1)
    cached = np.empty(width, np.int32)
    cached_count = 0
    totals[0] = 0.0
    for b in range(count):
        q = 0
        for place in range(width):
            j = picks[b, place]
            if j < 0:
                continue
            if q >= cached_count or cached[q] != j:
                variance = M[j, j]
                for a in range(q):
                    t = M[cached[a], j]
                    for c in range(a):
                        t -= L[q, c] * L[a, c]
                    L[q, a] = t = t * L[a, a]
                    variance -= t * t
                variance = variance if variance > 0.0 else np.nan
                L[q, q] = 1.0 / np.sqrt(variance)
                totals[q + 1] = totals[q] + np.log(variance)
                cached[q] = j
                cached_count = q + 1
            q += 1
        out[b] = totals[q]
    return out


@compiled_loop("f8[::1](f8[:, ::1], f8[:, :, ::1], f8, i4[:, ::1])")
def gram_determinants(base: Array, A: Array, sign: float, picks: Small) -> Array:
    """Return ldet(base + sign * the sum over j in S of A[j]' A[j]) for each subset S.

    ``sums[q]`` has the lower triangle of that matrix after q picks. It is up to date for the first
    ``cached_count`` variables in ``cached``. L is the Cholesky factor of the full sum, with
    reciprocals on its diagonal.
    """
    count, width = picks.shape
    m = len(base)
    out = np.empty(count)
    sums = np.empty((width + 1, m, m))
    L = np.empty((m, m))
    cached = np.empty(width, np.int32)
    cached_count = 0
    for r in range(m):
        for c in range(m):
            sums[0, r, c] = base[r, c]
    for b in range(count):
        q = 0
        for place in range(width):
            j = picks[b, place]
            if j < 0:
                continue
            if q >= cached_count or cached[q] != j:
                for r in range(m):
                    for c in range(r + 1):
                        t = sums[q, r, c]
                        for k in range(A.shape[1]):
                            t += sign * A[j, k, r] * A[j, k, c]
                        sums[q + 1, r, c] = t
                cached[q] = j
                cached_count = q + 1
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
            L[r, r] = 1.0 / np.sqrt(variance)
            product = product * variance
            if not 1e-100 < product < 1e100:
                total = total + np.log(product)
                product = 1.0
        out[b] = total + np.log(product)
    return out
