"""One worker gives the same result every time: python benchmarks/repeats.py

Each criterion is solved in a new process with an empty cache of compiled code, with a full one, a
second time in that process, and with every core busy. It takes a few minutes.
"""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor

from common import kernel, problem
from long_proofs import design, model, targets

from pyomo_mesp import InformationBlock, Problem, VarianceBlock, bound, fix_variables, solve

MODELS = {
    "entropy": lambda: Problem(kernel(100), 20),
    "entropy with side constraints": lambda: problem(63, 30, True),
    "information": lambda: model(InformationBlock(covariance=kernel(60), s=15)),
    "information about targets": lambda: targets(100, 6, 10),
    "D-optimal": lambda: design(100, 10, 15),
    "variance": lambda: targets(100, 15, 5, VarianceBlock),
}


def results(name):
    """All that a user might publish, to the last bit."""
    found, fixed = solve(MODELS[name]()), fix_variables(MODELS[name]())
    best = bound(MODELS[name](), "best")
    return found.selected, found.bound, found.nodes, found.work, best.value, vars(fixed)


def spin():
    while True:
        pass


def in_a_new_process(name, calls=1):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return [pool.submit(results, name).result() for _ in range(calls)]


def compare(name):
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        runs = in_a_new_process(name) + in_a_new_process(name, 2)
        load = [multiprocessing.Process(target=spin, daemon=True) for _ in range(os.cpu_count())]
        for process in load:
            process.start()
        runs += in_a_new_process(name)
        for process in load:
            process.kill()
    same = "the same" if all(run == runs[0] for run in runs) else f"DIFFERENT: {runs}"
    print(f"{name}, {runs[0][2]:,} nodes: cold, warm, again and under load are {same}", flush=True)


if __name__ == "__main__":
    for title in MODELS:
        compare(title)
