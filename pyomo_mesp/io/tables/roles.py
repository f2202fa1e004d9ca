"""Which columns of a table are not stations. Every such guess is one rule here, with its evidence.

A rule sees the columns and what earlier rules have found, and yields further guesses. The first
guess about a column stands, unless a later one is sure and it was not. Values count for more than
names, which may be in any language.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import dates, vocabulary
from pyomo_mesp.io.tables.table import Column
from pyomo_mesp.results import Array

# DATE is a date or a clock, or a part of one. ORDER puts the rows in order but fits no calendar, so
# it may also number the sites of a long table. COUNTER is different in every row.
DATE, ORDER, COUNTER = "date", "order", "counter"
TEXT, ID, COORDINATE, SUMMARY = "text", "id", "coordinate", "summary"

# Rises without a fall. A wandering reading makes the first once in a hundred, the second never.
_SOME, _MANY = 7, 20
# From the year to the second.
_DATE_PARTS = 6


class Guess(NamedTuple):
    """``evidence`` completes the sentence "Column 'a' ..."."""

    role: str
    evidence: str
    sure: bool = True


Found = dict[int, Guess]
Rule = Callable[[list[Column], Found], Iterator[tuple[int, Guess]]]


def guess_roles(columns: list[Column]) -> Found:
    """A guess for each column that does not seem to hold readings."""
    found: Found = {}
    for rule in RULES:
        for j, guess in list(rule(columns, found)):
            old = found.get(j)
            if old is None or (
                guess.sure and (not old.sure or (old.role, guess.role) == (ORDER, DATE))
            ):
                found[j] = guess
    return found


def _open(columns: list[Column], found: Found) -> list[int]:
    return [j for j in range(len(columns)) if j not in found]


def _are_few(suspects: list[int], columns: list[Column], found: Found) -> bool:
    """What most columns do is the nature of the readings: they may be running totals, or ranks."""
    return 2 * len(suspects) <= len({*suspects, *_open(columns, found)})


def _stand_out(group: list[int], columns: list[Column], found: Found) -> bool:
    """Whether these whole numbers are unlike the readings, by fractions or by their range."""
    others = [columns[j] for j in _open(columns, found) if j not in group]
    others = [c for c in others if not np.isnan(c.values).all()][:50]
    if not others or 2 * sum(c.whole for c in others) <= len(others):
        return True
    low, high = np.nanquantile([c.values for c in others], [0.02, 0.98])
    return all(((v := columns[j].values) < low).mean() + (v > high).mean() > 0.3 for j in group)


def _within(column: Column, low: float, high: float) -> bool:
    return (
        column.full and column.whole and low <= column.values.min() <= column.values.max() <= high
    )


def _is_year(column: Column) -> bool:
    return _within(column, 1750, 2150)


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


def _text(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    for j, column in enumerate(columns):
        if column.stored_as_times:
            yield j, Guess(DATE, "holds times")
        elif not column.numeric:
            sample = [
                str(cell) for cell in column.distinct[:200] if not cells.is_missing(str(cell))
            ]
            dated = sum(dates.is_date(cell) or dates.is_month(cell) for cell in sample)
            if sample and dated >= 0.75 * len(sample):
                yield j, Guess(DATE, "holds dates")
            else:
                yield j, Guess(TEXT, "holds text" if sample else "is empty")


def _packed_dates(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Such as 200103, 20010302 or 2001030214."""
    packed = []
    for j in _open(columns, found):
        if _within(columns[j], 175001, 2.2e13) and columns[j].levels >= 3:
            digits = [f"{value:.0f}" for value in np.unique(columns[j].values)[:500]]
            packed += [j] * all(map(dates.is_packed_date, digits))
    if _are_few(packed, columns, found):
        yield from ((j, Guess(DATE, "holds dates, written without separators")) for j in packed)


def _names(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    for j, column in enumerate(columns):
        # Away from the left edge, ID may be Idaho, and a column with no name is a mistake.
        inner = any(k not in found for k in range(j)) and str(column.name).lower() in ("", "id")
        if j not in found and (
            column.is_index or (vocabulary.is_index_name(column.name) and not inner)
        ):
            role = DATE if vocabulary.is_time_name(column.name) else ORDER
            role = COUNTER if role == ORDER and column.levels == len(column.codes) else role
            yield j, Guess(role, "is named as a date or a row number")
        elif j not in found and vocabulary.is_summary_name(column.name):
            yield j, Guess(SUMMARY, "is named as a summary of the others", sure=False)


def _coordinates(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    axes = {vocabulary.axis_name(columns[j].name): j for j in _open(columns, found)}
    for pair, limits in ((("lat", "lon"), (90, 360)), (("x", "y"), None)):
        if not set(pair) <= axes.keys():
            continue
        values = [columns[axes[axis]].values for axis in pair]
        if limits:
            fit = not any(
                (np.abs(v) > limit).any() for v, limit in zip(values, limits, strict=True)
            )
        else:
            # X and Y may be variables, unless they are metres from a distant origin.
            fit = all(np.nanmin(v, initial=np.inf) > 1e4 for v in values)
        if fit:
            yield from ((axes[axis], Guess(COORDINATE, "holds coordinates")) for axis in pair)


def _counters(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Even steps, to within the rounding of a decimal year."""
    even = []
    for j in _open(columns, found):
        if columns[j].full and len(steps := np.diff(columns[j].values)) >= 3:
            usual = abs(np.median(steps))
            share = (
                np.abs(steps - np.median(steps)) <= (0.0 if columns[j].whole else 0.12) * usual
            ).mean()
            one_way = usual > 0 and ((steps > 0).all() or (steps < 0).all())
            edge = all(k in found for k in range(j))
            even += [j] * bool(one_way and share >= 0.9 and (edge or len(steps) >= _SOME))
    if _are_few(even, columns, found):
        yield from ((j, Guess(COUNTER, "goes in even steps")) for j in even)


def _steps(column: Column) -> Array:
    steps = np.diff(column.values)
    # A year in two digits goes from 99 to 0.
    return (
        np.where(np.abs(steps) == 99, -np.sign(steps), steps) if _within(column, 0, 99) else steps
    )


def _wheels(columns: list[Column], found: Found, sign: int) -> dict[int, int]:
    """The columns that never go against ``sign`` while slower ones stand still, as days do within
    a month; and for each, how many rows bear that out."""
    pending = {j for j, c in enumerate(columns) if c.full and c.whole and c.levels > 1}
    steps = {j: sign * _steps(columns[j]) for j in pending}
    still, wheels = np.ones(len(columns[0].codes) - 1, bool), dict[int, int]()
    for column in (columns[j] for j in found if not columns[j].numeric):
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
        new = [j for j in sorted(wheels) if j not in found and wheels[j] >= _SOME]
        few = _are_few(new, columns, found)
        if not new or (len(new) > _DATE_PARTS and not few):
            continue
        unlike = _stand_out([*wheels], columns, found)
        plausible = few or (unlike and len(new) < len(_open(columns, found)))
        for j in new:
            at_edge = all(k in found or k in wheels or columns[k].levels == 1 for k in range(j))
            if at_edge or j - 1 in wheels or j + 1 in wheels or wheels[j] >= _MANY:
                role = COUNTER if columns[j].levels == len(columns[j].codes) else ORDER
                sure = plausible and (unlike or wheels[j] >= _MANY)
                yield j, Guess(role, f"only {way}, as dates and row numbers do", sure)


def _cycles(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """A climb and a drop to the start, again and again, as of an hour or a weekday."""
    cycling = []
    for j in _open(columns, found):
        column = columns[j]
        if not column.full or not 3 <= column.levels <= 0.75 * len(column.codes):
            continue
        for steps in (np.diff(column.values), -np.diff(column.values)):
            rises, drops = steps[steps > 0], -steps[steps < 0]
            if len(rises) >= max(_MANY / 2, 2 * len(drops)) and len(drops):
                even = (np.abs(rises - np.median(rises)) <= 0.02 * np.median(rises)).mean() >= 0.45
                cycling += [j] * bool(even and drops.min() >= 0.6 * np.ptp(column.values))
    if _are_few(cycling, columns, found):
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
        return _within(c, 1, 31) and c.values.max() > 12

    def is_any_year(c: Column) -> bool:
        return _is_year(c) or (_within(c, 0, 99) and c.levels <= max(len(c.codes) / 10, 3))

    months = [j for j, c in enumerate(columns) if _within(c, 1, 12) and len(c.codes) >= _SOME]
    for j in months if len(months) <= 4 else filter(orderly, months):
        group = [j, *beside([j], is_day)]
        year = beside(group, _is_year) or beside(group, is_any_year)
        group += year + ([] if len(group) > 1 or not year else beside([j, *year], is_day))
        spans = np.ptp(columns[j].values) >= 9 or any(_is_year(columns[k]) for k in year)
        if len(group) > 1 and (any(map(orderly, group)) or spans):
            # Sites may be numbered from 1 as well, but then there is no day to go with them.
            if (
                len(group) == 2
                and year
                and (columns[j].values.max() < 12 or vocabulary.names_stations(columns[j].name))
            ):
                continue
            sure = all(orderly(k) or columns[k].levels == 1 for k in group)
            sure |= len(group) == 3 and _is_year(columns[year[0]])
            if sure or _stand_out(group, columns, found):
                yield from ((k, Guess(DATE, "is part of a date")) for k in group)
            elif any(map(orderly, group)):
                yield from ((k, Guess(DATE, "may be part of a date", False)) for k in group)


def _years(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    years = [
        j for j, c in enumerate(columns) if _is_year(c) and not vocabulary.names_stations(c.name)
    ]
    for j in years if _are_few(years, columns, found) else ():
        if found[j].role == ORDER if j in found else columns[j].levels == 1:
            yield j, Guess(DATE, "holds years")
        elif j not in found and columns[j].levels <= len(columns[j].codes) / 2:
            # Such as a pressure, or a year of manufacture.
            yield j, Guess(DATE, "may hold years", sure=False)
        for k in (k for k in (j - 1, j + 1) if k in found and found[k].role == ORDER):
            # A day or a week of the year.
            ends = _within(columns[k], 1, 366) and columns[k].values.max() in (52, 53, 365, 366)
            if ends and not vocabulary.names_stations(columns[k].name):
                yield k, Guess(DATE, "counts through the year")


def _clocks(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    clocks = [
        j
        for j, c in enumerate(columns)
        if c.numeric and c.levels > 3 - 2 * (j in found) and _is_clock(c)
    ]
    for j in clocks if _are_few(clocks, columns, found) else ():
        if not vocabulary.names_stations(columns[j].name):
            dated = any(k in found and found[k].role == DATE for k in (j - 1, j + 1))
            if j in found or dated or columns[j].levels >= 24:
                yield j, Guess(DATE, "goes round a clock", j in found or dated)


def _strays(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Whole numbers beside a date, in the range of a day or an hour, where readings are not."""
    for j in _open(columns, found):
        dated = any(
            found[k].role == DATE and columns[k].numeric for k in (j - 1, j + 1) if k in found
        )
        if dated and _within(columns[j], 0, 366) and _stand_out([j], columns, found):
            yield j, Guess(DATE, "may be part of the date beside it", columns[j].levels == 1)


def _ids(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    ids = {}
    for j in _open(columns, found):
        column, edge = columns[j], all(k in found for k in range(j))
        if not column.full or len(column.codes) < _SOME:
            continue
        low, high, unique = (
            column.values.min(),
            column.values.max(),
            column.levels == len(column.codes),
        )
        if (
            column.whole
            and vocabulary.names_stations(column.name)
            and (edge or str(column.name).lower() != "id")
        ):
            ids[j] = Guess(ID, "is named as an id")
        elif column.whole and unique and low >= 1e4 and len(f"{low:.0f}") == len(f"{high:.0f}"):
            ids[j] = Guess(ID, "has whole numbers of one length, all different, as ids do", False)
        elif unique and low > 1750 and high < 1.5 * low and (np.diff(column.values) > 0).all():
            ids[j] = Guess(COUNTER, "only rises, as times do", len(column.codes) > _MANY and edge)
    if _are_few([*ids], columns, found):
        sizes = [
            np.nanmax(np.abs(columns[j].values), initial=0)
            for j in _open(columns, found)
            if j not in ids
        ]
        for j, guess in ids.items():
            if guess.sure or columns[j].values.min() > 10 * np.median(sizes):
                yield j, guess


def _totals(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """A first or last column that is the sum or the mean of the others, to its printed digits."""
    rest = _open(columns, found)
    if len(rest) < 4 or len(columns[0].codes) < _SOME:
        return
    X = np.column_stack([columns[j].values[:500] for j in rest])
    X = X[~np.isnan(X[:, [0, -1]]).any(axis=1)]
    for k in (0, -1) if len(X) >= _SOME else ():
        others = np.delete(X, k, axis=1)
        total, mean = np.nansum(others, axis=1), np.nanmean(others, axis=1)
        # No one station is nearly so close to the mean of all.
        close = 0.1 * np.nanmin(np.nanmax(np.abs(others - mean[:, None]), axis=0, initial=0))
        for name, summary in (("sum", total), ("mean", mean)):
            if np.abs(X[:, k] - summary).max() < close:
                yield rest[k], Guess(SUMMARY, f"is the {name} of the others", sure=False)


RULES: tuple[Rule, ...] = (
    _text, _packed_dates, _names, _coordinates, _counters, _odometer, _cycles, _calendar,
    _years, _clocks, _strays, _ids, _totals,
)  # fmt: skip
