"""Repairs for a matrix C that is not quite symmetric or positive semidefinite.

``undo_rounding`` repairs only what printing C with few digits can explain. ``nearest_covariance``
repairs any symmetric matrix, and is used only if the user asks for it.
"""

import numpy as np
import scipy.linalg

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError


class CovarianceRepairParams:
    """The limits on what is repaired.

    Attributes:
        max_order: The largest order of a matrix that is repaired.
        most_digits: Entries are trusted to at most this many digits, because the matrix may once
            have been stored in single precision.
        most_correlation: A matrix with a correlation above this is not taken for an estimated
            covariance. Pairwise estimates can exceed 1, but not by much.
    """

    max_order = 10_000
    most_digits = 7
    most_correlation = 2.0


def undo_rounding(C: Array) -> tuple[Array, str]:
    """Return a valid covariance near C, and a sentence for the user on what was changed.

    U bounds the rounding error of each entry. If C = C0 + E with C0 semidefinite and ``|E| <= U``,
    then every eigenpair (lambda, v) of C has ``-lambda <= |v|' U |v|``. An eigenpair that violates
    this proves that there is no such C0.

    Raises:
        InvalidInputError: If rounding cannot explain C's faults, or if C is too large.
    """
    if len(C) > CovarianceRepairParams.max_order:
        raise InvalidInputError(
            f"Order {len(C):,} is above the limit of {CovarianceRepairParams.max_order:,} for a "
            "repair. Save the matrix with all its digits."
        )
    U = _half_units(C)
    if (np.abs(C - C.T) > 1.001 * (U + U.T)).any():
        raise InvalidInputError("Rounding cannot explain that.")
    # Rescale the variables so that the entries' rounding errors are about equal. Large variances
    # then do not swamp small ones.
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
    """Whether C is symmetric to four digits of its largest entry, as a printed matrix would be."""
    return bool((np.abs(C - C.T) <= 1e-4 * np.abs(C).max()).all())


def could_be_estimate(C: Array) -> bool:
    """Whether C looks like an estimated covariance, and is small enough to repair.

    It must be symmetric, with positive variances and no correlation above ``most_correlation`` in
    size. So a matrix of distances does not pass, and nor does one with a grossly mistyped entry.
    """
    if (
        len(C) > CovarianceRepairParams.max_order
        or (C.diagonal() <= 0).any()
        or not _is_symmetric(C)
    ):
        return False
    root = np.sqrt(C.diagonal())
    return bool((np.abs(C) <= CovarianceRepairParams.most_correlation * np.outer(root, root)).all())


def nearest_covariance(C: Array) -> tuple[Array, str] | None:
    """The positive semidefinite matrix nearest to C in the Frobenius norm.

    Returns:
        That matrix, and a sentence for the user on how far it is from C. None if C is not symmetric
        or is too large.
    """
    if len(C) > CovarianceRepairParams.max_order or not _is_symmetric(C):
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
    """Bound each entry's rounding error by half a unit in its last printed digit.

    C may have been printed with a fixed number of decimals, or with a fixed number of significant
    digits. Both numbers are inferred from the values. The format that was not used gives the
    smaller unit, so the larger of the two units is right.
    """
    size = np.abs(C)
    decade = 10.0 ** np.floor(np.log10(np.where(size > 0, size, size[size > 0].min())))

    def multiples(units: Array) -> bool:
        """Whether each row's entries are whole multiples of that row's item in ``units``."""
        ratios = (row / unit for row, unit in zip(size, units, strict=True))
        return all((np.abs(r - r.round()) <= 1e-14 * r).all() for r in ratios)

    # Assume at least two significant digits. So an entry of 1 or 2 is not taken for a rounded 1.5.
    digits = next(
        (k for k in range(1, CovarianceRepairParams.most_digits) if multiples(decade / 10**k)),
        CovarianceRepairParams.most_digits,
    )
    places = (decade.max() / 10**k for k in range(1, 13))
    fixed = next((unit for unit in places if multiples(np.full(len(C), unit))), 0.0)
    root = np.sqrt(size.diagonal())
    single = np.outer(root, root) * 10.0 ** (1 - CovarianceRepairParams.most_digits)
    return np.maximum(np.maximum(decade / 10**digits, fixed), single) / 2
