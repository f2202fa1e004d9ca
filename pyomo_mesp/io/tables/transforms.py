"""The options ``log`` and ``season``, which transform readings once they have been arranged.

X has a row for each time and a column for each station, with NaN for gaps. A *season* is a month of
the year, a day of the week or an hour of the day. ``notes`` collects sentences for the user.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from pyomo_mesp.io.tables.periods import means
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, option


class TransformParams:
    """How many readings a season needs.

    Attributes:
        least_readings: The fewest readings that a station may have in a season, on average over all
            the stations and the seasons in which they have any.
        enough_readings: With fewer than this, a note says how much the variances are too low.
    """

    least_readings = 2
    enough_readings = 10


def logarithms(X: Array, labels: Sequence[Hashable], notes: list[str]) -> Array:
    """The natural logarithms of the readings, all of which must be positive."""
    if (bad := X <= 0).any():
        i, j = np.argwhere(bad)[0]
        raise InvalidInputError(
            f"{option('log', True)} needs positive readings, but {counted(bad.sum(), 'reading')} "
            f"are not, such as {X[i, j]:g} at {labels[j]!r}. Give those a small value, such as "
            "half the limit of detection, as in "
            f"{option('replace', {f'{X[i, j]:g}': _half_least(X)})}."
        )
    notes.append("Took natural logarithms, so a standard error of 0.1 means about 10%.")
    return np.log(X)


def _half_least(X: Array) -> float:
    """Half of the least positive reading, to two digits."""
    return float(f"{X[X > 0].min() / 2:.2g}") if (X > 0).any() else 1.0


def without_seasons(X: Array, seasons: Indices, name: str, notes: list[str]) -> Array:
    """X minus each station's mean in each season, plus that station's mean over all of them.

    ``seasons`` numbers each row's season from 0, and ``name`` is the kind of season.
    """
    seasonal, counts = means(X, seasons)
    if len(seasonal) < 2:
        raise InvalidInputError(
            f"All the readings are of one {name}, so {option('season', name)} would do nothing."
        )
    each = counts.sum() / np.count_nonzero(counts)
    if each < TransformParams.least_readings:
        raise InvalidInputError(
            f"A station has only {each:.2g} readings for each {name}, which is too few to tell its "
            f"mean. Do without {option('season', name)}."
        )
    note = f"Removed each station's mean for each {name}."
    if each < TransformParams.enough_readings:
        note += f" Each is of only {each:.2g} readings, so variances are low by {1 / each:.0%}."
    notes.append(note)
    return X - seasonal[seasons] + np.nanmean(X, axis=0)
