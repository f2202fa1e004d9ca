"""Which columns of a table of sites are its coordinates."""

from collections.abc import Hashable, Iterable

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

# Fewer sites than this may have whole, rising coordinates by chance.
_ENOUGH = 5


def coordinates(
    table: Table, geographic: bool | None, given: Iterable[Hashable] | None, label: int | None
) -> tuple[list[int], bool, int | None]:
    """The columns, longitude first; whether they are degrees; and the label's, if known by now."""
    if table.axes is not None and given is None:
        if geographic is None and table.axes.degrees is None:
            raise InvalidInputError(
                f"{table.axes.about} If the points are longitude and latitude, pass "
                f"{option('geographic', True)}. If they are a map's, pass "
                f"{option('geographic', False)}."
            )
        return (
            table.axes.columns,
            bool(table.axes.degrees if geographic is None else geographic),
            label,
        )
    if given is not None and (isinstance(given, str) or not isinstance(given, Iterable)):
        raise InvalidInputError(f"columns must be a list of names, not {given!r}.")
    names = table.names
    axes = dict[str, list[int]]()
    usable = [j for j, c in enumerate(table.columns) if not c.is_index and j != label]
    usable = usable if given is None else table.find(given)
    for j in usable:
        if meant := [
            vocabulary.AXES[word] for word in vocabulary.words(names[j]) if word in vocabulary.AXES
        ]:
            axes.setdefault(meant[0], []).append(j)
    sphere = {"lon", "lat"} <= axes.keys()
    plane = {"x", "y"} <= axes.keys()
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
        label = columns[0]
        columns = columns[1:]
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
    pair = [j for j in columns if not table.columns[j].whole]
    mend = "Call them x and y, or latitude and longitude"
    if len(columns) > 2 and not axes:
        # An example is given only where no third column could be meant.
        example = option("columns", [names[j] for j in pair]) if len(pair) == 2 else None
        mend += f". Or list them, latitude first, with {example or 'columns (--columns)'}"
    raise InvalidInputError(
        f"Cannot tell the coordinates among the columns {listing(names)}. {mend}."
    )


def _starts_with_ids(table: Table, columns: list[int], geographic: bool) -> bool:
    """Whether the first of several columns of numbers labels the sites."""
    first = table.columns[columns[0]]
    rest = [table.columns[j] for j in columns[1:]]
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
