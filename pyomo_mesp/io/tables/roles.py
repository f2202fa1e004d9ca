"""Which columns of a table are not stations. Every such guess is one rule, with its evidence.

The rules in ``axis`` look for the time axis. Once dates tell the rows apart, the other columns of
numbers are stations, unless they spell those dates again or number the rows. Any other suspicion
is not ``sure``, and the reader then asks.

A rule sees the columns and what earlier rules have found, and yields further guesses. The first
guess about a column stands, unless a later one is sure and it was not.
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
    SOME,
    SUMMARY,
    TEXT,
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
)
from pyomo_mesp.io.tables.table import Column, Table, joint_codes
from pyomo_mesp.support.arrays import Array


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
    for rules in ((packed_dates,), AXIS_RULES):
        found = found if _is_axis((DATE,), columns, found) else _apply(rules, columns, found)
    if _is_axis((DATE,), columns, found):
        dated = {j: guess for j, guess in found.items() if guess.role == DATE and guess.sure}
        found = _apply((_beside_dates,), columns, given | dated)
    else:
        # Numbers that rise or turn are an axis only if they come first, and tell the rows apart.
        axis = _is_axis((DATE, ORDER), columns, found)
        for j, guess in sorted(found.items()):
            named = j in given or vocabulary.is_index_name(columns[j].name)
            if guess.role == ORDER and not (named or (axis and at_edge(j, found))):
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
            yield j, as_order(column, bool(dated), "labels the rows", True)
        elif j not in found:
            edge = False


def _beside_dates(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """The few columns that are no stations although the time axis is known."""
    axis = [j for j in sorted(found) if found[j].role == DATE]
    ways = times.instants([columns[j] for j in axis])
    ticking = []
    for j in unclaimed(columns, found):
        column = columns[j]
        name = str(columns[j].name).lower()
        named = vocabulary.is_index_name(name) and name != ""
        if vocabulary.names_instants(name):
            yield j, Guess(DATE, "is named as a time")
            continue
        if column.levels == 1:
            dated = (is_year(column) or j - 1 in axis) and times.restates(column, ways)
            if named or (dated and column.values[0]):
                axis.append(j)
                yield j, Guess(DATE, "is the same date or number in every row")
            continue
        counts = column.whole and usual_share(steps := np.diff(column.values)) >= 0.9
        counts = counts and abs(np.median(steps)) == 1
        # A count from 1 may equal the day by chance.
        chance = counts and is_monotone(column) and column.values.min() < 1000
        # Rows are numbered from 0 or 1, but a logger's records from anywhere.
        numbers = chance and column.values.min() in (0, 1) and steps.all()
        hinted = vocabulary.names_count(column.name) and len(column.codes) >= SOME
        placed = j + 1 == axis[0] and j <= 1
        if numbers and (named or hinted or placed) or counts and name == "record":
            yield j, Guess(COUNTER, "numbers the rows")
        elif not chance and times.restates(column, ways):
            yield j, Guess(DATE, "spells the date again, or a part of it")
        elif ticks(column) or _follows(column, ways):
            ticking.append(j)
        elif is_packed(column) or (is_year(column) and recurs(column) and is_monotone(column)):
            yield j, Guess(DATE, "may hold dates", False)
        elif named and _suits_its_name(column, name):
            yield j, Guess(DATE, "is named as a date or a row number", False)
    if are_few(ticking, columns, found):
        for j in ticking:
            # Numbers that recur may be the sites of a long table.
            role = ID if recurs(columns[j]) else COUNTER
            yield j, Guess(role, "goes in even steps, as clocks do", False)


def _follows(column: Column, ways: list[Array]) -> bool:
    """Whether it is the time in some other unit."""
    if not (ways and column.full and column.levels >= SOME and is_monotone(column)):
        return False
    return any(abs(np.corrcoef(column.values, way)[0, 1]) > 1 - 1e-7 for way in ways if way.std())


def _suits_its_name(column: Column, name: str) -> bool:
    if not (column.whole and vocabulary.is_time_name(name)):
        return column.whole and is_monotone(column)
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
        if fit and (fixed or not (compass and is_dated(found))):
            sure = fixed or not (compass or is_dated(found))
            guess = Guess(COORDINATE, f"{'holds' if sure else 'may hold'} coordinates", sure)
            yield from ((axes[axis], guess) for axis in pair)


def _ids(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    ids = {}
    for j in unclaimed(columns, found):
        column = columns[j]
        edge = all(k in found for k in range(j))
        if not column.full or len(column.codes) < SOME:
            continue
        low = column.values.min()
        high = column.values.max()
        unique = column.levels == len(column.codes)
        if (
            column.whole
            and vocabulary.names_stations(column.name)
            and (edge or str(column.name).lower() != "id")
        ):
            sure = column.levels == 1 or not is_dated(found)
            ids[j] = Guess(ID, "is named as an id", sure)
        elif is_dated(found) and is_monotone(column):
            # A meter's readings are large, and all different too.
            continue
        elif column.whole and unique and low >= 1e4 and len(f"{low:.0f}") == len(f"{high:.0f}"):
            ids[j] = Guess(ID, "has whole numbers of one length, all different, as ids do", False)
    if are_few([*ids], columns, found):
        sizes = [
            np.nanmax(np.abs(columns[j].values), initial=0)
            for j in unclaimed(columns, found)
            if j not in ids
        ]
        for j, guess in ids.items():
            named = vocabulary.names_stations(columns[j].name)
            if named or columns[j].values.min() > 10 * np.median(sizes):
                yield j, guess


def _summaries(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    for j in unclaimed(columns, found):
        if vocabulary.is_summary_name(columns[j].name):
            yield j, Guess(SUMMARY, "is named as a summary of the others", sure=False)


def _totals(columns: list[Column], found: Found) -> Iterator[tuple[int, Guess]]:
    """A first or last column that is the sum or the mean of the others, to its printed digits."""
    rest = unclaimed(columns, found)
    if len(rest) < 4 or len(columns[0].codes) < SOME:
        return
    X = np.column_stack([columns[j].values[:500] for j in rest])
    X = X[~np.isnan(X[:, [0, -1]]).any(axis=1)]
    for k in (0, -1) if len(X) >= SOME else ():
        others = np.delete(X, k, axis=1)
        total = np.nansum(others, axis=1)
        mean = np.nanmean(others, axis=1)
        # No one station is nearly so close to the mean of all.
        close = 0.1 * np.nanmin(np.nanmax(np.abs(others - mean[:, None]), axis=0, initial=0))
        for name, summary in (("sum", total), ("mean", mean)):
            if np.abs(X[:, k] - summary).max() < min(close, max(X[:, k].std() / 10, 0.51)):
                yield rest[k], Guess(SUMMARY, f"is the {name} of the others", sure=False)


RULES: tuple[Rule, ...] = (_coordinates, _ids, _summaries, _totals)
