"""Checkpoints that commit 493625a stored, with more in them than a block and linear rows on x."""

import shutil
from pathlib import Path

import pytest
import stored
from release_fixtures import SPACED, command, header, input_files

from pyomo_mesp import solve
from pyomo_mesp.api.problem import open_target
from pyomo_mesp.methods.cluster.method import ClusterSearch
from pyomo_mesp.search.checkpoint import Checkpoint

COMPILED = True
FOLDER = Path(__file__).parents[1] / "data" / "release-493625a"


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("product", stored.plain),
        ("extras", stored.extras),
        ("suppliers", stored.suppliers),
        ("finisher", stored.long_search),
    ],
)
def test_format_3_resumes_with_side_constraints_or_another_methods_nodes(name, build, tmp_path):
    """The search about suppliers had finished. The others have open nodes."""
    path = shutil.copy(FOLDER / f"checkpoint-{name}.npz", tmp_path / "run")
    before = header(path)
    assert before["version"] == 3 and bool(before["finisher"]) == (name == "finisher")
    best = solve(build())
    paused = solve(build(), checkpoint=path, node_limit=0)
    assert paused.nodes == before["nodes"] and paused.bound >= best.value - 1e-9
    found = solve(build(), checkpoint=path)
    assert found.status == "optimal" and found.certified
    assert found.value == pytest.approx(best.value, abs=2e-6)


def test_a_method_that_has_been_renamed_takes_up_its_nodes():
    path = FOLDER / "checkpoint-finisher.npz"
    hint = Checkpoint(path, open_target(stored.long_search())[0]).load().hint
    assert (header(path)["finisher"], hint.method) == ("sweep", ClusterSearch.name)


def test_the_command_resumes_with_a_minimum_distance(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint-spaced.npz", tmp_path / "run")
    nodes = header(path)["nodes"]
    with input_files():
        paused = command(SPACED, "--checkpoint", path, "--node-limit", 0)
        found = command(SPACED, "--checkpoint", path)
        best = command(SPACED)
    assert paused["nodes"] == nodes > 0 and found["status"] == "optimal"
    assert found["value"] == pytest.approx(best["value"], abs=2e-6)
