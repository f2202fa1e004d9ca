"""Variables that an equality defines, replaced by their definitions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import DATA_ROUNDING, exact_totals, inexact, totals
from pyomo_mesp.constraints.program import Entries, Program, entries_of
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS

# One substitution may add this many entries, times those that it removes, or else a few.
_FILL = 3
_FEW = 2000


class Substitution(NamedTuple):
    """``pivots * z[columns] + rest @ z = b + residue``, where ``rest`` has none of the columns."""

    columns: Indices
    pivots: Array
    rest: Entries
    b: Array
    residue: Array

    def restore(self, z: Array) -> None:
        row, column, value = self.rest
        z[self.columns] = (
            exact_totals(row, -value * z[column], self.b, self.residue)[0] / self.pivots
        )


def substitute(program: Program) -> tuple[Program, Substitution] | None:
    """The program without some defined variables, or None if it has none."""
    if not (program.equal.any() and len(picks := _choose(program))):
        return None
    row, column, value = program.entries
    columns = column[picks]
    pivots = value[picks]
    defining = np.zeros(program.rows, bool)
    gone = np.zeros(program.size, bool)
    defining[row[picks]] = gone[columns] = True
    definitions = program.keeping(defining)
    rest = definitions.entries.where(~gone[definitions.entries.column])
    record = Substitution(columns, pivots, rest, definitions.b, definitions.residue)

    others = _with_bounds_as_rows(program.keeping(~defining), columns)
    R = rest.matrix(len(columns), program.size)
    factors = entries_of(others.A[:, columns])
    factors = factors._replace(value=factors.value / pivots[factors.column])
    F = factors.matrix(others.rows, len(columns))
    stays = others.entries.where(~gone[others.entries.column]).matrix(others.rows, program.size)
    entries, error = _difference(stays, F, R, np.maximum(-program.lower, program.upper))
    moved = factors.value * definitions.b[factors.column]
    b, residue = exact_totals(factors.row, -moved, others.b, others.residue)
    error += abs(F) @ (definitions.noise + np.abs(definitions.residue))
    error += DATA_ROUNDING * totals(factors.row, inexact(moved), others.rows)
    worth = program.gain[columns] / pivots
    reduced = replace(
        others,
        entries=entries,
        b=b,
        residue=residue,
        noise=others.noise + error,
        lower=np.where(gone, 0.0, program.lower),
        upper=np.where(gone, 0.0, program.upper),
        gain=np.where(gone, 0.0, program.gain) - R.T @ worth,
        offset=program.offset + float(worth @ definitions.b),
    )
    return reduced, record


def _choose(program: Program) -> Indices:
    """Entries to pivot on, in row order. No chosen row has another chosen column."""
    row, column, value = program.entries
    counts = np.bincount(column, minlength=program.size)[column]
    length = program.lengths[row]
    soft = ~program.integer & ~program.held
    unbounded = (program.lower == -np.inf) & (program.upper == np.inf)
    # A flow or an assignment is better left as it is: its bounds would become dense rows.
    lone = soft[column] & (counts == 1)
    defined = (program.total(soft[column]) == 1)[row] | (lone & (program.total(lone) == 1)[row])
    defined |= length == 2
    possible = soft[column] & (defined | unbounded[column])
    # A general integer that totals whole terms is whole of itself.
    whole = program.integer[column] & (value == np.rint(value))
    integral = (program.total(~whole) == 0) & (program.b == np.rint(program.b))
    general = program.integer & ~program.binary & ~program.held
    possible |= general[column] & integral[row] & (np.abs(value) == 1)
    possible &= program.equal[row] & program.free[column] & (length > 1)
    possible &= (length - 1) * (counts - 1) <= np.maximum(_FILL * (length + counts), _FEW)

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
    sides = np.concatenate((program.upper[columns], -program.lower[columns]))
    finite = np.isfinite(sides)
    signs = np.repeat([1.0, -1.0], len(columns))[finite]
    entries = Entries(np.arange(len(signs)), np.tile(columns, 2)[finite], signs)
    return program.adding(entries, sides[finite], DATA_ROUNDING * inexact(sides[finite]))


def _difference(
    A: sparse.csr_array, F: sparse.csr_array, R: sparse.csr_array, reach: Array
) -> tuple[Entries, Array]:
    """``A - F R`` without what cancels to rounding, and what the cancelling may cost each row."""
    row, column, size = entries_of(sparse.csr_array(abs(A) + abs(F) @ abs(R)))
    value = (A - F @ R)[row, column] if len(row) else size
    lost = np.where(
        (np.abs(value) < size / 4) & np.isfinite(reach[column]), size * reach[column], 0
    )
    kept = np.abs(value) > 4 * EPS * size
    return Entries(row, column, value).where(kept), 4 * EPS * totals(row, lost, A.shape[0])
