"""Enclose the values of one variable at which a nonlinear constraint can hold, by bisection."""

import numpy as np

from pyomo_mesp.constraints.nonlinear.functions import Interval
from pyomo_mesp.constraints.nonlinear.row import NonlinearRow
from pyomo_mesp.support.arrays import Array


class EnclosureParams:
    """The limit on the work of the bisection.

    Attributes:
        steps: The most interval evaluations for each end of the enclosure. Bisecting all the floats
            down to a single one takes 64 halvings.
    """

    steps = 400


def enclose(row: NonlinearRow, j: int, lower: Array, upper: Array) -> Interval | None:
    """An interval that contains every value of variable j for which the constraint can hold.

    All the variables stay between ``lower`` and ``upper``. Returns None if it proves that there is
    no such value.
    """
    span = (_rank(lower[j]), _rank(upper[j]))
    lower = lower.copy()
    upper = upper.copy()

    def outermost(side: int) -> float | None:
        """The least (side 0) or greatest (side 1) value not ruled out, or None if all are."""
        stack = [span]
        for _ in range(EnclosureParams.steps):
            if not stack:
                break
            first, last = stack.pop()
            lower[j] = _number(first)
            upper[j] = _number(last)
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
    """The position of the value in the sorted list of all floats, with zero at position 0."""
    return int(np.sign(value)) * int(np.float64(abs(value)).view(np.int64))


def _number(rank: int) -> float:
    """The float that has this position. It is the inverse of ``_rank``."""
    return float(np.copysign(np.int64(abs(rank)).view(np.float64), rank))
