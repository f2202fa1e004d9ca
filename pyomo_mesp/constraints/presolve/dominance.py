"""Variables that the objective pushes one way until a row stops them.

These steps drop feasible values of y, but never the best for any subset. They leave x alone.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.arithmetic import totals
from pyomo_mesp.constraints.presolve.cleanup import fix
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.propagation import activity, cap, room, subset_ends
from pyomo_mesp.support.arrays import Array, Mask


def settle(program: Program) -> Program:
    for sign in (1.0, -1.0):
        falling = program.free & ~program.held & (sign * program.gain <= 0)
        falling[program.entries.column[program.equal[program.entries.row]]] = False
        if falling.any():
            program = _push(program, falling, sign)
    return program


def _push(program: Program, falling: Mask, sign: float) -> Program:
    """For each column whose ``sign * y`` would rather be small."""
    row, column, value = program.entries
    floor, top = (program.lower, program.upper) if sign > 0 else (-program.upper, -program.lower)
    blocking = falling[column] & (sign * value < 0)

    def highest(values: Array) -> Array:
        found = np.full(program.size, -np.inf)
        np.maximum.at(found, column[blocking], values[blocking])
        return found

    # The value from which a row holds whatever the other variables are, and how sure that is.
    most = activity(program, subset_ends(program, 1.0, program.lower, program.upper))
    enough = np.nan_to_num(room(program, most) / (sign * value), nan=np.inf, posinf=np.inf)
    alone = program.lengths[row] == 1
    enough[alone] = (program.b[row] / (sign * value))[alone]
    play = most.error[row] / np.abs(value)

    # With no other variable in its way, a column's best value is known.
    target = np.maximum(highest(enough), floor)
    known = falling & np.isfinite(target) & (target <= top) & ~(highest(1.0 - alone) > 0)
    known &= ~program.integer | (target == floor)
    if known.any():
        spread = np.maximum(highest(program.noise[row] / np.abs(value)), 0.0)
        columns = known.nonzero()[0]
        return fix(program, columns, sign * target[known] + 0.0, (spread * (target > floor))[known])

    limit = np.where(falling, np.maximum(highest(enough + play), floor), np.inf)
    top = top.copy()
    if cap(top, np.where(program.integer, np.ceil(limit), limit), floor, program.integer):
        return replace(program, upper=top) if sign > 0 else replace(program, lower=0.0 - top)

    # If one row always stops it before its bound does, that row is an equality.
    least = activity(program, subset_ends(program, -1.0, program.lower, program.upper))
    needed = room(program, least) / (sign * value)
    pushed = ~program.integer & (program.gain != 0) & (totals(column, blocking, program.size) == 1)
    tight = blocking & pushed[column] & ~alone
    tight &= (floor[column] == -np.inf) | (needed >= floor[column])
    if not tight.any():
        return program
    return replace(program, equal=program.equal | (program.total(tight) > 0))
