"""Reading a Pyomo variable's bounds, domain and fixed value as the ranges of its columns.

A *column* is a variable of the plain problem that the model is read into, and its *range* is (lower
bound, upper bound, whether it is an integer). x is the vector of a block's choices. An argument
``limits`` gives further bounds, with which the variable's own are intersected.
"""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_mesp.modeling.value import stated_bounds
from pyomo_mesp.support.errors import InvalidInputError

Interval = tuple[float, float]
UNBOUNDED: Interval = -math.inf, math.inf
# The usual integrality tolerance: how far from a whole number a solver may leave an integer. Any
# fixed variable may also lie this far outside its bounds.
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
    """The bounds of the variable's domain alone, such as (0, inf) for NonNegativeReals."""
    low, high = variable.domain.bounds()
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def fixed_value(variable: Any) -> float:
    """The value of a fixed variable, which must be a finite number."""
    if variable.value is None or not math.isfinite(variable.value):
        raise InvalidInputError(f"{variable.name} is fixed at {variable.value}. Give it a number.")
    return float(variable.value)


def column_range(variable: Any, limits: Interval = UNBOUNDED) -> tuple[float, float, bool]:
    """The range of a variable that takes one column. A fixed variable is bounded by its value."""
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


def choice_range(variable: Any, most: int, limits: Interval) -> tuple[float, float, bool]:
    """The range of an entry of x that may be chosen at most so many times.

    It is an integer even if the variable's domain allows other values. If ``most`` is 1, the bounds
    are not rounded. Otherwise they are whole, and the lower exceeds the upper if the variable can
    take no value.
    """
    low, high = bounds(variable, limits)
    if variable.domain is not pyo.Binary and most == 1:
        low = low if 0 in variable.domain else max(low, 1.0)
        high = high if 1 in variable.domain else min(high, 0.0)
    elif most > 1 and not variable.is_continuous():
        # This call only refuses a domain with gaps.
        column_range(variable)
    if variable.fixed:
        value = fixed_value(variable)
        value = round(value) if abs(value - round(value)) <= INTEGRALITY else value
        low = max(low, value)
        high = min(high, value)
    if most == 1:
        return low, high, True
    if not (low <= high and low <= most and high >= 0):
        return 1.0, 0.0, True
    return float(max(np.ceil(low - 1e-9), 0)), float(min(np.floor(high + 1e-9), most)), True


def binary_ranges(variable: Any, count: int, limits: Interval) -> list[tuple[float, float, bool]]:
    """The ranges of the ``count`` binary columns whose sum is this entry of x."""
    low, high, _ = whole = choice_range(variable, count, limits)
    return (
        [whole] if count == 1 else [(float(k < low), float(k < high), True) for k in range(count)]
    )
