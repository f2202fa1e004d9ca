"""A nonlinear row on many subsets at once, by interval arithmetic on arrays.

A subset is a row of *picks*: places among some binary columns, or -1. Each pick flips its column
from a starting value. Every other column ranges over a box.
"""

import numpy as np

from pyomo_mesp.constraints.nonlinear.functions import INF, function
from pyomo_mesp.constraints.nonlinear.row import NonlinearRow
from pyomo_mesp.constraints.nonlinear.tape import Call, Sum, ranges, times
from pyomo_mesp.support.arrays import Array, Indices, Mask, Small

# Each node is widened by this share of its size, which outweighs all that a row may be missed by.
_MARGIN = 1e-6
# The most columns for which the products are kept in a dense table.
_MOST_PAIRED = 3000
_UNRANGED = "power", "floor", "if", "le", "lt", "eq"


class BatchRow:
    """The ``flipped`` columns are all ``start`` unless they are picked."""

    def __init__(
        self, row: NonlinearRow, flipped: Indices, start: bool, lower: Array, upper: Array
    ) -> None:
        self.row = row
        self._nodes = [
            _Polynomial(node, flipped, start, lower, upper) if isinstance(node, Sum) else node
            for node in row.tape
        ]

    @np.errstate(all="ignore")
    def possible(self, picks: Small) -> Mask:
        """False for each subset that surely breaks the row."""
        spans: list[Array] = []
        for node in self._nodes:
            args = [spans[k] for k in node.args]
            span = _call(node, args) if isinstance(node, Call) else node.span(picks, args)
            span = span + np.array([[-_MARGIN], [_MARGIN]]) * np.abs(span)
            spans.append(np.where(np.isnan(span), [[-INF], [INF]], span))
        low, high = spans[-1]
        return (low <= self.row.high + _MARGIN) & (high >= self.row.low - _MARGIN)


class _Polynomial:
    """A ``Sum`` as a range that no pick changes, plus a term for each pick and each pair."""

    def __init__(self, node: Sum, flipped: Indices, start: bool, lower: Array, upper: Array):
        self.args = node.args
        self.weights = node.weights
        used = np.intersect1d(node.used, flipped)
        # The last place, which -1 also leads to, stands for any other column.
        place = np.full(len(lower), len(used))
        place[used] = np.arange(len(used))
        self.places = np.append(place[flipped], len(used))
        picked = place < len(used)
        known = picked | (lower == upper)
        sign = -1.0 if start else 1.0
        z = np.where(picked, float(start), np.where(known, lower, 0.0))

        single = known[node.columns]
        both = known[node.left] & known[node.right]
        both &= len(used) <= _MOST_PAIRED
        rest = Sum(
            0.0, node.columns[~single], node.linear[~single],
            node.left[~both], node.right[~both], node.quadratic[~both], (), (),
        )  # fmt: skip
        with np.errstate(all="ignore"):
            ends = np.array(ranges((rest,), lower, upper)[0])
        c = node.columns[single]
        a = node.linear[single]
        i = node.left[both]
        j = node.right[both]
        q = node.quadratic[both]
        reach = np.where(picked, 1.0, np.abs(z))
        size = abs(node.constant) + np.abs(a) @ reach[c] + np.abs(q) @ (reach[i] * reach[j])
        self.base = ends + (node.constant + a @ z[c] + q @ (z[i] * z[j]))
        self.base += np.array([-1.0, 1.0]) * (1e-11 * size + _MARGIN * np.abs(ends))

        terms = np.concatenate((sign * a, sign * q * z[j], sign * q * z[i], q * (i == j)))
        self.each = np.bincount(place[np.concatenate((c, i, j, i))], terms, len(used) + 1)
        self.each[-1] = 0.0
        self.pairs = None
        if (joint := picked[i] & picked[j] & (i != j)).any():
            pairs = np.zeros((len(used) + 1,) * 2)
            np.add.at(pairs, (place[i[joint]], place[j[joint]]), q[joint])
            self.pairs = (pairs + pairs.T).ravel()

    def span(self, picks: Small, args: list[Array]) -> Array:
        places = self.places[picks.T]
        total = self.each[places].sum(axis=0)
        if self.pairs is not None:
            for k in range(1, len(places)):
                total += self.pairs[places[k] * len(self.each) + places[:k]].sum(axis=0)
        span = self.base[:, None] + total
        for weight, arg in zip(self.weights, args, strict=True):
            span += weight * (arg if weight > 0 else arg[::-1])
        return span


def _call(node: Call, args: list[Array]) -> Array:
    """The least and the most for each subset, as two rows. NaN says nothing."""
    if node.name == "max":
        return np.max(args, axis=0)
    if node.name == "mul":
        values = np.array([times(u, v) for u in args[0] for v in args[1]])
    elif node.name in _UNRANGED or (g := function(node.name, node.exponent)).periodic:
        return np.full_like(args[0], np.nan)
    else:
        # It is monotone on either side of zero. A signed zero approaches a pole from its side.
        low, high = np.clip(args[0], *g.domain)
        inside = (low <= 0) & (high >= 0)
        zeros = np.where(inside & (low < 0), -0.0, low), np.where(inside, 0.0, low)
        values = g.f(np.array([low, high, *zeros]))
    return np.array([values.min(axis=0), values.max(axis=0)])
