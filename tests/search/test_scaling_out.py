"""Checkpoints, worker processes, executors and Dask, with real kills."""

import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import kernel, optimum, random_model
from reference import APPENDIX, brute_force, random_covariance

from pyomo_mesp import EntropyBlock, InvalidInputError, Problem, bound, solve, sweep
from pyomo_mesp.search.parallel.workers import Workers

HERE = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def problem():
    return Problem(kernel(38, 0), 14)


@pytest.fixture(scope="module")
def serial(problem):
    found = solve(problem)
    assert found.status == "optimal" and found.nodes > 150
    return found


def assert_same(found, serial):
    assert found.status == "optimal" and found.selected == serial.selected
    assert found.value == pytest.approx(serial.value, abs=1e-9)


def test_a_search_resumes_where_it_stopped(problem, serial, tmp_path):
    path = tmp_path / "run.ckpt"
    first = solve(problem, checkpoint=path, node_limit=serial.nodes // 2, heuristics=False)
    paused = solve(problem, checkpoint=path, node_limit=0, heuristics=False)
    assert (paused.nodes, paused.bound, paused.value) == (first.nodes, first.bound, first.value)
    assert_same(finished := solve(problem, checkpoint=str(path)), serial)
    assert solve(problem, checkpoint=path).nodes == finished.nodes
    assert os.listdir(tmp_path) == ["run.ckpt"]


@pytest.mark.parametrize("feature", ["integer", "quadratic", "minimise"])
def test_a_model_resumes_node_by_node(feature, tmp_path):
    model, _, values = random_model(feature, 1, n=12, s=6)
    for _ in range(500):
        found = solve(model, checkpoint=tmp_path / "run", node_limit=2, heuristics=False)
        if found.status == "optimal":
            break
    assert found.status == "optimal"
    assert found.value == pytest.approx(optimum(values, feature)[0], abs=1e-6)


def test_resuming_with_a_tighter_gap_proves_it_anew(problem, serial, tmp_path):
    assert solve(problem, checkpoint=tmp_path / "run", gap=1.0).gap > 1e-3
    assert_same(solve(problem, checkpoint=tmp_path / "run"), serial)


def test_sigkill_loses_nothing(problem, serial, tmp_path):
    """It saves after every turn, and dies in the middle of its fortieth save."""
    path = tmp_path / "run"
    script = f"""
import itertools, os, signal
from cases import kernel
from pyomo_mesp import Problem, solve
from pyomo_mesp.search.driver import DriverParams

saves, DriverParams.between_saves = itertools.count(1), 0
os.fsync = lambda _: next(saves) < 40 or os.kill(os.getpid(), signal.SIGKILL)
solve(Problem(kernel(38, 0), 14), checkpoint={str(path)!r}, checkpoint_interval=0)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=HERE).returncode == -signal.SIGKILL
    assert 0 < solve(problem, checkpoint=path, node_limit=0).nodes < serial.nodes
    assert_same(solve(problem, checkpoint=path), serial)


def test_a_wrong_or_damaged_checkpoint_is_refused_and_kept(problem, tmp_path):
    path = tmp_path / "run"
    solve(problem, checkpoint=path, node_limit=20)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    others = Problem(kernel(38, 0), 15), Problem(kernel(38, 0), 14, [np.arange(38)], [300])
    cases = [(other, whole, "another problem") for other in others]
    for content in (whole[:-9], whole[: len(whole) // 2], bytes(flipped), b"", b"a,b\n1,2\n"):
        cases.append((problem, content, "damaged"))
    for target, content, cause in cases:
        path.write_bytes(content)
        with pytest.raises(InvalidInputError, match=cause):
            solve(target, checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(InvalidInputError, match="Cannot write"):
        solve(problem, checkpoint=tmp_path / "missing" / "run")


def test_local_workers_need_no_main_guard(serial, tmp_path):
    script = tmp_path / "script.py"
    np.save(tmp_path / "C.npy", kernel(38, 0))
    script.write_text(
        "import numpy, pyomo_mesp as mesp\n"
        "found = mesp.solve(mesp.Problem(numpy.load('C.npy'), 14), workers=2)\n"
        "print(found.status, found.selected)\n"
    )
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == (f"optimal {serial.selected}\n", "")


def after_some_tasks(monkeypatch, after, action):
    """Run the action once, just as more work has gone out on loan."""
    submit, calls = Workers.submit, itertools.count()

    def submitting(*arguments):
        future = submit(*arguments)
        if next(calls) == after:
            action()
        return future

    monkeypatch.setattr(Workers, "warming", False)
    monkeypatch.setattr(Workers, "submit", submitting)


def test_a_killed_local_worker_loses_no_subtree(problem, serial, monkeypatch):
    before, killed = set(multiprocessing.active_children()), []

    def kill():
        killed.append((set(multiprocessing.active_children()) - before).pop())
        os.kill(killed[0].pid, signal.SIGKILL)

    after_some_tasks(monkeypatch, 0, kill)
    assert_same(solve(problem, workers=2, heuristics=False), serial)
    assert killed and not set(multiprocessing.active_children()) - before


def test_dask_with_a_worker_killed(problem, serial, monkeypatch):
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        frame = sweep(Problem(APPENDIX, 2), [1, 2, 3], exact=True, executor=client)
        assert list(frame["value"]) == pytest.approx([brute_force(APPENDIX, s) for s in (1, 2, 3)])
        victims = list(client.run(os.getpid).values())
        after_some_tasks(monkeypatch, 5, lambda: os.kill(victims.pop(), signal.SIGKILL))
        assert_same(solve(problem, executor=client, heuristics=False), serial)
        assert len(victims) == 1 and client.status == "running"


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_any_executor_and_its_limits(kind, problem, serial, ready_workers):
    context = multiprocessing.get_context("spawn")
    pool = ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, context)
    with pool:
        assert_same(solve(problem, executor=pool), serial)
        stopped = solve(problem, executor=pool, node_limit=50)
        assert stopped.nodes == 50 and stopped.status == "feasible" and stopped.bound > serial.value


def test_an_executor_that_always_fails(problem, serial):
    class Broken:
        def submit(self, *_):
            (future := Future()).set_exception(OSError("gone"))
            return future

    with pytest.warns(RuntimeWarning, match="keep failing"):
        assert_same(solve(problem, executor=Broken()), serial)


def test_sweep_matches_single_calls():
    C, rows = random_covariance(10, 0), ([[1, 1, 1, 1, 0, 0, 0, 0, 0, 0]], [1])
    frame = sweep(Problem(C, 2, *rows), range(1, 10))
    assert list(frame["s"]) == list(range(1, 10))
    assert list(frame["status"][7:]) == ["infeasible"] * 2
    for row in frame.itertuples():
        assert row.bound == pytest.approx(bound(Problem(C, row.s, *rows)).value, abs=2e-6)
        assert row.value == pytest.approx(brute_force(C, row.s, lambda x: x[:4].sum() <= 1))
    shared = sweep(Problem(C, 2, *rows), range(1, 10), workers=2)
    assert list(shared["bound"]) == pytest.approx(list(frame["bound"]), abs=2e-6)
    with pytest.raises(InvalidInputError, match="out of range"):
        sweep(Problem(C, 2), [3, 11])


def test_sweep_follows_a_mutable_s():
    C, model = random_covariance(8, 1), pyo.ConcreteModel()
    model.s = pyo.Param(initialize=2, mutable=True)
    model.design = EntropyBlock(covariance=C, s=model.s)
    model.most = pyo.Constraint(expr=sum(model.design.x[i] for i in range(5)) >= model.s - 1)
    frame = sweep(model, [3, 5], exact=True)
    expected = [brute_force(C, s, lambda x, s=s: x[:5].sum() >= s - 1) for s in (3, 5)]
    assert list(frame["value"]) == pytest.approx(expected) and model.s.value == 2
