"""The cells of a text file or a worksheet, with the place of each for messages."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from copy import copy

import numpy as np

from pyomo_mesp.io.cells import are_names, clean, is_number, is_text, number, quickly, refusal
from pyomo_mesp.io.files import MAX_ROWS, check_shape
from pyomo_mesp.io.tables.dates import is_date
from pyomo_mesp.io.tables.vocabulary import is_summary_name
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option

# Rows are stored joined: a Python string for each cell would take several times the file's size.
_JOIN = "\x1f"
# Stands for the point of a number that a workbook stores as one, and so says nothing of its text.
NATIVE_POINT = "\ue000"
_UNTIDY = re.compile(r"[^!-&(-~]")
_HEAD = 50


class Grid:
    """The rows that are not empty, from the header on, each without its trailing empty cells."""

    def __init__(
        self, rows: Iterable[tuple[int, list[str]]], separator: str | None, decimal: str | None
    ) -> None:
        self.notes: list[str] = []
        self.separator = separator
        self.spaced = separator == " "
        self.encoding = ""
        # A skipped row of several cells, right above the table: it may be a header that is short.
        self.doubtful_title: str | None = None
        # The lines of text above the table.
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
        """The cells of a row, padded to ``width``."""
        cells = self._texts[i].split(_JOIN)
        return cells + [""] * (width - len(cells))

    def column(self, j: int, start: int = 0) -> list[str]:
        rows = (text.split(_JOIN, j + 1) for text in self._texts[start:])
        return [cells[j] if j < len(cells) else "" for cells in rows]

    def line(self, i: int) -> int:
        return self._lines[i]

    def place(self, i: int, j: int | None = None) -> str:
        where = f"{self._unit} {self._lines[i]}"
        return where if j is None else f"{where}, column {j + self.margin + 1}"

    def numbers(self, i: int, columns: Sequence[int]) -> Array:
        """The numbers in some columns of a row, with NaN for gaps."""
        row = self.row(i, self.width)
        if (values := quickly([row[j] for j in columns], self.decimal)) is not None:
            return values
        return np.array([self.number(i, j, row[j]) for j in columns])

    def number(self, i: int, j: int, cell: str) -> float:
        if (value := number(cell, self.decimal)) is None:
            raise InvalidInputError(f"{self.place(i, j)}: {refusal(cell, self.decimal)}")
        return value

    def stream(self) -> Array:
        """All the cells as numbers, in reading order."""
        parts = []
        step = max(100_000 // self.width, 1)
        for start in range(0, len(self), step):
            cells = _JOIN.join(self._texts[start : start + step]).split(_JOIN)
            if (values := quickly(cells, self.decimal)) is None:
                rows = range(start, min(start + step, len(self)))
                values = np.concatenate([self.numbers(i, range(self.widths[i])) for i in rows])
            parts.append(values)
        return np.concatenate(parts)

    def part(self, rows: Sequence[int]) -> "Grid":
        """Some of the rows, as a grid with the same list of notes."""
        part = copy(self)
        part._texts = [self._texts[i] for i in rows]
        part._lines = array("l", (self._lines[i] for i in rows))
        part.widths = array("l", (self.widths[i] for i in rows))
        part.width = max(part.widths)
        return part

    def refuse_totals(self) -> None:
        last = self.row(-1)[0]
        if is_summary_name(last) and last not in self.row(0):
            raise InvalidInputError(f"{self.place(-1)} is a summary, {last!r}. Delete that row.")

    def _append(self, line: int, cells: list[str]) -> None:
        if _UNTIDY.search("".join(cells)):
            cells = [clean(cell).replace(_JOIN, " ") for cell in cells]
        if text := _JOIN.join(cells).rstrip(_JOIN):
            self._texts.append(text)
            self._lines.append(line)
            self.widths.append(text.count(_JOIN) + 1)
            if len(self._texts) > MAX_ROWS:
                check_shape(len(self._texts), 1)

    def _drop_title(self) -> None:
        """Remove titles and export details, which do not have the shape of the table."""
        widths = self.widths
        head = [
            text.replace(NATIVE_POINT, ".").split(_JOIN, _HEAD)[:_HEAD]
            for text in self._texts[:_HEAD]
        ]
        # Campbell's loggers describe themselves in a row that has any width.
        start = int(head[0][0] == "TOA5" and len(head) > 1)
        figures = 0
        # A row of names that is wider than all above it is the header.
        for i, cells in enumerate(head[:-1]):
            # A few rows of figures may be details of the export. More are a table of their own.
            figures += sum(map(is_number, cells)) > max(len(cells) / 2, 1)
            if figures > 3 or (not any(map(is_text, cells)) and len(cells) > 1):
                break
            if i and widths[i] > max(widths[:i]) and _surely_names(cells) and all(cells[1:]):
                start = i
        while start < len(head) - 1 and any(map(is_text, cells := head[start])):
            width = widths[start]
            below = widths[start + 1 :]
            # A day on which the last stations have no readings is short, but it is no title.
            if all(is_date(row[0]) for row in head[start : start + 3]):
                break
            if not self.spaced and _starts_like(cells, head[-1]):
                break
            alone = sum(map(bool, cells)) == 1 and (bool(cells[0]) or width < max(below))
            stairs = all(w == width + k for k, w in enumerate(below, 1)) and is_number(cells[-1])
            # Split at spaces, a title has any width: its length or a header below gives it away.
            header = _surely_names(head[start + 1]) and not _seem_units(head[start + 1])
            prose = self.spaced and (width > max(below) + 1 or header)
            if not (alone or prose or (width < max(below) - 1 and not stairs)):
                break
            start += 1
        if start:
            if widths[start - 1] > 1 and self._lines[start - 1] + 1 == self._lines[start]:
                self.doubtful_title = self.place(start - 1)
            self.notes.append(f"Skipped the text above {self.place(start).lower()}.")
            self.title = [" ".join(filter(None, cells)) for cells in head[:start]]
            del self._texts[:start], self._lines[:start], widths[:start]

    def _find_decimal(self, separator: str | None) -> str:
        """The decimal mark, from the cells that are numbers with only one of the two."""
        votes: Counter[str] = Counter()
        doubtful = None
        # Where cells end in semicolons, 1.234 is as likely to be 1234.
        marks = ",." if separator == ";" else ","
        if separator != ";" and not any("," in text for text in self._texts):
            return "."
        for i, text in enumerate(self._texts):
            for j, cell in enumerate(text.split(_JOIN) if "," in text or "." in text else ()):
                fits = [mark for mark in ".," if number(cell, mark) is not None]
                if len(fits) == 1:
                    votes[fits[0]] += 1
                elif fits and len(cell) > 1 and any(mark in cell for mark in marks):
                    doubtful = doubtful or f"{self.place(i, j)}: {cell!r}"
            if i > _HEAD and votes.total() > _HEAD:
                break
        if doubtful and not votes:
            raise InvalidInputError(
                f"{doubtful} may have a decimal mark or a thousands separator. Pass "
                f"{option('decimal', ',')} or {option('decimal', '.')}."
            )
        return "," if votes[","] > votes["."] else "."


def _starts_like(row: list[str], last: list[str]) -> bool:
    """Whether a short row has a label and figures as the last has, and so only lacks some cells."""
    first, other = ([(is_number(c), is_date(c)) for c in cells[:3]] for cells in (row, last))
    return first == other and sum(number for number, _ in first) > 1


def _seem_units(cells: list[str]) -> bool:
    """Names differ, and units repeat, or have brackets and slashes."""
    marked = sum(bool(re.search(r"[][()/%°^]", cell)) for cell in cells)
    return len(set(cells)) < len(cells) or 2 * marked > len(cells)


def _surely_names(cells: list[str]) -> bool:
    """Mostly text, unlike a row of whole numbers with a time or a remark."""
    return are_names(cells[1:]) and 2 * sum(map(is_text, cells[1:])) > len(cells) - 1
