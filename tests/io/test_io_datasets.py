"""netCDF as netCDF4 reads it, and files that are small but declare much."""

import tracemalloc
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pyomo_mesp import InvalidInputError, read_covariance
from pyomo_mesp import covariance_from_observations as from_readings
from pyomo_mesp.io.sites import read_sites

NAMES = ["007", "Bern", "Chur"]
VALUES = (20 + 3 * np.random.default_rng(0).normal(size=(40, 3))).round(2)
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(variables, form="NETCDF4", unlimited=None):
    """Each variable is its dimensions, its values and its attributes. Stations get names."""
    names = np.array(NAMES, "S5").view("S1").reshape(3, 5)
    variables = {"name": (("station", "letters"), names, {"cf_role": "timeseries_id"})} | variables
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        for name, (dims, values, attributes) in variables.items():
            for dimension, size in zip(dims, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, None if dimension == unlimited else size)
            variable = file.createVariable(name, values.dtype, dims)
            variable[:] = values
            variable.setncatts(attributes)
    return "a.nc"


def stations(values, **attributes):
    time = ("time",), 6.0 * np.arange(40), {"units": "hours since 2021-01-01"}
    return {"time": time, "t": (("time", "station"), values, attributes)}


@pytest.mark.parametrize(
    ("kind", "bad", "attributes"),
    [
        ("f8", 500, {"valid_range": [-50.0, 60.0]}),
        ("f8", -70, {"valid_min": -50.0}),
        ("f8", 61, {"missing_value": 61.0}),
        ("f4", netCDF4.default_fillvals["f4"], {}),
        ("i2", netCDF4.default_fillvals["i2"], {"scale_factor": 0.01, "add_offset": 3.0}),
        ("i4", netCDF4.default_fillvals["i4"], {}),
    ],
)
def test_what_netcdf4_masks_is_missing(kind, bad, attributes):
    values = (VALUES * (100 if kind[0] == "i" else 1)).astype(kind)
    expected = values.astype(float) * attributes.get("scale_factor", 1)
    values[4:7, 1], expected[4:7, 1] = bad, np.nan
    found = from_readings(write(stations(values, **attributes)))
    assert list(found.index) == NAMES
    np.testing.assert_allclose(found, from_readings(expected), rtol=1e-7)


def test_periods():
    found = from_readings(write(stations(VALUES)), every="1D")
    np.testing.assert_allclose(found, np.cov(VALUES.reshape(10, 4, 3).mean(axis=1).T))


@pytest.mark.parametrize("unlimited", [None, "time"])
@pytest.mark.parametrize("form", FORMATS)
def test_a_truncated_file_is_refused(form, unlimited):
    flags = {"q": (("time",), np.ones(40, "i1"), {})}
    whole = Path(write(flags | stations(VALUES), form, unlimited)).read_bytes()
    np.testing.assert_allclose(from_readings("a.nc"), np.cov(VALUES.T))
    for cut in (1, 300, len(whole) - 60):
        Path("a.nc").write_bytes(whole[:-cut])
        with pytest.raises(InvalidInputError, match="cut short|Not a readable"):
            from_readings("a.nc")


@pytest.mark.parametrize("layout", ["padded", "transposed", "counted", "indexed"])
def test_each_station_has_its_own_times(layout):
    table = pd.DataFrame(VALUES, columns=NAMES)
    table.iloc[:6, 1] = table.iloc[30:, 2] = np.nan
    records = [column.dropna() for _, column in table.items()]
    units = {"units": "days since 2021-01-01"}
    if layout in ("padded", "transposed"):
        days, values = np.ma.masked_all((2, 3, 40))
        for k, record in enumerate(records):
            days[k, : len(record)], values[k, : len(record)] = record.index, record
        dims = "station", "obs"
        if layout == "transposed":
            dims, days, values = dims[::-1], days.T, values.T
        variables = {"time": (dims, days, units), "t": (dims, values, {})}
    else:
        flat, counts = pd.concat(records), np.array([len(record) for record in records])
        variables = {"time": (("obs",), flat.index.to_numpy(float), units)}
        variables["t"] = ("obs",), flat.to_numpy(), {}
        if layout == "counted":
            variables["size"] = ("station",), counts, {"sample_dimension": "obs"}
        else:
            variables["of"] = (
                ("obs",),
                np.arange(3).repeat(counts),
                {"instance_dimension": "station"},
            )
    pd.testing.assert_frame_equal(from_readings(write(variables)), from_readings(table))


@pytest.mark.parametrize(
    ("units", "degrees"),
    [
        (("degree_east", "degree_north"), True),
        (("degreesE", "degrees_N"), True),
        (("degrees", "degrees"), True),
        (("m", "m"), False),
    ],
)
def test_units_say_what_is_degrees(units, degrees):
    points = np.array([[8, 46], [7.4, 46.9], [9.5, 46.8]])
    axes = {k: (("station",), points[:, j], {"units": units[j]}) for j, k in enumerate("xy")}
    sites = read_sites(write(axes))
    assert (sites.labels, sites.geographic) == (NAMES, degrees)
    assert np.array_equal(sites.points, points)


def refused_cheaply(read, match):
    tracemalloc.start()
    try:
        with pytest.raises(InvalidInputError, match=match):
            read()
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("sizes", [(10**9, 3), (3, 10**9), (25_000, 25_000), (2 * 10**7, 3)])
def test_a_huge_axis_is_not_allocated(sizes):
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, size in zip(("time", "station"), sizes, strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,))
        file.createVariable("t", "f4", ("time", "station"))
    for read in (from_readings, read_covariance, read_sites):
        refused_cheaply(lambda read=read: read("a.nc"), "limit|GiB|no square|neither")


def test_parquet_lists_are_not_read():
    zeros = pa.ListArray.from_arrays(np.arange(41) * 10**5, np.zeros(4 * 10**6, "i1"))
    pq.write_table(pa.table({**dict(zip(NAMES, VALUES.T, strict=True)), "raw": zeros}), "a")
    before = pa.default_memory_pool().total_bytes_allocated()
    found = from_readings("a")
    assert pa.default_memory_pool().total_bytes_allocated() - before < 10**6
    np.testing.assert_allclose(found, np.cov(VALUES.T))
    assert "'raw'" in " ".join(found.attrs["notes"])
    pq.write_table(pa.table({"site": np.arange(40), "raw": zeros}), "a")
    with pytest.raises(InvalidInputError, match="hold lists"):
        from_readings("a")


def test_parquet_of_one_value_is_not_allocated():
    gaps = pa.nulls(10**7, pa.float64())
    pq.write_table(
        pa.table({"a": gaps, "b": gaps}), "a", row_group_size=10**7, data_page_size=10**8
    )
    refused_cheaply(lambda: from_readings("a"), "GiB")
