"""Describe the readings that were found, so that the user can see whether they were read rightly.

X has a row for each time and a column for each station, with NaN for gaps.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.io.tables.periods import Span
from pyomo_mesp.support.arrays import Array, Indices


class SummaryParams:
    """When a station's range counts as unlike the others'.

    The *usual* width and middle of a range are the medians over all the stations.

    Attributes:
        width_ratio: A range is unlike the others if it is this many times wider or narrower than
            usual.
        widths_apart: It is also unlike them if its middle is this many usual widths from the usual
            middle.
        fewest_readings: The range of a station with fewer readings is never called too narrow.
        most_named: The most such stations that a note names.
    """

    width_ratio = 5.0
    widths_apart = 1.0
    fewest_readings = 10
    most_named = 5


class Account(NamedTuple):
    """How a table was read, for the ``inspect`` command.

    Attributes:
        names: The names of the table's columns.
        roles: What each column was used for, by its position. The others were left out.
        options: The options, by keyword, that read the table in the same way without guessing.
        counts: The number of readings that were used for each station.
        spans: A function that gives the span of time of each station's readings.
        caveat: A sentence on what the options leave to be guessed, or "".
    """

    names: list[Hashable]
    roles: dict[int, str]
    options: dict[str, Any]
    counts: Indices | None = None
    spans: Callable[[], list[Span]] | None = None
    caveat: str = ""


def range_notes(low: Array, high: Array, counts: Indices, labels: list[Hashable]) -> list[str]:
    """Sentences on the stations' ranges, which name any station that is unlike the others.

    ``low``, ``high`` and ``counts`` give each station's least value, its greatest, and its number
    of readings. Another unit, or an undeclared code for gaps, often shows in this way.
    """
    notes = [
        f"The values run from {low.min():.6g} to {high.max():.6g}, and those of a typical station "
        f"from {np.median(low):.6g} to {np.median(high):.6g}."
    ]
    width = high - low
    middle = (high + low) / 2
    if len(labels) < 3 or not (usual := np.median(width)):
        return notes
    narrow = (SummaryParams.width_ratio * width < usual) & (counts >= SummaryParams.fewest_readings)
    wide = width > SummaryParams.width_ratio * usual
    apart = np.abs(middle - np.median(middle)) > SummaryParams.widths_apart * usual
    unlike = np.flatnonzero(narrow | wide | apart)
    if len(unlike):
        distance = np.abs(low - np.median(low)) + np.abs(high - np.median(high))
        worst = unlike[np.argsort(-distance[unlike], kind="stable")][: SummaryParams.most_named]
        named = ", ".join(f"{labels[k]!r} ({low[k]:.6g} to {high[k]:.6g})" for k in worst)
        more = f" and {len(unlike) - len(worst):,} more" * (len(unlike) > len(worst))
        notes.append(f"Check the units of those whose range is unlike the others': {named}{more}.")
    return notes
