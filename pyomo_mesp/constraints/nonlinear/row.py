"""A nonlinear constraint (row) as plain data that can be evaluated, bounded and linearised.

z is the vector of all the variables (columns). A column is *free* if it is not fixed. A *box* is a
lower and an upper bound on each column. The row's expression, its *body*, is stored as a *tape*: a
list of nodes, of which the last is the whole body. A *span* is an interval that contains a node's
value, or None if that is undefined. A *plane* is an array p that stands for ``p[:-1] @ z + p[-1]``.
A *cut* is a linear inequality that holds at every point of the box that meets the row and the
integrality.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.arithmetic import (
    DATA_ROUNDING,
    MOST_MISSED,
    inexact_number,
    unit_exponent,
)
from pyomo_mesp.constraints.nonlinear.algebra import Expression
from pyomo_mesp.constraints.nonlinear.envelope import Envelope
from pyomo_mesp.constraints.nonlinear.functions import INF, ROUNDING, Interval
from pyomo_mesp.constraints.nonlinear.quadratic import Box
from pyomo_mesp.constraints.nonlinear.tape import Call, Sum, branches, flatten, ranges
from pyomo_mesp.problem.region import RegionParams
from pyomo_mesp.support.arrays import Array, Mask


class NonlinearRowParams:
    """The tolerances for nonlinear rows.

    Attributes:
        least_violation: A cut is returned only if the point violates it by more than this, after
            the cut is scaled to have a largest coefficient near 1.
        solved_accuracy: The relative error that ``accepts`` allows in a row's fractional values, if
            the row has any continuous variable whose value was computed and not given.
    """

    least_violation = 1e-11
    solved_accuracy = 1e-7


class Linear(NamedTuple):
    """The linear constraint ``low <= a @ z <= high``, whose limits may be off by ``noise``."""

    a: Array
    low: float
    high: float
    noise: float = 0.0


class NonlinearRow:
    """The constraint ``low <= body(z) <= high``. A point where the body is undefined violates it.

    Attributes:
        name: The constraint's name in the user's model.
        tape: The body, as a tape.
        columns: The sorted indices of the entries of z that the body uses.
    """

    def __init__(self, name: str, body: Expression, low: float = -INF, high: float = INF) -> None:
        self.name = name
        self.low = float(low)
        self.high = float(high)
        self.tape = flatten(body)
        used = [node.used for node in self.tape if isinstance(node, Sum)]
        self.columns: list[int] = np.unique(np.concatenate(used)).tolist()

    def __repr__(self) -> str:
        nodes = [[np.asarray(part).tolist() for part in node] for node in self.tape]
        digest = hashlib.sha256(repr(nodes).encode()).hexdigest()
        return f"NonlinearRow({self.name!r}, {self.low!r} <= {digest} <= {self.high!r})"

    def in_units(self, units: Array) -> NonlinearRow:
        """The equivalent row in the scaled variables ``z / units``."""
        scaled = copy(self)
        scaled.tape = tuple(
            node._replace(
                linear=node.linear * units[node.columns],
                quadratic=node.quadratic * units[node.left] * units[node.right],
            )
            if isinstance(node, Sum)
            else node
            for node in self.tape
        )
        return scaled

    @np.errstate(all="ignore")
    def value(self, z: Array) -> float:
        """The body's value at z.

        It is 0 if it is within rounding of 0, and NaN if it is undefined.
        """
        return _middle(ranges(self.tape, z, z, point=True)[-1])

    @np.errstate(all="ignore")
    def raw_value(self, z: Array) -> float:
        """The body's value at z, or NaN if it is undefined. Tiny values are not set to zero."""
        span = ranges(self.tape, z, z, point=True)[-1]
        return np.nan if span is None else (span[0] + span[1]) / 2

    @np.errstate(all="ignore")
    def accepts(self, z: Array, units: Array | None = None) -> bool:
        """Whether z meets the row accurately enough to be reported to the user as feasible.

        This is ``satisfied`` plus a limit on the absolute violation. ``units`` has the typical size
        of each continuous variable whose value a solver computed, and zero for every other
        variable.
        """
        solved = units is not None and bool(units[self.columns].any())
        if not (
            self.satisfied(z, NonlinearRowParams.solved_accuracy, units)
            if solved
            else self.satisfied(z)
        ):
            return False
        if (span := ranges(self.tape, z, z, point=True)[-1]) is None:
            return False
        # The span's half-width is about ten times the rounding error that a user would see in the
        # body, so allow a tenth of it.
        value = (span[0] + span[1]) / 2
        allowed = max(MOST_MISSED, (span[1] - span[0]) / 20)
        return not (value < self.low - allowed or value > self.high + allowed)

    @np.errstate(all="ignore")
    def satisfied(
        self, z: Array, tol: float = RegionParams.feasibility, units: Array | None = None
    ) -> bool:
        """Whether the row may hold, within rounding, if z's fractional entries move a little.

        Whole entries are taken as exact. Any other entry may move by ``tol`` times the larger of
        its size and its unit, which is 1 by default.
        """
        z = np.asarray(z, float)
        if not np.isfinite(z[self.columns]).all():
            return False
        if self._holds(ranges(self.tape, z, z, point=True)[-1]):
            return True
        floor = 1.0 if units is None else units
        radius = np.where(z == np.rint(z), 0.0, tol * np.maximum(np.abs(z), floor))
        return bool(radius[self.columns].any()) and self._holds(
            ranges(self.tape, z - radius, z + radius, point=True)[-1]
        )

    @np.errstate(all="ignore")
    def possible(self, lower: Array, upper: Array) -> bool:
        """False only if it is certain that no point of the box satisfies the row."""
        return self._meets(ranges(self.tape, lower, upper)[-1])

    @np.errstate(all="ignore")
    def cuts(
        self, z: Array, lower: Array, upper: Array, integer: Mask
    ) -> list[tuple[Array, float]]:
        """Linear cuts ``a @ z <= b`` that z violates, as pairs (a, b) scaled so that a is near 1.

        The cuts hold at every point of the box that satisfies this row and is whole in the
        ``integer`` columns. If there is no such point, the cut may be ``0 <= -1``.
        """
        if not self.possible(lower, upper):
            return [(np.zeros(len(z)), -1.0)]
        box = Box(np.clip(z, lower, upper), lower, upper, np.asarray(integer, bool))
        # ``nudge`` keeps tangents away from points of infinite slope. Reduce it until a cut is
        # found.
        for nudge in (1e-2, 1e-5, 1e-10):
            envelope = Envelope(self.tape, box, nudge)
            planes = list(envelope.domain())
            for sign, side in ((1.0, self.high), (-1.0, -self.low)):
                if side < INF:
                    limit = box.constant(side + ROUNDING * abs(side))
                    planes.append(envelope.below(len(self.tape) - 1, sign) - limit)
                    planes += envelope.product_cut(sign, side)
            cuts = []
            for plane in planes:
                if np.isfinite(plane).all():
                    largest = np.abs(plane[:-1]).max() or abs(plane[-1])
                    plane = np.ldexp(plane, unit_exponent(largest))
                    if NonlinearRowParams.least_violation < plane[:-1] @ z + plane[-1] < INF:
                        cuts.append((plane[:-1], -float(plane[-1])))
            if cuts or all(isinstance(node, Sum) for node in self.tape) or self.satisfied(z, 0.0):
                break
        return cuts

    @np.errstate(all="ignore")
    def linear_in(self, z: Array, free: Mask) -> Linear | None:
        """The row as a linear constraint on the free columns, or None if it is not linear in them.

        The other columns take their values in z. The result's ``a`` is as long as z, is zero
        outside ``free``, and has a largest coefficient near 1. If the fixed values alone violate
        the row or leave it undefined, the result is the infeasible constraint ``1 <= 0 <= 1``.
        """
        z = np.where(free, 0.0, z)
        spans = ranges(self.tape, z, z, point=True)
        # For each node: a float if it is constant, a plane if it is linear, or None if it is
        # neither.
        forms: list[Array | float | None] = []
        for node, span in zip(self.tape, spans, strict=True):
            args = [forms[k] for k in node.args]
            if all(isinstance(arg, float) for arg in args) and (
                isinstance(node, Call) or not free[node.used].any()
            ):
                forms.append(_middle(span))
            elif isinstance(node, Sum):
                forms.append(_linear_sum(node, args, z, free))
            elif node.name == "if" and isinstance(args[0], float):
                taken = branches(spans[node.args[0]])
                forms.append(args[taken[0]] if taken else np.nan)
            elif node.name == "mul" and any(isinstance(arg, float) for arg in args):
                forms.append(None if args[0] is None or args[1] is None else args[0] * args[1])
            else:
                forms.append(None)
        if (plane := forms[-1]) is None:
            return None
        if isinstance(plane, float) or not plane[:-1].any() or not np.isfinite(plane).all():
            met = self._holds(spans[-1]) and bool(np.isfinite(plane).all())
            return Linear(np.zeros(len(z)), *((-INF, INF) if met else (1.0, 1.0)))
        exponent = unit_exponent(np.abs(plane[:-1]).max())
        low, high = np.ldexp(np.array([self.low, self.high]) - plane[-1], exponent)
        # With the free columns at zero, the body equals the plane's constant. So the body's span
        # there gives the rounding error of that constant.
        first, last = spans[-1] or (0.0, 0.0)
        side = max((abs(end) for end in (self.low, self.high) if abs(end) < INF), default=0.0)
        noise = np.ldexp((last - first) / 2 + DATA_ROUNDING * inexact_number(side), exponent)
        return Linear(np.ldexp(plane[:-1], exponent), float(low), float(high), float(noise))

    def nonlinear_columns(self, free: Mask) -> list[int]:
        """The free columns that appear in nonlinear terms, once all other columns are fixed."""
        node_columns: list[set[int]] = []
        nonlinear: set[int] = set()
        for node in self.tape:
            args = [node_columns[k] for k in node.args]
            node_columns.append(set().union(*args))
            if isinstance(node, Sum):
                node_columns[-1].update(node.used[free[node.used]].tolist())
                both = free[node.left] & free[node.right]
                nonlinear.update(node.left[both].tolist(), node.right[both].tolist())
            elif node.name == "if":
                # Only the condition's columns count: with those fixed, an ``if`` is just one
                # branch.
                nonlinear |= args[0]
            elif node.name != "mul" or all(args):
                nonlinear |= node_columns[-1]
        return sorted(nonlinear)

    def _meets(self, span: Interval | None) -> bool:
        """Whether some value in the span lies between the row's limits, allowing for rounding."""
        if span is None or self.low == INF or self.high == -INF:
            return False
        low = self.low - ROUNDING * abs(self.low)
        high = self.high + ROUNDING * abs(self.high)
        return not (span[1] < low or span[0] > high or low > high)

    def _holds(self, span: Interval | None) -> bool:
        """Whether the body's span at a point meets the limits or, if infinite, lies within them."""
        if span is not None and not span[1] - span[0] < INF:
            # The span is infinite after an overflow, so require all of it to be within the limits.
            return self.low <= span[0] and span[1] <= self.high
        return self._meets(span)


def separate(
    rows: Sequence[NonlinearRow], z: Array, lower: Array, upper: Array, integer: Mask
) -> tuple[Array, Array]:
    """The cuts of all these rows that z violates, as the matrix and right side of ``A z <= b``.

    The cuts hold at every feasible point of the box.
    """
    cuts = [cut for row in rows for cut in row.cuts(z, lower, upper, integer)]
    return np.array([a for a, _ in cuts]).reshape(-1, len(z)), np.array([b for _, b in cuts])


def _middle(span: Interval | None) -> float:
    """The span's midpoint, or 0 if the span contains 0, or NaN if there is no span."""
    if span is None:
        return np.nan
    return 0.0 if span[0] <= 0 <= span[1] else float(span[0] + span[1]) / 2


def _linear_sum(node: Sum, args: list[Array | float | None], z: Array, free: Mask) -> Array | None:
    """The plane of a ``Sum`` node in the free columns, or None if it is not linear in them."""
    i = node.left
    j = node.right
    q = node.quadratic
    if (free[i] & free[j]).any():
        return None
    # Terms with only fixed columns go into the constant, which is the plane's last entry.
    slot = np.where(free, np.arange(len(z)), len(z))
    factor = np.where(free, 1.0, z)
    slots = np.concatenate((slot[node.columns], np.minimum(slot[i], slot[j]), [len(z)]))
    terms = np.concatenate(
        (node.linear * factor[node.columns], q * factor[i] * factor[j], [node.constant])
    )
    plane, size = (np.bincount(slots, part).astype(float) for part in (terms, np.abs(terms)))
    for weight, arg in zip(node.weights, args, strict=True):
        if arg is None:
            return None
        where = slice(-1 if isinstance(arg, float) else 0, None)
        plane[where] += weight * arg
        size[where] += np.abs(weight * arg)
    # Set to zero any coefficient that cancels to rounding error, or later scaling would magnify it.
    return np.where(np.abs(plane) < ROUNDING * size, 0.0, plane)
