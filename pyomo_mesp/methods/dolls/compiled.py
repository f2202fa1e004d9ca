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

from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, PAUSED
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop

_DATA = "f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], i8[::1], i8[::1], f8[::1]"
_PATH = "f8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], i8[::1], i8[::1]"


@compiled_loop("f8(f8[:, ::1], f8[:, ::1], i8[::1], i8)")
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


@compiled_loop(f"i8({_DATA}, {_PATH}, i1[::1], i8, i8, f8, i8)")
def descend(
    C: Array, R: Array, gain: Array, best: Array, first: Indices, row: Indices, amount: Array,
    room: Array, L: Array, W: Array, left: Array, values: Array, picks: Indices, cursor: Indices,
    forced: np.ndarray, r: int, last: int, target: float, budget: int,
) -> int:  # fmt: skip
    """Go on choosing r variables, the first no later than ``last``, until they beat the target.

    ``cursor`` has the depth q, the work done, and whether ``picks[q]`` has its rows charged.
    ``left[q]`` holds the variances given the first q picks, and ``values[q]`` is their value.
    """
    n = len(C)
    q = cursor[0]
    work = cursor[1]
    charged = cursor[2]
    status = DONE
    stop = work + budget
    while q >= 0:
        j = picks[q]
        more = r - q
        if charged:
            for u in range(index(first[j]), index(first[j + 1])):
                room[index(row[u])] += amount[u]
            charged = 0
        if work >= stop:
            status = PAUSED
            break
        start = -1
        end = min(last, n - more)
        if q:
            start = picks[q - 1]
            end = n - more
        if j > start and forced[j] == 1:
            end = j
        j = j + 1
        work = work + 1
        if j > end or values[q] + best[j, more] <= target:
            q = q - 1
            charged = 1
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
            log = log - _log_variance(R, W, picks, q)
            work = work + q
            if drop + log <= target:
                continue
        fits = True
        charged = 1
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
        new = L[q, j + 1 :]
        old = left[q, j + 1 :]
        after = left[q + 1, j + 1 :]
        for k in range(len(new)):
            new[k] = own[k]
        for a in range(q):
            t = L[a, j]
            earlier = L[a, j + 1 :]
            for k in range(len(new)):
                new[k] -= t * earlier[k]
        t = 1.0 / np.sqrt(variance)
        for k in range(len(new)):
            new[k] *= t
            after[k] = old[k] - new[k] * new[k]
        q, charged, work = q + 1, 0, work + 1 + (q + 2) * len(new) // 32
        picks[q] = j
    cursor[0] = q
    cursor[1] = work
    cursor[2] = charged
    return status


@compiled_loop("i8(f8[:, ::1], f8[:, ::1], i8, i8)")
def complete(best: Array, own: Array, i: int, r: int) -> int:
    """Carry column r of ``best`` towards row i, while ``own`` is known. Returns the row reached.

    Threads may do this at once, as they would write the same numbers.
    """
    j = i
    while best[j, r] == np.inf:
        j += 1
    while j > i and own[j - 1, r] < np.inf:
        j -= 1
        best[j, r] = max(own[j, r], best[j + 1, r])
    return j


@compiled_loop(f"i8({_DATA}, {_PATH}, i1[::1], f8[:, ::1], f8[:, ::1], i8[::1], i8[::1], i8)")
def fill_row(
    C: Array, R: Array, gain: Array, best: Array, first: Indices, row: Indices, amount: Array,
    room: Array, L: Array, W: Array, left: Array, values: Array, picks: Indices, cursor: Indices,
    forced: np.ndarray, factor: Array, own: Array, place: Indices, subset: Indices, budget: int,
) -> int:  # fmt: skip
    """Go on with the picks that begin at variable i. ``place`` has i, the next r, and R's rows.

    ``own[i, r]`` gets the better of their value and that of a later tail. An entry is infinite
    until it is known. Entry r needs only column r - 1 of the later rows, so other threads may still
    be at work on those. If that column is not ready, this pauses.

    The last of ``values`` holds the entry's best so far, and the one before it the value of
    ``subset``, the best s picks. R starts at zero, and gains the rows of its upper triangular
    ``factor`` one by one, so that it is always given the variables before i.
    """
    n = len(C)
    s = best.shape[1] - 1
    i = place[0]
    stop = cursor[1] + budget
    while len(R) and place[2] > i:
        place[2] -= 1
        k = place[2]
        for a in range(k, n):
            for b in range(a, n):
                R[a, b] += factor[k, a] * factor[k, b]
        R[k, k], cursor[1] = min(R[k, k], 1.0), cursor[1] + (n - k) ** 2 // 32
    while place[1] <= min(s, n - i):
        r = place[1]
        if cursor[0] < 0:
            if complete(best, own, i + 1, r - 1) > i + 1:
                return PAUSED
            cursor[0], cursor[2], picks[0], values[-1] = 0, 0, i - 1, -np.inf
        values[-1] = max(values[-1], best[complete(best, own, i + 1, r), r])
        status = descend(
            C, R, gain, best, first, row, amount, room, L, W, left, values, picks, cursor,
            forced, r, i, values[-1], stop - cursor[1],
        )  # fmt: skip
        if status == PAUSED:
            return PAUSED
        if status == LEAF:
            values[-1] = values[r]
            if r == s and values[s] > values[-2]:
                values[-2] = values[s]
                for q in range(s):
                    subset[q] = picks[q]
            continue
        own[i, r], place[1] = values[-1], r + 1
        complete(best, own, i, r)
    return DONE
