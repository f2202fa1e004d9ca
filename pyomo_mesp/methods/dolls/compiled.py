"""The compiled loops of the Russian-doll search.

The search selects *picks* from n variables, in increasing order. The value of a set S of picks is
ldet C[S,S] + gain[S].sum(), where C holds correlations and ldet is the log-determinant. The
*target* is the value to beat.

``best[j, r]`` is an upper bound on the value of any r variables from j on. Suppose that some picks
need r more, of which j is the next. By Fischer's inequality, the whole subset's value is at most
the value of those picks, plus ``best[j, r]``, plus the log of j's variance given those picks.

Unless the matrix R is empty, ldet R[S,S] is subtracted from the value. ``best[j]`` is then computed
with R conditioned on all the variables before j. That gives smaller variances than conditioning on
any picks among those variables, so the bound still holds. R is scaled so that j then has a variance
of 1. So the log of j's variance under R, given the actual picks, is subtracted from the bound too.

Linear constraints are stored by variable. Picking j takes ``amount[u]`` from the ``slack`` of
constraint ``row[u]``, for u from ``first[j]`` to ``first[j + 1]``.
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
    """The log of pick q's variance under R given the earlier picks, or 0 if that is negative.

    It also writes row q of W, the Cholesky factor of R on the picks, whose diagonal is stored as
    reciprocals.
    """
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
    C: Array,
    R: Array,
    gain: Array,
    best: Array,
    first: Indices,
    row: Indices,
    amount: Array,
    slack: Array,
    L: Array,
    W: Array,
    variances: Array,
    values: Array,
    picks: Indices,
    cursor: Indices,
    forced: np.ndarray,
    r: int,
    last: int,
    target: float,
    budget: int,
) -> int:
    """Continue a depth-first search for r picks that beat the target.

    Args:
        L: Row q is the column of C's Cholesky factor for pick q, over all the later variables.
        W: The Cholesky factor of R on the picks.
        variances: Row q has each variable's variance given the first q picks.
        values: Entry q is the value of the first q picks.
        cursor: The depth q, the steps taken, and whether ``picks[q]`` has been taken from
            ``slack``.
        forced: 1 for a variable that must be picked, and 0 for one that must not.
        last: The first pick may be no later than this variable.

    Returns:
        ``LEAF`` at picks that beat the target, ``PAUSED`` after ``budget`` steps, or ``DONE``.
    """
    n = len(C)
    q = cursor[0]
    steps = cursor[1]
    deducted = cursor[2]
    status = DONE
    stop = steps + budget
    while q >= 0:
        j = picks[q]
        needed = r - q
        if deducted:
            for u in range(index(first[j]), index(first[j + 1])):
                slack[index(row[u])] += amount[u]
            deducted = 0
        if steps >= stop:
            status = PAUSED
            break
        start = -1
        end = min(last, n - needed)
        if q:
            start = picks[q - 1]
            end = n - needed
        # A required pick cannot be skipped, so no later variable is tried at this depth.
        if j > start and forced[j] == 1:
            end = j
        j = j + 1
        steps = steps + 1
        if j > end or values[q] + best[j, needed] <= target:
            q = q - 1
            deducted = 1
            continue
        picks[q] = j
        bound = values[q] + min(best[j, needed], gain[j] + best[j + 1, needed - 1])
        # Testing first with log v <= v - 1 avoids computing most of the logarithms.
        if forced[j] == 0 or bound + variances[q, j] - 1.0 <= target:
            continue
        variance = max(variances[q, j], 1e-16)
        log = np.log(variance)
        if bound + log <= target:
            continue
        if len(R):
            log = log - _log_variance(R, W, picks, q)
            steps = steps + q
            if bound + log <= target:
                continue
        fits = True
        deducted = 1
        for u in range(index(first[j]), index(first[j + 1])):
            slack[index(row[u])] -= amount[u]
            fits &= slack[index(row[u])] >= 0.0
        values[q + 1] = values[q] + log + gain[j]
        if not fits:
            continue
        if needed == 1:
            for k in range(j + 1, n):
                fits &= forced[k] != 1
            if not fits:
                continue
            status = LEAF
            break
        # Condition the later variables on j, by one step of Cholesky's factorisation.
        covariances = C[j, j + 1 :]
        new = L[q, j + 1 :]
        old = variances[q, j + 1 :]
        after = variances[q + 1, j + 1 :]
        for k in range(len(new)):
            new[k] = covariances[k]
        for a in range(q):
            t = L[a, j]
            earlier = L[a, j + 1 :]
            for k in range(len(new)):
                new[k] -= t * earlier[k]
        t = 1.0 / np.sqrt(variance)
        for k in range(len(new)):
            new[k] *= t
            after[k] = old[k] - new[k] * new[k]
        steps = steps + 1 + (q + 2) * len(new) // 32
        q = q + 1
        deducted = 0
        picks[q] = j
    cursor[0] = q
    cursor[1] = steps
    cursor[2] = deducted
    return status


@compiled_loop("i8(f8[:, ::1], f8[:, ::1], i8, i8)")
def complete(best: Array, row_best: Array, i: int, r: int) -> int:
    """Fill column r of ``best`` upwards to row i, as far as ``row_best`` is known.

    Returns the lowest row that is now filled. Several threads may do this at once, because they
    would write the same numbers.
    """
    j = i
    while best[j, r] == np.inf:
        j += 1
    while j > i and row_best[j - 1, r] < np.inf:
        j -= 1
        best[j, r] = max(row_best[j, r], best[j + 1, r])
    return j


@compiled_loop(f"i8({_DATA}, {_PATH}, i1[::1], f8[:, ::1], f8[:, ::1], i8[::1], i8[::1], i8)")
def fill_row(
    C: Array,
    R: Array,
    gain: Array,
    best: Array,
    first: Indices,
    row: Indices,
    amount: Array,
    slack: Array,
    L: Array,
    W: Array,
    variances: Array,
    values: Array,
    picks: Indices,
    cursor: Indices,
    forced: np.ndarray,
    factor: Array,
    row_best: Array,
    progress: Indices,
    subset: Indices,
    budget: int,
) -> int:
    """Continue to fill row i of the table, by searching the subsets whose first pick is i.

    Entry r needs only column r - 1 of the later rows, so other threads may still be working on
    those rows. If that column is not ready, or after ``budget`` steps, the function returns
    ``PAUSED``. It returns ``DONE`` once the row is filled. The other arguments are those of
    ``descend``.

    Args:
        R: It starts at zero. The outer products of the rows of ``factor`` are added to it from the
            last row to row i, which gives the subtracted matrix conditioned on the variables before
            i.
        values: The last entry is the best value so far for the present table entry. The entry
            before it is the value of ``subset``.
        factor: The upper triangular Cholesky factor of the subtracted matrix.
        row_best: Entry (i, r) is set to the best value of r picks that begin at i, or to the value
            of a later row if that is higher. It is infinite until then.
        progress: The row i, the next r, and the lowest row of ``factor`` that has been added to R.
        subset: The best s picks that have been found, where s is the size of a whole subset.
    """
    n = len(C)
    s = best.shape[1] - 1
    i = progress[0]
    stop = cursor[1] + budget
    while len(R) and progress[2] > i:
        progress[2] -= 1
        k = progress[2]
        for a in range(k, n):
            for b in range(a, n):
                R[a, b] += factor[k, a] * factor[k, b]
        R[k, k] = min(R[k, k], 1.0)
        cursor[1] = cursor[1] + (n - k) ** 2 // 32
    while progress[1] <= min(s, n - i):
        r = progress[1]
        if cursor[0] < 0:
            if complete(best, row_best, i + 1, r - 1) > i + 1:
                return PAUSED
            cursor[0] = 0
            cursor[2] = 0
            picks[0] = i - 1
            values[-1] = -np.inf
        values[-1] = max(values[-1], best[complete(best, row_best, i + 1, r), r])
        status = descend(
            C,
            R,
            gain,
            best,
            first,
            row,
            amount,
            slack,
            L,
            W,
            variances,
            values,
            picks,
            cursor,
            forced,
            r,
            i,
            values[-1],
            stop - cursor[1],
        )
        if status == PAUSED:
            return PAUSED
        if status == LEAF:
            values[-1] = values[r]
            if r == s and values[s] > values[-2]:
                values[-2] = values[s]
                for q in range(s):
                    subset[q] = picks[q]
            continue
        row_best[i, r] = values[-1]
        progress[1] = r + 1
        complete(best, row_best, i, r)
    return DONE
