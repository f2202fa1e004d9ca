"""Lists whose columns are aligned with spaces, where a cell may hold spaces or be blank."""

import re
from itertools import pairwise

import numpy as np

from pyomo_mesp.io.cells import is_number

_RULER = re.compile(r"\s*[-=_]{2,}([ +|]+[-=_]+)*\s*")
# The table starts within this many lines.
_HEAD = 50
# A wider line is a row of readings, which never needs this.
_WIDEST = 1000

Span = tuple[int, int]


def split(lines: list[str]) -> list[list[str]] | None:
    """The cells of each line, if splitting at spaces would not do and the columns line up."""
    lines = [line.rstrip().removesuffix("\x1a") for line in lines]
    head = lines[:_HEAD]
    start = next((i for i, line in enumerate(head) if _has_figures(line)), None)
    if start is None:
        return None
    above = [i for i in range(start) if head[i] and not _RULER.fullmatch(head[i])]
    body = [line for line in lines[start:] if line]
    # A title may have figures too, above a header that has none.
    worded = [i for i, line in enumerate(head) if line and not any(map(is_number, line.split()))]
    below = [line for line in lines[max([start - 1, *worded]) + 1 :] if line]
    counts = {len(line.split()) for line in (below if len(below) > len(body) / 2 else body)}
    ruled = any(map(_RULER.fullmatch, head[:start]))
    if (len(counts) == 1 and not ruled) or len(body) < 2 or max(map(len, body)) > _WIDEST:
        return None
    if any('"' in line or "\t" in line for line in body[:_HEAD]):
        return None
    # Cells of one length between single spaces line up by chance.
    if not ruled and 2 * sum("  " in line for line in body) < len(body):
        return None
    header = head[above[-1]] if above else ""
    spans = _spans(body, header)
    for a, b in spans:
        texts = [line[a:b].split() for line in body]
        # Columns of numbers that run into each other are not aligned.
        if any(len(words) > 1 and all(map(is_number, words)) for words in texts):
            return None
    rows = [[line[a:b].strip() for a, b in spans] for line in lines]
    rows[:start] = [[line] if i in above else [] for i, line in enumerate(lines[:start])]
    if header:
        if (names := _names(header, spans)) is None:
            return None
        rows[above[-1]] = names
    return rows


def _has_figures(line: str) -> bool:
    return sum(map(is_number, line.split())) >= 2


def _spans(body: list[str], header: str) -> list[Span]:
    """The stretches between the gutters, which are blank on every line."""
    used = np.zeros(max(map(len, body)) + 2, bool)
    for line in body:
        used[1 : len(line) + 1] |= np.frombuffer(line.encode("utf-32-le"), np.uint32) != ord(" ")
    edges = np.flatnonzero(np.diff(used)).tolist()
    spans = list(zip(edges[::2], edges[1::2], strict=True))
    words = [word.start() for word in re.finditer(r"\S+", header)]
    for counting in (False, True):
        for k in range(len(spans) - 1, 0, -1):
            (start, stop), (after, end) = spans[k - 1 : k + 1]
            filled = [line for line in body if line[after:end].strip()]
            # Names may all have a space in one place, as Upper Birch and Cedar on Dale do.
            runs_on = after == stop + 1 and not any(" " in (k[stop - 1], k[after]) for k in filled)
            wordy = not any(is_number(line[start:stop].strip()) for line in body)
            wordy &= not all(is_number(line[after:end].strip()) for line in filled)
            spare = len(spans) > len(words) > 0 if counting else len(filled) < len(body)
            if runs_on and wordy and spare and (counting or after not in words):
                spans[k - 1 : k + 1] = [(start, end)]
    return spans


def _names(header: str, spans: list[Span]) -> list[str] | None:
    """A word for each column, or else the words that stand above each."""
    if len(header.split()) == len(spans):
        return header.split()
    borders = [(stop + start) / 2 for (_, stop), (start, _) in pairwise(spans)]
    names: list[list[str]] = [[] for _ in spans]
    for word in re.finditer(r"\S+", header):
        over = [k for k, (a, b) in enumerate(spans) if word.start() < b and a < word.end()]
        if over[1:]:
            return None
        names[over[0] if over else int(np.searchsorted(borders, word.start() - 1))].append(word[0])
    return [" ".join(words) for words in names] if all(names[1:]) else None
