"""The labels and coordinates of candidate sites."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.formats.sources import Dialect, open_table
from pyomo_mesp.io.tables import site_columns
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.messages import listing
from pyomo_mesp.results import Array

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True, eq=False)
class Sites:
    """``points`` has a row for each label: x, y, ..., or longitude, latitude if ``geographic``.

    Attributes:
        maybe_degrees: Whether unnamed coordinates beside an id were taken as planar unasked,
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
        found, counted = cells.match(labels, self.labels), list(range(len(labels)))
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
        if table.length < least:
            raise InvalidInputError("Two or more sites are needed, one on each row.")
        named = None if label is None else table.find([label])[0]
        axes, degrees, named = site_columns.coordinates(table, geographic, columns, named)
        points = table.numbers(axes)
        limits = [360, 90] if degrees else 1e140
        for i, k in np.argwhere(~(np.abs(points) <= limits))[:1]:
            axis = ("longitude", "latitude")[k] if degrees else "coordinate"
            found = "a missing value" if np.isnan(points[i, k]) else f"{points[i, k]:g}"
            raise InvalidInputError(
                f"{table.place(i, axes[k])}: {found} is not a {axis}"
                f"{' in degrees' * degrees}. Correct it."
            )
        labels, rows = site_columns.labels(table, axes, named, wanted)
        check_shape(1, len(rows))
    unsaid = geographic is None and not table.named and named is not None and len(axes) == 2
    maybe = unsaid and bool((np.abs(points) <= (90, 360)).all())
    meaning = "longitude and latitude" if degrees else "planar coordinates"
    notes = [
        f"Took {len(rows):,} sites from the rows: {listing(labels, 12)}.",
        *table.notes,
        f"Took columns {listing(table.names[j] for j in axes)} as {meaning}.",
    ]
    return Sites(labels, points[rows], degrees, notes, maybe)
