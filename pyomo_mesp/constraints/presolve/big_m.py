"""Presolve steps that use integrality to tighten coefficients and right-hand sides.

The methods are those of Savelsbergh (1994). A *row* is a linear constraint, and an *entry* is one
of its nonzero coefficients. x is the n binary choices, of which exactly s are 1. A row's *noise* is
how far its right-hand side may be off because of rounding.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.arithmetic import DATA_ROUNDING, exact_totals, inexact
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.propagation import Infeasible, box_ends, subset_ends
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.rounding import EPS


def clip(program: Program) -> Program:
    """Reduce each integer's coefficient to the largest amount by which its row can be violated.

    This shrinks big Ms, in the inequalities whose violation is bounded. The right-hand side is
    adjusted so that the same integer points are feasible: once such a variable is one step from its
    worst bound, the row holds with either coefficient. Rows that can never be violated are dropped.
    """
    if program.equal.all():
        return program
    x = np.arange(program.size) < program.n
    # The largest violation may use ``sum(x) == s`` only when clipping variables other than x. An x
    # cannot change on its own under that rule, because another x must take its place.
    for ends, columns in ((subset_ends, program.integer & ~x), (box_ends, x)):
        program = _clip(program, ends(program, 1.0, program.lower, program.upper), columns)
        if not program.free[x].any():
            break
    return program


def _clip(program: Program, ends: Array, columns: Mask) -> Program:
    """Clip the coefficients of the masked columns, and drop the redundant rows.

    ``ends`` gives, for each entry, the value of its variable at which the row is most violated.
    """
    row, column, value = program.entries
    bounded = ~program.equal & (program.total(np.isinf(ends)) == 0)
    ends = np.where(bounded[row], ends, 0.0)
    terms = value * ends
    worst = exact_totals(row, terms, -program.b, -program.residue)[0]
    inexact_size = program.total(inexact(terms))
    redundant = bounded & (worst <= program.noise + DATA_ROUNDING * inexact_size)
    # Skip reductions of under 0.1%, which gain little and could repeat without end.
    large = (bounded & ~redundant)[row] & columns[column] & (np.abs(value) > 1.001 * worst[row])
    if large.any():
        clipped = np.where(large, np.copysign(worst[row], value), value)
        changed = program.total(large) > 0
        b, residue = exact_totals(row, clipped * ends, -worst)
        error = (16 + program.lengths) * EPS * inexact_size + DATA_ROUNDING * inexact(worst)
        program = replace(
            program,
            entries=program.entries._replace(value=clipped),
            b=np.where(changed, b, program.b),
            residue=np.where(changed, residue, program.residue),
            noise=program.noise + changed * error,
        )
    return program.keeping(~redundant) if redundant.any() else program


def round_sides(program: Program) -> Program:
    """Round down the right-hand side of each row whose variables and coefficients are integers.

    Such a row's left side is always a multiple of the greatest common divisor of its coefficients.
    Raises ``Infeasible`` if an equality asks for a value that is not such a multiple.
    """
    row, column, value = program.entries
    whole = program.integer[column] & (value == np.rint(value)) & (np.abs(value) < 2.0**53)
    rows = (program.total(~whole) == 0) & (program.lengths > 0) & (np.abs(program.b) < 2.0**45)
    if not rows.any():
        return program
    starts = np.searchsorted(row[rows[row]], rows.nonzero()[0])
    divisor = np.gcd.reduceat(np.abs(value[rows[row]]).astype(np.int64), starts)
    old = program.b[rows]
    tolerance = program.noise[rows] + (16 + program.lengths[rows]) * EPS * inexact(old)
    new = divisor * np.floor((old + tolerance) / divisor)
    if (program.equal[rows] & (new < old - tolerance)).any():
        raise Infeasible
    # Leave the row alone if its tolerance is half the divisor or more. The intended multiple is
    # then ambiguous.
    new = np.where(tolerance < divisor / 2, new, old)
    if (new == old).all():
        return program
    b = program.b.copy()
    residue = program.residue.copy()
    noise = program.noise.copy()
    b[rows] = new
    residue[b != program.b] = noise[b != program.b] = 0.0
    return replace(program, b=b, residue=residue, noise=noise)
