"""Splitting text whose columns are aligned with spaces, where a cell may hold spaces or be blank.

The *body* is the lines of data. It starts at the first line that has two or more numbers. A *span*
is a column's range of character positions, (start, stop). A *ruler* is a line of dashes or the
like, such as one that underlines the header.
"""

import re
from itertools import pairwise

import numpy as np

from pyomo_mesp.io.cells import is_number
from pyomo_mesp.io.tables.patterns import PatternParams, RowPattern


class FixedWidthParams:
    """The limits on what is recognised as a fixed-width table.

    Attributes:
        head_lines: The body must start within this many lines.
        max_line_length: A file with longer lines is taken to be rows of readings, which can be
            split at spaces.
    """

    head_lines = 50
    max_line_length = 1000


_RULER = re.compile(r"\s*[-=_]{2,}([ +|]+[-=_]+)*\s*")
_WORD = re.compile(r"\S+")

Span = tuple[int, int]


def split(lines: list[str]) -> list[list[str]] | None:
    """Split each line into its fixed-width cells, or return None if that is not the layout.

    The result is None if the columns do not line up, or if there is no ruler and splitting at
    whitespace already gives every row the same length. Otherwise it has an entry for each line: a
    title becomes one cell, and a ruler above the body becomes none.
    """
    lines = [line.rstrip().removesuffix("\x1a") for line in lines]
    head = lines[: FixedWidthParams.head_lines]
    numeric = [i for i, line in enumerate(head) if _has_two_numbers(line)]
    if not numeric:
        return None
    # A title with numbers can be mistaken for the start of the body. So prefer to start below the
    # last early line that has no numbers, which may be the header.
    wordy = [i for i, line in enumerate(head) if line and not any(map(is_number, line.split()))]
    later = next((i for i in numeric if i > max(wordy, default=-1)), numeric[0])
    later = later if 2 * len(lines[later:]) > len(lines[numeric[0] :]) else numeric[0]
    ruled = any(map(_RULER.fullmatch, head[:later]))
    if not ruled and len({len(line.split()) for line in lines[later:] if line}) == 1:
        return None
    rows = _split_from(lines, later, ruled)
    return rows if rows or later == numeric[0] else _split_from(lines, numeric[0], ruled)


def _split_from(lines: list[str], start: int, ruled: bool) -> list[list[str]] | None:
    """Split the lines as ``split`` does, at the columns of a body that starts at line ``start``."""
    above = [i for i in range(start) if lines[i] and not _RULER.fullmatch(lines[i])]
    body = [line for line in lines[start:] if line]
    if len(body) < 2 or max(map(len, body)) > FixedWidthParams.max_line_length:
        return None
    if any('"' in line or "\t" in line for line in body[: FixedWidthParams.head_lines]):
        return None
    # Without a ruler, at least half the lines must have padding. Cells of equal length between
    # single spaces line up only by chance.
    if not ruled and 2 * sum("  " in line for line in body) < len(body):
        return None
    spans = _spans(body, lines[above[-1]] if above else "")
    for a, b in spans:
        texts = [line[a:b].split() for line in body]
        # If one span holds several numbers, it covers several columns that are not aligned.
        if any(len(words) > 1 and all(map(is_number, words)) for words in texts):
            return None
    rows = [[line[a:b].strip() for a, b in spans] for line in lines]
    rows[:start] = [[line] if i in above else [] for i, line in enumerate(lines[:start])]
    pattern = RowPattern(rows[start : start + PatternParams.sample_rows])
    # The header names every column but the first, and but a last one of remarks.
    named = len(spans) - (not any(is_number(row[-1]) for row in rows[start:]))
    # Go up from the body, through any rows with few numbers and any rows of units, to the header.
    only_data = True
    while above:
        line = lines[i := above.pop()]
        row = _cut(line, spans)
        is_data = row is not None and pattern.fits(row)
        if not is_data and len(line.split()) == len(spans):
            row = line.split()
        if row is None:
            return None
        rows[i] = row
        if not is_data and all(row[1:named]):
            titles = (_cut(lines[k], spans) or [] for k in above)
            return None if any(len(pattern.values(title)) > 1 for title in titles) else rows
        only_data &= is_data
    return rows if only_data else None


def _has_two_numbers(line: str) -> bool:
    return sum(map(is_number, line.split())) >= 2


def _spans(body: list[str], header: str) -> list[Span]:
    """The span of each column. Columns are separated by positions that are blank on every line.

    Names may all have a space at the same position, as "Upper Birch" and "Cedar on Dale" do, which
    would split their column in two. So neighbouring spans of text that are always one space apart
    are merged. A first pass merges a span that is empty on some lines and starts under no word of
    the header. A second pass merges while there are more spans than the header has words.
    """
    used = np.zeros(max(map(len, body)) + 2, bool)
    for line in body:
        used[1 : len(line) + 1] |= np.frombuffer(line.encode("utf-32-le"), np.uint32) != ord(" ")
    edges = np.flatnonzero(np.diff(used)).tolist()
    spans = list(zip(edges[::2], edges[1::2], strict=True))
    word_starts = [word.start() for word in _WORD.finditer(header)]
    for second_pass in (False, True):
        for k in range(len(spans) - 1, 0, -1):
            (start, stop), (after, end) = spans[k - 1 : k + 1]
            filled = [line for line in body if line[after:end].strip()]
            one_space_apart = after == stop + 1 and not any(
                " " in (k[stop - 1], k[after]) for k in filled
            )
            both_text = not any(is_number(line[start:stop].strip()) for line in body)
            both_text &= not all(is_number(line[after:end].strip()) for line in filled)
            surplus = len(spans) > len(word_starts) > 0 if second_pass else len(filled) < len(body)
            if (
                one_space_apart
                and both_text
                and surplus
                and (second_pass or after not in word_starts)
            ):
                spans[k - 1 : k + 1] = [(start, end)]
    # A name that stands apart from the others, above no span, is that of an empty column.
    names = [name.span() for name in re.finditer(r"\S+( \S+)*", header)]
    empty = [(a, b) for a, b in names if not any(a < end and start < b for start, end in spans)]
    return sorted(spans + empty) if len(spans + empty) == len(names) else spans


def _cut(line: str, spans: list[Span]) -> list[str] | None:
    """The cells of a line above the body, or None if one of its words covers two columns.

    Each word goes to the column below it, or to the nearest.
    """
    borders = [(stop + start) / 2 for (_, stop), (start, _) in pairwise(spans)]
    names: list[list[str]] = [[] for _ in spans]
    for word in _WORD.finditer(line):
        over = [k for k, (a, b) in enumerate(spans) if word.start() < b and a < word.end()]
        if over[1:]:
            return None
        names[over[0] if over else int(np.searchsorted(borders, word.start() - 1))].append(word[0])
    return [" ".join(words) for words in names]
