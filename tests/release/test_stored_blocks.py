"""The models of each block, and their checkpoints, that the releases since 5267944 stored."""

import pickle
import shutil
from pathlib import Path

import pytest
import stored
from release_fixtures import header, output

from pyomo_mesp import InvalidInputError, bound, solve
from pyomo_mesp.api.problem import open_target
from pyomo_mesp.criteria.stored import digested
from pyomo_mesp.methods.enumeration.method import EnumerationParams
from pyomo_mesp.support.jit import loader

FOLDER = Path(__file__).parents[1] / "data" / "release-5267944"
LATER_FOLDER = FOLDER.with_name("release-493625a")
SOUND = [kind for kind in stored.KINDS if kind != "years"]


@pytest.fixture
def pickled():
    return pickle.loads((FOLDER / "blocks.pickle").read_bytes())


@pytest.fixture(scope="module")
def pickled_later():
    """Each of its models is used by one test only."""
    return pickle.loads((LATER_FOLDER / "blocks.pickle").read_bytes())


@pytest.mark.parametrize("kind", SOUND)
def test_a_pickled_model_has_the_same_values(kind, pickled):
    model, value, boxes = pickled[kind]
    found = solve(pickle.loads(pickle.dumps(model.clone())))
    assert found.value == pytest.approx(value, abs=2e-6) == solve(stored.blocks(kind)).value
    assert bound(model, max_iter=5).value >= found.value
    for box, then in boxes:
        box.set_scale(box.scale)
        assert output(box) == pytest.approx(then, abs=1e-6) or kind == "twice"


@pytest.mark.parametrize("kind", stored.KINDS + stored.LATER_KINDS)
def test_what_version_0_2_stored(kind, pickled_later, tmp_path):
    """Its checkpoints resume on a model that is built today."""
    model, value, boxes = pickled_later[kind]
    path = shutil.copy(LATER_FOLDER / f"checkpoint-{kind}.npz", tmp_path / "run")
    nodes, resumed = header(path)["nodes"], solve(stored.blocks(kind), checkpoint=path)
    assert resumed.status == "optimal" and resumed.nodes >= nodes > 0
    assert resumed.value == pytest.approx(value, rel=2e-6, abs=2e-6) == solve(model).value
    for box, then in boxes:
        box.set_scale(box.scale)
        assert output(box) == pytest.approx(then, abs=1e-6)


def test_the_models_that_commit_7333086_pickled():
    models = pickle.loads((FOLDER.with_name("release-7333086") / "blocks.pickle").read_bytes())
    for kind in ("entropy", "targets", "repeats", "sum", "variance", "a-optimal"):
        model, value, boxes = models[kind]
        assert solve(model).value == pytest.approx(value, rel=2e-6, abs=2e-6), kind
        assert [output(box) for box, _ in boxes] == pytest.approx([k for _, k in boxes], abs=1e-6)


def test_a_pickled_abstract_model(pickled, pickled_later):
    best = solve(stored.abstract().create_instance()).value
    for models in (pickled, pickled_later):
        assert solve(models["abstract"].create_instance()).value == pytest.approx(best)


def test_a_pickled_design_that_lost_its_digits_says_so(pickled):
    with pytest.raises(InvalidInputError, match="Build the block again"):
        solve(pickled["years"][0])


@pytest.mark.parametrize("kind", SOUND)
def test_a_checkpoint_resumes(kind, pickled, tmp_path):
    """Its digest has the last bits of computed matrices, so it takes the pickled model."""
    model, value, _ = pickled[kind]
    path = shutil.copy(FOLDER / f"checkpoint-{kind}.npz", tmp_path / "run")
    before, paused = header(path), solve(model, checkpoint=path, node_limit=0, heuristics=False)
    assert (before["version"], header(path)["version"]) == (2, 3)
    assert paused.nodes == before["nodes"] > 0 and paused.certified == (kind != "twice")
    found = solve(model, checkpoint=path)
    assert found.status == "optimal" and found.certified
    assert found.value == pytest.approx(value, abs=2e-6)


@pytest.mark.parametrize("kind", SOUND)
def test_a_model_built_today_is_digested_as_it_was(kind, pickled):
    def arrays(model):
        instance = open_target(model)[0]
        return digested([k.criterion for k in instance.measures], instance.shares, instance.s, ())

    (then, sound), (now, still) = arrays(pickled[kind][0]), arrays(stored.blocks(kind))
    assert sound == still == (kind != "twice")
    for old, new in zip(then, now, strict=True):
        assert new == pytest.approx(old, abs=1e-12)


def test_a_proof_is_made_again_after_enumeration_ends_the_old_one(pickled, tmp_path, monkeypatch):
    loader.load()
    monkeypatch.setattr(EnumerationParams, "head_start", 0.0)
    monkeypatch.setattr(loader.ENUMERATION_CODE, "wanted", lambda *_: True)
    model, value, _ = pickled["twice"]
    found = solve(model, checkpoint=shutil.copy(FOLDER / "checkpoint-twice.npz", tmp_path / "run"))
    assert found.status == "optimal" and found.certified
    assert found.value == pytest.approx(value, abs=2e-6)


def test_a_proof_on_inexact_values_is_made_again(tmp_path, monkeypatch):
    path, model = (
        shutil.copy(FOLDER / "checkpoint-years.npz", tmp_path / "run"),
        stored.blocks("years"),
    )
    monkeypatch.setattr("pyomo_mesp.search.checkpoint._digest", lambda *_: header(path)["problem"])
    found = solve(model, checkpoint=path)
    assert found.status == "optimal" and found.value == pytest.approx(solve(model).value, abs=1e-9)
