"""Files in the shapes that agencies publish, and parts that differ. All values are synthetic."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyomo_mesp import InvalidInputError
from pyomo_mesp import covariance_from_observations as from_readings
from pyomo_mesp.io.sites import read_sites

NAMES = ["Alder", "Birch", "Cedar", "Dale"]
DAYS = pd.date_range("2021-01-01", periods=60, name="date")
HOURS = pd.date_range("2021-01-28", periods=60, freq="3h", name="date")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def readings(times=DAYS, seed=0):
    rng = np.random.default_rng(seed)
    values = 40 + 3 * rng.normal(size=(len(times), 4)) @ rng.normal(size=(4, 4))
    return pd.DataFrame(values.round(1), times, NAMES)


def melted(table):
    return table.melt(var_name="site", ignore_index=False).reset_index()


def written(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


def advice(source, name, **options):
    with pytest.raises(InvalidInputError) as error:
        from_readings(source, **options)
    return {name: ast.literal_eval(re.search(rf"{name}=(.*?) \(--", str(error.value))[1])}


def same(found, table):
    np.testing.assert_allclose(found, table.cov(), rtol=1e-9)


def test_each_county_has_its_own_site_numbers():
    """As in the EPA's hourly files, which also have the time in UTC and that of the last change."""
    long = melted(table := readings(HOURS))
    k, utc = long["site"].map(NAMES.index), long["date"] + pd.Timedelta(hours=6)
    columns = {
        "State Code": "01",
        "County Code": np.array(["073", "073", "089", "097"])[k],
        "Site Num": np.array(["0023", "1005", "0023", "0003"])[k],
        "Latitude": np.array([33.55, 33.33, 34.69, 30.77])[k],
        "Longitude": np.array([-86.81, -87.0, -86.58, -88.09])[k],
        "Date Local": long["date"].dt.strftime("%F"),
        "Time Local": long["date"].dt.strftime("%H:%M"),
        "Date GMT": utc.dt.strftime("%F"),
        "Time GMT": utc.dt.strftime("%H:%M"),
        "Sample Measurement": long["value"],
        "Date of Last Change": [f"2021-0{6 + i % 60 // 40}-1{j // 2}" for i, j in enumerate(k)],
    }
    path = written("hourly.csv", pd.DataFrame(columns).to_csv(index=False))
    options = advice(path, "long")
    label = "County Code+Site Num"
    assert options["long"] == ("Date Local", "Time Local", label, "Sample Measurement")
    same(found := from_readings(path, **options), table)
    same(from_readings(path, every="1D", **options), table.resample("D").mean())
    assert list(found.index) == ["073-0023", "073-1005", "089-0023", "097-0003"]
    assert read_sites(path, label=label).labels == list(found.index)
    assert (
        advice(path, "long", long=(*options["long"][:2], "Site Num", options["long"][3])) == options
    )


def test_the_state_of_an_instrument_is_no_region():
    long = melted(table := readings())
    same(from_readings(long.assign(state=np.where(long.index % 7, "ok", "warm"))), table)


@pytest.mark.parametrize("name", ["AirPollutant", "UnitOfMeasurement", "ResultMeasure/UnitCode"])
def test_a_station_that_measures_something_else(name):
    long = melted(table := readings())
    long[name] = np.where(long["site"] == "Cedar", "b", "a")
    same(from_readings(long, **advice(long, "where")), table.drop(columns="Cedar"))


@pytest.mark.parametrize("header", [["Year", "Month", "Day", "Hour", "t", "dew"], False])
def test_a_year_that_never_changes_is_part_of_the_date(header):
    table, other = readings(HOURS), readings(HOURS, 1)
    for name in NAMES:
        parts = [HOURS.year, HOURS.month, HOURS.day, HOURS.hour, table[name], other[name]]
        pd.DataFrame(dict(enumerate(parts))).to_csv(name, sep=" ", header=header, index=False)
    same(from_readings(NAMES, every="1D", **advice(NAMES, "long")), table.resample("D").mean())


def test_titles_with_figures_above_aligned_columns():
    """As the Met Office writes them."""
    table = readings(months := pd.date_range("2001-01-01", periods=60, freq="MS"))
    for name in NAMES:
        head = [
            name,
            "Location: 355100E 123200N, Lat 51.006 Lon -2.641, 20 metres amsl",
            "Estimated data is marked with a * after the value.",
            "Missing data (more than 2 days missing in month) is marked by  ---.",
            "Sunshine data taken from an automatic sensor is marked with a #.",
            "   yyyy  mm   tmax    tmin",
            "              degC    degC",
        ]
        rows = [f"   {t.year}{t.month:4}{x:7}{x / 3:8.1f}" for t, x in table[name].items()]
        written(name, "\n".join(head + rows))
    assert (options := advice(NAMES, "long"))["long"] == ("yyyy", "mm", "file", "tmax")
    same(from_readings(NAMES, **options), table.set_axis(months))


def test_a_logger_with_few_columns():
    table = readings(HOURS)
    head = "TOA5,hill,CR1000,1234,os,prog,5678,Table1\nTIMESTAMP,RECORD,Alder,Birch,Cedar,Dale\n"
    body = table.assign(RECORD=range(70, 130))[["RECORD", *NAMES]].to_csv(header=False)
    found = from_readings(written("a.dat", f"{head}TS,RN,m,m,m,m\n,,Avg,Avg,Avg,Avg\n{body}"))
    assert list(found.index) == NAMES
    same(found, table)


def test_first_sites_with_blank_last_cells_are_no_title():
    path = written(
        "stations.txt",
        "ACW00011604  17.1167  -61.7833   10.1    ALDER FLD\n"
        "ACW00011647  17.1333  -61.7833   19.2    BIRCH\n"
        "AE000041196  25.3330   55.5170   34.0    CEDAR AIRP     GSN     41196\n"
        "USC00011194  35.2550 -105.3640 1110.4 NM DALE                   41194\n",
    )
    with pytest.raises(InvalidInputError, match="--columns 1,2"):
        read_sites(path)
    sites = read_sites(path, columns=[1, 2], geographic=True, header=False)
    assert sites.points[:, 1].tolist() == [17.1167, 17.1333, 25.333, 35.255]


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    "forms",
    [("%F", "%d.%m.%Y"), ("%d/%m/%Y", "%m/%d/%Y"), ("%Y%m%d", "%F"), ("%F", "%F")],
    ids=range(4),
)
def test_each_file_has_its_own_way_with_dates(forms, wide):
    table = readings()
    for k, name in enumerate(NAMES):
        table[name].rename(name if wide else "value").to_csv(
            name, date_format=forms[k > 0], index_label=["time", "Datum"][k % 2]
        )
    same(from_readings(NAMES), table)
    same(from_readings(NAMES, every="1W"), table.resample("W").mean())


def test_dates_that_cannot_be_matched():
    table = readings()
    table[["Alder"]].to_csv("a")
    table[["Birch"]][:12].to_csv("b", date_format="%d/%m/%Y")
    with pytest.raises(InvalidInputError, match="'b' may have the day or the month first"):
        from_readings(["a", "b"])
    table[["Birch"]].assign(clock="09:00").to_csv("b", index_label="day")
    with pytest.raises(InvalidInputError, match="'a' has its times in 'date', but 'b' in 'day'"):
        from_readings(["a", "b"])


@pytest.mark.parametrize("options", [{}, {"every": "1D"}])
def test_files_of_different_quantities_are_not_mixed(options):
    (table := readings()).to_csv("o3")
    readings(seed=1).to_csv("no2")
    files, options = ["o3", "no2"], options | {"columns": NAMES}
    same(from_readings(files, **options, **advice(files, "where", **options)), table)
    # The same readings twice are one observation.
    table[:45].to_csv("early")
    table[15:].to_csv("late")
    same(from_readings(["early", "late"], **options), table)


@pytest.mark.parametrize("title", ["{}", "Daily temperature at {}"])
def test_blocks_that_may_be_stations(title):
    tables = [readings(seed=k).set_axis(["TG", "RH", "FG", "UG"], axis=1) for k in range(4)]
    blocks = (f"{title.format(k)}\n{t.to_csv()}" for k, t in zip(NAMES, tables, strict=True))
    path = written("blocks.csv", "\n".join(blocks))
    same(from_readings(path, **advice(path, "long")), pd.concat([t["TG"] for t in tables], axis=1))
    same(from_readings(path, **advice(path, "where")), tables[0])


@pytest.mark.parametrize("second", ["later", "renamed", "undated"])
def test_titled_blocks_are_not_joined_on_a_guess(second):
    table, other = readings(), readings(seed=1)
    other = {"later": other.shift(100, "D"), "renamed": other.add_suffix("_N")}.get(second, other)
    first, rest = (part.to_csv(index=second != "undated") for part in (table, other))
    path = written("blocks.csv", f"Sulfat\n{first}\nNitrat\n{rest}")
    same(from_readings(path, **advice(path, "table")), table)
    same(from_readings(written(path, f"Ozone\n{first}\nRainfall\n{rest}")), table)


def test_blocks_titled_by_their_months_are_one_table():
    table = readings()
    text = f"January 2021\n{table[:31].to_csv()}\nFebruary 2021\n{table[31:].to_csv()}"
    same(from_readings(written("blocks.csv", text)), table)


def test_years_under_two_names():
    table = readings(pd.RangeIndex(1950, 2010))
    table[NAMES[:2]].to_csv("a", index_label="year")
    table[NAMES[2:]].to_csv("b", index_label="Jahr")
    with pytest.raises(InvalidInputError, match="b: Line 2, column 1 has no time in 'year'"):
        from_readings(["a", "b"], **advice(["a", "b"], "columns"))


def test_a_file_that_lost_the_zeros_of_its_station_numbers():
    table = readings().set_axis(["007", "012", "130", "131"], axis=1)
    melted(table[:40]).to_csv("a", index=False)
    melted(table[40:]).astype({"site": int}).to_csv("b", index=False)
    same(from_readings(["a", "b"]), table)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_several_netcdf_files():
    library = pytest.importorskip("netCDF4")

    def save(path, part, variable="tmax"):
        with library.Dataset(path, "w") as file:
            file.createDimension("time", len(part))
            file.createDimension("station", part.shape[1])
            time = file.createVariable("time", "f8", ("time",))
            time.units, time[:] = f"days since {part.index[0]:%F}", np.arange(len(part))
            file.createVariable("station", str, ("station",))[:] = np.array(list(part), object)
            file.createVariable(variable, "f8", ("time", "station"))[:] = part.to_numpy()
        return path

    table = readings()
    years = [save("a.nc", table[:30]), save("b.nc", table[30:])]
    same(from_readings(years, every="1W"), table.resample("W").mean())
    same(from_readings([save("c.nc", table[NAMES[:2]]), save("d.nc", table[NAMES[2:]])]), table)
    with pytest.raises(InvalidInputError, match="different variables, 'tmax', 'prcp'"):
        from_readings(["a.nc", save("e.nc", table[30:], "prcp")])
    with pytest.raises(InvalidInputError, match="different readings of 'Alder'.*--where file=a"):
        from_readings(["a.nc", save("f.nc", readings(seed=1)[:30])])


def test_a_quality_code_after_a_comma_is_never_offered_as_a_decimal():
    rows = [
        f'"{day:%Y-%m-%d}","{name}","51.5","{round(10 * value):+05d},1"'
        for day, name, value in melted(readings()).to_numpy()
    ]
    path = written("isd.csv", "\n".join(['"DATE","STATION","LATITUDE","TMP"', *rows]))
    with pytest.raises(InvalidInputError, match="quality code") as error:
        from_readings(path, long=["DATE", "STATION", "TMP"])
    assert "decimal" not in str(error.value)
