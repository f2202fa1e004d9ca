"""Names for the types of NumPy arrays, ranges of indices, and converting xarray's arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
# 32-bit integers, for large tables of indices and for compiled code.
Small = NDArray[np.int32]


def is_xarray(data: Any) -> bool:
    """Whether this is an array or a dataset of xarray, which need not be installed."""
    return type(data).__module__.startswith("xarray.") and hasattr(data, "coords")


def as_pandas(data: Any, square: bool = False) -> Any:
    """An xarray object as a Series or a DataFrame, so that it is matched by its labels.

    Anything else is unchanged. An xarray array without labels, or with over two dimensions, becomes
    a NumPy array. If a ``square`` matrix has labels on only one axis, they serve for both.
    """
    if not is_xarray(data):
        return data
    if hasattr(data, "data_vars"):
        return data.to_dataframe()
    if data.ndim > 2 or not data.indexes:
        return data.values
    table = data.to_pandas()
    if square and table.shape == (len(table),) * 2 and len(data.indexes) == 1:
        table.index = table.columns = next(iter(data.indexes.values()))
    return table


def ranges(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """List the integers of all the ranges ``starts[k]:stops[k]``, one range after another.

    Returns two arrays of equal length: the k of each integer's range, and the integer itself.
    """
    counts = stops - starts
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(counts.sum()) + (stops - counts.cumsum())[owners]
