"""Guess which columns of a table of readings are not stations, and what they hold instead.

Each kind of guess is made by one *rule*. A rule takes the columns and ``found``, which maps a
column's position j to the guess made about it so far. It yields pairs of a position and a new
``Guess``, which has a role (see ``guesses.py``) and the evidence for it. If a guess is not
``sure``, the reader asks the user. A column is *unclaimed* if it has no guess.

The *time axis* is the column or columns that say when each row was measured. The rules in
``axis.py`` look for it. Once dates tell the rows apart, the other numeric columns are taken as
stations, unless they repeat those dates in another form or number the rows. Any other suspicion
about them gives a guess that is not sure.

Of a ``Column``, ``count`` is the number of filled cells and ``variety`` that of distinct ones.
``plain`` means that they are all numbers, and ``whole`` that those are integers.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import dates, times, vocabulary
from pyomo_mesp.io.tables.axis import AXIS_RULES, packed_dates
from pyomo_mesp.io.tables.guesses import (
    COORDINATE,
    COUNTER,
    DATE,
    ID,
    MARKED,
    ORDER,
    SUMMARY,
    TEXT,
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
    recurs,
    steps_evenly,
    unclaimed,
)
from pyomo_mesp.io.tables.table import Column, Table, tells_rows_apart
from pyomo_mesp.support.arrays import Array


@np.errstate(over="ignore", invalid="ignore")
def guess_roles(table: Table) -> Found:
    """Return a guess, by position, for each column that does not seem to hold readings."""
    empty = {j for j, column in enumerate(table.columns) if column.empty}
    skipped = {j: Guess(TEXT, "is empty") for j in empty if not table.columns[j].numeric}
    if table.source is not None:
        skipped[table.source] = Guess(TEXT, "names the parts")
    positions = [j for j in range(len(table.columns)) if j not in skipped and j not in empty]
    columns = [table.columns[j] for j in positions]
    given = _apply((_text, _nameless), columns, {})
    found = given
    for rules in ((packed_dates,), AXIS_RULES):
        found = found if _is_axis((DATE,), columns, found) else _apply(rules, columns, found)
    if _is_axis((DATE,), columns, found):
        dated = {j: guess for j, guess in found.items() if guess.role == DATE and guess.sure}
        found = _apply((_beside_dates,), columns, given | dated)
    else:
        # No dates tell the rows apart. A column that merely rises or cycles is then surely the time
        # axis only if it is named as one, or if it comes before the readings and the ordering
        # columns together tell the rows apart.
        axis = _is_axis((DATE, ORDER), columns, found)
        for j, guess in sorted(found.items()):
            named = j in given or vocabulary.is_index_name(columns[j].name)
            if guess.role == ORDER and not (named or (axis and at_edge(j, found))):
                found[j] = guess._replace(sure=False)
    found = _apply(RULES, columns, found)
    return {positions[j]: guess for j, guess in found.items()} | skipped


def _apply(rules: tuple[Rule, ...], columns: list[Column], found: Found) -> Found:
    """Apply the rules in order, and return a copy of ``found`` with their guesses added.

    The first guess about a column stands, with two exceptions. A sure guess replaces one that is
    not sure, and a sure DATE replaces an ORDER.
    """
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
    return bool(axis) and tells_rows_apart(axis)


def _sample(column: Column) -> list[str]:
    """The first of the column's distinct cells as text, without gaps."""
    return [str(cell) for cell in column.distinct[:200] if not cells.is_missing(str(cell))]


def has_written_dates(column: Column) -> bool:
    """Whether the column has no numbers, and its cells are mostly dates, months or times of day."""
    if column.numeric or column.stored_as_times:
        return False
    sample = _sample(column)
    return bool(sample) and sum(map(dates.is_date_or_month, sample)) >= 0.75 * len(sample)


def _text(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Give a role to each column that is not numeric: dates, numbers with marks, or plain text.

    A number with a mark is a cell such as "<0.1" or "2.5 mm".
    """
    for j, column in enumerate(columns):
        if column.stored_as_times:
            yield j, Guess(DATE, "holds times")
        elif not column.numeric:
            sample = _sample(column)
            if 2 * sum(map(cells.is_marked_number, sample)) > len(sample) > 3:
                yield j, Guess(MARKED, f"holds numbers with marks, such as {sample[0]!r}", False)
            elif has_written_dates(column):
                yield j, Guess(DATE, "holds dates")
            else:
                yield j, Guess(TEXT, "holds text")


def _nameless(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find the row labels: a DataFrame's index, or the column that pandas or R writes for it.

    A column with an empty name counts only if no readings come before it. Further right, an empty
    name is a mistake in the header.
    """
    edge = True
    for j, column in enumerate(columns):
        nameless = vocabulary.is_nameless(column.name) and (edge or column.name != "")
        if j not in found and (column.is_index or nameless):
            dated = vocabulary.is_time_name(column.name) or times.instants([column])
            yield j, as_order(column, bool(dated), "labels the rows", True)
        elif j not in found:
            edge = False


def _beside_dates(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find the numeric columns that are not stations, in a table whose date columns are known.

    Such a column numbers the rows, repeats the date in another form, or changes in even steps.
    """
    axis = [j for j in sorted(found) if found[j].role == DATE]
    instants = times.instants([columns[j] for j in axis])
    evenly_stepping = []
    for j in unclaimed(columns, found):
        column = columns[j]
        name = str(columns[j].name).lower()
        named = vocabulary.is_index_name(name) and name != ""
        if vocabulary.names_instants(name):
            yield j, Guess(DATE, "is named as a time")
            continue
        if column.plain and not np.ptp(column.known):
            dated = (is_year(column) or j - 1 in axis) and times.restates(column, instants)
            if named or (dated and column.known[0]):
                axis.append(j)
                yield j, Guess(DATE, "is the same date or number in every row")
            continue
        counts = column.whole and has_constant_rate(column) and abs(np.median(column.rates)) == 1
        # A column that counts 1, 2, 3, ... may equal the day of the month by chance, so it is not
        # taken to repeat the date.
        small_count = counts and is_monotone(column) and column.known.min() < 1000
        # Row numbers start at 0 or 1. A data logger's column "record" may start anywhere.
        row_numbers = small_count and column.known.min() in (0, 1) and column.rates.all()
        named_as_count = vocabulary.names_count(column.name) and is_long_enough(column)
        before_dates = j + 1 == axis[0] and j <= 1
        if row_numbers and (named or named_as_count or before_dates) or counts and name == "record":
            yield j, Guess(COUNTER, "numbers the rows")
        elif not small_count and times.restates(column, instants):
            yield j, Guess(DATE, "spells the date again, or a part of it")
        elif steps_evenly(column) or _is_rescaled_time(column, instants):
            evenly_stepping.append(j)
        elif is_packed(column) or (is_year(column) and recurs(column) and is_monotone(column)):
            yield j, Guess(DATE, "may hold dates", False)
        elif named and _suits_its_name(column, name):
            yield j, Guess(DATE, "is named as a date or a row number", False)
    if are_few(evenly_stepping, columns, found):
        for j in evenly_stepping:
            # Numbers that recur may be site ids, in a table with a row for each time and site.
            role = ID if recurs(columns[j]) else COUNTER
            yield j, Guess(role, "goes in even steps, as clocks do", False)


def _is_rescaled_time(column: Column, instants: list[Array]) -> bool:
    """Whether the column is the time in other units: a linear function of the rows' times.

    It must have no gaps, and enough distinct values to count as evidence. ``instants`` has an array
    of the rows' times for each way in which the dates can be read.
    """
    if not (
        instants
        and column.full
        and is_monotone(column)
        and column.variety >= EvidenceParams.some_rows
    ):
        return False
    return any(
        abs(np.corrcoef(column.values, seconds)[0, 1]) > 1 - 1e-7
        for seconds in instants
        if seconds.std()
    )


def _suits_its_name(column: Column, name: str) -> bool:
    """Whether the values suit a column that is named as a part of a date or as a row number.

    They must be whole numbers. A part of a date must lie in that part's range, and any other column
    must never fall or never rise.
    """
    if not (column.whole and vocabulary.is_time_name(name)):
        return column.whole and is_monotone(column)
    most = {"month": 12, "week": 53, "minute": 60, "day": 366, "doy": 366}.get(name, 2400)
    return bool(np.nanmin(column.values) >= 0 and np.nanmax(column.values) <= most)


def _coordinates(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find a pair of columns that are named as latitude and longitude, or as x and y.

    Latitude and longitude must fit in degrees, and x and y must all exceed 10,000.
    """
    free = (j for j, c in enumerate(columns) if c.numeric and not (j in found and found[j].sure))
    axes = {vocabulary.axis_name(columns[j].name): j for j in free}
    for pair in (("lat", "lon"), ("x", "y")):
        if not set(pair) <= axes.keys():
            continue
        first, second = both = [columns[axes[axis]] for axis in pair]
        fixed = first.variety == second.variety == 1
        # Columns named "north" and "east" may be readings, such as traffic counts by direction.
        compass = {"north", "east"} & {*vocabulary.words(f"{first.name} {second.name}")}
        if pair == ("lat", "lon"):
            fit = not ((np.abs(first.values) > 90) | (np.abs(second.values) > 360)).any()
        else:
            # Columns named X and Y may be readings. Take them as coordinates only if they are as
            # large as map coordinates in metres.
            fit = all(np.nanmin(c.values, initial=np.inf) > 1e4 for c in both)
        if fit and (fixed or not (compass and is_dated(found))):
            sure = fixed or not (compass or is_dated(found))
            guess = Guess(COORDINATE, f"{'holds' if sure else 'may hold'} coordinates", sure)
            yield from ((axes[axis], guess) for axis in pair)


def _ids(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find the integer columns that identify sites or records, by their names or their values."""
    ids = {}
    for j in unclaimed(columns, found):
        column = columns[j]
        edge = all(k in found for k in range(j))
        if not (column.plain and column.whole and is_long_enough(column)):
            continue
        low = column.known.min()
        high = column.known.max()
        unique = column.variety == column.count
        if vocabulary.names_stations(column.name) and (edge or str(column.name).lower() != "id"):
            sure = column.variety == 1 or not is_dated(found)
            ids[j] = Guess(ID, "is named as an id", sure)
        elif is_dated(found) and is_monotone(column):
            # A cumulative meter also gives large numbers that all differ, but those are readings.
            continue
        elif unique and low >= 1e4 and len(f"{low:.0f}") == len(f"{high:.0f}"):
            ids[j] = Guess(ID, "has whole numbers of one length, all different, as ids do", False)
    if are_few([*ids], columns, found):
        sizes = [
            np.nanmax(np.abs(columns[j].values), initial=0)
            for j in unclaimed(columns, found)
            if j not in ids
        ]
        for j, guess in ids.items():
            named = vocabulary.names_stations(columns[j].name)
            if named or columns[j].known.min() > 10 * np.median(sizes):
                yield j, guess


def _summaries(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find the columns that are named as a summary of the others, such as "total" or "mean"."""
    for j in unclaimed(columns, found):
        if vocabulary.is_summary_name(columns[j].name):
            yield j, Guess(SUMMARY, "is named as a summary of the others", sure=False)


def _totals(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """Find a first or last column that is the sum or mean of the others, up to rounding."""
    rest = unclaimed(columns, found)
    if len(rest) < 4:
        return
    X = np.column_stack([columns[j].values[:500] for j in rest])
    X = X[~np.isnan(X[:, [0, -1]]).any(axis=1)]
    for k in (0, -1) if len(X) >= EvidenceParams.some_rows else ():
        others = np.delete(X, k, axis=1)
        total = np.nansum(others, axis=1)
        mean = np.nanmean(others, axis=1)
        # The tolerance is a tenth of the distance from the mean to the station that is closest to
        # it, so that a real station is not taken for the mean.
        close = 0.1 * np.nanmin(np.nanmax(np.abs(others - mean[:, None]), axis=0, initial=0))
        for name, summary in (("sum", total), ("mean", mean)):
            if np.abs(X[:, k] - summary).max() < min(close, max(X[:, k].std() / 10, 0.51)):
                yield rest[k], Guess(SUMMARY, f"is the {name} of the others", sure=False)


# These rules are applied last, after the search for the time axis.
RULES: tuple[Rule, ...] = (_coordinates, _ids, _summaries, _totals)
