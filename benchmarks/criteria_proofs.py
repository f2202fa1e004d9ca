"""The other criteria: python benchmarks/criteria_proofs.py [SECTION ...]

The sections targets and designs allow a minute for each instance, and run only when named.
"""

import os

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, kernel, main, matrix, timed
from rivals import yardstick

from pyomo_mesp import DOptimalBlock, InformationBlock, compiled, solve

LIMIT = float(os.environ.get("MESP_TIME_LIMIT", 60))


def prove(title, block):
    model = pyo.ConcreteModel()
    model.design = block
    found, seconds = timed(solve, model, time_limit=LIMIT)
    ending = "proven" if found.status == "optimal" else f"bound {found.bound:.4f}"
    print(f"{title}: {found.value:.6f}, {ending}, {seconds:.2f} s", end="", flush=True)
    return found, seconds


def unchosen():
    """information about the unchosen on kernels, against the prototype, which gets the optimum"""
    for n, s in ((60, 15), (80, 20), (100, 30)):
        C = kernel(n)
        found, seconds = prove(f"({n}, {s})", InformationBlock(covariance=C, s=s))
        (value, *_), theirs = timed(yardstick().solve, [C, np.linalg.inv(C)], s, found.value)
        assert abs(value - found.value) < 2e-5
        print(f"; prototype {theirs:.2f} s, ratio {seconds / theirs:.2f} (target: 1)")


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
    main([unchosen], [targets, designs])
