"""Compiled loops that move value between the cluster bound's tables, to lower their maxima.

Table i is for a *cluster* of variables. It has the entries from ``starts[i]`` up to
``starts[i + 1]``, one for each 0/1 setting of the cluster. Bit 0 of an entry's mask is the setting
x_i of the table's own variable. The bound is the sum of the tables' maxima. At a temperature tau,
an entry's *weight* is proportional to exp(value / tau).

A *link* joins the two tables ``ends[link]``, the earlier first. The settings of their shared
variables are numbered below ``widths[link]``, and ``ids`` has each entry's number, from
``offsets[link, side]`` on.

A *message* has a value for each such number. It is added to one table and subtracted from the
other, which changes no subset's total. So any message is valid, and rounding matters only in those
two additions. A *max-marginal* is a table's maximum for each setting of the shared variables.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.support.arrays import Array, Indices, Small
from pyomo_mesp.support.jit.loader import compiled_loop

_LINK_TYPES = "i8[::1], i8[:, ::1], i8[:, ::1], i4[::1], i8[::1]"
_ROW_TYPES = "i8[::1], i8[::1], f8[::1], f8[::1], f8[::1]"
# The least weight that an entry is given.
TINY = 1e-100
# Max-marginals are clipped at this far below 0, which is each table's maximum.
DEPTH = 30.0


@compiled_loop("i8(i8[:, ::1], i8[::1], i8, i8)")
def _buffer_size(ends: Indices, widths: Indices, side: int, n: int) -> int:
    """The most message values on the links that have any one table as their end ``side``."""
    totals = np.zeros(n, np.int64)
    most = 0
    for link in range(len(ends)):
        totals[ends[link, side]] += widths[link]
        most = max(most, totals[ends[link, side]])
    return most


@compiled_loop("void(f8[::1], i4[::1], f8[::1], f8)")
def _add(values: Array, ids: Small, message: Array, factor: float) -> None:
    """Add to each entry ``factor`` times the message for its number in ``ids``."""
    for e in range(len(values)):
        values[e] += factor * message[index(ids[e])]


@compiled_loop("void(f8[::1], i4[::1], f8[::1])", fast=True)
def _maxima(values: Array, ids: Small, out: Array) -> None:
    """Write to ``out`` the greatest value for each number in ``ids``, but at least -DEPTH."""
    out[:] = -DEPTH
    for e in range(len(values)):
        j = index(ids[e])
        out[j] = values[e] if values[e] > out[j] else out[j]


@compiled_loop("f8(f8[::1], i4[::1], f8[::1])", fast=True)
def _sums(weights: Array, ids: Small, out: Array) -> float:
    """Write to ``out`` the total weight for each number in ``ids``, and return the grand total."""
    out[:] = 0.0
    for e in range(len(weights)):
        out[index(ids[e])] += weights[e]
    total = 0.0
    for j in range(len(out)):
        total += out[j]
    return total


@compiled_loop("void(f8[::1], i4[::1], f8[::1])", fast=True)
def _scale(weights: Array, ids: Small, factors: Array) -> None:
    """Multiply each entry's weight by the factor for its number in ``ids``."""
    for e in range(len(weights)):
        weights[e] *= factors[index(ids[e])]


@compiled_loop(f"void(f8[::1], {_ROW_TYPES}, f8, f8[::1])", fast=True)
def price(
    p: Array,
    first: Indices,
    column: Indices,
    weight: Array,
    sides: Array,
    duals: Array,
    tau: float,
    tilt: Array,
) -> None:
    """Take a Newton step on ``duals``, the multipliers of the linear constraints on x.

    The Newton system is solved by Gauss-Seidel. p is the mean of each x under the weights.
    ``first``, ``column`` and ``weight`` are the constraints' matrix in CSR form, and ``sides``
    their right sides. Row 0 is the equality on the subset's size, and the others are inequalities.

    ``tilt`` receives the change in each variable's cost at the multipliers, divided by tau.
    """
    w = np.empty(len(p))
    moves = np.zeros(len(sides))
    largest = 1e-9
    for j in range(len(p)):
        w[j] = p[j] * (1.0 - p[j]) + 1e-5
        tilt[j] = 0.0
    for _ in range(1 if len(sides) == 1 else 8):
        for r in range(len(sides)):
            slope = -sides[r]
            curvature = 1e-3
            for u in range(first[r], first[r + 1]):
                j = column[u]
                slope += weight[u] * (p[j] - w[j] * tilt[j])
                curvature += weight[u] ** 2 * w[j]
            move = (
                slope / curvature if r == 0 else max(slope / curvature, -duals[r] / tau - moves[r])
            )
            moves[r] += move
            for u in range(first[r], first[r + 1] if move else 0):
                tilt[column[u]] += move * weight[u]
    for j in range(len(p)):
        largest = max(largest, abs(tilt[j]))
        tilt[j] = 0.0
    step = min(1.5, 3.0 / largest)
    for r in range(len(sides)):
        move = step * moves[r] if r == 0 else max(step * moves[r], -duals[r] / tau)
        duals[r] = duals[r] + tau * move if r == 0 else max(duals[r] + tau * move, 0.0)
        for u in range(first[r], first[r + 1] if move else 0):
            tilt[column[u]] += move * weight[u]


@compiled_loop(f"void(f8[::1], {_LINK_TYPES}, i8[::1], f8[::1], b1, i8[::1])", fast=True)
def match_marginals(
    weights: Array,
    starts: Indices,
    ends: Indices,
    offsets: Indices,
    ids: Small,
    widths: Indices,
    places: Indices,
    factors: Array,
    forward: bool,
    order: Indices,
) -> None:
    """Rescale the weights of each link's two tables so that their marginals agree.

    The links are those of ``order``, which is reversed unless ``forward``. From ``places[link]``
    on, ``factors`` accumulates the factors by which the first table was multiplied and the second
    divided.
    """
    widest = 0
    for link in order:
        widest = max(widest, widths[link])
    A = np.empty(widest)
    B = np.empty(widest)
    for step in range(len(order)):
        link = order[step if forward else len(order) - 1 - step]
        a = ends[link, 0]
        b = ends[link, 1]
        width = widths[link]
        wa = weights[starts[a] : starts[a + 1]]
        wb = weights[starts[b] : starts[b + 1]]
        ia = ids[offsets[link, 0] :]
        ib = ids[offsets[link, 1] :]
        ta = 1.0 / _sums(wa, ia, A[:width])
        tb = 1.0 / _sums(wb, ib, B[:width])
        link_factors = factors[places[link] :]
        for j in range(width):
            r = np.sqrt((B[j] * tb + TINY) / (A[j] * ta + TINY))
            # Going half as far again speeds up the last digits.
            r = r * np.sqrt(r) if 0.2 < r < 5.0 else r
            r = min(max(r * link_factors[j], 1e-200), 1e200) / link_factors[j]
            link_factors[j] *= r
            A[j] = r * ta
            B[j] = tb / r
        _scale(wa, ia, A)
        _scale(wb, ib, B)


@compiled_loop("void(f8[::1], i4[::1], f8[::1], f8[::1], i8[::1], i8, i8)", fast=True)
def means(
    weights: Array, masks: Small, p: Array, totals: Array, starts: Indices, low: int, high: int
) -> None:
    """Write each table's mean of x_i to p, and its total weight to ``totals``.

    Only the tables from ``low`` up to ``high`` are handled.
    """
    for i in range(low, high):
        total = ones = 0.0
        for e in range(index(starts[i]), index(starts[i + 1])):
            total += weights[e]
            ones += weights[e] * (masks[e] & 1)
        p[i] = min(ones / total, 1.0)
        totals[i] = total


@compiled_loop("void(f8[::1], i4[::1], f8[::1], f8[::1], f8[::1], i8[::1], i8, i8)", fast=True)
def reweigh(
    weights: Array,
    masks: Small,
    p: Array,
    totals: Array,
    tilt: Array,
    starts: Indices,
    low: int,
    high: int,
) -> None:
    """Apply the new multipliers from ``price`` to the tables from ``low`` up to ``high``.

    The entries with x_i = 1 are multiplied by exp(-tilt[i]), and each table is normalised to a
    total weight of 1. p and ``totals`` come from ``means``.
    """
    for i in range(low, high):
        up = np.exp(-tilt[i])
        down = 1.0 / (totals[i] * (1.0 - p[i] + up * p[i]))
        for e in range(index(starts[i]), index(starts[i + 1])):
            weights[e] = max(weights[e] * (up * down if masks[e] & 1 else down), TINY)


@compiled_loop(f"void(f8[::1], {_LINK_TYPES}, i8[::1], f8[::1], i8[::1])")
def send(
    values: Array,
    starts: Indices,
    ends: Indices,
    offsets: Indices,
    ids: Small,
    widths: Indices,
    places: Indices,
    messages: Array,
    order: Indices,
) -> None:
    """For each link of ``order``, add its message to its first table and take it from its second.

    A link's message is in ``messages``, from ``places[link]`` on.
    """
    for link in order:
        for side in range(2):
            i = ends[link, side]
            table = values[starts[i] : starts[i + 1]]
            _add(table, ids[offsets[link, side] :], messages[places[link] :], 1.0 - 2 * side)


@compiled_loop(f"void(f8[::1], {_LINK_TYPES}, i8[::1], i8, f8[::1])")
def gather(
    values: Array,
    starts: Indices,
    ends: Indices,
    offsets: Indices,
    ids: Small,
    widths: Indices,
    order: Indices,
    side: int,
    shares: Array,
) -> None:
    """Pass max-marginals once: towards the earlier tables if ``side`` is 1, else the later ones.

    ``order`` lists the links, grouped by the table at their end ``side``. That table first takes
    the max-marginals from the other end of each of its links. It then gives each link the fraction
    ``shares[link]`` of its own max-marginals.
    """
    buffer = np.empty(_buffer_size(ends, widths, side, len(starts)))
    last = 0
    while last < len(order):
        head = last
        i = ends[order[last], side]
        while last < len(order) and ends[order[last], side] == i:
            last += 1
        table = values[starts[i] : starts[i + 1]]
        for phase in range(3):
            place = 0
            for link in order[head:last]:
                j = ends[link, 1 - side]
                message = buffer[place : place + widths[link]]
                other = values[starts[j] : starts[j + 1]]
                place = place + widths[link]
                table_ids = ids[offsets[link, side] :]
                other_ids = ids[offsets[link, 1 - side] :]
                if phase < 2:
                    _maxima(table if phase else other, table_ids if phase else other_ids, message)
                if phase != 1:
                    factor = -shares[link] if phase else 1.0
                    _add(table, table_ids, message, factor)
                    _add(other, other_ids, message, -factor)


@compiled_loop(f"void(f8[::1], {_LINK_TYPES}, i8[::1], i8[::1])")
def spread_over_tree(
    values: Array,
    starts: Indices,
    ends: Indices,
    offsets: Indices,
    ids: Small,
    widths: Indices,
    order: Indices,
    sides: Indices,
) -> None:
    """Replace each entry by the best total over a tree of tables, given that entry's setting.

    Unlike a message, this does not preserve the subsets' totals. ``order`` lists the tree's links
    from the root outwards, and ``sides`` says which end of each is the child.
    """
    buffer = np.empty(_buffer_size(ends, widths, 0, len(starts)))
    for step in range(2 * len(order)):
        up = step < len(order)
        k = len(order) - 1 - step if up else step - len(order)
        link = order[k]
        side = sides[k] if up else 1 - sides[k]
        i = ends[link, side]
        j = ends[link, 1 - side]
        message = buffer[: widths[link]]
        _maxima(values[starts[i] : starts[i + 1]], ids[offsets[link, side] :], message)
        _add(values[starts[j] : starts[j + 1]], ids[offsets[link, 1 - side] :], message, 1.0)
        if up:
            _add(values[starts[i] : starts[i + 1]], ids[offsets[link, side] :], message, -1.0)
