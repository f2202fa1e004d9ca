"""Side constraints that are an integer program of their own, against brute force."""

import numpy as np
import pyomo.environ as pyo
import pytest
from criterion_models import about_the_rest, design, entropy, kriging_variance
from reference import subsets
from routes import add_round_trip, field, shortest_loop
from scipy.spatial.distance import cdist
from steering import (
    without,
)

import pyomo_mesp as mesp
from pyomo_mesp.heuristics.neighbourhoods import NeighbourhoodSearch
from pyomo_mesp.methods.enumeration.method import Enumeration
from pyomo_mesp.methods.tree.nodes.chain_rule_lp import ChainRuleProgram

N, S, LENGTH = 10, 4, 1.5
SITES, C, _ = field(N, 2)
DISTANCE = cdist(SITES, SITES)
RUNS = np.column_stack((np.ones(N), SITES))
# Each block, and its value as it is maximised.
BLOCKS = {
    "entropy": (lambda s: mesp.EntropyBlock(covariance=C, s=s), lambda x: entropy(C, x)),
    "information": (
        lambda s: mesp.InformationBlock(covariance=C, s=s),
        lambda x: about_the_rest(C, x),
    ),
    "design": (lambda s: mesp.DOptimalBlock(candidates=RUNS, s=s), lambda x: design(RUNS, 0, x)),
    "variance": (
        lambda s: mesp.VarianceBlock(covariance=C, s=s),
        lambda x: -kriging_variance(C, x),
    ),
}


@pytest.fixture(autouse=True)
def few_kept_columns(monkeypatch):
    """These small tours then count as having many other variables."""
    monkeypatch.setattr("pyomo_mesp.constraints.master.MasterParams.for_tree", (10, 24))


@pytest.fixture
def counted(monkeypatch):
    counts = {NeighbourhoodSearch: 0, ChainRuleProgram: 0}

    def count(kind, name):
        method = getattr(kind, name)

        def counting(*arguments):
            counts[kind] += 1
            return method(*arguments)

        monkeypatch.setattr(kind, name, counting)

    count(NeighbourhoodSearch, "step")
    count(ChainRuleProgram, "solve")
    return counts


def trip(name, s=S, form="flow"):
    model = pyo.ConcreteModel()
    model.d = BLOCKS[name][0](s)
    add_round_trip(model, model.d.x, DISTANCE, LENGTH, np.max(s), form)
    return model


def tours(*sizes):
    """Each subset that a round trip can reach, and its length."""
    every = (x for size in sizes for x in subsets(N, size) if x[0])
    lengths = ((x, shortest_loop(DISTANCE, np.flatnonzero(x))) for x in every)
    return [(x, length) for x, length in lengths if length <= LENGTH]


@pytest.mark.parametrize("name", BLOCKS)
def test_the_heuristic_finds_the_best_tour_for_every_criterion(name, counted):
    found = mesp.heuristic(trip(name))
    best = max(BLOCKS[name][1](x) for x, _ in tours(S))
    assert counted[NeighbourhoodSearch] and abs(found.value) == pytest.approx(abs(best))


def test_a_free_size():
    best = max(about_the_rest(C, x) for x, _ in tours(2, 3, 4, 5))
    assert mesp.heuristic(trip("information", (2, 5))).value == pytest.approx(best)


def test_the_shortest_tour_that_reaches_an_entropy():
    model = trip("entropy")
    floor = np.quantile([entropy(C, x) for x, _ in tours(S)], 0.7) - 1e-6
    model.enough = pyo.Constraint(expr=model.d.entropy >= floor)
    model.goal = pyo.Objective(expr=model.range.body)
    best = min(length for x, length in tours(S) if entropy(C, x) >= floor)
    assert mesp.heuristic(model).value == pytest.approx(best)


@pytest.mark.parametrize("name, form", [("entropy", "mtz"), ("information", "flow")])
def test_the_chain_rule_proves_a_tour(name, form, counted, monkeypatch):
    without(monkeypatch, Enumeration)
    found = mesp.solve(trip(name, form=form), heuristics=False)
    assert found.status == "optimal" and found.certified and counted[ChainRuleProgram]
    assert found.value == pytest.approx(max(BLOCKS[name][1](x) for x, _ in tours(S)))


def test_a_work_limit_repeats():
    first, again = (mesp.solve(trip("entropy"), work_limit=0.3) for _ in range(2))
    assert (first.selected, first.bound, first.work) == (again.selected, again.bound, again.work)


def test_equations_on_x_that_no_swap_can_keep(counted):
    rng = np.random.default_rng(1)
    weights = rng.integers(1, 30, (2, 16))
    sums = weights[:, :6].sum(axis=1)
    C = field(16)[1]
    problem = mesp.Problem(C, 6, np.vstack((weights, -weights)), np.append(sums, -sums))
    feasible = [x for x in subsets(16, 6) if (weights @ x == sums).all()]
    assert mesp.heuristic(problem).value == pytest.approx(max(entropy(C, x) for x in feasible))
    assert counted[NeighbourhoodSearch]


def test_light_constraints_never_meet_it(counted):
    cost = np.random.default_rng(0).integers(1, 10, 30)
    problem = mesp.Problem(field(30)[1], 8, [cost], [30])
    assert mesp.heuristic(problem).selected and mesp.solve(problem).status == "optimal"
    assert not any(counted.values())
