"""Turn a table of any layout into readings, with a row for each time and a column for each station.

The module ``arranging`` finds the layout. This one checks the result, and accounts for the input:
each reading is used, or is counted in a note that gives the reason. A *reading* is a cell that is
not a gap, in one of the columns that hold the values. X is the matrix of readings, with NaN for
gaps.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import transforms, units
from pyomo_mesp.io.tables.arrangement import Arranged, Layout, column_names
from pyomo_mesp.io.tables.arranging import arrange
from pyomo_mesp.io.tables.choosing import description, matching_rows
from pyomo_mesp.io.tables.periods import Span
from pyomo_mesp.io.tables.spellings import merge_variants
from pyomo_mesp.io.tables.summary import Account, range_notes
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.io.tables.tally import USE_PANDAS, Tally
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, listing, option


class Readings(NamedTuple):
    """The readings that were found in a table.

    Attributes:
        X: A row for each time and a column for each station, with NaN for gaps.
        labels: The station of each column.
        notes: Sentences for the user about how the table was read.
        counted: The number of stations before those with fewer than two readings were left out.
        account: The role of each column, and the options that give this result.
        log: Whether X holds logarithms.
        season: The kind of season whose means were removed from X, if any.
    """

    X: Array
    labels: list[Hashable]
    notes: list[str]
    counted: int
    account: Account
    log: bool = False
    season: str | None = None


def readings(whole: Table, layout: Layout) -> Readings:
    """Extract the stations' readings from a table, leaving out stations that have fewer than two.

    The result's first note says which part of the table was taken as the stations.
    """
    if not (whole.length and whole.columns):
        raise InvalidInputError("The table is empty.")
    chosen = matching_rows(whole, layout.where) if layout.where else None
    table = whole if chosen is None else whole.take(chosen)
    table = table if table.settled else table.without_blank_rows()
    arranged = arrange(table, layout)
    units.refuse_different(table, [*arranged.values, *arranged.roles], layout.where)
    found = merge_variants(arranged, layout.match_labels, table.notes)
    roles = _roles(table, found, layout)
    tally = Tally(sum(whole.columns[j].count for j in found.values), "readings", table.notes)
    if layout.where and chosen is not None:
        count = sum(int((~(whole.columns[j].blank | chosen)).sum()) for j in found.values)
        tally.leave_out(
            count,
            f"Kept the {chosen.sum():,} of {whole.length:,} rows where "
            f"{description(whole, layout.where)}, and left out {counted(count, 'reading')}.",
        )
    enough = _have_enough(table, found, layout, tally)
    X = found.X if enough.all() else found.X[:, enough]
    labels = cells.check_labels([k for k, keep in zip(found.labels, enough, strict=True) if keep])
    counts = found.counts.sum(axis=0).astype(np.intp)[enough]
    tally.check(int(counts.sum()))
    low = np.fmin.reduce(X, axis=0)
    high = np.fmax.reduce(X, axis=0)
    if (largest := max(high.max(), -low.min())) > 1e70:
        raise InvalidInputError(f"A reading of size {largest:.3g} is too large. Change the units.")
    each = f"{counts.min():,}" + f" to {counts.max():,}" * int(counts.min() < counts.max())
    notes = [
        f"Took {len(labels):,} stations from {found.origin}: {listing(labels, 12)}.",
        *table.notes,
        f"Used {counts.sum():,} of the {tally.total:,} readings, {each} for each station.",
        *range_notes(low, high, counts, labels),
    ]

    def spans() -> list[Span]:
        return [span for span, keep in zip(found.spans(), enough, strict=True) if keep]

    options, caveat = _options(table, arranged, set(found.labels) - set(labels))
    account = Account(table.names, roles, options | found.options, counts, spans, caveat)
    rows = np.flatnonzero(~np.isnan(X).all(axis=1))
    X = transforms.logarithms(X[rows], labels, notes) if layout.log else X[rows]
    if layout.season is not None:
        seasons = found.seasons(layout.season, rows)
        X = transforms.without_seasons(X, seasons, layout.season, notes)
    return Readings(X, labels, notes, len(found.labels), account, layout.log, layout.season)


def _have_enough(table: Table, found: Arranged, layout: Layout, tally: Tally) -> Mask:
    """A mask of the stations that have two or more values. It is an error if under two do.

    A station with fewer is counted in ``tally`` as left out. It is an error instead if the user
    named its column, or if there is only one time.
    """
    known = ~np.isnan(found.X)
    per_time = known.sum(axis=1)
    times = np.count_nonzero(per_time)
    if period := layout.period:
        if times < 2:
            raise InvalidInputError(
                f"All readings fall in one period of {period.name}. Choose a shorter one."
            )
        if len(found.labels) > 1 and per_time.max() < 2:
            raise InvalidInputError(
                f"No two sites have a reading in the same period of {period.name}. Choose a "
                "longer one."
            )
        table.notes.append(f"Took the means over {times:,} periods of {period.name}.")
    enough = known.sum(axis=0) > 1
    if not enough.all():
        few = listing(found.labels[k] for k in np.flatnonzero(~enough))
        one_time = len(known) < 2
        if (layout.columns is not None and not layout.transpose) or one_time:
            advice = " There is only one time, so add the readings of others." * one_time
            raise InvalidInputError(
                f"A variance needs two readings, and these have fewer: {few}.{advice}"
            )
        count = int(found.counts[:, ~enough].sum())
        tally.leave_out(
            count,
            f"Left out {counted((~enough).sum(), 'station')}, with {counted(count, 'reading')}, "
            f"for having fewer than two {'means' if period else 'readings'}: {few}.",
        )
    if enough.sum() < 2:
        raise InvalidInputError(
            f"Two or more columns of readings are needed, but {enough.sum()} of "
            f"{len(table.columns)} hold any. Give each variable a column, and each time a row. "
            + USE_PANDAS
        )
    return enough


def _roles(table: Table, found: Arranged, layout: Layout) -> dict[int, str]:
    """Each column's role, by its position. Notes are added on the columns that hold no readings."""
    values = {"wide": "station", "transposed": "readings at one time", "long": "readings"}
    roles = dict.fromkeys(table.find(layout.where or ()), "chooses the rows") | found.roles
    roles |= dict.fromkeys(found.values, values[found.shape])
    by_reason: dict[str, list[int]] = {}
    for j, column in enumerate(table.columns):
        if column.is_index or j == table.source:
            dated = column.stored_as_times or table.calendar
            label = "time" if dated else "labels the rows"
            roles.setdefault(j, label if column.is_index else "names the parts")
        elif j in found.reasons or j not in roles:
            reason = found.reasons.get(j, "is not among the columns that are read")
            roles.setdefault(j, f"left out: it {reason}")
            if j in found.reasons or column.numeric:
                by_reason.setdefault(reason, []).append(j)
    for reason, group in by_reason.items():
        columns = [table.columns[j] for j in group]
        count = sum(len(column.known) for column in columns if column.numeric)
        numbers = f", with {counted(count, 'number')}" * bool(count)
        names = listing((column.name for column in columns), 20)
        table.notes.append(f"Left out {names}{numbers}: {'each' if group[1:] else 'it'} {reason}.")
    return roles


def _options(table: Table, found: Arranged, dropped: set[Hashable]) -> tuple[dict[str, Any], str]:
    """The options on the file and on its columns of stations, and a caveat about them or "".

    ``dropped`` holds the labels of the stations that have too few readings.
    """
    if found.shape != "wide" or (table.settled and len(found.values) == len(table.numeric())):
        return table.options, ""
    kept = [j for j, label in zip(found.values, found.labels, strict=True) if label not in dropped]
    names = column_names(table, kept)
    labelled_by_name = found.labels == [table.columns[j].name for j in found.values]
    if labelled_by_name and (table.named or not dropped):
        return table.options | {"columns": names}, ""
    return table.options, (
        "The columns of stations are still guessed, because the table has no header. "
        f"{option('columns', names)} settles them, and labels the stations by those numbers."
    )
