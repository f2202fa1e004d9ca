"""Bound propagation: tighten each variable's bounds by using the linear constraints.

A *row* is a constraint ``a @ z <= b``, an *entry* is one of its nonzero coefficients, and its
*activity* is ``a @ z``. The least activity of a row's other entries limits each variable in the
row. The first n variables are the binary choices x, of which exactly s are 1.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.program import Program
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge


class PropagationParams:
    """The tuning of how continuous bounds are tightened.

    Attributes:
        margin: An implied bound on a continuous variable is loosened by this share of its size.
            Then no solution lies on that bound, so the bound's rounding error cannot affect a
            solution.
        least_progress: A continuous variable's bound is tightened only if its range shrinks by more
            than this share. If the opposite bound is infinite, the share is of this bound's own
            size. An infinite bound needs no such progress.
    """

    margin = 1e-6
    least_progress = 0.05


class Infeasible(Exception):
    """Raised when no point meets the constraints, even with a tolerance for rounding."""


class Activity(NamedTuple):
    """The least, or the greatest, activity of every row.

    Attributes:
        terms: Each entry's coefficient times its variable's extreme value, or zero if that is
            infinite.
        infinite: A mask of the entries whose term is infinite.
        total: Each row's sum of ``terms``.
        infinite_count: Each row's number of infinite terms.
        error: For each row, a bound on the rounding error in ``b - total``.
    """

    terms: Array
    infinite: Mask
    total: Array
    infinite_count: Array
    error: Array


def activity(program: Program, ends: Array) -> Activity:
    """The rows' activity when the variable of each entry has the value given in ``ends``."""
    infinite = np.isinf(ends)
    terms = program.entries.value * np.where(infinite, 0.0, ends)
    size = program.total(np.abs(terms)) + np.abs(program.b)
    error = program.noise + (16 + program.lengths) * EPS * size
    return Activity(terms, infinite, program.total(terms), program.total(infinite), error)


def box_ends(program: Program, sign: float, lower: Array, upper: Array) -> Array:
    """For each entry, the bound of its variable at which ``sign`` times its term is greatest."""
    _, column, value = program.entries
    return np.where(sign * value > 0, upper[column], lower[column])


def subset_ends(program: Program, sign: float, lower: Array, upper: Array) -> Array:
    """The values that maximise ``sign`` times each row's activity when exactly s of the x are 1.

    There is one value for each entry. Variables other than the free x are as in ``box_ends``.
    """
    ends = box_ends(program, sign, lower, upper)
    row, column, value = program.entries
    free = (np.arange(program.size) < program.n) & (lower < upper)
    chosen = free[column].nonzero()[0]
    if len(chosen):
        chosen = chosen[np.lexsort((-sign * value[chosen], row[chosen]))]
        rows = row[chosen]
        rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
        # The x that are absent from a row add nothing, so they are chosen before any x that would
        # lower ``sign`` times the activity.
        absent = free.sum() - np.bincount(rows)[rows]
        to_choose = program.s - lower[: program.n].sum()
        ends[chosen] = rank + absent * (sign * value[chosen] < 0) < to_choose
    return ends


def term_limits(program: Program, extreme: Activity) -> Array:
    """For each entry, its row's b minus the other entries' terms, or NaN if any is infinite."""
    row = program.entries.row
    limits = (program.b - extreme.total)[row] + extreme.terms
    return np.where(extreme.infinite_count[row] > extreme.infinite, np.nan, limits)


def propagate(
    program: Program, lower: Array, upper: Array, rounds: int = 10, subsets: bool = False
) -> tuple[Array, Array]:
    """Return tighter lower and upper bounds as new arrays, or raise ``Infeasible``.

    ``rounds`` is the most passes over the rows. With ``subsets``, the bounds on the variables other
    than x also use the fact that exactly s of the x are 1.
    """
    rows = program.one_sided
    lower = lower.copy()
    upper = upper.copy()
    with np.errstate(all="ignore"):
        for _ in range(rounds):
            # Record an estimate of this round's work.
            charge(1e-4 + 5e-8 * (program.size + len(program.entries.row)))
            moved = _apply_cardinality(program.n, program.s, lower, upper)
            if not (_tighten(rows, lower, upper, subsets) or moved):
                break
    return lower, upper


def _apply_cardinality(n: int, s: int, lower: Array, upper: Array) -> bool:
    """Fix all the free x, in place, if ``sum(x) == s`` leaves no choice. Return True if it did."""
    ones = lower[:n].sum()
    possible = upper[:n].sum()
    if not ones <= s <= possible:
        raise Infeasible
    if ones == possible or ones < s < possible:
        return False
    lower[:n] = upper[:n] = lower[:n] if ones == s else upper[:n]
    return True


def _tighten(program: Program, lower: Array, upper: Array, subsets: bool) -> bool:
    """Do one round of propagation on the bounds, in place. Return True if any bound changed."""
    row, column, value = program.entries
    least = activity(program, box_ends(program, -1.0, lower, upper))
    term_limit = term_limits(program, least) + least.error[row]
    if subsets:
        least = activity(program, subset_ends(program, -1.0, lower, upper))
        term_limit = np.where(
            column < program.n, term_limit, term_limits(program, least) + least.error[row]
        )
    if ((least.total > program.b + least.error) & (least.infinite_count == 0)).any():
        raise Infeasible
    limit = term_limit / value
    positive = value > 0
    useful = np.where(positive, limit < upper[column], limit > lower[column])
    if not useful.any():
        return False
    column = column[useful]
    limit = limit[useful]
    positive = positive[useful]
    top = np.full(len(upper), np.inf)
    bottom = np.full(len(lower), np.inf)
    np.minimum.at(top, column[positive], limit[positive])
    np.minimum.at(bottom, column[~positive], -limit[~positive])
    mirrored = -lower
    moved = cap(upper, top, lower, program.integer)
    moved |= cap(mirrored, bottom, -upper, program.integer)
    lower[:] = 0.0 - mirrored
    if (lower > upper).any():
        raise Infeasible
    return moved


def cap(upper: Array, limit: Array, lower: Array, integer: Mask) -> bool:
    """Reduce ``upper`` to ``limit``, in place, and return True if any bound changed.

    An integer's limit is rounded down. A continuous variable's limit is loosened by a margin, and
    is ignored if it would shrink the range only a little.
    """
    limit = np.where(
        integer, np.floor(limit + 1e-9), limit + PropagationParams.margin * np.abs(limit)
    )
    span = np.where(np.isfinite(lower), upper - lower, np.abs(upper))
    better = (limit < upper) & (np.abs(limit) < 1e100)
    better &= integer | np.isinf(upper) | (upper - limit > PropagationParams.least_progress * span)
    upper[better] = limit[better]
    return bool(better.any())
