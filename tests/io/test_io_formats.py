"""Compressed files, GeoJSON, Parquet and netCDF."""

import bz2
import gzip
import json
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pyomo_mesp import InvalidInputError, MESPError, read_covariance
from pyomo_mesp import covariance_from_coordinates as from_sites
from pyomo_mesp import covariance_from_observations as from_readings
from pyomo_mesp.io import files

RNG = np.random.default_rng(0)
NAMES, DAYS = ["007", "Bern", "Chur", "Sion"], pd.date_range("2024-01-01", periods=30, name="day")
TABLE = pd.DataFrame(RNG.normal(size=(30, 4)) @ RNG.normal(size=(4, 4)), DAYS, NAMES)
SITES = pd.DataFrame({"lat": [46, 46.9, 46.8, 46.2], "lon": [8, 7.4, 9.5, 7.3]}, NAMES)
same = pd.testing.assert_frame_equal


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files(module, monkeypatch):
    Path("data").write_bytes(packed := module.compress(TABLE.to_csv().encode()))
    Path("matrix").write_bytes(module.compress(TABLE.cov().to_csv().encode()))
    same(from_readings("data"), TABLE.cov())
    same(read_covariance("matrix"), TABLE.cov())
    Path("cut").write_bytes(packed[:-40])
    with pytest.raises(InvalidInputError, match="cut"):
        from_readings("cut")
    monkeypatch.setattr(files.FileLimitParams, "max_unpacked_bytes", 1000)
    with pytest.raises(InvalidInputError, match="above the limit"):
        from_readings("data")


def test_archives(monkeypatch):
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Synthetic readings")
        archive.writestr("__MACOSX/._ozone.csv", "")
        archive.writestr("2024/ozone.csv", TABLE.to_csv())
    same(from_readings("a.zip"), TABLE.cov())
    with zipfile.ZipFile("a.zip", "a") as archive:
        archive.writestr("sites.csv", SITES.to_csv())
    with pytest.raises(InvalidInputError, match="--member 2024/ozone.csv"):
        from_readings("a.zip")
    same(from_sites("a.zip", member="sites.csv", length_scale=9), from_sites(SITES, length_scale=9))
    monkeypatch.setattr(files.FileLimitParams, "max_unpacked_bytes", 1000)
    with pytest.raises(InvalidInputError, match="above the limit"):
        from_readings("a.zip", member="ozone.csv")


def collection(kind="Point", **more):
    features = [
        {
            "type": "Feature",
            "properties": {"x": 1, "name": name},
            "geometry": {"type": kind, "coordinates": [lon, lat, 500]},
        }
        for name, (lat, lon) in SITES.iterrows()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


def test_geojson():
    Path("sites").write_text(collection())
    same(from_sites("sites", length_scale=100), from_sites(SITES, length_scale=100))
    Path("sites").write_text(collection(crs={"properties": {"name": "EPSG:2056"}}))
    same(from_sites("sites", length_scale=1), from_sites(SITES, length_scale=1, geographic=False))
    Path("sites").write_text(collection("Polygon"))
    with pytest.raises(InvalidInputError, match="Feature 1 is a Polygon"):
        from_sites("sites", length_scale=1)


@pytest.mark.parametrize("orient", ["records", "columns", "split", "values"])
def test_other_json_is_refused(orient):
    TABLE.cov().to_json("table.json", orient=orient, indent=len(orient) % 2)
    for read in (read_covariance, from_readings, lambda path: from_sites(path, length_scale=1)):
        with pytest.raises(InvalidInputError, match="This is JSON"):
            read("table.json")


def test_parquet():
    long = TABLE.melt(var_name="site", ignore_index=False).reset_index()
    for table in (TABLE, TABLE.reset_index(), long):
        table.to_parquet("data")
        same(from_readings("data"), TABLE.cov())
    for table in (TABLE.cov(), TABLE.cov().reset_index()):
        table.to_parquet("data")
        same(read_covariance("data"), TABLE.cov())
    for table in (SITES, SITES.reset_index(names="site")):
        table.to_parquet("data")
        same(from_sites("data", length_scale=100), from_sites(SITES, length_scale=100))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_stations(form):
    gappy = TABLE.round(2).mask(RNG.random(TABLE.shape) < 0.05)
    along = {name: ("station", [*column]) for name, column in SITES.assign(name=NAMES).items()}
    data = xr.Dataset({"ozone": (("station", "day"), gappy.T)}, {"day": DAYS, **along})
    packing = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}
    data.to_netcdf("a.nc", format=form, encoding={"ozone": packing})
    same(from_readings("a.nc"), from_readings(gappy))
    same(from_sites("a.nc", length_scale=100), from_sites(SITES, length_scale=100))
    data.assign(dust=2 * data["ozone"]).to_netcdf("b.nc", format=form)
    with pytest.raises(InvalidInputError, match="--variable ozone"):
        from_readings("b.nc")
    same(from_readings("b.nc", variable="dust"), from_readings(2 * gappy))


def test_netcdf_grids_and_matrices():
    values = RNG.normal(size=(2, 30, 3))
    values[1, :, 2] = np.nan
    axes = {"lon": [7.5, 8.0], "time": DAYS.to_numpy(), "lat": [46.0, 46.5, 47.0]}
    xr.DataArray(values, axes, name="sst").to_netcdf("grid.nc")
    C, K = from_readings("grid.nc"), from_sites("grid.nc", length_scale=50, kernel="exponential")
    assert len(C) == 5 and set(K.index) - set(C.index) == {"8_47"}
    assert C.loc["7.5_47", "8_46"] == pytest.approx(np.cov(values[0, :, 2], values[1, :, 0])[0, 1])
    assert -50 * np.log(K.loc["8_46", "8_47"]) == pytest.approx(111.19, abs=0.01)
    xr.DataArray(TABLE.cov(), name="C").to_netcdf("c.nc")
    same(read_covariance("c.nc"), TABLE.cov())


def test_a_missing_extra_is_named(monkeypatch):
    TABLE.to_parquet("a")
    xr.DataArray(TABLE, name="ozone").to_netcdf("b")
    for path, module, extra in (("a", "pyarrow.parquet", "parquet"), ("b", "netCDF4", "netcdf")):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(MESPError, match=rf"\[{extra}\]"):
            from_readings(path)
