"""A nonlinear constraint on z = (x, y), as plain data that can be checked, bounded and cut."""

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
from pyomo_mesp.problem.region import FEASIBILITY
from pyomo_mesp.support.arrays import Array, Mask

# A cut must be violated by this much, once normalised, to be worth adding.
_VIOLATION = 1e-11
# The relative accuracy of variables that were found by cutting planes.
_CUT_OUT = 1e-7


class Linear(NamedTuple):
    """``low <= a @ z <= high``, with sides that may be off by ``noise``."""

    a: Array
    low: float
    high: float
    noise: float = 0.0


class NonlinearRow:
    """``low <= body(z) <= high``. A point at which the body is undefined does not satisfy it.

    Attributes:
        name: The constraint's name in the user's model.
        columns: The entries of z that it uses, in order.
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
        """The same row on ``z / units``."""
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
        return _middle(ranges(self.tape, z, z, point=True)[-1])

    @np.errstate(all="ignore")
    def raw_value(self, z: Array) -> float:
        """The same as ``value``, except that what rounding leaves of a zero is kept."""
        span = ranges(self.tape, z, z, point=True)[-1]
        return np.nan if span is None else (span[0] + span[1]) / 2

    @np.errstate(all="ignore")
    def accepts(self, z: Array, units: Array | None = None) -> bool:
        """Whether z meets the row well enough to be returned. See ``Program.excess`` for units."""
        solved = units is not None and bool(units[self.columns].any())
        if not (self.satisfied(z, _CUT_OUT, units) if solved else self.satisfied(z)):
            return False
        if (span := ranges(self.tape, z, z, point=True)[-1]) is None:
            return False
        # The span allows ten times the few units in the last place that a user may see.
        value = (span[0] + span[1]) / 2
        allowed = max(MOST_MISSED, (span[1] - span[0]) / 20)
        return not (value < self.low - allowed or value > self.high + allowed)

    @np.errstate(all="ignore")
    def satisfied(self, z: Array, tol: float = FEASIBILITY, units: Array | None = None) -> bool:
        """Whether the row holds at z, up to rounding and a change of ``tol`` in its fractions.

        Whole entries are taken as exact. The others come from a solver, so they are not.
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
        """Rows ``a @ z <= b`` that z violates, with a largest coefficient near 1.

        They hold at every point of the box that satisfies this row and is whole where
        ``integer`` says so. If there is no such point, the cut may be ``0 <= -1``.
        """
        if not self.possible(lower, upper):
            return [(np.zeros(len(z)), -1.0)]
        box = Box(np.clip(z, lower, upper), lower, upper, np.asarray(integer, bool))
        for nudge in (1e-2, 1e-5, 1e-10):
            envelope = Envelope(self.tape, box, nudge)
            planes = list(envelope.domain())
            for sign, side in ((1.0, self.high), (-1.0, -self.low)):
                if side < INF:
                    limit = box.constant(side + ROUNDING * abs(side))
                    planes.append(envelope.below(len(self.tape) - 1, sign) - limit)
                    planes += envelope.product_cut(sign, side)
            found = []
            for plane in planes:
                if np.isfinite(plane).all():
                    largest = np.abs(plane[:-1]).max() or abs(plane[-1])
                    plane = np.ldexp(plane, unit_exponent(largest))
                    if _VIOLATION < plane[:-1] @ z + plane[-1] < INF:
                        found.append((plane[:-1], -float(plane[-1])))
            if found or all(isinstance(node, Sum) for node in self.tape) or self.satisfied(z, 0.0):
                break
        return found

    @np.errstate(all="ignore")
    def linear_in(self, z: Array, free: Mask) -> Linear | None:
        """The row as ``low <= a @ z <= high``, with the columns that are not free set as in z.

        ``a`` is as long as z, zero outside ``free``, and normalised. None if it is not linear.
        A row that these values violate or leave undefined comes back as ``1 <= 0 <= 1``.
        """
        z = np.where(free, 0.0, z)
        spans = ranges(self.tape, z, z, point=True)
        # Each node's plane, or its value if no free column is in it, or None if it is nonlinear.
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
        # With the free columns at zero, the body is the constant, and its span that one's error.
        first, last = spans[-1] or (0.0, 0.0)
        side = max((abs(end) for end in (self.low, self.high) if abs(end) < INF), default=0.0)
        noise = np.ldexp((last - first) / 2 + DATA_ROUNDING * inexact_number(side), exponent)
        return Linear(np.ldexp(plane[:-1], exponent), float(low), float(high), float(noise))

    def nonlinear_columns(self, free: Mask) -> list[int]:
        """The free columns in which the row stays nonlinear once the others are set."""
        inside: list[set[int]] = []
        found: set[int] = set()
        for node in self.tape:
            args = [inside[k] for k in node.args]
            inside.append(set().union(*args))
            if isinstance(node, Sum):
                inside[-1].update(node.used[free[node.used]].tolist())
                both = free[node.left] & free[node.right]
                found.update(node.left[both].tolist(), node.right[both].tolist())
            elif node.name == "if":
                # Once its condition is set, a choice is as linear as its branches.
                found |= args[0]
            elif node.name != "mul" or all(args):
                found |= inside[-1]
        return sorted(found)

    def _meets(self, span: Interval | None) -> bool:
        if span is None or self.low == INF or self.high == -INF:
            return False
        low = self.low - ROUNDING * abs(self.low)
        high = self.high + ROUNDING * abs(self.high)
        return not (span[1] < low or span[0] > high or low > high)

    def _holds(self, span: Interval | None) -> bool:
        if span is not None and not span[1] - span[0] < INF:
            # After an overflow, only a verdict on the whole range can be trusted.
            return self.low <= span[0] and span[1] <= self.high
        return self._meets(span)


def separate(
    rows: Sequence[NonlinearRow], z: Array, lower: Array, upper: Array, integer: Mask
) -> tuple[Array, Array]:
    """Rows A z <= b that z violates, valid for the feasible points between the bounds."""
    cuts = [cut for row in rows for cut in row.cuts(z, lower, upper, integer)]
    return np.array([a for a, _ in cuts]).reshape(-1, len(z)), np.array([b for _, b in cuts])


def _middle(span: Interval | None) -> float:
    if span is None:
        return np.nan
    return 0.0 if span[0] <= 0 <= span[1] else float(span[0] + span[1]) / 2


def _linear_sum(node: Sum, args: list[Array | float | None], z: Array, free: Mask) -> Array | None:
    i = node.left
    j = node.right
    q = node.quadratic
    if (free[i] & free[j]).any():
        return None
    # Columns that are set count towards the constant, which is the plane's last entry.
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
    # What cancels to rounding is dropped, lest normalising blow it up.
    return np.where(np.abs(plane) < ROUNDING * size, 0.0, plane)
