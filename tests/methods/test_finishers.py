"""The dolls, the sweep and the chains, each forced on, and the race in which they meet the tree."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import FEATURES, KINDS, awkward, entropies, kernel, optimum, random_model, random_rows
from common import kernel as spatial
from common import siting_rules, with_targets
from racing import finishers_first, first_tables_searched
from reference import brute_force, subsets
from target_models import MATRICES, SHAPES, informations, target_model, towns

from pyomo_mesp import Problem, heuristic, solve
from pyomo_mesp.methods.depth_first import method as contestants
from pyomo_mesp.search import scheduler as race
from pyomo_mesp.search.driver import NODES, Driver
from pyomo_mesp.search.parallel import distributor, lending
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.support import work
from pyomo_mesp.support.runtime import load

KERNELS = True


@pytest.fixture(
    params=[kind + how for kind in ("dolls", "sweep", "chains") for how in ("", " in pieces")]
)
def forced(request, monkeypatch):
    """One finisher does all the work. In pieces, its tables are poor and it stops at each step."""
    from pyomo_mesp.bounds.cluster import growth
    from pyomo_mesp.methods.chains import graph as chain_graph
    from pyomo_mesp.methods.chains import search as chains
    from pyomo_mesp.methods.cluster import search as sweep
    from pyomo_mesp.methods.dolls import search as dolls

    (name,) = [name for name in race.FINISHERS if f".{request.param.split()[0]}:" in name]
    monkeypatch.setattr(race, "FINISHERS", (name,))
    finishers_first(monkeypatch)
    monkeypatch.setattr(load(name), "_defer", lambda *_: None)
    if request.param.endswith("pieces"):
        for module, settings in (
            (contestants, {"_SLICE": 0.0}),
            (growth, {"MOST_ENTRIES": 10}),
            (dolls, {"_BUDGET": 32, "_FIRST_TRY": 0.0, "_TRYING": np.inf}),
            (chains, {"_BUDGET": 64, "_SURVIVING": 1e30}),
            (chain_graph, {"_BUDGET": 500}),
            (sweep, {"_BUDGET": 17, "_EARLY": 0}),
            (sweep.ClusterSweep, {"_try": lambda *_: 1e-9}),
        ):
            for setting, value in settings.items():
                monkeypatch.setattr(module, setting, value)
    calls, prepare = [], load(name).prepare
    monkeypatch.setattr(load(name), "prepare", lambda own: (calls.append(1), prepare(own)))
    return calls


def poor_start(X, values):
    """The median feasible subset."""
    feasible = np.flatnonzero(np.isfinite(values))
    return np.flatnonzero(X[feasible[np.argsort(values[feasible])[len(feasible) // 2]]]).tolist()


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_matrices(forced, kind, seed):
    C, most = awkward(kind, seed, 10)
    s = 2 + (3 * seed + 2) % (most - 2)
    (X, values), (A, b) = entropies(C, s), random_rows(10, s, seed, count=3 * (seed % 2))
    b = np.maximum(b, A @ X[np.argsort(values)[-5]])
    values[(b < X @ A.T).any(axis=1) | (values < values.max() - 12)] = -np.inf
    found = solve(Problem(C, s, A, b), heuristics=False, start=poor_start(X, values))
    assert found.status == "optimal" and found.bound >= values.max()
    assert found.value == pytest.approx(values.max(), abs=1e-4 if kind == "kernel" else 2e-6)
    assert forced or seed % 2


@pytest.mark.parametrize("feature", FEATURES)
def test_every_kind_of_model(forced, feature):
    model, X, values = random_model(feature, 3)
    best, sign = optimum(values, feature)
    start = poor_start(X, sign * values) if np.isfinite(best) else None
    found = solve(model, heuristics=False, start=start)
    assert found.status == ("infeasible" if start is None else "optimal")
    assert found.value == pytest.approx(best, abs=2e-6)


@pytest.mark.parametrize(
    "forced", ["sweep", "sweep in pieces", "dolls", "dolls in pieces"], indirect=True
)
@pytest.mark.parametrize("seed", range(int(os.environ.get("MESP_TARGET_MODELS", 14))))
def test_information_about_targets(forced, seed, monkeypatch):
    """Any 42 seeds in a row give every shape of model with every kind of matrix."""
    monkeypatch.setattr(race.BruteForce, "turn", lambda own: False)
    monkeypatch.setattr("pyomo_mesp.methods.tree.nodes.tiny.is_tiny", lambda region: False)
    kind, shape = MATRICES[seed % len(MATRICES)], SHAPES[seed % len(SHAPES)]
    # With its slacks, x must be no longer than a piece of the sweep, or no piece reaches its end.
    model, X, values = target_model(kind, shape, seed, 7 + (seed // 42 + 1) % 3)
    found = solve(model, heuristics=False, start=poor_start(X, values))
    assert found.status == "optimal" and found.value == pytest.approx(values.max(), abs=2e-6)
    assert all(step.bound >= values.max() - 1e-9 for step in found.history)
    assert forced or shape != "plain" or kind == "copy"


def test_finishers_yield_where_the_targets_are_saturated(monkeypatch):
    """With one target, virtual noise is nearly exact, and the tables are far from it."""
    from pyomo_mesp.methods.depth_first.tables import Finisher

    handicaps, defer = [], Finisher._defer
    monkeypatch.setattr(
        Finisher, "_defer", lambda own, *k: (defer(own, *k), handicaps.append(own.handicap))
    )
    assert solve(towns(1, 15, 50)).status == "optimal" and max(handicaps) > 1e3


@pytest.mark.parametrize(
    ("k", "s", "best"), [(3, 10, 12.825416), (6, 5, 11.602695), (15, 30, 65.103084)]
)
def test_information_that_an_independent_prototype_proved(k, s, best):
    found = solve(towns(k, s), work_limit=60)
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=2e-6)


@pytest.mark.parametrize("forced", ["sweep in pieces", "dolls in pieces"], indirect=True)
def test_a_search_about_targets_is_resumed_and_shared(forced, tmp_path, monkeypatch):
    monkeypatch.setattr(race.BruteForce, "turn", lambda own: False)
    monkeypatch.setattr("pyomo_mesp.methods.cluster.search._BUDGET", 1)
    model, X = towns(3, 4, 12), subsets(12, 4)
    values = informations(with_targets(12, 3), X)
    settings = {"heuristics": False, "start": poor_start(X, values), "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr(Driver, "_stop", lambda own: NODES * (own.search.totals.nodes >= 3))
        stopped = solve(model, **settings)
    assert forced and stopped.status == "feasible" and stopped.bound >= values.max()
    with ThreadPoolExecutor(2) as pool:
        found = solve(model, executor=pool, **settings)
    assert found.status == "optimal" and found.value == pytest.approx(values.max(), abs=2e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_and_a_minimum_distance(forced, seed):
    sites = np.random.default_rng(seed).random((15, 2))
    C = kernel(15, seed)
    X, values = entropies(C, 5)
    A, b = siting_rules(sites, 5)
    values = np.where((b < X @ A.T).any(axis=1), -np.inf, values)
    found = solve(Problem(C, 5, A, b), heuristics=False, start=poor_start(X, values))
    assert forced and found.status == "optimal" and found.value == pytest.approx(values.max())


@pytest.mark.parametrize("s", [2, 4, 22])
def test_the_race_needs_no_help(s):
    C = kernel(25, s)
    found = solve(Problem(C, s))
    assert found.status == "optimal" and found.value == pytest.approx(brute_force(C, s))


@pytest.mark.parametrize(
    ("n", "s", "best"),
    [
        (100, 5, 0.049533), (100, 10, 0.034074), (100, 20, -1.325144), (100, 30, -5.772027),
        (100, 50, -26.348682), (150, 45, -17.453583), (200, 60, -33.652850),
    ],
)  # fmt: skip
def test_optima_that_an_independent_prototype_proved(n, s, best):
    problem = Problem(spatial(n), s)
    found = solve(problem, work_limit=120)
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=2e-6)
    assert all(step.bound >= best - 1e-6 for step in found.history)
    assert heuristic(problem).value == pytest.approx(best, abs=2e-6)


def test_the_heuristic_does_not_depend_on_the_kernels(monkeypatch):
    problem = Problem(spatial(120), 30)
    first = heuristic(problem, seed=3)
    monkeypatch.setattr("pyomo_mesp.support.jit.loader.KERNELS.wanted", None)
    assert [step.value for step in heuristic(problem, seed=3).history][-1] == first.value


# Each takes seconds: the first mostly in the dolls, the second in the sweep.
HARD = {"dolls": (200, 10), "sweep": (260, 70)}


@pytest.fixture(scope="module", params=HARD)
def hard(request):
    problem = Problem(spatial(HARD[request.param][0]), HARD[request.param][1])
    with pytest.MonkeyPatch.context() as patch:
        # The chains would prove the first at once.
        patch.setattr(race, "FINISHERS", race.FINISHERS[:2])
        yield problem, solve(problem)


def test_a_stopped_search_is_taken_up_again(hard, tmp_path):
    (problem, whole), bounds = hard, [np.inf]
    for attempt in range(1, 40):
        found = solve(problem, checkpoint=tmp_path / "run", work_limit=attempt * whole.work / 3)
        assert whole.value <= found.bound <= bounds[-1] + 1e-9
        bounds.append(found.bound)
        if found.status == "optimal":
            break
    assert found.status == "optimal" and found.value == pytest.approx(whole.value, abs=2e-6)


def test_ctrl_c_and_node_limits_leave_a_valid_bound(hard, monkeypatch):
    problem, whole = hard
    limited = solve(problem, node_limit=6)
    assert limited.nodes <= 6 and limited.value <= whole.bound and limited.bound >= whole.value
    account = race.Race.account

    def interrupted(*arguments):
        if work.done() > whole.work / 5:
            signal.raise_signal(signal.SIGINT)
        account(*arguments)

    monkeypatch.setattr(race.Race, "account", interrupted)
    found = solve(problem)
    assert "interrupt" in found.message and found.value <= whole.bound
    assert found.bound >= whole.value


@pytest.mark.parametrize("how", ["processes", "threads", "dask"])
def test_workers_take_a_finishers_nodes(hard, how, monkeypatch, request, ready_workers):
    """It has no rival, and they have no other tasks, so nothing depends on their speed."""
    kind = request.node.callspec.params["hard"]
    monkeypatch.setattr(race, "FINISHERS", [name for name in race.FINISHERS if kind in name])
    # The sweep's trials would make the proof with no nodes, so they are over once they come close.
    sweep = load("methods.cluster.search:ClusterSweep")
    trial = sweep._trial

    def shallow(own, search, depth, until):
        close = depth > 0.9 * (search.top - own.context.target())
        return None if close else trial(own, search, depth, until)

    monkeypatch.setattr(sweep, "_trial", shallow)
    problem, whole = hard
    searched = first_tables_searched(monkeypatch)
    next_task = lending.next_task

    def finishers_only(standings, team):
        return next_task([standings[0]._replace(spent=np.inf, nodes=0), *standings[1:]], team)

    monkeypatch.setattr(lending, "next_task", finishers_only)
    monkeypatch.setattr(lending, "searches_here", lambda standings, due, _: standings[due].nodes)
    monkeypatch.setattr(distributor.Distributor, "_delegate", lambda *_: False)
    monkeypatch.setattr(Workers, "work_a_byte", 0.0)
    if how == "processes":
        found = solve(problem, workers=2)
    elif how == "threads":
        with ThreadPoolExecutor(2) as pool:
            found = solve(problem, executor=pool)
    else:
        from distributed import Client

        # A process is slow to start, so only the sweep's worker has one of its own.
        settings = {"processes": kind == "sweep", "protocol": "tcp", "host": "127.0.0.1"}
        with Client(
            n_workers=1, threads_per_worker=2, dashboard_address=None, **settings
        ) as client:
            found = solve(problem, executor=client)
    assert found.status == "optimal" and found.value == pytest.approx(whole.value, abs=2e-6)
    assert searched and searched[0].totals.nodes > 0


def test_a_finisher_that_misses_part_of_the_model_loses_the_lead(monkeypatch):
    model = Problem(kernel(27, 9), 8).to_pyomo()
    model.y, model.open = pyo.Var(range(6), domain=pyo.Binary), pyo.ConstraintList()
    for j, y in model.y.items():
        model.open.add(sum(model.design.x[i] for i in range(j, 27, 6)) <= 1e4 * y)
        model.objective.expr -= 0.2 * (1 + j / 3) * y
    monkeypatch.setattr(race.BruteForce, "turn", lambda own: False)
    races, turn = set(), race.Race.turn
    monkeypatch.setattr(race.Race, "turn", lambda own: (races.add(own), turn(own))[1])
    assert solve(model).status == "optimal"
    ((tree, *others),) = [own.contestants for own in races]
    misled = [own for own in others if own.standing().blind]
    assert misled and sum(own._rejected for own in others) < 4000 and tree.spent


def test_one_barren_round_does_not_end_the_growth_of_the_tables(monkeypatch):
    """The sweep's trials are made to promise a search that is long, but within reach."""
    from pyomo_mesp.methods.cluster.search import ClusterSweep, Growth

    advance, allowances = Growth.advance, []

    def trying(own, *_):
        own._slope = 100.0
        return 7 * own._spent

    def advancing(own, *arguments):
        return work.charge(0.01) if len(allowances) == 4 else advance(own, *arguments)

    def preparing(own, prepare=ClusterSweep.prepare):
        prepare(own)
        allowances.append(own.allowance)
        if len(allowances) == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(race, "FINISHERS", [name for name in race.FINISHERS if "sweep" in name])
    monkeypatch.setattr(ClusterSweep, "_try", trying)
    monkeypatch.setattr(ClusterSweep, "prepare", preparing)
    monkeypatch.setattr(Growth, "advance", advancing)
    solve(Problem(spatial(150), 30))
    assert allowances == [0.0] * 5
