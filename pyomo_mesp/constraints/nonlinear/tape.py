"""An expression stored as a *tape*, which is a flat list of nodes, and its range over a box.

z is the vector of all the variables (columns). A *box* is a lower and an upper bound on each, and a
*span* is an interval (low, high). A node refers to its arguments, ``args``, by their positions in
the tape, which come before its own. So no pass over a tape needs recursion, and a shared
subexpression is visited once.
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
    """A node that is a polynomial of degree at most two in z, plus a weighted sum of other nodes.

    Its value is ``constant + linear @ z[columns] + quadratic @ (z[left] * z[right])``, plus
    ``weights`` times the values of the nodes ``args``.
    """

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
        """The columns in the node's linear and quadratic terms, possibly with repeats."""
        return np.concatenate((self.columns, self.left, self.right))


class Call(NamedTuple):
    """A node that applies the operation ``name`` to the nodes ``args``.

    The name is a key of ``functions.FUNCTIONS``, such as ``exp``, or one of these: ``pow`` (to the
    constant ``exponent``), ``power`` (base, exponent), ``mul``, ``max``, ``floor``, ``if``
    (condition, then, else), and the comparisons ``le``, ``lt`` and ``eq``. A comparison tests its
    one argument against zero, and gives 0 or 1.
    """

    name: str
    args: tuple[int, ...]
    exponent: float


Tape = tuple[Sum | Call, ...]


def flatten(root: Expression) -> Tape:
    """Convert an expression to a tape, whose last node is the whole expression."""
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
            # This expression only wraps one operation, so it needs no node of its own.
            if item is not root:
                place[item] = args[0]
            continue
        else:
            tape.append(as_sum(item, args))
        place[item] = len(tape) - 1
    return tuple(tape)


def unflatten(tape: Tape) -> Expression:
    """Convert a tape back to an expression."""
    forms: list[Expression] = []
    for node in tape:
        args = [forms[k] for k in node.args]
        if isinstance(node, Call):
            forms.append(call(node.name, *args, exponent=node.exponent))
        else:
            forms.append(combine([(1.0, polynomial(node)), *zip(node.weights, args, strict=True)]))
    return forms[-1]


def polynomial(node: Sum) -> Expression:
    """The constant, linear and quadratic terms of the node, without its weighted arguments."""
    pairs = zip(node.left.tolist(), node.right.tolist(), strict=True)
    return Expression(
        node.constant,
        dict(zip(node.columns.tolist(), node.linear.tolist(), strict=True)),
        dict(zip(pairs, node.quadratic.tolist(), strict=True)),
        bulk=abs(node.constant),
    )


def as_sum(form: Expression, args: tuple[int, ...] = ()) -> Sum:
    """Convert an expression to a ``Sum``. ``args`` has the tape positions of its other terms."""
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
    """For each node, an interval that contains its values on the box, or None if it is undefined.

    With ``point``, the box stands for a single point and its uncertainty. If a discontinuity or a
    pole lies within that uncertainty, the point is taken to be exactly on it.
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
    """The positions of the arguments that an ``if`` can select, given its condition's span.

    Position 1 is the "then" branch, for a nonzero condition, and 2 is the "else" branch.
    """
    if condition is None:
        return ()
    if condition == (0, 0):
        return (2,)
    return (1, 2) if condition[0] <= 0 <= condition[1] else (1,)


def times(a: Array, b: Array) -> Array:
    """The elementwise product, where zero times infinity is zero."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _sum(node: Sum, args: list[Interval], lower: Array, upper: Array, point: bool) -> Interval:
    """The span of a ``Sum`` on the box, given the spans of its arguments."""
    ends = [np.array([lower[node.columns], upper[node.columns]]) * node.linear]
    if args:
        ends.append(np.array(args).T * node.weights)
    i = node.left
    j = node.right
    q = node.quadratic
    if len(q) and point:
        # Use the gradient to bound the effect of the point's uncertainty. Bounding each term
        # separately would greatly overstate it for an expanded square.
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
    """An upper bound on the sum of the terms that allows for rounding.

    Whole numbers sum exactly.
    """
    size = float(np.abs(terms).sum())
    if size < 1e15 and (terms == np.rint(terms)).all():
        return float(terms.sum())
    total = float(terms.sum()) + ROUNDING * size
    return INF if math.isnan(total) else total


def _product(a: Interval, b: Interval) -> Interval:
    return hull(u * v if u and v else 0.0 for u in a for v in b)


def _call(node: Call, args: list[Interval], point: bool) -> Interval | None:
    """The span of a ``Call``, given the spans of its arguments, or None if it is undefined."""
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
    """The span of ``base ** exponent`` where both vary, or None if it is undefined."""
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
