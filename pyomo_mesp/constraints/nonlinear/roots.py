"""Where a row can hold, as one variable runs through its range and the others stay put."""

import numpy as np

from pyomo_mesp.constraints.nonlinear.functions import Interval
from pyomo_mesp.constraints.nonlinear.row import NonlinearRow
from pyomo_mesp.support.arrays import Array

# Range evaluations from each end. Halving the floating-point numbers takes 64 levels.
_STEPS = 400


def enclose(row: NonlinearRow, j: int, lower: Array, upper: Array) -> Interval | None:
    """An interval that holds every such value of column j, or None if there is none."""
    span = (_rank(lower[j]), _rank(upper[j]))
    lower = lower.copy()
    upper = upper.copy()

    def outermost(side: int) -> float | None:
        stack = [span]
        for _ in range(_STEPS):
            if not stack:
                break
            first, last = stack.pop()
            lower[j], upper[j] = _number(first), _number(last)
            if row.possible(lower, upper):
                if last - first <= 1:
                    return _number((first, last)[side])
                halves = [(first, (first + last) // 2), ((first + last) // 2, last)]
                stack += halves if side else halves[::-1]
        return _number(stack[-1][side]) if stack else None

    low = outermost(0)
    high = outermost(1)
    return None if low is None or high is None else (low, high)


def _rank(value: float) -> int:
    """The number's place in the order of all floating-point numbers."""
    return int(np.sign(value)) * int(np.float64(abs(value)).view(np.int64))


def _number(rank: int) -> float:
    return float(np.copysign(np.int64(abs(rank)).view(np.float64), rank))
