"""Integer programs too large for our own branching: HiGHS proposes points, and has the last word.

It sees the program presolved and scaled. Its points are checked like any other. Its bound counts
only if a second run, on another path, agrees, and even then the result is not certified.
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

_EXACT: dict[str, Any] = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-7,
    "mip_feasibility_tolerance": 1e-8,
}
_PATHS: tuple[dict[str, Any], ...] = ({"presolve": "on"}, {"presolve": "off", "random_seed": 1})
# Enough for a presolve and the linear programs that are left once the integers are set.
_COMPLETING = 100


def propose(
    program: Program,
    limits: Limits,
    nodes: float,
    start: Array | None = None,
    gap: float = 0.0,
    **options: Any,
) -> HighsAnswer:
    """HiGHS's answer for the linear rows, to within any absolute ``gap``. It proves nothing."""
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


def consult(
    program: Program,
    known: IntegerResult,
    above: float,
    tolerance: float,
    nodes: float,
    limits: Limits,
    proof: bool = True,
) -> IntegerResult:
    """Improve on an unfinished search. Without ``proof``, only a better point is wanted."""
    if (presolved := presolve(program, limits)) is None:
        return known
    small = presolved.program
    claims = []
    for path in _PATHS if proof else _PATHS[:1]:
        # With nothing in hand yet, a late first point is still worth having.
        own = limits.with_grace().share(0.5) if max(known.value, above) == -np.inf else limits
        answer = propose(small, own, nodes, **_EXACT, **path)
        if answer.z is not None:
            z = presolved.restore(answer.z)
            lower, upper = np.where(program.integer, z, (program.lower, program.upper))
            rest = replace(program, lower=lower, upper=upper)
            found = integer.maximise(rest, max(known.value, above), tolerance, _COMPLETING, limits)
            if found.z is not None:
                known = known._replace(z=found.z, value=found.value)
        if answer.status not in ("optimal", "infeasible"):
            return known
        claims.append(answer.bound)
    if not proof:
        return known
    best = max(known.value, above)
    # A claim that our own point contradicts is worthless.
    if min(claims) < known.value - 1e-6 * (1.0 + abs(known.value)):
        return known._replace(finished=True)
    ceiling = best if max(claims) <= best + 10 * tolerance else max(claims)
    if ceiling >= known.ceiling:
        return known._replace(finished=True)
    return known._replace(ceiling=ceiling, finished=True, certified=False)
