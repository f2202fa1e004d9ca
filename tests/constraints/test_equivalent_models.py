"""One problem in many equivalent ways has one answer: brute force's.

MESP_FORMULATIONS sets how many ways of each family are tried.
"""

import os

import numpy as np
import pyomo.environ as pyo
import pytest
from formulations import FAMILIES, violations, written
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_mesp import bound, fix_variables
from pyomo_mesp.constraints import master

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def check(family, seed, monkeypatch):
    way, X, values = written(family, seed // 4, seed)
    model, best = way.model, values.max()
    # Small problems go the way of large ones too: rows on demand, Benders cuts, and a deep tree.
    if seed % 3 == 1:
        monkeypatch.setattr(master.MasterParams, "for_tree", (0, 0))
        monkeypatch.setattr(master.MasterParams, "for_bound", (0, 0))
    if seed % 2:
        monkeypatch.setattr("pyomo_mesp.methods.tree.nodes.tiny.is_tiny", lambda region: False)
    assert way.sign * bound(model).value >= best - 1e-7
    fixed = fix_variables(model)
    solver = SolverFactory("mesp", raise_exception_on_nonoptimal_result=False)
    results = solver.solve(model, load_solutions=False, heuristics=seed % 5 > 1)
    found = results.extra_info.solution
    assert found.certified
    if best == -np.inf:
        assert found.status == fixed.status == "infeasible"
        return
    assert found.status == "optimal", found.message
    assert way.sign * found.value == pytest.approx(best, abs=2e-6)
    assert way.sign * found.bound >= best - 1e-7
    assert values[X[:, found.selected].all(axis=1)] == pytest.approx(best, abs=2e-6)
    optima = X[values >= best - 1e-9]
    assert optima[:, fixed.ones].all() and not optima[:, fixed.zeros].any()
    results.solution_loader.load_vars()
    assert violations(model) == []
    assert pyo.value(model.goal) == pytest.approx(found.value, abs=1e-7)


@pytest.mark.parametrize("seed", range(int(os.environ.get("MESP_FORMULATIONS", 8))))
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_every_way_gives_the_same_answer(family, seed, monkeypatch):
    check(family, seed, monkeypatch)
