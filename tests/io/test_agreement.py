"""What is joined agrees in its units, times and labels, or the reader asks. All is synthetic."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_downloads import DAYS, INPUTS, NAMES, melted, readings, same

from pyomo_mesp import InvalidInputError
from pyomo_mesp import covariance_from_observations as from_readings

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
AUTUMN = pd.date_range("2021-10-29", periods=96, freq="h", tz="Europe/Zurich", name="date")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def netcdf(path, table, days, since="2021-01-01", calendar="standard", unit="K", ragged=False):
    """Save the table's readings, at these numbers of days since a date."""
    with pytest.importorskip("netCDF4").Dataset(path, "w") as file:
        file.createDimension("obs" if ragged else "time", len(table))
        file.createDimension("station", table.shape[1])
        dims = ("obs", "station") if ragged else ("time", "station")
        time = file.createVariable("time", "f8", dims if ragged else dims[:1])
        time.setncatts({"units": f"days since {since}", "calendar": calendar})
        time[:] = np.outer(days, np.ones(table.shape[1])) if ragged else np.array(days)
        file.createVariable("station", str, ("station",))[:] = np.array(list(table), object)
        file.createVariable("tas", "f8", dims)[:] = table.to_numpy()
        file["tas"].units = unit
    return path


@pytest.mark.parametrize("ragged", [False, True])
def test_kelvins_are_not_joined_to_celsius(ragged):
    table = readings()
    first = netcdf("a.nc", table[:20] + 273.15, range(20), ragged=ragged)
    second = netcdf("b.nc", table[20:], range(20, 40), unit="degC", ragged=ragged)
    with pytest.raises(InvalidInputError, match="in 'K', but 'b' in 'degC'.*--where file=a"):
        from_readings([first, second])
    same(from_readings([first, second], where={"file": "a"}), table[:20])


@pytest.mark.parametrize(
    ("first", "second", "agree"),
    [
        ("°C", "degrees_Celsius", True),
        ("m/s", "m s**-1", True),
        ("µg/m³", "ug m-3", True),
        ("hPa", "mbar", True),
        ("mm", "-", True),
        ("°C", "°F", False),
        ("µg/m³", "mg/m³", False),
    ],
)
def test_rows_of_units(first, second, agree):
    table = readings()
    for name, part, unit in (("a", table[:20], first), ("b", table[20:], second)):
        text = part.assign(volts=12.5).to_csv().replace("\n", f"\n{f',{unit}' * 4},V\n", 1)
        Path(name).write_text(text, encoding="utf-8")
    Path("both").write_bytes(Path("a").read_bytes() + Path("b").read_bytes())
    for source in (["a", "b"], "both"):
        if agree:
            same(from_readings(source, columns=NAMES), table)
        else:
            with pytest.raises(InvalidInputError, match=f"'Alder' in '{first}'"):
                from_readings(source, columns=NAMES)


@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.parametrize(
    ("calendar", "year", "lengths"),
    [
        ("noleap", 2004, [31, 28, 31]),
        ("365_day", 4, [31, 28, 31]),
        ("360_day", 2004, [30, 30, 30]),
        ("all_leap", 2003, [31, 29, 31]),
        ("standard", 2004, [31, 29, 31]),
    ],
)
def test_calendars_keep_their_reference_dates(calendar, year, lengths, ragged):
    """The second file counts from the first of March, so its numbers are negative at first."""
    days = np.arange(sum(lengths)) + 0.5
    table = readings(days)
    options = {"calendar": calendar, "ragged": ragged}
    north = netcdf("a.nc", table[NAMES[:2]], days, f"{year:04}-01-01", **options)
    late = table[NAMES[2:]].iloc[::-1]
    south = netcdf("b.nc", late, days[::-1] - sum(lengths[:2]), f"{year:04}-03-01", **options)
    same(from_readings([north, south]), table)
    months = np.repeat(range(3), lengths)
    same(from_readings([north, south], every="1M"), table.groupby(months).mean())


def test_a_reference_date_before_the_gregorian_calendar():
    table = readings()
    north = netcdf("a.nc", table[NAMES[:2]], range(40), "1948-01-01")
    south = netcdf("b.nc", table[NAMES[2:]], 711128 + np.arange(40), "1-1-1 00:00:0.0")
    same(from_readings([north, south]), table)


def test_calendars_must_agree():
    table = readings()
    files = [netcdf("a.nc", table, range(40)), netcdf("b.nc", table, range(40), calendar="360_day")]
    with pytest.raises(InvalidInputError, match="different calendars.*'360_day'"):
        from_readings(files)


def test_a_map_at_one_time_is_no_series():
    library = pytest.importorskip("netCDF4")
    with pytest.raises(InvalidInputError, match="only one time"):
        from_readings(INPUTS / "steps" / "day0.nc")
    maps = np.random.default_rng(0).normal(size=(5, 3, 2))
    for k, values in enumerate(maps):
        with library.Dataset(f"{k}.nc", "w") as file:
            for name, size in (("lat", 3), ("lon", 2)):
                file.createDimension(name, size)
                file.createVariable(name, "f8", (name,))[:] = range(size)
            file.createVariable("time", "f8").units = "days since 2021-01-01"
            file["time"][...] = k
            file.createVariable("tas", "f8", ("lat", "lon"))[:] = values
    with pytest.raises(InvalidInputError, match="only one time"):
        from_readings("0.nc")
    found = from_readings([f"{k}.nc" for k in range(5)], every="1D")
    np.testing.assert_allclose(found, np.cov(maps.reshape(5, 6).T))


def test_the_repeated_hour_of_autumn_is_two_hours():
    table = readings(AUTUMN)
    for source in (table, melted(table)):
        same(from_readings(source), table)
        same(from_readings(source, every="1h"), table)
        same(from_readings(source, every="1D"), table.resample("D").mean())
    melted(table).to_csv("a.csv", index=False)
    same(from_readings("a.csv", every="1h"), table)


@pytest.mark.parametrize("form", ["%FT%TZ", "%F %T UTC", "%F %H:%M+0000"])
def test_files_in_different_zones(form):
    table = readings(AUTUMN)
    table[NAMES[:2]].to_csv("a")
    table[NAMES[2:]].tz_convert("UTC").to_csv("b", date_format=form)
    same(from_readings(["a", "b"]), table)


@pytest.mark.parametrize("hours", [slice(24), slice(None)], ids=["one offset", "two"])
def test_a_time_without_an_offset_is_not_given_one(hours):
    table = readings(AUTUMN)[hours]
    long = melted(table).astype({"date": str})
    long.loc[7, "date"] = long.loc[7, "date"][:-6]
    table[NAMES[:2]].to_csv("a")
    table[NAMES[2:]].tz_localize(None).to_csv("b", date_format="%d.%m.%Y %H:%M")
    for source in (long, ["a", "b"]):
        with pytest.raises(InvalidInputError, match="offset from UTC.*others have none"):
            from_readings(source)
    # The times of a single wide table do not matter.
    same(from_readings(table.set_axis(long["date"][: len(table)])), table)


@pytest.mark.parametrize("layout", ["long", "wide", "rows"])
@pytest.mark.parametrize(("main", "variant"), [("AB01", "ab01"), ("0042", "42")])
def test_spellings_of_one_site(layout, main, variant):
    def arranged(table):
        return {"long": melted(table).dropna(), "wide": table, "rows": table.T}[layout]

    table = readings().rename(columns={"Alder": main})
    split = table.assign(**{variant: table[main].where(DAYS[30] <= DAYS)})
    split.loc[DAYS[30] :, main] = np.nan
    same(from_readings(arranged(split)), table)
    assert len(from_readings(arranged(split), match_labels=False)) == 5
    split.loc[DAYS[29], [main, variant]] = table.loc[DAYS[29], main] + np.array([-1, 1])
    with pytest.raises(InvalidInputError, match="--match-labels.*--no-match-labels"):
        from_readings(arranged(split))
    same(from_readings(arranged(split), match_labels=True), table)


def test_columns_side_by_side_may_differ_only_in_case():
    table = readings().set_axis(["t", "T", "01", "1"], axis=1)
    same(from_readings(table), table)


def test_a_wide_file_that_lost_its_zeros():
    table = readings().set_axis(["007", "012", "130", "131"], axis=1)
    table[:25].to_csv("a")
    table[25:].rename(columns=int).to_csv("b")
    same(from_readings(["a", "b"]), table)


@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.parametrize("dims", [(), ("level",)], ids=["scalar", "axis"])
def test_levels_must_agree(dims, ragged):
    def at_level(path, table, days, level):
        netcdf(path, table, days, ragged=ragged)
        with pytest.importorskip("netCDF4").Dataset(path, "a") as file:
            file.createDimension("level", 1)
            file.createVariable("level", "f8", dims)[...] = level
            file.createVariable("step", "f8").units = "hours"
            file["step"][...] = days[0]
            file.renameVariable("tas", "flat")
            own = file.createVariable("t", "f8", (*dims, *file["flat"].dimensions))
            own[:] = table.to_numpy().reshape(own.shape)
            own.coordinates = "step" if dims else "step level"
        return path

    table = readings()
    first = at_level("a.nc", table[:20], range(20), 850)
    with pytest.raises(InvalidInputError, match="'level' is 850 in 'a', but 500 in 'b'"):
        from_readings([first, at_level("b.nc", table[20:], range(20, 40), 500)], variable="t")
    second = at_level("b.nc", table[20:], range(20, 40), 850)
    same(from_readings([first, second], variable="t"), table)
    # Different stations may stand at different heights.
    north = at_level("a.nc", table[NAMES[:2]], range(40), 2)
    south = at_level("b.nc", table[NAMES[2:]], range(40), 10)
    same(from_readings([north, south], variable="t"), table)


def test_tables_side_by_side_must_have_the_same_times():
    def beside(shift):
        halves = table[NAMES[:2]], table[NAMES[2:]].shift(freq=shift)
        pd.concat([half.reset_index() for half in halves], axis=1).to_csv("a", index=False)
        return "a"

    table = readings()
    same(from_readings(beside("0s")), table)
    same(from_readings(beside("7s")), table)
    with pytest.raises(InvalidInputError, match="side by side.*--columns Alder,Birch,Cedar,Dale"):
        from_readings(beside("5D"))
    same(from_readings("a", columns=NAMES), table)
