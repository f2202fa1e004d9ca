"""Random mixed-integer side constraints in wild units, against the tidy program for each subset.

MESP_PROGRAMS sets how many are tried.
"""

import os

import numpy as np
import pyomo.environ as pyo
import pytest
from formulations import violations
from reference import ldet, random_covariance, subsets
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_mesp import EntropyBlock, bound, fix_variables
from pyomo_mesp.constraints import master

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
N, S = 6, 3


def tidy_program(rng):
    """Small whole numbers, so that ties, tight rows and degenerate vertices abound."""
    k, m = rng.integers(1, 7), rng.integers(1, 7)
    integer = np.append(np.ones(N, bool), rng.random(k) < 0.45)
    lower = np.append(np.zeros(N), rng.choice([0, 0, 0, -2, 1], k))
    upper = lower + np.append(np.ones(N), rng.choice([1, 1, 3, 6], k))
    A = rng.integers(-3, 4, (m, N + k)) * (rng.random((m, N + k)) < rng.uniform(0.2, 0.7))
    z = np.append(rng.permutation(N) < S, np.round(rng.uniform(lower, upper))[N:])
    high = A @ z + rng.choice([0, 0, 0, 1, 2, -1], m)
    low = high - rng.choice([0, 2, np.inf, np.inf], m)
    gain = rng.normal(size=N + k) * (rng.random(N + k) < 0.6) / 2
    return A, low, high, lower, upper, integer, gain


def written(seed):
    rng, C = np.random.default_rng(seed), random_covariance(N, seed)
    A, low, high, lower, upper, integer, gain = tidy_program(rng)
    X, values = subsets(N, S), []
    for x in X:
        box = Bounds(np.append(x, lower[N:]), np.append(x, upper[N:]))
        rows, options = LinearConstraint(A, low, high), {"mip_rel_gap": 0, "presolve": False}
        found = milp(-gain, constraints=rows, bounds=box, integrality=integer, options=options)
        values.append(ldet(C, x) - found.fun if found.success else -np.inf)

    wild = seed % 4 > 0
    units = np.where(integer, 1.0, 10.0 ** (wild * rng.uniform(-9, 12, len(gain))))
    m = pyo.ConcreteModel()
    m.design, m.rules = EntropyBlock(covariance=C, s=S), pyo.ConstraintList()
    m.y = pyo.Var(range(N, len(gain)))
    for j, y in m.y.items():
        y.domain, ends = pyo.Integers if integer[j] else pyo.Reals, (lower[j], upper[j])
        y.bounds = [float(end * units[j]) for end in ends]
        # A variable that the model never uses keeps this value.
        y.value = y.lb
        if rng.random() < 0.3:
            m.rules.add((y.lb, y, y.ub))
            y.bounds = [(None, None), (-1e10 * units[j], 1e10 * units[j])][rng.integers(2)]
    z = [*m.design.x.values(), *m.y.values()]
    for a, first, last in zip(A, low, high, strict=True):
        factor = 10.0 ** (wild * rng.uniform(-9, 9))
        body = sum(float(factor * a[j] / units[j]) * z[j] for j in a.nonzero()[0]) + 0 * z[0]
        m.rules.add((float(factor * first), body, float(factor * last)))
    goal = m.design.entropy + sum(float(g / u) * v for g, u, v in zip(gain, units, z, strict=True))
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    return m, X, np.array(values)


def check(seed, monkeypatch):
    model, X, values = written(seed)
    best = values.max()
    if seed % 3 == 1:
        monkeypatch.setattr(master.MasterParams, "for_tree", (seed % 2, 0))
        monkeypatch.setattr(master.MasterParams, "for_bound", (seed % 2, 0))
    assert bound(model).value >= best - 1e-6
    results = pyo.SolverFactory("mesp").solve(model, options={"heuristics": seed % 5 == 0})
    if best == -np.inf:
        assert results.solver.termination_condition == "infeasible"
        return
    pyo.assert_optimal_termination(results)
    assert pyo.value(model.goal) == pytest.approx(best, abs=3e-6)
    assert results.problem.upper_bound >= best - 1e-6
    assert violations(model) == []
    fixed, optima = fix_variables(model, incumbent=best - 2e-6), X[values >= best - 1e-9]
    assert optima[:, fixed.ones].all() and not optima[:, fixed.zeros].any()


@pytest.mark.parametrize("seed", range(int(os.environ.get("MESP_PROGRAMS", 60))))
def test_random_programs(seed, monkeypatch):
    check(seed, monkeypatch)
