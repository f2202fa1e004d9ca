"""A guess about the role of a table's column, and the tests that several guessing rules share.

A table of readings has a column of measurements for each station, and may have other columns, such
as dates and row numbers. A *rule* is a function that recognises such other columns, and yields a
``Guess`` for each. The rules are in ``roles.py`` and ``axis.py``.

Throughout, j is a column's position, and ``found`` maps positions to the guesses made so far. A
column without a guess is taken to hold readings. The rules look only at the filled cells, so that
a gap in a column of dates does not turn it into a station. ``Column.count`` is the number of those
cells, ``variety`` is the number of distinct ones, and ``known`` has their numbers.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_mesp.io.tables import dates
from pyomo_mesp.io.tables.table import Column
from pyomo_mesp.support.arrays import Array

# The roles that a column can have. DATE is a date or a time of day, or a part of one. ORDER puts
# the rows in order but fits no calendar, so it may also number the sites in a table that has a row
# for each time and site. COUNTER is different in every row. MARKED holds numbers with something
# attached, as in "<0.1". SUMMARY is computed from the other columns, as a total is.
DATE = "date"
ORDER = "order"
COUNTER = "counter"
TEXT = "text"
MARKED = "marked"
ID = "id"
COORDINATE = "coordinate"
SUMMARY = "summary"


class EvidenceParams:
    """How many rows must show a pattern, such as rising without a fall, to count as evidence.

    Attributes:
        some_rows: Enough for a suspicion. Real readings rise this many times in succession in about
            one case in a hundred. It is also the fewest rows, or distinct values, on which other
            patterns are judged, such as those of ids and totals.
        many_rows: Enough to be sure. Real readings practically never rise this many times in
            succession. A column that cycles, as hours do, needs half as many rises.
    """

    some_rows = 7
    many_rows = 20


class Guess(NamedTuple):
    """A guess that a column holds something other than readings.

    Attributes:
        role: What the column holds: one of the constants DATE, ORDER, COUNTER and so on.
        evidence: The reason, worded to complete the sentence "Column 'a' ..." in a message.
        sure: Whether the guess may be acted on without asking the user.
    """

    role: str
    evidence: str
    sure: bool = True


# The guesses so far, by column position.
Found = dict[int, Guess]
# A rule takes the columns and the guesses so far, and yields pairs of a position and a guess.
Rule = Callable[[list[Column], Found], Iterator[tuple[int, Guess]]]


def is_dated(found: Found) -> bool:
    """Whether some column surely holds a date, a time of day, or a part of one."""
    return any(guess.role == DATE and guess.sure for guess in found.values())


def at_edge(j: int, found: Found) -> bool:
    """Whether every column left of column j has a sure guess, so that no readings come before j."""
    return all(k in found and found[k].sure for k in range(j))


def share_at_median(values: Array) -> float:
    """The share of the values that equal their median. It is 0 if there are none, or any is NaN."""
    if not len(values) or np.isnan(values).any():
        return 0.0
    middle = np.partition(values, half := (len(values) - 1) // 2)[half]
    return float((np.abs(values - middle) <= 1e-6 * abs(middle)).mean())


def has_constant_rate(column: Column) -> bool:
    """Whether the column changes by the same amount in nearly every row, as row numbers do."""
    return share_at_median(column.rates) >= 0.9


def steps_evenly(column: Column) -> bool:
    """Whether the column mostly changes by one amount at even intervals, as a counter does.

    It must change at least three times, or twice if it has only three numbers.
    """
    steps = np.diff(column.known)
    changes = np.flatnonzero(steps)
    least = min(3, max(len(steps), 2))
    if len(changes) < least:
        return False
    share = min(share_at_median(steps[changes]), share_at_median(np.diff(changes)))
    if column.count < column.length and steps.all():
        share = max(share, share_at_median(column.rates))
    return share >= 0.8


def is_monotone(column: Column) -> bool:
    steps = np.diff(column.known)
    return bool((steps >= 0).all() or (steps <= 0).all())


def unclaimed(columns: list[Column], found: Found) -> list[int]:
    """The positions of the columns that have no guess yet."""
    return [j for j in range(len(columns)) if j not in found]


def are_few(suspects: list[int], columns: list[Column], found: Found) -> bool:
    """Whether the ``suspects`` are at most half of the columns that could hold readings.

    The suspects are the positions of the columns that show some pattern. If most columns show it,
    the pattern belongs to the readings themselves, which may be running totals or ranks.
    """
    return 2 * len(suspects) <= len({*suspects, *unclaimed(columns, found)})


def within(column: Column, low: float, high: float) -> bool:
    """Whether every filled cell is a whole number from ``low`` to ``high``."""
    return column.plain and column.whole and low <= column.known.min() <= column.known.max() <= high


def is_year(column: Column) -> bool:
    return within(column, 1750, 2150)


def recurs(column: Column) -> bool:
    """Whether the column has few distinct cells: at most three, or a quarter of its filled rows."""
    return column.variety <= max(column.count / 4, 3)


def mostly_repeats(column: Column) -> bool:
    """Whether each distinct cell fills two rows or more on average, as labels of groups do."""
    return 2 * column.variety <= column.count


def is_long_enough(column: Column) -> bool:
    """Whether the column has enough filled cells for a pattern in them to raise a suspicion."""
    return column.count >= EvidenceParams.some_rows


def as_order(column: Column, dated: bool, evidence: str, sure: bool) -> Guess:
    """The guess for a column that is known to order the rows.

    The role is DATE if ``dated``. Otherwise it is COUNTER if all cells differ, and ORDER if not.
    """
    role = DATE if dated else COUNTER if column.variety == column.count else ORDER
    return Guess(role, evidence, sure)


def is_packed(column: Column) -> bool:
    """Whether the column holds dates without separators, such as 200103, 20010302 or 2001030214.

    It must have at least three distinct ones, from 1750 on, and no other cells but gaps.
    """
    if not (within(column, 175001, 2.2e13) and column.variety >= 3):
        return False
    return all(dates.is_packed_date(f"{value:.0f}") for value in np.unique(column.known)[:500])
