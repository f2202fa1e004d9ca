"""Guess whether a table of readings has a row for each station, or is really a covariance matrix.

The usual table has a column for each station and a row for each time. A transposed one is
recognised by column names that form a sequence of times, and by a column of station labels. Columns
are given by their positions.
"""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import dates, vocabulary
from pyomo_mesp.io.tables.guesses import DATE, Found
from pyomo_mesp.io.tables.table import Table


class StationsInRows(NamedTuple):
    """A guess that each station has a row.

    Attributes:
        evidence: The reason, worded to start a sentence in a message.
        sure: Whether the guess may be acted on without asking the user.
    """

    evidence: str
    sure: bool


def without_prefix(name: Hashable) -> str:
    """A column's name without the letter before a year, such as the X that R puts there."""
    return re.sub(r"^[A-Za-z]_?(?=\d{4})", "", str(name))


def period_columns(table: Table) -> tuple[list[int], str]:
    """Find the numeric columns whose names form a sequence of times.

    Returns their positions, and the kind of name: "dates", "packed dates" (such as 20010302),
    "years" or "numbered" (such as V1, V2). Returns ``[], ""`` unless most numeric columns have such
    names.
    """
    numeric = table.numeric()
    names = {j: str(table.columns[j].name) for j in numeric}
    bare = {j: without_prefix(name) for j, name in names.items()}
    runs = {
        "dates": [j for j, k in bare.items() if dates.is_date_or_month(k)],
        "packed dates": [j for j, k in bare.items() if dates.is_packed_date(k)],
        "years": [j for j, k in bare.items() if re.fullmatch(r"(1[89]|20)\d\d", k)],
        "numbered": _numbered(names),
    }
    for kind, run in runs.items():
        if len(run) >= 2 and 2 * len(run) > len(numeric):
            return run, kind
    return [], ""


def _numbered(names: dict[int, str]) -> list[int]:
    """The positions of the largest set of names that differ only in a number, as V1, V2, V4 do.

    The list is empty unless those numbers rise, and do so by 1 at least half of the time.
    """
    runs: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for j, name in names.items():
        if parts := re.fullmatch(r"(\D*)(\d+)(\D*)", name):
            runs.setdefault((parts[1], parts[3]), []).append((j, int(parts[2])))
    run = max(runs.values(), key=len, default=[])
    # Allow some numbers to be skipped, because a day without readings may be empty or left out.
    steps = np.diff([float(number) for _, number in run])
    counts = (steps > 0).all() and 2 * (steps == 1).sum() >= len(steps)
    return [j for j, _ in run] if counts else []


def label_column(table: Table, readings: list[int]) -> int | None:
    """The column that labels the stations if each has a row, or None if no column could.

    ``readings`` lists the columns that hold readings. A label column is mostly filled, with cells
    that all differ. If it has numbers, it must be the first column or be named like sites, and must
    not be plain numbers with fractions. Plain row numbers are the last choice.
    """
    others = [j for j in range(len(table.columns)) if j not in readings]
    fit = [
        j
        for j in others
        if 2 * (c := table.columns[j]).count > table.length
        and c.variety == c.count
        and (c.whole or not c.plain)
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


def guess_rows(table: Table, found: Found) -> StationsInRows | None:
    """Return a guess that each station has a row, or None if there is no sign of that.

    One sign is that the column names are times. A weaker one is that the rows have names while the
    columns are only numbered. ``found`` holds the guesses about the columns' roles. A column of
    dates among them shows that the rows are times.
    """
    columns = table.columns
    run, kind = period_columns(table)
    if any(guess.role == DATE and guess.sure and j not in run for j, guess in found.items()):
        return None
    label = label_column(table, run)
    has_text_labels = label is not None and not columns[label].numeric
    if kind == "dates" and (
        label is not None or not all(dates.is_month(str(table.names[j])) for j in run)
    ):
        return StationsInRows("The columns are dates", True)
    if kind in ("packed dates", "years"):
        stamps = np.array([without_prefix(table.names[j]) for j in run], float)
        if label is not None and (np.diff(stamps) > 0).all() and len(run) > 2:
            counted = cells.is_counter([str(cell) for cell in columns[label].distinct])
            if not counted:
                return StationsInRows(
                    "The columns seem to be dates",
                    has_text_labels and not _is_series(columns[label].distinct),
                )
    if (
        label is None
        or not run
        or not (has_text_labels or vocabulary.names_stations(table.names[label]))
    ):
        return None
    stem = re.sub(r"[\d\W_]", "", str(table.names[run[0]]))
    nameless = stem.lower() in ("", "v", "x", "t") or vocabulary.is_index_name(stem)
    labels = columns[label].distinct
    named = (
        vocabulary.names_stations(table.names[label]) and str(table.names[label]).lower() != "id"
    )
    if (named or not _is_series(labels)) and (nameless or len(run) > table.length):
        return StationsInRows("The rows have names, and the columns only numbers", False)
    return None


def _is_series(labels: list[Hashable]) -> bool:
    """Whether the labels differ only in a rising number, as day1, day2, ... do."""
    return len(_numbered(dict(enumerate(map(str, labels))))) == len(labels)


def is_matrix(table: Table, readings: list[int]) -> bool:
    """Whether the leading columns of ``readings`` form a symmetric square, like a covariance.

    ``readings`` lists the columns of numbers. The square has all the rows that are not empty, of
    which there must be at least three. It must have no gaps, and must not be constant.
    """
    if not readings or not len(readings) <= table.length + 3 <= 2 * len(readings) + 6:
        return False
    square = np.column_stack([table.columns[j].values for j in readings])
    # A variable without readings leaves an empty row and an empty column.
    square = square[~np.isnan(square).all(axis=1)]
    if not 3 <= len(square) <= len(readings):
        return False
    square = square[:, : len(square)]
    return bool(np.allclose(square, square.T, rtol=1e-3, atol=0) and np.ptp(square) > 0)
