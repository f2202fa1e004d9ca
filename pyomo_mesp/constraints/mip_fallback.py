"""Use HiGHS's mixed-integer solver on programs too large for the branch and bound in ``integer``.

HiGHS gets the presolved and scaled program. Its points are checked against the original
constraints. Its bound cannot be checked, so HiGHS is run twice with different settings, the weaker
bound is used, and the result is marked as not certified.

A ``Program`` holds a model's constraints, its variables' bounds and its linear objective terms. A
*ceiling* is an upper bound on that objective. *Work* is an estimate of computing time, in units of
about a second.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mesp.constraints import integer
from pyomo_mesp.constraints.highs import NODE_WORK, Highs, HighsAnswer
from pyomo_mesp.constraints.integer import IntegerResult
from pyomo_mesp.constraints.presolve import presolve
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import done

# The HiGHS options for solving to optimality.
_TIGHT_TOLERANCES: dict[str, Any] = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-7,
    "mip_feasibility_tolerance": 1e-8,
}
# The HiGHS options that make the two runs differ.
_RUN_OPTIONS: tuple[dict[str, Any], ...] = (
    {"presolve": "on"},
    {"presolve": "off", "random_seed": 1},
)


class FallbackParams:
    """The limit on the work of checking HiGHS's points.

    Attributes:
        completion_nodes: The node limit for finding the continuous variables once the integers are
            fixed at HiGHS's values. It is enough for a presolve and the remaining linear programs.
    """

    completion_nodes = 100


def propose(
    program: Program,
    limits: Limits,
    nodes: float,
    start: Array | None = None,
    gap: float = 0.0,
    **options: Any,
) -> HighsAnswer:
    """Solve the program with HiGHS. The answer is not checked.

    HiGHS gets only the linear rows, the bounds and the integrality. It does not get the nonlinear
    constraints, ``Program.switches``, or the rule that the binary choices sum to s.

    Args:
        program: The program to maximise.
        limits: The limits on time and work.
        nodes: The most nodes that HiGHS may use.
        start: A point to start from.
        gap: If it is not zero, the absolute optimality gap at which HiGHS may stop.
        options: Further HiGHS options.
    """
    nodes = min(nodes, max((limits.work - done()) / NODE_WORK, 0.0) + 1)
    sides = np.where(program.equal, program.b - program.noise, -np.inf), program.b + program.noise
    settings = {"presolve": "on", "mip_max_nodes": int(min(nodes, 2**31 - 1)), **options}
    bounds = program.lower, program.upper
    highs = Highs(program.gain, program.entries, sides, bounds, program.integer, **settings)
    if start is not None:
        highs.set_start(start)
    if gap:
        highs.set_absolute_gap(gap)
    answer = highs.run(limits.remaining)
    return answer._replace(bound=answer.bound + program.offset)


def improve_with_highs(
    program: Program,
    known: IntegerResult,
    above: float,
    tolerance: float,
    nodes: float,
    limits: Limits,
    proof: bool = True,
) -> IntegerResult:
    """Use HiGHS to improve ``known``, the result of a branch and bound that did not finish.

    Args:
        program: The program to maximise.
        known: The best point and the upper bound (ceiling) so far.
        above: Only points with a larger objective are wanted.
        tolerance: The absolute optimality tolerance.
        nodes: The most nodes for each run of HiGHS.
        limits: The limits on time and work.
        proof: If False, HiGHS runs once to look for a better point, and its bound is ignored.
    """
    if (presolved := presolve(program, limits)) is None:
        return known
    small = presolved.program
    bounds = []
    for options in _RUN_OPTIONS if proof else _RUN_OPTIONS[:1]:
        # If there is no feasible point yet, let this run go a little past the limits to find one.
        run_limits = (
            limits.with_grace().share_of_both(0.5) if max(known.value, above) == -np.inf else limits
        )
        answer = propose(small, run_limits, nodes, **_TIGHT_TOLERANCES, **options)
        if answer.z is not None:
            z = presolved.restore(answer.z)
            lower, upper = np.where(program.integer, z, (program.lower, program.upper))
            rest = replace(program, lower=lower, upper=upper)
            completed = integer.maximise(
                rest, max(known.value, above), tolerance, FallbackParams.completion_nodes, limits
            )
            if completed.z is not None:
                known = known._replace(z=completed.z, value=completed.value)
        if answer.status not in ("optimal", "infeasible"):
            return known
        bounds.append(answer.bound)
    if not proof:
        return known
    best = max(known.value, above)
    # Ignore HiGHS's bounds if one is below the value of a point that is known to be feasible.
    if min(bounds) < known.value - 1e-6 * (1.0 + abs(known.value)):
        return known._replace(finished=True)
    ceiling = best if max(bounds) <= best + 10 * tolerance else max(bounds)
    if ceiling >= known.ceiling:
        return known._replace(finished=True)
    return known._replace(ceiling=ceiling, finished=True, certified=False)
