"""Reading the polygons of a region from GeoJSON, a GIS file or a geometry object."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.io.files import parsing, reading
from pyomo_mesp.io.formats.geojson import system_of
from pyomo_mesp.io.formats.unpacking import opened
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError, SolverUnavailableError

_GIS_SUFFIXES = ".shp", ".gpkg", ".fgb", ".kml", ".gml"


class Polygons(NamedTuple):
    """The polygons that make up a region.

    Attributes:
        parts: For each polygon, its outer ring followed by the rings of its holes. A ring is an
            array with a row (x, y) for each corner.
        geographic: Whether the corners are longitude and latitude.
        stated: Whether the source names its coordinate system. If not, ``geographic`` is a guess.
    """

    parts: list[list[Array]]
    geographic: bool
    stated: bool


def read_polygons(source: Any) -> Polygons | None:
    """Read polygons from a path, a GeoJSON mapping, or an object with ``__geo_interface__``.

    Returns None if the source holds only points or is of another kind, such as a table of sites.
    """
    if isinstance(source, Mapping):
        return _of_geojson(source)
    if hasattr(source, "__geo_interface__"):
        system = getattr(source, "crs", None)
        # A geometry without a coordinate system is taken as planar, as it is in Shapely.
        found = _of_geojson(source.__geo_interface__)
        return found and Polygons(found.parts, bool(system and system.is_geographic), bool(system))
    if not isinstance(source, str | os.PathLike):
        return None
    if Path(source).suffix.lower() in _GIS_SUFFIXES:
        with reading(source) as path:
            return _of_gis(path)
    with opened(source, None, []) as (path, kind):
        if kind != "json":
            return None
        with parsing("JSON file"):
            data = path.read_bytes()
            try:
                items = json.loads(data)
            except json.JSONDecodeError:
                items = [json.loads(line) for line in data.splitlines() if line.strip()]
        return _of_geojson({"features": items} if isinstance(items, list) else items)


def _of_gis(path: Path) -> Polygons | None:
    """Read the polygons of a GIS file that has one layer. Returns None if it has only points."""
    try:
        import pyogrio.raw
        import shapely
    except ImportError:
        raise SolverUnavailableError(
            f'A {path.suffix} file needs pip install ".[geo]". GeoJSON needs nothing.'
        ) from None
    with parsing("GIS file"):
        if len(layers := pyogrio.list_layers(path)) > 1:
            raise InvalidInputError(f"It has {len(layers)} layers. Save the region's by itself.")
        facts, _, shapes, _ = pyogrio.raw.read(path, columns=[], force_2d=True)
        geometries = [k.__geo_interface__ for k in shapely.from_wkb(shapes) if k is not None]
    return _of_geojson({"geometries": geometries, "crs": facts["crs"]})


def _of_geojson(data: Mapping[str, Any]) -> Polygons | None:
    """Collect and check the polygons in GeoJSON data. Returns None if it has only points.

    If the data names no coordinate system, the corners are taken as longitude and latitude whenever
    they are in range for that.
    """
    try:
        geometries = list(_geometries(data))
        kinds = {geometry["type"] for geometry in geometries}
        parts = [
            [np.array([corner[:2] for corner in ring], float) for ring in polygon]
            for k in geometries
            if k["type"] in ("Polygon", "MultiPolygon")
            for polygon in ([k["coordinates"]] if k["type"] == "Polygon" else k["coordinates"])
            if len(polygon)
        ]
        system = system_of(data["crs"]) if data.get("crs") else None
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
    if system is not None:
        if system.degrees is None and could_be_degrees(np.vstack(rings)):
            raise InvalidInputError(system.about)
        scaled = [[ring * system.scale for ring in polygon] for polygon in parts]
        return Polygons(scaled, bool(system.degrees), True)
    return Polygons(parts, could_be_degrees(np.vstack(rings)), False)


def could_be_degrees(corners: Array) -> bool:
    """Whether every row (x, y) is in the range of a longitude and a latitude."""
    return bool((np.abs(corners) <= (360.001, 90.001)).all())


def _geometries(item: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """Yield every geometry in a GeoJSON object, however deeply it is nested."""
    if "coordinates" in item:
        yield item
    for member in (*item.get("features", ()), *item.get("geometries", ()), item.get("geometry")):
        if member is not None:
            yield from _geometries(member)
