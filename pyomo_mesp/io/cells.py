"""Classifying and parsing the text of table cells, and matching names to labels.

A cell is a number, a *gap* (a missing value, written as one of ``MISSING``), or other text.
``decimal`` is a file's decimal mark, "." or ",". A *label* names a variable, such as a station.
"""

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

# A spreadsheet treats a cell that starts with one of these characters as a formula.
FORMULA_STARTS = ("=", "+", "-", "@")
MISSING = frozenset(
    ["", "na", "n.a.", "n.a", "n/a", "#n/a", "nan", "<na>", "nat", "null", "none", "-", "--", "."]
)

# For each decimal mark, the pattern of a number. It may have thousands separators, or an exponent
# written with e or with Fortran's d.
_NUMBER = {
    point: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?:[{point}]\d*)?"
        rf"|(?:\d+(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+|[dD][-+]\d+)?)"
    )
    for point, group in (".,", ",.")
}
# A cheap first test. Every ASCII number matches it, whatever its decimal mark, but words and most
# dates do not.
_MAYBE_NUMBER = re.compile(r"[-+]?[\d.,' ]+(?:[eEdD][-+]?\d+)?")
# For each decimal mark, the translation that turns a number into a form that float() accepts.
_TO_PYTHON_FLOAT = {
    point: str.maketrans({point: ".", "d": "e", "D": "e"} | dict.fromkeys(group + " '’"))
    for point, group in (".,", ",.")
}
# A reading followed by a comma and a quality code, as in NOAA's hourly files. The error message
# must not suggest a decimal comma for it, because the code would then become a digit of the
# reading.
_WITH_QUALITY = re.compile(r"([-+]\d{4}|\d{5}),[0-9A-Z]")
# Words for a reading that was taken, and was too small or too large to be given.
_CENSORED = re.compile(r"t|tr|trace|bdl|b?ql|[bl]?lo[dq]|n\.?d\.?|calm|inf(inity)?|true|false")


def clean(cell: str) -> str:
    """Strip a cell's padding and invisible marks, and normalise its Unicode to NFC.

    A leading apostrophe is removed too, if it is there to keep a spreadsheet from treating the text
    as a formula.
    """
    cell = unicodedata.normalize("NFC", cell).strip().strip("\0\ufeff\u200b")
    return cell[1:] if cell[:1] == "'" and cell[1:2] in FORMULA_STARTS else cell


def without_accents(text: str) -> str:
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))
    return unicodedata.normalize("NFC", bare)


def number(cell: str, decimal: str) -> float | None:
    """The finite number in a cell, NaN if it marks a gap, and None for anything else."""
    if cell.lower() in MISSING:
        return math.nan
    if not cell.isascii():
        # Convert special spaces, the Unicode minus and full-width characters to ASCII. Applying
        # NFKC to the whole cell would also turn the footnote mark in 12² into a digit.
        cell = re.sub(
            r"[\xa0\u2009\u202f！-～]", lambda found: unicodedata.normalize("NFKC", found[0]), cell
        ).replace("−", "-")
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PYTHON_FLOAT[decimal]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    if cell.isascii() and not _MAYBE_NUMBER.fullmatch(cell):
        return False
    return not is_missing(cell) and (number(cell, ".") is not None or number(cell, ",") is not None)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number nor a gap."""
    return not is_missing(cell) and not is_number(cell)


def are_codes(cells: Sequence[str]) -> bool:
    """Whether cells could be station numbers: all digits, and all different."""
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def are_names(cells: Sequence[str]) -> bool:
    """Whether cells could be a header row: some are text, and any numbers are digits only.

    Numbers that are digits only are allowed because they may identify stations.
    """
    return any(map(is_text, cells)) and all(c.isdecimal() or not is_number(c) for c in cells)


def is_counter(cells: Sequence[str]) -> bool:
    """Whether cells count up from 0 or from 1, like the row numbers that pandas and R write."""
    return any(all(c == str(i) for i, c in enumerate(cells, first)) for first in (0, 1))


def is_padded(cell: str) -> bool:
    """Whether a cell is a whole number with a leading zero, as in the code 007 or the month 03."""
    return cell.isdecimal() and len(cell) > 1 and cell[0] == "0"


def may_mark_gap(cell: Hashable) -> bool:
    """Whether a cell that is not a number could be the file's own word for a missing reading.

    Cells such as <0.1, 12* or "trace" could not, because they show that a reading was taken. Nor
    could other text with a digit (except #DIV/0!), or with over 40 characters.
    """
    if not isinstance(cell, str) or _CENSORED.fullmatch(cell.lower().lstrip("+-")):
        return False
    return len(cell) <= 40 and not re.search(r"[<>≤≥\d]", cell.replace("#DIV/0!", ""))


def is_censored(cell: str) -> bool:
    """Whether a cell says only that a reading was small or large, as "trace" and <0.1 do.

    The words "true" and "false" count too, and "inf" does not.
    """
    bounded = cell[:1] in "<>≤≥" and is_number(cell[1:].lstrip("= "))
    return bounded or (bool(_CENSORED.fullmatch(cell.lower())) and cell[:3].lower() != "inf")


def is_marked_number(cell: str) -> bool:
    """Whether a cell is a number with a mark or a unit attached, such as 16.5], <0.1 or 2.5 mm.

    A unit counts only after a number with a decimal mark, so 2 mm does not pass.
    """
    marks = r"[][(){}<>≤≥~*%$€£\s]"
    return not is_number(cell) and bool(
        re.fullmatch(rf"{marks}*[-+]?(\d+{marks}*|\d*[.,]\d+{marks}*[^\d.,]{{0,5}})", cell)
    )


def parse_plain_numbers(cells: list[str], decimal: str) -> Array | None:
    """Parse many cells at once, with NaN for the empty ones. This is a fast path for ``number``.

    Returns None if any cell is not a plain finite number, empty or "nan". The caller must then
    parse the cells one by one.
    """
    # Python's float accepts 1_000 and inf, which ``number`` refuses.
    text = "\x1f".join([cell or "nan" for cell in cells])
    if "_" not in text and (decimal == "." or "." not in text):
        with suppress(ValueError):
            values = np.array(text.replace(decimal, ".").split("\x1f"), dtype=float)
            return None if np.isinf(values).any() else values
    return None


def not_a_number_message(cell: str, decimal: str) -> str:
    """The text of an error that says that a cell is not a number, and how to correct it."""
    advice = "Correct it, or delete the row if it holds units or notes"
    if decimal == "." and _WITH_QUALITY.fullmatch(cell):
        advice = "It looks like a reading and its quality code. Split the column at the comma"
    elif is_number(cell):
        other = option("decimal", "," if decimal == "." else ".")
        advice = f"The decimal mark was taken to be {decimal!r}: correct it, or pass {other}"
    elif sign := currency_sign(cell):
        advice = f"Remove the currency sign {sign}"
    return f"{cell[:40]!r} is not a number. {advice}."


def label_key(label: Hashable) -> str:
    """A label without its case, extra spaces, final punctuation or, if it is digits, leading zeros.

    Labels with the same key probably name the same thing. A spreadsheet turns 007 into 7.
    """
    key = " ".join(unicodedata.normalize("NFKC", str(label)).casefold().rstrip(".,;").split())
    return key.lstrip("0") or "0" if key.isdecimal() else key


def match(names: Iterable[Hashable], labels: Sequence[Hashable]) -> list[int | None]:
    """The position of each name among the labels, or None for a name that matches none.

    An exact match comes first. Otherwise a name matches a label with the same ``label_key``, or the
    label as R's ``make.names`` rewrites it, such as X1.a for 1-a. Only one label may fit in that
    way. Nor is one label given to two all-digit names that differ in their leading zeros.
    """
    if not (names := list(names)):
        return []
    exact = {clean(str(label)): i for i, label in enumerate(labels)}
    if all(str(name) in exact for name in names):
        return [exact[str(name)] for name in names]
    loose: dict[str, int | None] = {}
    for label, i in exact.items():
        as_in_r = re.sub(r"^(?=\d)", "x", re.sub(r"\W", ".", label.casefold()))
        for key in {label_key(label), label_key(as_in_r)}:
            loose[key] = None if key in loose else i
    texts = [str(name) for name in names]
    for key, count in Counter(label_key(text) for text in set(texts) if text.isdecimal()).items():
        if count > 1:
            loose[key] = None
    return [exact.get(text, loose.get(label_key(text))) for text in texts]


def suggest(name: Hashable, labels: Sequence[Hashable]) -> str:
    """A hint for a name that matches no label: the closest label, or else a list of the labels."""
    folded = {str(label).casefold(): label for label in labels}
    text = str(name).casefold()
    # Similar numbers are not misspellings of each other.
    close = [] if text.isdecimal() else get_close_matches(text, list(folded), n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Its labels are {listing(labels)}."


def currency_sign(cell: str) -> str | None:
    """The currency sign in an amount such as $3,500, or None if the cell is not such an amount."""
    signs = (c for c in cell if unicodedata.category(c) == "Sc")
    sign = next(signs, None)
    return sign if sign and is_number(cell.replace(sign, "").strip()) else None


def check_labels(labels: Sequence[Hashable]) -> list[Hashable]:
    """Return the labels as a list, refusing any that is empty, missing or repeated."""
    for i, label in enumerate(labels, 1):
        if str(label) == "" or (not isinstance(label, str) and is_missing(str(label))):
            raise InvalidInputError(f"Variable {i} of {len(labels)} has no label. Give it one.")
    for label, count in Counter(labels).items():
        if count > 1:
            raise InvalidInputError(f"There is a duplicate label, {label!r}. Make them unique.")
    return list(labels)
