"""Build expressions in the model's variables, collecting their linear and quadratic terms.

A variable is identified by its *column*, which is its index in the vector of all the variables.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pyomo_mesp.constraints.arithmetic import inexact_number
from pyomo_mesp.support.rounding import EPS, two_sum


class AlgebraParams:
    """The limit on the size of expanded products.

    Attributes:
        most_expanded_terms: A product of two affine expressions is multiplied out only if that
            gives at most this many terms.
    """

    most_expanded_terms = 250_000


@dataclass(frozen=True, eq=False)
class Operation:
    """A function applied to expressions, and left unexpanded. ``tape.Call`` lists the names."""

    name: str
    args: tuple[Expression, ...]
    exponent: float = 0.0


@dataclass(eq=False, slots=True)
class Expression:
    """A constant plus a weighted sum of variables, products of two variables, and operations.

    Attributes:
        constant: The constant term.
        linear: The coefficient of each column.
        quadratic: The coefficient of each product of columns (i, j), where i <= j.
        terms: The coefficient of each operation.
        bulk: The sum of the absolute values of the numbers that were added to give the constant.
        fuzz: The total size of those numbers that may themselves have been rounded.
        residue: The rounding error of the additions: ``constant + residue`` is more exact.
    """

    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=dict)
    quadratic: dict[tuple[int, int], float] = field(default_factory=dict)
    terms: dict[Operation, float] = field(default_factory=dict)
    bulk: float = 0.0
    fuzz: float = 0.0
    residue: float = 0.0

    def add(self, value: float) -> None:
        """Add the value to the constant, and record the rounding error in ``residue``."""
        self.constant, lost = two_sum(self.constant, value)
        self.residue += lost

    @property
    def is_affine(self) -> bool:
        return not (self.quadratic or self.terms)

    @property
    def is_constant(self) -> bool:
        return not (self.linear or self.quadratic or self.terms)


def number(value: float) -> Expression:
    """The constant expression with this value."""
    return Expression(value, bulk=abs(value), fuzz=inexact_number(value))


def accumulate(weights: dict[Any, float], key: Any, value: float) -> None:
    """Add the value to ``weights[key]``, and delete the key if the sum cancels to rounding error.

    Otherwise later scaling could magnify that error into a real coefficient.
    """
    if key in weights:
        size = abs(value)
        value = value + weights[key]
        if abs(value) < 4 * EPS * size:
            del weights[key]
            return
    if value:
        weights[key] = value


def combine(parts: Iterable[tuple[float, Expression]]) -> Expression:
    """The sum of ``weight * expression`` over the parts, as a new expression."""
    total = Expression()
    for weight, form in parts:
        if form.bulk or form.constant:
            total.add(product := weight * form.constant)
            total.residue += weight * form.residue
            total.bulk += abs(weight) * form.bulk
            total.fuzz += abs(weight) * form.fuzz + (abs(weight) != 1) * inexact_number(product)
        for column, value in form.linear.items():
            accumulate(total.linear, column, weight * value)
        for pair, value in form.quadratic.items():
            accumulate(total.quadratic, pair, weight * value)
        for term, value in form.terms.items():
            accumulate(total.terms, term, weight * value)
    return total


def scale(weight: float, form: Expression) -> Expression:
    return combine([(weight, form)])


def subtract(a: Expression, b: Expression) -> Expression:
    return combine([(1.0, a), (-1.0, b)])


def call(name: str, *args: Expression, exponent: float = 0.0) -> Expression:
    """The expression that applies the named operation to these arguments."""
    return Expression(terms={Operation(name, args, exponent): 1.0})


def multiply(a: Expression, b: Expression) -> Expression:
    """The product of two expressions. It is expanded if they are affine, distinct and small."""
    if a.is_constant or b.is_constant:
        factor, other = (a, b) if a.is_constant else (b, a)
        product = scale(factor.constant, other)
        product.bulk = max(factor.bulk * abs(other.constant), product.bulk)
        product.fuzz += factor.fuzz * abs(other.constant)
        return product
    if a is b:
        return power(a, number(2.0))
    if (
        not (a.is_affine and b.is_affine)
        or len(a.linear) * len(b.linear) > AlgebraParams.most_expanded_terms
    ):
        return call("mul", a, b)
    if a.constant == b.constant and a.linear == b.linear:
        return power(a, number(2.0))
    return expand(a, b)


def expand(a: Expression, b: Expression) -> Expression:
    """The product of two affine expressions, multiplied out."""
    product = combine([(a.constant, b), (b.constant, Expression(linear=a.linear))])
    for i, u in a.linear.items():
        for j, v in b.linear.items():
            accumulate(product.quadratic, (i, j) if i <= j else (j, i), u * v)
    return product


def power(base: Expression, exponent: Expression) -> Expression:
    """The expression ``base ** exponent``.

    Raises ``ValueError`` or ``OverflowError`` if both are constant and the power is undefined or
    too large, and ``ValueError`` if a variable base has a constant exponent that is not finite.
    """
    p = exponent.constant
    if not exponent.is_constant:
        if base.is_constant and base.constant > 0:
            return call("exp", scale(math.log(base.constant), exponent))
        return call("power", base, exponent)
    if base.is_constant:
        return number(math.pow(base.constant, p))
    if not math.isfinite(p):
        raise ValueError(f"the exponent is {p}")
    if p in (0, 1):
        return base if p else number(1.0)
    # Expand only the square of a single term. Expanding the square of a sum would lose accuracy.
    if p == 2 and base.is_affine and len(base.linear) == 1 and not base.constant:
        return expand(base, base)
    return call("pow", base, exponent=p)
