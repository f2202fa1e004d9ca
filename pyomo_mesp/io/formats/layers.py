"""The points of a shapefile or a GeoPackage, as a table of sites."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_mesp.io.files import check_shape, parsing, require
from pyomo_mesp.io.formats import crs
from pyomo_mesp.io.formats.points import points_table
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

# What messages call each kind of file.
NAMES = {"shapefile": "shapefile", "geopackage": "GeoPackage"}


def sites_table(path: Path, kind: str, number: int | None) -> Table:
    """A table with a row for each point of one layer: its fields, and then its coordinates.

    ``number`` chooses the layer, counting from 1. With None, the file must have only one that fits.
    """
    what = f"{NAMES[kind][0].upper()}{NAMES[kind][1:]}s"
    pyogrio, shapely = (require(module, what, "geo") for module in ("pyogrio", "shapely"))
    path = path.absolute()
    if kind == "shapefile" and not any(path.with_suffix(k).exists() for k in (".shx", ".SHX")):
        raise InvalidInputError("A shapefile needs its .shx, .dbf and .prj files beside it.")
    with parsing(NAMES[kind]), warnings.catch_warnings(action="ignore"):
        layer = _choose(pyogrio.list_layers(path).tolist(), number)
        check_shape(1, pyogrio.read_info(path, layer=layer, force_feature_count=True)["features"])
        about, _, shapes, fields = pyogrio.raw.read(path, layer=layer, datetime_as_string=True)
        geometries = shapely.from_wkb(shapes)
    # In Shapely, type 0 is a Point and type 4 is a MultiPoint.
    single = np.isin(shapely.get_type_id(geometries), (0, 4))
    sizes = shapely.get_num_coordinates(geometries)
    for k in np.flatnonzero(sizes > single)[:1]:
        shape = geometries[k].geom_type
        raise InvalidInputError(f"Feature {k + 1} is a {shape}. Sites must be points.")
    # A feature with no geometry is a site whose coordinates are missing.
    points = np.full((len(geometries), 2), np.nan)
    points[sizes > 0] = shapely.get_coordinates(geometries)
    if about["crs"]:
        system = crs.system(about["crs"])
    elif not (np.abs(points) > (360, 90)).any():
        system = crs.CoordinateSystem(None, "The file names no coordinate system.")
    else:
        system = crs.CoordinateSystem(False)
    columns = zip(about["fields"], fields, strict=True)
    frame = pd.DataFrame({name: [*map(_text, values.tolist())] for name, values in columns})
    return points_table(frame, points, system)


def _text(value: object) -> str | None:
    """A field's value as text, or None if it is missing. Any field may be the sites' labels.

    A whole number in a field of floats loses its ".0", so that the label 7 stays "7".
    """
    if pd.isna(value):
        return None
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _choose(layers: list[list[str | None]], number: int | None) -> str | None:
    """The name of the layer to read, from a list of each layer's name and geometry type.

    ``number`` counts from 1. With None, the layer is the only one of points or, if none has points,
    the only one with any geometry.
    """
    if number is not None and not 1 <= number <= len(layers):
        raise InvalidInputError(f"There is no table {number}: the file has {len(layers)}.")
    with_geometry = [k for k, (_, kind) in enumerate(layers, 1) if kind]
    found = [k for k in with_geometry if "Point" in str(layers[k - 1][1])] or with_geometry
    if not found or (number is not None and number not in with_geometry):
        raise InvalidInputError("It has no layer of points, or that table is none.")
    if number is None and found[1:]:
        names = listing(f"{k}: {layers[k - 1][0]}" for k in found)
        raise InvalidInputError(
            f"It has several layers ({names}). Choose one, as in {option('table', found[0])}."
        )
    return layers[(number or found[0]) - 1][0]
