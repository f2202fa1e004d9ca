"""Coefficients and sides that integer variables let us tighten (Savelsbergh, 1994)."""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.arithmetic import DATA_ROUNDING, exact_totals, inexact
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.propagation import Infeasible, box_ends, subset_ends
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.rounding import EPS


def clip(program: Program) -> Program:
    """Cut each integer's coefficient down to the most by which its row can be violated.

    One step away from its worst bound, such a variable makes the row redundant either way. Rows
    that cannot be violated at all are dropped.
    """
    if program.equal.all():
        return program
    x = np.arange(program.size) < program.n
    # When an x leaves, another takes its place, so only the others may count on there being s.
    for ends, columns in ((subset_ends, program.integer & ~x), (box_ends, x)):
        program = _clip(program, ends(program, 1.0, program.lower, program.upper), columns)
        if not program.free[x].any():
            break
    return program


def _clip(program: Program, ends: Array, columns: Mask) -> Program:
    row, column, value = program.entries
    bounded = ~program.equal & (program.total(np.isinf(ends)) == 0)
    ends = np.where(bounded[row], ends, 0.0)
    terms = value * ends
    worst = exact_totals(row, terms, -program.b, -program.residue)[0]
    fuzz = program.total(inexact(terms))
    redundant = bounded & (worst <= program.noise + DATA_ROUNDING * fuzz)
    # Shaving off a sliver gains nothing, and could go on for ever.
    large = (bounded & ~redundant)[row] & columns[column] & (np.abs(value) > 1.001 * worst[row])
    if large.any():
        clipped = np.where(large, np.copysign(worst[row], value), value)
        changed = program.total(large) > 0
        b, residue = exact_totals(row, clipped * ends, -worst)
        error = (16 + program.lengths) * EPS * fuzz + DATA_ROUNDING * inexact(worst)
        program = replace(
            program,
            entries=program.entries._replace(value=clipped),
            b=np.where(changed, b, program.b),
            residue=np.where(changed, residue, program.residue),
            noise=program.noise + changed * error,
        )
    return program.keeping(~redundant) if redundant.any() else program


def round_sides(program: Program) -> Program:
    """A row of whole terms can only reach multiples of its coefficients' common divisor."""
    row, column, value = program.entries
    whole = program.integer[column] & (value == np.rint(value)) & (np.abs(value) < 2.0**53)
    rows = (program.total(~whole) == 0) & (program.lengths > 0) & (np.abs(program.b) < 2.0**45)
    if not rows.any():
        return program
    starts = np.searchsorted(row[rows[row]], rows.nonzero()[0])
    divisor = np.gcd.reduceat(np.abs(value[rows[row]]).astype(np.int64), starts)
    old = program.b[rows]
    play = program.noise[rows] + (16 + program.lengths[rows]) * EPS * inexact(old)
    new = divisor * np.floor((old + play) / divisor)
    if (program.equal[rows] & (new < old - play)).any():
        raise Infeasible
    # Noise as wide as a step leaves it open which multiple an equality means.
    new = np.where(play < divisor / 2, new, old)
    if (new == old).all():
        return program
    b = program.b.copy()
    residue = program.residue.copy()
    noise = program.noise.copy()
    b[rows] = new
    residue[b != program.b] = noise[b != program.b] = 0.0
    return replace(program, b=b, residue=residue, noise=noise)
