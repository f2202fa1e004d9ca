"""Programs written against a release keep working, and what they stored still opens.

Each release wrote its fixtures, through ``release_fixtures.py``.
"""

import dataclasses
import json
import pickle
from importlib import import_module
from pathlib import Path

import pytest
import release_fixtures as release
from stored import sites

import pyomo_mesp as mesp
from pyomo_mesp.support.results import figure

DATA = Path(__file__).parents[1] / "data"
since_0_2 = pytest.mark.parametrize("commit", ["493625a", "7333086"])


@pytest.fixture(params=["3265bfa", "5267944", "493625a", "7333086"])
def folder(request):
    return DATA / f"release-{request.param}"


@pytest.fixture(scope="module")
def json_results():
    return release.json_results()


def then(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def test_every_call_is_still_valid(folder):
    now = release.signatures()
    for name, old in then(folder, "signatures").items():
        assert name in now
        if old is None:
            continue
        by_name = {parameter[0]: parameter for parameter in now[name]}
        positional = [parameter for parameter in old if "POSITIONAL" in parameter[1]]
        assert [p[:2] for p in now[name][: len(positional)]] == [p[:2] for p in positional], name
        for key, _, default in old:
            assert by_name.pop(key)[2] == default or default is None, (name, key)
        assert all(p[2] is not None or "VAR" in p[1] for p in by_name.values()), name


def test_every_command_line_is_still_valid(folder):
    now, old = release.flags(), then(folder, "flags")
    for flag, (words, _, choices) in old.items():
        assert now[flag][0] == words, flag
        assert not now[flag][2] or (choices and set(choices) <= set(now[flag][2])), flag
    commands = {flag.split()[0] for flag in old}
    for flag, (_, required, _) in now.items():
        assert not required or flag.split()[0] not in commands or old[flag][1], flag


def assert_extends(new, old, key=""):
    """More keys are fine. Timings and counts of work keep only their type."""
    assert type(new) is type(old), key
    if isinstance(old, dict):
        for name, value in old.items():
            assert_extends(new[name], value, name)
    elif key == "history":
        assert old[0].keys() <= new[0].keys()
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_extends(*pair, key)
    elif key not in ("seconds", "nodes", "rounds", "work"):
        assert new == (pytest.approx(old, abs=1e-4) if isinstance(old, float) else old), key


def test_json_results_keep_their_keys_and_meanings(folder, json_results):
    assert_extends(json_results, then(folder, "json_results"))


def assert_whole(result):
    """A field that was added since the result was stored needs a default on loading."""
    assert [f.name for f in dataclasses.fields(result) if not hasattr(result, f.name)] == []


def test_every_class_that_a_pickle_may_name_is_still_there():
    """The list has the attributes that were pickled too, as a guide to what must keep its name."""
    for name in json.loads((DATA / "stored_classes.json").read_text()):
        module, member = name.split(":")
        assert callable(getattr(import_module(module), member)), name


def test_pickles_load_and_work(folder):
    stored = pickle.loads((folder / "objects.pickle").read_bytes())
    problem, (solution, _) = stored["problem"], stored["results"][0]
    assert (problem.A == release.problem().A).all() and problem.b.tolist() == [1, 0]
    assert solution.certified and mesp.solve(problem).selected == solution.selected
    for result, lines in stored["results"]:
        assert repr(result).splitlines()[:2] == lines
        assert_whole(result)
    for box, value in stored["outputs"]:
        box.set_scale(box.scale)
        assert release.output(box) == pytest.approx(value)
    for model, value in zip(stored["models"], stored["bounds"], strict=True):
        assert mesp.solve(model.clone()).selected == solution.selected
        assert solution.value - 1e-9 <= mesp.bound(model).value <= value + 1e-5
    stored["results"][2][0].apply(model)
    assert all(model.design.x[i].fixed for i in stored["results"][2][0].zeros)


@since_0_2
def test_pickled_kernels_and_covariances_keep_their_values(commit):
    stored = pickle.loads((DATA / f"release-{commit}" / "covariances.pickle").read_bytes())
    for kernel, value in stored["kernels"]:
        assert_whole(kernel)
        assert release.entropy(kernel.covariance(sites())) == pytest.approx(value, abs=1e-9)
    for form, value in stored["forms"]:
        assert release.entropy(form) == pytest.approx(value, abs=1e-9)
    for problem, value in stored["problems"]:
        assert mesp.solve(problem).value == pytest.approx(value, abs=2e-6)
    fitted = stored["kernels"][1][0]
    assert (fitted.rmse, fitted.log_likelihood, fitted.stations["rmse"].tolist()) == stored["fit"]


def test_a_pickled_fit_can_be_drawn():
    figures = pytest.importorskip("matplotlib.figure")
    stored = pickle.loads((DATA / "release-493625a" / "covariances.pickle").read_bytes())
    fitted = stored["kernels"][1][0]
    for draw in (fitted.plot, fitted.plot_left_out):
        assert draw(ax=figures.Figure().subplots()).has_data()


@since_0_2
def test_pickled_results_of_other_criteria_and_of_a_sweep(commit):
    stored = pickle.loads((DATA / f"release-{commit}" / "further_results.pickle").read_bytes())
    for result, value in stored["results"]:
        assert_whole(result)
        assert result.value == value and figure(value) in repr(result) and result._repr_html_()
    table, columns = stored["sweep"]
    assert table.to_dict("list") == columns
    assert set(columns) <= set(mesp.sweep(release.problem(), [2, 3]))
