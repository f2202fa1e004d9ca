"""Optimal designs: python benchmarks/design_proofs.py [--yardstick FILE] [SECTION ...]

FILE is a module with design(A, s, most) and a_design(A, s, most), rivals that are timed in the same
run. Times are processor seconds. The sections published and pnod run only when named.
"""

import os
import time
from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, main, record, uniform_runs
from rivals import RIVAL
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_mesp import DOptimalBlock, EntropyBlock, VarianceBlock, compiled, heuristic, solve

LIMIT = float(os.environ.get("MESP_TIME_LIMIT", 15))


def spent(function, *arguments, **settings):
    began = time.process_time()
    return function(*arguments, **settings), time.process_time() - began


def model_of(block):
    model = pyo.ConcreteModel()
    model.design = block
    return model


def prove(title, limit=None, block=DOptimalBlock, **design):
    found, seconds = spent(solve, model_of(block(**design)), time_limit=limit)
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


def pnod():
    """PNOD's 100 A- and D-optimal designs; target for A: no slower than the rival, or a second"""
    instances = np.load(DATA / "pnod" / "instances.npz")
    if RIVAL:
        RIVAL.a_design(np.vander(np.arange(5.0), 2), 3)
    rows = []
    for row in pd.read_csv(DATA / "pnod" / "published.csv").itertuples():
        limits, A = instances[row.name][:, 0].astype(int), instances[row.name][:, 1:]
        n, m = A.shape
        design = {"candidates": A, "s": int(1.5 * m), "repeats": limits}
        title = f"{row.criterion} {row.name}"
        theirs = hit = np.nan
        if row.criterion == "D":
            found, seconds = prove(title, **design)
            value = found.value
        else:
            design["targets"] = "parameters"
            found, seconds = prove(title, None, VarianceBlock, **design)
            value = m * found.value
            hit = heuristic(model_of(VarianceBlock(**design))).value < found.value * (1 + 1e-6)
            if RIVAL:
                theirs = spent(RIVAL.a_design, A, design["s"], limits)[1]
                print(f"; rival {theirs:.2f} s", end="")
        print()
        assert found.status == "optimal" and np.isclose(value, row.optimum, 1e-5, 1e-5), row
        misses = seconds > max(theirs, 1.0)
        rows.append((row.criterion, n, seconds, row.seconds, theirs, misses, float(hit)))
    columns = ["criterion", "n", "ours", "PNOD", "rival", "misses target", "heuristic optimal"]
    table = pd.DataFrame(rows, columns=columns)
    print(table.groupby(["criterion", "n"]).sum().round(2))
    ours, published = table["ours"].sum(), table["PNOD"].sum()
    print(f"all: {ours:.1f} s against {published:.0f} s, ratio {published / ours:.0f} (aim: 50)")


def pose_graph(name):
    """A robot's loop closures as candidates, and the information in its odometry as the prior."""
    edges = pd.read_csv(DATA / "slam" / f"{name}.csv")
    roots = np.sqrt(edges["weight"].to_numpy())
    places = np.tile(edges.index, 2), np.append(edges["from"], edges["to"])
    incidence = sparse.csr_array((np.append(roots, -roots), places))[:, 1:]
    is_odometry = (edges["to"] - edges["from"] == 1).to_numpy()
    odometry = incidence[is_odometry]
    return incidence[~is_odometry], odometry.T @ odometry


def closures():
    """loop closures, as a design and as its entropy; target: within 1.5 times the time and gap"""

    def as_design(loops, prior, s):
        return solve(model_of(DOptimalBlock(candidates=loops, prior=prior, s=s)), time_limit=LIMIT)

    def as_entropy(loops, prior, s):
        C = np.eye(loops.shape[0]) + loops @ splu(prior.tocsc()).solve(loops.T.toarray())
        return solve(model_of(EntropyBlock(covariance=(C + C.T) / 2, s=s)), time_limit=LIMIT)

    for name, share in (("kitti_05", 0.5), ("intel", 0.2), ("sphere2500", 0.2)):
        loops, prior = pose_graph(name)
        s = int(share * loops.shape[0])
        print(f"{name}: {s} of {loops.shape[0]} closures, {loops.shape[1]} parameters", end="")
        for form in (as_entropy, as_design):
            runs = [spent(form, loops, prior, s) for _ in range(1 if s > 100 else 5)]
            found, seconds = min(runs, key=lambda run: run[1])
            print(f"; {form.__name__} {seconds:.3f} s, gap {found.gap:.3g}", end="", flush=True)
        print()


def replicates():
    """a quadratic model on 27 runs that may repeat freely; target: 99.9% efficient in a second"""
    runs = pd.MultiIndex.from_product([[-1, 0, 1]] * 3, names=list("abc")).to_frame(index=False)
    formula = "(a + b + c)**2 + I(a**2) + I(b**2) + I(c**2)"
    for block, s in product((DOptimalBlock, VarianceBlock), (100, 1000, 10_000, 100_000)):
        model, building = spent(model_of, block(candidates=runs, formula=formula, s=s, repeats=s))
        found, seconds = spent(solve, model, time_limit=0.9)
        print(f"{block.__name__}, s = {s}: {found.efficiency:.4%} in {building + seconds:.2f} s")


if __name__ == "__main__":
    compiled.load()
    main([repeats, closures, replicates], [published, pnod])
