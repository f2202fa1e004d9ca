"""The compiled loop of the tabu search, which every criterion with compiled swaps shares.

It is the search of ``heuristics/swaps.py``. Each step swaps one of a subset's s *members* for one
of the other variables, of which there are n in all. The criterion supplies a *tableau* of arrays B,
W and r, such that replacing the member at position p by j gains about log(B[p, p] r[j] + W[p,
j]^2).

The constraints are linear *rows* on the subset's 0-1 vector x. A row's *excess* is its left side
minus its right side, and the *violation* is the sum of the positive excesses. The rows are stored
by column: variable j adds ``amount[u]`` to the excess of ``row[u]``, for u in
``range(first[j], first[j + 1])``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import uint64 as index

from pyomo_mesp.problem.tabu import PenaltyParams
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop

# The Numba types of the arguments members, B, W and r.
TABLEAU = "i8[::1], f8[:, ::1], f8[:, ::1], f8[::1]"
# The Numba types of the arguments first, row, amount and excess.
ROWS = "i8[::1], i8[::1], f8[::1], f8[::1]"
# These are copied to globals because compiled code cannot read the attributes of a class.
_FEASIBLE = PenaltyParams.feasible
_RELIEF = PenaltyParams.relief
_GROWTH = PenaltyParams.growth
_LEAST_PENALTY = PenaltyParams.least
_MOST_PENALTY = PenaltyParams.most
# A swap that gains more than this must have started from a singular subset. The tableau is then too
# inaccurate to be updated further.
_LARGEST_RELIABLE_GAIN = 1e4


@compiled_loop(f"f8({ROWS}, i8, f8, b1)", fast=True)
def shift(
    first: Indices, row: Indices, amount: Array, excess: Array, j: int, sign: float, commit: bool
) -> float:
    """Return the rise in violation if x_j changes by ``sign``. If ``commit``, update ``excess``."""
    rise = 0.0
    for u in range(index(first[j]), index(first[j + 1])):
        before = excess[index(row[u])]
        after = before + sign * amount[u]
        rise += max(after, 0.0) - max(before, 0.0)
        if commit:
            excess[index(row[u])] = after
    return rise


@compiled_loop(f"i8({TABLEAU}, {ROWS}, f8[::1], i8[::1], i8, f8)", fast=True)
def choose(
    members: Indices,
    B: Array,
    W: Array,
    r: Array,
    first: Indices,
    row: Indices,
    amount: Array,
    excess: Array,
    gain: Array,
    frozen: Indices,
    step: int,
    penalty: float,
) -> int:
    """Return the best swap as p * n + j, for replacing member p by j, or -1 if none is allowed.

    A swap's score is the criterion's gain, plus the change in the linear terms ``gain @ x``, minus
    ``penalty`` times the rise in violation. A variable may not move while its entry in ``frozen``
    is above ``step``.

    The violation is convex in x, so its linearisation gives an upper bound on each score. ``slope``
    holds the linear terms minus that linearised penalty. Only swaps whose upper bound beats the
    best score so far are scored exactly.
    """
    s, n = W.shape
    slope = np.empty(n)
    entry_factor = np.empty(n)
    mean = 0.0
    for j in range(n):
        slope[j] = gain[j]
        for u in range(index(first[j]), index(first[j + 1])):
            slope[j] -= penalty * amount[u] * (excess[index(row[u])] > 1e-9)
        mean += slope[j] / n
    for j in range(n):
        slope[j] = min(max(slope[j] - mean, -150.0), 150.0)
        entry_factor[j] = 0.0 if frozen[j] > step else np.exp(slope[j]) if slope[j] else 1.0
    for p in range(s):
        entry_factor[members[p]] = 0.0
    move = -1
    best = -1e300
    for p in range(s):
        i = members[p]
        pivot = B[p, p]
        promising = 0
        if frozen[i] > step:
            continue
        threshold = np.exp(min(max(best + slope[i], -600.0), 600.0))
        for j in range(n):
            promising += (pivot * r[j] + W[p, j] * W[p, j]) * entry_factor[j] > threshold
        if not promising:
            continue
        leaving = -gain[i] - penalty * shift(first, row, amount, excess, i, -1.0, True)
        for j in range(n):
            ratio = pivot * r[j] + W[p, j] * W[p, j]
            if ratio * entry_factor[j] > threshold and ratio > 1e-6:
                entering = gain[j] - penalty * shift(first, row, amount, excess, j, 1.0, False)
                if leaving + entering + ratio - 1.0 > best:
                    score = leaving + entering + np.log(ratio)
                    if score > best:
                        move = p * n + j
                        best = score
                        threshold = np.exp(min(max(best + slope[i], -600.0), 600.0))
        shift(first, row, amount, excess, i, 1.0, True)
    return move


def tabu_loop(
    arrays_type: str, rate_swaps: Callable[..., Any], make_swap: Callable[..., float]
) -> Callable[..., bool]:
    """Compile and return the tabu search for a criterion whose state is a tuple of arrays.

    Args:
        arrays_type: The tuple's Numba type, as a string.
        rate_swaps: Takes the tuple, and returns the tableau B, W and r.
        make_swap: Takes the tuple, the members, p and j. It replaces member p by j in place, and
            returns the gain, or NaN if the arithmetic broke down.
    """

    @compiled_loop(
        f"b1({arrays_type}, i8[::1], {ROWS}, f8[::1], i8[::1], i8[:, ::1], i8, i8, f8[::1], "
        "i8[::1])",
        fast=True,
    )
    def walk(
        arrays: tuple,
        members: Indices,
        first: Indices,
        row: Indices,
        amount: Array,
        excess: Array,
        gain: Array,
        frozen: Indices,
        tenures: Indices,
        start: int,
        patience: int,
        status: Array,
        found: Indices,
    ) -> bool:
        """Take a step for each row of ``tenures``. Returns False once the search is over.

        Args:
            gain: Each variable's linear term in the objective.
            frozen: For each variable, the step until which it may not move.
            tenures: For each step, how long the entering and the leaving variable are frozen.
            start: The number of the first step.
            patience: The search is over after this many steps without a better subset.
            status: The present value, the best value, the steps since the best, and the penalty
                for each unit of violation. It is updated in place.
            found: Receives the best feasible subset.
        """
        n = len(gain)
        for k in range(len(tenures)):
            step = start + k
            violation = 0.0
            for u in range(len(excess)):
                violation += max(excess[u], 0.0)
            feasible = violation <= _FEASIBLE
            if feasible and status[0] > status[1] + 1e-10:
                status[1] = status[0]
                status[2] = 0.0
                for p in range(len(members)):
                    found[p] = members[p]
            status[2] += 1.0
            if status[2] > patience:
                return False
            if feasible:
                status[3] = max(status[3] / _RELIEF, _LEAST_PENALTY)
            else:
                status[3] = min(status[3] * _GROWTH, _MOST_PENALTY)
            B, W, r = rate_swaps(arrays)
            rows = first, row, amount, excess
            move = choose(members, B, W, r, *rows, gain, frozen, step, status[3])
            if move < 0:
                continue
            leaving = members[move // n]
            entering = move % n
            rise = make_swap(arrays, members, move // n, entering)
            if np.isnan(rise):
                return False
            frozen[entering] = step + tenures[k, 0]
            frozen[leaving] = step + tenures[k, 1]
            status[0] += rise + gain[entering] - gain[leaving]
            shift(*rows, leaving, -1.0, True)
            shift(*rows, entering, 1.0, True)
            if rise > _LARGEST_RELIABLE_GAIN:
                # The caller computes the tableau anew before it goes on.
                return True
        return True

    return walk
