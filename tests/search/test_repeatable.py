"""A result depends on the input and the seed: not on the clock, the cache or an earlier call."""

import itertools
import logging
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_all_start_methods, get_context

import networks
import numpy as np
import pyomo.environ as pyo
import pytest
from cases import kernel

from pyomo_mesp import (
    DOptimalBlock,
    EntropyBlock,
    InformationBlock,
    InvalidInputError,
    Problem,
    VarianceBlock,
    bound,
    fix_variables,
    heuristic,
    solve,
)
from pyomo_mesp.search.parallel import parcels
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.support import limits as limits_module
from pyomo_mesp.support import threads, work
from pyomo_mesp.support.jit import loader

COMPILED = None
C = kernel(70, 0)
BLOCKS = {
    "entropy": lambda: EntropyBlock(covariance=C, s=20),
    "information": lambda: InformationBlock(covariance=C, s=12),
    "targets": lambda: InformationBlock(covariance=C, s=12, targets=range(55, 70)),
    "design": lambda: DOptimalBlock(candidates=C[:, :9], s=13, repeats=2),
    "variance": lambda: VarianceBlock(covariance=C, s=9),
}


def model(name):
    m = pyo.ConcreteModel()
    m.d = BLOCKS[name]()
    return m


def outcome(found):
    return found.status, found.selected, found.value, found.bound, found.nodes, found.work


@pytest.fixture
def disturb(monkeypatch):
    """From the call on, the compiled code is late, and the clocks jump as on a loaded machine."""
    loader.load()

    def start():
        jumps = np.random.default_rng(0).exponential(0.01, 1000).tolist()
        delays = itertools.accumulate(itertools.cycle(jumps))
        for name in ("monotonic", "perf_counter"):
            clock = getattr(time, name)
            monkeypatch.setattr(time, name, lambda real=clock: real() + next(delays))
        for group in loader._LOADERS.values():
            polls, load = itertools.count(), group._load_or_start
            monkeypatch.setattr(group, "ready", False)
            monkeypatch.setattr(group, "_load_or_start", lambda p=polls, f=load: next(p) < 2 or f())

    return start


@pytest.mark.parametrize("name", BLOCKS)
def test_solve_repeats_itself(name, disturb):
    m = model(name)
    first = solve(m, work_limit=0.5)
    disturb()
    assert outcome(solve(m, work_limit=0.5)) == outcome(first) and first.work > 0


def test_bounds_and_fixings_repeat_themselves(disturb):
    problem = Problem(kernel(44, 0), 14)
    best, fixed = bound(problem, "best"), fix_variables(problem)
    disturb()
    assert bound(problem, "best").value == best.value and best.relaxation == "cluster"
    assert vars(fix_variables(problem)) == vars(fixed)


def test_a_work_limit_ends_a_search_with_a_valid_bound():
    problem = Problem(C, 20)
    best, cut = solve(problem), solve(problem, work_limit=0.02)
    assert (best.status, cut.status) == ("optimal", "feasible") and "work limit" in cut.message
    assert cut.value <= best.value + 1e-9 <= cut.bound and 0.02 <= cut.work < best.work
    assert heuristic(problem, work_limit=0.01).work < heuristic(problem).work
    results = pyo.SolverFactory("mesp").solve(problem.to_pyomo(), options={"work_limit": 0.02})
    assert results.solver.termination_condition == "maxIterations"
    with pytest.raises(InvalidInputError, match="work_limit"):
        solve(problem, work_limit=-1)


@pytest.mark.parametrize("heuristics", [True, False])
def test_a_work_limit_stops_highs(heuristics):
    """A market split problem, which would take HiGHS hours."""
    m = Problem(kernel(12, 0), 4).to_pyomo()
    m.y, m.split = pyo.Var(range(40), domain=pyo.Binary), pyo.ConstraintList()
    for k, row in enumerate(np.random.default_rng(0).integers(0, 100, (5, 40)).tolist()):
        m.split.add(sum(a * m.y[j] for j, a in enumerate(row)) + m.design.x[k] == sum(row) // 2)
    found = solve(m, work_limit=1, heuristics=heuristics)
    assert found.status == "unknown" and "work limit" in found.message and found.work < 3


def inherited():
    return work.meter() is work._IDLE, limits_module.overdue(), threads._TEAM.get()


@pytest.mark.skipif("fork" not in get_all_start_methods(), reason="nothing forks here")
def test_a_pool_that_forks_during_a_call_is_no_part_of_it():
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        with (
            work.metered(),
            limits_module.Limits(deadline=-np.inf).in_force(),
            threads.team(int, int),
        ):
            forked = pool.submit(inherited)
        assert forked.result() == (True, False, None)


def test_only_a_long_call_with_no_time_limit_waits_and_it_says_so_once(monkeypatch, caplog):
    class Compiler:
        polls = itertools.count()

        @property
        def running(self):
            return next(self.polls) < 200

    loader.load()
    monkeypatch.setattr(time, "sleep", lambda _: None)
    for group in loader._LOADERS.values():
        for name, value in (("ready", False), ("_compiler", Compiler()), ("_announced", False)):
            monkeypatch.setattr(group, name, value)
    with caplog.at_level(logging.WARNING, "pyomo_mesp"):
        assert solve(Problem(kernel(16, 0), 5)).status == "optimal"
        solve(Problem(C, 20), time_limit=1e4, node_limit=5)
        assert not (caplog.messages or loader.SEARCH_CODE.ready)
        assert solve(Problem(C, 20)).status == "optimal"
    assert len(caplog.messages) == 1 and loader.SEARCH_CODE.ready


def test_a_model_that_cannot_use_the_searches_does_not_ask_for_them(monkeypatch):
    asked = []
    monkeypatch.setattr(loader.SEARCH_CODE, "wanted", lambda *given: asked.append(given))
    assert solve(networks.connected(100, 20, 0.2), node_limit=1).work > 0 and not asked
    solve(Problem(kernel(100, 0), 20), node_limit=1)
    assert asked


def test_a_parcel_goes_to_a_worker_once():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        parcel = Workers(1, pool).share(data := list(range(5000)))
        first, second = parcel.arguments(), parcel.arguments()
        assert second == (first[0], None)
        with pytest.raises(parcels.Missing):
            pool.submit(parcels.unpack, *second).result()
        assert [pool.submit(parcels.unpack, *k).result() for k in (first, second)] == [data] * 2
