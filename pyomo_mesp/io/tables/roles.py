"""Which columns of a table are not stations. Every such guess is one rule here, with its evidence.

The first rules look for the time axis. Once dates tell the rows apart, the other columns of
numbers are stations, unless they spell those dates again or number the rows. Any other suspicion
is not ``sure``, and the reader then asks.

A rule sees the columns and what earlier rules have found, and yields further guesses. The first
guess about a column stands, unless a later one is sure and it was not.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import dates, times, vocabulary
from pyomo_mesp.io.tables.table import Column, Table, joint_codes
from pyomo_mesp.results import Array

# DATE is a date or a clock, or a part of one. ORDER puts the rows in order but fits no calendar, so
# it may also number the sites of a long table. COUNTER is different in every row.
DATE, ORDER, COUNTER = "date", "order", "counter"
TEXT, MARKED, ID, COORDINATE, SUMMARY = "text", "marked", "id", "coordinate", "summary"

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


@np.errstate(over="ignore", invalid="ignore")
def guess_roles(table: Table) -> Found:
    """A guess for each column that does not seem to hold readings."""
    empty = {j for j, column in enumerate(table.columns) if column.empty}
    aside = {j: Guess(TEXT, "is empty") for j in empty if not table.columns[j].numeric}
    if table.source is not None:
        aside[table.source] = Guess(TEXT, "names the parts")
    places = [j for j in range(len(table.columns)) if j not in aside and j not in empty]
    columns = [table.columns[j] for j in places]
    given = _apply((_text, _nameless), columns, {})
    found = given
    for rules in ((_packed_dates,), AXIS_RULES):
        found = found if _is_axis((DATE,), columns, found) else _apply(rules, columns, found)
    if _is_axis((DATE,), columns, found):
        dated = {j: guess for j, guess in found.items() if guess.role == DATE and guess.sure}
        found = _apply((_beside_dates,), columns, given | dated)
    else:
        # Numbers that rise or turn are an axis only if they come first, and tell the rows apart.
        axis = _is_axis((DATE, ORDER), columns, found)
        for j, guess in sorted(found.items()):
            named = j in given or vocabulary.is_index_name(columns[j].name)
            if guess.role == ORDER and not (named or (axis and _at_edge(j, found))):
                found[j] = guess._replace(sure=False)
    found = _apply(RULES, columns, found)
    return {places[j]: guess for j, guess in found.items()} | aside


def _apply(rules: tuple[Rule, ...], columns: list[Column], found: Found) -> Found:
    found = dict(found)
    for rule in rules if columns else ():
        for j, guess in list(rule(columns, found)):
            old = found.get(j)
            if old is None or (
                guess.sure and (not old.sure or (old.role, guess.role) == (ORDER, DATE))
            ):
                found[j] = guess
    return found


def _is_axis(roles: tuple[str, ...], columns: list[Column], found: Found) -> bool:
    """Whether the columns that surely have these roles tell nearly all rows apart."""
    axis = [columns[j] for j, guess in found.items() if guess.sure and guess.role in roles]
    return bool(axis) and joint_codes(axis)[1] > 0.9 * len(axis[0].codes)


def _is_dated(found: Found) -> bool:
    return any(guess.role == DATE and guess.sure for guess in found.values())


def _at_edge(j: int, found: Found) -> bool:
    return all(k in found and found[k].sure for k in range(j))


def _usual_share(values: Array) -> float:
    """How many of the values are the middle one."""
    middle = np.quantile(values, 0.5, method="lower") if len(values) else 0
    return float(np.isclose(values, middle, rtol=1e-6, atol=0).sum() / max(len(values), 1))


def _ticks(column: Column) -> bool:
    """Whether it changes by one amount at even intervals, as counters and clocks do."""
    steps = np.diff(column.values[~np.isnan(column.values)])
    changes = np.flatnonzero(steps)
    least = min(3, max(len(steps), 2))
    return (
        len(changes) >= least
        and _usual_share(steps[changes]) >= 0.8
        and _usual_share(np.diff(changes)) >= 0.8
    )


def _is_monotone(column: Column) -> bool:
    steps = np.diff(column.values[~np.isnan(column.values)])
    return bool((steps >= 0).all() or (steps <= 0).all())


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
            if 2 * sum(map(cells.is_marked_number, sample)) > len(sample) > 3:
                yield j, Guess(MARKED, f"holds numbers with marks, such as {sample[0]!r}", False)
            elif sample and dated >= 0.75 * len(sample):
                yield j, Guess(DATE, "holds dates")
            else:
                yield j, Guess(TEXT, "holds text")


def _nameless(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """An index, or the row labels of pandas and R. Further right, no name is a mistake."""
    edge = True
    for j, column in enumerate(columns):
        nameless = vocabulary.is_nameless(column.name) and (edge or column.name != "")
        if j not in found and (column.is_index or nameless):
            dated = vocabulary.is_time_name(column.name) or times.instants([column])
            yield j, _as_order(column, bool(dated), "labels the rows", True)
        elif j not in found:
            edge = False


def _as_order(column: Column, dated: bool, evidence: str, sure: bool) -> Guess:
    role = DATE if dated else COUNTER if column.levels == len(column.codes) else ORDER
    return Guess(role, evidence, sure)


def _is_packed(column: Column) -> bool:
    """Such as 200103, 20010302 or 2001030214."""
    if not (_within(column, 175001, 2.2e13) and column.levels >= 3):
        return False
    return all(dates.is_packed_date(f"{value:.0f}") for value in np.unique(column.values)[:500])


def _packed_dates(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    packed = [j for j in _open(columns, found) if _is_packed(columns[j])]
    if _are_few(packed, columns, found):
        yield from ((j, Guess(DATE, "holds dates, written without separators")) for j in packed)


def _names(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """A name is never enough, as DAY is also Dayton, and ID is Idaho."""
    seen = dict(found)
    for j in _open(columns, found):
        if not vocabulary.is_index_name(name := str((column := columns[j]).name).lower()):
            continue
        edge, timed = _at_edge(j, seen), vocabulary.is_time_name(name)
        if name == "" or (name == "id" and not edge):
            continue
        marks, counts = np.unique(column.values, return_counts=True)
        even = _usual_share(np.diff(marks)) == 1 and np.ptp(counts) <= 1 and len(marks) > 2
        steps = np.diff(column.values)
        sure = (
            column.levels == 1
            or vocabulary.names_instants(name)
            or (steps == 1).sum() >= max(3, 0.7 * np.count_nonzero(steps))
            or even
            or _ticks(column)
            or (edge and _is_monotone(column))
            or (edge and not timed and column.whole and column.levels == len(column.codes))
            or (name in ("hour", "minute") and j - 1 in seen and seen[j - 1].role == DATE)
        )
        if sure or edge or column.whole:
            seen[j] = _as_order(column, timed, "is named as a date or a row number", bool(sure))
            yield j, seen[j]


def _beside_dates(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """The few columns that are no stations although the time axis is known."""
    axis = [j for j in sorted(found) if found[j].role == DATE]
    ways, ticking = times.instants([columns[j] for j in axis]), []
    for j in _open(columns, found):
        column, name = columns[j], str(columns[j].name).lower()
        named = vocabulary.is_index_name(name) and name != ""
        if vocabulary.names_instants(name):
            yield j, Guess(DATE, "is named as a time")
            continue
        if column.levels == 1:
            dated = (_is_year(column) or j - 1 in axis) and times.restates(column, ways)
            if named or (dated and column.values[0]):
                axis.append(j)
                yield j, Guess(DATE, "is the same date or number in every row")
            continue
        counts = column.whole and _usual_share(steps := np.diff(column.values)) >= 0.9
        counts = counts and abs(np.median(steps)) == 1
        # A count from 1 may equal the day by chance.
        chance = counts and _is_monotone(column) and column.values.min() < 1000
        if counts and (named or (j + 1 == axis[0] and column.values.min() <= 1 >= j)):
            yield j, Guess(COUNTER, "numbers the rows")
        elif not chance and times.restates(column, ways):
            yield j, Guess(DATE, "spells the date again, or a part of it")
        elif _ticks(column) or _follows(column, ways):
            ticking.append(j)
        elif _is_packed(column) or (_is_year(column) and _recurs(column) and _is_monotone(column)):
            yield j, Guess(DATE, "may hold dates", False)
        elif named and _suits_its_name(column, name):
            yield j, Guess(DATE, "is named as a date or a row number", False)
    if _are_few(ticking, columns, found):
        for j in ticking:
            # Numbers that recur may be the sites of a long table.
            role = ID if _recurs(columns[j]) else COUNTER
            yield j, Guess(role, "goes in even steps, as clocks do", False)


def _follows(column: Column, ways: list[Array]) -> bool:
    """Whether it is the time in some other unit."""
    if not (ways and column.full and column.levels >= _SOME and _is_monotone(column)):
        return False
    return any(abs(np.corrcoef(column.values, way)[0, 1]) > 1 - 1e-7 for way in ways if way.std())


def _recurs(column: Column) -> bool:
    return column.levels <= max(len(column.codes) / 4, 3)


def _suits_its_name(column: Column, name: str) -> bool:
    if not (column.whole and vocabulary.is_time_name(name)):
        return column.whole and _is_monotone(column)
    most = {"month": 12, "week": 53, "minute": 60, "day": 366, "doy": 366}.get(name, 2400)
    return bool(np.nanmin(column.values) >= 0 and np.nanmax(column.values) <= most)


def _coordinates(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    free = (j for j, c in enumerate(columns) if c.numeric and not (j in found and found[j].sure))
    axes = {vocabulary.axis_name(columns[j].name): j for j in free}
    for pair in (("lat", "lon"), ("x", "y")):
        if not set(pair) <= axes.keys():
            continue
        first, second = both = [columns[axes[axis]] for axis in pair]
        fixed = first.levels == second.levels == 1
        # Traffic is counted to the north and to the east.
        compass = {"north", "east"} & {*vocabulary.words(f"{first.name} {second.name}")}
        if pair == ("lat", "lon"):
            fit = not ((np.abs(first.values) > 90) | (np.abs(second.values) > 360)).any()
        else:
            # X and Y may be variables, unless they are metres from a distant origin.
            fit = all(np.nanmin(c.values, initial=np.inf) > 1e4 for c in both)
        if fit and (fixed or not (compass and _is_dated(found))):
            sure = fixed or not (compass or _is_dated(found))
            guess = Guess(COORDINATE, f"{'holds' if sure else 'may hold'} coordinates", sure)
            yield from ((axes[axis], guess) for axis in pair)


def _counters(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """A column that rises or falls in every row. Only the first can surely be the time axis."""
    exact, others = [], []
    for j in _open(columns, found):
        if not columns[j].full or len(steps := np.diff(values := columns[j].values)) < 3:
            continue
        if not ((steps > 0).all() or (steps < 0).all()):
            continue
        edge = _at_edge(j, found)
        # A decimal year is rounded, and Unix time may be irregular.
        even = (np.abs(steps / np.median(steps) - 1) <= 0.12).mean() >= 0.9
        timely = steps[0] > 0 and (even and 1750 < values[0] < values[-1] < 2150 or values[0] > 1e8)
        if (_usual_share(steps) >= 0.9 or timely) and (edge or len(steps) >= _SOME):
            exact.append(j)
        elif len(steps) >= _SOME and (edge or even):
            others.append(j)
    for j in exact if _are_few(exact, columns, found) else ():
        day = j > 0 and columns[j - 1].numeric and _within(columns[j], 1, 366)
        sure = _at_edge(j, found) and (day or not _is_dated(found))
        yield j, Guess(COUNTER, "goes in even steps", sure)
    if _are_few(exact + others, columns, found):
        yield from ((j, Guess(COUNTER, "only goes one way, as times do", False)) for j in others)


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
        new = [j for j in sorted(wheels) if j not in found and wheels[j] >= _SOME]
        few = _are_few(new, columns, found)
        if not new or (len(new) > _DATE_PARTS and not few):
            continue
        unlike = _stand_out([*wheels], columns, found)
        plausible = few or (unlike and len(new) < len(_open(columns, found)))
        for j in new:
            before = (k for k in range(j) if k not in wheels and columns[k].levels > 1)
            at_edge = all(k in found and found[k].sure for k in before)
            if at_edge or j - 1 in wheels or j + 1 in wheels or wheels[j] >= _MANY:
                role = COUNTER if columns[j].levels == len(columns[j].codes) else ORDER
                steps = sign * _steps(columns[j])
                even = _usual_share(steps[steps > 0]) >= 0.7 and (at_edge or role == ORDER)
                sure = plausible and even and (unlike or wheels[j] >= _MANY)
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
            sure |= all(vocabulary.date_part(columns[k].name) for k in group)
            unlike, ordered = _stand_out(group, columns, found), any(map(orderly, group))
            years = any(_is_year(columns[k]) and _recurs(columns[k]) for k in year)
            if sure or (years and (unlike or len(group) == 3)):
                yield from ((k, Guess(DATE, "is part of a date")) for k in group)
            elif unlike or ordered:
                yield from ((k, Guess(DATE, "may be part of a date", False)) for k in group)


def _years(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    years = [
        j for j, c in enumerate(columns) if _is_year(c) and not vocabulary.names_stations(c.name)
    ]
    for j in years if _are_few(years, columns, found) else ():
        if found[j].role == ORDER if j in found else columns[j].levels == 1:
            sure = _at_edge(j, found) or _ticks(columns[j]) or columns[j].levels <= 3
            sure |= _is_dated({k: found[k] for k in (j - 1, j + 1) if k in found})
            yield j, Guess(DATE, "holds years", sure)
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
                turns = j in found and found[j].role == ORDER
                named = vocabulary.is_time_name(columns[j].name)
                sure = (
                    turns or named or _is_dated({k: found[k] for k in (j - 1, j + 1) if k in found})
                )
                yield j, Guess(DATE, "goes round a clock", sure)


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
            sure = column.levels == 1 or not _is_dated(found)
            ids[j] = Guess(ID, "is named as an id", sure)
        elif _is_dated(found) and _is_monotone(column):
            # A meter's readings are large, and all different too.
            continue
        elif column.whole and unique and low >= 1e4 and len(f"{low:.0f}") == len(f"{high:.0f}"):
            ids[j] = Guess(ID, "has whole numbers of one length, all different, as ids do", False)
    if _are_few([*ids], columns, found):
        sizes = [
            np.nanmax(np.abs(columns[j].values), initial=0)
            for j in _open(columns, found)
            if j not in ids
        ]
        for j, guess in ids.items():
            named = vocabulary.names_stations(columns[j].name)
            if named or columns[j].values.min() > 10 * np.median(sizes):
                yield j, guess


def _summaries(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    for j in _open(columns, found):
        if vocabulary.is_summary_name(columns[j].name):
            yield j, Guess(SUMMARY, "is named as a summary of the others", sure=False)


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
            if np.abs(X[:, k] - summary).max() < min(close, max(X[:, k].std() / 10, 0.51)):
                yield rest[k], Guess(SUMMARY, f"is the {name} of the others", sure=False)


# These run only where no column of dates tells the rows apart.
AXIS_RULES: tuple[Rule, ...] = (
    _names, _counters, _odometer, _cycles, _calendar, _years, _clocks, _strays,
)  # fmt: skip
RULES: tuple[Rule, ...] = (_coordinates, _ids, _summaries, _totals)
