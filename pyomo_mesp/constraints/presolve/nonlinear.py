"""Nonlinear rows and switches that the bounds have made simpler."""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.nonlinear import cones, folding, roots
from pyomo_mesp.constraints.presolve.cleanup import fix
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.constraints.propagation import Infeasible

# Roots that lie this close together, relative to their size, are one.
_ONE_ROOT = 1e-10


def linearise(program: Program) -> Program:
    """Move to the linear rows each nonlinear one that is linear in the columns still free."""
    kept = []
    free = program.free
    for row in program.nonlinear:
        if not row.possible(program.lower, program.upper):
            raise Infeasible
        if (linear := row.linear_in(program.lower, free)) is None:
            kept.append(row)
            continue
        columns = linear.a.nonzero()[0]
        sides = [(1.0, linear.high)] + [(-1.0, -linear.low)] * (linear.low != linear.high)
        for sign, side in sides:
            if side < np.inf:
                entries = Entries(
                    np.zeros(len(columns), np.intp), columns, sign * linear.a[columns]
                )
                program = program.adding(entries, np.array([side]), linear.noise, len(sides) == 1)
    return program if len(kept) == len(program.nonlinear) else replace(program, nonlinear=(*kept,))


def isolate_roots(program: Program) -> Program:
    """Solve each nonlinear equality that has one continuous variable left."""
    for row in program.nonlinear:
        left = [j for j in row.columns if program.lower[j] < program.upper[j]]
        if row.low != row.high or len(left) != 1 or program.integer[j := left[0]]:
            continue
        if (span := roots.enclose(row, j, program.lower, program.upper)) is None:
            raise Infeasible
        low, high = span
        if high - low <= _ONE_ROOT * min(abs(low), abs(high)) + 1e-100:
            middle = 0.0 if low <= 0 <= high else (low + high) / 2
            others = tuple(other for other in program.nonlinear if other is not row)
            play = np.array([(high - low) / 2])
            return fix(replace(program, nonlinear=others), np.array([j]), np.array([middle]), play)
        if high - low < 0.9 * (program.upper[j] - program.lower[j]):
            lower = program.lower.copy()
            upper = program.upper.copy()
            lower[j], upper[j] = span
            program = replace(program, lower=lower, upper=upper)
    return program


def fold_fixed(program: Program) -> Program:
    """Put the values of the fixed columns into the rows, which may then show a convex shape."""
    free = program.free
    rows = tuple(folding.folded(row, program.lower, free) for row in program.nonlinear)
    return replace(program, nonlinear=rows) if rows != program.nonlinear else program


def take_roots(program: Program) -> Program:
    """Write each squared cone as a norm, which is convex and so has tight cuts."""
    rows = tuple(cones.as_norm(row, program.lower, program.upper) for row in program.nonlinear)
    return replace(program, nonlinear=rows) if rows != program.nonlinear else program


def apply_switches(program: Program) -> Program:
    """Act on the switches that are decided, and write those of bounded variables as rows."""
    y, on = program.switches.T
    lower = program.lower.copy()
    upper = program.upper.copy()
    lower[on[(lower[y] > 0) | (upper[y] < 0)]] = 1.0
    off = y[upper[on] == 0]
    if (lower > upper).any():
        raise Infeasible
    lower[off] = upper[off] = 0.0
    bounded = np.isfinite(lower[y]) & np.isfinite(upper[y])
    if (left := ~bounded & (lower[on] < upper[on])).all():
        return program
    y = np.tile(y[bounded], 2)
    on = np.tile(on[bounded], 2)
    signs = np.repeat([1.0, -1.0], len(y) // 2)
    ends = np.maximum(np.where(signs > 0, upper[y], -lower[y]), 0.0)
    count = np.count_nonzero(ends)
    entries = Entries(
        np.repeat(np.arange(count), 2),
        np.column_stack((y, on))[ends > 0].ravel(),
        np.column_stack((signs, -ends))[ends > 0].ravel(),
    )
    program = replace(program, lower=lower, upper=upper, switches=program.switches[left])
    return program.adding(entries, np.zeros(count))
