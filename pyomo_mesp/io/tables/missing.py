"""Codes for a missing reading: those that the user names, and those that give themselves away."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import cells
from pyomo_mesp.results import Array, Mask

_SURE = (-99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)
# These can be true readings too, so they count as codes only far from all the others.
_DOUBTFUL = (
    -9.0, -9.9, -9.99, -77.0, -88.0, -99.0, -777.0, -888.0, -7777.0, -8888.0, -32767.0, -32768.0,
    99.0, 99.9, 99.99, 999.0, 999.9, 999.99, 9999.0, 9999.9, 99999.0, 999999.0, 32767.0,
)  # fmt: skip
# A code that has passed through single precision is off by up to this share.
_SINGLE = 1e-7
# A fill value such as 1e20 is at least this many times any reading.
_FILL = 1e7


class Codes(NamedTuple):
    """``given`` is the user's list, which is None if they gave none."""

    given: tuple[Any, ...] | None = None
    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()

    @classmethod
    def of(cls, missing: Any) -> Codes:
        if missing is None:
            return cls()
        many = isinstance(missing, Iterable) and not isinstance(missing, str)
        given, numbers = tuple(missing) if many else (missing,), []
        for code in given:
            if not isinstance(code, str | Real) or isinstance(code, bool):
                raise InvalidInputError(f"missing must list numbers and words, not {code!r}.")
            text = cells.clean(str(code))
            numbers.append(cells.number(text, ".") if "," not in text else cells.number(text, ","))
        words = frozenset(cells.clean(str(code)).casefold() for code in given)
        return cls(given, tuple(number for number in numbers if number is not None), words)

    def among(self, values: Array) -> Mask:
        found = np.zeros(values.shape, bool)
        for code in self.numbers:
            found |= _equal(values, code)
        return found


def _equal(values: Array, code: float) -> Mask:
    exact = code % 1 == 0 and abs(code) < 2**24
    return np.abs(values - code) <= (0.0 if exact else _SINGLE * abs(code))


def suspects(X: Array) -> list[tuple[float, int, int]]:
    """Each value that seems to be a code, with the row and column where it first stands.

    One -9999 among ordinary readings would make its variable the first choice.
    """
    found: list[tuple[float, int, int]] = []
    # One code can hide another that is less extreme.
    while len(found) < 6 and (first := next(_suspects(X), None)) is not None:
        k, code = first
        found.append((code, int(_equal(X[:, k], code).argmax()), k))
        X = np.where(_equal(X, code), np.nan, X)
    return found


def _suspects(X: Array) -> Iterator[tuple[int, float]]:
    lowest, highest = np.fmin.reduce(X, axis=0), np.fmax.reduce(X, axis=0)
    for code in _SURE:
        for k in np.flatnonzero(_equal(lowest, code)):
            if not ((X[:, k] > lowest[k]) & (X[:, k] < code / 2)).any():
                yield int(k), code
    for ends in (lowest, highest):
        for k in np.flatnonzero(np.abs(ends) > _FILL):
            rest = np.abs(X[(X[:, k] != ends[k]) & ~np.isnan(X[:, k]), k])
            if len(rest) >= 2 and 0 < _FILL * rest.max() < abs(ends[k]):
                yield int(k), float(f"{ends[k]:.8g}")
    for code in _DOUBTFUL:
        columns = np.flatnonzero(_equal(lowest if code < 0 else highest, code))
        low, high = sorted((code / 2, code * 2))
        if not len(columns) or ((low < X) & (high > X) & ~_equal(X, code)).any():
            continue
        for k in columns:
            rest = X[~_equal(X[:, k], code) & ~np.isnan(X[:, k]), k]
            if len(rest) < 5:
                continue
            # A lone negative reading needs the least evidence, and a high one may be a true peak.
            deviations = 20 if code > 0 else 3 if rest.min() >= 0 else 6
            if np.abs(rest - code).min() > deviations * rest.std() > 0:
                yield int(k), code
