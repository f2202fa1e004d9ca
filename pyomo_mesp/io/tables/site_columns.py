"""Decide which columns of a table of sites hold the coordinates.

Columns are given by their positions. Coordinates are *geographic* if they are longitude and
latitude in degrees, and are otherwise planar. ``label`` is the column of the sites' labels, or None
if that is not known.
"""

from collections.abc import Hashable, Iterable

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option


class SiteColumnParams:
    """The evidence that is needed to tell a column of ids from a coordinate.

    Attributes:
        enough_sites: The fewest planar sites for which a first column of rising or very large
            integers, beside columns with fractions, is taken to hold ids. Fewer sites could have
            such coordinates by chance.
    """

    enough_sites = 5


def coordinates(
    table: Table, geographic: bool | None, given: Iterable[Hashable] | None, label: int | None
) -> tuple[list[int], bool, int | None]:
    """Find the coordinate columns, from the file's format, the user's list or the columns' names.

    ``geographic`` and ``given`` are the user's options, or None. ``given`` names the columns.

    Returns the coordinate columns, with longitude or x first; whether they are geographic; and the
    label column, which may have been found on the way, or None.
    """
    if table.axes is not None and given is None:
        if geographic is None and table.axes.system.degrees is None:
            raise InvalidInputError(
                f"{table.axes.system.about} If the points are longitude and latitude, pass "
                f"{option('geographic', True)}. If they are a map's, pass "
                f"{option('geographic', False)}, or name their system with crs (--crs)."
            )
        return (
            table.axes.columns,
            bool(table.axes.system.degrees if geographic is None else geographic),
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
        fitting = [_in_degrees(table, axes["lon"], 360), _in_degrees(table, axes["lat"], 90)]
        named = fitting if geographic else [axes["lon"], axes["lat"]]
        return [_only(columns, names) for columns in named], geographic, label
    if plane and (given is None or geographic):
        used = "xy" if geographic else "xyz"
        return [_only(axes[axis], names) for axis in used if axis in axes], geographic, label
    if given is None:
        usable, label = _unnamed(table, geographic, axes, label)
    elif not usable or (geographic and len(usable) != 2):
        raise InvalidInputError(
            "columns (--columns) must name latitude and longitude, or the axes."
        )
    # Geographic columns whose names do not say which is which are taken as latitude and then
    # longitude, the customary order. Reverse them to put longitude first.
    return usable[::-1] if geographic else usable, geographic, label


def _unnamed(
    table: Table, geographic: bool, axes: dict[str, list[int]], label: int | None
) -> tuple[list[int], int | None]:
    """Guess the coordinate columns if their names do not identify them, or raise an error.

    ``axes`` maps each axis, such as "x" or "lat", to the columns whose names mention it. Returns
    the coordinate columns in the table's order, and the label column or None.
    """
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
        # Accept a single column x, or columns x1, x2, ... if there are no other candidates.
        fits = axes == {"x": columns}
    else:
        # Accept any number of coordinates only in a table with no header and no ids. Otherwise a
        # third column may well be a height in other units.
        fits = bool(columns) and (len(columns) == 2 or not (table.named or guessed))
        # A table of only one column gives positions along a line.
        fits |= len(columns) == len(table.columns) == 1
    if fits:
        return columns, label
    pair = [j for j in columns if not table.columns[j].whole]
    remedy = "Call them x and y, or latitude and longitude"
    if len(columns) > 2 and not axes:
        # Suggest particular columns only if exactly two of them hold fractions.
        example = option("columns", [names[j] for j in pair]) if len(pair) == 2 else None
        remedy += f". Or list them, latitude first, with {example or 'columns (--columns)'}"
    raise InvalidInputError(
        f"Cannot tell the coordinates among the columns {listing(names)}. {remedy}."
    )


def _starts_with_ids(table: Table, columns: list[int], geographic: bool) -> bool:
    """Whether the first of these numeric columns holds the sites' ids, and is not a coordinate.

    It must be distinct whole numbers, none negative. That is enough for geographic sites. Planar
    sites need a further sign, such as leading zeros, and a plain array of them never has ids. If it
    is unclear and the table has no header, an error asks the user.
    """
    first = table.columns[columns[0]]
    rest = [table.columns[j] for j in columns[1:]]
    if not (
        first.full and first.whole and first.levels == table.length and first.values.min() >= 0
    ):
        return False
    # Geographic sites have only two coordinates, so an extra first column holds ids. In a planar
    # array that was passed from Python, every column is meant as a coordinate.
    if geographic or (table.settled and not first.decimal):
        return geographic
    rising = (np.diff(first.values) > 0).all()
    beyond = first.values.min() > 10 * max(np.nanmax(np.abs(c.values), initial=0) for c in rest)
    padded = any(cells.is_padded(str(cell)) for cell in first.distinct)
    if padded or (
        table.length >= SiteColumnParams.enough_sites
        and not any(c.whole for c in rest)
        and (rising or beyond)
    ):
        return True
    if table.named:
        return False
    raise InvalidInputError(
        "The first column may hold labels or a coordinate. Add a header such as site,x,y or, if "
        f"it holds labels, pass {option('label', columns[0])}."
    )


def _in_degrees(table: Table, columns: list[int], limit: float) -> list[int]:
    """Those of the columns whose cells are mostly numbers within the limit, or all if none are."""
    fitting = [j for j in columns if (np.abs(table.columns[j].values) <= limit).mean() > 0.5]
    return fitting or columns


def _only(columns: list[int], names: list[Hashable]) -> int:
    """Choose one of the columns whose names mention the same axis, or raise an error.

    A column whose whole name is the axis, such as "lat", is preferred.
    """
    exact = [j for j in columns if str(names[j]).lower() in vocabulary.AXES]
    if len(found := exact or columns) > 1:
        raise InvalidInputError(
            f"The columns {listing(names[j] for j in found)} name the same coordinate. Rename one."
        )
    return found[0]
