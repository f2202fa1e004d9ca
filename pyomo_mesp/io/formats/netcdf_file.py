"""Access to the variables of a netCDF file through netCDF4, with a size check before each read.

A netCDF *variable* is a named array, each of whose axes is a named *dimension*.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.files import FileLimitParams, check_expansion, parsing, require
from pyomo_mesp.io.formats.netcdf_classic import refuse_truncated
from pyomo_mesp.io.tables.calendars import MONTH_DAYS
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError


@contextmanager
def open_netcdf(path: Path) -> Iterator["NetcdfDataset"]:
    """Open a netCDF file, refusing one that is damaged or truncated."""
    with warnings.catch_warnings(action="ignore"):
        library = require("netCDF4", "netCDF files", "netcdf")
        with parsing("netCDF file"), library.Dataset(path.resolve()) as file:
            refuse_truncated(path)
            file.set_auto_chartostring(False)
            yield NetcdfDataset(file, path, library)


class NetcdfDataset:
    """An open netCDF file. Its methods take the name of a variable.

    Attributes:
        sizes: The length of each dimension.
        dims: The dimensions of each variable. For text stored as an array of characters, the last
            dimension runs along each string, and is left out.
        data_variables: The numeric variables that hold data, as opposed to coordinates, cell bounds
            or quality flags.
    """

    def __init__(self, file: Any, path: Path, library: Any) -> None:
        self._variables = file.variables
        self._path = path
        self._library = library
        self.sizes = {name: len(dimension) for name, dimension in file.dimensions.items()}
        self.dims: dict[str, tuple[str, ...]] = {
            name: v.dimensions[:-1] if v.dtype == "S1" and v.ndim > 1 else v.dimensions
            for name, v in self._variables.items()
        }
        keys = "bounds", "ancillary_variables", "coordinates"
        mentions = [self.attribute(name, key) for name in self.dims for key in keys]
        auxiliary = {*" ".join([*mentions, str(getattr(file, "coordinates", ""))]).split()}
        self.data_variables = [
            k for k in self.dims if self.is_numeric(k) and k not in {*auxiliary, *self.sizes}
        ]

    def attribute(self, name: str, key: str) -> str:
        """The variable's attribute ``key`` as text, or "" if it has no such attribute."""
        variable = self._variables[name]
        return str(variable.getncattr(key)) if key in variable.ncattrs() else ""

    def is_numeric(self, name: str) -> bool:
        kind = self._variables[name].datatype
        return isinstance(kind, np.dtype) and kind.kind in "fiu"

    def is_text(self, name: str) -> bool:
        return self._variables[name].dtype in (str, "S1")

    def nontrivial_dims(self, name: str) -> list[str]:
        """The variable's dimensions, without those of length 1."""
        return [d for d in self.dims[name] if self.sizes[d] != 1]

    def along(self, *dimensions: str) -> list[str]:
        """The names of the variables that have exactly these dimensions, in this order."""
        return [name for name, dims in self.dims.items() if dims == dimensions]

    def _read(self, name: str) -> Any:
        """Read a whole variable, unless it or one of its storage chunks is too large."""
        variable = self._variables[name]
        chunks = variable.chunking()
        count = max(math.prod(variable.shape), math.prod(chunks) if type(chunks) is list else 0)
        if (
            count > FileLimitParams.max_cells
            or max(variable.shape, default=0) > FileLimitParams.max_rows
        ):
            raise InvalidInputError(
                f"{name!r} has the shape {variable.shape}, above the limit of "
                f"{FileLimitParams.max_rows:,} along an axis and {FileLimitParams.max_cells:,} in "
                "all. Thin it out."
            )
        # A one-dimensional variable may become labels, each of which takes about 64 bytes in
        # Python.
        check_expansion(count * (64 if len(self.dims[name]) == 1 else 8), self._path)
        return variable[...]

    def numbers(self, name: str, order: Sequence[str] | None = None) -> Array:
        """The variable's values as float64, with any stored scale factor and offset applied.

        Fill values, and values outside the valid range, become NaN. If ``order`` lists dimensions,
        the array is transposed and broadcast to have exactly those axes.
        """
        values = self.matrix(name).astype(float, copy=False)
        if order is None:
            return values
        own = self.nontrivial_dims(name)
        values = values.reshape([self.sizes[d] for d in own])
        values = values.transpose([own.index(d) for d in order if d in own])
        values = values.reshape([self.sizes[d] if d in own else 1 for d in order])
        shape = tuple(self.sizes[d] for d in order)
        return values if values.shape == shape else np.broadcast_to(values, shape)

    def matrix(self, name: str) -> np.ndarray:
        """The variable's values with NaN for gaps, keeping floats in their stored precision.

        Later checks of a covariance use that precision to decide how much rounding to allow for.
        """
        values = np.ma.asarray(self._read(name))
        return np.ma.filled(values if values.dtype.kind == "f" else values.astype(float), np.nan)

    def texts(self, name: str) -> list[str]:
        """The variable's values as a flat list of strings, for use as labels."""
        values = np.ma.getdata(self._read(name))
        if values.dtype == "S1" and values.ndim > 1:
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")
        items = values.ravel().tolist()
        items = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in items]
        return [
            f"{v:.7g}" if isinstance(v, float) and v % 1 else str(v).removesuffix(".0").strip()
            for v in items
        ]

    def calendar(self, name: str) -> str | None:
        """The name of a time variable's calendar if it is a climate model's, and otherwise None."""
        calendar = self.attribute(name, "calendar").lower()
        calendar = {"365_day": "noleap", "366_day": "all_leap"}.get(calendar, calendar)
        return calendar if calendar in MONTH_DAYS else None

    def times(self, name: str, order: Sequence[str]) -> Any:
        """A variable of times, broadcast over the dimensions in ``order`` and then flattened.

        The result is an index of timestamps, or of text if the calendar is a climate model's. If
        the units cannot be converted to dates, it is an array of the stored numbers.
        """
        values = self.numbers(name, order).ravel()
        calendar = self.attribute(name, "calendar").lower() or "standard"
        with suppress(ValueError, OverflowError, TypeError, AttributeError):
            start = np.nanmin(values)
            dates = self._library.num2date(
                [start, start + 1], self.attribute(name, "units"), calendar
            )
            first = dates[0]
            seconds = (values - start) * (dates[1] - first).total_seconds()
            if self.calendar(name):
                codes, distinct = pd.factorize(np.round(seconds + first.microsecond / 1e6))
                base = first.replace(microsecond=0)
                texts = [(base + timedelta(seconds=k)).isoformat(" ") for k in distinct]
                return pd.Index(np.array([*texts, None], object)[codes], dtype=object)
            stamp = np.datetime64(first.change_calendar("proleptic_gregorian").isoformat(), "us")
            return pd.DatetimeIndex(stamp + (1e6 * seconds).round().astype("m8[us]")).round("ms")
        return values
