"""Generalized BQP: its time and memory at n = 124, and its speed against CVXPY at n = 63.

    python benchmarks/bqp.py [--data FOLDER] [--budget SECONDS]

The baseline is BFGS on log(Upsilon) around CVXPY with SCS, facially reduced and warm-started,
from the same initial scaling. The goal for both is the best bound plus 1e-4, which is as much
as SCS's defaults can tell. Ours must certify that; the baseline's own value is taken on trust.
"""

from __future__ import annotations

import argparse
import os
import resource
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.optimize import minimize

from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.bqp import BQP
from pyomo_mesp.results import Array
from pyomo_mesp.runtime import Limits, blas_threads
from pyomo_mesp.scaling.bqp import bqp_bound

TARGET, ACCURACY = 5.0, 1e-4
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def load(folder: Path, n: int, s: int, constrained: bool) -> tuple[Array, Region]:
    C, region = Covariance(loadmat(folder / f"data{n}.mat")["C"]).dominant(), Region.free(n, s)
    if constrained:
        rows = loadmat(folder / f"linconstr{n}.mat")
        region = region.with_rows(rows["A"].astype(float), rows["b"].astype(float).ravel())
    return C, region


def ours(C: Array, region: Region, complement: bool, tol: float = 1e-6) -> tuple[float, float]:
    """The bound and the seconds it took."""
    start = time.process_time()
    found = bqp_bound(
        C,
        region,
        complement=complement,
        scaling="generalized",
        solver="auto",
        limits=Limits(tol),
        report=lambda _: None,
    )
    if not found.converged:
        print(f"  stopped {found.bound - found.value:.1e} short of the relaxation's value")
    return found.bound, time.process_time() - start


def baseline(
    C: Array, region: Region, complement: bool, goal: float, budget: float
) -> tuple[float, int, float]:
    """The lowest value, the number of solves and the seconds they took."""
    import cvxpy as cp

    n, s, constant = region.n, region.s, 0.0
    if complement:
        C, s, constant = np.linalg.inv(C), n - s, np.linalg.slogdet(C)[1]
    bqp, start, values = BQP(C, s), time.process_time(), []
    X, scaled, psi = cp.Variable((n, n), PSD=True), cp.Parameter((n, n)), cp.Parameter(n)
    x = cp.diag(X)
    rows = [cp.sum(x) == s, cp.sum(X, axis=1) == s * x]
    if region.rows:
        rows.append(region.A @ (1 - x if complement else x) <= region.b)
    entropy = cp.log_det(cp.multiply(scaled, X) + cp.diag(1 - x)) - 2 * psi @ x
    problem = cp.Problem(cp.Maximize(entropy), rows)

    def solve(at: Array) -> tuple[float, Array]:
        scaled.value, psi.value = C * np.exp(at + at[:, None]), at
        values.append(problem.solve(solver="SCS", warm_start=True) + constant)
        if values[-1] <= goal or time.process_time() - start > budget:
            raise StopIteration
        return values[-1], bqp.at(x.value, X.value, at).scale_gradient()

    with suppress(StopIteration):
        minimize(solve, bqp.initial_scale(), jac=True, method="BFGS")
    return min(values), len(values), time.process_time() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("MESP_BENCHMARK_DATA", DATA))
    parser.add_argument("--budget", type=float, default=60.0, help="seconds for each baseline")
    options = parser.parse_args()

    # These come first, so that CVXPY does not count towards the peak.
    for s, constrained, complement in ((60, False, False), (60, True, False), (60, False, True)):
        bound, seconds = ours(*load(options.data, 124, s, constrained), complement)
        print(f"n=124 {s=} {constrained=} {complement=}: {bound:.5f} in {seconds:.1f} s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"peak memory: {peak / (2**20 if sys.platform == 'darwin' else 2**10):.0f} MB")

    ratios = []
    for s, constrained, complement in ((10, False, False), (20, True, False), (45, False, True)):
        C, region = load(options.data, 63, s, constrained)
        best, thorough = ours(C, region, complement)
        goal = best + ACCURACY
        bound, seconds = ours(C, region, complement, ACCURACY)
        value, solves, slow = baseline(C, region, complement, goal, options.budget)
        ratios.append(slow / (seconds if bound <= goal else thorough))
        print(
            f"n=63 {s=} {constrained=} {complement=}: {bound:.5f} in {seconds:.2f} s "
            f"({best:.5f} in {thorough:.2f} s at the default tolerance); "
            f"CVXPY {value:.5f} in {slow:.1f} s, {solves} solves; "
            f"ratio {'' if value <= goal else 'at least '}{ratios[-1]:.1f}"
        )
    return int(min(ratios) < TARGET)


if __name__ == "__main__":
    with blas_threads():
        sys.exit(main())
