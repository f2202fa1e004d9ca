"""From a grid of cells to a table: which rows are its header, its units and its body."""

from collections.abc import Hashable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import dates, vocabulary
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Column, Table
from pyomo_mesp.messages import option
from pyomo_mesp.results import Array, Mask

# Loggers write up to this many rows of units and methods below the names.
_MOST_UNIT_ROWS = 3
# Rows below the first that it takes to be sure that the first is unlike them.
_ENOUGH_ROWS = 5


class Heading(NamedTuple):
    """The columns' names, whether the file gives them, and the grid's first row of data."""

    names: list[Hashable]
    named: bool
    start: int


def table_of(
    grid: Grid, header: bool | None, number: int | None, missing: Codes, words: bool = False
) -> Table:
    """With ``words``, the data may be text, so a row of it is neither units nor a new header."""
    if not words or number is not None:
        _keep_one_table(grid, number, missing)
    else:
        _refuse_second_header(grid)
    if not words or grid.column(0).count(grid.row(-1)[0]) == 1:
        grid.refuse_totals()
    names, named, start = heading(grid, header, words)
    rows = np.empty((len(grid) - start, grid.width), object)
    for i in range(start, len(grid)):
        rows[i - start] = grid.row(i, grid.width)
    columns = [Column(name, rows[:, j], grid.decimal, missing) for j, name in enumerate(names)]
    return Table(
        columns, len(rows), named, lambda i, j: grid.place(i + start, j), grid.notes, missing
    )


def _refuse_second_header(grid: Grid) -> None:
    top = grid.row(0)
    for i in range(1, len(grid)) if not any(map(cells.is_number, top)) else ():
        if grid.row(i) == top:
            raise InvalidInputError(
                f"{grid.place(i)} repeats the first row. Keep one header, which names the factors."
            )


def heading(grid: Grid, header: bool | None, words: bool = False) -> Heading:
    """Adds to the grid's notes what it decides."""
    units = 0 if header is False or words else _unit_rows(grid)
    named = (bool(units) or _has_header(grid)) if header is None else bool(header)
    start = named + units
    if start >= len(grid):
        raise InvalidInputError("There are no rows below the header.")
    if grid.spaced and (fewest := min(grid.widths[start:])) < grid.width:
        raise InvalidInputError(
            f"{grid.place(grid.widths.index(fewest, start))} has {fewest} of "
            f"{grid.width} cells, and spaces do not show which are missing. Write NA in gaps."
        )
    if not named:
        if grid.doubtful_title and header is None:
            raise InvalidInputError(
                f"{grid.doubtful_title} does not match the {grid.width} columns below it. Name "
                "every column, and quote any cell that holds the separator."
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
    if len(names) < grid.width:
        raise InvalidInputError(
            f"{grid.place(grid.widths.index(grid.width))} has {grid.width} cells, but the "
            f"header has {len(names)}. Name every column, and quote any cell that holds the "
            "separator."
        )
    return Heading([*names], True, start)


def _unit_rows(grid: Grid) -> int:
    """How many rows without a number lie between a row of names and rows that have numbers."""
    head = [grid.row(i, grid.width) for i in range(min(len(grid), _MOST_UNIT_ROWS + 30))]
    numeric = [j for j in range(grid.width) if any(cells.is_number(row[j]) for row in head[2:])]

    def wordy(row: list[str]) -> bool:
        # The unit of a ratio is 1.
        found = [row[j] for j in numeric if row[j] != "1"]
        return any(map(cells.is_text, found)) and not any(map(cells.is_number, found))

    count = 0
    while count < min(_MOST_UNIT_ROWS, len(head) - 2) and wordy(head[count + 1]):
        count += 1
    if not count or not (cells.are_names(head[0]) or cells.are_codes([c for c in head[0] if c])):
        return 0
    # A row with a date is data, even if none of its readings is a number.
    return next((k for k in range(count) if any(map(dates.is_date, head[k + 1]))), count)


def _has_row_names(grid: Grid, start: int) -> bool:
    """R's write.table has no name above its row names."""
    if min(grid.widths[start:]) < grid.width:
        return False
    first = grid.column(0, start)
    rising = cells.are_codes(first) and all(int(a) < int(b) for a, b in pairwise(first))
    counted = cells.is_counter(first) or (rising and len(first) >= _ENOUGH_ROWS)
    if vocabulary.is_index_name(grid.row(0)[0]):
        # The name may be that of the first column after all, unless the second suits it too.
        second = grid.column(1, start)
        return counted and all(c.isdecimal() or dates.is_date(c) for c in second)
    return counted or (grid.spaced and cells.are_names(first))


def _has_header(grid: Grid) -> bool:
    """Whether the first row names the columns, which may be station numbers."""
    first, *rows = (grid.row(i, grid.width) for i in range(min(len(grid), 30)))
    below = [[row[j] for row in rows] for j in range(min(grid.width, 50))]
    if not rows or (first[0] and vocabulary.is_index_name(first[0])):
        return True
    if not first[0] and (cells.is_counter(below[0]) or all(map(cells.is_text, below[0]))):
        return True
    # Text above numbers is a name. Text above text may be the first date or site.
    if any(
        cells.is_text(c) and any(map(cells.is_number, b))
        for c, b in zip(first, below, strict=False)
    ):
        if dates.is_date(first[0]) and all(map(dates.is_date, below[0])):
            return False
        return cells.are_names(first) or not any(map(cells.is_number, first[:1]))
    start = int(not cells.is_number(first[0]))
    codes = grid.row(0)[start:]
    if len(codes) < 2 or not cells.are_codes(codes):
        # A spreadsheet may have given station numbers the format of the readings.
        top = np.array([cells.number(code, grid.decimal) for code in codes], float)
        whole = len(set(top)) == len(top) > 1 and (top % 1 == 0).all()
        if whole and len(rows) >= _ENOUGH_ROWS and _apart(top, _values(grid, below[start:])).all():
            raise _doubtful(grid)
        return not any(map(cells.is_number, first))
    # A word above dates.
    if start and first[0].isalpha() and not any(cell.isalpha() for cell in below[0]):
        return True
    return _are_station_numbers(grid, codes, below[start:])


def _are_station_numbers(grid: Grid, codes: list[str], below: list[list[str]]) -> bool:
    """Whether a first row of distinct whole numbers is unlike the rows below it."""
    pairs = list(zip(codes, below, strict=False))
    if any(cells.is_padded(c) and not all(len(b) == len(c) for b in cs) for c, cs in pairs):
        return True
    values = _values(grid, below)
    known = values[np.isfinite(values)]
    if len(known) < 4:
        return any(map(cells.is_padded, codes))
    if len(codes) > 2 and (known % 1 == 0).mean() <= 0.2:
        return True
    top = np.array(codes[:50], float)[: len(values)]
    apart = _apart(top, values)
    if apart.all() and values.shape[1] >= _ENOUGH_ROWS:
        return True
    # Below, a row is hardly ever in order, if it has more than a few readings.
    in_order = np.ravel((np.diff(np.column_stack((top, values)), axis=0) > 0).all(axis=0))
    ordered = len(top) > 5 and in_order[0] and not in_order[1:].any()
    if apart.mean() > 0.5 or ordered or (len(codes) > 2 and cells.is_counter(codes)):
        raise _doubtful(grid)
    return any(map(cells.is_padded, codes)) and bool(apart.any())


def _values(grid: Grid, columns: list[list[str]]) -> Array:
    return np.array([[cells.number(c, grid.decimal) for c in column] for column in columns], float)


def _apart(top: Array, values: Array) -> Mask:
    """Which of ``top`` lie far outside the range of the values."""
    if not len(known := values[np.isfinite(values)]):
        return np.zeros(len(top), bool)
    # Quartiles, since a code such as -9999 would stretch the range.
    low, high = np.quantile(known, [0.25, 0.75], method="nearest")
    usual = known[np.abs(known - (low + high) / 2) <= 20 * (high - low)]
    return np.abs(top - (usual.max() + usual.min()) / 2) > 1.5 * np.ptp(usual)


def _doubtful(grid: Grid) -> InvalidInputError:
    return InvalidInputError(
        f"{grid.place(0)} may hold labels or data. If labels, pass {option('header', True)}. "
        f"If data, pass {option('header', False)}."
    )


def _keep_one_table(grid: Grid, number: int | None, missing: Codes) -> None:
    """Of tables that stand one below another, keep one. Pieces of one table are joined."""
    tables = _stacked(grid, missing)
    if number is not None and not 1 <= number <= len(tables):
        raise InvalidInputError(f"There is no table {number}: the file has {len(tables)}.")
    if len(tables) == 1:
        return
    firsts = [grid.row(i)[0] for rows in tables for i in rows[1:]]
    same = all(grid.row(rows[0]) == grid.row(0) for rows in tables)
    untitled = all(a.stop == b.start for a, b in pairwise(tables))
    # Files that were joined repeat the header, but not the times.
    if number is None and same and untitled and len(set(firsts)) > 0.9 * len(firsts):
        grid.notes.append(f"Skipped {len(tables) - 1} repeats of the header.")
        grid.keep([0, *(i for rows in tables for i in rows[1:])])
        return
    # A row or two under a header of their own are details of the export.
    number = number or next((k for k, rows in enumerate(tables, 1) if len(rows) > 3), 1)
    rows, other = tables[number - 1], number % len(tables) + 1
    grid.notes.append(
        f"The file has {len(tables)} tables. Read only the one from {grid.place(rows[0]).lower()} "
        f"to {grid.place(rows[-1]).lower()}; {option('table', other)} reads another."
    )
    grid.keep(rows)


def _stacked(grid: Grid, missing: Codes) -> list[range]:
    """The rows of each table, from its header on and without the next one's title."""

    top = grid.row(0)

    def is_header(i: int) -> bool:
        row = grid.row(i)
        if row == top:
            return i > 1 and (any(map(cells.is_text, row)) or cells.are_codes(row[1:]))
        if cells.is_number(row[-1]):
            return False
        words = [cell for cell in row[1:] if cell.casefold() not in missing.words]
        distinct = len(set(words)) == len(row) - 1 > 1 and all(map(cells.is_text, words))
        return distinct and not dates.is_date(row[0]) and not cells.is_number(row[0])

    def has_numbers(i: int) -> bool:
        return any(map(cells.is_number, grid.row(i)[1:])) and not is_header(i)

    starts, stops, first = [0], [], next(filter(has_numbers, range(1, len(grid))), len(grid))
    for i in range(first + 1, len(grid) - 1):
        if is_header(i) and has_numbers(i + 1):
            stop = i
            while stop - 1 > starts[-1] + 1 and _is_title(grid, stop - 1):
                stop -= 1
            starts.append(i)
            stops.append(stop)
    return [range(a, b) for a, b in zip(starts, [*stops, len(grid)], strict=True)]


def _is_title(grid: Grid, i: int) -> bool:
    row = [cell for cell in grid.row(i) if cell]
    wordy = 2 * sum(map(cells.is_text, row)) >= len(row)
    return (
        wordy
        and not dates.is_date(row[0])
        and (grid.spaced or len(row) < max(grid.widths[0] - 1, 2))
    )
