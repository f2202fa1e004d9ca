"""The reader against Pyomo's own evaluation of the model, subset by subset."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr import LinearExpression
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from reference import load, random_covariance, subsets
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_mesp import EntropyBlock, InvalidInputError, LinxGreyBox
from pyomo_mesp.constraints.presolve import presolve
from pyomo_mesp.constraints.presolve.cleanup import absorb_singletons
from pyomo_mesp.constraints.rows import Columns, Rows, build_program
from pyomo_mesp.modeling.reader import read_model
from pyomo_mesp.support.limits import Limits

N, S = 6, 3
C = random_covariance(N, 0)


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.design = EntropyBlock(covariance=C, s=S)
    return model


def admits(program, x):
    """Whether some y completes x."""
    lower, upper = program.lower.copy(), program.upper.copy()
    if (lower > upper).any() or (x < lower[:N]).any() or (x > upper[:N]).any():
        return False
    if program.size == N:
        return program.blame(x) is None
    lower[:N] = upper[:N] = x
    rows = LinearConstraint(program.A, np.where(program.equal, program.b, -np.inf), program.b)
    bounds = Bounds(lower, upper)
    return milp(0 * lower, constraints=rows, bounds=bounds, integrality=program.integer).success


def assert_feasible_set(model, expected):
    program = read_model(model).instance.program
    assert [admits(program, x) for x in subsets(N, S)] == [expected(x) for x in subsets(N, S)]


def printed(model):
    model.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


@pytest.mark.parametrize("seed", range(30))
def test_random_rows_match_pyomo(m, seed):
    rng, x = np.random.default_rng(seed), m.design.x
    m.p, m.k = pyo.Param(initialize=1, mutable=True), pyo.Var(initialize=2)
    m.k.fix()
    m.rows = pyo.ConstraintList()
    for _ in range(2):
        a = rng.integers(-2, 3, N) * (rng.random(N) < rng.random())
        unit = float(2.0 ** rng.integers(-50, 50))
        body = unit * (sum(int(a[i]) * m.p * x[i] for i in x) / m.k - m.k + m.p)
        side = unit * int(rng.integers(0, 3))
        forms = body <= side, side <= body, body == side, (side - unit, body, side + unit)
        m.rows.add(forms[rng.integers(4)])
    m.p = 2

    def holds(point):
        x.set_values(dict(enumerate(point)))
        return all(min(row.lslack(), row.uslack()) >= 0 for row in m.rows.values())

    assert_feasible_set(m, holds)
    if (presolved := presolve(read_model(m).instance.program, Limits())) is not None:
        largest = np.abs(presolved.program.A.toarray()).max(axis=1)
        assert ((largest >= 1) & (largest < 2)).all()


def test_bounds_domains_and_single_rows(m):
    x = m.design.x
    x[0].fix(1 - 1e-8)
    x[1].setub(0.5)
    x[2].domain = pyo.PositiveIntegers
    x[3].domain = pyo.Reals
    m.y = pyo.Var(domain=pyo.Integers)
    m.a = pyo.Constraint(expr=-3 * x[4] >= -2.9)
    m.b = pyo.Constraint(expr=(-0.25, 0.1 * m.y, 0.3))
    program = absorb_singletons(read_model(m).instance.program)
    assert program.rows == 0
    assert program.lower.tolist() == [1, 0, 1, 0, 0, 0, -2]
    assert program.upper.tolist() == [1, 0, 1, 1, 0, 1, 3]


@pytest.mark.parametrize(
    ("rule", "feasible"),
    [
        (lambda m: m.k >= 1, False),
        (lambda m: 1e-12 * m.k >= 1e-12, False),
        (lambda m: m.k + 0.2 <= 0.3, True),
        (lambda m: m.k * m.design.x[0] + 0.2 * m.design.x[0] - 0.3 * m.design.x[0] == 0, True),
        (lambda m: 2 * m.design.x[0] == 1, False),
        (lambda m: m.design.x[0] >= 2, False),
        (lambda m: (m.k * 30, m.design.x[0] + m.design.x[1], 1), False),
        (lambda m: pyo.Constraint.Infeasible, False),
        (lambda m: pyo.Constraint.Feasible, True),
        (lambda m: m.design.x[0] + m.design.x[1] <= float("inf"), True),
    ],
)
def test_trivial_rows(m, rule, feasible):
    m.k = pyo.Param(initialize=0.1, mutable=True)
    m.row = pyo.Constraint(rule=rule)
    assert_feasible_set(m, lambda x: feasible)


def test_impossible_fixed_values(m):
    m.design.x[0].fix(0.5, skip_validation=True)
    assert_feasible_set(m, lambda x: False)
    m.design.x[0].unfix()
    m.y = pyo.Var(bounds=(0, 1))
    m.y.fix(5, skip_validation=True)
    m.row = pyo.Constraint(expr=m.y >= m.design.x[0])
    assert_feasible_set(m, lambda x: False)


def test_active_parts_at_any_depth(m):
    x = m.design.x
    m.off = pyo.Constraint(expr=x[0] == 1)
    m.off.deactivate()
    m.parts = pyo.Block([0, 1])
    m.parts[0].row = pyo.Constraint(expr=x[1] == 1)
    m.parts[0].deactivate()
    m.parts[1].row = pyo.Constraint(expr=x[2] + x[3] <= 1)
    m.design.own = pyo.Constraint(expr=x[4] >= x[5])
    before = printed(m)
    assert_feasible_set(m, lambda x: x[2] + x[3] <= 1 and x[4] >= x[5])
    assert printed(m) == before


@pytest.mark.parametrize("how", ["gdp.bigm", "gdp.hull"])
def test_disjunctions(m, how):
    x = m.design.x
    m.y = pyo.Var(bounds=(0, 4))
    m.total = pyo.Constraint(expr=m.y == x[0] + 2 * x[1] + x[2])
    m.either = Disjunction(expr=[[m.y <= 1, x[3] == 1], [m.y >= 3]])
    pyo.TransformationFactory(how).apply_to(m)
    assert_feasible_set(m, lambda x: (y := x[0] + 2 * x[1] + x[2]) >= 3 or bool(y <= 1 and x[3]))


def test_variables_outside_the_block_passed():
    m = pyo.ConcreteModel()
    m.y = pyo.Var(domain=pyo.RangeSet(1, 2))
    m.part = pyo.Block()
    m.part.design = EntropyBlock(covariance=C, s=S)
    m.part.row = pyo.Constraint(expr=sum(m.part.design.x[i] for i in range(3)) == 2 * m.y)
    assert_feasible_set(m.part, lambda x: x[:3].sum() == 2)
    with pytest.raises(InvalidInputError, match="part.row"):
        read_model(m.part.design)


@pytest.mark.parametrize(("weight", "sense"), [(2.0, pyo.maximize), (-0.5, pyo.minimize)])
@pytest.mark.parametrize("use", [None, "row", "bound", "domain", "fixed"])
def test_objective_entropy_and_loading(m, weight, sense, use):
    block = m.design
    m.y = pyo.Var(bounds=(0, 9))
    m.named = pyo.Expression(expr=weight * block.entropy + 3 * m.y)
    m.goal = pyo.Objective(expr=m.named - 2 * block.x[1] + 7, sense=sense)
    block.x[0].fix(1)
    entropy = block._design.criterion.value(np.array([0, 1, 3]))
    if use == "row":
        m.row = pyo.Constraint(expr=m.named >= -20)
    elif use == "bound":
        block.entropy.setlb(-1)
    elif use == "domain":
        block.entropy.domain = pyo.NonNegativeReals
    elif use == "fixed":
        block.entropy.fix(entropy)
    read = read_model(m)
    program = read.instance.program
    assert (not program.measured) == (use is None)
    assert program.size - N == len(read.extras) == 2 - (use is None)
    z = np.array([1, 1, 0, 1, 0, 0, *[entropy] * len(read.extras)])
    load(read, z)
    ours = entropy * (use is None) + program.gain @ z + program.offset
    assert read.instance.weight * ours == pytest.approx(pyo.value(m.goal))
    assert all(row.slack() == 0 for row in block.component_data_objects(pyo.Constraint))
    load(read, 0 * z)
    assert block.x[0].value == 1


def test_deep_expression(m):
    body = m.design.x[0]
    for _ in range(3000):
        body = -1.0 * (body + m.design.x[1]) + m.design.x[2]
    m.row = pyo.Constraint(expr=body + m.design.x[3] <= 1)
    assert_feasible_set(m, lambda x: x[0] + x[3] <= 1)


def _row(rule):
    return lambda m: m.add_component("culprit", pyo.Constraint(rule=rule))


def _goal(rule, sense=pyo.maximize):
    return lambda m: m.add_component("culprit", pyo.Objective(rule=rule, sense=sense))


def _add(make):
    return lambda m: m.add_component("culprit", make(m))


def _domain(domain):
    def change(m):
        m.culprit = pyo.Var(domain=domain)
        m.row = pyo.Constraint(expr=m.culprit >= m.design.x[0])

    return change


def _two_goals(m):
    m.first = pyo.Objective(expr=-m.design.entropy)
    m.culprit = pyo.Objective(expr=-m.design.entropy)


def _other_design(m):
    m.other = EntropyBlock(covariance=C, s=S)
    m.other.deactivate()
    m.culprit = pyo.Constraint(expr=m.other.entropy >= 0)


@pytest.mark.parametrize(
    "change",
    [
        _add(lambda m: Disjunct()),
        _add(lambda m: Disjunction(expr=[[m.design.x[0] == 1], [m.design.x[1] == 1]])),
        _add(lambda m: pyo.LogicalConstraint(expr=m.truth)),
        _add(
            lambda m: pyo.SOSConstraint(var=m.design.x, weights=dict.fromkeys(range(N), 1), sos=2)
        ),
        _add(lambda m: Complementarity(expr=complements(m.y >= 0, m.design.x[0] >= 0))),
        _add(lambda m: ExternalGreyBoxBlock(external_model=LinxGreyBox(C, S))),
        _add(lambda m: EntropyBlock(covariance=C, s=S + 1, x=m.design.x)),
        _row(lambda m: m.f(m.design.x[0]) <= 1),
        _row(lambda m: m.design.greybox.outputs["entropy"] >= 0),
        _row(lambda m: m.nan * m.design.x[0] <= 1),
        _row(lambda m: m.nan * m.design.x[0] * m.y <= 1),
        _row(lambda m: m.design.x[0] <= m.nan),
        _row(lambda m: m.unset * m.design.x[0] <= 1),
        _row(lambda m: LinearExpression([m.design.x[0], m.y**2]) <= 1),
        _row(lambda m: m.design.x[0] <= m.unset),
        _goal(lambda m: m.design.entropy, pyo.minimize),
        _goal(lambda m: m.y),
        _goal(lambda m: m.design.entropy - m.y**2),
        _domain([0, 2, 5]),
        _domain(pyo.RangeSet(0, 6, 2)),
        _domain([0.5, 1.5]),
        _two_goals,
        _other_design,
    ],
)
def test_refused_by_name(m, change):
    m.y, m.truth, m.f = pyo.Var(initialize=0), pyo.BooleanVar(), pyo.ExternalFunction(abs)
    m.nan, m.unset = pyo.Param(initialize=np.nan, mutable=True), pyo.Param(mutable=True)
    change(m)
    with pytest.raises(InvalidInputError, match="culprit"):
        read_model(m)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda b: b.cardinality.deactivate(), "cardinality"),
        (lambda b: b.cardinality.set_value(sum(b.x.values()) <= S), "cardinality"),
        (lambda b: b.cardinality.set_value(sum(b.x.values()) == 2), "cardinality"),
        (lambda b: b.link.output.deactivate(), "private"),
        (lambda b: b.link.add_component("c", pyo.Constraint(expr=b.x[0] == 1)), "private"),
        (lambda b: b.link.inputs[0].deactivate(), "private"),
        (lambda b: b.greybox.deactivate(), "private"),
        (lambda b: setattr(b.greybox.outputs["entropy"], "domain", pyo.Integers), "private"),
        (lambda b: b.x[0].fix(), r"x\[0\] is fixed at None"),
        (lambda b: b.x[0].setlb(np.nan), r"x\[0\]"),
        (lambda b: b.deactivate(), "no active EntropyBlock"),
    ],
)
def test_altered_block(m, change, words):
    change(m.design)
    with pytest.raises(InvalidInputError, match=words):
        read_model(m)


def test_not_a_concrete_model():
    abstract = pyo.AbstractModel()
    abstract.design = EntropyBlock(covariance=C, s=S)
    with pytest.raises(InvalidInputError, match="create_instance"):
        read_model(abstract)
    with pytest.raises(InvalidInputError, match="ndarray"):
        read_model(C)


def test_build_program():
    def build(A, low, high):
        return build_program(N, S, Rows.plain(A, low, high), columns)

    columns = Columns.binary(N)
    assert build(np.zeros((0, N)), [], []).rows == 0
    program = build(np.ones((1, N)), [-np.inf], [-np.inf])
    assert (program.lower > program.upper).any()
    assert not columns.lower.any()
    with pytest.raises(InvalidInputError, match="NaN"):
        build(np.full((1, N), np.nan), [0], [1])
