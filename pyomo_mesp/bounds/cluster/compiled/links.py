"""Compiled loops that link the cluster bound's tables, and match up the entries of linked tables.

Cluster i has the variables ``members[i, :sizes[i]]``. Its table has *entries* from ``starts[i]`` up
to ``starts[i + 1]``, each with a *mask* whose bit j is the 0/1 setting of member j. A *link* joins
two clusters that share variables, so that their tables can exchange value.
"""

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices, Small
from pyomo_mesp.support.jit.loader import compiled_loop


@compiled_loop("i8(i8[::1], i8)")
def _root(up: Indices, a: int) -> int:
    """The root of a's set in the union-find forest with parents ``up``, with path halving."""
    while up[a] != a:
        up[a] = up[up[a]]
        a = up[a]
    return a


@compiled_loop("i8[:, ::1](i8[:, ::1], i8[::1], f8[:, ::1], i8)", fast=True)
def choose_links(members: Indices, sizes: Indices, W: Array, count: int) -> Indices:
    """Choose the links, and return a matrix with the number of variables that each link shares.

    Its entry is 0 for two clusters that are not linked. W is the importance of each pair of
    variables. Each cluster greedily picks up to ``count`` others, to cover as much as it can of W
    on its own pairs. More links are then added, until the clusters that contain any one variable
    are connected.
    """
    n = len(sizes)
    most = members.shape[1]
    # The clusters that contain variable v are ``holders[v, :held[v]]``.
    holders = np.empty((n, n), np.int64)
    held = np.zeros(n, np.int64)
    for i in range(n):
        for j in range(sizes[i]):
            v = members[i, j]
            holders[v, held[v]] = i
            held[v] = held[v] + 1
    shared = np.zeros(n, np.int64)
    overlap = np.zeros((n, n), np.int64)
    linked = np.zeros((n, n), np.bool_)
    uncovered = np.empty((most, most))
    bits = np.empty(most, np.int64)
    for a in range(n):
        shared[:] = 0
        for j in range(sizes[a]):
            for h in range(held[members[a, j]]):
                b = holders[members[a, j], h]
                shared[b] |= 1 << j
                overlap[a, b] += b != a
            for k in range(j + 1):
                uncovered[j, k] = W[members[a, j], members[a, k]]
        for _ in range(count):
            top = 0.0
            best = -1
            for b in range(n):
                if overlap[a, b]:
                    found = 0
                    score = 0.0
                    for j in range(sizes[a]):
                        bits[found] = j
                        found = found + (shared[b] >> j & 1)
                    for j in range(found):
                        for k in range(j + 1):
                            score += uncovered[bits[j], bits[k]]
                    if score > top:
                        top = score
                        best = b
            if best >= 0:
                linked[a, best] = linked[best, a] = True
                for j in range(sizes[a]):
                    for k in range(j + 1):
                        uncovered[j, k] *= 1 - (shared[best] >> j & shared[best] >> k & 1)
    # Connect the clusters that contain each variable, taking the largest overlaps first.
    for v in range(n):
        up = np.arange(held[v])
        clusters = holders[v]
        for j in range(held[v]):
            for k in range(j):
                if linked[clusters[j], clusters[k]]:
                    up[_root(up, j)] = _root(up, k)
        while True:
            widest = 0
            p = 0
            q = 0
            for j in range(held[v]):
                for k in range(j):
                    if overlap[clusters[j], clusters[k]] > widest and _root(up, j) != _root(up, k):
                        widest = overlap[clusters[j], clusters[k]]
                        p = j
                        q = k
            if not widest:
                break
            linked[clusters[p], clusters[q]] = linked[clusters[q], clusters[p]] = True
            up[_root(up, p)] = _root(up, q)
    for a in range(n):
        for b in range(n):
            overlap[a, b] *= linked[a, b]
    return overlap


@compiled_loop(
    "void(i8[:, ::1], i8[::1], i4[::1], i8[::1], i8[:, ::1], i8[:, ::1], i4[::1], i8[::1])"
)
def number_settings(
    members: Indices,
    sizes: Indices,
    masks: Small,
    starts: Indices,
    ends: Indices,
    offsets: Indices,
    ids: Small,
    widths: Indices,
) -> None:
    """Number the settings of the variables that each link's two clusters share.

    Two entries get the same number if they agree on those variables. The entries of cluster
    ``ends[link, side]`` have their numbers written to ``ids``, from ``offsets[link, side]`` on.
    ``widths[link]`` receives how many numbers the link uses.
    """
    longest = 1
    for i in range(len(sizes)):
        longest = max(longest, starts[i + 1] - starts[i])
    keys = np.empty(8 * longest, np.int32)
    numbers = np.empty(8 * longest, np.int32)
    parts = np.zeros((4, 256), np.int32)
    places = np.empty((2, 32), np.int64)
    for link in range(len(ends)):
        a = ends[link, 0]
        b = ends[link, 1]
        shared = 0
        places[:] = 0
        for j in range(sizes[a]):
            for k in range(sizes[b]):
                if members[a, j] == members[b, k]:
                    places[0, j] = places[1, k] = 1 << shared
                    shared += 1
        total = starts[a + 1] - starts[a] + starts[b + 1] - starts[b]
        power = 0
        while 1 << power < 2 * total:
            power += 1
        # If there are no more possible settings than entries, each setting is its own number.
        # Otherwise the settings that occur are numbered through a hash table.
        direct = 1 << shared <= total
        widths[link] = 1 << shared if direct else 0
        keys[: 0 if direct else 1 << power] = -1
        for side in range(2):
            i = ends[link, side]
            for j in range(sizes[i]):
                for low in range(1 << (j & 7)):
                    parts[j >> 3, low | 1 << (j & 7)] = parts[j >> 3, low] | places[side, j]
            for e in range(starts[i], starts[i + 1]):
                mask = masks[e]
                key = parts[0, mask & 255] | parts[1, mask >> 8 & 255]
                key |= parts[2, mask >> 16 & 255] | parts[3, mask >> 24]
                if not direct:
                    slot = (key * 2654435769 & 0xFFFFFFFF) >> (32 - power)
                    while keys[slot] != key and keys[slot] >= 0:
                        slot = (slot + 1) & ((1 << power) - 1)
                    if keys[slot] < 0:
                        keys[slot] = key
                        numbers[slot] = widths[link]
                        widths[link] += 1
                    key = numbers[slot]
                ids[offsets[link, side] + e - starts[i]] = key
