"""The size of rounding errors, and sums and products that avoid them."""

from typing import Any

import numpy as np

from pyomo_mesp.support.arrays import Array

EPS = float(np.finfo(float).eps)


def rounding_margin(n: int) -> float:
    """The relative ridge that outweighs the backward error of Cholesky at order n."""
    return 4 * (n + 4) * EPS


def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum, and exactly what rounding took from it (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def precise_product(A: Array, B: Array) -> tuple[Array, Array]:
    """A @ B as a rounded product and a residue, to about 1e-30 of max |A_i| max |B_j|.

    Both are cut into slices with so few bits that BLAS multiplies any two of them exactly (Ozaki,
    Ogita, Oishi and Rump).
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
    """Parts that add up to the first 100 bits of each row, on ever finer grids."""
    unit = np.ldexp(1.0, np.frexp(np.abs(A).max(axis=1, keepdims=True))[1])
    parts = []
    for _ in range(-(-100 // bits)):
        unit = np.maximum(unit / 2**bits, 2.0**-1022)
        parts.append(np.rint(A / unit) * unit)
        A = A - parts[-1]
    return parts


def congruence(T: Array, M: Array) -> Array:
    """T' M T, right to its last digits however much cancels."""
    high, low = precise_product(M, T)
    return precise_product(T.T, high)[0] + T.T @ low
