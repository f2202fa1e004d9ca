"""Converting xarray's objects to tables of readings, by their dimensions' names and labels.

xarray is never imported here. A *dimension* is a named axis of an array, and a *coordinate* is an
array of labels or positions along some dimensions.
"""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

_TIME_NAMES = {"time", "times", "t", "date", "dates", "valid_time", "day", "month", "year", "hour"}
_SPACE_WORDS = ("station", "site", "sensor", "location", "monitor", "gauge", "point", "node")
_GRID_AXES = {"x", "y", "lon", "lat", "longitude", "latitude"}


def labels(data: Any, dimensions: list[Hashable]) -> pd.Index:
    """A label for each position along one dimension, or for each cell of a grid over several.

    A dimension's labels are its own coordinate, or else a coordinate of distinct texts along it, or
    else its positions. A cell's label joins those of its dimensions with "_".
    """
    if dimensions[1:]:
        axes = [[_text(k) for k in labels(data, [dimension])] for dimension in dimensions]
        return pd.Index(["_".join(cell) for cell in pd.MultiIndex.from_product(axes)])
    if dimensions[0] in data.indexes:
        return data.indexes[dimensions[0]].to_flat_index()
    for own in data.coords.values():
        is_text = list(own.dims) == dimensions and own.dtype.kind in "OSUT"
        if is_text and (index := pd.Index(map(_text, own.values.tolist()))).is_unique:
            return index
    return pd.RangeIndex(data.sizes[dimensions[0]])


def _text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    is_fraction = isinstance(label, float) and label % 1
    return f"{label:.7g}" if is_fraction else str(label).removesuffix(".0")


def as_readings(data: Any, variable: str | None = None) -> Any:
    """An xarray object as a DataFrame with a row for each time and a column for each station.

    An array without times becomes a Series, with one value for each station. ``variable`` chooses
    the array in a dataset. Without it, a dataset's only array of several dimensions is read, and a
    dataset that has no such array becomes a table of all its arrays.
    """
    if hasattr(data, "data_vars"):
        wide = [name for name, array in data.data_vars.items() if array.ndim > 1]
        if variable is None and not wide:
            return data.to_dataframe()
        if variable not in data.data_vars and (variable is not None or wide[1:]):
            choices = wide or list(data.data_vars)
            raise InvalidInputError(
                f"The variable to read is unclear. Choose among {listing(choices)}, as in "
                f"{option('variable', choices[0])}."
            )
        data = data[wide[0] if variable is None else variable]
    if not data.ndim:
        raise InvalidInputError("The array of readings has no dimensions.")
    time = _time_dimension(data)
    others = [d for d in data.dims if d != time]
    places = [d for d in others if data.sizes[d] > 1] or others
    if not places:
        raise InvalidInputError(f"The readings have only the dimension {time!r}, and no stations.")
    if places[1:] and (odd := [d for d in places if str(d).lower() not in _GRID_AXES]):
        names = listing(odd)
        raise InvalidInputError(f"Only one dimension may list the stations. Select along {names}.")
    if time is None:
        return pd.Series(data.values.ravel(), labels(data, places), name="value")
    values = data.transpose(time, ...).values.reshape(data.sizes[time], -1)
    times = data.indexes.get(time)
    dated = isinstance(times, pd.DatetimeIndex)
    return pd.DataFrame(values, times if dated else None, labels(data, places), copy=False)


def _time_dimension(data: Any) -> Hashable | None:
    """The dimension of time, or None if there is none.

    It is one that has dates or is named like time. Otherwise, if there are several dimensions, it
    is the first that is not named like a place. One that is labelled with text is taken last.
    """
    for dimension in data.dims:
        index = data.indexes.get(dimension)
        if isinstance(index, pd.DatetimeIndex) or hasattr(index, "calendar"):
            return dimension
    names = {dimension: str(dimension).lower() for dimension in data.dims}
    if named := [d for d, name in names.items() if name in _TIME_NAMES]:
        return named[0]
    others = [
        d for d, name in names.items() if not (name in _GRID_AXES or name.startswith(_SPACE_WORDS))
    ]
    others.sort(key=lambda d: pd.api.types.is_string_dtype(labels(data, [d])))
    return others[0] if others and data.ndim > 1 else None
