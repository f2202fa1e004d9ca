"""The functions that turn the text of a flag's argument into its value, as argparse's types."""

import csv
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def _number(kind: type, least: float, wanted: str) -> Callable[[str], Any]:
    """Make an argparse type that accepts a finite int or float of at least ``least``.

    ``wanted`` describes such a number in the error message.
    """

    def convert(text: str) -> Any:
        with suppress(ValueError):
            if least <= (value := kind(text)) < math.inf:
                return value
        raise ArgumentTypeError(f"expected {wanted}, not {text!r}")

    return convert


count = _number(int, 0, "a whole number, 0 or more")
positive_int = _number(int, 1, "a whole number, 1 or more")
amount = _number(float, 0, "a number, 0 or more")
positive = _number(float, math.ulp(0), "a positive number")
fraction = _number(float, 0, "auto, or a number from 0 to 1")


def nonempty(text: str) -> str:
    # An unset shell variable gives an empty argument, which must not be mistaken for an absent
    # flag.
    if not text.strip():
        raise ArgumentTypeError("it is empty")
    return text


def repeats(text: str) -> int | str:
    """Parse ``--repeats``: a whole number of at least 1, or else the name of a column."""
    return positive_int(text) if re.fullmatch(r"[-+.,\d\s]*", text) else text


def sizes(text: str) -> list[range]:
    """Parse a sweep's sizes, such as ``3,5,8`` or ``5:40:5``, into a range for each part.

    A part FIRST:LAST:STEP includes LAST. The ranges are not expanded, because they may be huge.
    """
    ranges = []
    for part in text.split(","):
        found = re.fullmatch(r"(\d{1,18})(?::(\d{1,18})(?::(0*[1-9]\d{0,17}))?)?", part.strip())
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise ArgumentTypeError(f"expected sizes such as 3,5,8 or 5:40:5, not {text!r}")
        ranges.append(range(int(found[1]), int(found[2] or found[1]) + 1, int(found[3] or 1)))
    return ranges


def size_range(text: str) -> int | tuple[int, int | None]:
    """Parse ``-s``: one size, or a pair (least, most) from ``LEAST:MOST`` or ``any``.

    An omitted least is 0, and an omitted most is None. ``any`` omits both.
    """
    if found := re.fullmatch(r"(\d{0,18}):(\d{0,18})|any", text.strip()):
        return int(found[1] or 0), int(found[2]) if found[2] else None
    return count(text)


def name_list(text: str) -> list[str]:
    """Split names at commas. A name that contains a comma must be in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def condition(text: str) -> tuple[str, str]:
    """Parse an argument COLUMN=VALUE of ``--where`` into the pair (column, value)."""
    column, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"expected COLUMN=VALUE, not {text!r}")
    return column.strip(), value


def raster(text: str) -> tuple[str, str]:
    """Parse an argument NAME=FILE of ``--raster`` into the pair (name, path)."""
    name, _, path = text.partition("=")
    if not (name.strip() and path):
        raise ArgumentTypeError(f"expected NAME=FILE, not {text!r}")
    return name.strip(), path


def noise(text: str) -> float | str:
    """Parse ``--noise``: a variance, or else the name of a column."""
    return amount(text) if re.fullmatch(r"[-+.,\d\s]*([eE][-+]?\d+)?", text) else text


def replacement(text: str) -> tuple[str, str]:
    """Parse an argument CELL=NUMBER of ``--replace`` into the pair (cell, number)."""
    cell, equals, number = text.rpartition("=")
    if not equals:
        raise ArgumentTypeError(f"expected CELL=NUMBER, not {text!r}")
    return cell.strip(), number.strip()


def relaxation(text: str) -> str | list[str]:
    """Parse ``--relaxation``: one name, or a list if several are joined by "," or "+"."""
    return re.split("[,+]", text) if re.search("[,+]", text) else text
