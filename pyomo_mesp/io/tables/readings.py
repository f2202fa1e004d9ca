"""Turn a table of any layout into readings, with a row for each time and a column for each station.

The table may have a column for each station, or a row for each station, or be *long*, with a row
for each time and site. Unless the user gives the layout, the modules ``roles``, ``shapes`` and
``long`` guess it. This module acts on a guess that is sure. It turns any other guess into an error
that names the option for each way to read the table.

Columns are given by their positions. ``found`` maps positions to the guesses about columns that are
not stations, and X is the matrix of readings, with NaN for gaps. A *joined* table was made from
several files or blocks, its *parts*, and its column ``table.source`` names the part of each row. In
a ``settled`` table, each numeric column is known to be a station.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.tables import numbers, pivoting, shapes, vocabulary
from pyomo_mesp.io.tables.choosing import Where, rows_where, where_option
from pyomo_mesp.io.tables.guesses import (
    COORDINATE,
    COUNTER,
    DATE,
    ID,
    MARKED,
    ORDER,
    SUMMARY,
    TEXT,
    Found,
    Guess,
)
from pyomo_mesp.io.tables.long import Long, guess_long
from pyomo_mesp.io.tables.periods import Clock, Period, means
from pyomo_mesp.io.tables.roles import guess_roles
from pyomo_mesp.io.tables.table import Column, Table, joint_codes
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option


class ReadingsParams:
    """The limits on the length of error messages.

    Attributes:
        most_listed_columns: A suggested ``columns`` option lists at most this many names. Beyond
            that, it writes each run of neighbouring columns as ``first:last``.
    """

    most_listed_columns = 40


@dataclass(frozen=True)
class Layout:
    """The user's options about the table's layout. None means that an option was not given.

    Attributes:
        columns: The names of the columns that hold readings.
        long: The names of a long table's time columns, then its site column and its value column.
        transpose: Whether each station has a row.
        label: The column that names the stations, if each has a row.
        where: The value or values that a row must have in each of some columns, to be kept.
        every: The period over which readings are averaged, such as "1D".
    """

    columns: Iterable[Hashable] | None = None
    long: Sequence[Hashable] | None = None
    transpose: bool | None = None
    label: Hashable | None = None
    where: Where | None = None
    every: Any = None

    @property
    def period(self) -> Period | None:
        return None if self.every is None else Period.of(self.every)

    def __post_init__(self) -> None:
        if self.where is not None and not isinstance(self.where, Mapping):
            raise InvalidInputError(
                f"where must map columns to values, as {{'parameter': 'no2'}}, not {self.where!r}."
            )
        if self.every is not None:
            Period.of(self.every)
        for name, names in (("columns", self.columns), ("long", self.long)):
            if names is not None and (isinstance(names, str) or not isinstance(names, Iterable)):
                raise InvalidInputError(f"{name} must be a list of names, not {names!r}.")
        if self.long is not None and len(list(self.long)) < 3:
            raise InvalidInputError(
                "long (--long) needs three columns: the time, the site and the value."
            )
        if self.long is not None and (self.transpose or self.columns is not None):
            raise InvalidInputError(
                "long (--long) names all the columns, and goes with no other layout."
            )
        if self.label is not None and (self.long is not None or self.transpose is False):
            raise InvalidInputError("label (--label) is for a table with a row for each station.")


class Readings(NamedTuple):
    """The readings that were found in a table.

    Attributes:
        X: A row for each time and a column for each station, with NaN for gaps.
        labels: The station of each column.
        notes: Sentences for the user about how the table was read.
        counted: The number of stations before those with fewer than two readings were left out.
    """

    X: Array
    labels: list[Hashable]
    notes: list[str]
    counted: int


def readings(table: Table, layout: Layout) -> Readings:
    """Extract the stations' readings from a table, leaving out stations that have fewer than two.

    The result's first note says which part of the table was taken as the stations.
    """
    if not (table.length and table.columns):
        raise InvalidInputError("The table is empty.")
    table = rows_where(table, layout.where) if layout.where else table
    table = table if table.settled else table.without_blank_rows()
    X, labels, origin = _arrange(table, layout)
    if period := layout.period:
        if len(X := X[~np.isnan(X).all(axis=1)]) < 2:
            raise InvalidInputError(
                f"All readings fall in one period of {period.name}. Choose a shorter one."
            )
        if len(labels) > 1 and (~np.isnan(X)).sum(axis=1).max() < 2:
            raise InvalidInputError(
                f"No two sites have a reading in the same period of {period.name}. Choose a "
                "longer one."
            )
        table.notes.append(f"Took the means over {len(X):,} periods of {period.name}.")
    enough = (~np.isnan(X)).sum(axis=0) > 1
    counted = len(labels)
    if not enough.all():
        few = listing(labels[k] for k in np.flatnonzero(~enough))
        if (layout.columns is not None and not layout.transpose) or len(X) < 2:
            raise InvalidInputError(f"A variance needs two readings, and these have fewer: {few}.")
        table.notes.append(
            f"Left out {(~enough).sum():,} for having fewer than two readings: {few}."
        )
        X = X[:, enough]
        labels = [k for k, keep in zip(labels, enough, strict=True) if keep]
    if len(labels) < 2:
        raise InvalidInputError(
            f"Two or more columns of readings are needed, but {len(labels)} of "
            f"{len(table.columns)} hold any. Give each variable a column, and each time a row."
        )
    if (largest := max(np.nanmax(X), -np.nanmin(X))) > 1e70:
        raise InvalidInputError(f"A reading of size {largest:.3g} is too large. Change the units.")
    first = f"Took {len(labels):,} stations from {origin}: {listing(labels, 12)}."
    return Readings(
        X[~np.isnan(X).all(axis=1)], cells.check_labels(labels), [first, *table.notes], counted
    )


def _arrange(table: Table, layout: Layout) -> tuple[Array, list[Hashable], str]:
    """Read the table in the layout that the user gave, or else in the one that is guessed.

    Returns X, the stations' labels, and a phrase for where the stations were found, such as "the
    columns".
    """
    if layout.long is not None:
        names = [k for part in layout.long for k in (part if isinstance(part, list) else [part])]
        table = table.with_label(names[-2])
        *time, site, value = chosen = table.find(names)
        if len(set(chosen)) < len(chosen):
            raise InvalidInputError("long (--long) names the same column twice.")
        given = Long(time, site, [value], True)
        pivoting.refuse_mixed(table, given, layout.where, False)
        return _from_long(table, given, layout)
    if table.long:
        if layout.columns is not None or layout.transpose or layout.label is not None:
            raise InvalidInputError("The file gives its own layout, and goes with no other.")
        pivoting.refuse_mixed(table, given := Long([0], 1, [2], True), layout.where, False)
        return _from_long(table, given, layout)
    wanted = None if layout.columns is None else _named_columns(table, layout.columns)
    if layout.transpose or layout.label is not None:
        return _from_rows(table, wanted, layout)
    if wanted is not None:
        return _from_columns(table, wanted, [table.names[j] for j in wanted], layout)
    if table.settled:
        return _from_columns(table, table.numeric(), None, layout)
    found = guess_roles(table)
    for j in table.find(layout.where or ()):
        if table.columns[j].levels == 1 and (j not in found or not found[j].sure):
            found[j] = Guess(TEXT, "chose the rows")
    stations = [j for j in table.numeric() if j not in found]
    if layout.transpose is None:
        if shapes.is_matrix(table, stations):
            raise InvalidInputError(
                "This table is symmetric, so it is a covariance already and not readings. Read it "
                "with read_covariance, or leave out the flag for observations."
            )
        if (rows := shapes.guess_rows(table, found)) is not None:
            if not rows.sure:
                raise InvalidInputError(
                    f"{rows.evidence}, so each station may have a row. If so, pass "
                    f"{option('transpose', True)}. If not, pass {option('transpose', False)}."
                )
            return _from_rows(table, None, layout)
    if (long := guess_long(table, found)) is not None:
        pivoting.refuse_mixed(table, long, layout.where, True)
        if not long.sure:
            wide = [j for j in table.numeric() if j not in found or not found[j].sure]
            as_columns = _columns_option(table, wide) if wide[1:] else None
            raise InvalidInputError(pivoting.question(table, long, layout.where, as_columns))
        return _from_long(table, long, layout)
    _refuse_doubtful_columns(table, found, stations)
    if stations and not table.named:
        # Without a header, stations are identified by position. So keep the empty columns among
        # them, or the later stations would be renumbered.
        first = max((j for j in range(stations[0]) if not table.columns[j].empty), default=-1)
        empty = [j for j in range(first + 1, stations[-1]) if table.columns[j].empty]
        stations = sorted({*stations, *empty})
        found = {j: found[j] for j in found.keys() - empty}
    by_evidence: dict[str, list[Hashable]] = {}
    for j, guess in sorted(found.items()):
        if not table.columns[j].is_index and j != table.source:
            by_evidence.setdefault(guess.evidence, []).append(table.names[j])
    for evidence, names in by_evidence.items():
        table.notes.append(
            f"Left out {listing(names, 20)}: {'each' if names[1:] else 'it'} {evidence}."
        )
    return _from_columns(table, stations, None, layout, found)


def _named_columns(table: Table, wanted: Iterable[Hashable]) -> list[int]:
    """The positions of the wanted columns. An unknown name may be a range, ``first:last``."""
    wanted = list(wanted)
    columns = list[int]()
    if None not in (found := cells.match(wanted, table.names)):
        return table.find(wanted)
    for name, known in zip(wanted, found, strict=True):
        ends = str(name).split(":")
        if known is None and len(ends) == 2 and None not in cells.match(ends, table.names):
            first, last = table.find(ends)
            columns += range(first, last + 1)
        else:
            columns += table.find([name])
    return columns


def _columns_option(table: Table, columns: list[int]) -> str:
    """Spell, for an error message, the ``columns`` option that selects these columns."""
    names = [table.names[j] for j in columns]
    if len(names) > ReadingsParams.most_listed_columns and not any(
        ":" in str(name) for name in names
    ):
        runs = np.split(np.array(columns), np.flatnonzero(np.diff(columns) > 1) + 1)
        names = [f"{table.names[run[0]]}:{table.names[run[-1]]}" for run in runs]
    return option("columns", names)


def _refuse_doubtful_columns(table: Table, found: Found, stations: list[int]) -> None:
    """Raise an error if any guess about a column is not sure, with an option for each answer.

    ``stations`` lists the numeric columns that have no guess. It is also an error if the table has
    coordinates and fewer than two such columns.
    """
    unsure = {j: guess for j, guess in sorted(found.items()) if not guess.sure}
    if not unsure:
        if len(stations) < 2 and any(guess.role == COORDINATE for guess in found.values()):
            raise InvalidInputError(
                "This table has coordinates, and no readings. Use covariance_from_coordinates "
                "(--coordinates)."
            )
        return
    names = [table.names[j] for j in unsure]
    if all(guess.role == SUMMARY for guess in unsure.values()):
        cause = f"These columns look like summaries of the others: {listing(names)}"
    else:
        cause = "; ".join(f"column {table.names[j]!r} {g.evidence}" for j, g in unsure.items())
    # A column of numbers with marks, such as "<0.1", cannot be read until the user removes them.
    readable = [j for j, guess in unsure.items() if guess.role != MARKED]
    remedies = [
        f"If {'these are no stations' if names[1:] else 'it is no station'}, pass "
        f"{_columns_option(table, stations)}."
    ] * (len(stations) > 1)
    if readable and len(everything := sorted([*stations, *readable])) > 1:
        stated = "are stations" if readable[1:] else "is a station"
        remedies.append(
            f"If {listing(table.names[j] for j in readable)} {stated}, pass "
            f"{_columns_option(table, everything)}."
        )
    remedies += ["To read numbers with marks, remove the marks."] * (len(readable) < len(unsure))
    raise InvalidInputError(" ".join([f"{cause[0].upper()}{cause[1:]}.", *remedies]))


def _from_long(table: Table, long: Long, layout: Layout) -> tuple[Array, list[Hashable], str]:
    """Read a long table. Return X, the stations' labels, and a phrase for where they were found."""
    return *pivoting.pivot(table, long, layout.period), f"the column {table.names[long.site]!r}"


def _from_columns(
    table: Table,
    columns: list[int],
    labels: list[Hashable] | None,
    layout: Layout,
    found: Found | None = None,
) -> tuple[Array, list[Hashable], str]:
    """Read a table in which each of the given columns is a station.

    Returns X, the stations' labels, and a phrase for where they were found. If ``labels`` is None,
    the columns' names are used. The rows' times are examined only if they are needed: to average
    over periods, to align the parts of a joined table, or to check that stations with many gaps
    share some times.
    """
    if labels is None:
        labels = [table.names[j] for j in columns] if table.named else list(range(len(columns)))
    X = numbers.checked(table, columns)
    known = ~np.isnan(X)
    # Two stations that each have readings in over half of the rows must share some times. So only a
    # table with a sparser station needs that check.
    has_sparse_station = len(columns) > 1 and (known.mean(axis=0) < 0.6).any()
    if not (
        known.any() and (layout.every is not None or has_sparse_station or table.source is not None)
    ):
        return X, labels, "the columns"
    if table.settled:
        time = [j for j, column in enumerate(table.columns) if column.stored_as_times]
    else:
        roles = found or guess_roles(table)
        taken = set(columns)
        time = [j for j in sorted(roles) if roles[j].role == DATE and j not in taken]
        if not time and table.source is not None:
            time = [j for j in sorted(roles) if roles[j].role in (ORDER, COUNTER) and roles[j].sure]
    clock = Clock(table, time)
    used = np.asarray(known.any(axis=1))
    if time and table.source is not None:
        _refuse_untimed_parts(table, table.columns[table.source], time)
    if time and table.source is not None and table.source not in table.find(layout.where or ()):
        _refuse_conflicting_parts(table, X[used], used, clock, labels, layout)
    if time and has_sparse_station and layout.every is None:
        rows, stations = np.nonzero(known)
        clock.refuse_unshared(rows, stations, labels)
    if layout.every is not None or _must_align(table, time, known):
        X = means(X[used], clock.groups(layout.period, used))
    return X, labels, "the columns"


def _refuse_untimed_parts(table: Table, source: Column, time: list[int]) -> None:
    """Raise an error if some part of a joined table has nothing in the ``time`` columns."""
    timed = ~np.all([table.columns[j].blank for j in time], axis=0)
    for k in np.flatnonzero(np.bincount(source.codes, timed) == 0)[:1]:
        raise InvalidInputError(
            f"{source.distinct[k]!r} has no times in {listing(table.names[j] for j in time)}. "
            "Give the parts the same columns of times."
        )


def _refuse_conflicting_parts(
    table: Table, X: Array, used: Mask, clock: Clock, labels: list[Hashable], layout: Layout
) -> None:
    """Raise an error if a joined table's parts give a station different readings at equal times.

    Such parts probably hold different quantities. X holds only the rows in the mask ``used``.
    """
    source = table.columns[table.source or 0]
    when = clock.groups(None, used)
    time_and_part = pd.factorize(when * source.levels + source.codes[used])[0]
    part_means = means(X, time_and_part)[time_and_part]
    differ = np.abs(part_means - means(part_means, when)[when]) > 1e-9 * np.abs(part_means)
    # Tolerate a few disagreements. The day on which one part ends and the next begins may be in
    # both, and incomplete in one.
    conflicting = differ.sum(axis=0) > np.maximum(
        0.2 * (~np.isnan(X)).sum(axis=0), 2 * source.levels
    )
    if conflicting.any():
        k = int(conflicting.argmax())
        parts = [source.distinct[i] for i in np.unique(source.codes[used][differ[:, k]])]
        raise InvalidInputError(
            f"{listing(parts)} have different readings of {labels[k]!r} for the same times, which "
            f"must not be mixed. Keep one, as with "
            f"{where_option(layout.where, source.name, parts[0])}."
        )


def _must_align(table: Table, time: list[int], known: np.ndarray) -> bool:
    """Whether the rows of a joined table that have the same time must be merged into one row.

    They must if the parts have different stations, or if no part repeats a time within itself.
    ``known`` marks the entries of X that hold a reading.
    """
    if table.source is None:
        return False
    source = table.columns[table.source]
    present = pd.DataFrame(known).groupby(source.codes).any().to_numpy()
    if not present[:, present.any(axis=0)].all():
        if not time:
            raise InvalidInputError(
                "The parts have different stations, and no times to match their rows by. Give "
                "each a column of dates."
            )
        return True
    # Consecutive downloads may overlap. If no part repeats a time, equal times are such overlaps.
    return bool(time) and joint_codes([table.columns[j] for j in (*time, table.source)])[1] == (
        table.length
    )


def _from_rows(
    table: Table, wanted: list[int] | None, layout: Layout
) -> tuple[Array, list[Hashable], str]:
    """Read a table in which each row is a station, and each of the ``wanted`` columns is a time.

    If ``wanted`` is None, those columns are guessed. Returns X, the stations' labels, and a phrase
    for where they were found.
    """
    label_column = None if layout.label is None else table.find([layout.label])[0]
    columns = wanted or _time_columns(table)
    columns = [j for j in columns if j != label_column]
    label_column = shapes.label_column(table, columns) if label_column is None else label_column
    if label_column is None and (
        texts := [c for c in table.columns if not c.numeric and c.levels > 1]
    ):
        cells.check_labels(texts[0].labels())
    others = [
        j for j in range(len(table.columns)) if j not in (*columns, label_column, table.source)
    ]
    for j in others if wanted is None and columns else ():
        # A text column among the readings may hold readings with something attached, as when a line
        # was split wrongly. Report it, and do not leave it out.
        if j > min(columns) and not (column := table.columns[j]).numeric:
            marked = [cells.is_marked_number(str(cell)) for cell in column.labels()]
            if 2 * sum(marked) > table.length:
                raise table.not_a_number(marked.index(True), j)
    if others:
        table.notes.append(
            f"Left out, as not readings: {listing((table.names[j] for j in others), 20)}."
        )
    check_shape(len(columns), table.length)
    labels = (
        list(range(table.length)) if label_column is None else table.columns[label_column].labels()
    )
    X = np.ascontiguousarray(numbers.checked(table, columns, in_rows=True).T)
    if layout.every is not None:
        X = means(X, _header_clock(table, columns).groups(layout.period, np.ones(len(X), bool)))
    return X, [*labels], "the rows"


def _header_clock(table: Table, columns: list[int]) -> Clock:
    """The times that the names of these columns spell, for a table with a row for each station."""
    # R puts an X before a name that starts with a digit.
    names = [re.sub(r"^[A-Za-z]_?(?=\d{4})", "", str(table.names[j])) for j in columns]
    header = Column("the header", np.array(names, object), ".", table.missing)
    return Clock(Table([header], len(names), True, lambda i, _: f"Column {names[i]!r}"), [0])


def _time_columns(table: Table) -> list[int]:
    """Guess which columns hold readings, one for each time, if each station has a row."""
    if table.named and (run := shapes.period_columns(table)[0]):
        among = [j for j in table.numeric() if min(run) < j < max(run)]
        if intruders := sorted(set(among) - set(run)):
            raise InvalidInputError(
                f"Among the times stand {listing(table.names[j] for j in intruders)}. If they "
                f"are times too, pass {_columns_option(table, sorted([*run, *intruders]))}. If "
                f"not, pass {_columns_option(table, run)}."
            )
        return run
    numeric = table.numeric()
    found = guess_roles(table)
    if table.settled:
        return numeric
    not_readings = {
        j
        for j in numeric
        if vocabulary.names_stations(table.names[j]) or vocabulary.axis_name(table.names[j])
    }
    not_readings |= {
        j
        for j, guess in found.items()
        if guess.role in (ID, SUMMARY) or (j == 0 and guess.role == COUNTER)
    }
    first = table.columns[0]
    rest = [table.columns[j] for j in numeric[1:]]
    if first.whole and first.levels == table.length and not any(column.whole for column in rest):
        not_readings.add(0)
    return [j for j in numeric if j not in not_readings]
