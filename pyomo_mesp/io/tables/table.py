"""A table as named columns, each of which can be seen as numbers or as labels."""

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
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


class Column:
    """Each distinct cell is looked at only once.

    Args:
        decimal: The decimal mark of a file's text. None for cells that were never written down.
        is_index: Whether it is a DataFrame's index, and so never holds readings.
    """

    def __init__(
        self, name: Hashable, data: Any, decimal: str | None, missing: Codes, is_index: bool = False
    ) -> None:
        self.name = name
        self.decimal = decimal
        self.is_index = is_index
        self._data = data
        self._missing = missing
        kind = data.dtype.kind
        self.stored_as_numbers = kind in "fiub"
        self.stored_as_times = kind in "mM"

    @classmethod
    def of_numbers(cls, names: list[Hashable], data: np.ndarray, missing: Codes) -> list[Column]:
        """The columns of an array, looked at all at once, as there may be very many."""
        values, odd = _blanked(values := data.astype(float, copy=False), np.isinf(values), missing)
        columns = [cls(name, own, None, missing) for name, own in zip(names, data.T, strict=True)]
        for column, *parsed in zip(columns, values.T, odd.T, strict=True):
            vars(column).update(_parsed=tuple(parsed), numeric=True)
        return columns

    @cached_property
    def _factors(self) -> tuple[Indices, Any]:
        try:
            codes, distinct = pd.factorize(self._data, use_na_sentinel=False)
        except TypeError:
            codes, distinct = pd.factorize(self._data.astype(str), use_na_sentinel=False)
        return codes, distinct

    @property
    def codes(self) -> Indices:
        """For each row, the place of its cell in ``distinct``."""
        return self._factors[0]

    @cached_property
    def distinct(self) -> list[Any]:
        return self._factors[1].tolist()

    @property
    def levels(self) -> int:
        return len(self._factors[1])

    @property
    def firsts(self) -> Indices:
        """For each distinct cell, the first row that has it."""
        return np.unique(self.codes, return_index=True)[1]

    def labels(self) -> list[Hashable]:
        return [self.distinct[k] for k in self.codes.tolist()]

    def take(self, rows: Indices) -> Column:
        data = self._data.take(rows)
        return Column(self.name, data, self.decimal, self._missing, self.is_index)

    @property
    def blank(self) -> Mask:
        """The cells that are gaps."""
        if self.stored_as_numbers or self.stored_as_times:
            return np.isnan(self.values) & ~self.odd
        return np.array([cells.is_missing(str(c).strip()) for c in self.distinct])[self.codes]

    @cached_property
    def empty(self) -> bool:
        if self.stored_as_numbers or self.stored_as_times:
            return bool(self.blank.all())
        return all(cells.is_missing(str(cell).strip()) for cell in self.distinct)

    @cached_property
    def _parsed(self) -> tuple[Array, Mask]:
        if self.stored_as_numbers:
            values = pd.Series(self._data, copy=False).to_numpy(float, na_value=np.nan)
            odd = np.isinf(values)
        elif self.stored_as_times:
            values = np.full(len(self._data), np.nan)
            odd = np.asarray(pd.notna(self._data))
        else:
            found = cells.quickly(self.distinct, self.decimal) if self.decimal else None
            found = np.array([self._number(c) for c in self.distinct]) if found is None else found
            values = found[self.codes]
            odd = np.isinf(found)[self.codes]
        return _blanked(values, odd, self._missing)

    def _number(self, cell: Any) -> float:
        """Infinite if the cell is neither a number nor a gap."""
        text = str(cell).strip()
        if text.casefold() in self._missing.words:
            return math.nan
        if isinstance(cell, bool):
            return float(cell)
        value = cells.number(text, self.decimal or ".")
        return math.inf if value is None or (not self.decimal and "," in text) else value

    @property
    def values(self) -> Array:
        """NaN for gaps, and for the cells that are ``odd``."""
        return self._parsed[0]

    @property
    def odd(self) -> Mask:
        """The cells that are neither numbers nor gaps."""
        return self._parsed[1]

    @cached_property
    def numeric(self) -> bool:
        """Whether it holds a number, with either decimal mark."""
        if self.stored_as_numbers or self.stored_as_times:
            return self.stored_as_numbers
        return any(cells.is_number(str(cell).strip()) for cell in self.distinct)

    @cached_property
    def full(self) -> bool:
        """Whether every cell is a number."""
        return self.numeric and not np.isnan(self.values).any()

    @cached_property
    def whole(self) -> bool:
        """Whether it holds whole numbers, and otherwise at most gaps."""
        return self.numeric and not (self.odd.any() or (self.values % 1 > 0).any())


def _blanked(values: Array, odd: Mask, missing: Codes) -> tuple[Array, Mask]:
    blank = odd | missing.among(values)
    return np.where(blank, np.nan, values) if blank.any() else values, odd


class Axes(NamedTuple):
    """The columns of coordinates, x first, as a format gives them.

    ``about`` is a sentence on their system. If ``degrees`` is None, it says why that is unknown.
    """

    columns: list[int]
    degrees: bool | None
    about: str = ""


@dataclass(eq=False)
class Table:
    """Columns of one length. Without a header they are named 0, 1, ...

    Attributes:
        place: Where a row and a column are, in words for a message.
        axes: The coordinates, if the format says which they are.
        settled: Whether the source leaves no doubt that each column is a variable.
        long: Whether the source leaves no doubt that the columns are time, site and value.
        quantity: What was measured, if the format says so.
        source: In a table joined from several, the column that says where each row came from.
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
    source: int | None = None

    @classmethod
    def of_frame(cls, data: Any, missing: Codes) -> Table:
        """From a DataFrame, or whatever makes one. Its index, if it says anything, comes first."""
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
        """Some of the rows. Messages still give their places in the source."""
        if keep.all():
            return self
        rows = np.flatnonzero(keep)
        place = self.place
        columns = [column.take(rows) for column in self.columns]
        return replace(
            self, columns=columns, length=len(rows), place=lambda i, j: place(int(rows[i]), j)
        )

    def without_blank_rows(self, keep: Mask | None = None) -> Table:
        """Rows that hold nothing, or only the number that pandas or R gave them, are left out."""
        blank = np.ones(self.length, bool) if keep is None else ~keep
        for j, column in reversed(list(enumerate(self.columns))):
            numbers = j == 0 and column.whole and (column.is_index or str(column.name) == "")
            if not (numbers or j == self.source):
                blank &= column.blank
            if not blank.any():
                return self
        if blank.all():
            raise InvalidInputError("The table is empty.")
        self.notes.append(f"Skipped {blank.sum():,} blank row{'s' * int(blank.sum() > 1)}.")
        return self.take(~blank)

    def numeric(self) -> list[int]:
        """The columns with any number in them, other than an index."""
        return [j for j, c in enumerate(self.columns) if c.numeric and not c.is_index]

    def find(self, wanted: Iterable[Hashable]) -> list[int]:
        """The columns of these names."""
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
        """With a further column, if the name is that of several, as in ``county+site``."""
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
        """NaN for gaps. Any other text is an error or, without ``strict``, NaN too."""
        check_shape(self.length, len(columns))
        if strict and (cell := self.first_odd(columns)) is not None:
            raise self.not_a_number(*cell)
        written = any(self.columns[j].decimal for j in columns)
        values = np.empty((self.length, len(columns)), order="C" if written else "F")
        for k, j in enumerate(columns):
            values[:, k] = self.columns[j].values
        return values

    def first_odd(self, columns: Sequence[int]) -> tuple[int, int] | None:
        odd = [(int(self.columns[j].odd.argmax()), j) for j in columns if self.columns[j].odd.any()]
        return min(odd, default=None)

    def not_a_number(self, i: int, j: int) -> InvalidInputError:
        column = self.columns[j]
        cell = column.distinct[column.codes[i]]
        if column.decimal:
            return InvalidInputError(f"{self.place(i, j)}: {cells.refusal(cell, column.decimal)}")
        return InvalidInputError(
            f"{self.place(i, j)}: {cell!r} is not a finite number. Correct it."
        )


def joint_codes(columns: Sequence[Column]) -> tuple[Indices, int]:
    """A number for each row, shared by the rows that agree in these columns; and how many."""
    codes = columns[0].codes
    count = columns[0].levels
    for column in columns[1:]:
        codes, distinct = pd.factorize(codes * column.levels + column.codes)
        count = len(distinct)
    return codes, count


def determines(codes: Indices, count: int, column: Column) -> bool:
    """Whether rows with the same code have the same cell in this column."""
    some = np.zeros(count, np.intp)
    some[codes] = column.codes
    return bool((some[codes] == column.codes).all())
