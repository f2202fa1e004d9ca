"""The cells of a text file or a worksheet as strings, with each cell's place for messages.

A ``Grid`` is the first stage of reading a table. It drops empty rows and any *title* (lines of text
above the table), and finds the decimal mark. It does not yet know what the columns mean.
Throughout, i is a row of the grid and j is a column, both counted from 0.
"""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from copy import copy
from typing import Any

import numpy as np

from pyomo_mesp.io.cells import (
    clean,
    is_number,
    is_text,
    not_a_number_message,
    number,
    parse_plain_numbers,
)
from pyomo_mesp.io.files import FileLimitParams, check_shape
from pyomo_mesp.io.tables.patterns import NUMBER, RowPattern
from pyomo_mesp.io.tables.titles import title_length
from pyomo_mesp.io.tables.vocabulary import is_summary_name
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, option


class CellGridParams:
    """How much of a file is inspected to guess its form.

    Attributes:
        head_size: The number of rows, and of cells in each, that are searched for a title. The
            search for the decimal mark stops once it has passed this many rows, and has found more
            than this many numbers that show the mark.
    """

    head_size = 50


# Each row is stored as one string, with this character between its cells. A Python string for each
# cell would take several times the file's size.
_JOIN = "\x1f"
# The workbook reader writes this in place of the decimal point of a cell that is stored as a
# number. Such a cell then gives no evidence about the decimal mark used in cells of text.
NATIVE_POINT = "\ue000"
# Matches a character that may need cleaning: a space, an apostrophe, or any but printable ASCII.
_UNTIDY = re.compile(r"[^!-&(-~]")


class Grid:
    """The rows that are not empty, from the header on, each without its trailing empty cells.

    Args:
        rows: Pairs of a line number in the file and the cells on that line.
        separator: The character between cells in a text file, or None for a worksheet.
        decimal: The decimal mark, or None to infer it.

    Attributes:
        notes: Sentences for the user about how the file was read.
        spaced: Whether the cells are separated by spaces, so that an empty cell cannot be seen.
        aligned: Whether the cells were cut from columns of fixed widths, so that none is misplaced.
        title: The lines of text that were skipped above the table.
        doubtful_title: The place of a skipped row of several cells right above the table, or None.
            That row may really be a header with too few names.
        data_in_title: The place of a skipped row that has a number where the table's rows have one,
            or None. Unless a header follows, that row may be data.
        comment: The last comment above the table, without its mark, or "". It may be the header.
        options: The reading options, by keyword, that would settle what was worked out.
        widths: The number of cells in each row.
        width: The number of cells in the widest row.
        margin: The number of empty columns that were removed from the left.
    """

    def __init__(
        self, rows: Iterable[tuple[int, list[str]]], separator: str | None, decimal: str | None
    ) -> None:
        self.notes: list[str] = []
        self.separator = separator
        self.spaced = separator == " "
        self.aligned = False
        self.encoding = ""
        self.doubtful_title: str | None = None
        self.data_in_title: str | None = None
        self.comment = ""
        self.title: list[str] = []
        self._unit = "Line" if separator else "Row"
        self._texts: list[str] = []
        self._lines = array("l")
        self.widths = array("l")
        for line, cells in rows:
            self._append(line, cells)
        if not self._texts:
            raise InvalidInputError("The file is empty.")
        self.margin = min(len(text) - len(text.lstrip(_JOIN)) for text in self._texts)
        if self.margin:
            self._texts = [text[self.margin :] for text in self._texts]
            self.widths = array("l", (width - self.margin for width in self.widths))
        self._drop_title()
        self.width = max(self.widths)
        self.decimal = decimal or self._find_decimal(separator)
        self.options: dict[str, Any] = {"decimal": self.decimal}
        if separator is None:
            self._texts = [text.replace(NATIVE_POINT, self.decimal) for text in self._texts]
            self.title = [text.replace(NATIVE_POINT, ".") for text in self.title]

    def __len__(self) -> int:
        return len(self._texts)

    def row(self, i: int, width: int = 0) -> list[str]:
        """The cells of row i, padded with empty cells to ``width``."""
        cells = self._texts[i].split(_JOIN)
        return cells + [""] * (width - len(cells))

    def column(self, j: int, start: int = 0) -> list[str]:
        """The cells of column j from row ``start`` on, with "" where a row is too short."""
        rows = (text.split(_JOIN, j + 1) for text in self._texts[start:])
        return [cells[j] if j < len(cells) else "" for cells in rows]

    def line(self, i: int) -> int:
        """The line number in the file of row i."""
        return self._lines[i]

    def place(self, i: int, j: int | None = None) -> str:
        """Where row i, or its cell j, is in the file, in words such as "Line 7, column 2"."""
        where = f"{self._unit} {self._lines[i]}"
        return where if j is None else f"{where}, column {j + self.margin + 1}"

    def numbers(self, i: int, columns: Sequence[int]) -> Array:
        """The numbers in these columns of row i, with NaN if missing. Text is an error."""
        row = self.row(i, self.width)
        if (values := parse_plain_numbers([row[j] for j in columns], self.decimal)) is not None:
            return values
        return np.array([self.number(i, j, row[j]) for j in columns])

    def number(self, i: int, j: int, cell: str) -> float:
        """The number in ``cell``, or NaN if it is missing. An error names row i and column j."""
        if (value := number(cell, self.decimal)) is None:
            raise InvalidInputError(
                f"{self.place(i, j)}: {not_a_number_message(cell, self.decimal)}"
            )
        return value

    def stream(self) -> Array:
        """All the cells as one flat array of numbers, row after row."""
        parts = []
        step = max(100_000 // self.width, 1)
        for start in range(0, len(self), step):
            cells = _JOIN.join(self._texts[start : start + step]).split(_JOIN)
            if (values := parse_plain_numbers(cells, self.decimal)) is None:
                rows = range(start, min(start + step, len(self)))
                values = np.concatenate([self.numbers(i, range(self.widths[i])) for i in rows])
            parts.append(values)
        return np.concatenate(parts)

    def part(self, rows: Sequence[int]) -> "Grid":
        """A grid of only these rows, with a list of notes of its own."""
        part = copy(self)
        part.notes = []
        part._texts = [self._texts[i] for i in rows]
        part._lines = array("l", (self._lines[i] for i in rows))
        part.widths = array("l", (self.widths[i] for i in rows))
        part.width = max(part.widths)
        return part

    def refuse_totals(self) -> None:
        """Raise an error if the last row is labelled as a summary, such as "Total".

        The label is the row's first cell. It passes if the first row has it too, as in a matrix.
        """
        last = self.row(-1)[0]
        if is_summary_name(last) and last not in self.row(0):
            raise InvalidInputError(f"{self.place(-1)} is a summary, {last!r}. Delete that row.")

    def _append(self, line: int, cells: list[str]) -> None:
        """Clean a row's cells and store the row, unless it is empty."""
        if _UNTIDY.search("".join(cells)):
            cells = [clean(cell).replace(_JOIN, " ") for cell in cells]
        if text := _JOIN.join(cells).rstrip(_JOIN):
            self._texts.append(text)
            self._lines.append(line)
            self.widths.append(text.count(_JOIN) + 1)
            if len(self._texts) > FileLimitParams.max_rows:
                check_shape(len(self._texts), 1)

    def skip(self, count: int) -> None:
        """Move the first ``count`` rows into the title, and add a note that says so."""
        if count:
            self.notes.append(
                f"Skipped {counted(count, 'line')} of text above {self.place(count).lower()}."
            )
            self.title += [" ".join(filter(None, self.row(i))) for i in range(count)]
            del self._texts[:count], self._lines[:count], self.widths[:count]

    def _drop_title(self) -> None:
        """Remove the rows above the table, such as titles and details of the export."""
        size = CellGridParams.head_size
        head = [
            text.replace(NATIVE_POINT, ".").split(_JOIN, size)[:size] for text in self._texts[:size]
        ]
        pattern = RowPattern(head[len(head) // 2 :])
        start = title_length(head, self.widths, self.spaced, pattern)
        if start and self.widths[start - 1] > 1 and self.line(start - 1) + 1 == self.line(start):
            self.doubtful_title = self.place(start - 1)
        for i in range(0 if self.spaced else start):
            if NUMBER in pattern.values(head[i]):
                self.data_in_title = self.place(i)
        if max(self.widths[start:]) == 1:
            # In a table of one column, only an empty line can show where the title ends.
            for i in range(start + 1, len(head)):
                if not is_text(head[i - 1][0]) or is_number(head[i][0]):
                    break
                start = i if self.line(i) > self.line(i - 1) + 1 else start
        self.skip(start)

    def _find_decimal(self, separator: str | None) -> str:
        """Infer the decimal mark, by a vote of the cells that are numbers under only one mark.

        It is an error if no cell votes and some cell, such as 1,234, can be read in both ways.
        """
        votes: Counter[str] = Counter()
        ambiguous = None
        # Files with semicolons between cells often use a decimal comma, so in those a point is
        # ambiguous too: 1.234 may mean 1234.
        marks = ",." if separator == ";" else ","
        if separator != ";" and not any("," in text for text in self._texts):
            return "."
        for i, text in enumerate(self._texts):
            for j, cell in enumerate(text.split(_JOIN) if "," in text or "." in text else ()):
                fits = [mark for mark in ".," if number(cell, mark) is not None]
                if len(fits) == 1:
                    votes[fits[0]] += 1
                elif fits and len(cell) > 1 and any(mark in cell for mark in marks):
                    ambiguous = ambiguous or f"{self.place(i, j)}: {cell!r}"
            if i > CellGridParams.head_size and votes.total() > CellGridParams.head_size:
                break
        if ambiguous and not votes:
            raise InvalidInputError(
                f"{ambiguous} may have a decimal mark or a thousands separator. Pass "
                f"{option('decimal', ',')} or {option('decimal', '.')}."
            )
        return "," if votes[","] > votes["."] else "."
