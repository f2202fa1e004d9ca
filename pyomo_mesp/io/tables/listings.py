"""Read a covariance matrix that is listed entry by entry, or that stands among other columns.

Each function takes a file's ``Grid`` of cells. It returns the matrix, or None if the grid does not
have the layout that the function reads.
"""

import re

import numpy as np
import pandas as pd

from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.tables.grid import Grid


def from_listing(grid: Grid) -> pd.DataFrame | None:
    """Return the matrix if the grid clearly has one of this module's layouts, or else None."""
    for layout in (_portfolio, _triples, _among_columns):
        if (frame := layout(grid)) is not None:
            return frame
    return None


def _portfolio(grid: Grid) -> pd.DataFrame | None:
    """Read the format of OR-Library's portfolio problems.

    The first line has n, the number of variables. Each of the next n lines has a mean and a
    standard deviation. Each remaining line has two indices and their correlation.
    """
    if grid.widths[0] != 1 or not (first := grid.row(0)[0]).isdecimal():
        return None
    n = int(first)
    if not 1 < n < len(grid) or set(grid.widths[1 : n + 1]) != {2}:
        return None
    frame = _entries(grid, n + 1)
    if frame is None or frame.index.tolist() != list(range(n)) or (np.diag(frame) != 1).any():
        return None
    deviations = np.array([grid.numbers(i, [1])[0] for i in range(1, n + 1)])
    grid.notes[-1] = "Read standard deviations, and then correlations, as OR-Library lists them."
    return frame * np.outer(deviations, deviations)


def _triples(grid: Grid) -> pd.DataFrame | None:
    """Read a grid of three columns (row label, column label, value), with or without a header.

    It must have at least six rows.
    """
    if grid.width != 3 or len(grid) < 6:
        return None
    return _entries(grid, int(not cells.is_number(grid.row(0, 3)[2])))


def _entries(grid: Grid, start: int) -> pd.DataFrame | None:
    """Read the rows from ``start`` on as entries: a row label, a column label and a value.

    Every pair of labels must be listed, either once or in both orders.
    """
    if set(grid.widths[start:]) != {3}:
        return None
    rows = grid.column(0, start)
    columns = grid.column(1, start)
    labels = list(dict.fromkeys(rows + columns))
    count = len(rows)
    n = len(labels)
    if n < 2 or count not in (n * n, n * (n + 1) // 2):
        return None
    numbered = cells.are_codes(labels) and cells.is_counter(sorted(labels, key=int))
    labels = sorted(labels, key=int) if numbered else labels
    check_shape(n, n)
    i, j = (pd.Index(labels).get_indexer(side) for side in (rows, columns))
    values = np.zeros((n, n))
    listed = np.zeros((n, n), bool)
    listed[i, j] = True
    if listed.sum() < count or not (listed | listed.T).all():
        return None
    values[i, j] = [grid.numbers(k, [2])[0] for k in range(start, len(grid))]
    grid.notes.append("Read a list of entries, each with its row and its column.")
    names = None if numbered else labels
    return pd.DataFrame(np.where(listed, values, values.T), names, names)


def _among_columns(grid: Grid) -> pd.DataFrame | None:
    """Read a table in which the matrix's columns are named by a prefix and a row's label.

    For example, the rows a and b have the columns cov.a and cov.b. R writes this when it saves a
    list as a table. Other columns are left out.
    """
    n = len(grid) - 1
    header = grid.row(0, grid.width)
    if n < 2 or grid.width <= n:
        return None
    labels = grid.column(0, 1)
    if grid.widths[0] + 1 == min(grid.widths[1:]):
        header = ["", *header[:-1]]
    prefixes = dict.fromkeys(found[0] for name in header if (found := re.match(r"\w+?[._ ]", name)))
    for prefix in sorted(prefixes, key=lambda text: not text.lower().startswith("cov")):
        own = [j for j, name in enumerate(header) if j and name.startswith(prefix)]
        places = cells.match([header[j].removeprefix(prefix) for j in own], labels)
        columns = {place: j for j, place in zip(own, places, strict=True) if place is not None}
        # Every column with the prefix must match a row. An extra one means that a row has been
        # lost.
        if len(columns) == n == len(own):
            order = [columns[k] for k in range(n)]
            if others := [name for j, name in enumerate(header) if j and j not in order]:
                grid.notes.append(f"Left out the columns that match no row: {', '.join(others)}.")
            values = [grid.numbers(i, order) for i in range(1, n + 1)]
            return pd.DataFrame(values, cells.check_labels(labels), labels)
    return None
