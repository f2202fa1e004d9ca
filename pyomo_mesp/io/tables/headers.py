"""Find the header of a grid of cells, its rows of units, and its first row of data.

The main difficulty is to decide whether the first row names the columns, because stations are often
named by numbers. Where that is unclear, an error asks the user for the ``header`` option.

The argument ``header`` is that option: True, False, or None to guess. ``missing`` holds the user's
codes for a missing value.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import blocks, dates, vocabulary
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.patterns import DATE, RowPattern
from pyomo_mesp.io.tables.table import Column, Table
from pyomo_mesp.io.tables.tally import USE_PANDAS
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option


class HeaderParams:
    """The evidence that is needed to recognise a header.

    Attributes:
        enough_rows: The fewest rows of data from which to conclude that the first row is unlike
            them, or that a rising first column numbers them.
    """

    enough_rows = 5


# What a table is read for: measurements at stations, the coordinates of sites, or the candidate
# runs of an experiment. "runs" are all numbers, while "factors" may also hold words.
Purpose = Literal["readings", "sites", "runs", "factors"]


class Heading(NamedTuple):
    """What the top of a grid says about its columns.

    Attributes:
        names: The columns' names, which are 0, 1, ... if there is no header.
        named: Whether the file has a header.
        start: The grid's first row of data.
        units: Each column's cell in the first row of units. It is empty if there is no such row.
    """

    names: list[Hashable]
    named: bool
    start: int
    units: Sequence[str] = ()

    def table(
        self, grid: Grid, columns: list[Column], place: Callable[[int, int], str], missing: Codes
    ) -> Table:
        """The table of these columns, which hold the data below this heading of the grid."""
        return Table(
            columns,
            columns[0].length,
            self.named,
            place,
            grid.notes,
            missing,
            options=grid.options | {"header": self.named},
            units={j: [unit] for j, unit in enumerate(self.units)},
            heading_rows=self.start,
        )


def heading(grid: Grid, header: bool | None, purpose: Purpose) -> Heading:
    """Find the column names and the first row of data, and add notes on that to the grid."""
    units = 0 if header is False else _unit_rows(grid)
    if purpose in ("runs", "factors"):
        units = next((k for k in range(units) if _could_be_run(grid, k + 1)), units)
    commented = [] if header is False or units else _commented_names(grid)
    named = (bool(units or commented) or _has_header(grid)) if header is None else bool(header)
    start = 0 if commented else named + units
    if start >= len(grid):
        raise InvalidInputError("There are no rows below the header.")
    if grid.spaced and (fewest := min(grid.widths[start:])) < grid.width:
        raise InvalidInputError(
            f"{grid.place(grid.widths.index(fewest, start))} has {fewest} of "
            f"{grid.width} cells, and spaces do not show which are missing. Write NA in gaps. "
            + USE_PANDAS
        )
    if commented:
        grid.notes.append("Took the last comment above the table as its header.")
        return Heading([*commented], True, 0)
    if not named:
        if doubtful := grid.data_in_title or (header is None and grid.doubtful_title):
            raise InvalidInputError(
                f"{doubtful} does not match the {grid.width} columns below it. Name every column "
                f"in a header, and quote any cell that holds the separator. {USE_PANDAS}"
            )
        grid.notes.append("The table has no header, so its first row was read as data.")
        return Heading(list(range(grid.width)), False, 0)
    names = grid.row(0)
    if not any(map(cells.is_text, names)):
        grid.notes.append(f"Took the numbers on {grid.place(0).lower()} as labels.")
    for i in range(1, start):
        grid.notes.append(f"Skipped {grid.place(i).lower()}, as units or field widths.")
    if len(names) + 1 == grid.width and _has_row_names(grid, start):
        names.insert(0, "")
    if len(names) < grid.width and not grid.aligned:
        raise InvalidInputError(
            f"{grid.place(grid.widths.index(grid.width))} has {grid.width} cells, but the "
            f"header has {len(names)}. Name every column, and quote any cell that holds the "
            f"separator. {USE_PANDAS}"
        )
    names += [""] * (grid.width - len(names))
    # A width such as 14n, as the US Geological Survey writes it, is no unit.
    second = [re.sub(r"^\d+[a-z]$", "", cell) for cell in grid.row(1)] if units else []
    return Heading([*names], True, start, second)


def _commented_names(grid: Grid) -> list[str]:
    """The column names in the comment above a table without a header, as numpy.savetxt writes it.

    The comment must have one word for each column. If only spaces separate the words, it could be a
    title, so it must then also name two coordinates. The list is empty for any other comment.
    """
    names = [name.strip() for name in re.split(r"[,;\t]", grid.comment)]
    axes = {vocabulary.axis_name(word) for word in grid.comment.split()}
    if len(names) == 1 and ({"lat", "lon"} <= axes or {"x", "y"} <= axes):
        names = grid.comment.split()
    are_words = all(cells.is_text(name) and " " not in name for name in names)
    # If it is unclear whether the first row is a header, the comment does not settle that.
    with suppress(InvalidInputError):
        if len(names) == grid.width > 1 and are_words and not _has_header(grid):
            return names
    return []


def _unit_rows(grid: Grid) -> int:
    """Count the rows of units: those right below the header with text in numeric columns."""
    head = [
        grid.row(i, grid.width)
        for i in range(min(len(grid), blocks.BlockParams.most_unit_rows + 30))
    ]
    numeric = [j for j in range(grid.width) if any(cells.is_number(row[j]) for row in head[2:])]

    def has_only_text(row: list[str]) -> bool:
        # A cell "1" may be the unit of a ratio, so it does not count as a number.
        found = [row[j] for j in numeric if row[j] != "1"]
        return any(map(cells.is_text, found)) and not any(map(cells.is_number, found))

    count = 0
    while count < min(blocks.BlockParams.most_unit_rows, len(head) - 2) and has_only_text(
        head[count + 1]
    ):
        count += 1
    if not count or not (cells.are_names(head[0]) or cells.are_codes([c for c in head[0] if c])):
        return 0
    # A row with a date is data, even if none of its readings is a number.
    return next((k for k in range(count) if any(map(dates.is_date, head[k + 1]))), count)


def _could_be_run(grid: Grid, i: int) -> bool:
    """Whether row i, which looks like units, may be a run of an experiment and so must be kept.

    It may if one of its words recurs further down the same column. Otherwise it is taken for units
    if it has several different cells above the numeric columns, or if its other cells are all
    blank, dashes, "unit" or in brackets.
    """
    row = grid.row(i, grid.width)
    below = [grid.column(j, i + 1) for j in range(grid.width)]
    numeric = [any(map(cells.is_number, column[:50])) for column in below]
    if any(cells.is_text(cell) and cell in column for cell, column in zip(row, below, strict=True)):
        return True
    units = {cell for cell, number in zip(row, numeric, strict=True) if number}
    others = [cell for cell, number in zip(row, numeric, strict=True) if not number]
    unnamed = all(re.fullmatch(r"|-+|units?|[\[(].*[])]", cell.lower()) for cell in others)
    return not (unnamed or len(units) > 1)


def _has_row_names(grid: Grid, start: int) -> bool:
    """Whether the first column holds row names for which the header has no cell.

    R's write.table writes such files. Every row of data must be of full width. The first column
    must count the rows or be rising integers or, if spaces separate the cells, may hold names.
    ``start`` is the first row of data.
    """
    if min(grid.widths[start:]) < grid.width:
        return False
    first = grid.column(0, start)
    rising = cells.are_codes(first) and all(int(a) < int(b) for a, b in pairwise(first))
    counted = cells.is_counter(first) or (rising and len(first) >= HeaderParams.enough_rows)
    if vocabulary.is_index_name(grid.row(0)[0]):
        # The header starts with a name such as "date" or "id", which may belong to the first column
        # after all. Shift the names only if that name also suits the second column.
        second = grid.column(1, start)
        return counted and all(c.isdecimal() or dates.is_date(c) for c in second)
    return counted or (grid.spaced and cells.are_names(first))


def _has_header(grid: Grid) -> bool:
    """Guess whether the first row names the columns. The names may be station numbers.

    Raises an error that asks the user if the row could as well be data.
    """
    first, *rows = (grid.row(i, grid.width) for i in range(min(len(grid), 30)))
    below = [[row[j] for row in rows] for j in range(min(grid.width, 50))]
    if not rows or (first[0] and vocabulary.is_index_name(first[0])):
        return True
    pattern = RowPattern(rows)
    if DATE in pattern.values(first):
        return False
    if not first[0] and (cells.is_counter(below[0]) or all(map(cells.is_text, below[0]))):
        # pandas and R leave the first name empty, but a row of data may lack its date.
        if pattern.fits(first) and _seem_readings(grid, first[1:], below[1:]):
            raise _unclear_header_error(grid)
        return True
    # Text above a column of numbers is a name. Text above more text proves nothing, because it may
    # be the first date or site.
    if any(
        cells.is_text(c) and any(map(cells.is_number, b))
        for c, b in zip(first, below, strict=False)
    ):
        return cells.are_names(first) or not any(map(cells.is_number, first[:1]))
    start = int(not cells.is_number(first[0]))
    codes = grid.row(0)[start:]
    if len(codes) < 2 or not cells.are_codes(codes):
        # A spreadsheet may have formatted station numbers like the readings, as in 101.0. Ask the
        # user if the row holds distinct integers that lie far from the values below.
        top = np.array([cells.number(code, grid.decimal) for code in codes], float)
        whole = len(set(top)) == len(top) > 1 and (top % 1 == 0).all()
        if whole and _stands_apart(top, _values(grid, below[start:])):
            raise _unclear_header_error(grid)
        return not any(map(cells.is_number, first))
    # A word above cells that are not words, such as dates, is a name.
    if start and first[0].isalpha() and not any(cell.isalpha() for cell in below[0]):
        return True
    return _are_station_numbers(grid, codes, below[start:])


def _seem_readings(grid: Grid, row: list[str], below: list[list[str]]) -> bool:
    """Whether a row's numbers are like those in the columns ``below`` them, in form and in size."""
    numbers = [cell for cell in row if cells.is_number(cell)]
    values = _values(grid, below)
    if cells.is_counter(numbers) or (cells.are_codes(numbers) and (values % 1 > 0).any()):
        return False
    return not _far_outside(_values(grid, [numbers])[0], values).any()


def _are_station_numbers(grid: Grid, codes: list[str], below: list[list[str]]) -> bool:
    """Whether ``codes``, a first row of distinct integers, are station numbers and not readings.

    They are if they are unlike the cells in the columns ``below`` them. If the evidence is weak, an
    error asks the user.
    """
    pairs = list(zip(codes, below, strict=False))
    if any(cells.is_padded(c) and not all(len(b) == len(c) for b in cs) for c, cs in pairs):
        return True
    values = _values(grid, below)
    known = values[np.isfinite(values)]
    if len(known) < 4:
        return any(map(cells.is_padded, codes))
    # Two numbers can be whole, or follow one another, by chance.
    several = len(codes) > 2
    if several and (known % 1 == 0).mean() <= 0.2:
        return True
    top = np.array(codes[:50], float)[: len(values)]
    if _stands_apart(top, values):
        return True
    apart = _far_outside(top, values)
    # Station numbers often rise from left to right, and a row of more than a few readings hardly
    # ever does.
    in_order = np.ravel((np.diff(np.column_stack((top, values)), axis=0) > 0).all(axis=0))
    ordered = len(top) > 5 and in_order[0] and not in_order[1:].any()
    if apart.mean() > 0.5 or ordered or (several and cells.is_counter(codes)):
        raise _unclear_header_error(grid)
    return any(map(cells.is_padded, codes)) and bool(apart.any())


def _values(grid: Grid, columns: list[list[str]]) -> Array:
    """The columns' cells as numbers, with an array row for each column and NaN for other cells."""
    return np.array([[cells.number(c, grid.decimal) for c in column] for column in columns], float)


def _stands_apart(top: Array, values: Array) -> bool:
    """Whether all the first row's numbers lie far outside the ``values`` of enough other rows."""
    return values.shape[-1] >= HeaderParams.enough_rows and bool(_far_outside(top, values).all())


def _far_outside(top: Array, values: Array) -> Mask:
    """A mask of the first row's numbers, ``top``, that lie far outside the range of ``values``."""
    if not len(known := values[np.isfinite(values)]):
        return np.zeros(len(top), bool)
    # Use the quartiles to drop outliers first, because a missing-value code such as -9999 would
    # stretch the range.
    low, high = np.quantile(known, [0.25, 0.75], method="nearest")
    usual = known[np.abs(known - (low + high) / 2) <= 20 * (high - low)]
    return np.abs(top - (usual.max() + usual.min()) / 2) > 1.5 * np.ptp(usual)


def _unclear_header_error(grid: Grid) -> InvalidInputError:
    """The error that asks the user whether the first row is a header."""
    return InvalidInputError(
        f"{grid.place(0)} may hold labels or data. If labels, pass {option('header', True)}. "
        f"If data, pass {option('header', False)}."
    )
