"""Models as people write them, each of which a solver's tolerance can get wrong."""

import itertools

import networks
import numpy as np
import pyomo.environ as pyo
import pytest
from formulations import violations
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.gdp import Disjunction
from pyomo.repn.beta.matrix import compile_block_linear_constraints
from reference import brute_force, ldet, needs_data, random_covariance, subsets
from scipy import sparse

from pyomo_mesp import InvalidInputError, Problem, bound, fix_variables, heuristic, solve, sweep
from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.constraints import completion
from pyomo_mesp.search import root
from pyomo_mesp.support.jit import loader

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def design(C, s, relaxation="linx"):
    model = Problem(C, s).to_pyomo(relaxation)
    return model, np.array(list(model.design.x.values())), model.rows.add


def sample(n, seed, width):
    factor = np.random.default_rng(seed).normal(size=(n, width))
    return factor @ factor.T / width


def assert_proven(model, value, selected=None, close=1e-6):
    found = solve(model)
    assert found.status == "optimal" and found.certified
    assert found.value == pytest.approx(value, abs=close)
    assert selected is None or found.selected == selected
    sign = 1 if found.sense == "maximize" else -1
    assert sign * bound(model).value >= sign * value - close
    fixed = fix_variables(model)
    assert set(fixed.ones) <= set(found.selected) and not set(fixed.zeros) & set(found.selected)
    pyo.SolverFactory("mesp").solve(model)
    assert violations(model) == []


@pytest.mark.parametrize("cap", [10, 1e7, 1e10, 1e15])
def test_one_of_two_suppliers(cap):
    m, x, require = design(np.diag([1.0, 4, 3]), 2)
    m.buy = pyo.Var([0, 1], bounds=(0, cap))
    require(m.buy[0] + m.buy[1] == [2, 2, 3] @ x)
    m.choice = Disjunction(expr=[[m.buy[0] <= 0], [m.buy[1] <= 0]])
    m.objective.expr -= 0.1 * m.buy[0] + 0.2 * m.buy[1]
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert_proven(m, np.log(12) - 0.5, [1, 2])


def test_a_total_in_large_units():
    m, x, require = design(sample(7, 5, 11), 3)
    m.used = pyo.Var(bounds=(0, 573684387739.1084))
    needs = np.array([
        457908555668.02875, 222203378896.42834, 72419087845.20941, 335798628516.8655,
        123122713361.79877, 409385688437.7356, 222678252037.91983,
    ])  # fmt: skip
    require(m.used == needs @ x)
    assert_proven(m, -0.925895, [2, 3, 4])


@pytest.mark.parametrize("big", [1, 1e9, 1e15])
def test_spacing_under_a_big_m(big):
    m, x, require = design(np.diag([3.0, 2, 1]), 2)
    for (a, b), distance in zip(itertools.combinations(x, 2), (0.499, 0.9, 0.8), strict=True):
        require(distance + big * (2 - a - b) >= 0.5)
    assert_proven(m, np.log(3), [0, 2])


@pytest.mark.parametrize("through", [None, "equality", "inequality"])
@pytest.mark.parametrize("half", [15e6, 15e9])
def test_a_cent_over_the_budget(half, through):
    m, x, require = design(np.diag([4.0, 3, 2, 1]), 2)
    m.spent, cost = pyo.Var(bounds=(0, 2 * half)), [half, half + 0.01, half - 1e6, half - 2e6] @ x
    require({None: cost <= 2 * half, "equality": m.spent == cost}.get(through, m.spent >= cost))
    assert_proven(m, np.log(8), [0, 2])


def test_an_entropy_threshold_under_the_hull():
    m, _, _ = design(np.diag([4.0, 3, 2, 1]), 2)
    entropy, m.fine, level = m.design.entropy, pyo.Var(bounds=(0, 10)), 2.4849067
    entropy.bounds = -100, 100
    m.case = Disjunction(expr=[[entropy >= level, m.fine == 0], [entropy <= level, m.fine == 1]])
    m.objective.expr -= m.fine
    pyo.TransformationFactory("gdp.hull").apply_to(m)
    assert_proven(m, np.log(12) - 1, [0, 1])


def test_a_squared_cone():
    net = networks.Network(8, 3)
    loadings, net.model.risk = net.rng.normal(size=(8, 4)), pyo.Var(bounds=(0, None))
    net.require(net.x @ (loadings @ loadings.T + np.eye(8)) @ net.x <= net.model.risk**2)
    net.model.goal.expr -= 0.3 * net.model.risk
    assert_proven(net.model, -0.703568)


def test_a_cone_with_other_variables_inside():
    C, (a, b) = random_covariance(6, 1), np.random.default_rng(1).uniform(0.2, 1, (2, 6))
    m, x, require = design(C, 3)
    m.t, m.u, m.v = pyo.Var(bounds=(None, 0)), pyo.Var(), pyo.Var()
    require(m.u + m.v == a @ x)
    require((2 * m.t) ** 2 >= m.u**2 + m.v**2 + (b @ x) ** 2)
    m.objective.expr += m.t
    assert_proven(m, brute_force(C, 3, gain=lambda z: -np.hypot(a @ z / 2**0.5, b @ z) / 2))


def test_economies_of_scale():
    net = networks.Network(7, 3)
    m, sizes = net.model, net.rng.uniform(1, 3, 7).round(2)
    m.volume, m.price = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, 100))
    net.require(m.volume == sizes @ net.x)
    net.require(m.price >= m.volume**0.6)
    m.goal.expr -= m.price
    assert_proven(m, -2.277688)


def test_an_equality_with_two_roots():
    C, w = random_covariance(6, 2), np.linspace(0.5, 3, 6)
    m, x, require = design(C, 3)
    m.q = pyo.Var(bounds=(-2, 5))
    require(m.q**2 == w @ x)
    m.objective.expr -= 0.2 * m.q
    roots = lambda z: 0.2 * np.sqrt(w @ z) * (1 if w @ z <= 4 else -1)  # noqa: E731
    assert_proven(m, brute_force(C, 3, gain=roots))


@pytest.mark.parametrize("rename", [False, True])
@pytest.mark.parametrize("floor", [None, -0.2])
def test_a_rescaled_model_is_read_rightly(rename, floor):
    C, cost = sample(8, 0, 12), 0.1 * np.arange(8)
    m, x, _ = design(C, 3)
    m.objective.expr -= cost @ x
    m.design.entropy.setlb(floor)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for part, factor in (
        (m.design.entropy, 100),
        (m.design.cardinality, 3),
        (m.design.link.inputs, 7),
    ):
        m.scaling_factor[part] = factor
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(m, rename=rename)
    best = brute_force(C, 3, lambda z: floor is None or ldet(C, z) >= floor, lambda z: -cost @ z)
    assert floor or best == pytest.approx(-0.6034, abs=1e-4)
    assert_proven(scaled, best)
    scaling.propagate_solution(scaled, m)
    assert pyo.value(m.objective) == pytest.approx(best)


@pytest.mark.parametrize("relaxation", ["linx", "bqp"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda b, out, _: b.link.output.set_value(b.entropy == out + 1),
        lambda b, out, _: b.link.output.set_value(b.entropy <= out),
        lambda b, out, _: b.link.output.set_value(b.entropy == out + b.x[0]),
        lambda b, out, _: b.link.output.set_value(b.entropy == out**2),
        lambda b, _, first: b.link.inputs[0].set_value(first == b.x[1]),
        lambda b, _, first: b.link.inputs[0].set_value(first == 1 - b.x[0]),
        lambda b, _, first: b.link.inputs[0].set_value(2 * first == b.x[0]),
        lambda b, _, first: b.link.inputs[0].set_value(first <= b.x[0]),
    ],
)
def test_an_edited_link_is_refused(edit, relaxation):
    block = (model := design(np.eye(4), 2, relaxation)[0]).design
    edit(
        block,
        *(next(iter(part.values())) for part in (block.greybox.outputs, block.greybox.inputs)),
    )
    with pytest.raises(InvalidInputError, match="link.* was changed"):
        solve(model)


def test_a_rescaled_x_is_refused():
    m, x, _ = design(np.eye(4), 2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[x[1]] = 10
    with pytest.raises(InvalidInputError, match="no scaling factor"):
        solve(pyo.TransformationFactory("core.scale_model").create_using(m))


@pytest.mark.parametrize("level", [1, 2, 3])
def test_ordered_sets_on_x_in_the_order_of_their_weights(level):
    C, members, weights = random_covariance(9, 3), [4, 0, 7, 2, 5], [3, 1, 5, 2, 4]
    m, x, _ = design(C, 6 - (level == 1))
    m.window = pyo.SOSConstraint(rule=lambda _: (list(x[members]), weights), sos=level)
    x[4].fix(1)
    fits = lambda z: z[4] and np.ptp(np.compress(z[members], weights)) < level  # noqa: E731
    assert_proven(m, brute_force(C, m.design.s, fits))


@pytest.mark.parametrize("compiled", [False, True])
def test_matrix_constraints(compiled):
    C, A = random_covariance(6, 4), sparse.csr_array([[1.0, 2, 0, 0, 3, 0], [0, 1, 1, 1, 0, 0]])
    m, x, require = design(C, 3)
    if compiled:
        m.part = pyo.Block()
        m.part.first = pyo.Constraint(expr=A.toarray()[0] @ x <= 3)
        m.part.second = pyo.Constraint(expr=A.toarray()[1] @ x == 2)
        m.part.x = pyo.Reference(m.design.x)
        compile_block_linear_constraints(m.part, "matrix")
    else:
        m.matrix = MatrixConstraint(A.data, A.indices, A.indptr, [None, 2], [3, 2], list(x))
    best = brute_force(C, 3, lambda z: (A @ z)[0] <= 3 and (A @ z)[1] == 2)
    assert solve(m).value == pytest.approx(best)


def test_sparse_rows_in_a_problem():
    C, A = random_covariance(8, 5), sparse.eye_array(7, 8) + sparse.eye_array(7, 8, k=1)
    problem = Problem(C, 3, A, np.ones(7))
    assert (A.toarray() == problem.A).all() and not problem.A.flags.writeable
    assert solve(problem).value == pytest.approx(brute_force(C, 3, lambda z: (A @ z <= 1).all()))


@pytest.mark.parametrize("relaxation", [*METHODS, "best", ["linx", "bqp"]])
def test_choosing_everything(relaxation):
    C = random_covariance(5, 6)
    whole, (model, x, require) = ldet(C, np.ones(5)), design(C, 5, relaxation)
    assert bound(model).status == "optimal" and bound(model).value == pytest.approx(whole)
    assert solve(model).selected == heuristic(model).selected == fix_variables(model).ones
    assert sweep(model, [4, 5])["value"][1] == solve(model).value == pytest.approx(whole)
    if relaxation in [*METHODS] and "bqp" not in relaxation:
        box = model.design.greybox.get_external_model()
        assert box.evaluate_outputs()[0] == pytest.approx(whole)
    require(x[0] + x[1] <= 1)
    assert solve(model).status == bound(model).status == "infeasible"


@pytest.mark.parametrize("disguised", [False, True])
def test_minimising_the_entropy_is_refused(disguised):
    m, _, require = design(random_covariance(5, 0), 2)
    m.t = pyo.Var()
    require(m.t >= m.design.entropy)
    m.objective.expr, m.objective.sense = m.t if disguised else m.design.entropy, pyo.minimize
    with pytest.raises(InvalidInputError, match="does not reward"):
        solve(m)


def test_the_least_cost_bound_is_the_relaxation_s_optimum():
    """Under that budget, the relaxation can just reach the entropy that was asked for."""
    C, cost = random_covariance(12, 7), np.random.default_rng(7).uniform(1, 9, 12)
    floor = solve(Problem(C, 5)).value - 0.5
    m, x, require = design(C, 5)
    require(m.design.entropy >= floor)
    m.objective.expr, m.objective.sense = cost @ x, pyo.minimize
    least = bound(m)
    assert least.status == "optimal" and least.sense == "minimize"
    assert bound(Problem(C, 5, [cost], [least.value])).value == pytest.approx(floor, abs=1e-5)
    assert_proven(m, min(cost @ z for z in subsets(12, 5) if ldet(C, z) >= floor))


@pytest.mark.parametrize("unit", [0.01, 10, 1e5])
@pytest.mark.parametrize("seed", range(3))
def test_fixing_keeps_every_cheapest_subset_when_costs_are_round(seed, unit):
    C, cost = random_covariance(11, seed), unit * np.random.default_rng(seed).integers(1, 9, 11)
    floor, X = solve(Problem(C, 4)).value - 0.6, np.array(list(subsets(11, 4)))
    m, x, require = design(C, 4)
    require(m.design.entropy >= floor)
    m.objective.expr, m.objective.sense = cost @ x, pyo.minimize
    costs = np.where([ldet(C, z) >= floor for z in X], X @ cost, np.inf)
    fixed, optima = fix_variables(m), X[costs <= costs.min() + unit / 2]
    assert optima[:, fixed.ones].all() and not optima[:, fixed.zeros].any()


def knapsack_model():
    C, rng = random_covariance(5, 8), np.random.default_rng(8)
    m, x, require = design(C, 2)
    m.y, sizes, room = (
        pyo.Var(range(12), domain=pyo.Binary),
        rng.integers(20, 60, 12),
        9 * np.arange(5),
    )
    y, worth = np.array(list(m.y.values())), (sizes + rng.random(12)) / 100
    require(sizes @ y + room @ x <= 250)
    m.objective.expr += worth @ y
    packs = np.array(list(itertools.product((0, 1), repeat=12)))
    return m, brute_force(
        C, 2, gain=lambda z: (packs @ worth)[packs @ sizes <= 250 - room @ z].max()
    )


def test_an_integer_subproblem_is_proven_by_our_own_branching():
    assert_proven(*knapsack_model())


def test_one_that_is_too_large_is_right_but_not_certified(monkeypatch):
    monkeypatch.setattr(completion.CompletionParams, "thorough_nodes", 12)
    model, best = knapsack_model()
    found = solve(model)
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=1e-6)
    assert not found.certified and "HiGHS" in found.message
    assert sweep(model, [2], exact=True).attrs["uncertified"] == [2]


def test_independent_subproblems_do_not_multiply():
    C, rng = random_covariance(6, 9), np.random.default_rng(9)
    m, x, require = design(C, 3)
    loads, m.k = (
        rng.integers(1, 9, (25, 6)),
        pyo.Var(range(25), [3, 5], domain=pyo.NonNegativeIntegers),
    )
    for j, load in enumerate(loads):
        require(load @ x <= 3 * m.k[j, 3] + 5 * m.k[j, 5])
        m.objective.expr -= 0.02 * m.k[j, 3] + 0.03 * m.k[j, 5]
    fleets = np.array(list(itertools.product(range(9), repeat=2)))
    cheapest = [(fleets @ [0.02, 0.03])[fleets @ [3, 5] >= load].min() for load in range(25)]
    found = solve(m)
    assert found.status == "optimal" and found.certified
    best = brute_force(C, 3, gain=lambda z: -np.take(cheapest, (loads @ z).astype(int)).sum())
    assert found.value == pytest.approx(best, abs=1e-6)


def odd_cycles():
    """Six rings of five, with no two neighbours chosen: twelve at most, though 15 in fractions."""
    ring = np.eye(5) + np.roll(np.eye(5), 1, axis=1)
    return Problem(random_covariance(30, 0), 13, np.kron(np.eye(6), ring), np.ones(30))


def test_infeasibility_in_integers_is_proven_or_flagged(monkeypatch):
    found = solve(odd_cycles())
    assert found.status == "infeasible" and found.certified
    monkeypatch.setattr(root.RootNodeParams, "infeasibility_nodes", 12)
    found = solve(odd_cycles())
    assert found.status == "infeasible" and not found.certified and "HiGHS" in found.message


def test_a_heuristic_s_verdict_proves_nothing(monkeypatch):
    from pyomo_mesp.constraints import highs, mip_fallback

    monkeypatch.setattr(
        mip_fallback, "propose", lambda *_, **__: highs.HighsAnswer("infeasible", bound=-np.inf)
    )
    monkeypatch.setattr("pyomo_mesp.heuristics.primal.PrimalHeuristics.begin", lambda *_: None)
    C, row = random_covariance(9, 1), np.arange(9)
    found = solve(Problem(C, 4, [row, -row], [13, -13]))
    assert found.certified and found.value == pytest.approx(
        brute_force(C, 4, lambda z: row @ z == 13)
    )


def test_a_lying_linear_solver_cannot_lower_a_bound(monkeypatch):
    from pyomo_mesp.constraints.highs import Highs, HighsAnswer

    model, best = knapsack_model()
    monkeypatch.setattr(Highs, "run", lambda *_: HighsAnswer("infeasible", bound=-np.inf))
    monkeypatch.setattr(Highs, "ray", lambda self: np.ones(len(self._factors)))
    assert best <= bound(model).value < np.inf


@needs_data
@pytest.mark.parametrize(
    ("build", "value"),
    [
        (networks.conflicts, 70.666242),
        (lambda: networks.conflicts(150, 15, 0.27), -2.538877),
        (networks.coverage, 109.074602),
        (networks.open_regions, 107.057720),
        (networks.least_cost, 364),
    ],
)
def test_networks_of_a_real_size(build, value):
    found = solve(build(), node_limit=2000)
    assert found.status == "optimal" and found.certified
    assert found.value == pytest.approx(value, abs=1e-6)


@needs_data
def test_a_big_m_costs_no_more_nodes_than_the_tight_form():
    assert solve(networks.open_regions(1e10)).nodes <= 2 * solve(networks.open_regions(None)).nodes


@needs_data
@pytest.mark.parametrize(
    ("build", "least"), [(networks.connected, 84.79), (networks.assignment, 59)]
)
@pytest.mark.parametrize("loaded", [False, True])
def test_networks_with_many_other_variables(build, least, loaded):
    if loaded:
        loader.load()
    model = build()
    results = pyo.SolverFactory("mesp").solve(model, options={"node_limit": 2})
    assert least < pyo.value(model.goal) <= results.problem.upper_bound < least + 10
    assert violations(model) == []
