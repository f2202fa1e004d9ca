"""The compiled loops of enumeration, which list feasible subsets and bound their objectives.

A subset is a sequence of *picks* in increasing order, stored as a row of an array and padded with
-1. x is its indicator vector, and y is the vector of the model's other variables.

Linear constraints, or *rows*, are stored by variable. Picking j takes ``amount[u]`` from the
``slack`` of ``row[u]``, for u from ``first[j]`` to ``first[j + 1]``. A negative slack is a
violation. The rows' terms in y are stored by row: row r has the coefficient ``weight[u]`` on
``y[column[u]]``, for u from ``starts[r]`` to ``starts[r + 1]``. The *box* is the lower and upper
bounds on y.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.support.arrays import Array, Indices, Mask, Small
from pyomo_mesp.support.jit.loader import compiled_loop

_SPARSE = "i8[::1], i8[::1], f8[::1]"


@compiled_loop(f"i8({_SPARSE}, f8[::1], f8[::1], i8, i8[::1], i8[::1], i4[:, ::1], i8)")
def list_subsets(
    first: Indices,
    row: Indices,
    amount: Array,
    rest: Array,
    slack: Array,
    least: int,
    picks: Indices,
    cursor: Indices,
    out: Small,
    budget: int,
) -> int:
    """Continue to list the subsets that meet the rows, in lexicographic order.

    It stops when ``out`` is full, after ``budget`` steps, or at the end. The empty subset is not
    listed.

    Args:
        rest: Entry u is the most slack that the variables after u's variable can return to u's row.
        least: The fewest picks in a subset. The most is the width of ``out``.
        cursor: The depth, which is -1 at the end, the number of violated rows, and the steps taken.

    Returns:
        The number of subsets that it wrote to ``out``.
    """
    n = len(first) - 1
    most = out.shape[1]
    count = 0
    q = cursor[0]
    violated = cursor[1]
    steps = 0
    while q >= 0 and count < len(out) and steps < budget:
        j = picks[q]
        if q < most and j <= n - max(least - q, 1):
            fits = True
            for u in range(index(first[j]), index(first[j + 1])):
                before = slack[index(row[u])]
                after = slack[index(row[u])] = before - amount[u]
                violated += int(after < 0.0) - int(before < 0.0)
                fits &= after + rest[u] >= 0.0
            steps += 4 + first[j + 1] - first[j]
            if fits:
                q += 1
                picks[q] = j + 1
                if q >= least and not violated:
                    for a in range(most):
                        out[count, a] = picks[a] if a < q else -1
                    count += 1
                continue
        else:
            q -= 1
            if q < 0:
                break
            j = picks[q]
        # Undo the pick j and go on to j + 1. If some row cannot be met without j, no later
        # variable can succeed at this depth either, so skip them all.
        picks[q] = j + 1
        for u in range(index(first[j]), index(first[j + 1])):
            before = slack[index(row[u])]
            after = slack[index(row[u])] = before + amount[u]
            violated += int(after < 0.0) - int(before < 0.0)
            if after + rest[u] < 0.0:
                picks[q] = n
    cursor[0] = q
    cursor[1] = violated
    cursor[2] = cursor[2] + steps
    return count


@compiled_loop(f"f8({_SPARSE}, f8[::1], f8[::1], f8[::1], f8[::1], b1[::1], f8[::1], f8)")
def _most_gained(
    starts: Indices,
    column: Indices,
    weight: Array,
    ample: Array,
    slack: Array,
    lower: Array,
    upper: Array,
    integer: Mask,
    y_gain: Array,
    enough: float,
) -> float:
    """An upper bound on ``y_gain @ y``, or -inf if no y meets the rows.

    It tightens the bounds ``lower`` and ``upper`` on y in place, by a few passes of propagation.

    Args:
        ample: For each row, a slack with which the row holds for every y.
        integer: Marks the y that must be whole numbers.
        enough: The propagation stops once the bound is at or below this.
    """
    moved = True
    bound = 0.0
    for turn in range(5):
        bound = 0.0
        for k in range(len(y_gain)):
            if lower[k] > upper[k]:
                return -np.inf
            if y_gain[k]:
                term = y_gain[k] * (upper[k] if y_gain[k] > 0.0 else lower[k])
                bound += term + 1e-14 * abs(term)
        if bound <= enough or not moved or turn == 4:
            break
        moved = False
        for r in range(len(slack)):
            if slack[r] >= ample[r]:
                continue
            spare = slack[r]
            size = 0.0
            for u in range(index(starts[r]), index(starts[r + 1])):
                k = index(column[u])
                term = weight[u] * (lower[k] if weight[u] > 0.0 else upper[k])
                spare = spare - term
                size = size + abs(term)
            spare += 1e-14 * size
            if spare < 0.0:
                return -np.inf
            if starts[r + 1] == starts[r] + 1:
                # A row with a single y bounds that y, even if the y has an infinite range.
                k = index(column[starts[r]])
                a = weight[starts[r]]
                end = slack[r] / a
                end += 1e-14 * abs(end) * np.sign(a)
                if a > 0.0 and end < upper[k]:
                    upper[k] = np.floor(end) if integer[k] else end
                    moved = True
                elif a < 0.0 and end > lower[k]:
                    lower[k] = np.ceil(end) if integer[k] else end
                    moved = True
                continue
            for u in range(index(starts[r]), index(starts[r + 1])):
                k = index(column[u])
                a = weight[u]
                if abs(a) * (upper[k] - lower[k]) > spare:
                    end = (lower[k] if a > 0.0 else upper[k]) + spare / a
                    if a > 0.0:
                        upper[k] = np.floor(end) if integer[k] else end
                    else:
                        lower[k] = np.ceil(end) if integer[k] else end
                    moved = True
    return bound


@compiled_loop(
    f"f8[::1](i4[:, ::1], f8[:, :, ::1], f8[::1], {_SPARSE}, f8[::1], {_SPARSE}, f8[:, ::1],"
    "b1[::1], f8[::1], f8)"
)
def bound_objectives(
    picks: Small,
    values: Array,
    gain: Array,
    first: Indices,
    row: Indices,
    amount: Array,
    slack: Array,
    starts: Indices,
    column: Indices,
    weight: Array,
    box: Array,
    integer: Mask,
    y_gain: Array,
    target: float,
) -> Array:
    """For each subset, an upper bound on ``gain @ x + y_gain @ y``, or -inf if it is infeasible.

    Args:
        values: The first y are the values of the criteria, such as entropies. For subset b,
            criterion k lies between ``values[0, k, b]`` and ``values[1, k, b]``.
        box: The lower and the upper bounds on y, as two rows.
        integer: Marks the y that must be whole numbers.
        target: A bound that is at or below this is not tightened further.
    """
    count, width = picks.shape
    rows = len(slack)
    size = len(y_gain)
    out = np.empty(count)
    # Entry q of ``slacks`` and of ``gains`` is for the first q picks. The next subset reuses the
    # entries for the picks that it shares with the previous one, which ``held`` stores.
    slacks = np.empty((width + 1, rows))
    gains = np.zeros(width + 1)
    lower = np.empty(size)
    upper = np.empty(size)
    held = np.empty(width, np.int32)
    valid = 0
    # With at least this much slack, a row holds for every y in the box.
    ample = np.zeros(rows)
    for r in range(rows):
        slacks[0, r] = slack[r]
        for u in range(starts[r], starts[r + 1]):
            ample[r] += weight[u] * box[int(weight[u] > 0.0), column[u]]
    for b in range(count):
        q = 0
        while q < width and picks[b, q] >= 0:
            j = picks[b, q]
            if q >= valid or held[q] != j:
                for r in range(rows):
                    slacks[q + 1, r] = slacks[q, r]
                for u in range(index(first[j]), index(first[j + 1])):
                    slacks[q + 1, index(row[u])] -= amount[u]
                gains[q + 1] = gains[q] + gain[j]
                held[q] = j
                valid = q + 1
            q += 1
        for k in range(size):
            lower[k] = box[0, k]
            upper[k] = box[1, k]
        for k in range(values.shape[1]):
            lower[k] = max(lower[k], values[0, k, b])
            upper[k] = min(upper[k], values[1, k, b])
        out[b] = gains[q] + _most_gained(
            starts,
            column,
            weight,
            ample,
            slacks[q],
            lower,
            upper,
            integer,
            y_gain,
            target - gains[q],
        )
    return out
