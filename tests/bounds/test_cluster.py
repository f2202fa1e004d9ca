"""The cluster bound and its cut against brute force, and its uses in "best" and in fixing."""

import numpy as np
import pytest
from cases import FEATURES, KINDS, awkward, entropies, kernel, optimum, random_model, random_rows
from common import kernel as spatial
from reference import brute_force

from pyomo_mesp import InvalidInputError, Problem, bound, fix_variables, heuristic, solve

COMPILED = True


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_the_cut_lies_above_every_subset(kind, seed):
    C, most = awkward(kind, seed)
    s = 1 + (3 * seed + 2) % most
    (X, values), (A, b) = entropies(C, s), random_rows(9, s, seed, count=3 * (seed % 2))
    found = bound(Problem(C, s, A, b), "cluster")
    assert found.certified and (found.cut.constant + X @ found.cut.slope >= values).all()
    assert found.value >= values[(b >= X @ A.T).all(axis=1)].max()
    assert found.value <= bound(Problem(C, s, A, b), "linx", scaling="double").value + 1e-4


@pytest.mark.parametrize("feature", FEATURES)
def test_every_kind_of_model_is_bounded(feature):
    model, _, values = random_model(feature, 1)
    best, sign = optimum(values, feature)
    assert sign * bound(model, "cluster").value >= sign * best - 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_small_tables_are_nearly_exact(seed):
    C = kernel(12, seed)
    best, problem = brute_force(C, 5), Problem(C, 5)
    assert 0 <= bound(problem, "cluster").value - best < (bound(problem).value - best) / 2


def test_it_beats_the_prototype_on_a_kernel():
    problem, best = Problem(spatial(100), 30), -5.772027
    found = bound(problem.to_pyomo("cluster"))
    assert found.status == "optimal" and found.relaxation == "cluster"
    assert 0 < found.value - best < 0.11 and found.x.sum() == pytest.approx(30, abs=0.5)
    assert bound(problem, "best").value == pytest.approx(found.value, abs=0.02)


def test_units_do_not_matter():
    C, root = spatial(50), 10 ** np.random.default_rng(0).uniform(-8, 8, 50)
    plain, model = (
        bound(Problem(C, 15), "cluster"),
        Problem(C * root * root[:, None], 15).to_pyomo(),
    )
    for goal in model.component_data_objects():
        if hasattr(goal, "sense"):
            goal.expr -= sum(2 * np.log(root[i]) * model.design.x[i] for i in range(50))
    assert bound(model, "cluster").value == pytest.approx(plain.value, abs=0.02)


def test_a_mix_is_no_worse_than_its_parts():
    problem = Problem(kernel(14, 2), 3)
    parts = [bound(problem, name).value for name in ("cluster", "augmented")]
    mixed = bound(problem, ["cluster", "augmented"])
    assert brute_force(kernel(14, 2), 3) <= mixed.value <= min(parts) + 1e-3


def test_limits_leave_a_valid_bound(steady_clock):
    problem = Problem(spatial(150), 45)
    for limit in ({"time_limit": 0.0}, {"time_limit": 0.2}, {"max_iter": 1}):
        found = bound(problem, "cluster", **limit)
        assert found.status == "feasible" and found.certified and found.value > -17.453583


def test_memory_is_bounded(monkeypatch):
    from pyomo_mesp.bounds.cluster import growth, tables

    sizes, fill = [], tables.ClusterTables.fill
    monkeypatch.setattr(growth.ClusterGrowthParams, "bytes_per_entry", 1e6)
    monkeypatch.setattr(
        tables.ClusterTables, "fill", lambda own: (sizes.append(len(own)), fill(own))
    )
    assert solve(Problem(spatial(70), 21)).status == "optimal"
    assert bound(Problem(spatial(70), 21), "cluster").status == "optimal"
    assert 2000 < max(sizes) <= 3000
    with pytest.raises(InvalidInputError, match="limited to n = 2,000"):
        bound(Problem(np.eye(2001), 5), "cluster")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["plain", "ties", "duplicates", "graded"])
def test_fixing_by_tables_keeps_every_optimum(kind, seed, monkeypatch):
    monkeypatch.setattr("pyomo_mesp.bounds.cluster.bound.ClusterBound.pays", lambda *_: True)
    monkeypatch.setattr("pyomo_mesp.methods.tree.fixing.Fixer._children", lambda *_: [])
    C, (A, b) = awkward(kind, seed, 11)[0], random_rows(11, 4, seed, count=2 * (seed > 2))
    X, values = entropies(C, 4)
    values[(b < X @ A.T).any(axis=1)] = -np.inf
    floor = values.max() - 0.05 * (seed % 3)
    fixed, good = fix_variables(Problem(C, 4, A, b), incumbent=floor), X[values >= floor - 1e-9]
    assert good[:, fixed.ones].all() and not good[:, fixed.zeros].any()
    assert kind != "plain" or fixed.zeros


def test_tables_fix_most_of_a_kernel():
    problem = Problem(spatial(100), 30)
    fixed, best = fix_variables(problem), set(heuristic(problem).selected)
    assert len(fixed.ones) + len(fixed.zeros) > 60
    assert set(fixed.ones) <= best and not set(fixed.zeros) & best


def test_full_tables_grow_on_once_entries_are_dropped(monkeypatch):
    from pyomo_mesp.bounds.cluster import growth

    rounds, advance = [], growth.Growth.advance

    def advancing(own, *arguments):
        # Just what the next enlargement fills.
        own.most_entries = most = 3 * own.entries // 2
        advance(own, *arguments)
        rounds.append((own.exhausted, own.entries / most))

    monkeypatch.setattr(growth.Growth, "advance", advancing)
    assert solve(Problem(spatial(100), 30)).value == pytest.approx(-5.772027, abs=2e-6)
    roomy = [exhausted for exhausted, share in rounds if share < 0.9]
    assert roomy and not any(roomy)
