"""What one cell holds: a number, a gap or a label."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from difflib import get_close_matches

import numpy as np

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

FORMULA_STARTS = ("=", "+", "-", "@")
MISSING = frozenset(
    ["", "na", "n.a.", "n.a", "n/a", "#n/a", "nan", "<na>", "nat", "null", "none", "-", "--", "."]
)

_NUMBER = {
    point: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?:[{point}]\d*)?"
        rf"|(?:\d+(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+|[dD][-+]\d+)?)"
    )
    for point, group in (".,", ",.")
}
# A quick test that every number passes, and that words and most dates fail.
_EITHER = re.compile(r"[-+]?[\d.,' ]+(?:[eEdD][-+]?\d+)?")
_PLAIN = {
    point: str.maketrans({point: ".", "d": "e", "D": "e"} | dict.fromkeys(group + " '’"))
    for point, group in (".,", ",.")
}
# As in NOAA's hourly files. Read with a decimal comma, the code would become a digit.
_WITH_QUALITY = re.compile(r"([-+]\d{4}|\d{5}),[0-9A-Z]")
# Words for a reading that was taken, and was too small or too large to be given.
_CENSORED = re.compile(r"t|tr|trace|bdl|b?ql|[bl]?lo[dq]|n\.?d\.?|calm|inf(inity)?|true|false")


def clean(cell: str) -> str:
    """A cell without padding, in composed Unicode, and without the quote that guards a formula."""
    cell = unicodedata.normalize("NFC", cell).strip().strip("\0\ufeff\u200b")
    return cell[1:] if cell[:1] == "'" and cell[1:2] in FORMULA_STARTS else cell


def number(cell: str, decimal: str) -> float | None:
    """The finite number in a cell, NaN if it marks a gap, and None for anything else."""
    if cell.lower() in MISSING:
        return math.nan
    if not cell.isascii():
        # NFKC would also turn the footnote mark in 12² into a digit.
        cell = re.sub(r"[\xa0\u2009\u202f]", " ", cell).replace("−", "-")
        cell = re.sub("[！-～]", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    value = float(cell.translate(_PLAIN[decimal]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    if cell.isascii() and not _EITHER.fullmatch(cell):
        return False
    return not is_missing(cell) and (number(cell, ".") is not None or number(cell, ",") is not None)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def are_codes(cells: Sequence[str]) -> bool:
    """Whether cells could be station numbers: all digits, and all different."""
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def are_names(cells: Sequence[str]) -> bool:
    """Whether cells read as a header: some text, and no numbers but station numbers."""
    return any(map(is_text, cells)) and all(c.isdecimal() or not is_number(c) for c in cells)


def is_counter(cells: Sequence[str]) -> bool:
    """Whether cells are the row numbers that pandas or R write."""
    return any(all(c == str(i) for i, c in enumerate(cells, first)) for first in (0, 1))


def is_padded(cell: str) -> bool:
    """Whether zeros lead a whole number, as they do a code or a part of a date."""
    return cell.isdecimal() and len(cell) > 1 and cell[0] == "0"


def may_mark_gap(cell: Hashable) -> bool:
    """Whether a cell that is no number could stand for none, unlike <0.1, 12* or "trace"."""
    if not isinstance(cell, str) or _CENSORED.fullmatch(cell.lower().lstrip("+-")):
        return False
    return len(cell) <= 40 and not re.search(r"[<>≤≥\d]", cell.replace("#DIV/0!", ""))


def is_marked_number(cell: str) -> bool:
    """Whether a cell is a reading with something attached, as 16.5], <0.1 and 2.5 mm are."""
    marks = r"[][(){}<>≤≥~*%$€£\s]"
    return not is_number(cell) and bool(
        re.fullmatch(rf"{marks}*[-+]?(\d+{marks}*|\d*[.,]\d+{marks}*[^\d.,]{{0,5}})", cell)
    )


def quickly(cells: list[str], decimal: str) -> Array | None:
    """The cells' numbers, if all are plain ones or empty."""
    # Python's float accepts 1_000 and inf, which ``number`` refuses.
    text = "\x1f".join([cell or "nan" for cell in cells])
    if "_" not in text and (decimal == "." or "." not in text):
        with suppress(ValueError):
            values = np.array(text.replace(decimal, ".").split("\x1f"), dtype=float)
            return None if np.isinf(values).any() else values
    return None


def refusal(cell: str, decimal: str) -> str:
    """Why a cell is not a number, and the mend."""
    mend = "Correct it, or delete the row if it holds units or notes"
    if decimal == "." and _WITH_QUALITY.fullmatch(cell):
        mend = "It looks like a reading and its quality code. Split the column at the comma"
    elif is_number(cell):
        other = option("decimal", "," if decimal == "." else ".")
        mend = f"The decimal mark was taken to be {decimal!r}: correct it, or pass {other}"
    elif sign := currency_sign(cell):
        mend = f"Remove the currency sign {sign}"
    return f"{cell[:40]!r} is not a number. {mend}."


def match(names: Iterable[Hashable], labels: Sequence[Hashable]) -> list[int | None]:
    """The position of each name among the labels, forgiving case and R's ``make.names``."""
    if not (names := list(names)):
        return []
    exact = {clean(str(label)): i for i, label in enumerate(labels)}
    if all(str(name) in exact for name in names):
        return [exact[str(name)] for name in names]
    loose: dict[str, int | None] = {}
    for label, i in exact.items():
        for key in {
            label.casefold(),
            re.sub(r"^(?=\d)", "x", re.sub(r"\W", ".", label.casefold())),
        }:
            loose[key] = None if key in loose else i
    return [exact.get(str(name), loose.get(str(name).casefold())) for name in names]


def suggest(name: Hashable, labels: Sequence[Hashable]) -> str:
    """A sentence for a name that is no label: the closest label, or else the first few."""
    folded = {str(label).casefold(): label for label in labels}
    # One number is no misspelling of another, unless zeros lead it.
    if (text := str(name).casefold()).isdecimal():
        close = [key for key in folded if key.lstrip("0") == text.lstrip("0")]
    else:
        close = get_close_matches(text, list(folded), n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Its labels are {listing(labels)}."


def currency_sign(cell: str) -> str | None:
    """The sign in an amount such as $3,500."""
    signs = (c for c in cell if unicodedata.category(c) == "Sc")
    sign = next(signs, None)
    return sign if sign and is_number(cell.replace(sign, "").strip()) else None


def check_labels(labels: Sequence[Hashable]) -> list[Hashable]:
    for i, label in enumerate(labels, 1):
        if str(label) == "" or (not isinstance(label, str) and is_missing(str(label))):
            raise InvalidInputError(f"Variable {i} of {len(labels)} has no label. Give it one.")
    for label, count in Counter(labels).items():
        if count > 1:
            raise InvalidInputError(f"There is a duplicate label, {label!r}. Make them unique.")
    return list(labels)
