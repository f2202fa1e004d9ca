"""Presolve steps that simplify nonlinear constraints and switches by using the variables' bounds.

A *row* is a constraint. A *column* is a variable, and it is *free* if its bounds differ. A *switch*
is a pair of columns (y, on), with the rule that y is 0 unless the binary ``on`` is 1.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.nonlinear import cones, folding, roots
from pyomo_mesp.constraints.presolve.cleanup import fix
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.constraints.propagation import Infeasible


class RootParams:
    """The tolerance for solving a nonlinear equality in one variable.

    Attributes:
        single_root_width: An interval that contains all the roots counts as a single root if its
            width, relative to its ends, is at most this.
    """

    single_root_width = 1e-10


def linearise(program: Program) -> Program:
    """Turn into linear rows the nonlinear rows that are linear in the free columns."""
    kept = []
    free = program.free
    for row in program.nonlinear:
        if not row.possible(program.lower, program.upper):
            raise Infeasible
        if (linear := row.linear_in(program.lower, free)) is None:
            kept.append(row)
            continue
        columns = linear.a.nonzero()[0]
        sides = [(1.0, linear.high)]
        if linear.low != linear.high:
            sides.append((-1.0, -linear.low))
        for sign, side in sides:
            if side < np.inf:
                entries = Entries(
                    np.zeros(len(columns), np.intp), columns, sign * linear.a[columns]
                )
                program = program.adding(entries, np.array([side]), linear.noise, len(sides) == 1)
    return program if len(kept) == len(program.nonlinear) else replace(program, nonlinear=(*kept,))


def isolate_roots(program: Program) -> Program:
    """Narrow the bounds of a continuous variable that is the only free one in a nonlinear equality.

    If the equality has a single root, the variable is fixed there and the equality is dropped.
    """
    for row in program.nonlinear:
        unfixed = [j for j in row.columns if program.lower[j] < program.upper[j]]
        if row.low != row.high or len(unfixed) != 1:
            continue
        j = unfixed[0]
        if program.integer[j]:
            continue
        if (span := roots.enclose(row, j, program.lower, program.upper)) is None:
            raise Infeasible
        low, high = span
        if high - low <= RootParams.single_root_width * min(abs(low), abs(high)) + 1e-100:
            middle = 0.0 if low <= 0 <= high else (low + high) / 2
            others = tuple(other for other in program.nonlinear if other is not row)
            uncertainty = np.array([(high - low) / 2])
            return fix(
                replace(program, nonlinear=others), np.array([j]), np.array([middle]), uncertainty
            )
        if high - low < 0.9 * (program.upper[j] - program.lower[j]):
            lower = program.lower.copy()
            upper = program.upper.copy()
            lower[j], upper[j] = span
            program = replace(program, lower=lower, upper=upper)
    return program


def fold_fixed(program: Program) -> Program:
    """Substitute the fixed columns' values into the nonlinear rows, which may reveal convexity."""
    free = program.free
    rows = tuple(folding.folded(row, program.lower, free) for row in program.nonlinear)
    return replace(program, nonlinear=rows) if rows != program.nonlinear else program


def take_roots(program: Program) -> Program:
    """Rewrite cones such as ``u**2 + v**2 <= t**2`` with a norm, which is convex and cuts well."""
    rows = tuple(cones.as_norm(row, program.lower, program.upper) for row in program.nonlinear)
    return replace(program, nonlinear=rows) if rows != program.nonlinear else program


def apply_switches(program: Program) -> Program:
    """Fix the variables that the switches determine, and remove the switches no longer needed.

    A switch whose y has finite bounds is replaced by the big-M rows ``y <= upper * on`` and
    ``y >= lower * on``.
    """
    y, on = program.switches.T
    lower = program.lower.copy()
    upper = program.upper.copy()
    lower[on[(lower[y] > 0) | (upper[y] < 0)]] = 1.0
    off = y[upper[on] == 0]
    if (lower > upper).any():
        raise Infeasible
    lower[off] = upper[off] = 0.0
    bounded = np.isfinite(lower[y]) & np.isfinite(upper[y])
    remaining = ~bounded & (lower[on] < upper[on])
    if remaining.all():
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
    program = replace(program, lower=lower, upper=upper, switches=program.switches[remaining])
    return program.adding(entries, np.zeros(count))
