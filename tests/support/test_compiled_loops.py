"""Each compiled loop against plain Python."""

import itertools

import numpy as np
import pytest
from cases import kernel, random_rows
from reference import ldet, subsets
from scipy import sparse
from steering import (
    for_method,
)
from target_models import informations, joint

from pyomo_mesp import Problem, bound
from pyomo_mesp.api.problem import open_target
from pyomo_mesp.constraints.estimator import Estimator
from pyomo_mesp.constraints.master import prepare
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.criteria.entropy.gains import EntropySwaps
from pyomo_mesp.criteria.information.criterion import information
from pyomo_mesp.heuristics.crossover import cross
from pyomo_mesp.heuristics.swaps import CompiledTabuSearch
from pyomo_mesp.methods.depth_first.tables import DONE, LEAF
from pyomo_mesp.methods.dolls.method import RussianDolls
from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.support.limits import Limits

COMPILED = True
N, S = 11, 4


@pytest.fixture(params=range(3))
def problem(request):
    seed = request.param
    A, b = random_rows(N, S, seed, count=seed)
    gain = 0.2 * np.random.default_rng(seed).normal(size=N)
    return Residual(Entropy(kernel(N, seed)), S, gain, 0.5, sparse.csr_array(A / 2), b / 2 + 1e-9)


def matrix(problem):
    return problem.criterion.covariance.matrix


def values(problem, X):
    """Of each subset, -inf if it breaks a row."""
    found = np.array([ldet(matrix(problem), x) for x in X]) + X @ problem.gain + problem.offset
    return np.where((problem.b >= X @ problem.A.T).all(axis=1), found, -np.inf)


@pytest.fixture
def growth(problem):
    from pyomo_mesp.bounds.cluster.growth import Growth

    linx = bound(Problem(matrix(problem), S), scaling="double")
    growth = Growth(problem, Certificate(0, 0, linx.cut, linx.x, np.log(linx.scale), True))
    growth.advance(0.3, Limits())
    return growth


def settings(tables):
    """For each entry: its table, and its setting as a dictionary."""
    for i in range(tables.n):
        own = tables.members[i, : tables.sizes[i]].tolist()
        for e in range(tables.starts[i], tables.starts[i + 1]):
            yield i, {v: int(tables.masks[e]) >> j & 1 for j, v in enumerate(own)}


def agreeing(tables, X):
    """Which entries each subset uses."""
    return np.array([(X[:, list(k)] == list(k.values())).all(1) for _, k in settings(tables)]).T


def regression(K, setting):
    """The columns of a setting, and the first row of their block's inverse."""
    columns = [2 * j + v for j, v in setting.items()]
    return columns, np.linalg.inv(K[np.ix_(columns, columns)])[0]


def test_entries_are_conditional_variances(growth):
    tables = growth.tables
    expected = [-0.5 * np.log(regression(tables.frame.K[0], k)[1][0]) for _, k in settings(tables)]
    assert tables.local == pytest.approx(expected, abs=1e-9)
    for i in range(N):
        own = tables.masks[tables.starts[i] : tables.starts[i + 1]]
        assert own.tolist() == list(range(2 ** tables.sizes[i]))


def test_messages_keep_every_total(problem, growth):
    worth = values(problem, subsets(N, S)[:, np.argsort(growth.order)])
    for tables in (growth.tables, growth.tables.tightened(3), growth.tables.tightened(2, True)):
        X, own = subsets(N, S), tables.problem
        used, slack = agreeing(tables, X), own.b - X @ own.A.T
        total = tables.bound + used @ tables.values - slack @ tables.duals[1:]
        expected = tables.frame.base + used @ tables.local + X @ own.gain + own.offset
        assert total == pytest.approx(expected, abs=1e-8) and (total >= worth).all()


def test_links_number_what_their_tables_share(growth):
    tables = growth.tables
    tables.keep(np.random.default_rng(0).random(len(tables)) < np.maximum(tables.values + 1, 0.05))
    tables.link(None)
    (starts, ends, offsets, ids, _), entries = tables._links, list(settings(tables))
    for pair, places in zip(ends, offsets, strict=True):
        shared = sorted(set(entries[starts[pair[0]]][1]) & set(entries[starts[pair[1]]][1]))
        seen = {
            (ids[place + e - starts[i]], tuple(entries[e][1][v] for v in shared))
            for i, place in zip(pair, places, strict=True)
            for e in range(starts[i], starts[i + 1])
        }
        assert shared and len(seen) == len(dict(seen)) == len({key for _, key in seen})
    for v in range(N):
        holds = (tables.members == v) & (np.arange(31) < tables.sizes[:, None])
        graph = np.zeros((N, N))
        graph[tuple(ends.T)] = 1
        own = holds.any(axis=1)
        assert sparse.csgraph.connected_components(graph[own][:, own], directed=False)[0] == 1


def test_balanced_tables_agree(growth):
    tables = growth.tables
    tables.balance(0.3, 300)
    weights, entries = np.exp(tables.values / 0.3), list(settings(tables))
    for i, j in itertools.product(range(N), repeat=2):
        own = [(weights[e], k[j]) for e, (table, k) in enumerate(entries) if table == i and j in k]
        if own:
            mean = np.average([v for _, v in own], weights=[w for w, _ in own])
            assert mean == pytest.approx(tables.p[j], abs=2e-3)
    assert tables.p.sum() == pytest.approx(S, abs=1e-2)


def test_moments(growth):
    from pyomo_mesp.bounds.cluster.compiled.entries import residual_moments

    tables, K = growth.tables, growth.tables.frame.K[0]
    weights, expected = 1.0 / tables._each(np.diff(tables.starts)), np.zeros(K.shape)
    for weight, (_, setting) in zip(weights, settings(tables), strict=True):
        columns, r = regression(K, setting)
        expected[np.ix_(columns, columns)] += weight * np.outer(r, r) / r[0]
    layout = tables.members, tables.sizes, tables.masks, tables.starts, 0, tables.n
    assert residual_moments(K, weights, 2**N, *layout) == pytest.approx(expected, abs=1e-7)


def test_entries_are_dropped_rightly(problem, growth):
    tables, X = growth.tables, subsets(N, S)
    used, worth = agreeing(tables, X), values(problem, X[:, np.argsort(growth.order)])
    assert (tables.ceilings() >= np.where(used, worth[:, None], -np.inf).max(axis=0)).all()
    assert (tables.ceilings() <= tables.bound + tables.values + 1e-9).all()
    A = np.vstack((np.ones(N), -np.ones(N), tables.problem.A.toarray()))
    b, expected = np.concatenate(([S, -S], tables.problem.b)), []
    for _, setting in settings(tables):
        least = np.minimum(A, 0)
        least[:, list(setting)] = A[:, list(setting)] * list(setting.values())
        expected.append((least.sum(axis=1) <= b).all())
    assert tables.feasible().tolist() == expected


def filled_dolls(problem):
    method = for_method(RussianDolls, problem, lambda: -np.inf)
    while method.allowance < np.inf:
        method.prepare()
    return method.tables


def test_dolls_hold_the_best_of_each_tail():
    problem = Residual(
        Entropy(kernel(N, 0)), S, np.zeros(N), 0.0, sparse.csr_array((0, N)), np.zeros(0)
    )
    dolls = filled_dolls(problem)
    for i, r in itertools.product(range(N), range(1, S + 1)):
        if S - i <= r <= N - i:
            tail = dolls.order[i:]
            best = max(ldet(matrix(problem)[np.ix_(tail, tail)], x) for x in subsets(N - i, r))
            assert dolls.best[i, r] == pytest.approx(best, abs=1e-10)
            assert dolls.without(5).best[i, r] >= best


@pytest.mark.parametrize("kind", ["cluster", "dolls", "short dolls", "flipped dolls"])
def test_a_descent_meets_all_above_its_target(problem, growth, kind, monkeypatch):
    from pyomo_mesp.methods.cluster import search as cluster
    from pyomo_mesp.methods.dolls import search as dolls

    if kind == "flipped dolls":
        problem = problem._replace(s=N - S, b=problem.b + 1)
    search = (
        cluster.ClusterTries(growth.tables, growth.order)
        if kind == "cluster"
        else filled_dolls(problem)
    )
    search = search.without(5) if kind == "short dolls" else search
    monkeypatch.setattr(cluster.ClusterDescentParams, "nodes_per_call", 5)
    monkeypatch.setattr(dolls.DollsSearchParams, "steps_per_call", 5)
    X = subsets(N, problem.s)
    check_descent(search, X, values(problem, X))


@pytest.mark.parametrize("matrices", ["nugget", "dense", "graded"])
@pytest.mark.parametrize("kind", ["cluster", "dolls", "short dolls", "flipped dolls"])
def test_a_descent_subtracts_an_entropy(problem, kind, matrices, monkeypatch):
    from pyomo_mesp.bounds.cluster.growth import Growth
    from pyomo_mesp.methods.cluster import search as cluster
    from pyomo_mesp.methods.dolls import search as dolls

    if kind == "flipped dolls":
        problem = problem._replace(s=N - S, b=problem.b + 1)
    C, X = joint(matrices, N + 4, len(problem.b)), subsets(N, problem.s)
    problem = problem._replace(criterion=information(C, range(N, N + 4)))
    if kind == "cluster":
        growth = Growth(problem, Certificate(0, 0, None, np.full(N, S / N), np.zeros(N), True))
        search = cluster.ClusterTries(growth.tables, growth.order)
    else:
        search = filled_dolls(problem).without(5 * (kind == "short dolls"))
    monkeypatch.setattr(cluster.ClusterDescentParams, "nodes_per_call", 5)
    monkeypatch.setattr(dolls.DollsSearchParams, "steps_per_call", 5)
    worth = informations(C, X) + X @ problem.gain + problem.offset
    check_descent(search, X, np.where((problem.b >= X @ problem.A.T).all(axis=1), worth, -np.inf))


def check_descent(search, X, worth):
    """It meets each subset above its target once, and what it has left always covers the rest."""
    state = np.full(N, -1, np.int8)
    state[[2, 7]] = X[worth.argmax(), [2, 7]]
    worth[(X[:, [2, 7]] != state[[2, 7]]).any(axis=1)] = -np.inf
    target = np.sort(worth[worth > -np.inf])[-12:][0] + 1e-7
    descent, unseen = search.descend(state), worth > target
    while (status := descent.run(target)) != DONE:
        if status == LEAF:
            value, leaf = descent.leaf()
            (k,) = np.flatnonzero((leaf == X).all(axis=1))
            assert unseen[k] and 0 <= value - worth[k] < 1e-8
            unseen[k] = False
        cover = np.full(len(X), -np.inf)
        for top, part in descent.rest():
            cover[((part == X) | (part < 0)).all(axis=1)] = top
        assert (cover >= worth)[unseen].all()
    assert not unseen.any()


def estimator_of(C, s, A=None, b=None):
    instance = open_target(Problem(C, s, A, b), Limits())[0]
    return instance, Estimator(prepare(instance, Limits(), for_tree=False))


@pytest.mark.parametrize("seed", range(4))
def test_swaps(seed):
    from pyomo_mesp.criteria.compiled import swaps, tabu

    rng, C = np.random.default_rng(seed), kernel(N, seed)
    instance, estimator = estimator_of(C, S, *random_rows(N, S, seed))
    covariance = instance.criterion.covariance
    own, gain = EntropySwaps(covariance, rng.permutation(N)[:S]), rng.normal(size=N) / 4

    def score(members):
        violation = np.maximum(estimator.excess(members), 0).sum()
        return covariance.entropy(members) + gain[members].sum() - 0.7 * violation

    moves = [(p, j) for p in range(1, S) for j in range(N) if j not in own.members]
    p, j = max(moves, key=lambda m: score(np.where(np.arange(S) == m[0], m[1], own.members)))
    tableau, frozen = (own.members, own.B, own.W, own.r), 9 * (np.arange(N) == own.members[0])
    rows = *estimator.by_column, estimator.excess(own.members)
    assert tabu.choose(*tableau, *rows, gain, frozen, 1, 0.7) == p * N + j
    ratio = swaps.swap(covariance.matrix, covariance.ridge, *tableau, p, j)
    fresh = EntropySwaps(covariance, own.members)
    assert np.log(ratio) == pytest.approx(fresh.value - own.value)
    for name in "BWr":
        assert getattr(own, name) == pytest.approx(getattr(fresh, name), abs=1e-9)
    walk = CompiledTabuSearch(instance.evaluated_criteria, estimator, np.ones(N, bool), N, rng)
    best = max(ldet(C, x) for x in subsets(N, S) if (estimator.excess(x.nonzero()[0]) < 1e-9).all())
    found = list(walk.run(own.members, -np.inf, 200, Limits()))[-1]
    assert covariance.entropy(found) == pytest.approx(best)


def test_crossover_takes_the_better_of_each_region():
    block = np.array([[4, 3, 0, 0], [3, 4, 0, 0], [0, 0, 3, 0], [0, 0, 0, 3]]) + 0.5
    instance, estimator = estimator_of(np.kron(np.eye(2), block), 4)
    covariance = instance.criterion.covariance
    child = cross(instance.criterion, estimator, np.array([0, 1, 6, 7]), np.array([2, 3, 4, 5]))
    assert covariance.entropy(child) > covariance.entropy(np.array([0, 1, 6, 7])) + 0.1
