"""Rules that seek the time axis among numbers, where no column of dates tells the rows apart."""

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.io.tables.guesses import (
    COUNTER,
    DATE,
    MANY,
    ORDER,
    SOME,
    Found,
    Guess,
    Rule,
    are_few,
    as_order,
    at_edge,
    is_dated,
    is_monotone,
    is_packed,
    is_year,
    recurs,
    ticks,
    unclaimed,
    usual_share,
    within,
)
from pyomo_mesp.io.tables.table import Column
from pyomo_mesp.support.arrays import Array

# From the year to the second.
_DATE_PARTS = 6


def _stand_out(group: list[int], columns: list[Column], found: Found) -> bool:
    """Whether these whole numbers are unlike the readings, by fractions or by their range."""
    others = [columns[j] for j in unclaimed(columns, found) if j not in group]
    others = [c for c in others if not np.isnan(c.values).all()][:50]
    if not others or 2 * sum(c.whole for c in others) <= len(others):
        return True
    low, high = np.nanquantile([c.values for c in others], [0.02, 0.98])
    return all(((v := columns[j].values) < low).mean() + (v > high).mean() > 0.3 for j in group)


def _is_clock(column: Column) -> bool:
    """Evenly spaced values that go round a day or an hour: as hours, as HHMM, or as minutes."""
    if not (column.full and 2 <= column.levels <= 1441):
        return False
    marks = np.unique(column.values)
    minutes = marks // 100 * 60 + marks % 100
    for values, period in ((marks, 24), (marks, 60), (minutes, 1440), (marks, 1440)):
        steps = np.diff(values)
        even = np.allclose(steps, steps[0], rtol=0.02) and 0 <= values[0] <= steps[0] * 1.02
        if even and abs(steps.mean() * len(values) - period) < 0.01 * period:
            return True
    return False


def packed_dates(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    packed = [j for j in unclaimed(columns, found) if is_packed(columns[j])]
    if are_few(packed, columns, found):
        yield from ((j, Guess(DATE, "holds dates, written without separators")) for j in packed)


def _names(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """A name is never enough, as DAY is also Dayton, and ID is Idaho."""
    seen = dict(found)
    for j in unclaimed(columns, found):
        if not vocabulary.is_index_name(name := str((column := columns[j]).name).lower()):
            continue
        edge = at_edge(j, seen)
        timed = vocabulary.is_time_name(name)
        if name == "" or (name == "id" and not edge):
            continue
        marks, counts = np.unique(column.values, return_counts=True)
        even = usual_share(np.diff(marks)) == 1 and np.ptp(counts) <= 1 and len(marks) > 2
        steps = np.diff(column.values)
        sure = (
            column.levels == 1
            or vocabulary.names_instants(name)
            or (steps == 1).sum() >= max(3, 0.7 * np.count_nonzero(steps))
            or even
            or ticks(column)
            or (edge and is_monotone(column))
            or (edge and not timed and column.whole and column.levels == len(column.codes))
            or (name in ("hour", "minute") and j - 1 in seen and seen[j - 1].role == DATE)
        )
        if sure or edge or column.whole:
            seen[j] = as_order(column, timed, "is named as a date or a row number", bool(sure))
            yield j, seen[j]


def _counters(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """A column that rises or falls in every row. Only the first can surely be the time axis."""
    exact = []
    others = []
    for j in unclaimed(columns, found):
        if not columns[j].full or len(steps := np.diff(values := columns[j].values)) < 3:
            continue
        if not ((steps > 0).all() or (steps < 0).all()):
            continue
        edge = at_edge(j, found)
        # A decimal year is rounded, and Unix time may be irregular.
        even = (np.abs(steps / np.median(steps) - 1) <= 0.12).mean() >= 0.9
        timely = steps[0] > 0 and (even and 1750 < values[0] < values[-1] < 2150 or values[0] > 1e8)
        if (usual_share(steps) >= 0.9 or timely) and (edge or len(steps) >= SOME):
            exact.append(j)
        elif len(steps) >= SOME and (edge or even):
            others.append(j)
    for j in exact if are_few(exact, columns, found) else ():
        day = j > 0 and columns[j - 1].numeric and within(columns[j], 1, 366)
        sure = at_edge(j, found) and (day or not is_dated(found))
        yield j, Guess(COUNTER, "goes in even steps", sure)
    if are_few(exact + others, columns, found):
        yield from ((j, Guess(COUNTER, "only goes one way, as times do", False)) for j in others)


def _steps(column: Column) -> Array:
    steps = np.diff(column.values)
    # A year in two digits goes from 99 to 0.
    return np.where(np.abs(steps) == 99, -np.sign(steps), steps) if within(column, 0, 99) else steps


def _wheels(columns: list[Column], found: Found, sign: int) -> dict[int, int]:
    """The columns that never go against ``sign`` while slower ones stand still, as days do within
    a month; and for each, how many rows bear that out."""
    pending = {j for j, c in enumerate(columns) if c.full and c.whole and c.levels > 1}
    steps = {j: sign * _steps(columns[j]) for j in pending}
    still = np.ones(len(columns[0].codes) - 1, bool)
    wheels = dict[int, int]()
    for column in (columns[j] for j in found if not columns[j].numeric and len(still)):
        same = np.diff(column.codes) == 0
        # A date or a site that runs over many rows is the slowest wheel.
        if same.mean() >= 0.5 and (~same).sum() < 2 * column.levels:
            still &= same
    while still.any():
        rises = {j: int((steps[j][still] > 0).sum()) for j in pending}
        rising = [j for j in sorted(pending) if rises[j] and not (steps[j][still] < 0).any()]
        if not rising:
            break
        for j in rising:
            # Standing still for long is as unlike a reading as rising is.
            wheels[j] = max(wheels.get(j, 0), min(int(still.sum()), 4 * rises[j] + 3))
        slowest = min(rising, key=lambda j: rises[j])
        pending.remove(slowest)
        still &= steps[slowest] == 0
    return wheels


def _odometer(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Whole numbers that turn together like the wheels of a counter."""
    for sign, way in ((1, "rises"), (-1, "falls")):
        wheels = _wheels(columns, found, sign)
        new = [j for j in sorted(wheels) if j not in found and wheels[j] >= SOME]
        few = are_few(new, columns, found)
        if not new or (len(new) > _DATE_PARTS and not few):
            continue
        unlike = _stand_out([*wheels], columns, found)
        plausible = few or (unlike and len(new) < len(unclaimed(columns, found)))
        for j in new:
            before = (k for k in range(j) if k not in wheels and columns[k].levels > 1)
            at_edge = all(k in found and found[k].sure for k in before)
            if at_edge or j - 1 in wheels or j + 1 in wheels or wheels[j] >= MANY:
                role = COUNTER if columns[j].levels == len(columns[j].codes) else ORDER
                steps = sign * _steps(columns[j])
                even = usual_share(steps[steps > 0]) >= 0.7 and (at_edge or role == ORDER)
                sure = plausible and even and (unlike or wheels[j] >= MANY)
                yield j, Guess(role, f"only {way}, as dates and row numbers do", sure)


def _cycles(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """A climb and a drop to the start, again and again, as of an hour or a weekday."""
    cycling = []
    for j in unclaimed(columns, found):
        column = columns[j]
        if not column.full or not 3 <= column.levels <= 0.75 * len(column.codes):
            continue
        for steps in (np.diff(column.values), -np.diff(column.values)):
            rises = steps[steps > 0]
            drops = -steps[steps < 0]
            if len(rises) >= max(MANY / 2, 2 * len(drops)) and len(drops):
                even = (np.abs(rises - np.median(rises)) <= 0.02 * np.median(rises)).mean() >= 0.45
                cycling += [j] * bool(even and drops.min() >= 0.6 * np.ptp(column.values))
    if are_few(cycling, columns, found):
        yield from ((j, Guess(ORDER, "goes round like a clock")) for j in cycling)


def _calendar(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Neighbouring columns with the ranges of a year, a month and a day, sorted or not."""

    def orderly(j: int) -> bool:
        return j in found and found[j].role in (DATE, ORDER, COUNTER)

    def beside(group: list[int], fits: Callable[[Column], bool]) -> list[int]:
        ends = (min(group) - 1, max(group) + 1)
        near = [j for j in ends if 0 <= j < len(columns) and fits(columns[j])]
        return sorted(near, key=lambda j: not orderly(j))[:1]

    def is_day(c: Column) -> bool:
        return within(c, 1, 31) and c.values.max() > 12

    def is_any_year(c: Column) -> bool:
        return is_year(c) or (within(c, 0, 99) and c.levels <= max(len(c.codes) / 10, 3))

    months = [j for j, c in enumerate(columns) if within(c, 1, 12) and len(c.codes) >= SOME]
    for j in months if len(months) <= 4 else filter(orderly, months):
        group = [j, *beside([j], is_day)]
        year = beside(group, is_year) or beside(group, is_any_year)
        group += year + ([] if len(group) > 1 or not year else beside([j, *year], is_day))
        spans = np.ptp(columns[j].values) >= 9 or any(is_year(columns[k]) for k in year)
        if len(group) > 1 and (any(map(orderly, group)) or spans):
            # Sites may be numbered from 1 as well, but then there is no day to go with them.
            if (
                len(group) == 2
                and year
                and (columns[j].values.max() < 12 or vocabulary.names_stations(columns[j].name))
            ):
                continue
            sure = all(orderly(k) or columns[k].levels == 1 for k in group)
            sure |= all(vocabulary.date_part(columns[k].name) for k in group)
            unlike = _stand_out(group, columns, found)
            ordered = any(map(orderly, group))
            years = any(is_year(columns[k]) and recurs(columns[k]) for k in year)
            if sure or (years and (unlike or len(group) == 3)):
                yield from ((k, Guess(DATE, "is part of a date")) for k in group)
            elif unlike or ordered:
                yield from ((k, Guess(DATE, "may be part of a date", False)) for k in group)


def _years(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    years = [
        j for j, c in enumerate(columns) if is_year(c) and not vocabulary.names_stations(c.name)
    ]
    for j in years if are_few(years, columns, found) else ():
        if found[j].role == ORDER if j in found else columns[j].levels == 1:
            sure = at_edge(j, found) or ticks(columns[j]) or columns[j].levels <= 3
            sure |= is_dated({k: found[k] for k in (j - 1, j + 1) if k in found})
            yield j, Guess(DATE, "holds years", sure)
        elif j not in found and columns[j].levels <= len(columns[j].codes) / 2:
            # Such as a pressure, or a year of manufacture.
            yield j, Guess(DATE, "may hold years", sure=False)
        for k in (k for k in (j - 1, j + 1) if k in found and found[k].role == ORDER):
            # A day or a week of the year.
            ends = within(columns[k], 1, 366) and columns[k].values.max() in (52, 53, 365, 366)
            if ends and not vocabulary.names_stations(columns[k].name):
                yield k, Guess(DATE, "counts through the year")


def _clocks(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    clocks = [
        j
        for j, c in enumerate(columns)
        if c.numeric and c.levels > 3 - 2 * (j in found) and _is_clock(c)
    ]
    for j in clocks if are_few(clocks, columns, found) else ():
        if not vocabulary.names_stations(columns[j].name):
            dated = any(k in found and found[k].role == DATE for k in (j - 1, j + 1))
            if j in found or dated or columns[j].levels >= 24:
                turns = j in found and found[j].role == ORDER
                named = vocabulary.is_time_name(columns[j].name)
                sure = (
                    turns or named or is_dated({k: found[k] for k in (j - 1, j + 1) if k in found})
                )
                yield j, Guess(DATE, "goes round a clock", sure)


def _strays(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Whole numbers beside a date, in the range of a day or an hour, where readings are not."""
    for j in unclaimed(columns, found):
        dated = any(
            found[k].role == DATE and columns[k].numeric for k in (j - 1, j + 1) if k in found
        )
        if dated and within(columns[j], 0, 366) and _stand_out([j], columns, found):
            yield j, Guess(DATE, "may be part of the date beside it", columns[j].levels == 1)


AXIS_RULES: tuple[Rule, ...] = (
    _names, _counters, _odometer, _cycles, _calendar, _years, _clocks, _strays,
)  # fmt: skip
