"""The tree on linear programs, against brute force, with no other way to a proof."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import kernel
from steering import (
    use_methods,
)

from pyomo_mesp import DOptimalBlock, EntropyBlock, heuristic, solve
from pyomo_mesp.api.problem import open_target
from pyomo_mesp.constraints.duality import LinearProgram, Relaxed
from pyomo_mesp.constraints.master import prepare
from pyomo_mesp.criteria.design.runs import d_optimal
from pyomo_mesp.heuristics.schedule import Schedule
from pyomo_mesp.methods.tree.nodes import outer
from pyomo_mesp.problem.gains import StepsByValue, SwapsByValue
from pyomo_mesp.search import driver
from pyomo_mesp.support.limits import Limits

N = 11
X = np.array(list(itertools.product((0.0, 1.0), repeat=N)))


@pytest.fixture
def forced(monkeypatch):
    monkeypatch.setattr(outer, "suits", lambda _: True)
    monkeypatch.setattr(Schedule, "before_tree", lambda *_: True)
    monkeypatch.setattr(driver.DriverParams, "first_retry", np.inf)
    use_methods(monkeypatch)
    monkeypatch.setattr("pyomo_mesp.methods.tree.smooth_visits.SmoothVisits.visit", None)


def matrices(rng, n, m):
    """Of ranks 0 to 2, and of many sizes."""
    rows = rng.normal(size=(n, 2, m)) * np.exp(rng.normal(size=(n, 1, 1)))
    rows[:, 1] *= rng.random((n, 1)) < 0.4
    rows[-1] = 0.0
    return rows.mT @ rows


def information(F, prior):
    values = np.linalg.eigvalsh(np.tensordot(X, F, 1) + prior * np.eye(F.shape[1]))
    regular = values[:, 0] > 1e-12 * values[:, -1]
    return np.where(regular, np.log(np.maximum(values, 1e-300)).sum(axis=1), -np.inf)


def random_model(seed):
    """A model, and the objective at each row of X, which is -inf where that is not feasible."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    s = (int(rng.integers(4, 6)), None, (3, 7))[seed % 3]
    least, most = (0, N) if s is None else np.broadcast_to(s, 2)
    F, prior = matrices(rng, N, rng.integers(2, 5)), rng.choice([0.0, 1e-4, 0.3])
    # The first two candidates are twins in every other model.
    same = np.arange(N) * (np.arange(N) > seed % 2)
    m.d, value = DOptimalBlock(matrices=F[same], s=s, prior=prior), information(F[same], prior)
    x, ok = np.array(list(m.d.x.values())), (X.sum(axis=1) >= least) & (X.sum(axis=1) <= most)
    m.rows, planted = pyo.ConstraintList(), X[rng.choice(ok.nonzero()[0])]
    for k in range(rng.integers(2, 30)):
        row = (rng.integers(-2, 4, N) * (rng.random(N) < 0.4))[same]
        side, equal = row @ planted + rng.integers(-(k == 1), 6), k == 0 and seed % 7 == 0
        if row.any():
            m.rows.add(row @ x == row @ planted if equal else (row / 10) @ x <= side / 10)
            ok &= X @ row == row @ planted if equal else X @ row <= side
    m.kit, m.vans = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(domain=pyo.NonNegativeIntegers)
    needs = (rng.integers(0, 4, N) == np.arange(3)[:, None])[:, same].astype(float)
    for k, big in enumerate(rng.choice([3.0, 1e3, 1e9], 3)):
        m.rows.add(needs[k] @ x <= big * m.kit[k])
        ok &= X @ needs[k] <= big
    load, prices = rng.integers(1, 5, N)[same], rng.integers(1, 6, N)[same]
    m.rows.add(load @ x <= 4 * m.vans)
    cost = prices @ x + 3 * sum(m.kit.values()) + m.vans
    costs = X @ prices + 3 * (X @ needs.T > 0).sum(axis=1) + np.ceil(X @ load / 4)
    m.rows.add(cost <= (budget := int(rng.integers(18, 45))))
    ok &= (costs <= budget) & (value > -np.inf)
    goal, values, level = m.d.information, value, np.median(value[value > -np.inf]) - 1.0123
    if seed % 5 == 1:
        goal, values = 2 * goal - 0.3 * cost, 2 * value - 0.3 * costs
    elif seed % 5 == 2:
        m.rows.add(m.d.information >= level)
        goal, values, ok = -cost, -costs, ok & (value >= level)
    elif seed % 5 == 3:
        G, m.worst = matrices(rng, N, 2)[same], pyo.Var()
        m.e = DOptimalBlock(matrices=G, x=m.d.x, prior=0.1)
        m.rows.add(m.worst <= m.d.information)
        m.rows.add(m.worst <= m.e.information)
        goal, values = m.worst, np.minimum(value, information(G, 0.1))
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    return m, np.where(ok, values, -np.inf)


def check(found, values):
    assert found.certified and found.bound >= values.max() - 1e-8
    if values.max() == -np.inf:
        assert found.status == "infeasible"
    else:
        assert found.status == "optimal" and found.value == pytest.approx(values.max(), abs=2e-6)


@pytest.mark.parametrize("seed", range(60))
def test_random_models(seed, forced):
    model, values = random_model(seed)
    check(solve(model), values)


@pytest.mark.parametrize("seed", range(15))
def test_a_wide_gap_leaves_a_true_bound(seed, forced):
    model, values = random_model(seed)
    assert solve(model, gap=1.5).bound >= values.max() - 1e-8


@pytest.mark.parametrize("seed", range(15))
def test_node_by_node_through_a_checkpoint(seed, forced, tmp_path):
    model, values = random_model(seed)
    for count in range(1, 500):
        found = solve(model.clone(), node_limit=1, checkpoint=tmp_path / "search.npz")
        assert found.bound >= values.max() - 1e-8 and found.nodes <= count
        if found.status in ("optimal", "infeasible"):
            break
    check(found, values)


@pytest.mark.parametrize("fault", ["wrong", "silent"])
@pytest.mark.parametrize("seed", range(5))
def test_highs_is_not_trusted(seed, fault, forced, monkeypatch):
    class Faulty(LinearProgram):
        def _run(self, lower, upper):
            answer = super()._run(lower, upper)
            if answer.multipliers is None:
                return answer
            noise = rng.normal(1.0, 0.05, len(answer.multipliers))
            return answer._replace(multipliers=answer.multipliers * noise)

        def solve(self, lower, upper):
            fails = fault == "silent" and rng.random() < 0.5
            return Relaxed(np.inf, None) if fails else super().solve(lower, upper)

    rng, (model, values) = np.random.default_rng(seed), random_model(seed)
    monkeypatch.setattr(outer, "LinearProgram", Faulty)
    check(solve(model), values)


def test_any_criterion_with_cuts(forced):
    m, C = pyo.ConcreteModel(), kernel(N, 0)
    m.d = EntropyBlock(covariance=C, s=4)
    subsets = itertools.combinations(range(N), 4)
    check(solve(m), np.array([np.linalg.slogdet(C[np.ix_(k, k)])[1] for k in subsets]))


def spaced(m=3, rules=True):
    """Samples on a line, of which no two may be close."""
    model = pyo.ConcreteModel()
    model.d = DOptimalBlock(matrices=matrices(np.random.default_rng(4), 60, m), s=6, prior=1e-3)
    x, model.rows = list(model.d.x.values()), pyo.ConstraintList()
    for t in range(57 * rules):
        model.rows.add(sum(x[t : t + 4]) <= 1)
    return model


def test_it_is_chosen_for_few_parameters_and_many_rows():
    def suits(model):
        return outer.suits(prepare(open_target(model)[0], Limits()))

    assert suits(spaced()) and not suits(spaced(m=9)) and not suits(spaced(rules=False))


def test_it_agrees_with_newton_and_serves_the_heuristic(monkeypatch):
    linear, quick = solve(spaced()), heuristic(spaced())
    monkeypatch.setattr(outer, "suits", lambda _: False)
    assert linear.status == "optimal" and linear.value == pytest.approx(solve(spaced()).value)
    assert quick.value == pytest.approx(linear.value)


def test_workers(forced, monkeypatch):
    alone = solve(spaced(m=6))
    monkeypatch.setattr(driver.DriverParams, "opening_nodes", 0)
    with ThreadPoolExecutor(2) as pool:
        check(solve(spaced(m=6), executor=pool), np.array([alone.value]))


def test_an_interrupt_loses_nothing(forced, monkeypatch, tmp_path):
    best, calls, real = solve(spaced(m=6)).value, itertools.count(), LinearProgram.solve

    def interrupted(*arguments):
        if next(calls) == 20:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(LinearProgram, "solve", interrupted)
    found = solve(spaced(m=6), checkpoint=tmp_path / "search.npz")
    assert "interrupt" in found.message and found.bound >= best
    check(solve(spaced(m=6), checkpoint=tmp_path / "search.npz"), np.array([best]))


def test_the_gains_of_matrices():
    design = d_optimal(None, 0.1, matrices=matrices(np.random.default_rng(0), 9, 3)).padded(3)
    members, others = np.array([9, 0, 3, 8, 4, 10]), np.array([1, 2, 5, 6, 7, 11])
    fast, slow = design.swapping(members), SwapsByValue(design.value, 12, members)
    assert fast.ratios()[:, others] == pytest.approx(slow.ratios()[:, others], 1e-5)
    assert fast.flips() == pytest.approx(slow.flips(), 1e-5)
    for steps, start in ((design.adding(2), members[:0]), (design.dropping(2), np.arange(12))):
        plain = StepsByValue(design.value, 12, start)
        steps.take(0), plain.take(0)
        assert steps.gains()[1:] == pytest.approx(plain.gains()[1:], abs=1e-5)
