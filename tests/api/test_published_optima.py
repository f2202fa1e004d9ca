"""Subsets and fixings against the published values."""

from functools import cache

import pytest
from reference import benchmark, needs_data, side_constraints, table

from pyomo_mesp import Problem, fix_variables, heuristic, solve
from pyomo_mesp.covariances.dense import Covariance

COMPILED = True
pytestmark = needs_data


@cache
def covariance(n):
    """Each matrix is read and checked only once."""
    return Covariance(benchmark(n))


@cache
def heuristic_value(n, s, constrained):
    return heuristic(Problem(covariance(n), s, *(side_constraints(n) if constrained else ()))).value


def optima(n):
    for row in table("optima").query(f"n == {n}").itertuples():
        rows = side_constraints(n) if row.constrained else ()
        yield Problem(covariance(n), row.s, *rows), row.optimum


@pytest.mark.parametrize("n", [63, 90, 124])
def test_every_known_optimum_is_proven(n):
    for problem, optimum in optima(n):
        found = solve(problem)
        assert found.status == "optimal", problem
        assert found.value == pytest.approx(optimum, abs=1e-5), problem


def test_order_2000_is_proven():
    for row in table("published_bounds").query("n == 2000 and s <= 80").itertuples():
        found = solve(Problem(covariance(2000), row.s))
        assert found.status == "optimal" and row.heuristic - 1e-6 <= found.value <= row.ddfact


@pytest.mark.parametrize("n", [63, 90, 124, 2000])
def test_the_heuristic_matches_the_published_one(n):
    for row in table("published_bounds").query(f"n == {n}").itertuples():
        assert heuristic_value(n, row.s, False) >= row.heuristic - 1e-6, row.s


def test_the_heuristic_is_nearly_always_optimal():
    rows = table("optima").itertuples()
    hits = [heuristic_value(r.n, r.s, bool(r.constrained)) >= r.optimum - 1e-5 for r in rows]
    assert sum(hits) >= 0.95 * len(hits)


@pytest.mark.parametrize(
    "settings, instances, variables",
    [({"scaling": "ordinary", "probing": False}, 41, 1123), ({}, 59, 1421)],
)
def test_fixing_at_order_63(settings, instances, variables, monkeypatch):
    """The first row is the paper's; the second beats the reference run by probing alone."""
    monkeypatch.setattr("pyomo_mesp.bounds.cluster.bound.ClusterBound.pays", lambda *_: False)
    C, counts = covariance(63), []
    for s in range(2, 63):
        found = fix_variables(Problem(C, s), incumbent=heuristic_value(63, s, False), **settings)
        counts.append(len(found.ones) + len(found.zeros))
    assert sum(map(bool, counts)) >= instances and sum(counts) >= variables
