"""One synthetic table of readings, in the layouts that agencies give it."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from pyomo_mesp import InvalidInputError, covariance_from_coordinates
from pyomo_mesp import covariance_from_observations as from_readings
from pyomo_mesp.io.formats import bulk

NAMES = ["Aare", "Brenz", "Cher", "Duero", "Ebro"]


def readings(times, seed=0, decimals=2):
    rng = np.random.default_rng(seed)
    values = 40 + 3 * rng.normal(size=(len(times), 5)) @ rng.normal(size=(5, 5))
    return pd.DataFrame(values.round(decimals), times, NAMES)


DAYS = pd.date_range("1999-11-20", periods=120)
HOURS = pd.date_range("2021-02-27", periods=120, freq="h")
MONTHS = pd.date_range("1995-01-01", periods=120, freq="MS")


@pytest.fixture
def read(tmp_path):
    def call(text, **options):
        (path := tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return from_readings(path, **options)

    return call


def advised(read, text):
    """The table as it stands, or else with the first option in the error. Also, which it was."""
    try:
        return read(text), False
    except InvalidInputError as error:
        name, value = re.search(r"(\w+)=(True|[\[(].*?[\])]) \(--", str(error)).groups()
        return read(text, **{name: ast.literal_eval(value)}), True


def same(found, table):
    expected = table.cov().rename(index=str, columns=str)
    assert sorted(found.index) == sorted(expected.index)
    np.testing.assert_allclose(found.loc[expected.index, expected.index], expected, rtol=1e-10)


@pytest.mark.parametrize("order", ["up", "down", "shuffled"])
@pytest.mark.parametrize("place", ["first", "last"])
@pytest.mark.parametrize(
    ("times", "parts"),
    [
        (DAYS, {"Jahr": "%Y", "Monat": "%m", "Tag": "%d"}),
        (DAYS, {"jour": "%d", "mois": "%m", "année": "%y"}),
        (DAYS, {"月": "%m", "日": "%d", "年": "%Y"}),
        (DAYS, {"c1": "%Y%m%d"}),
        (DAYS, {"päivä": "%d.%m.%Y"}),
        (DAYS, {"dia": "%d %b %Y"}),
        (HOURS, {"rok": "%Y", "miesiąc": "%m", "dzień": "%d", "godzina": "%H"}),
        (HOURS, {"data": "%d/%m/%y", "ora": "%H%M"}),
        (HOURS, {"MESS_DATUM": "%Y%m%d%H"}),
        (MONTHS, {"år": "%Y", "månad": "%m"}),
    ],
    ids=lambda given: "-".join(given) if isinstance(given, dict) else "",
)
def test_dates_are_no_stations(read, times, parts, place, order):
    table = readings(times)
    table = {"up": table, "down": table[::-1], "shuffled": table.sample(frac=1, random_state=0)}
    table = table[order]
    dated = table.assign(**{name: table.index.strftime(form) for name, form in parts.items()})
    dated = dated[[*parts, *NAMES]] if place == "first" else dated
    found, asked = advised(read, dated.to_csv(index=False))
    same(found, table)
    assert order == "shuffled" or not asked


@pytest.mark.parametrize(
    "extra",
    [
        {"lfd. Nr.": np.arange(120) + 1},
        {"anno": (1990 + np.arange(120) / 12).round(3)},
        {"t_unix": 1.6e9 + 3600 * np.arange(120)},
        {"Kennung": np.random.default_rng(0).choice(900_000, 120, replace=False) + 100_000},
        {"lat": np.linspace(46, 47, 120) ** 1.01, "lon": 7 + np.sin(np.arange(120))},
        {"vuosi": DAYS.year, "vrk": DAYS.day_of_year},
        {"alle": readings(DAYS).sum(axis=1).round(2).to_numpy()},
    ],
    ids="-".join,
)
def test_counters_ids_and_coordinates_are_no_stations(read, extra):
    table = readings(DAYS)
    same(advised(read, table.assign(**extra)[[*extra, *NAMES]].to_csv(index=False))[0], table)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", ["counts", "walk", "rain", "scores", "pressure"])
def test_whole_readings_are_not_taken_for_dates(read, kind, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(15, 200), rng.integers(3, 9)
    values = {
        "counts": rng.poisson(rng.uniform(2, 30, shape[1]), shape),
        "walk": 50 + rng.integers(-3, 4, shape).cumsum(axis=0),
        "rain": rng.poisson(6, shape) * (rng.random(shape) < 0.4),
        "scores": rng.integers(1, 8, shape),
        "pressure": rng.normal(1013, 9, shape).round(),
    }[kind]
    table = pd.DataFrame(values, columns=[f"st_{k}x" for k in "abcdefghi"[: shape[1]]])
    same(read(table.to_csv(index=False)), table)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("sites", [NAMES, [1048, 2290, 3032, 4104, 5792]], ids=["names", "numbers"])
@pytest.mark.parametrize(
    "columns",
    [
        ["Zeit", "Ort", "Wert"],
        ["Ort", "Wert", "Zeit"],
        ["Ort", "Höhe", "J", "M", "T", "Wert"],
        ["Wert", "Einheit", "Zeit", "Ort", "Güte"],
    ],
    ids="-".join,
)
def test_long_tables(read, columns, sites, shuffled):
    table = readings(DAYS).set_axis(sites, axis=1)
    long = table.melt(var_name="Ort", value_name="Wert", ignore_index=False)
    days, heights = long.index, dict(zip(sites, [410, 95, 1203, 88, 640], strict=True))
    long = long.assign(Zeit=days.strftime("%d.%m.%Y"), J=days.year, M=days.month, T=days.day)
    long = long.assign(Höhe=long["Ort"].map(heights), Einheit="ppb", Güte=np.arange(600) % 7 // 6)
    long = long.sample(frac=1, random_state=0) if shuffled else long
    same(advised(read, long[columns].to_csv(index=False, sep=";", decimal=","))[0], table)


def test_repeats_are_averaged_but_pollutants_are_not(read):
    table = readings(DAYS)
    long = table.melt(var_name="site", ignore_index=False).rename_axis("date")
    twice = pd.concat([long.assign(value=long["value"] + d) for d in (-0.5, 0.5)])
    same(found := read(twice.to_csv()), table)
    assert any("Averaged the repeated readings at 600" in note for note in found.attrs["notes"])
    same(from_readings(twice.reset_index(), long=("date", "site", "value")), table)
    same(read(long.to_csv().replace("Brenz", "BRENZ.", 30)), table)
    mixed = pd.concat([long.assign(gas="O3"), long.assign(gas="CO", value=long["value"] / 50)])
    with pytest.raises(InvalidInputError, match="'gas' shows values of different kinds"):
        read(mixed.to_csv())


@pytest.mark.parametrize("form", ["%Y-%m-%d", "X%Y.%m.%d", "%Y%m%d", "%d %b %y", "Tag%j"])
def test_stations_in_rows(read, form):
    table = readings(pd.date_range("2020-01-01", periods=40).strftime(form))
    rows = table.T.assign(lat=np.linspace(46, 47, 5), lon=[7.1, 8.3, 7.7, 9.0, 6.2])
    same(advised(read, rows.to_csv(index_label="Pegel"))[0], table)
    same(read(rows.to_csv(index_label="Pegel"), transpose=True, label="Pegel"), table)


@pytest.mark.parametrize("codes", [["-9999"], ["k.A."], ["-999.9", "sin dato"], ["9999"], ["1e20"]])
def test_codes_for_gaps(read, codes):
    table = readings(DAYS)
    written = table.astype(object)
    for k, code in enumerate(codes):
        written.iloc[5 + k : 9 + k, k], table.iloc[5 + k : 9 + k, k] = code, np.nan
    found, asked = advised(read, written.to_csv())
    assert asked
    pd.testing.assert_frame_equal(found, from_readings(table))


def test_headers(read):
    table = readings(DAYS, decimals=0).astype(int)
    numbered = table.set_axis([10384, 10385, 10410, 10637, 10865], axis=1)
    same(read(numbered.to_csv(index=False)), numbered)
    same(read(numbered.to_csv(index=False).replace(",", ", ")), numbered)
    floats = numbered.rename(columns=float)
    same(advised(read, floats.to_csv(index=False))[0], floats)
    units = table.to_csv(index_label="Datum").replace("\n", "\nTS" + ",µg/m³" * 5 + "\n", 1)
    same(read(units), table)
    for first in ("month", "Aare", "id"):
        named = table.reset_index(drop=True).rename(index=lambda i: i + 1)
        named = named if first == "Aare" else named.assign(**{first: DAYS.month})[[first, *NAMES]]
        same(read(named.to_csv(sep=" ", index_label=False)), table)


def test_stacked_tables(read):
    first, second = readings(DAYS), readings(DAYS, 1)
    text = f"Ozone\n{first.to_csv()}\nNitrogen dioxide\n{second.to_csv()}"
    same(read(text), first)
    same(read(text, table=2), second)
    same(read(first[:60].to_csv() + first[60:].to_csv()), first)


@pytest.mark.parametrize("seed", range(16))
def test_large_files_are_read_as_small_ones_are(read, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    table = readings(pd.date_range("2001-01-01", periods=400), seed, [0, 2, 15][seed % 3])
    table = table.mask(rng.random(table.shape) < 0.02 * (seed % 2))
    table.columns = ["007", "08", "0900", "10", "11"] if seed > 7 else NAMES
    table = table.melt(var_name="site", ignore_index=False) if seed % 5 == 0 else table
    sep, decimal = [(",", "."), (";", ","), ("\t", "."), (" ", ".")][seed % 4]
    text = "Title\n\n" + table.to_csv(sep=sep, decimal=decimal, na_rep="NA", index_label="date")
    slowly = read(text)
    monkeypatch.setattr(bulk.BulkReadParams, "least_bytes", 0)
    monkeypatch.setattr("pyomo_mesp.io.formats.sources.table_of", None)
    pd.testing.assert_frame_equal(read(text), slowly, check_exact=True)


@pytest.mark.parametrize(
    "row", ["2003-01-01,1.5,<0.1,2,3,4", "2003-01-01,1,2,3,4,5,6", "Total,1,2,3,4,5"]
)
def test_a_fault_deep_in_a_large_file_is_refused(read, monkeypatch, row):
    monkeypatch.setattr(bulk.BulkReadParams, "least_bytes", 0)
    with pytest.raises(InvalidInputError, match="Line 402|Row 401"):
        read(readings(pd.date_range("2001-01-01", periods=400)).to_csv() + row)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (["nom", "code", "lat", "lon"], {}),
        (["lon", "altitude", "lat", "numéro", "nom"], {"label": "numéro"}),
        (
            ["code", "Breite", "altitude", "Länge"],
            {"columns": ["Breite", "Länge"], "geographic": True},
        ),
    ],
)
def test_tables_of_sites(tmp_path, columns, options):
    codes, places = ["007", "012", "130", "131"], [[46, 7], [46.5, 7], [47, 8.2], [46.1, 9]]
    table = pd.DataFrame(places, codes, ["lat", "lon"])
    expected = covariance_from_coordinates(table, length_scale=90)
    table = table.assign(nom=["Pont", "Pont", "Lac", "Col"], code=codes, numéro=codes)
    table = table.assign(altitude=[400, 520, 380, 1900], Breite=table["lat"], Länge=table["lon"])
    table[columns].to_csv(tmp_path / "sites.csv", index=False)
    found = covariance_from_coordinates(tmp_path / "sites.csv", length_scale=90, **options)
    pd.testing.assert_frame_equal(found, expected)
