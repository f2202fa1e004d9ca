"""Writing sites as point features, in GeoJSON or a GeoPackage.

``properties`` has a row for each site, which becomes that point's attributes.
"""

import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.files import require
from pyomo_mesp.io.formats.crs import WGS_84
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.support.arrays import Array

# Without a coordinate system, GeoJSON is read as degrees. So planar coordinates of an unknown
# system are marked with this one, which GDAL reads as a plane with no position on the Earth.
_PLANE = 'LOCAL_CS["Planar coordinates"]'


def feature_collection(sites: Sites, properties: pd.DataFrame) -> dict[str, Any]:
    """A GeoJSON FeatureCollection. Degrees become those of WGS 84, and a planar system is named."""
    points = _points(sites.in_system(WGS_84) if sites.geographic else sites)
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": point}, "properties": row}
        for point, row in zip(points.tolist(), properties.to_dict("records"), strict=True)
    ]
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    if not sites.geographic:
        name = sites.stated.urn if sites.stated else _PLANE
        collection["crs"] = {"type": "name", "properties": {"name": name}}
    return collection | {"features": features}


def require_geopackage() -> tuple[ModuleType, ModuleType]:
    """The modules that write a GeoPackage, or an error that says how to install them."""
    return require("pyogrio.raw", "GeoPackages", "geo"), require("shapely", "GeoPackages", "geo")


def write_geopackage(path: Path, sites: Sites, properties: pd.DataFrame) -> None:
    """Write a GeoPackage with one layer of points, in the sites' own coordinate system."""
    raw, shapely = require_geopackage()
    system = sites.system.definition or (WGS_84.definition if sites.geographic else _PLANE)
    fields = [
        column.to_numpy() if column.dtype.kind in "fiub" else np.array([*map(str, column)], object)
        for _, column in properties.items()
    ]
    shapes = shapely.to_wkb(shapely.points(_points(sites)[:, :2] / sites.system.scale))
    settings = {"layer": "sites", "driver": "GPKG", "geometry_type": "Point", "crs": system}
    try:
        with warnings.catch_warnings(action="ignore"):
            raw.write(path, shapes, fields, list(properties.columns), **settings)
    except RuntimeError as error:
        raise OSError(0, str(error)) from None


def _points(sites: Sites) -> Array:
    """The sites' points with at least two coordinates, and with longitudes from -180 to 180."""
    points = np.pad(sites.points, ((0, 0), (0, max(2 - sites.points.shape[1], 0))))
    if sites.geographic:
        points[:, 0] -= 360 * np.sign(points[:, 0]) * (np.abs(points[:, 0]) > 180)
    return points
