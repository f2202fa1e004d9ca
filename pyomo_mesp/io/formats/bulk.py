"""Large text tables, parsed by pandas once their first rows have shown how they are written.

Anything irregular sends the file back to the cell-by-cell reader, which can say where it is.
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

# Smaller files take under a second either way.
LEAST_BYTES = 2**21
_SAMPLE = 200
# Earlier versions round the last digit wrongly unless they are asked not to.
_EXACTLY = {"float_precision": "round_trip"} if Version(pd.__version__) < Version("3.1") else {}
_GAPS = sorted(
    {"NaN", *(form for gap in cells.MISSING for form in (gap, gap.upper(), gap.title()))}
)


def read_bulk(
    path: Path, encoding: str | None, decimal: str | None, header: bool | None, missing: Codes,
    purpose: Purpose,
) -> Table | None:  # fmt: skip
    if path.stat().st_size < LEAST_BYTES:
        return None
    try:
        grid = read_text(path, encoding, decimal, _SAMPLE)
        names, named, start = heading(grid, header, purpose)
    except InvalidInputError:
        return None
    sample = list(zip(*(grid.row(i, grid.width) for i in range(start, len(grid))), strict=True))
    numeric = [any(map(cells.is_number, column)) for column in sample]
    # Whole numbers may be labels, whose zeros matter.
    floats = [
        numeric[j] and any(cells.is_number(c) and grid.decimal in c for c in column)
        for j, column in enumerate(sample)
    ]
    fractional = any(floats)
    # Between spaces, only text in the last column tells a short row from a gap.
    floats[-1] &= not grid.spaced
    frame = _parse(path, grid, start, floats, missing)
    if frame is None and any(floats):
        frame = _parse(path, grid, start, [False] * len(floats), missing)
    if frame is None:
        return None
    check_shape(*frame.shape)
    columns = [Column(k, _tidy(frame[j]), grid.decimal, missing) for j, k in enumerate(names)]
    if not _is_regular(columns, numeric, grid, fractional or decimal is not None):
        return None

    def place(i: int, j: int) -> str:
        return f"Row {i + 1:,} of the data, column {j + 1}"

    return Table(columns, len(frame), named, place, grid.notes, missing)


def _parse(
    path: Path, grid: Grid, start: int, floats: list[bool], missing: Codes
) -> pd.DataFrame | None:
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
                # As a category, 007 would become 7.
                dtype={j: float if plain else object for j, plain in enumerate(floats)},
                na_values={j: gaps for j, plain in enumerate(floats) if plain},
                keep_default_na=False,
                skipinitialspace=True,
                decimal=grid.decimal,
                **_EXACTLY,
            )
    except (ValueError, pd.errors.ParserWarning):
        return None


def _tidy(column: pd.Series) -> pd.Series:
    """Text as the cell-by-cell reader would give it."""
    if column.dtype.kind == "f":
        return column
    places, written = pd.factorize(column.to_numpy())
    codes, distinct = pd.factorize(np.array([*map(cells.clean, written), ""], object))
    return pd.Series(pd.Categorical.from_codes(codes[places], pd.Index(distinct, dtype=object)))


def _is_regular(
    columns: list[Column], numeric: list[bool], grid: Grid, decimal_known: bool
) -> bool:
    """Whether there is no short row, further header, summary row or doubtful decimal mark."""
    last = columns[-1]
    first = columns[0]
    if grid.spaced and "" in last.distinct:
        return False
    if not first.stored_as_numbers and vocabulary.is_summary_name(first.distinct[first.codes[-1]]):
        return False
    odd = set[str]()
    for column, numbers in zip(columns, numeric, strict=True):
        if column.stored_as_numbers:
            continue
        if column.name != "" and column.name in column.distinct and cells.is_text(str(column.name)):
            return False
        if numbers and not decimal_known and any("," in c or "." in c for c in column.distinct):
            return False
        if numbers:
            odd.update(column.distinct[k] for k in np.unique(column.codes[column.odd])[:9])
    return len(odd) <= 3
