"""Solving the small integer programs of the neighbourhood search with the MIP solver HiGHS.

A program's *columns* are its variables, of which the first n are the binary choices x. A
``Program`` holds a model's constraints, its variables' bounds and its linear objective terms.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints import mip_fallback
from pyomo_mesp.constraints.presolve import cleanup
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.propagation import Infeasible, propagate
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits

# The bit of HiGHS's option ``presolve_rule_off`` that turns probing off.
_PROBING = 2**15
# On such small programs, HiGHS's extra heuristics, probing and cuts cost more than they save.
_HIGHS_OPTIONS = {
    "threads": 1,
    "mip_rel_gap": 0.0,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
    "presolve_rule_off": _PROBING,
}


def good_point(
    program: Program,
    limits: Limits,
    nodes: int,
    start: Array | None = None,
    gap: float | None = None,
) -> Array | None:
    """A good feasible solution from HiGHS, or None if it finds none within its limits.

    HiGHS is given only the columns that bound propagation leaves free.

    Args:
        nodes: HiGHS's node limit.
        start: A solution for HiGHS to start from.
        gap: The absolute optimality gap at which HiGHS stops. With None, it stops at its first
            solution.
    """
    try:
        lower, upper = propagate(program, program.lower, program.upper, rounds=4)
        # Propagation deliberately loosens the bounds that it derives for continuous variables, so
        # they are of no use to HiGHS. Only those of integer or fixed variables are kept.
        firm = program.integer | (lower == upper)
        lower = np.where(firm, lower, program.lower)
        upper = np.where(firm, upper, program.upper)
        small = cleanup.remove_fixed(replace(program.with_cardinality(), lower=lower, upper=upper))
    except Infeasible:
        return None
    z = lower.copy()
    if not (free := small.free).any():
        return z
    options = _HIGHS_OPTIONS | ({"mip_max_improving_sols": 1} if gap is None else {})
    start = None if start is None else start[free]
    answer = mip_fallback.propose(
        small.on_columns(free), limits, nodes, start, gap or 0.0, **options
    )
    if answer.z is None:
        return None
    z[free] = answer.z
    return z


def budget_usage(program: Program) -> Array:
    """For each column, the share of a budget that one unit of it uses, averaged over the budgets.

    A *budget* is an inequality with a nonzero right-hand side and more than n / 2 terms.
    """
    budgets = (2 * program.lengths > program.n) & ~program.equal & (np.abs(program.b) > 1e-9)
    shares = np.where(budgets, 1.0 / np.where(budgets, np.abs(program.b), 1.0), 0.0)
    usage = shares @ program.A / max(budgets.sum(), 1)
    # The caller puts a price on usage. A column that could lower its usage without limit would then
    # make the program unbounded, so it gets zero.
    return np.where(np.isfinite(np.where(usage > 0, program.lower, program.upper)), usage, 0.0)
