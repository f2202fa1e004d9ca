"""Tangent planes to *monomials*: products ``k * prod(f_i ** p_i)`` of powers of affine bases f_i.

For k > 0 and nonnegative bases, a monomial is concave if the p_i are positive and sum to at most 1.
It is convex if they are all negative, or if only one is positive and they sum to at least 1
(Maranas and Floudas, 1995). With any positive p_i, the points where it exceeds a constant form a
convex set.

z is the vector of all the variables. A ``Box`` has their bounds, and the point ``box.z`` at which a
plane should be tight. A *plane* is an array q that stands for ``q[:-1] @ z + q[-1]``. A *tape* is
an expression as a list of nodes. ``nudge`` is the share of its typical size below which a base is
not taken, since a tangent at zero may be vertical.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.nonlinear.functions import ROUNDING
from pyomo_mesp.constraints.nonlinear.quadratic import Box
from pyomo_mesp.constraints.nonlinear.tape import Sum, Tape, times
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS


class MonomialParams:
    """The limit on the size of a monomial.

    Attributes:
        most_factors: A product with more factors than this is not treated as a monomial.
    """

    most_factors = 64


class Factor(NamedTuple):
    """The factor ``(linear @ z[columns] + constant) ** power`` of a monomial.

    ``least`` and ``most`` are the smallest and largest values of its base on the box.
    """

    columns: Indices
    linear: Array
    constant: float
    least: float
    most: float
    power: float = 1.0


class Monomial(NamedTuple):
    """The product of ``coefficient`` and all the factors."""

    coefficient: float
    factors: tuple[Factor, ...]

    @property
    def powers(self) -> Array:
        return np.array([factor.power for factor in self.factors])


def monomials(tape: Tape, box: Box) -> list[Monomial | None]:
    """Each node of the tape as a monomial, or None where it is not one.

    A base that can be negative on the box is allowed only with a whole power.
    """
    results: list[Monomial | None] = []
    for node in tape:
        args = [results[k] for k in node.args]
        if isinstance(node, Sum):
            monomial = _of_sum(node, args, box)
        elif node.name == "mul":
            monomial = _product(args)
        else:
            monomial = _power(args[0], node.exponent) if node.name == "pow" else None
        results.append(monomial)
    return results


def _of_sum(node: Sum, args: list[Monomial | None], box: Box) -> Monomial | None:
    """A ``Sum`` node as a monomial, if it is affine or has only one term. Otherwise None."""
    if not (args or len(node.quadratic)):
        return _affine(node.columns, node.linear, node.constant, box)
    if node.constant or len(node.columns) or len(args) + len(node.quadratic) > 1:
        return None
    if args:
        return _product([Monomial(node.weights[0], ()), *args])
    weight = Monomial(float(node.quadratic[0]), ())
    first, second = (_affine(j, np.ones(1), 0.0, box) for j in (node.left, node.right))
    if node.left[0] == node.right[0]:
        return _product([weight, _power(first, 2.0)])
    return _product([weight, first, second])


def _affine(columns: Indices, linear: Array, constant: float, box: Box) -> Monomial:
    """An affine function as a monomial. If it is never positive, it is -1 times its negation."""
    if not len(columns):
        return Monomial(constant, ())
    ends = times(linear, np.array([box.lower[columns], box.upper[columns]]))
    least = constant + float(ends.min(axis=0).sum())
    most = constant + float(ends.max(axis=0).sum())
    if most <= 0:
        return Monomial(-1.0, (Factor(columns, -linear, -constant, -most, -least),))
    return Monomial(1.0, (Factor(columns, linear, constant, least, most),))


def _product(parts: list[Monomial | None]) -> Monomial | None:
    """The product of the monomials, or None if any is None or there are too many factors."""
    coefficient = 1.0
    factors: tuple[Factor, ...] = ()
    for part in parts:
        if part is None:
            return None
        coefficient *= part.coefficient
        factors += part.factors
    return Monomial(coefficient, factors) if len(factors) <= MonomialParams.most_factors else None


def _power(base: Monomial | None, p: float) -> Monomial | None:
    """The monomial to the power p, or None if p is fractional and a part may be negative."""
    if base is None:
        return None
    may_be_negative = base.coefficient <= 0 or any(factor.least < 0 for factor in base.factors)
    if may_be_negative and not p.is_integer():
        return None
    factors = tuple(factor._replace(power=p * factor.power) for factor in base.factors)
    return Monomial(float(np.power(base.coefficient, p)), factors)


def tangent(monomial: Monomial, sign: float, box: Box, nudge: float) -> Array | None:
    """A tangent plane below ``sign`` times the monomial, or None if that is not known to be convex.

    A monomial with fewer than two factors also gives None.
    """
    p = monomial.powers
    weight = sign * monomial.coefficient
    may_be_negative = np.array([factor.least < 0 for factor in monomial.factors])
    if len(p) < 2:
        return None
    if weight < 0:
        convex = (p > 0).all() and p.sum() <= 1 + 4 * EPS and not may_be_negative.any()
    else:
        # The one factor with a positive power may change sign if that power is even.
        convex = (p < 0).all() or (np.count_nonzero(p > 0) == 1 and p.sum() >= 1)
        convex = convex and not (may_be_negative & ((p < 0) | (p % 2 != 0))).any()
    if not convex:
        return None
    at = _tangent_point(monomial, box, nudge)
    return _plane(monomial, at, weight * np.prod(at**p), 1.0 - p.sum(), box)


def above(monomial: Monomial, least: float, box: Box, nudge: float) -> Array | None:
    """A plane that is at most zero wherever the product of the factors is at least ``least``.

    The plane comes from the inequality between weighted arithmetic and geometric means. The result
    is None unless there are several factors, with nonnegative bases and positive powers, and
    ``least`` is positive.
    """
    p = monomial.powers
    if len(p) < 2 or not least > 0 or (p <= 0).any():
        return None
    if any(factor.least < 0 for factor in monomial.factors):
        return None
    at = _tangent_point(monomial, box, nudge)
    mean = np.power(least / np.prod(at**p), 1 / p.sum())
    return _plane(monomial, at, -1.0, -p.sum() * mean, box)


def _tangent_point(monomial: Monomial, box: Box, nudge: float) -> Array:
    """The value of each factor's base at ``box.z``, moved away from zero."""
    bases = []
    for factor in monomial.factors:
        base = factor.linear @ box.z[factor.columns] + factor.constant
        # Presolve has scaled the columns so that 1 is a typical value.
        typical = min(factor.most, np.abs(factor.linear).sum())
        bases.append(base if factor.least < 0 and base else max(base, nudge * typical))
    return np.array(bases)


def _plane(monomial: Monomial, at: Array, weight: float, constant: float, box: Box) -> Array:
    """The plane ``weight * (constant + sum(p_i f_i / at_i))``, lowered to allow for rounding."""
    plane = box.constant(weight * constant)
    size = abs(weight) * (abs(constant) + 1.0)
    for factor, base in zip(monomial.factors, at, strict=True):
        slope = weight * factor.power / base
        plane[factor.columns] += slope * factor.linear
        plane[-1] += slope * factor.constant
        reach = np.abs(factor.linear) @ box.reach[factor.columns] + abs(factor.constant)
        size += abs(slope) * reach
    plane[-1] -= len(at) * ROUNDING * size
    return plane
