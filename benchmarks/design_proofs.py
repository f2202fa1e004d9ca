"""D-optimal designs: python benchmarks/design_proofs.py [--yardstick FILE] [SECTION ...]

FILE is a module with design(A, s, most), a rival that is timed in the same run. Times are processor
seconds. The section published allows 15 seconds for each instance, and runs only when named.
"""

import os
import time
from itertools import product

import numpy as np
import pyomo.environ as pyo
from common import DATA, main, record, uniform_runs
from rivals import RIVAL

from pyomo_mesp import DOptimalBlock, compiled, solve

LIMIT = float(os.environ.get("MESP_TIME_LIMIT", 15))


def spent(function, *arguments, **settings):
    began = time.process_time()
    return function(*arguments, **settings), time.process_time() - began


def prove(title, limit=None, **design):
    model = pyo.ConcreteModel()
    model.design = DOptimalBlock(**design)
    found, seconds = spent(solve, model, time_limit=limit)
    record(solve, found)
    ending = "proven" if found.status == "optimal" else f"gap {found.gap:.2g}"
    print(f"{title}: {found.value:.6f}, {ending}, {seconds:.2f} s", end="", flush=True)
    return found, seconds


def repeats():
    """uniform candidates with repeats; target: no slower than the rival, or within a second"""
    if RIVAL:
        RIVAL.design(np.vander(np.arange(5.0), 2), 3)
    for (n, m, s, most), seed in product(((100, 10, 15, 5), (120, 12, 18, 6)), range(4)):
        A, limits = uniform_runs(n, m, most, seed)
        found, seconds = prove(f"{n} by {m}, seed {seed}", candidates=A, s=s, repeats=limits)
        if RIVAL:
            (value, proven, *_), theirs = spent(RIVAL.design, A, s, limits)
            assert value <= found.bound + 1e-9 and (not proven or found.value < value + 2e-5)
            print(f"; rival {theirs:.2f} s, ratio {seconds / theirs:.2f}", end="")
        print()


def published():
    """few candidates with s near m, where the bounds on the hat matrix are the stronger"""
    for path in sorted((DATA / "dopt").glob(os.environ.get("MESP_DESIGNS", "*") + ".design")):
        _, _, s, prior = np.loadtxt(path, max_rows=1)
        prove(path.stem, LIMIT, candidates=np.loadtxt(path, skiprows=1), s=s, prior=prior)
        print()


if __name__ == "__main__":
    compiled.load()
    main([repeats], [published])
