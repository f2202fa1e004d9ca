"""Mending a matrix that is not quite a covariance: its rounding alone or, on request, more."""

import numpy as np
import scipy.linalg

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError

MAX_REPAIR_ORDER = 10_000
# Digits beyond single precision are given no credit: the matrix may have passed through it.
_MOST_DIGITS = 7
# Pairwise estimates can put a correlation beyond 1, but not by much.
_MOST_CORRELATION = 2.0


def undo_rounding(C: Array) -> tuple[Array, str]:
    """A covariance near C and a sentence on the change. Refuses what rounding cannot explain.

    If C = C0 + E with C0 semidefinite and ``|E| <= U``, every eigenpair of C has
    ``-lambda <= |v|' U |v|``. An eigenpair that breaks this proves that there is no such C0.
    """
    if len(C) > MAX_REPAIR_ORDER:
        raise InvalidInputError(
            f"Order {len(C):,} is above the limit of {MAX_REPAIR_ORDER:,} for a repair. Save the "
            "matrix with all its digits."
        )
    U = _half_units(C)
    if (np.abs(C - C.T) > 1.001 * (U + U.T)).any():
        raise InvalidInputError("Rounding cannot explain that.")
    # In these units the rounding is about even, and large variances do not swamp small ones.
    root = np.sqrt(U.diagonal())
    scale = np.outer(root, root)
    mended = (C + C.T) / 2
    eigenvalues, V = scipy.linalg.eigh(mended / scale, subset_by_value=(-np.inf, 0.0))
    if (-eigenvalues > 1.001 * (np.abs(V) * ((U / scale) @ np.abs(V))).sum(axis=0)).any():
        raise InvalidInputError("That is far beyond the rounding of its digits.")
    lift = V * np.sqrt(-eigenvalues) * root[:, None]
    mended += lift @ lift.T
    steps = [] if np.array_equal(C, C.T) else ["averaged the two triangles"]
    if count := len(eigenvalues):
        steps.append(f"raised {count} negative eigenvalue{'s' * (count > 1)} to zero")
    change = np.abs(mended - C).max()
    return mended, f"Repaired rounding: {' and '.join(steps)}. No entry moved by over {change:.2g}."


def _is_symmetric(C: Array) -> bool:
    """To within four digits, as a printed matrix is."""
    return bool((np.abs(C - C.T) <= 1e-4 * np.abs(C).max()).all())


def could_be_estimate(C: Array) -> bool:
    """Whether C resembles a covariance, unlike distances or a matrix with a slipped digit."""
    if len(C) > MAX_REPAIR_ORDER or (C.diagonal() <= 0).any() or not _is_symmetric(C):
        return False
    root = np.sqrt(C.diagonal())
    return bool((np.abs(C) <= _MOST_CORRELATION * np.outer(root, root)).all())


def nearest_covariance(C: Array) -> tuple[Array, str] | None:
    """The nearest in the Frobenius norm, and a sentence on how far. None if C is not symmetric."""
    if len(C) > MAX_REPAIR_ORDER or not _is_symmetric(C):
        return None
    eigenvalues, V = scipy.linalg.eigh((C + C.T) / 2)
    factor = V[:, eigenvalues > 0] * np.sqrt(eigenvalues[eigenvalues > 0])
    mended = factor @ factor.T
    distance = np.linalg.norm(mended - C)
    count = int((eigenvalues < 0).sum())
    return mended, (
        f"Took the nearest covariance, which moved it by {distance:.3g} in the Frobenius norm "
        f"({distance / np.linalg.norm(C):.2%}), and no entry by over "
        f"{np.abs(mended - C).max():.3g}. That raised {count} negative "
        f"eigenvalue{'s' * (count != 1)} to zero, so the rank, and so s, is at most "
        f"{factor.shape[1]}."
    )


def _half_units(C: Array) -> Array:
    """Half a unit in the last printed place of each entry.

    The values show whether they were cut to some decimals or to some significant digits. The
    format that was not used gives the smaller unit, so the larger of the two is right.
    """
    size = np.abs(C)
    decade = 10.0 ** np.floor(np.log10(np.where(size > 0, size, size[size > 0].min())))

    def multiples(units: Array) -> bool:
        ratios = (row / unit for row, unit in zip(size, units, strict=True))
        return all((np.abs(r - r.round()) <= 1e-14 * r).all() for r in ratios)

    # Whole numbers such as 1 and 2 are taken to be exact to two digits, not to be 1.5.
    digits = next((k for k in range(1, _MOST_DIGITS) if multiples(decade / 10**k)), _MOST_DIGITS)
    places = (decade.max() / 10**k for k in range(1, 13))
    fixed = next((unit for unit in places if multiples(np.full(len(C), unit))), 0.0)
    root = np.sqrt(size.diagonal())
    single = np.outer(root, root) * 10.0 ** (1 - _MOST_DIGITS)
    return np.maximum(np.maximum(decade / 10**digits, fixed), single) / 2
