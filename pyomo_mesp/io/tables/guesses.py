"""A guess about a column's role, and the evidence that several rules share."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_mesp.io.tables import dates
from pyomo_mesp.io.tables.table import Column
from pyomo_mesp.support.arrays import Array

# DATE is a date or a clock, or a part of one. ORDER puts the rows in order but fits no calendar, so
# it may also number the sites of a long table. COUNTER is different in every row.
DATE = "date"
ORDER = "order"
COUNTER = "counter"
TEXT = "text"
MARKED = "marked"
ID = "id"
COORDINATE = "coordinate"
SUMMARY = "summary"

# Rises without a fall. A wandering reading makes the first once in a hundred, the second never.
SOME = 7
MANY = 20


class Guess(NamedTuple):
    """``evidence`` completes the sentence "Column 'a' ..."."""

    role: str
    evidence: str
    sure: bool = True


Found = dict[int, Guess]
Rule = Callable[[list[Column], Found], Iterator[tuple[int, Guess]]]


def is_dated(found: Found) -> bool:
    return any(guess.role == DATE and guess.sure for guess in found.values())


def at_edge(j: int, found: Found) -> bool:
    return all(k in found and found[k].sure for k in range(j))


def usual_share(values: Array) -> float:
    """How many of the values are the middle one."""
    if not len(values) or np.isnan(values).any():
        return 0.0
    middle = np.partition(values, half := (len(values) - 1) // 2)[half]
    return float((np.abs(values - middle) <= 1e-6 * abs(middle)).mean())


def ticks(column: Column) -> bool:
    """Whether it changes by one amount at even intervals, as counters and clocks do."""
    steps = np.diff(column.values[~np.isnan(column.values)])
    changes = np.flatnonzero(steps)
    least = min(3, max(len(steps), 2))
    return (
        len(changes) >= least
        and usual_share(steps[changes]) >= 0.8
        and usual_share(np.diff(changes)) >= 0.8
    )


def is_monotone(column: Column) -> bool:
    steps = np.diff(column.values[~np.isnan(column.values)])
    return bool((steps >= 0).all() or (steps <= 0).all())


def unclaimed(columns: list[Column], found: Found) -> list[int]:
    return [j for j in range(len(columns)) if j not in found]


def are_few(suspects: list[int], columns: list[Column], found: Found) -> bool:
    """What most columns do is the nature of the readings: they may be running totals, or ranks."""
    return 2 * len(suspects) <= len({*suspects, *unclaimed(columns, found)})


def within(column: Column, low: float, high: float) -> bool:
    return (
        column.full and column.whole and low <= column.values.min() <= column.values.max() <= high
    )


def is_year(column: Column) -> bool:
    return within(column, 1750, 2150)


def recurs(column: Column) -> bool:
    return column.levels <= max(len(column.codes) / 4, 3)


def as_order(column: Column, dated: bool, evidence: str, sure: bool) -> Guess:
    role = DATE if dated else COUNTER if column.levels == len(column.codes) else ORDER
    return Guess(role, evidence, sure)


def is_packed(column: Column) -> bool:
    """Such as 200103, 20010302 or 2001030214."""
    if not (within(column, 175001, 2.2e13) and column.levels >= 3):
        return False
    return all(dates.is_packed_date(f"{value:.0f}") for value in np.unique(column.values)[:500])
