"""Test a nonlinear constraint (row) on many subsets at once, by interval arithmetic on arrays.

Some binary variables (columns), called ``flipped``, all have the same starting value. A subset is
given by its *picks*: the positions in ``flipped`` of the columns that take the opposite value. -1
stands for no pick. Every other column may take any value between its bounds. A *span* is an array
of two rows, with a lower and an upper bound on an expression for each subset. The expression is
stored as a list of *nodes*, each of which is one operation on earlier nodes.
"""

import numpy as np

from pyomo_mesp.constraints.nonlinear.functions import INF, function
from pyomo_mesp.constraints.nonlinear.row import NonlinearRow
from pyomo_mesp.constraints.nonlinear.tape import Call, Sum, ranges, times
from pyomo_mesp.support.arrays import Array, Indices, Mask, Small

# The operations for which no interval is computed. They are treated as unbounded.
_UNSUPPORTED = "power", "floor", "if", "le", "lt", "eq"


class BatchParams:
    """The tuning of the interval test.

    Attributes:
        margin: Each interval is widened by this share of its size, and the row's limits by this
            amount. That exceeds the feasibility tolerance, so no feasible subset is rejected.
        most_paired: The products of two flipped columns are tabulated only if a node uses at most
            this many flipped columns. Otherwise they are bounded by an interval.
    """

    margin = 1e-6
    most_paired = 3000


class BatchRow:
    """A nonlinear row, prepared for testing many subsets.

    Args:
        row: The constraint.
        flipped: The binary columns that a subset can pick.
        start: The value of each of those columns when it is not picked.
        lower: The lower bounds of all the columns.
        upper: The upper bounds of all the columns.
    """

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
        """For each subset (a row of ``picks``), False if it surely violates the constraint."""
        spans: list[Array] = []
        for node in self._nodes:
            args = [spans[k] for k in node.args]
            span = _call(node, args) if isinstance(node, Call) else node.span(picks, args)
            span = span + np.array([[-BatchParams.margin], [BatchParams.margin]]) * np.abs(span)
            spans.append(np.where(np.isnan(span), [[-INF], [INF]], span))
        low, high = spans[-1]
        return (low <= self.row.high + BatchParams.margin) & (
            high >= self.row.low - BatchParams.margin
        )


class _Polynomial:
    """A ``Sum`` node, tabulated so that its span for a subset takes only a few look-ups.

    Attributes:
        base: An interval for the node's polynomial when nothing is picked.
        places: The table index for each pick.
        each: The change in the polynomial that each single pick causes, by table index.
        pairs: The further change for each pair of picks, as a flattened square table, or None.
    """

    def __init__(self, node: Sum, flipped: Indices, start: bool, lower: Array, upper: Array):
        self.args = node.args
        self.weights = node.weights
        used = np.intersect1d(node.used, flipped)
        # The last table index changes nothing. It serves for columns that the node does not use,
        # and for the pick -1.
        place = np.full(len(lower), len(used))
        place[used] = np.arange(len(used))
        self.places = np.append(place[flipped], len(used))
        picked = place < len(used)
        known = picked | (lower == upper)
        sign = -1.0 if start else 1.0
        z = np.where(picked, float(start), np.where(known, lower, 0.0))

        single = known[node.columns]
        both = known[node.left] & known[node.right]
        both &= len(used) <= BatchParams.most_paired
        rest = Sum(
            0.0,
            node.columns[~single],
            node.linear[~single],
            node.left[~both],
            node.right[~both],
            node.quadratic[~both],
            (),
            (),
        )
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
        self.base += np.array([-1.0, 1.0]) * (1e-11 * size + BatchParams.margin * np.abs(ends))

        terms = np.concatenate((sign * a, sign * q * z[j], sign * q * z[i], q * (i == j)))
        self.each = np.bincount(place[np.concatenate((c, i, j, i))], terms, len(used) + 1)
        self.each[-1] = 0.0
        self.pairs = None
        if (joint := picked[i] & picked[j] & (i != j)).any():
            pairs = np.zeros((len(used) + 1,) * 2)
            np.add.at(pairs, (place[i[joint]], place[j[joint]]), q[joint])
            self.pairs = (pairs + pairs.T).ravel()

    def span(self, picks: Small, args: list[Array]) -> Array:
        """The node's span for these subsets, given the spans of its arguments."""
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
    """The span of a ``Call`` node, given its arguments' spans. NaN means that no bound is known."""
    if node.name == "max":
        return np.max(args, axis=0)
    if node.name == "mul":
        values = np.array([times(u, v) for u in args[0] for v in args[1]])
    elif node.name in _UNSUPPORTED or (g := function(node.name, node.exponent)).periodic:
        return np.full_like(args[0], np.nan)
    else:
        # The function is monotone on each side of zero, so its extremes are at the ends or at zero.
        # The sign of a zero selects the side from which a pole is approached.
        low, high = np.clip(args[0], *g.domain)
        inside = (low <= 0) & (high >= 0)
        zeros = np.where(inside & (low < 0), -0.0, low), np.where(inside, 0.0, low)
        values = g.f(np.array([low, high, *zeros]))
    return np.array([values.min(axis=0), values.max(axis=0)])
