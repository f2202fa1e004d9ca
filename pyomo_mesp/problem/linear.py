"""Safe maxima of linear functions over a region.

An LP solver's optimal value is only approximate, so every bound here is a Lagrangian one,
which holds for any multipliers. The solver merely proposes good ones.
"""

from __future__ import annotations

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


def price(region: Region, multipliers: Array) -> tuple[Array, float]:
    """Slope in x and constant of an over-estimate of ``gain @ z + offset`` on the region.

    ``multipliers`` lists the inequality rows, then the equality rows.
    """
    n, m = region.n, len(region.b)
    if not region.rows and not region.extras:
        return region.gain, region.offset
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
    return reduced[:n], constant + 8 * (region.s + 1) * EPS * size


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

    from scipy.optimize import linprog

    linear, _ = region.objective(cut)
    # HiGHS takes 1e20 for infinity, and its tolerances are absolute.
    unit = max(float(np.abs(linear).max()) / 1e4, 1.0)
    E, e = region.equalities()
    bounds = np.column_stack((region.lower, region.upper))
    for presolve in (False, True):
        options = {**_LP_OPTIONS, "presolve": presolve}
        found = linprog(-linear / unit, region.A, region.b, E, e, bounds, options=options)
        if found.status == 0:
            multipliers = -unit * np.concatenate(
                (found.ineqlin.marginals, found.eqlin.marginals[1:])
            )
            return Maximum(min(plain, lagrangian(region, cut, multipliers)), found.x, multipliers)
        if found.status == 2 and _violation(region) > FEASIBILITY:
            return Maximum(-np.inf, None, multipliers)
    return Maximum(plain, None, multipliers)


def _violation(region: Region) -> float:
    """The least, over z, of the worst row violation. It confirms a verdict of infeasibility."""
    from scipy.optimize import linprog

    E, e = region.equalities()
    rows = np.vstack((region.A, E, -E))
    bounds = np.vstack((np.column_stack((region.lower, region.upper)), [0.0, np.inf]))
    found = linprog(
        np.append(np.zeros(region.size), 1.0),
        np.column_stack((rows, -np.ones(len(rows)))),
        np.concatenate((region.b, e, -e)),
        bounds=bounds,
        options=_LP_OPTIONS,
    )
    return float(found.fun) if found.status == 0 else 0.0
