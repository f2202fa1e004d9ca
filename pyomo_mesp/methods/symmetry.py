"""Finding interchangeable variables, and breaking the symmetry among them.

Variables are *twins* if exchanging them changes neither the objective nor any constraint. The
search needs only one optimum, so it chooses a twin only if all the earlier twins of its class are
chosen. A *state* marks each binary variable x as chosen (1), left out (0) or ``FREE``.

If the subset's size may vary, *slacks* follow the real variables. They are dummy binary variables
that pad every subset to exactly s members, and they too are chosen in order.
"""

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.problem.capabilities import (
    Screening,
)
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.support.arrays import Indices


def twins(instance: Instance, state: State) -> list[Indices]:
    """The classes of two or more free variables that are twins, up to rounding.

    A variable that is in a nonlinear constraint, or in an SOS constraint, is in no class.
    """
    program = instance.program
    n = instance.n
    eligible = state == FREE
    for columns in (program.switches[:, 0].tolist(), *(row.columns for row in program.nonlinear)):
        eligible[[j for j in columns if j < n]] = False
    keys = [Screening.of(measure.criterion).twins(eligible) for measure in instance.measures]
    if len(np.unique(keys[0][eligible])) == eligible.sum():
        return []
    free = eligible.nonzero()[0]
    group = np.unique(
        np.array([*keys, _column_kinds(program)])[:, free], axis=1, return_inverse=True
    )[1].ravel()
    order = np.argsort(group, kind="stable")
    classes = np.split(free[order], np.diff(group[order]).nonzero()[0] + 1)
    return [members for members in classes if len(members) > 1]


def _column_kinds(program: Program) -> Indices:
    """A class number for each x. Equal constraint columns and linear gains share a number."""
    A = program.A[:, : program.n].tocsc()
    kinds = dict[tuple[bytes, bytes, float], int]()
    spans = zip(A.indptr, A.indptr[1:], program.gain.tolist(), strict=False)
    keys = [(A.indices[i:j].tobytes(), A.data[i:j].tobytes(), gain) for i, j, gain in spans]
    return np.array([kinds.setdefault(key, len(kinds)) for key in keys])


def order_twins(classes: list[Indices], state: State) -> None:
    """Apply the rule that twins are chosen in order, by changing the state in place.

    In each class, the free members before a chosen one become chosen, and the free members after
    one that is left out are left out.
    """
    for members in classes:
        values = state[members]
        ones = (values == 1).nonzero()[0]
        zeros = (values == 0).nonzero()[0]
        if len(ones):
            values[: ones[-1]][values[: ones[-1]] == FREE] = 1
        if len(zeros):
            values[zeros[0] :][values[zeros[0] :] == FREE] = 0
        state[members] = values


def twin_rows(classes: list[Indices], n: int) -> sparse.csr_array:
    """The matrix of the rows ``A x <= 0``, which allow a twin only if the one before is chosen."""
    unit = sparse.eye_array(n, format="csr")
    none = np.zeros(0, np.intp)
    later, earlier = (
        np.concatenate([none, *(members[part] for members in classes)])
        for part in (slice(1, None), slice(-1))
    )
    return unit[later] - unit[earlier]


def order_slacks(state: State, first: int, s: int) -> None:
    """Fix, in place, the slacks that the number of real variables in the subset determines.

    The slacks begin at index ``first``. The earliest ones must be chosen if too few real variables
    remain to reach s, and the latest must be left out if they would take the subset beyond s.
    """
    if len(slacks := state[first:]):
        places = np.arange(len(slacks))
        free = slacks == FREE
        slacks[free & (places < s - np.count_nonzero(state[:first]))] = 1
        slacks[free & (places >= s - (state[:first] == 1).sum())] = 0
