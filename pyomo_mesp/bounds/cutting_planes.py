"""From a master problem to a bound: rows are added as they are violated, and levels are lowered.

Cuts for nonlinear constraints hold whether or not those are convex.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.linear import flat_cut, maximise
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import Reformulation
from pyomo_mesp.problem.certificate import Certificate, Report
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError, Overdue
from pyomo_mesp.support.limits import Limits

_ROUNDS = 100
# Rows that one round may add from the pool.
_BATCH = 200


def centre(region: Region, vertex: Array | None = None) -> Array:
    """A start at which every relaxation is defined: x spread evenly, and y from the vertex."""
    z = np.clip(np.zeros(region.size) if vertex is None else vertex, region.lower, region.upper)
    ones = region.lower[: region.n] > 0
    free = ~ones & (region.upper[: region.n] > 0)
    z[: region.n][free] = (region.s - ones.sum()) / max(free.sum(), 1)
    return z


def separate(master: Master, z: Array, rows: Indices, depth: float, limits: Limits) -> Indices:
    """The numbers of further rows that z violates."""
    waiting = master.pool.violated(z, rows, depth, _BATCH)
    return np.append(waiting, master.learn(z, depth, limits.grace))


def first_bound(master: Master, limits: Limits) -> float:
    """A rough bound, or -inf. The master gets eager rows until they hold its objective down."""
    diagonal = master.instance.criterion.ceiling()
    flat = flat_cut(master.n)
    for _ in range(_ROUNDS):
        region = master.region(master.eager)
        if (bound := master.objective.tied_bound(region, diagonal, limits)) < np.inf:
            return bound
        if limits.overdue:
            raise Overdue
        # Find out far along the ray which row is missing.
        finite = np.concatenate((region.lower, region.upper, region.b))
        reach = 1e3 * (1.0 + np.abs(finite[np.isfinite(finite)]).max())
        lower = np.maximum(region.lower, -reach)
        upper = np.minimum(region.upper, reach)
        if (far := maximise(replace(region, lower=lower, upper=upper), flat, limits).z) is None:
            break
        new = separate(master, centre(region, far), master.eager, 1e-9, limits)
        if not len(new) and not len(new := separate(master, far, master.eager, 1e-9, limits)):
            break
        master.insist(new)
    if limits.overdue:
        raise Overdue
    program = master.instance.program
    names = master.instance.extra_names
    open_ = np.isinf(np.where(program.gain > 0, program.upper, program.lower)) & (program.gain != 0)
    open_[list(program.measured)] = False
    listed = ", ".join([name for j, name in enumerate(names, master.n) if open_[j]][:5])
    raise InvalidInputError(
        f"The objective is unbounded, or cannot be shown to be bounded. Give bounds to {listed}."
    )


def enforce(
    master: Master,
    ceiling: float,
    solve: Callable[[Region, Array, Report], Certificate],
    limits: Limits,
    report: Report = lambda _: None,
    rounds: int = _ROUNDS,
) -> tuple[Certificate | None, Indices]:
    """Solve, cut off the solution, and repeat. Returns the best bound and its rows.

    ``solve`` is given a region and a start, and ``ceiling`` is ``first_bound``. Results speak of
    the master's objective and columns. The best is None if nothing is feasible.
    """
    goal = master.objective
    rows = master.eager
    depth = min(limits.tol / 10, 1e-3)
    best = None
    bounds = [np.inf]
    for left in range(min(rounds, limits.iterations(rounds)), -1, -1):
        cutoff = None
        if goal.tied and (best is not None or goal.weight <= 0):
            cutoff = ceiling - max(limits.tol / 2, 1e-12 * abs(ceiling))
        restated = goal.reformulate(master.region(rows), cutoff)
        top = maximise(restated.region, flat_cut(master.n), limits)
        if top.bound == -np.inf and cutoff is not None:
            # The rows added since have put the level out of reach.
            cut = master.instance.criterion.ceiling() if best is None else best.cut
            ceiling = min(cutoff, goal.tied_bound(restated.stated, cut, limits))
            restated = goal.reformulate(
                restated.stated, -np.inf if ceiling == cutoff else ceiling - limits.tol / 2
            )
            top = maximise(restated.region, flat_cut(master.n), limits)
        if top.bound == -np.inf or ceiling == -np.inf:
            return None, rows

        def tell(found: Certificate, restated: Reformulation = restated) -> None:
            if restated.cutoff is None:
                report(_restated(found, restated))

        raw = solve(restated.region, centre(restated.region, top.z), tell)
        found = _restated(raw, restated)
        if goal.tied:
            tied = goal.tied_bound(restated.stated, found.cut, limits)
            found = replace(found, bound=min(found.bound, tied, ceiling))
        if found.bound == -np.inf:
            return None, rows
        # On a tie the later one is better, as its point meets more rows.
        if best is None or found.bound <= best.bound + limits.tol / 10:
            best = found if best is None or found.bound <= best.bound else _moved(best, found)
        report(best)
        ceiling = min(ceiling, best.bound)
        bounds.append(best.bound)
        new = separate(master, found.z, rows, depth, limits)
        reached = not goal.tied or (restated.cutoff is not None and raw.bound >= -limits.tol / 100)
        if reached and not len(new):
            break
        # While linear rows are still violated, a level stretch need not be the end.
        patience = 20 if len(new) and not master.nonlinear else 5
        if len(bounds) > patience and bounds[-patience] - best.bound <= limits.tol:
            break
        if not left or limits.expired:
            return replace(best, converged=False), rows
        if len(rows) > len(master.eager) + 4 * restated.stated.size:
            rows = near(master, rows, found.z)
        rows = np.append(rows, new)
    return best, rows


def near(master: Master, rows: Indices, z: Array) -> Indices:
    """The eager rows, and those of the others that are nearly tight at z."""
    A, b = master.pool.dense(rows)
    return np.union1d(master.eager, rows[b - A @ z < 0.02])


def _restated(found: Certificate, restated: Reformulation) -> Certificate:
    bound = np.inf if restated.cutoff is not None else float(restated.bound(found.bound))
    return replace(
        found, bound=bound, value=restated.weight * found.value, z=restated.lift(found.z)
    )


def _moved(best: Certificate, found: Certificate) -> Certificate:
    return replace(best, z=found.z, converged=found.converged)
