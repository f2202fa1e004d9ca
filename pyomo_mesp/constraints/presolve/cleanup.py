"""Basic presolve steps: remove fixed columns and trivial or repeated rows, and tighten bounds.

A *column* is a variable, and a *row* is a linear constraint. A row's *side* is its right-hand side,
and its *noise* is how far that side may be off because of rounding.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.arithmetic import DATA_ROUNDING, exact_totals, inexact, totals
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.propagation import Infeasible, propagate
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS


def fix(program: Program, columns: Indices, values: Array, uncertainty: Array) -> Program:
    """Fix the columns at these values, and remove them from the rows.

    Each value may be off by its ``uncertainty``, which is added to the noise of the column's rows.
    """
    lower = program.lower.copy()
    upper = program.upper.copy()
    spread = np.zeros(program.size)
    lower[columns] = upper[columns] = values
    spread[columns] = uncertainty
    _, column, value = program.entries
    noise = program.noise + program.total(np.abs(value) * spread[column])
    return remove_fixed(replace(program, lower=lower, upper=upper, noise=noise))


def remove_fixed(program: Program) -> Program:
    """Move the fixed columns' terms to the sides, and drop the rows that have no terms left.

    Raises ``Infeasible`` if such an empty row is violated by more than its noise.
    """
    fixed = ~program.free[program.entries.column]
    if fixed.any():
        row, column, value = program.entries.where(fixed)
        terms = value * program.lower[column]
        b, residue = exact_totals(row, -terms, program.b, program.residue)
        noise = program.noise + DATA_ROUNDING * totals(row, inexact(terms), program.rows)
        entries = program.entries.where(~fixed)
        program = replace(program, entries=entries, b=b, residue=residue, noise=noise)
    if (empty := program.lengths == 0).any():
        violation = np.where(program.equal, np.abs(program.b), -program.b)
        if (violation > program.noise)[empty].any():
            raise Infeasible
        program = program.keeping(~empty)
    return program


def absorb_singletons(program: Program) -> Program:
    """Turn rows that have only one variable into bounds on that variable.

    A bound cannot carry noise, so an inequality on a continuous variable stays a row if its noise
    is more than ordinary rounding. An equality on a continuous variable fixes it, once no other row
    can be absorbed.
    """
    single = program.lengths == 1
    if not single.any():
        return program
    row, column, value = program.entries.where(single[program.entries.row])
    limit = program.b[row] / value
    integer = program.integer[column]
    equal = program.equal[row]
    rounding = 4 * DATA_ROUNDING * np.abs(limit)
    uncertainty = program.noise[row] / np.abs(value)
    absorbed = integer | (~equal & (uncertainty <= rounding))
    if not absorbed.any():
        defined = np.unique(column[equal], return_index=True)[1]
        columns = column[equal][defined]
        limit = limit[equal][defined]
        uncertainty = uncertainty[equal][defined]
        values = np.clip(limit, program.lower[columns], program.upper[columns])
        # If clipping moved a value too far, ``remove_fixed`` finds the emptied row violated.
        if len(columns):
            program = _fix_defined(program, row[equal][defined], columns, values, uncertainty)
        return program
    uncertainty = uncertainty + rounding
    lower = program.lower.copy()
    upper = program.upper.copy()
    above = absorbed & (equal | (value > 0))
    below = absorbed & (equal | (value < 0))
    np.minimum.at(
        upper, column[above], np.where(integer, np.floor(limit + uncertainty), limit)[above]
    )
    np.maximum.at(
        lower, column[below], np.where(integer, np.ceil(limit - uncertainty), limit)[below] + 0.0
    )
    if (crossed := lower > upper).any():
        if ((lower - upper > 16 * EPS * np.abs(upper)) | program.integer)[crossed].any():
            raise Infeasible
        lower[crossed] = upper[crossed] = np.clip(upper, program.lower, program.upper)[crossed]
    kept = np.ones(program.rows, bool)
    kept[row[absorbed]] = False
    return remove_fixed(replace(program.keeping(kept), lower=lower, upper=upper))


def _fix_defined(
    program: Program, rows: Indices, columns: Indices, values: Array, uncertainty: Array
) -> Program:
    """Fix continuous columns at the values given by ``rows``, their one-variable equalities."""
    noise = program.noise.copy()
    # Reset these rows' noise so that it is not counted twice. ``fix`` adds it back as the
    # uncertainty of their columns.
    noise[rows] = DATA_ROUNDING * np.abs(program.b[rows])
    return fix(replace(program, noise=noise), columns, values, uncertainty)


def tighten_bounds(program: Program) -> Program:
    """Tighten the variables' bounds by propagating them through the rows."""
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
