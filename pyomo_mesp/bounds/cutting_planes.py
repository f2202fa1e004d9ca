"""The cutting-plane loop, which bounds a master problem by adding rows as they are violated.

z is the binary choices x, followed by the model's other variables y. The *master* is the presolved
problem. Its linear constraints (*rows*) wait in a *pool*, and only the *eager* ones are given to
the solver from the start. The master also makes new rows from nonlinear constraints, which are
valid whether or not those are convex. A *region* is the rows and bounds of one solve, and a
*certificate* is a bound with its proof and its relaxed solution.

The objective is *tied* if constraints involve the criterion's value. The loop then asks whether any
relaxed point can reach a *cutoff* just below the best bound so far, and lowers the bound until one
can. ``constraints/objective.py`` has the details.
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


class CuttingPlaneParams:
    """The limits on the cutting-plane loop.

    Attributes:
        most_rounds: The limit on the rounds of solving and adding rows in ``linear_bound``, and the
            default limit in ``enforce``.
        rows_per_round: The most rows that one round may add from the pool.
    """

    most_rounds = 100
    rows_per_round = 200


def centre(region: Region, vertex: Array | None = None) -> Array:
    """A start at which every relaxation is defined.

    The free entries of x are equal, and y is taken from ``vertex``, or is as near 0 as its bounds
    allow.
    """
    z = np.clip(np.zeros(region.size) if vertex is None else vertex, region.lower, region.upper)
    ones = region.lower[: region.n] > 0
    free = ~ones & (region.upper[: region.n] > 0)
    z[: region.n][free] = (region.s - ones.sum()) / max(free.sum(), 1)
    return z


def separate(master: Master, z: Array, rows: Indices, depth: float, limits: Limits) -> Indices:
    """The pool's numbers of the rows, other than ``rows``, that z violates by over ``depth``.

    At most ``rows_per_round`` are taken from those that wait in the pool. The others are new rows
    that the master makes to cut off z.
    """
    waiting = master.pool.violated(z, rows, depth, CuttingPlaneParams.rows_per_round)
    return np.append(waiting, master.learn(z, depth, limits.grace))


def linear_bound(master: Master, limits: Limits) -> float:
    """A rough upper bound from a linear program, or -inf if the problem is infeasible.

    Rows of the master are made eager until they bound the objective. ``InvalidInputError`` is
    raised if no rows do.
    """
    ceiling_cut = master.instance.criterion.ceiling()
    flat = flat_cut(master.n)
    for _ in range(CuttingPlaneParams.most_rounds):
        region = master.region(master.eager)
        if (bound := master.objective.tied_bound(region, ceiling_cut, limits)) < np.inf:
            return bound
        if limits.overdue:
            raise Overdue
        # The objective is unbounded on the eager rows. Maximise it within a large box, and make
        # eager the rows that this distant point violates.
        finite = np.concatenate((region.lower, region.upper, region.b))
        reach = 1e3 * (1.0 + np.abs(finite[np.isfinite(finite)]).max())
        lower = np.maximum(region.lower, -reach)
        upper = np.minimum(region.upper, reach)
        if (far := maximise(replace(region, lower=lower, upper=upper), flat, limits).z) is None:
            break
        new = separate(master, centre(region, far), master.eager, 1e-9, limits)
        if not len(new) and not len(new := separate(master, far, master.eager, 1e-9, limits)):
            break
        master.make_eager(new)
    if limits.overdue:
        raise Overdue
    program = master.instance.program
    names = master.instance.extra_names
    unbounded = np.isinf(np.where(program.gain > 0, program.upper, program.lower)) & (
        program.gain != 0
    )
    unbounded[list(program.measured)] = False
    listed = ", ".join([name for j, name in enumerate(names, master.n) if unbounded[j]][:5])
    raise InvalidInputError(
        f"The objective is unbounded, or cannot be shown to be bounded. Give bounds to {listed}."
    )


def enforce(
    master: Master,
    ceiling: float,
    solve: Callable[[Region, Array, Report], Certificate],
    limits: Limits,
    report: Report = lambda _: None,
    rounds: int = CuttingPlaneParams.most_rounds,
) -> tuple[Certificate | None, Indices]:
    """Solve the relaxation, add the rows that its solution violates, and repeat.

    Args:
        ceiling: An upper bound on the objective, from ``linear_bound``.
        solve: Bounds the relaxation, given a region, a start and a callback for progress.
        report: Called with certificates as they are found.
        rounds: The most solves after the first. The iteration limit in ``limits`` applies too.

    Returns:
        A pair. The first is the best certificate, in terms of the master's objective and columns,
        or None if the problem is infeasible. The second is the pool's numbers of the rows last in
        use.
    """
    objective = master.objective
    rows = master.eager
    depth = min(limits.tol / 10, 1e-3)
    best = None
    bounds = [np.inf]
    for rounds_left in range(min(rounds, limits.iterations(rounds)), -1, -1):
        cutoff = None
        if objective.tied and (best is not None or objective.weight <= 0):
            cutoff = ceiling - max(limits.tol / 2, 1e-12 * abs(ceiling))
        restated = objective.reformulate(master.region(rows), cutoff)
        top = maximise(restated.region, flat_cut(master.n), limits)
        if top.bound == -np.inf and cutoff is not None:
            # With the rows added in the last round, no point reaches the cutoff. Lower it.
            cut = master.instance.criterion.ceiling() if best is None else best.cut
            ceiling = min(cutoff, objective.tied_bound(restated.stated, cut, limits))
            restated = objective.reformulate(
                restated.stated, -np.inf if ceiling == cutoff else ceiling - limits.tol / 2
            )
            top = maximise(restated.region, flat_cut(master.n), limits)
        if top.bound == -np.inf or ceiling == -np.inf:
            return None, rows

        def report_restated(found: Certificate, restated: Reformulation = restated) -> None:
            if restated.cutoff is None:
                report(_restated(found, restated))

        raw = solve(restated.region, centre(restated.region, top.z), report_restated)
        found = _restated(raw, restated)
        if objective.tied:
            tied = objective.tied_bound(restated.stated, found.cut, limits)
            found = replace(found, bound=min(found.bound, tied, ceiling))
        if found.bound == -np.inf:
            return None, rows
        # On a tie the later solution is preferred, since it satisfies more rows.
        if best is None or found.bound <= best.bound + limits.tol / 10:
            best = (
                found
                if best is None or found.bound <= best.bound
                else _with_solution_of(best, found)
            )
        report(best)
        ceiling = min(ceiling, best.bound)
        bounds.append(best.bound)
        new = separate(master, found.z, rows, depth, limits)
        reached = not objective.tied or (
            restated.cutoff is not None and raw.bound >= -limits.tol / 100
        )
        if reached and not len(new):
            break
        # While linear rows are still violated, the bound may stay flat for many rounds and then
        # fall again, so wait longer before stopping.
        patience = 20 if len(new) and not master.nonlinear else 5
        if len(bounds) > patience and bounds[-patience] - best.bound <= limits.tol:
            break
        if not rounds_left or limits.expired:
            return replace(best, converged=False), rows
        if len(rows) > len(master.eager) + 4 * restated.stated.size:
            rows = near(master, rows, found.z)
        rows = np.append(rows, new)
    return best, rows


def near(master: Master, rows: Indices, z: Array) -> Indices:
    """The eager rows, and those of ``rows`` that are violated or nearly tight at z."""
    A, b = master.pool.dense(rows)
    return np.union1d(master.eager, rows[b - A @ z < 0.02])


def _restated(found: Certificate, restated: Reformulation) -> Certificate:
    """Convert a certificate for the reformulated region to the master's objective and columns.

    A solve with a cutoff does not bound the objective directly, so its bound becomes inf.
    """
    bound = np.inf if restated.cutoff is not None else float(restated.bound(found.bound))
    return replace(
        found, bound=bound, value=restated.weight * found.value, z=restated.lift(found.z)
    )


def _with_solution_of(best: Certificate, found: Certificate) -> Certificate:
    """``best`` with the solution and the convergence flag of ``found``."""
    return replace(best, z=found.z, converged=found.converged)
