"""Interchangeable variables, of which the tree needs to try only one order."""

from collections.abc import Callable
from functools import cache

import numpy as np

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.criteria.sums import EntropySum
from pyomo_mesp.problem.reduction import FREE, State
from pyomo_mesp.results import Indices, Mask
from pyomo_mesp.rounding import EPS


def twins(instance: Instance, state: State) -> list[Indices]:
    """Classes of free variables that can be exchanged without changing anything, to rounding."""
    criterion, program = instance.covariance, instance.program
    eligible, n = state == FREE, program.n
    for columns in (program.switches[:, 0].tolist(), *(row.columns for row in program.nonlinear)):
        eligible[[j for j in columns if j < n]] = False
    kinds = cache(lambda: _column_kinds(program))
    if not isinstance(criterion, EntropySum):
        return _alike(criterion, eligible, kinds)
    # Twins of a sum are twins in each of its matrices, or in none of them.
    keys = [kinds()]
    for term in criterion.terms:
        for covariance in term.covariances:
            key, own = np.full(n, -1), term.variables
            key[own] = own
            for members in _alike(covariance, eligible[own], lambda own=own: kinds()[own]):
                key[own[members]] = own[members[0]]
            keys.append(key)
    _, group = np.unique(keys, axis=1, return_inverse=True)
    classes = [(eligible & (group.ravel() == k)).nonzero()[0] for k in range(group.max() + 1)]
    return [members for members in classes if len(members) > 1]


def _alike(
    covariance: Covariance, eligible: Mask, kinds_of: Callable[..., Indices]
) -> list[Indices]:
    C, n = covariance.matrix, covariance.n
    root, key = np.sqrt(covariance.variances), np.sqrt(np.vecdot(C, C))
    order = eligible.nonzero()[0][np.argsort(key[eligible], kind="stable")]
    breaks = np.diff(key[order]) > 4 * n * EPS * key[order][1:]
    if breaks.all():
        return []
    classes, kinds = [], kinds_of()
    for group in np.split(order, breaks.nonzero()[0] + 1):
        while len(group) > 1:
            i, rest = group[0], group[1:]
            same = kinds[rest] == kinds[i]
            same &= np.abs(root[rest] - root[i]) <= 4 * EPS * root[i]
            # One column rules out most pairs, as on a regular grid, before whole rows are read.
            k = int(np.where(np.arange(n) == i, 0.0, np.abs(C[i])).argmax())
            same &= (np.abs(C[k, rest] - C[k, i]) <= 4 * EPS * root[i] * root[k]) | (rest == k)
            for position in same.nonzero()[0]:
                equal = np.abs(C[rest[position]] - C[i]) <= 4 * EPS * root[i] * root
                equal[[i, rest[position]]] = True
                same[position] = equal.all()
            if same.any():
                classes.append(np.sort(np.append(i, rest[same])))
            group = rest[~same]
    return classes


def _column_kinds(program: Program) -> Indices:
    """A number for each x, shared by those with the same rows and the same gain."""
    A, kinds = program.A[:, : program.n].tocsc(), dict[tuple[bytes, bytes, float], int]()
    spans = zip(A.indptr, A.indptr[1:], program.gain.tolist(), strict=False)
    keys = [(A.indices[i:j].tobytes(), A.data[i:j].tobytes(), gain) for i, j, gain in spans]
    return np.array([kinds.setdefault(key, len(kinds)) for key in keys])


def order_twins(classes: list[Indices], state: State) -> None:
    """Keep, of all equivalent subsets, the one that takes the first members of each class.

    The tree only ever needs one optimum, so a member is in only if all before it are.
    """
    for members in classes:
        values = state[members]
        ones, zeros = (values == 1).nonzero()[0], (values == 0).nonzero()[0]
        if len(ones):
            values[: ones[-1]][values[: ones[-1]] == FREE] = 1
        if len(zeros):
            values[zeros[0] :][values[zeros[0] :] == FREE] = 0
        state[members] = values


def order_slacks(state: State, first: int, s: int) -> None:
    """The slacks, from ``first`` on, are set in order. So the others' count settles the ends."""
    if len(slacks := state[first:]):
        places, free = np.arange(len(slacks)), slacks == FREE
        slacks[free & (places < s - np.count_nonzero(state[:first]))] = 1
        slacks[free & (places >= s - (state[:first] == 1).sum())] = 0
