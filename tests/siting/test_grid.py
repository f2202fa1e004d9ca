"""``candidate_grid`` against areas that are known, and against Shapely and pyproj."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import ConvexHull, Delaunay, KDTree

from pyomo_mesp import InvalidInputError, candidate_grid
from pyomo_mesp.io.area import Area

RADIUS = 6371.0088


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def several(*polygons):
    return {"type": "MultiPolygon", "coordinates": list(polygons)}


def area(width, south, north):
    return RADIUS**2 * np.radians(width) * np.diff(np.sin(np.radians([south, north])))[0]


def in_space(table):
    lon, lat = np.radians(np.asarray(table)).T
    return RADIUS * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def test_a_box_with_a_hole():
    grid = candidate_grid(polygon(box(0, 0, 4, 3), box(1, 1, 3, 2)), 1, geographic=False)
    cells = [[x + 0.5, y + 0.5] for y in range(3) for x in range(4) if y != 1 or x in (0, 3)]
    assert grid.to_numpy().tolist() == cells and list(grid) == ["x", "y"]
    assert grid.index.tolist() == [f"G{k}" for k in range(1, 11)]


@pytest.mark.parametrize("seed", range(4))
def test_ragged_polygons_against_shapely(seed):
    shapely, rng = pytest.importorskip("shapely"), np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(rng.uniform(0, 100, (60, 2))), rng.uniform(2, 9, 60))
    lake = shapely.Point(50, 50).buffer(12).difference(shapely.Point(50, 50).buffer(5))
    shape = shapely.union_all([*discs, shapely.Point(50, 50).buffer(20)]).difference(lake)
    whole = candidate_grid(shape.envelope, 1.3).to_numpy()
    inside = shapely.contains_xy(shape, *whole.T)
    assert candidate_grid(shape, 1.3).to_numpy() == pytest.approx(whole[inside])
    assert (Area.of(shape).contains(whole) == inside).all()


def test_overlapping_features_are_joined():
    parts = polygon(box(0, 0, 300, 200)), None, polygon(box(100, 0, 500, 200))
    features = [{"type": "Feature", "geometry": part, "properties": {}} for part in parts]
    assert len(candidate_grid({"type": "FeatureCollection", "features": features}, 100)) == 10


def test_a_planar_hull():
    points = np.random.default_rng(0).normal(size=(30, 2)) * 1000 + 5e6
    grid = candidate_grid(points, 40)
    assert (Delaunay(points).find_simplex(grid) >= 0).all()
    assert len(grid) * 40**2 == pytest.approx(ConvexHull(points).volume, rel=0.01)


SPLIT = several([box(170, -20, 180, -10)], [box(-180, -20, -175, -10)])
SEAM = [[170, -20], [180, -20], [-180, -20], [-175, -20], [-175, -10], [-180, -10], [180, -10]]
CAP = [[lon, 75] for lon in range(-180, 180, 30)]


@pytest.mark.parametrize(
    ("region", "spacing", "expected"),
    [
        (polygon(box(10, 50, 30, 70)), 20, area(20, 50, 70)),
        (
            polygon(box(10, 50, 30, 70)[::-1], box(15, 55, 20, 60)),
            20,
            area(20, 50, 70) - area(5, 55, 60),
        ),
        (SPLIT, 15, area(15, -20, -10)),
        (polygon(box(170, -20, -175, -10)), 15, area(15, -20, -10)),
        (polygon(box(170, -20, 185, -10)), 15, area(15, -20, -10)),
        (polygon([*SEAM, [170, -10]]), 15, area(15, -20, -10)),
        (polygon(box(170, 0, -170, 9), box(-178, 2, -172, 6)), 15, area(20, 0, 9) - area(6, 2, 6)),
        (polygon(box(-100, 0, 100, 30)), 100, area(200, 0, 30)),
        (polygon(box(-180, -90, 180, 90)), 300, area(360, -90, 90)),
        (polygon(box(-180, -90, 180, -70)), 40, area(360, -90, -70)),
        (polygon(CAP), 40, area(360, 75, 90)),
        (polygon([[x, -y] for x, y in CAP[::-1]]), 40, area(360, 75, 90)),
    ],
)
def test_cells_on_the_globe_have_equal_areas(region, spacing, expected):
    grid = candidate_grid(region, spacing)
    assert len(grid) * spacing**2 == pytest.approx(expected, rel=0.02)
    nearest = KDTree(in_space(grid)).query(in_space(grid), 2)[0][:, 1]
    assert nearest.min() > spacing * (1 - 1e-9) and np.median(nearest) < 1.01 * spacing
    assert grid["longitude"].abs().max() <= 180 and Area.of(region).contains(grid.values).all()


def test_the_antimeridian_leaves_no_seam():
    grid = candidate_grid(SPLIT, 50)
    assert grid.values == pytest.approx(
        candidate_grid(polygon(box(170, -20, -175, -10)), 50).values
    )
    assert grid["longitude"].abs().min() >= 170 and grid["longitude"].min() < -179


@pytest.mark.parametrize(
    "corners",
    [
        [(-120, 48), (-70, 45), (-80, 26), (-115, 32)],
        [(175, -15), (-172, -13), (-175, -22), (177, -20)],
        [(0, 70), (100, 75), (-170, 65), (-80, 80)],
        [(10, -80), (130, -70), (-110, -75)],
    ],
)
def test_a_hull_on_the_globe_has_great_circles_for_edges(corners):
    geod = pytest.importorskip("pyproj").Geod(a=RADIUS, b=RADIUS)
    expected = abs(geod.polygon_area_perimeter(*np.transpose(corners))[0])
    spacing = np.sqrt(expected / 5000)
    grid = candidate_grid(pd.DataFrame(corners, columns=["lon", "lat"]), spacing)
    assert len(grid) == pytest.approx(5000, rel=0.01)
    ends = in_space(corners) / RADIUS
    sides = in_space(grid) @ np.cross(ends, np.roll(ends, -1, axis=0)).T
    assert (sides * np.sign(sides.mean()) > -0.02).all()


def test_files(tmp_path):
    (path := tmp_path / "region.geojson").write_text(json.dumps(SPLIT))
    assert candidate_grid(path, 80).equals(candidate_grid(SPLIT, 80))
    system = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::28992"}}
    path.write_text(json.dumps(polygon(box(0, 0, 4, 3)) | {"crs": system}))
    assert candidate_grid(path, 1).shape == (12, 2)
    with pytest.raises(InvalidInputError, match="not in longitude and latitude"):
        candidate_grid(path, 1, geographic=True)
    (path := tmp_path / "sites.csv").write_text("site,x,y\na,0,0\nb,4,0\nc,4,3\nd,0,3\n")
    assert len(candidate_grid(path, 1)) == 12


@pytest.mark.parametrize("suffix", ["shp", "gpkg"])
def test_gis_files(tmp_path, suffix):
    raw, shapely = pytest.importorskip("pyogrio.raw"), pytest.importorskip("shapely")
    region = polygon(box(0, 0, 4, 3), box(1, 1, 3, 2))
    shapes = shapely.to_wkb([shapely.geometry.shape(region)])
    for code, geographic in ((4326, True), (28992, False)):
        path = tmp_path / f"{code}.{suffix}"
        raw.write(path, shapes, [], [], geometry_type="Polygon", crs=f"EPSG:{code}")
        spacing = 30 if geographic else 1
        expected = candidate_grid(region, spacing, geographic=geographic)
        assert candidate_grid(path, spacing).equals(expected)


@pytest.mark.parametrize(
    ("region", "spacing", "cause"),
    [
        (SPLIT, 0, "positive"),
        (SPLIT, np.inf, "finite"),
        (SPLIT, 0.01, "too many"),
        (SPLIT, 1e-300, "too many"),
        (polygon(box(0, 0, 900, 900), box(1, 1, 899, 899)), 300, "No cell"),
        ([[0, 0], [1, 1], [2, 2]], 1, "one line"),
        (np.eye(3) + 0.5, 1, "two coordinates"),
        (pd.DataFrame({"lon": [0, 120, -120, 0], "lat": [-20, -20, -20, 90]}), 500, "hemisphere"),
        ({"type": "LineString", "coordinates": [[0, 0], [1, 1]]}, 1, "LineString"),
        (polygon([[0, 0], [1, 1]]), 1, "three or more corners"),
        (polygon([[0, 0], [1, None], [2, 0]]), 1, "two numbers"),
        ({"type": "Polygon", "coordinates": box(0, 0, 1, 1)}, 1, "not valid GeoJSON"),
        ("absent.geojson", 1, "No such file"),
    ],
)
def test_refusals(region, spacing, cause):
    with pytest.raises(InvalidInputError, match=cause):
        candidate_grid(region, spacing)
