"""Rules that look for the time axis among the numeric columns of a table of readings.

The *time axis* is the column or columns that say when each row was measured. These rules are used
if no column of written dates tells the rows apart. They have to tell numbers such as years, hours
and row counts from the readings of stations.

A rule takes the columns and ``found``, which maps a column's position j to the guess made about it
so far. It yields pairs of a position and a new ``Guess``. A guess that is not *sure* makes the
reader ask the user. The roles are DATE (a date or a time of day, or a part of one), ORDER (puts the
rows in order, with repeats) and COUNTER (different in every row). Most rules yield nothing if over
half of the columns that could hold readings show their pattern, which then belongs to the readings.

A column is *unclaimed* if it has no guess, and *at the edge* if all columns to its left have sure
guesses. Of a ``Column``, ``count`` is the number of filled cells and ``variety`` that of distinct
ones. ``plain`` means that they are all numbers, and ``whole`` that those are integers.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_mesp.io.tables import dates, vocabulary
from pyomo_mesp.io.tables.guesses import (
    COUNTER,
    DATE,
    ORDER,
    EvidenceParams,
    Found,
    Guess,
    Rule,
    are_few,
    as_order,
    at_edge,
    has_constant_rate,
    is_dated,
    is_long_enough,
    is_monotone,
    is_packed,
    is_year,
    mostly_repeats,
    recurs,
    share_at_median,
    steps_evenly,
    unclaimed,
    within,
)
from pyomo_mesp.io.tables.table import Column
from pyomo_mesp.support.arrays import Array


class TimeAxisParams:
    """The limits of the search for the time axis.

    Attributes:
        most_date_parts: The most columns that one date can be split into, from year to second. More
            columns that sort the rows are taken for readings, if they are also over half of the
            columns that could be.
    """

    most_date_parts = 6


def _differ_from_readings(group: list[int], columns: list[Column], found: Found) -> bool:
    """Whether the integer columns at the positions in ``group`` are unlike the other readings.

    They are unlike them if there are no others, if at least half of the other unclaimed columns
    have fractions, or if each column of the group often lies outside the range of those others.
    """
    others = [columns[j] for j in unclaimed(columns, found) if j not in group]
    others = [c for c in others if not np.isnan(c.values).all()][:50]
    if not others or 2 * sum(c.whole for c in others) <= len(others):
        return True
    low, high = np.nanquantile([c.values for c in others], [0.02, 0.98])
    return all(((v := columns[j].known) < low).mean() + (v > high).mean() > 0.3 for j in group)


def _is_clock(column: Column) -> bool:
    """Whether the column's distinct values divide a day or an hour evenly. It must have several.

    The values may be hours of the day, minutes of the hour, times written as HHMM, or minutes of
    the day.
    """
    if not (column.plain and column.variety <= 1441):
        return False
    marks = np.unique(column.known)
    minutes = marks // 100 * 60 + marks % 100
    for values, period in ((marks, 24), (marks, 60), (minutes, 1440), (marks, 1440)):
        steps = np.diff(values)
        even = np.allclose(steps, steps[0], rtol=0.02) and 0 <= values[0] <= steps[0] * 1.02
        if even and abs(steps.mean() * len(values) - period) < 0.01 * period:
            return True
    return False


def packed_dates(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find the columns of dates that are written without separators, such as 20010302."""
    packed = [j for j in unclaimed(columns, found) if is_packed(columns[j])]
    if are_few(packed, columns, found):
        yield from ((j, Guess(DATE, "holds dates, written without separators")) for j in packed)


def _named_as_index(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find the columns whose names suggest a time or a row number.

    A name such as DAY or ID is not enough for a sure guess, because it could also be a station in
    Dayton or Idaho. The values must support it.
    """
    guessed = dict(found)
    for j in unclaimed(columns, found):
        name = str((column := columns[j]).name).lower()
        edge = at_edge(j, guessed)
        # A short form such as HH or MO is a common code for a place, so it raises no question.
        abbreviated = edge and column.whole and bool(vocabulary.date_part(name))
        if not (vocabulary.is_index_name(name) or abbreviated):
            continue
        has_time_name = vocabulary.is_time_name(name) or abbreviated
        if name == "" or (name == "id" and not edge):
            continue
        distinct, counts = np.unique(column.known, return_counts=True)
        even = share_at_median(np.diff(distinct)) == 1 and np.ptp(counts) <= 1 and len(distinct) > 2
        steps = np.diff(column.known)
        sure = (
            column.variety == 1
            or vocabulary.names_instants(name)
            or (steps == 1).sum() >= max(3, 0.7 * np.count_nonzero(steps))
            or even
            or steps_evenly(column)
            or (edge and is_monotone(column))
            or (edge and not has_time_name and column.whole and column.variety == column.count)
            or (name in ("hour", "minute") and j - 1 in guessed and guessed[j - 1].role == DATE)
        )
        if sure or (vocabulary.is_index_name(name) and (edge or column.whole)):
            guessed[j] = as_order(
                column, has_time_name, "is named as a date or a row number", bool(sure)
            )
            yield j, guessed[j]


def _counters(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find the columns that rise in every row, or fall in every row.

    The guess can be sure only for a column that has no readings to its left, and that goes in even
    steps or looks like a decimal year or Unix time.
    """
    exact = []
    others = []
    for j in unclaimed(columns, found):
        if not columns[j].plain or len(steps := columns[j].rates) < 3:
            continue
        values = columns[j].known
        if not ((steps > 0).all() or (steps < 0).all()):
            continue
        edge = at_edge(j, found)
        # Allow uneven steps in two cases: a decimal year is rounded, and Unix times may be
        # irregular.
        even = (np.abs(steps / np.median(steps) - 1) <= 0.12).mean() >= 0.9
        like_time = steps[0] > 0 and (
            even and all(map(dates.could_be_year, values[[0, -1]])) or values[0] > 1e8
        )
        enough_steps = len(steps) >= EvidenceParams.some_rows
        if (has_constant_rate(columns[j]) or like_time) and (edge or enough_steps):
            exact.append(j)
        elif enough_steps and (edge or even):
            others.append(j)
    for j in exact if are_few(exact, columns, found) else ():
        day = j > 0 and columns[j - 1].numeric and within(columns[j], 1, 366)
        sure = at_edge(j, found) and (day or not is_dated(found))
        yield j, Guess(COUNTER, "goes in even steps", sure)
    if are_few(exact + others, columns, found):
        yield from ((j, Guess(COUNTER, "only goes one way, as times do", False)) for j in others)


def _steps(column: Column) -> Array:
    """The column's changes from row to row, with NaN beside a gap.

    A two-digit year that goes from 99 to 0 rises by 1.
    """
    steps = np.diff(column.values)
    return np.where(np.abs(steps) == 99, -np.sign(steps), steps) if within(column, 0, 99) else steps


def _sort_keys(columns: list[Column], found: Found, sign: int) -> dict[int, int]:
    """Find the integer columns by which the rows are sorted, as by year, then month, then day.

    The first sort key never falls. Each later key never falls between rows in which all earlier
    keys stay the same. With a ``sign`` of -1 in place of 1, the keys never rise.

    Returns a dictionary from each key's position to the number of rows that count as evidence for
    it.
    """
    pending = {j for j, c in enumerate(columns) if c.plain and c.whole and c.variety > 1}
    steps = {j: sign * _steps(columns[j]) for j in pending}
    tied = np.ones(len(columns[0].codes) - 1, bool)
    evidence = dict[int, int]()
    for column in (columns[j] for j in found if not columns[j].numeric and len(tied)):
        same = np.diff(column.codes) == 0
        # A text column that stays the same over many rows, such as a date or a site, is an earlier
        # sort key than any of the numbers.
        if same.mean() >= 0.5 and (~same).sum() < 2 * column.variety:
            tied &= same
    while tied.any():
        rises = {j: int((steps[j][tied] > 0).sum()) for j in pending}
        rising = [j for j in sorted(pending) if rises[j] and not (steps[j][tied] < 0).any()]
        if not rising:
            break
        for j in rising:
            # Rows in which the column stays the same are evidence too, because readings seldom do
            # that. Count up to about four rows for each rise.
            compared = int((tied & ~np.isnan(steps[j])).sum())
            evidence[j] = max(evidence.get(j, 0), min(compared, 4 * rises[j] + 3))
        slowest = min(rising, key=lambda j: rises[j])
        pending.remove(slowest)
        tied &= steps[slowest] == 0
    return evidence


def _sorting_columns(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find the integer columns that sort the rows, as the parts of a date and row numbers do."""
    for sign, direction in ((1, "rises"), (-1, "falls")):
        keys = _sort_keys(columns, found, sign)
        new = [j for j in sorted(keys) if j not in found and keys[j] >= EvidenceParams.some_rows]
        few = are_few(new, columns, found)
        if not new or (len(new) > TimeAxisParams.most_date_parts and not few):
            continue
        unlike = _differ_from_readings([*keys], columns, found)
        plausible = few or (unlike and len(new) < len(unclaimed(columns, found)))
        for j in new:
            before = (k for k in range(j) if k not in keys and columns[k].variety > 1)
            leading = all(k in found and found[k].sure for k in before)
            beyond_chance = keys[j] >= EvidenceParams.many_rows
            if leading or j - 1 in keys or j + 1 in keys or beyond_chance:
                role = COUNTER if columns[j].variety == columns[j].count else ORDER
                steps = sign * _steps(columns[j])
                even = share_at_median(steps[steps > 0]) >= 0.7 and (leading or role == ORDER)
                sure = plausible and even and (unlike or beyond_chance)
                yield j, Guess(role, f"only {direction}, as dates and row numbers do", sure)


def _cycles(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find the columns that repeatedly climb and drop back to the start, as hours do."""
    cycling = []
    for j in unclaimed(columns, found):
        column = columns[j]
        if not column.plain or not 3 <= column.variety <= 0.75 * column.count:
            continue
        for steps in (np.diff(column.values), -np.diff(column.values)):
            rises = steps[steps > 0]
            drops = -steps[steps < 0]
            if len(rises) >= max(EvidenceParams.many_rows / 2, 2 * len(drops)) and len(drops):
                even = (np.abs(rises - np.median(rises)) <= 0.02 * np.median(rises)).mean() >= 0.45
                cycling += [j] * bool(even and drops.min() >= 0.6 * np.ptp(column.known))
    if are_few(cycling, columns, found):
        yield from ((j, Guess(ORDER, "goes round like a clock")) for j in cycling)


def _calendar(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find neighbouring columns that have the ranges of a year, a month and a day.

    The rows need not be sorted.
    """

    def orders_rows(j: int) -> bool:
        """Whether column j has already been guessed to date, order or count the rows."""
        return j in found and found[j].role in (DATE, ORDER, COUNTER)

    def beside(group: list[int], fits: Callable[[Column], bool]) -> list[int]:
        """A list of at most one column that adjoins the group and passes the test ``fits``."""
        ends = (min(group) - 1, max(group) + 1)
        near = [j for j in ends if 0 <= j < len(columns) and fits(columns[j])]
        return sorted(near, key=lambda j: not orders_rows(j))[:1]

    def is_day(c: Column) -> bool:
        return within(c, 1, 31) and c.known.max() > 12

    def is_any_year(c: Column) -> bool:
        return is_year(c) or (within(c, 0, 99) and c.variety <= max(c.count / 10, 3))

    months = [j for j, c in enumerate(columns) if within(c, 1, 12) and is_long_enough(c)]
    for j in months if len(months) <= 4 else filter(orders_rows, months):
        group = [j, *beside([j], is_day)]
        year = beside(group, is_year) or beside(group, is_any_year)
        group += year + ([] if len(group) > 1 or not year else beside([j, *year], is_day))
        spans = np.ptp(columns[j].known) >= 9 or any(is_year(columns[k]) for k in year)
        if len(group) > 1 and (any(map(orders_rows, group)) or spans):
            # A column of 1, 2, 3, ... beside a year, with no day, may number sites and not months.
            # Skip it if it stops short of 12 or is named like a column of sites.
            if (
                len(group) == 2
                and year
                and (columns[j].known.max() < 12 or vocabulary.names_stations(columns[j].name))
            ):
                continue
            sure = all(orders_rows(k) or columns[k].variety == 1 for k in group)
            sure |= all(vocabulary.date_part(columns[k].name) for k in group)
            unlike = _differ_from_readings(group, columns, found)
            ordered = any(map(orders_rows, group))
            years = any(is_year(columns[k]) and recurs(columns[k]) for k in year)
            if sure or (years and (unlike or len(group) == 3)):
                yield from ((k, Guess(DATE, "is part of a date")) for k in group)
            elif unlike or ordered:
                yield from ((k, Guess(DATE, "may be part of a date", False)) for k in group)


def _years(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find the columns of years, and any day or week of the year that stands beside one."""
    years = [
        j for j, c in enumerate(columns) if is_year(c) and not vocabulary.names_stations(c.name)
    ]
    for j in years if are_few(years, columns, found) else ():
        if found[j].role == ORDER if j in found else columns[j].variety == 1:
            sure = at_edge(j, found) or steps_evenly(columns[j]) or columns[j].variety <= 3
            sure |= is_dated({k: found[k] for k in (j - 1, j + 1) if k in found})
            yield j, Guess(DATE, "holds years", sure)
        elif j not in found and mostly_repeats(columns[j]):
            # The guess is not sure, because the column could be a pressure or a year of
            # manufacture.
            yield j, Guess(DATE, "may hold years", sure=False)
        for k in (k for k in (j - 1, j + 1) if k in found and found[k].role == ORDER):
            # A neighbour whose largest value is 52, 53, 365 or 366 is the week or day of the year.
            ends = within(columns[k], 1, 366) and columns[k].known.max() in (52, 53, 365, 366)
            if ends and not vocabulary.names_stations(columns[k].name):
                yield k, Guess(DATE, "counts through the year")


def _clocks(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find the numeric columns that hold a time of day, such as the hour or the minute."""
    clocks = [
        j
        for j, c in enumerate(columns)
        if c.numeric and c.variety > 3 - 2 * (j in found) and _is_clock(c)
    ]
    for j in clocks if are_few(clocks, columns, found) else ():
        if not vocabulary.names_stations(columns[j].name):
            dated = any(k in found and found[k].role == DATE for k in (j - 1, j + 1))
            if j in found or dated or columns[j].variety >= 24:
                orders_rows = j in found and found[j].role == ORDER
                named = vocabulary.is_time_name(columns[j].name)
                sure = (
                    orders_rows
                    or named
                    or is_dated({k: found[k] for k in (j - 1, j + 1) if k in found})
                )
                yield j, Guess(DATE, "goes round a clock", sure)


def _further_date_parts(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find further parts of a date: integer columns that stand beside a numeric date column.

    Such a column must lie between 0 and 366, as days and hours do, and be unlike the readings.
    """
    for j in unclaimed(columns, found):
        dated = any(
            found[k].role == DATE and columns[k].numeric for k in (j - 1, j + 1) if k in found
        )
        if dated and within(columns[j], 0, 366) and _differ_from_readings([j], columns, found):
            yield j, Guess(DATE, "may be part of the date beside it", columns[j].variety == 1)


# The rules are applied in this order, and each sees the guesses of those before it.
AXIS_RULES: tuple[Rule, ...] = (
    _named_as_index,
    _counters,
    _sorting_columns,
    _cycles,
    _calendar,
    _years,
    _clocks,
    _further_date_parts,
)
