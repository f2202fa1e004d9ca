"""Coordinate systems, shapefiles and GeoPackage."""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely

from pyomo_mesp import InvalidInputError, MESPError, read_covariance
from pyomo_mesp.io.constraints import read_constraints
from pyomo_mesp.io.sites import read_sites

NAMES, POINTS = ["007", "Genève", "Chur"], np.array([[8.0, 46.0], [6.1, 46.2], [9.5, 46.8]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def geojson(system):
    features = [
        {"type": "Feature", "id": name, "geometry": {"type": "Point", "coordinates": point}}
        for name, point in zip(NAMES, POINTS.tolist(), strict=True)
    ]
    crs = {"type": "name", "properties": {"name": system}}
    Path("a.json").write_text(json.dumps({"features": features, "crs": crs}))
    return "a.json"


def layer(path, system="EPSG:4326", shapes=None, **options):
    shapes = shapely.points(POINTS) if shapes is None else shapes
    fields = [np.array([1.5, np.nan, 3]), np.array(NAMES, object)]
    options |= {"crs": system, "geometry_type": shapes[0].geom_type}
    pyogrio.raw.write(path, shapely.to_wkb(shapes), fields, ["cost", "name"], **options)
    return path


@pytest.mark.parametrize("form", ["EPSG:{}", "urn:ogc:def:crs:EPSG::{}"])
@pytest.mark.parametrize(
    ("code", "degrees"),
    [
        *((code, True) for code in (4674, 4490, 7844, 6668, 4258, 4979)),
        (2056, False),
        (32632, False),
    ],
)
def test_the_system_decides(code, degrees, form):
    sites = read_sites(geojson(form.format(code)))
    assert sites.geographic == degrees and np.array_equal(sites.points, POINTS)


def test_grads_and_systems_that_are_no_use():
    np.testing.assert_allclose(read_sites(geojson("EPSG:4807")).points, 0.9 * POINTS)
    for system in ("EPSG:999999", "EPSG:4978", "the county's grid"):
        with pytest.raises(InvalidInputError, match="coordinate system.*--no-geographic"):
            read_sites(geojson(system))


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg"])
@pytest.mark.parametrize(("system", "degrees"), [("EPSG:7844", True), ("EPSG:2263", False)])
def test_layers(name, system, degrees):
    layer(name, system)
    with zipfile.ZipFile("all.zip", "w") as archive:
        for path in Path().glob("a.*"):
            archive.write(path, f"sites/{path}")
    for sites in map(read_sites, (name, "all.zip")):
        assert (sites.labels, sites.geographic) == (NAMES, degrees)
        assert np.array_equal(sites.points, POINTS) and ("foot" in sites.notes[-1]) != degrees


def test_a_shapefile_that_lacks_a_part():
    layer("a.shp")
    Path("a.prj").unlink()
    with pytest.raises(InvalidInputError, match="no coordinate system.*--geographic"):
        read_sites("a.shp")
    assert read_sites("a.shp", geographic=True).labels == NAMES
    Path("a.shp").write_bytes(Path("a.shp").read_bytes()[:-20])
    with pytest.raises(InvalidInputError, match="Feature 3|Not a readable"):
        read_sites("a.shp", geographic=True)
    Path("a.shx").unlink()
    with pytest.raises(InvalidInputError, match=".shx"):
        read_sites("a.shp")


def test_which_layer():
    layer("a.gpkg", shapes=shapely.buffer(shapely.points(POINTS), 1), layer="areas")
    with pytest.raises(InvalidInputError, match="Feature 1 is a Polygon"):
        read_sites("a.gpkg")
    layer("a.gpkg", layer="old")
    assert np.array_equal(read_sites("a.gpkg").points, POINTS)
    layer("a.gpkg", shapes=shapely.points(POINTS + 1), layer="new")
    with pytest.raises(InvalidInputError, match="--table") as error:
        read_sites("a.gpkg")
    number = int(str(error.value).partition(": new")[0][-1])
    assert np.array_equal(read_sites("a.gpkg", table=number).points, POINTS + 1)


def test_layers_hold_no_matrix_and_no_constraints(monkeypatch):
    layer("a.gpkg")
    with pytest.raises(InvalidInputError, match="--coordinates"):
        read_covariance("a.gpkg")
    with pytest.raises(InvalidInputError, match="not read from GeoPackage"):
        read_constraints("a.gpkg", NAMES)
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(MESPError, match=r"\[geo\]"):
        read_sites("a.gpkg")
