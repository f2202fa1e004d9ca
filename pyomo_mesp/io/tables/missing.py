"""The codes that the user declares: those for a missing reading, and those for a reading.

A *code* is a word, or a number such as -9999, that a file has in place of a reading. The module
``suspects`` looks for codes that the user has not declared.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError


class DeclaredCodeParams:
    """How a number is compared with a code.

    Attributes:
        single_precision_error: The relative error that is allowed in a code, which may have been
            stored in single precision. A whole code of size below 2^24 must match exactly.
    """

    single_precision_error = 1e-7


class Codes(NamedTuple):
    """The codes that the user has declared: for gaps, for readings, and as marks on readings.

    Attributes:
        given: The user's list as it was given, or None.
        numbers: The codes that are numbers.
        words: All the codes as text, in lower case.
        complete: Whether the list is final, so that no other number is suspected of being a code.
        replaced: Pairs of a cell, as the user wrote it, and the reading that it stands for.
        marks: The characters that may stand before or after a number, and are to be ignored.
    """

    given: tuple[Any, ...] | None = None
    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()
    complete: bool = False
    replaced: tuple[tuple[Any, float], ...] = ()
    marks: str = ""

    @classmethod
    def of(cls, missing: Any, guess: bool = True, replace: Any = None, marks: Any = None) -> Codes:
        """Make the codes from the user's ``missing`` option, which is None, one code or several.

        If ``guess`` is False or the list is empty, no further codes will be suspected.
        ``replace`` and ``marks`` are the user's options of those names.
        """
        replaced = _replacements(replace)
        if marks is not None and not (
            isinstance(marks, str) and re.fullmatch(r"[^-+.,\d]+", marks)
        ):
            raise InvalidInputError(
                f"marks (--marks) must be characters that are no part of a number, not {marks!r}."
            )
        if missing is None:
            return cls(complete=not guess, replaced=replaced, marks=marks or "")
        many = isinstance(missing, Iterable) and not isinstance(missing, str)
        given = tuple(missing) if many else (missing,)
        numbers = []
        for code in given:
            if not isinstance(code, str | Real) or isinstance(code, bool):
                raise InvalidInputError(f"missing must list numbers and words, not {code!r}.")
            numbers.append(typed_number(code))
        words = frozenset(cells.clean(str(code)).casefold() for code in given)
        found = tuple(number for number in numbers if number is not None)
        for cell, _ in replaced:
            if cells.clean(str(cell)).casefold() in words or typed_number(cell) in found:
                raise InvalidInputError(f"{cell!r} is in both missing and replace. Keep it in one.")
        return cls(given, found, words, not (given and guess), replaced, marks or "")

    def unmarked(self, cell: str) -> str:
        """The cell without the user's marks, if it is a number with such marks."""
        if self.marks and cells.is_number(bare := cell.strip(f"{self.marks} ")):
            return bare
        return cell

    def among(self, values: Array) -> Mask:
        """A mask of the values that equal one of the numeric codes."""
        found = np.zeros(values.shape, bool)
        for code in self.numbers:
            found |= equals_code(values, code)
        return found


def typed_number(given: Any) -> float | None:
    """The number that the user gave as a number or as text with either decimal mark, or None.

    A word for a gap, such as "NA", gives NaN.
    """
    text = cells.clean(str(given))
    return cells.number(text, "," if "," in text else ".")


def as_typed(value: float) -> float:
    """The number as a user would type it: an int if it is whole, unless it needs an exponent."""
    return int(value) if value % 1 == 0 and abs(value) < 1e15 else value


def _replacements(replace: Any) -> tuple[tuple[Any, float], ...]:
    """Check the user's ``replace`` option, and return its pairs of a cell and a reading."""
    if replace is not None and not isinstance(replace, Mapping):
        raise InvalidInputError(
            f"replace must map cells to numbers, as {{'T': 0}}, not {replace!r}."
        )
    pairs = []
    for cell, given in (replace or {}).items():
        if (value := typed_number(given)) is None or np.isnan(value):
            raise InvalidInputError(
                f"replace (--replace) needs a number for {cell!r}, not {given!r}."
            )
        if cells.is_missing(cells.clean(str(cell))):
            raise InvalidInputError(f"replace (--replace) cannot fill gaps, such as {cell!r}.")
        pairs.append((cell, as_typed(value)))
    return tuple(pairs)


def equals_code(values: Any, code: float) -> Mask:
    """A mask of the values that equal the code, allowing for rounding to single precision."""
    exact = code % 1 == 0 and abs(code) < 2**24
    return np.abs(values - code) <= (
        0.0 if exact else DeclaredCodeParams.single_precision_error * abs(code)
    )
