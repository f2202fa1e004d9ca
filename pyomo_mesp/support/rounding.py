"""The size of rounding errors, and sums and products that avoid them."""

from typing import Any

import numpy as np

from pyomo_mesp.support.arrays import Array

# The machine epsilon of double precision, about 2.2e-16.
EPS = float(np.finfo(float).eps)


def rounding_margin(n: int) -> float:
    """A relative increase of the diagonal that exceeds Cholesky's backward error at order n."""
    return 4 * (n + 4) * EPS


def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """The floating-point sum of a and b, and its exact rounding error (Knuth's TwoSum)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def precise_product(A: Array, B: Array) -> tuple[Array, Array]:
    """A @ B in extended precision, as a rounded product and a small correction to add to it.

    The error in entry (i, j) is about 1e-30 times the largest magnitudes in row i of A and in
    column j of B. Each matrix is split into a sum of *slices*, whose entries have so few bits that
    BLAS multiplies any two slices exactly (Ozaki, Ogita, Oishi and Rump).
    """
    bits = (52 - len(B).bit_length()) // 2
    left = _slices(A, bits)
    right = _slices(B.T, bits)
    high, low = np.zeros((2, len(A), B.shape[1]))
    for k, rows in enumerate(left):
        for columns in right[: len(right) - k]:
            high, lost = two_sum(high, rows @ columns.T)
            low += lost
    return two_sum(high, low)


def _slices(A: Array, bits: int) -> list[Array]:
    """Split A into matrices whose sum matches each row to 100 bits of its largest entry.

    The first matrix holds the leading ``bits`` bits of each row, the second holds the next, and so
    on.
    """
    unit = powers_of_two(np.abs(A).max(axis=1, keepdims=True))
    parts = []
    for _ in range(-(-100 // bits)):
        unit = np.maximum(unit / 2**bits, 2.0**-1022)
        parts.append(np.rint(A / unit) * unit)
        A = A - parts[-1]
    return parts


def congruence(T: Array, M: Array) -> Array:
    """The product T' M T, in extended precision so that cancellation does not spoil it."""
    high, low = precise_product(M, T)
    return precise_product(T.T, high)[0] + T.T @ low


def powers_of_two(sizes: Array) -> Array:
    """The power of two just above each size, or 1 for a size of zero. Scaling by it is exact."""
    return np.ldexp(1.0, np.frexp(sizes)[1])
