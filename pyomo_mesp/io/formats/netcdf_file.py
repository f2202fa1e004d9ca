"""The variables of a netCDF file, as netCDF4 reads them, once their sizes are checked."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.files import MAX_CELLS, MAX_ROWS, check_expansion, parsing, require
from pyomo_mesp.io.formats.netcdf_classic import refuse_truncated
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError


@contextmanager
def open_netcdf(path: Path) -> Iterator["Dataset"]:
    with warnings.catch_warnings(action="ignore"):
        library = require("netCDF4", "netCDF files", "netcdf")
        with parsing("netCDF file"), library.Dataset(path.resolve()) as file:
            refuse_truncated(path)
            file.set_auto_chartostring(False)
            yield Dataset(file, path, library)


class Dataset:
    """Variables go by their names. The characters of a text are not among its dimensions."""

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
        helpers = {*" ".join([*mentions, str(getattr(file, "coordinates", ""))]).split()}
        # Numeric variables, without the axes, their bounds and the flags.
        self.data = [
            k for k in self.dims if self.is_numeric(k) and k not in {*helpers, *self.sizes}
        ]

    def attribute(self, name: str, key: str) -> str:
        variable = self._variables[name]
        return str(variable.getncattr(key)) if key in variable.ncattrs() else ""

    def is_numeric(self, name: str) -> bool:
        kind = self._variables[name].datatype
        return isinstance(kind, np.dtype) and kind.kind in "fiu"

    def is_text(self, name: str) -> bool:
        return self._variables[name].dtype in (str, "S1")

    def long_dims(self, name: str) -> list[str]:
        """Without those of length 1."""
        return [d for d in self.dims[name] if self.sizes[d] != 1]

    def along(self, *dimensions: str) -> list[str]:
        return [name for name, dims in self.dims.items() if dims == dimensions]

    def _read(self, name: str) -> Any:
        variable = self._variables[name]
        chunks = variable.chunking()
        count = max(math.prod(variable.shape), math.prod(chunks) if type(chunks) is list else 0)
        if count > MAX_CELLS or max(variable.shape, default=0) > MAX_ROWS:
            raise InvalidInputError(
                f"{name!r} has the shape {variable.shape}, above the limit of {MAX_ROWS:,} along "
                f"an axis and {MAX_CELLS:,} in all. Thin it out."
            )
        # Python takes some 64 bytes for each label.
        check_expansion(count * (64 if len(self.dims[name]) == 1 else 8), self._path)
        return variable[...]

    def numbers(self, name: str, order: Sequence[str] | None = None) -> Array:
        """Unpacked, and NaN for fill values and outside the valid range.

        With ``order``, it is spread over those dimensions.
        """
        values = self.matrix(name).astype(float, copy=False)
        if order is None:
            return values
        own = self.long_dims(name)
        values = values.reshape([self.sizes[d] for d in own])
        values = values.transpose([own.index(d) for d in order if d in own])
        values = values.reshape([self.sizes[d] if d in own else 1 for d in order])
        shape = tuple(self.sizes[d] for d in order)
        return values if values.shape == shape else np.broadcast_to(values, shape)

    def matrix(self, name: str) -> np.ndarray:
        """In the stored precision, which says how much rounding to allow for."""
        values = np.ma.asarray(self._read(name))
        return np.ma.filled(values if values.dtype.kind == "f" else values.astype(float), np.nan)

    def texts(self, name: str) -> list[str]:
        values = np.ma.getdata(self._read(name))
        if values.dtype == "S1" and values.ndim > 1:
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")
        items = values.ravel().tolist()
        items = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in items]
        return [
            f"{v:.7g}" if isinstance(v, float) and v % 1 else str(v).removesuffix(".0").strip()
            for v in items
        ]

    def times(self, name: str, order: Sequence[str]) -> Any:
        """Flat, as dates where the calendar is the usual one, and otherwise as numbers."""
        values = self.numbers(name, order).ravel()
        units, calendar = (self.attribute(name, key) for key in ("units", "calendar"))
        with suppress(ValueError, OverflowError, TypeError):
            start = np.nanmin(values)
            first, second = self._library.num2date(
                [start, start + 1], units, calendar or "standard", only_use_cftime_datetimes=False,
                only_use_python_datetimes=True,
            )  # fmt: skip
            seconds = (values - start) * (second - first).total_seconds()
            return (pd.Timestamp(first) + pd.to_timedelta(seconds, "s")).round("ms")
        return values
