"""Listing every subset of a few picks, at a few operations each."""

import numpy as np

from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, PAUSED
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop


@compiled_loop("b1(f8[:, ::1], f8[::1], i8[::1], i8)")
def _breaks(A: Array, room: Array, picks: Indices, count: int) -> bool:
    """Whether the first picks use more than the room of some row."""
    for r in range(len(room)):
        used = 0.0
        for q in range(count):
            used += A[r, picks[q]]
        if used > room[r]:
            return True
    return False


@compiled_loop(
    "i8(f8[:, :, ::1], f8[:, :, ::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[::1], i8[::1], i8[::1],"
    "f8, i8)"
)
def descend(
    C: Array, G: Array, gain: Array, A: Array, rooms: Array, values: Array, picks: Indices,
    cursor: Indices, target: float, budget: int,
) -> int:  # fmt: skip
    """Go through the subsets in lexicographic order, until one may beat the target.

    C[q] and G[q] are conditioned on the first q picks, in their upper triangles, and ``values[q]``
    is what those are worth. ``rooms[q]`` is what q picks may use of the rows. ``cursor[0]`` is the
    pick to move next. There are at least two picks, and the last two are valued in closed form.
    """
    s = len(picks)
    n = len(gain)
    q = cursor[0]
    worth = np.empty(n)
    t = np.empty(n)
    h = np.empty(n)
    while q >= 0 and budget > 0:
        if q == s - 1:
            q, i, start = q - 1, picks[q - 1], picks[q] + 1
        else:
            i = picks[q] = picks[q] + 1
            start = i + 1
        if i > n - s + q:
            q -= 1
            continue
        budget -= n + len(A)
        if _breaks(A, rooms[q + 1], picks, q + 1):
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
        hopeful = 0
        for j in range(np.uint64(start), np.uint64(n)):
            left = C[q, j, j] - t[j] * C[q, i, j]
            own = value + gain[j] + (G[q, j, j] - 2.0 * t[j] * h[j]) / left
            worth[j] = own if left > 0 and own == own else np.inf
            hopeful += worth[j] > target
        for j in range(start, n if hopeful else 0):
            picks[s - 1] = j
            if worth[j] > target and not _breaks(A, rooms[s], picks, s):
                values[s], cursor[0] = worth[j], s - 1
                return LEAF
    cursor[0] = q
    return PAUSED if q >= 0 else DONE
