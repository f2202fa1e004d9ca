"""Parquet and netCDF files as DataFrames. Sizes are checked before any numbers are read."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io.files import MAX_BINARY_BYTES, check_shape, parsing, require
from pyomo_mesp.messages import listing, option


def read_parquet(path: Path) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "Parquet files", "parquet")
    with parsing("Parquet file"), parquet.ParquetFile(path) as file:
        about = file.metadata
        check_shape(about.num_rows, max(about.num_columns - 1, 1))
        groups = map(about.row_group, range(about.num_row_groups))
        if sum(group.total_byte_size for group in groups) > MAX_BINARY_BYTES:
            raise InvalidInputError("Unpacked, it is above the limit of 8 GiB. Thin it out.")
        return file.read().to_pandas(strings_to_categorical=True)


@contextmanager
def _dataset(path: Path) -> Iterator[Any]:
    xarray = require("xarray", "netCDF files", "netcdf")
    with warnings.catch_warnings(action="ignore"):
        require("netCDF4", "netCDF files", "netcdf")
        # Times only have to be told apart, so calendars that cannot be decoded do no harm.
        settings = {"engine": "netcdf4", "decode_times": False, "decode_timedelta": False}
        with parsing("netCDF file"), xarray.open_dataset(path, **settings) as dataset:
            yield dataset


def _is_time(dataset: Any, dimension: str) -> bool:
    along = [v for v in dataset.variables.values() if v.dims == (dimension,)]
    own = dataset.variables.get(dimension)
    described = [own] if own is not None else along
    return str(dimension).lower() in ("time", "t", "date", "valid_time") or any(
        " since " in str(v.attrs.get("units")) or v.attrs.get("axis") == "T" for v in described
    )


def _choose(dataset: Any, variable: str | None, fits: list[str]) -> Any:
    found = fits if variable is None else [name for name in fits if name == variable]
    if not fits:
        raise InvalidInputError("It holds no numeric variable of a suitable shape.")
    if len(found) != 1:
        cause = "The variable to read is unclear" if found else f"{variable!r} cannot be read"
        raise InvalidInputError(
            f"{cause}. Choose among {listing(fits)}, as in {option('variable', fits[0])}."
        )
    return dataset[found[0]].squeeze()


def _arrays(dataset: Any) -> dict[str, tuple[int, ...]]:
    """The shapes of the numeric variables, but not of bounds or flags. No axis has length 1."""
    helpers = " ".join(
        str(v.attrs.get(key, ""))
        for v in dataset.variables.values()
        for key in ("bounds", "ancillary_variables")
    ).split()
    return {
        name: tuple(size for size in array.shape if size > 1)
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "fiu" and name not in helpers
    }


def _values(array: Any) -> np.ndarray:
    """Cells that were never written hold the format's default fill value, undeclared."""
    values = array.to_numpy()
    return np.where(np.abs(values / 9.96921e36 - 1) < 1e-6, np.nan, values)


def _text(values: np.ndarray) -> list[str]:
    items = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist())
    return [
        f"{v:.7g}" if isinstance(v, float) and v % 1 else str(v).removesuffix(".0").strip()
        for v in items
    ]


def _labels(dataset: Any, dimension: str) -> list[str] | None:
    """The variable that CF marks as the id, else the axis itself, else one of distinct names."""
    along = {k: v for k, v in dataset.variables.items() if v.dims == (dimension,)}
    marked = [v for v in along.values() if v.attrs.get("cf_role") == "timeseries_id"]
    words = [v for v in along.values() if v.dtype.kind in "OSUT"]
    own = [along[dimension]] if dimension in along else []
    # An axis that only counts says less than names do.
    counts = own and own[0].dtype.kind in "iu" and (np.diff(own[0].values) == 1).all()
    for variable in (*marked, *(words + own if counts else own + words)):
        if len(set(labels := _text(variable.values))) == len(labels):
            return labels
    return None


def _places(dataset: Any, dimensions: list[str]) -> list[str] | None:
    """A label for each station, or for each cell of a grid."""
    if len(dimensions) == 1:
        return _labels(dataset, dimensions[0])
    axes = [_labels(dataset, d) or list(map(str, range(dataset.sizes[d]))) for d in dimensions]
    return ["_".join(cell) for cell in pd.MultiIndex.from_product(axes)]


def netcdf_readings(
    path: Path, variable: str | None, notes: list[str]
) -> tuple[pd.DataFrame, bool]:
    """A table, and whether it is known to have a row for each time and a column for each place."""
    with _dataset(path) as dataset:
        fits = [name for name, shape in _arrays(dataset).items() if len(shape) > 1]
        if not fits and len(dataset.sizes) == 1:
            check_shape(math.prod(dataset.sizes.values()), len(dataset.variables))
            return dataset.to_dataframe(), False
        timed = [k for k in fits if any(_is_time(dataset, d) for d in dataset[k].dims)]
        array = _choose(dataset, variable, fits if variable else timed or fits)
        times = [d for d in array.dims if _is_time(dataset, d)]
        if len(times) != 1 and array.ndim > 2:
            raise InvalidInputError(f"{array.name!r} has no one axis of time. Save it with one.")
        first = times[0] if len(times) == 1 else array.dims[0]
        places = [d for d in array.dims if d != first]
        check_shape(array.sizes[first], math.prod(array.sizes[d] for d in places))
        values = _values(array.transpose(first, *places)).reshape(array.sizes[first], -1)
        notes.append(f"Read {array.name!r}, with times along {first!r}.")
        index = None if len(times) == 1 else _labels(dataset, first)
        return pd.DataFrame(values, index, _places(dataset, places), copy=False), len(times) == 1


def netcdf_sites(path: Path) -> pd.DataFrame:
    """Latitude and longitude, or x and y, with a row for each station or cell of a grid."""
    with _dataset(path) as dataset:

        def axis(*names: str) -> Any:
            for name, v in dataset.variables.items():
                said = {str(name).lower(), v.attrs.get("standard_name"), v.attrs.get("units")}
                if said & set(names) and v.ndim:
                    return dataset[name]
            return None

        sphere = {
            "latitude": axis("lat", "latitude", "degrees_north"),
            "longitude": axis("lon", "longitude", "degrees_east"),
        }
        for axes in (sphere, {k: axis(k, f"projection_{k}_coordinate") for k in "yx"}):
            if all(array is not None for array in axes.values()):
                used = {d for array in axes.values() for d in array.dims}
                # The cells of a grid are labelled as its readings are.
                orders = (v.dims for v in dataset.data_vars.values() if used <= set(v.dims))
                places = [d for d in next(orders, sorted(used)) if d in used]
                check_shape(1, math.prod(sizes := [dataset.sizes[d] for d in places]))
                shape = dict(zip(places, sizes, strict=True))
                flat = {k: v.variable.set_dims(shape).values.ravel() for k, v in axes.items()}
                return pd.DataFrame(flat, _places(dataset, places))
    raise InvalidInputError("It has neither latitude and longitude, nor x and y.")


def netcdf_matrix(path: Path, variable: str | None) -> pd.DataFrame:
    with _dataset(path) as dataset:
        shapes = _arrays(dataset)
        square = [
            name for name, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1]
        ]
        if not square and any(len(shape) > 1 for shape in shapes.values()):
            raise InvalidInputError(
                "It holds no square variable. For readings, use covariance_from_observations "
                "(--observations)."
            )
        array = _choose(dataset, variable, square)
        check_shape(*array.shape)
        rows, columns = (_labels(dataset, dimension) for dimension in array.dims)
        return pd.DataFrame(_values(array), rows or columns, columns or rows, copy=False)
