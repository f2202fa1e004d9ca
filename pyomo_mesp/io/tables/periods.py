"""Group a table's rows by time, and average readings over periods such as hours or days.

The user's ``every`` option names the period. A covariance between two stations needs readings at
shared times. So this module also detects stations that are read at different times, and finds a
period over which their readings would coincide.

Times are in seconds since 1970.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pyomo_mesp.io.tables import calendars, times
from pyomo_mesp.io.tables.table import Table, joint_codes
from pyomo_mesp.io.tables.tally import USE_PANDAS
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option


class PeriodParams:
    """The tuning of the check that stations have readings at the same times.

    The *overlap* of two stations is the number of times that they share, divided by the number of
    times of the station that has fewer.

    Attributes:
        suggested_periods: The periods that an error may suggest, shortest first.
        reference_stations: Every station is compared with at most this many others.
        apart_share: Two stations are *apart* if their overlap is below this.
        meeting_share: Two stations *meet* if their overlap is at least this.
        fewest_readings: Stations with fewer readings than this are normally not judged.
    """

    suggested_periods = ("1s", "1min", "10min", "1h", "1D", "1W", "1M", "1Y")
    reference_stations = 32
    apart_share = 0.1
    meeting_share = 0.5
    fewest_readings = 5


# For each unit of time, a pattern of its spellings, and its length as (seconds, months).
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


# For each kind of season, the length of its whole cycle in days.
SEASON_CYCLES = {"month": 360, "weekday": 7, "hour": 1}


class Period(NamedTuple):
    """A length of time over which readings are averaged.

    Attributes:
        name: The period as the user wrote it.
        seconds: Its length, or 0 if it is counted in months.
        months: Its length in calendar months, or 0 if it is counted in seconds.
    """

    name: str
    seconds: float
    months: int

    @classmethod
    def of(cls, every: Any) -> "Period":
        """Parse the user's ``every`` option: a timedelta, or text such as "10min" or "1M"."""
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

    def numbers(self, seconds: Array, calendar: str | None = None) -> Array:
        """The number of the period in which each time falls. Weeks start on Monday."""
        if self.months and calendar:
            return calendars.months(seconds, calendar) // self.months
        if self.months:
            months = np.floor(seconds).astype(np.int64).astype("M8[s]").astype("M8[M]")
            return months.astype(float) // self.months
        monday = 3 * times.DAY * (self.seconds % (7 * times.DAY) == 0)
        return (seconds + monday) // self.seconds


# The first and the last of some times, each as a number by which to sort it and as the table's
# text. It is empty if there are no times.
Span = list[tuple[float, str]]


class Clock:
    """The times of a table's rows, parsed from the columns at the given positions."""

    def __init__(self, table: Table, columns: Sequence[int]) -> None:
        self._table = table
        self._columns = columns
        # An array of the rows' times for each way to read the dates, such as day first or month
        # first. The list is empty if the columns are not dates.
        own = [table.columns[j] for j in columns]
        if table.calendar and len(own) == 1:
            self._ways = [calendars.instants(own[0], table.calendar)]
        else:
            self._ways = times.instants(own) if own else []

    @cached_property
    def untimed(self) -> Mask:
        """A mask of the rows whose time is missing, in whole or in part."""
        if self._ways:
            return np.isnan(self._ways[0])
        return np.any([self._table.columns[j].blank for j in self._columns], axis=0)

    @cached_property
    def _changes(self) -> Array | float:
        """The seconds to take from each row's local time to get a clock without summer time.

        It is an error if only some times have an offset from UTC.
        """
        columns = [self._table.columns[j] for j in self._columns]
        for column in columns:
            if "" in (zones := times.zones(column)) and len(zones) > 1:
                raise InvalidInputError(
                    f"Some times in {column.name!r} have an offset from UTC, such as {max(zones)}, "
                    "and others have none. Give an offset to all of them, or to none."
                )
        return next((times.clock_changes(c) for c in columns if c.stored_as_times), 0.0)

    def refuse_untimed(self, used: Mask) -> None:
        """Raise an error if a row in the mask ``used`` lacks its time."""
        for i in np.flatnonzero(self.untimed & used)[:1].tolist():
            j = max(self._columns, key=lambda j: bool(self._table.columns[j].blank[i]))
            raise InvalidInputError(
                f"{self._table.place(i, j)} has no time in {self._table.names[j]!r}. Fill it in."
            )

    def spans(self, stations: Iterable[Indices]) -> list[Span]:
        """The first and last time among each station's rows, which are listed in ``stations``.

        If the times are not dates, or may have the day or the month first, the table's order is
        used.
        """
        columns = [self._table.columns[j] for j in self._columns]
        order = self._ways[0] if len(self._ways) == 1 else np.arange(float(self._table.length))
        if not self._ways and len(columns) == 1 and columns[0].plain:
            order = columns[0].values

        def text(i: int) -> str:
            parts = (str(column.distinct[column.codes[i]]) for column in columns)
            return " ".join(parts).removesuffix(" 00:00:00") or f"row {i + 1}"

        found = []
        for rows in stations:
            rows = rows[~np.isnan(order[rows])]
            ends = rows[[order[rows].argmin(), order[rows].argmax()]] if len(rows) else []
            found.append([(float(order[i]), text(i)) for i in ends])
        return found

    @property
    def seconds(self) -> Array | None:
        """Each row's time, or None if the columns are not dates.

        If the dates could have either the day or the month first, this is one of the two readings.
        """
        return self._ways[0] if self._ways else None

    def groups(self, every: Period | None, used: Mask) -> Indices:
        """A group number for each row in the mask ``used``. Rows in one period share a number.

        If ``every`` is None, rows share a number if they have the same time.
        """
        if self._columns:
            self.refuse_untimed(used)
        changes = self._changes
        if every is None:
            # Compare parsed times where possible, because one instant may be written in two ways,
            # as in two time zones.
            columns = [self._table.columns[j] for j in self._columns]
            if self._ways and (len(columns) == 1 or any(c.blank[used].any() for c in columns)):
                return pd.factorize((self._ways[0] - changes)[used])[0]
            return pd.factorize(joint_codes(columns)[0][used])[0]
        names = listing(self._table.names[j] for j in self._columns)
        if not self._ways:
            cause = f"{names} cannot be read as dates" if names else "the table has none"
            raise InvalidInputError(
                f"every (--every) needs dates, and {cause}. Write them as 2024-07-31 14:00. "
                + USE_PANDAS
            )
        # Longer periods follow the local clock, so that a day ends at midnight all year. Those of
        # up to an hour must not, because the clock repeats an hour in autumn.
        ways = [way - changes * (0 < every.seconds <= 3600) for way in self._ways]
        calendar = self._table.calendar
        first, *others = (pd.factorize(every.numbers(way[used], calendar))[0] for way in ways)
        if any((other != first).any() for other in others):
            raise InvalidInputError(
                f"The dates in {names} may have the day or the month first, which changes the "
                "periods. Write them as 2024-07-31."
            )
        return first

    def seasons(self, name: str, rows: Indices) -> Indices:
        """Number these rows, from 0, by their month, weekday or hour on the local clock."""
        names = listing(self._table.names[j] for j in self._columns)
        if not self._ways:
            cause = f"{names} cannot be read as dates" if names else "the table has none"
            raise InvalidInputError(
                f"season (--season) needs dates, and {cause}. Write them as 2024-07-31 14:00."
            )
        self.refuse_untimed(np.isin(np.arange(self._table.length), rows))
        period, count = {"month": ("1M", 12), "weekday": ("1D", 7), "hour": ("1h", 24)}[name]
        numbers = (Period.of(period).numbers(way[rows], self._table.calendar) for way in self._ways)
        first, *others = (pd.factorize(own % count)[0] for own in numbers)
        if any((other != first).any() for other in others):
            raise InvalidInputError(
                f"The dates in {names} may have the day or the month first, which changes the "
                "seasons. Write them as 2024-07-31."
            )
        return first

    def refuse_unshared(self, rows: Indices, stations: Indices, labels: Sequence[Hashable]) -> None:
        """Raise an error if stations run over the same span but are read at different times.

        Such stations would look independent. The error suggests a period to average over, if there
        is one in which they meet. It is also an error if no stations share a time, or if few do and
        the times are not dates. Stations that merely ran in different years get only a note.

        Reading k is in table row ``rows[k]``, and belongs to station ``stations[k]``, which is a
        position in ``labels``.
        """
        n = len(labels)
        if self.untimed.any():
            stations = stations[~self.untimed[rows]]
            rows = rows[~self.untimed[rows]]
        if not len(rows):
            return
        used = np.zeros(self._table.length, bool)
        used[rows] = True
        when = np.zeros(len(used), np.intp)
        when[used] = self.groups(None, used)
        counts = np.bincount(stations, minlength=n)
        if len(judged := np.flatnonzero(counts >= PeriodParams.fewest_readings)) < 2:
            judged = np.flatnonzero(counts > 0)
        references = judged[
            np.unique(np.linspace(0, len(judged) - 1, PeriodParams.reference_stations).astype(int))
        ]
        shared, most = _overlap(when[rows], stations, n, references)
        pairs = np.isin(np.arange(n), judged)[:, None] & (np.arange(n)[:, None] != references)
        none_shared = not shared[pairs].any()
        apart = (
            pairs
            & (shared < PeriodParams.apart_share * most)
            & ((most >= PeriodParams.fewest_readings) | none_shared)
        )
        if not apart.any():
            return

        def are_many(some: Mask) -> bool:
            """Whether this mask of pairs holds over a third of the pairs of some station.

            A smaller share is tolerated, so that two short records which miss each other do not
            cause the whole table to be refused.
            """
            return bool((3 * some.sum(axis=1) > pairs.sum(axis=1)).any())

        meeting_by_period = {}
        seconds = self.seconds
        dated = seconds is not None
        for name in PeriodParams.suggested_periods if dated and are_many(apart) else ():
            periods = Period.of(name).numbers(self._ways[0][used], self._table.calendar)
            when[used] = pd.factorize(periods)[0]
            shared, most = _overlap(when[rows], stations, n, references)
            meet = (
                apart
                & (shared >= PeriodParams.meeting_share * most)
                & (most >= (2 if none_shared else PeriodParams.fewest_readings))
            )
            if are_many(meet):
                meeting_by_period[name] = meet
                if meet.sum() >= 0.9 * apart.sum():
                    break
        if meeting_by_period:
            best = max(meet.sum() for meet in meeting_by_period.values())
            name = next(
                name for name, meet in meeting_by_period.items() if meet.sum() >= 0.8 * best
            )
            i, k = np.argwhere(meeting_by_period[name])[0]
            raise InvalidInputError(
                f"Stations such as {labels[i]!r} and {labels[references[k]]!r} have few readings "
                "at the same time, so they would look independent. For means over periods in "
                f"which they meet, pass {option('every', name)}."
            )
        if none_shared or (seconds is None and 2 * apart.sum() > pairs.sum()):
            remedy = "Round the times to a common step" if seconds is None else "Check their dates"
            raise InvalidInputError(
                f"{'No two' if none_shared else 'Few'} sites have a reading at the same time. "
                f"{remedy}."
            )
        i, k = np.argwhere(apart)[0]
        self._table.notes.append(
            f"Stations such as {labels[i]!r} and {labels[references[k]]!r} ran at different times, "
            "so their covariance rests on the other stations."
        )


def _overlap(when: Indices, stations: Indices, n: int, references: Indices) -> tuple[Array, Array]:
    """Count the times that each of n stations shares with each of the reference stations.

    Reading k has the time number ``when[k]`` and the station ``stations[k]``. Returns two matrices
    with a row for each station and a column for each reference: the number of shared times, and the
    most that the pair could share, which is the smaller of their numbers of times.
    """
    present = csr_array((np.ones(len(when), bool), (stations, when)), (n, when.max() + 1))
    counts = np.diff(present.indptr)
    present = present.astype(np.float32)
    shared = (present @ present[references].T).toarray()
    return shared, np.minimum(counts[:, None], counts[references])


def means(X: Array, groups: Indices) -> tuple[Array, Array]:
    """Return a row for each group number: the mean of that group's rows of X, ignoring NaN.

    The second result has the number of readings in each mean.
    """
    sums = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    known = ~np.isnan(X)
    counts = sums @ known.astype(float)
    with np.errstate(invalid="ignore"):
        return (sums @ np.where(known, X, 0.0)) / counts, counts


def first_rows(groups: Indices, used: Mask) -> Indices:
    """The first row of each group, given the group numbers of the rows in the mask ``used``."""
    return np.flatnonzero(used)[np.unique(groups, return_index=True)[1]]
