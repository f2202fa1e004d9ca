"""``solve``, ``heuristic`` and ``fix_variables`` against brute force."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import FEATURES, KINDS, awkward, entropies, kernel, optimum, random_model, random_rows
from pyomo.gdp import Disjunction
from reference import APPENDIX, brute_force, ldet, random_covariance, subsets

from pyomo_mesp import InvalidInputError, Problem, fix_variables, heuristic, solve
from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.methods.tree.nodes import choice
from pyomo_mesp.support.errors import DomainError


@pytest.fixture
def deep(monkeypatch):
    """No enumeration, so that small problems exercise the bounds all the way down."""
    monkeypatch.setattr("pyomo_mesp.methods.tree.nodes.tiny.is_tiny", lambda region: False)


def row_of(X, selected):
    return int(np.flatnonzero(X[:, selected].all(axis=1))[0])


def awkward_problem(kind, seed):
    C, largest = awkward(kind, seed, n=10)
    s = (largest // 2 + 1, largest, 2, 1)[seed % 4]
    A, b = random_rows(10, s, seed, count=3 * (seed % 2 == 0))
    X, values = entropies(C, s)
    return Problem(C, s, A, b), X, np.where((b >= X @ A.T).all(axis=1), values, -np.inf)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_matrices(kind, seed, request):
    problem, X, values = awkward_problem(kind, seed)
    # No double-precision determinant of these kernels is any closer.
    close = 1e-3 if kind == "kernel" else 1e-6
    for heuristics in (True, False):
        found = solve(problem, heuristics=heuristics)
        assert found.status == "optimal" and 0 <= found.gap <= 1e-6
        assert found.value == pytest.approx(values.max(), abs=close)
        assert values[row_of(X, found.selected)] == pytest.approx(values.max(), abs=close)
        request.getfixturevalue("deep")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_fixing_keeps_every_optimum(kind, seed):
    problem, X, values = awkward_problem(kind, seed)
    optima = X[values >= values.max() - 1e-9]
    for scaling, probing in (("ordinary", False), ("generalized", True), ("double", True)):
        found = fix_variables(problem, scaling, probing=probing)
        assert optima[:, found.ones].all() and not optima[:, found.zeros].any()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("feature", FEATURES)
def test_models(feature, seed, request):
    model, X, values = random_model(feature, seed)
    best, sign = optimum(values, feature)
    if seed % 2:
        request.getfixturevalue("deep")
    found, quick = solve(model, heuristics=seed == 0), heuristic(model)
    if not np.isfinite(best):
        assert found.status == quick.status == fix_variables(model).status == "infeasible"
        assert found.value == best and found.selected == []
        return
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=1e-6)
    assert sign * found.bound >= sign * best - 1e-9
    for solution in (found, quick):
        assert values[row_of(X, solution.selected)] == pytest.approx(solution.value, abs=1e-6)
    assert sign * quick.bound >= sign * best - 1e-9
    if seed < 2:
        fixed, optima = fix_variables(model), X[np.abs(values - best) < 1e-9]
        assert optima[:, fixed.ones].all() and not optima[:, fixed.zeros].any()


def all_values(C, s):
    picks = np.array(list(itertools.combinations(range(len(C)), s)))
    return picks, np.linalg.slogdet(C[picks[:, :, None], picks[:, None]])[1]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["linx", "ddfact", "augmented", "augmented-comp"])
def test_a_real_tree_on_each_relaxation(name, seed, monkeypatch, deep):
    monkeypatch.setattr(
        "pyomo_mesp.methods.tree.smooth_visits.competitors", lambda *_: [METHODS[name]]
    )
    C, s = kernel(17, seed), 6 + seed
    A, b = random_rows(17, s, seed, count=3 * (seed % 2))
    picks, values = all_values(C, s)
    best = values[(A[:, picks].sum(axis=2) <= b[:, None]).all(axis=0)].max()
    found = solve(Problem(C, s, A, b), heuristics=False)
    assert found.status == "optimal" and found.nodes > 1
    assert found.value == pytest.approx(best, abs=1e-9)


def test_numerical_failures_never_prune(monkeypatch, deep):
    relax, calls = choice.relax, itertools.count()

    def flaky(*arguments):
        if next(calls) % 3 == 0:
            raise DomainError("injected")
        return relax(*arguments)

    monkeypatch.setattr(choice, "relax", flaky)
    C = kernel(13, 1)
    found = solve(Problem(C, 5), heuristics=False)
    assert next(calls) > 3 and found.status == "optimal"
    assert found.value == pytest.approx(all_values(C, 5)[1].max(), abs=1e-9)


@pytest.mark.parametrize("nugget", [0.0, 0.05])
def test_copies_do_not_blow_the_tree_up(nugget):
    C = kernel(14, 2)
    copies = np.repeat(np.arange(14), 4)
    found = solve(Problem(C[np.ix_(copies, copies)] + nugget * np.eye(56), 6))
    assert found.status == "optimal" and found.nodes < 1500
    assert found.value == pytest.approx(all_values(C + nugget * np.eye(14), 6)[1].max(), abs=1e-9)


def test_constraints_that_only_singular_subsets_meet():
    C, _ = awkward("zero-rows", 0)
    found = solve(Problem(C, 3, [[0, -1, 0, 0, -1, 0, 0, 0, 0]], [-1]))
    assert found.status == "infeasible" and found.value == -np.inf


@pytest.mark.parametrize("heuristics", [True, False])
def test_infeasible_only_in_integers(heuristics):
    rows = np.array([[2, 2, 2, 4, 4, 0, 0, 0]])
    problem = Problem(random_covariance(8, 0), 4, np.vstack((rows, -rows)), [5, -5])
    assert solve(problem, heuristics=heuristics).status == "infeasible"


def test_a_row_that_is_tight_only_on_paper():
    C = np.diag([5.0, 4.0, 1.0, 1.0])
    assert solve(Problem(C, 2, [[0.1, 0.2, 0, 0]], [0.3])).selected == [0, 1]
    assert solve(Problem(C, 2, [[0.1, 0.2, 0, 0]], [0.3 - 1e-8])).value == pytest.approx(np.log(5))


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_disjunctions(transformation):
    C = random_covariance(12, 3)
    model = Problem(C, 5).to_pyomo()
    x = list(model.design.x.values())
    model.either = Disjunction(expr=[[sum(x[:6]) >= 5], [sum(x[:6]) <= 0], [sum(x[::2]) == 5]])
    pyo.TransformationFactory(transformation).apply_to(model)
    best = brute_force(C, 5, lambda z: z[:6].sum() in (0, 5) or z[::2].sum() == 5)
    found = solve(model, heuristics=False)
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=1e-6)


def test_products_of_other_binaries_are_exact():
    C = random_covariance(7, 1)
    model = Problem(C, 3).to_pyomo()
    model.y = pyo.Var(range(2), domain=pyo.Binary)
    model.permit = pyo.Constraint(
        expr=model.design.x[1] + model.design.x[4] <= 2 * model.y[0] * model.y[1]
    )
    model.objective.expr -= 0.1 * model.y[0] + 0.2 * model.y[1]
    found = solve(model)
    assert found.status == "optimal"
    assert found.value == pytest.approx(brute_force(C, 3, gain=lambda z: -0.3 * max(z[1], z[4])))


def test_a_nonconvex_continuous_row_is_solved_by_splitting_its_range():
    model = Problem(random_covariance(7, 1), 3).to_pyomo()
    model.y = pyo.Var(bounds=(-1, 2))
    model.ring = pyo.Constraint(expr=model.y**2 >= 1 + model.design.x[0])
    model.objective.expr -= 0.1 * model.y
    model.y.setlb(-0.5)
    found = solve(model)
    best = brute_force(random_covariance(7, 1), 3, gain=lambda z: -0.1 * np.sqrt(1 + z[0]))
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=1e-6)
    assert found.bound >= best - 1e-7


def test_a_nonconvex_row_in_many_variables_is_never_called_optimal():
    model = Problem(random_covariance(7, 1), 3).to_pyomo()
    model.y = pyo.Var(range(8), bounds=(-0.5, 2))
    model.ring = pyo.Constraint(expr=sum(y**2 for y in model.y.values()) >= 3 + model.design.x[0])
    model.objective.expr -= 0.1 * sum(model.y.values())
    found = solve(model)
    # Seven are at their lower bound, and the last makes up the rest.
    best = brute_force(random_covariance(7, 1), 3, gain=lambda z: 0.35 - 0.1 * np.sqrt(1.25 + z[0]))
    assert found.status in ("feasible", "unknown") and "ring" in found.message
    assert found.bound >= best >= found.value - 1e-6


@pytest.fixture(scope="module")
def long_search():
    """A problem that takes hundreds of nodes, and its optimum."""
    problem = Problem(kernel(40, 0), 14)
    return problem, solve(problem).value


def test_limits_return_a_valid_bound_that_improves(long_search, steady_clock):
    problem, best = long_search
    bounds = []
    for limit in (0, 1, 40):
        found = solve(problem, node_limit=limit)
        assert found.status == "feasible" and found.nodes == limit and "node limit" in found.message
        assert found.value <= best + 1e-9 <= found.bound
        bounds.append(found.bound)
    assert bounds[0] > bounds[1] > bounds[2]
    history = [entry.bound for entry in found.history]
    assert history == sorted(history, reverse=True)
    hurried = solve(problem, time_limit=0)
    assert hurried.status == "feasible" and best <= hurried.bound < np.inf
    loose = solve(problem, gap=0.5)
    assert loose.status == "optimal" and loose.gap <= 0.5 and loose.bound >= best


@pytest.mark.parametrize("after", [0, 3, 25])
def test_ctrl_c_returns_the_incumbent(after, long_search, monkeypatch):
    problem, best = long_search
    relax, calls = choice.relax, itertools.count()

    def interrupted(*arguments):
        if next(calls) == after:
            raise KeyboardInterrupt
        return relax(*arguments)

    monkeypatch.setattr(choice, "relax", interrupted)
    found = solve(problem)
    assert found.status == "feasible" and "interrupt" in found.message
    assert found.value <= best + 1e-9 <= found.bound


def test_open_nodes_are_bounded(long_search, monkeypatch):
    from pyomo_mesp.methods import frontier

    problem, best = long_search
    sizes, replace = [], frontier.Frontier.replace
    monkeypatch.setattr(frontier.MemoryParams, "nodes", 5000 / 4e9)
    monkeypatch.setattr(
        frontier.Frontier,
        "replace",
        lambda self, *given: (replace(self, *given), sizes.append(len(self))),
    )
    assert solve(problem).value == pytest.approx(best, abs=1e-9)
    assert max(sizes) <= 5 + 40


def test_labels_a_start_and_the_report():
    frame = pd.DataFrame(APPENDIX, list("abcd"), list("abcd"))
    found = solve(Problem(frame, 2), start=["b", "d"], node_limit=0, heuristics=False)
    assert found.selected == ["b", "d"] and found.status == "feasible"
    assert "within a factor of" in str(found) and "<td" in found._repr_html_()
    assert solve(Problem(frame, 2)).selected == ["a", "c"]


def test_the_heuristic_is_repeatable():
    problem = Problem(kernel(60, 5), 20, *random_rows(60, 20, 5))
    assert heuristic(problem, seed=3).selected == heuristic(problem, seed=3).selected


@pytest.mark.parametrize("seed", range(3))
def test_the_heuristic_finds_a_needle(seed):
    rng = np.random.default_rng(seed)
    A, needle = rng.integers(0, 30, (3, 20)), rng.permutation(20) < 8
    problem = Problem(kernel(20, seed), 8, np.vstack((A, -A)), np.append(A @ needle, -A @ needle))
    assert (A[:, heuristic(problem).selected].sum(axis=1) == A @ needle).all()


def test_fixings_apply_to_a_model():
    frame = pd.DataFrame(APPENDIX, list("abcd"), list("abcd"))
    model = Problem(frame, 2).to_pyomo()
    found = fix_variables(model, incumbent=ldet(APPENDIX, subsets(4, 2)[1]))
    assert (found.ones, found.zeros, found.status) == (["a", "c"], ["b", "d"], "optimal")
    assert not model.design.x["a"].fixed
    found.apply(model)
    assert [(v.fixed, v.value) for v in model.design.x.values()] == [(True, 1), (True, 0)] * 2


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda p: fix_variables(p, incumbent=10.0), "attains"),
        (lambda p: fix_variables(p, incumbent=[0, 9]), "not among the labels"),
        (lambda p: solve(p, start=[0]), "s = 2"),
        (lambda p: solve(p, gap=-1), "gap"),
        (lambda p: solve(p, workers=0), "workers"),
        (lambda p: solve(p, executor="dask"), "executor"),
        (lambda p: solve(APPENDIX), "Problem"),
        (lambda p: heuristic(p, seed="a"), "seed"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(InvalidInputError, match=cause):
        call(Problem(APPENDIX, 2))
