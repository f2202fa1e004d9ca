"""The compiled parts of the variance criterion, against brute force."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import kernel
from criterion_models import kriging_variance
from reference import random_covariance
from scipy import sparse
from steering import (
    assert_proved_by,
    force,
)

from pyomo_mesp import VarianceBlock, solve
from pyomo_mesp.criteria.variance.build import variance
from pyomo_mesp.methods.depth_first.tables import DONE, LEAF
from pyomo_mesp.methods.variance.method import VarianceSearch
from pyomo_mesp.methods.variance.params import VarianceSearchParams
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.problem.residual import Residual

COMPILED = True
N, S = 13, 5
X = np.eye(N)[list(itertools.combinations(range(N), S))].sum(axis=1)
ALL_FREE = np.full(N, FREE, np.int8)


def case(seed):
    """A problem, and each subset's objective. Odd seeds have gains, and rows of both signs."""
    rng = np.random.default_rng(seed)
    C = (kernel, random_covariance)[seed % 4 // 2](N + 20, seed)
    own, gain = variance(C, range(N, N + 20)), 0.3 * rng.normal(size=N) * (seed % 2)
    A = rng.integers(-1, 5, (2, N))[: 2 * (seed % 2)] / 4
    b, stored = np.full(len(A), 1.6), own.given(ALL_FREE)[0]
    worth = np.array([kriging_variance(C, x) for x in X]) / own.unit + X @ gain + 2.0
    worth[(b < X @ A.T).any(axis=1)] = -np.inf
    return Residual(stored, S, gain, 2.0, sparse.csr_array(A), b), worth


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("width", [6, 62])
def test_the_tables_lose_no_subset_that_beats_the_target(seed, width, monkeypatch):
    from pyomo_mesp.bounds.variance import prices, tables

    monkeypatch.setattr(tables, "WIDTH", width)
    problem, worth = case(seed)
    dual = prices.TableDual(problem)
    for _ in range(25):
        dual.advance(-np.inf, 3000)
        cut = dual.cut.constant + X @ (dual.cut.slope + problem.gain) + problem.offset
        assert (cut >= worth).all() and dual.bound >= worth.max()
    if width > N and not len(problem.b):
        assert dual.bound - worth.max() < 0.3 * (worth.max() - worth.mean())
    target, state = np.sort(worth)[-20], ALL_FREE.copy()
    state[X[worth.argmax()].argmax()], state[X[worth.argmax()].argmin()] = 1, 0
    dual, kept = (
        dual.packed().below(state, target),
        (worth > target) & (X + state != 1)[:, state >= 0].all(axis=1),
    )
    for _ in range(6):
        assert ((dual.state == X[kept]) | (dual.state == FREE)).all()
        assert (dual.children()[X[kept].astype(int), range(N)] >= worth[kept, None]).all()
        dual.advance(target, 3000)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("listed", [0.0, 1e-6, 1.0])
def test_the_search_reaches_every_subset_that_beats_the_target(seed, listed, monkeypatch):
    """It is stopped after each step, and goes on from the open nodes that it leaves."""
    from pyomo_mesp.bounds.variance import prices
    from pyomo_mesp.methods.variance import listing
    from pyomo_mesp.methods.variance.search import Part, TableSearch

    monkeypatch.setattr(VarianceSearchParams, "most_listing", listed)
    monkeypatch.setattr(VarianceSearchParams, "rebuilt_leaves", 200)
    monkeypatch.setattr(listing.VarianceListingParams, "steps_per_call", 500)
    problem, worth = case(seed)
    target, root = np.sort(worth)[-4:-2].mean(), Part(prices.TableDual(problem), ALL_FREE)
    search = pickle.loads(pickle.dumps(TableSearch(problem, np.arange(N), root)))
    nodes, reached = [ALL_FREE], []
    while nodes:
        descent = search.descend(nodes.pop())
        if (status := descent.run(target)) == LEAF:
            value, state = descent.leaf()
            reached.append(k := int((state == X).all(axis=1).argmax()))
            assert value >= worth[k] or worth[k] <= target
        nodes += [own for bound, own in descent.rest() if bound > target] * (status != DONE)
    assert set(np.argsort(worth)[-3:]) <= set(reached) and len(set(reached)) == len(reached) < 60


@pytest.mark.parametrize("design", [False, True])
def test_the_compiled_walk_keeps_its_value(design):
    rng = np.random.default_rng(0)
    own = variance(None, candidates=rng.normal(size=(40, 4))) if design else variance(kernel(40, 0))
    swaps, found = own.swapping(np.arange(7)), np.arange(7)
    best = np.log(swaps.ratios()[:, 7:].max()) + swaps.value
    rows = np.zeros(41, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0)
    for steps in (1, 60):
        swaps = own.swapping(np.arange(7))
        status, tenures = np.array([swaps.value, -1e300, 0.0, 1.0]), np.full((steps, 2), 3)
        assert swaps.walk(
            *rows, np.zeros(40), np.zeros(40, np.int64), tenures, 0, 99, status, found
        )
        assert status[0] == pytest.approx(own.value(swaps.members), abs=1e-5)
        assert steps > 1 or status[0] == pytest.approx(best)
    assert status[1] == pytest.approx(own.value(found), abs=1e-5) and status[1] >= best


@pytest.mark.parametrize("shape", ["budget", "priced", "cheapest", "opening", "twins"])
def test_the_tables_alone_solve_whole_models(shape, monkeypatch, seed=0):
    small = {"most_listing": 0, "most_root_listing": 0, "most_leaves": 300, "rebuilt_leaves": 100}
    for name, value in small.items():
        monkeypatch.setattr(VarianceSearchParams, name, value)
    force(monkeypatch, VarianceSearch)
    n, rng, m = 11, np.random.default_rng(seed), pyo.ConcreteModel()
    C, cost = kernel(n + 9, seed).copy(), rng.integers(1, 7, n)
    if shape == "twins":
        C = C[np.ix_(order := [0, 0, 0, 3, 3, *range(5, n + 9)], order)] + 0.3 * np.eye(n + 9)
    every = np.array(list(itertools.product((0, 1), repeat=n)))
    truth, free = np.array([kriging_variance(C, x) for x in every]), shape in ("priced", "cheapest")
    m.a = VarianceBlock(covariance=C, s=None if free else 4, targets=range(n, n + 9))
    x, allowed, goal = np.array(list(m.a.x.values())), free | (every.sum(axis=1) == 4), m.a.variance
    if shape == "budget":
        m.rule, allowed = pyo.Constraint(expr=cost @ x <= 11), allowed & (every @ cost <= 11)
    elif shape == "priced":
        goal, truth = goal + 0.01 * cost @ x, truth + 0.01 * every @ cost
    elif shape == "cheapest":
        m.rule = pyo.Constraint(expr=goal <= (cap := np.quantile(truth, 0.4) + 1e-7))
        goal, truth, allowed = cost @ x, every @ cost, truth <= cap
    elif shape == "opening":
        m.open = pyo.Var(domain=pyo.Binary)
        m.rule = pyo.Constraint(expr=x[:6].sum() <= 6 * m.open)
        goal, truth = goal + 0.03 * m.open, truth + 0.03 * every[:, :6].any(axis=1)
    m.goal = pyo.Objective(expr=goal)
    worst = every[np.where(allowed, truth, -np.inf).argmax()].nonzero()[0]
    found = solve(m, heuristics=False, start=worst)
    assert found.status == "optimal" and found.value == pytest.approx(truth[allowed].min())
    assert_proved_by(found, VarianceSearch)
