"""Special ordered sets, restated with binaries that switch their members on."""

import math
from typing import Any

from pyomo_mesp.modeling.expressions import Unreadable

Row = tuple[dict[int, float], float, float]


def members(constraint: Any) -> list[Any]:
    """The variables, in the order of their weights."""
    items = sorted(constraint.get_items(), key=lambda item: item[1])
    if constraint.level > 1 and len({weight for _, weight in items}) < len(items):
        raise Unreadable("gives two variables the same weight, so their order is not defined")
    return [variable for variable, _ in items]


def as_switches(
    level: int, columns: list[int | bool], first: int
) -> tuple[list[Row], list[tuple[int, int]], int]:
    """Rows, switches, and how many new binaries they use from column ``first`` on.

    One window of ``level`` neighbours is chosen, and a member is on only within it. A fixed member
    is given as whether it is nonzero. No bound on a member is needed.
    """
    windows = len(columns) - level + 1
    if windows <= 1:
        return [], [], 0
    rows: list[Row] = [(dict.fromkeys(range(first, first + windows), 1.0), 1.0, 1.0)]
    switches = []
    count = windows
    for k, column in enumerate(columns):
        around = range(first + max(k - level + 1, 0), first + min(k + 1, windows))
        if isinstance(column, bool):
            rows += [(dict.fromkeys(around, 1.0), 1.0, math.inf)] * column
        elif len(around) == 1:
            switches.append((column, around[0]))
        else:
            rows.append(({**dict.fromkeys(around, 1.0), first + count: -1.0}, 0.0, 0.0))
            switches.append((column, first + count))
            count += 1
    return rows, switches, count
