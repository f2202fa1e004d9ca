"""Compiled loops over the leaves of the variance tables in ``tables.py``.

A *table* belongs to one group of targets, and has an ordered list of candidate variables. A *leaf*
is an entry that decides the first ``depth`` of those variables. Bit j of its *mask* says whether
the table's jth variable is chosen, and its *value* is a lower bound on the group's variance. Table
t has the leaves from ``first[t]`` up to ``first[t + 1]``.

Each table has a *price* (a Lagrange multiplier) for each of its variables. A leaf's *score* is its
value plus the prices of the variables that it chooses. Its *weight* at a given temperature is
exp(-(score - the table's least score) / temperature). The *targets* are the variables that are to
be predicted.
"""

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop

_LEAF_TYPES = "i8[::1], i8[::1], f8[::1]"
# The most variables in a table, so that a mask fits in a signed 64-bit integer.
WIDTH = 62
# A leaf whose score is this many temperatures above its table's least is given no weight.
_WEIGHT_CUTOFF = 14.0
# A leaf that is this many temperatures above the least is left out of the moments.
_MOMENT_CUTOFF = 10.0


@compiled_loop(f"void({_LEAF_TYPES}, f8[:, ::1], f8[::1], f8[::1])")
def score(
    first: Indices, masks: Indices, values: Array, prices: Array, scores: Array, least: Array
) -> None:
    """Write each leaf's score to ``scores``, and each table's least score to ``least``.

    ``prices`` has ``WIDTH`` columns, and a row for each table.
    """
    # For each byte of a mask, ``sums`` has the total price of each of its 256 values.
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
            scores[k] = total
            lowest = min(lowest, total)
        least[t] = lowest


@compiled_loop("void(i8[::1], i8[::1], f8[::1], f8[::1], f8, f8[::1], f8[:, :, ::1])", fast=True)
def weigh(
    first: Indices,
    masks: Indices,
    scores: Array,
    least: Array,
    temperature: float,
    totals: Array,
    moments: Array,
) -> None:
    """Write each table's total weight to ``totals``, and add up its second moments.

    For b <= a, ``moments[t, a, b]`` gains the weights of table t's leaves that choose both a and b.
    Pass an empty ``moments`` to skip that.
    """
    # The powers of two are all different modulo 67, so ``places`` finds a single bit's position
    # from its remainder.
    bits = np.empty(WIDTH, np.uint64)
    places = np.empty(67, np.uint64)
    for j in range(WIDTH):
        places[(1 << j) % 67] = j
    for t in range(len(least)):
        total = 0.0
        reach = least[t] + _WEIGHT_CUTOFF * temperature
        for k in range(np.uint64(first[t]), np.uint64(first[t + 1])):
            if scores[k] > reach:
                continue
            distance = (scores[k] - least[t]) / temperature
            weight = np.exp(-distance)
            total += weight
            if len(moments) and distance < _MOMENT_CUTOFF:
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
    """Find each table's least score with each of its variables out, and with it in.

    The results go to ``least[0, t, j]`` and ``least[1, t, j]``, which must start at inf.
    """
    width = prices.shape[1]
    least_at_depth = np.empty(width + 1)
    for t in range(len(prices)):
        without = least[0, t]
        within = least[1, t]
        least_undecided = np.inf
        for j in range(width + 1):
            least_at_depth[j] = np.inf
        for k in range(first[t], first[t + 1]):
            leaf_score = scores[k]
            mask = masks[k]
            depth = depths[k]
            least_at_depth[depth] = min(least_at_depth[depth], leaf_score)
            for j in range(width):
                chosen = (mask >> j) & 1
                without[j] = leaf_score if leaf_score < without[j] and not chosen else without[j]
                within[j] = leaf_score if leaf_score < within[j] and chosen else within[j]
        # A leaf that leaves variable j undecided also covers the subsets that choose j. Their score
        # is the leaf's plus the price of j.
        for j in range(width):
            least_undecided = min(least_undecided, least_at_depth[j])
            within[j] = min(within[j], least_undecided + prices[t, j])


@compiled_loop("f8(f8[:, ::1], f8[:, ::1], i8, i8, f8[:, ::1], f8[:, ::1], i8[::1])")
def unexplained(
    U: Array, Z: Array, mask: int, depth: int, L: Array, Y: Array, bits: Indices
) -> float:
    """The variance that a leaf with this mask and depth leaves unexplained.

    The table's variable i is the sum over j >= i of U[i, j] w_j, where the w are independent with
    unit variance. Row j of Z holds the targets' coefficients on w_j. The variables from ``depth``
    on count as observed, so only the first ``depth`` of the w remain. With U and Z cut down to
    those, and S the variables in the mask, the result is

        |Z|^2 - |Y|^2, where L L' = U[S] U[S]' and Y = L^-1 U[S] Z.

    It is 0, which is a safe lower bound, if the factorization fails. L, Y and ``bits`` are work
    space.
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
    f"void({_LEAF_TYPES}, i1[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], "
    f"f8[:, :, ::1], i8,i8[::1], i8[::1], {_LEAF_TYPES}, i1[::1])"
)
def split(
    first: Indices,
    masks: Indices,
    values: Array,
    depths: Array,
    scores: Array,
    prices: Array,
    limits: Array,
    U: Array,
    Z: Array,
    most: int,
    ones: Indices,
    zeros: Indices,
    new_first: Indices,
    new_masks: Indices,
    new_values: Array,
    new_depths: Array,
) -> None:
    """Split some leaves on their next variable, merge some pairs of siblings, and drop others.

    The resulting leaves are written to the ``new_`` arrays. Splitting stops once those are full.

    Args:
        limits: Three scores for each table. A leaf is split if its score is at most the first, and
            is dropped if its score is above the third. Two siblings are merged if the score of the
            one that chooses their last variable, less that variable's price, is above the second.
        U, Z: For each table, the matrices that ``unexplained`` takes.
        most: The most variables that a leaf may choose.
        ones, zeros: For each table, masks of the variables that are fixed in and out. Leaves that
            disagree with them are dropped.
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
        split_limit = limits[t, 0]
        merge_limit = limits[t, 1]
        drop_limit = limits[t, 2]
        for k in range(first[t], first[t + 1]):
            mask = masks[k]
            value = values[k]
            depth = np.int64(depths[k])
            breaks_fixing = mask & zeros[t] or ones[t] & ~mask & ((1 << depth) - 1)
            if merged or breaks_fixing or scores[k] > drop_limit:
                merged = False
                continue
            if depth and k + 1 < first[t + 1] and scores[k] - prices[t, depth - 1] > merge_limit:
                bit = (1 << (depth - 1)) & ~ones[t]
                merged = mask & bit != 0 and masks[k + 1] == mask ^ bit and depths[k + 1] == depth
            if merged:
                mask = masks[k + 1]
                value = min(value, values[k + 1])
                depth = depth - 1
            elif scores[k] <= split_limit and depth < deepest and spare > 0:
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
