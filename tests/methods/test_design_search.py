"""The search for designs, made to do the whole proof, against brute force."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from itertools import combinations, combinations_with_replacement, product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from steering import (
    assert_proved_by,
    first_tables_searched,
    force,
    lead,
)

from pyomo_mesp import DOptimalBlock, VarianceBlock, solve
from pyomo_mesp.criteria.design.runs import RowDesign, d_optimal
from pyomo_mesp.criteria.variance.design import i_optimal
from pyomo_mesp.methods.cluster.method import ClusterSearch
from pyomo_mesp.methods.depth_first.tables import DONE, LEAF
from pyomo_mesp.methods.designs.method import DesignSearch
from pyomo_mesp.methods.errors import NotApplicable
from pyomo_mesp.methods.workspace import Workspace
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.policy import PolicyParams
from pyomo_mesp.support.limits import Limits

COMPILED = True
FEATURES = ["plain", "prior", "rows", "equality", "gains", "free", "opening", "ties", "scales"]


@pytest.fixture(params=["trials", "nodes"])
def forced(request, monkeypatch):
    """The proof comes from the trials, or from open nodes that a descent leaves at each step."""
    from pyomo_mesp.methods.designs import search as design

    prepare = DesignSearch.prepare
    force(monkeypatch, DesignSearch)

    def at_once(own):
        prepare(own)
        own.tables = design.Designs(own._candidates, own._tangent, own.target)
        own.allowance, own.remaining = np.inf, 1e-9

    if request.param == "nodes":
        monkeypatch.setattr(PolicyParams, "longest_turn", 0.0)
        monkeypatch.setattr(design.DesignBoundParams, "steps_per_call", 1)
        monkeypatch.setattr(DesignSearch, "prepare", at_once)
    return request.param


def designs(limits, sizes):
    picks = (k for s in sizes for k in combinations_with_replacement(range(len(limits)), s))
    X = np.array([np.bincount(k, minlength=len(limits)) for k in picks])
    return X[(limits >= X).all(axis=1)]


def case(feature, seed, n=8, m=3, s=5, targets=0):
    """A model, all its designs as counts, and their values.

    With some targets, the value is minus their mean variance.
    """
    rng = np.random.default_rng(seed)
    A, limits = rng.normal(size=(n, m)), rng.integers(1, 4 if seed % 3 else 2, n)
    if feature == "ties":
        A = np.vstack((np.eye(m), rng.integers(-1, 2, (n - m, m))))
    if feature == "scales":
        A *= 10.0 ** rng.uniform(-3, 0, (n, 1))
    root = rng.normal(size=(2, m)) * (feature == "prior")
    s, free, prior = s - 3 * (feature == "prior"), feature == "free", root.T @ root
    model, X = pyo.ConcreteModel(), designs(limits, range(m, s + 2) if free else [s])
    given = {"candidates": A, "s": None if free else s, "repeats": limits, "prior": prior}
    T = np.random.default_rng(seed).normal(size=(targets, m))
    model.d = VarianceBlock(targets=T, **given) if targets else DOptimalBlock(**given)
    x, goal, model.rules = np.array(list(model.d.x.values())), 0, pyo.ConstraintList()
    stacked = np.hstack((np.sqrt(X)[:, :, None] * A, np.tile(root, (len(X), 1, 1))))
    sigma = np.linalg.svd(stacked, compute_uv=False)
    values = np.where(sigma[:, -1] > 1e-12, 2 * np.log(sigma + 1e-300).sum(axis=1), -np.inf)
    if targets:
        finite = np.isfinite(values)
        values[finite] = -((T @ np.linalg.pinv(stacked[finite])) ** 2).sum(axis=(1, 2)) / targets
    some = X[rng.choice(np.isfinite(values).nonzero()[0])]
    if feature in ("rows", "equality"):
        for row in (rng.integers(1, 9, n), rng.integers(-2, 2, n) - np.eye(n, dtype=int)[0] * 2):
            equal, side = feature == "equality" and row.min() < 0, int(row @ some)
            model.rules.add(x @ row == side if equal else x @ row <= side)
            values[X @ row != side if equal else X @ row > side] = -np.inf
    if feature in ("gains", "free"):
        gain = rng.normal(size=n) * 0.4 - 0.7 * free
        goal, values = x @ gain, values + X @ gain
    if free:
        model.rules.add(x.sum() <= s + 1)
    if feature == "opening":
        model.y = pyo.Var(range(2), domain=pyo.Binary)
        for j, y in model.y.items():
            model.rules.add(x[j::3].sum() <= s * y)
            goal, values = goal - 0.8 * y, values - 0.8 * X[:, j::3].any(axis=1)
    goal += -model.d.variance if targets else model.d.information
    model.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    return model, X, values


def poor_start(X, values):
    runs = X[np.where(values > -np.inf, values, np.inf).argmin()]
    return np.repeat(np.arange(len(runs)), runs).tolist()


def assert_proven(found, best):
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=2e-6)
    assert all(step.bound >= best - 1e-9 for step in found.history) and found.bound >= best - 1e-9
    assert_proved_by(found, DesignSearch)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("feature", FEATURES)
def test_from_the_worst_start(forced, feature, seed):
    model, X, values = case(feature, seed)
    assert_proven(solve(model, heuristics=False, start=poor_start(X, values)), values.max())


@pytest.mark.parametrize("targets", [1, 5])
@pytest.mark.parametrize("feature", FEATURES)
def test_a_variance_from_the_worst_start(forced, feature, targets):
    model, X, values = case(feature, targets, targets=targets)
    found = solve(model, heuristics=False, start=poor_start(X, values), gap=1e-9)
    assert_proven(found, values.max())


@pytest.mark.parametrize("feature", ["plain", "rows", "ties"])
def test_with_no_start(forced, feature):
    model, _, values = case(feature, 4)
    assert_proven(solve(model, heuristics=False), values.max())


@pytest.mark.parametrize("feature", ["rows", "opening"])
def test_a_large_design_forms_no_hat_matrix(forced, feature, monkeypatch):
    monkeypatch.setattr(RowDesign, "competitors", lambda own, free: ["natural"])
    monkeypatch.setattr(RowDesign, "minors", None)
    model, X, values = case(feature, 5)
    assert_proven(solve(model, heuristics=False, start=poor_start(X, values)), values.max())


def test_only_this_search_suits_a_large_design():
    criterion = d_optimal(np.eye(3))
    ClusterSearch.check_size(criterion, 100, 400)
    for free in (300, 100_000):
        DesignSearch.check_size(criterion, free, 400)
        with pytest.raises(NotApplicable, match="too many"):
            ClusterSearch.check_size(criterion, free, 400)


def test_raw_powers_of_calendar_years(forced):
    years, costs = np.arange(2000, 2013), np.arange(13) % 4 + 1
    model = pyo.ConcreteModel()
    model.d = DOptimalBlock(candidates=np.vander(years.astype(float), 5), s=5)
    model.budget = pyo.Constraint(expr=sum(int(c) * model.d.x[i] for i, c in enumerate(costs)) <= 9)
    best = max(
        2 * sum(np.log(j - i) for i, j in combinations(picks, 2))
        for picks in combinations(range(13), 5)
        if costs[list(picks)].sum() <= 9
    )
    assert_proven(solve(model, heuristics=False, start=[0, 1, 4, 5, 8]), best)


def exact_value(rows):
    """ldet of the information of three parameters, in rational arithmetic."""
    F = np.array([[Fraction(a) for a in row] for row in rows])
    (a, b, c), (d, e, f), (g, h, i) = F.T @ F
    det = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return np.log(float(det)) if det else -np.inf


def search_of(A, s, limits, target):
    from pyomo_mesp.methods.designs.search import Candidates, Designs

    n, twins = limits.sum(), np.repeat(np.arange(len(A)), limits)
    rows = sparse.csr_array((0, n)), np.zeros(0)
    whole = Candidates(Residual(d_optimal(A, repeats=limits), s, np.zeros(n), 0.0, *rows), twins)
    return Designs(whole, whole.tangent(Limits()), target), twins


@pytest.mark.parametrize("flatness", [1.0, 1e-4, 1e-7, 0.0])
def test_every_design_above_the_target_is_met_once_with_a_true_bound(flatness, monkeypatch):
    """Five candidates lie nearly in a plane, so many designs are all but singular."""
    monkeypatch.setattr("pyomo_mesp.methods.designs.search.DesignBoundParams.steps_per_call", 1)
    rng = np.random.default_rng(1)
    A, limits = rng.integers(-9, 10, (7, 3)).astype(float), rng.integers(1, 3, 7)
    A[:5, 2] = A[:5, 0] - A[:5, 1] + flatness * rng.normal(size=5)
    worth = {tuple(x): exact_value(A.repeat(x, axis=0)) for x in designs(limits, [4])}
    finite = np.sort([value for value in worth.values() if value > -np.inf])
    for target in finite[[0, len(finite) // 2, -1]] - 1e-12:
        search, twins = search_of(A, 4, limits, target)
        nodes, met = [(np.inf, np.full(len(twins), FREE, np.int8))], []
        while nodes:
            above, state = nodes.pop()
            descent = pickle.loads(pickle.dumps(search)).descend(state)
            for _ in range(30):
                if (status := descent.run(target)) == LEAF:
                    bound, leaf = descent.leaf()
                    met.append(tuple(np.bincount(twins, leaf).astype(int)))
                    assert min(above, bound) >= worth[met[-1]]
            nodes += [(min(above, k), own) for k, own in descent.rest() if status != DONE]
        assert len(set(met)) == len(met)
        assert {x for x, value in worth.items() if value > target} <= set(met)


@pytest.mark.parametrize("flatness", [1.0, 1e-4, 0.0])
def test_a_leaf_s_variance_is_bounded_from_below_in_exact_arithmetic(flatness):
    from pyomo_mesp.methods.designs.search import Candidates, Designs

    rng = np.random.default_rng(2)
    A = rng.integers(-9, 10, (8, 3)).astype(float)
    A[:5, 2] = A[:5, 0] - A[:5, 1] + flatness * rng.normal(size=5)
    criterion = i_optimal(A, "parameters")
    whole = Candidates(
        Residual(criterion, 4, np.zeros(8), 0.0, sparse.csr_array((0, 8)), np.zeros(0)), None
    )
    descent = Designs(whole, whole.tangent(Limits()), -1e15).descend(np.full(8, FREE, np.int8))
    met = 0
    while (status := descent.run(-1e15)) != DONE:
        if status == LEAF:
            bound, leaf = descent.leaf()
            F = np.array([[Fraction(a) for a in row] for row in A[leaf == 1]])
            (a, b, c), (_, e, f), (_, _, i) = F.T @ F
            det = a * (e * i - f * f) - b * (b * i - f * c) + c * (b * f - e * c)
            minors = e * i - f * f + a * i - c * c + a * e - b * b
            assert 3 * det * Fraction(criterion.unit) * Fraction(bound) <= minors
            met += 1
    assert met >= 65


def test_ties_and_repeats_are_not_listed(forced, monkeypatch):
    """Thousands of these designs are optimal, each in many orders of its repeats."""
    evaluated, evaluate = [], Workspace.evaluate
    monkeypatch.setattr(Workspace, "evaluate", lambda *k: evaluated.append(1) or evaluate(*k))
    model = pyo.ConcreteModel()
    A = np.array([(1, *levels) for levels in product((-1, 1), repeat=4)], float)
    model.d = DOptimalBlock(candidates=A, s=24, repeats=24)
    assert_proven(solve(model, heuristics=False), 5 * np.log(24))
    assert 0 < len(evaluated) < 100


def test_rules_that_leave_only_singular_designs(forced):
    model = pyo.ConcreteModel()
    model.d = DOptimalBlock(candidates=np.eye(3).repeat(2, 0) * np.arange(1, 7)[:, None], s=3)
    model.budget = pyo.Constraint(expr=sum((i + 1) * x for i, x in model.d.x.items()) <= 8)
    assert solve(model, heuristics=False).status == "infeasible"


by_nodes = pytest.mark.parametrize("forced", ["nodes"], indirect=True)


@pytest.fixture
def leading(forced, monkeypatch):
    lead(monkeypatch)


@by_nodes
@pytest.mark.parametrize("feature", ["plain", "rows", "free"])
def test_a_checkpoint_after_every_few_nodes(leading, feature, tmp_path):
    model, X, values = case(feature, 7)
    settings = {"checkpoint": tmp_path / "run", "heuristics": False, "start": poor_start(X, values)}
    stops = 0
    while (found := solve(model, node_limit=5, **settings)).status != "optimal":
        stops += 1
        assert found.bound >= values.max() - 1e-9 and stops < 500
    assert stops and found.value == pytest.approx(values.max(), abs=2e-6)


@by_nodes
def test_ctrl_c_within_a_descent_loses_no_node(leading, tmp_path, monkeypatch):
    from pyomo_mesp.methods.designs.search import _DesignDescent

    (model, X, values), calls, run = case("plain", 7), [], _DesignDescent.run

    def interrupted(own, target):
        calls.append(status := run(own, target))
        if len(calls) == 6:
            raise KeyboardInterrupt
        return status

    monkeypatch.setattr(_DesignDescent, "run", interrupted)
    settings = {"checkpoint": tmp_path / "run", "heuristics": False, "start": poor_start(X, values)}
    found = solve(model, **settings)
    assert "interrupt" in found.message and found.bound >= values.max()
    assert_proven(solve(model, **settings), values.max())


@by_nodes
@pytest.mark.parametrize("how", ["threads", "processes"])
def test_workers_take_its_nodes(leading, how, monkeypatch, ready_workers):
    model, X, values = case("rows", 8, n=11, m=4, s=6)
    searched = first_tables_searched(monkeypatch)
    monkeypatch.setattr(Workers, "work_a_byte", 0.0)
    with ThreadPoolExecutor(2) as pool:
        sharing = {"executor": pool} if how == "threads" else {"workers": 2}
        found = solve(model, heuristics=False, start=poor_start(X, values), **sharing)
    assert_proven(found, values.max())
    assert searched and searched[0].totals.nodes > 0
