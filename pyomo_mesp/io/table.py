"""Tables with one named column for each quantity, from a file, a DataFrame or an array."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import cells
from pyomo_mesp.io.arrays import read_only_array
from pyomo_mesp.io.excel import read_sheet
from pyomo_mesp.io.files import check_shape, identify, reading
from pyomo_mesp.io.grid import Grid
from pyomo_mesp.io.text import read_text
from pyomo_mesp.results import Array


@dataclass(frozen=True)
class Dialect:
    """What a file may leave ambiguous. None means that the file decides."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InvalidInputError(f"decimal must be '.' or ',', not {self.decimal!r}.")

    def read(self, path: Path, kind: str) -> Grid:
        if kind == "xlsx":
            return read_sheet(path, self.sheet, self.decimal)
        return read_text(path, self.encoding, self.decimal)


class FileTable:
    """Columns of a grid. Without a header they are named 0, 1, ..."""

    def __init__(self, grid: Grid) -> None:
        grid.refuse_totals()
        self._grid, self.notes = grid, grid.notes
        self.named = _has_header(grid)
        self._start = int(self.named)
        self.length, self.index = len(grid) - self._start, None
        if not self.length:
            raise InvalidInputError("There are no rows below the header.")
        if grid.spaced and (fewest := min(grid.widths[self._start :])) < grid.width:
            raise InvalidInputError(
                f"{grid.place(grid.widths.index(fewest, self._start))} has {fewest} of "
                f"{grid.width} cells, and spaces do not show which are missing. Write NA in gaps."
            )
        self.names: list[Hashable] = list(range(grid.width))
        if not self.named:
            if grid.doubtful_title:
                raise InvalidInputError(
                    f"{grid.doubtful_title} does not match the {grid.width} columns below it. Name "
                    "every column, and quote any cell that holds the separator."
                )
            self.notes.append("The table has no header, so its first row was read as data.")
            return
        header = grid.row(0)
        if not any(map(cells.is_text, header)):
            self.notes.append(f"Took the numbers on {grid.place(0).lower()} as labels.")
        # R's write.table has no name above the row names.
        if len(header) + 1 == min(grid.widths[1:]) and not cells.is_index_name(header[0]):
            first = grid.column(0, 1)
            if cells.is_counter(first) or (grid.spaced and cells.are_names(first)):
                header.insert(0, "")
        if len(header) < grid.width:
            raise InvalidInputError(
                f"{grid.place(grid.widths.index(grid.width))} has {grid.width} cells, but the "
                f"header has {len(header)}. Name every column, and quote any cell that holds the "
                "separator."
            )
        self.names = list(header)

    def labels(self, j: int) -> list[Hashable]:
        return list(self._grid.column(j, self._start))

    def numeric(self) -> list[int]:
        """The columns with any number in them."""
        pending = set(range(len(self.names)))
        for i in range(self._start, len(self._grid)):
            row = self._grid.row(i, len(self.names))
            pending -= {j for j in pending if cells.is_number(row[j])}
            if not pending:
                break
        return [j for j in range(len(self.names)) if j not in pending]

    def numbers(self, columns: list[int]) -> Array:
        check_shape(self.length, len(columns))
        values = np.empty((self.length, len(columns)))
        for i in range(self.length):
            values[i] = self._grid.numbers(i + self._start, columns)
        return values

    def place(self, i: int, j: int) -> str:
        return self._grid.place(i + self._start, j)


class FrameTable:
    """The same view of a DataFrame, or of whatever makes one."""

    def __init__(self, data: Any) -> None:
        try:
            self._frame = frame = pd.DataFrame(data, copy=False)
        except (TypeError, ValueError) as error:
            raise InvalidInputError(f"Expected a path or a two-way table: {error}") from None
        self.notes: list[str] = []
        self.names: list[Hashable] = frame.columns.tolist()
        self.named = self.names != list(range(len(self.names)))
        self.length = len(frame)
        self.index = None if frame.index.equals(pd.RangeIndex(len(frame))) else frame.index

    def labels(self, j: int) -> list[Hashable]:
        return self._frame.iloc[:, j].tolist()

    def numeric(self) -> list[int]:
        return [
            j
            for j, dtype in enumerate(self._frame.dtypes)
            if dtype.kind in "fiubc"
            or (dtype.kind == "O" and any(cells.is_number(str(v)) for v in self.labels(j)))
        ]

    def numbers(self, columns: list[int]) -> Array:
        check_shape(self.length, len(columns))
        part = self._frame.iloc[:, columns]
        if all(dtype.kind in "fiub" for dtype in part.dtypes):
            values = part.to_numpy(dtype=float, na_value=np.nan, copy=True)
            if not np.isinf(values).any():
                return values
        values = np.empty(part.shape)
        for (i, k), cell in np.ndenumerate(part.to_numpy(dtype=object)):
            value = float(cell) if isinstance(cell, bool) else cells.number(str(cell).strip(), ".")
            if value is None or "," in str(cell):
                raise InvalidInputError(
                    f"{self.place(i, columns[k])}: {cell!r} is not a finite number. Correct it."
                )
            values[i, k] = value
        return values

    def place(self, i: int, j: int) -> str:
        return f"Row {self._frame.index[i]}, column {self.names[j]!r}"


Table = FileTable | FrameTable


@contextmanager
def open_table(source: Any, dialect: Dialect) -> Iterator[Table]:
    if not isinstance(source, str | os.PathLike):
        yield FrameTable(source)
        return
    with reading(source) as path:
        if (kind := identify(path)) in ("text", "xlsx"):
            yield FileTable(dialect.read(path, kind))
        else:
            yield FrameTable(read_only_array(path, kind))


def _has_header(grid: Grid) -> bool:
    """Whether the first row names the columns, which may be station numbers."""
    first, *rows = (grid.row(i, grid.width) for i in range(min(len(grid), 30)))
    below = [[row[j] for row in rows] for j in range(min(grid.width, 50))]
    if not rows or (first[0] and cells.is_index_name(first[0])):
        return True
    if not first[0] and (cells.is_counter(below[0]) or all(map(cells.is_text, below[0]))):
        return True
    # Text above numbers is a name. Text above text may be the first date or site.
    if any(
        cells.is_text(c) and any(map(cells.is_number, b))
        for c, b in zip(first, below, strict=False)
    ):
        return cells.are_names(first) or not any(map(cells.is_number, first[:1]))
    start = int(not cells.is_number(first[0]))
    codes = grid.row(0)[start:]
    if len(codes) < 2 or not cells.are_codes(codes):
        return not any(map(cells.is_number, first))
    if any(len(code) > 1 and code[0] == "0" for code in codes):
        return True
    # A word above dates.
    if start and first[0].isalpha() and not any(cell.isalpha() for cell in below[0]):
        return True
    # Numbers alone: station numbers, unless they resemble the readings below them.
    values = np.array([[cells.number(c, grid.decimal) for c in b] for b in below[start:]], float)
    known = values[np.isfinite(values)]
    if len(known) < 4:
        return False
    spread, top = np.ptp(known), np.array(codes[:50], float)
    apart = ((top > known.max() + spread) | (top < known.min() - spread)).all()
    whole = (known % 1 == 0).mean() > 0.2
    if len(codes) > 2 and not whole:
        return True
    if apart or (len(codes) > 2 and cells.is_counter(codes)):
        raise InvalidInputError(
            f"{grid.place(0)} may hold labels or data. Start the table with a row of names, or "
            "with a column called index."
        )
    return False
