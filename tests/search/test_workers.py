"""Workers and clusters at awkward moments, and state that threads must not share."""

import multiprocessing
import os
import select
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import networks
import numpy as np
import pytest
from cases import kernel
from reference import APPENDIX, ROOT, brute_force
from threadpoolctl import threadpool_info, threadpool_limits

from pyomo_mesp import LinxGreyBox, Problem, solve, sweep
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.program import Entries
from pyomo_mesp.methods.tree.expansion import TreeSearch
from pyomo_mesp.search.parallel import distributor, parcels
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.support import threads, work
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import Abandoned

CLUSTER = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
MEETING = threading.Barrier(2)


def test_closing_while_a_result_is_in_the_pipe():
    before = set(multiprocessing.active_children())
    for pause in (0.0, 0.01, 0.03):
        workers = Workers(1)
        assert workers.submit(int).result(120) == 0
        for _ in range(3):
            workers.submit(bytes, 30_000_000)
        time.sleep(pause)
        closing = threading.Thread(target=workers.close, daemon=True)
        closing.start()
        closing.join(60)
        assert not closing.is_alive()
    assert not set(multiprocessing.active_children()) - before


def test_a_worker_that_starts_late_does_not_run_the_script(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os\nfrom pyomo_mesp.search.parallel.workers import Workers\n"
        "print('ran', flush=True)\n"
        "workers = Workers(2)\nassert workers.submit(os._exit, 1).exception(120)\n"
        "assert [f.result(120) for f in [workers.submit(int) for _ in range(6)]] == [0] * 6\n"
        "workers.close()\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("ran\n", "")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_busy_worker_ends_with_a_killed_parent(tmp_path):
    """The worker holds a pipe open for as long as it lives."""
    os.mkfifo(tmp_path / "alive")
    alive = os.open(tmp_path / "alive", os.O_RDONLY | os.O_NONBLOCK)
    hold = "pipe = open('alive', 'w'); open('held', 'w'); __import__('time').sleep(900)"
    script = (
        "import os, time\nfrom pyomo_mesp.search.parallel.workers import Workers\n"
        f"workers = Workers(1)\ntask = workers.submit(exec, {hold!r})\n"
        "while not (task.done() or os.path.exists('held')): time.sleep(0.01)\nos._exit(task.done())"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0
    with open(alive, "rb") as pipe:
        assert select.select([pipe], [], [], 300)[0] and pipe.read() == b""


def test_workers_inside_a_pool():
    problem = Problem(kernel(30, 0), 10)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.apply(solve, [problem], {"workers": 2})
    assert found.status == "optimal" and found.selected == solve(problem).selected


@pytest.mark.parametrize(
    "build", [lambda: networks.conflicts(40, 9), lambda: networks.connected(24, 6, 0.35)]
)
def test_rows_on_demand_on_workers(build, ready_workers):
    serial = solve(build())
    with ThreadPoolExecutor(2) as pool:
        shared = solve(build(), executor=pool, heuristics=False)
    assert shared.status == "optimal" and shared.value == pytest.approx(serial.value, abs=1e-6)


def test_a_cluster_with_no_workers(steady_clock):
    from distributed import Client, LocalCluster

    problem = Problem(kernel(30, 0), 10)
    with LocalCluster(n_workers=0, **CLUSTER) as cluster, Client(cluster) as client:
        for limit in (None, 5):
            frame = sweep(Problem(APPENDIX, 2), [1, 2], executor=client, time_limit=limit)
            assert list(frame["value"]) == pytest.approx([brute_force(APPENDIX, s) for s in (1, 2)])
        assert solve(problem, executor=client).selected == solve(problem).selected


def test_an_executor_that_never_starts_a_task(steady_clock):
    class Full:
        def submit(self, *_):
            return Future()

    frame = sweep(Problem(APPENDIX, 2), [1, 2], executor=Full(), time_limit=0.2)
    assert list(frame["value"]) == pytest.approx([brute_force(APPENDIX, s) for s in (1, 2)])


@pytest.mark.filterwarnings("ignore:The workers keep failing")
def test_a_lost_scheduler_loses_nothing(monkeypatch):
    from distributed import Client, LocalCluster

    problem, submit, tasks = Problem(kernel(38, 0), 14), Workers.submit, []
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **CLUSTER
    )

    def submitting(*arguments):
        tasks.append(submit(*arguments))
        if len(tasks) == 2:
            cluster.close()
        return tasks[-1]

    monkeypatch.setattr(Workers, "warming", False)
    monkeypatch.setattr(Workers, "submit", submitting)
    with cluster, Client(cluster.scheduler_address) as client, monkeypatch.context() as patch:
        # The client soon gives up connecting again, but has its usual time to connect and close.
        patch.setattr(client, "_timeout", 0.2)
        found = solve(problem, executor=client)
    assert (
        len(tasks) >= 2 and found.status == "optimal" and found.selected == solve(problem).selected
    )


@contextmanager
def threads_here(how):
    """Two workers in this process, so that a test can see into them."""
    from distributed import Client

    settings = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with ThreadPoolExecutor(2) if how == "threads" else Client(**settings, **CLUSTER) as executor:
        yield executor


def market_split():
    """HiGHS would need hours for this."""
    rows = np.random.default_rng(0).integers(1, 100, (6, 60)).astype(float)
    entries, sides = Entries(*rows.nonzero(), rows.ravel()), rows.sum(axis=1) // 2
    box = np.zeros(60), np.ones(60)
    return Highs(np.zeros(60), entries, (sides, sides), box, np.ones(60, bool))


def test_highs_is_given_the_time_limit():
    """Other tests of time limits have a steady clock, under which HiGHS counts nodes instead."""
    problem = market_split()
    assert problem.run(0.01).status == "stopped"
    assert problem._solver.getModelStatus().name == "kTimeLimit"


@pytest.mark.parametrize("how", ["threads", "dask"])
def test_a_task_ends_with_its_search_and_its_parcels_are_freed(how, monkeypatch):
    """Ctrl-C comes while a worker is inside HiGHS."""
    begun, stopped, step = threading.Event(), threading.Event(), TreeSearch.expand

    def endless(tree, *arguments):
        if threading.current_thread() is threading.main_thread():
            return step(tree, *arguments)
        begun.set()
        with suppress(Abandoned):
            return market_split().run(200)
        stopped.set()
        raise Abandoned

    def interrupt(*_):
        assert begun.wait(120)
        raise KeyboardInterrupt

    monkeypatch.setattr(Workers, "warming", False)
    monkeypatch.setattr(TreeSearch, "expand", endless)
    monkeypatch.setattr(distributor, "wait", interrupt)
    monkeypatch.setattr(parcels, "_OPENED", opened := {})
    with threads_here(how) as executor:
        found = solve(Problem(kernel(38, 0), 14), executor=executor)
        assert "interrupt" in found.message and stopped.wait(120)
    assert not opened


def test_ctrl_c_stops_the_other_threads_of_a_loop(monkeypatch):
    both, stop, ended = threading.Barrier(2), threading.Event(), []

    def part(_):
        both.wait(120)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        with work.metered((), stop.is_set), pytest.raises(Abandoned):
            market_split().run(200)
        ended.append(True)

    monkeypatch.setattr(threads, "cores", lambda: 2)
    with threads.team(lambda: 2, int), pytest.raises(KeyboardInterrupt):
        threads.spread(part, range(2), stop.set)
    assert ended


def meet(_):
    from distributed import get_worker

    MEETING.wait(120)
    return get_worker().address


def test_dask_gives_each_idle_worker_a_task_wherever_the_parcel_is():
    with threads_here("dask") as client, closing(Workers(1, client)) as workers:
        parcel = workers.share(bytes(2**24))
        tasks = [workers.submit(meet, parcel.arguments()) for _ in range(2)]
        assert {task.result(120) for task in tasks} == set(client.nthreads())


def test_threads_take_turns_with_a_grey_box():
    class Slow(LinxGreyBox):
        """Its output is for whichever inputs were set last, by any thread."""

        def set_input_values(self, values):
            super().set_input_values(values)
            self.setter = threading.get_ident()
            time.sleep(0.001)

        def evaluate_outputs(self):
            clashes.append(self.setter != threading.get_ident())
            return super().evaluate_outputs()

    C, clashes = kernel(10, 1), []
    model = Problem(C, 4).to_pyomo(Slow(C, 4))
    with ThreadPoolExecutor(4) as pool:
        frame = sweep(model, range(2, 9), executor=pool)
    assert clashes and not any(clashes)
    assert (frame["bound"] >= np.array([brute_force(C, s) for s in range(2, 9)])).all()


def test_overlapping_solves_give_blas_its_threads_back():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    solve(Problem(APPENDIX, 2))
    with threadpool_limits(2, "blas"):
        before, first, second = counts(), blas_threads(), blas_threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in counts()
        second.__exit__(None, None, None)
        assert counts() == before


def test_workers_start_when_the_script_has_set_the_path():
    """Without its site packages, the interpreter finds loky only through ``sys.path``."""
    code = (
        f"import sys; sys.path[:0] = {[str(ROOT), *sys.path]!r}\n"
        "from pyomo_mesp.search.parallel.processes import Processes\n"
        "pool = Processes(1, 'math')\n"
        "print(pool.submit(abs, -3).result())\n"
        "pool.close()"
    )
    plain = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    assert subprocess.check_output([sys._base_executable, "-c", code], env=plain).strip() == b"3"
