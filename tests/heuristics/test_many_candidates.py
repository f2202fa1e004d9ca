"""The routes for very many candidates, forced on problems that brute force can check."""

import itertools
import logging
import pickle
import time
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import pdist

from pyomo_mesp import (
    DOptimalBlock,
    EntropyBlock,
    InvalidInputError,
    Kernel,
    Problem,
    bound,
    fix_variables,
    heuristic,
    solve,
)
from pyomo_mesp.api.problem import open_target
from pyomo_mesp.bounds import working_set
from pyomo_mesp.bounds.rough import rough_bound
from pyomo_mesp.bounds.solvers import newton
from pyomo_mesp.constraints import linear, spacing
from pyomo_mesp.constraints.master import prepare
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.criteria.information.criterion import information
from pyomo_mesp.heuristics import cores
from pyomo_mesp.problem.gains import greedy
from pyomo_mesp.problem.region import Region
from pyomo_mesp.search import report
from pyomo_mesp.support import limits as limits_module
from pyomo_mesp.support.errors import Overdue
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut

COMPILED = True
MODEL = Kernel(length_scale=0.3, kernel="exponential", nugget=0.05)


def matrix(points):
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    return np.exp(-distances / 0.3) + 0.05 * np.eye(len(points))


def grid(k):
    return (np.mgrid[:k, :k].reshape(2, -1).T + 0.5) / k


def spaced(points, s, distance, costs=None, budget=None):
    A = sparse.csr_array((0, len(points)) if costs is None else costs[None])
    b = np.array([] if costs is None else [budget], float)
    rule = spacing.Spacing(points, distance) if distance else None
    return Problem._of(Entropy(MODEL.covariance(points)), s, A, b, rule)


def best(points, s, distance, costs, budget):
    C, S = matrix(points), np.array(list(itertools.combinations(range(len(points)), s)))
    gaps = np.linalg.norm(points[S][:, :, None] - points[S][:, None], axis=3) + 9 * np.eye(s)
    S = S[(gaps.min(axis=(1, 2)) >= distance) & (costs[S].sum(axis=1) <= budget)]
    return np.linalg.slogdet(C[S[:, :, None], S[:, None]])[1].max(initial=-np.inf)


@pytest.fixture
def unlisted(monkeypatch):
    monkeypatch.setattr(spacing.SpacingParams, "few_sites", 0)
    monkeypatch.setattr(spacing.SpacingParams, "few_pairs", 0)


@pytest.mark.parametrize("seed", range(8))
def test_a_spacing_without_rows_agrees_with_brute_force(seed, unlisted):
    rng = np.random.default_rng(seed)
    points, costs = rng.random((18, 2)), rng.integers(1, 9, 18).astype(float)
    case = points, 4, 0.25 + 0.06 * seed, costs, 12 + seed
    problem, truth = spaced(*case), best(*case)
    assert problem._instance.spacing is not None
    found = solve(problem)
    assert found.status == ("optimal" if truth > -np.inf else "infeasible")
    assert found.value == pytest.approx(truth, abs=1e-6)
    assert bound(problem).value >= truth - 1e-9


def test_sites_are_packed_when_a_greedy_choice_runs_out_of_room(unlisted):
    points = grid(40)
    found = solve(spaced(points, 16, 0.27), node_limit=0)
    assert len(found.selected) == 16 and pdist(points[found.selected]).min() >= 0.27


@pytest.mark.parametrize("seed", range(3))
def test_cores_find_the_optimum_under_a_budget(seed, monkeypatch):
    monkeypatch.setattr(cores.CoreParams, "many_variables", 10)
    points = np.random.default_rng(seed).random((30, 2))
    case = points, 4, 0, 1 + points.sum(axis=1), 7.0
    assert heuristic(spaced(*case)).value == pytest.approx(best(*case))


def test_a_free_size_is_searched_by_cores(monkeypatch):
    monkeypatch.setattr(cores.CoreParams, "many_slacks", 1)
    monkeypatch.setattr(cores.CoreParams, "slacks", 2)
    rng = np.random.default_rng(0)
    C, costs = 3 * matrix(rng.random((12, 2))), rng.integers(1, 6, 12)
    m = pyo.ConcreteModel()
    m.d = EntropyBlock(covariance=C, s=None)
    m.budget = pyo.Constraint(expr=sum(int(c) * m.d.x[i] for i, c in enumerate(costs)) <= 11)
    X = np.array(list(itertools.product((False, True), repeat=12)))
    truth = max(np.linalg.slogdet(C[np.ix_(x, x)])[1] for x in X[X @ costs <= 11])
    assert heuristic(m).value == pytest.approx(truth)
    assert solve(m).value == pytest.approx(truth)


@pytest.mark.parametrize("kind", ["kernel", "design"])
def test_a_bound_from_a_sample_is_the_bound_on_all(kind, monkeypatch):
    rng = np.random.default_rng(1)
    points, m = rng.random((400, 2)), pyo.ConcreteModel()
    if kind == "kernel":
        m.d, name = EntropyBlock(covariance=MODEL.covariance(points), s=6), "ddfact"
    else:
        m.d, name = DOptimalBlock(candidates=rng.normal(size=(400, 4)), s=6), "natural"
    m.budget = pyo.Constraint(expr=sum(c * m.d.x[i] for i, c in enumerate(points[:, 0])) <= 2)
    with monkeypatch.context() as patch:
        patch.setattr(working_set, "pays", lambda *_: False)
        whole = bound(m, name, "none")
    monkeypatch.setattr(working_set.WorkingSetParams, "sample_size", 50)
    found = bound(m, name, "none")
    assert found.value == pytest.approx(whole.value, abs=1e-4)
    top = linprog(-found.cut.slope, points.T[:1], [2], np.ones((1, 400)), [6], (0, 1))
    assert found.cut.constant - top.fun == pytest.approx(found.value, abs=1e-6)


def test_long_work_stops_only_under_a_limit_that_has_run_out():
    assert sum(limits_module.timely(range(10_000))) == 49_995_000
    with limits_module.Limits(deadline=time.monotonic() - 60).in_force():
        assert len(list(limits_module.timely(range(100)))) == 100
        limits_module.afford(1e6)
        for work in (
            lambda: list(limits_module.timely(range(10_000))),
            lambda: limits_module.afford(1e12),
        ):
            with pytest.raises(Overdue):
                work()


def test_a_large_model_is_not_read_after_its_time_is_up(monkeypatch):
    m = pyo.ConcreteModel()
    m.d = DOptimalBlock(candidates=np.random.default_rng(0).normal(size=(5000, 3)), s=4)
    monkeypatch.setattr(limits_module.LimitParams, "grace", 0.0)
    for function in (solve, heuristic, bound):
        assert "while the model was being read" in function(m, time_limit=0).message
    assert fix_variables(m, time_limit=0).status == "unknown"


def test_efficiency_is_the_gap_for_each_pick_or_parameter():
    found = solve(spaced(grid(12), 20, 0), node_limit=1)
    assert 0 < found.gap < np.inf and found.efficiency == pytest.approx(np.exp(-found.gap / 20))
    assert "fficiency" in str(found)
    assert pickle.loads(pickle.dumps(found)).efficiency == found.efficiency
    m = pyo.ConcreteModel()
    m.d = DOptimalBlock(candidates=np.random.default_rng(0).normal(size=(200, 9)), s=12)
    found = solve(m, node_limit=1)
    assert 0 < found.gap < np.inf and found.efficiency == pytest.approx(np.exp(-found.gap / 9))


def test_a_search_with_no_proof_in_sight_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(report.ReportParams, "long_seconds", 0.0)
    monkeypatch.setattr(report.ReportParams, "stalled_share", -1.0)
    monkeypatch.setattr(report.ReportParams, "far_factor", -1.0)
    with caplog.at_level(logging.INFO, "pyomo_mesp"):
        solve(spaced(grid(12), 20, 0), node_limit=3)
    assert sum("Ctrl-C" in message for message in caplog.messages) == 1


def with_budget(block, costs, most):
    m = pyo.ConcreteModel()
    m.d = block
    m.budget = pyo.Constraint(expr=costs @ np.array(list(m.d.x.values())) <= most)
    return m


def test_a_core_of_nearly_all_the_candidates():
    """The samples beyond the random part of the core are then empty."""
    instance = Problem(np.diag(np.arange(1.0, 307.0)), 3)._instance
    search = cores.CoreSearch(instance, np.full(306, -1, np.int8), np.random.default_rng(0))
    for count in range(1, 7):
        members = np.arange(count)
        core = search._core(members, members[:0], np.zeros(306), 6000, Limits())
        assert np.isin(members, core).all() and 300 + count <= len(core) <= 306


@pytest.mark.parametrize("targets", [None, [10, 11]])
def test_a_core_of_the_information_has_its_quick_gains(targets, monkeypatch):
    whole = information(matrix(np.random.default_rng(0).random((12, 2))), targets)
    core, members = np.array([0, 2, 3, 5, 6, 9]), np.array([4, 1])
    monkeypatch.setattr("pyomo_mesp.problem.gains._values_after_flips", None)
    swaps, steps = whole.among(core).swapping(members), whole.among(core).adding(3)
    swaps.swap(0, 5)
    steps.take(5)
    steps.take(1)
    before = whole.value(core[[5, 1]])
    assert swaps.value == pytest.approx(before, abs=1e-6)
    for j in (0, 2, 3, 4):
        added, swapped = whole.value(core[[5, 1, j]]) - before, whole.value(core[[5, j]]) - before
        assert steps.gains()[j] == pytest.approx(added, abs=1e-6)
        assert np.log(swaps.flips()[j]) == pytest.approx(added, abs=1e-6)
        assert np.log(swaps.ratios()[1, j]) == pytest.approx(swapped, abs=1e-6)


@pytest.mark.parametrize("unit", [1.0, 0.1, 1e6])
def test_a_budget_settles_the_slacks_that_it_cannot_replace(unit):
    costs = unit * np.array([0, 1, 1, 1, 2, 5, 5, 5])
    m = with_budget(EntropyBlock(covariance=np.e * np.eye(8), s=None), costs, 5 * unit)
    lower = prepare(open_target(m)[0], Limits()).program.lower
    assert lower[8:].tolist() == [1] * 3 + [0] * 5
    assert solve(m).selected == [0, 1, 2, 3, 4]


def test_a_rough_bound_on_a_large_design_keeps_to_a_working_set(monkeypatch):
    rng, orders, real = np.random.default_rng(0), [], newton.factorise
    m = with_budget(DOptimalBlock(candidates=rng.normal(size=(900, 3)), s=5), rng.random(900), 1)
    monkeypatch.setattr(newton, "factorise", lambda H: orders.append(len(H)) or real(H))
    found = rough_bound(prepare(open_target(m)[0], Limits()), np.inf, Limits())[0]
    assert max(orders) < 300
    assert found.bound == pytest.approx(bound(m).value, abs=0.05)


def test_a_newton_system_that_is_too_large_leaves_the_first_cut(monkeypatch):
    A = np.random.default_rng(0).normal(size=(20, 3))
    m = with_budget(DOptimalBlock(candidates=A, s=5), np.ones(20), 5)
    best = solve(m).value
    monkeypatch.setattr(newton, "CertificateParams", SimpleNamespace(max_dense_order=10))
    monkeypatch.setattr(newton, "factorise", None)
    assert best <= bound(m).value < np.inf


@pytest.mark.parametrize("total", [60.0, 1e3])
def test_a_wide_linear_program(total, monkeypatch):
    rng = np.random.default_rng(0)
    costs, slope = rng.integers(1, 10, (1, 50)) / 1.0, rng.random(50)
    region = Region.free(50, 20).with_rows(np.vstack((costs, -costs)), np.array([total, -total]))
    monkeypatch.setattr(linear.LinearParams, "most_columns", 10)
    top = linprog(-slope, None, None, [costs[0], np.ones(50)], [total, 20], (0, 1))
    found = linear.maximise(region, Cut(0.0, slope))
    assert found.bound == pytest.approx(-top.fun if top.success else -np.inf)


def test_a_greedy_choice_ends_at_once_when_time_is_up():
    variances = np.random.default_rng(0).permutation(600) + 1.0
    steps, first = Entropy(np.diag(variances)).adding(300), variances.argmin(keepdims=True)
    with Limits(deadline=-np.inf).in_force():
        taken = greedy(steps, 300, np.zeros(600), variances < 600, first)
    assert variances[taken].tolist() == [1, *range(599, 300, -1)]


def test_a_narrower_range_is_advised_only_if_it_would_do():
    many = MODEL.covariance(np.random.default_rng(0).random((6001, 2)))
    with pytest.raises(InvalidInputError, match="Give one size, or thin out"):
        pyo.ConcreteModel().d = EntropyBlock(covariance=many, s=(3, 4))
