"""Enumeration against NumPy's, on random rows, sizes and other variables."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import kernel
from criterion_models import design, entropy

from pyomo_mesp import DOptimalBlock, EntropyBlock, covariance_from_coordinates, heuristic, solve
from pyomo_mesp.api.problem import open_target
from pyomo_mesp.constraints.master import prepare
from pyomo_mesp.methods.enumeration import listing as enumeration
from pyomo_mesp.methods.enumeration.method import EnumerationParams
from pyomo_mesp.methods.tree.expansion import TreeSearch
from pyomo_mesp.support.limits import Limits

COMPILED = True


@pytest.fixture
def no_tree(monkeypatch):
    monkeypatch.setattr(EnumerationParams, "head_start", 0.0)
    monkeypatch.setattr(EnumerationParams, "counting_after", 0.0)
    monkeypatch.setattr(TreeSearch, "expand", None)


@pytest.mark.parametrize("seed", range(40))
def test_random_models(seed, no_tree, monkeypatch):
    monkeypatch.setattr(enumeration.SubsetListingParams, "batch_entries", 200)
    rng, m, n = np.random.default_rng(seed), pyo.ConcreteModel(), 9
    least, most = np.sort(rng.integers(1, n, 2)) if seed % 2 else [rng.integers(1, n)] * 2
    C, runs = 3 * kernel(n, seed), rng.normal(size=(n, 7))
    X = np.array(list(itertools.product((0.0, 1.0), repeat=n)))
    if seed % 3:
        m.d, own = EntropyBlock(covariance=C, s=(least, most)), [entropy(C, x) for x in X]
    else:
        m.d = DOptimalBlock(candidates=runs, s=(least, most), prior=0.1)
        own = [design(runs, 0.1 * np.eye(7), x) for x in X]
    x, ok = np.array(list(m.d.x.values())), (X.sum(axis=1) >= least) & (X.sum(axis=1) <= most)
    A = rng.integers(-3, 4, (3, n)) * (rng.random((3, n)) < 0.6) * 0.1 + np.eye(3, n)
    b, load = A @ X[rng.choice(ok.nonzero()[0])] + (0, 0.2, 0.4), rng.integers(0, 5, n)
    m.rows, m.vans = pyo.ConstraintList(), pyo.Var(domain=pyo.NonNegativeIntegers)
    for row, side in zip(A, b, strict=True):
        m.rows.add(row @ x <= side)
    m.rows.add(load @ x <= 3 * m.vans)
    gain = rng.normal(size=n) / 4
    goal = m.d.component(m.d._output) + gain @ x - 0.4 * m.vans
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    worth = own + X @ gain - 0.4 * np.ceil(X @ load / 3)
    found = solve(m, heuristics=False)
    assert (found.status, found.method) == ("optimal", "enumeration")
    assert found.value == pytest.approx(worth[ok & (b + 1e-12 >= X @ A.T).all(axis=1)].max())


def test_rows_can_make_a_huge_problem_small(no_tree):
    C, cost = 5 * kernel(40, 0), np.random.default_rng(0).integers(6, 12, 40)
    m = pyo.ConcreteModel()
    m.d = EntropyBlock(covariance=C, s=None)
    m.budget = pyo.Constraint(expr=cost @ np.array(list(m.d.x.values())) <= 23)
    few = (list(S) for s in (1, 2, 3) for S in itertools.combinations(range(40), s))
    few = [S for S in few if cost[S].sum() <= 23]
    master = prepare(open_target(m)[0], Limits())
    listing = enumeration.SubsetListing(master, np.full(master.n, -1, np.int8), [])
    assert listing.count(Limits(deadline=0.0)) == np.inf
    assert listing.count(Limits()) == len(few) + 1
    assert solve(m).value == pytest.approx(max(np.linalg.slogdet(C[np.ix_(S, S)])[1] for S in few))


def worst_of_two():
    m, sites = pyo.ConcreteModel(), [np.random.default_rng(k).random((36, 2)) for k in (1, 2)]
    m.d = EntropyBlock(
        covariance=covariance_from_coordinates(sites[0], length_scale=0.3, nugget=0.05), s=5
    )
    C = covariance_from_coordinates(sites[1], length_scale=0.15, nugget=0.05)
    m.e, m.t, m.rows = EntropyBlock(covariance=C, x=m.d.x), pyo.Var(), pyo.ConstraintList()
    m.rows.add(m.t <= m.d.entropy)
    m.rows.add(m.t <= m.e.entropy - 0.15)
    m.goal = pyo.Objective(expr=m.t, sense=pyo.maximize)
    return m


def test_the_worst_of_two_blocks(no_tree):
    found = solve(worst_of_two(), heuristics=False)
    assert found.status == "optimal" and found.value == pytest.approx(0.092102, abs=1e-6)


def test_the_heuristic_sees_the_worst_of_two_blocks():
    assert heuristic(worst_of_two()).value == pytest.approx(0.092102, abs=1e-6)


def test_the_tree_takes_over_when_the_scores_miss_a_constraint(monkeypatch):
    monkeypatch.setattr(EnumerationParams, "head_start", 0.0)
    monkeypatch.setattr(enumeration.SubsetListingParams, "most_rejected", 2)
    m, C = pyo.ConcreteModel(), kernel(10, 0)
    m.d, weights = EntropyBlock(covariance=C, s=4), np.arange(10.0)
    m.odd = pyo.Constraint(expr=pyo.sin(weights @ np.array(list(m.d.x.values()))) >= 0.95)
    X = [x for x in map(np.array, itertools.product((0, 1), repeat=10)) if x.sum() == 4]
    best = max(entropy(C, x) for x in X if np.sin(weights @ x) >= 0.95)
    assert solve(m, heuristics=False).value == pytest.approx(best)


@pytest.mark.parametrize("s", [4, 9, (2, 6)])
@pytest.mark.parametrize("kind", ["design", "entropy"])
def test_singular_subsets_that_look_attractive(kind, s, no_tree, monkeypatch):
    monkeypatch.setattr(enumeration.SubsetListingParams, "most_rejected", 60)
    m, A = pyo.ConcreteModel(), np.random.default_rng(0).normal(size=(13, 13))
    X = np.array(list(itertools.product((0.0, 1.0), repeat=13)))
    X = X[(X.sum(axis=1) >= np.min(s)) & (X.sum(axis=1) <= np.max(s))]
    if kind == "design":
        A, gain = A[:, :3], -100.0 * (np.arange(13) < 2)
        A[2:, 2], X = 0.0, X[X[:, :2].any(axis=1) & (X.sum(axis=1) > 2)]
        m.d, own = DOptimalBlock(candidates=A, s=s), [design(A, np.zeros((3, 3)), x) for x in X]
    else:
        A[1], X, gain = 2 * A[0], X[~X[:, :2].all(axis=1)], 100.0 * (np.arange(13) < 2)
        m.d, own = EntropyBlock(covariance=A @ A.T, s=s), [entropy(A @ A.T, x) for x in X]
    goal = m.d.component(m.d._output) + gain @ np.array(list(m.d.x.values()))
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    found = solve(m, heuristics=False)
    assert found.status == "optimal" and found.value == pytest.approx((own + X @ gain).max())


BODIES = [
    lambda q, u, v, f: q,
    lambda q, u, v, f: -q + u * u,
    lambda q, u, v, f: f.sqrt(q) - f.log(1 + u),
    lambda q, u, v, f: f.exp(v / 3) * q + abs(v),
    lambda q, u, v, f: 1 / (v + 0.05) + v**3,
]


@pytest.mark.parametrize("s", [4, 8, (3, 6)])
@pytest.mark.parametrize("body", BODIES)
def test_nonlinear_rows_are_checked_in_bulk(body, s, no_tree, monkeypatch):
    monkeypatch.setattr(enumeration.SubsetListingParams, "most_rejected", 5)
    rng, m, C = np.random.default_rng(0), pyo.ConcreteModel(), 3 * kernel(12, 0)
    Q, a, b = rng.random((12, 12)), rng.random(12), rng.normal(size=12)
    X = np.array(list(itertools.product((0.0, 1.0), repeat=12)))
    X = X[(X.sum(axis=1) >= np.min(s)) & (X.sum(axis=1) <= np.max(s)) & (X[:, 5] == 1)]
    m.d = EntropyBlock(covariance=C, s=s)
    m.d.x[5].fix(1)
    x, totals = np.array(list(m.d.x.values())), body(np.vecdot(X @ Q, X), X @ a, X @ b, np)
    limit = np.sort(totals)[5:7].mean()
    m.row = pyo.Constraint(expr=body(x @ Q @ x, a @ x, b @ x, pyo) <= limit)
    found = solve(m, heuristics=False)
    assert found.status == "optimal"
    assert found.value == pytest.approx(max(entropy(C, x) for x in X[totals <= limit]))
