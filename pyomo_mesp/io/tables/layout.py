"""Read a symmetric matrix from a grid of cells or an array, in whichever layout it has.

The matrix may have labels above it and beside it, and may give only one triangle. It may also be a
*stream*: a flat sequence of its entries, row by row, whose line breaks mean nothing.

Throughout, n is the order of the matrix. ``triangle`` is the user's option, "lower", "upper" or
None, which says that only that triangle is given. ``start`` is the grid's first row of numbers: 1
if it has a header, and otherwise 0.
"""

from collections.abc import Hashable
from math import isqrt

import numpy as np
import pandas as pd

from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.tables import dates, vocabulary
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.io.tables.listings import from_listing
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option


class MatrixLayoutParams:
    """The limit on the work that is spent on advice in an error message.

    Attributes:
        largest_tested_order: If a stream could be a triangle, an error suggests whichever of
            "lower" and "upper" gives a covariance. Above this order, both are suggested without a
            test.
    """

    largest_tested_order = 3000


def from_grid(grid: Grid, triangle: str | None) -> pd.DataFrame:
    """Return the full matrix that a grid of cells holds, with its labels if it has any."""
    if grid.width == 1:
        # One column is a stream of entries, so any text above them is a title.
        grid.skip(next((i for i in range(len(grid)) if not cells.is_text(grid.row(i)[0])), 0))
    grid.refuse_totals()
    if (listed := from_listing(grid)) is not None:
        return listed
    start = int(_has_header(grid))
    n = len(grid) - start
    label_columns = _label_columns(grid, start, n)
    if not start and not label_columns and grid.width != n:
        refusal = _not_square(grid, start, grid.width)
        return pd.DataFrame(_from_stream(grid.stream(), triangle, refusal), copy=False)
    if n < 2 or grid.width - len(label_columns) != n:
        _refuse_text(grid, start)
        raise _not_square(grid, start, grid.width - len(label_columns))
    check_shape(n, n)
    columns = [j for j in range(grid.width) if j not in label_columns]
    # An upper triangle may be written with no cells for the lower one, so that each row starts at
    # the diagonal and is one cell shorter than the last.
    ragged = all(width == grid.width - i for i, width in enumerate(grid.widths[start:]))
    values = np.full((n, n), np.nan)
    for i in range(n):
        shift = i * ragged
        values[i, shift:] = grid.numbers(start + i, columns[: n - shift])
    labels, order = _labels(grid, start, label_columns, columns)
    if order != list(range(n)):
        values = values[:, order]
        columns = [columns[k] for k in order]
    values = from_array(values, triangle)
    if (gaps := np.isnan(values)).any():
        i, j = divmod(int(gaps.argmax()), n)
        remedy = "Fill it in: only a whole triangle may be left out"
        if not start + i + columns[j]:
            remedy = "Fill it in or, if that row holds the labels, write a word such as site there"
        raise InvalidInputError(f"{grid.place(start + i, columns[j])} has no number. {remedy}.")
    return pd.DataFrame(values, labels, labels, copy=False)


def from_array(values: np.ndarray, triangle: str | None) -> np.ndarray:
    """Return the full matrix, given a square array that may hold one triangle, or a flat stream."""
    if values.dtype.kind not in "fiub":
        raise InvalidInputError(f"The covariance must hold real numbers, not {values.dtype}.")
    if values.ndim == 1 or (values.ndim == 2 and 1 in values.shape):
        return _from_stream(values.ravel(), triangle, None)
    if values.ndim != 2 or len(values) != values.shape[1]:
        tall = values.ndim == 2 and len(values) > values.shape[1] + 1
        raise InvalidInputError(
            f"The covariance must be square, but its shape is {values.shape}."
            + _advice(values.shape[-1] <= 3, True) * tall
        )
    sides = {"lower": values, "upper": values.T}
    if triangle is None:
        given = [k for k, v in sides.items() if all(np.isnan(r).all() for r in _above(v))]
        triangle = given[0] if given else None
    filled = [k for k, v in sides.items() if any(np.nan_to_num(r).any() for r in _above(v.T))]
    if len(filled) == 1 and filled != [triangle] and (triangle or not np.isnan(values).any()):
        # Do not mirror the triangle unless the user asks, because it could be a Cholesky factor and
        # not half of a covariance.
        raise InvalidInputError(
            f"The matrix is not symmetric: only its {filled[0]} triangle is filled. If that is "
            f"half of the covariance, pass {option('triangle', filled[0])}."
        )
    return _mirror(sides[triangle].copy()) if triangle else values


def _above(values: np.ndarray) -> list[np.ndarray]:
    """The part of each row that lies above the diagonal."""
    return [row[i + 1 :] for i, row in enumerate(values)]


def _mirror(lower: np.ndarray) -> np.ndarray:
    """Copy the lower triangle onto the upper one in place, and return the matrix."""
    for i in range(len(lower)):
        lower[:i, i] = lower[i, :i]
    return lower


def _from_stream(
    values: np.ndarray, triangle: str | None, refusal: InvalidInputError | None
) -> np.ndarray:
    """Return the matrix whose entries are listed, row by row, in a flat array.

    The array holds all n² entries, perhaps preceded by n itself, or it holds one triangle. If it is
    neither, an error is raised. That is ``refusal``, if one is given and the numbers could not be a
    triangle of a covariance.
    """
    count = len(values)
    n = isqrt(count)
    triangle_order = isqrt(2 * count)
    check_shape(1, n)
    hint = ""
    if count > 1 and triangle_order * (triangle_order + 1) == 2 * count:
        check_shape(triangle_order, triangle_order)
        if triangle:
            return _unpacked(values, triangle_order, triangle)
        # An unrelated table may have as many numbers as a triangle by chance. So suggest the option
        # only for a triangle that gives a covariance.
        if halves := [
            k for k in ("lower", "upper") if _could_be_covariance(values, triangle_order, k)
        ]:
            options = " or ".join(option("triangle", half) for half in halves)
            hint = f" If they are one triangle, row by row, pass {options}."
    if n > 1 and (count == n * n or (count == n * n + 1 and values[0] == n)):
        square = values[-n * n :].reshape(n, n)
        # An unrelated table may have n² numbers by chance. So check that the first row roughly
        # equals the first column.
        tolerance = 0.01 * np.abs(square[0]).max() + 0.01 * np.abs(square.diagonal()).max()
        asymmetric = (np.abs(1.0 * square[0] - square[:, 0]) > tolerance).any()
        if triangle or not asymmetric:
            return from_array(square, triangle)
    if hint or refusal is None:
        raise InvalidInputError(f"The {count:,} numbers do not form a symmetric square.{hint}")
    raise refusal


def _unpacked(values: np.ndarray, n: int, triangle: str) -> np.ndarray:
    """The symmetric matrix of order n whose given triangle holds the values, row by row."""
    full = np.zeros((n, n), values.dtype)
    half = np.tri(n, dtype=bool)
    full[half if triangle == "lower" else half.T] = values
    return _mirror(full if triangle == "lower" else full.T)


def _could_be_covariance(values: np.ndarray, n: int, triangle: str) -> bool:
    """Whether the values, read as this triangle, give a nearly positive semidefinite matrix.

    A very large matrix is not tested, and the answer is then True.
    """
    if n > MatrixLayoutParams.largest_tested_order:
        return True
    C = _unpacked(values, n, triangle).astype(float)
    if not (np.isfinite(C).all() and (C.diagonal() >= 0).all()):
        return False
    root = np.sqrt(np.where(C.diagonal() > 0, C.diagonal(), 1.0))
    return bool(np.linalg.eigvalsh(C / root / root[:, None])[0] > -0.01)


def _not_square(grid: Grid, start: int, columns: int) -> InvalidInputError:
    """The error for a grid whose numbers do not form a square. ``columns`` counts their columns.

    If the grid looks like coordinates or readings, and not like a damaged matrix, the error also
    names the function that reads such a table.
    """
    rows = len(grid) - start
    header = grid.row(0) if start else []
    error = (
        f"The covariance must be square, of order 2 or more, but there are {rows} rows and "
        f"{columns} columns of numbers."
    )
    ragged = grid.spaced and len(set(grid.widths[start:])) > 1
    # If the row labels also appear in the header, this is a matrix that has lost a row or a column.
    labelled = len(set(cells.match(grid.column(0, start)[:50], header)) - {None}) > 1
    if (
        ragged
        or labelled
        or min(rows, grid.width) < 2
        or (abs(rows - columns) == 1 and _is_mirrored(grid, start, columns))
    ):
        return InvalidInputError(error)
    axes = {vocabulary.AXES.get(word) for name in header for word in vocabulary.words(name)}
    has_coordinates = {"lat", "lon"} <= axes or {"x", "y"} <= axes
    has_dates = any(map(dates.is_date, grid.row(start)[:1] + header))
    return InvalidInputError(
        error
        + _advice(
            (has_coordinates or not header and columns <= 3) and not has_dates,
            has_dates or not has_coordinates,
        )
    )


def _is_mirrored(grid: Grid, start: int, columns: int) -> bool:
    """Whether the matrix entries (0, 1) and (1, 0) are equal, as in a symmetric matrix."""
    first, second = (grid.row(start + i, grid.width)[grid.width - columns :] for i in (0, 1))
    return columns > 1 and first[1] == second[0]


def _advice(coordinates: bool, readings: bool) -> str:
    """Sentences that name the function for a table of coordinates, of readings, or both."""
    return (
        " For coordinates of sites, use covariance_from_coordinates (--coordinates)." * coordinates
        + " For a table of readings, use covariance_from_observations (--observations)." * readings
    )


def _refuse_text(grid: Grid, start: int) -> None:
    """Raise an error if the first row below the header, or the last row, has no numbers.

    Such a row holds units or notes. Naming it helps more than saying that the matrix is not square.
    """
    for i in {start, len(grid) - 1} if start < len(grid) else ():
        if not any(map(cells.is_number, row := grid.row(i))):
            raise InvalidInputError(f"{grid.place(i)} has no numbers ({row[-1]!r}). Delete it.")


def _has_header(grid: Grid) -> bool:
    """Guess whether the grid's first row holds the variables' labels."""
    first = grid.row(0)
    rows = len(grid)
    if cells.are_names(first[1:]) or (rows > grid.width and cells.are_names(first)):
        return True
    if rows == grid.width + 1:
        return len(first) == grid.width > 1 and cells.are_codes(first)
    if rows != grid.width or len(first) < rows - 1 or rows < 3:
        return False
    # The grid is square, so it may have numbers as labels both above and beside the matrix. The
    # corner cell is then left out, empty, or a word.
    if len(first) < rows:
        return cells.are_codes(first) and min(grid.widths[1:]) == rows
    if first[0] == "":
        return cells.are_codes(first[1:]) or cells.is_text(grid.row(1)[0])
    return cells.is_text(first[0]) and (
        cells.are_codes(first[1:]) or (first[0].isidentifier() and first[0].lower() != "inf")
    )


def _label_columns(grid: Grid, start: int, n: int) -> list[int]:
    """The positions of the columns that hold row labels, row numbers or notes, and not entries."""
    spare = grid.width - n
    if not n:
        return []
    if not start:
        if n > 10 * grid.width:
            return []
        first = grid.column(0)
        codes = spare == 1 and n > 1 and min(grid.widths) > 1 and cells.are_codes(first)
        return [0] if codes or (cells.are_names(first) and spare > 0) else []
    ends = zip(grid.row(1, grid.width), grid.row(-1, grid.width), strict=True)
    found = [
        j
        for j, pair in enumerate(ends)
        if (j == 0 or spare > 0)
        and not any(map(cells.is_number, pair))
        and (any(pair) or spare > 0)
    ]
    for j in (0, 1, grid.width - 1):
        if len(found) < spare and j not in found:
            column = grid.column(j, 1)
            header = grid.row(0, grid.width)
            named = len(set(cells.match(header, column)) - {None}) == n
            # A first column of 1, 2, ... numbers the rows only if its header cell is absent or
            # names an index. Under a variable's name it holds covariances, and the matrix lacks a
            # row.
            indexed = vocabulary.is_index_name(header[0]) or grid.widths[0] < grid.width
            coded = j == 0 and cells.are_codes(column) and (indexed or not cells.is_counter(column))
            if named or coded or cells.are_names(column):
                found.append(j)
    return sorted(found)


def _labels(
    grid: Grid, start: int, label_columns: list[int], columns: list[int]
) -> tuple[list[Hashable] | None, list[int]]:
    """Return the variables' labels in the order of the rows, and the matrix column of each.

    The labels are None if the grid has none. ``label_columns`` are the grid's columns of labels or
    notes, and ``columns`` are those of the entries. Row and column labels that disagree are an
    error.
    """
    in_place = list(range(len(columns)))
    sides = [grid.column(j, start) for j in label_columns]
    if not start:
        return (cells.check_labels(sides[0]) if sides else None), in_place
    header = grid.row(0)
    if len(header) == len(columns) and label_columns[:1] == [0] and header[0]:
        header.insert(0, "")
    header += [""] * (grid.width - len(header))
    names = cells.check_labels([header[j] for j in columns])
    for side in sides:
        # Prefer the row labels, because R alters column names to make them identifiers.
        places = [k for k in cells.match(names, side) if k is not None]
        if sorted(places) == in_place:
            return cells.check_labels(side), np.argsort(places).tolist()
    for j, side in zip(label_columns, sides, strict=True):
        if j < columns[0] and any(side) and not cells.is_counter(side):
            # If only the rows have names, R calls the columns V1, V2, ... and pandas calls them 0,
            # 1, ... Use the rows' names then.
            if cells.is_counter([str(name).removeprefix("V") for name in names]) and not any(
                k is not None for k in cells.match(side, names)
            ):
                return cells.check_labels(side), in_place
            cells.check_labels(side)
            i = (cells.match(side, names) + [None]).index(None) % len(side)
            raise InvalidInputError(
                f"{grid.place(start + i)}: the row and column labels do not match, as no column "
                f"is called {side[i]!r}. Give both the same labels."
            )
    return names, in_place
