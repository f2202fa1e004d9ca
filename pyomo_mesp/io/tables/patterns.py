"""Tell a row of data from a title or a header, whichever of its cells are empty.

Each filled cell has a *type*: number, date or text. A table's *pattern* gives the usual type of
each column. A row is judged only by comparing its filled cells with the pattern, so an empty cell
is never evidence that a table starts or ends.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables.dates import is_date

NUMBER = "number"
DATE = "date"
TEXT = "text"


class PatternParams:
    """How much of a table its pattern rests on.

    Attributes:
        sample_rows: The number of rows that the pattern is taken from, when blocks or columns of
            fixed widths are looked for. The searches for a title and a header have their own
            numbers.
        most_columns: Only this many columns, from the left, are compared.
    """

    sample_rows = 20
    most_columns = 50


def _types(row: Sequence[str]) -> list[str]:
    """The type of each of the row's first cells, or "" for one that is empty or like "NA"."""
    return [_type(cell) for cell in row[: PatternParams.most_columns]]


def _type(cell: str) -> str:
    if cells.is_missing(cell):
        return ""
    if cells.is_number(cell):
        return NUMBER
    return DATE if is_date(cell) else TEXT


class RowPattern:
    """The commonest type in each column, among those of the given rows that hold a number."""

    def __init__(self, rows: Iterable[Sequence[str]]) -> None:
        sample = [types for types in map(_types, rows) if NUMBER in types]
        self._usual = [
            max(counts := Counter(filter(None, column)), key=counts.__getitem__, default="")
            for column in zip_longest(*sample)
        ]

    def _pairs(self, row: Sequence[str]) -> list[tuple[str, str]]:
        """The type of each filled cell, paired with the usual type of its column if it has one."""
        pairs = zip(_types(row), self._usual, strict=False)
        return [(own, usual) for own, usual in pairs if own and usual]

    def fits(self, row: Sequence[str]) -> bool:
        """Whether every filled cell has the usual type of its column. A header does not.

        Columns that have no usual type, or lie beyond ``PatternParams.most_columns``, are ignored.
        """
        return all(own == usual for own, usual in self._pairs(row))

    def values(self, row: Sequence[str]) -> list[str]:
        """The types of the numbers and dates that the row has in their usual columns.

        A row of data has some, even if it also has a word in place of a reading. A title has none:
        the list is empty if the row's first filled cell is of an unusual type.
        """
        pairs = self._pairs(row)
        if not pairs or pairs[0][0] != pairs[0][1]:
            return []
        return [own for own, usual in pairs if own == usual != TEXT]
