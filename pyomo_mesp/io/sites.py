"""The labels and coordinates of candidate sites."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape, listing
from pyomo_mesp.io.table import Dialect, Table, open_table
from pyomo_mesp.results import Array

# A word of a column's name, as in "Latitude (deg)" or "utm_x", and the axis that it means.
_AXES = {
    **dict.fromkeys(["lon", "long", "lng", "longitude"], "lon"),
    **dict.fromkeys(["lat", "latitude"], "lat"),
    **dict.fromkeys(["x", "east", "easting"], "x"),
    **dict.fromkeys(["y", "north", "northing"], "y"),
    "z": "z",
}
_LABEL_WORDS = {"site", "station", "label", "name", "id", "code", "sensor", "location"}


@dataclass(frozen=True, eq=False)
class Sites:
    """``points`` has a row for each label: x, y, ..., or longitude, latitude if ``geographic``."""

    labels: list[Hashable]
    points: Array
    geographic: bool
    notes: list[str]

    def ordered(self, labels: Sequence[Hashable]) -> Sites:
        """The sites of a covariance, in its order. If either has no labels, rows go by position."""
        found = cells.match(labels, self.labels)
        counted = list(range(len(labels)))
        if len(self.labels) == len(labels) and counted in (self.labels, list(labels)):
            found = found if None not in found else list(counted)
        if None in found:
            raise InvalidInputError(
                f"There are no coordinates for {labels[found.index(None)]!r}. Add that site."
            )
        return replace(self, labels=list(labels), points=self.points[np.array(found)])


def read_sites(
    source: Any,
    *,
    geographic: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Sites:
    """Sites from a path, a DataFrame or an array, with one row for each."""
    with open_table(source, Dialect(encoding, decimal, sheet)) as table:
        check_shape(1, table.length)
        columns, geographic = _coordinate_columns(table, geographic)
        points = table.numbers(columns)
        if len(points) < 2:
            raise InvalidInputError("Two or more sites are needed, one on each row.")
        limits = [360, 90] if geographic else 1e140
        for i, k in np.argwhere(~(np.abs(points) <= limits)):
            axis = ("longitude", "latitude")[k] if geographic else "coordinate"
            found = "a missing value" if np.isnan(points[i, k]) else f"{points[i, k]:g}"
            raise InvalidInputError(
                f"{table.place(i, columns[k])}: {found} is not a {axis}"
                f"{' in degrees' * geographic}. Correct it."
            )
        labels = cells.check_labels(_labels(table, columns))
    names = listing(table.names[j] for j in columns)
    meaning = "longitude and latitude" if geographic else "planar coordinates"
    return Sites(labels, points, geographic, [*table.notes, f"Took columns {names} as {meaning}."])


def _words(name: Hashable) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())


def _coordinate_columns(table: Table, geographic: bool | None) -> tuple[list[int], bool]:
    names, axes = table.names, dict[str, list[int]]()
    for j, name in enumerate(names):
        meant = [_AXES[word] for word in _words(name) if word in _AXES]
        if meant:
            axes.setdefault(meant[0], []).append(j)
    sphere, plane = {"lon", "lat"} <= axes.keys(), {"x", "y"} <= axes.keys()
    if geographic is None and sphere and plane:
        raise InvalidInputError(
            "There are both x, y and latitude, longitude. Pass geographic=True (--geographic) or "
            "geographic=False (--no-geographic)."
        )
    geographic = sphere if geographic is None else bool(geographic)
    if sphere and (geographic or not plane):
        return [_only(axes[axis], names) for axis in ("lon", "lat")], geographic
    if plane:
        used = "xy" if geographic else "xyz"
        return [_only(axes[axis], names) for axis in used if axis in axes], geographic
    aside = {j for j, name in enumerate(names) if _names_labels(name) or cells.is_index_name(name)}
    columns = [j for j in table.numeric() if j not in aside]
    if not table.named and len(columns) > 2 and table.length:
        first = [str(cell) for cell in table.labels(0)]
        if isinstance(table.labels(0)[0], str) and cells.are_codes(first):
            raise InvalidInputError(
                "The first column may hold labels or a coordinate. Add a header such as site,x,y."
            )
    if geographic:
        fits = len(columns) == 2 and not axes
    elif axes:
        # x alone, or x1, x2, ...
        fits = axes == {"x": columns}
    else:
        fits = bool(columns) and (len(columns) == 2 or not table.named)
    if not fits:
        raise InvalidInputError(
            f"Cannot tell the coordinates among the columns {listing(names)}. Call them x and y, "
            "or latitude and longitude."
        )
    # Unnamed degrees come in the order in which they are spoken: latitude, longitude.
    return columns[::-1] if geographic else columns, geographic


def _only(columns: list[int], names: list[Hashable]) -> int:
    exact = [j for j in columns if str(names[j]).lower() in _AXES]
    if len(found := exact or columns) > 1:
        raise InvalidInputError(
            f"The columns {listing(names[j] for j in found)} name the same coordinate. Rename one."
        )
    return found[0]


def _names_labels(name: Hashable) -> bool:
    """True of "Station ID", and not of "site cost"."""
    words = set(_words(name)) - {"no", "number"}
    return bool(words) and words <= _LABEL_WORDS


def _labels(table: Table, coordinates: list[int]) -> Sequence[Hashable]:
    """The column named for labels, else a DataFrame's index, else the first column of text."""
    names, numeric = table.names, set(table.numeric())
    others = [j for j in range(len(names)) if j not in coordinates]
    named = [j for j in others if _names_labels(names[j])]
    text = [j for j in others if _could_label(table.labels(j), j == 0, j in numeric)]
    # Row numbers come last: pandas and R add them to a table that has labels of its own.
    text.sort(key=lambda j: j in numeric and cells.is_index_name(names[j]))
    if table.index is not None and not (named and table.index.dtype.kind in "iu"):
        return table.index.tolist()
    for j in named or text:
        table.notes.append(f"Took the labels from column {names[j]!r}.")
        return table.labels(j)
    return range(table.length)


def _could_label(column: list[Hashable], first: bool, numeric: bool) -> bool:
    """Further right, repeated text is a category, and numbers are a cost or a height."""
    text = [cell for cell in column if isinstance(cell, str)]
    if first:
        return bool(text) and (cells.are_codes(text) or cells.are_names(text))
    return not numeric and len(set(text)) == len(column)
