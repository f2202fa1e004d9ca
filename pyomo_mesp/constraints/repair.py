"""Move the continuous variables of a nearly feasible point until it meets the strict tolerances.

z is the vector of all the variables (columns), and a *row* is a constraint. ``units`` holds the
typical size of each variable. Each step solves a linear program for the shortest move that meets
the linear rows and the linearised nonlinear rows. This is Newton's method, so it needs no
convexity.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import unit_exponent
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.nonlinear.row import NonlinearRow
from pyomo_mesp.constraints.presolve import presolve
from pyomo_mesp.constraints.program import Program, entries_of
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge


class RepairParams:
    """The tuning of the Newton steps.

    Attributes:
        steps: The most steps in one repair.
        difference_step: The relative step of the finite differences that give the gradients.
        most_zoom: The violations are scaled up to about 1, so that HiGHS's tolerance does not hide
            them, but by no more than this factor.
    """

    steps = 12
    difference_step = 1e-6
    most_zoom = 2.0**30


def repaired(program: Program, z: Array, limits: Limits) -> Array | None:
    """A feasible point near z, or None if none is found.

    The integers are rounded and then fixed. So is any variable that ``Program.switches`` then holds
    at zero.
    """
    z = np.clip(np.where(program.integer, np.rint(z), z), program.lower, program.upper) + 0.0
    held = program.integer.copy()
    members, on = program.switches.T
    off = members[z[on] == 0]
    z[off] = np.clip(0.0, program.lower[off], program.upper[off])
    held[off] = True
    lower = np.where(held, z, program.lower)
    upper = np.where(held, z, program.upper)
    program = replace(program, lower=lower, upper=upper)
    if program.blame(z) is None:
        return z
    if not program.free.any() or (presolved := presolve(program, limits)) is None:
        return None
    for _ in range(RepairParams.steps):
        if presolved.blame(z) is None:
            return z
        if (move := _shortest_move(program, z, presolved.units, limits)) is None:
            return None
        z = np.clip(z + move, lower, upper) + 0.0
    return None


def _shortest_move(program: Program, z: Array, units: Array, limits: Limits) -> Array | None:
    """The move with the least 1-norm, in these units, that meets the rows linearised at z.

    Returns None if no such move is found, or if no row that a move can affect is violated.
    """
    free = program.free.nonzero()[0]
    values = np.array([row.raw_value(z) for row in program.nonlinear])
    if not np.isfinite(values).all():
        return None
    slopes = [gradient(row, program, z, units) for row in program.nonlinear]
    A = sparse.vstack((program.A, *slopes), "csr")
    slack = program.b - program.A @ z
    low = np.append(
        np.where(program.equal, slack, -np.inf), [row.low for row in program.nonlinear] - values
    )
    high = np.append(slack, [row.high for row in program.nonlinear] - values)
    rounding = np.append(program.noise, np.zeros(len(values))) + EPS * (abs(A) @ np.abs(z))

    A = sparse.csr_array(A[:, free] @ sparse.diags_array(units[free]))
    sizes = abs(A).max(axis=1).toarray().ravel()
    movable = sizes > 0
    violation = (np.maximum(low, -high)[movable] / sizes[movable]).max(initial=0.0)
    if violation <= 0:
        return None
    zoom = min(float(np.ldexp(1.0, unit_exponent(violation))), RepairParams.most_zoom)
    # Write each variable's move as a rise minus a fall, which are both nonnegative.
    entries = entries_of(sparse.hstack((A[movable], -A[movable]), "csr"))
    longest = np.append((program.upper - z)[free], (z - program.lower)[free])
    bounds = np.zeros(len(longest)), zoom * longest / np.tile(units[free], 2)
    for tolerance in (0.0, rounding / 2):
        sides = zoom * (low - tolerance)[movable], zoom * (high + tolerance)[movable]
        solution = Highs(-np.ones(len(longest)), entries, sides, bounds).run(limits.grace).z
        if solution is not None:
            rise, fall = np.split(solution, 2)
            move = np.zeros(len(z))
            move[free] = units[free] * (rise - fall) / zoom
            return move
    return None


def gradient(row: NonlinearRow, program: Program, z: Array, units: Array) -> sparse.csr_array:
    """The row's gradient in the unfixed columns, by finite differences within the bounds."""
    columns: Indices = np.array(row.columns, np.intp)
    columns = columns[program.free[columns]]
    # Record an estimate of the work of evaluating the row twice for each column.
    charge(2e-4 * (len(columns) + 1) * len(row.tape))
    slopes = np.zeros(len(columns))
    for k, j in enumerate(columns):
        step = RepairParams.difference_step * max(abs(z[j]), 1e-3 * units[j])
        above = z.copy()
        below = z.copy()
        above[j] = min(z[j] + step, program.upper[j])
        below[j] = max(z[j] - step, program.lower[j])
        slopes[k] = (row.raw_value(above) - row.raw_value(below)) / (above[j] - below[j])
    slopes[~np.isfinite(slopes)] = 0.0
    return sparse.csr_array((slopes, columns, [0, len(columns)]), shape=(1, len(z)))
