"""The command's route from readings to new sites, against brute force."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist
from synthetic_fields import covariance, field, kriging_rmse, variances_given

import pyomo_mesp as mesp
from pyomo_mesp.cli import main, pictures
from pyomo_mesp.cli.parser import parse
from pyomo_mesp.io.sites import read_sites

POINTS, X = field(22, 160, gaps=0.05)
NAMES = [f"S{i}" for i in range(10)] + [f"C{i}" for i in range(12)]
OLD, NEW = list(range(10)), list(range(10, 22))
SITES = pd.DataFrame(POINTS, pd.Index(NAMES, name="site"), ["x", "y"])
FILES = "readings.csv --observations --sites stations.csv"
SQUARE = [[0, 0], [80, 0], [80, 80], [0, 80]]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, steady_clock):
    """The clock is steady because adding stations has a time limit by default."""
    monkeypatch.chdir(tmp_path)
    SITES[:10].to_csv("stations.csv")
    SITES.to_csv("all.csv")
    series = pd.DataFrame(X + 20, columns=NAMES)
    series.iloc[:100, :10].to_csv("readings.csv", index=False)
    series[100:].to_csv("later.csv", index=False)
    Path("square.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [SQUARE]}))


@pytest.fixture
def run(capsys):
    def call(line):
        assert main(line.split()) == 0, capsys.readouterr().err
        call.out, call.err = capsys.readouterr()
        return json.loads(call.out) if "--json" in line else call.out

    return call


def fitted(found, points=POINTS):
    return covariance(
        points, *map(found["kernel"].get, ("length_scale", "nu", "variance", "nugget"))
    )


def rows(found):
    return [NAMES.index(label) for label in found["selected"]]


@pytest.mark.parametrize("criterion", ["", "--criterion entropy"])
@pytest.mark.parametrize("distance", [0, 14])
def test_new_sites_against_brute_force(run, criterion, distance):
    Path("rules.csv").write_text("name,C0,C1,C2,C3,C4,C5,sense,rhs\nwest,1,1,1,1,1,1,<=,1\n")
    found = run(
        f"solve {FILES} --candidates all.csv -s 3 --constraints rules.csv --min-distance {distance}"
        f" --holdout later.csv --output sites.csv --json {criterion}"
    )
    assert "Left out 10 that have a station already" in run.err
    kernel = mesp.fit_kernel(POINTS[:10], X[:100, :10])
    assert found["kernel"]["length_scale"] == pytest.approx(kernel.length_scale, rel=1e-4)
    C = fitted(found)

    def closest(new):
        return min(pdist(POINTS[new]).min(), cdist(POINTS[new], POINTS[OLD]).min())

    def value(new):
        if not criterion:
            return variances_given(C, OLD + new)[NEW].mean()
        return np.diff([np.linalg.slogdet(C[np.ix_(k, k)])[1] for k in (OLD, OLD + new)])[0]

    subsets = [list(k) for k in combinations(NEW, 3) if sum(i < 16 for i in k) <= 1]
    best = (max if criterion else min)((k for k in subsets if closest(k) >= distance), key=value)
    assert (found["status"], rows(found)) == ("optimal", best)
    assert found["value"] == pytest.approx(value(best))
    assert found["constraints"][-1]["total"] == pytest.approx(closest(best))
    table, rest = pd.read_csv("sites.csv"), np.setdiff1d(NEW, best)
    for when, known in (("before", OLD), ("after", OLD + best)):
        variances = variances_given(C, known)
        assert table[f"error_{when}"].to_numpy() ** 2 == pytest.approx(variances[NEW])
        assert found["accuracy"]["typical"][when] ** 2 == pytest.approx(variances[rest].mean())
        expected = kriging_rmse(C, X[100:], known, rest)
        assert found["accuracy"]["held_out"][when] == pytest.approx(expected)


def test_a_grid_in_a_polygon_saved_as_geojson(run):
    found = run(f"solve {FILES} --grid 20 --within square.geojson -s 2 --output new.geojson --json")
    cells = np.array([(x, y) for y in (10, 30, 50, 70) for x in (10, 30, 50, 70)])
    C = fitted(found, np.vstack((POINTS[OLD], cells)))
    means = {k: variances_given(C, [*OLD, *k])[10:].mean() for k in combinations(range(10, 26), 2)}
    saved = read_sites("new.geojson")
    assert saved.points.tolist() == cells[np.array(min(means, key=means.get)) - 10].tolist()
    assert saved.labels == found["selected"] and not saved.geographic
    assert [[site["x"], site["y"]] for site in found["sites"]] == saved.points.tolist()


def test_candidates_for_the_sake_of_a_grid(run):
    found = run(f"solve {FILES} --candidates all.csv --grid 40 --within square.geojson -s 2 --json")
    C = fitted(found, np.vstack((POINTS, [(20, 20), (60, 20), (20, 60), (60, 60)])))
    inside = [i for i in NEW if POINTS[i].max() < 80]
    best = min(combinations(inside, 2), key=lambda k: variances_given(C, [*OLD, *k])[22:].mean())
    assert (
        rows(found) == list(best) and f"out {22 - (POINTS.max(1) < 80).sum()} that are" in run.err
    )


def test_degrees_across_the_antimeridian(run):
    lon, lat = (POINTS[OLD] / 111.195 + (179.6, 0)).T
    SITES[:10].assign(x=(lon + 180) % 360 - 180, y=lat).to_csv(
        "stations.csv", header=["lon", "lat"]
    )
    text = run(f"solve {FILES} --grid 15 -s 2 --min-distance 15 --output new.geojson")
    saved, stations = read_sites("new.geojson"), read_sites("stations.csv")
    assert saved.geographic and (np.abs(saved.points[:, 0]) <= 180).all()
    assert 15 <= cdist(saved.positions, stations.positions).min(axis=1).min() < 50
    assert f"{saved.points[0, 0]:.5f}" in text and "standard error, typical" in text


def test_one_value_a_site_and_a_held_parameter(run):
    SITES.assign(cost=3.5, level=X[3]).to_csv("survey.csv")
    line = "solve survey.csv --observations --sites survey.csv --grid 25 -s 1 --nugget 0.2"
    found = run(f"{line} --columns level --json")
    expected = mesp.fit_kernel(POINTS, X[3], nugget=0.2)
    assert found["kernel"]["nugget"] == 0.2
    assert found["kernel"]["rmse"] == pytest.approx(expected.rmse, rel=1e-4)


def test_several_downloads_with_a_filter_and_daily_means(run):
    hours = pd.date_range("2020-01-01", periods=100, freq="12h", name="time")
    long = pd.DataFrame(X[:100, :10], hours, NAMES[:10]).reset_index().melt("time", var_name="site")
    both = pd.concat([long.assign(parameter="no2"), long.assign(parameter="o3", value=1.5)])
    both[both["time"] < hours[50]].to_csv("first.csv", index=False)
    both[both["time"] >= hours[50]].to_csv("second.csv", index=False)
    found = run(
        "solve first.csv second.csv --observations --where parameter=no2 --every 1D "
        "--sites stations.csv --grid 25 -s 1 --json"
    )
    daily = pd.DataFrame(X[:100, :10], hours).resample("1D").mean().to_numpy()
    assert found["kernel"]["rmse"] == pytest.approx(mesp.fit_kernel(POINTS[:10], daily).rmse, 1e-4)


def test_the_other_commands(run):
    line = f"{FILES} --candidates all.csv --json"
    best = run(f"solve {line} -s 2 --holdout later.csv")
    table = run(f"sweep {line} -s 1:3 --exact --holdout later.csv")
    judged = run(f"evaluate {line} --selected {','.join(best['selected'])} --holdout later.csv")
    assert table[1]["error"] == pytest.approx(best["accuracy"]["typical"]["after"])
    assert table[1]["rmse"] == judged["rmse"] == best["accuracy"]["held_out"]["after"]
    assert len(judged["errors"]) == 10 and run(f"bound {line} -s 2")["value"] <= best["value"]
    assert set(run(f"fix {line} -s 2")["ones"]) <= set(best["selected"])


def test_too_close_to_a_station(run):
    nearest = cdist(POINTS[NEW], POINTS[OLD]).min(axis=1)
    line, name = f"{FILES} --candidates all.csv --json --min-distance", f"C{nearest.argmin()}"
    assert run(f"solve {line} 10 -s 2 --include {name}")["status"] == "infeasible"
    assert "within --min-distance of a station" in run.err
    assert run(f"evaluate {line} 10 --selected {name}")["broken"] == ["min-distance"]
    assert run(f"solve {line} 200 -s 1")["status"] == "infeasible" and "0 candidates" in run.err


def test_held_out_readings_at_the_stations_alone(run):
    found = run(f"solve {FILES} --grid 20 -s 1 --holdout readings.csv --json")
    assert run.err.count(f"an error of {found['kernel']['rmse']:.3g}") == 2
    assert "held_out" not in found["accuracy"]


@pytest.mark.parametrize("flags", ["", "--standardize", "--criterion information --targets S0"])
def test_thinning_has_errors_too(run, flags):
    found = run(f"solve readings.csv --observations -s 3 --holdout later.csv --json {flags}")
    C = mesp.covariance_from_observations(X[:100, :10], standardize="standard" in flags).to_numpy()
    later, rest = X[100:, :10], np.setdiff1d(OLD, rows(found))
    later = later / np.nanstd(later, axis=0, ddof=1) if "standard" in flags else later
    after = {name: pair["after"] for name, pair in found["accuracy"].items()}
    variances = variances_given(C, rows(found))[[0] if "targets" in flags else rest]
    assert after["largest"] ** 2 == pytest.approx(variances.max(), rel=1e-4)
    assert after["held_out"] == pytest.approx(kriging_rmse(C, later, rows(found), rest), rel=1e-4)


def test_a_minute_by_default():
    def limit(line):
        return parse(line.split()).time_limit

    assert limit(f"solve {FILES} -s 2 --grid 5") == 60 and limit(f"solve {FILES} -s 2") is None
    assert limit(f"sweep {FILES} -s 1:4 --candidates all.csv") == 15
    assert limit(f"solve {FILES} -s 2 --grid 5 --time-limit 0") == 0
    assert limit(f"solve {FILES} -s 2 --grid 5 --work-limit 3") is None


def test_the_maps_show_the_column(run, monkeypatch):
    pytest.importorskip("matplotlib")
    drawn, draw = [], pictures.figure
    monkeypatch.setattr(pictures, "figure", lambda *given: drawn.append(draw(*given)) or drawn[-1])
    run(f"solve {FILES} --grid 16 --within square.geojson -s 2 --output t.csv --plot map.png")
    table, (before, after) = pd.read_csv("t.csv"), drawn[0].subfigs[0].axes[:2]
    cells, rest = after.collections[0], table["selected"] == 0
    assert before.collections[0].get_array().data == pytest.approx(table["error_before"])
    assert cells.get_array().data[rest] == pytest.approx(table["error_after"][rest])
    assert cells.get_clim() == before.collections[0].get_clim()
    assert cells.get_paths()[0].vertices[:4].tolist() == [[0, 0], [16, 0], [16, 16], [0, 16]]
    assert after.collections[1].get_offsets().data == pytest.approx(POINTS[OLD])
    assert after.collections[2].get_offsets().tolist() == table[~rest][["x", "y"]].values.tolist()
    rows = run(f"sweep {FILES} --candidates all.csv -s 1:2 --exact --plot sweep.png --json")
    assert list(drawn[1].axes[0].lines[0].get_ydata()[1:]) == [row["error"] for row in rows]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("solve readings.csv --observations --grid 5", "needs --observations and --sites"),
        (f"solve {FILES} --within square.geojson", "needs --grid or --candidates"),
        (f"solve {FILES} --grid 5 --shrinkage auto", "which fit a kernel"),
        (f"solve {FILES} --grid 5 --candidates all.csv --criterion entropy", "gives the targets"),
        (f"solve {FILES} --grid 5 --holdout-sheet a", "needs --holdout"),
        (f"solve {FILES} --grid 0.001", "too many cells"),
        (f"solve {FILES} --grid 5000", "cell"),
        (f"solve {FILES} --candidates stations.csv", "the rest have a station"),
        (f"solve {FILES} --candidates degrees.csv", "other coordinates"),
        (f"solve {FILES} --candidates far.csv", "too far"),
        (f"solve {FILES} --candidates all.csv --output all.csv", "is an input"),
        (f"solve {FILES} --grid 20 --holdout far.csv", "far.csv"),
        (f"bound {FILES} --grid 20 --output a.geojson", "needs solve or evaluate"),
        ("solve readings.csv --observations --output a.geojson", "--sites or --coordinates"),
        ("solve readings.csv --criterion d-optimal --holdout later.csv", "has no covariance"),
    ],
)
def test_refusals(flags, cause, capsys):
    SITES[10:].mul(0.1).to_csv("degrees.csv", header=["lon", "lat"])
    SITES[10:].add(1e5).to_csv("far.csv")
    assert main([*flags.split(), "-s", "2"]) == 2 and cause in capsys.readouterr().err


@pytest.mark.parametrize("criterion", ["variance", "information"])
def test_the_errors_are_summed_up_over_the_targets(run, criterion):
    line = f"{FILES} --candidates all.csv --targets C0,C1 --criterion {criterion} -s 2"
    found = run(f"solve {line} --json")
    for when, known in (("before", OLD), ("after", OLD + rows(found))):
        variances = variances_given(fitted(found), known)[10:12]
        assert found["accuracy"]["typical"][when] ** 2 == pytest.approx(variances.mean())
        assert found["accuracy"]["largest"][when] ** 2 == pytest.approx(variances.max())
    assert run(f"sweep {line} --json")[0]["error"] ** 2 == pytest.approx(variances.mean())
    assert "At the 2 targets" in run(f"solve {line}")


def test_errors_that_would_overrun_the_time_limit_are_left_out(run, monkeypatch):
    monkeypatch.setattr("pyomo_mesp.cli.accuracy.AccuracyParams.flops_per_second", 1.0)
    line = "solve readings.csv --observations -s 3 --json"
    assert "accuracy" not in run(f"{line} --time-limit 60") and "left out" in run.err
    assert "accuracy" in run(line)
    assert "accuracy" in run(f"{line} --time-limit 60 --holdout later.csv")


def test_a_station_is_no_candidate(capsys):
    assert main(f"solve {FILES} --candidates all.csv -s 2 --exclude C1,S1".split()) == 2
    assert "'S1', which is a station" in capsys.readouterr().err


def test_one_held_out_time_is_said_to_include_the_means(run):
    pd.read_csv("later.csv")[:1].to_csv("day.csv", index=False)
    run(f"solve {FILES} --candidates all.csv -s 2 --holdout day.csv")
    assert "own means" in run.err


@pytest.mark.parametrize("count", [0, 3, 300])
def test_sites_among_a_grid_leave_its_cells_whole(count):
    """The first stray is on a row, between two cells."""
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    grid = mesp.candidate_grid({"type": "Polygon", "coordinates": [SQUARE]}, 5, geographic=False)
    strays = np.random.default_rng(0).uniform(0, 80, (count, 2))
    strays[:1] = 39, 42.5
    points = np.vstack((strays, grid))
    errors = dict(enumerate(points.sum(axis=1)))
    ax = mesp.plot_sites(points, [], errors=errors, geographic=False, ax=Figure().subplots())
    cells, *dots = ax.collections
    assert cells.get_array().tolist() == grid.sum(axis=1).tolist()
    assert {tuple(np.ptp(path.vertices, axis=0)) for path in cells.get_paths()} == {(5, 5)}
    assert [own.get_offsets().tolist() for own in dots] == [strays.tolist()] * bool(count)
    assert all(own.get_clim() == cells.get_clim() for own in dots)
