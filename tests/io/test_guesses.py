"""A guess may refuse, but it may not change the answer."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from pyomo_mesp import InvalidInputError
from pyomo_mesp import covariance_from_observations as from_readings
from pyomo_mesp.io.candidates import read_candidates

MISLEADING = [
    "DAY",
    "ID",
    "North",
    "East",
    "X",
    "Y",
    "lat",
    "lon",
    "Year",
    "Month",
    "Hour",
    "Week",
    "Sample",
    "Obs",
    "Index",
    "Row",
    "Record",
    "Code",
    "Max",
    "Sensor",
]
NAMES = ["Alder", "Birch", "Cedar", "Dale"]
DAYS = pd.date_range("2021-01-20", periods=60, name="date")


@pytest.fixture
def file(tmp_path):
    def file(text):
        (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return path

    return file


def noise(seed=0, times=DAYS):
    values = 20 + 3 * np.random.default_rng(seed).normal(size=(len(times), 4))
    return pd.DataFrame(values.round(1), times, NAMES)


def station(rng, count, clockwork=True):
    """The last four kinds could be ids or clocks, so the reader may ask about them."""
    steps = np.arange(count)
    return [
        lambda: rng.normal(20, 3, count).round(1),
        lambda: 900 - rng.integers(1, 9, count).cumsum(),
        lambda: 2100 - rng.integers(0, 3, count).cumsum(),
        lambda: (55 - 0.3 * steps + rng.normal(0, 0.01, count)).round(2),
        lambda: rng.poisson(0.4, count).cumsum(),
        lambda: rng.gamma(0.5, 4, count).cumsum().round(1),
        lambda: rng.integers(1, 13, count),
        lambda: rng.integers(1, 32, count),
        lambda: rng.integers(0, 24, count),
        lambda: 1.7e6 + rng.integers(50, 90, count).cumsum(),
        lambda: rng.poisson(30_000, count),
        lambda: (5 + 0.25 * steps).round(2),
        lambda: steps + rng.integers(2, 500),
        lambda: 3 * (steps % 9) + 40,
    ][rng.integers(14 if clockwork else 10)]()


def lists_in(error):
    return [ast.literal_eval(text) for text in re.findall(r"columns=(\[.*?\]) \(", str(error))]


@pytest.mark.parametrize("seed", range(10))
def test_no_station_beside_a_date_is_ever_dropped(file, seed):
    """Either all are read, or the table is tricky and an error has the list of all."""
    rng = np.random.default_rng(seed)
    for tricky in [False, True] * 10:
        count, n = rng.integers(20, 120), rng.integers(2, 7)
        names = rng.choice(MISLEADING * tricky + [*NAMES, "North", "East"] * 4, 30)
        names = list(dict.fromkeys(names.tolist()))[:n]
        table = pd.DataFrame({name: station(rng, count, tricky) for name in names})
        # A logger numbers its records from anywhere.
        for name in set(names) & {"Record"}:
            table[name] += (table[name].diff()[1:] == 1).all() * rng.integers(0, 3, count)
        start = pd.Timestamp("2019-01-01") + pd.Timedelta(days=rng.integers(0, 2) * 45)
        days = pd.date_range(start, periods=count, freq=rng.choice(["D", "7D", "MS"]))
        dated = table.copy()
        form = rng.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d"])
        dated.insert(rng.choice([0, 0, n]), rng.choice(["date", "wann"]), days.strftime(str(form)))
        path = file(dated[:: rng.choice([1, 1, -1])].to_csv(index=False))
        try:
            found = from_readings(path)
        except InvalidInputError as error:
            assert tricky and names in lists_in(error), error
            found = from_readings(path, columns=names)
        assert list(found.index) == names
        np.testing.assert_allclose(found, table.cov(), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_without_dates_only_a_first_counter_is_dropped(file, seed):
    rng = np.random.default_rng(seed)
    for _ in range(20):
        count = rng.integers(8, 120)
        table = pd.DataFrame({name: station(rng, count) for name in NAMES})
        table["Alder"] += rng.integers(0, 3, count) * (rng.random() < 0.5) + rng.random(count) / 5
        try:
            assert list(from_readings(file(table.to_csv(index=False))).index) == NAMES
        except InvalidInputError as error:
            assert NAMES in lists_in(error) or "long table" in str(error), error


@pytest.mark.parametrize(
    ("name", "values", "asked"),
    [
        ("Jahr", DAYS.year, False),
        ("Monat", DAYS.month, False),
        ("Tag", DAYS.day, False),
        ("Wochentag", DAYS.day_of_week + 1, False),
        ("epoch", (DAYS - pd.Timestamp(0)).total_seconds(), False),
        ("serial", (DAYS - pd.Timestamp("1899-12-30")).days, False),
        ("dec", (2021 + DAYS.day_of_year / 365).round(3), False),
        ("RECORD", np.arange(60) + 4711, False),
        ("KW", DAYS.isocalendar().week.to_numpy(int), False),
        ("Nr", np.arange(60) + 1, False),
        ("time_step", np.arange(60), False),
        ("Elm", np.arange(60), True),
        ("ID", np.arange(60) + 40, True),
        ("Obs", np.arange(60) - (np.arange(60) > 30), True),
        ("elapsed", 1440.0 * np.arange(60), True),
        ("hour", 900 + np.arange(60) ** 2 % 45, True),
    ],
)
def test_the_time_written_again_is_no_station(file, name, values, asked):
    path = file(noise().assign(**{name: values}).to_csv())
    if asked:
        with pytest.raises(InvalidInputError) as error:
            from_readings(path)
        assert lists_in(error.value) == [NAMES, [*NAMES, name]]
    else:
        assert list(from_readings(path).index) == NAMES


@pytest.mark.parametrize("empty", ["row", "column", "both"])
@pytest.mark.parametrize("layout", ["split dates", "rows", "numbered rows", "long", "matrix"])
def test_each_shape_survives_what_is_empty(file, layout, empty):
    table = noise()
    written = {
        "split dates": table.assign(J=DAYS.year, M=DAYS.month, T=DAYS.day)[[*"JMT", *NAMES]],
        "rows": table.set_axis(DAYS.strftime("%F")).T.reset_index(names="site"),
        "numbered rows": table.set_axis([f"V{k}" for k in range(60)]).T.reset_index(names="site"),
        "long": table.melt(var_name="site", ignore_index=False).reset_index(),
        "matrix": table.cov().reset_index(names=""),
    }[layout].astype(str)
    if empty != "row":
        written.insert(2, "spare", "NA")
    lines = written.to_csv(index=False).splitlines()
    if empty != "column":
        lines[3:3] = [",".join(["NA"] * written.shape[1])] * 2
    path = file("\n".join(lines))
    if layout == "matrix" or layout == "numbered rows":
        with pytest.raises(InvalidInputError, match="covariance already|--transpose"):
            from_readings(path)
    if layout != "matrix":
        found = from_readings(path, transpose=layout == "numbered rows" or None)
        pd.testing.assert_frame_equal(found, table.cov())


def test_a_station_without_a_name_keeps_its_place(file):
    table = noise().assign(Birch=np.nan)
    assert list(from_readings(file(table.to_csv(header=False, na_rep="NA"))).index) == [0, 2, 3]


@pytest.mark.parametrize("layout", ["columns", "rows", "long"])
@pytest.mark.parametrize(
    "codes", [[-999, -998], [-9999, -999, -99], [9999, 9998], [-1000, -999], [999, -999], [-997]]
)
def test_each_variable_has_its_own_codes(layout, codes):
    """Dale's readings are of the size of Alder's codes."""
    table = noise().assign(Dale=np.linspace(-1, 1, 60) ** 3 * 9123.4 + noise(1)["Dale"].to_numpy())
    coded = table.copy()
    coded.iloc[5 : 5 + len(codes), 0], table.iloc[5 : 5 + len(codes), 0] = codes, np.nan
    source, options = {
        "columns": (coded, {}),
        "rows": (coded.T, {"transpose": True}),
        "long": (coded.melt(var_name="site", ignore_index=False).reset_index(), {}),
    }[layout]
    with pytest.raises(InvalidInputError, match="looks like a code") as error:
        from_readings(source, **options)
    listed = ast.literal_eval(re.search(r"missing=(\[.*?\])", str(error.value))[1])
    assert sorted(listed) == sorted(codes)
    np.testing.assert_allclose(
        from_readings(source, missing=listed, **options), from_readings(table)
    )


def test_a_code_and_a_reading_that_looks_like_one():
    table = noise()
    table.iloc[3, 1] = 99
    (coded := table.copy()).iloc[7, 0], table.iloc[7, 0] = -999, np.nan
    with pytest.raises(InvalidInputError, match=r"99 is a reading.*\[-999\].*--no-missing"):
        from_readings(coded)
    found = from_readings(coded, missing=[-999], guess_missing=False)
    pd.testing.assert_frame_equal(found, from_readings(table, missing=[]))


@pytest.mark.parametrize("form", ["{}*", "<{}", "{} mm", "({})"])
def test_a_station_with_a_mark_on_every_reading_is_not_text(file, form):
    table = noise()
    with pytest.raises(InvalidInputError, match="'Dale' holds numbers with marks"):
        from_readings(file(table.assign(Dale=table["Dale"].map(form.format)).to_csv()))


def test_the_first_of_several_tables_is_no_default_for_stations(file):
    def block(seed):
        return noise(seed).set_axis(["tmean", "tmax", "tmin", "rain"], axis=1).to_csv()

    path = file(f"Bern\n{block(0)}\nChur\n{block(1)}")
    with pytest.raises(InvalidInputError, match="--long date,block,tmean.*--where block=Bern"):
        from_readings(path)
    found = from_readings(path, long=("date", "block", "tmean"))
    assert found.loc["Bern", "Chur"] == pytest.approx(noise(0)["Alder"].cov(noise(1)["Alder"]))


def test_counts_that_look_like_ids_may_be_the_values_of_a_long_table():
    long = noise().melt(var_name="site", value_name="speed", ignore_index=False)
    long["cars"] = np.random.default_rng(0).choice(np.arange(20_000, 90_000), 240, replace=False)
    with pytest.raises(InvalidInputError, match="Other columns of values are 'cars'"):
        from_readings(long)


def test_short_first_rows_are_no_title(file):
    table = noise()
    table.iloc[:3, 1:] = np.nan
    found = from_readings(file(table.to_csv(header=False)), gaps="pairwise")
    np.testing.assert_allclose(found, table.cov())


RUNS = "run,t,p\nA,10,1.5\nB,20,1.5\nC,10,2.5\nD,20,3.5\n"


@pytest.mark.parametrize("formula", [None, "0 + t + p", "0 + ."])
@pytest.mark.parametrize(
    "text",
    [
        RUNS.replace("p\n", "p\n,°C,bar\n"),
        RUNS.replace("p\n", "p\nunit,[°C],-\n"),
        RUNS.replace("p\n", "p,Notes\n").replace("1.5\n", "1.5,ok\n"),
        RUNS.replace("p\n", "p,why\n").replace("2.5\n", "2.5,repeat if wet\n"),
        RUNS.replace("p\n", "p,spare\n"),
        RUNS.replace(",", ",,"),
        RUNS.replace("p\n", "p\n,,-\n"),
    ],
    ids=range(7),
)
def test_runs_with_units_notes_and_empty_columns(file, text, formula):
    if formula:
        pytest.importorskip("formulaic")
    found = read_candidates(str(file(text)), formula=formula)
    assert list(found.index) == list("ABCD")
    assert found.to_numpy().tolist() == [[10, 1.5], [20, 1.5], [10, 2.5], [20, 3.5]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RUNS.replace("A,10,1.5", "A,off,off"), "'off' is not a number"),
        (RUNS.replace("p\n", "p,salt\n").replace("1.5\n", "1.5,KCl\n"), "--formula.*--columns t,p"),
        ("n,t\n1,5\n2,7\n3,6\n", "--label n.*--columns n,t"),
    ],
)
def test_no_run_or_factor_is_dropped(file, text, cause):
    with pytest.raises(InvalidInputError, match=cause):
        read_candidates(str(file(text)))


def test_nitric_oxide_is_no_label(file):
    assert list(read_candidates(str(file("NO,t\n0.5,1\n1.5,3\n0.7,2\n")))) == ["NO", "t"]
