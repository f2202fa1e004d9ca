"""Models with several blocks against brute force: optima, bounds, fixing and the sweep."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from criterion_models import CRITERIA, criterion_model
from steering import (
    force,
    record_of,
    without,
)

from pyomo_mesp import InvalidInputError, bound, evaluate, fix_variables, heuristic, solve
from pyomo_mesp.methods.cluster.method import ClusterSearch
from pyomo_mesp.methods.enumeration.method import Enumeration
from pyomo_mesp.methods.tree.method import Tree

COMPILED = True


@pytest.fixture(autouse=True)
def branching(request, monkeypatch):
    """With an odd seed, enumeration may join in."""
    if request.node.callspec.params.get("seed", 0) % 2 == 0:
        without(monkeypatch, Enumeration)
        monkeypatch.setattr("pyomo_mesp.methods.tree.nodes.tiny.is_tiny", lambda region: False)


def sign(model):
    return 1 if model.goal.sense == pyo.maximize else -1


def worth(labels, X, values, selected):
    return values[(np.array([label in selected for label in labels]) == X).all(axis=1)].item()


@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.parametrize("kind", CRITERIA)
def test_optima(kind, seed):
    model, labels, X, values = criterion_model(kind, seed)
    for heuristics in (True, False):
        found = solve(model, heuristics=heuristics)
        assert found.status == ("optimal" if values.max() > -np.inf else "infeasible")
        assert sign(model) * found.value == pytest.approx(values.max(), abs=2e-6)
        assert sign(model) * found.bound >= values.max() - 1e-9
    if found.status == "optimal":
        rough = heuristic(model)
        assert worth(labels, X, values, rough.selected) == pytest.approx(sign(model) * rough.value)
        assert worth(labels, X, values, found.selected) == pytest.approx(values.max(), abs=2e-6)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", CRITERIA)
def test_bounds_and_cuts(kind, seed):
    model, labels, X, values = criterion_model(kind, seed + 1)
    for relaxation in (
        None,
        "ddfact",
        "augmented",
        "natural",
        "cluster",
        "best",
        ["linx", "natural"],
    ):
        try:
            found = bound(model, relaxation, max_iter=40)
        except InvalidInputError as error:
            assert "fixed size" in str(error) and relaxation in ("ddfact", "augmented")
            continue
        assert found.certified and sign(model) * found.value >= values.max(), relaxation
        assert found.labels == labels and len(found.x) == len(labels)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", CRITERIA)
def test_fixing_keeps_every_optimum(kind, seed, monkeypatch):
    monkeypatch.setattr("pyomo_mesp.bounds.cluster.bound.ClusterBound.pays", lambda *_: True)
    model, labels, X, values = criterion_model(kind, seed + 2)
    fixed, best = fix_variables(model, probing=True), X[values >= values.max() - 1e-9]
    assert best[:, [labels.index(k) for k in fixed.ones]].all()
    assert not best[:, [labels.index(k) for k in fixed.zeros]].any()
    fixed.apply(model)
    assert sign(model) * solve(model).value == pytest.approx(values.max(), abs=2e-6)


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.parametrize("kind", CRITERIA)
def test_the_cluster_tables_alone(kind, seed, monkeypatch):
    model, labels, X, values = criterion_model(kind, seed)
    force(monkeypatch, ClusterSearch)
    start = X[np.where(values > -np.inf, values, np.inf).argmin()]
    found = solve(model, heuristics=False, start=[labels[i] for i in np.flatnonzero(start)])
    # Under a floor, the last incumbent may reach the root's bound, which prunes the tree's node.
    assert found.method == ClusterSearch.name or kind == "information-floor"
    assert found.status == "optimal"
    assert record_of(found, ClusterSearch).work > 0 == record_of(found, Tree).work
    assert sign(model) * found.value == pytest.approx(values.max(), abs=2e-6)


@pytest.mark.parametrize("kind", CRITERIA)
def test_a_search_resumes_node_by_node(kind, tmp_path):
    model, _, _, values = criterion_model(kind, 0)
    for _ in range(300):
        found = solve(model, checkpoint=tmp_path / "run", node_limit=3, heuristics=False)
        assert sign(model) * found.bound >= values.max() - 1e-9
        if found.status == "optimal":
            break
    assert sign(model) * found.bound == pytest.approx(values.max(), abs=3e-6)
    with pytest.raises(InvalidInputError, match="another problem"):
        solve(criterion_model(kind, 4)[0], checkpoint=tmp_path / "run")


@pytest.mark.parametrize("kind", CRITERIA)
def test_the_plug_in_loads_a_point_that_meets_every_row(kind):
    model, _, _, values = criterion_model(kind, 0)
    model = pickle.loads(pickle.dumps(model.clone()))
    pyo.assert_optimal_termination(pyo.SolverFactory("mesp").solve(model))
    assert sign(model) * pyo.value(model.goal) == pytest.approx(values.max(), abs=2e-6)
    assert all(row.slack() > -1e-7 for row in model.component_data_objects(pyo.Constraint))


@pytest.mark.parametrize("kind", CRITERIA)
def test_evaluate(kind):
    model, labels, X, values = criterion_model(kind, 1)
    picks = np.append(np.random.default_rng(0).integers(len(X), size=12), np.argsort(values)[-4:])
    for x, value in zip(X[picks], values[picks], strict=True):
        found = evaluate(model, [labels[i] for i in np.flatnonzero(x)])
        assert found.feasible == (value > -np.inf)
        assert ("apart" in found.broken) == (x[1] + x[4] > 1)
        if found.feasible:
            assert sign(model) * found.value == pytest.approx(value) and not found.broken
        else:
            assert found.broken or "singular" in found.message


@pytest.mark.parametrize("kind", ["unchosen", "targets", "design", "pollutants"])
def test_scalings_and_solvers_agree(kind):
    model = criterion_model(kind, 1)[0]
    found = [bound(model, "linx", k) for k in ("none", "ordinary", "generalized", "double")]
    assert np.diff([k.value for k in found]).max() < 1e-3
    for own in found[2:]:
        assert bound(model, "linx", own.scale).value == pytest.approx(own.value, abs=1e-2)
    other = bound(model, "linx", found[2].scale, solver="slsqp")
    assert other.value == pytest.approx(found[2].value, abs=1e-3)
