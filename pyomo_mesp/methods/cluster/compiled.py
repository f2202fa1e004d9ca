"""The compiled loops of the depth-first search on cluster tables.

A subset's value is bounded by a sum with one entry from each table. Table i has an entry for each
*setting* (in or out) of the ``sizes[i]`` variables in its cluster. Its entries run from
``starts[i]`` to ``starts[i + 1]``. Entry e has the value ``values[e]``, and its setting is the bits
of ``masks[e]``, with the earliest variable in the highest bit.

Each term t of the objective has a matrix ``K[t]`` with two columns for each variable: column 2d + v
stands for variable d with the setting v. An entry is a weighted sum of log-variances under these
matrices, plus a *shift* that moves value between tables. The *target* is the value to beat.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, PAUSED
from pyomo_mesp.support.arrays import Array, Indices, Small
from pyomo_mesp.support.jit.loader import compiled_loop

# The value of a setting that is missing from its table or forbidden. It is below every target.
ABSENT = -1e30


@compiled_loop("i8(i8[::1], i8[::1], i4[::1], f8[::1], i4[:, ::1], f4[:, ::1], i8[::1])")
def build_tries(
    sizes: Indices,
    starts: Indices,
    masks: Small,
    values: Array,
    children: Small,
    tops: np.ndarray,
    roots: Indices,
) -> int:
    """Store each table as a binary trie that branches on its earliest variable first.

    It fills in ``children``, ``tops`` and each table's root in ``roots``. ``children[node, v]`` is
    the child for the setting v, and at the last level it is the index of a table entry.
    ``tops[node, v]`` is the greatest value below that child, rounded up.

    Returns the number of trie nodes. If ``children`` is empty, the nodes are only counted.
    """
    count = 0
    path = np.empty(32, np.int64)
    write = len(children) > 0
    for i in range(len(sizes)):
        m = sizes[i]
        previous = -1
        roots[i] = count
        for e in range(starts[i], starts[i + 1]):
            mask = masks[e]
            level = 0
            while level < m and (mask ^ previous) >> (level + 1):
                level += 1
            previous = mask
            for j in range(level - 1, -1, -1):
                path[j] = count
                count = count + 1
                if write:
                    tops[path[j], 0] = tops[path[j], 1] = ABSENT
                    if j + 1 < m:
                        children[path[j + 1], mask >> (j + 1) & 1] = path[j]
            if write:
                children[path[0], mask & 1] = e
                top = np.float32(values[e] + 2e-7 * abs(values[e]) + 1e-30)
                for j in range(m):
                    if tops[path[j], mask >> j & 1] >= top:
                        break
                    tops[path[j], mask >> j & 1] = top
    return count


@compiled_loop("f8(f8[::1], f8[::1], i8)", fast=True)
def _dot(a: Array, b: Array, count: int) -> float:
    """The dot product of the first ``count`` entries.

    The compiler may reorder the sum, because the usual bound on its rounding holds in any order.
    """
    total = 0.0
    for e in range(count):
        total += a[e] * b[e]
    return total


@compiled_loop(
    "i8(f8[:, :, ::1], f8[::1], f8[::1], f8, f8[::1], i4[:, ::1], f4[:, ::1], i8[::1], i8[::1],"
    "i8[::1], i8[::1], f8[::1], i1[::1], i8[::1], f8[::1], f8[:, :, ::1], i8[::1], i8[::1],"
    "i8[:, ::1], f8[:, ::1], f8, i8)"
)
def descend(
    K: Array,
    weights: Array,
    gain: Array,
    base: float,
    shifts: Array,
    children: Small,
    tops: np.ndarray,
    uses: Indices,
    onward: Indices,
    first: Indices,
    row: Indices,
    amount: Array,
    forced: np.ndarray,
    nodes: Indices,
    slack: Array,
    L: Array,
    seen: Indices,
    cursor: Indices,
    path: Indices,
    bounds: Array,
    target: float,
    budget: int,
) -> int:
    """Continue the depth-first search, taking the child with the higher bound first.

    Args:
        uses: Variable d has a *slot* for each table that contains it, from ``uses[d]`` to
            ``uses[d + 1]``. The first is the slot in d's own table.
        onward: For each slot, the slot of the next variable in the same table.
        first: Column c takes ``amount[u]`` from the ``slack`` of the linear constraint ``row[u]``,
            for u from ``first[c]`` to ``first[c + 1]``.
        forced: For each variable, the setting that it must have, or another value if it is free.
        nodes: For each slot, the trie node that the decisions so far lead to.
        L: ``L[t, c]`` is the row for column c in the Cholesky factor of ``K[t]`` along the path,
            with its diagonal entry stored as a reciprocal.
        seen: The clock at which each column's rows of L were last computed. Only their entries for
            decisions that were made since then are computed again.
        cursor: The depth, a clock that counts the nodes, and a count of the multiplications that
            each term's rows of L have taken.
        path: For each depth: how many children were tried, the present setting, the clock when that
            was set, and whether the setting has been taken from ``slack``.
        bounds: For each depth: the bounds of the children with settings 0 and 1, and of the node.

    Returns:
        ``LEAF`` at a subset that beats the target, ``PAUSED`` after ``budget`` nodes, or ``DONE``.
    """
    n = len(path)
    d = cursor[0]
    clock = cursor[1]
    status = DONE
    stop = clock + budget
    products = 0
    while d >= 0:
        tried = path[d, 0]
        v = path[d, 1]
        if tried == 0:
            b0 = b1 = bounds[d, 2]
            for u in range(index(uses[d]), index(uses[d + 1])):
                node = index(nodes[u])
                top = max(tops[node, 0], tops[node, 1])
                b0 += np.float64(tops[node, 0]) - top
                b1 += np.float64(tops[node, 1]) - top
            b0 = ABSENT if forced[d] == 1 else b0
            b1 = ABSENT if forced[d] == 0 else b1
            bounds[d, 0] = b0
            bounds[d, 1] = b1
            v = 1 if b1 > b0 else 0
        else:
            if path[d, 3]:
                for u in range(index(first[2 * d + v]), index(first[2 * d + v + 1])):
                    slack[index(row[u])] += amount[u]
                path[d, 3] = 0
            v = 1 - v
        if tried == 2 or bounds[d, v] <= target:
            path[d, 0] = 0
            d = d - 1
            continue
        path[d, 0] = tried + 1
        path[d, 1] = v
        path[d, 3] = 1
        c = 2 * d + v
        clock = clock + 1
        fits = True
        for u in range(index(first[c]), index(first[c + 1])):
            slack[index(row[u])] -= amount[u]
            fits &= slack[index(row[u])] >= 0.0
        if not fits:
            continue
        stale = d
        own_node = nodes[uses[d]]
        while stale > 0 and path[stale - 1, 2] > seen[c]:
            stale -= 1
        # In the bound, replace the entry of d's table by its shift plus the exact log-variances.
        b = bounds[d, v] - tops[own_node, v] + shifts[children[own_node, v]]
        for t in range(len(K)):
            z = L[t, c]
            for a in range(stale, d):
                other = 2 * a + path[a, 1]
                z[a] = (K[t, c, other] - _dot(z, L[t, other], a)) * L[t, other, a]
            variance = max(K[t, c, c] - _dot(z, z, d), 1e-16 * K[t, c, c])
            b = b + 0.5 * weights[t] * np.log(variance)
            z[d] = 1.0 / np.sqrt(variance)
        seen[c] = path[d, 2] = clock
        products += (d - stale + 1) * (d + stale) // 2
        if b <= target:
            continue
        if d == n - 1:
            # Every variable is decided, so compute the subset's value without the shifts and the
            # constraints' multipliers.
            b = base
            for a in range(n):
                b += gain[a] * path[a, 1]
                for t in range(len(K)):
                    b -= weights[t] * np.log(L[t, 2 * a + path[a, 1], a])
            if b <= target:
                continue
            bounds[d, v] = b
            status = LEAF
            break
        for u in range(index(uses[d] + 1), index(uses[d + 1])):
            nodes[index(onward[u])] = children[index(nodes[u]), v]
        d += 1
        bounds[d, 2] = b
        if clock >= stop:
            status = PAUSED
            break
    cursor[0] = d
    cursor[1] = clock
    cursor[2] += products
    return status
