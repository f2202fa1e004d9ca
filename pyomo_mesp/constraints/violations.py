"""Find the names of the constraints and bounds that a point violates.

A point z has a value for each of the model's variables.

A ``Program`` holds a model's constraints, its variables' bounds and its linear objective terms. A
*row* is one of those constraints.
"""

import numpy as np

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.rows import origins
from pyomo_mesp.support.arrays import Array

# Other solvers violate bounds, integrality and constraints by less than this relative amount.
SOLVER_TOLERANCE = 1e-4


@np.errstate(all="ignore")
def clearly_broken(instance: Instance, z: Array) -> tuple[str, ...]:
    """The names of the bounds and constraints that z violates by more than ``SOLVER_TOLERANCE``.

    The tolerance grows with the size of the values, and integrality is tested too. Any bound or
    constraint that involves a NaN entry of z is skipped. The subset's size, ``Program.switches``
    and ``Instance.spacing`` are not tested.
    """
    program = instance.program
    tolerance = SOLVER_TOLERANCE * np.maximum(np.abs(z), 1.0)
    out_of_domain = (z < program.lower - tolerance) | (z > program.upper + tolerance)
    out_of_domain |= program.integer & (np.abs(z - np.rint(z)) > SOLVER_TOLERANCE)
    names = [instance.column_name(j) for j in out_of_domain.nonzero()[0].tolist()]

    violation = program.A @ z - program.b
    violation = np.where(program.equal, np.abs(violation), violation)
    # The tolerance is relative to the continuous terms only. If it counted a binary's big-M term,
    # it would be wide enough to accept almost any violation.
    size = abs(program.A) @ np.where(program.integer, 0.0, np.abs(z))
    rounding = abs(program.A) @ np.where(program.integer, np.abs(z - np.rint(z)), 0.0)
    names += _row_names(
        instance, violation > SOLVER_TOLERANCE * (1.0 + size) + rounding + program.noise
    )

    inside = np.clip(np.nan_to_num(z), program.lower, program.upper)
    for row in program.nonlinear:
        if np.isnan(z[row.columns]).any() or row.satisfied(inside, SOLVER_TOLERANCE):
            continue
        if not row.low - SOLVER_TOLERANCE <= row.value(inside) <= row.high + SOLVER_TOLERANCE:
            names.append(row.name)
    return tuple(dict.fromkeys(names))


def broken(instance: Instance, z: Array) -> tuple[str, ...]:
    """The names of the bounds and constraints that z violates by this package's strict tolerances.

    The integer entries of z are rounded first. The subset's size and ``Instance.spacing`` are not
    tested.
    """
    program = instance.program
    z = np.where(program.integer, np.rint(z), z)
    outside = (z < program.lower) | (z > program.upper)
    names = [instance.column_name(j) for j in outside.nonzero()[0].tolist()]
    names += _row_names(instance, program.excess(z) > 0)
    names += [row.name for row in program.nonlinear if not row.accepts(z)]
    members, on = program.switches.T
    names += [instance.names.switches[k] for k in ((z[on] == 0) & (z[members] != 0)).nonzero()[0]]
    return tuple(dict.fromkeys(names))


def _row_names(instance: Instance, violated: np.ndarray) -> list[str]:
    """The user's names for the rows of the program that the mask ``violated`` selects.

    Rows that were appended after the user's rows, such as cuts, have no name and are skipped.
    """
    origin = origins(instance.rows)[0]
    return [instance.row_name(i) for i in origin[violated[: len(origin)]].tolist()]
