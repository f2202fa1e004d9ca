"""Tables on threads and nodes on loan give what one worker gives."""

import pickle
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest
from cases import kernel
from criterion_models import kriging_variance
from exact_values import alone
from reference import brute_force, subsets
from steering import (
    LockStep,
    assert_proved_by,
    force,
    method_of,
    tasks_sent,
    use_methods,
    without,
)

from pyomo_mesp import Problem, VarianceBlock, bound, solve
from pyomo_mesp.bounds.cluster.stages import stages
from pyomo_mesp.methods.cluster.method import ClusterSearch, ClusterSearchParams
from pyomo_mesp.methods.dolls.method import RussianDolls
from pyomo_mesp.methods.enumeration.method import Enumeration
from pyomo_mesp.methods.variance.method import VarianceSearch
from pyomo_mesp.methods.variance.params import VarianceSearchParams
from pyomo_mesp.search import policy
from pyomo_mesp.search.deferred import DeferredParams, DeferredStarts
from pyomo_mesp.search.parallel import distributor, lending, tasks, workers
from pyomo_mesp.search.parallel.distributor import DistributorParams
from pyomo_mesp.search.parallel.lending import LendingParams
from pyomo_mesp.search.policy import PolicyParams
from pyomo_mesp.search.scheduler import Scheduler
from pyomo_mesp.support import threads

COMPILED = True


@pytest.fixture
def four_threads(monkeypatch):
    """The list gains the number of parts of each loop that is spread."""
    counts, spread = [], threads.spread
    monkeypatch.setattr(threads.ThreadParams, "least_work", 0.0)
    monkeypatch.setattr(threads, "cores", lambda: 4)
    monkeypatch.setattr(threads, "spread", lambda *k: counts.append(len(k[1])) or spread(*k))
    with threads.team(lambda: 4, lambda: 0):
        yield counts


def test_parts_come_back_in_order_and_so_does_an_error(four_threads):
    assert threads.spread(lambda k: k * k, range(50)) == [k * k for k in range(50)]
    with pytest.raises(ZeroDivisionError):
        threads.spread(lambda k: 1 / (k - 31), range(50))


def test_a_part_spreads_nothing_further(four_threads):
    assert threads.spread(lambda _: threads.free(), range(8)) == [1] * 8 and threads.free() == 4


@pytest.mark.parametrize("count", [1, 2, 3, 16])
def test_no_table_is_on_two_threads_at_once(count):
    rng = np.random.default_rng(count)
    ends = np.argwhere(np.triu(rng.random((40, 40)) < 0.15, 1))
    found = stages(ends, rng.integers(1, 1000, len(ends)), 40, count)
    links = np.concatenate([part for stage in found for part in stage])
    assert sorted(links) == list(range(len(ends)))
    for stage in found:
        tables = np.concatenate([np.unique(ends[part]) for part in stage])
        assert len(stage) <= count and len(set(tables)) == len(tables)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", [RussianDolls, ClusterSearch])
def test_threaded_methods_against_brute_force(kind, seed, four_threads, monkeypatch):
    from pyomo_mesp.methods.dolls import search as dolls

    force(monkeypatch, kind)
    monkeypatch.setattr(dolls.DollsSearchParams, "steps_per_call", 64)
    C, s = kernel(17, seed), 3 + seed % 4
    best, found = brute_force(C, s), solve(Problem(C, s), heuristics=False, start=range(s))
    assert found.status == "optimal" and best - 1e-6 <= found.value <= found.bound >= best
    assert_proved_by(found, kind)
    assert max(four_threads) > 1


@pytest.mark.parametrize("seed", range(3))
def test_threaded_tables_bound_every_subset(seed, four_threads):
    best = brute_force(C := kernel(17, seed), 6)
    assert best <= bound(Problem(C, 6), "cluster").value < best + 0.05 and max(four_threads) > 1


@pytest.mark.parametrize("seed", range(3))
def test_threaded_variance_tables_bound_every_subset(seed, four_threads):
    C = kernel(16, seed)
    least = min(kriging_variance(C, x) for x in subsets(16, 4))
    found = bound(alone(VarianceBlock(covariance=C, s=4)), "best")
    assert 0.97 * least < found.value <= least and max(four_threads) > 1


@pytest.fixture(scope="module")
def problem():
    return Problem(kernel(70, 0), 20)


class Stuck:
    """It answers at first, and then never begins a task."""

    def __init__(self, *_):
        pass

    def submit(self, function, *_):
        future = Future()
        if function is not distributor.perform:
            future.set_result(None)
        return future

    def close(self):
        pass


def late_after(monkeypatch, seconds, if_brief):
    monkeypatch.setattr(DistributorParams, "late_seconds", seconds)
    monkeypatch.setattr(DistributorParams, "late_seconds_if_brief", if_brief)


def leave_the_proof_to_open_nodes(monkeypatch):
    """Otherwise the trials on the cluster tables would make it."""
    monkeypatch.setattr(ClusterSearch, "_run_trials", lambda *_: 1e-3)
    monkeypatch.setattr(ClusterSearchParams, "early_rounds", 0)


def test_a_stuck_worker_loses_its_nodes(problem, monkeypatch):
    sent, best = tasks_sent(monkeypatch), solve(problem)
    late_after(monkeypatch, 0.0, 0.0)
    found = solve(problem, executor=Stuck(), workers=2)
    assert sent and (found.status, found.selected) == ("optimal", best.selected)


def test_a_stuck_tree_is_awaited_only_once(monkeypatch):
    """The other methods' tasks return meanwhile, and must not renew the wait."""
    stuck, awaited = [], []
    submit, statuses = workers.Workers.submit, lending._with_awaited

    def submitting(own, function, *arguments):
        if function is tasks.perform and method_of(arguments) == "tree":
            stuck.append(Future())
            return stuck[-1]
        return submit(own, function, *arguments)

    def noting(*progress):
        awaited.append((found := statuses(*progress))[0].awaited)
        return found

    monkeypatch.setattr(workers.Workers, "warming", False)
    monkeypatch.setattr(workers.Workers, "submit", submitting)
    monkeypatch.setattr(lending, "_with_awaited", noting)
    monkeypatch.setattr(DistributorParams, "wait_seconds", 1e-3)
    monkeypatch.setattr(DeferredStarts, "try_first", lambda *_: None)
    monkeypatch.setattr(DeferredStarts, "_work_ahead", lambda *_: np.inf)
    with ThreadPoolExecutor(8) as pool:
        found = solve(Problem(kernel(70, 0), 24), executor=pool)
    assert found.status == "optimal" and stuck
    assert awaited[0] and awaited == sorted(awaited, reverse=True)


@pytest.mark.parametrize("cost", [0.0, 1.0])
def test_tables_are_sent_only_if_that_pays(cost, monkeypatch):
    problem = Problem(kernel(70, 0), 24)
    sent, best = tasks_sent(monkeypatch), solve(problem)
    monkeypatch.setattr(workers.Workers, "work_a_byte", cost)
    use_methods(monkeypatch, ClusterSearch)
    monkeypatch.setattr(DeferredStarts, "_work_ahead", lambda *_: np.inf)
    leave_the_proof_to_open_nodes(monkeypatch)
    with LockStep() as pool:
        found = solve(problem, executor=pool, workers=2)
    assert (found.status, found.selected) == ("optimal", best.selected)
    assert (ClusterSearch.name in map(method_of, sent)) == (cost == 0)


@pytest.mark.parametrize("node_limit", [None, 40])
@pytest.mark.parametrize("kind", [RussianDolls, ClusterSearch])
def test_tables_that_stay_are_searched_on_threads(kind, node_limit, monkeypatch):
    from pyomo_mesp.methods.cluster import search as cluster
    from pyomo_mesp.methods.dolls import search as dolls

    problem, counts = Problem(kernel(50, 1), 9), []
    best, search = solve(problem), distributor.Distributor._search_on_threads
    monkeypatch.setattr(threads, "cores", lambda: 4)
    monkeypatch.setattr(workers.Workers, "warming", True)
    monkeypatch.setattr(workers.Workers, "busy", lambda _: 0)
    use_methods(monkeypatch, kind)
    monkeypatch.setattr(DeferredStarts, "_work_ahead", lambda *_: np.inf)
    monkeypatch.setattr(DeferredStarts, "try_first", lambda *_: None)
    monkeypatch.setattr(policy, "whose_turn", lambda statuses: len(statuses) - 1)
    monkeypatch.setattr(PolicyParams, "longest_turn", 0.0)
    monkeypatch.setattr(cluster.ClusterDescentParams, "nodes_per_call", 200)
    monkeypatch.setattr(dolls.DollsSearchParams, "steps_per_call", 2000)
    leave_the_proof_to_open_nodes(monkeypatch)
    monkeypatch.setattr(
        distributor.Distributor, "_search_on_threads", lambda *k: counts.append(k[-1]) or search(*k)
    )
    with ThreadPoolExecutor(4) as pool:
        found = solve(
            problem, executor=pool, node_limit=node_limit, heuristics=False, start=range(9)
        )
    assert max(counts) == 4 and found.value <= best.bound and found.bound >= best.value
    assert found.nodes == 40 if node_limit else found.selected == best.selected


@pytest.mark.parametrize("cost", [0.0, 1e-8])
def test_long_nodes_are_awaited_and_two_workers_leave_them_to_threads(cost, monkeypatch):
    """A node of the variance tables can take many seconds, and takes longer still on a worker."""
    small = {"most_listing": 0, "most_root_listing": 0, "most_leaves": 100, "rebuilt_leaves": 100}
    for name, value in (small | {"most_rounds": 2}).items():
        monkeypatch.setattr(VarianceSearchParams, name, value)
    without(monkeypatch, Enumeration)
    monkeypatch.setattr(DeferredParams, "least_free", 0)
    monkeypatch.setattr(policy, "by_priority", lambda statuses: [len(statuses) - 1])
    monkeypatch.setattr(PolicyParams, "longest_turn", 0.0)
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(LendingParams, "short_task", 1e-9)
    monkeypatch.setattr(workers.Workers, "work_a_byte", cost)
    monkeypatch.setattr(workers.Workers, "busy", lambda _: 0)
    late_after(monkeypatch, np.inf, 0.0)
    sent, kept, end = tasks_sent(monkeypatch), [], distributor.Distributor._end

    def ending(own, loan, outcome):
        if loan.parcels and loan.entry and loan.entry.method.name == VarianceSearch.name:
            kept.append(loan.entry.method.frontier.has_lent(loan.key))
        end(own, loan, outcome)

    monkeypatch.setattr(distributor.Distributor, "_end", ending)
    C = kernel(16, 0)
    with ThreadPoolExecutor(2) as pool:
        found = solve(alone(VarianceBlock(covariance=C, s=4)), executor=pool)
    least = min(kriging_variance(C, x) for x in subsets(16, 4))
    assert found.status == "optimal" and found.value == pytest.approx(least, abs=1e-6)
    assert all(kept) and (VarianceSearch.name in map(method_of, sent)) == bool(kept) == (cost == 0)


def test_a_task_that_has_not_begun_is_taken_back(monkeypatch):
    sent, problem = tasks_sent(monkeypatch), Problem(kernel(38, 0), 14)
    use_methods(monkeypatch)
    monkeypatch.setattr(workers, "Processes", Stuck)
    late_after(monkeypatch, np.inf, np.inf)
    monkeypatch.setattr(distributor, "wait", lambda *_: pytest.fail("It waited."))
    turn = Scheduler.turn

    def turning(scheduler, own):
        """What is taken back is searched in the same turn, or it could be lent for ever."""
        before, frontier = set(own.running), own.roster.tree.method.frontier
        nodes = {id(node): node for node in frontier}
        turn(scheduler, own)
        assert before <= set(own.running) or nodes.keys() != set(map(id, frontier))

    monkeypatch.setattr(Scheduler, "turn", turning)
    found = solve(problem, workers=2)
    assert sent and (found.status, found.selected) == ("optimal", solve(problem).selected)


def test_idle_workers_run_starts_of_the_heuristics(problem, monkeypatch):
    sent, best = tasks_sent(monkeypatch), solve(problem)
    monkeypatch.setattr(LendingParams, "short_task", 1e-4)
    with LockStep() as pool:
        found = solve(problem, executor=pool, workers=4)
    assert any(pickle.loads(task).nodes is None for task, *_ in sent)
    assert (found.status, found.selected) == ("optimal", best.selected)
