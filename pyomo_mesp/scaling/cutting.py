"""Nonlinear constraints, replaced by linear cuts that hold whether or not they are convex."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.problem.linear import flat_cut, maximise, maximise_tied, tie_entropy
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array
from pyomo_mesp.runtime import Limits
from pyomo_mesp.scaling.outcome import Outcome

_ROUNDS = 60


def separate(instance: Instance, z: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Rows A z <= b that z violates, valid for the feasible points between the bounds."""
    integer = instance.region.integer
    cuts = [cut for row in instance.nonlinear for cut in row.cuts(z, lower, upper, integer)]
    return np.array([a for a, _ in cuts]).reshape(-1, len(z)), np.array([b for _, b in cuts])


def centre(region: Region, vertex: Array | None = None) -> Array:
    """A start at which every relaxation is defined: x spread evenly, and y from the vertex."""
    z = np.clip(np.zeros(region.size) if vertex is None else vertex, region.lower, region.upper)
    ones = region.lower[: region.n] > 0
    free = ~ones & (region.upper[: region.n] > 0)
    z[: region.n][free] = (region.s - ones.sum()) / max(free.sum(), 1)
    return z


def first_region(instance: Instance) -> tuple[Region, Array] | None:
    """A linear region on which the objective is bounded, and a start. None if it is empty."""
    region, flat = instance.region, flat_cut(instance.region.n)
    for _ in range(_ROUNDS):
        top = maximise(region, flat)
        if top.bound == -np.inf:
            return None
        if top.bound < np.inf:
            return region, centre(region, top.z)
        # Only a nonlinear row can still hold the objective down. Find out far along the ray.
        finite = np.concatenate((region.lower, region.upper, region.b))
        reach = 1e3 * (1.0 + np.abs(finite[np.isfinite(finite)]).max())
        lower, upper = np.maximum(region.lower, -reach), np.minimum(region.upper, reach)
        far = maximise(replace(region, lower=lower, upper=upper), flat).z
        if far is None:
            break
        A, b = separate(instance, centre(region, far), region.lower, region.upper)
        if not len(b):
            break
        region = region.with_rows(A, b)
    gaining = region.gain[region.n :].nonzero()[0]
    names = ", ".join(instance.extra_names[j] for j in gaining[:5])
    raise InvalidInputError(
        f"The objective is unbounded, or cannot be shown to be bounded. Give bounds to {names}."
    )


def enforce(
    instance: Instance,
    region: Region,
    solve: Callable[[Region], Outcome],
    limits: Limits,
    rounds: int = _ROUNDS,
) -> tuple[Outcome | None, Region]:
    """Solve, cut off the solution, and repeat. Returns the best outcome and the last region.

    The outcome is None if the cuts prove that nothing is feasible.
    """
    best = found = solve(region)
    column, bounds = instance.entropy_column, [best.bound]
    for left in range(min(rounds, limits.iterations(rounds)), -1, -1):
        size = region.rows
        if column is not None:
            tied = maximise_tied(region, column, found.cut)
            best = replace(found, bound=tied) if tied < best.bound else best
            if len(bounds) == 1:
                region = tie_entropy(region, column, found.cut)
        if best.bound == -np.inf:
            return None, region
        region = region.with_rows(*separate(instance, found.z, region.lower, region.upper))
        if region.rows == size:
            break
        if maximise(region, flat_cut(region.n)).bound == -np.inf:
            return None, region
        if len(bounds) > 4 and bounds[-5] - best.bound <= limits.tol:
            break
        if not left or limits.expired:
            return replace(best, converged=False), region
        found = solve(region)
        best = found if found.bound <= best.bound else best
        bounds.append(best.bound)
    return best, region
