"""Pyomo's other solvers, for ``bound`` and for ``solve``, against brute force."""

import signal
from contextlib import suppress

import conformance
import numpy as np
import pyomo.environ as pyo
import pytest
from cases import kernel
from external_solvers import needs, solvers
from pyomo.contrib.appsi.solvers import Highs as AppsiHighs
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.solvers.highs import Highs as CurrentHighs
from pyomo.gdp import Disjunction
from pyomo.opt import TerminationCondition
from reference import brute_force, needs_ipopt, random_covariance

from pyomo_mesp import (
    EntropyBlock,
    InvalidInputError,
    Problem,
    SolverUnavailableError,
    VarianceBlock,
    bound,
    solve,
)
from pyomo_mesp.cli import main
from pyomo_mesp.modeling.external import solver as external

INTEGER = solvers("highs", "scip", "cbc", "glpk")
# A form of each block, and a shape of model for it.
BLOCKS = [
    ("entropy", "floor"),
    ("unchosen", "opening"),
    ("targets", "rules"),
    ("limits", "rules"),
    ("variance", "rules"),
    ("i-optimal", "sum"),
]


def maximised(result):
    return result.value * (1 if result.sense == "maximize" else -1)


@pytest.mark.parametrize("name, shape", BLOCKS)
@pytest.mark.parametrize("solver", [*INTEGER, *solvers("ipopt")])
def test_bound_by_each_solver_on_each_block(solver, name, shape):
    model, worth = conformance.model(name, "rules" if shape == "floor" else shape)
    found = bound(model, scaling="none", solver=solver, tol=1e-4)
    assert found.certified and found.status == "optimal" and maximised(found) >= worth.max()
    assert found.value == pytest.approx(bound(model, scaling="none").value, abs=1e-3)


@pytest.mark.parametrize("name, shape", BLOCKS)
@pytest.mark.parametrize("solver", INTEGER)
def test_solve_by_each_solver_on_each_block(solver, name, shape):
    model, worth = conformance.model(name, shape)
    found = solve(model, mip_solver=solver, heuristics=False)
    assert found.status == "optimal" and maximised(found) == pytest.approx(worth.max(), abs=1e-6)
    assert not found.certified and f"rests on the word of {solver}" in found.message
    assert all(variable.value is None or variable.fixed for variable in model.a.x.values())


def test_the_outer_loop_scales_around_a_solver_without_grey_boxes():
    problem = Problem(random_covariance(6, 3), 3)
    found = bound(problem, solver="highs", tol=1e-4)
    assert found.value == pytest.approx(bound(problem).value, abs=1e-3)
    assert found.value < bound(problem, scaling="ordinary").value - 0.005


@pytest.mark.parametrize("solver", ["slsqp", pytest.param("cyipopt", marks=needs_ipopt)])
def test_each_of_two_blocks_gets_its_own_factor(solver):
    model = pyo.ConcreteModel()
    model.a = EntropyBlock(covariance=random_covariance(10, 2), s=4)
    model.b = EntropyBlock(covariance=random_covariance(10, 52), x=model.a.x)
    model.worst = pyo.Var()
    model.rows = pyo.Constraint([0, 1], rule=lambda m, k: m.worst <= (m.a, m.b)[k].entropy)
    model.goal = pyo.Objective(expr=model.worst, sense=pyo.maximize)
    found = bound(model, scaling="ordinary", solver=solver, tol=1e-5)
    assert found.value == pytest.approx(bound(model, scaling="ordinary").value, abs=1e-4)


C = kernel(9, 3)
BEST = brute_force(C, 3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pyo.SolverFactory("highs"),
        lambda: pyo.SolverFactory("appsi_highs"),
        lambda: SolverFactory("highs"),
        AppsiHighs,
    ],
    ids=["legacy", "appsi, legacy", "current", "appsi"],
)
def test_a_solver_object_of_each_interface_keeps_its_settings(make):
    solver = make()
    before = solver.config.value()
    assert solve(Problem(C, 3), mip_solver=solver, time_limit=1e4).value == pytest.approx(BEST)
    found = bound(Problem(C, 3), scaling="none", solver=solver, tol=1e-3)
    assert found.value == pytest.approx(bound(Problem(C, 3), scaling="none").value, abs=1e-3)
    assert solver.config.value() == before


def test_highs_runs_with_the_users_settings_and_our_start(monkeypatch):
    seen, run = [], CurrentHighs._solve

    def recorded(own):
        config = own._active_config
        seen.append((config.rel_gap, config.abs_gap <= 1e-6, config.warmstart_discrete_vars))
        return run(own)

    monkeypatch.setattr(CurrentHighs, "_solve", recorded)
    highs = pyo.SolverFactory("highs")
    highs.config.rel_gap = 1e-9
    assert solve(Problem(C, 3), mip_solver=highs).status == "optimal"
    assert seen[0] == (1e-9, True, True)


def test_ctrl_c_that_a_solver_swallows_still_ends_the_search():
    def press(results):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    found = solve(Problem(kernel(12, 1), 5), mip_solver=Faulty(press))
    assert found.status == "feasible" and found.message == "Stopped by the interrupt."


def bilinear(C):
    """With x[0] chosen, y z >= 2 costs 0.1 (y + z). The circle is not convex for any x."""
    model = Problem(C, 2).to_pyomo()
    model.y = pyo.Var(bounds=(0, 3))
    model.z = pyo.Var(bounds=(0, 3))
    model.outside = pyo.Constraint(expr=model.y**2 + model.z**2 >= 4 * model.design.x[0])
    model.objective.expr -= 0.1 * model.y + 0.2 * model.z
    return model


@needs("scip")
def test_scip_settles_a_nonconvex_row_as_it_was_written():
    model = bilinear(np.diag([9.0, 4, 2, 1]))
    results = pyo.SolverFactory("mesp").solve(model, mip_solver="scip")
    pyo.assert_optimal_termination(results)
    assert pyo.value(model.objective) == pytest.approx(np.log(36) - 0.2, abs=1e-6)
    with pytest.raises(InvalidInputError, match="outside is nonlinear"):
        solve(model, mip_solver="highs")


@pytest.mark.parametrize("solver", solvers("scip", "cbc"))
def test_an_ordered_set_reaches_the_solver(solver):
    model = Problem(C, 3).to_pyomo()
    model.y = pyo.Var(range(3), bounds=(0, 1))
    model.one = pyo.SOSConstraint(var=model.y, sos=1)
    model.needs = pyo.Constraint(range(9), rule=lambda m, i: m.design.x[i] <= m.y[i // 3])
    best = brute_force(C, 3, lambda x: x.reshape(3, 3).any(axis=1).sum() == 1)
    assert solve(model, mip_solver=solver).value == pytest.approx(best)


def either_precise_or_cheap(prior):
    model = pyo.ConcreteModel()
    runs = np.random.default_rng(1).normal(size=(6, 2))
    model.d = VarianceBlock(candidates=runs, targets="parameters", prior=prior, s=3)
    model.goal = pyo.Objective(expr=model.d.variance + model.d.x[1] + model.d.x[3])
    model.rule = Disjunction(expr=[[model.d.variance <= 0.5], [model.d.x[0] + model.d.x[2] <= 0]])
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    return model


@pytest.mark.parametrize("solver", solvers("highs", "cbc"))
def test_a_disjunction_on_a_designs_variance(solver):
    model = either_precise_or_cheap(0.1)
    found = solve(model, mip_solver=solver, heuristics=False)
    assert found.status == "optimal" and found.value == pytest.approx(solve(model).value)
    with pytest.raises(InvalidInputError, match="big M"):
        solve(either_precise_or_cheap(0), mip_solver=solver)


@pytest.fixture
def calls(monkeypatch):
    """For each call of a solver: whether it had a start, and x's values and bounds."""
    seen, call = [], external.ExternalSolver.solve

    def recorded(own, model, seconds, gap=None, start=False):
        x = list(model.v.values())[:12]
        seen.append((start, [v.value for v in x], [v.bounds for v in x]))
        return call(own, model, seconds, gap, start)

    monkeypatch.setattr(external.ExternalSolver, "solve", recorded)
    return seen


def test_the_solver_gets_our_incumbent_and_fixings(calls):
    graded = kernel(12, 0) * np.outer(*[np.linspace(1, 3, 12)] * 2)
    found = solve(Problem(graded, 4), mip_solver="highs")
    start, values, bounds = calls[0]
    assert start and np.flatnonzero(values).tolist() == found.selected and (0, 0) in bounds


@needs("scip")
def test_cuts_are_lazy_where_the_solver_has_callbacks(calls):
    problem = Problem(kernel(12, 1), 5)
    lazy = solve(problem, mip_solver="scip", heuristics=False)
    assert len(calls) == lazy.nodes <= 2
    again = solve(problem, mip_solver="highs", heuristics=False)
    assert again.nodes > 2 and lazy.value == again.value == pytest.approx(solve(problem).value)


class Faulty:
    """HiGHS, with something done to its results."""

    def __init__(self, spoil):
        self.spoil = spoil

    def solve(self, model, **options):
        results = pyo.SolverFactory("highs").solve(model, **options)
        self.spoil(results)
        return results


def say_infeasible(results):
    results.solver.termination_condition = TerminationCondition.infeasible


def give_up(results):
    results.solver.termination_condition = TerminationCondition.maxIterations
    results.problem.lower_bound = -np.inf


def halve(results):
    for entry in results.solution(0).variable.values():
        entry["Value"] /= 2


@pytest.mark.parametrize(
    "spoil, words",
    [(say_infeasible, "contradicts"), (give_up, "maxIterations"), (halve, "fractional")],
)
def test_a_wrong_or_missing_answer_is_no_proof(spoil, words):
    found = solve(Problem(C, 3), mip_solver=Faulty(spoil))
    assert found.status == "feasible" and found.certified and words in found.message
    assert found.value <= BEST + 1e-9 < found.bound


def test_a_solver_that_breaks_down_later_loses_nothing():
    answers = []

    def third_fails(results):
        answers.append(results)
        assert len(answers) < 3

    found = solve(Problem(kernel(12, 1), 5), mip_solver=Faulty(third_fails), heuristics=False)
    assert found.status == "feasible" and "AssertionError" in found.message
    answers.clear()
    found = bound(Problem(C, 3), solver=Faulty(third_fails), max_iter=5)
    assert found.status == "feasible" and found.value >= BEST


@needs("cbc")
def test_the_gain_that_cbc_passes_over_is_part_of_its_bound():
    cbc = pyo.SolverFactory("cbc", options={"increment": 0.02})
    found = solve(Problem(C, 3), mip_solver=cbc, heuristics=False)
    assert found.value == pytest.approx(BEST) and dict(cbc.options) == {"increment": 0.02}


def test_infeasible_on_the_solvers_word():
    model = Problem(C, 3).to_pyomo()
    model.floor = pyo.Constraint(expr=model.design.entropy >= BEST + 0.01)
    found = solve(model, mip_solver="highs")
    assert found.status == "infeasible" and not found.certified and "highs" in found.message


@pytest.mark.parametrize(
    "name, value",
    [
        ("workers", 2),
        ("node_limit", 5),
        ("memory_limit", 2),
        ("work_limit", 1),
        ("checkpoint", "a"),
        ("scaling", "none"),
    ],
)
def test_options_that_a_solver_cannot_honour_are_refused(name, value):
    with pytest.raises(InvalidInputError, match=f"{name} does not go with mip_solver"):
        solve(Problem(C, 3), mip_solver="highs", **{name: value})


@needs("ipopt")
def test_a_continuous_solver_cannot_make_the_search():
    with pytest.raises(InvalidInputError, match="ignores integrality"):
        solve(Problem(C, 3), mip_solver="ipopt")


def test_solvers_that_are_unknown_or_missing(monkeypatch):
    with pytest.raises(InvalidInputError, match="Unknown mip_solver 'higs'"):
        solve(Problem(C, 3), mip_solver="higs")
    monkeypatch.setattr(external, "_is_available", lambda solver: False)
    with pytest.raises(SolverUnavailableError, match="cyipopt"):
        bound(Problem(C, 3), solver="ipopt")


def test_the_command(tmp_path, capsys):
    np.savetxt(path := tmp_path / "C.csv", C, delimiter=",")
    for flags in ("--mip-solver highs", "--relaxation ddfact --scaling none"):
        assert main(["solve", str(path), "-s", "3", *flags.split()]) == 0
        out = capsys.readouterr().out
        assert f"{BEST:.6f}" in out and ("word of highs" in " ".join(out.split())) == (
            "mip" in flags
        )
