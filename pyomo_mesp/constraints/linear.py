"""Safe upper bounds on linear functions over a region.

A ``Region`` has linear constraints (rows), bounds, and the objective terms ``gain @ z + offset``. z
is the n binary choices x, which sum to s, followed by the other variables. A *cut* is a linear
function of x that bounds the criterion, such as the log-determinant, from above.

An LP solver's optimal value is only approximate, so every bound here is a Lagrangian one, which
holds for any row multipliers. The solver only proposes good multipliers.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.constraints.duality import box_maxima, least_violation, without_negligible
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.program import Entries
from pyomo_mesp.problem.region import Region, RegionParams
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS

# The HiGHS options for the interior-point method, which is used if too many x remain unfixed.
_INTERIOR: dict[str, Any] = {"solver": "ipm", "ipm_iteration_limit": 200}


class LinearParams:
    """The limit on the size of a linear program.

    Attributes:
        most_columns: With more x than this, the linear program is first tried by sifting: on a
            working set of at most this many x, which grows until no other x can improve the
            objective. If that fails, a program with more unfixed variables than this goes to the
            interior-point method.
    """

    most_columns = 8000


class Maximum(NamedTuple):
    """The result of maximising a linear function over a region.

    Attributes:
        bound: An upper bound on the maximum, or -inf if the region was proven empty.
        z: A maximiser, if one is known.
        multipliers: The multipliers of the inequalities, and then of the equalities.
    """

    bound: float
    z: Array | None
    multipliers: Array


def top_sum(values: Array, count: int) -> float:
    """The sum of the ``count`` largest values, or -inf if ``count`` is negative or too large."""
    if not 0 < count <= len(values):
        return 0.0 if count == 0 else -np.inf
    return float(np.partition(values, -count)[-count:].sum())


def objective_rounding(region: Region) -> float:
    """An allowance for the rounding error in the objective's offset and linear terms in x."""
    return 4 * EPS * (abs(region.offset) + float(np.abs(region.gain[: region.n]).sum()))


def price(region: Region, multipliers: Array) -> tuple[Array, float]:
    """An affine function of x that is at least ``gain @ z + offset`` on the region.

    The rows are moved into the objective with ``multipliers``, which lists the inequalities and
    then the equalities. Returns the function's slope and its constant.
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
    # Allow for rounding, which can be large when huge multipliers on opposing rows cancel.
    return reduced[:n], constant + 8 * (region.s + 1) * EPS * size + objective_rounding(region)


def lagrangian(region: Region, cut: Cut, multipliers: Array) -> float:
    """An upper bound on the cut plus the linear objective over the region, for any multipliers."""
    slope, constant = price(region, multipliers)
    slope = slope + cut.slope
    ones = region.lower[: region.n] > 0
    free = slope[~ones & (region.upper[: region.n] > 0)]
    best = top_sum(free, region.s - int(np.count_nonzero(ones)))
    if best == -np.inf:
        return best
    return cut.constant + constant + float(slope[ones].sum()) + best


def maximise(region: Region, cut: Cut, limits: Limits | None = None) -> Maximum:
    """Bound the cut plus the linear objective over the region, with multipliers from an LP."""
    multipliers = np.zeros(region.rows)
    limits = limits or Limits()
    if (region.lower > region.upper).any():
        return Maximum(-np.inf, None, multipliers)
    plain = lagrangian(region, cut, multipliers)
    if plain == -np.inf or not (region.rows or region.extras):
        return Maximum(plain, None, multipliers)
    if region.n > LinearParams.most_columns and (sifted := _sift(region, cut, limits)) is not None:
        return sifted._replace(bound=min(plain, sifted.bound))
    entries, b, equal = _sparse_rows(region)
    linear = region.objective(cut)[0]
    # With very many unfixed columns, avoid the simplex method. One of its steps then takes a time
    # of order n squared, and cannot be interrupted.
    wide = np.count_nonzero(region.lower < region.upper) > LinearParams.most_columns
    sides = (np.where(equal, b, -np.inf), b)
    box = (region.lower, region.upper)
    highs = Highs(linear, entries, sides, box, **(_INTERIOR if wide else {}))
    for presolve in (False, True):
        if presolve:
            highs.restart(presolve)
        answer = highs.run(limits.grace)
        if answer.multipliers is not None:
            # The last multiplier is that of ``sum(x) == s``, which ``lagrangian`` enforces itself.
            trials = [answer.multipliers[:-1]]
            if region.extras > 0:
                trials.append(without_negligible(trials[0], linear))
            bounds = [lagrangian(region, cut, trial) for trial in trials]
            return Maximum(min(plain, *bounds), answer.z, trials[int(np.argmin(bounds))])
        if answer.status == "infeasible" and _refutes(region, highs.ray()):
            return Maximum(-np.inf, None, multipliers)
        # On a nearly degenerate program, HiGHS may stop just short of its tolerance. Its last
        # multipliers may still give a good bound.
        last = highs.last_multipliers() if answer.status == "stopped" else None
        if last is not None and (bound := lagrangian(region, cut, last[:-1])) < plain:
            plain = bound
            multipliers = last[:-1]
    ray = least_violation(entries, b, equal, region.lower, region.upper).run(limits.grace)
    return Maximum(-np.inf if _refutes(region, ray.multipliers) else plain, None, multipliers)


def _sift(region: Region, cut: Cut, limits: Limits) -> Maximum | None:
    """Do the job of ``maximise`` by sifting, with linear programs on a working set of the x.

    Each round adds the x with the best reduced costs. Returns None if the working set would be too
    large, or gives no solution.
    """
    n = region.n
    ones = region.lower[: region.n] > 0
    free = (~ones & (region.upper[:n] > 0)).nonzero()[0]
    count = 2 * (region.s - ones.sum()) + 50
    rows = region.inequalities()[0]
    if count * (len(rows) + 4) > min(len(free), LinearParams.most_columns):
        return None
    kept = np.zeros(n, bool)
    slope = cut.slope + region.gain[:n]
    kept[free[:: len(free) // count]] = True
    for scores in (slope, *-rows[:, :n]):
        kept[free[np.argpartition(scores[free], -count)[-count:]]] = True
    best = None
    while kept.sum() <= LinearParams.most_columns:
        part = Cut(cut.constant + float(cut.slope[ones].sum()), cut.slope[kept])
        restricted = maximise(region.fix(ones, ~(kept | ones)), part, limits)
        if restricted.z is None:
            break
        z = np.pad(ones.astype(float), (0, region.extras))
        z[np.append(kept, np.ones(region.extras, bool))] = restricted.z
        best = Maximum(lagrangian(region, cut, restricted.multipliers), z, restricted.multipliers)
        scores = (cut.slope + price(region, restricted.multipliers)[0])[free]
        entering = free[np.argpartition(scores, -count)[-count:]]
        if (
            best.bound <= restricted.bound + 1e-10 * (1 + abs(restricted.bound))
            or kept[entering].all()
        ):
            return best
        kept[entering] = True
    return best if limits.overdue else None


def flat_cut(n: int) -> Cut:
    """The cut that is zero everywhere, for maximising the linear objective terms alone."""
    return Cut(0.0, np.zeros(n))


def dense_entries(A: Array) -> Entries:
    """The nonzero entries of a dense matrix."""
    row, column = A.nonzero()
    return Entries(row, column, A[row, column])


def _sparse_rows(region: Region) -> tuple[Entries, Array, Mask]:
    """The region's inequalities, its equalities, and last ``sum(x) == s``, as one sparse system.

    Returns the entries, the right-hand sides, and a mask of the equalities.
    """
    A = np.vstack((region.A, region.A_eq, np.pad(np.ones(region.n), (0, region.extras))))
    b = np.concatenate((region.b, region.b_eq, [region.s]))
    return dense_entries(A), b, np.arange(len(b)) >= len(region.b)


def _refutes(region: Region, ray: Array | None) -> bool:
    """Whether the ray is a Farkas certificate that the region is empty.

    The ray has a multiplier for each row of ``_sparse_rows``.
    """
    if ray is None or not ray[:-1].any():
        return False
    no_objective = replace(region, gain=np.zeros(region.size), offset=0.0)
    ray = without_negligible(ray[:-1], no_objective.gain) / np.abs(ray[:-1]).max()
    return lagrangian(no_objective, flat_cut(region.n), ray) < -RegionParams.feasibility
