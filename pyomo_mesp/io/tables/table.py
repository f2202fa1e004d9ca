"""A table as a list of named columns, each of which can be read as numbers or as labels.

Every cell is a number, a *gap* (a missing value), or *odd* (anything else, such as text or a date).
``missing`` holds the user's own codes for a gap, such as -9999. Throughout, i is the position of a
row and j is that of a column.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.formats.crs import CoordinateSystem
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, listing

# The key in ``Table.units`` of a unit that holds for all the readings.
ALL_COLUMNS = -1


class Column:
    """One column of a table. Its cells are parsed on demand, and each distinct cell only once.

    Args:
        data: The cells, as a NumPy or pandas array of any type.
        decimal: The decimal mark, if the cells come from a file's text. None if they come from
            memory or a binary format.
        is_index: Whether the column is a DataFrame's index, and so never holds readings.
    """

    def __init__(
        self, name: Hashable, data: Any, decimal: str | None, missing: Codes, is_index: bool = False
    ) -> None:
        self.name = name
        self.decimal = decimal
        self.is_index = is_index
        self.length = len(data)
        self._data = data
        self._missing = missing
        kind = data.dtype.kind
        self.stored_as_numbers = kind in "fiub"
        self.stored_as_times = kind in "mM"

    @classmethod
    def of_numbers(cls, names: list[Hashable], data: np.ndarray, missing: Codes) -> list[Column]:
        """Make a column from each column of a numeric array.

        The whole array is parsed in one step, because it may have very many columns.
        """
        values, odd = _blanked(values := data.astype(float, copy=False), np.isinf(values), missing)
        columns = [cls(name, own, None, missing) for name, own in zip(names, data.T, strict=True)]
        counts = np.count_nonzero(odd | ~np.isnan(values), axis=0).tolist()
        for column, count, *parsed in zip(columns, counts, values.T, odd.T, strict=True):
            vars(column).update(_parsed=tuple(parsed), numeric=True, count=count)
        return columns

    @cached_property
    def _factors(self) -> tuple[Indices, Any]:
        """The result of ``pd.factorize``: a code for each row, and the distinct cells."""
        try:
            codes, distinct = pd.factorize(self._data, use_na_sentinel=False)
        except TypeError:
            codes, distinct = pd.factorize(self._data.astype(str), use_na_sentinel=False)
        return codes, distinct

    @property
    def codes(self) -> Indices:
        """For each row, the position of its cell in ``distinct``."""
        return self._factors[0]

    @cached_property
    def distinct(self) -> list[Any]:
        """The distinct cells, in the order in which they first appear."""
        return self._factors[1].tolist()

    @property
    def levels(self) -> int:
        """The number of distinct cells."""
        return len(self._factors[1])

    @property
    def firsts(self) -> Indices:
        """For each distinct cell, the first row that has it."""
        return np.unique(self.codes, return_index=True)[1]

    def labels(self) -> list[Hashable]:
        """Each row's cell, as it was given."""
        return [self.distinct[k] for k in self.codes.tolist()]

    def take(self, rows: Indices) -> Column:
        data = self._data.take(rows)
        return Column(self.name, data, self.decimal, self._missing, self.is_index)

    @property
    def blank(self) -> Mask:
        """A mask of the rows that are gaps, whether they are empty or hold a code of the user's."""
        if self.numeric or self.stored_as_times:
            return np.isnan(self.values) & ~self.odd
        return self.blank_cells[self.codes]

    @cached_property
    def blank_cells(self) -> Mask:
        """A mask of the distinct cells that are gaps, in a column without numbers."""
        gaps = cells.MISSING | self._missing.words
        return np.array([str(cell).strip().casefold() in gaps for cell in self.distinct], bool)

    @cached_property
    def count(self) -> int:
        """The number of rows that are not ``blank``."""
        return self.length - int(np.count_nonzero(self.blank))

    @cached_property
    def variety(self) -> int:
        """The number of distinct cells that are not ``blank``."""
        if self.count == self.length:
            return self.levels
        return self.levels - len(np.unique(self.codes[self.blank]))

    @property
    def empty(self) -> bool:
        """Whether every cell is ``blank``."""
        return not self.count

    @cached_property
    def _parsed(self) -> tuple[Array, Mask]:
        """The pair of ``values`` and ``odd``, which are computed together."""
        if self.stored_as_numbers:
            values = pd.Series(self._data, copy=False).to_numpy(float, na_value=np.nan)
            odd = np.isinf(values)
        elif self.stored_as_times:
            values = np.full(len(self._data), np.nan)
            odd = np.asarray(pd.notna(self._data))
        else:
            found = cells.parse_plain_numbers(self.distinct, self.decimal) if self.decimal else None
            found = np.array([self._number(c) for c in self.distinct]) if found is None else found
            values = found[self.codes]
            odd = np.isinf(found)[self.codes]
        return _blanked(values, odd, self._missing)

    def _number(self, cell: Any) -> float:
        """The number in a cell: NaN for a gap, and inf if it is neither a number nor a gap."""
        text = str(cell).strip()
        if text.casefold() in self._missing.words:
            return math.nan
        if isinstance(cell, bool):
            return float(cell)
        value = cells.number(self._missing.unmarked(text), self.decimal or ".")
        return math.inf if value is None or (not self.decimal and "," in text) else value

    @property
    def values(self) -> Array:
        """Each row's number, with NaN for a cell that is a gap or is not a finite number."""
        return self._parsed[0]

    @property
    def odd(self) -> Mask:
        """A mask of the rows whose cells are neither finite numbers nor gaps."""
        return self._parsed[1]

    @cached_property
    def numeric(self) -> bool:
        """Whether the data are stored as numbers, or any cell is one with either decimal mark."""
        if self.stored_as_numbers or self.stored_as_times:
            return self.stored_as_numbers
        unmarked = self._missing.unmarked
        return any(cells.is_number(unmarked(str(cell).strip())) for cell in self.distinct)

    @property
    def known(self) -> Array:
        """The column's numbers in the order of their rows, without the other cells."""
        return self.values[~np.isnan(self.values)]

    @property
    def rates(self) -> Array:
        """The change from each number to the next, divided by the rows that lie between them."""
        rows = np.flatnonzero(~np.isnan(self.values))
        return np.diff(self.values[rows]) / np.diff(rows)

    @cached_property
    def plain(self) -> bool:
        """Whether the column has some numbers, and its other cells are all gaps."""
        return self.numeric and not (self.odd.any() or self.empty)

    @cached_property
    def full(self) -> bool:
        """Whether every cell is a number."""
        return self.numeric and not np.isnan(self.values).any()

    @cached_property
    def whole(self) -> bool:
        """Whether the column is numeric, and every cell is an integer or a gap."""
        return self.numeric and not (self.odd.any() or (self.values > np.floor(self.values)).any())


def _blanked(values: Array, odd: Mask, missing: Codes) -> tuple[Array, Mask]:
    """Return the values with NaN for odd cells and the user's codes, and ``odd`` unchanged."""
    blank = odd | missing.among(values)
    return np.where(blank, np.nan, values) if blank.any() else values, odd


class Axes(NamedTuple):
    """The coordinate columns of a table whose file format identifies them.

    Attributes:
        columns: Their positions, with x or longitude first.
        system: Their coordinate system, which may be unknown.
    """

    columns: list[int]
    system: CoordinateSystem


@dataclass(eq=False)
class Table:
    """Columns of equal length. If there is no header, they are named 0, 1, ...

    Attributes:
        length: The number of rows.
        named: Whether the columns' names come from a header.
        place: A function of i and j that says where that cell is in the input, for a message.
        notes: Sentences for the user about how the table was read.
        axes: The coordinate columns, if the file format identifies them.
        settled: Whether each numeric column is known to be a variable, as in a plain array, so that
            the columns' roles need not be guessed.
        long: Whether the columns are known to be a time, a site and a value, in that order.
        quantity: The name of what was measured, if the file format gives it.
        fixed: The coordinates that all the readings share, such as a pressure level, by name.
        source: In a table joined from several, the column that says where each row came from.
        origins: In a joined table that has ``units``, the number of each row's original table.
        units: By a column's position or ``ALL_COLUMNS``, a list with the unit that each original
            table states, or "" if it states none.
        calendar: The name of a climate model's calendar, if the times are in one.
        options: The reading options, by keyword, that would settle what was worked out about the
            file. A value of None means that the joined tables differ in that option.
        heading_rows: The number of rows that the header and the units took in the file.
    """

    columns: list[Column]
    length: int
    named: bool
    place: Callable[[int, int], str]
    notes: list[str] = field(default_factory=list)
    missing: Codes = Codes()
    axes: Axes | None = None
    settled: bool = False
    long: bool = False
    quantity: str | None = None
    fixed: dict[str, str] = field(default_factory=dict)
    source: int | None = None
    origins: Indices | None = None
    units: dict[int, list[str]] = field(default_factory=dict)
    calendar: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    heading_rows: int = 0

    @classmethod
    def of_frame(cls, data: Any, missing: Codes) -> Table:
        """Make a table from a DataFrame, or from anything that ``pd.DataFrame`` accepts.

        Unless the index is just 0, 1, 2, ..., its levels become the first columns.
        """
        try:
            frame = pd.DataFrame(data, copy=False)
        except (TypeError, ValueError) as error:
            raise InvalidInputError(f"Expected a path or a two-way table: {error}") from None
        check_shape(1, frame.shape[1])
        if all(isinstance(kind, np.dtype) and kind.kind == "f" for kind in set(frame.dtypes)):
            columns = Column.of_numbers(frame.columns.tolist(), frame.to_numpy(), missing)
        else:
            columns = [Column(name, cells_, None, missing) for name, cells_ in frame.items()]
        named = [column.name for column in columns] != list(range(len(columns)))
        if not frame.index.equals(pd.RangeIndex(len(frame))):
            levels = map(frame.index.get_level_values, range(frame.index.nlevels))
            columns[:0] = [Column(level.name or "", level, None, missing, True) for level in levels]

        def place(i: int, j: int) -> str:
            return f"Row {frame.index[i]}, column {columns[j].name!r}"

        plain = all(column.stored_as_numbers or column.is_index for column in columns)
        return cls(columns, len(frame), named, place, missing=missing, settled=plain and not named)

    @property
    def names(self) -> list[Hashable]:
        return [column.name for column in self.columns]

    def take(self, keep: Mask) -> Table:
        """A table of the rows in the mask ``keep``. Messages still give their original places."""
        if keep.all():
            return self
        rows = np.flatnonzero(keep)
        place = self.place
        columns = [column.take(rows) for column in self.columns]
        return replace(
            self,
            columns=columns,
            length=len(rows),
            place=lambda i, j: place(int(rows[i]), j),
            origins=None if self.origins is None else self.origins[rows],
        )

    def without_blank_rows(self, keep: Mask | None = None) -> Table:
        """The table without the rows that are empty, or hold only a row number from pandas or R.

        Rows in the mask ``keep`` stay in any case.
        """
        blank = np.ones(self.length, bool) if keep is None else ~keep
        for j, column in reversed(list(enumerate(self.columns))):
            numbers = j == 0 and column.whole and (column.is_index or str(column.name) == "")
            if not (numbers or j == self.source):
                blank &= column.blank
            if not blank.any():
                return self
        if blank.all():
            raise InvalidInputError("The table is empty.")
        self.notes.append(f"Skipped {counted(blank.sum(), 'blank row')}.")
        return self.take(~blank)

    def numeric(self) -> list[int]:
        """The positions of the columns that hold any number, other than a DataFrame's index."""
        return [j for j, c in enumerate(self.columns) if c.numeric and not c.is_index]

    def find(self, wanted: Iterable[Hashable]) -> list[int]:
        """The positions of the named columns. An unknown or ambiguous name is an error."""
        wanted = list(wanted)
        names = self.names
        found = cells.match(wanted, names)
        if None in found:
            raise InvalidInputError(
                f"No column is called {wanted[found.index(None)]!r}. "
                f"There are {listing(names, 20)}."
            )
        chosen = {names[j] for j in found if j is not None}
        cells.check_labels([name for name in names if name in chosen and name != ""])
        return [j for j in found if j is not None]

    def with_label(self, name: Hashable) -> Table:
        """Add a column of combined labels, if ``name`` joins column names, as ``county+site`` does.

        Returns a new table whose last column has that name. For any other name, returns this table.
        """
        parts = str(name).split("+")
        if None not in cells.match([name], self.names) or None in cells.match(parts, self.names):
            return self
        own = [self.columns[j] for j in self.find(parts)]
        codes = joint_codes(own)[0]
        firsts = np.unique(codes, return_index=True)[1]
        labels = ["-".join(str(c.distinct[c.codes[i]]) for c in own) for i in firsts]
        column = Column(name, np.array(cells.check_labels(labels), object)[codes], None, Codes())
        return replace(self, columns=[*self.columns, column])

    def numbers(self, columns: Sequence[int], strict: bool = True) -> Array:
        """The numbers in these columns as a matrix, with NaN for gaps.

        Any other cell is an error if ``strict``, and is otherwise NaN too.
        """
        check_shape(self.length, len(columns))
        if strict and (cell := self.first_odd(columns)) is not None:
            raise self.not_a_number(*cell)
        written = any(self.columns[j].decimal for j in columns)
        values = np.empty((self.length, len(columns)), order="C" if written else "F")
        for k, j in enumerate(columns):
            values[:, k] = self.columns[j].values
        return values

    def first_odd(self, columns: Sequence[int]) -> tuple[int, int] | None:
        """The (i, j) of the first cell in these columns that is neither number nor gap, or None."""
        odd = [(int(self.columns[j].odd.argmax()), j) for j in columns if self.columns[j].odd.any()]
        return min(odd, default=None)

    def not_a_number(self, i: int, j: int, advice: str = "") -> InvalidInputError:
        """The error which says that the cell in row i and column j is not a number.

        Any ``advice`` is added at its end.
        """
        column = self.columns[j]
        cell = column.distinct[column.codes[i]]
        cause = f"{cell!r} is not a finite number. Correct it."
        if column.decimal:
            cause = cells.not_a_number_message(cell, column.decimal)
        return InvalidInputError(f"{self.place(i, j)}: {cause} {advice}".rstrip())


def joint_codes(columns: Sequence[Column]) -> tuple[Indices, int]:
    """Number the distinct combinations of cells in these columns.

    Returns each row's number, and how many combinations there are.
    """
    codes = columns[0].codes
    count = columns[0].levels
    for column in columns[1:]:
        codes, distinct = pd.factorize(codes * column.levels + column.codes)
        count = len(distinct)
    return codes, count


def distinct_rows(columns: Sequence[Column]) -> tuple[int, int]:
    """The number of distinct combinations of cells in these columns, and the number of rows.

    Rows with a gap in one of the columns are not counted, unless most rows have one.
    """
    codes = columns[-1].codes
    if columns[1:]:
        codes = codes + joint_codes(columns[:-1])[0] * columns[-1].levels
    gappy = [column.blank for column in columns if column.count < column.length]
    if gappy and (incomplete := np.any(gappy, axis=0)).mean() < 0.5:
        codes = codes[~incomplete]
    if codes.max() > 8 * len(codes):
        return len(pd.unique(codes)), len(codes)
    # Marking the codes in an array is several times quicker than hashing them.
    seen = np.zeros(codes.max() + 1, bool)
    seen[codes] = True
    return int(np.count_nonzero(seen)), len(codes)


def tells_rows_apart(columns: Sequence[Column]) -> bool:
    """Whether these columns together have a different combination of cells in nearly every row.

    Rows with a gap in one of the columns are ignored, unless at least half of the rows have one.
    """
    count, rows = distinct_rows(columns)
    return count > 0.9 * rows


def determines(codes: Indices, count: int, column: Column) -> bool:
    """Whether rows with the same code always have the same cell in ``column``.

    ``codes`` gives each row a number from 0 to ``count`` - 1.
    """
    some = np.zeros(count, np.intp)
    some[codes] = column.codes
    return bool((some[codes] == column.codes).all())
