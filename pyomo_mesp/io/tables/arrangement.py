"""The user's options on the layout of a table of readings, and the result of reading it so."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from pyomo_mesp.io.tables.choosing import Where
from pyomo_mesp.io.tables.periods import SEASON_CYCLES, Period, Span
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.io.tables.times import DAY
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option


class ArrangementParams:
    """The limit on the length of a suggested option.

    Attributes:
        most_listed_columns: A suggested ``columns`` option lists at most this many names. Beyond
            that, it writes each run of neighbouring columns as ``first:last``, unless a name has a
            colon.
    """

    most_listed_columns = 40


@dataclass(frozen=True)
class Layout:
    """The user's options about the table's layout. None means that an option was not given.

    Attributes:
        columns: The names of the columns that hold readings.
        long: The names of a long table's time columns, then its site column and its value column.
        transpose: Whether each station has a row.
        label: The column that names the stations, if each has a row.
        where: The value or values that a row must have in each of some columns, to be kept.
        every: The period over which readings are averaged, such as "1D".
        match_labels: Whether labels that differ only in spelling name one station.
        log: Whether to take the readings' logarithms.
        season: "month", "weekday" or "hour", to remove each station's mean for each of those.
    """

    columns: Iterable[Hashable] | None = None
    long: Sequence[Hashable] | None = None
    transpose: bool | None = None
    label: Hashable | None = None
    where: Where | None = None
    every: Any = None
    match_labels: bool | None = None
    log: bool = False
    season: str | None = None

    @property
    def period(self) -> Period | None:
        return None if self.every is None else Period.of(self.every)

    def __post_init__(self) -> None:
        if self.where is not None and not isinstance(self.where, Mapping):
            raise InvalidInputError(
                f"where must map columns to values, as {{'parameter': 'no2'}}, not {self.where!r}."
            )
        if self.match_labels is not None and not isinstance(self.match_labels, bool):
            raise InvalidInputError(
                f"match_labels must be True or False, not {self.match_labels!r}."
            )
        if self.every is not None:
            Period.of(self.every)
        if not isinstance(self.log, bool | np.bool_):
            raise InvalidInputError(f"log must be True or False, not {self.log!r}.")
        if self.season is not None:
            cycle = SEASON_CYCLES[options.choice("season", self.season, SEASON_CYCLES)]
            if (period := self.period) and period.seconds / DAY + 30 * period.months >= cycle:
                raise InvalidInputError(
                    f"Means over {period.name} have no {self.season}. Drop season (--season), or "
                    "choose a shorter period."
                )
        for name, names in (("columns", self.columns), ("long", self.long)):
            if names is not None and (isinstance(names, str) or not isinstance(names, Iterable)):
                raise InvalidInputError(f"{name} must be a list of names, not {names!r}.")
        if self.long is not None and len(list(self.long)) < 3:
            raise InvalidInputError(
                "long (--long) needs three columns: the time, the site and the value."
            )
        if self.long is not None and (self.transpose or self.columns is not None):
            raise InvalidInputError(
                "long (--long) names all the columns, and goes with no other layout."
            )
        if self.label is not None and (self.long is not None or self.transpose is False):
            raise InvalidInputError("label (--label) is for a table with a row for each station.")


class Arranged(NamedTuple):
    """A table's readings, arranged with a row for each time and a column for each station.

    Attributes:
        X: The readings, with NaN for gaps.
        counts: For each entry of X, the number of the table's readings that it is the mean of.
        labels: The station of each column of X.
        shape: The table's layout: "wide" if each station has a column, "transposed" if each has a
            row, or "long".
        origin: A phrase for where the stations were found, such as "the columns".
        values: The positions of the table's columns that hold the readings.
        roles: What other columns were used for, such as "time", by their positions.
        reasons: Why columns hold no readings, by their positions. Each completes "It ...".
        options: The layout options, by keyword, that read the table in this way.
        spans: A function that gives the span of time of each station's readings. It is called only
            on demand, because parsing the dates may be slow.
        seasons: A function of "month", "weekday" or "hour" and some rows of X. It numbers those
            rows by that part of their time.
    """

    X: Array
    counts: np.ndarray
    labels: list[Hashable]
    shape: Literal["wide", "transposed", "long"]
    origin: str
    values: list[int]
    roles: dict[int, str]
    reasons: dict[int, str]
    options: dict[str, Any]
    spans: Callable[[], list[Span]]
    seasons: Callable[[str, Indices], Indices]


def column_names(table: Table, columns: list[int]) -> list[Hashable]:
    """The value of the ``columns`` option that selects the columns at these positions."""
    names = [table.columns[j].name for j in columns]
    if len(names) <= ArrangementParams.most_listed_columns or any(":" in str(k) for k in names):
        return names
    runs = np.split(np.array(columns), np.flatnonzero(np.diff(columns) != 1) + 1)
    return [f"{table.columns[run[0]].name}:{table.columns[run[-1]].name}" for run in runs]


def columns_option(table: Table, columns: list[int]) -> str:
    """Spell, for an error message, the ``columns`` option that selects these columns."""
    return option("columns", column_names(table, columns))
