"""Opening a path of any supported format, a DataFrame or an array as a ``Table``.

A file's ``kind`` is its format, such as "text" or "netcdf". The ``purpose`` says what the caller
expects in the table: "readings", "sites", or an experiment's "runs" or "factors". ``missing`` has
the user's codes for a missing value, and ``notes`` collects sentences that tell the user what was
read.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.formats import geometries, netcdf
from pyomo_mesp.io.formats.arrays import read_single_array, readings_or_coordinates
from pyomo_mesp.io.formats.bulk import read_bulk
from pyomo_mesp.io.formats.excel import read_sheet
from pyomo_mesp.io.formats.objects import table_of_object
from pyomo_mesp.io.formats.parquet import read_parquet
from pyomo_mesp.io.formats.text import read_text
from pyomo_mesp.io.formats.unpacking import opened
from pyomo_mesp.io.tables.assembling import table_of
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.io.tables.headers import Purpose
from pyomo_mesp.io.tables.joining import join
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.support.arrays import is_xarray
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option

# The kinds of file to which each of these options applies.
_KINDS_OF_OPTION = {
    "encoding": ("text",),
    "decimal": ("text", "xlsx"),
    "sheet": ("xlsx",),
    "table": ("text", "xlsx", *geometries.LAYERED),
    "variable": ("mat", "npz", "netcdf", "xarray"),
}


@dataclass(frozen=True)
class Dialect:
    """The user's options on how to read a file. None means that the reader works it out.

    Attributes:
        encoding: The encoding of a text file.
        decimal: The decimal mark, "." or ",".
        sheet: The name of a workbook's sheet.
        member: The file to read from a zip archive.
        header: Whether the first row names the columns.
        table: Which of the file's tables or layers to read, counting from 1.
        variable: The array to read from a netCDF, MATLAB or ``.npz`` file, or an xarray dataset.
    """

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    member: str | None = None
    header: bool | None = None
    table: int | None = None
    variable: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InvalidInputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.header is not None and not isinstance(self.header, bool):
            raise InvalidInputError(f"header must be True or False, not {self.header!r}.")
        if self.table is not None and not isinstance(self.table, Integral):
            raise InvalidInputError(f"table must be a whole number from 1, not {self.table!r}.")

    def notes_on_idle_options(self, kind: str) -> list[str]:
        """A note for each option that was given, but does not apply to this kind of source.

        They are not refused, because one set of options may serve files of several kinds.
        """
        return [
            f"This kind of source has no use for {option(name, value)}, so that had no effect."
            for name, kinds in _KINDS_OF_OPTION.items()
            if (value := getattr(self, name)) is not None and kind not in kinds
        ]

    def read(self, path: Path, kind: str, aligned: bool = False) -> Grid:
        """Read a workbook or a text file as a grid of cells.

        With ``aligned``, text may also be recognised as columns of fixed widths.
        """
        if kind == "xlsx":
            return read_sheet(path, self.sheet, self.decimal)
        return read_text(path, self.encoding, self.decimal, aligned=aligned)


@contextmanager
def open_table(source: Any, dialect: Dialect, purpose: Purpose, missing: Codes) -> Iterator[Table]:
    """Yield the table in a file, a DataFrame or an array. A list of paths gives one joined table.

    For a single file, an input error that the caller raises inside the ``with`` block gets the
    file's path put before its message.
    """
    if isinstance(source, list | tuple) and source and all(map(_is_path, source)):
        if len(source) > 1:
            yield _joined(source, dialect, purpose, missing)
            return
        source = source[0]
    if not _is_path(source):
        table = table_of_object(source, purpose, missing, dialect.variable)
        table.notes += dialect.notes_on_idle_options("xarray" if is_xarray(source) else "memory")
        yield table
        return
    notes: list[str] = []
    with opened(source, dialect.member, notes) as (path, kind):
        table = _read(path, kind, dialect, purpose, missing, notes)
        table.notes[:0] = notes + dialect.notes_on_idle_options(kind)
        if dialect.member is not None:
            table.options["member"] = dialect.member
        yield table


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _joined(paths: Any, dialect: Dialect, purpose: Purpose, missing: Codes) -> Table:
    """Read several files of readings, and join their tables into one."""
    if purpose != "readings":
        raise InvalidInputError("Only readings may be in several files. Give one path.")
    paths = [Path(os.path.expanduser(path)) for path in paths]
    tables = []
    cells = 0
    real = [path.resolve() for path in paths]
    for path, count in Counter(real).items():
        if count > 1:
            raise InvalidInputError(f"{paths[real.index(path)]} is given twice.")
    for path in paths:
        with open_table(path, dialect, purpose, missing) as table:
            tables.append(table)
            cells += table.length * len(table.columns)
            check_shape(cells // max(width := len(table.columns), 1), width)
    # Give each file a title, which may become its station's label. Use the first form that tells
    # the files apart: the name without suffixes, the whole name, or the whole path.
    bare = [re.sub(r"(\.[A-Za-z]\w{0,6}){1,2}$", "", path.name) for path in paths]
    for titles in (bare, [path.name for path in paths], [str(path) for path in paths]):
        if len(set(titles)) == len(paths):
            break
    return join(tables, titles, "file")


def refuse_features(path: Path, kind: str) -> InvalidInputError:
    """The error to raise when a file of geographic features is read for a matrix.

    A JSON file that is not GeoJSON raises its own error here instead.
    """
    if kind == "json":
        geometries.of_file(path, kind, "")
    name = "GeoJSON" if kind == "json" else f"a {geometries.LAYERED[kind]}"
    return InvalidInputError(
        f"This is {name}, which holds sites. Use covariance_from_coordinates (--coordinates)."
    )


def _read(
    path: Path, kind: str, dialect: Dialect, purpose: Purpose, missing: Codes, notes: list[str]
) -> Table:
    """Read an unpacked file with the reader for its kind."""
    if purpose == "sites" and dialect.variable is not None and kind not in ("mat", "npz"):
        raise InvalidInputError("Only a .mat or .npz file of sites has a variable to choose.")
    if kind in ("text", "xlsx"):
        table = None
        header = dialect.header
        if kind == "text" and dialect.table is None:
            table = read_bulk(path, dialect.encoding, dialect.decimal, header, missing, purpose)
        if table is not None:
            return table
        return table_of(dialect.read(path, kind, True), header, dialect.table, missing, purpose)
    if kind in geometries.KINDS:
        if purpose not in ("sites", "readings"):
            raise refuse_features(path, kind)
        features = geometries.of_file(
            path, kind, "Point" if purpose == "sites" else "", dialect.table
        )
        table = features.sites_table() if purpose == "sites" else features.fields_table(missing)
        table.options |= {} if dialect.table is None else {"table": dialect.table}
        return table
    if kind == "parquet":
        return Table.of_frame(read_parquet(path, notes), missing)
    if kind != "netcdf":
        name = dialect.variable or readings_or_coordinates(path, kind, purpose == "sites", notes)
        table = Table.of_frame(read_single_array(path, kind, name), missing)
        table.options |= {} if name is None else {"variable": name}
        return table
    if purpose == "sites":
        return netcdf.sites_table(path)
    return netcdf.readings_table(path, dialect.variable, missing, notes)
