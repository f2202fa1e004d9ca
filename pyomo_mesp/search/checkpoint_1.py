"""Recognises a checkpoint of format 1 by its problem's hash, and converts its variables' units.

That format describes the problem as release 0.1.0 normalised it, with continuous variables in units
that the release chose, and with dense constraint rows. Both are recomputed here to the last bit, so
the arithmetic in this file must not change with the rest of the package. Only one row is dense at a
time.
"""

import hashlib
from collections.abc import Iterable
from typing import cast

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.problem.structures import (
    MatrixEntropy,
)
from pyomo_mesp.support.arrays import Array, Mask

# The tolerances of release 0.1.0. They decide the fingerprint, so they are part of the format.
_EPS = 2.0**-52
_FEASIBILITY = 1e-9
_ROUNDING = 1e-14


def _sides(instance: Instance) -> Array:
    """The rows' lower and upper sides less their constants, with rounding residues set to zero."""
    rows = instance.rows
    noise = np.where(np.diff(rows.A.indptr) > 0, _ROUNDING, _FEASIBILITY) * rows.bulk
    sides = np.array((rows.low, rows.high)) - rows.constant
    return np.where(np.abs(sides) <= noise, 0.0, sides)


def _value_column(instance: Instance) -> int | None:
    """The index of the variable that holds the criterion's value, or None if there is none."""
    return next(iter(instance.program.measured), None)


def _gain(instance: Instance) -> Array:
    """The linear objective's coefficients, with zero for the variable of the criterion's value."""
    gain = instance.columns.gain
    return np.where(np.arange(len(gain)) == _value_column(instance), 0.0, gain)


def _row_maxima(A: sparse.csr_array) -> Array:
    largest = np.zeros(A.shape[0])
    np.maximum.at(largest, np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), np.abs(A.data))
    return largest


def units(instance: Instance) -> Array:
    """The unit that release 0.1.0 chose for each variable.

    A variable's value in the user's model is its value in the file times its unit. A continuous
    variable's unit is a power of two, estimated from the other terms of its rows.
    """
    lower, upper, integer, _ = instance.columns
    gain = _gain(instance)
    sides = _sides(instance)
    pending = ~integer & (np.arange(len(gain)) != _value_column(instance))
    found = np.where(pending, 0.0, 1.0)
    sizes = abs(instance.rows.A)
    constants = np.where(np.isfinite(sides), np.abs(sides), 0.0).max(axis=0)
    by_column = sizes.tocsc()
    while pending.any():
        known = np.maximum(_row_maxima(sparse.csr_array(sizes * found)), constants)
        ready = pending & (sizes.T @ (1.0 * (known > 0)) > 0)
        for j in (ready if ready.any() else pending).nonzero()[0]:
            span = slice(by_column.indptr[j], by_column.indptr[j + 1])
            others = known[by_column.indices[span]]
            hints = [*(others / by_column.data[span])[others > 0]]
            hints += [1 / abs(gain[j])] if gain[j] else []
            size = np.clip(1.0, min(hints, default=1.0), max(hints, default=1.0))
            size = min(size, max(abs(lower[j]), abs(upper[j])) or 1.0, np.inf if gain[j] else 1.0)
            found[j] = 1.0 if 2**-8 < size < 2**8 else np.ldexp(1.0, np.frexp(size)[1] - 1)
            pending[j] = False
    return found


@np.errstate(over="ignore", invalid="ignore")
def fingerprint(instance: Instance) -> str:
    """The hash by which release 0.1.0 identified this problem, which must be a plain entropy."""
    program = instance.program
    n = instance.n
    unit = units(instance)
    A = sparse.csr_array(instance.rows.A * unit)
    low, high = _sides(instance)
    lower = instance.columns.lower / unit
    upper = instance.columns.upper / unit
    lower[:n] = np.maximum(lower[:n], 0.0)
    upper[:n] = np.minimum(upper[:n], 1.0)
    counts = np.diff(A.indptr)
    # A row with one coefficient becomes a pair of bounds on its variable.
    for i in (counts == 1).nonzero()[0]:
        j = A.indices[A.indptr[i]]
        a = A.data[A.indptr[i]]
        first, last = np.array([low[i], high[i]])[:: int(np.sign(a))] / a
        lower[j] = max(lower[j], first)
        upper[j] = min(upper[j], last)
    empty = ((counts == 0) & ((low > 0) | (high < 0))).any()
    empty |= _normalise_ranges(lower, upper, program.integer)
    A = A[counts > 1]
    power = 1 - np.frexp(_row_maxima(A))[1]
    low = np.ldexp(low[counts > 1], power)
    high = np.ldexp(high[counts > 1], power)
    if _normalise_ranges(low, high, np.zeros(len(low), bool)) or empty:
        # That release marked an infeasible problem by crossing the first variable's bounds.
        lower[0] = 1.0
        upper[0] = 0.0
    equal = low == high
    above = ~equal & np.isfinite(high)
    below = ~equal & np.isfinite(low)
    digest = hashlib.sha256()

    def hash_array(shape: tuple[int, ...], rows: Iterable[np.ndarray]) -> None:
        digest.update(repr(tuple(map(int, shape))).encode())
        for row in rows:
            # Adding zero turns -0.0 into 0.0.
            digest.update((row + 0.0).astype("<f8").tobytes())

    def dense(kept: Mask, sign: float) -> Iterable[Array]:
        for i in kept.nonzero()[0]:
            row = np.zeros(program.size)
            span = slice(A.indptr[i], A.indptr[i + 1])
            row[A.indices[span]] = sign * np.ldexp(A.data[span], power[i])
            yield row

    hash_array((n, n), cast(MatrixEntropy, instance.criterion).covariance.matrix)
    b = np.concatenate((high[above], -low[below]))
    hash_array(
        (len(b), program.size), (row for part in ((above, 1), (below, -1)) for row in dense(*part))
    )
    hash_array(b.shape, [b])
    hash_array((equal.sum(), program.size), dense(equal, 1))
    size = np.array([program.s, program.offset])
    for part in (high[equal], lower, upper, program.integer, _gain(instance) * unit, size):
        hash_array(part.shape, [part])
    nonlinear = tuple(row.in_units(unit) for row in program.nonlinear)
    digest.update(repr((nonlinear, _value_column(instance))).encode())
    return digest.hexdigest()


def _normalise_ranges(low: Array, high: Array, integer: Mask) -> bool:
    """Round integer ranges inwards, in place, and return whether any range is empty.

    A lower end that is above its upper end is lowered to it. Ends that cross by no more than the
    tolerance do not count as an empty range.
    """
    empty = (low == np.inf) | (high == -np.inf)
    low[empty] = high[empty] = 0.0
    low[integer] = np.ceil(low - _FEASIBILITY - 4 * _EPS * np.abs(low))[integer] + 0.0
    high[integer] = np.floor(high + _FEASIBILITY + 4 * _EPS * np.abs(high))[integer]
    empty |= low - high > np.where(integer, 0.0, _FEASIBILITY * np.maximum(np.abs(high), 1e-3))
    np.minimum(low, high, out=low)
    return bool(empty.any())
