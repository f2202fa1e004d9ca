"""Input on which rounding, or noise of ours, could change a verdict. Fractions give the truth."""

import itertools
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import kernel
from criterion_models import about_the_rest
from exact_values import about, alone, design, ldet
from pyomo.gdp import Disjunction
from reference import subsets

from pyomo_mesp import (
    DOptimalBlock,
    EntropyBlock,
    InformationBlock,
    InvalidInputError,
    bound,
    evaluate,
    fix_variables,
    solve,
)


@pytest.fixture(params=["listing", "branching"])
def either_way(request, monkeypatch):
    if request.param == "branching":
        monkeypatch.setattr("pyomo_mesp.methods.tree.nodes.tiny.is_tiny", lambda region: False)


@pytest.mark.parametrize(("budget", "best"), [(10, None), (15, 22.149213), (23, 31.210376)])
def test_calendar_years_under_a_budget(budget, best, either_way):
    m = alone(DOptimalBlock(candidates=(A := np.vander(np.arange(2000.0, 2021), 5)), s=5))
    m.budget = pyo.Constraint(expr=sum(i * m.d.x[i] for i in m.d.x) <= budget)
    found = solve(m)
    assert found.status == "optimal"
    assert found.value == pytest.approx(best or 2 * math.log(288), abs=1e-6)
    assert found.value == pytest.approx(design(A, found.selected), abs=1e-8)


@pytest.mark.parametrize("prior", ["none", "number", "earlier runs"])
def test_ten_years(prior, either_way):
    columns = 3 if prior == "earlier runs" else 5
    A, old = (np.vander(years, columns) for years in (np.arange(2015.0, 2025), [2010.0, 2016.0]))
    P = {"none": 0.0, "number": 2.0**-40}.get(prior, 0.0) * np.eye(columns)
    P = old.T @ old if prior == "earlier runs" else P
    truth = {S: design(A, S, P) for S in itertools.combinations(range(10), 5)}
    m, best = alone(DOptimalBlock(candidates=A, s=5, prior=P)), max(truth.values())
    assert prior != "none" or best == pytest.approx(27.8008795, abs=1e-7)
    assert solve(m).value == pytest.approx(best, abs=1e-8) and solve(m).bound >= best - 1e-11
    assert evaluate(m, range(5)).value == pytest.approx(truth[0, 1, 2, 3, 4], abs=1e-8)
    for relaxation in ("natural", "linx", "ddfact", "augmented"):
        cut = bound(m, relaxation).cut
        assert all(cut.constant + cut.slope[list(S)].sum() >= value for S, value in truth.items())
    assert set(fix_variables(m).ones) <= set(max(truth, key=truth.get))


@pytest.mark.parametrize("columns", [6, 7, 9])
def test_powers_that_were_rounded_are_refused_with_the_mend(columns):
    with pytest.raises(InvalidInputError, match="(?i)centre and scale"):
        DOptimalBlock(candidates=np.vander(np.arange(2000.1, 2021), columns), s=columns)


def test_just_enough_rank(either_way):
    X = np.random.default_rng(0).integers(-50, 50, size=(22, 6)).astype(float)
    X = X[[4, 12, 14, 16, 0, 1, 2, 3, 5, 20, 21]]
    found = solve(alone(InformationBlock(covariance=X @ X.T, s=4, targets=[9, 10])))
    assert found.status == "optimal" and found.value == pytest.approx(22.277640, abs=1e-6)
    assert found.value == pytest.approx(about(X @ X.T, found.selected, [9, 10]), abs=1e-8)


@pytest.mark.parametrize("length", [1.0, 2.0])
def test_a_site_that_is_listed_twice_under_a_smooth_kernel(length, either_way):
    P = np.random.default_rng(3).random((11, 2))
    P[1] = P[0]
    C = np.exp(-((P[:, None] - P) ** 2).sum(axis=2) / (2 * length**2))
    best = max(about(C, list(S), [9, 10]) for S in itertools.combinations(range(1, 9), 6))
    m = alone(InformationBlock(covariance=C, s=6, targets=[9, 10]))
    found = solve(m)
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=1e-7)
    assert bound(m).value >= best
    assert evaluate(m, [0, 1, 4]).value == pytest.approx(about(C, [0, 4], [9, 10]), abs=1e-7)


def test_an_entropy_near_the_limit_of_the_arithmetic():
    C = np.exp(-(np.subtract.outer(*[np.linspace(0, 1, 9)] * 2) ** 2) / 0.9)
    assert np.linalg.cond(C) > 1e11
    found = evaluate(alone(EntropyBlock(covariance=C, s=9)), range(9))
    assert found.value == pytest.approx(ldet(C), abs=1e-9)


def test_targets_that_all_but_determine_each_other_are_refused():
    C = np.exp(-(np.subtract.outer(*[np.random.default_rng(0).random(40)] * 2) ** 2) / 0.1)
    with pytest.raises(InvalidInputError, match="nugget"):
        solve(alone(InformationBlock(covariance=C, s=2, targets=range(5, 40))))


def test_a_block_that_is_switched_off_and_on():
    C = np.diag([2.0, 3, 4, 5, 6, 7]) + 0.1
    m = pyo.ConcreteModel()
    m.part = pyo.Block()
    m.part.d = InformationBlock(covariance=C, s=2)
    m.e = EntropyBlock(covariance=C, x=m.part.d.x)
    m.goal = pyo.Objective(expr=m.e.entropy, sense=pyo.maximize)
    for switch in (m.part.d, m.part):
        switch.deactivate()
        assert solve(m).value == pytest.approx(8.672965, abs=1e-6) and bound(m).value > 8.67
        switch.activate()
        assert solve(m).value == pytest.approx(3.768153, abs=1e-6)


@pytest.mark.parametrize("how", ["gdp.hull", "gdp.bigm"])
def test_either_of_two_pollutants(how):
    C, D = kernel(8, 0), kernel(8, 1)
    m = alone(InformationBlock(covariance=C, s=4))
    m.e, m.w = InformationBlock(covariance=D, x=m.d.x), pyo.Var(bounds=(-50, 50))
    m.d.information.bounds = m.e.information.bounds = (-50, 50)
    m.either = Disjunction(expr=[[m.w <= m.d.information], [m.w <= m.e.information + 0.3]])
    m.goal = pyo.Objective(expr=m.w, sense=pyo.maximize)
    pyo.TransformationFactory(how).apply_to(m)
    best = max(max(about_the_rest(C, x), about_the_rest(D, x) + 0.3) for x in subsets(8, 4))
    found = solve(m)
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=2e-6)
    assert all(evaluate(m, x.nonzero()[0]).message == "" for x in subsets(8, 4)[::5])


def test_a_mutable_prior_is_followed():
    m, A = pyo.ConcreteModel(), np.vander(np.arange(6.0), 3)
    m.p = pyo.Param(initialize=1.0, mutable=True)
    m.P = pyo.Param(range(3), range(3), initialize=lambda _, i, j: 1.0 + (i == j), mutable=True)
    for prior, matrix in ((2 * m.p, lambda: 2 * m.p.value * np.eye(3)), (m.P, None)):
        m.d = DOptimalBlock(candidates=A, s=2, prior=prior)
        box = m.d.greybox.get_external_model()
        for value in (3.0, 5.0):
            m.p.value = m.P[0, 0].value = value
            P = matrix() if matrix else np.ones((3, 3)) + np.diag([value - 1, 1, 1])
            best = max(design(A, S, P) for S in itertools.combinations(range(6), 2))
            assert solve(m).value == pytest.approx(best) == solve(m.clone()).value
            box.set_input_values(np.isin(range(6), solve(m).selected))
            assert box.evaluate_outputs()[0] == pytest.approx(best)
        m.del_component(m.d)
    m.v = pyo.Var()
    with pytest.raises(InvalidInputError, match="prior must be a number or a Param"):
        m.d = DOptimalBlock(candidates=A, s=2, prior=m.v)


def test_blocks_share_their_choice_in_an_abstract_model():
    m, C, D = pyo.AbstractModel(), kernel(7, 0), kernel(7, 1)
    m.s, m.far = pyo.Param(), pyo.Set()
    m.d = EntropyBlock(covariance=C[:5, :5], s=m.s)
    m.e = InformationBlock(covariance=D, targets=m.far, x=m.d.x)
    with pytest.raises(InvalidInputError, match="in a rule"):
        m.d.x[0]
    for s in (2, 3):
        found = solve(m.create_instance({None: {"s": {None: s}, "far": {None: [5, 6]}}}))
        each = map(list, itertools.combinations(range(5), s))
        assert found.value == pytest.approx(
            max(ldet(C[np.ix_(S, S)]) + about(D, S, [5, 6]) for S in each)
        )


def test_a_numbered_prior_is_read_by_label():
    A, P, order = np.vander(np.arange(6.0), 3), np.diag([9.0, 2, 1]) + 0.5, [2, 0, 1]
    m, table = pyo.ConcreteModel(), pd.DataFrame(P)
    m.P = pyo.Param(order, order, initialize=dict(np.ndenumerate(P)), mutable=True)
    named = pd.DataFrame(P, list("cab"), list("cab"))[list("abc")]
    for prior in (m.P, table.loc[order, order], table[order], named):
        m.d = DOptimalBlock(candidates=A, s=2, prior=prior)
        assert evaluate(m, [0, 4]).value == pytest.approx(design(A, [0, 4], P))
        m.del_component(m.d)


@pytest.mark.parametrize("option", ["target", "targets", "repeats", "each"])
def test_an_option_may_not_change_the_variables(option):
    m, C, A = pyo.ConcreteModel(), kernel(6, 0), np.vander(np.arange(4.0), 2)
    m.k, m.set = pyo.Param(initialize=2, mutable=True), pyo.Set(initialize=[1, 2])
    m.each = pyo.Param(range(4), initialize={0: 2, 1: 1, 2: 1, 3: 1}, mutable=True)
    if option.startswith("target"):
        m.d = InformationBlock(covariance=C, s=2, targets=m.k if option == "target" else m.set)
    else:
        m.d = DOptimalBlock(candidates=A, s=3, repeats=m.k if option == "repeats" else m.each)

    def change(k):
        """Only the single limit on repeats changes the number of variables."""
        m.k, m.each[0], m.each[3] = k, 4 - k, k - 1
        m.set.set_value([1, k])

    before = solve(m).value
    change(3)
    for use in (solve, solve, bound, pyo.SolverFactory("mesp").solve, lambda m: solve(m.clone())):
        with pytest.raises(InvalidInputError, match="changed its variables. Build it again"):
            use(m)
    change(2)
    assert solve(m).value == pytest.approx(before)
