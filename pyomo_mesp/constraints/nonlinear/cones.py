"""Second-order cones that are written with squares, restated with a square root.

``P <= t**2`` is not convex as it stands. Where t keeps one sign it says ``sqrt(P) <= |t|``, which
is. Likewise ``P <= t * r`` says ``sqrt(P + ((t - r) / 2)**2) <= (t + r) / 2``.
Here t and r are affine.
"""

import math
from collections import Counter

import numpy as np

from pyomo_mesp.constraints.nonlinear import algebra
from pyomo_mesp.constraints.nonlinear.algebra import Expression, Operation
from pyomo_mesp.constraints.nonlinear.functions import INF
from pyomo_mesp.constraints.nonlinear.quadratic import Box
from pyomo_mesp.constraints.nonlinear.quadratic import as_norm as norm_plane
from pyomo_mesp.constraints.nonlinear.row import NonlinearRow
from pyomo_mesp.constraints.nonlinear.tape import as_sum, unflatten
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.rounding import EPS


def as_norm(row: NonlinearRow, lower: Array, upper: Array) -> NonlinearRow:
    """A row that means the same within the bounds: its norm form, or else the row itself."""
    if (row.low > -INF) == (row.high < INF):
        return row
    sign, side = (1.0, row.high) if row.high < INF else (-1.0, -row.low)
    body = algebra.combine([(sign, unflatten(row.tape)), (-1.0, algebra.number(side))])
    if (right := _take_square(body, lower, upper)) is None:
        if (found := _take_product(body, lower, upper)) is None:
            return row
        body, t, r = found
        if body.is_constant and body.constant > 0 and _sign(r, lower, upper) > 0:
            # Tangents to the product itself stay accurate when t and r differ much in size.
            return NonlinearRow(row.name, algebra.call("mul", t, r), low=body.constant)
        body.terms[Operation("pow", (algebra.combine([(0.5, t), (-0.5, r)]),), 2.0)] = 1.0
        right = algebra.combine([(0.5, t), (0.5, r)])
    if not _is_sum_of_squares(body, lower, upper):
        body = algebra.call("max", body, Expression())
    root = algebra.power(body, algebra.number(0.5))
    return NonlinearRow(row.name, algebra.subtract(root, right), high=0.0)


def _take_square(body: Expression, lower: Array, upper: Array) -> Expression | None:
    """Remove the body's one negative square, and return its root."""
    uses = Counter(column for pair in body.quadratic for column in {*pair})
    pairs = [(i, j) for (i, j), q in body.quadratic.items() if i == j and q < 0 and uses[i] == 1]
    terms = [term for term, weight in body.terms.items() if weight < 0]
    if len(pairs) + len(terms) != 1 or not all(map(_is_square, terms)):
        return None
    base = terms[0].args[0] if terms else Expression(linear={pairs[0][0]: 1.0})
    if not (sign := _sign(base, lower, upper)):
        return None
    weight = body.terms.pop(terms[0]) if terms else body.quadratic.pop(pairs[0])
    return algebra.scale(sign * math.sqrt(-weight), base)


def _take_product(
    body: Expression, lower: Array, upper: Array
) -> tuple[Expression, Expression, Expression] | None:
    """The body as ``P - t * r``, for a sum of squares P and affine t and r that are not negative.

    The product may have been multiplied out. Its factors then show in the pairs of variables
    that have no square of their own.
    """
    squared = {i for i, j in body.quadratic if i == j}
    pairs = {pair: q for pair, q in body.quadratic.items() if squared.isdisjoint(pair)}
    if not pairs:
        return None
    (first, second), q = next(iter(pairs.items()))

    def factor(partner: int, scale: float) -> Expression:
        linear = {sum(pair) - partner: w / scale for pair, w in pairs.items() if partner in pair}
        constant = body.linear.get(partner, 0.0) / scale
        return Expression(constant, linear, bulk=abs(constant))

    size = math.sqrt(abs(q))
    t = factor(second, -q / size)
    r = factor(first, size)
    if not (sign := _sign(t, lower, upper)):
        return None
    t = algebra.scale(sign, t)
    r = algebra.scale(sign, r)
    rest = algebra.combine([(1.0, body), (1.0, algebra.expand(t, r))])
    error = 8 * EPS * abs(t.constant * r.constant)
    rest.constant = rest.constant - error if abs(rest.constant) > error else 0.0
    # A product that must be positive has a positive second factor, whatever its bounds.
    signed = _sign(r, lower, upper) > 0 or (rest.is_constant and rest.constant > 0)
    return (rest, t, r) if signed and _is_sum_of_squares(rest, lower, upper) else None


def _is_square(term: Operation) -> bool:
    return term.name == "pow" and term.exponent == 2 and term.args[0].is_affine


def _sign(base: Expression, lower: Array, upper: Array) -> float:
    """The sign that an affine form keeps within the bounds, or 0."""
    for sign in (1.0, -1.0):
        terms = [sign * a * (lower if sign * a > 0 else upper)[j] for j, a in base.linear.items()]
        if sign * base.constant + sum(terms) >= 0:
            return sign
    return 0.0


def _is_sum_of_squares(body: Expression, lower: Array, upper: Array) -> bool:
    if not all(weight > 0 and _is_square(term) for term, weight in body.terms.items()):
        return False
    box = Box(np.clip(0.0, lower, upper), lower, upper, np.zeros(len(lower), bool))
    return norm_plane(as_sum(body), box) is not None
