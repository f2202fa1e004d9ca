"""Find the *title* of a file: the rows above its table, such as headings and details of an export.

They are recognised by not having the shape of the rows below them. ``head`` holds the cells of the
file's first rows, and ``widths`` the number of cells in each of all its rows. ``spaced`` says that
the cells are separated by spaces, so that a title is split into its words.
"""

import re
from collections.abc import Sequence

from pyomo_mesp.io.cells import are_codes, are_names, is_number, is_text
from pyomo_mesp.io.tables.patterns import DATE, NUMBER, RowPattern


def title_length(
    head: list[list[str]], widths: Sequence[int], spaced: bool, pattern: RowPattern
) -> int:
    """The number of rows above the table, whose rows of data have this pattern."""
    # A TOA5 file, from a Campbell data logger, starts with a row about the logger. Its width says
    # nothing, so skip it by name.
    start = max(int(head[0][0] == "TOA5" and len(head) > 1), _widest_names(head, widths, pattern))
    while start < len(head) - 1 and any(map(is_text, cells := head[start])):
        width = widths[start]
        below = widths[start + 1 : _table_end(head, start, pattern)]
        values = pattern.values(cells)
        is_data = DATE in values or (len(values) > 1 and not spaced)
        # In a table of one column, the header is no wider than a title.
        if (is_data and width > 1 and pattern.fits(cells)) or max(width, *below) == 1:
            break
        alone = sum(map(bool, cells)) == 1 and (bool(cells[0]) or width < max(below))
        # Rows that grow by one cell each are the lower triangle of a matrix.
        triangular = all(w == width + k for k, w in enumerate(below, 1)) and is_number(cells[-1])
        # A title that is split at spaces can have any number of cells. Recognise it by being longer
        # than the rows below it, or by a header that follows it.
        header = _surely_names(head[start + 1]) and not _seem_units(head[start + 1])
        header |= _names_numbered_stations(head[start + 1], pattern)
        prose = spaced and (width > max(below) + 1 or header)
        if not (alone or prose or (width < max(below) - 1 and not triangular)):
            break
        start += 1
    return start


def _widest_names(head: list[list[str]], widths: Sequence[int], pattern: RowPattern) -> int:
    """The last row of names, above the data, that is wider than all rows above it. Or else 0."""
    found = 0
    numeric_rows = 0
    for i, cells in enumerate(head[:-1]):
        fits = pattern.fits(cells)
        values = pattern.values(cells) if fits else []
        # Up to three rows of numbers may be details of the export. More than that are a table, and
        # so is one dated reading.
        numeric_rows += len(values) > 1 or sum(map(is_number, cells)) > max(len(cells) / 2, 1)
        only_numbers = len(cells) > 1 and not any(map(is_text, cells))
        if numeric_rows > 3 or only_numbers or {DATE, NUMBER} <= {*values}:
            break
        if i and widths[i] > max(widths[:i]) and _surely_names(cells) and all(cells[1:]):
            found = found if values else i
    return found


def _table_end(head: list[list[str]], start: int, pattern: RowPattern) -> int:
    """The row at which a second table starts in the head, below row ``start``, or the head's end.

    That table may be wider than the first, which must not make the first header look like a title.
    """
    has_data = False
    for i in range(start + 1, len(head)):
        if pattern.values(head[i]):
            has_data = True
        elif has_data and len(head[i]) > 2 and _surely_names(head[i]):
            return i
    return len(head)


def _names_numbered_stations(cells: list[str], pattern: RowPattern) -> bool:
    """Whether the row is a word above a column of dates or numbers, and then station numbers."""
    numbered = bool(cells[1:]) and are_codes(cells[1:])
    return numbered and cells[0].isalpha() and not pattern.fits(cells[:1])


def _seem_units(cells: list[str]) -> bool:
    """Whether a row looks like units: its cells repeat, or most have signs such as / or %."""
    marked = sum(bool(re.search(r"[][()/%°^]", cell)) for cell in cells)
    return len(set(cells)) < len(cells) or 2 * marked > len(cells)


def _surely_names(cells: list[str]) -> bool:
    """Whether the cells after the first are column names, of which most are text.

    This excludes a data row of whole numbers that also has a time or a remark.
    """
    return are_names(cells[1:]) and 2 * sum(map(is_text, cells[1:])) > len(cells) - 1
