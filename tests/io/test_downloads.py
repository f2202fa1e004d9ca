"""Downloads as they come. Each reads rightly as it stands, or with the options that errors name.

The files have the shapes of public ones, with synthetic values and names.
"""

import json
import re
import shlex
import zipfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import brute_force

from pyomo_mesp import InvalidInputError
from pyomo_mesp import covariance_from_observations as from_readings
from pyomo_mesp.cli import main
from pyomo_mesp.io.formats import bulk

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
NAMES = ["Alder", "Birch", "Cedar", "Dale"]
DAYS = pd.date_range("2021-01-20", periods=40, name="date")


def readings(times=DAYS, seed=0, level=40):
    rng = np.random.default_rng(seed)
    values = level + 3 * rng.normal(size=(len(times), 4)) @ rng.normal(size=(4, 4))
    return pd.DataFrame(values.round(2), times, NAMES)


def melted(table, **constants):
    long = table.melt(var_name="site", ignore_index=False).reset_index()
    return long.assign(**constants)


def same(found, table):
    expected = table.cov()
    assert sorted(found.index) == sorted(expected.index)
    np.testing.assert_allclose(found.loc[expected.index, expected.index], expected, rtol=1e-9)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def options_in(error):
    """The flags that an error names, each with its values, as they would be pasted."""
    flag = r"--[a-z-]+(?:=\S+)?(?: (?:and )?(?:'[^']*'|--no-missing|(?!If\b|To\b|Or\b)\S+))*"
    found = re.findall(rf"(?:pass|as with|as in|such as) ({flag})", error)
    return [re.sub(r"\.$", "", text).replace(" and --", " --") for text in found]


@pytest.fixture
def outcomes(capsys):
    """Follows every option that each error names, to the results at the ends of all paths."""

    def follow(line, errors=()):
        status = main([*shlex.split(line), "--json"])
        out, error = capsys.readouterr()
        if status == 0:
            return {line: json.loads(out)}
        assert status == 2 and error not in errors and len(errors) < 4, f"{line}: {error}"
        assert (offered := options_in(error)), f"{line}: {error}"
        paths = (follow(f"{line} {flags}", (*errors, error)) for flags in offered)
        return {line: result for path in paths for line, result in path.items()}

    return follow


@pytest.mark.parametrize(
    ("files", "ways", "selected", "value"),
    [
        ("two_codes.csv", ["--missing -999 -998"], "Cedar Dale", None),
        ("rows_empty_day.csv", ["--transpose", "--no-transpose"], "Cedar Dale", 4.2287),
        ("elements.csv", ["--where 2=TMAX"], "Birch Cedar", 5.4068),
        ("falling_well.csv", [""], "Alder Cedar", 12.0838),
        ("steady_well.csv", [""], "Birch Cedar", 1.5192),
        ("compass.csv", [""], "North East", 32.727),
        ("dayton.csv", [""], "CLE DAY", 5.8547),
        ("stacked.csv", ["--long date,station,tmean"], "103 104", 4.9613),
        ("offset_clocks.csv", ["--every 1D"], "Birch Cedar", 4.9444),
        ("two_pollutants.csv", ["--where parameter=no2"], "Cedar Dale", 5.3288),
        ("station_101.csv station_102.csv", ["--long date,station,tmean"], "101 102", None),
        ("multi_site.rdb", [""], "103 104", 4.9613),
        ("true_99.csv", ["--no-missing", "--missing 99"], "Birch Dale", 7.1072),
    ],
)
def test_the_right_subset(outcomes, files, ways, selected, value):
    """The first of ``ways`` is right. A second is offered only if the file could be meant so."""
    line = f"solve {shlex.join(str(INPUTS / k) for k in files.split())} --observations -s 2"
    found = {key[len(line) :].strip(): result for key, result in outcomes(line).items()}
    assert sorted(found) == sorted(ways)
    assert found[ways[0]]["selected"] == selected.split()
    assert value is None or found[ways[0]]["value"] == pytest.approx(value, abs=5e-5)


def test_a_country_and_its_towns():
    with pytest.raises(InvalidInputError, match="--long date,City,value.*--long date,Country"):
        from_readings(INPUTS / "country_as_site.csv")
    found = from_readings(INPUTS / "country_as_site.csv", long=("date", "City", "value"))
    assert list(found.index) == NAMES


def test_readings_in_brackets_are_refused():
    with pytest.raises(InvalidInputError, match="'16.5]' is not a number"):
        from_readings(INPUTS / "bracket_rows.txt", transpose=True)


def test_a_repeated_run_counts(outcomes):
    line = f"evaluate {INPUTS / 'quadratic9.csv'} --criterion d-optimal --selected 0,0,2,4,5,6,7,8"
    assert outcomes(line)[line]["value"] == pytest.approx(-3.538643, abs=1e-6)


def openaq(rng):
    """Two pollutants, each sensor on a clock of its own, and the time written twice."""
    truth, parts = readings(pd.date_range("2021-03-01", periods=60, freq="h")), []
    for k, site in enumerate(NAMES):
        utc = truth.index + pd.Timedelta(minutes=3 + 14 * k)
        local = (utc + pd.Timedelta(hours=k % 2 + 1)).strftime(f"%FT%T+0{k % 2 + 1}:00")
        for gas, values in (("no2", truth[site]), ("o3", rng.normal(40, 6, 60).round(1))):
            columns = {"location_id": 800 + k, "location_name": site, "parameter": gas}
            columns |= {"value": np.asarray(values), "unit": "µg/m³"}
            columns |= {"datetimeUtc": utc.strftime("%FT%TZ"), "datetimeLocal": local}
            parts.append(pd.DataFrame(columns | {"latitude": 46.1 + k, "longitude": 7.2 - k}))
    pd.concat(parts).to_csv("a.csv", index=False)
    return "a.csv", truth


def ghcn(rng):
    """No header, six elements, flags and a time of observation."""
    truth = readings(level=200).round()
    parts = [melted(truth, kind="TMAX"), melted(truth - 90, kind="TMIN")]
    for kind in ("PRCP", "SNOW", "SNWD", "AWND"):
        parts.append(melted(truth * 0 + rng.poisson(3, truth.shape), kind=kind))
    long = pd.concat(parts).sort_values(["date", "site"], kind="stable")
    long = long.assign(date=long["date"].dt.strftime("%Y%m%d"), value=long["value"].astype(int))
    long = long.assign(m="", q="", s="W", at=np.where(long["site"] < "C", "0700", "1800"))
    long[["site", "date", "kind", "value", "m", "q", "s", "at"]].to_csv(
        "a.csv", index=False, header=False
    )
    return "a.csv", truth


def dwd(rng):
    """A padded file for each station, with a quality level, -999 and a closing word."""
    truth = readings(level=5)
    for k, site in enumerate(NAMES):
        rows = [
            f"{44 + k:11};{day:%Y%m%d};{rng.choice([3, 10]):5};{value:7.2f};  -999;eor\n"
            for day, value in truth[site].items()
        ]
        header = "STATIONS_ID;MESS_DATUM;QN_4; TMK;  PM;eor\n"
        Path(f"produkt_{k}.txt").write_text(header + "".join(rows))
    return " ".join(f"produkt_{k}.txt" for k in range(4)), truth


def dwd_archives(rng):
    """Each station's archive has details beside the readings, and names with its own numbers."""
    files, truth = dwd(rng)
    for k, name in enumerate(files.split()):
        with zipfile.ZipFile(f"{k}.zip", "w") as archive:
            archive.writestr(f"Metadaten_0004{k}.txt", "Stations_id;Name\n1;Synthetic\n")
            archive.write(name, f"produkt_tag_2021012{k}_0004{k}.txt")
    return "0.zip 1.zip 2.zip 3.zip", truth


def nadp(rng):
    """Weekly samples that each site changes at its own hour, and -9 for none."""
    truth = readings(pd.date_range("2020-01-07", periods=40, freq="7D", name="date")) / 20
    long = melted(truth)
    start = long["date"] + pd.to_timedelta(rng.integers(8 * 60, 20 * 60, len(long)), "min")
    long = long.assign(dateOn=start, dateOff=start + pd.Timedelta(days=7), SO4=long["value"])
    long = long.assign(yrmonth=start.dt.strftime("%Y%m"), labno=[f"TR{k}SW" for k in range(160)])
    long = long.rename(columns={"site": "siteID"})
    spoiled = long[:1].assign(dateOn=start[0] - pd.Timedelta(days=7), dateOff=start[0], SO4=-9)
    long = pd.concat([spoiled.assign(labno="TX"), long])
    long[["siteID", "labno", "dateOn", "dateOff", "yrmonth", "SO4"]].to_csv("a.csv", index=False)
    return "a.csv", truth


def usgs(rng):
    """A block for each site, with comments, field widths and column names of its own."""
    truth, text = readings(), "# Data for 4 sites\n#\n"
    for k, site in enumerate(NAMES):
        text += f"# Data provided for site 0{k}100\n#    TS   parameter  statistic\n#\n"
        text += f"agency_cd\tsite_no\tdatetime\t{k}7_00060_00003\t{k}7_00060_00003_cd\n"
        text += "5s\t15s\t20d\t14n\t10s\n"
        rows = truth[site].items()
        text += "".join(
            f"USGS\t0{k}100\t{day:%F}\t{v}\t{rng.choice(['A', 'P'])}\n" for day, v in rows
        )
    Path("a.rdb").write_text(text)
    return "a.rdb", truth


def bare_files(rng):
    """Only its name says whose a file is. Their decimal marks and their dates differ."""
    truth = readings()
    for k, site in enumerate(NAMES):
        marks = {"sep": ";", "decimal": ",", "date_format": "%F 00:00"} if k % 2 else {}
        truth[site].rename("level").iloc[rng.permutation(40)].to_csv(f"{site}.csv", **marks)
    return " ".join(f"{site}.csv" for site in NAMES), truth


def loggers(rng):
    """Two quantities in each file, and clocks that never agree."""
    truth = readings()
    for k, site in enumerate(NAMES):
        table = pd.DataFrame({"Wert": truth[site], "Spannung": rng.normal(12, 1, 40).round(2)})
        table.set_axis(DAYS + pd.Timedelta(hours=5 * k)).to_csv(f"{site}.csv")
    return " ".join(f"{site}.csv" for site in NAMES) + " --long date,file,Wert", truth


def titled_blocks(rng):
    truth = readings()
    blocks = (f"Station {k}\n" + truth[k].rename("tmean").to_csv() + "\n" for k in NAMES)
    Path("a.csv").write_text("".join(blocks))
    return "a.csv", truth


def yearly_files(rng):
    """Wide files that follow one another, and overlap by two days."""
    truth = readings()
    truth[:21].to_csv("2020.csv")
    truth[19:][NAMES[::-1]].to_csv("2021.csv")
    return "2020.csv 2021.csv", truth


def regional_files(rng):
    truth = readings()
    truth[NAMES[:1]].to_csv("north.csv")
    truth[NAMES[1:]][::-1].to_csv("south.csv")
    return "north.csv south.csv", truth


def wide_with_kinds(rng):
    truth = readings()
    both = [truth.assign(Stoff="NO2"), readings(seed=1).assign(Stoff="O3")]
    pd.concat(both)[["Stoff", *NAMES]].to_csv("a.csv")
    return "a.csv", truth


def wide_with_clocks(rng):
    """A pivot of readings that were taken at different hours."""
    truth = readings()
    late = truth[["Dale"]].set_axis(DAYS + pd.Timedelta(hours=7))
    pd.concat([truth[NAMES[:3]], late]).sort_index().to_csv("a.csv")
    return "a.csv", truth


@pytest.mark.parametrize("in_bulk", [False, True])
@pytest.mark.parametrize(
    "write",
    [
        openaq, ghcn, dwd, dwd_archives, nadp, usgs, bare_files, loggers, titled_blocks,
        yearly_files, regional_files, wide_with_kinds, wide_with_clocks,
    ],
)  # fmt: skip
def test_advice_leads_to_the_right_answer(outcomes, monkeypatch, write, in_bulk):
    """Every option gets further. Only those that state something false of the file may mislead."""
    monkeypatch.setattr(bulk.BulkReadParams, "least_bytes", 0 if in_bulk else 10**6)
    files, truth = write(np.random.default_rng(0))
    found = outcomes(f"solve {files} --observations -s 2")
    false = {nadp: "--no-missing", wide_with_kinds: "--long"}.get(write, "--never")
    values = [result["value"] for line, result in found.items() if false not in line]
    assert values and values == pytest.approx(
        [brute_force(truth.cov().to_numpy(), 2)] * len(values)
    )


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("second", ["offset", "unrelated", "scaled"])
def test_kinds_are_told_by_their_values(header, second):
    first = readings()
    other = {"offset": first - 6, "unrelated": readings(seed=1), "scaled": first / 2}[second]
    long = pd.concat([melted(first, was="a"), melted(other, was="b")])
    long.to_csv("a.csv", index=False, header=header)
    column, layout = ("was", ["date", "site", "value"]) if header else (3, [0, 1, 2])
    for options in ({}, {"long": layout}):
        with pytest.raises(InvalidInputError, match=f"--where {column}=a"):
            from_readings("a.csv", **options)
    same(from_readings("a.csv", where={column: "B"}), other)
    same(from_readings("a.csv", where={column: ["a", "b"]}), (first + other) / 2)


def test_sites_that_measure_different_things():
    long = melted(readings())
    long["parameter"] = np.where(long["site"] == "Dale", "o3", "no2")
    with pytest.raises(InvalidInputError, match="--where parameter=no2"):
        from_readings(long)


def test_a_file_for_each_pollutant():
    melted(readings()).to_csv("no2.csv", index=False)
    melted(readings(seed=1)).to_csv("o3.csv", index=False)
    with pytest.raises(InvalidInputError, match="--where file=no2"):
        from_readings(["no2.csv", "o3.csv"])
    same(from_readings(["no2.csv", Path("o3.csv")], where={"file": "o3"}), readings(seed=1))


def test_a_block_that_names_its_readings_otherwise():
    blocks = [melted(readings()[[site]]).to_csv(index=False) for site in NAMES]
    blocks[1], blocks[3] = (
        blocks[1].replace("date,site", "DATE,SITE"),
        blocks[3].replace("value", "v"),
    )
    Path("a.csv").write_text("".join(blocks))
    layout = {"long": ("date", "site", "value")}
    with pytest.raises(InvalidInputError, match="'Dale' has no 'value'.*site=Birch site=Cedar"):
        from_readings("a.csv", **layout)
    same(from_readings("a.csv", where={"site": NAMES[:3]}, **layout), readings()[NAMES[:3]])


def test_where_compares_as_people_write():
    both = pd.concat([readings().assign(depth=0.5), readings(seed=1).assign(depth=10)])
    both.to_csv("a.csv", sep=";", decimal=",")
    for source in ("a.csv", both):
        for depth, seed in ((0.5, 0), ("0,5", 0), (10, 1), ("10", 1)):
            same(from_readings(source, where={"depth": depth}), readings(seed=seed))
    same(from_readings(melted(readings()), where={"site": "Alder,Dale"}), readings()[NAMES[::3]])


HOURS = pd.date_range("2020-12-25", periods=400, freq="6h", name="date")


@pytest.mark.parametrize(
    ("every", "rule"),
    [("1D", "D"), ("12h", "12h"), ("week", "W"), ("1M", "MS"), (timedelta(1), "D")],
)
def test_means_over_periods(every, rule):
    table = readings(HOURS)
    expected = table.resample(rule).mean()
    table.T.to_csv("rows.csv", index_label="site")
    for source in (table, table.tz_localize("Asia/Tokyo"), melted(table), "rows.csv"):
        same(from_readings(source, every=every), expected)


@pytest.mark.parametrize(
    "parts",
    [
        {"when": "%d.%m.%Y %H:%M"},
        {"when": "%m/%d/%y %I:%M %p"},
        {"when": "%d %b %Y %H:%M"},
        {"when": "%b %d, %Y %H:%M"},
        {"when": "%Y-%m-%dT%H:%M:%S+09:00"},
        {"when": "%Y%m%d%H"},
        {"Tag": "%d/%m/%Y", "Zeit": "%H:%M"},
        {"Tag": "%Y%m%d", "Zeit": "%H%M"},
        {"J": "%Y", "M": "%m", "T": "%d", "S": "%H"},
        {"hour": "%H", "day": "%d", "month": "%m", "year": "%y"},
        {"year": "%Y", "doy": "%j", "hour": "%H"},
    ],
    ids=lambda parts: " ".join(parts.values()),
)
def test_periods_from_dates_as_written(parts):
    table = readings(HOURS)
    written = table.assign(**{name: HOURS.strftime(form) for name, form in parts.items()})
    written[[*parts, *NAMES]].to_csv("a.csv", index=False)
    for every, rule in (("12h", "12h"), ("1M", "MS")):
        same(from_readings("a.csv", every=every), table.resample(rule).mean())


def test_days_and_months_that_could_be_swapped():
    days = pd.DatetimeIndex([f"2021-{m}-{d}" for m in range(1, 7) for d in range(1, 9)])
    (table := readings(days)).to_csv("a.csv", date_format="%d/%m/%Y")
    same(from_readings("a.csv", every="1D"), table)
    with pytest.raises(InvalidInputError, match="day or the month first"):
        from_readings("a.csv", every="1M")


def test_stations_that_ran_in_different_years_are_no_clocks():
    table = readings(pd.date_range("2019-01-01", periods=900, name="date"))
    table.iloc[400:, 0] = table.iloc[:500, 1] = np.nan
    for source in (table, melted(table).dropna()):
        assert "ran at different times" in " ".join(from_readings(source).attrs["notes"])


def test_many_distinct_times_are_refused_before_any_estimate(monkeypatch):
    rng = np.random.default_rng(0)
    hours = pd.date_range("2021-01-01", periods=300, freq="h").repeat(60)
    times = hours + pd.to_timedelta(rng.integers(0, 3600, len(hours)), "s")
    long = pd.DataFrame(
        {"time": times, "site": np.tile([f"S{k}" for k in range(60)], 300), "v": rng.random(18000)}
    )
    monkeypatch.setattr("pyomo_mesp.io.observations.estimate", None)
    with pytest.raises(InvalidInputError, match="--every 1h"):
        from_readings(long)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("a.csv --where site", "expected COLUMN=VALUE"),
        ("a.csv --where town=Alder", "No column is called 'town'"),
        ("a.csv --where site=Elm", "which holds 'Alder'"),
        ("a.csv --where site=Alder value=1e9", "No row has '1e9'"),
        ("a.csv --every 1m", "such as 10min"),
        ("a.csv --every 0D", "such as 10min"),
        ("a.csv --every 1Y", "one period"),
        ("bare.csv --every 1D", "needs dates"),
        ("a.csv a.csv", "given twice"),
        ("a.csv none.csv", "none.csv: No such file"),
        ("a.csv bare.csv", "cannot be matched"),
        ("a.csv b.csv", "b: Line 2, column 3: '<1' is not a number"),
        ("a.csv b.csv --output b.csv", "input"),
    ],
)
def test_bad_flags(capsys, flags, cause):
    melted(readings()).to_csv("a.csv", index=False)
    Path("b.csv").write_text("date,site,value\n2021-05-01,Alder,<1\n2021-05-02,Alder,2\n")
    readings().to_csv("bare.csv", index=False, header=False)
    assert main(["solve", *flags.split(), "--observations", "-s", "2"]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["b.csv", "--where a=b", "--every 1D", "--no-missing"])
def test_the_flags_are_for_readings(capsys, flags):
    assert main(["solve", "a.csv", *flags.split(), "-s", "2"]) == 2
    assert "--observations" in capsys.readouterr().err
