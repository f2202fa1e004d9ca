"""Reading the labels and coordinates of sites from a table with a row for each site."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.formats import crs as systems
from pyomo_mesp.io.formats.crs import CoordinateSystem
from pyomo_mesp.io.formats.sources import Dialect, open_table
from pyomo_mesp.io.tables import site_columns, site_labels, vocabulary
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.summary import Account
from pyomo_mesp.io.tables.suspects import column_code, suspects
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.support.arrays import Array, Indices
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
            user nor the columns' names said so, and the values could be degrees. It is False for a
            table with neither a header nor a column of labels.
        account: How the sites were read, if they came from a table.
        stated: The coordinate system, if the source or the user names one.
        table: The table that they came from, whose other columns are read on demand.
        rows: Each site's row in that table.
        values: Further columns, by name, with a number for each site. They come before the table's.
    """

    labels: list[Hashable]
    points: Array
    geographic: bool
    notes: list[str]
    maybe_degrees: bool = False
    account: Account | None = None
    stated: CoordinateSystem | None = None
    table: Table | None = None
    rows: Indices | None = None
    values: dict[Hashable, Array] = field(default_factory=dict)

    @property
    def system(self) -> CoordinateSystem:
        """The stated coordinate system, or else one that says only whether these are degrees."""
        return self.stated or CoordinateSystem(self.geographic)

    @property
    def unit(self) -> str:
        """The unit of distances between the ``positions``, or "" if it is unknown."""
        return "km" if self.geographic else {"metre": "m"}.get(self.system.unit, self.system.unit)

    @property
    def plane(self) -> Array:
        """Two orthonormal rows: east and north among the ``positions``, at the sites' centre."""
        if not self.geographic:
            return np.eye(2, self.points.shape[1])
        x, y, z = self.positions.mean(axis=0)
        lon = np.arctan2(y, x)
        lat = np.arctan2(z, np.hypot(x, y))
        east = -np.sin(lon), np.cos(lon), 0.0
        north = -np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)
        return np.array([east, north])

    def in_system(self, system: CoordinateSystem) -> Sites:
        """The same sites in another coordinate system, if theirs is known to differ from it."""
        if not self.system.differs_from(system):
            return self
        return replace(
            self,
            points=self.system.converted(self.points, system),
            geographic=bool(system.degrees),
            notes=[*self.notes, f"Converted them from {self.system.title} to {system.title}."],
            stated=system if system.definition else None,
        )

    def has_coordinates_like(self, other: Sites) -> bool:
        """Whether both are degrees, or both are planar with as many axes."""
        return (self.geographic, self.points.shape[1]) == (other.geographic, other.points.shape[1])

    def gap_to(self, other: Sites) -> tuple[float, float]:
        """The distance between the two bounding boxes, and the longer of their diagonals."""
        mine = self.positions
        theirs = other.positions
        apart = np.maximum(mine.min(0) - theirs.max(0), theirs.min(0) - mine.max(0)).clip(0)
        width = max(np.linalg.norm(np.ptp(points, axis=0)) for points in (mine, theirs))
        return float(np.linalg.norm(apart)), float(width)

    def column(self, name: Hashable) -> Array | None:
        """Each site's number in the named column, with NaN for gaps. None for an unknown name.

        A name such as "x" or "lat" gives that coordinate, in the sites' present system. Text in a
        table's column is an error, and so is a number that is surely a code for a gap, such as
        -9999.
        """
        axes = ("lon", "lat") if self.geographic else ("x", "y")[: self.points.shape[1]]
        if name in self.values:
            return self.values[name]
        if (axis := vocabulary.axis_name(name)) in axes:
            return self.points[:, axes.index(axis)]
        if self.table is None or self.rows is None or None in cells.match([name], self.table.names):
            return None
        j = self.table.find([name])[0]
        column = self.table.columns[j]
        for i in self.rows[column.odd[self.rows]][:1]:
            raise self.table.not_a_number(int(i), j, "Give a category as columns of 0 and 1.")
        if found := column_code(values := column.values[self.rows]):
            raise InvalidInputError(
                f"{self.table.place(int(self.rows[found.row]), j)}: {found.code:g} looks like a "
                f"code for a missing {name!r}. Correct it, or leave the cell empty."
            )
        return values

    def numbers(self, name: Hashable, what: str = "sites") -> Array:
        """Like ``column``, but a gap or a missing column is an error. ``what`` names the sites."""
        if (values := self.column(name)) is None:
            names = [*self.values, *(self.table.names if self.table else self.system.names)]
            raise InvalidInputError(
                f"The {what} have no column {name!r}. They have {listing(names, 20)}."
            )
        if (gaps := np.isnan(values)).any():
            labels = listing(self.labels[i] for i in gaps.nonzero()[0])
            raise InvalidInputError(f"These {what} have no {name!r}: {labels}. Fill it in.")
        return values

    def take(self, positions: Indices) -> Sites:
        """The sites at these positions."""
        return replace(
            self,
            labels=[self.labels[i] for i in positions.tolist()],
            points=self.points[positions],
            rows=None if self.rows is None else self.rows[positions],
            values={name: values[positions] for name, values in self.values.items()},
        )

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
        return replace(self.take(np.array(found, np.intp)), labels=list(labels))


def read_sites(
    source: Any,
    *,
    geographic: bool | None = None,
    label: Hashable | None = None,
    columns: Iterable[Hashable] | None = None,
    wanted: Sequence[Hashable] = (),
    least: int = 2,
    crs: Any = None,
    covariates: Iterable[Hashable] = (),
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
        crs: The coordinate system of a source that names none.
        covariates: Columns that the caller will ask for. A column ``z`` among them is no
            coordinate.
        dialect: Options on how a file is written, which are the fields of ``Dialect``.
    """
    with open_table(source, Dialect(**dialect), "sites", Codes()) as table:
        table = table.without_blank_rows() if table.length and table.axes is None else table
        if table.length < least:
            raise InvalidInputError("Two or more sites are needed, one on each row.")
        table = table if label is None else table.with_label(label)
        label_column = None if label is None else table.find([label])[0]
        default = systems.chosen(crs)
        geographic = _geographic(table, geographic, default)
        axes, degrees, label_column = site_columns.coordinates(
            table, geographic, columns, label_column
        )
        if columns is None and len(axes) == 3 and table.names[axes[2]] in list(covariates):
            axes = axes[:2]
        stated = _stated_system(table, axes, degrees, default)
        table = _without_bad_unused_rows(table, axes, label_column, wanted, degrees)
        points = table.numbers(axes) * (stated.scale if stated and stated is default else 1.0)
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
    notes += [stated.about] if stated and stated.about else []
    if default and not (stated and stated.definition == default.definition):
        notes.append(
            f"It has coordinates of its own system, so {default.title} does not apply to it."
        )
    account = _account(table, axes, taken, degrees)
    return Sites(labels, points[rows], degrees, notes, maybe_degrees, account, stated, table, rows)


def _geographic(
    table: Table, geographic: bool | None, default: CoordinateSystem | None
) -> bool | None:
    """The option ``geographic``, or else what the user's ``default`` system implies for it.

    That system does not apply to a table with a system of its own. Nor does a planar one apply to a
    table that has only longitude and latitude.
    """
    if default is None or (table.axes and table.axes.system.definition):
        return geographic
    if geographic is not None:
        if default.degrees and not geographic:
            raise InvalidInputError(f"crs (--crs) contradicts {option('geographic', geographic)}.")
        return geographic
    axes = {vocabulary.AXES.get(word) for name in table.names for word in vocabulary.words(name)}
    return bool(default.degrees or ({"lon", "lat"} <= axes and not {"x", "y"} <= axes))


def _stated_system(
    table: Table, axes: list[int], degrees: bool, default: CoordinateSystem | None
) -> CoordinateSystem | None:
    """The system of these columns of coordinates: the table's own, the user's default, or None."""
    own = table.axes.system if table.axes and table.axes.columns == axes else None
    return next((k for k in (own, default) if k and k.definition and k.degrees == degrees), None)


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
    error may suggest those options. Codes are looked for only then, among four or more planar
    points, and not in a plain array or a format that identifies the coordinates.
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
