"""Count time in the calendars of climate models, in which every year has the same length.

Such a calendar may lack 29 February or have a 30 February, so its dates are kept as text such as
"2001-02-30 12:00:00". An *instant* here is a number of seconds since 1970 in that calendar.
"""

import re

import numpy as np

from pyomo_mesp.io.tables.table import Column
from pyomo_mesp.io.tables.times import DAY
from pyomo_mesp.support.arrays import Array

# The days in each month, by the calendar's name in the CF conventions.
MONTH_DAYS = {
    "noleap": [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31],
    "all_leap": [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31],
    "360_day": [30] * 12,
}
_DATE = re.compile(r"(-?\d+)-(\d\d)-(\d\d) (\d\d):(\d\d):(\d\d)")


def _month_starts(calendar: str) -> Array:
    """The days of the year before each month, followed by the length of the year."""
    return np.cumsum([0.0, *MONTH_DAYS[calendar]])


def instants(column: Column, calendar: str) -> Array:
    """Each row's instant, with NaN for a cell that is not a date."""
    found = [_DATE.fullmatch(str(cell)) for cell in column.distinct]
    parts = np.array([date.groups() for date in found if date], float).reshape(-1, 6)
    year, month, day, hour, minute, second = parts.T
    starts = _month_starts(calendar)
    days = (year - 1970) * starts[-1] + starts[month.astype(int) - 1] + day - 1
    seconds = np.full(len(found), np.nan)
    seconds[[date is not None for date in found]] = DAY * days + 3600 * hour + 60 * minute + second
    return seconds[column.codes]


def months(seconds: Array, calendar: str) -> Array:
    """The number of whole months from the start of 1970 to each instant."""
    starts = _month_starts(calendar)
    years, days = np.divmod(seconds // DAY, starts[-1])
    return 12 * years + np.searchsorted(starts, days, "right") - 1
