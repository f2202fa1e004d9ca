"""Points that a user or another solver hands over, with all their variables."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mesp import DOptimalBlock, EntropyBlock, Problem, VarianceBlock, bound, evaluate
from pyomo_mesp.constraints.completion import Completer
from pyomo_mesp.modeling.reader import read_model
from pyomo_mesp.support.limits import Limits

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
C = np.diag([9.0, 4, 2, 1])


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.d = EntropyBlock(covariance=C, s=2)
    model.y = pyo.Var(range(3), bounds=(0, 5))
    model.goal = pyo.Objective(expr=model.d.entropy - sum(model.y.values()), sense=pyo.maximize)
    hold(model.d.x, [1 - 1e-6, 1, 1e-6, 0])
    return model


def hold(variables, values):
    for variable, value in zip(variables.values(), values, strict=True):
        variable.set_value(value, skip_validation=True)


def check(model):
    """Check the model's point, and load the candidate if there is one."""
    read = read_model(model)
    found = Completer(read.instance, Limits()).check(read.point())
    assert (found.candidate is None) == bool(found.broken)
    for variable, value in read.values(found.candidate.z) if found.candidate else ():
        variable.set_value(value)
    return found


def test_a_model_with_no_values_has_no_point(m):
    hold(m.d.x, [None] * 4)
    m.d.x[0].fix(1)
    assert read_model(m).point() is None


@pytest.mark.parametrize("error", [0.0, 1e-6, -1e-6])
def test_a_point_on_nonconvex_equalities_is_kept(m, error):
    y = m.y
    m.wave = pyo.Constraint(expr=y[0] * pyo.sin(y[1]) == m.d.x[0])
    m.total = pyo.Constraint(expr=y[0] + y[1] == 3 * y[2])
    point = np.array([2.0, np.pi / 6, (2 + np.pi / 6) / 3])
    hold(y, point + error * np.array([1, 2, -1]))
    assert check(m).candidate.value == pytest.approx(np.log(36) - point.sum(), abs=2e-5)
    assert abs(m.wave.slack()) < 5e-7
    assert abs(m.total.slack()) < 1e-11


def test_what_leaks_through_a_big_m_is_removed(m):
    m.gate = pyo.Constraint(expr=3 * m.y[0] <= 1e6 * m.d.x[2])
    m.need = pyo.Constraint(expr=m.y[0] + m.y[1] >= 1)
    hold(m.y, [0.3, 0.7, 0])
    assert check(m).candidate.value == pytest.approx(np.log(36) - 1, abs=1e-12)
    assert m.y[0].value < 1e-15
    m.cap = pyo.Constraint(expr=m.y[1] <= 0.7)
    hold(m.y, [0.3, 0.7, 0])
    hold(m.d.x, [1, 1, 1e-6, 0])
    assert check(m).broken == ("gate",)


@pytest.mark.parametrize(
    ("x", "y", "names"),
    [
        ([1, 1, 1, 0], [2, 2, 0], ("d.cardinality",)),
        ([1, 0.7, 0.3, 0], [2, 2, 0], ("x[1]", "x[2]")),
        ([1, 0, 0, 1], [2, 2, 0], ("d.x[3]",)),
        ([1, 1, 0, 0], [6, 1, 0], ("y[0]", "total")),
        ([1, 1, 0, 0], [1, 1, 0], ("product",)),
        ([1, 1, 0, 0], [2, 2, 1], ("ordered",)),
    ],
)
def test_what_a_point_breaks_is_named(m, x, y, names):
    m.total = pyo.Constraint(expr=sum(m.y.values()) <= 6)
    m.product = pyo.Constraint(expr=m.y[0] * m.y[1] >= 2)
    m.ordered = pyo.SOSConstraint(var=m.y, sos=2)
    m.d.x[3].setub(0)
    hold(m.d.x, x)
    hold(m.y, y)
    assert check(m).broken == names


def test_missing_values_and_ordered_sets_are_filled_in(m):
    m.spare = pyo.Var(bounds=(0, None))
    m.defined = pyo.Constraint(expr=m.spare == m.y[1] + m.y[2])
    m.product = pyo.Constraint(expr=m.y[1] * m.y[2] == 2)
    m.ordered = pyo.SOSConstraint(var=m.y, sos=2)
    hold(m.y, [1e-7, 1 + 1e-6, 2])
    assert check(m).candidate.value == pytest.approx(np.log(36) - 3, abs=1e-5)
    assert m.y[0].value == 0
    assert m.spare.value == pytest.approx(3, abs=1e-5)


def test_an_overstated_value_is_corrected():
    m = pyo.ConcreteModel()
    m.d = VarianceBlock(covariance=C, s=(1, 3))
    m.t = pyo.Var(initialize=0.1)
    m.above = pyo.Constraint(expr=m.t >= m.d.variance)
    m.goal = pyo.Objective(expr=m.t)
    hold(m.d.x, [1, 1, 0, 0])
    assert check(m).broken == ("above",)
    m.d.variance.value = 0.1
    assert check(m).candidate is not None
    assert m.t.value == pytest.approx(m.d.variance.value, rel=1e-11)
    assert m.t.value > 0.7


def test_repeated_runs_are_counted():
    m = pyo.ConcreteModel()
    m.d = DOptimalBlock(candidates=np.array([[1.0, -1], [1, 0], [1, 1]]), s=4, repeats=3)
    hold(m.d.x, [3 + 1e-6, 0, 1 - 1e-6])
    assert check(m).candidate.value == pytest.approx(np.log(12))


def test_a_bound_pickled_without_duals_opens():
    found = bound(Problem(C, 2))
    del vars(found)["duals"]
    assert pickle.loads(pickle.dumps(found)).duals == {}


def test_an_undecided_subset_is_called_so_until_the_model_holds_a_point():
    m = pyo.ConcreteModel()
    m.d = EntropyBlock(covariance=C, s=2)
    m.y = pyo.Var(range(2))
    # Its variables have no bounds, and its slopes vanish at the origin.
    m.hard = pyo.Constraint(expr=m.y[0] ** 2 * pyo.sin(m.y[1] ** 2) >= 2 * m.d.x[0])
    found = evaluate(m, [0, 1])
    assert not found.feasible
    assert not found.decided
    assert found.broken == ()
    assert repr(found).startswith("Evaluation: undecided")
    assert evaluate(m, [0, 1, 2]).decided
    hold(m.y, [2.0, 1.0])
    found = evaluate(m, [0, 1])
    assert found.feasible
    assert found.decided
    assert found.extras == {"y[0]": 2.0, "y[1]": 1.0}
