"""From a path of any format, a DataFrame or an array, to a ``Table``."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io.formats import datasets, geojson
from pyomo_mesp.io.formats.arrays import mesh_array, read_only_array
from pyomo_mesp.io.formats.bulk import read_bulk
from pyomo_mesp.io.formats.excel import read_sheet
from pyomo_mesp.io.formats.text import read_text
from pyomo_mesp.io.formats.unpacking import opened
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.io.tables.headers import table_of
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Table

Purpose = Literal["readings", "sites", "factors"]


@dataclass(frozen=True)
class Dialect:
    """What a file may leave ambiguous. None means that the file decides."""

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

    def read(self, path: Path, kind: str) -> Grid:
        if kind == "xlsx":
            return read_sheet(path, self.sheet, self.decimal)
        return read_text(path, self.encoding, self.decimal)


@contextmanager
def open_table(source: Any, dialect: Dialect, purpose: Purpose, missing: Codes) -> Iterator[Table]:
    """Complaints about a file's table name the file."""
    if not isinstance(source, str | os.PathLike):
        yield Table.of_frame(source, missing)
        return
    notes: list[str] = []
    with opened(source, dialect.member, notes) as (path, kind):
        table = _read(path, kind, dialect, purpose, missing, notes)
        table.notes[:0] = notes
        yield table


def refuse_json(path: Path) -> InvalidInputError:
    """The error for JSON where something other than sites is wanted."""
    geojson.features(path)
    return InvalidInputError(
        "This is GeoJSON, which holds only sites. Use covariance_from_coordinates (--coordinates)."
    )


def _read(
    path: Path, kind: str, dialect: Dialect, purpose: Purpose, missing: Codes, notes: list[str]
) -> Table:
    if kind in ("text", "xlsx"):
        table, header, words = None, dialect.header, purpose == "factors"
        if kind == "text" and dialect.table is None:
            table = read_bulk(path, dialect.encoding, dialect.decimal, header, missing, words)
        return table or table_of(dialect.read(path, kind), header, dialect.table, missing, words)
    if kind == "json":
        if purpose != "sites":
            raise refuse_json(path)
        return geojson.sites_table(path)
    if kind == "parquet":
        return Table.of_frame(datasets.read_parquet(path), missing)
    if kind != "netcdf":
        name = dialect.variable or mesh_array(path, kind, purpose == "sites", notes)
        return Table.of_frame(read_only_array(path, kind, name), missing)
    if purpose == "sites":
        return Table.of_frame(datasets.netcdf_sites(path), missing)
    frame, settled = datasets.netcdf_readings(path, dialect.variable, notes)
    table = Table.of_frame(frame, missing)
    table.settled = settled
    return table
