"""Which columns of a table of sites are its coordinates, and which its labels."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.io.tables.table import Column, Table, determines
from pyomo_mesp.messages import listing, option
from pyomo_mesp.results import Indices

# Fewer sites than this may have whole, rising coordinates by chance.
_ENOUGH = 5


def coordinates(
    table: Table, geographic: bool | None, given: Iterable[Hashable] | None, label: int | None
) -> tuple[list[int], bool, int | None]:
    """The columns, longitude first; whether they are degrees; and the label's, if known by now."""
    if table.axes is not None and given is None:
        return table.axes[0], table.axes[1] if geographic is None else bool(geographic), label
    if given is not None and (isinstance(given, str) or not isinstance(given, Iterable)):
        raise InvalidInputError(f"columns must be a list of names, not {given!r}.")
    names, axes = table.names, dict[str, list[int]]()
    usable = [j for j, c in enumerate(table.columns) if not c.is_index and j != label]
    usable = usable if given is None else table.find(given)
    for j in usable:
        if meant := [
            vocabulary.AXES[word] for word in vocabulary.words(names[j]) if word in vocabulary.AXES
        ]:
            axes.setdefault(meant[0], []).append(j)
    sphere, plane = {"lon", "lat"} <= axes.keys(), {"x", "y"} <= axes.keys()
    if geographic is None and sphere and plane:
        raise InvalidInputError(
            "There are both x, y and latitude, longitude. Pass geographic=True (--geographic) or "
            "geographic=False (--no-geographic)."
        )
    geographic = sphere if geographic is None else bool(geographic)
    if sphere and (geographic or not plane):
        return [_only(axes[axis], names) for axis in ("lon", "lat")], geographic, label
    if plane and (given is None or geographic):
        used = "xy" if geographic else "xyz"
        return [_only(axes[axis], names) for axis in used if axis in axes], geographic, label
    if given is None:
        usable, label = _unnamed(table, geographic, axes, label)
    elif not usable or (geographic and len(usable) != 2):
        raise InvalidInputError(
            "columns (--columns) must name latitude and longitude, or the axes."
        )
    # Unnamed degrees come in the order in which they are spoken: latitude, longitude.
    return usable[::-1] if geographic else usable, geographic, label


def _unnamed(
    table: Table, geographic: bool, axes: dict[str, list[int]], label: int | None
) -> tuple[list[int], int | None]:
    """The coordinates, when their names do not give them away."""
    names = table.names
    columns = [j for j in table.numeric() if j != label]
    columns = [
        j
        for j in columns
        if not (vocabulary.names_labels(names[j]) or vocabulary.is_index_name(names[j]))
    ]
    guessed = label is None and len(columns) > 2 and _starts_with_ids(table, columns, geographic)
    if guessed:
        label, columns = columns[0], columns[1:]
    if geographic:
        fits = len(columns) == 2 and not axes
    elif axes:
        # x alone, or x1, x2, ...
        fits = axes == {"x": columns}
    else:
        # After an id, a third number is as likely to be a height in other units.
        fits = bool(columns) and (len(columns) == 2 or not (table.named or guessed))
    if fits:
        return columns, label
    pair = sorted(sorted(columns, key=lambda j: table.columns[j].whole)[:2])
    mend = "Call them x and y, or latitude and longitude"
    if len(columns) > 2 and not axes:
        mend += (
            f". Or list them, latitude first, as in {option('columns', [names[j] for j in pair])}"
        )
    raise InvalidInputError(
        f"Cannot tell the coordinates among the columns {listing(names)}. {mend}."
    )


def _starts_with_ids(table: Table, columns: list[int], geographic: bool) -> bool:
    """Whether the first of several columns of numbers labels the sites."""
    first, rest = table.columns[columns[0]], [table.columns[j] for j in columns[1:]]
    if not (
        first.full and first.whole and first.levels == table.length and first.values.min() >= 0
    ):
        return False
    # The caller of an array has chosen its columns.
    if geographic or (table.settled and not first.decimal):
        return geographic
    rising = (np.diff(first.values) > 0).all()
    beyond = first.values.min() > 10 * max(np.nanmax(np.abs(c.values), initial=0) for c in rest)
    padded = any(cells.is_padded(str(cell)) for cell in first.distinct)
    if padded or (
        table.length >= _ENOUGH and not any(c.whole for c in rest) and (rising or beyond)
    ):
        return True
    if table.named:
        return False
    raise InvalidInputError(
        "The first column may hold labels or a coordinate. Add a header such as site,x,y or, if "
        f"it holds labels, pass {option('label', columns[0])}."
    )


def _only(columns: list[int], names: list[Hashable]) -> int:
    exact = [j for j in columns if str(names[j]).lower() in vocabulary.AXES]
    if len(found := exact or columns) > 1:
        raise InvalidInputError(
            f"The columns {listing(names[j] for j in found)} name the same coordinate. Rename one."
        )
    return found[0]


def labels(
    table: Table, axes: list[int], chosen: int | None, wanted: Sequence[Hashable]
) -> tuple[list[Hashable], Indices]:
    """The labels, and the row of each. Rows that repeat a label and its place count once."""
    columns, everything = table.columns, np.arange(table.length)
    index = [c for c in columns if c.is_index]
    candidates = _candidates(table, axes) if chosen is None else [chosen]
    named = any(
        vocabulary.names_labels(table.names[j]) for j in candidates if not columns[j].is_index
    )
    if chosen is None and index and not (named and index[0].stored_as_numbers and index[0].whole):
        parts = [column.labels() for column in index]
        return cells.check_labels(
            list(zip(*parts, strict=True)) if index[1:] else parts[0]
        ), everything
    if not candidates:
        return list(range(table.length)), everything

    def is_key(j: int) -> bool:
        column = columns[j]
        filled = not any(str(cell).lower() in ("", "nan", "none") for cell in column.distinct)
        return filled and all(determines(column.codes, column.levels, columns[k]) for k in axes)

    keys = [j for j in candidates if is_key(j)]
    # Two monitors may share a name and a place, and differ in their number.
    if keys and 2 * columns[keys[0]].levels > table.length:
        keys.sort(key=lambda j: columns[j].levels < table.length)
    if wanted and chosen is None:
        others = [j for j in range(len(columns)) if j not in axes and is_key(j)]
        keys[:0] = [
            j for j in (*keys, *others) if None not in cells.match(wanted, _texts(columns[j]))
        ]
    if not keys:
        try:
            cells.check_labels(columns[candidates[0]].labels())
        except InvalidInputError as error:
            unique = [
                j for j, c in enumerate(columns) if j not in axes and c.levels == table.length
            ]
            unique = [j for j in unique if columns[j].whole or not columns[j].numeric]
            mend = f" Or pass {option('label', table.names[unique[0]])}." if unique else ""
            raise InvalidInputError(f"{error}{mend}") from None
    column = columns[keys[0]]
    passed = (
        ""
        if keys[0] == candidates[0] or wanted
        else f", as {table.names[candidates[0]]!r} has repeats or gaps"
    )
    table.notes.append(f"Took the labels from column {column.name!r}{passed}.")
    if column.levels < table.length:
        table.notes.append(f"Left out {table.length - column.levels:,} rows that repeat a site.")
    return cells.check_labels(_texts(column)), np.unique(column.codes, return_index=True)[1]


def _texts(column: Column) -> list[Hashable]:
    """The distinct labels. MATLAB writes the id 5001 as 5.0010000e+03."""
    written = column.decimal and column.full and column.whole
    if not written or all(str(cell).isdecimal() for cell in column.distinct):
        return column.distinct
    return [f"{v:.0f}" for v in column.values[np.unique(column.codes, return_index=True)[1]]]


def _candidates(table: Table, axes: list[int]) -> list[int]:
    """The columns named for labels, and then those of text, in the order of preference."""
    columns = table.columns
    others = [j for j, column in enumerate(columns) if j not in axes and not column.is_index]
    named = [j for j in others if vocabulary.names_labels(columns[j].name)]
    text = [
        j
        for j in others
        if j not in named
        and _could_label(
            columns[j], j == others[0] == sum(c.is_index for c in columns), table.length
        )
    ]
    # Row numbers come last: pandas and R add them to a table that has labels of its own.
    text.sort(key=lambda j: columns[j].numeric and vocabulary.is_index_name(columns[j].name))
    return named + text


def _could_label(column: Column, first: bool, length: int) -> bool:
    """Further right, repeated text is a category, and numbers are a cost or a height."""
    text = [cell for cell in column.distinct if isinstance(cell, str)]
    if first:
        codes = cells.are_codes(text) and len(text) == length
        return bool(text) and (codes or cells.are_names(text))
    return not column.numeric and len(text) == length
