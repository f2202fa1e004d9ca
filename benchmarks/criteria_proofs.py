"""The other criteria: python benchmarks/criteria_proofs.py [--yardstick FILE] [SECTION ...]

FILE is a module with a rival's solve(matrices, s, optimum), which is timed in the same run.
The sections harder, targets and designs allow a minute for each instance, and run only when named.
"""

import os

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, kernel, main, matrix, timed, with_targets
from rivals import RIVAL, ratio

from pyomo_mesp import DOptimalBlock, InformationBlock, compiled, solve

LIMIT = float(os.environ.get("MESP_TIME_LIMIT", 60))


def prove(title, block):
    model = pyo.ConcreteModel()
    model.design = block
    found, seconds = timed(solve, model, time_limit=LIMIT)
    ending = "proven" if found.status == "optimal" else f"bound {found.bound:.4f}"
    print(f"{title}: {found.value:.6f}, {ending}, {seconds:.2f} s", end="", flush=True)
    return found, seconds


def beside(found, seconds, *problem, **settings):
    if RIVAL:
        (value, proven, *_), theirs = timed(RIVAL.solve, *problem, found.value, **settings)
        assert proven and found.status == "optimal" and abs(value - found.value) < 2e-5
    print(ratio(seconds, theirs, 1) if RIVAL else "")


def unchosen():
    """information about the unchosen on kernels"""
    for n, s in ((60, 15), (80, 20), (100, 30)):
        C = kernel(n)
        found, seconds = prove(f"({n}, {s})", InformationBlock(covariance=C, s=s))
        beside(found, seconds, [C, np.linalg.inv(C)], s)


def about_a_grid(k, s, n=100):
    """Prints the start of a line."""
    block = InformationBlock(covariance=with_targets(n, k), s=s, targets=range(n, n + k * k))
    return prove(f"{k * k} targets, {s} of {n}", block)


def nugget():
    """information about targets on a grid"""
    for k, s in ((3, 5), (3, 10), (6, 5), (6, 10), (6, 30), (15, 30)):
        C, cross = np.hsplit(with_targets(100, k)[:100], [100])
        R = C - cross @ np.linalg.solve(with_targets(100, k)[100:, 100:], cross.T)
        beside(*about_a_grid(k, s), [C], s, R=R)


def harder():
    """the like with many picks for few targets, with the reverse, and with more candidates"""
    for case in ((3, 30), (15, 5), (15, 10), (15, 5, 200), (15, 10, 200), (10, 60, 300)):
        about_a_grid(*case)
        print()


def targets():
    """information about the last fifth of each benchmark matrix, at every tenth s"""
    for n in (63, 90, 124):
        for s in range(10, first := n - n // 5, 10):
            prove(
                f"({n}, {s})", InformationBlock(covariance=matrix(n), s=s, targets=range(first, n))
            )
            print()


def designs():
    """D-optimal designs, against SCIP's best in an hour, which is good to about 1e-3"""
    for name, value, bound in pd.read_csv(DATA / "dopt" / "scip.csv").itertuples(index=False):
        _, _, s, prior = np.loadtxt(path := DATA / "dopt" / name, max_rows=1)
        block = DOptimalBlock(candidates=np.loadtxt(path, skiprows=1), s=s, prior=prior)
        found = prove(name, block)[0]
        met = found.value >= value - 1e-3 and found.bound <= bound + 1e-3
        print(f"; SCIP {value} to {bound}: {'met' if met else 'MISSED'}")


if __name__ == "__main__":
    compiled.load()
    if RIVAL:
        RIVAL.solve([kernel(30)], 8, -5.0)
        RIVAL.solve([kernel(30)], 8, 0.0, R=0.01 * np.eye(30))
    main([unchosen, nugget], [harder, targets, designs])
