"""The command on covariances that are not stored."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from pyomo_mesp.cli import main
from pyomo_mesp.covariances.dense import DenseCovarianceParams

N = DenseCovarianceParams.max_order + 500
POINTS = np.random.default_rng(0).random((N, 2))
READINGS = np.random.default_rng(1).normal(size=(7, N)).astype(np.float32)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("mesh.npz", T=READINGS, xy=POINTS)

    def call(line, status=0):
        assert main([*line.split(), "--json"]) == status
        out, call.err = capsys.readouterr()
        return call.err if status else json.loads(out)

    return call


def test_more_sites_than_a_matrix_may_have(run):
    pytest.importorskip("matplotlib")
    line = "evaluate mesh.npz --coordinates --length-scale 0.5 --kernel exponential"
    found = run(f"{line} --selected 3,3,70,30400 --output out.csv --plot out.svg")
    chosen, table = POINTS[[3, 70, 30400]], pd.read_csv("out.csv")
    assert found["value"] == pytest.approx(np.linalg.slogdet(np.exp(-2 * cdist(chosen, chosen)))[1])
    assert "listed twice" in found["message"] and "Took 30,500 sites" in run.err
    assert list(table.label[table.selected == 1]) == [3, 70, 30400]
    assert np.allclose(table[["x", "y"]], POINTS) and Path("out.svg").stat().st_size < 10**6


def test_a_mesh_by_its_leading_components(run):
    found = run("evaluate mesh.npz --observations --rank 3 --selected 5,9,30400 --sites mesh.npz")
    _, sigma, Vt = np.linalg.svd(READINGS - READINGS.mean(axis=0, dtype=float), False)
    F = (Vt[:3].T * sigma[:3] / np.sqrt(6))[[5, 9, 30400]]
    assert found["value"] == pytest.approx(np.linalg.slogdet(F @ F.T)[1])
    assert "Took 'T' as the readings" in run.err and "Kept 3 principal" in run.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--observations", "--rank 6"),
        ("--observations --rank 7", "at most 6 components"),
        ("--observations --rank 2", "--nugget"),
        ("--observations --rank 0", "1 or more"),
        ("--coordinates --length-scale 1e9 --kernel gaussian", "--nugget 0.01"),
        ("--coordinates --length-scale 1 --criterion information", "too large"),
        ("--coordinates --length-scale 1 --rank 2", "needs --observations"),
    ],
)
def test_refusals_have_advice(run, flags, cause):
    assert cause in run(f"solve mesh.npz -s 3 {flags}", 2)


def test_two_arrays_that_could_be_readings_are_a_question(run):
    np.savez("two.npz", T=READINGS[:, :9], U=POINTS[:9])
    assert "--variable T" in run("solve two.npz --observations -s 2", 2)
