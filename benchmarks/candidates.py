"""Thousands of candidates: python benchmarks/candidates.py [--yardstick FILE] [SECTION ...]

FILE is a module with a rival's exchange(A, s) and spread(column, variances, s), which are timed in
the same run. The section mesh needs python-sensors. All but the mesh are synthetic.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, main, timed
from rivals import RIVAL

from pyomo_mesp import DOptimalBlock, LowRank, Problem, compiled, solve

KERNEL = "--coordinates --no-geographic --length-scale 0.2 --nugget 0.05 -s 50"


def quadratic(levels, factors):
    """A full quadratic model's rows, on a factorial grid."""
    X = np.array(list(product(np.linspace(-1, 1, levels), repeat=factors)))
    pairs = [X[:, i] * X[:, j] for i in range(factors) for j in range(i, factors)]
    return np.column_stack([np.ones(len(X)), X, *pairs])


def grid(k):
    return (np.mgrid[:k, :k].reshape(2, -1).T + 0.5) / k


def when(found, reached):
    """The seconds at which the search first reached this."""
    return next((f"{k.seconds:.2f} s" for k in found.history if reached(k)), "NEVER")


def designs():
    """factorial grids and a polynomial, in ten seconds, against a value and a gap to beat"""
    for title, A, s, value, gap in (
        ("5 levels of 5 factors", quadratic(5, 5), 26, 53.114398, 1.08),
        ("3 levels of 6 factors", quadratic(3, 6), 40, 84.478069, 1.02),
        ("23 levels of 3 factors", quadratic(23, 3), 100, 38.047634, 0.0025),
        ("degree 10", np.vander(np.linspace(0, 1, 1001), 11), 11, -117.919997, 0.0002),
    ):
        m = pyo.ConcreteModel()
        m.design = DOptimalBlock(candidates=A, s=s)
        found = solve(m, time_limit=10)
        print(
            f"{title}, {len(A):,} by {A.shape[1]}: {found.value:.6f}, gap {found.gap:.2g};",
            f"{value} at {when(found, lambda k, value=value: k.value > value - 1e-6)},",
            f"gap {gap} at {when(found, lambda k, top=value + gap: k.bound <= top)}",
            end="",
        )
        if RIVAL:
            print("; rival {:.6f} in {:.2f} s".format(*timed(RIVAL.exchange, A, s)), end="")
        print(flush=True)


def mesh():
    """eight sensors on 40,510 nodes, beside PySensors; targets: better in 2 s, gap 1 in 10 s"""
    from pysensors.optimizers import QR

    modes = np.linalg.svd(np.load(DATA / "real" / "twist.npz")["T"].astype(float), False)[2][:8].T
    sensors, seconds = timed(lambda: QR().fit(modes).get_sensors()[:8])
    theirs, found = (
        2 * np.linalg.slogdet(modes[sensors])[1],
        solve(Problem(LowRank(modes), 8), time_limit=10),
    )
    print(
        f"PySensors {theirs:.6f} in {seconds:.2f} s; ours {found.value:.6f}, gap {found.gap:.2g};",
        f"better at {when(found, lambda k: k.value > theirs + 1e-6)},",
        f"gap under 1 at {when(found, lambda k: k.bound - k.value < 1)}",
    )


def command(title, table, flags, rules=None):
    """The whole command in a process of its own, with the reading of its file."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(data := Path(folder, "data.csv"), index=False)
        words = [sys.executable, "-m", "pyomo_mesp", "solve", data, *flags.split(), "--json"]
        if rules is not None:
            Path(folder, "rules.csv").write_text(rules)
            words += ["--constraints", Path(folder, "rules.csv")]
        began, environment = time.perf_counter(), os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(
            words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
        ) as run:
            found, usage = json.loads(run.stdout.read()), os.wait4(run.pid, 0)[2]
    print(
        f"{title}: {found['value']:.6f}, efficiency {found['efficiency']:.1%},",
        f"{time.perf_counter() - began:.1f} s, {usage.ru_maxrss / 1024:.0f} MB",
        flush=True,
    )


def cells():
    """50 of 99,856 cells; targets: -26.423772 with no rules, 85% efficiency, 30 s, 1 GB"""
    points = grid(316)
    table, flags = pd.DataFrame(points, columns=["x", "y"]), f"{KERNEL} --time-limit 25"
    costs = np.random.default_rng(0).integers(1, 10, len(points))
    budget = pd.DataFrame([[*costs, "<=", 150]], columns=[*range(len(points)), "sense", "rhs"])
    rules = budget.to_csv(index=False)
    command("no rules", table, flags)
    command("a budget and a least distance", table, f"{flags} --min-distance 0.1", rules)
    if RIVAL:

        def column(i):
            r = np.sqrt(3) * np.linalg.norm(points - points[i], axis=1) / 0.2
            return (1 + r) * np.exp(-r) + 0.05 * (np.arange(len(points)) == i)

        (value, _), seconds = timed(RIVAL.spread, column, np.full(len(points), 1.05), 50)
        print(f"rival: {value:.6f} in {seconds:.1f} s, with no bound")


def growth():
    """time and memory by the number of candidates, with 20 s of search"""
    for k in (100, 316, 1000):
        table = pd.DataFrame(grid(k), columns=["x", "y"])
        command(f"{k * k:,} cells", table, f"{KERNEL} --time-limit 20")
    for levels in (22, 46, 100):
        table = pd.DataFrame(quadratic(levels, 3)).add_prefix("p")
        command(f"{levels**3:,} runs", table, "--criterion d-optimal -s 20 --time-limit 20")


if __name__ == "__main__":
    compiled.load()
    main([designs, cells], [mesh, growth])
