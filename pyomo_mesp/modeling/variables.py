"""A Pyomo variable's bounds, domain and fixed value, as the range of its columns."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_mesp.modeling.value import stated_bounds
from pyomo_mesp.support.errors import InvalidInputError

Interval = tuple[float, float]
UNBOUNDED: Interval = -math.inf, math.inf
# How far from a whole number other solvers leave an integer variable.
INTEGRALITY = 1e-6


def bounds(variable: Any, limits: Interval = UNBOUNDED) -> Interval:
    """The variable's bounds, narrowed to these limits."""
    try:
        low, high = stated_bounds(variable)
    except (ValueError, TypeError, ArithmeticError) as error:
        raise InvalidInputError(f"A bound of {variable.name} cannot be used: {error}") from None
    low = -math.inf if low is None else float(low)
    high = math.inf if high is None else float(high)
    if math.isnan(low) or math.isnan(high):
        raise InvalidInputError(f"A bound of {variable.name} is NaN.")
    return max(low, limits[0]), min(high, limits[1])


def domain_ends(variable: Any) -> Interval:
    low, high = variable.domain.bounds()
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def fixed_value(variable: Any) -> float:
    if variable.value is None or not math.isfinite(variable.value):
        raise InvalidInputError(f"{variable.name} is fixed at {variable.value}. Give it a number.")
    return float(variable.value)


def column_range(variable: Any, limits: Interval = UNBOUNDED) -> tuple[float, float, bool]:
    """The bounds of an extra variable, and whether it is an integer."""
    low, high = bounds(variable, limits)
    start, _, step = variable.domain.get_interval()
    if step != 0 and (step != 1 or (start or 0) % 1):
        raise InvalidInputError(
            f"The domain of {variable.name}, {variable.domain}, is neither an interval nor a run "
            "of whole numbers. Model its values with binary variables."
        )
    if variable.fixed:
        value = fixed_value(variable)
        low = max(low, value)
        high = min(high, value)
    return low, high, step == 1


def binary_ranges(variable: Any, count: int, limits: Interval) -> list[tuple[float, float, bool]]:
    """The bounds of the binaries that add up to an entry of x, whatever else its domain allows."""
    low, high = bounds(variable, limits)
    if variable.domain is not pyo.Binary and count == 1:
        low = low if 0 in variable.domain else max(low, 1.0)
        high = high if 1 in variable.domain else min(high, 0.0)
    elif count > 1 and not variable.is_continuous():
        column_range(variable)
    if variable.fixed:
        value = fixed_value(variable)
        value = round(value) if abs(value - round(value)) <= INTEGRALITY else value
        low = max(low, value)
        high = min(high, value)
    if count == 1 or not (low <= high and low <= count and high >= 0):
        return [(low, high, True)] * count if count == 1 else [(1.0, 0.0, True)] * count
    low = np.ceil(low - 1e-9)
    high = np.floor(high + 1e-9)
    return [(float(k < low), float(k < high), True) for k in range(count)]
