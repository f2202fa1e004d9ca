"""The sweep's compiled loops. Tables are as ``cluster.kernels.entries`` describes them."""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, PAUSED
from pyomo_mesp.support.arrays import Array, Indices, Small
from pyomo_mesp.support.jit.loader import compiled_loop

# Stands for a setting that no table holds.
ABSENT = -1e30


@compiled_loop("i8(i8[::1], i8[::1], i4[::1], f8[::1], i4[:, ::1], f4[:, ::1], i8[::1])")
def build_tries(
    sizes: Indices, starts: Indices, masks: Small, values: Array,
    children: Small, tops: np.ndarray, roots: Indices,
) -> int:  # fmt: skip
    """Each table as a binary trie, earliest variable first. Returns how many nodes that takes.

    ``tops[node, v]`` is the greatest value below child v, rounded up. At the last level the child
    is an entry. If ``children`` is empty, the nodes are only counted.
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
                path[j], count = count, count + 1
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
    """The usual bound on a dot product's rounding holds in any order of summation."""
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
    K: Array, weights: Array, gain: Array, base: float,
    shifts: Array, children: Small, tops: np.ndarray, uses: Indices, onward: Indices,
    first: Indices, row: Indices, amount: Array, forced: np.ndarray,
    nodes: Indices, room: Array, L: Array, seen: Indices, cursor: Indices, path: Indices,
    bounds: Array, target: float, budget: int,
) -> int:  # fmt: skip
    """Go on, the better child first, until a subset beats the target.

    Variable d's slots run from ``uses[d]``. ``nodes`` has each slot's trie node, whose child goes
    to the slot ``onward``. ``cursor`` has the depth and a clock that counts nodes. ``path[d]`` has
    the children tried, the setting, when it was made, and whether its rows are charged.
    ``bounds[d]`` has those of the two children, and the node's own. ``L[t, c]`` is column c's row
    of term t's Cholesky factor, with its pivot inverted. It is right for the path at the time
    ``seen[c]``, and only what has changed since is redone.
    """
    n = len(path)
    d = cursor[0]
    clock = cursor[1]
    status = DONE
    stop = clock + budget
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
                    room[index(row[u])] += amount[u]
                path[d, 3] = 0
            v = 1 - v
        if tried == 2 or bounds[d, v] <= target:
            path[d, 0], d = 0, d - 1
            continue
        path[d, 0], path[d, 1], path[d, 3], c, clock = tried + 1, v, 1, 2 * d + v, clock + 1
        fits = True
        for u in range(index(first[c]), index(first[c + 1])):
            room[index(row[u])] -= amount[u]
            fits &= room[index(row[u])] >= 0.0
        if not fits:
            continue
        stale = d
        own = nodes[uses[d]]
        while stale > 0 and path[stale - 1, 2] > seen[c]:
            stale -= 1
        b = bounds[d, v] - tops[own, v] + shifts[children[own, v]]
        for t in range(len(K)):
            z = L[t, c]
            for a in range(stale, d):
                other = 2 * a + path[a, 1]
                z[a] = (K[t, c, other] - _dot(z, L[t, other], a)) * L[t, other, a]
            variance = max(K[t, c, c] - _dot(z, z, d), 1e-16 * K[t, c, c])
            b = b + 0.5 * weights[t] * np.log(variance)
            z[d] = 1.0 / np.sqrt(variance)
        seen[c] = path[d, 2] = clock
        if b <= target:
            continue
        if d == n - 1:
            # Now the multipliers can go.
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
    return status
