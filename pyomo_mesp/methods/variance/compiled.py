"""The compiled loop that enumerates small subsets under a variance criterion.

A subset S is a sequence of s *picks* from n variables, in increasing order. Its value is
trace(C[S,S]^-1 G[S,S]) + gain[S].sum() plus a constant. C is the variables' covariance. G is B B',
where B holds their covariances with the quantities to be predicted, so the trace is the variance
that S explains. The rows of A are linear constraints, and the *target* is the value to beat.
"""

import numpy as np

from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, PAUSED
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop


@compiled_loop("b1(f8[:, ::1], f8[::1], i8[::1], i8)")
def _breaks(A: Array, capacity: Array, picks: Indices, count: int) -> bool:
    """Whether the first ``count`` picks use more than the capacity of some row of A."""
    for r in range(len(capacity)):
        used = 0.0
        for q in range(count):
            used += A[r, picks[q]]
        if used > capacity[r]:
            return True
    return False


@compiled_loop(
    "i8(f8[:, :, ::1], f8[:, :, ::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[::1], i8[::1], i8[::1],"
    "f8, i8)"
)
def descend(
    C: Array,
    G: Array,
    gain: Array,
    A: Array,
    capacities: Array,
    values: Array,
    picks: Indices,
    cursor: Indices,
    target: float,
    budget: int,
) -> int:
    """Continue through the subsets in lexicographic order, until one may beat the target.

    There must be at least two picks. The last two are valued in closed form, in a few operations
    for each subset.

    Args:
        C: The upper triangles of ``C[q]`` and ``G[q]`` are conditioned on the first q picks.
        capacities: Row q has the most that the first q picks may use of each row of A.
        values: Entry q is the value of the first q picks.
        cursor: Its one entry is the position in ``picks`` that is advanced next.

    Returns:
        ``LEAF`` at such a subset, ``PAUSED`` after about ``budget`` operations, or ``DONE``.
    """
    s = len(picks)
    n = len(gain)
    q = cursor[0]
    totals = np.empty(n)
    t = np.empty(n)
    h = np.empty(n)
    while q >= 0 and budget > 0:
        if q == s - 1:
            # Resume after the leaf that the previous call returned.
            i = picks[q - 1]
            start = picks[q] + 1
            q = q - 1
        else:
            i = picks[q] = picks[q] + 1
            start = i + 1
        if i > n - s + q:
            q -= 1
            continue
        budget -= n + len(A)
        if _breaks(A, capacities[q + 1], picks, q + 1):
            continue
        pivot = C[q, i, i]
        square = G[q, i, i]
        value = values[q] + gain[i] + (square / pivot if pivot > 0 else np.inf)
        for j in range(np.uint64(i + 1), np.uint64(n)):
            t[j] = C[q, i, j] / pivot
            h[j] = G[q, i, j] - 0.5 * t[j] * square
        if q < s - 2:
            for j in range(i + 1, n):
                tj = t[j]
                hj = h[j]
                for k in range(np.uint64(j), np.uint64(n)):
                    C[q + 1, j, k] = C[q, j, k] - tj * C[q, i, k]
                    G[q + 1, j, k] = G[q, j, k] - (tj * h[k] + hj * t[k])
            q = q + 1
            budget = budget - (n - i) ** 2
            values[q] = value
            picks[q] = i
            continue
        above_target = 0
        for j in range(np.uint64(start), np.uint64(n)):
            variance = C[q, j, j] - t[j] * C[q, i, j]
            total = value + gain[j] + (G[q, j, j] - 2.0 * t[j] * h[j]) / variance
            # If rounding gave a variance that is not positive, or a NaN, keep the subset.
            totals[j] = total if variance > 0 and total == total else np.inf
            above_target += totals[j] > target
        for j in range(start, n if above_target else 0):
            picks[s - 1] = j
            if totals[j] > target and not _breaks(A, capacities[s], picks, s):
                values[s] = totals[j]
                cursor[0] = s - 1
                return LEAF
    cursor[0] = q
    return PAUSED if q >= 0 else DONE
