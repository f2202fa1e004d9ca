"""The loops of enumeration: listing the subsets that meet some rows, and bounding their objective.

Variable j takes ``amount[u]`` from the ``room`` of ``row[u]``, for u from ``first[j]`` to the next.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.support.arrays import Array, Indices, Mask, Small
from pyomo_mesp.support.jit.loader import compiled_loop

_SPARSE = "i8[::1], i8[::1], f8[::1]"


@compiled_loop(f"i8({_SPARSE}, f8[::1], f8[::1], i8, i8[::1], i8[::1], i4[:, ::1], i8)")
def list_subsets(
    first: Indices, row: Indices, amount: Array, rest: Array, room: Array, least: int,
    picks: Indices, cursor: Indices, out: Small, budget: int,
) -> int:  # fmt: skip
    """Go on listing, in dictionary order, until ``out`` is full. Returns how many rows it wrote.

    A subset has from ``least`` picks to the width of ``out``, and the empty one is not listed.
    ``rest[u]`` is the most room that the variables after that of u can give back to its row.
    ``cursor`` has the depth q (-1 at the end), the count of rows with no room left, and the work.
    """
    n = len(first) - 1
    most = out.shape[1]
    count = 0
    q = cursor[0]
    broken = cursor[1]
    work = 0
    while q >= 0 and count < len(out) and work < budget:
        j = picks[q]
        if q < most and j <= n - max(least - q, 1):
            fits = True
            for u in range(index(first[j]), index(first[j + 1])):
                before = room[index(row[u])]
                after = room[index(row[u])] = before - amount[u]
                broken += int(after < 0.0) - int(before < 0.0)
                fits &= after + rest[u] >= 0.0
            work += 4 + first[j + 1] - first[j]
            if fits:
                q += 1
                picks[q] = j + 1
                if q >= least and not broken:
                    for a in range(most):
                        out[count, a] = picks[a] if a < q else -1
                    count += 1
                continue
        else:
            q -= 1
            if q < 0:
                break
            j = picks[q]
        # Take j back and pass over it, unless some row cannot do without it.
        picks[q] = j + 1
        for u in range(index(first[j]), index(first[j + 1])):
            before = room[index(row[u])]
            after = room[index(row[u])] = before + amount[u]
            broken += int(after < 0.0) - int(before < 0.0)
            if after + rest[u] < 0.0:
                picks[q] = n
    cursor[0], cursor[1], cursor[2] = q, broken, cursor[2] + work
    return count


@compiled_loop(f"f8({_SPARSE}, f8[::1], f8[::1], f8[::1], f8[::1], b1[::1], f8[::1], f8)")
def _most_gained(
    starts: Indices, column: Indices, weight: Array, ample: Array, room: Array,
    lower: Array, upper: Array, whole: Mask, worth: Array, enough: float,
) -> float:  # fmt: skip
    """A bound on ``worth @ y``, by propagating the rows on y in place. It stops at ``enough``."""
    moved = True
    bound = 0.0
    for turn in range(5):
        bound = 0.0
        for k in range(len(worth)):
            if lower[k] > upper[k]:
                return -np.inf
            if worth[k]:
                term = worth[k] * (upper[k] if worth[k] > 0.0 else lower[k])
                bound += term + 1e-14 * abs(term)
        if bound <= enough or not moved or turn == 4:
            break
        moved = False
        for r in range(len(room)):
            if room[r] >= ample[r]:
                continue
            left = room[r]
            size = 0.0
            for u in range(index(starts[r]), index(starts[r + 1])):
                k = index(column[u])
                term = weight[u] * (lower[k] if weight[u] > 0.0 else upper[k])
                left = left - term
                size = size + abs(term)
            left += 1e-14 * size
            if left < 0.0:
                return -np.inf
            if starts[r + 1] == starts[r] + 1:
                # One variable alone is bounded even if its other end is infinite.
                k = index(column[starts[r]])
                a = weight[starts[r]]
                end = room[r] / a
                end += 1e-14 * abs(end) * np.sign(a)
                if a > 0.0 and end < upper[k]:
                    upper[k] = np.floor(end) if whole[k] else end
                    moved = True
                elif a < 0.0 and end > lower[k]:
                    lower[k] = np.ceil(end) if whole[k] else end
                    moved = True
                continue
            for u in range(index(starts[r]), index(starts[r + 1])):
                k = index(column[u])
                a = weight[u]
                if abs(a) * (upper[k] - lower[k]) > left:
                    end = (lower[k] if a > 0.0 else upper[k]) + left / a
                    if a > 0.0:
                        upper[k] = np.floor(end) if whole[k] else end
                    else:
                        lower[k] = np.ceil(end) if whole[k] else end
                    moved = True
    return bound


@compiled_loop(
    f"f8[::1](i4[:, ::1], f8[:, :, ::1], f8[::1], {_SPARSE}, f8[::1], {_SPARSE}, f8[:, ::1],"
    "b1[::1], f8[::1], f8)"
)
def bound_objectives(
    picks: Small, values: Array, gain: Array, first: Indices, row: Indices, amount: Array,
    room: Array, starts: Indices, column: Indices, weight: Array, box: Array, whole: Mask,
    worth: Array, target: float,
) -> Array:  # fmt: skip
    """For each subset, a bound on ``gain @ x + worth @ y``, or -inf if no y meets the rows.

    The rows' terms in y are listed by row, from ``starts``. The first y are the criteria, each from
    ``values[0, k]`` to ``values[1, k]``, and all lie in the ``box``. ``rooms[q]`` follows q picks.
    """
    count, width = picks.shape
    rows = len(room)
    size = len(worth)
    out = np.empty(count)
    rooms = np.empty((width + 1, rows))
    gains = np.zeros(width + 1)
    lower = np.empty(size)
    upper = np.empty(size)
    held = np.empty(width, np.int32)
    valid = 0
    # With this much room, a row holds whatever y is.
    ample = np.zeros(rows)
    for r in range(rows):
        rooms[0, r] = room[r]
        for u in range(starts[r], starts[r + 1]):
            ample[r] += weight[u] * box[int(weight[u] > 0.0), column[u]]
    for b in range(count):
        q = 0
        while q < width and picks[b, q] >= 0:
            j = picks[b, q]
            if q >= valid or held[q] != j:
                for r in range(rows):
                    rooms[q + 1, r] = rooms[q, r]
                for u in range(index(first[j]), index(first[j + 1])):
                    rooms[q + 1, index(row[u])] -= amount[u]
                gains[q + 1], held[q], valid = gains[q] + gain[j], j, q + 1
            q += 1
        for k in range(size):
            lower[k], upper[k] = box[0, k], box[1, k]
        for k in range(values.shape[1]):
            lower[k], upper[k] = max(lower[k], values[0, k, b]), min(upper[k], values[1, k, b])
        out[b] = gains[q] + _most_gained(
            starts, column, weight, ample, rooms[q], lower, upper, whole, worth, target - gains[q]
        )
    return out
