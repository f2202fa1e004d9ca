"""What a search that is stopped early returns, and the limits on its memory and its size."""

import itertools
import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_mesp import (
    DOptimalBlock,
    EntropyBlock,
    InformationBlock,
    InvalidInputError,
    Kernel,
    Problem,
    VarianceBlock,
    bound,
    heuristic,
    solve,
)
from pyomo_mesp.bounds.cluster.frame import Frame
from pyomo_mesp.heuristics.cores import CoreParams
from pyomo_mesp.search.free_size import FreeSizeParams
from pyomo_mesp.support import limits
from pyomo_mesp.support.errors import Overdue

COMPILED = True


def spatial(n, seed=0, nugget=0.02):
    sites = np.random.default_rng(seed).random((n, 2))
    return Kernel(length_scale=0.2, nugget=nugget).covariance(sites)


def runs(n, m):
    return np.random.default_rng(1).random((n, m))


BLOCKS = {
    "entropy": lambda: EntropyBlock(covariance=spatial(150), s=45),
    "information": lambda: InformationBlock(covariance=spatial(70), s=20),
    "targets": lambda: InformationBlock(covariance=spatial(90), s=20, targets=range(80, 90)),
    "variance": lambda: VarianceBlock(covariance=spatial(80), s=12),
    "d-optimal": lambda: DOptimalBlock(candidates=runs(150, 14), s=20),
    "i-optimal": lambda: VarianceBlock(candidates=runs(150, 14), s=20),
    "replicates": lambda: DOptimalBlock(candidates=runs(30, 8), s=150, repeats=150),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_more_work_never_gives_a_worse_value_or_bound(name):
    m = pyo.ConcreteModel()
    m.d = BLOCKS[name]()
    allowed = 0, 0.003, 0.01, 0.03, 0.1, 0.2, 0.45
    found = [solve(m, work_limit=work, seed=3) for work in allowed]
    sign = 1 if found[0].sense == "maximize" else -1
    for less, more in itertools.pairwise(found):
        assert sign * more.value >= sign * less.value - 1e-9
        assert sign * more.bound <= sign * less.bound + 1e-9
    for result in found:
        bounds = [sign * step.bound for step in result.history]
        assert bounds == sorted(bounds, reverse=True) and bounds[-1] == sign * result.bound
    for work, result in zip(allowed[2::2], found[2::2], strict=True):
        assert sign * result.value >= sign * heuristic(m, work_limit=work, seed=3).value - 1e-9


@pytest.mark.parametrize("name", ["entropy", "variance", "i-optimal"])
def test_the_heuristic_s_bound_is_near_the_relaxation_s(name):
    m = pyo.ConcreteModel()
    m.d = BLOCKS[name]()
    found = heuristic(m)
    relaxed = bound(m, "ddfact" if name == "entropy" else "natural", "none")
    assert found.gap <= 1.2 * abs(relaxed.value - found.value)


def test_a_tight_memory_limit_is_named_and_a_looser_one_gives_the_proof():
    problem = Problem(spatial(150), 45)
    tight = solve(
        problem, memory_limit=0.002, work_limit=0.5, heuristics=False, start=heuristic(problem)
    )
    assert tight.status == "feasible" and "memory_limit=0.004" in tight.message
    assert solve(problem, memory_limit=0.5).method == "cluster tables"


def test_the_memory_limit_is_named_even_if_the_tables_fall_behind_the_tree():
    problem = Problem(spatial(150), 45)
    start = heuristic(problem)
    found = solve(problem, memory_limit=0.0003, work_limit=0.6, heuristics=False, start=start)
    assert found.status == "feasible" and "memory_limit=0.0006" in found.message


@pytest.mark.parametrize("limit", [0, -1, "4GB", 4e9])
def test_a_memory_limit_is_a_number_of_gigabytes(limit):
    with pytest.raises(InvalidInputError, match="memory_limit"):
        solve(Problem(np.eye(3), 1), memory_limit=limit)


def test_a_frame_is_not_begun_if_it_would_overrun_the_time_limit(steady_clock):
    soon = limits.Limits(deadline=limits.time.monotonic() + 1)
    with soon.in_force(), pytest.raises(Overdue):
        Frame.of_linx(np.eye(1500), np.full((1500, 2), 0.5))


def fewest(n, s, most):
    m = pyo.ConcreteModel()
    m.d = VarianceBlock(covariance=spatial(n), s=s)
    m.accurate = pyo.Constraint(expr=m.d.variance <= most)
    m.goal = pyo.Objective(expr=pyo.quicksum(m.d.x.values()))
    return m


@pytest.mark.parametrize("floor", [False, True])
def test_a_narrowed_range_of_sizes_keeps_the_optimum(floor, monkeypatch):
    monkeypatch.setattr(CoreParams, "many_slacks", 5)
    monkeypatch.setattr(FreeSizeParams, "spare", 0)
    monkeypatch.setattr(FreeSizeParams, "margin", 1)
    C = 3 * spatial(12).matrix
    cost = np.linspace(0.2, 2.5, 12)
    X = np.array(list(itertools.product((0, 1), repeat=12)))
    entropies = np.array([np.linalg.slogdet(C[np.ix_(x > 0, x > 0)])[1] for x in X])
    m = pyo.ConcreteModel()
    m.d = EntropyBlock(covariance=C, s=None)
    spent = cost @ list(m.d.x.values())
    m.enough = pyo.Constraint(expr=m.d.entropy >= 3.5 if floor else pyo.Constraint.Feasible)
    m.goal = pyo.Objective(expr=spent if floor else spent - m.d.entropy)
    best = (X @ cost)[entropies >= 3.5].min() if floor else (X @ cost - entropies).min()
    found = solve(m)
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=2e-6)


def test_a_free_size_does_not_store_the_matrices_of_twice_the_order():
    m = fewest(3100, None, 0.6)
    tracemalloc.start()
    found = solve(m, work_limit=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.value < 12 and peak < 2 * 8 * 6200**2
