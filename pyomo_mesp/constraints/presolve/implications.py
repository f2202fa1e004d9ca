"""Rows that follow from opening variables: binaries without which other variables are zero."""

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import totals
from pyomo_mesp.constraints.program import Entries, Program, entries_of
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.rounding import EPS

_MOST_SUPPORTS = 8


def _openings(program: Program) -> tuple[Mask, Indices, Array]:
    """The entries y of rows ``sum(a y) <= M * binary`` with y >= 0; the binary; and y's most."""
    row, column, value = program.entries
    opener = program.binary[column] & (value < 0)
    opened = (program.lower[column] == 0) & (value > 0)
    plain = (program.total(opener) == 1) & (program.total(opened) == program.lengths - 1)
    opened &= (plain & (program.b == 0) & (program.noise == 0))[row] & ~program.binary[column]
    switch = program.total(opener * column).astype(np.intp)[row]
    most = np.minimum(program.total(opener * -value)[row] / value, program.upper[column])
    return opened, switch, most * (1.0 + 4 * EPS * (most != np.rint(most)))


def disaggregate(program: Program) -> Program:
    """Give each variable of a shared big-M row its own ``y <= upper * binary``."""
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
    """Restate rows in integers alone, with each continuous variable at the most that it is given.

    So a flow's balance says that a chosen site has a chosen neighbour.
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
    soft = ~rows.integer[column]
    gated = soft & (value < 0) & (last[column] >= 0)
    # A binary that is in the row already would only cancel itself.
    own = np.isin(row * rows.size + switch[first[column]], row * rows.size + column)
    gate = np.where(own, last[column], first[column])
    ends = np.where(value > 0, rows.lower[column], rows.upper[column])
    constant = np.where(soft & ~gated, value * ends, 0.0)
    b = rows.b - rows.total(constant)
    wanted = (rows.total(gated) > 0) & np.isfinite(b)
    if not wanted.any():
        return program
    kept = wanted[row] & (gated | ~soft)
    places = (np.cumsum(wanted) - 1)[row[kept]], np.where(gated, switch[gate], column)[kept]
    values = np.where(gated, value * most[gate], value)[kept]
    matrix = sparse.csr_array((values, places), shape=(wanted.sum(), rows.size))
    matrix.eliminate_zeros()
    size = rows.total(np.abs(constant))[wanted] + totals(places[0], np.abs(values), wanted.sum())
    noise = rows.noise[wanted] + (4 + rows.lengths[wanted]) * EPS * size
    return program.adding(entries_of(matrix), b[wanted], noise)


def supports(program: Program, z: Array) -> Program:
    """For rows ``sum(a x) <= sum(M x')`` in binaries, add ``x <= sum(x')`` for x that z favours."""
    row, column, value = program.entries
    binary = (program.total(~program.binary[column]) == 0) & ~program.equal
    needy = binary[row] & (value > np.maximum(program.b + program.noise, 0.0)[row] + 1e-9)
    needy &= z[column] > program.total(np.where(value < 0, z[column], 0.0))[row] + 0.01
    picks = needy.nonzero()[0]
    picks = picks[np.argsort(-z[column[picks]], kind="stable")[:_MOST_SUPPORTS]]
    if not len(picks):
        return program
    helpers = Entries(row, column, -np.ones(len(row))).where(value < 0)
    own = Entries(np.arange(len(picks)), column[picks], np.ones(len(picks)))
    A = helpers.matrix(program.rows, program.size)[row[picks]] + own.matrix(
        len(picks), program.size
    )
    return program.adding(entries_of(A), np.zeros(len(picks)))
