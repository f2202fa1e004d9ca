"""Codes for a missing reading: those that the user names, and those that give themselves away."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError

_SURE = (-99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)
# These can be true readings too, so they count as codes only far from all the others.
_DOUBTFUL = (
    -9.0, -9.9, -9.99, -77.0, -88.0, -99.0, -777.0, -888.0, -7777.0, -8888.0, -32767.0, -32768.0,
    99.0, 99.9, 99.99, 999.0, 999.9, 999.99, 9999.0, 9999.9, 99999.0, 999999.0, 32767.0,
)  # fmt: skip
# Agencies count down from these for the reasons of a gap: -999, -998, -997.
_FAMILIES = np.array([999.0, 9999.0, 99999.0, 999999.0])
# So many codes may stand at one end of a variable's range.
_MOST = 8
# A code that has passed through single precision is off by up to this share.
_SINGLE = 1e-7
# A fill value such as 1e20 is at least this many times any reading.
_FILL = 1e7


class Codes(NamedTuple):
    """``given`` is the user's list, or None. If it is ``complete``, no other code is suspected."""

    given: tuple[Any, ...] | None = None
    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()
    complete: bool = False

    @classmethod
    def of(cls, missing: Any, guess: bool = True) -> Codes:
        if missing is None:
            return cls(complete=not guess)
        many = isinstance(missing, Iterable) and not isinstance(missing, str)
        given = tuple(missing) if many else (missing,)
        numbers = []
        for code in given:
            if not isinstance(code, str | Real) or isinstance(code, bool):
                raise InvalidInputError(f"missing must list numbers and words, not {code!r}.")
            text = cells.clean(str(code))
            numbers.append(cells.number(text, ".") if "," not in text else cells.number(text, ","))
        words = frozenset(cells.clean(str(code)).casefold() for code in given)
        found = tuple(number for number in numbers if number is not None)
        return cls(given, found, words, not (given and guess))

    def among(self, values: Array) -> Mask:
        found = np.zeros(values.shape, bool)
        for code in self.numbers:
            found |= _equal(values, code)
        return found


def _equal(values: Any, code: float) -> Mask:
    exact = code % 1 == 0 and abs(code) < 2**24
    return np.abs(values - code) <= (0.0 if exact else _SINGLE * abs(code))


class Suspect(NamedTuple):
    """A value that seems to be a code, and where it first stands. A ``sure`` one is no reading."""

    code: float
    row: int
    column: int
    sure: bool


def suspects(X: Array, groups: Indices | None = None) -> list[Suspect]:
    """The likely codes in each column and, with ``groups``, in each group of a column's rows.

    One -9999 among ordinary readings would make its variable the first choice.
    """
    if not X.size:
        return []
    found: dict[float, Suspect] = {}
    lowest = np.fmin.reduce(X, axis=0)
    highest = np.fmax.reduce(X, axis=0)
    whole = [slice(None)]
    for k in np.flatnonzero(_may_be_code(lowest) | _may_be_code(highest) | (groups is not None)):
        column = X[:, k]
        parts = list[Any](whole)
        if groups is not None:
            parts += _rows_of(groups, np.unique(groups[_may_be_code(column)]))
        for rows in parts:
            for code, sure in _codes(column[rows]):
                if code not in found:
                    i = np.arange(len(X))[rows][_equal(column[rows], code).argmax()]
                    found[code] = Suspect(code, int(i), int(k), sure)
    return sorted(found.values(), key=lambda suspect: (not suspect.sure, -abs(suspect.code)))


def _rows_of(groups: Indices, wanted: Indices) -> list[Indices]:
    rows = np.flatnonzero(np.isin(groups, wanted))
    rows = rows[np.argsort(groups[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(groups[rows])) + 1) if len(rows) else []


def _among(values: Array, codes: Iterable[float]) -> Mask:
    return Codes(numbers=tuple(codes)).among(values)


def _may_be_code(values: Array) -> Mask:
    """A known code, a whole number next to one, as -998 is, or a value as large as a fill."""
    found = np.abs(values) > _FILL
    distinct = np.unique(values[np.abs(values) >= 9])
    near = np.abs(np.abs(distinct[:, None]) - _FAMILIES).min(axis=1) <= 9
    listed = distinct[_among(distinct, (*_SURE, *_DOUBTFUL)) | (near & (distinct % 1 == 0))]
    return found | np.isin(values, listed)


def _codes(readings: Array) -> Iterator[tuple[float, bool]]:
    """The values at either end of one variable's range that stand apart from all the rest.

    Codes that lie side by side are judged together, so that one cannot hide another.
    """
    values = np.unique(readings[~np.isnan(readings)])
    possible = _may_be_code(values)
    low, high = (
        min(int(np.append(ends, False).argmin()), _MOST) for ends in (possible, possible[::-1])
    )
    for end, count, sign in ((values, low, -1), (values[::-1], high, 1)):
        # The other end's codes would stretch the spread.
        other = values[len(values) - high :] if sign < 0 else values[:low]
        other = other[(-sign * other > 0) & (np.abs(other) <= _FILL) | (np.abs(other) >= 1e15)]
        for size in range(min(count, int((sign * end > 0).sum())), 0, -1):
            group = end[:size]
            rest = readings[~(np.isnan(readings) | np.isin(readings, [*group, *other]))]
            if (sure := _verdict(group, rest)) is not None:
                for value in group:
                    listed = (c for c in (*_SURE, *_DOUBTFUL) if _equal(value, c))
                    yield next(listed, float(f"{value:.8g}")), sure or _is_sure(value, rest)
                break


def _is_sure(value: float, rest: Array) -> bool:
    filled = len(rest) >= 2 and 0 < _FILL * np.abs(rest).max() < abs(value)
    return bool(filled or _among(np.array([value]), _SURE)[0])


def _verdict(group: Array, rest: Array) -> bool | None:
    """Whether values that end a range are surely codes, or only maybe. None if they are readings.

    The last of ``group`` is the nearest to the ``rest``.
    """
    inner = group[-1]
    if (rest / inner > 0.5).any():
        return None
    if any(_is_sure(value, rest) for value in group[np.abs(group / inner - 1) < 0.02]):
        return True
    known = _among(group, _DOUBTFUL) | (np.abs(np.abs(group[:, None]) - _FAMILIES + 4) <= 4).any(1)
    if len(rest) < 5 or not known[np.abs(group / inner - 1) < 0.02].any():
        return None
    # A lone negative reading needs the least evidence, and a high one may be a true peak.
    deviations = 20 if inner > 0 else 3 if rest.min() >= 0 else 6
    far = np.abs(rest - inner).min() > deviations * rest.std() > 0
    return bool(inner <= -990 and rest.min() >= 0) if far else None
