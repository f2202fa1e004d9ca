"""Fixed columns, rows of one variable or none, implied bounds and repeated rows."""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.arithmetic import DATA_ROUNDING, exact_totals, inexact, totals
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.propagation import Infeasible, propagate
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS


def fix(program: Program, columns: Indices, values: Array, play: Array) -> Program:
    """Set some columns, each known only to within its ``play``, which their rows inherit."""
    lower = program.lower.copy()
    upper = program.upper.copy()
    spread = np.zeros(program.size)
    lower[columns] = upper[columns] = values
    spread[columns] = play
    _, column, value = program.entries
    noise = program.noise + program.total(np.abs(value) * spread[column])
    return remove_fixed(replace(program, lower=lower, upper=upper, noise=noise))


def remove_fixed(program: Program) -> Program:
    """Move the fixed columns' terms to the sides, and drop the rows that this empties."""
    fixed = ~program.free[program.entries.column]
    if fixed.any():
        row, column, value = program.entries.where(fixed)
        terms = value * program.lower[column]
        b, residue = exact_totals(row, -terms, program.b, program.residue)
        noise = program.noise + DATA_ROUNDING * totals(row, inexact(terms), program.rows)
        entries = program.entries.where(~fixed)
        program = replace(program, entries=entries, b=b, residue=residue, noise=noise)
    if (empty := program.lengths == 0).any():
        missed = np.where(program.equal, np.abs(program.b), -program.b)
        if (missed > program.noise)[empty].any():
            raise Infeasible
        program = program.keeping(~empty)
    return program


def absorb_singletons(program: Program) -> Program:
    """Turn rows of one variable into bounds.

    A bound has no noise of its own, so a continuous variable's noisy inequality stays a row.
    """
    single = program.lengths == 1
    if not single.any():
        return program
    row, column, value = program.entries.where(single[program.entries.row])
    limit = program.b[row] / value
    whole = program.integer[column]
    equal = program.equal[row]
    rounding = 4 * DATA_ROUNDING * np.abs(limit)
    play = program.noise[row] / np.abs(value)
    taken = whole | (~equal & (play <= rounding))
    if not taken.any():
        defined = np.unique(column[equal], return_index=True)[1]
        columns = column[equal][defined]
        limit = limit[equal][defined]
        play = play[equal][defined]
        values = np.clip(limit, program.lower[columns], program.upper[columns])
        # The row itself, once it is empty, says whether clipping took too much.
        if len(columns):
            program = _fix_defined(program, row[equal][defined], columns, values, play)
        return program
    play = play + rounding
    lower = program.lower.copy()
    upper = program.upper.copy()
    above = taken & (equal | (value > 0))
    below = taken & (equal | (value < 0))
    np.minimum.at(upper, column[above], np.where(whole, np.floor(limit + play), limit)[above])
    np.maximum.at(lower, column[below], np.where(whole, np.ceil(limit - play), limit)[below] + 0.0)
    if (crossed := lower > upper).any():
        if ((lower - upper > 16 * EPS * np.abs(upper)) | program.integer)[crossed].any():
            raise Infeasible
        lower[crossed] = upper[crossed] = np.clip(upper, program.lower, program.upper)[crossed]
    kept = np.ones(program.rows, bool)
    kept[row[taken]] = False
    return remove_fixed(replace(program.keeping(kept), lower=lower, upper=upper))


def _fix_defined(
    program: Program, rows: Indices, columns: Indices, values: Array, play: Array
) -> Program:
    noise = program.noise.copy()
    # ``fix`` gives these rows their noise back, through the play of their own columns.
    noise[rows] = DATA_ROUNDING * np.abs(program.b[rows])
    return fix(replace(program, noise=noise), columns, values, play)


def tighten_bounds(program: Program) -> Program:
    lower, upper = propagate(program, program.lower, program.upper, subsets=True)
    if (lower == program.lower).all() and (upper == program.upper).all():
        return program
    return replace(program, lower=lower, upper=upper)


def remove_repeats(program: Program) -> Program:
    """Keep one of each set of identical rows."""
    A = program.A.sorted_indices()
    seen = set()
    kept = np.ones(program.rows, bool)
    sides = zip(program.b.tolist(), program.noise.tolist(), program.equal.tolist(), strict=True)
    for i, (first, last, side) in enumerate(zip(A.indptr, A.indptr[1:], sides, strict=False)):
        key = A.indices[first:last].tobytes(), A.data[first:last].tobytes(), side
        kept[i] = key not in seen
        seen.add(key)
    return program if kept.all() else program.keeping(kept)
