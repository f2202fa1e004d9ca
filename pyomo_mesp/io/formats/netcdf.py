"""Reading readings, sites or a matrix from a netCDF file.

The file should roughly follow the CF (Climate and Forecast) conventions. A netCDF *variable* is a
named array, each of whose axes is a named *dimension*. A *time variable* is one that holds the
times of the readings. A *long* table has a row for each reading, with the columns time, station and
value. ``missing`` has the user's codes for a missing reading, and ``notes`` collects sentences that
tell the user what was read.
"""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.formats import crs
from pyomo_mesp.io.formats.netcdf_file import NetcdfDataset, open_netcdf
from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import ALL_COLUMNS, Axes, Table
from pyomo_mesp.io.tables.tally import USE_PANDAS
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

# For each of two coordinates, a pattern that matches its variable's name, standard name or units.
_LON_LAT = r"lon(gitude)?|degrees?_?e(ast)?", r"lat(itude)?|degrees?_?n(orth)?"
_X_Y = r"x|projection_x_coordinate", r"y|projection_y_coordinate"


def _holds_times(data: NetcdfDataset, name: str) -> bool:
    """Whether a variable holds times, judging by its units, its axis attribute or its name."""
    dated = " since " in data.attribute(name, "units") or data.attribute(name, "axis") == "T"
    return dated or name.lower() in ("time", "date", "valid_time")


def _is_time_dimension(data: NetcdfDataset, dimension: str) -> bool:
    """Whether a dimension is time, judging by its name or by the variables that describe it."""
    described = [dimension] if dimension in data.dims else data.along(dimension)
    return dimension.lower() in ("time", "t", "date", "valid_time") or any(
        _holds_times(data, name) for name in described
    )


def _choose(variable: str | None, suitable: list[str]) -> str:
    """The user's ``variable``, which must be ``suitable``, or with None the only suitable one."""
    found = suitable if variable is None else [name for name in suitable if name == variable]
    if not suitable:
        raise InvalidInputError("It holds no numeric variable of a suitable shape.")
    if len(found) != 1:
        cause = "The variable to read is unclear" if found else f"{variable!r} cannot be read"
        raise InvalidInputError(
            f"{cause}. Choose among {listing(suitable)}, as in {option('variable', suitable[0])}."
        )
    return found[0]


def _labels(data: NetcdfDataset, dimension: str) -> list[str] | None:
    """A distinct label for each position along a dimension, or None if no variable gives one.

    The variable that CF marks as the stations' id is tried first, then the variable with the
    dimension's own name, and then any text variable along the dimension.
    """
    along = data.along(dimension)
    marked = [name for name in along if data.attribute(name, "cf_role") == "timeseries_id"]
    text_variables = [*filter(data.is_text, along)]
    own = [dimension] * (dimension in along)
    # If the dimension's own variable merely counts up by one, text variables are tried before it.
    counts = own and data.is_numeric(dimension) and (np.diff(data.numbers(dimension)) == 1).all()
    for name in (*marked, *(text_variables + own if counts else own + text_variables)):
        if len(set(labels := data.texts(name))) == len(labels):
            return labels
    return None


def _site_labels(data: NetcdfDataset, dimensions: list[str]) -> list[str] | None:
    """A label for each station along one dimension, or for each cell of a grid over several.

    A cell's label joins its labels along each dimension with "_". Returns None if there is one
    dimension and it has no labels.
    """
    if len(dimensions) == 1:
        return _labels(data, dimensions[0])
    axes = [_labels(data, d) or list(map(str, range(data.sizes[d]))) for d in dimensions]
    return ["_".join(cell) for cell in pd.MultiIndex.from_product(axes)]


def readings_table(path: Path, variable: str | None, missing: Codes, notes: list[str]) -> Table:
    """Read one variable's readings as a table.

    Usually the table has a row for each time, and a column for each station or grid cell. If each
    station has its own times, it is a long table. A file with only one dimension gives a column for
    each variable.
    """
    with open_netcdf(path) as data:
        time_variables = [k for k in data.dims if data.is_numeric(k) and _holds_times(data, k)]
        if ragged := _read_ragged(data, variable, time_variables, notes):
            return _long_table(*ragged, missing)
        axes = {k: _axes(data, k) for k in data.data_variables if k not in time_variables}
        suitable = [k for k, dims in axes.items() if len(dims) > 1]
        if not suitable and len({d for dims in data.dims.values() for d in dims}) == 1:
            if variable is not None:
                raise InvalidInputError(
                    "It has one dimension, so each variable is a column of one table. Name the "
                    f"columns that you want, as in {option('columns', [variable])}."
                )
            table = Table.of_frame(_variables_as_columns(data, time_variables), missing)
            table.calendar = next(filter(None, map(data.calendar, time_variables)), None)
            table.units = {
                j: [data.attribute(k, "units")]
                for j, k in enumerate(table.names)
                if k in data.data_variables and k not in time_variables
            }
            return table
        # Prefer a variable that has several times, and then one that has a single time.
        counts = {
            k: max((data.sizes[d] for d in axes[k] if _is_time_dimension(data, d)), default=0)
            for k in suitable
        }
        timed = [k for k in suitable if counts[k] > 1] or [k for k in suitable if counts[k]]
        name = _choose(variable, suitable if variable else timed or suitable)
        dims = axes[name]
        own_times = [k for k in time_variables if set(data.nontrivial_dims(k)) == set(dims)]
        if own_times and len(dims) == 2 and not set(dims) & set(time_variables):
            # Each station has its own times. If no dimension is recognisably the stations', take
            # the first, as CF prescribes.
            stations = next((d for d in dims if _is_station_dimension(data, d)), dims[0])
            order = [stations, *(d for d in dims if d != stations)]
            check_shape(math.prod(sizes := [data.sizes[d] for d in order]), 3)
            notes.append(f"Read {name!r}, with each station's own times in {own_times[0]!r}.")
            flat = data.numbers(name, order).ravel()
            frame = pd.DataFrame({own_times[0]: data.times(own_times[0], order), name: flat})
            return _long_table(frame, np.arange(sizes[0]).repeat(sizes[1]), data, stations, missing)
        return _wide_table(data, name, dims, time_variables, missing, notes)


def _axes(data: NetcdfDataset, name: str) -> list[str]:
    """A variable's dimensions, without those of length 1.

    If that leaves no dimension of time, one of length 1 is kept, and comes first.
    """
    dims = data.nontrivial_dims(name)
    if any(_is_time_dimension(data, d) for d in dims):
        return dims
    times = [d for d in data.dims[name] if _is_time_dimension(data, d)]
    return sorted(times, key=lambda d: d not in ("time", "valid_time"))[:1] + dims


def _wide_table(
    data: NetcdfDataset,
    name: str,
    dims: list[str],
    time_variables: list[str],
    missing: Codes,
    notes: list[str],
) -> Table:
    """Read the variable ``name``, whose axes are ``dims``, with a column for each station or cell.

    A variable that has only axes of space holds a single time, and gives one row.
    """
    times = [d for d in dims if _is_time_dimension(data, d)]
    others = [d for d in dims if not _is_space_dimension(data, d)]
    if len(times) != 1 and len(dims) > 2 and others:
        raise InvalidInputError(f"{name!r} has no one axis of time. Save it with one. {USE_PANDAS}")
    along = times if len(times) == 1 else others[:1]
    site_dims = [d for d in dims if d not in along]
    length = math.prod(data.sizes[d] for d in along)
    check_shape(length, count := math.prod(data.sizes[d] for d in site_dims))
    values = data.numbers(name, [*along, *site_dims]).reshape(length, count)
    when = f"times along {along[0]!r}" if along else "one time"
    notes.append(f"Read {name!r}, with {when}.")
    settled = len(times) == 1 or not along
    index = None if settled else _labels(data, along[0])
    calendar = None
    own_times = set(time_variables) & set(data.along(*along))
    for k in sorted(own_times, key=lambda k: (k not in (*along, "valid_time"), k != "time", k))[:1]:
        if isinstance(dates := data.times(k, along), pd.Index):
            index = dates.rename(k)
            calendar = data.calendar(k)
    frame = pd.DataFrame(values, index, _site_labels(data, site_dims), copy=False)
    table = _described(Table.of_frame(frame, missing), data, name)
    table.settled = settled
    table.calendar = calendar
    return table


def _described(table: Table, data: NetcdfDataset, name: str) -> Table:
    """Record in the table the variable's ``name``, its unit and its ``_fixed_coordinates``."""
    table.quantity = name
    table.fixed = _fixed_coordinates(data, name)
    table.units[ALL_COLUMNS] = [data.attribute(name, "units")]
    table.options["variable"] = name
    return table


def _fixed_coordinates(data: NetcdfDataset, name: str) -> dict[str, str]:
    """The variable's numeric coordinates that have only one value, such as a pressure level.

    Times are left out, and so are durations such as the step of a forecast.
    """
    return {
        k: f"{data.numbers(k).item():g}"
        for k in (*data.dims[name], *data.attribute(name, "coordinates").split())
        if k in data.dims
        and data.is_numeric(k)
        and not (data.nontrivial_dims(k) or _holds_times(data, k))
        and not any(_is_time_dimension(data, d) for d in data.dims[k])
        and data.attribute(k, "units").rstrip("s") not in ("second", "minute", "hour", "day")
    }


def _is_space_dimension(data: NetcdfDataset, dimension: str) -> bool:
    """Whether a dimension is an axis of a grid: longitude, latitude, x or y."""
    return any(_is_axis(data, dimension, pattern) for pattern in (*_LON_LAT, *_X_Y))


def _is_station_dimension(data: NetcdfDataset, dimension: str) -> bool:
    """Whether a dimension lists stations: a variable along it has text, an id or longitudes."""
    return any(
        data.is_text(name) or data.attribute(name, "cf_role") or _is_axis(data, name, _LON_LAT[0])
        for name in data.along(dimension)
    )


def _read_ragged(
    data: NetcdfDataset, variable: str | None, time_variables: list[str], notes: list[str]
) -> tuple[pd.DataFrame, np.ndarray, NetcdfDataset, str] | None:
    """Read a CF ragged array, or return None if the file has none.

    A ragged array stores all stations' readings along one dimension. Another variable gives either
    each station's count of consecutive readings, or each reading's station.

    Returns the first four arguments of ``_long_table``: a frame of times and values, each row's
    station index, the dataset, and the name of the stations' dimension.
    """
    for key in data.dims:
        counted, indexed = (data.attribute(key, f"{k}_dimension") for k in ("sample", "instance"))
        if len(data.dims[key]) != 1 or (counted or indexed) not in data.sizes:
            continue
        rows, stations = (counted, data.dims[key][0]) if counted else (data.dims[key][0], indexed)
        if not (own_times := [k for k in time_variables if k in data.along(rows)]):
            continue
        check_shape(data.sizes[rows], 3)
        suitable = [
            k
            for k in data.data_variables
            if k in data.along(rows) and k not in (key, *time_variables)
        ]
        name = _choose(variable, suitable)
        # A missing count becomes 0, and a missing station index becomes -1, which means no station.
        numbers = np.nan_to_num(data.numbers(key), nan=-bool(indexed))
        if counted and (numbers.min() < 0 or numbers.sum() > data.sizes[rows]):
            raise InvalidInputError(f"The counts in {key!r} do not fit the length of {rows!r}.")
        sites = np.arange(len(numbers)).repeat(numbers.astype(int)) if counted else numbers
        frame = pd.DataFrame(
            {own_times[0]: data.times(own_times[0], [rows]), name: data.numbers(name)}
        )
        notes.append(f"Read {name!r}, with each station's own times in {own_times[0]!r}.")
        if extra := int(frame[name][len(sites) :].notna().sum()):
            notes.append(
                f"Left out {extra:,} of its values, which lie beyond the counts in {key!r}."
            )
        return frame[: len(sites)], sites.astype(int), data, stations
    return None


def _long_table(
    frame: pd.DataFrame, sites: np.ndarray, data: NetcdfDataset, stations: str, missing: Codes
) -> Table:
    """Make a long table from a frame of times and values, and each row's station index.

    ``sites`` has those indices, along the dimension called ``stations``. Rows with neither a time
    nor a value are dropped, because they only pad a station's record to a common length.
    """
    check_shape(1, count := data.sizes[stations])
    labels = pd.Index(_labels(data, stations) or range(count))
    frame.insert(1, stations, pd.Categorical.from_codes(sites, labels), allow_duplicates=True)
    filled = frame.iloc[:, 0].notna() | frame.iloc[:, 2].notna()
    table = Table.of_frame(frame[filled].reset_index(drop=True), missing)
    table.long = True
    time = frame.columns[0]
    if table.columns[0].stored_as_numbers:
        # Times that could not be converted to dates are comparable only in the same units.
        table.units[0] = [data.attribute(time, "units")]
    else:
        table.calendar = data.calendar(time)
    return _described(table, data, frame.columns[-1])


def _variables_as_columns(data: NetcdfDataset, time_variables: list[str]) -> pd.DataFrame:
    """Read a file that has a single dimension as a table, with a column for each variable."""
    dimension = next(dims[0] for dims in data.dims.values() if dims)
    names = [k for k in data.along(dimension) if data.is_numeric(k) or data.is_text(k)]
    check_shape(data.sizes[dimension], len(names))
    frame = pd.DataFrame()
    for k in names:
        read = data.texts if data.is_text(k) else data.numbers
        frame[k] = data.times(k, [dimension]) if k in time_variables else read(k)
        if data.is_numeric(k) and k not in time_variables and (frame[k] % 1 == 0).all():
            frame[k] = frame[k].astype(np.int64)
    return frame.set_index(dimension) if dimension in names else frame


def _is_axis(data: NetcdfDataset, name: str, pattern: str) -> bool:
    """Whether a variable is numeric, and its name, standard name or units match the pattern.

    A dimension that has no variable is judged by its name.
    """
    descriptions = [name]
    if name in data.dims:
        if not data.is_numeric(name):
            return False
        descriptions += [data.attribute(name, key) for key in ("standard_name", "units")]
    return any(re.fullmatch(pattern, word.lower()) for word in descriptions)


def sites_table(path: Path) -> Table:
    """A table of longitude and latitude, or x and y, with a row for each station or grid cell."""
    with open_netcdf(path) as data:
        bounds = {data.attribute(name, "bounds") for name in data.dims}
        usable = [name for name, dims in data.dims.items() if dims and name not in bounds]
        for patterns in (_LON_LAT, _X_Y):
            axes = [next((k for k in usable if _is_axis(data, k, p)), "") for p in patterns]
            if all(axes):
                break
        else:
            raise InvalidInputError("It has neither latitude and longitude, nor x and y.")
        used = {d for name in axes for d in data.dims[name]}
        # Order the dimensions as a data variable does, so that the cells of a grid get the same
        # labels here as in readings_table.
        orders = (data.dims[k] for k in data.data_variables if used <= set(data.dims[k]))
        places = [d for d in next(orders, sorted(used)) if d in used]
        check_shape(1, math.prod(data.sizes[d] for d in places))
        points = np.column_stack([data.numbers(name, places).ravel() for name in axes])
        units = data.attribute(axes[0], "units").lower()
        system = crs.CoordinateSystem(False)
        if patterns == _LON_LAT or units.startswith("degree"):
            system = crs.CoordinateSystem(
                True, scale=180 / math.pi if units.startswith("rad") else 1.0
            )
        elif (mapped := _grid_mapping(data)) and mapped.has_unit(units):
            system = mapped
        frame = pd.DataFrame(points * system.scale, _site_labels(data, places), system.names)
        # Other numbers at the same places may serve as a trend or as weights.
        for name in reversed(usable):
            is_taken = vocabulary.axis_name(name) or vocabulary.names_labels(name) or name in used
            is_usable = set(data.dims[name]) == used and data.is_numeric(name)
            if is_usable and not (is_taken or name in axes):
                frame.insert(0, name, data.numbers(name, places).ravel())
    table = Table.of_frame(frame, Codes())
    count = len(table.columns)
    table.axes = Axes([count - 2, count - 1], system)
    return table


def _grid_mapping(data: NetcdfDataset) -> crs.CoordinateSystem | None:
    """The coordinate system that the file's CF grid mapping describes, or None if it has none.

    A projection is recognised only by its well-known text (WKT), not by its parameters.
    """
    for name in data.dims:
        if data.attribute(name, "grid_mapping_name").endswith("latitude_longitude"):
            return crs.CoordinateSystem(True)
        if text := data.attribute(name, "crs_wkt") or data.attribute(name, "spatial_ref"):
            return crs.system(text)
    return None


def netcdf_matrix(path: Path, variable: str | None) -> pd.DataFrame:
    """Read the named square variable, or the only one, with any labels that its dimensions have."""
    with open_netcdf(path) as data:
        shapes = {k: [data.sizes[d] for d in data.nontrivial_dims(k)] for k in data.data_variables}
        square = [k for k, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1]]
        if not square and any(len(shape) > 1 for shape in shapes.values()):
            raise InvalidInputError(
                "It holds no square variable. For readings, use covariance_from_observations "
                "(--observations)."
            )
        check_shape(*shapes[name := _choose(variable, square)])
        values = data.matrix(name).reshape(shapes[name])
        rows, columns = (_labels(data, dimension) for dimension in data.nontrivial_dims(name))
        return pd.DataFrame(values, rows or columns, columns or rows, copy=False)
