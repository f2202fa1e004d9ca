"""The labels and coordinates of candidate sites."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.formats.sources import Dialect, open_table
from pyomo_mesp.io.tables import missing, site_columns, site_labels, vocabulary
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True, eq=False)
class Sites:
    """``points`` has a row for each label: x, y, ..., or longitude, latitude if ``geographic``.

    Attributes:
        maybe_degrees: Whether coordinates whose names say nothing were taken as planar unasked,
            though they could be degrees.
    """

    labels: list[Hashable]
    points: Array
    geographic: bool
    notes: list[str]
    maybe_degrees: bool = False

    @property
    def positions(self) -> Array:
        """Points in space, whose distances are those that kernels use.

        On great-circle distances, a kernel with nu > 1/2 can be indefinite.
        """
        if not self.geographic:
            return self.points
        lon, lat = np.radians(self.points).T
        unit = np.column_stack((np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)))
        return EARTH_RADIUS_KM * unit

    def ordered(self, labels: Sequence[Hashable], among: int | None = None) -> Sites:
        """The sites of a covariance, in its order. If either has no labels, rows go by position.

        ``among`` is how many columns the labels count, if some of those were left out.
        """
        found = cells.match(labels, self.labels)
        counted = list(range(len(labels)))
        if len(self.labels) == len(labels) and counted in (self.labels, list(labels)):
            found = found if None not in found else list(counted)
        elif among == len(self.labels) and all(isinstance(label, int) for label in labels):
            found = cells.match(labels, range(among))
        if None in found:
            raise InvalidInputError(
                f"There are no coordinates for {labels[found.index(None)]!r}. Add that site."
            )
        return replace(self, labels=list(labels), points=self.points[np.array(found)])


def read_sites(
    source: Any,
    *,
    geographic: bool | None = None,
    label: Hashable | None = None,
    columns: Iterable[Hashable] | None = None,
    wanted: Sequence[Hashable] = (),
    least: int = 2,
    **dialect: Any,
) -> Sites:
    """Sites from a path, a DataFrame or an array, with one row for each, or identical repeats.

    Of several columns that could label them, one that has all the ``wanted`` labels is taken.
    """
    with open_table(source, Dialect(**dialect), "sites", Codes()) as table:
        table = table.without_blank_rows() if table.length and table.axes is None else table
        if table.length < least:
            raise InvalidInputError("Two or more sites are needed, one on each row.")
        table = table if label is None else table.with_label(label)
        named = None if label is None else table.find([label])[0]
        axes, degrees, named = site_columns.coordinates(table, geographic, columns, named)
        points = table.numbers(axes)
        _check_points(table, axes, points, degrees, geographic is None and columns is None)
        positions = Sites([], points, degrees, []).positions
        labels, rows = site_labels.labels(table, axes, named, wanted, positions, degrees)
        check_shape(1, len(rows))
    # Without a header, an array's caller has chosen its columns.
    told = any(word in vocabulary.AXES for j in axes for word in vocabulary.words(table.names[j]))
    unsaid = geographic is None and not told and (table.named or named is not None)
    maybe = unsaid and len(axes) == 2 and bool((np.abs(points) <= (90, 360)).all())
    meaning = "longitude and latitude" if degrees else "planar coordinates"
    notes = [
        f"Took {len(rows):,} sites from the rows: {listing(labels, 12)}.",
        *table.notes,
        f"Took columns {listing(table.names[j] for j in axes)} as {meaning}.",
    ]
    if table.axes is not None and table.axes.degrees is not None and table.axes.about:
        notes.append(table.axes.about)
    return Sites(labels, points[rows], degrees, notes, maybe)


def _check_points(table: Table, axes: list[int], points: Array, degrees: bool, free: bool) -> None:
    """``free`` says that no option has named the coordinates or their kind."""
    limits = [360, 90] if degrees else 1e140
    for i, k in np.argwhere(~(np.abs(points) <= limits))[:1]:
        axis = ("longitude", "latitude")[k] if degrees else "coordinate"
        found = "a missing value" if np.isnan(points[i, k]) else f"{points[i, k]:g}"
        # One wrong point is a slip, but most of them are another system.
        planar = degrees and free and (np.abs(points) > 360).any(axis=1).mean() > 0.5
        mend = (
            f"If they are a map's, pass {option('geographic', False)}" if planar else "Correct it"
        )
        if free and not table.named and k > 1:
            first = option("columns", [table.names[j] for j in axes[:2]])
            mend += f". If only the first two columns of numbers are coordinates, pass {first}"
        raise InvalidInputError(
            f"{table.place(i, axes[k])}: {found} is not a {axis}{' in degrees' * degrees}. {mend}."
        )
    if degrees or not free or table.settled or table.axes:
        return
    for code, i, k, sure in missing.suspects(points) if len(points) > 3 else ():
        if sure:
            raise InvalidInputError(
                f"{table.place(i, axes[k])}: {code:g} looks like a code for a missing coordinate. "
                f"Delete that site or, if it lies there, pass {option('geographic', False)}."
            )
