"""Reading the stations' raw readings, and matching them to the stations' coordinates.

No covariance is estimated here. The readings serve to fit a kernel or to test predictions. Each
station has either a series of readings or a single value.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io import cells
from pyomo_mesp.io.formats.sources import Dialect, open_table
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.io.tables import site_labels, transforms, vocabulary
from pyomo_mesp.io.tables.arrangement import Layout
from pyomo_mesp.io.tables.choosing import description, matching_rows
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.numbers import checked
from pyomo_mesp.io.tables.readings import Readings, readings
from pyomo_mesp.io.tables.summary import Account
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.support.arrays import is_xarray
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.labelled import as_readings
from pyomo_mesp.support.messages import listing, option


def read_readings(
    source: Any,
    *,
    missing: Any = None,
    columns: Iterable[Hashable] | None = None,
    long: Sequence[Hashable] | None = None,
    transpose: bool | None = None,
    label: Hashable | None = None,
    where: Any = None,
    every: Any = None,
    guess_missing: bool = True,
    replace: Any = None,
    marks: str | None = None,
    match_labels: bool | None = None,
    log: bool = False,
    season: str | None = None,
    series: bool = False,
    **dialect: Any,
) -> Readings:
    """Read a matrix of readings, with a row for each time and a column for each station.

    The options are those of ``covariance_from_observations``. A source with a single value for each
    station gives a matrix of one row, unless ``series`` says that it must have several.

    Stations without a value, or with fewer than two readings of a series, are left out. Unless
    ``series`` is set, the result's ``counted`` includes them only if the labels are positions (0,
    1, ...), because it then serves to match those positions to a table of sites.
    """
    layout = Layout(columns, long, transpose, label, where, every, match_labels, log, season)
    if is_xarray(source) and isinstance(
        values := as_readings(source, dialect.get("variable")), pd.Series
    ):
        source = values
        dialect.pop("variable", None)
    source = pd.Series(source) if isinstance(source, Mapping) and not is_xarray(source) else source
    source = source.to_frame() if isinstance(source, pd.Series) else source
    with open_table(
        source, Dialect(**dialect), "readings", Codes.of(missing, guess_missing, replace, marks)
    ) as whole:
        if series:
            return readings(whole, layout)
        table = whole.take(matching_rows(whole, where)) if where else whole
        if (value := _value_column(table, layout)) is not None:
            label_column = None if label is None else table.find([label])[0]
            # A station may be listed twice only with the same value. site_labels.labels merges
            # repeats that are at one position, so it is given far-apart positions for different
            # values.
            value_positions = np.array(1e9 * table.columns[value].codes[:, None], float)
            labels, rows, label_column = site_labels.labels(
                table, [value], label_column, (), value_positions, False
            )
            values = checked(table, [value])[rows, 0]
            origin = f"column {table.names[value]!r}"
            used = [value]
            label_role = {} if label_column is None else {label_column: "site"}
            options: dict[str, Any] = {"columns": [table.names[value]]}
            if label_column is not None:
                options["label"] = table.names[label_column]
        elif table.length == 1 and long is None:
            used = table.numeric() if columns is None else table.find(columns)
            labels = [table.names[j] for j in used] if table.named else list(range(len(used)))
            values = checked(table, used, in_rows=True)[0]
            origin = "the one row"
            label_role = {}
            options = {} if columns is None else {"columns": list(columns)}
        else:
            read = readings(whole, layout)
            named_columns = table.named and not transpose
            return read._replace(counted=len(read.labels)) if named_columns else read
    for name, given in (("match_labels", match_labels), ("season", season)):
        if given is not None:
            raise InvalidInputError(f"{option(name, given)} needs a series for each station.")
    if (np.abs(values) > 1e70).any():
        raise InvalidInputError("A reading is infinite, or too large. Change the units.")
    if not (known := ~np.isnan(values)).any():
        raise InvalidInputError("The readings are all missing.")
    kept = [labels[i] for i in known.nonzero()[0]]
    notes = [f"Took one value for each of {len(kept):,} stations from {origin}.", *table.notes]
    if where:
        notes.append(
            f"Kept the {table.length:,} of {whole.length:,} rows where {description(whole, where)}."
        )
    if not known.all():
        empty = listing(labels[i] for i in (~known).nonzero()[0])
        notes.append(f"Left out {(~known).sum():,} for having no value: {empty}.")
    numbered = labels == list(range(len(labels)))
    roles = dict.fromkeys(used, "readings") | label_role
    account = Account(table.names, roles, table.options | options)
    X = transforms.logarithms(values[None, known], kept, notes) if log else values[None, known]
    return Readings(X, kept, notes, len(labels if numbered else kept), account, log)


def _value_column(table: Table, layout: Layout) -> int | None:
    """The index of the column of values, if the table has one row and one value for each station.

    Returns None for any other layout. A table is taken to have this one if the user's ``columns``
    names a single column, and neither ``table.long`` nor the option ``long`` or ``every`` is set.
    """
    if layout.long is not None or layout.every is not None or table.long:
        return None
    if layout.columns is not None:
        found = cells.match(layout.columns, table.names)
        return found[0] if len(found) == 1 else None
    others = [
        j
        for j, column in enumerate(table.columns)
        if not (column.is_index or vocabulary.axis_name(column.name))
    ]
    values = [
        j
        for j in set(others) & set(table.numeric())
        if not (vocabulary.names_labels(table.names[j]) or table.names[j] == layout.label)
    ]
    return values[0] if len(values) == 1 and len(others) <= 2 and table.length > 1 else None


def check_units(sites: Sites) -> None:
    """Refuse sites if it is unclear whether their coordinates are degrees or planar."""
    if sites.maybe_degrees:
        raise InvalidInputError(
            "The sites' coordinates may be degrees. If they are latitude and longitude, pass "
            f"{option('geographic', True)}. If they are planar, pass {option('geographic', False)}."
        )


def sites_of_readings(sites: Sites, read: Readings) -> Sites:
    """The sites of the stations in ``read``, in the order of its columns.

    Raises an error if a station has no site, or if it is unclear whether the coordinates are
    degrees.
    """
    check_units(sites)
    numbered = read.labels == list(range(read.counted)) and len(sites.labels) != read.counted
    if numbered and sites.labels == list(range(len(sites.labels))):
        raise InvalidInputError(
            f"There are {len(sites.labels):,} sites, but readings for {read.counted:,}. Give the "
            "readings a column for each site, or label both."
        )
    try:
        return sites.ordered(read.labels, read.counted if read.counted > len(read.labels) else None)
    except InvalidInputError as error:
        if len(read.X) != len(sites.labels):
            raise
        raise InvalidInputError(
            f"{error} If each station has a row, name its one column of readings, as in "
            f"{option('columns', read.labels[-1:])}, or pass {option('transpose', True)}."
        ) from None
