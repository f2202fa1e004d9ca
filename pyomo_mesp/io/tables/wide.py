"""Read a *wide* table of readings, which has a column for each station and a row for each time.

Columns are given by their positions, and X is the matrix of readings, with NaN for gaps. A *joined*
table was made from several files or blocks, its *parts*, and its column ``table.source`` names the
part of each row. In a ``settled`` table, each numeric column is known to be a station.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pyomo_mesp.io.tables import dated_rows, numbers
from pyomo_mesp.io.tables.arrangement import Arranged, Layout
from pyomo_mesp.io.tables.choosing import where_option
from pyomo_mesp.io.tables.guesses import COUNTER, DATE, ORDER, Found
from pyomo_mesp.io.tables.periods import Clock, Span, first_rows, means
from pyomo_mesp.io.tables.roles import guess_roles
from pyomo_mesp.io.tables.table import Table, joint_codes
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


def from_columns(
    table: Table, columns: list[int], layout: Layout, found: Found | None = None
) -> Arranged:
    """Read a table in which each of the given columns is a station.

    ``found`` holds the guesses about the other columns, if they have been made. The rows' times are
    examined only if they are needed: to average over periods, to align the parts of a joined table,
    or to check that stations with many gaps share some times.
    """
    labels: list[Hashable] = list(range(len(columns)))
    if table.named or layout.columns is not None:
        labels = [table.columns[j].name for j in columns]
    X = numbers.checked(table, columns)
    known = ~np.isnan(X)
    used = np.asarray(known.any(axis=1))
    for j in range(min(columns, default=0)):
        dated_rows.refuse_words_among_dates(table, j, used)
    counts: np.ndarray = known
    origins = np.arange(len(X))
    # Two stations that each have readings in over half of the rows must share some times. So only a
    # table with a sparser station needs that check.
    has_sparse_station = len(columns) > 1 and (known.mean(axis=0) < 0.6).any()
    time = []
    if known.any() and (layout.every is not None or has_sparse_station or table.source is not None):
        time = _time_columns(table, columns, found)
        clock = Clock(table, time)
        if time and table.source is not None:
            clock.refuse_untimed(used)
            if table.source not in table.find(layout.where or ()):
                _refuse_conflicting_parts(table, X[used], used, clock, labels, layout)
        if time and has_sparse_station and layout.every is None:
            rows, stations = np.nonzero(known)
            clock.refuse_unshared(rows, stations, labels)
        if layout.every is not None or _must_align(table, time, known):
            X, counts = means(X[used], groups := clock.groups(layout.period, used))
            origins = first_rows(groups, used)
            if layout.every is None and (repeats := int((counts > 1).sum())):
                table.notes.append(
                    f"Averaged the repeated readings at {repeats:,} pairs of time and site."
                )

    def spans() -> list[Span]:
        clock = Clock(table, _time_columns(table, columns, found))
        return clock.spans(map(np.flatnonzero, known.T))

    def seasons(name: str, rows: Indices) -> Indices:
        return Clock(table, _time_columns(table, columns, found)).seasons(name, origins[rows])

    time += [j for j, guess in (found or {}).items() if guess.role == DATE]
    reasons = {j: guess.evidence for j, guess in (found or {}).items()}
    roles = dict.fromkeys(time, "time")
    options = {"transpose": False}
    return Arranged(
        X, counts, labels, "wide", "the columns", columns, roles, reasons, options, spans, seasons
    )


def _time_columns(table: Table, stations: list[int], found: Found | None) -> list[int]:
    """The columns that give the rows' times. In a joined table, a count of the rows will do."""
    if table.settled:
        return [
            j
            for j, column in enumerate(table.columns)
            if column.stored_as_times or (table.calendar and column.is_index)
        ]
    roles = found or guess_roles(table)
    taken = set(stations)
    time = [j for j in sorted(roles) if roles[j].role == DATE and j not in taken]
    if not time and table.source is not None:
        return [j for j in sorted(roles) if roles[j].role in (ORDER, COUNTER) and roles[j].sure]
    return time


def _refuse_conflicting_parts(
    table: Table, X: Array, used: Mask, clock: Clock, labels: list[Hashable], layout: Layout
) -> None:
    """Raise an error if a joined table's parts give a station different readings at many times.

    Such parts probably hold different quantities. X holds only the rows in the mask ``used``.
    """
    source = table.columns[table.source or 0]
    when = clock.groups(None, used)
    time_and_part = pd.factorize(when * source.levels + source.codes[used])[0]
    part_means = means(X, time_and_part)[0][time_and_part]
    differ = np.abs(part_means - means(part_means, when)[0][when]) > 1e-9 * np.abs(part_means)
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
    ``time`` lists the columns of times. If there are none, different stations are an error, and
    otherwise the answer is False. ``known`` marks the entries of X that hold a reading.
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
    if not time:
        return False
    pairs = joint_codes([table.columns[j] for j in (*time, table.source)])[0][known.any(axis=1)]
    return bool(np.bincount(pairs).max() == 1)
