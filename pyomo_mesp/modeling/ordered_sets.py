"""Restating special ordered sets (SOS constraints) with binary variables.

In a set of level k, only k consecutive members may be nonzero. Each run of k consecutive members is
a *window*. A *switch* is a pair (column, binary column), which says that the first must be zero
unless the binary is 1.
"""

import math
from typing import Any

from pyomo_mesp.modeling.expressions import Unreadable

# A linear row: its coefficients by column, its lower side and its upper side.
Row = tuple[dict[int, float], float, float]


def members(constraint: Any) -> list[Any]:
    """The variables of an SOS constraint, in the order of their weights."""
    items = sorted(constraint.get_items(), key=lambda item: item[1])
    if constraint.level > 1 and len({weight for _, weight in items}) < len(items):
        raise Unreadable("gives two variables the same weight, so their order is not defined")
    return [variable for variable, _ in items]


def as_switches(
    level: int, columns: list[int | bool], first: int
) -> tuple[list[Row], list[tuple[int, int]], int]:
    """Restate one set with a binary for each window, of which exactly one is 1.

    A member may be nonzero only if the chosen window contains it. The members need no bounds.

    Args:
        level: The number of members in a window.
        columns: Each member's column, in order. A fixed member is given as a bool, which says
            whether it is nonzero.
        first: The column of the first new binary.

    Returns:
        The linear rows, the switches, and the number of new binaries.
    """
    windows = len(columns) - level + 1
    if windows <= 1:
        return [], [], 0
    rows: list[Row] = [(dict.fromkeys(range(first, first + windows), 1.0), 1.0, 1.0)]
    switches = []
    count = windows
    for k, column in enumerate(columns):
        containing = range(first + max(k - level + 1, 0), first + min(k + 1, windows))
        if isinstance(column, bool):
            if column:
                rows.append((dict.fromkeys(containing, 1.0), 1.0, math.inf))
        elif len(containing) == 1:
            switches.append((column, containing[0]))
        else:
            rows.append(({**dict.fromkeys(containing, 1.0), first + count: -1.0}, 0.0, 0.0))
            switches.append((column, first + count))
            count += 1
    return rows, switches, count
