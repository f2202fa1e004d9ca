"""Reading a text file as a grid of cells, after detecting its encoding and its separator."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from charset_normalizer import from_bytes

from pyomo_mesp.io.cells import is_missing, is_number, is_padded, number
from pyomo_mesp.io.formats import fixed_width
from pyomo_mesp.io.tables.grid import Grid
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, option


class TextParams:
    """How strictly the encoding of a text file is judged.

    Attributes:
        most_mess: charset-normalizer rejects an encoding whose text scores this much for looking
            garbled. Its default of 0.2 suits prose. A table has so few letters that one name such
            as Pääjärvi can exceed that. Near 2, other text starts to pass as UTF-16.
    """

    most_mess = 1.0


# The encodings that are recognised without the user's help.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# A line to skip before the table: a blank line, a comment, or a Markdown code fence.
_PREAMBLE = re.compile(r"\s*$|[#%]+(\s|$)|[#%][^,;\t]*$|```")


def read_text(
    path: Path,
    encoding: str | None,
    decimal: str | None,
    rows: int | None = None,
    aligned: bool = False,
) -> Grid:
    """Read a text file as a grid of cells.

    An ``encoding`` or ``decimal`` mark of None is detected. ``rows`` limits how many rows of
    delimited text are parsed. With ``aligned``, the text may also be recognised as columns of fixed
    widths. Comments above the table become the grid's title.
    """
    data = path.read_bytes()
    notes: list[str] = []
    guessed = encoding is None
    encoding = _encoding(data, encoding)
    if guessed and encoding == "cp1252":
        notes.append(
            "The file is not UTF-8, and was read as Western European (cp1252). If its labels "
            f"look wrong, name the encoding, as in {option('encoding', 'cp1250')}."
        )
    try:
        lines = io.TextIOWrapper(io.BytesIO(data), encoding)
        comments = []
        first = ""
        for line in lines:
            if not _PREAMBLE.match(line):
                first = line
                break
            comments.append(line.strip())
        skipped = len(comments)
        head = [first, *islice(lines, 60)]
        # Excel lets a first line such as "sep=;" declare the separator.
        if declared := re.fullmatch(r'"?sep=([^"\n])"?\s*', first):
            separator = declared[1]
            head[0] = "\n"
        else:
            separator = _find_separator(head, decimal)
            # A matrix is read whole and not aligned, and its rows may well differ in length.
            if separator == "," and decimal is None and (aligned or rows):
                _refuse_split_numbers(head)
        text: Iterable[str] = chain(head, lines)
        cells = None
        if aligned and separator == " " and _has_one_column(head):
            separator = "\t"
        elif aligned and separator == " ":
            cells = fixed_width.split(text := list(text))
        if cells is None:
            grid = Grid(islice(_split(text, separator, skipped), rows), separator, decimal)
        else:
            notes.append("Read it as columns of fixed widths.")
            grid = Grid(enumerate(cells, skipped + 1), "\t", decimal)
            grid.aligned = True
    except (LookupError, UnicodeError) as error:
        raise InvalidInputError(
            f"Cannot read the text as {encoding!r} ({error}). Name its encoding, as in "
            f"{option('encoding', 'cp1252')}."
        ) from None
    grid.notes[:0] = notes
    grid.encoding = encoding
    grid.options["encoding"] = encoding
    if comments := [comment for comment in comments if comment]:
        grid.comment = "" if grid.title else comments[-1].lstrip("#% ")
        grid.title[:0] = comments
        grid.notes.append(f"Skipped {counted(len(comments), 'line')} of comments at the top.")
    return grid


def _encoding(data: bytes, given: str | None) -> str:
    """The encoding that a byte-order mark shows, or else the ``given`` one, or else a guess."""
    matches = from_bytes(
        data, threshold=TextParams.most_mess, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    # Nearly any bytes are valid cp1252, so it is the last choice.
    match = min(matches, key=lambda match: match.encoding == "cp1252", default=None)
    if given is not None and not (match and match.bom):
        return str(given)
    if match is None:
        raise InvalidInputError(
            "This is not UTF-8 text. If it is text, save it as UTF-8 or name its encoding, as in "
            f"{option('encoding', 'cp1252')}."
        )
    return match.encoding.replace("_", "-") + "-sig" * (match.bom and match.encoding == "utf_8")


def _refuse_split_numbers(head: list[str]) -> None:
    """Raise an error if lines such as 12,5 seem to be one column of numbers with decimal commas.

    They could also be two columns of whole numbers. So there must be another sign of one column: a
    header or a number without a comma, or a zero after the comma as in 12,05.
    """
    lines = [line.strip() for line in head]
    start = next((i for i, line in enumerate(lines) if is_number(line)), len(lines))
    body = [line for line in lines[start:] if not is_missing(line)]
    above = [line for line in lines[:start] if line][-1:]
    if not body or any("," in line for line in above) or any(number(k, ",") is None for k in body):
        return
    decimals = [line.partition(",")[2] for line in body]
    has_header = start > 0 and bool(lines[start - 1])
    if any(decimals) and (has_header or not all(decimals) or any(map(is_padded, decimals))):
        raise InvalidInputError(
            f"{next(line for line in body if ',' in line)!r} may be one number or two. If the "
            f"comma is a decimal mark, pass {option('decimal', ',')}. If it separates two "
            f"columns, pass {option('decimal', '.')}."
        )


def _has_one_column(head: list[str]) -> bool:
    """Whether the later half of these lines are single words, so that spaces separate nothing."""
    words = [len(line.split()) for line in head if line.strip()]
    return set(words[(len(words) + 1) // 2 :]) == {1}


def _find_separator(head: list[str], decimal: str | None) -> str:
    """Guess the separator from a file's first lines. A result of " " means any whitespace.

    The candidates are the tab, semicolon, bar and comma that occur in at least half the lines. The
    one that leaves the most digits in cells that are valid numbers wins. If there is none, or the
    only one is a comma that seems to be the decimal mark, the result is " ".
    """
    lines = [re.sub(r'"[^"]*"', "q", line[:2000]).strip("\n") for line in head if line.strip()]
    # Use only the second half of the lines, which is below any title.
    lines = lines[len(lines) // 2 :]

    def digits(separator: str) -> int:
        """How many digits are in cells that are numbers, if the lines are split at this mark."""
        cells = (cell.strip() for line in lines for cell in line.split(separator))
        return sum(sum(map(str.isdecimal, cell)) for cell in cells if is_number(cell))

    def spaced(line: str) -> bool:
        """Whether a line is two or more numbers between spaces, perhaps after a label."""
        words = line.split()[: 20 if len(line) == 2000 else None]
        numbers = [is_number(word) and not word.endswith(",") for word in words]
        return sum(numbers) > 1 and all(numbers[1:])

    found = [mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) >= len(lines)]
    if found == [","] and (
        all(map(spaced, lines)) or (decimal == "," and not any('"' in line for line in head))
    ):
        return " "
    return max(found, key=digits, default=" ")


def _split(lines: Iterable[str], separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number in the file, and its cells. Quoted cells are kept whole.

    ``skipped`` is how many of the file's lines come before ``lines``.
    """
    # Ignore Markdown code fences, which get copied along with a table, and DOS's end-of-file mark
    # ^Z.
    lines = ("\n" if line.startswith(("```", "\x1a")) else line for line in lines)
    if separator == " ":
        for i, line in enumerate(lines, skipped + 1):
            if '"' in line:
                yield i, [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', line)]
            else:
                yield i, line.split()
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = skipped + 1
    try:
        for cells in reader:
            # A cell that spans lines, with a separator after the line break, is taken as a sign of
            # an unclosed quote that has absorbed the following rows.
            if skipped + reader.line_num > start and any(
                separator in cell.partition("\n")[2] for cell in cells
            ):
                raise csv.Error("a cell runs on into the next row")
            yield start, cells
            start = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InvalidInputError(f"Line {start}: {error}. Look for an unclosed quote.") from None
