"""Designs with more parameters than candidates, against their form on m by m matrices."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from pyomo_mesp import DOptimalBlock, InvalidInputError, VarianceBlock, bound, evaluate, solve
from pyomo_mesp.criteria.design.dual import DualDesign, DualFormParams
from pyomo_mesp.criteria.variance.dual import DualVariance
from pyomo_mesp.modeling.reader import read_model
from pyomo_mesp.search.checkpoint import fingerprint


def pose_graph(poses, loops, seed=0):
    """A synthetic path's Laplacian with its first pose held, and a row for each loop closure."""
    rng = np.random.default_rng(seed)
    steps = sparse.eye_array(poses) - sparse.eye_array(poses, k=-1)
    ends = rng.choice(poses, (2, loops), replace=False)
    rows = sparse.eye_array(poses, format="csr")
    closures = (rows[ends[0]] - rows[ends[1]]) * rng.uniform(0.5, 2, (loops, 1))
    return sparse.csr_array(closures), sparse.csr_array(steps.T @ steps)


def model(block, A, prior, **arguments):
    m = pyo.ConcreteModel()
    m.d = block(candidates=A, prior=prior, s=4, **arguments)
    return m


@pytest.mark.parametrize("stored", ["sparse", "dense", "full"])
@pytest.mark.parametrize("block", [DOptimalBlock, VarianceBlock])
def test_both_forms_agree(block, stored, monkeypatch):
    A, prior = pose_graph(70, 10)
    if stored != "sparse":
        A, prior = A.toarray(), prior.toarray() + 0.01 * (stored == "full")
    dual = model(block, A, prior, done=[3])
    assert isinstance(dual.d._design.criterion, DualDesign | DualVariance)
    monkeypatch.setattr(DualFormParams, "least_parameters", 1000)
    plain = model(block, A, prior, done=[3])
    assert not isinstance(plain.d._design.criterion, DualDesign | DualVariance)
    ours, theirs = solve(dual), solve(plain)
    assert ours.status == "optimal" and ours.selected == theirs.selected
    assert ours.value == pytest.approx(theirs.value, rel=1e-9)
    assert ours.efficiency == pytest.approx(1) and ours.message == ""
    sign = 1 if block is DOptimalBlock else -1
    assert sign * ours.value <= sign * bound(dual).value <= sign * bound(plain).value + 1e-5
    errors = [[k.standard_error for k in evaluate(m, ours).parameters] for m in (dual, plain)]
    assert errors[0] == pytest.approx(errors[1]) and len(errors[0]) == 70
    assert fingerprint(read_model(dual).instance) == fingerprint(read_model(plain).instance)


def test_fifty_thousand_parameters_need_no_dense_matrix(tmp_path):
    A, prior = pose_graph(50_000, 12)
    prior = prior + 0.01 * sparse.eye_array(50_000)
    found = solve(model(DOptimalBlock, A, prior), checkpoint=tmp_path / "run")
    chosen = A[found.selected]
    pivots = sparse.linalg.splu(sparse.csc_array(prior + chosen.T @ chosen)).U.diagonal()
    assert found.status == "optimal"
    assert found.value == pytest.approx(np.log(np.abs(pivots)).sum(), abs=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda P: P - 2 * sparse.eye_array(70), "semidefinite"),
        (lambda P: sparse.triu(P), "symmetric"),
        (lambda P: P * np.nan, "NaN"),
        (lambda P: P * 1j, "real numbers"),
        (lambda P: P[:60, :60], "shape"),
    ],
)
def test_a_bad_sparse_prior_is_refused(change, cause):
    A, prior = pose_graph(70, 10)
    with pytest.raises(InvalidInputError, match=cause):
        model(DOptimalBlock, A, change(prior))


def test_a_singular_prior_keeps_the_parameters_form():
    A, prior = pose_graph(70, 10)
    prior = prior.toarray()
    prior[0, 0] -= 1
    rows = np.vstack((A.toarray(), np.eye(1, 70)))
    found = solve(model(DOptimalBlock, rows, prior))
    chosen = rows[found.selected]
    assert found.value == pytest.approx(np.linalg.slogdet(prior + chosen.T @ chosen)[1])
    assert 10 in found.selected


@pytest.mark.parametrize("prior", [None, 1.0])
def test_too_many_parameters_are_refused_before_they_are_stored(prior):
    with pytest.raises(InvalidInputError, match="1,000,000 parameters"):
        model(DOptimalBlock, pose_graph(1_000_000, 10)[0], prior, repeats=2)
