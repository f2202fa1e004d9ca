"""Parse the times in a table's columns, which may be text, plain digits, or split into parts.

An *instant* is a number of seconds since 1970. A date such as 01/02/2024 can be read in more than
one *way*, with the day or the month first. So most functions return a list of ways, each of which
is an array of instants with NaN for gaps. An empty list means that the input is not dates.

A *packed* date has no separators, as in 20010302. The parts of a date go by their letters in
strftime: Y, m and d for the year, month and day, j for the day of the year, and H, M and S for the
time of day. An *order*, such as "dmY", says in which order the parts are written.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import compress

import numpy as np
import pandas as pd

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import dates, vocabulary
from pyomo_mesp.io.tables.table import Column
from pyomo_mesp.support.arrays import Array

# The seconds in a day.
DAY = 86_400
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?"
_PART = r"(\d{1,4}|[^\W\d]{3,})"
_BETWEEN = r"[-/.,\s年月]+"
_DATE = re.compile(
    rf"{_PART}{_BETWEEN}{_PART}(?:{_BETWEEN}(\d{{1,4}}))?[.日月]?(?:[t_,\s]+{_CLOCK})?"
    r"\s*(?:z|utc|gmt)?"
)
# The offset from UTC at the end of a time.
_OFFSET = re.compile(r"[:T]\d\d(?:\.\d+)? ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$", re.MULTILINE)
# The possible orders of a date that is split over three columns, two columns, or one.
_ORDERS = (("Ymd", "dmY", "mdY"), ("Ym", "mY", "Yj"), ("Y",))


def instants(columns: Sequence[Column]) -> list[Array]:
    """Each row's instant, for each way in which the columns together can be read as a time.

    There are several ways if a date such as 01/02/2024 may have the day or the month first, and
    none if the columns are not dates.
    """
    columns = sorted(columns, key=lambda column: column.is_index, reverse=True)
    full_dates = [(column, ways) for column in columns if (ways := whole_dates(column))]
    if full_dates:
        date, ways = max(full_dates, key=lambda found: found[0].levels)
        has_time_of_day = bool(np.nanmax(ways[0] % DAY))
        dated = [column for column, _ in full_dates]
        rest = [
            c for c in columns if not has_time_of_day and c not in dated and not restates(c, ways)
        ]
    else:
        ways, rest = _split_dates(columns)
    clock = _time_of_day(rest)
    return [] if clock is None else [way + clock for way in ways]


def restates(column: Column, ways: list[Array]) -> bool:
    """Whether a numeric column only repeats the rows' instants, which ``ways`` gives.

    It may hold a part of them, such as the month, or another form of them, such as Unix time.
    """
    for seconds in ways if column.numeric else ():
        if (known := ~np.isnan(seconds + column.values)).sum() < 2:
            continue
        # Test the first 20 rows before all of them, because nearly every column fails there.
        values = column.values[known]
        seconds = seconds[known]
        forms, tolerances = _first_forms(tuple(seconds[:20].tolist()))
        if (np.abs(values[:20] - forms) <= tolerances).all(axis=1).any() and any(
            (np.abs(values - form) <= tolerance).all() for form, tolerance in _forms(seconds)
        ):
            return True
    return False


@lru_cache(maxsize=8)
def _first_forms(seconds: tuple[float, ...]) -> tuple[Array, Array]:
    """The results of ``_forms`` for a few instants, cached because many columns are tested on them.

    Returns a matrix with a row for each form, and a column of their tolerances.
    """
    forms, tolerances = zip(*_forms(np.array(seconds)), strict=True)
    return np.array(forms), np.array(tolerances)[:, None]


def _forms(seconds: Array) -> Iterator[tuple[Array, float]]:
    """Yield each numeric form in which a file might give these instants, or a part of them.

    Examples are the month, the weekday, a packed date and Unix time. Each form is an array with a
    value for each instant, and comes with the tolerance to allow for its rounding.
    """
    stamps = seconds.astype(np.int64).astype("M8[s]")
    years, months, days = (stamps.astype(f"M8[{unit}]") for unit in "YMD")
    year = years.astype(float) + 1970
    month = (months - years).astype(float) + 1
    day = (days - months).astype(float) + 1
    of_year = (days - years).astype(float) + 1
    hour = seconds % DAY // 3600
    minute = seconds % 3600 // 60
    weekday = (seconds // DAY + 3) % 7
    packed = year
    for part in (month, day, hour, minute):
        packed = 100 * packed + part
        yield from ((part, 0), (packed, 0))
    yield from ((part, 0) for part in (year, year % 100, of_year, (month + 2) // 3))
    yield from ((part, 0) for part in (weekday, weekday + 1, (weekday + 1) % 7 + 1))
    yield from (((weekday + 1) % 7, 0), (100 * hour + minute, 0))
    # An ISO week belongs to the year of its Thursday.
    thursdays = days + (3 - weekday).astype(np.int64)
    yield (thursdays - thursdays.astype("M8[Y]")).astype(float) // 7 + 1, 0
    yield from ((seconds, 1), (1000 * seconds, 1000), (year + of_year / 365.25, 0.05))
    # The day numbers of Excel and of MATLAB, the Julian day, and the modified Julian day.
    yield from ((seconds / DAY + start, 0.51) for start in (25569, 719529, 2440587.5, 40587))


def whole_dates(column: Column) -> list[Array]:
    """Each row's instant, for each way to read a column that holds complete dates by itself."""
    if column.stored_as_times:
        stamps = pd.Index(column.distinct)
        ways = [_seconds(stamps)] if isinstance(stamps, pd.DatetimeIndex) else []
    elif column.numeric:
        ways = _parse_numbers(column.values[column.firsts], column)
    else:
        ways = _parse_texts([str(cell).strip() for cell in column.distinct])
    return [way[column.codes] for way in ways if not np.isnan(way).all()]


def _seconds(stamps: pd.DatetimeIndex) -> Array:
    """The timestamps as instants in their own local time, with NaN for missing ones."""
    local = stamps.tz_localize(None).to_numpy().astype("M8[us]")
    return np.where(np.isnat(local), np.nan, local.astype(np.int64) / 1e6)


def _parse_numbers(values: Array, column: Column) -> list[Array]:
    """Parse a column's distinct numbers as packed dates or as Unix time, and return the ways.

    Unix time, in seconds or milliseconds, is accepted only if the column is named as a time.
    """
    known = values[~np.isnan(values)]
    if not len(known) or known.min() < 175001:
        return []
    width = len(f"{known.max():.0f}")
    if all(dates.is_packed_date(f"{value:.0f}") for value in known[:500]):
        digits = values * 10.0 ** (14 - width)
        month, day, hour, minute, second = (digits // 10**k % 100 for k in (8, 6, 4, 2, 0))
        days = _days(digits // 10**10, month, day + (width == 6))
        return [] if days is None else [days + 3600 * hour + 60 * minute + second]
    if width in (9, 10, 12, 13) and vocabulary.is_time_name(column.name):
        return [values / (1000 if width > 10 else 1)]
    return []


def _parse_texts(texts: list[str]) -> list[Array]:
    """Parse dates that are written as text, and return the ways. A missing cell gives NaN."""
    known = np.array([not cells.is_missing(text) for text in texts])
    texts = [text for text, keep in zip(texts, known, strict=True) if keep]
    ways = (_parse_iso(texts) or _parse_other_formats(texts)) if texts else []
    found = np.full((len(ways), len(known)), np.nan)
    found[:, known] = np.reshape(ways, (len(ways), len(texts)))
    return list(found)


def zones(column: Column) -> set[str]:
    """The offsets from UTC that a column's times have as text. "" stands for times without one."""
    if column.stored_as_times or column.numeric:
        return {""}
    filled = compress(column.distinct, (~column.blank_cells).tolist())
    return _zones([str(cell).strip() for cell in filled])


def _zones(texts: list[str]) -> set[str]:
    joined = "\n".join(texts)
    if not any(sign in joined for sign in "ZUG+") and joined.count("-") in (0, 2 * len(texts)):
        return {""}
    found = _OFFSET.findall(joined)
    offsets = {re.sub("Z|UTC|GMT", "+00", zone).replace(":", "").ljust(5, "0") for zone in {*found}}
    return offsets | ({""} if len(found) < len(texts) else set())


def clock_changes(column: Column) -> Array | float:
    """The seconds by which each row's local clock is ahead of the slowest clock in the column.

    It is 0 unless the column holds timestamps in a time zone that has summer time.
    """
    stamps = pd.Index(column.distinct) if column.stored_as_times else None
    if stamps is None or getattr(stamps, "tz", None) is None:
        return 0.0
    offsets = _seconds(stamps) - _seconds(stamps.tz_convert("UTC"))
    return (offsets - np.nanmin(offsets))[column.codes]


def _parse_iso(texts: list[str]) -> list[Array]:
    """Parse ISO 8601 dates, and return one way or none.

    If all have the same offset from UTC, they stay in local time. Otherwise all are converted to
    UTC. Times without an offset cannot be placed among times that have one, so ``zones`` must be
    checked before the result is relied on.
    """
    if not re.match(r"\d{4}-\d\d", texts[0]):
        return []
    one_zone = len(_zones(texts)) == 1
    if texts[0].endswith(("UTC", "GMT")) or not one_zone:
        texts = [
            text[:-3].rstrip() + "Z" if text[-3:] in ("UTC", "GMT") else text for text in texts
        ]
    try:
        return [
            _seconds(pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", utc=not one_zone)))
        ]
    except (ValueError, TypeError):
        return []


def _parse_other_formats(texts: list[str]) -> list[Array]:
    """Parse dates such as 2.3.2001, 03/02/01 2:30 PM or 2 März 2001, and return the ways."""
    rows = []
    orders = {"Ymd", "dmY", "mdY"}
    for text in texts:
        if not (found := _DATE.fullmatch(text.casefold())):
            return []
        parts = [part for part in found.groups()[:3] if part]
        if len(parts) == 2:
            # A month and a year stand for the first of the month.
            if not (years := [part for part in parts if part.isdecimal() and len(part) == 4]):
                return []
            parts = [*sorted(parts, key=lambda part: part not in years), "1"]
        for k, part in enumerate(parts):
            if not part.isdecimal() or len(part) == 4:
                orders = {o for o in orders if o[k] == ("Y" if part.isdecimal() else "m")}
        numbers = [int(part) if part.isdecimal() else dates.month_number(part) for part in parts]
        rows.append([*numbers, _clock(*found.groups()[3:])])
    if re.match(r"\d\d?\.\d", texts[0]):
        orders.discard("mdY")
    *parts, clock = np.array(rows, float).T
    ways = {order: _in_order(order, parts) for order in sorted(orders)}
    valid = [way + clock for way in ways.values() if way is not None]
    # A date such as 01/02/03 may have the year first or last. Mistaking the day for the year
    # spreads the dates over decades, so drop any way that spans over a year more than the shortest.
    span = min((np.ptp(way) for way in valid), default=0)
    return _distinct([way for way in valid if np.ptp(way) <= span + 366 * DAY])


def _distinct(ways: list[Array]) -> list[Array]:
    """The ways without duplicates."""
    return list({way.tobytes(): way for way in ways}.values())


def match_clock(cell: object) -> re.Match[str] | None:
    """Match a time of day such as 14:30 or 2:30 PM. The groups are the arguments of ``_clock``."""
    return re.fullmatch(_CLOCK, str(cell).strip().casefold())


def _clock(hour: str | None, minute: str | None, second: str | None, half: str | None) -> float:
    """Seconds since midnight. ``half`` is "a" for a.m., "p" for p.m., or None for 24-hour time."""
    hours = int(hour or 0) % 12 + 12 * (half == "p") if half else int(hour or 0)
    return 3600 * hours + 60 * int(minute or 0) + float(second or 0)


def _split_dates(columns: list[Column]) -> tuple[list[Array], list[Column]]:
    """Parse a date that is split over up to three leading columns, such as year, month and day.

    Returns the ways to read it, and the remaining columns, which may hold the time of day. Both
    lists are empty if there is no such date. Columns that are all named as parts of a date may come
    in any order.
    """
    letters = [vocabulary.date_part(column.name) for column in columns]
    if all(letters):
        columns = sorted(columns, key=lambda c: "YmdjHMS".index(vocabulary.date_part(c.name)))
    for orders in _ORDERS:
        count = len(orders[0])
        ways = []
        parts = [_as_part(column) for column in columns[:count]]
        for order in orders if len(columns) >= count else ():
            named = [vocabulary.date_part(column.name) for column in columns[:count]]
            fits = all(
                _can_be(letter, part, name, count)
                for letter, part, name in zip(order, parts, named, strict=True)
            )
            if fits and (days := _in_order(order, parts)) is not None:
                ways.append(days)
        # A year alone is accepted only if there is no other column. A date of two parts that has
        # further columns is accepted only if its second part is clearly the day of the year.
        if (
            ways
            and (count > 1 or len(columns) == 1)
            and ("j" in letters or count != 2 or len(columns) == 2 or parts[1].max() > 53)
        ):
            return _distinct(ways), columns[count:]
    return [], []


def _as_part(column: Column) -> Array:
    """The column's values as numbers, with the names of months turned into 1 to 12."""
    if column.numeric:
        return column.values
    return np.array([dates.month_number(str(cell)) for cell in column.distinct], float)[
        column.codes
    ]


def _can_be(letter: str, part: Array, name: str, count: int) -> bool:
    """Whether the values ``part`` can be the part ``letter`` of a date that has ``count`` parts.

    ``name`` is the letter that the column's name suggests, or "". Without a name, a date of fewer
    than three parts needs evidence from the values. That keeps quarters from being taken for
    months, weeks for days of the year, and small counts for years.
    """
    if name:
        return letter == name or (letter, name, count) == ("j", "d", 2) and part.max() > 31
    if letter == "Y":
        return bool(count == 3 or part.min() >= 1000)
    return bool(count == 3 or part.max() > (53 if letter == "j" else 4))


def _in_order(order: str, parts: Sequence[Array]) -> Array | None:
    """The instant at which each date starts, given its parts in this order. None if any is invalid.

    A two-digit year is taken to lie between 1950 and 2049.
    """
    given = dict(zip(order, parts, strict=True))
    year = given["Y"]
    one = np.ones(len(parts[0]))
    year = np.where(year < 100, year + np.where(year < 50, 2000, 1900), year)
    days = _days(year, given.get("m", one), given.get("d", one))
    if days is None or np.isnan(days).any():
        return None
    of_year = given.get("j", one)
    return days + DAY * (of_year - 1) if 1 <= of_year.min() <= of_year.max() <= 366 else None


def _days(year: Array, month: Array, day: Array) -> Array | None:
    """The instant at which each day starts, or None if any of the dates does not exist."""
    known = ~np.isnan(year + month + day)
    year = year[known]
    month = month[known]
    day = day[known]
    if ((year < 1000) | (year > 3000) | (month < 1) | (month > 12) | (day < 1)).any():
        return None
    months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("M8[M]")
    first, after = (m.astype("M8[D]").astype(float) for m in (months, months + 1))
    if (first + day > after).any() or ((year % 1 + month % 1 + day % 1) > 0).any():
        return None
    days = np.full(len(known), np.nan)
    days[known] = DAY * (first + day - 1)
    return days


def _time_of_day(columns: list[Column]) -> Array | float | None:
    """Each row's seconds since midnight, or None if the columns are not a time of day.

    The time may be text such as 14:30, a number such as 1430, or separate columns of hours, minutes
    and seconds. With no columns, the result is 0.
    """
    total: Array | float = 0.0
    units = [3600, 60, 1]
    for column in columns:
        if not column.numeric:
            found = [match_clock(cell) for cell in column.distinct]
            if not all(found):
                return None
            return np.array([_clock(*clock.groups()) for clock in found if clock])[column.codes]
        values = column.values
        if not (units and column.full and values.min() >= 0):
            return None
        if units[0] == 3600 and 24 < values.max() <= 2400 and (values % 100 < 60).all():
            total = 3600 * (values // 100) + 60 * (values % 100)
            units = [1]
        elif values.max() <= (24 if units[0] == 3600 else 60):
            # Hours that run from 1 to 24 are numbered by their ends, so subtract 1 to get their
            # starts.
            ends = units[0] == 3600 and values.min() >= 1 and values.max() == 24
            total = total + units.pop(0) * (values - ends)
        else:
            return None
    return total
