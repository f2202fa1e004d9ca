"""Generalized BQP: its time and memory at n = 124, and its speed against CVXPY at n = 63.

    python benchmarks/bqp.py [SECTION ...]

The baseline is BFGS on log(Upsilon) around CVXPY with SCS, facially reduced and warm-started,
from the same initial scaling. The goal for both is the best bound plus 1e-4, which is as much
as SCS's defaults can tell. Ours must certify that; the baseline's own value is taken on trust.
"""

import time
from contextlib import suppress

import numpy as np
from common import main, peak_megabytes, problem, timed
from scipy.optimize import minimize

from pyomo_mesp import bound
from pyomo_mesp.bounds.bqp.relaxation import BQP

ACCURACY, BUDGET = 1e-4, 60.0


def baseline(target, complement, goal):
    """The lowest value, and the number of solves."""
    import cvxpy as cp

    C, n, s, constant = target.covariance, target.n, target.s, 0.0
    if complement:
        C, s, constant = np.linalg.inv(C), n - s, np.linalg.slogdet(C)[1]
    bqp, start, values = BQP(C, s), time.process_time(), []
    X, scaled, psi = cp.Variable((n, n), PSD=True), cp.Parameter((n, n)), cp.Parameter(n)
    x = cp.diag(X)
    rows = [cp.sum(x) == s, cp.sum(X, axis=1) == s * x]
    if len(target.b):
        rows.append(target.A @ (1 - x if complement else x) <= target.b)
    entropy = cp.log_det(cp.multiply(scaled, X) + cp.diag(1 - x)) - 2 * psi @ x
    problem = cp.Problem(cp.Maximize(entropy), rows)

    def solve(at):
        scaled.value, psi.value = C * np.exp(at + at[:, None]), at
        values.append(problem.solve(solver="SCS", warm_start=True) + constant)
        if values[-1] <= goal or time.process_time() - start > BUDGET:
            raise StopIteration
        return values[-1], bqp.at(x.value, X.value, at).scale_gradient()

    with suppress(StopIteration):
        minimize(solve, bqp.initial_scale(), jac=True, method="BFGS")
    return min(values), len(values)


def size():
    """n = 124, s = 60. It comes first, so that CVXPY does not count towards the peak"""
    for name, constrained in (("bqp", False), ("bqp", True), ("bqp-comp", False)):
        found, seconds = timed(bound, problem(124, 60, constrained), name)
        print(f"{name}, {constrained=}: {found.status}, {found.value:.5f} in {seconds:.1f} s")
    print(f"peak memory {peak_megabytes():.0f} MB (target: 2000)")


def speed():
    """n = 63, against BFGS around CVXPY with SCS"""
    import cvxpy  # noqa: F401 (so that its import is not timed)

    for name, s, constrained in (("bqp", 10, False), ("bqp", 20, True), ("bqp-comp", 45, False)):
        target = problem(63, s, constrained)
        best, thorough = timed(bound, target, name)
        found, seconds = timed(bound, target, name, tol=ACCURACY)
        goal = best.value + ACCURACY
        seconds = seconds if found.value <= goal else thorough
        (value, solves), slow = timed(baseline, target, name == "bqp-comp", goal)
        print(
            f"{name}, {s=}, {constrained=}: {found.value:.5f} in {seconds:.2f} s; "
            f"CVXPY {value:.5f} in {slow:.1f} s, {solves} solves; "
            f"ratio {'' if value <= goal else 'at least '}{slow / seconds:.1f} (target: 5)"
        )


if __name__ == "__main__":
    main([size, speed])
