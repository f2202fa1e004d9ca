"""Read a table of readings that has a row for each station and a column for each time.

Columns are given by their positions, and X is the matrix of readings, with NaN for gaps.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.tables import numbers, shapes, vocabulary
from pyomo_mesp.io.tables.arrangement import Arranged, Layout, column_names, columns_option
from pyomo_mesp.io.tables.guesses import COUNTER, ID, SUMMARY
from pyomo_mesp.io.tables.periods import Clock, Span, first_rows, means
from pyomo_mesp.io.tables.roles import guess_roles
from pyomo_mesp.io.tables.table import Column, Table
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


def from_rows(table: Table, wanted: list[int] | None, layout: Layout) -> Arranged:
    """Read a table in which each row is a station, and each of the ``wanted`` columns is a time.

    If ``wanted`` is None, those columns are guessed.
    """
    label_column = None if layout.label is None else table.find([layout.label])[0]
    columns = wanted or _time_columns(table)
    columns = [j for j in columns if j != label_column]
    label_column = shapes.label_column(table, columns) if label_column is None else label_column
    if label_column is None and (
        texts := [c for c in table.columns if not c.numeric and c.levels > 1]
    ):
        cells.check_labels(texts[0].labels())
    taken = {*columns, label_column, table.source}
    others = [j for j in range(len(table.columns)) if j not in taken]
    for j in others if wanted is None and columns else ():
        # A text column among the readings may hold readings with something attached, as when a line
        # was split wrongly. Report it, and do not leave it out.
        if j > min(columns) and not (column := table.columns[j]).numeric:
            marked = [cells.is_marked_number(str(cell)) for cell in column.labels()]
            if 2 * sum(marked) > table.length:
                raise numbers.not_a_reading(table, marked.index(True), j)
    check_shape(len(columns), table.length)
    labels: list[Hashable] = list(range(table.length))
    roles = {}
    options: dict[str, Any] = {"transpose": True, "columns": column_names(table, columns)}
    if label_column is not None:
        labels = table.columns[label_column].labels()
        roles[label_column] = "site"
        options["label"] = table.names[label_column]
    X = np.ascontiguousarray(numbers.checked(table, columns, in_rows=True).T)
    known = ~np.isnan(X)
    counts: np.ndarray = known
    origins = np.arange(len(X))
    if layout.every is not None:
        clock = _header_clock(table, columns)
        used = np.ones(len(X), bool)
        X, counts = means(X, groups := clock.groups(layout.period, used))
        origins = first_rows(groups, used)

    def spans() -> list[Span]:
        return _header_clock(table, columns).spans(map(np.flatnonzero, known.T))

    def seasons(name: str, rows: Indices) -> Indices:
        return _header_clock(table, columns).seasons(name, origins[rows])

    reasons = dict.fromkeys(others, "is not among the times")
    return Arranged(
        X,
        counts,
        labels,
        "transposed",
        "the rows",
        columns,
        roles,
        reasons,
        options,
        spans,
        seasons,
    )


def _header_clock(table: Table, columns: list[int]) -> Clock:
    """The times that the names of these columns spell, for a table with a row for each station."""
    names = [shapes.without_prefix(table.columns[j].name) for j in columns]
    header = Column("the header", np.array(names, object), ".", table.missing)
    return Clock(Table([header], len(names), True, lambda i, _: f"Column {names[i]!r}"), [0])


def _time_columns(table: Table) -> list[int]:
    """Guess which columns hold readings, one for each time, if each station has a row."""
    if table.named and (run := shapes.period_columns(table)[0]):
        among = [j for j in table.numeric() if min(run) < j < max(run)]
        if intruders := sorted(set(among) - set(run)):
            raise InvalidInputError(
                f"Among the times stand {listing(table.names[j] for j in intruders)}. If they "
                f"are times too, pass {columns_option(table, sorted([*run, *intruders]))}. If "
                f"not, pass {columns_option(table, run)}."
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
    if first.whole and first.variety == first.count and not any(column.whole for column in rest):
        not_readings.add(0)
    return [j for j in numeric if j not in not_readings]
