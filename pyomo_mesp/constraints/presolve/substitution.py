"""A presolve step that eliminates variables by substituting the equalities that define them.

z is the vector of all the variables (columns), and a *row* is a linear constraint. An *entry* is a
nonzero coefficient. A *pivot* is the entry of an eliminated column in the equality that defines it.
A ``Program`` holds a model's constraints, its variables' bounds and its linear objective terms.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import DATA_ROUNDING, exact_totals, inexact, totals
from pyomo_mesp.constraints.program import Entries, Program, entries_of
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS


class SubstitutionParams:
    """The limits on fill-in, which is the new entries that eliminating one column creates.

    Attributes:
        fill_ratio: The fill-in may be this many times the number of entries in the pivot's row and
            column.
        small_fill: Fill-in of up to this many entries is allowed regardless of that ratio.
    """

    fill_ratio = 3
    small_fill = 2000


class Substitution(NamedTuple):
    """The equalities ``pivots * z[columns] + rest @ z = b + residue`` that define some columns.

    The matrix ``rest`` has no entry in those columns. ``residue`` is the rounding error of b.
    """

    columns: Indices
    pivots: Array
    rest: Entries
    b: Array
    residue: Array

    def restore(self, z: Array) -> None:
        """Compute the eliminated entries of z from its other entries, in place."""
        row, column, value = self.rest
        z[self.columns] = (
            exact_totals(row, -value * z[column], self.b, self.residue)[0] / self.pivots
        )


def substitute(program: Program) -> tuple[Program, Substitution] | None:
    """Eliminate a batch of columns that equalities define.

    Returns the reduced program and the record of the substitution, or None if no column qualifies.
    """
    if not (program.equal.any() and len(picks := _choose(program))):
        return None
    row, column, value = program.entries
    columns = column[picks]
    pivots = value[picks]
    defining = np.zeros(program.rows, bool)
    eliminated = np.zeros(program.size, bool)
    defining[row[picks]] = eliminated[columns] = True
    definitions = program.keeping(defining)
    rest = definitions.entries.where(~eliminated[definitions.entries.column])
    record = Substitution(columns, pivots, rest, definitions.b, definitions.residue)

    others = _with_bounds_as_rows(program.keeping(~defining), columns)
    R = rest.matrix(len(columns), program.size)
    factors = entries_of(others.A[:, columns])
    factors = factors._replace(value=factors.value / pivots[factors.column])
    F = factors.matrix(others.rows, len(columns))
    remaining = others.entries.where(~eliminated[others.entries.column]).matrix(
        others.rows, program.size
    )
    entries, error = _difference(remaining, F, R, np.maximum(-program.lower, program.upper))
    moved = factors.value * definitions.b[factors.column]
    b, residue = exact_totals(factors.row, -moved, others.b, others.residue)
    error += abs(F) @ (definitions.noise + np.abs(definitions.residue))
    error += DATA_ROUNDING * totals(factors.row, inexact(moved), others.rows)
    gain_per_pivot = program.gain[columns] / pivots
    reduced = replace(
        others,
        entries=entries,
        b=b,
        residue=residue,
        noise=others.noise + error,
        lower=np.where(eliminated, 0.0, program.lower),
        upper=np.where(eliminated, 0.0, program.upper),
        gain=np.where(eliminated, 0.0, program.gain) - R.T @ gain_per_pivot,
        offset=program.offset + float(gain_per_pivot @ definitions.b),
    )
    return reduced, record


def _choose(program: Program) -> Indices:
    """The positions of the entries to pivot on, in row order.

    No pivot's row contains the column of another pivot, so all can be substituted at once.
    """
    row, column, value = program.entries
    counts = np.bincount(column, minlength=program.size)[column]
    length = program.lengths[row]
    continuous = ~program.integer & ~program.held
    unbounded = (program.lower == -np.inf) & (program.upper == np.inf)
    # Eliminate a bounded continuous column only if the row is plainly its definition. In a flow or
    # assignment model, the bounds of eliminated columns would become dense rows.
    lone = continuous[column] & (counts == 1)
    defined = (program.total(continuous[column]) == 1)[row] | (
        lone & (program.total(lone) == 1)[row]
    )
    defined |= length == 2
    possible = continuous[column] & (defined | unbounded[column])
    # A non-binary integer can be eliminated if the equality makes it whole automatically: its
    # coefficient is 1 or -1, and all the other terms and the right-hand side are whole.
    whole = program.integer[column] & (value == np.rint(value))
    integral = (program.total(~whole) == 0) & (program.b == np.rint(program.b))
    general = program.integer & ~program.binary & ~program.held
    possible |= general[column] & integral[row] & (np.abs(value) == 1)
    possible &= program.equal[row] & program.free[column] & (length > 1)
    possible &= (length - 1) * (counts - 1) <= np.maximum(
        SubstitutionParams.fill_ratio * (length + counts), SubstitutionParams.small_fill
    )

    starts = np.searchsorted(row, np.arange(program.rows + 1))
    chosen = np.zeros(program.size, bool)
    used = np.zeros(program.size, bool)
    picks = []
    candidates = possible.nonzero()[0]
    for k in candidates[np.argsort((length * counts)[candidates], kind="stable")]:
        if not used[column[k]]:
            members = column[starts[row[k]] : starts[row[k] + 1]]
            if not chosen[members].any():
                chosen[column[k]] = used[members] = True
                picks.append(k)
    return np.sort(np.array(picks, np.intp))


def _with_bounds_as_rows(program: Program, columns: Indices) -> Program:
    """The program with the finite bounds of these columns added as rows."""
    sides = np.concatenate((program.upper[columns], -program.lower[columns]))
    finite = np.isfinite(sides)
    signs = np.repeat([1.0, -1.0], len(columns))[finite]
    entries = Entries(np.arange(len(signs)), np.tile(columns, 2)[finite], signs)
    return program.adding(entries, sides[finite], DATA_ROUNDING * inexact(sides[finite]))


def _difference(
    A: sparse.csr_array, F: sparse.csr_array, R: sparse.csr_array, reach: Array
) -> tuple[Entries, Array]:
    """Compute ``A - F R``, dropping the entries that cancel to within rounding error.

    ``reach`` is the largest absolute value of each variable. Returns the entries, and for each row
    an allowance for the error that cancellation may cause in its left side.
    """
    row, column, size = entries_of(sparse.csr_array(abs(A) + abs(F) @ abs(R)))
    value = (A - F @ R)[row, column] if len(row) else size
    lost = np.where(
        (np.abs(value) < size / 4) & np.isfinite(reach[column]), size * reach[column], 0
    )
    kept = np.abs(value) > 4 * EPS * size
    return Entries(row, column, value).where(kept), 4 * EPS * totals(row, lost, A.shape[0])
