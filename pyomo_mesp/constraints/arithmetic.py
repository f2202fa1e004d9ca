"""Accurate sums of the terms in constraint rows, and estimates of the rounding error in the data.

Ordinary sums lose the small terms of a row when a large coefficient (a big M) cancels.

A *row* is one linear constraint, and its *terms* are its coefficients times the variables' values.
"""

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS, two_sum

# The relative error that a number in the user's data may have from having been rounded.
DATA_ROUNDING = 2 * EPS
# The largest violation of a constraint that is accepted, in the user's units, unless the rounding
# error of the constraint's data is larger still.
MOST_MISSED = 5e-7
# A whole number below this size is taken as exact, since rounding would rarely make it whole.
_SURELY_WHOLE = 2.0**45


def unit_exponent(largest: Array | float) -> np.ndarray:
    """The exponent e for which ``largest * 2**e`` is in [1, 2). It is 1 for 0."""
    return 1 - np.frexp(largest)[1]


def inexact(values: Array) -> Array:
    """The absolute value of each number that may have been rounded, and zero for each exact one.

    Whole numbers count as exact. Every huge float is whole, so a huge number counts as exact only
    if the last bits of its mantissa are zero too, as they are in 1e20.
    """
    sizes = np.abs(values)
    exact = sizes == np.rint(sizes)
    if sizes.max(initial=0.0) >= _SURELY_WHOLE:
        mantissa = np.ldexp(np.frexp(sizes)[0], 47)
        exact &= (sizes < _SURELY_WHOLE) | (mantissa == np.rint(mantissa))
    return np.where(exact, 0.0, sizes)


def inexact_number(value: float) -> float:
    """The absolute value of one number if it may have been rounded, or else zero.

    See ``inexact``.
    """
    if abs(value) < _SURELY_WHOLE:
        return abs(value) if value % 1 else 0.0
    return float(inexact(np.array(value)))


def totals(row: Indices, terms: np.ndarray, rows: int) -> Array:
    """Sum the terms of each of ``rows`` rows, where ``terms[k]`` belongs to the row ``row[k]``."""
    return np.bincount(row, terms, rows).astype(float, copy=False)


def exact_totals(row: Indices, terms: Array, *starts: Array) -> tuple[Array, Array]:
    """Sum the terms of each row, as ``totals`` does, but in about twice the working precision.

    Each array in ``starts`` has one more number to add to each row. Every term is split into a
    leading part and a remainder, using a power of two that exceeds its row's sum of absolute
    values. The leading parts then add up with no error at all (Rump, Ogita and Oishi).

    Returns:
        The rounded sum of each row, and the error of that rounding (the residue).
    """
    rows = len(starts[0])
    size = totals(row, np.abs(terms), rows) + sum(np.abs(start) for start in starts)
    pivot = np.ldexp(2.0, np.frexp(size)[1])
    lead = (pivot[row] + terms) - pivot[row]
    high = totals(row, lead, rows)
    low = totals(row, terms - lead, rows)
    for start in starts:
        lead = (pivot + start) - pivot
        high = high + lead
        low = low + (start - lead)
    return two_sum(high, low)
