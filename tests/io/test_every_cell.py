"""Every reading is used or counted, and what is not a reading is not taken for one.

The files in ``data/inputs`` have the shapes of public files, with synthetic values and names. Their
right values were found with pandas and by enumeration.
"""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_downloads import DAYS, INPUTS, NAMES, melted, options_in, readings, same

from pyomo_mesp import InvalidInputError, MESPError, covariance_from_coordinates, read_covariance
from pyomo_mesp import covariance_from_observations as from_readings
from pyomo_mesp.cli import main
from pyomo_mesp.io.candidates import read_candidates
from pyomo_mesp.io.formats import bulk
from pyomo_mesp.io.sites import read_sites
from pyomo_mesp.io.tables import blocks
from pyomo_mesp.io.tables.table import Table

OBS = "--observations -s 2"
DESIGN = "--criterion d-optimal"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="a.csv"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def notes(found):
    return " ".join(found.attrs["notes"])


@pytest.mark.parametrize(
    ("line", "answers", "selected", "value"),
    [
        (f"block_tails.rdb {OBS} --long datetime,site_no,00060_00003", [], "0101 0103", 8.4220),
        (
            f"rain_codes.csv {OBS} --gaps pairwise",
            ["--replace=-7=0", "--missing -9"],
            "Cedar Dale",
            -4.2891,
        ),
        (f"numeric_kind.csv {OBS}", ["--where PARAM=1"], "Cedar Dale", 12.4525),
        (f"case_sites.csv {OBS} --every 1D", ["--match-labels"], "AB01 EF03", 4.1903),
        (f"start_end_gap.csv {OBS} --gaps pairwise", [], "EF03 GH04", 4.7506),
        (f"uneven_blocks.rdb {OBS}", ["--long datetime,site_no,00060_00003"], "0103 0104", 8.2141),
        (f"steps/day*.nc {OBS}", [], "52_3 50_3", 0.8353),
        (f"monthly/*.txt {OBS}", ["--long yyyy,mm,file,tmax", "--marks '*'"], "Cedar Dale", 3.6024),
        (f"unpadded_ids.csv {OBS} --sites padded_sites.csv", [], "420 433", 3.5623),
        (f"unpadded_ids.csv {OBS} --sites sites_other_blank.csv", [], "420 433", 3.5623),
        (f"unpadded_ids.csv {OBS} --sites sites_other_twice.csv", [], "420 433", 3.5623),
        (f"test_no.csv {DESIGN} --formula . -s 4", ["--label 'Test No.'"], None, 4.9698),
        (f"one_factor.csv {DESIGN} --formula 'dose + I(dose**2)' -s 3", [], "0 3 4", 19.3607),
    ],
    ids=lambda given: given.split()[0] if isinstance(given, str) else "",
)
def test_the_right_subset(capsys, monkeypatch, line, answers, selected, value):
    """Each of the ``answers`` is offered by the error before it. Every other offer gets further."""
    for word, module in ((".nc", "netCDF4"), ("--formula", "formulaic")):
        if word in line:
            pytest.importorskip(module)
    monkeypatch.chdir(INPUTS)
    pattern, *flags = shlex.split(line)
    words = ["solve", *sorted(map(str, Path().glob(pattern))), *flags, "--json"]
    for answer in answers:
        assert main(words) == 2
        error = capsys.readouterr().err
        assert answer in (offered := options_in(error)), error
        for other in set(offered) - {answer}:
            main([*words, *shlex.split(other)])
            assert (later := capsys.readouterr().err) != error and "--help" not in later
        words += shlex.split(answer)
    assert main(words) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["value"] == pytest.approx(value, abs=5e-5)
    assert selected is None or [*map(str, found["selected"])] == selected.split()


def test_the_advice_on_a_length_scale_is_a_flag(capsys):
    path = str(INPUTS / "no_correlation.csv")
    line = ["solve", path, *OBS.split(), "--columns", "v", "--sites", path, "--grid", "20"]
    assert main([*line, "--heuristic"]) == 0
    assert "--length-scale L" in capsys.readouterr().err


def test_what_is_left_out_is_counted():
    table = readings()
    long = pd.concat([melted(table, gas="no2"), melted(table[:7], gas="o3")], ignore_index=True)
    long.loc[len(long)] = [DAYS[0], "Elm", 41.5, "no2"]
    long = long.assign(volts=np.linspace(11, 12, len(long)))
    found = from_readings(long, long=["date", "site", "value"], where={"gas": "no2"})
    same(found, table)
    for part in (
        "'gas' is 'no2', and left out 28 readings",
        "Left out 1 station, with 1 reading, for having fewer than two readings: 'Elm'",
        "Left out 'volts', with 161 numbers",
        "Used 160 of the 189 readings, 40 for each station",
    ):
        assert part in notes(found)


def test_another_table_is_counted():
    text = f"Ozone\n{readings().to_csv()}\nRainfall\n{readings()[:9].to_csv()}"
    assert "left out 10 rows of the others" in notes(from_readings(written(text)))


def test_a_reader_that_loses_rows_stops(monkeypatch):
    path = written(readings()[:20].to_csv() + readings()[20:].to_csv())
    split = blocks.split_into_blocks
    with monkeypatch.context() as patch, pytest.raises(MESPError, match="40 rows.*42"):
        patch.setattr(
            blocks,
            "split_into_blocks",
            lambda *a: [b._replace(rows=b.rows[:-1]) for b in split(*a)],
        )
        from_readings(path)
    monkeypatch.setattr(Table, "without_blank_rows", lambda t: t.take(np.arange(t.length) > 0))
    with pytest.raises(MESPError, match="used 156 readings, but should have used 160"):
        from_readings(path)


def test_stray_quotes_do_not_swallow_rows_of_a_large_file(monkeypatch):
    monkeypatch.setattr(bulk.BulkReadParams, "least_bytes", 0)
    monkeypatch.setattr(bulk.BulkReadParams, "sample_rows", 10)
    lines = readings().assign(remark="ok").to_csv().splitlines()
    lines[20] = lines[20].replace("ok", '"wet')
    lines[30] = lines[30].replace("ok", 'dry"')
    with pytest.raises(InvalidInputError, match="Line 21.*unclosed quote"):
        from_readings(written("\n".join(lines)))


@pytest.mark.parametrize("days", [2, 10, 60])
def test_a_later_block_may_be_wider(days):
    table = readings(pd.date_range("2021-01-01", periods=days + 30, name="date"))
    table.iloc[:days, 1:] = np.nan
    text = table[:days][["Alder"]].to_csv() + table[days:].to_csv()
    assert f"Used {days + 120} of" in notes(from_readings(written(text)))


def test_a_table_below_details_that_are_mostly_text():
    details = "station,name,region,owner,kind,height\nA1,Alder,North,Town,urban,412\n"
    same(from_readings(written(details + readings().to_csv())), readings())


def test_a_short_first_row_is_not_dropped_as_a_title():
    text = "Alder,3.5,,,\nBirch,1.5,2.5,3.1,4.4\nCedar,2.2,1.1,0.4,5.3\nDale,1.2,6.1,2.4,0.3\n"
    with pytest.raises(InvalidInputError, match="Line 1 does not match.*pandas"):
        from_readings(written(text), header=False, transpose=True)


@pytest.mark.parametrize("code", ["No data", -999])
def test_a_code_for_gaps_is_blank_in_text_too(code):
    """A row of codes needs no time, and a column of codes is no second column of values."""
    table = readings()
    long = melted(table, spare=code).astype(str)
    long.loc[:39, "spare"] = [str(k) for k in range(40)]
    long.loc[len(long)] = str(code)
    found = from_readings(
        written(long.to_csv(index=False)), missing=[code], long=["date", "site", "value"]
    )
    same(found, table)
    assert "Skipped 1 blank row" in notes(found)
    same(from_readings("a.csv", missing=[code]), table)


@pytest.mark.parametrize("order", ["site", "date", "Typ", "shuffled"])
@pytest.mark.parametrize("kinds", [[1, 2], [60, 65, 10, 300]], ids=["two", "four"])
@pytest.mark.parametrize("sites", [NAMES, [1048, 2290, 3032, 4104]], ids=["names", "numbers"])
def test_numbered_kinds_are_not_times(order, kinds, sites):
    tables = [readings(seed=k, level=40 * 3**k).set_axis(sites, axis=1) for k in range(len(kinds))]
    long = pd.concat([melted(table, Typ=kind) for table, kind in zip(tables, kinds, strict=True)])
    if order == "shuffled":
        long = long.sample(frac=1, random_state=0)
    else:
        long = long.sort_values([order, "site", "Typ"], kind="stable")
    long = long[["site", "Typ", "date", "value"]]
    with pytest.raises(InvalidInputError, match="'Typ' shows values of different kinds"):
        from_readings(long)
    same(from_readings(long, where={"Typ": kinds[1]}), tables[1])


def test_numbered_kinds_beside_split_dates_or_in_a_wide_table():
    first, second = readings(), readings(seed=1, level=4)
    long = pd.concat([melted(first, Typ=1), melted(second, Typ=2)])
    days = long["date"].dt
    split = long.assign(year=days.year, month=days.month, day=days.day)
    wide = pd.concat([first.assign(Typ=1), second.assign(Typ=2)]).reset_index()
    for table in (
        split[["Typ", "site", "year", "month", "day", "value"]],
        wide[["Typ", "date", *NAMES]],
    ):
        path = written(table.to_csv(index=False))
        with pytest.raises(InvalidInputError, match="--where Typ=1"):
            from_readings(path)
        same(from_readings(path, where={"Typ": 1}), first)


def test_a_number_that_is_part_of_the_time_can_be_declared():
    table = readings(DAYS.repeat(3))
    long = melted(table).assign(Termin=[7, 14, 21] * 160)
    with pytest.raises(InvalidInputError, match="part of the time.*--long date,Termin,site,value"):
        from_readings(long)
    same(from_readings(long, long=["date", "Termin", "site", "value"]), table)


@pytest.mark.parametrize(
    ("step", "parts"),
    [
        ("QS", {"year": "year", "quarter": "quarter"}),
        ("h", {"yr": "year", "jd": "day_of_year", "Stunde": "hour"}),
        ("D", {"yr": "year", "jd": "day_of_year"}),
        ("h", {"YYYY": "year", "MM": "month", "DD": "day", "hh": "hour"}),
    ],
)
def test_a_number_that_is_named_as_a_part_of_the_time_is_no_kind(step, parts):
    times = pd.date_range("2021-01-01", periods=12, freq=step)
    table = readings(times)
    wide = table.assign(**{name: getattr(times, part) for name, part in parts.items()})
    same(from_readings(wide.melt(list(parts), var_name="site")), table)


def test_short_names_of_a_date_are_no_stations_in_a_short_table():
    table = readings(DAYS[:6])
    wide = table.assign(YR=21, MO=1, DY=DAYS[:6].day)[["YR", "MO", "DY", *NAMES]]
    same(from_readings(written(wide.to_csv(index=False))), table)


@pytest.mark.parametrize(
    ("line", "row"),
    [(1, "height,540,410,380,1200"), (41, "Annual mean,41,40,39,40"), (41, "Source: Office, 2021")],
)
def test_a_row_with_a_word_for_its_date_holds_no_readings(line, row):
    lines = readings().to_csv().splitlines()
    path = written("\n".join([*lines[:line], row, *lines[line:]]))
    for options in ({}, {"columns": NAMES}):
        with pytest.raises(InvalidInputError, match=f"Line {line + 1}, column 1.*among dates"):
            from_readings(path, **options)
    same(from_readings(written("\n".join([*lines, "Source: Office"]))), readings())


def test_such_a_row_is_also_refused_behind_row_numbers():
    lines = readings().reset_index().to_csv().splitlines()
    with pytest.raises(InvalidInputError, match="column 2.*among dates"):
        from_readings(written("\n".join([*lines, "40,Annual mean,41,40,39,40"])))


def test_a_range_of_columns_may_be_given_from_its_end():
    path = written(readings().to_csv())
    same(from_readings(path, columns=[f"{NAMES[-1]}:{NAMES[0]}"]), readings())


def test_a_month_in_an_unknown_language_is_no_stray_word():
    months = [
        "jan",
        "febr",
        "márc",
        "ápr",
        "máj",
        "jún",
        "júl",
        "aug",
        "szept",
        "okt",
        "nov",
        "dec",
    ]
    table = readings([f"{month}. 2021" for month in months])
    same(from_readings(written(table.to_csv())), table)


def test_a_long_table_has_no_words_among_its_dates():
    path = written(melted(readings()).to_csv(index=False) + "All year,Alder,1600\n")
    with pytest.raises(InvalidInputError, match="Line 162, column 1: 'All year'"):
        from_readings(path)


def test_a_title_with_a_word_for_each_column_is_no_header():
    table = readings().set_axis(["1048", "0433", "2290", "5792"], axis=1)
    path = written("Daily means of the network\n\n" + table.to_csv(sep=" "))
    same(from_readings(path), table)


@pytest.mark.parametrize("text", ["dose\n1,5\n2,5\n4,25", "1,5\n2\n4,25", "1,5\n2,05\n4,25"])
def test_one_column_with_decimal_commas_is_not_split(text):
    with pytest.raises(InvalidInputError, match="one number or two.*--decimal ','"):
        from_readings(written(text))
    expected = [float(line.replace(",", ".")) for line in text.splitlines()[-3:]]
    assert read_candidates("a.csv", decimal=",").iloc[:, 0].tolist() == expected


def test_one_named_column_gives_positions_along_a_line():
    found = covariance_from_coordinates(written("km\n0.5\n2\n7.5"), length_scale=3)
    expected = covariance_from_coordinates(np.array([[0.5], [2], [7.5]]), length_scale=3)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("top", ["", "a,b\n", "Counts\n\n"])
def test_two_columns_of_whole_numbers_are_two(top):
    found = from_readings(written(top + "3,5\n2,7\n4,4\n3,6"))
    np.testing.assert_allclose(found, np.cov([[3, 2, 4, 3], [5, 7, 4, 6]]))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be", "utf-8"])
@pytest.mark.parametrize("name", ["Pääjärvi", "Åre", "Côte-d’Or"])
def test_a_name_with_many_accents_among_few_letters(name, encoding):
    table = readings().set_axis([name, "B", "C", "D"], axis=1)
    Path("a.csv").write_bytes(table.cov().to_csv().encode(encoding))
    same(read_covariance("a.csv"), table)


def test_the_pollutants_of_one_site_are_no_stations():
    with pytest.raises(InvalidInputError, match="only one site.*--long utc,parameter,value"):
        from_readings(INPUTS / "one_site.csv")
    assert len(from_readings(INPUTS / "one_site.csv", long=["utc", "parameter", "value"])) == 4
    long = melted(readings())
    for table in (
        long.rename(columns={"site": "pollutant"}),
        long.rename(columns={"site": "Komponente"}).assign(Station="Bern"),
    ):
        with pytest.raises(InvalidInputError, match="Add the readings of other sites"):
            from_readings(table)
    same(from_readings(long.rename(columns={"site": "variable"})), readings())


@pytest.mark.parametrize("layout", ["columns", "rows", "long"])
@pytest.mark.parametrize("kind", ["rain", "counts", "beside temperatures"])
def test_repeated_negative_whole_numbers_are_codes(layout, kind):
    rng = np.random.default_rng(0)
    values = rng.poisson(3, (40, 4)) if kind == "counts" else rng.gamma(0.7, 9, (40, 4)).round(1)
    table = pd.DataFrame(values, DAYS, NAMES, float)
    if kind == "beside temperatures":
        table["Dale"] -= 5.03
    coded = table.copy()
    coded.iloc[[3, 9, 20], 1] = -1
    table.iloc[[3, 9, 20], 1] = 0.05
    source = {"columns": coded, "rows": coded.T, "long": melted(coded)}[layout]
    with pytest.raises(InvalidInputError, match="-1 looks like a code.*--replace=-1=0"):
        from_readings(source)
    same(from_readings(source, replace={-1: 0.05}), table)
    same(from_readings(source, missing=[]), coded)


@pytest.mark.parametrize("seed", range(4))
def test_temperatures_below_zero_are_readings(seed):
    table = readings(seed=seed, level=6).round(seed % 2)
    same(from_readings(table), table)


def test_words_and_marks_are_read_as_the_user_says():
    table = readings()
    text = table.astype(str)
    text.iloc[:3, 0] = ["T", "<0.1", "t"]
    table.iloc[:3, 0] = [0, 0.05, 0]
    text["Birch"] += "*"
    text.iloc[5, 2] = f"[{text.iloc[5, 2]}]"
    path = written(text.to_csv())
    options = {}
    for cause, answer in [
        (r"--marks '\*'", {"marks": "*"}),
        ("--replace T=0", {"replace": {"T": 0}}),
        ("--replace T=0 '<0.1=0'", {"replace": {"T": 0, "<0.1": "0,05"}}),
        (r"--marks '\*\[\]'", {"marks": "*[]"}),
    ]:
        with pytest.raises(InvalidInputError, match=cause):
            from_readings(path, **options)
        options |= answer
    same(found := from_readings(path, **options), table)
    assert "Took 2 readings of 'T' to be 0" in notes(found)
    with pytest.raises(InvalidInputError, match="'3 mm' is not a number.*with pandas"):
        from_readings(written(text.to_csv().replace("<0.1", "3 mm")), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"replace": [-7, 0]},
        {"replace": {-7: "none"}},
        {"replace": {"NA": 0}},
        {"replace": {-7: 0}, "missing": ["-7.0"]},
        {"marks": "-"},
        {"marks": ["*"]},
        {"match_labels": "yes"},
    ],
)
def test_bad_options(options):
    with pytest.raises(InvalidInputError, match=next(iter(options))):
        from_readings(readings(), **options)


def test_a_station_with_another_range_is_named():
    table = readings(level=12)
    assert "unlike" not in notes(from_readings(table))
    for odd in (table["Dale"] + 273.15, 25.4 * table["Dale"], table["Dale"] / 100):
        assert "unlike the others': 'Dale' (" in notes(from_readings(table.assign(Dale=odd)))


def test_degrees_are_preferred_to_packed_degrees():
    sites = read_sites(INPUTS / "sites_packed.csv")
    assert sites.points.tolist() == [[-123.25, 48.5], [-122.5, 49.25], [-120.5, 50.75]]
    path = written("Name,Latitude,Longitude\nA,4830,-12315\nB,4915,-12230\n")
    with pytest.raises(InvalidInputError, match="convert them to decimal degrees"):
        read_sites(path)


def test_a_header_in_a_comment():
    sites = read_sites(INPUTS / "hash_header.txt")
    assert sites.labels == ["44", "73", "78", "91"] and sites.geographic
    assert sites.points[0].tolist() == [8.2, 52.9]
    np.savetxt("a.txt", [[0.5, 4.5, 9], [1.5, 3.5, 8]], header="y x cost")
    assert read_sites("a.txt").points.tolist() == [[4.5, 0.5], [3.5, 1.5]]
    np.savetxt("a.txt", readings(), delimiter=",", header=",".join(NAMES))
    same(from_readings("a.txt"), readings())
    np.savetxt("a.txt", readings(), header="Time series of ozone")
    assert list(from_readings("a.txt").index) == [0, 1, 2, 3]


@pytest.mark.parametrize("title", ["", "Synthetic doses\n\n", "Doses\n\n"])
@pytest.mark.parametrize("name", ["dose", "dose (mg)"])
def test_a_table_of_one_column(title, name):
    found = read_candidates(written(f"{title}{name}\n0\n5\n10\n20\n40\n"))
    assert found.to_dict("list") == {name: [0, 5, 10, 20, 40]}


def test_one_column_of_words_and_one_of_entries():
    assert read_covariance(written("Ozone\nSynthetic\n2\n1\n1\n3\n")).shape == (2, 2)
    pytest.importorskip("formulaic")
    assert read_candidates(written("salt\nKCl\nNaCl\nLiCl\n"), formula="salt").shape == (3, 3)


@pytest.mark.parametrize(
    "text",
    [
        "Versuch,t\n1,5\n2,7\n4,6\n5,5\n6,9\n",
        "Versuch,t\n3,5\n1,7\n4,6\n5,5\n2,9\n",
        "Batch ID,t\n310,5\n422,7\n517,6\n",
        "run,StdOrder,t\nA,2,5\nB,3,7\nC,1,6\n",
    ],
)
def test_a_count_is_not_silently_a_parameter(text):
    with pytest.raises(InvalidInputError, match="counts the rows"):
        read_candidates(written(text))
    assert list(read_candidates("a.csv", columns=["t"])) == ["t"]


@pytest.mark.parametrize(
    "row", ["900,,", "900,n/k,n/k", "900,152.1,13", ",52,13", "900,50,10\n900,51,11"]
)
def test_a_bad_site_matters_only_if_it_is_used(row):
    path = written(f"id,lat,lon\n{row}\n00400,52.6,13.5\n00403,52.4,13.3\n")
    sites = read_sites(path, wanted=["403", "400"])
    assert sites.ordered(["403", "400"]).points.tolist() == [[13.3, 52.4], [13.5, 52.6]]
    assert "sites that are not used" in " ".join(sites.notes)
    for wanted in ([], ["400", "900"], [0, 1]):
        with pytest.raises(InvalidInputError, match="Line [23]"):
            read_sites(path, wanted=wanted)


def test_a_feature_without_a_place_matters_only_if_it_is_used():
    data = json.loads((INPUTS / "sites.geojson").read_text())
    expected = read_sites(INPUTS / "sites.geojson")
    data["features"][0]["geometry"] = None
    path = written(json.dumps(data))
    assert read_sites(path, wanted=expected.labels[1:]).labels == expected.labels[1:]
    with pytest.raises(InvalidInputError, match="Feature 1: a missing value"):
        read_sites(path)


def test_the_array_of_sites_can_be_chosen():
    np.savez("a.npz", old=np.eye(3)[:, :2], new=2 * np.eye(3)[:, :2])
    with pytest.raises(InvalidInputError, match="--variable old"):
        covariance_from_coordinates("a.npz", length_scale=1)
    found = covariance_from_coordinates("a.npz", length_scale=2, variable="new")
    np.testing.assert_allclose(found, covariance_from_coordinates(np.eye(3)[:, :2], length_scale=1))
