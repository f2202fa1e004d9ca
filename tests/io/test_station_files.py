"""Station files as they are published: each reads rightly, or its error has the option that does.

The files in ``data/inputs`` have the shapes of public files, with synthetic values and names.
Their right values were found by enumeration.
"""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import DATA, brute_force, needs_data

from pyomo_mesp.cli import main

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
OBS, GEO = "--observations -s 2", "--coordinates --length-scale 150 -s 3"
PAIR, PADDED, PLAIN = "Birch Dogwood", "05038 05112 05260", "5038 5112 5260"


@pytest.fixture
def solve(capsys):
    """Follows an error's advice, once, by pasting the option that ends it."""

    def call(path, flags, advice=None):
        words = ["solve", str(path), *shlex.split(flags), "--json"]
        if advice:
            assert main(words) == 2
            error = capsys.readouterr().err
            assert advice in error
            words += shlex.split(advice)
        assert main(words) == 0
        out, call.err = capsys.readouterr()
        return json.loads(out)

    return call


@pytest.mark.parametrize(
    ("name", "flags", "advice", "selected", "value"),
    [
        ("outages.csv", OBS, None, "Dogwood Elm", 4.359411),
        ("split_date.txt", OBS, None, PAIR, 4.236271),
        ("long_table.csv", OBS, None, PAIR, 3.505149),
        ("stations_in_rows.csv", OBS, "--transpose", PAIR, 2.640352),
        ("id_lat_lon_ascii.dat", "--coordinates --length-scale 2 -s 3", None, PLAIN, -0.286468),
        ("r_cov_list.csv", "-s 2", None, PAIR, 4.236273),
        ("r_write_table_month.txt", OBS, None, PAIR, 4.236271),
        ("readings.csv.gz", OBS, None, PAIR, 4.236271),
        ("code_9999.csv", f"{OBS} --gaps pairwise", "--missing -9999", PAIR, 4.242722),
        ("no_data_text.csv", f"{OBS} --gaps pairwise", "--missing 'No data'", PAIR, 4.242722),
        ("numeric_header.csv", OBS, None, "5038 5112", 8.630521),
        ("stacked_tables.csv", OBS, None, PAIR, 3.047904),
        ("sd_then_triples.txt", "-s 2", None, "1 3", 4.236275),
        ("sites_format_row.rdb", GEO, None, PADDED, -0.063061),
        ("repeated_name.csv", GEO, None, PADDED, -0.063061),
        ("sites.geojson", GEO, None, PADDED, -0.063061),
        ("id_lat_lon_no_header.csv", f"{GEO} --geographic", None, PLAIN, -0.063061),
    ],
)
def test_the_right_subset(solve, name, flags, advice, selected, value):
    found = solve(INPUTS / name, flags, advice)
    assert sorted(map(str, found["selected"])) == selected.split()
    assert found["status"] == "optimal" and found["value"] == pytest.approx(value, abs=1e-6)
    assert solve.err.startswith("pyomo-mesp: note: Took ")


def test_the_nearest_covariance(solve):
    found = solve(INPUTS / "pairwise_cov.csv", "-s 2", "--nearest")
    given = pd.read_csv(INPUTS / "pairwise_cov.csv", index_col=0).to_numpy()
    values, vectors = np.linalg.eigh(given)
    assert found["value"] == pytest.approx(brute_force(vectors * values.clip(0) @ vectors.T, 2))
    assert f"moved it by {np.linalg.norm(values.clip(max=0)):.3g}" in solve.err


def test_no_advice_leads_astray(tmp_path, capsys):
    distances = np.abs(np.subtract.outer(np.arange(5.0), np.arange(5.0)))
    np.savetxt(tmp_path / "distances.txt", distances)
    np.savetxt(tmp_path / "sites.txt", distances[:, :2], header="x y", comments="")
    for path, flags, wrong in [
        (tmp_path / "distances.txt", "-s 2", ["--nearest", "--repair", "nugget"]),
        (INPUTS / "pairwise_cov.csv", "-s 2", ["--repair", "nugget", "--observations"]),
        (INPUTS / "pairwise_cov.csv", OBS, ["--columns", "--transpose"]),
        (INPUTS / "sites.geojson", "-s 2", ["--observations"]),
        (tmp_path / "sites.txt", "-s 2", ["--observations"]),
    ]:
        assert main(["solve", str(path), *flags.split()]) == 2
        error = capsys.readouterr().err
        assert not [flag for flag in wrong if flag in error]


def test_a_least_distance_and_the_totals(solve, tmp_path):
    rng = np.random.default_rng(3)
    points, cost = rng.uniform(0, 10, (12, 2)), rng.integers(1, 9, 12)
    names, apart = list("ABCDEFGHIJKL"), np.linalg.norm(points[:, None] - points, axis=2)
    scale = rng.uniform(1, 3, 12)
    C = np.exp(-apart / 2) * np.outer(scale, scale)
    pd.DataFrame(C, names, names).to_csv(tmp_path / "c.csv")
    pd.DataFrame(points, names, ["x", "y"])[::-1].to_csv(tmp_path / "xy.csv", index_label="site")
    rule = pd.DataFrame([["budget", *cost, "<=", 17]], columns=["name", *names, "sense", "rhs"])
    rule.to_csv(tmp_path / "rules.csv", index=False)
    flags = f"--sites {tmp_path / 'xy.csv'} --constraints {tmp_path / 'rules.csv'}"
    found = solve(tmp_path / "c.csv", f"-s 4 {flags} --min-distance 3.5 --nugget 0.5")

    def closest(x):
        return apart[np.ix_(x > 0, x > 0)][np.triu_indices(4, 1)].min()

    noisy = C + 0.5 * np.eye(12)
    best = brute_force(noisy, 4, lambda x: cost @ x <= 17 and closest(x) >= 3.5)
    assert found["value"] == pytest.approx(best)
    assert best < brute_force(noisy, 4, lambda x: cost @ x <= 17) - 0.01
    x, (budget, distance) = np.isin(names, found["selected"]), found["constraints"]
    assert (budget["name"], budget["total"], budget["slack"]) == ("budget", cost @ x, 17 - cost @ x)
    assert distance["slack"] == pytest.approx(closest(x) - 3.5)


@needs_data
@pytest.mark.parametrize(
    ("name", "flags", "value"),
    [
        ("meuse.csv", "--length-scale 300 -s 3", None),
        ("gstat_no2.csv", "--length-scale 100 -s 3", None),
        ("metr_la_locations.csv", "--length-scale 5 -s 3", 0.146301),
        ("beijing_latlng.txt", "--length-scale 20 -s 3", None),
    ],
)
def test_published_sites(solve, name, flags, value):
    found = solve(DATA / "real" / name, f"--coordinates --nugget 0.05 --heuristic {flags}")
    table = pd.read_csv(DATA / "real" / name)
    assert f"Took {len(table)} sites" in solve.err.splitlines()[0]
    assert value is None or found["value"] == pytest.approx(value, abs=1e-6)


@needs_data
def test_published_readings(solve):
    real = DATA / "real"
    assert solve(real / "wind.data", "--observations -s 3")["selected"] == ["VAL", "ROS", "MAL"]
    solve(real / "beijing_pm25.txt", OBS)
    assert "Took 36 stations" in solve.err
    solve(real / "noaa_Tmax_1990.dat", f"{OBS} --heuristic", "--missing -9999")
    assert "Took 137 stations" in solve.err
    names = ["Date", "Site Name", "Daily Mean PM2.5 Concentration"]
    advice = f"--long '{','.join(names)}'"
    found = solve(real / "epa_baltimore_pm25.csv", f"{OBS} --gaps complete", advice)
    wide = pd.read_csv(real / "epa_baltimore_pm25.csv").pivot_table(names[2], *names[:2])
    assert found["value"] == pytest.approx(brute_force(wide.dropna().cov().to_numpy(), 2))
