"""``bound`` against the paper's example, exact brute force, and bad input."""

import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import FEATURES, KINDS, SINGULAR, awkward, entropies, optimum, random_model, random_rows
from reference import APPENDIX, brute_force, cut_slack, random_covariance

from pyomo_mesp import InvalidInputError, LinxGreyBox, Problem, bound
from pyomo_mesp.bounds.smooth import SCIPY_SOLVERS

SOLVERS = ["newton", "cyipopt", "slsqp", "trust-constr"]
BOUNDS = ["linx", "ddfact", "augmented", "ddfact-comp", "augmented-comp"]


@pytest.mark.parametrize("solver, method", [("auto", "auto"), *((s, "resolve") for s in SOLVERS)])
def test_appendix(solver, method):
    problem = Problem(APPENDIX, 2)
    ordinary = bound(problem, scaling="ordinary", solver=solver, method=method)
    general = bound(problem.to_pyomo(), solver=solver, method=method)
    assert ordinary.value == pytest.approx(3.0210, abs=6e-5)
    assert ordinary.scale**2 == pytest.approx(0.0963, abs=1e-3)
    assert general.value == pytest.approx(3.0146, abs=6e-5)
    assert general.x == pytest.approx([1, 0.1850, 0.7319, 0.0831], abs=1e-2)
    assert general.certified and general.status == ordinary.status == "optimal"
    values = [step.value for step in general.history]
    assert values == sorted(values, reverse=True) and values[-1] == general.value


def test_a_given_scaling_is_held():
    scale = [0.1215, 0.3306, 0.3358, 0.2839]
    found = bound(Problem(APPENDIX, 2), scaling=scale)
    assert found.value == pytest.approx(3.0146, abs=1e-4)
    assert found.scale == pytest.approx(scale)


@pytest.mark.parametrize("name", BOUNDS)
@pytest.mark.parametrize("scaling", ["ordinary", "generalized"])
def test_the_returned_scale_reproduces_the_bound(name, scaling):
    problem = Problem(random_covariance(9, 1), 4, *random_rows(9, 4, 1))
    found = bound(problem, name, scaling)
    assert bound(problem, name, found.scale).value == pytest.approx(found.value, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_never_below_exact_brute_force(kind, seed):
    C, largest = awkward(kind, seed)
    s = (1, largest, largest // 2 + 1)[seed]
    X, values = entropies(C, s)
    A, b = random_rows(len(C), s, seed) if seed == 2 else (np.zeros((0, len(C))), np.zeros(0))
    best, problem = values[(b >= X @ A.T).all(axis=1)].max(), Problem(C, s, A, b)
    for name in BOUNDS[: 3 if kind in SINGULAR else 5]:
        previous = np.inf
        for scaling in ["none", "ordinary", "generalized"] + ["double"] * (name == "linx"):
            for limit in (0, 2, None):
                found = bound(problem, name, scaling, max_iter=limit)
                assert found.certified and found.value >= best, (name, scaling, limit)
                assert (found.cut.constant + X @ found.cut.slope >= values).all()
            slack = 1e-2 if kind == "kernel" else 2e-6
            assert found.value <= previous + slack, (name, scaling)
            assert found.status == "optimal" or kind == "kernel", (name, scaling)
            previous = found.value


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("feature", FEATURES)
def test_models(feature, seed):
    model, _, values = random_model(feature, seed)
    best, sign = optimum(values, feature)
    for name, limit in (("linx", None), ("ddfact", None), ("best", None), ("linx", 1)):
        found = bound(model, name, max_iter=limit)
        assert found.certified and sign * found.value >= sign * best
        assert np.isfinite(found.value) or not np.isfinite(best)
        if limit is None and not model.rules and feature != "fixed":
            assert found.status == "optimal"


@pytest.mark.parametrize("feature", ["equality", "fixed", "minimise", "continuous", "free", "exp"])
def test_solvers_agree(feature):
    model, _, _ = random_model(feature, 1)
    expected = bound(model, scaling="ordinary")
    assert expected.status == "optimal"
    for solver in SOLVERS:
        found = bound(model, scaling="ordinary", solver=solver, method="resolve")
        assert found.value == pytest.approx(expected.value, abs=2e-5), solver


def test_a_convex_row_is_enforced_as_its_linear_equivalent():
    C, w = random_covariance(10, 3), np.linspace(1, 3, 10)
    model = Problem(C, 4).to_pyomo()
    model.row = pyo.Constraint(expr=pyo.exp(w @ list(model.design.x.values())) <= np.exp(6))
    assert bound(model).value == pytest.approx(bound(Problem(C, 4, [w], [6])).value, abs=1e-5)


@pytest.mark.parametrize("name", [*BOUNDS, "best"])
def test_no_interior_and_a_single_point(name):
    C = random_covariance(7, 2)
    single = Problem(C, 3, [[-1, -1, -1, 0, 0, 0, 0]], [-3])
    found = bound(single, name)
    assert found.value == pytest.approx(np.linalg.slogdet(C[:3, :3])[1], abs=1e-5)
    flat = Problem(C, 3, [[1, 1, 1, 0, 0, 0, 0], [-1, -1, -1, 0, 0, 0, 0]], [1, -1])
    found = bound(flat, name)
    assert found.status == "optimal" and found.x[:3].sum() == pytest.approx(1, abs=1e-6)
    assert found.value >= brute_force(C, 3, lambda x: x[:3].sum() == 1)


def test_every_variable_fixed():
    model = Problem(APPENDIX, 2).to_pyomo()
    model.design.x[0].fix(1)
    model.design.x[3].fix(1)
    assert bound(model).value == pytest.approx(np.log(5.69 * 3.13 - 0.61**2), abs=1e-9)


def test_infeasible_is_a_status():
    found = bound(Problem(APPENDIX, 2, [[1, 1, 1, 0]], [0.5]))
    assert found.status == "infeasible" and found.value == -np.inf


def test_an_unbounded_objective_is_refused():
    model = Problem(APPENDIX, 2).to_pyomo()
    model.bonus = pyo.Var()
    model.objective.expr += model.bonus
    with pytest.raises(InvalidInputError, match="unbounded.*bonus"):
        bound(model)


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("rank", [None, 40])
def test_the_working_set_matches_the_dense_solve(constrained, rank, monkeypatch):
    C = random_covariance(160, 4, rank)
    rows = random_rows(160, 8, 4) if constrained else ()
    found = [bound(Problem(C, 8, *rows), "ddfact", k) for k in ("none", "generalized")]
    monkeypatch.setattr("pyomo_mesp.bounds.working_set.pays", lambda n, s: False)
    for sparse, scaling in zip(found, ("none", "generalized"), strict=True):
        assert sparse.status == "optimal"
        dense = bound(Problem(C, 8, *rows), "ddfact", scaling)
        assert sparse.value == pytest.approx(dense.value, abs=2e-6)


@pytest.mark.parametrize("kind", ["plain", "duplicates", "graded", "zero-rows"])
def test_the_working_set_cut_holds_outside_the_set(kind, monkeypatch):
    monkeypatch.setattr("pyomo_mesp.bounds.working_set.pays", lambda n, s: True)
    C, _ = awkward(kind, 0, n=16)
    for limit in (0, 3, None):
        found = bound(Problem(C, 3, *random_rows(16, 3, 0)), "ddfact", max_iter=limit)
        assert cut_slack(C, 3, found.cut) >= 0


@pytest.mark.parametrize(
    "names", [["linx", "ddfact"], ["ddfact", "ddfact-comp"], ["linx", "augmented"], ["linx", "bqp"]]
)
def test_a_mix_is_valid_and_no_worse_than_its_parts(names):
    C, (A, b) = random_covariance(9, 7), random_rows(9, 4, 7)
    problem = Problem(C, 4, A, b)
    found = bound(problem, names)
    assert cut_slack(C, 4, found.cut) >= 0
    assert found.value >= brute_force(C, 4, lambda x: (A @ x <= b).all())
    assert found.value <= min(bound(problem, name).value for name in names) + 2e-6
    assert list(found.weights) == names and sum(found.weights.values()) == pytest.approx(1)


def test_a_mix_on_another_solver():
    problem, names = Problem(random_covariance(8, 3), 4), ["ddfact", "ddfact-comp"]
    expected = bound(problem, names, "none").value
    assert bound(problem, names, "none", solver="slsqp").value == pytest.approx(expected, abs=1e-4)


def test_a_users_grey_box_is_not_certified():
    class Own(LinxGreyBox):
        pass

    assert bound(Problem(APPENDIX, 2), LinxGreyBox(APPENDIX, 2)).certified
    own = Own(APPENDIX, 2, scale=0.3103)
    found = bound(Problem(APPENDIX, 2), own, own.scale)
    assert not found.certified and "concave" in found.message
    assert found.value == pytest.approx(3.0210, abs=1e-4)


@pytest.mark.parametrize("solver", ["auto", "cyipopt"])
def test_the_model_is_left_as_it_was_even_after_an_interrupt(solver, monkeypatch):
    model, _, values = random_model("continuous", 0)

    def state():
        model.pprint(text := io.StringIO())
        return text.getvalue()

    def interrupt(*_):
        raise KeyboardInterrupt

    before = state()
    bound(model, scaling="ordinary", solver=solver)
    monkeypatch.setattr("pyomo_mesp.relaxations.linx.LinxPoint.curvature", interrupt)
    stopped = bound(model, solver=solver)
    assert stopped.status == "feasible" and "interrupt" in stopped.message
    assert np.nanmax(values) <= stopped.value < np.inf
    assert state() == before


def test_a_failing_solver_still_leaves_a_valid_bound(monkeypatch):
    monkeypatch.setitem(SCIPY_SOLVERS, "slsqp", lambda nlp, _: nlp.z * 0 + 1)
    found = bound(Problem(APPENDIX, 2), solver="slsqp")
    assert found.status == "feasible" and found.value >= 3.0079


def test_a_time_limit_of_zero(steady_clock):
    found = bound(Problem(APPENDIX, 2), time_limit=0)
    assert found.status == "feasible" and found.certified and 3.0146 < found.value < np.inf


def test_labelled_constraints_are_matched_by_label():
    frame = pd.DataFrame(APPENDIX, list("abcd"), list("abcd"))
    A = pd.DataFrame([[0, 1, 0, 1]], columns=list("dcba"))
    assert Problem(frame, 2, A, [1]).A.tolist() == [[1, 0, 1, 0]]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ((np.full((3, 3), np.nan), 1), "NaN"),
        ((np.diag([1, np.inf, 1]), 1), "finite"),
        ((np.ones((2, 3)), 1), "square"),
        (([[2, 1], [0, 2]], 1), "not symmetric"),
        (([[1, 2], [2, 1]], 1), "positive semidefinite"),
        ((np.diag([1e5, 1e-5, -1e-5]), 1), "positive semidefinite"),
        ((np.eye(3) * 1j, 1), "real"),
        ((np.eye(3), 0), "out of range"),
        ((np.eye(3), 4), "out of range"),
        ((np.eye(3), 1.5), "whole"),
        ((np.ones((3, 3)), 2), "rank"),
        ((np.zeros((3, 3)), 1), "rank"),
        ((random_covariance(40, 0, rank=7), 8), "rank of the covariance, 7"),
        ((np.eye(3), 1, [[1, 1]], [1]), "one column for each"),
        ((np.eye(3), 1, [[1, 1, 1]], [1, 2]), "one entry for each"),
        ((np.eye(3), 1, [[1, 1, 1]]), "both"),
        ((np.eye(3), 1, [[1, np.nan, 1]], [1]), "NaN"),
        ((np.eye(2), 1, pd.DataFrame({"a": [1], "b": [1]}), [1]), "labels"),
        ((pd.DataFrame(np.eye(2), ["a", "b"], ["a", "c"]), 1), "labels do not match"),
    ],
)
def test_bad_problems(arguments, cause):
    with pytest.raises(InvalidInputError, match=cause):
        Problem(*arguments)


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"relaxation": "eigenvalue"}, "Unknown relaxation"),
        ({"relaxation": "nlp-comp"}, "singular"),
        ({"relaxation": []}, "empty"),
        ({"relaxation": "ddfact-comp"}, "singular"),
        ({"relaxation": "ddfact", "scaling": "double"}, "'ddfact' has no double scaling"),
        ({"scaling": [1, 0, 1]}, "positive"),
        ({"scaling": [1, 1]}, "shape"),
        ({"scaling": "optimal"}, "Unknown scaling"),
        ({"solver": "newtn"}, "Unknown solver 'newtn'.*newton"),
        ({"solver": "scs"}, "cannot use solver='scs'"),
        ({"solver": "slsqp", "method": "saddle"}, "built-in"),
        ({"tol": 0}, "positive"),
        ({"max_iter": -1}, "max_iter"),
        ({"time_limit": float("nan")}, "time_limit"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(InvalidInputError, match=cause):
        bound(Problem(np.diag([1, 2, 0]), 1), **settings)
