"""Functions g of one variable u: their ranges over an interval, and lines that lie below them.

A *span* is an interval (low, high). Infinite values are meaningful here, so callers must silence
NumPy's floating-point warnings.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

# A generous bound on the relative rounding error of one operation.
ROUNDING = 1e-14
INF = math.inf
# A number close to the largest finite float.
_HUGE = 1e308

Interval = tuple[float, float]


class Function(NamedTuple):
    """A function that is monotone, and either convex or concave, between its *breaks*.

    The breaks are all the multiples of pi/2 if the function is periodic, and otherwise only 0.

    Attributes:
        f: The function itself.
        slope: Its derivative.
        bend: A function with the same sign as its second derivative.
        domain: The closed interval outside which it is undefined.
        poles: The points at which it is infinite. Those of the tangent are handled separately.
        periodic: Whether it is the sine, the cosine or the tangent.
    """

    f: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    bend: Callable[[Any], Any]
    domain: Interval = (-INF, INF)
    poles: tuple[float, ...] = ()
    periodic: bool = False


FUNCTIONS = {
    "exp": Function(np.exp, np.exp, lambda u: 1),
    "log": Function(np.log, np.reciprocal, lambda u: -1, (0.0, INF), (0.0,)),
    "abs": Function(np.abs, np.sign, lambda u: 1),
    "sin": Function(np.sin, np.cos, lambda u: -np.sin(u), periodic=True),
    "cos": Function(np.cos, lambda u: -np.sin(u), lambda u: -np.cos(u), periodic=True),
    "tan": Function(np.tan, lambda u: np.cos(u) ** -2, np.tan, periodic=True),
    "sinh": Function(np.sinh, np.cosh, np.sign),
    "cosh": Function(np.cosh, np.sinh, lambda u: 1),
    "tanh": Function(np.tanh, lambda u: np.cosh(u) ** -2, np.negative),
    "asin": Function(np.arcsin, lambda u: 1 / np.sqrt(1 - u * u), np.sign, (-1.0, 1.0)),
    "acos": Function(np.arccos, lambda u: -1 / np.sqrt(1 - u * u), np.negative, (-1.0, 1.0)),
    "atan": Function(np.arctan, lambda u: 1 / (1 + u * u), np.negative),
    "asinh": Function(np.arcsinh, lambda u: 1 / np.sqrt(u * u + 1), np.negative),
    "acosh": Function(np.arccosh, lambda u: 1 / np.sqrt(u * u - 1), lambda u: -1, (1.0, INF)),
    "atanh": Function(
        np.arctanh, lambda u: np.reciprocal(1 - u * u), np.sign, (-1.0, 1.0), (-1.0, 1.0)
    ),
}


def function(name: str, p: float = 0.0) -> Function:
    """The function of that name, where ``"pow"`` raises to the power p."""
    if name != "pow":
        return FUNCTIONS[name]
    return Function(
        lambda u: np.power(u, p),
        lambda u: p * np.power(u, p - 1),
        lambda u: p * (p - 1) * np.sign(u) ** p,
        (-INF if p.is_integer() else 0.0, INF),
        (0.0,) if p < 0 else (),
    )


def hull(values: Iterable[float]) -> Interval:
    """An interval that contains the values, widened to allow for their rounding errors."""
    ends = [float(value) for value in values]
    low = min(*ends, _HUGE)
    high = max(*ends, -_HUGE)
    return low - _error(low), high + _error(high)


def _error(value: float) -> float:
    """The allowance for rounding error in one value."""
    # Treat small whole numbers as exact, so that comparisons of binary variables can be decided.
    return 0.0 if abs(value) < 1e9 and value.is_integer() else ROUNDING * abs(value)


def pieces(g: Function, span: Interval) -> list[Interval] | None:
    """The part of the span that is within g's domain, as intervals split at g's breaks.

    For a periodic g, the result is None if the span covers two turns or more, is very far from
    zero, or contains a pole of the tangent.
    """
    low = max(span[0], g.domain[0])
    high = min(span[1], g.domain[1])
    if low > high or (low == high and low in g.poles):
        return []
    breaks = [0.0]
    if g.periodic:
        if not (high - low < 4 * math.pi and abs(low) < 1e6):
            return None
        first = low / math.pi * 2 - 1e-9
        last = high / math.pi * 2 + 1e-9
        turns = range(math.ceil(first), math.floor(last) + 1)
        if g.f is np.tan and any(k % 2 for k in turns):
            return None
        breaks = [k * math.pi / 2 for k in turns]
    ends = [low, *(u for u in breaks if low < u < high), high]
    # The sign of a zero tells from which side a pole is approached.
    return [(a + 0.0, -0.0 if a < 0 == b else b + 0.0) for a, b in pairwise(ends)]


def image(g: Function, span: Interval, point: bool) -> Interval | None:
    """An interval that contains g's values on the span, or None if g is undefined on all of it.

    With ``point``, the span stands for one number and its rounding error. The result is then None
    if the span contains a pole.
    """
    parts = pieces(g, span)
    if parts is None:
        if g.f is np.tan:
            return None if point else (-INF, INF)
        if not point:
            return -1.0, 1.0
        value = float(g.f(span[0]))
        error = span[1] - span[0] + ROUNDING
        return (value - error, value + error) if error < 1e-3 else None
    if not parts or (point and any(span[0] <= pole <= span[1] for pole in g.poles)):
        return None
    return hull(g.f(u) for part in parts for u in part)


def lines(
    g: Function, sign: float, span: Interval, near: Iterable[float], nudge: float
) -> Iterator[tuple[float, float]]:
    """Yield lines (m, c) such that ``sign * g(u) >= m u + c`` wherever g is defined on the span.

    The slopes are those of the tangents at the points ``near``, and that of the chord if
    ``sign * g`` is not convex. A tangent that would be vertical at an end is taken ``nudge``
    further inside, or that share of the width on a piece narrower than 1.
    """
    parts = pieces(g, span)
    if not parts:
        return
    low = parts[0][0]
    high = parts[-1][1]
    convex = [sign * g.bend(_inside(a, b)) > 0 for a, b in parts]

    def tangent_point(u: float, a: float, b: float) -> float:
        """The point of [a, b] that is nearest to u, moved away from an end of infinite slope."""
        t = min(max(u, a), b)
        step = nudge * min(b - a, 1.0)
        if t < a + step and not np.isfinite(g.slope(a)) and np.isfinite(a):
            return a + step
        return b - step if t > b - step and not np.isfinite(g.slope(b)) and np.isfinite(b) else t

    for u in near:
        tangents = [tangent_point(u, a, b) for a, b in parts]
        slopes = {
            sign * g.slope(t) for t, is_convex in zip(tangents, convex, strict=True) if is_convex
        }
        if low < high and not all(convex):
            slopes.add(sign * (g.f(high) - g.f(low)) / (high - low))
        for m in filter(np.isfinite, slopes):
            # Find a valid intercept. ``sign * g`` lies above its tangent on a convex piece, and
            # above its chord on a concave piece.
            anchor = next((t for t in tangents if sign * g.slope(t) == m), None)
            if all(convex) and anchor is not None and not (low < 0 < high and g.poles == (0.0,)):
                floors = [_sum_down(sign * g.f(anchor), -m * anchor)]
            else:
                floors = []
                for part, t, is_convex in zip(parts, tangents, convex, strict=True):
                    for end in part:
                        at = t if is_convex else end
                        rise = sign * g.slope(t) - m if is_convex else 0.0
                        floors.append(_sum_down(sign * g.f(at), -m * at, rise and rise * (end - t)))
            if np.isfinite(c := np.min(floors)):
                yield float(m), float(c)


def _sum_down(*terms: float) -> float:
    """A lower bound on the sum of the terms that allows for rounding."""
    total = sum(terms)
    return total if total == INF else total - ROUNDING * sum(map(abs, terms))


def _inside(a: float, b: float) -> float:
    """A point inside [a, b], at most 1 from whichever end is nearer to zero."""
    step = min((b - a) / 2, 1.0)
    return a + step if abs(a) <= abs(b) else b - step
