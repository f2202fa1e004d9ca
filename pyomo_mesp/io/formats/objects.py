"""Making a ``Table`` from an object in memory: of NumPy, pandas, GeoPandas, Shapely or xarray.

The ``purpose`` says what the caller expects in the table, such as "readings", which are
measurements at stations, or "sites".
``missing`` has the user's codes for a missing value.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.formats import crs, geometries
from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.io.tables.headers import Purpose
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Axes, Table
from pyomo_mesp.support import labelled
from pyomo_mesp.support.arrays import as_pandas, is_xarray


def table_of_object(source: Any, purpose: Purpose, missing: Codes, variable: str | None) -> Table:
    """The object as a table. ``variable`` chooses the array in an xarray dataset of readings."""
    if is_xarray(source):
        return _of_xarray(source, purpose, missing, variable)
    if purpose == "sites" and isinstance(source, Mapping) and "features" in source:
        return geometries.of_geojson(source).sites_table()
    if geometries.is_object(source):
        features = geometries.of_object(source)
        has_points = all(k is None or "Point" in k["type"] for k in features.geometries)
        # A table of polygons may list their centres in columns of its own.
        if purpose == "sites" and (has_points or not _axis_names(features.fields.columns)):
            is_unstated = features.system == crs.CoordinateSystem(False)
            return _unstated_points(features) if is_unstated else features.sites_table()
        source = features.fields
    table = Table.of_frame(source, missing)
    if purpose == "sites" and (system := _recorded_system(source)):
        _set_axes(table, system)
    return table


def _unstated_points(features: geometries.Features) -> Table:
    """The table of points that name no system. Fields that repeat them say what they are.

    Without such fields, points that could be degrees need the user's word, as a shapefile's do.
    """
    table = features._replace(system=crs.UNSTATED).sites_table()
    assert table.axes is not None
    points = table.numbers(table.axes.columns, strict=False)
    names = _axis_names(features.fields.columns)
    for degrees, pair in _PAIRS.items():
        if set(pair) <= names.keys():
            own = features.fields[[names[axis] for axis in pair]]
            numbers = own.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
            if numbers.shape == points.shape and np.allclose(numbers, points, equal_nan=True):
                return features._replace(system=crs.CoordinateSystem(degrees)).sites_table()
    return table


def record_system(frame: pd.DataFrame, system: crs.CoordinateSystem) -> None:
    """Record a stated coordinate system in the ``attrs`` of a table of two coordinates."""
    if system.definition:
        frame.attrs["crs"] = system.definition
        frame.attrs["bounds"] = (*frame.min().tolist(), *frame.max().tolist())


def _recorded_system(source: Any) -> crs.CoordinateSystem | None:
    """The system that ``record_system`` recorded, or None if there is none or it may be stale.

    pandas keeps ``attrs`` through arithmetic. So the table must still have the system's two
    columns, and all its points must lie within the recorded bounds.
    """
    attrs = getattr(source, "attrs", {})
    if not {"crs", "bounds"} <= attrs.keys():
        return None
    system = crs.system(attrs["crs"])
    if not set(system.names) <= set(source.columns):
        return None
    points = source[system.names].to_numpy(float)
    low, high = np.reshape(attrs["bounds"], (2, 2))
    return system if ((low <= points) & (points <= high)).all() else None


def _set_axes(table: Table, system: crs.CoordinateSystem) -> None:
    """Say that the table's columns of longitude and latitude, or of x and y, are in this system."""
    axes = _axis_names(table.names)
    if system.degrees is not None and set(wanted := _PAIRS[system.degrees]) <= axes.keys():
        table.axes = Axes([table.names.index(axes[axis]) for axis in wanted], system)


_PAIRS = {True: ("lon", "lat"), False: ("x", "y")}


def _axis_names(names: Any) -> dict[str | None, Any]:
    """The names that stand for axes, by the axis. It is empty unless they include a whole pair."""
    found = {vocabulary.axis_name(name): name for name in reversed(list(names))}
    found.pop(None, None)
    return found if any(set(pair) <= found.keys() for pair in _PAIRS.values()) else {}


def _of_xarray(source: Any, purpose: Purpose, missing: Codes, variable: str | None) -> Table:
    if purpose == "readings":
        frame = pd.DataFrame(labelled.as_readings(source, variable))
        table = Table.of_frame(frame, missing)
        table.settled = not hasattr(source, "data_vars") or len(source.sizes) > 1
        table.settled &= frame.shape[1] > 1
        return table
    arrays = {**source.coords, **getattr(source, "data_vars", {})}
    if purpose != "sites" or not (axes := _axis_names(arrays)):
        return Table.of_frame(_with_axes_as_columns(as_pandas(source)), missing)
    if not hasattr(source, "data_vars") and source.name is not None:
        arrays[source.name] = source
    used = {d for name in axes.values() for d in arrays[name].dims}
    # Order a grid's dimensions as the data do, so that its cells get the labels of their readings.
    orders = (array.dims for array in (*arrays.values(), source) if used <= set(array.dims))
    places = [d for d in next(orders) if d in used]
    sizes = {d: source.sizes[d] for d in places}
    columns = {
        name: array.variable.set_dims(sizes).values.ravel()
        for name, array in arrays.items()
        if array.dims and set(array.dims) <= used and (name not in used or name in axes.values())
    }
    table = Table.of_frame(pd.DataFrame(columns, labelled.labels(source, places)), missing)
    for array in arrays.values():
        if text := array.attrs.get("crs_wkt") or array.attrs.get("spatial_ref"):
            system = crs.system(text)
            units = str(arrays[axes["x"]].attrs.get("units", "")) if "x" in axes else ""
            if system.degrees or system.has_unit(units):
                _set_axes(table, system)
    return table


def _with_axes_as_columns(data: Any) -> Any:
    """The table, transposed if it is its rows that are named like coordinates."""
    return data.T if isinstance(data, pd.DataFrame) and _axis_names(data.index) else data
