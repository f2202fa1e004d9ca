"""The dolls, the cluster tables and the chains: each by itself, and together with the tree."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import FEATURES, KINDS, awkward, entropies, kernel, optimum, random_model, random_rows
from common import kernel as spatial
from common import siting_rules, with_targets
from reference import brute_force, subsets
from steering import (
    assert_proved_by,
    first_tables_searched,
    force,
    lead,
    record_of,
    use_methods,
    without,
)
from target_models import MATRICES, SHAPES, informations, target_model, towns

from pyomo_mesp import Problem, heuristic, solve
from pyomo_mesp.methods.chains.method import Chains, ChainsParams
from pyomo_mesp.methods.cluster.method import ClusterSearch, ClusterSearchParams
from pyomo_mesp.methods.depth_first.method import DepthFirstMethod
from pyomo_mesp.methods.dolls.method import DollsParams, RussianDolls
from pyomo_mesp.search.parallel import lending
from pyomo_mesp.search.parallel.distributor import Distributor
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.policy import PolicyParams
from pyomo_mesp.search.roster import Roster
from pyomo_mesp.search.scheduler import Scheduler
from pyomo_mesp.support import work

COMPILED = True


METHODS = {"dolls": RussianDolls, "cluster": ClusterSearch, "chains": Chains}


@pytest.fixture(params=[name + how for name in METHODS for how in ("", " in pieces")])
def forced(request, monkeypatch):
    """The method that has every turn. In pieces, its tables are poor and it stops at each step."""
    from pyomo_mesp.bounds.cluster import growth
    from pyomo_mesp.methods.chains import graph
    from pyomo_mesp.methods.chains import search as chains
    from pyomo_mesp.methods.cluster import search as cluster
    from pyomo_mesp.methods.dolls import search as dolls

    kind = METHODS[request.param.split()[0]]
    force(monkeypatch, kind)
    monkeypatch.setattr(kind, "compare_with_root", lambda *_: None)
    if request.param.endswith("pieces"):
        for owner, settings in (
            (PolicyParams, {"longest_turn": 0.0}),
            (growth.ClusterGrowthParams, {"bytes_per_entry": 3e8}),
            (dolls.DollsSearchParams, {"steps_per_call": 32}),
            (DollsParams, {"first_try": 0.0, "try_share": np.inf}),
            (chains.ChainDescentParams, {"steps_per_call": 64}),
            (ChainsParams, {"surviving_share": 1e30}),
            (graph.ChainGraphParams, {"steps_per_call": 500}),
            (cluster.ClusterDescentParams, {"nodes_per_call": 17}),
            (ClusterSearchParams, {"early_rounds": 0}),
            (ClusterSearch, {"_run_trials": lambda *_: 1e-9}),
        ):
            for setting, value in settings.items():
                monkeypatch.setattr(owner, setting, value)
    return kind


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
    assert_proved_by(found, forced)


@pytest.mark.parametrize("feature", FEATURES)
def test_every_kind_of_model(forced, feature):
    model, X, values = random_model(feature, 3)
    best, sign = optimum(values, feature)
    start = poor_start(X, sign * values) if np.isfinite(best) else None
    found = solve(model, heuristics=False, start=start)
    assert found.status == ("infeasible" if start is None else "optimal")
    assert found.value == pytest.approx(best, abs=2e-6)
    assert_proved_by(found, forced)


@pytest.mark.parametrize(
    "forced", ["cluster", "cluster in pieces", "dolls", "dolls in pieces"], indirect=True
)
@pytest.mark.parametrize("seed", range(int(os.environ.get("MESP_TARGET_MODELS", 14))))
def test_information_about_targets(forced, seed, monkeypatch):
    """Any 42 seeds in a row give every shape of model with every kind of matrix.

    The dolls take only the first three shapes, which have one block of a fixed size.
    """
    shapes = SHAPES[:3] if forced is RussianDolls else SHAPES
    kind, shape = MATRICES[seed % len(MATRICES)], shapes[seed % len(SHAPES) % len(shapes)]
    # With its slacks, x must be no longer than a piece of a descent, or no piece reaches its end.
    model, X, values = target_model(kind, shape, seed, 7 + (seed // 42 + 1) % 3)
    found = solve(model, heuristics=False, start=poor_start(X, values))
    assert found.status == "optimal" and found.value == pytest.approx(values.max(), abs=2e-6)
    assert all(step.bound >= values.max() - 1e-9 for step in found.history)
    if kind == "copy":
        # The matrices are singular for as long as both copies are free.
        assert record_of(found, forced).outcome in ("proved", "does not apply")
    else:
        assert_proved_by(found, forced)


def test_the_tables_yield_where_the_targets_are_saturated(monkeypatch):
    """With one target, virtual noise is nearly exact, and the tables are far from it."""
    handicaps, compare = [], DepthFirstMethod.compare_with_root

    def comparing(own, *arguments):
        compare(own, *arguments)
        handicaps.append(own.handicap)

    monkeypatch.setattr(DepthFirstMethod, "compare_with_root", comparing)
    found = solve(towns(1, 15, 50))
    assert (found.status, found.method) == ("optimal", "tree") and max(handicaps) > 1e3
    assert record_of(found, RussianDolls).outcome == "gave up"


@pytest.mark.parametrize(
    ("k", "s", "best"), [(3, 10, 12.825416), (6, 5, 11.602695), (15, 30, 65.103084)]
)
def test_information_that_an_independent_prototype_proved(k, s, best):
    found = solve(towns(k, s), work_limit=60)
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=2e-6)


@pytest.mark.parametrize("forced", ["cluster in pieces", "dolls in pieces"], indirect=True)
def test_a_search_about_targets_is_resumed_and_shared(forced, tmp_path, monkeypatch):
    lead(monkeypatch)
    model, X = towns(3, 4, 12), subsets(12, 4)
    values = informations(with_targets(12, 3), X)
    settings = {"heuristics": False, "start": poor_start(X, values), "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr("pyomo_mesp.methods.cluster.search.ClusterDescentParams.nodes_per_call", 1)
        stopped = solve(model, node_limit=3, **settings)
    assert stopped.status == "feasible" and stopped.bound >= values.max()
    with ThreadPoolExecutor(2) as pool:
        found = solve(model, executor=pool, **settings)
    assert found.status == "optimal" and found.value == pytest.approx(values.max(), abs=2e-6)
    assert_proved_by(found, forced)


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_and_a_minimum_distance(forced, seed):
    sites = np.random.default_rng(seed).random((15, 2))
    C = kernel(15, seed)
    X, values = entropies(C, 5)
    A, b = siting_rules(sites, 5)
    values = np.where((b < X @ A.T).any(axis=1), -np.inf, values)
    found = solve(Problem(C, 5, A, b), heuristics=False, start=poor_start(X, values))
    assert found.status == "optimal" and found.value == pytest.approx(values.max())
    assert_proved_by(found, forced)


@pytest.mark.parametrize("s", [2, 4, 22])
def test_the_scheduler_needs_no_steering(s):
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


def test_the_heuristic_does_not_depend_on_compiled_code(monkeypatch):
    problem = Problem(spatial(120), 30)
    first = heuristic(problem, seed=3)
    monkeypatch.setattr("pyomo_mesp.support.jit.loader.SEARCH_CODE.wanted", None)
    assert [step.value for step in heuristic(problem, seed=3).history][-1] == first.value


# Each takes seconds: the first mostly in the dolls, the second in the cluster tables.
HARD = {"dolls": (200, 10), "cluster": (260, 70)}


@pytest.fixture(scope="module", params=HARD)
def hard(request):
    problem = Problem(spatial(HARD[request.param][0]), HARD[request.param][1])
    with pytest.MonkeyPatch.context() as patch:
        # The chains would prove the first at once.
        without(patch, Chains)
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
    charge = Roster.charge

    def interrupted(*arguments):
        if work.done() > whole.work / 5:
            signal.raise_signal(signal.SIGINT)
        charge(*arguments)

    monkeypatch.setattr(Roster, "charge", interrupted)
    found = solve(problem)
    assert "interrupt" in found.message and found.value <= whole.bound
    assert found.bound >= whole.value


@pytest.mark.parametrize("how", ["processes", "threads", "dask"])
def test_workers_take_its_nodes(hard, how, monkeypatch, request, ready_workers):
    """It has no rival, and they have no other tasks, so nothing depends on their speed."""
    kind = METHODS[request.node.callspec.params["hard"]]
    use_methods(monkeypatch, kind)
    # Trials on the cluster tables would make the proof with no nodes, so the deep ones are refused.
    trial = ClusterSearch._trial

    def shallow(own, tries, depth, until):
        close = depth > 0.9 * (tries.top - own.target)
        return None if close else trial(own, tries, depth, until)

    monkeypatch.setattr(ClusterSearch, "_trial", shallow)
    problem, whole = hard
    searched = first_tables_searched(monkeypatch)
    next_task = lending.next_task

    def tables_only(statuses, team):
        return next_task([statuses[0]._replace(spent=np.inf, nodes=0), *statuses[1:]], team)

    monkeypatch.setattr(lending, "next_task", tables_only)
    monkeypatch.setattr(lending, "searches_here", lambda statuses, due, _: statuses[due].nodes)
    monkeypatch.setattr(Distributor, "_delegate_heuristics", lambda *_: False)
    monkeypatch.setattr(Workers, "work_a_byte", 0.0)
    if how == "processes":
        found = solve(problem, workers=2)
    elif how == "threads":
        with ThreadPoolExecutor(2) as pool:
            found = solve(problem, executor=pool)
    else:
        from distributed import Client

        # A process is slow to start, so only the cluster tables' worker has one of its own.
        settings = {"processes": kind is ClusterSearch, "protocol": "tcp", "host": "127.0.0.1"}
        with Client(
            n_workers=1, threads_per_worker=2, dashboard_address=None, **settings
        ) as client:
            found = solve(problem, executor=client)
    assert found.status == "optimal" and found.value == pytest.approx(whole.value, abs=2e-6)
    assert found.method == kind.name and searched and searched[0].totals.nodes > 0


def test_a_method_that_misses_part_of_the_model_loses_the_lead(monkeypatch):
    model = Problem(kernel(27, 9), 8).to_pyomo()
    model.y, model.open = pyo.Var(range(6), domain=pyo.Binary), pyo.ConstraintList()
    for j, y in model.y.items():
        model.open.add(sum(model.design.x[i] for i in range(j, 27, 6)) <= 1e4 * y)
        model.objective.expr -= 0.2 * (1 + j / 3) * y
    use_methods(monkeypatch, RussianDolls, ClusterSearch)
    rosters, turn = set(), Scheduler.turn
    monkeypatch.setattr(Scheduler, "turn", lambda own, *k: rosters.add(own.roster) or turn(own, *k))
    found = solve(model)
    assert (found.status, found.method) == ("optimal", "tree")
    ((_, *others),) = [roster.entries for roster in rosters]
    assert any(entry.status().misses_constraints for entry in others)
    assert sum(entry.method._rejected for entry in others) < 4000


def test_one_barren_round_does_not_end_the_growth_of_the_tables(monkeypatch):
    """The trials are made to predict a search that is long, but within reach."""
    from pyomo_mesp.bounds.cluster.growth import Growth

    advance, allowances = Growth.advance, []

    def trying(own, *_):
        own._trials.rate = 100.0
        return 7 * own._round_work

    def advancing(own, *arguments):
        return work.charge(0.01) if len(allowances) == 4 else advance(own, *arguments)

    def preparing(own, prepare=ClusterSearch.prepare):
        prepare(own)
        allowances.append(own.allowance)
        if len(allowances) == 5:
            raise KeyboardInterrupt

    use_methods(monkeypatch, ClusterSearch)
    monkeypatch.setattr(ClusterSearch, "_run_trials", trying)
    monkeypatch.setattr(ClusterSearch, "prepare", preparing)
    monkeypatch.setattr(Growth, "advance", advancing)
    solve(Problem(spatial(150), 30))
    assert allowances == [0.0] * 5
