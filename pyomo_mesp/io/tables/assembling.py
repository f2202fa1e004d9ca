"""Make a table from a grid of cells, and check that each of the grid's rows is accounted for.

The grid may hold several *blocks*, one below another, each with its own header. The argument
``header`` is the user's option: True, False, or None to guess. ``missing`` holds the user's codes
for a missing value.
"""

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import blocks, joining
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.io.tables.headers import Purpose, heading
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Column, Table
from pyomo_mesp.io.tables.tally import Tally
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, option


def table_of(
    grid: Grid, header: bool | None, number: int | None, missing: Codes, purpose: Purpose
) -> Table:
    """Make a table from the grid. If the grid holds several tables, choose one or join them.

    ``number`` is the user's choice among several tables, counted from 1, or None. A grid of factors
    is split only if ``number`` is given, because a row of words there is data and not the header of
    another table.
    """
    if purpose == "factors" and number is None:
        _refuse_second_header(grid)
        return _table(grid, header, missing, purpose)
    every = blocks.split_into_blocks(grid, missing)
    if len(found := blocks.wanted(grid, every, number, purpose == "readings")) == len(every) == 1:
        return _table(grid, header, missing, purpose)
    tables: list[Table] = []
    for block in found:
        tables.append(
            _table(grid.part(block.rows), tables[0].named if tables else header, missing, purpose)
        )
    if found[1:]:
        table = joining.join(tables, blocks.titles(found), "block")
    else:
        table = tables[0]
        table.options["table"] = every.index(found[0]) + 1
    if found[1:] and purpose != "readings":
        table.columns = table.columns[:-1]
        table.source = None
    _account_for_blocks(grid, every, found, table.length + sum(k.heading_rows for k in tables))
    table.notes[:0] = grid.notes
    return table


def _account_for_blocks(
    grid: Grid, every: list[blocks.Block], found: list[blocks.Block], used: int
) -> None:
    """Add notes on the rows that are outside the blocks ``found``, and check that none is lost.

    ``every`` lists all the grid's blocks. ``used`` counts the rows of data and headings that were
    read.
    """
    tally = Tally(len(grid), "rows", grid.notes)
    if others := [block for block in every if block not in found]:
        first = grid.place(found[0].rows[0]).lower()
        last = grid.place(found[-1].rows[-1]).lower()
        count = sum(len(block.rows) for block in others)
        tally.leave_out(
            count,
            f"The file has {len(every)} tables. Read only {'those' if found[1:] else 'the one'} "
            f"from {first} to {last}, and left out {counted(count, 'row')} of the others; "
            f"{option('table', every.index(others[0]) + 1)} reads another.",
        )
    if count := sum(len(block.title) for block in every[1:]):
        tally.leave_out(count, f"Skipped {counted(count, 'line')} of text between the tables.")
    tally.check(used)


def _table(grid: Grid, header: bool | None, missing: Codes, purpose: Purpose) -> Table:
    """Make a table from a grid that holds only one."""
    if purpose != "factors" or grid.column(0).count(grid.row(-1)[0]) == 1:
        grid.refuse_totals()
    top = heading(grid, header, purpose)
    start = top.start
    rows = np.empty((len(grid) - start, grid.width), object)
    for i in range(start, len(grid)):
        rows[i - start] = grid.row(i, grid.width)
    columns = [Column(name, rows[:, j], grid.decimal, missing) for j, name in enumerate(top.names)]
    return top.table(grid, columns, lambda i, j: grid.place(i + start, j), missing)


def _refuse_second_header(grid: Grid) -> None:
    """Raise an error if the first row has no numbers, and a later row repeats it."""
    top = grid.row(0)
    for i in range(1, len(grid)) if not any(map(cells.is_number, top)) else ():
        if grid.row(i) == top:
            raise InvalidInputError(
                f"{grid.place(i)} repeats the first row. Keep one header, which names the factors."
            )
