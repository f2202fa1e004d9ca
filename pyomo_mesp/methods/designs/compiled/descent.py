"""The compiled depth-first search for a design, on whole numbers of runs.

Candidate i gets x_i runs, between the limits lo_i and up_i, and there are s runs in all. A design's
value depends on its m by m information matrix, and on linear *gains* for the runs. The *target* is
the value that a design must beat. A candidate's *price* is its slope in a node's linear bound.

A node is a range of columns in the array ``pool``, with one for each candidate that may still run.
A column's four entries are the candidate's index (``ids``), lo, up and x.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, PAUSED
from pyomo_mesp.methods.designs.compiled import MATRIX, VECTOR
from pyomo_mesp.methods.designs.compiled.ascent import ascend, is_settled
from pyomo_mesp.methods.designs.compiled.runs import fit, meet_rows, screen
from pyomo_mesp.methods.designs.compiled.tangent import PROBLEM, SPACE, tangent
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop
from pyomo_mesp.support.rounding import EPS

# The most steps of ``ascend`` between two factorisations, and the most at one node.
_STEPS = 100
_MOST_STEPS = 600


@compiled_loop(
    f"i8({MATRIX}, {VECTOR}, {VECTOR}, {VECTOR}, {VECTOR}, {VECTOR}, {MATRIX})", fast=True
)
def _branching(
    Z: Array, d: Array, slopes: Array, lo: Array, up: Array, x: Array, scratch: Array
) -> int:
    """The candidate to branch on, whose children's bounds are expected to fall furthest.

    The objective's curvature in x_i is proportional to d_i times its slope, where d_i is the
    squared length of column i of Z. The score discounts that if other fractional candidates are
    nearly parallel to i, since they can replace it. A candidate with a whole x is
    returned only if no x is fractional. Z is overwritten.
    """
    places = scratch[0]
    cosines = scratch[1]
    n = 0
    chosen = -1
    best = -1.0
    for k in range(len(x)):
        if lo[k] < up[k] and (chosen < 0 or (x[k] - lo[k]) * d[k] > best):
            chosen = k
            best = (x[k] - lo[k]) * d[k]
        if lo[k] < up[k] and 1e-6 < x[k] - np.floor(x[k]) < 1.0 - 1e-6:
            t = 1.0 / np.sqrt(d[k] + 1e-300)
            for a in range(len(Z)):
                Z[a, n] = t * Z[a, k]
            places[n] = k
            n = n + 1
    best = 0.0
    for i in range(n):
        for j in range(n):
            cosines[j] = 0.0
        for a in range(len(Z)):
            t = Z[a, i]
            for j in range(n):
                cosines[j] += t * Z[a, j]
        k = int(places[i])
        similarity = 0.0
        for j in range(n):
            similarity += cosines[j] ** 4
        fraction = x[k] - np.floor(x[k])
        score = min(fraction, 5.0 * (1.0 - fraction)) * d[k] * slopes[k] / max(similarity, 1.0) ** 3
        if score > best:
            chosen = k
            best = score
    return chosen


_ROWS = f"i8[::1], i8[::1], {VECTOR}, {VECTOR}, {MATRIX}"
_STACK = f"i8[::1], {VECTOR}, i8[::1], {MATRIX}"


@compiled_loop(f"i8({PROBLEM}, {SPACE}, {MATRIX}, {VECTOR}, {_ROWS}, {_STACK}, f8, i8)")
def descend(
    problem: tuple,
    space: tuple,
    gains: Array,
    offsets: Array,
    first: Indices,
    row: Indices,
    amount: Array,
    sides: Array,
    row_scratch: Array,
    starts: Indices,
    bounds: Array,
    cursor: Indices,
    pool: Array,
    target: float,
    budget: int,
) -> int:
    """Continue the depth-first search, taking the child with more runs first.

    Args:
        problem: As for ``tangent``, and so is ``space``.
        first: With ``row``, ``amount`` and ``sides``, the linear constraints as in ``meet_rows``.
        gains: Row 0 has the gains with the linear constraints moved in by Lagrange multipliers. Row
            1 has the true gains, for whole designs. ``offsets`` has the two matching constants.
        starts: The open nodes form a stack. Node q has the columns of ``pool`` from ``starts[q]``
            to ``starts[q + 1]``, and the bound ``bounds[q]``.
        cursor: The number of open nodes, the multiplications done, and the steps of ``ascend`` that
            were spent on the top node.

    Returns:
        ``LEAF`` at a design that may beat the target, which is then the node just above the stack.
            ``PAUSED`` after ``budget`` multiplications, or if ``pool`` has no space for another
            node. ``DONE`` once the stack is empty.
    """
    s = problem[7]
    T, W, K, room, d, e, scratch = space
    m = len(T)
    of_trace = K.shape[1] > 0
    # A trace needs about twice the multiplications of a determinant.
    cost = 2 if of_trace else 1
    stop = cursor[1] + budget
    g = scratch[5]
    p = scratch[4]
    while cursor[0]:
        q = cursor[0] - 1
        start = starts[q]
        end = start
        if cursor[1] >= stop or 2 * starts[q + 1] - start > pool.shape[1]:
            return PAUSED
        # Drop the columns of the candidates that can no longer run.
        for k in range(start, starts[q + 1]):
            for a in range(4):
                pool[a, end] = pool[a, k]
            end += pool[2, k] > 0.0 or pool[1, k] > 0.0
        ids = pool[0, start:end]
        lo = pool[1, start:end]
        up = pool[2, start:end]
        x = pool[3, start:end]
        n = end - start
        steps = cursor[2]
        starts[q + 1] = end
        # Pop the node. It is pushed back below unless it is pruned or is a leaf.
        cursor[0] = q
        cursor[1] += cost * (n + m) * m * m // 2 + 500
        cursor[2] = 0
        if bounds[q] <= target:
            continue
        if len(sides):
            cursor[1] += 8 * (len(sides) + len(row) * n // len(problem[0]))
            if not meet_rows(first, row, amount, sides, ids, lo, up, s, row_scratch):
                continue
        if not fit(lo, up, x, s):
            continue
        is_leaf = True
        for k in range(n):
            is_leaf &= lo[k] == up[k]
        if is_leaf and not meet_rows(first, row, amount, sides, ids, lo, up, s, row_scratch):
            continue

        for k in range(n):
            g[k] = gains[int(is_leaf), index(ids[k])]
        value, bound, price = tangent(problem, space, ids, g, lo, up, x, p)
        bound += offsets[int(is_leaf)] + 4 * EPS * abs(bound)
        if bound < bounds[q]:
            bounds[q] = bound
        if bound <= target:
            continue
        if is_leaf:
            return LEAF

        # Push the node back, and narrow its limits by the prices.
        cursor[0] = q + 1
        value = value + offsets[0]
        outside = 0.0
        remaining = screen(p, price, bound - target, lo, up)
        least = 0.0
        most = 0.0
        for k in range(n):
            value = value + g[k] * x[k]
            least = least + lo[k]
            most = most + up[k]
            outside = max(outside, x[k] - up[k], lo[k] - x[k])
        # Bound the node again if the new limits exclude x, remove over half of the candidates, or
        # leave no choice of runs.
        if outside > 1e-9 or 2 * remaining < n or not least < s < most:
            cursor[2] = steps
            continue
        Z = room[: m * n].reshape(m, n)
        if steps < _MOST_STEPS and not is_settled(value, bound, target):
            allowed = min(max(budget // (m * n), 12), _STEPS)
            taken = ascend(Z, K, d, e, g, lo, up, x, s, value, target, allowed, W, scratch)
            cursor[1] += (taken if taken >= 0 else 16) * 2 * cost * (n + m) * (m + 4)
            cursor[2] = steps + max(taken, 4) if taken >= 0 else _MOST_STEPS
            continue

        j = _branching(Z, d, e if of_trace else d, lo, up, x, scratch)
        runs = min(max(np.ceil(x[j] - 1e-9), lo[j] + 1.0), up[j])
        for a in range(4):
            for k in range(n):
                pool[a, end + k] = pool[a, start + k]
        up[j] = runs - 1.0
        pool[1, end + j] = runs
        cursor[0] = q + 2
        starts[q + 2] = end + n
        bounds[q + 1] = bounds[q]
    return DONE
