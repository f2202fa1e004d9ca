"""The names of the constraints and bounds that a point breaks."""

import numpy as np

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.rows import origins
from pyomo_mesp.support.arrays import Array

# Other solvers miss bounds, integrality and rows by less than this, relative to their size.
SOLVER_TOLERANCE = 1e-4


@np.errstate(all="ignore")
def clearly_broken(instance: Instance, z: Array) -> tuple[str, ...]:
    """What z misses by more than any solver's tolerance. Whatever involves a NaN is passed over."""
    program = instance.program
    tolerance = SOLVER_TOLERANCE * np.maximum(np.abs(z), 1.0)
    wrong = (z < program.lower - tolerance) | (z > program.upper + tolerance)
    wrong |= program.integer & (np.abs(z - np.rint(z)) > SOLVER_TOLERANCE)
    names = [instance.column_name(j) for j in wrong.nonzero()[0].tolist()]

    over = program.A @ z - program.b
    over = np.where(program.equal, np.abs(over), over)
    # An integer's term does not count towards a row's size, or a big M would excuse anything.
    size = abs(program.A) @ np.where(program.integer, 0.0, np.abs(z))
    rounding = abs(program.A) @ np.where(program.integer, np.abs(z - np.rint(z)), 0.0)
    names += _row_names(instance, over > SOLVER_TOLERANCE * (1.0 + size) + rounding + program.noise)

    inside = np.clip(np.nan_to_num(z), program.lower, program.upper)
    for row in program.nonlinear:
        if np.isnan(z[row.columns]).any() or row.satisfied(inside, SOLVER_TOLERANCE):
            continue
        if not row.low - SOLVER_TOLERANCE <= row.value(inside) <= row.high + SOLVER_TOLERANCE:
            names.append(row.name)
    return tuple(dict.fromkeys(names))


def broken(instance: Instance, z: Array) -> tuple[str, ...]:
    """What z misses by more than our own tolerances, once its integers are rounded."""
    program = instance.program
    z = np.where(program.integer, np.rint(z), z)
    outside = (z < program.lower) | (z > program.upper)
    names = [instance.column_name(j) for j in outside.nonzero()[0].tolist()]
    names += _row_names(instance, program.excess(z) > 0)
    names += [row.name for row in program.nonlinear if not row.accepts(z)]
    members, on = program.switches.T
    names += [instance.names.switches[k] for k in ((z[on] == 0) & (z[members] != 0)).nonzero()[0]]
    return tuple(dict.fromkeys(names))


def _row_names(instance: Instance, missed: np.ndarray) -> list[str]:
    """The names of these rows of the program. Cuts that follow the user's rows have none."""
    origin = origins(instance.rows)[0]
    return [instance.row_name(i) for i in origin[missed[: len(origin)]].tolist()]
