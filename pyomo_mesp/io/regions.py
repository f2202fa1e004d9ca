"""Reading the polygons of a region from GeoJSON, a GIS file or a geometry object."""

import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.io.formats import geometries
from pyomo_mesp.io.formats.crs import CoordinateSystem
from pyomo_mesp.io.formats.unpacking import opened
from pyomo_mesp.support.arrays import Array, is_xarray
from pyomo_mesp.support.errors import InvalidInputError


class Polygons(NamedTuple):
    """The polygons that make up a region.

    Attributes:
        parts: For each polygon, its outer ring followed by the rings of its holes. A ring is an
            array with a row (x, y) for each corner.
        system: The coordinate system, or None if the source is GeoJSON that names none.
    """

    parts: list[list[Array]]
    system: CoordinateSystem | None


def read_polygons(
    source: Any, member: str | None = None, table: int | None = None
) -> Polygons | None:
    """Read polygons from a path, a GeoJSON mapping, or an object of Shapely or GeoPandas.

    ``member`` chooses the file in a zip archive, and ``table`` the layer. Returns None if the
    source holds only points or is of another kind, such as a table of sites.
    """
    if isinstance(source, Mapping) and not is_xarray(source):
        return _polygons(geometries.of_geojson(source))
    if geometries.is_object(source):
        return _polygons(geometries.of_object(source))
    if not isinstance(source, str | os.PathLike):
        return None
    with opened(source, member, []) as (path, kind):
        if kind not in geometries.KINDS:
            return None
        return _polygons(geometries.of_file(path, kind, "Polygon", table))


def _polygons(features: geometries.Features) -> Polygons | None:
    """Collect and check the features' polygons. Returns None if they are all points."""
    try:
        shapes = [shape for own in features.geometries for shape in _simple_geometries(own)]
        kinds = {shape["type"] for shape in shapes}
        parts = [
            [np.array([corner[:2] for corner in ring], float) for ring in polygon]
            for k in shapes
            if k["type"] in ("Polygon", "MultiPolygon")
            for polygon in ([k["coordinates"]] if k["type"] == "Polygon" else k["coordinates"])
            if len(polygon)
        ]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InvalidInputError(f"The region is not valid GeoJSON ({error!r}).") from None
    if not parts:
        if kinds and kinds <= {"Point", "MultiPoint"}:
            return None
        found = " and ".join(sorted(map(str, kinds))) or "no geometry"
        raise InvalidInputError(f"The region must be polygons, but this has {found} and no area.")
    rings = [ring for polygon in parts for ring in polygon]
    if not all(len(k) > 2 and k.shape[1:] == (2,) and (np.abs(k) < 1e140).all() for k in rings):
        raise InvalidInputError(
            "Each ring of a polygon needs three or more corners, of two numbers."
        )
    scale = features.system.scale if features.system else 1.0
    return Polygons([[ring * scale for ring in polygon] for polygon in parts], features.system)


def _simple_geometries(geometry: Mapping[str, Any] | None) -> Iterator[Mapping[str, Any]]:
    """Yield the geometry itself or, if it is a collection, all that it holds at any depth."""
    if geometry is None:
        return
    if "coordinates" in geometry:
        yield geometry
    for member in geometry.get("geometries", ()):
        yield from _simple_geometries(member)
