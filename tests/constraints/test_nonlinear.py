"""Nonlinear rows against Pyomo's evaluation: no check is wrong, and no cut loses a point."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from reference import derivative

from pyomo_mesp import EntropyBlock
from pyomo_mesp.modeling.reader import read_model

N = 4
INTEGER = np.array([True] * N + [False, False, True])
UNARY = [
    *(pyo.exp, pyo.log, pyo.log10, pyo.sqrt, abs, pyo.floor, pyo.ceil),
    *(pyo.sin, pyo.cos, pyo.tan, pyo.asin, pyo.acos, pyo.atan),
    *(pyo.sinh, pyo.cosh, pyo.tanh, pyo.asinh, pyo.acosh, pyo.atanh),
    *(lambda u, p=p: u**p for p in (2, 2, 3, 4, -1, -2, 0.3, 1.5, -0.5)),
    lambda u: 0.4**u,
]
BINARY = [
    *[lambda u, v: u + v, lambda u, v: u - v, lambda u, v: u * v] * 4,
    lambda u, v: u / v,
    lambda u, v: u**v,
    lambda u, v: MaxExpression((u, v)),
    lambda u, v: MinExpression((u, v, 0.3)),
    lambda u, v: pyo.sqrt(u**2 + 2 * v**2 + 0.5),
    lambda u, v: pyo.Expr_if(u <= v, u, 2 * v),
    lambda u, v: pyo.Expr_if(pyo.inequality(-0.3, u, 0.7, strict=True), v, 1),
]
BINARIES = np.array(list(itertools.product((0.0, 1.0), repeat=N)))


class Case:
    """A row on z = (four binaries, two reals, an integer)."""

    def __init__(self, body, low=None, high=None):
        m = self.model = pyo.ConcreteModel()
        m.design = EntropyBlock(covariance=np.eye(N), s=2)
        m.y = pyo.Var(range(3))
        m.order = pyo.Constraint(expr=sum(m.y.values()) <= 1e3)
        self.z = [*m.design.x.values(), *m.y.values()]
        m.row = pyo.Constraint(expr=(low, body(self.z), high))

    @property
    def row(self):
        (row,) = read_model(self.model).instance.program.nonlinear
        return row

    def value(self, z):
        for variable, value in zip(self.z, z, strict=True):
            variable.set_value(float(value), skip_validation=True)
        try:
            with np.errstate(all="raise", under="ignore"):
                value = self.model.row.body()
        except (ArithmeticError, ValueError, TypeError):
            return np.nan
        return np.nan if isinstance(value, complex) else value


def box(low=-3.0, high=3.0):
    return np.array([0.0] * N + [low] * 3), np.array([1.0] * N + [high] * 3)


def random_body(rng, z, depth):
    if not depth:
        chosen = rng.choice(len(z), rng.integers(1, 3), replace=False)
        return sum(rng.normal() * z[i] for i in chosen) + rng.integers(2) * rng.normal()
    if rng.random() < 0.5:
        return UNARY[rng.integers(len(UNARY))](random_body(rng, z, depth - 1))
    args = (random_body(rng, z, rng.integers(depth)) for _ in range(2))
    return BINARY[rng.integers(len(BINARY))](*args)


def random_quadratic(rng, z):
    F = rng.normal(size=(len(z), rng.integers(1, 9)))
    Q = F @ F.T - rng.integers(2) * rng.random() * np.eye(len(z))
    used = range(N if rng.random() < 0.4 else len(z))
    body = sum(Q[i, j] * z[i] * z[j] for i in used for j in used) + rng.random() * z[0]
    body += rng.integers(2) * rng.normal() * (z[1] - z[4] + 0.5) ** 2
    return pyo.sqrt(body) if rng.random() < 0.3 else body


def check_random_row(seed):
    """Returns how many cuts were checked."""
    rng = np.random.default_rng(seed)
    depth = rng.integers(4)
    case = Case(lambda z: random_body(rng, z, depth) if depth else random_quadratic(rng, z), 0)
    lower, upper = box()
    lower[N:], upper[N:] = np.sort(rng.normal(size=(2, 3)) * rng.choice([0.3, 3]), axis=0)
    lower[-1], upper[-1] = np.floor(lower[-1]), np.ceil(upper[-1])
    lower = np.where(rng.random(N + 3) < 0.15, upper, lower)
    relaxed = np.clip(lower + rng.uniform(-0.2, 1.2, (60, N + 3)) * (upper - lower), lower, upper)
    points = np.where(INTEGER, np.rint(relaxed), relaxed)
    values = np.array([case.value(z) for z in points])
    if "Expr_if" in str(case.model.row.body):
        # Pyomo evaluates both branches, so it is no judge of where a choice is defined.
        points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    if rng.random() < 0.3:
        lower[N], upper[N + rng.integers(3)] = -np.inf, np.inf
    side = float(rng.choice(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
    low, high = [(-np.inf, side), (side, np.inf), (side, side)][rng.integers(3)]
    case.model.row.set_value((low, case.model.row.body, high))
    if not read_model(case.model).instance.program.nonlinear:
        return 0
    row, met = case.row, (low <= values) & (values <= high)
    for z, value, inside in zip(points[:12], values, met, strict=False):
        if inside or not abs(value - side) <= 1e-5 * (1 + abs(side)):
            assert row.satisfied(z) == inside
        assert row.possible(z, z) or not inside
        free = rng.random(N + 3) < 0.3
        if (linear := row.linear_in(np.where(free, np.nan, z), free)) is not None:
            a, first, last, _ = linear
            assert not a[~free].any()
            if not abs(value - side) <= 1e-7 * (1 + abs(side)):
                assert (first <= a @ z <= last) == inside
        if not row.nonlinear_columns(np.arange(N + 3) >= N):
            assert row.linear_in(z, np.arange(N + 3) >= N) is not None
    assert row.possible(lower, upper) or not met.any()
    count = 0
    for z in (*relaxed[:3], *points[3:6]):
        for a, b in row.cuts(z, lower, upper, INTEGER):
            assert a @ z > b
            assert (points[met] @ a <= b + 1e-12).all()
            count += 1
    return count


def test_random_rows():
    assert sum(check_random_row(seed) for seed in range(150)) > 300


CONVEX = [
    lambda z: z[4] ** 2 + z[4] * z[5] + 3 * z[5] ** 2 - z[4],
    lambda z: z[4] ** 2 - 2 * z[4] * z[5] + z[5] ** 2,
    lambda z: (z[4] - 2 * z[5] + 1) ** 2 + (z[0] - z[5]) * (z[0] - z[5]),
    lambda z: z[4] ** 2 + z[5] ** 2 - (z[4] + z[5]) ** 2 / 2,
    lambda z: pyo.exp(z[4] ** 2 - z[5]) + pyo.exp(z[0]),
    lambda z: -pyo.log(z[4] + z[0]) - pyo.sqrt(z[5]),
    lambda z: abs(z[4] - z[5]) + abs(z[0] - 1) + z[4] ** 4,
    lambda z: pyo.sqrt(z[4] ** 2 + z[5] ** 2) - z[0],
    lambda z: pyo.sqrt((z[4] - 1e3) ** 2 + (z[5] + z[0]) ** 2 + 1),
    lambda z: (z[4] ** 2 + z[4] * z[5] + z[5] ** 2) ** 0.5,
    lambda z: MaxExpression((z[4] ** 2, z[5], 0.1)),
]


@pytest.mark.parametrize("reach", [10.0, np.inf])
@pytest.mark.parametrize("body", CONVEX)
def test_convex_rows_get_tangents(body, reach):
    z = np.array([0.3, 0.6, 0.5, 0.6, 1.7, 0.4, 1.0])
    value = Case(body, high=0).value(z)
    case = Case(body, high=value - 0.05)
    ((a, b),) = case.row.cuts(z, *box(-reach, reach), INTEGER & False)
    gradient = derivative(case.value, z)
    ratio = np.abs(gradient).max() / np.abs(a).max()
    assert 1 <= np.abs(a).max() < 2
    assert a * ratio == pytest.approx(gradient, abs=1e-6)
    assert (a @ z - b) * ratio == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize(
    "body", [lambda z: -pyo.log(z[4]), lambda z: -pyo.sqrt(z[4]), lambda z: 1 / z[4] - 2]
)
def test_a_vertical_tangent_still_gives_a_cut(body):
    ((a, b),) = Case(body, high=-1).row.cuts(np.zeros(7), *box(0.0, np.inf), INTEGER)
    assert a[4] < 0 and 0 < b / a[4] <= 1


def test_the_domain_is_cut():
    ((a, b),) = Case(lambda z: pyo.sqrt(z[4] - 1), high=9).row.cuts(np.zeros(7), *box(), INTEGER)
    assert b / a[4] == pytest.approx(1)


@pytest.mark.parametrize("sides", [(None, 0.5), (0.5, None)])
def test_products_of_binaries_are_cut_at_every_violating_vertex(sides):
    row = Case(lambda z: z[0] * z[1] * z[2] - 2 * z[0] * z[3] + z[1] ** 2 + z[2] * z[3], *sides).row
    for x in BINARIES:
        z = np.append(x, np.zeros(3))
        assert bool(row.cuts(z, *box(), INTEGER)) != row.satisfied(z)
        assert row.possible(z, z) == row.satisfied(z)


@pytest.mark.parametrize(
    ("body", "low", "high", "met"),
    [
        (lambda z: 0.1 * z[0] * z[1] + 0.2 * z[1] * z[2], None, 0.3, True),
        (lambda z: 1e-20 * z[0] * z[1], None, 0.0, False),
        (lambda z: 1e9 * z[0] * z[1] + z[1] * z[2], None, 1e9 + 0.5, False),
        (lambda z: pyo.sin(np.pi * z[0]), 0, 0, True),
        (lambda z: pyo.sqrt(0.3 - 0.1 * z[0] - 0.2 * z[1]), 0, 0, True),
        (lambda z: pyo.floor((z[0] + 48 * z[1]) / 49), 1, 1, True),
        (lambda z: 1 / (0.3 - 0.1 * z[0] - 0.2 * z[1]), None, 5, False),
        (lambda z: pyo.log(z[3]), None, 5, False),
        (lambda z: pyo.Expr_if(z[3] == 1, pyo.log(z[3]), 2), 2, 2, True),
        (lambda z: 1 / (1 + pyo.exp(1e3 * z[0])), None, 1e-9, True),
        (lambda z: (z[3] - 2) ** (z[0] + z[1] + z[2]), -8, -8, True),
    ],
)
def test_rounding_and_undefined_points(body, low, high, met):
    row, z = Case(body, low, high).row, np.array([1.0, 1, 1, 0, 0, 0, 0])
    assert row.satisfied(z) == met
    assert row.possible(*box()) or not met
    a, first, last, _ = row.linear_in(z, np.arange(7) >= N)
    assert (first <= a @ z <= last) == met


def test_structure_and_pickling():
    def body(z):
        return pyo.exp(z[0]) * z[4] + pyo.Expr_if(z[1] >= 1, z[4], 0) + z[5] * z[6]

    row = Case(body, high=1).row
    assert row.name == "row" and row.columns == [0, 1, 4, 5, 6]
    assert row.nonlinear_columns(np.arange(N + 3) >= N) == [5, 6]
    assert repr(pickle.loads(pickle.dumps(row))) == repr(Case(body, high=1).row) == repr(row)
    assert repr(Case(lambda z: body(z) + 1e-15 * z[0], high=1).row) != repr(row)


def test_shared_and_deep_expressions():
    case = Case(lambda z: z[4], high=1)
    m = case.model
    m.steps = pyo.Expression(range(400))
    last = case.z[4]
    for step in m.steps.values():
        step.expr = (abs(last) + abs(last - 1)) / 2
        last = step
    m.row.set_value((None, last, 0.4))
    row = pickle.loads(pickle.dumps(case.row))
    assert not row.satisfied(np.zeros(7))
