"""Safe maxima of linear functions over a region.

An LP solver's optimal value is only approximate, so every bound here is a Lagrangian one,
which holds for any multipliers. The solver merely proposes good ones.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.constraints.duality import box_maxima, dust_free, least_violation
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.program import Entries
from pyomo_mesp.problem.region import FEASIBILITY, Region
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS

# Beyond this many x, most are kept out of a linear program.
_SIFTED = 8000
# For a linear program that keeps more all the same.
_INTERIOR: dict[str, Any] = {"solver": "ipm", "ipm_iteration_limit": 200}


class Maximum(NamedTuple):
    """An upper bound (-inf: the region is empty), a maximiser if known, and row multipliers."""

    bound: float
    z: Array | None
    multipliers: Array


def top_sum(values: Array, count: int) -> float:
    """The sum of the ``count`` largest values; -inf if there is no such choice."""
    if not 0 < count <= len(values):
        return 0.0 if count == 0 else -np.inf
    return float(np.partition(values, -count)[-count:].sum())


def objective_rounding(region: Region) -> float:
    """How much rounding the linear terms in x can add to the objective."""
    return 4 * EPS * (abs(region.offset) + float(np.abs(region.gain[: region.n]).sum()))


def price(region: Region, multipliers: Array) -> tuple[Array, float]:
    """Slope in x and constant of an over-estimate of ``gain @ z + offset`` on the region.

    ``multipliers`` lists the inequality rows, then the equality rows.
    """
    n = region.n
    m = len(region.b)
    if not region.rows and not region.extras:
        return region.gain, region.offset + objective_rounding(region)
    pi = np.maximum(multipliers[:m], 0.0)
    nu = multipliers[m:]
    reduced = region.gain - pi @ region.A
    constant = region.offset + float(pi @ region.b)
    size = float(pi @ (np.abs(region.b) + 1.0))
    if len(nu):
        reduced -= nu @ region.A_eq
        constant += float(nu @ region.b_eq + region.noise * np.abs(nu).sum())
        size += float(np.abs(nu) @ (np.abs(region.b_eq) + 1.0))
    if region.extras:
        terms = np.abs(region.gain[n:]) + pi @ np.abs(region.A[:, n:])
        terms += np.abs(nu) @ np.abs(region.A_eq[:, n:])
        constant += float(box_maxima(reduced[n:], terms, region.lower[n:], region.upper[n:]).sum())
    # Huge multipliers on opposing rows cancel, and leave their rounding behind.
    return reduced[:n], constant + 8 * (region.s + 1) * EPS * size + objective_rounding(region)


def lagrangian(region: Region, cut: Cut, multipliers: Array) -> float:
    """A bound on the objective over the region, valid for any multipliers."""
    slope, constant = price(region, multipliers)
    slope = slope + cut.slope
    ones = region.lower[: region.n] > 0
    free = slope[~ones & (region.upper[: region.n] > 0)]
    best = top_sum(free, region.s - int(np.count_nonzero(ones)))
    if best == -np.inf:
        return best
    return cut.constant + constant + float(slope[ones].sum()) + best


def maximise(region: Region, cut: Cut, limits: Limits | None = None) -> Maximum:
    """The best Lagrangian bound on the objective, with the cut in place of the entropy."""
    multipliers = np.zeros(region.rows)
    limits = limits or Limits()
    if (region.lower > region.upper).any():
        return Maximum(-np.inf, None, multipliers)
    plain = lagrangian(region, cut, multipliers)
    if plain == -np.inf or not (region.rows or region.extras):
        return Maximum(plain, None, multipliers)
    if region.n > _SIFTED and (sifted := _sift(region, cut, limits)) is not None:
        return sifted._replace(bound=min(plain, sifted.bound))
    entries, b, equal = _sparse(region)
    linear = region.objective(cut)[0]
    # One step of the simplex method takes a time of order n squared, and cannot be interrupted.
    wide = np.count_nonzero(region.lower < region.upper) > _SIFTED
    sides = (np.where(equal, b, -np.inf), b)
    box = (region.lower, region.upper)
    highs = Highs(linear, entries, sides, box, **(_INTERIOR if wide else {}))
    for presolve in (False, True):
        if presolve:
            highs.restart(presolve)
        answer = highs.run(limits.grace)
        if answer.multipliers is not None:
            trials = [answer.multipliers[:-1]]
            trials += [dust_free(trials[0], linear)] * (region.extras > 0)
            bounds = [lagrangian(region, cut, trial) for trial in trials]
            return Maximum(min(plain, *bounds), answer.z, trials[int(np.argmin(bounds))])
        if answer.status == "infeasible" and _refutes(region, highs.ray()):
            return Maximum(-np.inf, None, multipliers)
        # On a nearly degenerate program, HiGHS may give up on the last digit of its tolerance.
        last = highs.last_multipliers() if answer.status == "stopped" else None
        if last is not None and (bound := lagrangian(region, cut, last[:-1])) < plain:
            plain = bound
            multipliers = last[:-1]
    ray = least_violation(entries, b, equal, region.lower, region.upper).run(limits.grace)
    return Maximum(-np.inf if _refutes(region, ray.multipliers) else plain, None, multipliers)


def _sift(region: Region, cut: Cut, limits: Limits) -> Maximum | None:
    """The same by linear programs on the few x that price best. None if those are too few."""
    n = region.n
    ones = region.lower[: region.n] > 0
    free = (~ones & (region.upper[:n] > 0)).nonzero()[0]
    count = 2 * (region.s - ones.sum()) + 50
    rows = region.inequalities()[0]
    if count * (len(rows) + 4) > min(len(free), _SIFTED):
        return None
    kept = np.zeros(n, bool)
    slope = cut.slope + region.gain[:n]
    kept[free[:: len(free) // count]] = True
    for scores in (slope, *-rows[:, :n]):
        kept[free[np.argpartition(scores[free], -count)[-count:]]] = True
    best = None
    while kept.sum() <= _SIFTED:
        part = Cut(cut.constant + float(cut.slope[ones].sum()), cut.slope[kept])
        found = maximise(region.fix(ones, ~(kept | ones)), part, limits)
        if found.z is None:
            break
        z = np.pad(ones.astype(float), (0, region.extras))
        z[np.append(kept, np.ones(region.extras, bool))] = found.z
        best = Maximum(lagrangian(region, cut, found.multipliers), z, found.multipliers)
        scores = (cut.slope + price(region, found.multipliers)[0])[free]
        entering = free[np.argpartition(scores, -count)[-count:]]
        if best.bound <= found.bound + 1e-10 * (1 + abs(found.bound)) or kept[entering].all():
            return best
        kept[entering] = True
    return best if limits.overdue else None


def flat_cut(n: int) -> Cut:
    """The cut that leaves only the linear terms of the objective."""
    return Cut(0.0, np.zeros(n))


def dense_entries(A: Array) -> Entries:
    row, column = A.nonzero()
    return Entries(row, column, A[row, column])


def _sparse(region: Region) -> tuple[Entries, Array, Mask]:
    """The inequalities, the equalities and the cardinality row; their sides; which are equal."""
    A = np.vstack((region.A, region.A_eq, np.pad(np.ones(region.n), (0, region.extras))))
    b = np.concatenate((region.b, region.b_eq, [region.s]))
    return dense_entries(A), b, np.arange(len(b)) >= len(region.b)


def _refutes(region: Region, ray: Array | None) -> bool:
    """Whether this is a Farkas certificate, checked on the region's own data."""
    if ray is None or not ray[:-1].any():
        return False
    aimless = replace(region, gain=np.zeros(region.size), offset=0.0)
    ray = dust_free(ray[:-1], aimless.gain) / np.abs(ray[:-1]).max()
    return lagrangian(aimless, flat_cut(region.n), ray) < -FEASIBILITY
