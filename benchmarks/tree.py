"""Proofs of optimality: python benchmarks/tree.py [SECTION ...]

The sections hard_kernel, reach, beyond and mindtpy take ten minutes or more each, and run only
when named.
"""

import logging
import os

import pyomo.environ as pyo
from common import FEASIBLE, kernel, main, matrix, peak_megabytes, problem, timed
from lapack_share import lapack_share

from pyomo_mesp import Problem, solve

LIMIT = float(os.environ.get("MESP_TIME_LIMIT", 600))


def show(title, target, **settings):
    found, seconds = timed(solve, target, **settings)
    line = f"{found.status}, {found.value:.6f}, {found.nodes:,} nodes, {seconds:.1f} s"
    print(f"{title}: {line}" + (f", gap {found.gap:.3f}" * (found.gap > 1e-6)), flush=True)
    return found, seconds


def fifths():
    """every fifth s, without and with the side constraints"""
    for n in (63, 90, 124):
        for constrained in (False, True):
            sizes = [s for s in range(5, n, 5) if s in FEASIBLE[n] or not constrained]
            runs = {s: timed(solve, problem(n, s, constrained), time_limit=LIMIT) for s in sizes}
            slowest = max(runs, key=lambda s: runs[s][1])
            print(
                f"n = {n}{', constrained' * constrained}: "
                f"{sum(found.status == 'optimal' for found, _ in runs.values())} of {len(runs)} "
                f"proven, {sum(found.nodes for found, _ in runs.values()):,} nodes, "
                f"{sum(took for _, took in runs.values()):.1f} s; slowest s = {slowest}, "
                f"{runs[slowest][1]:.1f} s",
                flush=True,
            )


def nodes():
    """single instances, with the time of a node beside that of its BLAS and LAPACK calls"""
    for n, s in ((90, 20), (90, 40), (124, 60)):
        found, seconds = show(f"({n}, {s})", problem(n, s), repeat=3)
        bare = lapack_share(solve, problem(n, s))
        print(f"  {seconds / found.nodes * 1e3:.2f} ms a node, bare {bare / found.nodes * 1e3:.2f}")
    for n, s in ((90, 60), (124, 60), (124, 80), (124, 100)):
        show(f"({n}, {s}) constrained", problem(n, s, True))


def kernels():
    """synthetic Matern covariances"""
    for n, s in ((50, 20), (60, 25)):
        show(f"({n}, {s})", Problem(kernel(n), s))


def large():
    """n = 2000"""
    for s in (20, 40, 60, 80):
        show(f"s = {s}", problem(2000, s))
    print(f"peak memory {peak_megabytes():.0f} MB (target: 2000)")


def workers():
    """two local processes against one, start-up included, best of three"""
    for title, target in (("(124, 60)", problem(124, 60)), ("kernel", Problem(kernel(60), 25))):
        seconds = [show(f"{title} on {k}", target, workers=k, repeat=3)[1] for k in (1, 2)]
        print(f"  speed-up {seconds[0] / seconds[1]:.2f} (target: 1.7)")


def hard_kernel():
    """the synthetic (100, 30), with no time limit"""
    show("(100, 30)", Problem(kernel(100), 30))


def reach():
    """the synthetic family at s = 0.3 n, up to the first size that runs out of time"""
    for n in range(60, 200, 10):
        if show(f"n = {n}", Problem(kernel(n), 3 * n // 10), time_limit=LIMIT)[0].gap > 1e-6:
            break


def beyond():
    """n = 2000, up to the first s that runs out of time"""
    for s in range(90, 201, 10):
        if show(f"s = {s}", problem(2000, s), time_limit=LIMIT)[0].gap > 1e-6:
            break
    print(f"peak memory {peak_megabytes():.0f} MB")


def mindtpy():
    """outer approximation on the same grey-box model: leading blocks of n = 124, s = n / 2"""
    logging.disable(logging.WARNING)
    for n in range(int(os.environ.get("MESP_FIRST_ORDER", 12)), 125, 4):
        model = Problem(matrix(124)[:n, :n], n // 2).to_pyomo()
        ours, fast = timed(solve, model, repeat=3)
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        settings = {"nlp_solver": "cyipopt", "mip_solver": "appsi_highs", "time_limit": 300}
        settings |= {"strategy": "OA", "calculate_dual_at_solution": True, "iteration_limit": 10**6}
        results, slow = timed(
            pyo.SolverFactory("mindtpy").solve, model, stalling_limit=10**6, **settings
        )
        ended = results.solver.termination_condition
        print(
            f"n = {n}: MindtPy {ended}, {model.design.entropy.value:.6f}, {slow:.1f} s; ours "
            f"{ours.value:.6f}, {fast:.3f} s; ratio {slow / fast:.0f} (target: 100)",
            flush=True,
        )
        if slow > 300 or ended != pyo.TerminationCondition.optimal:
            break


if __name__ == "__main__":
    main([fifths, nodes, kernels, large, workers], [hard_kernel, reach, beyond, mindtpy])
