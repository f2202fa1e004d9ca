"""A relaxation that breaks down in rounding costs a weaker bound, and never an error."""

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import random_covariance, subsets

from pyomo_mesp import (
    EntropyBlock,
    InformationBlock,
    Kernel,
    bound,
    fix_variables,
    heuristic,
    solve,
    sweep,
)
from pyomo_mesp.relaxations.linx import DoubleLinx, Linx
from pyomo_mesp.support.errors import DomainError


def test_information_with_a_slight_nugget_and_many_rows():
    sites = np.random.default_rng(1).random((62, 1))
    C = Kernel(kernel="gaussian", length_scale=0.2, nugget=1e-10).covariance(sites)
    m = pyo.ConcreteModel()
    m.d = InformationBlock(covariance=C, s=6, targets=[60, 61])
    m.pairs = pyo.Constraint(range(30), rule=lambda m, i: m.d.x[2 * i] + m.d.x[2 * i + 1] <= 1)
    found = solve(m, node_limit=0)
    assert len({i // 2 for i in found.selected}) == 6
    assert found.value <= found.bound < np.inf
    assert found.value <= bound(m, max_iter=1).value


def test_the_worst_of_two_blocks_when_no_relaxation_can_be_evaluated(monkeypatch):
    def undefined(*_):
        raise DomainError("the matrix is not positive definite")

    for relaxation in (Linx, DoubleLinx):
        monkeypatch.setattr(relaxation, "at", undefined)
    covariances = [random_covariance(6, seed) for seed in (0, 1)]
    m = pyo.ConcreteModel()
    m.first = EntropyBlock(covariance=covariances[0], s=3)
    m.second = EntropyBlock(covariance=covariances[1], x=m.first.x)
    m.worst = pyo.Var()
    m.rows = pyo.ConstraintList()
    m.rows.add(m.worst <= m.first.entropy)
    m.rows.add(m.worst <= m.second.entropy)
    m.rows.add(m.first.x[0] * m.first.x[1] <= 0)
    m.goal = pyo.Objective(expr=m.worst, sense=pyo.maximize)
    best = max(
        min(np.linalg.slogdet(C[np.ix_(x > 0, x > 0)])[1] for C in covariances)
        for x in subsets(6, 3)
        if not x[0] * x[1]
    )
    found = solve(m)
    assert found.status == "optimal"
    assert found.value == pytest.approx(best, abs=1e-6)
    assert heuristic(m).bound >= best - 1e-9
    assert bound(m).value >= best - 1e-9
    assert set(fix_variables(m).ones) <= set(found.selected)


def test_a_sweep_when_no_relaxation_can_be_evaluated(monkeypatch):
    def undefined(*_):
        raise DomainError("the matrix is not positive definite")

    monkeypatch.setattr(DoubleLinx, "at", undefined)
    m = pyo.ConcreteModel()
    m.d = EntropyBlock(covariance=np.diag([9.0, 4, 2, 1]), s=2)
    m.apart = pyo.Constraint(expr=m.d.x[0] * m.d.x[1] <= 0)
    table = sweep(m, [2, 3])
    assert table["value"].tolist() == pytest.approx([np.log(18)] * 2)
    assert (table["bound"] >= np.log(18) - 1e-9).all()
