"""Choose the layout in which a table of readings is read.

The table may have a column for each station, or a row for each station, or be *long*, with a row
for each time and site. Unless the user gives the layout, the modules ``roles``, ``shapes`` and
``long`` guess it. This module acts on a guess that is sure. It turns any other guess into an error
that names the option for each way to read the table.

Columns are given by their positions, and ``found`` maps positions to the guesses about columns that
are not stations. In a ``settled`` table, each numeric column is known to be a station.
"""

from collections.abc import Hashable, Iterable

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import dated_rows, kinds, numbers, pivoting, shapes
from pyomo_mesp.io.tables.arrangement import Arranged, Layout, columns_option
from pyomo_mesp.io.tables.guesses import COORDINATE, MARKED, SUMMARY, TEXT, Found, Guess
from pyomo_mesp.io.tables.long import Long, guess_long
from pyomo_mesp.io.tables.roles import guess_roles
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.io.tables.tally import USE_PANDAS
from pyomo_mesp.io.tables.transposed import from_rows
from pyomo_mesp.io.tables.wide import from_columns
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option


def arrange(table: Table, layout: Layout) -> Arranged:
    """Read the table in the layout that the user gave, or else in the one that is guessed."""
    if layout.long is not None:
        names = [k for part in layout.long for k in (part if isinstance(part, list) else [part])]
        table = table.with_label(names[-2])
        *time, site, value = chosen = table.find(names)
        if len(set(chosen)) < len(chosen):
            raise InvalidInputError("long (--long) names the same column twice.")
        given = Long(time, site, [value], True)
        kinds.refuse_mixed(table, given, layout.where, False)
        return pivoting.pivot(table, given, layout.period)
    if table.long:
        if layout.columns is not None or layout.transpose or layout.label is not None:
            raise InvalidInputError("The file gives its own layout, and goes with no other.")
        kinds.refuse_mixed(table, given := Long([0], 1, [2], True), layout.where, False)
        return pivoting.pivot(table, given, layout.period)._replace(options={})
    wanted = None if layout.columns is None else _named_columns(table, layout.columns)
    if layout.transpose or layout.label is not None:
        return from_rows(table, wanted, layout)
    if wanted is not None:
        return from_columns(table, wanted, layout)
    if table.settled:
        return from_columns(table, table.numeric(), layout)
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
            return from_rows(table, None, layout)
    if (long := guess_long(table, found)) is not None:
        kinds.refuse_mixed(table, long, layout.where, True)
        if not long.sure:
            wide = [j for j in table.numeric() if j not in found or not found[j].sure]
            as_columns = columns_option(table, wide) if wide[1:] else None
            raise InvalidInputError(pivoting.question(table, long, layout.where, as_columns))
        return pivoting.pivot(table, long, layout.period)
    _refuse_doubtful_columns(table, found, stations)
    dated_rows.refuse_tables_side_by_side(table, found, stations)
    if stations and not table.named:
        # Without a header, stations are identified by position. So keep the empty columns among
        # them, or the later stations would be renumbered.
        first = max((j for j in range(stations[0]) if not table.columns[j].empty), default=-1)
        empty = [j for j in range(first + 1, stations[-1]) if table.columns[j].empty]
        stations = sorted({*stations, *empty})
        found = {j: found[j] for j in found.keys() - empty}
    return from_columns(table, stations, layout, found)


def _named_columns(table: Table, wanted: Iterable[Hashable]) -> list[int]:
    """The positions of the wanted columns. An unknown name may be a range, ``first:last``."""
    wanted = list(wanted)
    columns = list[int]()
    if None not in (found := cells.match(wanted, table.names)):
        return table.find(wanted)
    for name, known in zip(wanted, found, strict=True):
        ends = str(name).split(":")
        if known is None and len(ends) == 2 and None not in cells.match(ends, table.names):
            first, last = sorted(table.find(ends))
            columns += range(first, last + 1)
        else:
            columns += table.find([name])
    return columns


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
    # A column of numbers with marks, such as "<0.1", cannot be read as it stands.
    readable = [j for j, guess in unsure.items() if guess.role != MARKED]
    remedies = [
        f"If {'these are no stations' if names[1:] else 'it is no station'}, pass "
        f"{columns_option(table, stations)}."
    ] * (len(stations) > 1)
    if readable and len(everything := sorted([*stations, *readable])) > 1:
        stated = "are stations" if readable[1:] else "is a station"
        remedies.append(
            f"If {listing(table.names[j] for j in readable)} {stated}, pass "
            f"{columns_option(table, everything)}."
        )
    if marked := [table.columns[j] for j in unsure if j not in readable]:
        marks = numbers.marks_option(table, marked)
        remedies.append(
            f"If the marks can be ignored, pass {marks}."
            if marks
            else f"To read numbers with marks, remove the marks. {USE_PANDAS}"
        )
    raise InvalidInputError(
        " ".join([f"{cause[0].upper()}{cause[1:]}.", *(remedies or [USE_PANDAS])])
    )
