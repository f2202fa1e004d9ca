"""Tables on threads and nodes on loan give what one worker gives."""

import pickle
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest
from cases import kernel
from criterion_models import kriging_variance
from exact_values import alone
from racing import LockStep, finishers_first, tasks_sent
from reference import brute_force, subsets

from pyomo_mesp import Problem, VarianceBlock, bound, solve
from pyomo_mesp.bounds.cluster.stages import stages
from pyomo_mesp.methods.depth_first import method as contestants
from pyomo_mesp.search import policy
from pyomo_mesp.search import scheduler as race
from pyomo_mesp.search.parallel import distributor, lending, tasks, workers
from pyomo_mesp.support import threads

KERNELS = True


@pytest.fixture
def four_threads(monkeypatch):
    """The list gains the number of parts of each loop that is spread."""
    counts, spread = [], threads.spread
    monkeypatch.setattr(threads, "_WORTHWHILE", 0.0)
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
@pytest.mark.parametrize("kind", ["dolls", "sweep"])
def test_threaded_finishers_against_brute_force(kind, seed, four_threads, monkeypatch):
    from pyomo_mesp.methods.dolls import search as dolls

    monkeypatch.setattr(race, "FINISHERS", [name for name in race.FINISHERS if kind in name])
    monkeypatch.setattr(dolls, "_BUDGET", 64)
    finishers_first(monkeypatch)
    C, s = kernel(17, seed), 3 + seed % 4
    best, found = brute_force(C, s), solve(Problem(C, s), heuristics=False, start=range(s))
    assert found.status == "optimal" and best - 1e-6 <= found.value <= found.bound >= best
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


def test_a_stuck_worker_loses_its_nodes(problem, monkeypatch):
    sent, best = tasks_sent(monkeypatch), solve(problem)
    monkeypatch.setattr(distributor, "_LATE", (0.0, 0.0))
    found = solve(problem, executor=Stuck(), workers=2)
    assert sent and (found.status, found.selected) == ("optimal", best.selected)


def test_a_stuck_tree_is_awaited_only_once(monkeypatch):
    """The finishers' tasks return meanwhile, and must not renew the wait."""
    stuck, awaited = [], []
    submit, standings = workers.Workers.submit, lending._awaiting

    def submitting(own, function, *arguments):
        if function is tasks.perform and len(arguments) == 2 and pickle.loads(arguments[0]).nodes:
            stuck.append(Future())
            return stuck[-1]
        return submit(own, function, *arguments)

    def noting(*progress):
        awaited.append((found := standings(*progress))[0].awaited)
        return found

    monkeypatch.setattr(workers.Workers, "warming", False)
    monkeypatch.setattr(workers.Workers, "submit", submitting)
    monkeypatch.setattr(lending, "_awaiting", noting)
    monkeypatch.setattr(distributor, "_PAUSE", 1e-3)
    monkeypatch.setattr(race.Race, "open", lambda *_: None)
    monkeypatch.setattr(race.Race, "_ahead", lambda *_: np.inf)
    with ThreadPoolExecutor(8) as pool:
        found = solve(Problem(kernel(70, 0), 24), executor=pool)
    assert found.status == "optimal" and stuck
    assert awaited[0] and awaited == sorted(awaited, reverse=True)


@pytest.mark.parametrize("cost", [0.0, 1.0])
def test_tables_are_sent_only_if_that_pays(cost, monkeypatch):
    problem = Problem(kernel(70, 0), 24)
    sent, best = tasks_sent(monkeypatch), solve(problem)
    monkeypatch.setattr(workers.Workers, "work_a_byte", cost)
    monkeypatch.setattr(race, "FINISHERS", race.FINISHERS[1:2])
    monkeypatch.setattr(race.Race, "_ahead", lambda *_: np.inf)
    # With no trials to prove it, the sweep has nodes to search.
    monkeypatch.setattr("pyomo_mesp.methods.cluster.search.ClusterSweep._try", lambda *_: 1e-3)
    monkeypatch.setattr("pyomo_mesp.methods.cluster.search._EARLY", 0)
    with LockStep() as pool:
        found = solve(problem, executor=pool, workers=2)
    assert (found.status, found.selected) == ("optimal", best.selected)
    assert any(len(task) == 3 for task in sent) == (cost == 0)


@pytest.mark.parametrize("node_limit", [None, 40])
@pytest.mark.parametrize("kind", ["dolls", "sweep"])
def test_tables_that_stay_are_searched_on_threads(kind, node_limit, monkeypatch):
    from pyomo_mesp.methods.cluster import search as sweep
    from pyomo_mesp.methods.dolls import search as dolls

    problem, counts = Problem(kernel(50, 1), 9), []
    best, search = solve(problem), distributor.Distributor._search_on_threads
    monkeypatch.setattr(threads, "cores", lambda: 4)
    monkeypatch.setattr(workers.Workers, "warming", True)
    monkeypatch.setattr(workers.Workers, "busy", lambda _: 0)
    monkeypatch.setattr(race, "FINISHERS", [name for name in race.FINISHERS if kind in name])
    monkeypatch.setattr(race.Race, "_ahead", lambda *_: np.inf)
    monkeypatch.setattr(race.Race, "open", lambda *_: None)
    monkeypatch.setattr(policy, "whose_turn", lambda standings: len(standings) - 1)
    monkeypatch.setattr(contestants, "_SLICE", 0.0)
    for module in (dolls, sweep):
        monkeypatch.setattr(module, "_BUDGET", 2000 if module is dolls else 200)
    monkeypatch.setattr(sweep.ClusterSweep, "_try", lambda *_: 1e-3)
    monkeypatch.setattr(sweep, "_EARLY", 0)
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
    from pyomo_mesp.methods.variance import search as finisher

    for name, value in (("_LISTED", 0.0), ("_LEAVES", 100), ("_FRESH", 100), ("_ROUNDS", 2)):
        monkeypatch.setattr(finisher, name, value)
    monkeypatch.setattr("pyomo_mesp.methods.enumeration.method.BruteForce.turn", lambda _: False)
    monkeypatch.setattr(race, "_TINY", 0)
    monkeypatch.setattr(policy, "by_claim", lambda standings: [len(standings) - 1])
    monkeypatch.setattr(contestants, "_SLICE", 0.0)
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(lending, "SHORT", 1e-9)
    monkeypatch.setattr(workers.Workers, "work_a_byte", cost)
    monkeypatch.setattr(workers.Workers, "busy", lambda _: 0)
    monkeypatch.setattr(distributor, "_LATE", (np.inf, 0.0))
    sent, kept, end = tasks_sent(monkeypatch), [], distributor.Distributor._end

    def ending(own, loan, outcome):
        if len(loan.parcels) == 2:
            kept.append(loan.contestant.frontier.has_lent(loan.key))
        end(own, loan, outcome)

    monkeypatch.setattr(distributor.Distributor, "_end", ending)
    C = kernel(16, 0)
    with ThreadPoolExecutor(2) as pool:
        found = solve(alone(VarianceBlock(covariance=C, s=4)), executor=pool)
    least = min(kriging_variance(C, x) for x in subsets(16, 4))
    assert found.status == "optimal" and found.value == pytest.approx(least, abs=1e-6)
    assert all(kept) and any(len(task) == 3 for task in sent) == bool(kept) == (cost == 0)


def test_a_task_that_has_not_begun_is_taken_back(monkeypatch):
    sent, problem = tasks_sent(monkeypatch), Problem(kernel(38, 0), 14)
    monkeypatch.setattr(race, "FINISHERS", ())
    monkeypatch.setattr(workers, "Processes", Stuck)
    monkeypatch.setattr(distributor, "_LATE", (np.inf, np.inf))
    monkeypatch.setattr(distributor, "wait", lambda *_: pytest.fail("It waited."))
    turn = distributor.Distributor.turn

    def turning(own):
        """What is taken back is searched in the same turn, or it could be lent for ever."""
        before, frontier = set(own.running), own.race.contestants[0].frontier
        nodes = {id(node): node for node in frontier}
        turn(own)
        assert before <= set(own.running) or nodes.keys() != set(map(id, frontier))

    monkeypatch.setattr(distributor.Distributor, "turn", turning)
    found = solve(problem, workers=2)
    assert sent and (found.status, found.selected) == ("optimal", solve(problem).selected)


def test_idle_workers_run_starts_of_the_heuristics(problem, monkeypatch):
    sent, best = tasks_sent(monkeypatch), solve(problem)
    monkeypatch.setattr(lending, "SHORT", 1e-4)
    with LockStep() as pool:
        found = solve(problem, executor=pool, workers=4)
    assert any(pickle.loads(task).nodes is None for task, *_ in sent)
    assert (found.status, found.selected) == ("optimal", best.selected)
