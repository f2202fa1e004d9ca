"""From two-sided rows in any units to a normalised region."""

from __future__ import annotations

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.problem.covariance import EPS
from pyomo_mesp.problem.region import FEASIBILITY, Region
from pyomo_mesp.results import Array, Mask


def unit_exponent(largest: Array | float) -> np.ndarray:
    """The power of two that brings ``largest`` into [1, 2). Scaling by it is exact."""
    return 1 - np.frexp(largest)[1]


def build_region(
    n: int,
    s: int,
    matrix: Array,
    row_lower: Array,
    row_upper: Array,
    lower: Array,
    upper: Array,
    integer: Mask,
    gain: Array,
    offset: float = 0.0,
) -> Region:
    """The region ``row_lower <= matrix @ z <= row_upper``, ``lower <= z <= upper``.

    The first n columns are binary. Rows of one variable become bounds, and the others are scaled
    to a largest coefficient near 1. A contradiction leaves a region with some ``lower > upper``.
    No argument is modified.
    """
    lower, upper, integer = np.array(lower, float), np.array(upper, float), np.array(integer, bool)
    low, high, gain = np.asarray(row_lower, float), np.asarray(row_upper, float), np.array(gain)
    matrix = np.asarray(matrix, float).reshape(len(low), len(lower))
    largest = np.maximum(matrix.max(axis=1), -matrix.min(axis=1))
    if (wrong := ~np.isfinite(largest) | np.isnan(low) | np.isnan(high)).any():
        raise InvalidInputError(
            f"Constraint row {wrong.argmax()} has a coefficient that is NaN or inf, or a side "
            "that is NaN. Fill it in, or drop the row."
        )
    if np.isnan([lower, upper]).any() or not np.isfinite(np.append(gain, offset)).all():
        raise InvalidInputError("A bound is NaN, or an objective coefficient is NaN or inf.")
    integer[:n] = True
    lower[:n], upper[:n] = np.maximum(lower[:n], 0.0), np.minimum(upper[:n], 1.0)

    counts = np.count_nonzero(matrix, axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        for i in (counts == 1).nonzero()[0]:
            j = matrix[i].nonzero()[0][0]
            first, last = np.array([low[i], high[i]])[:: int(np.sign(matrix[i, j]))] / matrix[i, j]
            lower[j], upper[j] = max(lower[j], first), min(upper[j], last)
        empty = ((counts == 0) & ((low > 0) | (high < 0))).any()
        empty |= _settle(lower, upper, integer)

        kept = counts > 1
        exponent = unit_exponent(largest[kept])
        matrix = np.ldexp(matrix[kept], exponent[:, None])
        low, high = np.ldexp(low[kept], exponent), np.ldexp(high[kept], exponent)
        empty |= _settle(low, high, np.zeros(len(low), bool))
    if empty:
        lower[0], upper[0] = 1.0, 0.0

    equal = low == high
    above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    A, b = np.vstack((matrix[above], -matrix[below])), np.concatenate((high[above], -low[below]))
    return Region(
        n, s, A, b, matrix[equal], high[equal], lower, upper, integer, 1.0 * gain, float(offset)
    )


def column_units(
    matrix: Array, sides: Array, bounds: Array, continuous: Mask, gain: Array
) -> Array:
    """Powers of two in which to measure the continuous variables, so that their values are near 1.

    Linear solvers have absolute tolerances. Each row, and the objective, hints at a variable's
    size; it is rescaled only as far as all its hints agree, and never beyond its bounds.
    """
    units, sizes, pending = np.where(continuous, 0.0, 1.0), np.abs(matrix), continuous.copy()
    constants = np.where(np.isfinite(sides), np.abs(sides), 0.0).max(axis=0)
    while pending.any():
        known = np.maximum((sizes * units).max(axis=1), constants)
        # A variable that only shares rows with other continuous ones waits for their units.
        ready = pending & ((known > 0) @ (sizes > 0))
        for j in (ready if ready.any() else pending).nonzero()[0]:
            rows = (sizes[:, j] > 0) & (known > 0)
            hints = [*(known[rows] / sizes[rows, j]), *([1 / abs(gain[j])] if gain[j] else [])]
            size = np.clip(1.0, min(hints, default=1.0), max(hints, default=1.0))
            # Loose caps and big-M rows also look large, so only a small cost may confirm that.
            size = min(size, np.abs(bounds[:, j]).max() or 1.0, np.inf if gain[j] else 1.0)
            units[j] = 1.0 if 2**-8 < size < 2**8 else np.ldexp(1.0, -unit_exponent(size))
            pending[j] = False
    return units


def _settle(low: Array, high: Array, integer: Mask) -> bool:
    """Round integer ranges inwards and close crossed ones, in place. True if one was empty."""
    empty = (low == np.inf) | (high == -np.inf)
    low[empty] = high[empty] = 0.0
    low[integer] = np.ceil(low - FEASIBILITY - 4 * EPS * np.abs(low))[integer] + 0.0
    high[integer] = np.floor(high + FEASIBILITY + 4 * EPS * np.abs(high))[integer]
    # Two ends that are equal on paper may cross by rounding, as 0.1 + 0.2 and 0.3 do.
    empty |= low - high > np.where(integer, 0.0, FEASIBILITY * np.maximum(np.abs(high), 1e-3))
    np.minimum(low, high, out=low)
    return bool(empty.any())
