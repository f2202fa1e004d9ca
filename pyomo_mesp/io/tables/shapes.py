"""Whether a table is long, or has its stations in rows: each such guess, with its evidence."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import dates, vocabulary
from pyomo_mesp.io.tables.roles import COORDINATE, COUNTER, DATE, ID, ORDER, TEXT, Found
from pyomo_mesp.io.tables.table import Column, Table, determines, joint_codes

# Without any column of times, every pair of columns is tried, in a table of at most this many.
_NARROW = 10


class Long(NamedTuple):
    """The columns of a long table. ``values`` lists those that could be meant, likeliest first."""

    time: list[int]
    site: int
    values: list[int]
    sure: bool


class Rows(NamedTuple):
    """Evidence that each station has a row."""

    evidence: str
    sure: bool


def guess_long(table: Table, found: Found) -> Long | None:
    """Times that repeat, and a column of sites that tells the repeats apart."""
    columns, length = table.columns, table.length
    role = {j: guess.role for j, guess in found.items()}
    timers = [j for j in role if role[j] in (DATE, ORDER) and columns[j].levels > 1]
    calendar = [j for j in timers if role[j] == DATE]
    unique = bool(calendar) and joint_codes([columns[j] for j in calendar])[1] > 0.9 * length
    best: tuple[tuple[float, ...], Long] | None = None
    for site, column in enumerate(columns):
        worded = role.get(site) in (TEXT, ID) or vocabulary.names_stations(column.name)
        if role.get(site) in (DATE, COUNTER) or not (worded or not unique and column.full):
            continue
        if not 2 <= column.levels <= length / 2:
            continue
        keys = [[j for j in timers if not determines(column.codes, column.levels, columns[j])]]
        if not keys[0]:
            others = (j for j, c in enumerate(columns) if j != site and (c.whole or not c.numeric))
            keys = [[j] for j in others if len(columns) <= _NARROW and columns[j].levels > 2]
        for time in keys:
            if (rated := _rate(table, role, time, site, worded)) and (
                not best or rated[0] > best[0]
            ):
                best = rated
    return best and best[1]


def _rate(
    table: Table, role: dict[int, str], time: list[int], site: int, worded: bool
) -> tuple[tuple[float, ...], Long] | None:
    """The layout with this time and site, if it is likely, and a key to rank it by."""
    columns, column = table.columns, table.columns[site]
    when, times = joint_codes([columns[j] for j in time])
    pairs = joint_codes([*(columns[j] for j in time), column])[1]
    distinct, filled = pairs / table.length, pairs / (times * column.levels)
    named, dated = vocabulary.names_stations(column.name), all(role.get(j) == DATE for j in time)
    timed = all(role.get(j) in (DATE, ORDER) for j in time)
    grid = pairs >= 1.3 * times and (
        distinct >= 0.95 and filled >= 0.6 or timed and worded and distinct >= 0.3
    )
    if not (grid or timed and (worded or column.levels <= table.length / 10)):
        return None
    rest = [j for j in table.numeric() if j not in (*time, site) and role.get(j) != COUNTER]
    rest = [j for j in rest if columns[j].levels > 1]
    fixed = [j for j in rest if determines(column.codes, column.levels, columns[j])]
    # A place has coordinates, a height or a number, which never change.
    described = bool(fixed) and table.length >= 4 * column.levels
    if not (grid or timed and (named or described and (worded or pairs >= 1.3 * times))):
        return None
    shared = times < table.length / 1.3
    values = [
        j for j in rest if j not in fixed and not (shared and determines(when, times, columns[j]))
    ]
    values = [j for j in values if role.get(j) not in (COORDINATE, ID)]
    values.sort(key=lambda j: (columns[j].whole, -columns[j].levels))
    # Days that count up, each with its hours, are no sites.
    hourly = (
        role.get(site) == ORDER and not named and all(_is_within_a_day(columns[j]) for j in time)
    )
    if not values or (hourly and dated and len(values) > 1):
        return None
    sure = len(values) == 1 and grid and timed and (dated or worded)
    rank = timed, round(distinct, 2), not column.numeric, named, column.whole, -column.levels
    return rank, Long(time, site, values, sure)


def _is_within_a_day(column: Column) -> bool:
    if column.numeric:
        return column.values.min() <= 1 and column.levels <= 1440
    return all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?", str(cell)) for cell in column.distinct[:50])


def mixed_kinds(table: Table, long: Long, found: Found) -> int | None:
    """A column that tells apart rows of one time and site whose values are of different kinds."""
    columns, values = table.columns, table.columns[long.values[0]].values
    cell, count = joint_codes([columns[j] for j in (*long.time, long.site)])
    known = ~np.isnan(values)
    sizes = np.bincount(cell[known], minlength=count)
    if not (repeated := known & (sizes[cell] > 1)).any():
        return None
    means = np.bincount(cell[known], values[known], count) / np.maximum(sizes, 1)
    apart = (values - means[cell])[repeated]
    if apart.var() < 0.3 * values[repeated].var():
        return None
    for j, column in enumerate(columns):
        if j != long.values[0] and found.get(j, (TEXT,))[0] != DATE and 1 < column.levels <= 50:
            kinds = column.codes[repeated]
            explained = np.bincount(kinds, apart) ** 2 / np.maximum(np.bincount(kinds), 1)
            if explained.sum() > 0.5 * (apart**2).sum() and len(apart) >= 3 * column.levels:
                return j
    return None


def period_columns(table: Table) -> tuple[list[int], str]:
    """The columns whose names form a run of times, if most do, and what kind of run it is."""
    numeric = table.numeric()
    names = {j: str(table.columns[j].name) for j in numeric}
    # R puts an X before a name that starts with a digit.
    bare = {j: re.sub(r"^[A-Za-z]_?(?=\d{4})", "", name) for j, name in names.items()}
    runs = {
        "dates": [j for j, k in bare.items() if dates.is_date(k) or dates.is_month(k)],
        "packed dates": [j for j, k in bare.items() if dates.is_packed_date(k)],
        "years": [j for j, k in bare.items() if re.fullmatch(r"(1[89]|20)\d\d", k)],
        "numbered": _numbered(names),
    }
    for kind, run in runs.items():
        if len(run) >= 2 and 2 * len(run) > len(numeric):
            return run, kind
    return [], ""


def _numbered(names: dict[int, str]) -> list[int]:
    """The longest run such as V1, V2, V3."""
    runs: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for j, name in names.items():
        if parts := re.fullmatch(r"(\D*)(\d+)(\D*)", name):
            runs.setdefault((parts[1], parts[3]), []).append((j, int(parts[2])))
    run = max(runs.values(), key=len, default=[])
    counts = all(b - a == 1 for (_, a), (_, b) in zip(run, run[1:], strict=False))
    return [j for j, _ in run] if counts else []


def label_column(table: Table, readings: list[int]) -> int | None:
    """The column that names the stations, when each has a row."""
    others = [j for j in range(len(table.columns)) if j not in readings]
    fit = [
        j
        for j in others
        if (c := table.columns[j]).levels == table.length and (c.whole or not c.numeric)
    ]
    fit = [
        j
        for j in fit
        if not table.columns[j].numeric or j == 0 or vocabulary.names_stations(table.names[j])
    ]

    def preference(j: int) -> tuple[bool, bool]:
        column = table.columns[j]
        return cells.is_counter(
            [str(cell) for cell in column.distinct]
        ), not vocabulary.names_stations(column.name)

    return min(fit, key=preference, default=None)


def guess_rows(table: Table, found: Found) -> Rows | None:
    """Times across the top, or else names down the side and nothing but numbering across."""
    columns, (run, kind) = table.columns, period_columns(table)
    if any(guess.role == DATE and guess.sure and j not in run for j, guess in found.items()):
        return None
    label = label_column(table, run)
    worded = label is not None and not columns[label].numeric
    if kind == "dates" and (
        label is not None or not all(dates.is_month(str(table.names[j])) for j in run)
    ):
        return Rows("The columns are dates", True)
    if kind in ("packed dates", "years"):
        stamps = np.array([re.sub(r"\D", "", str(table.names[j])) for j in run], float)
        if label is not None and (np.diff(stamps) > 0).all() and len(run) > 2:
            counted = cells.is_counter([str(cell) for cell in columns[label].distinct])
            if not counted:
                return Rows(
                    "The columns seem to be dates",
                    worded and not _is_series(columns[label].distinct),
                )
    if label is None or not run or not (worded or vocabulary.names_stations(table.names[label])):
        return None
    stem = re.sub(r"[\d\W_]", "", str(table.names[run[0]]))
    nameless = stem.lower() in ("", "v", "x", "t") or vocabulary.is_index_name(stem)
    labels = columns[label].distinct
    named = (
        vocabulary.names_stations(table.names[label]) and str(table.names[label]).lower() != "id"
    )
    if (named or not _is_series(labels)) and (nameless or len(run) > table.length):
        return Rows("The rows have names, and the columns only numbers", False)
    return None


def _is_series(labels: list[Hashable]) -> bool:
    """Whether the labels only count, as day1, day2, ... do."""
    return len(_numbered(dict(enumerate(map(str, labels))))) == len(labels)


def is_matrix(table: Table, readings: list[int]) -> bool:
    """Whether some of these columns form a symmetric square, as a covariance does."""
    if not 3 <= table.length <= len(readings) <= table.length + 3:
        return False
    square = np.column_stack([table.columns[j].values for j in readings[: table.length]])
    return bool(np.allclose(square, square.T, rtol=1e-3, atol=0) and np.ptp(square) > 0)
