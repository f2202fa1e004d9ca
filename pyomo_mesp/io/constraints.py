"""Reading linear side constraints ``A x <= b`` on the choices x from a file.

The file either holds the arrays A and b, or is a table such as this one::

    name,A,B,sense,rhs
    budget,3,5,<=,10

The table's header has the variables' labels. A constraint's *sense* is <=, >= or =, and *rhs* is
its right-hand side. The table may also be transposed, with a column for each constraint.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.files import FilePath, check_shape
from pyomo_mesp.io.formats import arrays
from pyomo_mesp.io.formats.sources import Dialect
from pyomo_mesp.io.formats.unpacking import opened
from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing
from pyomo_mesp.support.results import Total

# For each way to write a sense, the signs by which the constraint is multiplied to give <= rows.
# Words are accepted because a spreadsheet takes a cell that starts with = as a formula.
_SENSES = {
    **dict.fromkeys(["<=", "=<", "≤", "le", "at most", "max"], (1,)),
    **dict.fromkeys([">=", "=>", "≥", "ge", "at least", "min"], (-1,)),
    **dict.fromkeys(["=", "==", "eq", "exactly"], (1, -1)),
}
_RHS = re.compile(r"rhs|limit|bound|b|value|right.hand.side")
# The headers of columns that name or describe a constraint.
_TITLE = re.compile(r"name|constraint|rule|notes?|comments?|description")
_FORMAT_ADVICE = "Write a header such as name,A,B,sense,rhs and rows such as budget,3,5,<=,10."

# The kinds of file that cannot hold constraints, with their names for an error message.
_UNSUITABLE_KINDS = {
    "json": "JSON",
    "parquet": "Parquet",
    "netcdf": "netCDF",
    "shapefile": "shapefiles",
    "geopackage": "GeoPackage",
    "gis": "GIS files",
}


@dataclass(frozen=True, eq=False)
class FileConstraints:
    """A file's constraints, converted to the rows ``A x <= b``.

    A constraint written with >= is negated. An equality becomes two consecutive rows with one name.

    Attributes:
        A: The coefficients, with a column for each variable.
        b: The right-hand sides.
        names: What messages call each row, such as "constraint 'budget'" or "constraint 2".
        signs: For each row, -1 if it is the negation of what the file says, and otherwise 1.
        notes: Sentences that tell the user what was read.
    """

    A: Array
    b: Array
    names: list[str]
    signs: list[int]
    notes: list[str]

    def totals(self, chosen: Mask | Array) -> list[Total]:
        """Each constraint's left-hand side at x = ``chosen``, with its limits as in the file."""
        found: list[Total] = []
        for k, (total, side) in enumerate(zip(self.A @ chosen, self.b, strict=True)):
            name = self.names[k]
            sign = self.signs[k]
            sides = (-np.inf, side) if sign > 0 else (0.0 - side, np.inf)
            # The second row of an equality is merged with the first, which gave the upper limit.
            if sign < 0 and k and self.names[k - 1] == name and (self.A[k] == -self.A[k - 1]).all():
                sides = sides[0], found.pop().upper
            found.append(Total.of(plain_name(name), 0.0 + sign * total, *sides))
        return found

    def impossible(self, s: int, copies: Indices | int = 1) -> list[str]:
        """A sentence for each row that, by itself, rules out every subset of size s.

        ``copies`` says how often each variable may be chosen.
        """
        found = []
        for row, side, name, sign in zip(self.A, self.b, self.names, self.signs, strict=True):
            least = np.sort(row.repeat(copies))[:s]
            if least.sum() - side > 1e-9 * np.abs(least).sum():
                reach, limit = ("least", "most")[::sign]
                found.append(
                    f"No subset of size {s} meets {name}: the total is at {reach} "
                    f"{sign * least.sum() + 0.0:.12g}, and must be at {limit} "
                    f"{sign * side + 0.0:.12g}."
                )
        return found


def plain_name(name: str) -> str:
    """The name as the file has it: "constraint 'budget'" becomes "budget". Others are unchanged."""
    return re.sub(r"^constraint (['\"])(.*)\1$", r"\2", name)


def read_constraints(
    path: FilePath,
    labels: Sequence[Hashable],
    *,
    member: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    unchosen: Sequence[Hashable] = (),
) -> FileConstraints:
    """Read the constraints in a file, with the columns of A in the order of ``labels``.

    A table may also name the labels in ``unchosen``, whose x is 0. The other keywords are as for
    ``read_covariance``.
    """
    dialect = Dialect(encoding, decimal, sheet)
    with opened(path, member, []) as (file, kind):
        if kind in ("text", "xlsx"):
            found = _from_grid(dialect.read(file, kind), [*labels, *unchosen])
            found = replace(found, A=found.A[:, : len(labels)])
        elif name := _UNSUITABLE_KINDS.get(kind):
            raise InvalidInputError(f"Constraints are not read from {name}. Save them as CSV.")
        else:
            found = _from_arrays(file, kind, len(labels))
    found.notes.extend(dialect.notes_on_idle_options(kind))
    return found


def _from_arrays(path: Path, kind: str, n: int) -> FileConstraints:
    """Read the arrays A and b, for n variables, from a NumPy or MATLAB file."""
    shapes = arrays.shapes(path, kind)
    if not {"A", "b"} <= shapes.keys():
        raise InvalidInputError(f"Expected the arrays A and b, but found {listing(shapes)}.")
    if extra := sorted({"Aeq", "beq", "A_eq", "b_eq"} & shapes.keys()):
        raise InvalidInputError(f"{extra[0]} is not read. Put each equality in A as two rows.")
    m = shapes["A"][0] if len(shapes["A"]) == 2 else 1
    if shapes["A"] not in ((m, n), (n,)) or shapes["b"] not in ((m,), (m, 1), (1, m), ()):
        raise InvalidInputError(
            f"A has shape {shapes['A']} and b {shapes['b']}. A needs a column for each of the {n} "
            "variables, and b an entry for each row of A."
        )
    A, b = (arrays.load(path, kind, name, shapes[name]) for name in "Ab")
    if any(v.dtype.kind not in "fiub" or not np.isfinite(v).all() for v in (A, b)):
        raise InvalidInputError("A and b must hold finite real numbers.")
    A = A.astype(float).reshape(m, n)
    b = np.broadcast_to(b.ravel(), m).astype(float)
    return FileConstraints(
        A, b, [f"constraint {i + 1}" for i in range(m)], [1] * m, [_count_note(m)]
    )


def _count_note(m: int) -> str:
    return f"Read {m:,} constraint{'s' * (m != 1)}."


def _sense_column(rows: list[list[str]]) -> int | None:
    """The index of the column that holds the constraints' senses, or None if there is none.

    A column headed "sense" is preferred. Otherwise it is the last column that has only senses below
    its header.
    """
    columns = list(zip(*rows, strict=True))
    found = [j for j, c in enumerate(columns) if c[1:] and all(v.lower() in _SENSES for v in c[1:])]
    named = [j for j, c in enumerate(columns) if c[0].lower() == "sense"]
    return next(iter([j for j in found if j in named] or named or found[-1:]), None)


def _from_grid(grid: Grid, labels: list[Hashable]) -> FileConstraints:
    """Read a table that has a row for each constraint, or a column for each.

    The layout is decided by whether the senses fill a column or a row.
    """
    check_shape(max(len(grid), grid.width), min(len(grid), grid.width))
    rows = [grid.row(i, grid.width) for i in range(len(grid))]
    if grid.widths[0] < grid.width:
        raise InvalidInputError(
            f"{grid.place(grid.widths.index(grid.width))} has more cells than the header. "
            f"{_FORMAT_ADVICE}"
        )
    transposed = [list(column) for column in zip(*rows, strict=True)]
    sense_column = _sense_column(rows)
    sense_row = _sense_column(transposed)
    if sense_column is not None and (sense_row is None or sense_row == sense_column == 0):
        return _parse(rows, sense_column, labels, grid.place, grid.number)
    if sense_row is not None and sense_column is None:
        return _parse(
            transposed,
            sense_row,
            labels,
            lambda i, j: grid.place(j, i),
            lambda i, j, cell: grid.number(j, i, cell),
        )
    raise InvalidInputError(
        f"Expected one column, or one row, of senses (<=, >= or =). {_FORMAT_ADVICE}"
    )


def _parse(
    rows: list[list[str]],
    sense: int,
    labels: list[Hashable],
    place: Callable[[int, int], str],
    number: Callable[[int, int, str], float],
) -> FileConstraints:
    """Convert a table with a header, and then a row for each constraint, to ``A x <= b``.

    A blank coefficient is 0, and so is that of a variable with no column.

    Args:
        rows: The table's cells, beginning with the header.
        sense: The index of the column of senses.
        labels: The variables' labels, which give the order of A's columns.
        place: Describes, for an error message, where row i and column j are in the file.
        number: Parses the text of the cell in row i and column j. It gives NaN for a missing value.
    """
    header = rows[0]
    body = rows[1:]
    if not body:
        raise InvalidInputError(f"There are no constraints below the header. {_FORMAT_ADVICE}")
    found = cells.match(header, labels)
    named = [
        j for j, name in enumerate(header) if _RHS.fullmatch(name.lower()) and found[j] is None
    ]
    rhs = named[0] if named else sense + 1
    if rhs == len(header) or (found[rhs] is not None and not _RHS.fullmatch(header[rhs].lower())):
        raise InvalidInputError(f"There is no right-hand side, called rhs. {_FORMAT_ADVICE}")
    # Maps a variable's position among the labels to its column in the table.
    columns: dict[int, int] = {}
    for j, (name, k) in enumerate(zip(header, found, strict=True)):
        if j in (sense, rhs):
            continue
        if k in columns:
            raise InvalidInputError(f"{place(0, j)}: {name!r} is listed twice. Delete one.")
        if k is not None:
            columns[k] = j
        elif any(cells.is_number(row[j]) for row in body) and not (
            _TITLE.fullmatch(name.lower()) or (j == 0 and vocabulary.is_index_name(name))
        ):
            raise InvalidInputError(
                f"{place(0, j)}: there is no candidate {name!r}. {cells.suggest(name, labels)}"
            )
    if not columns:
        raise InvalidInputError(
            f"None of the labels {listing(labels)} is in the table. {_FORMAT_ADVICE}"
        )
    check_shape(2 * len(body), len(labels))

    def value(i: int, j: int) -> float:
        if np.isnan(result := number(i, j, rows[i][j])):
            raise InvalidInputError(f"{place(i, j)} needs a number, not {rows[i][j]!r}.")
        return result

    notes = [_count_note(len(body))]
    absent = [label for k, label in enumerate(labels) if k not in columns]
    if 0 < len(absent) < len(columns):
        notes.append(f"Not in the table, so 0 in every constraint: {listing(absent, 20)}.")
    spare = [j for j, k in enumerate(found) if k is None and j not in (sense, rhs)]
    titles = [j for j in spare if _TITLE.fullmatch(header[j].lower()) or j == 0]
    A = []
    b = []
    names = []
    signs = []
    for i, row in enumerate(body, 1):
        if row[sense].lower() not in _SENSES:
            raise InvalidInputError(
                f"{place(i, sense)}: {row[sense]!r} is not a sense. Write <=, >= or =, or "
                "'at most', 'at least' or 'exactly'."
            )
        coefficients = np.zeros(len(labels))
        for k, j in columns.items():
            coefficients[k] = value(i, j) if row[j] else 0.0
        title = next((repr(row[j]) for j in titles if cells.is_text(row[j])), i)
        blank = [labels[k] for k, j in columns.items() if not row[j]]
        # Note a few blanks, which may be oversights. In a row of ones they are not noted, because a
        # blank is the usual way to leave a variable out of a group.
        if 0 < 4 * len(blank) <= len(columns) and set(coefficients) != {0, 1}:
            notes.append(f"Blank in constraint {title}, so 0: {listing(blank, 20)}.")
        for sign in _SENSES[row[sense].lower()]:
            names.append(f"constraint {title}")
            signs.append(sign)
            A.append(sign * coefficients)
            b.append(sign * value(i, rhs))
    # Adding zero turns -0.0 into 0.0.
    return FileConstraints(np.array(A) + 0.0, np.array(b) + 0.0, names, signs, notes)
