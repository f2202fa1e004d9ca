"""Programs written against a release keep working, and what they stored still opens.

Each release wrote its fixtures, through ``release_fixtures.py``.
"""

import json
import pickle
from pathlib import Path

import pytest
import release_fixtures as release

import pyomo_mesp as mesp

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(params=["3265bfa", "5267944", "5a929fc"])
def folder(request):
    return DATA / f"release-{request.param}"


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
    elif key not in ("seconds", "nodes", "rounds"):
        assert new == (pytest.approx(old, abs=1e-4) if isinstance(old, float) else old), key


def test_json_results_keep_their_keys_and_meanings(folder):
    assert_extends(release.json_results(), then(folder, "json_results"))


def test_pickles_load_and_work(folder):
    stored = pickle.loads((folder / "objects.pickle").read_bytes())
    problem, (solution, _) = stored["problem"], stored["results"][0]
    assert (problem.A == release.problem().A).all() and problem.b.tolist() == [1, 0]
    assert solution.certified and mesp.solve(problem).selected == solution.selected
    for result, lines in stored["results"]:
        assert repr(result).splitlines()[:2] == lines
    for box, value in stored["outputs"]:
        box.set_scale(box.scale)
        assert release.output(box) == pytest.approx(value)
    for model, value in zip(stored["models"], stored["bounds"], strict=True):
        assert mesp.solve(model.clone()).selected == solution.selected
        assert solution.value - 1e-9 <= mesp.bound(model).value <= value + 1e-5
    stored["results"][2][0].apply(model)
    assert all(model.design.x[i].fixed for i in stored["results"][2][0].zeros)
