"""Units in which a linear solver's absolute tolerances make sense. All are powers of two."""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.arithmetic import unit_exponent
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.support.arrays import Array, Indices

# How many rows deep the known scales are passed on.
_DEPTH = 8


def scale(program: Program) -> tuple[Program, Array]:
    """The program with its continuous values near 1, and each column's unit."""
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
    """Each row with a largest coefficient in [1, 2)."""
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
    largest = np.zeros(count)
    np.maximum.at(largest, group, values)
    return largest


def _column_units(program: Program) -> Array:
    """The median of what the rows, the objective and the bounds say of each variable's size.

    Loose bounds and big Ms only ever say too much, so ties go to the smaller.
    """
    soft = ~program.integer
    soft[list(program.measured)] = False
    units = np.where(soft, 0.0, 1.0)
    pending = soft & program.free
    if not pending.any():
        return np.ones(program.size)
    reach = np.maximum(np.abs(program.lower), np.abs(program.upper))
    sides = np.where(np.abs(program.b) > 1e3 * program.noise, np.abs(program.b), 0.0)
    row, column, value = entries = program.entries
    own = np.concatenate((reach, 1 / np.abs(program.gain)))
    for _ in range(_DEPTH):
        known = np.maximum(largest_by(row, np.abs(value) * units[column], program.rows), sides)
        hints = entries._replace(value=known[row] / np.abs(value))
        hints = hints.where(pending[column] & (known[row] > 0))
        ready = np.zeros(program.size, bool)
        ready[hints.column] = True
        if not ready.any():
            # No row reaches these from a known scale, so their own bounds and costs must do.
            ready = pending & np.isfinite(own).reshape(2, -1).any(axis=0)
        if not ready.any():
            break
        units[ready] = np.minimum(_medians(hints, own, ready), reach[ready])
        pending &= ~ready
    return np.where(units > 0, np.ldexp(1.0, -unit_exponent(units)), 1.0)


def _medians(hints: Entries, own: Array, ready: np.ndarray) -> Array:
    valid = np.tile(ready, 2) & np.isfinite(own)
    columns = np.append(hints.column, valid.nonzero()[0] % len(ready))
    sizes = np.append(hints.value, own[valid])
    order = np.lexsort((sizes, columns))
    counts = np.bincount(columns, minlength=len(ready))[ready]
    return sizes[order][np.cumsum(counts) - counts + (counts - 1) // 2]
