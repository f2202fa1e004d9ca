"""A new exact method is scheduled, shared and reported, and a search says what each method did."""

import io
import json
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import kernel, random_rows
from exact_values import alone
from reference import brute_force
from steering import first_tables_searched, force, record_of, use_methods
from toy_method import Hadamard

from pyomo_mesp import InvalidInputError, Problem, VarianceBlock, heuristic, solve, sweep
from pyomo_mesp.cli import main
from pyomo_mesp.methods import registry
from pyomo_mesp.methods.cluster.method import ClusterSearch, ClusterSearchParams
from pyomo_mesp.methods.errors import GaveUp, NotApplicable
from pyomo_mesp.methods.tree.method import Tree
from pyomo_mesp.methods.tree.smooth_visits import SmoothVisits
from pyomo_mesp.methods.tree.visit import Visit
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.work import charge

COMPILED = True
C, S = kernel(13, 0), 4
BEST = brute_force(C, S)


@pytest.fixture
def stuck_tree(monkeypatch):
    """The tree has its turns, but gets nowhere. The scheduler itself is not steered."""
    use_methods(monkeypatch, Hadamard)
    monkeypatch.setattr(SmoothVisits, "visit", lambda _, node: charge(1e-3) or Visit([node]))


def assert_optimal(found, best=BEST):
    assert found.status == "optimal" and found.value == pytest.approx(best, abs=1e-6)
    assert all(step.bound >= best - 1e-9 for step in found.history)


def test_a_new_method_is_scheduled_and_reported(stuck_tree, capsys):
    A, b = random_rows(len(C), S, 1, count=2)
    found = solve(Problem(C, S, A, b), heuristics=False, tee=True)
    assert_optimal(found, brute_force(C, S, lambda x: (A @ x <= b).all()))
    tree, toy = found.methods
    assert (found.method, toy.name, toy.outcome) == ("hadamard", "hadamard", "proved")
    assert (tree.name, tree.outcome) == ("tree", "unfinished")
    assert 0 < 2 * tree.work < toy.work and tree.work + toy.work <= found.work
    log = capsys.readouterr().out
    events = "hadamard: started", "hadamard: is now closest", "hadamard: proved", "optimal."
    assert sorted(events, key=log.index) == list(events) and "proved by   hadamard" in repr(found)


@pytest.mark.parametrize("how", ["threads", "processes"])
def test_a_new_method_is_shared_among_workers(how, monkeypatch, tmp_path, ready_workers):
    force(monkeypatch, Hadamard)
    monkeypatch.setattr(Hadamard, "folder", tmp_path)
    searched = first_tables_searched(monkeypatch)
    with ThreadPoolExecutor(2) as pool:
        sharing = {"executor": pool} if how == "threads" else {"workers": 2}
        found = solve(Problem(C, S), heuristics=False, **sharing)
    assert_optimal(found)
    assert found.method == "hadamard" and searched[0].totals.nodes > 0
    assert record_of(found, Hadamard).work >= 1e-3 * found.nodes - 1e-9
    others = set(os.listdir(tmp_path)) - {str(os.getpid())}
    assert len(others) == (how == "processes")


def test_a_new_methods_nodes_go_into_a_checkpoint(stuck_tree, monkeypatch, tmp_path):
    settings = {"heuristics": False, "checkpoint": tmp_path / "run"}
    stopped = solve(Problem(C, S), node_limit=40, **settings)
    assert stopped.method is None and record_of(stopped, Hadamard).outcome == "unfinished"
    monkeypatch.undo()
    assert_optimal(solve(Problem(C, S), **settings))
    again = solve(Problem(C, S), **settings)
    assert again.method == "checkpoint" and record_of(again, Tree).outcome == "not started"


def test_a_method_is_skipped_for_a_criterion_that_lacks_what_it_needs(monkeypatch):
    use_methods(monkeypatch, Hadamard)
    found = solve(alone(VarianceBlock(covariance=C, s=2)))
    record = record_of(found, Hadamard)
    assert (found.method, record.outcome, record.work) == ("tree", "does not apply", 0)
    assert record.reason == "It needs the entropy of one covariance at a fixed size."


@pytest.mark.parametrize("stage", ["__init__", "is_ready", "step"])
@pytest.mark.parametrize(
    ("error", "outcome"),
    [
        (NotApplicable, "does not apply"),
        (GaveUp, "gave up"),
        (DomainError, "failed numerically"),
        (np.linalg.LinAlgError, "failed numerically"),
    ],
)
def test_each_way_to_leave_is_told_apart(stage, error, outcome, monkeypatch, capsys):
    """In a step, it fails only once it leads, so the tree has to take over."""
    step = Hadamard.step

    def failing(own, *arguments):
        if stage == "step" and own.spent < 0.003:
            return step(own, *arguments)
        raise error("the cause")

    force(monkeypatch, Hadamard)
    monkeypatch.setattr(Hadamard, stage, failing)
    found = solve(Problem(C, S), heuristics=False, tee=True)
    assert_optimal(found)
    assert found.method == "tree" and record_of(found, Hadamard)[2:] == (outcome, "The cause.")
    assert f"hadamard: {outcome}. The cause." in capsys.readouterr().out


def test_a_fault_in_a_method_is_not_hidden(monkeypatch):
    use_methods(monkeypatch, Hadamard)
    monkeypatch.setattr(Hadamard, "step", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        solve(Problem(C, S))


def test_a_method_that_fails_after_it_has_tables_goes_on_with_them(monkeypatch):
    prepare = ClusterSearch.prepare

    def failing(own):
        if own.tables is not None:
            raise DomainError("the cause")
        prepare(own)
        own.allowance = 0.0

    force(monkeypatch, ClusterSearch)
    monkeypatch.setattr("pyomo_mesp.bounds.cluster.growth.ClusterGrowthParams.bytes_per_entry", 3e8)
    monkeypatch.setattr(ClusterSearchParams, "early_rounds", 0)
    monkeypatch.setattr(ClusterSearch, "_run_trials", lambda *_: 1e-9)
    monkeypatch.setattr(ClusterSearch, "prepare", failing)
    assert_optimal(found := solve(Problem(C, S), heuristics=False, start=range(S)))
    record = record_of(found, ClusterSearch)
    assert record.outcome == "proved" and "failed numerically" in record.reason


def test_the_trees_numerical_failures_are_counted(monkeypatch):
    visit, calls = SmoothVisits.visit, []

    def failing(own, node):
        calls.append(node)
        if len(calls) <= 2:
            raise FloatingPointError
        return visit(own, node)

    use_methods(monkeypatch)
    monkeypatch.setattr(SmoothVisits, "visit", failing)
    assert_optimal(found := solve(Problem(C, S)))
    assert "failed numerically at 2 of its nodes" in record_of(found, Tree).reason


def test_every_registered_method_has_a_record_that_survives_a_pickle():
    found = solve(Problem(kernel(100, 0), 30))
    assert [record.name for record in found.methods] == [k.name for k in registry.EXACT_METHODS]
    assert [k.name for k in found.methods if k.outcome == "proved"] == [found.method]
    assert all(k.reason for k in found.methods if k.outcome == "does not apply")
    assert found.work / 2 < sum(record.work for record in found.methods) <= found.work
    assert pickle.loads(pickle.dumps(found)).methods == found.methods


def test_without_a_proof_there_is_no_method():
    problem = Problem(kernel(70, 0), 24)
    for found in (solve(problem, node_limit=0), solve(problem, time_limit=0), heuristic(problem)):
        assert found.status != "optimal" and found.method is None
        assert all(record.outcome != "proved" for record in found.methods)


def test_what_proved_infeasibility_is_named():
    assert solve(Problem(C, S, [np.ones(len(C))], [S - 1])).method == "presolve"
    model = Problem(C, S).to_pyomo()
    model.floor = pyo.Constraint(expr=model.design.entropy >= BEST + 0.01)
    found = solve(model)
    assert found.status == "infeasible" and found.method in ("tree", "enumeration")


def test_a_chosen_bound_or_solver_rules_out_the_others():
    chosen = solve(Problem(C, S), relaxation="ddfact")
    assert chosen.method == "tree"
    assert {record.outcome for record in chosen.methods[1:]} == {"does not apply"}
    external = solve(Problem(C, S), mip_solver="highs")
    assert external.method == external.methods[-1].name == "highs"
    assert {record.outcome for record in external.methods[:-1]} == {"does not apply"}


def test_an_exact_sweep_searches_with_the_bound_that_is_named():
    row = sweep(Problem(C, S), [S], "ddfact", "none", exact=True).iloc[0]
    named = solve(Problem(C, S), relaxation="ddfact", scaling="none")
    assert row["nodes"] == named.nodes != solve(Problem(C, S)).nodes


def test_the_log_is_printed_only_on_request(capsys):
    solve(Problem(C, S))
    assert capsys.readouterr().out == ""
    pyo.SolverFactory("mesp").solve(Problem(C, S).to_pyomo(), tee=True)
    assert "design search: does not apply. It needs a design" in capsys.readouterr().out
    with pytest.raises(InvalidInputError, match="tee must be"):
        solve(Problem(C, S), tee="log.txt")


def test_the_command_logs_beside_its_json(tmp_path, capsys):
    np.savetxt(tmp_path / "c.txt", C)
    assert main(["solve", str(tmp_path / "c.txt"), "-s", str(S), "--json", "--tee"]) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert f"{result['method']}: proved" in printed.err
    assert result["methods"][0].keys() == {"name", "work", "outcome", "reason"}


def test_a_log_that_nobody_reads_does_not_end_the_search(monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    monkeypatch.setattr("sys.stdout", Closed())
    assert solve(Problem(np.diag([1.0, 4.0, 3.0]), 2), tee=True).selected == [1, 2]
