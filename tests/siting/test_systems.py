"""One study, with its files in different coordinate systems and formats, or given as objects."""

import json
import sqlite3
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyomo.environ as pyo
import pytest
import rasterio
import shapely
from pyproj import Transformer
from synthetic_fields import field

import pyomo_mesp as mesp
from pyomo_mesp.cli import main
from pyomo_mesp.io.sites import read_sites

HOME = 25832
SYSTEMS = [25832, 25833, 4326, 3035, 3857, 4230, 4807, 31468, 2263]
POINTS, X = field(26, 30)
PLACES = gpd.GeoDataFrame(
    {"site": [f"S{i}" for i in range(26)], "cost": POINTS[::-1, 0], "level": X[0]},
    geometry=shapely.points(1000 * POINTS + (650e3, 5350e3)),
    crs=HOME,
)
STATIONS, CANDIDATES = PLACES[:10], PLACES[10:]
READINGS = pd.DataFrame(X[:, :10], columns=STATIONS["site"].tolist())
CORNERS = 1000 * np.array([(3, 20), (60, 2), (99, 55), (45, 97), (20, 60)]) + (650e3, 5350e3)
REGION = gpd.GeoSeries([shapely.Polygon(CORNERS).segmentize(5000)], crs=HOME)
LAKE = gpd.GeoSeries([shapely.Point(700e3, 5400e3).buffer(21e3)], crs=HOME)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, steady_clock):
    monkeypatch.chdir(tmp_path)
    READINGS.to_csv("readings.csv", index=False)


def saved(shapes, name, system, kind):
    shapes.to_crs(system).to_file(path := f"{name}.{'shp' if kind == 'zip' else kind}")
    if kind != "zip":
        return path
    with zipfile.ZipFile(f"{name}_all.zip", "w") as archive:
        for part in Path().glob(f"{name}.*"):
            if part.suffix != ".gpkg":
                archive.write(part)
    return f"{name}_all.zip"


def raster(system):
    """A weight that is 50 in the north-east of the region, and 1 elsewhere."""
    west, south, east, north = REGION.buffer(20e3).to_crs(system).total_bounds
    transform = rasterio.Affine((east - west) / 300, 0, west, 0, (south - north) / 300, north)
    centres = np.arange(300) + 0.5
    x, y = np.meshgrid(west + transform.a * centres, north + transform.e * centres)
    x, y = Transformer.from_crs(system, HOME, always_xy=True).transform(x, y)
    shape = {"height": 300, "width": 300, "count": 1, "dtype": "uint8"}
    with rasterio.open("pop.tif", "w", crs=system, transform=transform, **shape) as file:
        file.write(np.where((x > 711e3) & (y > 5387e3), 50, 1).astype("uint8"), 1)
    return "pop.tif"


def command(capsys, line, status=0):
    assert main(f"solve readings.csv --observations {line} --json".split()) == status
    out, command.err = capsys.readouterr()
    return command.err if status else json.loads(out)


def study(capsys, rng, more):
    def some(shapes, name):
        if rng is None:
            return saved(shapes, name, HOME, "gpkg")
        return saved(
            shapes, name, rng.choice(SYSTEMS).item(), rng.choice(["gpkg", "geojson", "zip"])
        )

    files = f"--within {some(REGION, 'region')} --avoid {some(LAKE, 'lake')}"
    files += f" --raster pop={raster(HOME if rng is None else rng.choice(SYSTEMS).item())}"
    more = more.replace("CANDIDATES", some(CANDIDATES, "candidates"))
    return command(capsys, f"{more} {files} --weights pop -s 2 --nu 1.5")


@pytest.mark.parametrize("seed", range(6))
def test_the_same_study_in_other_systems_chooses_the_same_sites(capsys, seed):
    sites = f"--sites {saved(STATIONS, 'stations', HOME, 'gpkg')}"
    places = "--grid 16000 --candidates CANDIDATES" if seed % 2 else "--grid 16000"
    expected = study(capsys, None, f"{sites} {places}")
    found = study(capsys, np.random.default_rng(seed), f"{sites} {places}")
    assert found["selected"] == expected["selected"] and "Converted" in command.err
    assert found["value"] == pytest.approx(expected["value"], rel=1e-3)


@pytest.mark.parametrize("system", [25833, 4326, 4807, 31468])
def test_stations_in_another_system_choose_the_same_candidates(capsys, system):
    line = f"--candidates {saved(CANDIDATES, 'candidates', HOME, 'shp')} -s 2 --nu 1.5 --sites"
    expected = command(capsys, f"{line} {saved(STATIONS, 'home', HOME, 'gpkg')}")
    line += f" {saved(STATIONS, 'stations', system, 'gpkg')} --output"
    wanted = CANDIDATES.set_index("site").loc[expected["selected"]]
    for output in ("new.geojson", "new.gpkg"):
        assert command(capsys, f"{line} {output}")["selected"] == expected["selected"]
        written = gpd.read_file(output).set_index("label")
        in_degrees = output == "new.geojson" and system in (4326, 4807)
        assert written.crs.to_epsg() == (4326 if in_degrees else system)
        assert written.to_crs(HOME).distance(wanted).max() < 10


def chosen(stations, places):
    kernel = mesp.fit_kernel(stations, READINGS, nu=1.5)
    m = pyo.ConcreteModel()
    m.d = mesp.VarianceBlock(covariance=kernel.covariance(places, given=stations), s=2)
    return mesp.solve(m).selected


@pytest.mark.parametrize("system", SYSTEMS[1:6])
def test_objects_give_their_geometry(system):
    def table(shapes):
        return shapes.get_coordinates().set_axis(shapes["site"])

    expected = chosen(table(STATIONS), table(CANDIDATES))
    others = CANDIDATES.to_crs(system)
    assert chosen(STATIONS, others) == expected
    assert (
        chosen(STATIONS.set_index("site").geometry, others.set_index("site").geometry) == expected
    )
    assert chosen(saved(STATIONS, "stations", HOME, "shp"), others) == expected


def test_a_grid_remembers_its_system_until_it_is_moved():
    grid = mesp.candidate_grid(REGION.to_crs(25833), 9000)
    kernel = mesp.Kernel(length_scale=30e3, nugget=0.1)
    moved = gpd.points_from_xy(grid.x, grid.y, crs=25833).to_crs(HOME)
    expected = np.diag(kernel.covariance(np.c_[moved.x, moved.y], STATIONS))
    assert np.diag(kernel.covariance(grid, STATIONS)) == pytest.approx(expected)
    by_hand = grid.assign(x=moved.x, y=moved.y)
    assert np.diag(kernel.covariance(by_hand, STATIONS)) == pytest.approx(expected)


def test_a_table_without_a_system(capsys):
    STATIONS.get_coordinates().set_axis(STATIONS["site"]).to_csv("stations.csv")
    line = "--sites stations.csv --grid 16000 -s 1 --nu 1.5 --output new.geojson --within"
    expected = command(capsys, f"{line} {saved(REGION, 'home', HOME, 'gpkg')}")["selected"]
    assert gpd.read_file("new.geojson").crs.to_epsg() == HOME and "taken to be in" in command.err
    degrees = saved(REGION, "region", 4326, "shp")
    assert "--crs" in command(capsys, f"{line} {degrees}", 2)
    assert command(capsys, f"{line} {degrees} --crs EPSG:25832")["selected"] == expected
    lake = saved(LAKE, "lake", 25833, "shp")
    assert "Name it with --crs" in command(capsys, f"{line} home.gpkg --avoid {lake}", 2)
    assert "unknown" in command(capsys, f"{line} home.gpkg --crs 999999", 2)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("kind", ["shp", "gpkg", "undefined"])
def test_a_missing_system_is_not_taken_for_degrees(kind):
    path = "local.shp" if kind == "shp" else "local.gpkg"
    for shape, read in (
        (shapely.box(0, 0, 40, 30), lambda **k: mesp.candidate_grid(path, 10, **k)),
        (shapely.Point(3, 4), lambda **k: read_sites(path, least=1, **k).labels * 12),
    ):
        Path(path).unlink(missing_ok=True)
        gpd.GeoSeries([shape]).to_file(path)
        if kind == "undefined":
            with sqlite3.connect(path) as file:
                for table in ("gpkg_contents", "gpkg_geometry_columns"):
                    file.execute(f"UPDATE {table} SET srs_id = 0")
            file.close()
        with pytest.raises(mesp.InvalidInputError, match="no coordinate system"):
            read()
        assert len(read(geographic=False)) == 12


def test_a_geopackage_s_styles_are_no_layer_and_its_columns_are_readings():
    styles = pd.DataFrame({"f_table_name": ["a"], "styleName": ["b"]})
    for shapes, path in ((REGION, "region.gpkg"), (PLACES, "survey.gpkg")):
        shapes.to_file(path)
        pyogrio.write_dataframe(styles, path, layer="layer_styles")
    assert mesp.candidate_grid("region.gpkg", 9000).equals(mesp.candidate_grid(REGION, 9000))
    expected = mesp.fit_kernel(1000 * POINTS, X[0]).rmse
    for source in ("survey.gpkg", PLACES):
        found = mesp.fit_kernel(source, source, columns=["level"])
        assert found.rmse == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("system", "stretches"),
    [(3857, True), (3395, True), (3832, True), ("ESRI:54004", True), (25832, False), (2056, False)],
)
def test_every_mercator_gets_the_note_on_stretch(system, stretches):
    notes = read_sites(STATIONS.to_crs(system)).notes
    assert ("stretches" in " ".join(notes)) == stretches


def plain(shapes):
    return shapes.get_coordinates().set_axis(shapes["site"])


def degrees(shapes):
    return plain(shapes.to_crs(4326)).set_axis(["lon", "lat"], axis=1)


@pytest.mark.parametrize("system", [25833, 4326])
def test_a_kernel_converts_sites_to_its_system_though_the_stations_name_none(system):
    kernel = mesp.fit_kernel(plain(STATIONS), READINGS, nu=1.5, crs=HOME)
    expected = np.diag(kernel.covariance(plain(CANDIDATES), plain(STATIONS)))
    found = kernel.covariance(CANDIDATES.to_crs(system), plain(STATIONS))
    assert np.diag(found) == pytest.approx(expected)


def test_sites_out_of_reach_in_an_assumed_system_are_refused():
    kernel = mesp.Kernel(length_scale=30e3, nugget=0.1)
    elsewhere = CANDIDATES.to_crs(25833)
    for sites, given, crs in (
        (plain(elsewhere), STATIONS, None),
        (elsewhere, plain(STATIONS), None),
        (plain(elsewhere), plain(STATIONS), 25833),
    ):
        with pytest.raises(mesp.InvalidInputError, match="no coordinate system of their own"):
            kernel.covariance(sites, given, crs=crs)
    assert np.diag(kernel.covariance(plain(elsewhere), plain(STATIONS))) == pytest.approx(1.1)


def test_a_kernel_refuses_the_other_kind_of_coordinates_unless_told():
    on_globe = mesp.fit_kernel(degrees(STATIONS), READINGS, nu=1.5, anisotropic=True)
    in_plane = mesp.fit_kernel(plain(STATIONS), READINGS, nu=1.5)
    for kernel, sites in ((on_globe, plain(CANDIDATES)), (in_plane, degrees(CANDIDATES))):
        with pytest.raises(mesp.InvalidInputError, match="was fitted to"):
            kernel.covariance(sites)
    expected = np.asarray(on_globe.covariance(degrees(CANDIDATES)))
    converted = on_globe.covariance(plain(CANDIDATES), crs=HOME)
    in_kilometres = on_globe.covariance(plain(CANDIDATES) / 1000, geographic=False)
    assert np.asarray(converted) == pytest.approx(expected)
    assert np.asarray(in_kilometres) == pytest.approx(expected, abs=0.03 * on_globe.variance)


def test_points_without_a_system_are_explained_by_their_columns():
    table = degrees(STATIONS)
    shapes = gpd.GeoDataFrame(table, geometry=shapely.points(table.to_numpy()))
    expected = mesp.covariance_from_coordinates(table, length_scale=30)
    assert mesp.covariance_from_coordinates(shapes, length_scale=30).equals(expected)
    assert not read_sites(shapes.rename(columns={"lon": "x", "lat": "y"})).geographic
    with pytest.raises(mesp.InvalidInputError, match="no coordinate system"):
        read_sites(shapes.geometry)


def test_candidates_are_read_whatever_flags_the_stations_need(capsys):
    for name, shapes in (("s", STATIONS), ("c", CANDIDATES)):
        Path(f"{name}.json").write_text(shapes.set_crs(None, allow_override=True).to_json())
        shapes.to_file(f"{name}.gpkg")
    plain(STATIONS).to_csv("s.csv")
    degrees(STATIONS)[["lat", "lon"]].set_axis(["a", "b"], axis=1).to_csv("unnamed.csv")
    degrees(CANDIDATES).to_csv("c.csv")
    Path("all.json").write_text(shapely.to_geojson(shapely.box(5, 45, 15, 55)))
    expected = command(capsys, "--sites s.gpkg --candidates c.gpkg -s 2 --nu 1.5")
    for flags in (
        "s.json --candidates c.json --no-geographic",
        "s.json --candidates c.gpkg --crs 25832",
        "unnamed.csv --candidates c.gpkg --geographic",
        "s.csv --candidates c.csv --within all.json --crs 25832 --no-geographic",
    ):
        found = command(capsys, f"--sites {flags} -s 2 --nu 1.5")
        assert found["selected"] == expected["selected"]
        assert found["value"] == pytest.approx(expected["value"], rel=0.01)


def test_a_raster_s_system_counts_among_those_that_the_files_state(capsys):
    plain(STATIONS).to_csv("stations.csv")
    line = "--sites stations.csv --grid 16000 -s 1 --nu 1.5 --weights pop --raster pop="
    assert command(capsys, line + raster(HOME))["crs"] == "EPSG:25832"
    region = saved(REGION, "region", HOME, "gpkg")
    assert "Name it with --crs" in command(capsys, f"{line}{raster(25833)} --within {region}", 2)


@pytest.mark.parametrize("system", [4326, 3857])
def test_a_region_that_spans_the_world_is_right_near_the_sites(capsys, system):
    lake = LAKE.to_crs(4326).union_all()
    land = gpd.GeoSeries([shapely.box(-180, -85, 180, 85).difference(lake)], crs=4326)
    line = f"--sites {saved(STATIONS, 's', HOME, 'gpkg')} -s 2 --nu 1.5"
    line += f" --candidates {saved(CANDIDATES, 'c', HOME, 'gpkg')}"
    wet = set(CANDIDATES["site"][CANDIDATES.within(LAKE[0])])
    world = saved(land, "land", system, "gpkg")
    assert set(command(capsys, f"{line} --avoid {world}")["selected"]) <= wet
    assert f"{16 - len(wet)} of the 16 candidates are in" in command.err
    assert not set(command(capsys, f"{line} --within {world}")["selected"]) & wet
    assert f"Left out {len(wet)} that are outside" in command.err


def test_a_slope_in_longitude_does_not_depend_on_how_it_is_counted():
    kernel = mesp.Kernel(length_scale=30, nugget=0.1, trend=("lon", "lat"))
    sites = degrees(CANDIDATES)
    given = degrees(STATIONS)
    expected = np.diag(kernel.covariance(sites, given))
    for shift in (-120, 168.4):
        wrapped = sites.assign(lon=(sites.lon + shift + 180) % 360 - 180)
        found = kernel.covariance(wrapped, given.assign(lon=(given.lon + shift) % 360))
        assert np.diag(found) == pytest.approx(expected)


def test_codes_among_covariates_are_refused(capsys):
    sites = plain(CANDIDATES).assign(elev=[*range(300, 1800, 100), -9999])
    with pytest.raises(mesp.InvalidInputError, match="-9999 looks like a code"):
        mesp.Kernel(length_scale=30e3).covariance(sites, trend=["elev"])
    pixels = np.arange(300, 700, dtype="int16").reshape(20, 20)
    pixels[:, 8:12] = -32768
    shape = {"height": 20, "width": 20, "count": 1, "dtype": "int16"}
    transform = rasterio.Affine(5000, 0, 650e3, 0, -5000, 5450e3)
    line = f"--sites {saved(STATIONS, 's', HOME, 'gpkg')} --grid 16000 -s 1 --nu 1.5"
    line += " --trend cost --raster cost=cost.tif"
    for nodata, status in ((None, 2), (-32768, 0)):
        with rasterio.open("cost.tif", "w", transform=transform, nodata=nodata, **shape) as file:
            file.write(pixels, 1)
        command(capsys, line, status)
        assert ("-32768 looks like a code" if status else "have no 'cost'") in command.err


def test_netcdf_and_xarray_give_columns_and_respect_units():
    xr = pytest.importorskip("xarray")
    table = plain(STATIONS).assign(elev=STATIONS["cost"].round().to_numpy())
    data = xr.Dataset.from_dataframe(table).assign(crs=((), 0, STATIONS.crs.to_cf()))
    data.to_netcdf("sites.nc")
    for source in (data, "sites.nc"):
        sites = read_sites(source)
        assert sites.labels == table.index.tolist() and sites.unit == "m"
        assert sites.numbers("elev").tolist() == table["elev"].tolist()
    in_kilometres = {k: (data[k] / 1000).assign_attrs(units="km") for k in "xy"}
    assert read_sites(data.assign(in_kilometres)).stated is None
