"""Moving value between tables, which changes their maxima but no subset's total.

A message is added to one table and taken from another. So any message is valid, and only those two
sums need exact arithmetic. Links are as ``links.number_settings`` describes them, with the earlier
cluster first.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.support.arrays import Array, Indices, Small
from pyomo_mesp.support.jit.loader import compiled_loop

_LINKS = "i8[::1], i8[:, ::1], i8[:, ::1], i4[::1], i8[::1]"
_ROWS = "i8[::1], i8[::1], f8[::1], f8[::1], f8[::1]"
# No weight or message tells apart what is further below a table's top than this.
TINY = 1e-100
DEPTH = 30.0


@compiled_loop("i8(i8[:, ::1], i8[::1], i8, i8)")
def _room(ends: Indices, widths: Indices, side: int, n: int) -> int:
    """Enough for the messages on the links of any one cluster."""
    totals = np.zeros(n, np.int64)
    most = 0
    for link in range(len(ends)):
        totals[ends[link, side]] += widths[link]
        most = max(most, totals[ends[link, side]])
    return most


@compiled_loop("void(f8[::1], i4[::1], f8[::1], f8)")
def _add(values: Array, ids: Small, message: Array, factor: float) -> None:
    for e in range(len(values)):
        values[e] += factor * message[index(ids[e])]


@compiled_loop("void(f8[::1], i4[::1], f8[::1])", fast=True)
def _maxima(values: Array, ids: Small, out: Array) -> None:
    out[:] = -DEPTH
    for e in range(len(values)):
        j = index(ids[e])
        out[j] = values[e] if values[e] > out[j] else out[j]


@compiled_loop("f8(f8[::1], i4[::1], f8[::1])", fast=True)
def _sums(weights: Array, ids: Small, out: Array) -> float:
    out[:] = 0.0
    for e in range(len(weights)):
        out[index(ids[e])] += weights[e]
    total = 0.0
    for j in range(len(out)):
        total += out[j]
    return total


@compiled_loop("void(f8[::1], i4[::1], f8[::1])", fast=True)
def _scale(weights: Array, ids: Small, factors: Array) -> None:
    for e in range(len(weights)):
        weights[e] *= factors[index(ids[e])]


@compiled_loop(f"void(f8[::1], {_ROWS}, f8, f8[::1])", fast=True)
def price(
    p: Array, first: Indices, column: Indices, weight: Array, sides: Array, duals: Array,
    tau: float, tilt: Array,
) -> None:  # fmt: skip
    """A Newton step on the multipliers, by Gauss-Seidel. Row 0 is the cardinality, an equality.

    ``tilt`` gets the change in each variable's price, in units of the temperature.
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


@compiled_loop(f"void(f8[::1], {_LINKS}, i8[::1], f8[::1], b1, i8[::1])", fast=True)
def match_marginals(
    weights: Array, starts: Indices, ends: Indices, offsets: Indices, ids: Small, widths: Indices,
    places: Indices, factors: Array, forward: bool, order: Indices,
) -> None:  # fmt: skip
    """For each link of ``order``, scale the weights exp(table / tau) so that its marginals agree.

    From ``places[link]`` on, ``factors`` gathers what the first cluster was multiplied by and the
    second divided by.
    """
    room = 0
    for link in order:
        room = max(room, widths[link])
    A = np.empty(room)
    B = np.empty(room)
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
        own = factors[places[link] :]
        for j in range(width):
            r = np.sqrt((B[j] * tb + TINY) / (A[j] * ta + TINY))
            # Going half as far again speeds up the last digits.
            r = r * np.sqrt(r) if 0.2 < r < 5.0 else r
            r = min(max(r * own[j], 1e-200), 1e200) / own[j]
            own[j] *= r
            A[j], B[j] = r * ta, tb / r
        _scale(wa, ia, A)
        _scale(wb, ib, B)


@compiled_loop("void(f8[::1], i4[::1], f8[::1], f8[::1], i8[::1], i8, i8)", fast=True)
def means(
    weights: Array, masks: Small, p: Array, totals: Array, starts: Indices, low: int, high: int
) -> None:
    """For the tables from ``low`` up to ``high``, p = E[x] and the total of the weights."""
    for i in range(low, high):
        total = ones = 0.0
        for e in range(index(starts[i]), index(starts[i + 1])):
            total += weights[e]
            ones += weights[e] * (masks[e] & 1)
        p[i] = min(ones / total, 1.0)
        totals[i] = total


@compiled_loop("void(f8[::1], i4[::1], f8[::1], f8[::1], f8[::1], i8[::1], i8, i8)", fast=True)
def reweigh(
    weights: Array, masks: Small, p: Array, totals: Array, tilt: Array,
    starts: Indices, low: int, high: int,
) -> None:  # fmt: skip
    """Apply the ``tilt`` of ``price`` to the same tables, and give each the total weight 1."""
    for i in range(low, high):
        up = np.exp(-tilt[i])
        down = 1.0 / (totals[i] * (1.0 - p[i] + up * p[i]))
        for e in range(index(starts[i]), index(starts[i + 1])):
            weights[e] = max(weights[e] * (up * down if masks[e] & 1 else down), TINY)


@compiled_loop(f"void(f8[::1], {_LINKS}, i8[::1], f8[::1], i8[::1])")
def send(
    values: Array, starts: Indices, ends: Indices, offsets: Indices, ids: Small, widths: Indices,
    places: Indices, messages: Array, order: Indices,
) -> None:  # fmt: skip
    """Add each such link's message to its first cluster, and take it from its second."""
    for link in order:
        for side in range(2):
            i = ends[link, side]
            own = values[starts[i] : starts[i + 1]]
            _add(own, ids[offsets[link, side] :], messages[places[link] :], 1.0 - 2 * side)


@compiled_loop(f"void(f8[::1], {_LINKS}, i8[::1], i8, f8[::1])")
def gather(
    values: Array, starts: Indices, ends: Indices, offsets: Indices, ids: Small, widths: Indices,
    order: Indices, side: int, shares: Array,
) -> None:  # fmt: skip
    """One pass of max-marginals, towards the earlier clusters if ``side`` is 1, else the later.

    ``order`` lists the links, those from one cluster together. That cluster first takes all that
    their other ends have, and then gives each its share of the max-marginals.
    """
    room = np.empty(_room(ends, widths, side, len(starts)))
    last = 0
    while last < len(order):
        head = last
        i = ends[order[last], side]
        while last < len(order) and ends[order[last], side] == i:
            last += 1
        own = values[starts[i] : starts[i + 1]]
        for phase in range(3):
            place = 0
            for link in order[head:last]:
                j = ends[link, 1 - side]
                message = room[place : place + widths[link]]
                other = values[starts[j] : starts[j + 1]]
                place = place + widths[link]
                mine = ids[offsets[link, side] :]
                theirs = ids[offsets[link, 1 - side] :]
                if phase < 2:
                    _maxima(own if phase else other, mine if phase else theirs, message)
                if phase != 1:
                    factor = -shares[link] if phase else 1.0
                    _add(own, mine, message, factor)
                    _add(other, theirs, message, -factor)


@compiled_loop(f"void(f8[::1], {_LINKS}, i8[::1], i8[::1])")
def spread_over_tree(
    values: Array, starts: Indices, ends: Indices, offsets: Indices, ids: Small, widths: Indices,
    order: Indices, sides: Indices,
) -> None:  # fmt: skip
    """Make each entry the best total of a tree of tables, given that entry. Totals are not kept.

    ``order`` lists the tree's links from the root on, and ``sides`` the end that is the child.
    """
    room = np.empty(_room(ends, widths, 0, len(starts)))
    for step in range(2 * len(order)):
        up = step < len(order)
        k = len(order) - 1 - step if up else step - len(order)
        link = order[k]
        side = sides[k] if up else 1 - sides[k]
        i = ends[link, side]
        j = ends[link, 1 - side]
        message = room[: widths[link]]
        _maxima(values[starts[i] : starts[i + 1]], ids[offsets[link, side] :], message)
        _add(values[starts[j] : starts[j + 1]], ids[offsets[link, 1 - side] :], message, 1.0)
        if up:
            _add(values[starts[i] : starts[i + 1]], ids[offsets[link, side] :], message, -1.0)
