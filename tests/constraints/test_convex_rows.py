"""Rows that are convex once x is set, and small ones that are not, against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import subsets

from pyomo_mesp import EntropyBlock, bound, solve
from pyomo_mesp.constraints import integer
from pyomo_mesp.constraints.nonlinear import cones, folding
from pyomo_mesp.constraints.nonlinear.row import separate
from pyomo_mesp.modeling.reader import read_model

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
VARIANCES = np.array([9.0, 4, 2, 1])
PRICE = 0.1

# Each row on x and y, and the least sum of y that meets it if y is not negative.
CONVEX = {
    "product": (lambda x, y: y[0] * y[1] >= 2 * x[0], lambda x: 2 * np.sqrt(2 * x[0])),
    "product, with a constant": (
        lambda x, y: y[0] * y[1] - x[1] - 0.5 >= x[0],
        lambda x: 2 * np.sqrt(x[0] + x[1] + 0.5),
    ),
    "shifted factors": (
        lambda x, y: (y[0] + 0.1) * (y[1] + 0.3) >= 2 * x[0],
        lambda x: x[0] * (2 * np.sqrt(2) - 0.4),
    ),
    "a sum as a factor": (
        lambda x, y: (y[0] + 2 * y[2]) * y[1] >= 3 * x[0],
        lambda x: 2 * np.sqrt(1.5 * x[0]),
    ),
    "x as a coefficient": (
        lambda x, y: (1 + x[1]) * y[0] * y[1] >= 2,
        lambda x: 2 * np.sqrt(2 / (1 + x[1])),
    ),
    "three factors": (lambda x, y: y[0] * y[1] * y[2] >= 2 * x[0], lambda x: 3 * np.cbrt(2 * x[0])),
    "geometric mean": (
        lambda x, y: pyo.sqrt(y[0] * y[1]) >= x[0] + x[2],
        lambda x: 2 * (x[0] + x[2]),
    ),
    "Cobb-Douglas": (
        lambda x, y: y[0] ** 0.3 * y[1] ** 0.7 >= x[0],
        lambda x: x[0] / (0.3**0.3 * 0.7**0.7),
    ),
    "square over linear": (
        lambda x, y: (y[2] - 1 - x[0]) ** 2 / (4 * y[0] + 0.1) <= 4 * y[1],
        lambda x: (1 + x[0]) / 2 - 0.025,
    ),
    "reciprocal": (
        lambda x, y: (1 + x[0]) / (y[0] * y[1]) <= y[2],
        lambda x: 3 * np.cbrt(1 + x[0]),
    ),
    "cone with a big M": (
        lambda x, y: (y[0] - 1) ** 2 + (y[1] - 1) ** 2 <= 4 * y[2] ** 2 + 1e4 / 3 * (1 - x[0]),
        lambda x: x[0] * np.sqrt(0.5),
    ),
    "x inside a norm": (
        lambda x, y: pyo.sqrt(x[0] * (y[0] - 2) ** 2 + x[1] * (y[1] - 2) ** 2) <= 1,
        lambda x: 2 * (x[0] + x[1]) - np.sqrt(x[0] + x[1]),
    ),
    "x times a cone": (
        lambda x, y: x[0] * ((y[2] - 2) ** 2 - 16 * y[0] * y[1]) <= 0,
        lambda x: x[0],
    ),
    "x times exponentials": (
        lambda x, y: x[0] * (pyo.exp(-y[0]) + pyo.exp(-y[1])) <= 0.5,
        lambda x: x[0] * 2 * np.log(4),
    ),
    "log of a sum": (
        lambda x, y: pyo.log(pyo.exp(-y[0]) + pyo.exp(-y[1])) <= -x[0],
        lambda x: 2 * (x[0] + np.log(2)),
    ),
    "zero times a root": (lambda x, y: x[3] * pyo.sqrt(y[0] - 1) >= 0, lambda x: 1),
}
# These need their variables' ranges split.
OTHERS = {
    "equality": (lambda x, y: y[0] * y[1] == 2 * x[0], lambda x: 2 * np.sqrt(2 * x[0])),
    "outside an ellipse": (
        lambda x, y: y[0] ** 2 + 2 * y[1] ** 2 >= 4 * x[0],
        lambda x: np.sqrt(2 * x[0]),
    ),
}


def model(rules, bounds):
    m = pyo.ConcreteModel()
    m.d = EntropyBlock(covariance=np.diag(VARIANCES), s=2)
    m.y = pyo.Var(range(len(rules)), range(3), bounds=bounds)
    m.rows = pyo.ConstraintList()
    for k, rule in enumerate(rules):
        m.rows.add(rule(m.d.x, list(m.y[k, :])))
    m.goal = pyo.Objective(expr=m.d.entropy - PRICE * sum(m.y.values()), sense=pyo.maximize)
    return m


def assert_solved(m, cost, first=(0, 1)):
    best = max(np.log(VARIANCES) @ x - PRICE * cost(x) for x in subsets(4, 2) if x[0] in first)
    found = solve(m)
    assert found.status == "optimal"
    assert found.certified
    assert found.value == pytest.approx(best, abs=1e-6)
    assert found.bound >= best - 1e-7
    return best


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_row_needs_neither_bounds_nor_branching(name, monkeypatch):
    monkeypatch.setattr(integer.BranchingParams, "most_splits", 0)
    rule, cost = CONVEX[name]
    assert_solved(model([rule], (0, None)), cost)


@pytest.mark.parametrize("name", ["product", "cone with a big M", "three factors"])
def test_a_convex_row_with_x_fixed(name):
    rule, cost = CONVEX[name]
    m = model([rule], (0, 3))
    m.d.x[0].fix(1)
    assert bound(m).value >= assert_solved(m, cost, first=(1,)) - 1e-9


@pytest.mark.parametrize("name", OTHERS)
def test_a_small_row_of_any_shape(name):
    rule, cost = OTHERS[name]
    assert_solved(model([rule], (0, 3)), cost)


def test_independent_rows_are_split_one_by_one():
    rule, cost = OTHERS["outside an ellipse"]
    assert_solved(model([rule] * 4, (0, 3)), lambda x: 4 * cost(x))


def test_factors_of_very_different_sizes():
    m = model([lambda x, y: y[0] * y[1] >= 2 * x[0]], (0, None))
    m.goal.expr = m.d.entropy - PRICE * (1e-5 * m.y[0, 0] + 1e5 * m.y[0, 1])
    assert_solved(m, CONVEX["product"][1])


@pytest.mark.parametrize("name", [*CONVEX, *OTHERS])
def test_restated_rows_and_their_cuts_keep_every_feasible_point(name):
    rng = np.random.default_rng(0)
    m = model([(CONVEX | OTHERS)[name][0]], (None, None))
    (row,) = read_model(m).instance.program.nonlinear
    free = np.arange(7) >= 4
    for _ in range(6):
        x = rng.integers(0, 2, 4)
        lower = np.append(x, rng.choice([-2.0, 0.0, 0.0, 0.5], 3))
        upper = np.where(free, lower + rng.choice([2.0, 4.0], 7), lower)
        points = rng.uniform(lower, upper, (30, 7))
        restated = cones.as_norm(folding.folded(row, lower, free), lower, upper)
        met = np.array([row.satisfied(z) for z in points])
        assert met.tolist() == [restated.satisfied(z) for z in points]
        for z in points[~met][:3]:
            A, b = separate([restated], z, lower, upper, ~free)
            assert (points[met] @ A.T <= b + 1e-12).all()
