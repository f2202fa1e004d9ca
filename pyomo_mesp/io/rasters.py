"""Sampling a raster, such as a GeoTIFF of elevation or population, at the positions of sites."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyomo_mesp.io.files import FilePath, parsing, reading, require
from pyomo_mesp.io.formats import crs
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.io.tables.suspects import column_code
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError


class RasterParams:
    """The limit on the memory that sampling takes.

    Attributes:
        tile_side: The raster is read in square tiles with this many pixels on a side, and only
            where there are sites.
    """

    tile_side = 1024


@contextmanager
def _opened(source: FilePath) -> Iterator[Any]:
    rasterio = require("rasterio", "Rasters", "geo")
    with (
        reading(source) as path,
        parsing("raster"),
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path) as raster,
    ):
        yield raster


def raster_system(source: FilePath) -> crs.CoordinateSystem:
    """The coordinate system that a raster names, or ``UNSTATED``."""
    with _opened(source) as raster:
        return _system(raster)


def _system(raster: Any) -> crs.CoordinateSystem:
    return crs.of_object(raster.crs) if raster.crs else crs.UNSTATED


def sample_raster(
    source: FilePath, sites: Sites, default: crs.CoordinateSystem | None = None
) -> Array:
    """The value of the pixel in which each site lies.

    A value is NaN if its site is outside the raster or its pixel has no data. It is an error if all
    the sites are outside, or if a value is surely an undeclared code for no data, such as -9999.
    The raster must have one band. If it names no coordinate system, it is in ``default`` or else in
    that of the sites.
    """
    with _opened(source) as raster:
        if raster.count != 1:
            raise InvalidInputError(f"It has {raster.count} bands. Save the one that you want.")
        if raster.transform.is_identity:
            raise InvalidInputError("It does not say where its pixels lie. Save it as a GeoTIFF.")
        x, y = _in_raster_system(raster, sites, default)
        columns, rows, _ = np.reshape(~raster.transform, (3, 3)) @ (x, y, np.ones(len(x)))
        inside = (rows >= 0) & (rows < raster.height) & (columns >= 0) & (columns < raster.width)
        if not inside.any():
            raise InvalidInputError(
                "No site lies in it. Check that its coordinate system is right."
            )
        values = np.full(len(inside), np.nan)
        pixels = np.column_stack((rows[inside], columns[inside])).astype(np.intp)
        values[inside] = _read_pixels(raster, pixels)
        values[np.isinf(values)] = np.nan
        if found := column_code(values):
            raise InvalidInputError(
                f"{found.code:g} looks like a code for missing pixels. Declare it as the raster's "
                "value for no data, in your GIS or with rio edit-info."
            )
        return np.asarray(values * raster.scales[0] + raster.offsets[0])


def _in_raster_system(
    raster: Any, sites: Sites, default: crs.CoordinateSystem | None
) -> tuple[Array, Array]:
    """The sites' x and y in the raster's coordinates."""
    own = _system(raster)
    system = own if own.definition else default or sites.system
    sites = sites.in_system(system)
    if sites.geographic != system.degrees or sites.points.shape[1] < 2:
        raise InvalidInputError(
            f"It is in {system.title}, and the sites name no system. Give theirs with crs (--crs)."
        )
    x, y = sites.points[:, :2].T
    if system.degrees:
        west = min(raster.bounds.left, raster.bounds.right) * system.scale
        x = west + (x - west) % 360
    return x / system.scale, y / system.scale


def _read_pixels(raster: Any, pixels: Indices) -> Array:
    """The stored values at these pairs (row, column), with NaN where the raster has no data."""
    side = RasterParams.tile_side
    values = np.empty(len(pixels))
    tiles = pixels // side
    keys = tiles[:, 0] * (raster.width // side + 1) + tiles[:, 1]
    order = keys.argsort()
    for group in np.split(order, np.diff(keys[order]).nonzero()[0] + 1):
        low = pixels[group].min(axis=0)
        high = pixels[group].max(axis=0) + 1
        tile = raster.read(1, window=((low[0], high[0]), (low[1], high[1])), masked=True)
        rows, columns = (pixels[group] - low).T
        values[group] = tile[rows, columns].astype(float).filled(np.nan)
    return values
