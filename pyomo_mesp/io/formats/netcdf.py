"""Readings, sites or a matrix from a netCDF file that follows the CF conventions, or nearly."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.formats import crs
from pyomo_mesp.io.formats.netcdf_file import Dataset, open_netcdf
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Axes, Table
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

# Each axis's names, standard names and units.
_SPHERE = r"lon(gitude)?|degrees?_?e(ast)?", r"lat(itude)?|degrees?_?n(orth)?"
_PLANE = r"x|projection_x_coordinate", r"y|projection_y_coordinate"


def _holds_times(data: Dataset, name: str) -> bool:
    dated = " since " in data.attribute(name, "units") or data.attribute(name, "axis") == "T"
    return dated or name.lower() in ("time", "date", "valid_time")


def _is_time(data: Dataset, dimension: str) -> bool:
    described = [dimension] if dimension in data.dims else data.along(dimension)
    return dimension.lower() in ("time", "t", "date", "valid_time") or any(
        _holds_times(data, name) for name in described
    )


def _choose(variable: str | None, fits: list[str]) -> str:
    found = fits if variable is None else [name for name in fits if name == variable]
    if not fits:
        raise InvalidInputError("It holds no numeric variable of a suitable shape.")
    if len(found) != 1:
        cause = "The variable to read is unclear" if found else f"{variable!r} cannot be read"
        raise InvalidInputError(
            f"{cause}. Choose among {listing(fits)}, as in {option('variable', fits[0])}."
        )
    return found[0]


def _labels(data: Dataset, dimension: str) -> list[str] | None:
    """The variable that CF marks as the id, else the axis itself, else one of distinct names."""
    along = data.along(dimension)
    marked = [name for name in along if data.attribute(name, "cf_role") == "timeseries_id"]
    words = [*filter(data.is_text, along)]
    own = [dimension] * (dimension in along)
    # An axis that only counts says less than names do.
    counts = own and data.is_numeric(dimension) and (np.diff(data.numbers(dimension)) == 1).all()
    for name in (*marked, *(words + own if counts else own + words)):
        if len(set(labels := data.texts(name))) == len(labels):
            return labels
    return None


def _places(data: Dataset, dimensions: list[str]) -> list[str] | None:
    """A label for each station, or for each cell of a grid."""
    if len(dimensions) == 1:
        return _labels(data, dimensions[0])
    axes = [_labels(data, d) or list(map(str, range(data.sizes[d]))) for d in dimensions]
    return ["_".join(cell) for cell in pd.MultiIndex.from_product(axes)]


def readings_table(path: Path, variable: str | None, missing: Codes, notes: list[str]) -> Table:
    with open_netcdf(path) as data:
        clocks = [k for k in data.dims if data.is_numeric(k) and _holds_times(data, k)]
        if ragged := _ragged(data, variable, clocks, notes):
            return _long(*ragged, missing)
        fits = [k for k in data.data if len(data.long_dims(k)) > 1 and k not in clocks]
        if not fits and len({d for dims in data.dims.values() for d in dims}) == 1:
            return Table.of_frame(_columns(data, clocks), missing)
        timed = [k for k in fits if any(_is_time(data, d) for d in data.dims[k])]
        name = _choose(variable, fits if variable else timed or fits)
        dims = data.long_dims(name)
        own = [k for k in clocks if set(data.long_dims(k)) == set(dims)]
        if own and len(dims) == 2 and not set(dims) & set(clocks):
            # Each station has times of its own. CF puts the stations first.
            stations = next((d for d in dims if _has_places(data, d)), dims[0])
            order = [stations, *(d for d in dims if d != stations)]
            check_shape(math.prod(sizes := [data.sizes[d] for d in order]), 3)
            notes.append(f"Read {name!r}, with each station's own times in {own[0]!r}.")
            flat = data.numbers(name, order).ravel()
            frame = pd.DataFrame({own[0]: data.times(own[0], order), name: flat})
            return _long(frame, np.arange(sizes[0]).repeat(sizes[1]), data, stations, missing)
        times = [d for d in dims if _is_time(data, d)]
        if len(times) != 1 and len(dims) > 2:
            raise InvalidInputError(f"{name!r} has no one axis of time. Save it with one.")
        first = times[0] if len(times) == 1 else dims[0]
        places = [d for d in dims if d != first]
        check_shape(data.sizes[first], count := math.prod(data.sizes[d] for d in places))
        values = data.numbers(name, [first, *places]).reshape(data.sizes[first], count)
        notes.append(f"Read {name!r}, with times along {first!r}.")
        index = None if len(times) == 1 else _labels(data, first)
        for clock in sorted(set(clocks) & set(data.along(first)), key=lambda k: (k != first, k))[
            :1
        ]:
            dates = data.times(clock, [first])
            index = dates.rename(clock) if isinstance(dates, pd.DatetimeIndex) else index
        frame = pd.DataFrame(values, index, _places(data, places), copy=False)
    table = Table.of_frame(frame, missing)
    table.settled = len(times) == 1
    table.quantity = name
    return table


def _has_places(data: Dataset, dimension: str) -> bool:
    return any(
        data.is_text(name) or data.attribute(name, "cf_role") or _is_axis(data, name, _SPHERE[0])
        for name in data.along(dimension)
    )


def _ragged(
    data: Dataset, variable: str | None, clocks: list[str], notes: list[str]
) -> tuple[pd.DataFrame, np.ndarray, Dataset, str] | None:
    """CF's ragged arrays, with a count of readings for each station or a station for each."""
    for key in data.dims:
        counted, indexed = (data.attribute(key, f"{k}_dimension") for k in ("sample", "instance"))
        if len(data.dims[key]) != 1 or (counted or indexed) not in data.sizes:
            continue
        rows, stations = (counted, data.dims[key][0]) if counted else (data.dims[key][0], indexed)
        if not (own := [k for k in clocks if k in data.along(rows)]):
            continue
        check_shape(data.sizes[rows], 3)
        fits = [k for k in data.data if k in data.along(rows) and k not in (key, *clocks)]
        name = _choose(variable, fits)
        numbers = np.nan_to_num(data.numbers(key), nan=-bool(indexed))
        if counted and (numbers.min() < 0 or numbers.sum() > data.sizes[rows]):
            raise InvalidInputError(f"The counts in {key!r} do not fit the length of {rows!r}.")
        sites = np.arange(len(numbers)).repeat(numbers.astype(int)) if counted else numbers
        frame = pd.DataFrame({own[0]: data.times(own[0], [rows]), name: data.numbers(name)})
        notes.append(f"Read {name!r}, with each station's own times in {own[0]!r}.")
        return frame[: len(sites)], sites.astype(int), data, stations
    return None


def _long(
    frame: pd.DataFrame, sites: np.ndarray, data: Dataset, stations: str, missing: Codes
) -> Table:
    """From the times and the values. Where a station's record is padded, both are missing."""
    check_shape(1, count := data.sizes[stations])
    labels = pd.Index(_labels(data, stations) or range(count))
    frame.insert(1, stations, pd.Categorical.from_codes(sites, labels), allow_duplicates=True)
    table = Table.of_frame(frame[frame.iloc[:, 0].notna()].reset_index(drop=True), missing)
    table.long = True
    table.quantity = frame.columns[-1]
    return table


def _columns(data: Dataset, clocks: list[str]) -> pd.DataFrame:
    """A file with one dimension is a table, with a column for each variable."""
    dimension = next(dims[0] for dims in data.dims.values() if dims)
    names = [k for k in data.along(dimension) if data.is_numeric(k) or data.is_text(k)]
    check_shape(data.sizes[dimension], len(names))
    frame = pd.DataFrame()
    for k in names:
        read = data.texts if data.is_text(k) else data.numbers
        frame[k] = data.times(k, [dimension]) if k in clocks else read(k)
        if data.is_numeric(k) and k not in clocks and (frame[k] % 1 == 0).all():
            frame[k] = frame[k].astype(np.int64)
    return frame.set_index(dimension) if dimension in names else frame


def _is_axis(data: Dataset, name: str, pattern: str) -> bool:
    said = name, data.attribute(name, "standard_name"), data.attribute(name, "units")
    return data.is_numeric(name) and any(re.fullmatch(pattern, word.lower()) for word in said)


def sites_table(path: Path) -> Table:
    """Longitude and latitude, or x and y, with a row for each station or cell of a grid."""
    with open_netcdf(path) as data:
        bounds = {data.attribute(name, "bounds") for name in data.dims}
        usable = [name for name, dims in data.dims.items() if dims and name not in bounds]
        for patterns in (_SPHERE, _PLANE):
            axes = [next((k for k in usable if _is_axis(data, k, p)), "") for p in patterns]
            if all(axes):
                break
        else:
            raise InvalidInputError("It has neither latitude and longitude, nor x and y.")
        used = {d for name in axes for d in data.dims[name]}
        # The cells of a grid are labelled as its readings are.
        orders = (data.dims[k] for k in data.data if used <= set(data.dims[k]))
        places = [d for d in next(orders, sorted(used)) if d in used]
        check_shape(1, math.prod(data.sizes[d] for d in places))
        points = np.column_stack([data.numbers(name, places).ravel() for name in axes])
        units = data.attribute(axes[0], "units").lower()
        system = crs.System(False)
        if patterns == _SPHERE or units.startswith("degree"):
            system = crs.System(True, scale=180 / math.pi if units.startswith("rad") else 1.0)
        elif not units and (mapped := _grid_mapping(data)):
            system = mapped
        frame = pd.DataFrame(points * system.scale, _places(data, places), system.names)
    table = Table.of_frame(frame, Codes())
    count = len(table.columns)
    table.axes = Axes([count - 2, count - 1], system.degrees, system.about)
    return table


def _grid_mapping(data: Dataset) -> crs.System | None:
    for name in data.dims:
        if data.attribute(name, "grid_mapping_name").endswith("latitude_longitude"):
            return crs.System(True)
        if text := data.attribute(name, "crs_wkt") or data.attribute(name, "spatial_ref"):
            return crs.system(text)
    return None


def netcdf_matrix(path: Path, variable: str | None) -> pd.DataFrame:
    with open_netcdf(path) as data:
        shapes = {k: [data.sizes[d] for d in data.long_dims(k)] for k in data.data}
        square = [k for k, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1]]
        if not square and any(len(shape) > 1 for shape in shapes.values()):
            raise InvalidInputError(
                "It holds no square variable. For readings, use covariance_from_observations "
                "(--observations)."
            )
        check_shape(*shapes[name := _choose(variable, square)])
        values = data.matrix(name).reshape(shapes[name])
        rows, columns = (_labels(data, dimension) for dimension in data.long_dims(name))
        return pd.DataFrame(values, rows or columns, columns or rows, copy=False)
