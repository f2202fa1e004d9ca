"""The compiled loop of the tabu search, which every criterion with compiled swaps shares.

It is the search of ``heuristics/swaps.py``, for linear rows on x alone. The rows are stored by
column: variable j adds ``amount[u]`` to the excess of ``row[u]``, for u from ``first[j]`` up to
``first[j + 1]``. A row is violated while its excess is positive.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import uint64 as index

from pyomo_mesp.problem.tabu import PenaltyParams
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop

# In a signature: members, B, W and r.
TABLEAU = "i8[::1], f8[:, ::1], f8[:, ::1], f8[::1]"
# In a signature: first, row, amount and excess.
ROWS = "i8[::1], i8[::1], f8[::1], f8[::1]"
# Compiled code cannot read the attributes of a class.
_FEASIBLE = PenaltyParams.feasible
_RELIEF = PenaltyParams.relief
_GROWTH = PenaltyParams.growth
_LEAST_PENALTY = PenaltyParams.least
_MOST_PENALTY = PenaltyParams.most
# A swap that gains more than this has left a singular subset, and has cost the tableau its digits.
_OUT_OF_SINGULAR = 1e4


@compiled_loop(f"f8({ROWS}, i8, f8, b1)", fast=True)
def shift(
    first: Indices, row: Indices, amount: Array, excess: Array, j: int, sign: float, made: bool
) -> float:
    """The rise in violation if x_j changes by ``sign``."""
    rise = 0.0
    for u in range(index(first[j]), index(first[j + 1])):
        before = excess[index(row[u])]
        after = before + sign * amount[u]
        rise += max(after, 0.0) - max(before, 0.0)
        if made:
            excess[index(row[u])] = after
    return rise


@compiled_loop(f"i8({TABLEAU}, {ROWS}, f8[::1], i8[::1], i8, f8)", fast=True)
def choose(
    members: Indices, B: Array, W: Array, r: Array,
    first: Indices, row: Indices, amount: Array, excess: Array,
    gain: Array, frozen: Indices, step: int, penalty: float,
) -> int:  # fmt: skip
    """The best swap as p n + j, or -1. Violation is convex, so its slope screens the moves."""
    s, n = W.shape
    tilt = np.empty(n)
    steer = np.empty(n)
    mean = 0.0
    for j in range(n):
        tilt[j] = gain[j]
        for u in range(index(first[j]), index(first[j + 1])):
            tilt[j] -= penalty * amount[u] * (excess[index(row[u])] > 1e-9)
        mean += tilt[j] / n
    for j in range(n):
        tilt[j] = min(max(tilt[j] - mean, -150.0), 150.0)
        steer[j] = 0.0 if frozen[j] > step else np.exp(tilt[j]) if tilt[j] else 1.0
    for p in range(s):
        steer[members[p]] = 0.0
    move = -1
    best = -1e300
    for p in range(s):
        i = members[p]
        pivot = B[p, p]
        hopeful = 0
        if frozen[i] > step:
            continue
        bar = np.exp(min(max(best + tilt[i], -600.0), 600.0))
        for j in range(n):
            hopeful += (pivot * r[j] + W[p, j] * W[p, j]) * steer[j] > bar
        if not hopeful:
            continue
        leaving = -gain[i] - penalty * shift(first, row, amount, excess, i, -1.0, True)
        for j in range(n):
            ratio = pivot * r[j] + W[p, j] * W[p, j]
            if ratio * steer[j] > bar and ratio > 1e-6:
                entering = gain[j] - penalty * shift(first, row, amount, excess, j, 1.0, False)
                if leaving + entering + ratio - 1.0 > best:
                    score = leaving + entering + np.log(ratio)
                    if score > best:
                        move = p * n + j
                        best = score
                        bar = np.exp(min(max(best + tilt[i], -600.0), 600.0))
        shift(first, row, amount, excess, i, 1.0, True)
    return move


def tabu_loop(
    arrays_type: str, rate_swaps: Callable[..., Any], make_swap: Callable[..., float]
) -> Callable[..., bool]:
    """Compile the tabu search for a criterion that keeps its state in a tuple of arrays.

    Args:
        arrays_type: The tuple's type, as in a signature.
        rate_swaps: Takes the tuple, and returns B, W and r such that replacing member p by j gains
            about log(B[p, p] r[j] + W[p, j]^2).
        make_swap: Takes the tuple, the members, p and j. It makes that swap in place, and returns
            the gain, or NaN if the arithmetic broke down.
    """

    @compiled_loop(
        f"b1({arrays_type}, i8[::1], {ROWS}, f8[::1], i8[::1], i8[:, ::1], i8, i8, f8[::1], "
        "i8[::1])",
        fast=True,
    )
    def walk(
        arrays: tuple, members: Indices,
        first: Indices, row: Indices, amount: Array, excess: Array,
        gain: Array, frozen: Indices, tenures: Indices,
        start: int, patience: int, status: Array, found: Indices,
    ) -> bool:  # fmt: skip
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
            if rise > _OUT_OF_SINGULAR:
                # The caller computes the tableau anew before it goes on.
                return True
        return True

    return walk
