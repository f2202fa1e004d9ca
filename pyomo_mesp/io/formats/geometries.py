"""Reading geographic features, for sites and for regions alike.

A *feature* has a geometry, such as a point or a polygon, and *fields*, which are its attributes.
The source is GeoJSON, a GIS file such as a shapefile or a GeoPackage, or an object of GeoPandas or
Shapely. A GIS file may have several *layers* of features.
"""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pyomo_mesp.io.files import check_shape, parsing, require
from pyomo_mesp.io.formats import crs
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Axes, Table
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

# What messages call each kind of file that has layers.
LAYERED = {"shapefile": "shapefile", "geopackage": "GeoPackage", "gis": "GIS file"}
KINDS = ("json", *LAYERED)
# QGIS keeps its styles and projects in tables of these names.
_NO_LAYERS = ("layer_styles", "qgis_projects")
_NOT_DEGREES = crs.CoordinateSystem(None, "It names no coordinate system, and is not in degrees.")

# The type of geometry that the caller looks for. "" stands for the fields alone.
Wanted = Literal["Point", "Polygon", ""]


class Features(NamedTuple):
    """The features of one source.

    Attributes:
        geometries: Each feature's geometry as a GeoJSON mapping, or None if it has none. The list
            is empty if only the fields of a layer were read.
        fields: A row for each feature. A file's fields are text, since any may be the labels.
        system: The coordinate system, or None if this is GeoJSON that names none.
    """

    geometries: list[Mapping[str, Any] | None]
    fields: pd.DataFrame
    system: crs.CoordinateSystem | None

    def sites_table(self) -> Table:
        """A table with a row for each point: its fields, and then its two coordinates."""
        with parsing("GeoJSON file"):
            points = np.array([_point(k, own) for k, own in enumerate(self.geometries, 1)], float)
        points = points.reshape(-1, 2)
        # GeoJSON that names no system is in degrees, unless most of its points are far from that.
        is_planar = 2 * (np.abs(points) > 360).any(axis=1).sum() > len(points)
        system = self.system or (_NOT_DEGREES if is_planar else crs.WGS_84)
        if system is crs.UNSTATED and not crs.could_be_degrees(points):
            system = crs.CoordinateSystem(False)
        axes = pd.DataFrame(points * system.scale, self.fields.index, system.names)
        table = _table(pd.concat([self.fields, axes], axis=1), Codes())
        table.axes = Axes([len(table.columns) - 2, len(table.columns) - 1], system)
        return table

    def fields_table(self, missing: Codes) -> Table:
        """A table of the fields alone, with a row for each feature."""
        return _table(self.fields, missing)


def _table(frame: pd.DataFrame, missing: Codes) -> Table:
    table = Table.of_frame(frame, missing)

    def place(i: int, j: int) -> str:
        is_field = table.axes is None or j not in table.axes.columns
        return f"Feature {i + 1}" + f", field {table.names[j]!r}" * is_field

    table.place = place
    return table


def _point(number: int, geometry: Mapping[str, Any] | None) -> Any:
    """The coordinates of the feature with this number. They are NaN if it has no geometry."""
    if geometry is None:
        return np.nan, np.nan
    point = geometry.get("coordinates", ())
    if geometry["type"] == "MultiPoint" and len(point) <= 1:
        point = point[0] if point else ()
    elif geometry["type"] != "Point":
        raise InvalidInputError(f"Feature {number} is a {geometry['type']}. Sites must be points.")
    return (float(point[0]), float(point[1])) if len(point) else (np.nan, np.nan)


def of_file(path: Path, kind: str, wanted: Wanted, layer: int | None = None) -> Features:
    """Read a file of one of the ``KINDS``. ``layer`` counts from 1, and None lets it be found."""
    if kind != "json":
        return _of_layer(path, kind, wanted, layer)
    data = path.read_bytes()
    with parsing("JSON file"):
        try:
            found = json.loads(data)
        except json.JSONDecodeError:
            # The file may have a separate JSON record on each line.
            found = [json.loads(line) for line in data.splitlines() if line.strip()]
    return of_geojson({"features": found} if isinstance(found, list) else found)


def of_geojson(data: Mapping[str, Any]) -> Features:
    """Read a GeoJSON object: a collection of features, one feature, or a bare geometry."""
    items = data.get("features", [data])
    if not (isinstance(items, list | tuple) and items and all(map(_is_geojson, items))):
        raise InvalidInputError("This is JSON, but not GeoJSON features. Save the table as CSV.")
    with parsing("GeoJSON file"):
        geometries = [k.get("geometry") if k["type"] == "Feature" else k for k in items]
        rows = [_fields(item) for item in items]
        system = _system_of(data["crs"]) if data.get("crs") else None
    return Features(geometries, pd.DataFrame(rows, range(len(rows))), system)


def _is_geojson(item: Any) -> bool:
    if not (isinstance(item, Mapping) and "type" in item):
        return False
    return item["type"] == "Feature" or "coordinates" in item or "geometries" in item


def _fields(item: Mapping[str, Any]) -> dict[str, str]:
    """A GeoJSON feature's properties as text, and its id unless a property has that name."""
    fields = dict(item.get("properties") or {})
    fields.setdefault("id", item.get("id"))
    return {name: str(value) for name, value in fields.items() if value is not None}


def _system_of(member: Any) -> crs.CoordinateSystem:
    """The coordinate system that GeoJSON's ``crs`` member names."""
    about = member.get("properties") or {} if isinstance(member, Mapping) else {"name": member}
    code = f"EPSG:{about['code']}" if "code" in about else about.get("href", "")
    return crs.system(str(about.get("name", code)))


def is_object(source: Any) -> bool:
    """Whether this is a GeoDataFrame with geometries, or any object with ``__geo_interface__``."""
    if isinstance(source, pd.DataFrame):
        return any(kind.name == "geometry" for kind in source.dtypes) and hasattr(source, "crs")
    return hasattr(type(source), "__geo_interface__") or hasattr(source, "__geo_interface__")


def of_object(source: Any) -> Features:
    """Read an object that ``is_object`` accepts. Without a coordinate system it is planar."""
    own = getattr(source, "crs", None)
    system = crs.of_object(own) if own else crs.CoordinateSystem(False)
    if not isinstance(source, pd.DataFrame | pd.Series):
        return of_geojson(source.__geo_interface__)._replace(system=system)
    fields = pd.DataFrame(index=source.index)
    if isinstance(source, pd.DataFrame):
        fields = pd.DataFrame(source.loc[:, [kind.name != "geometry" for kind in source.dtypes]])
    return Features(_mappings(np.asarray(source.geometry)), fields, system)


def _mappings(shapes: np.ndarray) -> list[Mapping[str, Any] | None]:
    """Shapely's geometries as GeoJSON mappings. Points, which may be millions, take a short cut."""
    shapely = require("shapely", "Geometries", "geo")
    if (shapely.get_type_id(shapes) == shapely.GeometryType.POINT).all():
        points = shapely.get_coordinates(shapes)
        if len(points) == len(shapes):
            return [{"type": "Point", "coordinates": point} for point in points.tolist()]
    return [None if shape is None else shape.__geo_interface__ for shape in shapes]


def _of_layer(path: Path, kind: str, wanted: Wanted, number: int | None) -> Features:
    what = f"{LAYERED[kind][0].upper()}{LAYERED[kind][1:]}s"
    pyogrio, shapely = (require(module, what, "geo") for module in ("pyogrio", "shapely"))
    path = path.absolute()
    if kind == "shapefile" and not any(path.with_suffix(k).exists() for k in (".shx", ".SHX")):
        raise InvalidInputError("A shapefile needs its .shx, .dbf and .prj files beside it.")
    with parsing(LAYERED[kind]), warnings.catch_warnings(action="ignore"):
        layer = _choose(pyogrio.list_layers(path).tolist(), wanted, number)
        check_shape(1, pyogrio.read_info(path, layer=layer, force_feature_count=True)["features"])
        about, _, shapes, fields = pyogrio.raw.read(
            path, layer=layer, datetime_as_string=True, force_2d=True, read_geometry=bool(wanted)
        )
        geometries = _mappings(shapely.from_wkb(shapes)) if wanted else []
    columns = zip(about["fields"], fields, strict=True)
    frame = pd.DataFrame(
        {name: [*map(_text, values.tolist())] for name, values in columns},
        range(len(geometries)) if wanted else None,
    )
    return Features(geometries, frame, crs.system(about["crs"]) if about["crs"] else crs.UNSTATED)


def _text(value: object) -> str | None:
    """A field's value as text, or None if it is missing.

    A whole number in a field of floats loses its ".0", so that the label 7 stays "7".
    """
    if pd.isna(value):
        return None
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _choose(listed: list[list[str | None]], wanted: Wanted, number: int | None) -> str | None:
    """The name of the layer to read, from a list of each table's name and type of geometry.

    ``number`` counts from 1. With None, the layer is the only one of the wanted type or, if none is
    of that type, the only one with any geometry.
    """
    if number is not None and not 1 <= number <= len(listed):
        raise InvalidInputError(f"There is no table {number}: the file has {len(listed)}.")
    layers = {
        k: (name, kind or "")
        for k, (name, kind) in enumerate(listed, 1)
        if name not in _NO_LAYERS and (kind or not wanted)
    }
    found = [k for k, (_, kind) in layers.items() if wanted in kind] or list(layers)
    if not found or (number is not None and number not in layers):
        raise InvalidInputError("It has no layer of features, or that table is none.")
    if number is None and found[1:]:
        names = listing(f"{k}: {layers[k][0]}" for k in found)
        advice = f"Choose one, as in {option('table', found[0])}."
        raise InvalidInputError(f"It has several layers ({names}). {advice}")
    return layers[number or found[0]][0]
