"""Reading the labels and coordinates of sites from a table with a row for each site."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.formats.sources import Dialect, open_table
from pyomo_mesp.io.tables import site_columns, site_labels, vocabulary
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.summary import Account
from pyomo_mesp.io.tables.suspects import suspects
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, listing, option

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True, eq=False)
class Sites:
    """Labelled sites and their coordinates.

    Attributes:
        labels: Each site's label. They are 0, 1, ... if the source has none.
        points: A row for each site: (longitude, latitude) if ``geographic``, or else (x, y, ...).
        geographic: Whether the coordinates are degrees on the globe.
        notes: Sentences that tell the user what was read.
        maybe_degrees: Whether the coordinates were taken as planar only by default. Neither the
            user nor the columns' names said so, and the values could be degrees.
        account: How the sites were read, if they came from a table.
    """

    labels: list[Hashable]
    points: Array
    geographic: bool
    notes: list[str]
    maybe_degrees: bool = False
    account: Account | None = None

    @property
    def positions(self) -> Array:
        """Cartesian coordinates, whose Euclidean distances are the ones that kernels use.

        Geographic sites become points on a sphere in three dimensions, in kilometres, so their
        distances are chords. Great-circle distances are not used, because on them a Matérn kernel
        with smoothness nu > 1/2 can give an indefinite matrix.
        """
        if not self.geographic:
            return self.points
        lon, lat = np.radians(self.points).T
        unit = np.column_stack((np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)))
        return EARTH_RADIUS_KM * unit

    def ordered(self, labels: Sequence[Hashable], among: int | None = None) -> Sites:
        """The sites that have these labels, in the order given. A label with no site is an error.

        If the labels do not all match, but either list is just 0, 1, ... and both have one length,
        the sites are matched by position.

        ``among`` is for labels that are column numbers in a table of readings from which some
        columns were dropped. It is that table's original number of columns. If there are that many
        sites, label i gets site i.
        """
        found = cells.match(labels, self.labels)
        numbering = list(range(len(labels)))
        if len(self.labels) == len(labels) and numbering in (self.labels, list(labels)):
            found = found if None not in found else list(numbering)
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
    """Read sites from a path, a DataFrame or an array. Rows that repeat a site count once.

    Args:
        source: The table, with a row for each site.
        geographic: Whether the coordinates are degrees. By default the table decides.
        label: The column of labels. By default it is guessed.
        columns: The columns of coordinates. By default they are guessed.
        wanted: Labels that the caller will look up. If several columns could be the labels, one
            that has all of these is taken. A bad row of any other site is then left out.
        least: The fewest rows that the table may have.
        dialect: Options on how a file is written, which are the fields of ``Dialect``.
    """
    with open_table(source, Dialect(**dialect), "sites", Codes()) as table:
        table = table.without_blank_rows() if table.length and table.axes is None else table
        if table.length < least:
            raise InvalidInputError("Two or more sites are needed, one on each row.")
        table = table if label is None else table.with_label(label)
        label_column = None if label is None else table.find([label])[0]
        axes, degrees, label_column = site_columns.coordinates(
            table, geographic, columns, label_column
        )
        table = _without_bad_unused_rows(table, axes, label_column, wanted, degrees)
        points = table.numbers(axes)
        _check_points(table, axes, points, degrees, geographic is None and columns is None)
        positions = Sites([], points, degrees, []).positions
        labels, rows, taken = site_labels.labels(
            table, axes, label_column, wanted, positions, degrees
        )
        check_shape(1, len(rows))
    # Decide whether planar coordinates might really be degrees. That is not suspected of a table
    # with neither a header nor a column of labels, such as a plain array.
    has_axis_names = any(
        word in vocabulary.AXES for j in axes for word in vocabulary.words(table.names[j])
    )
    assumed_planar = (
        geographic is None and not has_axis_names and (table.named or label_column is not None)
    )
    maybe_degrees = assumed_planar and len(axes) == 2 and bool((np.abs(points) <= (90, 360)).all())
    meaning = "longitude and latitude" if degrees else "planar coordinates"
    notes = [
        f"Took {len(rows):,} sites from the rows: {listing(labels, 12)}.",
        *table.notes,
        f"Took columns {listing(table.names[j] for j in axes)} as {meaning}.",
    ]
    if table.axes is not None and table.axes.degrees is not None and table.axes.about:
        notes.append(table.axes.about)
    return Sites(
        labels, points[rows], degrees, notes, maybe_degrees, _account(table, axes, taken, degrees)
    )


def _without_bad_unused_rows(
    table: Table, axes: list[int], label: int | None, wanted: Sequence[Hashable], degrees: bool
) -> Table:
    """The table without the rows that would be refused, but whose sites are not ``wanted``."""
    unused, bad = site_labels.unused_rows(table, axes, label, wanted)
    if not unused.any():
        return table
    points = table.numbers(axes, strict=False)
    codes = [] if degrees else [code.code for code in suspects(points) if code.sure]
    valid = (np.abs(points) <= _limits(degrees)) & ~Codes(numbers=tuple(codes)).among(points)
    if (bad := unused & (bad | ~valid.all(axis=1))).any():
        first = table.place(int(bad.argmax()), axes[0])
        table.notes.append(
            f"Left out {counted(bad.sum(), 'row')} of sites that are not used, for a bad place "
            f"or a repeated or empty label. The first is: {first}."
        )
    return table.take(~bad)


def _limits(degrees: bool) -> list[float]:
    """The largest size of each coordinate."""
    return [360, 90] if degrees else [1e140]


def _account(table: Table, axes: list[int], label: int | None, degrees: bool) -> Account:
    """The role of each column, and the options that read the same sites without guessing."""
    names = table.names
    meanings = ["longitude", "latitude"] if degrees else ["coordinate"] * len(axes)
    roles = {
        j: "site" for j, column in enumerate(table.columns) if column.is_index and label is None
    }
    roles |= dict(zip(axes, meanings, strict=True))
    options = table.options | {"geographic": degrees}
    if table.axes is None or table.axes.columns != axes:
        options["columns"] = [names[j] for j in (axes[::-1] if degrees else axes)]
    if label is not None:
        roles[label] = "site"
        options["label"] = names[label]
    return Account(names, roles, options)


def _check_points(
    table: Table, axes: list[int], points: Array, degrees: bool, guessed: bool
) -> None:
    """Refuse coordinates that are missing, out of range, or probably codes such as -9999.

    ``points`` holds the table's columns ``axes``, and ``degrees`` says whether they are longitude
    and latitude. ``guessed`` says that the user gave neither ``columns`` nor ``geographic``, so the
    error may suggest those options.
    """
    limits = _limits(degrees)
    for i, k in np.argwhere(~(np.abs(points) <= limits))[:1]:
        axis = ("longitude", "latitude")[k] if degrees else "coordinate"
        found = "a missing value" if np.isnan(points[i, k]) else f"{points[i, k]:g}"
        # One point out of range is probably a typing error. If most are, the coordinates are
        # probably planar.
        planar = degrees and guessed and (np.abs(points) > 360).any(axis=1).mean() > 0.5
        advice = "Correct it"
        if planar:
            advice = (
                "If they are degrees and minutes in one number, convert them to decimal degrees. "
                f"If they are a map's, pass {option('geographic', False)}"
            )
        if guessed and not table.named and k > 1:
            first = option("columns", [table.names[j] for j in axes[:2]])
            advice += f". If only the first two columns of numbers are coordinates, pass {first}"
        raise InvalidInputError(
            f"{table.place(i, axes[k])}: {found} is not a {axis}{' in degrees' * degrees}. "
            f"{advice}."
        )
    if degrees or not guessed or table.settled or table.axes:
        return
    for code, i, k, sure, _ in suspects(points) if len(points) > 3 else ():
        if sure:
            raise InvalidInputError(
                f"{table.place(i, axes[k])}: {code:g} looks like a code for a missing coordinate. "
                f"Delete that site or, if it lies there, pass {option('geographic', False)}."
            )
