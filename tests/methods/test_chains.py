"""The chain bound and its search, against brute force with rows and gains."""

import pickle

import numpy as np
import pytest
from cases import kernel, random_rows
from reference import ldet, subsets
from release_fixtures import header
from scipy import sparse
from steering import (
    assert_proved_by,
    for_method,
    force,
    lead,
)

from pyomo_mesp import Problem, covariance_from_coordinates, solve
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.methods.chains.method import Chains, ChainsParams
from pyomo_mesp.methods.depth_first.tables import DONE, LEAF
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.search.policy import PolicyParams

COMPILED = True
N = 11


def random_case(seed):
    """A problem, all its subsets, and their values, which are -inf where a row is broken."""
    rng, s, C = np.random.default_rng(seed), 1 + seed % (N - 1), kernel(N, seed)
    A, b = random_rows(N, s, seed, count=seed % 3)
    if seed % 2 and s < 6:
        pairs = np.array([rng.permutation(N) < 2 for _ in range(4)])
        A, b = np.vstack((A, 2 * pairs)), np.append(b, np.full(4, 2))
    gain, X = rng.choice([0.0, 0.3, 40.0], p=[0.2, 0.6, 0.2]) * rng.normal(size=N), subsets(N, s)
    values = np.array([ldet(C, x) for x in X]) + X @ gain + 0.5
    values[(b < X @ A.T).any(axis=1)] = -np.inf
    return Residual(Entropy(C), s, gain, 0.5, sparse.csr_array(A / 2), b / 2 + 1e-9), X, values


def assert_finds_all(search, state, target, X, values):
    """Each subset above the target is met once, and until then the open nodes cover it."""
    unseen = (values > target) & ((state == X) | (state < 0)).all(axis=1)
    descent = search.descend(state)
    while (status := descent.run(target)) != DONE:
        if status == LEAF:
            value, leaf = descent.leaf()
            (k,) = np.flatnonzero((leaf == X).all(axis=1))
            assert unseen[k] and 0 <= value - values[k] < 1e-7
            unseen[k] = False
        cover = np.full(len(X), -np.inf)
        for top, part in descent.rest():
            cover[((part == X) | (part < 0)).all(axis=1)] = top
        assert (cover >= values)[unseen].all()
    assert not unseen.any()


@pytest.mark.parametrize("seed", range(30))
def test_every_round_keeps_all_above_the_target(seed, monkeypatch):
    monkeypatch.setattr("pyomo_mesp.methods.chains.search.ChainDescentParams.steps_per_call", 9)
    monkeypatch.setattr("pyomo_mesp.methods.chains.graph.ChainGraphParams.steps_per_call", 300)
    problem, X, values = random_case(seed)
    feasible = np.sort(values[values > -np.inf])
    target = feasible[-8:][0] - 1e-6 if len(feasible) and seed % 7 else -np.inf
    method, searches = for_method(Chains, problem, lambda: target), [None]
    while method.bound > target and len(searches) < 2 + 2 * problem.s:
        method.prepare()
        assert method.bound >= values.max() and method.remaining > 0
        searches += [method.tables] * (method.allowance > 0)
    for search in set(searches[1:]):
        state, search = np.full(N, -1, np.int8), pickle.loads(pickle.dumps(search))
        assert_finds_all(search, state, max(target, *feasible[-20:][:1] - 1e-6), X, values)
        state[[2, 5, 7]] = X[values.argmax(), [2, 5, 7]]
        assert_finds_all(search, state, target, X, values)


@pytest.mark.parametrize("s", [3, 5])
def test_each_bound_is_the_best_chain(s):
    C, X, empty = kernel(N, s), subsets(N, s), sparse.csr_array((0, N))
    problem = Residual(Entropy(C), s, np.zeros(N), 0.0, empty, np.zeros(0))
    method = for_method(Chains, problem, lambda: -np.inf, np.arange(N))

    def entropy(picks):
        return np.linalg.slogdet(C[np.ix_(picks, picks)])[1]

    for memory in range(2, s + 1):
        method.prepare()
        while not method.allowance:
            method.prepare()
        starts = np.maximum(np.arange(s) - memory, 0)
        best = max(
            sum(entropy(S[i : j + 1]) - entropy(S[i:j]) for j, i in enumerate(starts))
            for S in map(np.flatnonzero, X)
        )
        assert 0 <= method.bound - best < 1e-5


def test_a_round_that_overflows_is_tried_again_for_a_higher_target(monkeypatch):
    monkeypatch.setattr(ChainsParams, "surviving_share", 0.0)
    problem, X, values = random_case(24)
    target = [-np.inf]
    method = for_method(Chains, problem, lambda: target[0])
    while method.tables is None:
        method.prepare()
    method._most_edges = 100
    first = method.tables
    for _ in range(3):
        method.prepare()
    assert method.tables is first and method.allowance > 0
    target[0] = values.max() - 1e-6
    for _ in range(3):
        method.prepare()
    assert method.tables is not first
    assert_finds_all(method.tables, np.full(N, -1, np.int8), target[0], X, values)


def test_a_grid_is_proven():
    cells = (np.mgrid[:14, :14].reshape(2, -1).T + 0.5) / 14
    C = covariance_from_coordinates(cells, length_scale=0.3, nugget=0.05)
    found = solve(Problem(C, 10), work_limit=60)
    assert (found.status, found.method) == ("optimal", "chains")


def test_a_checkpoint_of_the_chains_is_taken_up_again(monkeypatch, tmp_path):
    problem = Problem(kernel(40, 1), 8)
    whole, stored = solve(problem), set()
    force(monkeypatch, Chains)
    lead(monkeypatch)
    monkeypatch.setattr(PolicyParams, "longest_turn", 0.0)
    monkeypatch.setattr("pyomo_mesp.methods.chains.search.ChainDescentParams.steps_per_call", 200)
    monkeypatch.setattr(ChainsParams, "surviving_share", 1e30)
    for attempt in range(1, 12):
        found = solve(problem, checkpoint=tmp_path / "run", node_limit=4**attempt)
        stored.add(header(tmp_path / "run")["finisher"])
        assert found.bound >= whole.value
        if found.status == "optimal":
            break
    assert found.status == "optimal" and found.value == pytest.approx(whole.value, abs=2e-6)
    assert attempt > 1 and stored == {"chains"}
    assert_proved_by(found, Chains)
