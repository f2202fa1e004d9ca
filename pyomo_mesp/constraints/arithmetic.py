"""Floating-point sums that survive a big M, and what rounding the data itself may carry."""

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS, two_sum

# How far a number that was typed or computed may be from the one that was meant.
DATA_ROUNDING = 2 * EPS
# No row is missed by more than this in the user's units, unless rounding alone is more.
MOST_MISSED = 5e-7
# Below this, a rounded number is hardly ever whole by chance.
_SURELY_WHOLE = 2.0**45


def unit_exponent(largest: Array | float) -> np.ndarray:
    """The power of two that brings ``largest`` into [1, 2). Scaling by it is exact."""
    return 1 - np.frexp(largest)[1]


def inexact(values: Array) -> Array:
    """The size of each value that may have been rounded, and zero for a whole number.

    A huge number is whole in any case, so it must also have bits to spare, as 1e20 has.
    """
    sizes = np.abs(values)
    exact = sizes == np.rint(sizes)
    if sizes.max(initial=0.0) >= _SURELY_WHOLE:
        spare = np.ldexp(np.frexp(sizes)[0], 47)
        exact &= (sizes < _SURELY_WHOLE) | (spare == np.rint(spare))
    return np.where(exact, 0.0, sizes)


def inexact_number(value: float) -> float:
    """``inexact`` of one number."""
    if abs(value) < _SURELY_WHOLE:
        return abs(value) if value % 1 else 0.0
    return float(inexact(np.array(value)))


def totals(row: Indices, terms: np.ndarray, rows: int) -> Array:
    """The plain sum of each row's terms."""
    return np.bincount(row, terms, rows).astype(float, copy=False)


def exact_totals(row: Indices, terms: Array, *starts: Array) -> tuple[Array, Array]:
    """Each row's terms plus its starts, as a rounded sum and a residue.

    Every term is split at a power of two above its row's size. The leading parts then add up
    with no error at all (Rump, Ogita and Oishi).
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
