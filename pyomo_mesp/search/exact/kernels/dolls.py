"""The Russian-doll search's compiled loops, on a matrix of correlations.

``best[j, r]`` is at least the value of any r variables from j on. By Fischer's inequality, picks
that need r more, the next of them j, are worth at most their own value, plus ``best[j, r]``, plus
the log of the share of j's variance that they leave.

Where ldet R[S,S] is subtracted, ``best[j]`` takes R given all the variables before j. That leaves
less variance than any picks among those do, so the same bound holds. It leaves j itself a variance
of 1, so the log of what the picks really leave is taken off too.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.compiled import kernel
from pyomo_mesp.problem.finisher import DONE, LEAF, PAUSED
from pyomo_mesp.results import Array, Indices

_DATA = "f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], i8[::1], i8[::1], f8[::1]"
_PATH = "f8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], i8[::1], i8[::1]"


@kernel("f8(f8[:, ::1], f8[:, ::1], i8[::1], i8)")
def _log_variance(R: Array, W: Array, picks: Indices, q: int) -> float:
    """Of pick q under R, given those before it. Row q of Cholesky's W gets its pivot inverted."""
    j = picks[q]
    variance = R[j, j]
    for a in range(q):
        t = R[picks[a], j]
        for b in range(a):
            t -= W[q, b] * W[a, b]
        W[q, a] = t = t * W[a, a]
        variance -= t * t
    W[q, q] = 1.0 / np.sqrt(variance)
    return np.log(variance) if variance > 1.0 else 0.0


@kernel(f"i8({_DATA}, {_PATH}, i1[::1], i8, i8, f8, i8)")
def descend(
    C: Array, R: Array, gain: Array, best: Array, first: Indices, row: Indices, amount: Array,
    room: Array, L: Array, W: Array, left: Array, values: Array, picks: Indices, cursor: Indices,
    forced: np.ndarray, r: int, last: int, target: float, budget: int,
) -> int:  # fmt: skip
    """Go on choosing r variables, the first no later than ``last``, until they beat the target.

    ``cursor`` has the depth q, the work done, and whether ``picks[q]`` has its rows charged.
    ``left[q]`` holds the variances given the first q picks, and ``values[q]`` is their value.
    """
    n, q, work, charged = len(C), cursor[0], cursor[1], cursor[2]
    status, stop = DONE, work + budget
    while q >= 0:
        j, more = picks[q], r - q
        if charged:
            for u in range(index(first[j]), index(first[j + 1])):
                room[index(row[u])] += amount[u]
            charged = 0
        if work >= stop:
            status = PAUSED
            break
        start, end = -1, min(last, n - more)
        if q:
            start, end = picks[q - 1], n - more
        if j > start and forced[j] == 1:
            end = j
        j, work = j + 1, work + 1
        if j > end or values[q] + best[j, more] <= target:
            q, charged = q - 1, 1
            continue
        picks[q], drop = j, values[q] + min(best[j, more], gain[j] + best[j + 1, more - 1])
        # log v <= v - 1 spares most of the logarithms.
        if forced[j] == 0 or drop + left[q, j] - 1.0 <= target:
            continue
        variance = max(left[q, j], 1e-16)
        log = np.log(variance)
        if drop + log <= target:
            continue
        if len(R):
            log, work = log - _log_variance(R, W, picks, q), work + q
            if drop + log <= target:
                continue
        fits, charged = True, 1
        for u in range(index(first[j]), index(first[j + 1])):
            room[index(row[u])] -= amount[u]
            fits &= room[index(row[u])] >= 0.0
        values[q + 1] = values[q] + log + gain[j]
        if not fits:
            continue
        if more == 1:
            for k in range(j + 1, n):
                fits &= forced[k] != 1
            if not fits:
                continue
            status = LEAF
            break
        own = C[j, j + 1 :]
        new, old, after = L[q, j + 1 :], left[q, j + 1 :], left[q + 1, j + 1 :]
        for k in range(len(new)):
            new[k] = own[k]
        for a in range(q):
            t, earlier = L[a, j], L[a, j + 1 :]
            for k in range(len(new)):
                new[k] -= t * earlier[k]
        t = 1.0 / np.sqrt(variance)
        for k in range(len(new)):
            new[k] *= t
            after[k] = old[k] - new[k] * new[k]
        q, charged, work = q + 1, 0, work + 1 + (q + 2) * len(new) // 32
        picks[q] = j
    cursor[0], cursor[1], cursor[2] = q, work, charged
    return status


@kernel(f"void({_DATA}, {_PATH}, i1[::1], f8[:, ::1], i8[::1], i8[:, ::1], i8)")
def fill(
    C: Array, R: Array, gain: Array, best: Array, first: Indices, row: Indices, amount: Array,
    room: Array, L: Array, W: Array, left: Array, values: Array, picks: Indices, cursor: Indices,
    forced: np.ndarray, factor: Array, place: Indices, subsets: Indices, budget: int,
) -> None:  # fmt: skip
    """Fill ``best`` from the last variable back. ``place`` has the i and r that are next.

    Until an entry is known it is infinite, and the last of ``values`` holds its best so far.
    ``subsets[r]`` gets the variables of the best r. R starts at zero, and gains the rows of its
    upper triangular ``factor`` one by one, so that it is always given the variables before i.
    """
    n, s, stop = len(C), best.shape[1] - 1, cursor[1] + budget
    while place[0] >= 0:
        i, r = place[0], place[1]
        if cursor[0] < 0:
            cursor[0], cursor[2], picks[0], values[-1] = 0, 0, i - 1, best[i + 1, r]
            if len(R) and r == max(1, s - i):
                for a in range(i, n):
                    for b in range(a, n):
                        R[a, b] += factor[i, a] * factor[i, b]
                R[i, i], cursor[1] = min(R[i, i], 1.0), cursor[1] + (n - i) ** 2 // 32
        status = descend(
            C, R, gain, best, first, row, amount, room, L, W, left, values, picks, cursor,
            forced, r, i, values[-1], stop - cursor[1],
        )  # fmt: skip
        if status == PAUSED:
            return
        if status == LEAF:
            values[-1] = values[r]
            for q in range(r):
                subsets[r, q] = picks[q]
            continue
        best[i, r], place[1] = values[-1], r + 1
        if r == min(s, n - i):
            place[0], place[1] = i - 1, max(1, s - i + 1)
