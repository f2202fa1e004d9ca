"""The fast reader of large text tables, which uses pandas.

The ordinary reader, which works cell by cell, reads the first rows as a *sample* to find the
encoding, the separator and the header. pandas then parses the whole file. If anything is irregular,
the caller falls back on the ordinary reader, whose errors can name the faulty cell.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from packaging.version import Version

from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.formats.text import read_text
from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.io.tables.headers import Purpose, heading
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Column, Table
from pyomo_mesp.support.errors import InvalidInputError


class BulkReadParams:
    """When and how the fast reader is used.

    Attributes:
        least_bytes: Smaller files are left to the ordinary reader, which takes under a second on
            them.
        sample_rows: How many rows the sample has.
    """

    least_bytes = 2**21
    sample_rows = 200


# Before version 3.1, pandas can get the last digit of a float wrong unless it is given this option.
_EXACT_FLOAT_OPTIONS = (
    {"float_precision": "round_trip"} if Version(pd.__version__) < Version("3.1") else {}
)
# The words for a missing value, in the capitalisations that pandas should recognise.
_GAPS = sorted(
    {"NaN", *(form for gap in cells.MISSING for form in (gap, gap.upper(), gap.title()))}
)


def read_bulk(
    path: Path,
    encoding: str | None,
    decimal: str | None,
    header: bool | None,
    missing: Codes,
    purpose: Purpose,
) -> Table | None:
    """Read a large text table with pandas. Returns None if the ordinary reader must be used.

    That is so if the file is small, if pandas cannot parse it, or if its rows are irregular.
    """
    if path.stat().st_size < BulkReadParams.least_bytes:
        return None
    try:
        grid = read_text(path, encoding, decimal, BulkReadParams.sample_rows)
        top = heading(grid, header, purpose)
    except InvalidInputError:
        return None
    start = top.start
    sample = list(zip(*(grid.row(i, grid.width) for i in range(start, len(grid))), strict=True))
    numeric = [any(map(cells.is_number, column)) for column in sample]
    # Parse a column as floats only if the sample has a decimal mark in it. Whole numbers stay text,
    # because they may be labels whose leading zeros matter.
    floats = [
        numeric[j] and any(cells.is_number(c) and grid.decimal in c for c in column)
        for j, column in enumerate(sample)
    ]
    fractional = any(floats)
    # If spaces separate the cells, keep the last column as text. As floats, a row that is too short
    # would look the same as a row that ends with a missing value.
    floats[-1] &= not grid.spaced
    frame = _parse(path, grid, start, floats, missing)
    if frame is None and any(floats):
        frame = _parse(path, grid, start, [False] * len(floats), missing)
    if frame is None:
        return None
    check_shape(*frame.shape)
    columns = [
        Column(name, _cleaned(frame[j]), grid.decimal, missing) for j, name in enumerate(top.names)
    ]
    # A column that is empty in the sample may have numbers further down.
    numeric = [numeric[j] or all(map(cells.is_missing, column)) for j, column in enumerate(sample)]
    numeric = [maybe and column.numeric for maybe, column in zip(numeric, columns, strict=True)]
    if not _is_regular(columns, numeric, grid, fractional or decimal is not None):
        return None

    def place(i: int, j: int) -> str:
        return f"Row {i + 1:,} of the data, column {j + 1}"

    return top.table(grid, columns, place, missing)


def _parse(
    path: Path, grid: Grid, start: int, floats: list[bool], missing: Codes
) -> pd.DataFrame | None:
    """Parse the file with pandas, from row ``start`` of the sample ``grid`` to the file's end.

    ``floats`` says which columns to parse as numbers, and the others stay text. Returns None if
    parsing fails, or if the table has empty columns on its left (``grid.margin``).
    """
    if grid.margin:
        return None
    gaps = [*_GAPS, *(code for code in missing.given or () if cells.is_text(str(code)))]
    try:
        with path.open(encoding=grid.encoding) as file, warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            for _ in range(grid.line(start) - 1):
                file.readline()
            return pd.read_csv(
                file,
                sep=r"\s+" if grid.spaced else grid.separator,
                header=None,
                names=range(grid.width),
                index_col=False,
                # Text is read as objects. If it were read as categories, 007 would become 7.
                dtype={j: float if plain else object for j, plain in enumerate(floats)},
                na_values={j: gaps for j, plain in enumerate(floats) if plain},
                keep_default_na=False,
                skipinitialspace=True,
                decimal=grid.decimal,
                **_EXACT_FLOAT_OPTIONS,
            )
    except (ValueError, pd.errors.ParserWarning):
        return None


def _cleaned(column: pd.Series) -> pd.Series:
    """Clean a column of text as the ordinary reader would. A column of floats is unchanged."""
    if column.dtype.kind == "f":
        return column
    places, written = pd.factorize(column.to_numpy())
    codes, distinct = pd.factorize(np.array([*map(cells.clean, written), ""], object))
    return pd.Series(pd.Categorical.from_codes(codes[places], pd.Index(distinct, dtype=object)))


def _is_regular(
    columns: list[Column], numeric: list[bool], grid: Grid, decimal_known: bool
) -> bool:
    """Whether the table that pandas parsed can be used as it is.

    It cannot if it has a short row of cells that spaces separate, a repeated header, a last row of
    totals, or more than three different non-numbers in its ``numeric`` columns. Nor can it if a
    decimal mark appears that the sample did not settle (``decimal_known``), or if a cell spans rows
    because of a stray quote.
    """
    last = columns[-1]
    first = columns[0]
    if grid.spaced and "" in last.distinct:
        return False
    if not first.stored_as_numbers and vocabulary.is_summary_name(first.distinct[first.codes[-1]]):
        return False
    non_numbers = set[str]()
    for column, numbers in zip(columns, numeric, strict=True):
        if column.stored_as_numbers:
            continue
        if column.name != "" and column.name in column.distinct and cells.is_text(str(column.name)):
            return False
        if any(f"{grid.separator}" in c.partition("\n")[2] for c in column.distinct if "\n" in c):
            return False
        if numbers and not decimal_known and any("," in c or "." in c for c in column.distinct):
            return False
        if numbers:
            non_numbers.update(column.distinct[k] for k in np.unique(column.codes[column.odd])[:9])
    return len(non_numbers) <= 3
