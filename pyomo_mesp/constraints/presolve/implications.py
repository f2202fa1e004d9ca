"""Presolve steps that add valid inequalities implied by big-M constraints.

A *row* is a linear constraint, and an *entry* is one of its nonzero coefficients. In a row
``sum(a y) <= M * binary`` with a > 0 and y >= 0, the binary *opens* the variables y: they are all
zero unless it is 1.
"""

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import totals
from pyomo_mesp.constraints.program import Entries, Program, entries_of
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.rounding import EPS


class ImplicationParams:
    """The limit on the rows that are added.

    Attributes:
        most_supports: The most rows that one call of ``supports`` adds.
    """

    most_supports = 8


def _openings(program: Program) -> tuple[Mask, Indices, Array]:
    """Find the non-binary variables y that a binary opens.

    Returns:
        Three arrays with one item for each entry: whether it is such a y, the column of the binary
        that opens it, and the upper bound on y when that binary is 1.
    """
    row, column, value = program.entries
    opener = program.binary[column] & (value < 0)
    opened = (program.lower[column] == 0) & (value > 0)
    plain = (program.total(opener) == 1) & (program.total(opened) == program.lengths - 1)
    opened &= (plain & (program.b == 0) & (program.noise == 0))[row] & ~program.binary[column]
    switch = program.total(opener * column).astype(np.intp)[row]
    most = np.minimum(program.total(opener * -value)[row] / value, program.upper[column])
    return opened, switch, most * (1.0 + 4 * EPS * (most != np.rint(most)))


def disaggregate(program: Program) -> Program:
    """Add ``y <= upper * binary`` for each y that shares a big-M row, where that is tighter."""
    row, column, value = program.entries
    opened, switch, most = _openings(program)
    capacity = program.total(np.minimum(value, 0.0))[row] / -value
    opened &= (program.lengths[row] > 2) & (most < 0.9 * capacity)
    if not (count := int(opened.sum())):
        return program
    entries = Entries(
        np.repeat(np.arange(count), 2),
        np.column_stack((column, switch))[opened].ravel(),
        np.column_stack((np.ones(len(row)), -most))[opened].ravel(),
    )
    return program.adding(entries, np.zeros(count))


def project(program: Program) -> Program:
    """Add a relaxed copy, in integer variables only, of each row that an opened y can loosen.

    A continuous y with a negative coefficient is replaced by ``upper * binary`` if a binary opens
    it. Any other continuous variable is set to the bound that makes the row easiest to meet. For
    example, in a model of connectivity by flows, the flow balance becomes "a chosen site has a
    chosen neighbour".
    """
    opened, switch, most = _openings(program)
    if not opened.any():
        return program
    targets = program.entries.column[opened]
    switch = switch[opened]
    most = most[opened]
    first = np.full(program.size, len(targets) - 1)
    last = np.full(program.size, -1)
    np.minimum.at(first, targets, np.arange(len(targets)))
    np.maximum.at(last, targets, np.arange(len(targets)))

    rows = program.one_sided
    row, column, value = rows.entries
    continuous = ~rows.integer[column]
    gated = continuous & (value < 0) & (last[column] >= 0)
    # If several binaries open y, use the first, or the last if the first is already in this row. A
    # binary that is in the row would only cancel its own term.
    in_row = np.isin(row * rows.size + switch[first[column]], row * rows.size + column)
    gate = np.where(in_row, last[column], first[column])
    ends = np.where(value > 0, rows.lower[column], rows.upper[column])
    constant = np.where(continuous & ~gated, value * ends, 0.0)
    b = rows.b - rows.total(constant)
    wanted = (rows.total(gated) > 0) & np.isfinite(b)
    if not wanted.any():
        return program
    kept = wanted[row] & (gated | ~continuous)
    places = (np.cumsum(wanted) - 1)[row[kept]], np.where(gated, switch[gate], column)[kept]
    values = np.where(gated, value * most[gate], value)[kept]
    matrix = sparse.csr_array((values, places), shape=(wanted.sum(), rows.size))
    matrix.eliminate_zeros()
    size = rows.total(np.abs(constant))[wanted] + totals(places[0], np.abs(values), wanted.sum())
    noise = rows.noise[wanted] + (4 + rows.lengths[wanted]) * EPS * size
    return program.adding(entries_of(matrix), b[wanted], noise)


def supports(program: Program, z: Array) -> Program:
    """Add cuts ``x <= sum(x')`` that the point z violates, from rows that have only binaries.

    In a row ``sum(a x) - sum(M x') <= b``, an x whose coefficient exceeds both b and 0 can be 1
    only if some x' is 1.
    """
    row, column, value = program.entries
    binary = (program.total(~program.binary[column]) == 0) & ~program.equal
    needs_support = binary[row] & (value > np.maximum(program.b + program.noise, 0.0)[row] + 1e-9)
    needs_support &= z[column] > program.total(np.where(value < 0, z[column], 0.0))[row] + 0.01
    picks = needs_support.nonzero()[0]
    picks = picks[np.argsort(-z[column[picks]], kind="stable")[: ImplicationParams.most_supports]]
    if not len(picks):
        return program
    supporters = Entries(row, column, -np.ones(len(row))).where(value < 0)
    supported = Entries(np.arange(len(picks)), column[picks], np.ones(len(picks)))
    A = supporters.matrix(program.rows, program.size)[row[picks]] + supported.matrix(
        len(picks), program.size
    )
    return program.adding(entries_of(A), np.zeros(len(picks)))
