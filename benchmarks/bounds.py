"""Speed and strength of the bounds: python benchmarks/bounds.py [SECTION ...]

The section huge needs 10 GB, and runs only when named.
"""

import time

import numpy as np
import pandas as pd
from common import DATA, main, matrix, peak_megabytes, problem, side_constraints, timed
from lapack_share import lapack_share

from pyomo_mesp import Problem, bound, compiled, covariance_from_coordinates, heuristic


def saddle():
    """optimal g-scaled linx at n = 124, s = 60, constrained, against re-solving with Ipopt"""
    target = problem(124, 60, True)
    ours, fast = timed(bound, target, repeat=20)
    _, modelled = timed(bound, target.to_pyomo(), repeat=20)
    theirs, slow = timed(bound, target, solver="cyipopt")
    print(f"default  {ours.value:.6f}  {fast * 1e3:.1f} ms, {len(ours.history)} iterations")
    print(f"cyipopt  {theirs.value:.6f}  {slow:.1f} s, {len(theirs.history)} solves")
    print(f"cyipopt / default = {slow / fast:.0f} (target: 100 or more)")
    print(f"Pyomo model / Problem = {modelled / fast:.2f} (target: 2 or less)")


def conic():
    """one CVXPY solve with SCS, handed the optimal scaling, at n = 63, s = 31, constrained"""
    import cvxpy as cp

    ours, fast = timed(bound, problem(63, 31, True), repeat=20)
    (A, b), B, x = side_constraints(63), ours.scale[:, None] * matrix(63), cp.Variable(63)
    goal = cp.log_det(B @ cp.diag(x) @ B.T + cp.diag(1 - x)) / 2 - np.log(ours.scale) @ x
    model = cp.Problem(cp.Maximize(goal), [cp.sum(x) == 31, x >= 0, x <= 1, A @ x <= b])
    value, slow = timed(model.solve, solver="SCS")
    print(f"default, scaling included  {ours.value:.5f}  {fast * 1e3:.1f} ms")
    print(f"CVXPY, scaling given       {value:.5f}  {slow:.1f} s, {slow / fast:.0f} times as long")


def large():
    """n = 2000, in units of one numpy.linalg.eigh, with the input's validation included"""
    C, published = matrix(2000), pd.read_csv(DATA / "published_bounds.csv").query("n == 2000")
    _, unit = timed(np.linalg.eigh, C, repeat=2)
    print(f"one eigh: {unit:.2f} s")
    for row in published.itertuples():
        found, seconds = timed(lambda s=row.s: bound(Problem(C, s), "ddfact"))
        print(f"DDFact s = {row.s}: {seconds / unit:.2f}, off by {found.value - row.ddfact:.0e}")
    print(f"peak memory {peak_megabytes():.0f} MB")
    found, seconds = timed(lambda: heuristic(Problem(C, 200)))
    gain = found.value - published["heuristic"].iloc[-1]
    print(
        f"heuristic s = 200: {seconds / unit:.2f} (target: 3), {gain:+.3f} on the published value"
    )
    found, seconds = timed(lambda: bound(Problem(C, 100), "linx", "ordinary"))
    off = found.value - published.query("s == 100")["linx_ordinary"].item()
    print(f"ordinary linx s = 100: {seconds / unit:.1f} (target: 40), off by {off:.0e}")
    print(f"peak memory {peak_megabytes():.0f} MB (target: 1500)")


def huge():
    """n = 20,000 synthetic sites, s = 100, in seconds of processor time"""
    sites = np.random.default_rng(0).random((20_000, 2))
    began = time.process_time()
    target = Problem(covariance_from_coordinates(sites, length_scale=0.15, nugget=0.01), 100)
    print(f"built and validated after {time.process_time() - began:.0f} s", flush=True)
    for name, step in (("heuristic", heuristic), ("DDFact", lambda p: bound(p, "ddfact"))):
        began, found = time.process_time(), step(target)
        print(f"{name}: {found.status}, {found.value:.3f}, {time.process_time() - began:.0f} s")
    print(f"peak memory {peak_megabytes():.0f} MB")


def steps():
    """time of a g-scaled linx Newton step, over that of its BLAS and LAPACK calls"""
    tiled = np.kron(np.eye(10) + 0.3 * np.eye(10, k=1) + 0.3 * np.eye(10, k=-1), matrix(124))
    for target, repeat in ((problem(124, 60), 20), (Problem(tiled, 600), 1)):
        found, seconds = timed(bound, target, repeat=repeat)
        count, bare = len(found.history), lapack_share(bound, target)
        print(
            f"n = {target.n}: {seconds / count * 1e3:.2f} ms a step, bare "
            f"{bare / count * 1e3:.2f} ms, ratio {seconds / bare:.2f} (aim: 1.5)"
        )


def best():
    """total gap over every fifth s: "best", against the least of the paper's g-scaled bounds"""
    for n in (63, 90, 124):
        gaps, seconds = np.zeros(2), np.zeros(2)
        for s in range(5, n, 5):
            target = problem(n, s)
            theirs = [timed(bound, target, name) for name in ("linx", "ddfact", "ddfact-comp")]
            ours, took = timed(bound, target, "best")
            gaps += [min(found.value for found, _ in theirs), ours.value]
            gaps -= heuristic(target).value
            seconds += [sum(each for _, each in theirs), took]
        print(
            f"n = {n}: gap {gaps[0]:.2f} in {seconds[0]:.1f} s, best {gaps[1]:.2f} in "
            f"{seconds[1]:.1f} s: {1 - gaps[1] / gaps[0]:.0%} less"
        )


if __name__ == "__main__":
    compiled.load()
    main([saddle, conic, large, steps, best], [huge])
