"""Means over periods, and the period over which stations' readings would meet."""

import re
from collections.abc import Hashable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pyomo_mesp.io.tables import times
from pyomo_mesp.io.tables.table import Table, joint_codes
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

# The spellings of each unit, and its length in seconds or else in months.
_UNITS = {
    r"s|secs?|seconds?": (1, 0),
    r"mins?|minutes?": (60, 0),
    r"h|hours?|hourly": (3600, 0),
    r"d|days?|daily": (times.DAY, 0),
    r"w|weeks?|weekly": (7 * times.DAY, 0),
    r"(?-i:M[SE]?)|mo|months?|monthly": (0, 1),
    r"q[se]?|quarters?": (0, 3),
    r"y[se]?|years?|yearly": (0, 12),
}
_OFFERED = ("1s", "1min", "10min", "1h", "1D", "1W", "1M", "1Y")
# Every station is compared with this many others.
_REFERENCES = 32
# Two stations are apart if they share under a tenth of the times of the one that has fewer. They
# meet if they share half. Neither is said on fewer readings than this.
_APART = 0.1
_MEET = 0.5
_FEWEST = 5


class Period(NamedTuple):
    name: str
    seconds: float
    months: int

    @classmethod
    def of(cls, every: Any) -> "Period":
        if isinstance(every, timedelta) and every > timedelta(0):
            return cls(str(every), every.total_seconds(), 0)
        found = re.fullmatch(r"\s*([1-9]\d{0,8})?\s*(\w+)\s*", every if type(every) is str else "")
        for spellings, (seconds, months) in _UNITS.items():
            if found and re.fullmatch(spellings, found[2], re.IGNORECASE):
                count = int(found[1] or 1)
                return cls(every.strip(), count * seconds, count * months)
        raise InvalidInputError(
            f"every (--every) must be a period such as 10min, 1h, 1D, 1W, 1M or 1Y, not {every!r}."
        )

    def numbers(self, seconds: Array) -> Array:
        """The period in which each instant falls. Weeks start on Monday."""
        if self.months:
            months = np.floor(seconds).astype(np.int64).astype("M8[s]").astype("M8[M]")
            return months.astype(float) // self.months
        monday = 3 * times.DAY * (self.seconds % (7 * times.DAY) == 0)
        return (seconds + monday) // self.seconds


class Clock:
    """The times of a table's rows, from the given columns."""

    def __init__(self, table: Table, columns: Sequence[int]) -> None:
        self._table = table
        self._columns = columns
        self._ways = times.instants([table.columns[j] for j in columns]) if columns else []

    @property
    def seconds(self) -> Array | None:
        """For each row, if the times are dates. Days and months may be swapped."""
        return self._ways[0] if self._ways else None

    def groups(self, every: Period | None, used: Mask) -> Indices:
        """A number for each of the ``used`` rows, shared by those of one time or period."""
        if every is None:
            # An instant may be spelled in two ways, as in two time zones.
            columns = [self._table.columns[j] for j in self._columns]
            if len(columns) == 1 and self._ways and not np.isnan(self._ways[0][used]).any():
                return pd.factorize(self._ways[0][used])[0]
            return pd.factorize(joint_codes(columns)[0][used])[0]
        names = listing(self._table.names[j] for j in self._columns)
        if not self._ways:
            cause = f"{names} cannot be read as dates" if names else "the table has none"
            raise InvalidInputError(
                f"every (--every) needs dates, and {cause}. Write them as 2024-07-31 14:00."
            )
        for i in np.flatnonzero(np.isnan(self._ways[0]) & used)[:1]:
            place = self._table.place(int(i), self._columns[0])
            raise InvalidInputError(f"{place} has no time. Fill it in.")
        first, *others = (pd.factorize(every.numbers(way[used]))[0] for way in self._ways)
        if any((other != first).any() for other in others):
            raise InvalidInputError(
                f"The dates in {names} may have the day or the month first, which changes the "
                "periods. Write them as 2024-07-31."
            )
        return first

    def refuse_unshared(self, rows: Indices, stations: Indices, labels: Sequence[Hashable]) -> None:
        """Refuse stations that are read side by side, but at different times.

        There is a reading for each entry of ``rows`` and ``stations``. Such stations would look
        independent. Those that only ran in different years are left to the estimate.
        """
        n = len(labels)
        used = np.zeros(self._table.length, bool)
        used[rows] = True
        when = np.zeros(len(used), np.intp)
        when[used] = self.groups(None, used)
        counts = np.bincount(stations, minlength=n)
        if len(able := np.flatnonzero(counts >= _FEWEST)) < 2:
            able = np.flatnonzero(counts > 0)
        references = able[np.unique(np.linspace(0, len(able) - 1, _REFERENCES).astype(int))]
        shared, most = _overlap(when[rows], stations, n, references)
        pairs = np.isin(np.arange(n), able)[:, None] & (np.arange(n)[:, None] != references)
        none = not shared[pairs].any()
        apart = pairs & (shared < _APART * most) & ((most >= _FEWEST) | none)
        if not apart.any():
            return

        def are_many(some: Mask) -> bool:
            """One short record that misses another is no reason to refuse the rest."""
            return bool((3 * some.sum(axis=1) > pairs.sum(axis=1)).any())

        mended = {}
        seconds = self.seconds
        dated = seconds is not None and not np.isnan(seconds[used]).any()
        for name in _OFFERED if dated and are_many(apart) else ():
            when[used] = pd.factorize(Period.of(name).numbers(self._ways[0][used]))[0]
            shared, most = _overlap(when[rows], stations, n, references)
            meet = apart & (shared >= _MEET * most) & (most >= (2 if none else _FEWEST))
            if are_many(meet):
                mended[name] = meet
                if meet.sum() >= 0.9 * apart.sum():
                    break
        if mended:
            best = max(meet.sum() for meet in mended.values())
            name = next(name for name, meet in mended.items() if meet.sum() >= 0.8 * best)
            i, k = np.argwhere(mended[name])[0]
            raise InvalidInputError(
                f"Stations such as {labels[i]!r} and {labels[references[k]]!r} have few readings "
                "at the same time, so they would look independent. For means over periods in "
                f"which they meet, pass {option('every', name)}."
            )
        if none or (seconds is None and 2 * apart.sum() > pairs.sum()):
            mend = "Round the times to a common step" if seconds is None else "Check their dates"
            raise InvalidInputError(
                f"{'No two' if none else 'Few'} sites have a reading at the same time. {mend}."
            )
        i, k = np.argwhere(apart)[0]
        self._table.notes.append(
            f"Stations such as {labels[i]!r} and {labels[references[k]]!r} ran at different times, "
            "so their covariance rests on the other stations."
        )


def _overlap(when: Indices, stations: Indices, n: int, references: Indices) -> tuple[Array, Array]:
    """How many times each station shares with each reference, and how many it could at most."""
    present = csr_array((np.ones(len(when), bool), (stations, when)), (n, when.max() + 1))
    counts = np.diff(present.indptr)
    present = present.astype(np.float32)
    shared = (present @ present[references].T).toarray()
    return shared, np.minimum(counts[:, None], counts[references])


def means(X: Array, groups: Indices) -> Array:
    """A row for each group of rows, with the mean of each column's readings."""
    sums = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    known = ~np.isnan(X)
    with np.errstate(invalid="ignore"):
        return (sums @ np.where(known, X, 0.0)) / (sums @ known.astype(float))
