"""What the rows imply for each variable, from the least that the others can contribute."""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.program import Program
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge

# An implied bound on a continuous variable is kept this much wider, relative to its size. No
# solution then rests on it, so its rounding cannot reach one.
MARGIN = 1e-6
# A continuous range must shrink by this share to be worth another round.
_PROGRESS = 0.05


class Infeasible(Exception):
    """No point meets the constraints, by a margin that rounding cannot explain."""


class Activity(NamedTuple):
    """The least or the most that the rows' left sides can be.

    Attributes:
        terms: Each entry's term at that extreme, and zero where it is infinite.
        endless: The entries whose term is infinite.
        total: Each row's sum of ``terms``.
        open: Each row's count of ``endless`` entries.
        error: How far ``b - total`` may be off.
    """

    terms: Array
    endless: Mask
    total: Array
    open: Array
    error: Array


def activity(program: Program, ends: Array) -> Activity:
    """The rows' activity, with each entry's variable at its end."""
    endless = np.isinf(ends)
    terms = program.entries.value * np.where(endless, 0.0, ends)
    size = program.total(np.abs(terms)) + np.abs(program.b)
    error = program.noise + (16 + program.lengths) * EPS * size
    return Activity(terms, endless, program.total(terms), program.total(endless), error)


def box_ends(program: Program, sign: float, lower: Array, upper: Array) -> Array:
    """For each entry, the bound at which ``sign`` times its term is greatest."""
    _, column, value = program.entries
    return np.where(sign * value > 0, upper[column], lower[column])


def subset_ends(program: Program, sign: float, lower: Array, upper: Array) -> Array:
    """``box_ends``, with exactly s of the x chosen in each row."""
    ends = box_ends(program, sign, lower, upper)
    row, column, value = program.entries
    free = (np.arange(program.size) < program.n) & (lower < upper)
    chosen = free[column].nonzero()[0]
    if len(chosen):
        chosen = chosen[np.lexsort((-sign * value[chosen], row[chosen]))]
        rows = row[chosen]
        rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
        # The x that a row does not mention are picked before any that would count against it.
        absent = free.sum() - np.bincount(rows)[rows]
        left = program.s - lower[: program.n].sum()
        ends[chosen] = rank + absent * (sign * value[chosen] < 0) < left
    return ends


def room(program: Program, extreme: Activity) -> Array:
    """For each entry, its row's side less the other entries' terms. NaN if one is infinite."""
    row = program.entries.row
    left = (program.b - extreme.total)[row] + extreme.terms
    return np.where(extreme.open[row] > extreme.endless, np.nan, left)


def propagate(
    program: Program, lower: Array, upper: Array, rounds: int = 10, subsets: bool = False
) -> tuple[Array, Array]:
    """Tighter bounds, as new arrays, or ``Infeasible``.

    With ``subsets``, the other variables' bounds take account of how many x are chosen.
    """
    rows = program.one_sided
    lower = lower.copy()
    upper = upper.copy()
    with np.errstate(all="ignore"):
        for _ in range(rounds):
            charge(1e-4 + 5e-8 * (program.size + len(program.entries.row)))
            moved = _count(program.n, program.s, lower, upper)
            if not (_tighten(rows, lower, upper, subsets) or moved):
                break
    return lower, upper


def _count(n: int, s: int, lower: Array, upper: Array) -> bool:
    ones = lower[:n].sum()
    possible = upper[:n].sum()
    if not ones <= s <= possible:
        raise Infeasible
    if ones == possible or ones < s < possible:
        return False
    lower[:n] = upper[:n] = lower[:n] if ones == s else upper[:n]
    return True


def _tighten(program: Program, lower: Array, upper: Array, subsets: bool) -> bool:
    """One round, in place. True if it made progress."""
    row, column, value = program.entries
    least = activity(program, box_ends(program, -1.0, lower, upper))
    left = room(program, least) + least.error[row]
    if subsets:
        least = activity(program, subset_ends(program, -1.0, lower, upper))
        left = np.where(column < program.n, left, room(program, least) + least.error[row])
    if ((least.total > program.b + least.error) & (least.open == 0)).any():
        raise Infeasible
    limit = left / value
    rising = value > 0
    useful = np.where(rising, limit < upper[column], limit > lower[column])
    if not useful.any():
        return False
    column = column[useful]
    limit = limit[useful]
    rising = rising[useful]
    top = np.full(len(upper), np.inf)
    bottom = np.full(len(lower), np.inf)
    np.minimum.at(top, column[rising], limit[rising])
    np.minimum.at(bottom, column[~rising], -limit[~rising])
    mirrored = -lower
    moved = cap(upper, top, lower, program.integer)
    moved |= cap(mirrored, bottom, -upper, program.integer)
    lower[:] = 0.0 - mirrored
    if (lower > upper).any():
        raise Infeasible
    return moved


def cap(upper: Array, limit: Array, lower: Array, integer: Mask) -> bool:
    """Lower the upper bounds to their limits, in place, where that is real progress."""
    limit = np.where(integer, np.floor(limit + 1e-9), limit + MARGIN * np.abs(limit))
    span = np.where(np.isfinite(lower), upper - lower, np.abs(upper))
    better = (limit < upper) & (np.abs(limit) < 1e100)
    better &= integer | np.isinf(upper) | (upper - limit > _PROGRESS * span)
    upper[better] = limit[better]
    return bool(better.any())
