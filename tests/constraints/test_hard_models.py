"""Models whose units, sizes or structure strain the solvers underneath."""

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import brute_force, random_covariance
from scipy.optimize import linprog

from pyomo_mesp import Problem, bound, fix_variables, solve

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def design(C, s):
    model = Problem(C, s).to_pyomo()
    return model, np.array(list(model.design.x.values()))


@pytest.mark.parametrize("top", [5, None])
@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1, 1e6, 1e10])
def test_continuous_variables_in_any_units(unit, top):
    rng, C = np.random.default_rng(0), random_covariance(7, 0)
    B, W, c = rng.uniform(0.2, 1, (3, 4)), rng.random((3, 7)), rng.uniform(0.5, 1, 4)
    best = brute_force(C, 3, gain=lambda z: -linprog(c, -B, -W @ z, bounds=(0, top)).fun)
    model, x = design(C, 3)
    model.y = pyo.Var(range(4), bounds=(0, top and top * unit))
    y = np.array(list(model.y.values()))
    model.demand = pyo.Constraint(range(3), rule=lambda _, i: B[i] @ y >= unit * W[i] @ x)
    model.objective.expr -= c / unit @ y
    found = solve(model)
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=1e-6)
    assert bound(model).status == "optimal" and bound(model).value >= best
    pyo.SolverFactory("mesp").solve(model)
    assert pyo.value(model.objective) == pytest.approx(best, abs=1e-6)
    assert list(found.extras.values()) == pytest.approx([v.value for v in y], abs=1e-9 * unit)
    assert all(row.slack() >= -1e-7 * unit for row in model.demand.values())


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_an_epigraph_variable_in_any_units(unit):
    C, w = random_covariance(7, 1), np.linspace(0.2, 1, 7)
    model, x = design(C, 3)
    model.cost = pyo.Var(domain=pyo.NonNegativeReals)
    model.epigraph = pyo.Constraint(expr=model.cost >= unit * (w @ x) ** 2)
    model.objective.expr -= model.cost / unit
    found = solve(model)
    assert found.status == "optimal"
    assert found.value == pytest.approx(brute_force(C, 3, gain=lambda z: -((w @ z) ** 2)), abs=1e-6)


@pytest.mark.parametrize("size", [10**4, 10**6, 10**9])
def test_an_integer_that_totals_the_cost(size):
    C, cost = random_covariance(6, 2), np.random.default_rng(2).integers(size // 2, size, 6)
    model, x = design(C, 3)
    model.total = pyo.Var(domain=pyo.Integers, bounds=(0, 4 * size))
    model.adds_up = pyo.Constraint(expr=model.total == cost @ x)
    model.objective.expr -= model.total / size
    found = solve(model, node_limit=40)
    assert found.status == "optimal"
    assert found.value == pytest.approx(
        brute_force(C, 3, gain=lambda z: -cost @ z / size), abs=1e-6
    )


def test_the_time_limit_reaches_the_other_variables(steady_clock):
    """HiGHS needs minutes for each subset's knapsack."""
    rng = np.random.default_rng(0)
    model, x = design(random_covariance(10, 0), 4)
    model.y, B = pyo.Var(range(60), domain=pyo.Binary), rng.integers(1, 100, (5, 60))
    y = np.array(list(model.y.values()))
    model.pack = pyo.Constraint(range(5), rule=lambda _, i: B[i] @ y + x[i] <= B[i].sum() // 2)
    model.objective.expr += (B.sum(axis=0) + 20 * rng.random(60)) @ y / 1000
    found = solve(model, time_limit=0.3)
    assert found.status == "feasible" and "time limit" in found.message
    assert found.bound > found.value


@pytest.mark.parametrize("seed", range(20))
def test_copies_under_a_budget(seed):
    copies, rng = np.r_[0:7, 0:4], np.random.default_rng(seed)
    factor, cost = rng.normal(size=(7, 10)), rng.integers(1, 9, 7)
    found = solve(Problem(factor[copies] @ factor[copies].T, 5, [cost[copies]], [14]))
    assert found.value == pytest.approx(brute_force(factor @ factor.T, 5, lambda z: cost @ z <= 14))


@pytest.mark.parametrize("size", [1e9, 1e10, 1e13])
def test_fixing_with_huge_costs(size):
    for seed in range(6):
        model, x = design(random_covariance(5, seed), 2)
        cost = size * np.random.default_rng(seed).uniform(1, 2, 5)
        model.objective.expr -= cost @ x
        assert fix_variables(model).ones == sorted(np.argsort(cost)[:2])
        assert solve(model).status == "optimal"


def test_a_forced_linear_dependence_is_infeasible():
    for seed in range(60):
        data = np.random.default_rng(seed).normal(size=(200, 6))
        data[:, 2] = data[:, 0] + data[:, 1]
        assert solve(Problem(np.cov(data.T), 4, -np.eye(6)[:3], [-1] * 3)).status == "infeasible"
