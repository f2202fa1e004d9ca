"""Rewrite second-order cone constraints that are stated with squares so that they use a norm.

Let P be a sum of squares, and t and r be affine functions. The function ``P - t**2`` is not convex.
But if t has one sign within the variables' bounds, ``P <= t**2`` means ``sqrt(P) <= |t|``, which is
a convex constraint. For nonnegative t and r, the rotated cone ``P <= t * r`` means
``sqrt(P + ((t - r) / 2)**2) <= (t + r) / 2``. Below, the *body* is the left side of the constraint
in the form ``body <= 0``.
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
    """The constraint in norm form if it is a cone within these bounds, or else unchanged.

    Only a constraint with one finite side qualifies. In ``P <= t**2``, a P that is not a sum of
    squares becomes ``max(P, 0)``. A positive lower bound on ``t * r`` may stay a product.
    """
    if (row.low > -INF) == (row.high < INF):
        return row
    sign, side = (1.0, row.high) if row.high < INF else (-1.0, -row.low)
    body = algebra.combine([(sign, unflatten(row.tape)), (-1.0, algebra.number(side))])
    if (right := _take_square(body, lower, upper)) is None:
        if (rotated := _take_product(body, lower, upper)) is None:
            return row
        body, t, r = rotated
        if body.is_constant and body.constant > 0 and _sign(r, lower, upper) > 0:
            # Keep ``t * r >= constant`` as a product. Its tangents stay accurate even when t and r
            # differ greatly in size.
            return NonlinearRow(row.name, algebra.call("mul", t, r), low=body.constant)
        body.terms[Operation("pow", (algebra.combine([(0.5, t), (-0.5, r)]),), 2.0)] = 1.0
        right = algebra.combine([(0.5, t), (0.5, r)])
    if not _is_sum_of_squares(body, lower, upper):
        body = algebra.call("max", body, Expression())
    root = algebra.power(body, algebra.number(0.5))
    return NonlinearRow(row.name, algebra.subtract(root, right), high=0.0)


def _take_square(body: Expression, lower: Array, upper: Array) -> Expression | None:
    """Remove the body's only negative square, ``-t**2``, in place, and return ``|t|``.

    Returns None, and leaves the body unchanged, unless there is exactly one such square, t has one
    sign, and no other operation has a negative weight. A variable's square does not count if the
    variable is also in another product.
    """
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
    """Write the body as ``P - t * r`` with nonnegative t and r. Return (P, t, r), or else None.

    The product is expected in expanded form. t and r are recovered from the products of two
    variables of which neither also appears squared.
    """
    squared = {i for i, j in body.quadratic if i == j}
    pairs = {pair: q for pair, q in body.quadratic.items() if squared.isdisjoint(pair)}
    if not pairs:
        return None
    (first, second), q = next(iter(pairs.items()))

    def factor(partner: int, scale: float) -> Expression:
        """The affine function that multiplies the variable ``partner``, divided by ``scale``."""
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
    # If P is a positive constant, then ``t * r >= P`` and t >= 0 imply r > 0, whatever the bounds.
    r_nonnegative = _sign(r, lower, upper) > 0 or (rest.is_constant and rest.constant > 0)
    return (rest, t, r) if r_nonnegative and _is_sum_of_squares(rest, lower, upper) else None


def _is_square(term: Operation) -> bool:
    """Whether the term is the square of an affine function."""
    return term.name == "pow" and term.exponent == 2 and term.args[0].is_affine


def _sign(base: Expression, lower: Array, upper: Array) -> float:
    """The sign that an affine function keeps within the bounds (1 or -1), or 0 if it has both."""
    for sign in (1.0, -1.0):
        terms = [sign * a * (lower if sign * a > 0 else upper)[j] for j, a in base.linear.items()]
        if sign * base.constant + sum(terms) >= 0:
            return sign
    return 0.0


def _is_sum_of_squares(body: Expression, lower: Array, upper: Array) -> bool:
    """Whether the body is a sum of squares of affine functions, with positive weights."""
    if not all(weight > 0 and _is_square(term) for term, weight in body.terms.items()):
        return False
    box = Box(np.clip(0.0, lower, upper), lower, upper, np.zeros(len(lower), bool))
    return norm_plane(as_sum(body), box) is not None
