"""Two workers against one: python benchmarks/workers.py [long | short]

Run it on two idle cores. Local processes start within the timed call. A Dask cluster starts before
it, and loads compiled code. Each long proof has MESP_RUNS rounds, by default three, and the median
counts. A shared host's speed drifts, so a round is compared with one worker just before and after
it. A run is made again if the host took over 3% of the cores' time, at most twice.
"""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from statistics import mean, median
from unittest.mock import patch

from common import kernel, main, timed
from long_proofs import LONG, SHORT, chosen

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


def seconds(build, first, **settings):
    found, took = quietly(build, **settings)
    assert first.status == found.status == "optimal" and abs(found.value - first.value) < 2e-6
    return took


def warm_up():
    compiled.load()
    solve(Problem(kernel(100), 30))


@contextmanager
def cluster():
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # Dask leaves a setting of malloc in the environment, which would slow later processes.
    with (
        patch.dict(os.environ),
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as own,
        Client(own) as client,
    ):
        yield client


@contextmanager
def killing(pid, after):
    timer = threading.Timer(after, lambda: os.kill(pid(), signal.SIGKILL))
    timer.start()
    yield
    if timer.is_alive():
        timer.cancel()
        print("  (one run ended before its worker was killed)")


def by_itself(title):
    warm_up()
    return timed(solve, LONG[title]())[1]


def one_round(title, first, one):
    """The seconds of a proof in each way. Two separate ones at once show what the cores allow."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        times = {"two proofs at once": mean(pool.map(by_itself, [title] * 2)) / 2}
    run = partial(seconds, LONG[title], first)
    kill = partial(killing, lambda: multiprocessing.active_children()[0].pid, one / 4)
    times |= {"workers=2": run(workers=2), "one killed": run(workers=2, around=kill)}
    with cluster() as client:
        client.run(compiled.load)
        kill = partial(killing, lambda: min(client.run(os.getpid).values()), one / 4)
        times |= {"Dask": run(executor=client), "one of Dask's": run(executor=client, around=kill)}
    return times


def long():
    """how many times as fast two workers are, also if one is killed half way (target: 1.7)"""
    for title, build in chosen():
        first, one = quietly(build)
        ones, gains = [one], {}
        for _ in range(RUNS):
            times = one_round(title, first, ones[-1])
            ones.append(seconds(build, first))
            for way, took in times.items():
                gains.setdefault(way, []).append(mean(ones[-2:]) / took)
        print(f"{title}: {median(ones):.1f} s, from {min(ones):.1f} to {max(ones):.1f}")
        for way, own in gains.items():
            print(f"  {way}: {median(own):.2f}, from {min(own):.2f} to {max(own):.2f}", flush=True)


def short():
    """the time on two workers, as a share of 110% of that on one plus 0.5 s (target: 1)"""
    alone = {title: quietly(build, repeat=2) for title, build in SHORT.items()}

    def compare(way, **settings):
        for title, (first, one) in alone.items():
            two = seconds(SHORT[title], first, repeat=2, **settings)
            print(f"{title}, {way}: {one:.2f} s, {two:.2f} s, {two / (1.1 * one + 0.5):.2f}")

    compare("workers=2", workers=2)
    with cluster() as client:
        compare("Dask", executor=client)


if __name__ == "__main__":
    warm_up()
    main([long, short])
