"""Scale a program's variables and constraints to suit a linear solver's absolute tolerances.

A *column* is a variable, and a *row* is a linear constraint. A column's *unit* is its typical size,
by which it is divided. Every scale factor is a power of two, so scaling adds no rounding error. A
``Program`` holds a model's constraints, its variables' bounds and its linear objective terms.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.arithmetic import unit_exponent
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.support.arrays import Array, Indices


class ScalingParams:
    """The limit on the work of estimating the units.

    Attributes:
        rounds: The most rounds in which known units are passed on to other columns through shared
            rows.
    """

    rounds = 8


def scale(program: Program) -> tuple[Program, Array]:
    """Return the program scaled to have continuous values near 1, and each column's unit."""
    units = _column_units(program)
    if (units != 1).any():
        entries = program.entries
        program = replace(
            program,
            entries=entries._replace(value=entries.value * units[entries.column]),
            lower=program.lower / units,
            upper=program.upper / units,
            gain=program.gain * units,
            nonlinear=tuple(row.in_units(units) for row in program.nonlinear),
        )
    return normalise(program), units


def normalise(program: Program) -> Program:
    """Scale each row so that its largest absolute coefficient is in [1, 2)."""
    row, _, value = entries = program.entries
    power = unit_exponent(largest_by(row, np.abs(value), program.rows))
    return replace(
        program,
        entries=entries._replace(value=np.ldexp(value, power[row])),
        b=np.ldexp(program.b, power),
        residue=np.ldexp(program.residue, power),
        noise=np.ldexp(program.noise, power),
    )


def largest_by(group: Indices, values: Array, count: int) -> Array:
    """The largest of the nonnegative values in each of ``count`` groups, or 0 if it is empty."""
    largest = np.zeros(count)
    np.maximum.at(largest, group, values)
    return largest


def _column_units(program: Program) -> Array:
    """Estimate each column's unit, as the median of the sizes that its rows, cost and bounds imply.

    Loose bounds and big Ms can only overstate a size, so the lower of two middle values is used.
    Integer columns, fixed columns and the columns for the criteria's values have the unit 1.
    """
    continuous = ~program.integer
    continuous[list(program.measured)] = False
    units = np.where(continuous, 0.0, 1.0)
    pending = continuous & program.free
    if not pending.any():
        return np.ones(program.size)
    reach = np.maximum(np.abs(program.lower), np.abs(program.upper))
    sides = np.where(np.abs(program.b) > 1e3 * program.noise, np.abs(program.b), 0.0)
    row, column, value = entries = program.entries
    column_hints = np.concatenate((reach, 1 / np.abs(program.gain)))
    for _ in range(ScalingParams.rounds):
        known = np.maximum(largest_by(row, np.abs(value) * units[column], program.rows), sides)
        hints = entries._replace(value=known[row] / np.abs(value))
        hints = hints.where(pending[column] & (known[row] > 0))
        ready = np.zeros(program.size, bool)
        ready[hints.column] = True
        if not ready.any():
            # No row links the pending columns to a known scale, so use only their bounds and costs.
            ready = pending & np.isfinite(column_hints).reshape(2, -1).any(axis=0)
        if not ready.any():
            break
        units[ready] = np.minimum(_medians(hints, column_hints, ready), reach[ready])
        pending &= ~ready
    return np.where(units > 0, np.ldexp(1.0, -unit_exponent(units)), 1.0)


def _medians(hints: Entries, column_hints: Array, ready: np.ndarray) -> Array:
    """The lower median of the size estimates of each column in the mask ``ready``.

    ``hints`` has the estimates from the rows. ``column_hints`` has one for every column from its
    bounds, followed by one for every column from its objective coefficient.
    """
    valid = np.tile(ready, 2) & np.isfinite(column_hints)
    columns = np.append(hints.column, valid.nonzero()[0] % len(ready))
    sizes = np.append(hints.value, column_hints[valid])
    order = np.lexsort((sizes, columns))
    counts = np.bincount(columns, minlength=len(ready))[ready]
    return sizes[order][np.cumsum(counts) - counts + (counts - 1) // 2]
