"""Tables that stand one below another in a file: which to read, or whether to join them."""

import re
from typing import Literal, NamedTuple

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import dates, vocabulary
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option

# Loggers write up to this many rows of units and methods below the names.
MOST_UNIT_ROWS = 3


class Block(NamedTuple):
    """The rows of a table, from its header on, and the lines of text above it."""

    rows: range
    title: list[str]


def wanted(grid: Grid, number: int | None, missing: Codes, readings: bool) -> list[Block]:
    """The table to read, or the several that are parts of one."""
    blocks = _stacked(grid, missing)
    if number is not None and not 1 <= number <= len(blocks):
        raise InvalidInputError(f"There is no table {number}: the file has {len(blocks)}.")
    if len(blocks) == 1:
        return blocks
    if number is None:
        # A row or two under a header of their own are details of the export.
        tops = [_folded(grid, block.rows[0]) for block in blocks]
        real = [
            b for b, top in zip(blocks, tops, strict=True) if len(b.rows) > 3 or tops.count(top) > 1
        ] or blocks
        dated = [b for b in real if any(map(dates.is_date, grid.row(b.rows[-1])))]
        real = dated if readings and len(dated) == 1 else real
        if real[1:] and _are_parts(grid, real, readings):
            return real
        number = blocks.index(real[0]) + 1
        if real[1:] and not (readings and _titled(grid, real) == "quantities"):
            starts = ", ".join(str(grid.line(block.rows[0])) for block in real[:6])
            raise InvalidInputError(
                f"The file has {len(real)} tables, which start on the lines {starts}. Choose one, "
                f"as in {option('table', number)}."
            )
    rows = blocks[number - 1].rows
    other = number % len(blocks) + 1
    grid.notes.append(
        f"The file has {len(blocks)} tables. Read only the one from {grid.place(rows[0]).lower()} "
        f"to {grid.place(rows[-1]).lower()}; {option('table', other)} reads another."
    )
    return [blocks[number - 1]]


def titles(blocks: list[Block]) -> list[str]:
    """The first line above each block that tells it from the others, or else its number."""
    for k in range(min(len(block.title) for block in blocks), 0, -1):
        if len(set(lines := [block.title[-k].lstrip("#% ") for block in blocks])) == len(blocks):
            return lines
    return [str(k) for k in range(1, len(blocks) + 1)]


def _folded(grid: Grid, i: int) -> list[str]:
    return [cell.casefold() for cell in grid.row(i)]


def _are_parts(grid: Grid, blocks: list[Block], readings: bool) -> bool:
    """Whether the blocks continue one another, or each is a station's."""
    tops = [_folded(grid, block.rows[0]) for block in blocks]
    same = all(top == tops[0] for top in tops)
    firsts = [grid.row(i)[0] for block in blocks for i in block.rows[1:]]
    repeated = len(set(firsts)) <= 0.9 * len(firsts)
    if readings and (kind := _titled(grid, blocks)):
        # Blocks for the same dates are joined, so that the layout's question has both readings.
        dated = dates.is_date(firsts[0]) or dates.is_packed_date(firsts[0])
        timed = dated or vocabulary.date_part(tops[0][0])
        shared = set.intersection(*(set(top[1:]) for top in tops))
        return kind == "either" and bool(repeated and timed and shared)
    if same and not repeated:
        return True
    if not readings:
        return same and not any(block.title for block in blocks[1:])
    return bool(set.intersection(*map(set, tops)))


def _titled(grid: Grid, blocks: list[Block]) -> Literal["quantities", "either"] | None:
    """What the titles name, if the columns could be stations. "either" may also be stations."""
    top = grid.row(blocks[0].rows[0])
    last = grid.row(blocks[0].rows[-1])
    depth = min(len(block.title) for block in blocks[1:])
    if not depth or sum(map(cells.is_number, last[1:])) < 2:
        return None
    if any(vocabulary.names_stations(k) or vocabulary.names_quantity(k) for k in top):
        return None
    lines = [" ".join(block.title[-depth:]) for block in blocks]
    if all(re.fullmatch(r"\W*(\w+ table|table \d+)\W*", k, re.IGNORECASE) for k in lines[1:]):
        return "quantities"
    # Titles that differ only in a date name periods. Digits are a part of NO2.
    said = [set(re.findall(r"[^\W\d_]\w*", line.casefold())) for line in lines]
    own = [[k for k in words - set.intersection(*said) if not dates.is_month(k)] for words in said]
    if not any(own[1:]) or any(vocabulary.names_stations(k) for k in set.intersection(*said)):
        return None
    named = sum(any(map(vocabulary.names_quantity, words)) for words in own)
    return "quantities" if 2 * named >= len(blocks) else "either"


def _stacked(grid: Grid, missing: Codes) -> list[Block]:
    top = grid.row(0)

    def is_header(i: int) -> bool:
        row = grid.row(i)
        if row == top:
            return i > 1 and (any(map(cells.is_text, row)) or cells.are_codes(row[1:]))
        if cells.is_number(row[-1]):
            return False
        words = [cell for cell in row[1:] if cell.casefold() not in missing.words]
        distinct = len(set(words)) == len(row) - 1 > 0 and all(map(cells.is_text, words))
        if len(row) == 2:
            return distinct and row[0] == top[0] and cells.is_text(row[0]) and _is_named(top)
        return distinct and not dates.is_date(row[0]) and not cells.is_number(row[0])

    def has_numbers(i: int) -> bool:
        return any(map(cells.is_number, grid.row(i)[1:])) and not is_header(i)

    def is_followed(i: int) -> bool:
        """Whether numbers come next, or after rows of units that are like the first table's."""
        units = first - 1 if first - 1 <= MOST_UNIT_ROWS and grid.row(i)[0] == top[0] else 0
        return any(map(has_numbers, range(i + 1, min(i + 2 + units, len(grid)))))

    first = next(filter(has_numbers, range(1, len(grid))), len(grid))
    blocks = []
    start = 0
    title = grid.title
    body = first
    for i in range(first + 1, len(grid) - 1):
        if i > body and is_header(i) and is_followed(i):
            stop = i
            while stop - 1 > start + 1 and _is_title(grid, stop - 1):
                stop -= 1
            blocks.append(Block(range(start, stop), title))
            start = i
            title = [" ".join(filter(None, grid.row(k))) for k in range(stop, i)]
            body = next(filter(has_numbers, range(i + 1, len(grid))))
    return [*blocks, Block(range(start, len(grid)), title)]


def _is_named(row: list[str]) -> bool:
    return not any(map(cells.is_number, row))


def _is_title(grid: Grid, i: int) -> bool:
    row = [cell for cell in grid.row(i) if cell]
    if row[0].startswith("# ") or row[0] == "#":
        return True
    wordy = 2 * sum(map(cells.is_text, row)) >= len(row)
    return (
        wordy
        and not dates.is_date(row[0])
        and (grid.spaced or len(row) < max(grid.widths[0] - 1, 2))
    )
