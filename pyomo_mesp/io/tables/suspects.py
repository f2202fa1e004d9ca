"""Find the numbers that seem to be codes for a missing reading, but that the user has not declared.

A *code* is a word, or a number such as -9999, that a file has in place of a reading. A *fill value*
is a huge code, such as 1e20. A number is suspected of being a code if it is a customary one, and
lies at an end of its variable's range, far from the other readings. So is a negative whole number
that recurs among readings which are otherwise never negative.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_mesp.io.tables.missing import Codes, equals_code
from pyomo_mesp.support.arrays import Array, Indices, Mask


class MissingCodeParams:
    """The thresholds for recognising a code.

    Attributes:
        most_codes: The most distinct codes that are looked for at each end of a variable's range.
            It is also the most distinct negative whole numbers that are suspected together.
        fill_ratio: A fill value is more than this many times the size of any reading. Only numbers
            above this size are considered as fill values.
    """

    most_codes = 8
    fill_ratio = 1e7


# Customary codes that are hardly ever true readings.
_SURE_CODES = (-99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)
# Customary codes that can also be true readings. They count as codes only if they lie far from all
# the other readings.
_POSSIBLE_CODES = (
    -9.0, -9.9, -9.99, -77.0, -88.0, -99.0, -777.0, -888.0, -7777.0, -8888.0, -32767.0, -32768.0,
    99.0, 99.9, 99.99, 999.0, 999.9, 999.99, 9999.0, 9999.9, 99999.0, 999999.0, 32767.0,
)  # fmt: skip
# Agencies count down from these numbers to give the reason for a gap, as in -999, -998, -997.
_RUNS_OF_NINES = np.array([999.0, 9999.0, 99999.0, 999999.0])


class Suspect(NamedTuple):
    """A number that seems to be a code, with the row and column at which it was first found.

    If ``sure`` is False, it could also be a true reading. If ``may_be_value``, it could also stand
    for a reading that is too small to give, as codes for a trace of rain do.
    """

    code: float
    row: int
    column: int
    sure: bool
    may_be_value: bool = False


def suspects(X: Array, groups: Indices | None = None) -> list[Suspect]:
    """Find the numbers in X that seem to be codes. The sure ones come first.

    Each column is a variable. ``groups`` may give a group number for each row, such as its site,
    and each group's part of a column is then examined too.

    The check matters because one -9999 would inflate a variable's variance so much that the
    variable would be selected first.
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
            for code, sure in _codes_at_ends(column[rows]):
                if code not in found:
                    i = np.arange(len(X))[rows][equals_code(column[rows], code).argmax()]
                    found[code] = Suspect(code, int(i), int(k), sure)
    for code in _negative_codes(X, lowest, groups, [*found]):
        i, k = np.argwhere(code == X)[0].tolist()
        found[code] = Suspect(code, i, k, False, True)
    return sorted(found.values(), key=lambda suspect: (not suspect.sure, -abs(suspect.code)))


def column_code(values: Array) -> Suspect | None:
    """A number that is surely a code among the values of some sites, such as their elevations."""
    return next((found for found in suspects(values[:, None]) if found.sure), None)


def _negative_codes(
    X: Array, lowest: Array, groups: Indices | None, known: list[float]
) -> set[float]:
    """The repeated negative whole numbers among readings that are otherwise never negative.

    ``lowest`` has each column's least value, and ``known`` lists the codes that are suspected
    already. All of X is judged together. A variable with fractions is also judged by itself, since
    its negative readings would have fractions too.
    """
    if not (lowest < 0).any():
        return set()
    found = set(_only_negatives(X, known))
    # Whole readings that run on below zero, through -1 and -2, are not codes.
    if {-1, -2} <= found and not _has_fractions(X):
        found = set()
    if groups is None:
        variables = [
            X[:, k] for k in np.flatnonzero((lowest < 0) & ((lowest % 1 == 0) | bool(known)))
        ]
    else:
        coded = (X[:, 0] < 0) & (X[:, 0] == np.floor(X[:, 0]))
        variables = [X[rows, 0] for rows in _rows_of(groups, np.unique(groups[coded]))]
    for values in variables:
        if (codes := _only_negatives(values, known)) and _has_fractions(values):
            found.update(codes)
    return found


def _only_negatives(values: Array, known: list[float]) -> list[float]:
    """The distinct negative values, if they are few, whole and repeated, and some are positive.

    Otherwise the list is empty. The ``known`` codes do not count.
    """
    negative = values[values < 0]
    negative = negative[~_among(negative, known)]
    if (negative != np.floor(negative)).any():
        return []
    codes = pd.unique(negative).tolist()
    repeated = len(codes) <= min(MissingCodeParams.most_codes, len(negative) / 2)
    return codes if repeated and (values > 0).any() else []


def _has_fractions(values: Array) -> bool:
    """Whether most of the positive values are not whole."""
    positive = values[values > 0]
    return bool(2 * np.count_nonzero(positive % 1) > len(positive))


def _rows_of(groups: Indices, wanted: Indices) -> list[Indices]:
    """For each of the ``wanted`` group numbers, the rows that belong to that group."""
    rows = np.flatnonzero(np.isin(groups, wanted))
    rows = rows[np.argsort(groups[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(groups[rows])) + 1) if len(rows) else []


def _among(values: Array, codes: Iterable[float]) -> Mask:
    return Codes(numbers=tuple(codes)).among(values)


def _could_be_fill(values: Array) -> Mask:
    """A mask of the values that are large enough to be considered as fill values."""
    return np.abs(values) > MissingCodeParams.fill_ratio


def _may_be_code(values: Array) -> Mask:
    """A mask of the values that could be codes, judged without regard to the other readings.

    Those are the customary codes, integers near a run of nines (such as -998), and huge values.
    """
    found = _could_be_fill(values)
    distinct = pd.unique(values[np.abs(values) >= 9])
    near = np.abs(np.abs(distinct[:, None]) - _RUNS_OF_NINES).min(axis=1) <= 9
    listed = distinct[
        _among(distinct, (*_SURE_CODES, *_POSSIBLE_CODES)) | (near & (distinct % 1 == 0))
    ]
    return found | np.isin(values, listed)


def _codes_at_ends(readings: Array) -> Iterator[tuple[float, bool]]:
    """Yield each code at either end of one variable's range, and whether it is surely a code.

    Neighbouring candidates, such as -999 and -998, are judged together. Otherwise each would make
    the other look like an ordinary reading.
    """
    values = np.unique(readings[~np.isnan(readings)])
    possible = _may_be_code(values)
    low, high = (
        min(int(np.append(ends, False).argmin()), MissingCodeParams.most_codes)
        for ends in (possible, possible[::-1])
    )
    for end, count, sign in ((values, low, -1), (values[::-1], high, 1)):
        # Leave the likely codes at the other end of the range out of the comparison, because they
        # would inflate the spread of the readings.
        other = values[len(values) - high :] if sign < 0 else values[:low]
        other = other[(-sign * other > 0) & ~_could_be_fill(other) | (np.abs(other) >= 1e15)]
        for size in range(min(count, int((sign * end > 0).sum())), 0, -1):
            group = end[:size]
            rest = readings[~(np.isnan(readings) | np.isin(readings, [*group, *other]))]
            if (sure := _judge_extremes(group, rest)) is not None:
                for value in group:
                    listed = (c for c in (*_SURE_CODES, *_POSSIBLE_CODES) if equals_code(value, c))
                    yield next(listed, float(f"{value:.8g}")), sure or _is_sure(value, rest)
                break


def _is_sure(value: float, rest: Array) -> bool:
    """Whether the value is hardly ever a reading, or is a fill value beside the other readings."""
    filled = len(rest) >= 2 and 0 < MissingCodeParams.fill_ratio * np.abs(rest).max() < abs(value)
    return bool(filled or _among(np.array([value]), _SURE_CODES)[0])


def _judge_extremes(group: Array, rest: Array) -> bool | None:
    """Judge whether ``group``, the most extreme values at one end of a variable's range, are codes.

    Returns True if they surely are, False if they may be, and None if they seem to be readings.
    ``rest`` holds the other readings, and the last value of ``group`` is the nearest to them.
    """
    inner = group[-1]
    if (rest / inner > 0.5).any():
        return None
    innermost = np.abs(group / inner - 1) < 0.02
    if any(_is_sure(value, rest) for value in group[innermost]):
        return True
    known = _among(group, _POSSIBLE_CODES) | (
        np.abs(np.abs(group[:, None]) - _RUNS_OF_NINES + 4) <= 4
    ).any(1)
    if len(rest) < 5 or not known[innermost].any():
        return None
    # The distance that is required, in standard deviations, is least for a negative value among
    # readings that are never negative. It is greatest for a high value, which may be a true peak.
    deviations = 20 if inner > 0 else 3 if rest.min() >= 0 else 6
    far = np.abs(rest - inner).min() > deviations * rest.std() > 0
    return bool(inner <= -990 and rest.min() >= 0) if far else None
