"""A presolve step (dual fixing) for variables that the objective prefers to move in one direction.

Such a variable y moves until its bound or a linear constraint (row) stops it. The step may remove
feasible values of y, but it keeps an optimal one for every subset. It never changes the binary
choices x, which define the subset.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.arithmetic import totals
from pyomo_mesp.constraints.presolve.cleanup import fix
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.propagation import activity, cap, subset_ends, term_limits
from pyomo_mesp.support.arrays import Array, Mask


def settle(program: Program) -> Program:
    """Fix or bound the variables that can be decreased, or increased, at no loss in the objective.

    Variables in equalities, and those that presolve must keep, are left alone.
    """
    for sign in (1.0, -1.0):
        candidates = program.free & ~program.held & (sign * program.gain <= 0)
        candidates[program.entries.column[program.equal[program.entries.row]]] = False
        if candidates.any():
            program = _push_down(program, candidates, sign)
    return program


def _push_down(program: Program, candidates: Mask, sign: float) -> Program:
    """Apply the first possible reduction to the candidates, for which a small ``sign * y`` is best.

    The reductions are to fix variables, to tighten their bounds, and to turn inequalities into
    equalities. A row *blocks* a candidate if decreasing ``sign * y`` can violate it.
    """
    row, column, value = program.entries
    floor, top = (program.lower, program.upper) if sign > 0 else (-program.upper, -program.lower)
    blocking = candidates[column] & (sign * value < 0)

    def highest(values: Array) -> Array:
        """For each column, the greatest of these values over its entries in blocking rows."""
        greatest = np.full(program.size, -np.inf)
        np.maximum.at(greatest, column[blocking], values[blocking])
        return greatest

    # For each entry, ``enough`` is the ``sign * y`` above which its row holds for all values of the
    # other variables, and ``error`` bounds the rounding in that value.
    most = activity(program, subset_ends(program, 1.0, program.lower, program.upper))
    enough = np.nan_to_num(term_limits(program, most) / (sign * value), nan=np.inf, posinf=np.inf)
    alone = program.lengths[row] == 1
    enough[alone] = (program.b[row] / (sign * value))[alone]
    error = most.error[row] / np.abs(value)

    # If every row that blocks a column has no other variable, the column's best value is known.
    target = np.maximum(highest(enough), floor)
    known = candidates & np.isfinite(target) & (target <= top) & ~(highest(1.0 - alone) > 0)
    known &= ~program.integer | (target == floor)
    if known.any():
        spread = np.maximum(highest(program.noise[row] / np.abs(value)), 0.0)
        columns = known.nonzero()[0]
        return fix(program, columns, sign * target[known] + 0.0, (spread * (target > floor))[known])

    # No candidate needs to exceed the value at which all its blocking rows are sure to hold.
    limit = np.where(candidates, np.maximum(highest(enough + error), floor), np.inf)
    top = top.copy()
    if cap(top, np.where(program.integer, np.ceil(limit), limit), floor, program.integer):
        return replace(program, upper=top) if sign > 0 else replace(program, lower=0.0 - top)

    # Suppose that the objective strictly pushes a continuous column, and that its only blocking row
    # always stops it before its bound does. Then that row is tight, so make it an equality.
    least = activity(program, subset_ends(program, -1.0, program.lower, program.upper))
    needed = term_limits(program, least) / (sign * value)
    pushed = ~program.integer & (program.gain != 0) & (totals(column, blocking, program.size) == 1)
    tight = blocking & pushed[column] & ~alone
    tight &= (floor[column] == -np.inf) | (needed >= floor[column])
    if not tight.any():
        return program
    return replace(program, equal=program.equal | (program.total(tight) > 0))
