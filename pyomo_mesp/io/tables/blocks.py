"""Find the tables that stand one below another in a file, and decide which of them to read.

Each such table is a *block* of rows in the file's ``Grid`` of cells. It starts with its own header,
and may have lines of text above it, its *title*. Blocks that are parts of one table are all read,
and the caller joins them.

The argument ``readings`` says whether the file is being read for measurements at stations over
time. ``missing`` holds the user's codes for a missing value.
"""

import re
from typing import Literal, NamedTuple

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import dates, vocabulary
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.patterns import PatternParams, RowPattern
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option


class BlockParams:
    """The limits on the shape of a table's header.

    Attributes:
        most_unit_rows: The most rows of units and measuring methods that may stand below the column
            names. Data loggers write such rows.
    """

    most_unit_rows = 3


class Block(NamedTuple):
    """One table in a file: its grid rows from the header on, and the lines of text above it."""

    rows: range
    title: list[str]


def wanted(grid: Grid, blocks: list[Block], number: int | None, readings: bool) -> list[Block]:
    """Return the one block to read, or several blocks if they are parts of one table.

    ``number`` is the user's choice of table, counted from 1, or None. If there is no choice and the
    right block is unclear, raise an error that asks for one.
    """
    if number is not None and not 1 <= number <= len(blocks):
        raise InvalidInputError(f"There is no table {number}: the file has {len(blocks)}.")
    if len(blocks) == 1:
        return blocks
    if number is None:
        # Ignore a block with only one or two rows of data, unless another block has the same
        # header up to its column of dates. Such a block describes the export, and is not data.
        headers = [_folded(grid, b.rows[0])[: _dates_end(grid, b)] for b in blocks]
        candidates = [
            b
            for b, header in zip(blocks, headers, strict=True)
            if len(b.rows) > 3 or headers.count(header) > 1
        ] or blocks
        dated = [b for b in candidates if _dates_end(grid, b)]
        candidates = dated if readings and len(dated) == 1 else candidates
        if candidates[1:] and _are_parts(grid, candidates, readings):
            return candidates
        number = blocks.index(candidates[0]) + 1
        if candidates[1:] and not (readings and _title_kind(grid, candidates) == "quantities"):
            starts = ", ".join(str(grid.line(block.rows[0])) for block in candidates[:6])
            raise InvalidInputError(
                f"The file has {len(candidates)} tables, which start on the lines {starts}. "
                f"Choose one, as in {option('table', number)}."
            )
    return [blocks[number - 1]]


def titles(blocks: list[Block]) -> list[str]:
    """A distinct name for each block: the first line of its title in which all blocks differ.

    If there is no such line, the blocks are numbered from 1.
    """
    for k in range(min(len(block.title) for block in blocks), 0, -1):
        if len(set(lines := [block.title[-k].lstrip("#% ") for block in blocks])) == len(blocks):
            return lines
    return [str(k) for k in range(1, len(blocks) + 1)]


def _dates_end(grid: Grid, block: Block) -> int | None:
    """The number of columns up to the first with a date in the block's last rows, or None."""
    rows = map(grid.row, block.rows[1:][-PatternParams.sample_rows :])
    ends = (j for row in rows for j, cell in enumerate(row, 1) if dates.is_date(cell))
    return min(ends, default=None)


def _folded(grid: Grid, i: int) -> list[str]:
    """The cells of row i in lower case, for comparing headers."""
    return [cell.casefold() for cell in grid.row(i)]


def _are_parts(grid: Grid, blocks: list[Block], readings: bool) -> bool:
    """Whether the blocks form one table: they continue one another, or each holds one station.

    For readings whose titles have a ``_title_kind``, it must be "either", and the blocks must share
    a column's name and repeat times in their first column. Other readings need only a header cell
    in common. Any other tables need equal headers, and either first cells that seldom repeat or no
    titles between them.
    """
    headers = [_folded(grid, block.rows[0]) for block in blocks]
    same = all(header == headers[0] for header in headers)
    first_cells = [cell for block in blocks for i in block.rows[1:] if (cell := grid.row(i)[0])]
    repeated = len(set(first_cells)) <= 0.9 * len(first_cells)
    if readings and (kind := _title_kind(grid, blocks)):
        # If the titles could name stations or quantities, join blocks that cover the same dates.
        # The later error about the table's layout can then offer both interpretations.
        dated = any(dates.is_date(cell) or dates.is_packed_date(cell) for cell in first_cells[:1])
        timed = dated or vocabulary.date_part(headers[0][0])
        shared = set.intersection(*(set(header[1:]) for header in headers))
        return kind == "either" and bool(repeated and timed and shared)
    if same and not repeated:
        return True
    if not readings:
        return same and not any(block.title for block in blocks[1:])
    return bool(set.intersection(*map(set, headers)))


def _title_kind(grid: Grid, blocks: list[Block]) -> Literal["quantities", "either"] | None:
    """Guess what the blocks' titles name, for blocks whose columns could be stations.

    Returns "quantities" if each block seems to hold a different measured quantity, and "either" if
    the titles could name quantities or stations. Returns None if the columns do not look like
    stations, or if the titles are absent, name stations outright, or differ only in a date.
    """
    header = grid.row(blocks[0].rows[0])
    sample = map(grid.row, blocks[0].rows[1:][-PatternParams.sample_rows :])
    numeric = {j for row in sample for j, cell in enumerate(row) if j and cells.is_number(cell)}
    depth = min(len(block.title) for block in blocks[1:])
    if not depth or len(numeric) < 2:
        return None
    if any(vocabulary.names_stations(k) or vocabulary.names_quantity(k) for k in header):
        return None
    lines = [" ".join(block.title[-depth:]) for block in blocks]
    if all(re.fullmatch(r"\W*(\w+ table|table \d+)\W*", k, re.IGNORECASE) for k in lines[1:]):
        return "quantities"
    # Compare the titles' words without numbers and months, because titles that differ only in a
    # date name periods. Digits inside a word are kept, as in NO2.
    title_words = [set(re.findall(r"[^\W\d_]\w*", line.casefold())) for line in lines]
    own_words = [
        [k for k in words - set.intersection(*title_words) if not dates.is_month(k)]
        for words in title_words
    ]
    if not any(own_words[1:]) or any(
        vocabulary.names_stations(k) for k in set.intersection(*title_words)
    ):
        return None
    named = sum(any(map(vocabulary.names_quantity, words)) for words in own_words)
    return "quantities" if 2 * named >= len(blocks) else "either"


def split_into_blocks(grid: Grid, missing: Codes) -> list[Block]:
    """Split the grid into blocks, at each header that stands between rows of numbers."""
    top = grid.row(0)

    def could_be_header(i: int) -> bool:
        """Whether row i repeats the first header, or has distinct words for names."""
        row = grid.row(i)
        if row == top:
            return i > 1 and (any(map(cells.is_text, row)) or cells.are_codes(row[1:]))
        words = row[1:]
        if not (words and all(map(cells.is_text, words))) or cells.is_number(row[0]):
            return False
        coded = any(cell.casefold() in missing.words for cell in words)
        return not coded and len(set(words)) == len(words) and (len(row) > 2 or row[0] == top[0])

    def next_numbers(start: int) -> int:
        """The first row from ``start`` on that is no header and has a number, or else the end."""
        for i in range(start, len(grid)):
            if any(map(cells.is_number, grid.row(i)[1:])) and grid.row(i) != top:
                return i
        return len(grid)

    def pattern_from(start: int) -> RowPattern:
        return RowPattern(map(grid.row, range(len(grid))[start:][: PatternParams.sample_rows]))

    blocks = []
    start = 0
    title = grid.title
    body = next_numbers(1)
    following = body
    pattern = pattern_from(body)
    below = pattern
    for i in filter(could_be_header, range(body + 1, len(grid) - 1)):
        if i <= body:
            continue
        row = grid.row(i)
        if row != top and pattern.values(row):
            continue
        if following <= i:
            following = next_numbers(i + 1)
            below = pattern_from(following)
        # A row of data may have only text left. A header has text above a column of numbers.
        if following == len(grid) or (row != top and below.fits(row)):
            continue
        # A line of text that is narrower than the rows below it is a title, and not their header.
        if row != top and any(
            could_be_header(k) and grid.widths[k] > len(row) for k in range(i + 1, following)
        ):
            continue
        stop = i
        while stop - 1 > start + 1 and _is_title(grid, stop - 1, pattern):
            stop -= 1
        blocks.append(Block(range(start, stop), title))
        start = i
        title = [" ".join(filter(None, grid.row(k))) for k in range(stop, i)]
        body = following
        pattern = below
    return [*blocks, Block(range(start, len(grid)), title)]


def _is_title(grid: Grid, i: int, pattern: RowPattern) -> bool:
    """Whether row i is a comment or a line of text, and not a row of the table above it."""
    row = grid.row(i)
    if re.match(r"#( |$)", row[0]):
        return True
    short = grid.spaced or sum(map(bool, row)) < max(grid.widths[0] - 1, 2)
    return short and not pattern.values(row) and any(map(cells.is_text, row))
