"""An expression as a flat list of plain nodes, and its range over a box.

A node names its arguments by their places in the list, which come before its own. So no pass
recurses, and a shared subexpression is visited once.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.nonlinear.algebra import Expression, Operation, call, combine
from pyomo_mesp.constraints.nonlinear.functions import (
    INF,
    ROUNDING,
    Interval,
    function,
    hull,
    image,
)
from pyomo_mesp.support.arrays import Array, Indices


class Sum(NamedTuple):
    """``constant + linear @ z[columns] + quadratic @ (z[left] * z[right]) + weights @ args``."""

    constant: float
    columns: Indices
    linear: Array
    left: Indices
    right: Indices
    quadratic: Array
    args: tuple[int, ...]
    weights: tuple[float, ...]

    @property
    def used(self) -> Indices:
        return np.concatenate((self.columns, self.left, self.right))


class Call(NamedTuple):
    """Any other operation.

    The names are those of ``functions.function``; ``mul``, ``power`` (a variable exponent),
    ``max``, ``floor`` and ``if`` (condition, then, else); and ``le``, ``lt`` and ``eq`` of the
    argument with zero, which give 0 or 1.
    """

    name: str
    args: tuple[int, ...]
    exponent: float


Tape = tuple[Sum | Call, ...]


def flatten(root: Expression) -> Tape:
    """The tape of an expression. Its last node is the whole."""
    tape: list[Sum | Call] = []
    place: dict[Expression | Operation, int] = {}
    stack: list[Expression | Operation] = [root]
    while stack:
        item = stack[-1]
        children = item.args if isinstance(item, Operation) else tuple(item.terms)
        if waiting := [child for child in children if child not in place]:
            stack += waiting
            continue
        if stack.pop() in place:
            continue
        args = tuple(place[child] for child in children)
        if isinstance(item, Operation):
            tape.append(Call(item.name, args, item.exponent))
        elif [*item.terms.values()] == [1] and not (item.constant or item.linear or item.quadratic):
            if item is not root:
                place[item] = args[0]
            continue
        else:
            tape.append(as_sum(item, args))
        place[item] = len(tape) - 1
    return tuple(tape)


def unflatten(tape: Tape) -> Expression:
    """The expression of a tape."""
    forms: list[Expression] = []
    for node in tape:
        args = [forms[k] for k in node.args]
        if isinstance(node, Call):
            forms.append(call(node.name, *args, exponent=node.exponent))
        else:
            forms.append(combine([(1.0, polynomial(node)), *zip(node.weights, args, strict=True)]))
    return forms[-1]


def polynomial(node: Sum) -> Expression:
    """The node without its arguments."""
    pairs = zip(node.left.tolist(), node.right.tolist(), strict=True)
    return Expression(
        node.constant,
        dict(zip(node.columns.tolist(), node.linear.tolist(), strict=True)),
        dict(zip(pairs, node.quadratic.tolist(), strict=True)),
        bulk=abs(node.constant),
    )


def as_sum(form: Expression, args: tuple[int, ...] = ()) -> Sum:
    left, right = np.array([*form.quadratic], np.intp).reshape(-1, 2).T.copy()
    return Sum(
        float(form.constant),
        np.array([*form.linear], np.intp),
        np.array([*form.linear.values()], float),
        left,
        right,
        np.array([*form.quadratic.values()], float),
        args,
        tuple(form.terms.values()),
    )


def ranges(tape: Tape, lower: Array, upper: Array, point: bool = False) -> list[Interval | None]:
    """For each node, an interval that holds its values on the box; None if it has none.

    With ``point``, the box is one point and its uncertainty. A jump or a pole that lies within
    that uncertainty then counts as hit exactly.
    """
    spans: list[Interval | None] = []
    for node in tape:
        args = [spans[k] for k in node.args]
        known = [span for span in args if span is not None]
        if isinstance(node, Call) and node.name == "if":
            taken = [args[k] for k in branches(args[0])]
            ends = [end for span in taken if span for end in span]
            spans.append((min(ends), max(ends)) if ends else None)
        elif len(known) < len(args):
            spans.append(None)
        elif isinstance(node, Sum):
            spans.append(_sum(node, known, lower, upper, point))
        else:
            spans.append(_call(node, known, point))
    return spans


def branches(condition: Interval | None) -> tuple[int, ...]:
    """Which arguments of an ``if`` can be its value."""
    if condition is None:
        return ()
    if condition == (0, 0):
        return (2,)
    return (1, 2) if condition[0] <= 0 <= condition[1] else (1,)


def times(a: Array, b: Array) -> Array:
    """The product, with zero times infinity as zero."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _sum(node: Sum, args: list[Interval], lower: Array, upper: Array, point: bool) -> Interval:
    ends = [np.array([lower[node.columns], upper[node.columns]]) * node.linear]
    if args:
        ends.append(np.array(args).T * node.weights)
    i = node.left
    j = node.right
    q = node.quadratic
    if len(q) and point:
        # Term by term, the uncertainty of a multiplied-out square would be far overstated.
        z = (lower + upper) / 2
        size = len(lower)
        gradient = np.bincount(node.used, np.concatenate((node.linear, q * z[j], q * z[i])), size)
        terms = np.append(node.linear * z[node.columns], q * z[i] * z[j])
        radius = np.abs(gradient) @ (upper - z)
        ends[0] = np.column_stack(([terms, terms], [-radius, radius]))
    elif len(q):
        corners = np.array([times(a[i], b[j]) for a in (lower, upper) for b in (lower, upper)])
        least = corners.min(axis=0)
        ends.append(np.array([np.where(i == j, np.maximum(least, 0), least), corners.max(0)]) * q)
    first, second = np.hstack((*ends, [[node.constant]] * 2))
    low = -_sum_up(-np.minimum(first, second))
    return low, _sum_up(np.maximum(first, second))


def _sum_up(terms: Array) -> float:
    size = float(np.abs(terms).sum())
    if size < 1e15 and (terms == np.rint(terms)).all():
        return float(terms.sum())
    total = float(terms.sum()) + ROUNDING * size
    return INF if math.isnan(total) else total


def _product(a: Interval, b: Interval) -> Interval:
    return hull(u * v if u and v else 0.0 for u in a for v in b)


def _call(node: Call, args: list[Interval], point: bool) -> Interval | None:
    low, high = args[0]
    match node.name:
        case "mul":
            return _product(*args)
        case "max":
            return max(span[0] for span in args), max(span[1] for span in args)
        case "floor":
            return float(np.floor(high if point else low)), float(np.floor(high))
        case "le" | "lt" | "eq":
            if point and low <= 0 <= high:
                low = high = 0.0
            always, sometimes = {
                "le": (high <= 0, low <= 0),
                "lt": (high < 0, low < 0),
                "eq": (low == high == 0, low <= 0 <= high),
            }[node.name]
            return float(always), float(sometimes)
        case "power":
            return _power(args[0], args[1], point)
    return image(function(node.name, node.exponent), args[0], point)


def _power(base: Interval, exponent: Interval, point: bool) -> Interval | None:
    if point and exponent[0] <= (whole := float(np.floor(exponent[1]))):
        exponent = whole, whole
    if exponent[0] == exponent[1]:
        return image(function("pow", exponent[0]), base, point)
    if point:
        if base[1] < 0 or (base[0] <= 0 and exponent[0] < 0):
            return None
    elif base[0] < 0:
        return -INF, INF
    return hull(np.power(max(u, 0.0) + 0.0, p) for u in base for p in exponent)
