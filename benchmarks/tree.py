"""The tree at n = 2000, and against MindtPy: python benchmarks/tree.py [SECTION ...]

Each section takes ten minutes or more.
"""

import logging
import os

import pyomo.environ as pyo
from common import main, matrix, peak_megabytes, problem, timed

from pyomo_mesp import Problem, compiled, solve

LIMIT = float(os.environ.get("MESP_TIME_LIMIT", 600))


def show(title, target, **settings):
    found, seconds = timed(solve, target, **settings)
    line = f"{found.status}, {found.value:.6f}, {found.nodes:,} nodes, {seconds:.1f} s"
    print(f"{title}: {line}" + (f", gap {found.gap:.3f}" * (found.gap > 1e-6)), flush=True)
    return found, seconds


def beyond():
    """n = 2000, up to the first s that runs out of time"""
    for s in range(90, 201, 20):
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
    compiled.load()
    main([beyond, mindtpy])
