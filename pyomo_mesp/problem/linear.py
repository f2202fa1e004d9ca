"""Safe maxima of linear functions over a region.

An LP solver's optimal value is only approximate, so every bound here is a Lagrangian one,
which holds for any multipliers. The solver merely proposes good ones.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.problem.covariance import EPS
from pyomo_mesp.problem.region import FEASIBILITY, Region
from pyomo_mesp.results import Array, Cut

_LP_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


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
    n, m = region.n, len(region.b)
    if not region.rows and not region.extras:
        return region.gain, region.offset + objective_rounding(region)
    pi, nu = np.maximum(multipliers[:m], 0.0), multipliers[m:]
    reduced = region.gain - pi @ region.A
    constant = region.offset + float(pi @ region.b)
    size = float(pi @ (np.abs(region.b) + 1.0))
    if len(nu):
        reduced -= nu @ region.A_eq
        constant += float(nu @ region.b_eq)
        size += float(np.abs(nu) @ (np.abs(region.b_eq) + 1.0))
    if region.extras:
        cost = reduced[n:]
        end = np.where(cost > 0, region.upper[n:], region.lower[n:])
        # The cost of an unbounded variable is zero in theory, and rounding noise in practice.
        terms = np.abs(region.gain[n:]) + pi @ np.abs(region.A[:, n:])
        terms += np.abs(nu) @ np.abs(region.A_eq[:, n:])
        counts = np.isfinite(end) | (np.abs(cost) > 1e-12 * terms)
        constant += float(cost[counts] @ end[counts])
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


def maximise(region: Region, cut: Cut) -> Maximum:
    """The best Lagrangian bound on the objective, with the cut in place of the entropy."""
    multipliers = np.zeros(region.rows)
    if (region.lower > region.upper).any():
        return Maximum(-np.inf, None, multipliers)
    plain = lagrangian(region, cut, multipliers)
    if plain == -np.inf or not (region.rows or region.extras):
        return Maximum(plain, None, multipliers)
    linear, _ = region.objective(cut)
    # HiGHS takes 1e20 for infinity, and its tolerances are absolute.
    unit = max(float(np.abs(linear).max()) / 1e4, 1.0)
    bounds = np.column_stack((region.lower, region.upper))
    for presolve in (False, True):
        found = _linprog(-linear / unit, region.A, region.b, *region.equalities(), bounds, presolve)
        if found is not None:
            multipliers = unit * np.concatenate((found[1], found[2][1:]))
            return Maximum(min(plain, lagrangian(region, cut, multipliers)), found[0], multipliers)
        if not presolve and is_empty(region):
            return Maximum(-np.inf, None, multipliers)
    return Maximum(plain, None, multipliers)


def flat_cut(n: int) -> Cut:
    """The cut that leaves only the linear terms of the objective."""
    return Cut(0.0, np.zeros(n))


def is_empty(region: Region) -> bool:
    """Whether a Farkas certificate, checked on the exact data, shows that no z is feasible."""
    m, k = len(region.b), len(region.b_eq)
    rows, sides = region.inequalities()
    factor = row_factors(rows)
    found = _linprog(
        np.append(np.zeros(region.size), 1.0),
        np.column_stack((rows, -1.0 / factor)),
        sides,
        np.append(region.equalities()[0][0], 0.0)[None],
        np.array([region.s]),
        np.vstack((np.column_stack((region.lower, region.upper)), [0.0, np.inf])),
    )
    if found is None:
        return False
    ray = found[1]
    ray = np.concatenate((ray[:m], ray[m : m + k] - ray[m + k :]))
    aimless = replace(region, gain=np.zeros(region.size), offset=0.0)
    return lagrangian(aimless, flat_cut(region.n), ray) < -FEASIBILITY


def row_factors(rows: Array) -> Array:
    """Factors that lift each row's small coefficients, which HiGHS would drop below 1e-9."""
    sizes = np.abs(rows)
    largest = sizes.max(axis=1, initial=0.0)
    largest[largest == 0] = 1.0
    smallest = np.where(sizes > 0, sizes, np.inf).min(axis=1, initial=np.inf)
    return np.clip(1e-3 * largest / smallest, 1.0, 1e7) / largest


def tie_entropy(region: Region, column: int, cut: Cut) -> Region:
    """The region in which the entropy's own variable is held below the cut."""
    row = np.zeros(region.size)
    row[: region.n], row[column] = -cut.slope, 1.0
    return region.with_rows(row[None], np.array([cut.constant]))


def maximise_tied(region: Region, column: int, cut: Cut) -> float:
    """A bound on the objective when constraints speak of the entropy."""
    gain = region.gain.copy()
    gain[column] = 1.0
    return maximise(replace(tie_entropy(region, column, cut), gain=gain), flat_cut(region.n)).bound


def _linprog(
    cost: Array, A: Array, b: Array, E: Array, e: Array, bounds: Array, presolve: bool = False
) -> tuple[Array, Array, Array] | None:
    """A minimiser, with the multipliers of A z <= b and of E z = e. None if HiGHS finds none."""
    from scipy.optimize import linprog

    f, g = row_factors(A), row_factors(E)
    options = {**_LP_OPTIONS, "presolve": presolve}
    found = linprog(cost, A * f[:, None], b * f, E * g[:, None], e * g, bounds, options=options)
    if found.status:
        return None
    return found.x, -f * found.ineqlin.marginals, -g * found.eqlin.marginals
