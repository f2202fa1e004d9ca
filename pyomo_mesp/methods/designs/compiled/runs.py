"""Compiled loops on the numbers of runs: sharing them out by price, and narrowing their limits.

Candidate i gets x_i runs, between the limits lo_i and up_i, and there are s runs in all. Its
*price* p_i is its slope in a linear upper bound on the value of a design.
"""

import numpy as np

from pyomo_mesp.methods.designs.compiled import MATRIX, VECTOR
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop


@compiled_loop(f"f8({VECTOR}, {VECTOR}, {VECTOR}, f8, {MATRIX})")
def marginal_price(p: Array, lo: Array, up: Array, s: float, scratch: Array) -> float:
    """The price of the last run taken, if the s runs go to the highest prices within the limits.

    It is found by a weighted quickselect.
    """
    n = 0
    for k in range(len(lo)):
        scratch[0, n] = p[k]
        scratch[1, n] = up[k] - lo[k]
        n = n + (up[k] > lo[k])
        s = s - lo[k]
    pivot = 0.0
    while n:
        pivot = scratch[0, n // 2]
        above = 0.0
        tied = 0.0
        for k in range(n):
            above += scratch[1, k] * (scratch[0, k] > pivot)
            tied += scratch[1, k] * (scratch[0, k] == pivot)
        if above <= s <= above + tied:
            break
        sign = 1.0 if above > s else -1.0
        kept = 0
        s -= (above + tied) * (sign < 0)
        for k in range(n):
            price = scratch[0, k]
            scratch[0, kept] = price
            scratch[1, kept] = scratch[1, k]
            kept += sign * (price - pivot) > 0
        n = kept
    return pivot


@compiled_loop(f"b1({VECTOR}, {VECTOR}, {VECTOR}, f8)")
def fit(lo: Array, up: Array, x: Array, s: float) -> bool:
    """Move x in place so that it is within its limits and sums to s, keeping it sparse.

    Returns False if the limits allow no such x. If they allow only one, lo and up are set to it.
    """
    least = 0.0
    most = 0.0
    shortfall = s
    movable = 0.0
    for k in range(len(x)):
        if lo[k] > up[k]:
            return False
        x[k] = min(x[k], up[k]) if x[k] > lo[k] else lo[k]
        least = least + lo[k]
        most = most + up[k]
        shortfall = shortfall - x[k]
        movable += min(up[k] - x[k], x[k] - lo[k])
    if not least <= s <= most:
        return False
    if least == s or most == s:
        for k in range(len(x)):
            lo[k] = up[k] = x[k] = lo[k] if least == s else up[k]
        return True
    if movable > 0.0:
        share = min(max(shortfall / movable, -1.0), 1.0)
        shortfall -= share * movable
        for k in range(len(x)):
            x[k] += share * min(up[k] - x[k], x[k] - lo[k])
    if shortfall < -1e-9:
        for k in range(len(x)):
            x[k] += (x[k] - lo[k]) * shortfall / (s - shortfall - least)
    for k in range(len(x)):
        if shortfall <= 1e-9:
            break
        more = min(shortfall, up[k] - x[k])
        x[k] = x[k] + more
        shortfall = shortfall - more
    return True


@compiled_loop(f"i8({VECTOR}, f8, f8, {VECTOR}, {VECTOR})")
def screen(p: Array, price: float, gap: float, lo: Array, up: Array) -> int:
    """Narrow the limits, to exclude numbers of runs that lower the bound by more than ``gap``.

    p and ``price`` come from ``certify``. Returns the number of candidates that may still run.
    """
    remaining = 0
    gap = gap * (1.0 + 1e-12)
    for k in range(len(lo)):
        cost = abs(p[k] - price)
        if cost * (up[k] - lo[k]) > gap:
            if p[k] < price:
                up[k] = lo[k] + np.floor(gap / cost)
            else:
                lo[k] = up[k] - np.floor(gap / cost)
        remaining += up[k] > 0.0
    return remaining


@compiled_loop(f"b1(i8[::1], i8[::1], {', '.join([VECTOR] * 5)}, f8, {MATRIX})")
def meet_rows(
    first: Indices,
    row: Indices,
    amount: Array,
    sides: Array,
    ids: Array,
    lo: Array,
    up: Array,
    s: float,
    scratch: Array,
) -> bool:
    """Lower ``up`` to what the linear constraints allow. Returns False if they cannot be met.

    Each run of candidate i adds ``amount[u]`` to constraint ``row[u]``, for u from ``first[i]`` to
    ``first[i + 1]``. A constraint's total may not exceed its entry of ``sides``.

    Two lower bounds are used on what the undecided runs add to a constraint: their number times its
    least coefficient, and the total of its negative coefficients over all the runs that are
    possible.
    """
    slack = scratch[0]
    least = scratch[1]
    negative = scratch[2]
    touched = scratch[3]
    free = 0
    for r in range(len(sides)):
        slack[r] = sides[r]
        least[r] = np.inf
        negative[r] = 0.0
        touched[r] = 0.0
    for k in range(len(ids)):
        i = int(ids[k])
        spare = up[k] - lo[k]
        s = s - lo[k]
        free = free + (spare > 0.0)
        for u in range(first[i], first[i + 1]):
            r = row[u]
            slack[r] -= lo[k] * amount[u]
            if spare > 0.0:
                least[r] = min(least[r], amount[u])
                touched[r] = touched[r] + 1.0
                negative[r] += spare * min(amount[u], 0.0)
    for r in range(len(sides)):
        if touched[r] < max(free, 1):
            least[r] = min(least[r], 0.0)
        if slack[r] < max(s * least[r], negative[r]):
            return False
    for k in range(len(ids)):
        i = int(ids[k])
        for u in range(first[i], first[i + 1]):
            r = row[u]
            a = amount[u]
            if a > least[r]:
                up[k] = min(up[k], lo[k] + np.floor((slack[r] - s * least[r]) / (a - least[r])))
            if a > 0.0:
                up[k] = min(up[k], lo[k] + np.floor((slack[r] - negative[r]) / a))
    return True
