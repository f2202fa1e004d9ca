"""Reading one sheet of an Excel workbook as a grid of text cells."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from pyomo_mesp.io.cells import is_number
from pyomo_mesp.io.files import parsing, require_openpyxl
from pyomo_mesp.io.tables.grid import NATIVE_POINT, Grid
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option


def read_sheet(path: Path, sheet: str | None, decimal: str | None) -> Grid:
    """Read the sheet of this name or, with None, the only sheet that holds numbers.

    ``decimal`` is the decimal mark of any numbers that are stored as text.
    """
    load = require_openpyxl().load_workbook
    # Passing an open file avoids openpyxl's check of the file's suffix. Its warnings are ignored
    # because they concern only styles.
    with path.open("rb") as file, parsing("workbook"), warnings.catch_warnings(action="ignore"):
        book = load(file, read_only=True, data_only=True)
        chosen = _choose(book.worksheets, sheet)
        blanks: set[tuple[int, int]] = set()
        grid = Grid(_rows(chosen, blanks), None, decimal)
        if blanks:
            _refuse_uncomputed(load(file, read_only=True)[chosen.title], blanks)
    if sheet is None and len(book.worksheets) > 1:
        grid.notes.insert(0, f"Read the sheet {chosen.title!r}.")
    grid.options["sheet"] = chosen.title
    return grid


def _choose(sheets: list[Any], name: str | None) -> Any:
    """The sheet called ``name``, ignoring case. With None, the only sheet that holds numbers.

    A workbook's only sheet is taken whatever it holds.
    """
    if name is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == str(name).casefold()]
    else:
        found = [sheet for sheet in sheets if len(sheets) == 1 or _holds_numbers(sheet)]
    if len(found) == 1:
        return found[0]
    titles = [sheet.title for sheet in found or sheets]
    cause = "The sheet to read is unclear" if name is None else f"No sheet is called {name!r}"
    raise InvalidInputError(
        f"{cause}. Choose among {listing(titles)}, as in {option('sheet', titles[0])}."
    )


def _holds_numbers(sheet: Any) -> bool:
    """Whether the sheet has more than two numbers in its first 60 rows and columns."""
    rows = islice(_rows(sheet, set()), 60)
    cells = (cell for _, row in rows for cell in row[:60])
    return sum(NATIVE_POINT in cell or is_number(cell) for cell in cells) > 2


def _rows(sheet: Any, blanks: set[tuple[int, int]]) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's number, counted from 1, and its cells as text.

    The (row, column) of each cell that the file stores without a value is added to ``blanks``. Such
    a cell may be a formula that was never calculated.
    """
    # Some programs declare a wrong range, and openpyxl would cut the table to it.
    sheet.reset_dimensions()
    for i, row in enumerate(sheet.iter_rows(), 1):
        blanks.update(
            (i, cell.column)
            for cell in row
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "column")
        )
        yield i, [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    """A cell's value as text.

    A float's decimal point is written as the placeholder ``NATIVE_POINT``. That keeps it from being
    taken as evidence of the decimal mark in the cells that are stored as text.
    """
    value = cell.value
    if type(value) is float:
        return repr(value).removesuffix(".0").replace(".", NATIVE_POINT)
    if type(value) is int and not cell.number_format.strip("0"):
        # Keep the leading zeros that the sheet shows. The label 007 is stored as 7 with the format
        # 000.
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value)


def _refuse_uncomputed(sheet: Any, blanks: set[tuple[int, int]]) -> None:
    """Raise an error if one of the cells in ``blanks`` is a formula with no stored result.

    Such a cell would otherwise be read as empty. ``sheet`` must have been loaded with its formulas.
    """
    sheet.reset_dimensions()
    for row in sheet.iter_rows(max_row=max(blanks)[0]):
        for cell in row:
            if cell.data_type == "f" and (cell.row, cell.column) in blanks:
                raise InvalidInputError(
                    f"Cell {cell.coordinate} has a formula with no stored result. Open the "
                    "workbook in a spreadsheet and save it."
                )
