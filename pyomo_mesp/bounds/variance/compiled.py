"""The loops over the leaves of ``criteria.variance.tables``.

Table t has the leaves from ``first[t]`` to ``first[t + 1]``. Bit j of a leaf's mask says whether
the table's jth variable is chosen, and a leaf's score is its value plus the prices of those.
"""

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop

_LEAVES = "i8[::1], i8[::1], f8[::1]"
# The most variables in a table.
WIDTH = 62
# A leaf that is this many temperatures above the least has no weight, or none in the curvature.
_COLD = 14.0
_FLAT = 10.0


@compiled_loop(f"void({_LEAVES}, f8[:, ::1], f8[::1], f8[::1])")
def score(
    first: Indices, masks: Indices, values: Array, prices: Array, scores: Array, least: Array
) -> None:
    """Each leaf's score, and each table's least. There are ``WIDTH`` prices for a table."""
    sums = np.zeros(8 * 256)
    for t in range(len(prices)):
        for j in range(WIDTH):
            base = 256 * (j >> 3)
            bit = 1 << (j & 7)
            for u in range(bit):
                sums[base + bit + u] = sums[base + u] + prices[t, j]
        lowest = np.inf
        for k in range(np.uint64(first[t]), np.uint64(first[t + 1])):
            total = values[k]
            for b in range(8):
                total += sums[np.uint64(256 * b + ((masks[k] >> 8 * b) & 255))]
            scores[k], lowest = total, min(lowest, total)
        least[t] = lowest


@compiled_loop("void(i8[::1], i8[::1], f8[::1], f8[::1], f8, f8[::1], f8[:, :, ::1])", fast=True)
def weigh(
    first: Indices, masks: Indices, scores: Array, least: Array, temperature: float,
    totals: Array, moments: Array,
) -> None:  # fmt: skip
    """Sum the leaves' weights and, if there is room for them, those of each pair of variables."""
    # The powers of two differ modulo 67.
    bits = np.empty(WIDTH, np.uint64)
    places = np.empty(67, np.uint64)
    for j in range(WIDTH):
        places[(1 << j) % 67] = j
    for t in range(len(least)):
        total = 0.0
        reach = least[t] + _COLD * temperature
        for k in range(np.uint64(first[t]), np.uint64(first[t + 1])):
            if scores[k] > reach:
                continue
            distance = (scores[k] - least[t]) / temperature
            weight = np.exp(-distance)
            total += weight
            if len(moments) and distance < _FLAT:
                count = 0
                mask = masks[k]
                while mask:
                    bits[count] = places[np.uint64(mask & -mask) % np.uint64(67)]
                    count = count + 1
                    mask = mask & (mask - 1)
                for a in range(count):
                    for b in range(a + 1):
                        moments[t, bits[a], bits[b]] += weight
        totals[t] = total


@compiled_loop("void(i8[::1], i8[::1], i1[::1], f8[::1], f8[:, ::1], f8[:, :, ::1])")
def margins(
    first: Indices, masks: Indices, depths: Array, scores: Array, prices: Array, least: Array
) -> None:
    """Each table's least score with each variable out, and with it in. ``least`` starts at inf."""
    width = prices.shape[1]
    shallow = np.empty(width + 1)
    for t in range(len(prices)):
        without = least[0, t]
        within = least[1, t]
        worst = np.inf
        for j in range(width + 1):
            shallow[j] = np.inf
        for k in range(first[t], first[t + 1]):
            own = scores[k]
            mask = masks[k]
            depth = depths[k]
            shallow[depth] = min(shallow[depth], own)
            for j in range(width):
                chosen = (mask >> j) & 1
                without[j] = own if own < without[j] and not chosen else without[j]
                within[j] = own if own < within[j] and chosen else within[j]
        # A leaf that has not decided a variable may have it, at its price.
        for j in range(width):
            worst = min(worst, shallow[j])
            within[j] = min(within[j], worst + prices[t, j])


@compiled_loop("f8(f8[:, ::1], f8[:, ::1], i8, i8, f8[:, ::1], f8[:, ::1], i8[::1])")
def unexplained(
    U: Array, Z: Array, mask: int, depth: int, L: Array, Y: Array, bits: Indices
) -> float:
    """What is left of the first ``depth`` rows of Z, given the variables in the mask.

    Variable i is the sum over j >= i of U[i, j] times independent unit variables, whose loadings
    are the rows of Z. L, Y and ``bits`` are work space.
    """
    count = 0
    left = 0.0
    r = Z.shape[1]
    for j in range(depth):
        for c in range(r):
            left += Z[j, c] * Z[j, c]
        if (mask >> j) & 1:
            bits[count] = j
            count += 1
    for a in range(count):
        i = bits[a]
        for c in range(r):
            Y[a, c] = 0.0
        for j in range(i, depth):
            for c in range(r):
                Y[a, c] += U[i, j] * Z[j, c]
        for b in range(a + 1):
            entry = 0.0
            for j in range(i, depth):
                entry += U[i, j] * U[bits[b], j]
            for c in range(b):
                entry -= L[a, c] * L[b, c]
            if b < a:
                L[a, b] = entry / L[b, b]
                for c in range(r):
                    Y[a, c] -= L[a, b] * Y[b, c]
            elif entry > 0:
                L[a, a] = np.sqrt(entry)
            else:
                return 0.0
        for c in range(r):
            Y[a, c] /= L[a, a]
            left -= Y[a, c] * Y[a, c]
    return left


@compiled_loop(
    f"void({_LEAVES}, i1[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, ::1], i8,"
    f"i8[::1], i8[::1], {_LEAVES}, i1[::1])"
)
def split(
    first: Indices, masks: Indices, values: Array, depths: Array, scores: Array, prices: Array,
    limits: Array, U: Array, Z: Array, most: int, ones: Indices, zeros: Indices,
    new_first: Indices, new_masks: Indices, new_values: Array, new_depths: Array,
) -> None:  # fmt: skip
    """Decide one more variable in some leaves, merge some pairs again, and drop others.

    A table's ``limits`` are the score up to which a leaf is split, that above which two children
    give way to their parent, and that above which a leaf is dropped.
    Leaves keep to each table's masks of ``ones`` and ``zeros``, and choose at most ``most``
    variables. They stop growing once the new arrays are full.
    """
    L = np.empty((WIDTH, WIDTH))
    Y = np.empty((WIDTH, Z.shape[2]))
    bits = np.empty(WIDTH, np.int64)
    end = 0
    spare = len(new_masks) - len(masks)
    deepest = prices.shape[1]
    for t in range(len(limits)):
        new_first[t] = end
        merged = False
        below = limits[t, 0]
        stale = limits[t, 1]
        above = limits[t, 2]
        for k in range(first[t], first[t + 1]):
            mask = masks[k]
            value = values[k]
            depth = np.int64(depths[k])
            wrong = mask & zeros[t] or ones[t] & ~mask & ((1 << depth) - 1)
            if merged or wrong or scores[k] > above:
                merged = False
                continue
            if depth and k + 1 < first[t + 1] and scores[k] - prices[t, depth - 1] > stale:
                bit = (1 << (depth - 1)) & ~ones[t]
                merged = mask & bit != 0 and masks[k + 1] == mask ^ bit and depths[k + 1] == depth
            if merged:
                mask = masks[k + 1]
                value = min(value, values[k + 1])
                depth = depth - 1
            elif scores[k] <= below and depth < deepest and spare > 0:
                while depth < deepest and ((ones[t] | zeros[t]) >> depth) & 1:
                    mask = mask | (ones[t] & (1 << depth))
                    depth = depth + 1
                count = 0
                rest = mask | ones[t]
                while rest:
                    count = count + 1
                    rest = rest & (rest - 1)
                if depth < deepest and count < most:
                    if depth > depths[k]:
                        value = max(value, unexplained(U[t], Z[t], mask, depth, L, Y, bits))
                    new_masks[end] = mask | (1 << depth)
                    new_values[end] = value
                    new_depths[end] = depth + 1
                    end = end + 1
                    spare = spare - 1
                depth = min(depth + 1, deepest)
                value = max(value, unexplained(U[t], Z[t], mask, depth, L, Y, bits))
            new_masks[end] = mask
            new_values[end] = value
            new_depths[end] = depth
            end += 1
    new_first[len(limits)] = end
