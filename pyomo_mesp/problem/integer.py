"""Mixed-integer linear programs, by HiGHS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_mesp.problem.linear import row_factors
from pyomo_mesp.results import Array, Mask

# HiGHS stops at an absolute gap of 1e-6, so the objective is magnified.
_MAGNIFY = 1e3


class Program(NamedTuple):
    """Maximise ``gain @ z`` over ``low <= A z <= high`` and ``lower <= z <= upper``."""

    gain: Array
    A: Array
    low: Array
    high: Array
    lower: Array
    upper: Array
    integer: Mask


def solve(
    program: Program, gap: float = 0.0, seconds: float = np.inf, nodes: int | None = None
) -> tuple[Array | None, float]:
    """A solution if one was found, and a bound: -inf if infeasible, inf if there is none."""
    from scipy.optimize import milp

    factor = row_factors(program.A)
    rows = (program.A * factor[:, None], program.low * factor, program.high * factor)
    # It also ignores costs below 1e-7, which add up if their variables are large.
    costs = np.abs(program.gain[program.gain != 0]) if program.gain.any() else np.ones(1)
    unit = min(max(_MAGNIFY, 1e-3 / costs.min()), 1e9 / costs.max())
    limits = {"mip_rel_gap": gap, "time_limit": min(seconds, 1e9), "node_limit": nodes}
    # Presolve has been known to call a feasible model infeasible, so that verdict is checked.
    for presolve in (True, False):
        found = milp(
            -unit * program.gain,
            integrality=program.integer,
            bounds=(program.lower, program.upper),
            constraints=[rows] if len(factor) else [],
            options={**limits, "presolve": presolve},
        )
        if found.x is not None:
            least = found.mip_dual_bound if program.integer.any() else found.fun
            return found.x, np.inf if least is None else -float(least) / unit
        if found.status == 1:
            break
    return None, -np.inf if found.status == 2 else np.inf
