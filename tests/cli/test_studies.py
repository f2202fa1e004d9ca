"""The command's closures, weights, areas to avoid and rival networks, against brute force."""

import json
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from synthetic_fields import covariance, field, kriging_rmse, variances_given

from pyomo_mesp import plot_sites
from pyomo_mesp.cli import main, pictures
from pyomo_mesp.siting.baselines import Baselines

POINTS, X = field(15, 80)
NAMES = [f"S{i}" for i in range(8)] + [f"C{i}" for i in range(7)]
OLD, NEW = list(range(8)), list(range(8, 15))
RNG = np.random.default_rng(3)
SITES = pd.DataFrame(POINTS, pd.Index(NAMES, name="site"), ["x", "y"]).assign(
    elev=RNG.uniform(200, 900, 15), people=RNG.pareto(1, 15).round(2), sensor=RNG.random(15)
)
FILES = "readings.csv --observations --sites stations.csv --nu 1.5"
CELLS = np.array([(x, y) for y in (20, 60) for x in (20, 60)])


def polygon(path, west, south, east, north):
    ring = [[west, south], [east, south], [east, north], [west, north]]
    Path(path).write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))


@pytest.fixture(autouse=True)
def run(tmp_path, monkeypatch, steady_clock, capsys):
    monkeypatch.chdir(tmp_path)
    SITES[:8].drop(columns="sensor").to_csv("stations.csv")
    SITES[8:].to_csv("new.csv")
    pd.DataFrame(X[:50, :8], columns=NAMES[:8]).to_csv("readings.csv", index=False)
    pd.DataFrame(X[50:], columns=NAMES).to_csv("later.csv", index=False)
    polygon("square.geojson", 0, 0, 80, 80)
    polygon("west.geojson", -10, -10, 40, 110)

    def call(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        out, call.err = capsys.readouterr()
        return call.err if status else json.loads(out) if "--json" in line else out

    return call


def fitted(found, points=POINTS):
    return covariance(
        points, *map(found["kernel"].get, ("length_scale", "nu", "variance", "nugget"))
    )


def universal(C, known, table=SITES):
    """Each site's variance, from the equations of kriging with a trend in the elevation."""
    F = np.vander(table["elev"], 2)
    system = np.block([[C[np.ix_(known, known)], F[known]], [F[known].T, np.zeros((2, 2))]])
    sides = np.vstack((C[known], F.T))
    return C.diagonal() - np.vecdot(sides.T, np.linalg.solve(system, sides).T)


def rows(labels):
    return [NAMES.index(label) for label in labels]


def networks(close, add):
    for kept, added in product(combinations(OLD, 8 - close), combinations(NEW, add)):
        yield [*kept, *added]


@pytest.mark.parametrize("trend", ["", "--trend elev"])
@pytest.mark.parametrize("distance", [0, 22])
def test_moving_stations_under_rules(run, trend, distance):
    Path("rules.csv").write_text("name,S1,S2,C0,C1,sense,rhs\nnorth,1,1,1,1,<=,2\n")
    flags = f"--constraints rules.csv --include S3 --exclude C6 --min-distance {distance} {trend}"
    found = run(
        f"solve {FILES} --candidates new.csv --close 2 -s 2 {flags} --weights people --json "
        "--output table.csv"
    )
    C = fitted(found)

    def allowed(k):
        apart = np.sort(cdist(POINTS[k[-2:]], POINTS[k]))[:, 1].min() >= distance
        return apart and 3 in k and 14 not in k and len({1, 2, 8, 9} & set(k)) <= 2

    def value(k):
        variances = universal(C, k) if trend else variances_given(C, k)
        return np.average(variances, weights=SITES["people"])

    best = min(filter(allowed, networks(2, 2)), key=value)
    assert (found["status"], rows(found["selected"])) == ("optimal", best[-2:])
    assert rows(found["closed"]) == sorted(set(OLD) - set(best))
    assert found["value"] == pytest.approx(value(best), rel=1e-4)
    typical = found["accuracy"]["typical"]
    assert [typical["before"] ** 2, typical["after"] ** 2] == pytest.approx(
        [value(OLD), value(best)], rel=1e-4
    )
    table = pd.read_csv("table.csv", index_col=0)
    assert table.index[table["closed"] > 0].tolist() == found["closed"]
    assert table.index[table["selected"] > 0].tolist() == found["selected"]


@pytest.mark.parametrize("grid", ["", "--grid 40 --within square.geojson"])
def test_only_closing(run, grid):
    found = run(f"solve {FILES} {grid} --close 3 --json --output closed.geojson")
    C = fitted(found, np.vstack((POINTS[OLD], CELLS)))
    targets = slice(8, None) if grid else slice(8)
    best = min(networks(3, 0), key=lambda k: variances_given(C, k)[targets].mean())
    assert rows(found["closed"]) == sorted(set(OLD) - set(best)) and found["selected"] == []
    features = json.loads(Path("closed.geojson").read_text())["features"]
    assert [feature["properties"]["label"] for feature in features] == found["closed"]
    assert all(label in run(f"solve {FILES} {grid} --close 3") for label in found["closed"])


def test_closing_with_every_command_and_criterion(run):
    line = f"{FILES} --candidates new.csv --close 1 --json"
    best = run(f"solve {line} -s 2 --holdout later.csv")
    C, network = (
        fitted(best),
        [i for i in OLD + rows(best["selected"]) if NAMES[i] != best["closed"][0]],
    )
    rest = np.setdiff1d(range(15), network)
    assert best["accuracy"]["held_out"]["after"] == pytest.approx(
        kriging_rmse(C, X[50:], network, rest)
    )
    untouched = kriging_rmse(C, X[50:], OLD, np.setdiff1d(rest, OLD))
    assert best["accuracy"]["held_out"]["before"] == pytest.approx(untouched * np.sqrt(5 / 6))
    table = run(f"sweep {line} -s 0:2 --exact")
    assert [row["s"] for row in table] == [0, 1, 2]
    assert (table[2]["selected"], table[2]["closed"]) == (best["selected"], best["closed"])
    named = f"--selected {','.join(best['selected'])} --exclude {best['closed'][0]}"
    judged = run(f"evaluate {line} {named}")
    assert judged["feasible"] and judged["value"] == pytest.approx(best["value"])
    assert run(f"bound {line} -s 2")["value"] <= best["value"]
    assert set(run(f"fix {line} -s 2")["ones"]) <= {NAMES[i] for i in network}
    assert run(f"solve {line} -s 1:2")["value"] == pytest.approx(best["value"])
    entropy = max(np.linalg.slogdet(C[np.ix_(k, k)])[1] for k in networks(1, 2))
    assert run(f"solve {line} -s 2 --criterion entropy")["value"] == pytest.approx(entropy)
    assert "close" in run(f"solve {line} -s 1 --exclude S0,S1")["conflict"]


def test_an_avoided_area_is_predicted_and_noisy_sensors_tell_less(run):
    flags = "--avoid west.geojson --noise sensor"
    found = run(f"solve {FILES} --candidates new.csv -s 2 {flags} --json")
    C = fitted(found)
    noisy = C + np.diag(SITES["sensor"].where(SITES.index.isin(NAMES[8:]), 0))

    def value(new):
        k = OLD + list(new)
        return np.diag(C - C[:, k] @ np.linalg.solve(noisy[np.ix_(k, k)], C[k]))[NEW].mean()

    outside = [i for i in NEW if POINTS[i, 0] > 40]
    best = min(combinations(outside, 2), key=value)
    assert 2 < len(outside) < 7 and rows(found["selected"]) == list(best)
    assert found["value"] == pytest.approx(value(best))
    inside = NAMES[min(set(NEW) - set(outside))]
    judged = run(f"evaluate {FILES} --candidates new.csv --selected {inside} {flags} --json")
    assert judged["broken"] == [f"avoid {inside}"]


def test_weights_when_thinning_a_network(run):
    found = run("solve readings.csv --observations --sites stations.csv --criterion variance "
                "--weights people -s 3 --json")  # fmt: skip
    C = np.cov(X[:50, :8].T)
    values = (
        np.average(variances_given(C, k), weights=SITES["people"][:8]) for k in networks(5, 0)
    )
    assert found["value"] == pytest.approx(min(values))


def test_rules_may_name_candidates_outside_the_region(run):
    outside = [NAMES[i] for i in NEW if POINTS[i].max() > 80]
    Path("rules.csv").write_text(f"name,{','.join(NAMES[8:])},sense,rhs\ncost,1,2,3,4,5,6,7,<=,9\n")
    line = f"solve {FILES} --candidates new.csv --within square.geojson -s 2 --json"
    found = run(f"{line} --constraints rules.csv --exclude {outside[0]}")
    assert found["constraints"][0]["total"] == sum(i - 7 for i in rows(found["selected"])) <= 9
    assert "are outside square.geojson" in run(f"{line} --include {outside[0]}", 2)


def test_covariates_and_weights_from_rasters(run):
    rasterio = pytest.importorskip("rasterio")
    transform = rasterio.Affine(40, 0, 0, 0, -40, 120)
    shape = {"height": 3, "width": 3, "count": 1, "dtype": "int16", "nodata": -1}
    pixels = {
        "elev": [[9, 9, 9], [300, 800, 9], [500, -1, 9]],
        "pop": [[9] * 3, [1, 7, 9], [-1, 2, 9]],
    }
    for name, values in pixels.items():
        with rasterio.open(f"{name}.tif", "w", transform=transform, **shape) as file:
            file.write(np.array(values, "int16"), 1)
    line = f"solve {FILES} --grid 40 --within square.geojson -s 1 --trend elev --weights pop"
    found = run(f"{line} --raster elev=elev.tif pop=pop.tif --json")
    assert "Left out 1 that have no 'elev': 'G2'" in run.err and "weight is 0" in run.err
    cells = pd.DataFrame(CELLS[[0, 2, 3]], columns=["x", "y"]).assign(elev=[500, 300, 800])
    table = pd.concat([SITES[:8], cells])
    C = fitted(found, table[["x", "y"]].to_numpy())
    values = [universal(C, [*OLD, k], table)[8:] @ [0, 1, 7] / 8 for k in (8, 9, 10)]
    assert found["value"] == pytest.approx(min(values))
    assert "--raster elev=FILE" in run(f"{line} --raster pop=pop.tif", 2)


def test_the_result_is_compared_with_space_filling_and_random_sites(run):
    line = f"solve {FILES} --grid 8 --within square.geojson -s 4 --heuristic"
    found = run(f"{line} --json")
    typical = found["accuracy"]["typical"]
    assert typical["after"] < typical["space_filling"] < typical["random"] < typical["before"]
    cells = np.array([(x, y) for y in range(4, 80, 8) for x in range(4, 80, 8)])
    before = variances_given(fitted(found, np.vstack((POINTS[OLD], cells))), OLD)[8:].mean()
    assert found["reduction"] == pytest.approx(
        (before - found["value"]) / (before - found["bound"])
    )
    text = run(line)
    assert all(part in text for part in ("space-filling", "reduction", "only 8 stations"))


def test_space_filling_sites_take_the_empty_quarters_and_close_a_crowded_station():
    grid = np.mgrid[0.5:20, 0.5:20].reshape(2, -1).T
    stations = np.array([(5, 5), (15, 5), (15.5, 5.5)])
    choice = Baselines(stations, grid, grid, add=2, close=1, distance=3).space_filling()
    assert 0 in choice.kept and len(choice.kept) == 2
    assert cdist([(5, 15), (15, 15)], grid[choice.added]).min(axis=1).max() < 1
    assert Baselines(stations, grid, grid, add=9, distance=12).random(RNG) is None


def test_the_map_has_an_outline_and_names_that_do_not_collide(run, monkeypatch):
    pytest.importorskip("matplotlib")
    from matplotlib.text import Text

    drawn, draw = [], pictures.figure
    monkeypatch.setattr(pictures, "figure", lambda *given: drawn.append(draw(*given)) or drawn[-1])
    crowd = ",".join(f"G{16 * row + k}" for row in (7, 8, 9) for k in (9, 10, 11, 12))
    run(
        f"evaluate {FILES} --grid 5 --within square.geojson --avoid west.geojson --close 1 "
        f"--exclude S2 --selected {crowd} --plot map.png"
    )
    drawn[0].draw_without_rendering()
    after = drawn[0].subfigs[0].axes[1]
    boxes = [Text.get_window_extent(text) for text in after.texts]
    assert len(boxes) == 13 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert after.patches[0].get_path().get_extents().bounds == (0, 0, 80, 80)


def test_names_do_not_hide_stations():
    pytest.importorskip("matplotlib")
    from matplotlib.text import Text

    sites = pd.DataFrame({"x": [0, 50, 100], "y": [0, 50, 100]}, ["A", "a long name", "C"])
    ax = plot_sites(sites, ["a long name"], stations=np.array([(62.0, 55.0)]))
    ax.figure.draw_without_rendering()
    assert not Text.get_window_extent(ax.texts[0]).contains(*ax.transData.transform((62, 55)))


def test_the_result_has_no_figure_or_remark_that_would_mislead(run):
    assert "your rules" not in run(f"solve {FILES} --close 2")
    assert "your rules" in run(f"solve {FILES} --close 2 --exclude S0")
    line = "solve stations.csv --coordinates --length-scale 30 --trend elev --criterion variance"
    typical = run(f"{line} -s 3 --weights people --json")["accuracy"]["typical"]
    assert typical["before"] is None and typical["after"] < 2
    text = run(f"solve {FILES} --candidates new.csv -s 5")
    assert "can exceed the errors before" in text


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--close 8", "too many"),
        ("--close 1 -s 2", "need --grid or --candidates"),
        ("--grid 20 -s 0", "1 or more"),
        ("--grid 20", "required: -s"),
        ("--grid 20 -s 1 --weights people", "--raster people=FILE"),
        ("--grid 20 -s 1 --raster a=a.tif", "needs --trend"),
        ("--grid 20 -s 1 --criterion entropy --weights people", "needs --criterion variance"),
        ("--candidates new.csv -s 1 --trend height", "no column 'height'"),
        ("--candidates new.csv -s 1 --log", "needs positive"),
        ("--candidates stations.csv --close 1 -s 1", "have a station already"),
        ("--close 1 --targets S1", "which is a station"),
        ("--close 1 --noise 0.5", "is for new sites"),
        ("--close 1 --min-distance 5", "is for new sites"),
        ("--close 1 --noise sensor", "no column 'sensor'"),
    ],
)
def test_refusals(run, flags, cause):
    assert cause in run(f"solve {FILES} {flags}", 2)


def test_a_region_s_error_names_no_flag_that_it_lacks(run):
    Path("corners.csv").write_text("a,b,c\n0.5,0.5,7\n90.5,0.5,8\n0.5,90.5,9\n")
    error = run(f"solve {FILES} --grid 20 -s 1 --within corners.csv", 2)
    assert "Cannot tell the coordinates" in error and "columns " not in error.partition("'c'")[2]
