"""Designs whose repeats are held as counts, against brute force and against rounding."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mesp import (
    DOptimalBlock,
    InvalidInputError,
    VarianceBlock,
    bound,
    evaluate,
    fix_variables,
    heuristic,
    solve,
    sweep,
)
from pyomo_mesp.bounds.counts import CountBoundParams
from pyomo_mesp.constraints.counts import CountInstance
from pyomo_mesp.criteria.design.counted import CountedParams
from pyomo_mesp.modeling.reader import read_model
from pyomo_mesp.search.checkpoint import fingerprint
from pyomo_mesp.search.counts import CountSearchParams

COMPILED = True
N, S = 4, 24
COUNTS = np.array([x for x in itertools.product(range(S + 1), repeat=N) if sum(x) <= S])
FEATURES = ["plain", "caps", "budget", "equality", "bounds", "gains", "free", "opening"]
LEVELS = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=3)))
QUADRATIC = np.column_stack((np.ones(27), LEVELS, LEVELS**2, LEVELS * np.roll(LEVELS, 1, axis=1)))


@pytest.fixture
def on_counts(monkeypatch):
    """Small designs are held as counts too, and are searched window by window."""
    monkeypatch.setattr(CountedParams, "least_repeats", 1)
    monkeypatch.setattr(CountBoundParams, "least_runs", 1)
    monkeypatch.setattr(CountSearchParams, "small", 0)


def case(feature, variance, seed=0):
    """A model that is maximised, and the objective of each row of COUNTS: -inf if infeasible."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(N, 3))
    limits = np.array([S, 5, 9, S]) if feature == "caps" else np.full(N, S)
    given = {"candidates": A, "repeats": limits, "s": (3, S) if feature == "free" else S}
    m = pyo.ConcreteModel()
    m.d = VarianceBlock(**given) if variance else DOptimalBlock(**given)
    m.rules = pyo.ConstraintList()
    x = np.array(list(m.d.x.values()))
    ok = (COUNTS > 0).sum(axis=1) >= 3
    ok &= (limits >= COUNTS).all(axis=1) & ((COUNTS.sum(axis=1) == S) | (feature == "free"))
    M = (A.T * COUNTS[ok, None]) @ A
    values = np.full(len(COUNTS), -np.inf)
    values[ok] = np.linalg.slogdet(M)[1]
    if variance:
        values[ok] = -np.einsum("ij,kjl,il->k", A, np.linalg.inv(M), A) / N
    goal = -m.d.variance if variance else m.d.information
    scale = 0.05 if variance else 1.0
    cost = np.array([0.7, 0.1, 0.4, 0.3])
    if feature == "budget":
        m.rules.add(cost @ x <= 6.6)
        values[COUNTS @ [7, 1, 4, 3] > 66] = -np.inf
    if feature == "equality":
        m.rules.add(3 * x[0] - 7 * x[1] == 1)
        values[COUNTS @ [3, -7, 0, 0] != 1] = -np.inf
    if feature == "bounds":
        x[0].fix(2)
        x[1].setlb(11)
        values[(COUNTS[:, 0] != 2) | (COUNTS[:, 1] < 11)] = -np.inf
    if feature in ("gains", "free"):
        goal -= 0.6 * scale * cost @ x
        values -= 0.6 * scale * COUNTS @ cost
    if feature == "opening":
        m.open = pyo.Var(range(N), domain=pyo.Binary)
        for count, opened in zip(x, m.open.values(), strict=True):
            m.rules.add(count <= S * opened)
            goal -= 0.3 * scale * opened
        values -= 0.3 * scale * (COUNTS > 0).sum(axis=1)
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    return m, values


def value_of(selected, values):
    return values[(np.bincount(selected, minlength=N) == COUNTS).all(axis=1)].item()


@pytest.mark.parametrize("variance", [False, True])
@pytest.mark.parametrize("feature", FEATURES)
def test_every_function_against_brute_force(on_counts, feature, variance):
    m, values = case(feature, variance, seed=len(feature))
    best = values.max()
    assert isinstance(read_model(m, counts=True).instance, CountInstance)
    found = solve(m)
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=2e-6)
    assert value_of(found.selected, values) == pytest.approx(found.value, abs=1e-9)
    assert all(step.bound >= best - 1e-9 for step in found.history)
    quick = heuristic(m)
    assert value_of(quick.selected, values) == pytest.approx(quick.value) and quick.bound >= best
    relaxed = bound(m)
    assert relaxed.status == "optimal" and best <= relaxed.value
    assert relaxed.value == pytest.approx(bound(m, solver="newton").value, abs=1e-5) or m.component(
        "open"
    )
    judged = evaluate(m, found)
    assert judged.feasible and judged.value == pytest.approx(found.value)
    assert set(fix_variables(m).zeros).isdisjoint(found.selected)


@pytest.mark.parametrize("feature", ["budget", "bounds", "free", "opening"])
def test_the_plug_in_loads_counts_and_starts_from_them(on_counts, feature):
    m, values = case(feature, False)
    pyo.SolverFactory("mesp").solve(m)
    assert pyo.value(m.goal) == pytest.approx(values.max(), abs=2e-6)
    again = pyo.SolverFactory("mesp").solve(m, options={"node_limit": 0, "heuristics": False})
    assert again.problem.lower_bound == pytest.approx(values.max(), abs=2e-6)


def test_a_start_is_kept_or_its_fault_is_named(on_counts):
    m, values = case("budget", False)
    good = [0] * 2 + [1] * 20 + [2] * 2
    assert solve(m, start=good, time_limit=0).value >= value_of(good, values) - 1e-9
    assert "rules[1]" in solve(m, start=[0] * 20 + [1, 1, 2, 2]).message
    assert evaluate(m, [0] * 20 + [1, 2, 3]).broken == ("rules[1]", "size")


@pytest.mark.parametrize("feature", FEATURES)
def test_the_whole_window_is_the_problem_that_earlier_checkpoints_had(on_counts, feature):
    m, _ = case(feature, True)
    whole = read_model(m, counts=True).instance.on_copies()
    assert fingerprint(whole) == fingerprint(read_model(m).instance)


def test_a_checkpoint_resumes(on_counts, tmp_path):
    m, values = case("gains", False)
    for _ in range(200):
        found = solve(m, checkpoint=tmp_path / "run", node_limit=3)
        assert found.bound >= values.max() - 1e-9
        if found.status == "optimal":
            break
    assert found.value == pytest.approx(values.max(), abs=2e-6) and (tmp_path / "run").exists()


@pytest.mark.parametrize("row", [lambda x: x[0] + x[1] >= S + 1, lambda x: 2 * x[0] == 7])
def test_infeasible_counts(on_counts, row):
    m, _ = case("plain", False)
    m.rule = pyo.Constraint(expr=row(m.d.x))
    found = solve(m)
    assert found.status == "infeasible" and "rule" in found.conflict


def test_a_nonlinear_constraint_falls_back_on_copies(on_counts):
    m = replicates(4, candidates=np.eye(2))
    m.rule = pyo.Constraint(expr=m.d.x[0] * m.d.x[1] <= 3)
    assert solve(m).value == pytest.approx(np.log(3))


def replicates(s, block=DOptimalBlock, **arguments):
    m = pyo.ConcreteModel()
    m.d = block(**{"candidates": QUADRATIC, "s": s, "repeats": s} | arguments)
    return m


@pytest.mark.parametrize("block", [DOptimalBlock, VarianceBlock])
@pytest.mark.parametrize("s", [1000, 100_000])
def test_many_replicates_are_efficient_in_little_work(s, block):
    m = pickle.loads(pickle.dumps(replicates(s, block)))
    found = solve(m, work_limit=0.1)
    assert found.efficiency > 0.999 and len(found.selected) == s
    M = QUADRATIC[found.selected].T @ QUADRATIC[found.selected]
    variances = np.vecdot(QUADRATIC @ np.linalg.inv(M), QUADRATIC)
    if block is DOptimalBlock:
        # The equivalence theorem of Kiefer and Wolfowitz certifies the design independently.
        assert found.value == pytest.approx(np.linalg.slogdet(M)[1])
        assert s * variances.max() < 10.2
    else:
        assert found.value == pytest.approx(variances.mean())


def test_a_budget_s_shadow_price_and_a_sweep():
    def model(budget):
        m = replicates(500)
        m.budget = pyo.Constraint(expr=np.abs(LEVELS).sum(axis=1) @ list(m.d.x.values()) <= budget)
        return m

    slope = (bound(model(901)).value - bound(model(899)).value) / 2
    assert bound(model(900)).duals["budget"] == pytest.approx(slope, rel=1e-3)
    table = sweep(model(900), [400, 450])
    assert (table["gap"] < 0.01).all() and list(map(len, table["selected"])) == [400, 450]


def test_many_candidates_with_many_replicates():
    A = np.vander(np.linspace(-1, 1, 2001), 4)
    found = heuristic(replicates(4000, candidates=A))
    # A cubic's optimal design has equal shares at -1, 1 and the points +-1 / sqrt(5).
    best = np.vander([-1, -(0.2**0.5), 0.2**0.5, 1], 4)
    assert found.value == pytest.approx(np.linalg.slogdet(1000 * best.T @ best)[1], abs=1e-5)


def test_what_needs_a_variable_for_each_repeat_is_refused_when_they_are_too_many(tmp_path):
    m = replicates(1_000_000)
    with pytest.raises(InvalidInputError, match="Lower repeats"):
        solve(m, relaxation="linx")
    with pytest.raises(InvalidInputError, match="checkpoint"):
        solve(m, checkpoint=tmp_path / "run")


def test_repeats_beyond_the_size_get_no_variables(monkeypatch):
    widest = []
    window = CountInstance.window
    monkeypatch.setattr(
        CountInstance, "window", lambda *given: widest.append(given[2].max()) or window(*given)
    )
    m = replicates(6, candidates=np.vander(np.linspace(-1, 1, 5), 3), repeats=100_000)
    assert solve(m).value == pytest.approx(np.log(32))
    assert bound(m).value == pytest.approx(np.log(32), abs=1e-5)
    assert sweep(m, [3, 6, 600])["value"].tolist() == pytest.approx(np.log([4, 32, 32e6]))
    assert max(widest[:4]) == 7 and max(widest) < 600


def test_a_lower_bound_above_the_size_conflicts_with_it():
    m = replicates(6, candidates=np.ones((2, 1)), repeats=600)
    m.d.x[0].setlb(7)
    assert solve(m).status == bound(m).status == "infeasible"
    m.d.x[0].setlb(0)
    m.many = pyo.Constraint(expr=m.d.x[0] >= 50)
    assert set(solve(m).conflict) == {"many", "d.cardinality"}
    assert "d.cardinality" in bound(m).message


def test_a_poor_start_does_not_spoil_the_design():
    m = replicates(100_000)
    found = solve(m, start=list(range(20)) * 5000, work_limit=0.1)
    assert found.efficiency > 0.999 and type(found.bound) is float


def test_counts_that_need_a_fractional_switch_still_give_a_design():
    runs = np.random.default_rng(0).normal(size=(3, 3))
    m = pyo.ConcreteModel()
    m.d = VarianceBlock(candidates=runs, targets="parameters", s=67, repeats=400)
    m.on = pyo.Var(domain=pyo.Binary)
    m.least = pyo.Constraint(expr=35 * m.on <= m.d.x[0])
    m.most = pyo.Constraint(expr=m.d.x[0] <= 100 * m.on)
    squares = (np.linalg.inv(runs) ** 2).sum(axis=0)
    best = min(
        squares @ (1 / np.array([a, b, 67 - a - b])) / 3
        for a in range(35, 66)
        for b in range(1, 67 - a)
    )
    assert heuristic(m, work_limit=0.3).value < 1.05 * best
    assert solve(m).value == pytest.approx(best, rel=2e-6)
