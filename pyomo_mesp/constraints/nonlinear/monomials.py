"""Tangents to products of powers, ``k * prod(f_i ** p_i)``, of affine factors that keep one sign.

For k > 0 and factors that are not negative, such a product is concave if the p_i are positive and
sum to at most 1. It is convex if they are negative, or if only one is positive and they sum to at
least 1 (Maranas and Floudas, 1995). With any positive p_i, the points where it exceeds a constant
form a convex set.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.nonlinear.functions import ROUNDING
from pyomo_mesp.constraints.nonlinear.quadratic import Box
from pyomo_mesp.constraints.nonlinear.tape import Sum, Tape, times
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS

_MOST_FACTORS = 64


class Factor(NamedTuple):
    """``(linear @ z[columns] + constant) ** power``, with the range of its base on the box."""

    columns: Indices
    linear: Array
    constant: float
    least: float
    most: float
    power: float = 1.0


class Monomial(NamedTuple):
    """``coefficient`` times the product of the factors."""

    coefficient: float
    factors: tuple[Factor, ...]

    @property
    def powers(self) -> Array:
        return np.array([factor.power for factor in self.factors])


def monomials(tape: Tape, box: Box) -> list[Monomial | None]:
    """Each node as a monomial, if it is one. A factor that changes sign has a whole power."""
    found: list[Monomial | None] = []
    for node in tape:
        args = [found[k] for k in node.args]
        if isinstance(node, Sum):
            own = _of_sum(node, args, box)
        elif node.name == "mul":
            own = _product(args)
        else:
            own = _power(args[0], node.exponent) if node.name == "pow" else None
        found.append(own)
    return found


def _of_sum(node: Sum, args: list[Monomial | None], box: Box) -> Monomial | None:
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
    """The function as one factor. If it is never positive, its sign goes to the coefficient."""
    if not len(columns):
        return Monomial(constant, ())
    ends = times(linear, np.array([box.lower[columns], box.upper[columns]]))
    least = constant + float(ends.min(axis=0).sum())
    most = constant + float(ends.max(axis=0).sum())
    if most <= 0:
        return Monomial(-1.0, (Factor(columns, -linear, -constant, -most, -least),))
    return Monomial(1.0, (Factor(columns, linear, constant, least, most),))


def _product(parts: list[Monomial | None]) -> Monomial | None:
    coefficient = 1.0
    factors: tuple[Factor, ...] = ()
    for part in parts:
        if part is None:
            return None
        coefficient *= part.coefficient
        factors += part.factors
    return Monomial(coefficient, factors) if len(factors) <= _MOST_FACTORS else None


def _power(base: Monomial | None, p: float) -> Monomial | None:
    if base is None:
        return None
    signed = base.coefficient <= 0 or any(factor.least < 0 for factor in base.factors)
    if signed and not p.is_integer():
        return None
    factors = tuple(factor._replace(power=p * factor.power) for factor in base.factors)
    return Monomial(float(np.power(base.coefficient, p)), factors)


def tangent(monomial: Monomial, sign: float, box: Box, nudge: float) -> Array | None:
    """A plane below ``sign`` times the monomial, if that is convex on the box."""
    p = monomial.powers
    weight = sign * monomial.coefficient
    signed = np.array([factor.least < 0 for factor in monomial.factors])
    if len(p) < 2:
        return None
    if weight < 0:
        convex = (p > 0).all() and p.sum() <= 1 + 4 * EPS and not signed.any()
    else:
        # The one factor with a positive power may change sign if that power is even.
        convex = (p < 0).all() or (np.count_nonzero(p > 0) == 1 and p.sum() >= 1)
        convex = convex and not (signed & ((p < 0) | (p % 2 != 0))).any()
    if not convex:
        return None
    at = _tangent_point(monomial, box, nudge)
    return _plane(monomial, at, weight * np.prod(at**p), 1.0 - p.sum(), box)


def above(monomial: Monomial, least: float, box: Box, nudge: float) -> Array | None:
    """A plane that is at most zero wherever the product of the factors is at least ``least``.

    It is the inequality between the factors' weighted arithmetic and geometric means.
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
    """The factors' bases at the box's z, kept away from zero, where a tangent may be vertical."""
    bases = []
    for factor in monomial.factors:
        base = factor.linear @ box.z[factor.columns] + factor.constant
        # Presolve has scaled the columns so that 1 is a typical value.
        typical = min(factor.most, np.abs(factor.linear).sum())
        bases.append(base if factor.least < 0 and base else max(base, nudge * typical))
    return np.array(bases)


def _plane(monomial: Monomial, at: Array, weight: float, constant: float, box: Box) -> Array:
    """``weight * (constant + sum(p_i f_i / at_i))``, lowered by its rounding."""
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
