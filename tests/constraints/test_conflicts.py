"""The conflicts of infeasible models, against brute force and planted answers."""

import pickle
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import random_covariance
from scipy import sparse

from pyomo_mesp import EntropyBlock, Problem, evaluate, heuristic, solve
from pyomo_mesp.constraints.conflict import conflict
from pyomo_mesp.modeling.reader import read_model
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import metered

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def m():
    """A feasible model, with constraints that have no part in any test's conflict."""
    model = pyo.ConcreteModel()
    model.d = EntropyBlock(covariance=np.diag([9.0, 4, 2, 1, 0.5]), s=2)
    model.y = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    model.spare = pyo.Var(bounds=(-1, 7))
    model.idle = pyo.Constraint(range(5), rule=lambda m, i: m.d.x[i] <= m.spare)
    model.round = pyo.Constraint(expr=model.spare**2 <= 30)
    return model


def assert_conflict(model, *names):
    found = solve(model)
    assert found.status == "infeasible"
    assert sorted(found.conflict) == sorted(names)
    assert all(name in found.message for name in names)
    assert "conflict" in repr(found)


@pytest.mark.parametrize("seed", range(12))
def test_a_conflict_is_infeasible_and_has_no_spare_member(seed):
    rng = np.random.default_rng(seed)
    X = np.array(list(product((0, 1), repeat=7)))
    A = rng.integers(-3, 4, (40, 7)) * (rng.random((40, 7)) < 0.5)
    b = rng.integers(0, 4, 40)
    meets = {f"row {i}": X @ A[i] <= b[i] for i in range(40)} | {"size": X.sum(axis=1) == 3}

    def is_feasible(names):
        return np.all([meets[name] for name in names], axis=0).any() if names else True

    assert not is_feasible(meets)
    names = solve(Problem(random_covariance(7, seed), 3, A, b)).conflict
    assert not is_feasible(names)
    assert all(is_feasible(set(names) - {name}) for name in names)


def test_fixed_x_and_the_size(m):
    for i in (0, 2, 3):
        m.d.x[i].fix(1)
    assert_conflict(m, "d.x[0]", "d.x[2]", "d.x[3]", "d.cardinality")
    assert heuristic(m).conflict == solve(m).conflict


def test_bounds_and_fixed_variables_but_no_domains(m):
    m.y[0].setub(1)
    m.y[1].fix(2)
    m.supply = pyo.Expression(expr=m.y[0] + m.y[1])
    m.loose = pyo.Constraint(expr=m.supply <= 50)
    m.demand = pyo.Constraint(expr=m.supply - m.y[2] >= 4)
    assert_conflict(m, "demand", "y[0]", "y[1]")


def test_contradictory_bounds(m):
    m.spare.bounds = 3, 2
    assert_conflict(m, "spare")


def test_a_variable_fixed_outside_its_bounds(m):
    m.spare.fix(-5, skip_validation=True)
    m.idle.deactivate()
    assert_conflict(m, "spare")


def test_nonlinear_rows(m):
    m.product = pyo.Constraint(expr=m.y[0] * m.y[1] >= 4)
    m.total = pyo.Constraint(expr=m.y[0] + m.y[1] <= 3.9)
    assert_conflict(m, "product", "total")


def test_an_ordered_set(m):
    m.ordered = pyo.SOSConstraint(var=m.y, sos=2)
    m.first = pyo.Constraint(expr=m.y[0] >= 1)
    m.last = pyo.Constraint(expr=m.y[2] >= 1)
    assert_conflict(m, "ordered", "first", "last")


def test_integrality(m):
    m.k = pyo.Var(domain=pyo.Integers)
    m.odd = pyo.Constraint(expr=sum(m.d.x.values()) == 2 * m.k + 1)
    assert_conflict(m, "odd", "d.cardinality")


def test_a_floor_that_only_the_search_refutes():
    m = pyo.ConcreteModel()
    C = np.array([[4, 3.9, 0, 0], [3.9, 4, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1.0]])
    m.d = EntropyBlock(covariance=C, s=2)
    m.d.entropy.setlb(np.log(10))
    m.idle = pyo.Constraint(expr=m.d.x[0] + m.d.x[3] <= 1)
    m.ban = pyo.Constraint(expr=m.d.x[2] == 0)
    assert_conflict(m, "ban", "d.entropy", "d.cardinality")


def test_a_subset_that_must_be_singular():
    found = solve(Problem(np.eye(3)[[0, 0, 1, 2]][:, [0, 0, 1, 2]], 2, -np.eye(4)[:3], [-1, -1, 0]))
    assert {"row 0", "row 1"} <= set(found.conflict) <= {"row 0", "row 1", "size"}


@pytest.mark.parametrize("integral", [False, True])
def test_thousands_of_rows(integral):
    rng = np.random.default_rng(0)
    A = sparse.random_array((3000, 200), density=0.015, rng=rng).tolil()
    b = np.full(3000, 4.0)
    # Three pairs that each hold exactly one can be met by halves, but not by whole numbers.
    planted = [(0, 1), (1, 2), (0, 2)]
    rows = rng.choice(3000, 6, replace=False)
    for k, i in enumerate(rows):
        A[i] = 0
        A[i, planted[k % 3]] = 1 if k < 3 else -1
        b[i] = 1 if k < 3 else -1 if integral else -1.2
    found = solve(Problem(np.eye(200), 5, A.tocsr(), b))
    assert len(found.conflict) >= 2
    assert set(found.conflict) <= {f"row {i}" for i in rows}
    assert found.work < 3


def test_any_limit_leaves_a_true_conflict(m):
    m.k = pyo.Var(domain=pyo.Integers)
    m.odd = pyo.Constraint(expr=sum(m.d.x.values()) == 2 * m.k + 1)
    instance = read_model(m).instance
    for allowed in (0.0, 0.01, 0.03):
        with metered() as meter:
            names = conflict(instance, Limits(work=allowed))
        assert {"odd", "d.cardinality"} <= set(names)
        assert meter.work < allowed + 0.05


def test_results_pickled_without_the_new_fields_open(m):
    solution = solve(m)
    evaluation = evaluate(m, [0, 1])
    del vars(solution)["conflict"]
    del vars(evaluation)["decided"]
    assert pickle.loads(pickle.dumps(solution)).conflict == ()
    assert pickle.loads(pickle.dumps(evaluation)).decided
