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

import numpy as np

from pyomo_mesp.io.cells import (
    are_names,
    clean,
    is_number,
    is_text,
    not_a_number_message,
    number,
    parse_plain_numbers,
)
from pyomo_mesp.io.files import FileLimitParams, check_shape
from pyomo_mesp.io.tables.dates import is_date
from pyomo_mesp.io.tables.vocabulary import is_summary_name
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option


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
        title: The lines of text that were skipped above the table.
        doubtful_title: The place of a skipped row of several cells right above the table, or None.
            That row may really be a header with too few names.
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
        self.encoding = ""
        self.doubtful_title: str | None = None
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
        if separator is None:
            self._texts = [text.replace(NATIVE_POINT, self.decimal) for text in self._texts]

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
        """A grid of only these rows, which shares its list of notes with this grid."""
        part = copy(self)
        part._texts = [self._texts[i] for i in rows]
        part._lines = array("l", (self._lines[i] for i in rows))
        part.widths = array("l", (self.widths[i] for i in rows))
        part.width = max(part.widths)
        return part

    def refuse_totals(self) -> None:
        """Raise an error if the last row is labelled as a summary, such as "Total"."""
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

    def _drop_title(self) -> None:
        """Remove the rows above the table, such as titles and details of the export.

        They are recognised by not having the shape of the rows below them.
        """
        widths = self.widths
        head = [
            text.replace(NATIVE_POINT, ".").split(_JOIN, CellGridParams.head_size)[
                : CellGridParams.head_size
            ]
            for text in self._texts[: CellGridParams.head_size]
        ]
        # A TOA5 file, from a Campbell data logger, starts with a row about the logger. Its width
        # says nothing, so skip it by name.
        start = int(head[0][0] == "TOA5" and len(head) > 1)
        numeric_rows = 0
        # A row of names that is wider than all above it is the header.
        for i, cells in enumerate(head[:-1]):
            # Up to three rows of numbers may be details of the export. More than that are a table,
            # so the search for a header stops.
            numeric_rows += sum(map(is_number, cells)) > max(len(cells) / 2, 1)
            if numeric_rows > 3 or (not any(map(is_text, cells)) and len(cells) > 1):
                break
            if i and widths[i] > max(widths[:i]) and _surely_names(cells) and all(cells[1:]):
                start = i
        while start < len(head) - 1 and any(map(is_text, cells := head[start])):
            width = widths[start]
            below = widths[start + 1 :]
            # Rows that start with dates are data. Such a row is short if the last stations have no
            # readings on that day, and must not be taken for a title.
            if all(is_date(row[0]) for row in head[start : start + 3]):
                break
            if not self.spaced and _starts_like(cells, head[-1]):
                break
            alone = sum(map(bool, cells)) == 1 and (bool(cells[0]) or width < max(below))
            # Rows that grow by one cell each are the lower triangle of a matrix.
            triangular = all(w == width + k for k, w in enumerate(below, 1)) and is_number(
                cells[-1]
            )
            # A title that is split at spaces can have any number of cells. Recognise it by being
            # longer than the rows below it, or by a header that follows it.
            header = _surely_names(head[start + 1]) and not _seem_units(head[start + 1])
            prose = self.spaced and (width > max(below) + 1 or header)
            if not (alone or prose or (width < max(below) - 1 and not triangular)):
                break
            start += 1
        if start:
            if widths[start - 1] > 1 and self._lines[start - 1] + 1 == self._lines[start]:
                self.doubtful_title = self.place(start - 1)
            self.notes.append(f"Skipped the text above {self.place(start).lower()}.")
            self.title = [" ".join(filter(None, cells)) for cells in head[:start]]
            del self._texts[:start], self._lines[:start], widths[:start]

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


def _starts_like(row: list[str], last: list[str]) -> bool:
    """Whether a row starts with the same pattern of labels, dates and numbers as the last row.

    A short row that does so is data with some cells missing, and not a title.
    """
    first, other = ([(is_number(c), is_date(c)) for c in cells[:3]] for cells in (row, last))
    return first == other and sum(number for number, _ in first) > 1


def _seem_units(cells: list[str]) -> bool:
    """Whether a row looks like units: its cells repeat, or most have signs such as / or %."""
    marked = sum(bool(re.search(r"[][()/%°^]", cell)) for cell in cells)
    return len(set(cells)) < len(cells) or 2 * marked > len(cells)


def _surely_names(cells: list[str]) -> bool:
    """Whether the cells after the first are column names, of which most are text.

    This excludes a data row of whole numbers that also has a time or a remark.
    """
    return are_names(cells[1:]) and 2 * sum(map(is_text, cells[1:])) > len(cells) - 1
