"""The mean variance: python benchmarks/variance.py [SECTION ...]

Meuse is real: the grid and the 155 soil samples, as R's sp package has them.
The rest is synthetic: a Matern 3/2 kernel of length 0.2 with a nugget of 0.05, on the unit square.
"""

import itertools
import os
import sys
import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, main, peak_megabytes, record, sites

from pyomo_mesp import Kernel, VarianceBlock, bound, compiled, heuristic, solve

LIMIT = float(os.environ.get("MESP_TIME_LIMIT", 60))
MODEL = Kernel(length_scale=0.2, nugget=0.05)


def model(**arguments):
    m = pyo.ConcreteModel()
    m.design = VarianceBlock(**arguments)
    m.goal = pyo.Objective(expr=m.design.variance)
    return m


def cells(k):
    return (np.mgrid[:k, :k].reshape(2, -1).T + 0.5) / k


def report(title, m, run=solve, note=""):
    began, cpu = time.perf_counter(), time.process_time()
    found = run(m, time_limit=LIMIT)
    record(run, found)
    print(
        f"{title}: {found.status}, {found.value:.6f}{note}, gap {found.gap / found.value:.2%}, "
        f"{time.perf_counter() - began:.1f} s, {time.process_time() - cpu:.1f} processor s, "
        f"peak so far {peak_megabytes():.0f} MB",
        flush=True,
    )


def large():
    """20,000 candidates and 2,000 targets, to be solved in 1,500 MB"""
    covariance = MODEL.covariance(sites(22_000))
    report("s = 30", model(covariance=covariance, s=30, targets=range(20_000, 22_000)))


def meuse():
    """20 new sites among the 3,103 cells, given the 155 stations"""
    paths = [DATA / "real" / name for name in ("meuse_grid.csv", "meuse.csv")]
    if not all(path.exists() for path in paths):
        sys.exit(f"The Meuse files are not in {DATA / 'real'}. Set MESP_BENCHMARK_DATA.")
    grid, stations = (pd.read_csv(path)[["x", "y"]] for path in paths)
    kernel = Kernel(length_scale=300, kernel="exponential", variance=0.59, nugget=0.05)
    for run in (heuristic, solve):
        m = model(covariance=kernel.covariance(grid, given=stations), s=20)
        report(run.__name__, m, run, " against 0.234501")


def _towns(s):
    C = MODEL.covariance(np.vstack((sites(100, 0), cells(15)))).matrix.copy()
    C[range(100, 325), range(100, 325)] -= MODEL.nugget
    return model(covariance=C, s=s, targets=range(100, 325))


def towns():
    """100 candidates, and 225 targets without their own nugget"""
    for s, known in ((5, 0.631447), (10, 0.429836), (30, 0.176313)):
        gaps = (f"{1 - bound(_towns(s), name).value / known:.2%}" for name in (None, "best"))
        print(f"s = {s}: at the root, virtual noise leaves {' and the tables '.join(gaps)}")
        report(f"s = {s}", _towns(s), note=f" against {known}")


def cheapest():
    """the cheapest of those networks whose mean variance is at most 0.5"""
    m, costs = _towns(None), np.random.default_rng(0).integers(1, 10, 100)
    m.error = pyo.Constraint(expr=m.design.variance <= 0.5)
    m.goal.expr = sum(cost * m.design.x[i] for i, cost in enumerate(costs))
    report("cost", m)


def grid():
    """99,856 cells, all of them targets, given 30 stations"""
    report("s = 10", model(covariance=MODEL.covariance(cells(316), given=sites(30)), s=10))


def designs():
    """full quadratic models on factorial grids"""
    for levels, factors, s, repeats in ((3, 3, 14, 1), (3, 3, 20, 3), (5, 3, 20, 1), (5, 5, 40, 1)):
        X = np.array(list(itertools.product(np.linspace(-1, 1, levels), repeat=factors)))
        pairs = itertools.combinations_with_replacement(X.T, 2)
        A = np.column_stack((np.ones(len(X)), X, *(a * b for a, b in pairs)))
        for name, targets in (("I", None), ("A", "parameters")):
            m = model(candidates=A, s=s, repeats=repeats, targets=targets)
            report(f"{name}-optimal, {len(A)} by {A.shape[1]}, s = {s}, repeats = {repeats}", m)


if __name__ == "__main__":
    compiled.load()
    main([large, meuse, towns], [cheapest, grid, designs])
