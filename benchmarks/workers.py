"""Two workers against one: python benchmarks/workers.py [SECTION ...]

Run it on two idle cores. Local processes start within the timed call, and a Dask cluster before it.
"""

import multiprocessing
import os
import signal
import threading
from contextlib import contextmanager
from functools import cache

from common import kernel, main, timed
from long_proofs import SHORT, chosen

from pyomo_mesp import Problem, compiled, solve


@cache
def alone(build, repeat):
    return timed(solve, build(), repeat=repeat)


def race(build, repeat=1, **settings):
    """The seconds on one worker, and with these settings."""
    first, one = alone(build, repeat)
    found, two = timed(solve, build(), repeat=repeat, **settings)
    assert first.status == found.status == "optimal" and abs(found.value - first.value) < 2e-6
    return one, two


def long(title, build, **settings):
    one, two = race(build, **settings)
    print(f"{title}: {one:.1f} s, {two:.1f} s, speed-up {one / two:.2f} (target: 1.7)", flush=True)


def short(**settings):
    for title, build in SHORT.items():
        one, two = race(build, 2, **settings)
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


def with_a_kill(title, build, victim, **settings):
    timer = threading.Timer(alone(build, 1)[1] / 4, lambda: os.kill(victim(), signal.SIGKILL))
    timer.start()
    long(title, build, **settings)
    timer.join()


def killed():
    """workers=2, and the other process is killed half way"""
    for title, build in chosen():
        with_a_kill(title, build, lambda: multiprocessing.active_children()[0].pid, workers=2)


def dask_killed():
    """the like on the local cluster, which restarts the worker"""
    with cluster() as client:
        solve(Problem(kernel(200), 60), executor=client)
        for title, build in chosen():
            client.wait_for_workers(2)
            victim = min(client.run(os.getpid).values())
            with_a_kill(title, build, lambda pid=victim: pid, executor=client)


if __name__ == "__main__":
    compiled.load()
    solve(Problem(kernel(100), 30))
    main([processes, dask, killed, dask_killed])
