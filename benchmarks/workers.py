"""Two workers against one: python benchmarks/workers.py [SECTION ...]

Run it on two idle cores. Local processes start within the timed call, and a Dask cluster before it.
Each long proof is timed MESP_RUNS times, by default three, and the median counts. A run is
made again if a virtual machine's host took over 3% of the cores' time, at most twice.
"""

import multiprocessing
import os
import signal
import threading
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path
from statistics import median

from common import kernel, main, timed
from long_proofs import SHORT, chosen

from pyomo_mesp import Problem, compiled, solve

RUNS = int(os.environ.get("MESP_RUNS", 3))


def stolen():
    """The seconds that the host has withheld from each core, where Linux says so."""
    path = Path("/proc/stat")
    return int(path.read_text().split()[8]) / 100 / os.cpu_count() if path.exists() else 0.0


def quietly(build, around=nullcontext, **settings):
    for _ in range(3):
        model, before = build(), stolen()
        with around():
            found, took = timed(solve, model, **settings)
        if stolen() - before < 0.03 * took + 0.02:
            break
    return found, took


@cache
def alone(build, runs, repeat=1):
    found, times = zip(*(quietly(build, repeat=repeat) for _ in range(runs)), strict=True)
    return found[0], median(times)


def seconds(build, first, **settings):
    found, took = quietly(build, **settings)
    assert first.status == found.status == "optimal" and abs(found.value - first.value) < 2e-6
    return took


def long(title, build, victim=None, **settings):
    """``victim`` gives the number of a process to kill."""
    first, one = alone(build, RUNS)
    around = partial(killing, victim, one / 4) if victim else nullcontext
    times = [seconds(build, first, around=around, **settings) for _ in range(RUNS)]
    print(
        f"{title}: {one:.1f} s, {median(times):.1f} s, speed-up {one / median(times):.2f} "
        f"(target: 1.7), from {one / max(times):.2f} to {one / min(times):.2f}",
        flush=True,
    )


def short(**settings):
    for title, build in SHORT.items():
        first, one = alone(build, 1, 2)
        two = seconds(build, first, repeat=2, **settings)
        share = two / (1.1 * one + 0.5)
        print(f"{title}: {one:.2f} s, {two:.2f} s, {share:.2f} of 110% plus 0.5 s (target: 1)")


@contextmanager
def cluster():
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as own, Client(own) as client:
        yield client


def processes():
    """workers=2"""
    for title, build in chosen():
        long(title, build, workers=2)
    short(workers=2)


def dask():
    """a local cluster of two workers, which are cold at the first proof"""
    with cluster() as client:
        for title, build in chosen():
            long(title, build, executor=client)
        short(executor=client)


@contextmanager
def killing(pid, after):
    timer = threading.Timer(after, lambda: os.kill(pid(), signal.SIGKILL))
    timer.start()
    yield
    timer.join()


def killed():
    """workers=2, and the other process is killed half way"""
    for title, build in chosen():
        long(title, build, lambda: multiprocessing.active_children()[0].pid, workers=2)


def dask_killed():
    """the like on the local cluster, which restarts the worker"""
    with cluster() as client:
        solve(Problem(kernel(200), 60), executor=client)
        for title, build in chosen():
            long(title, build, lambda: min(client.run(os.getpid).values()), executor=client)


if __name__ == "__main__":
    compiled.load()
    solve(Problem(kernel(100), 30))
    main([processes, dask, killed, dask_killed])
