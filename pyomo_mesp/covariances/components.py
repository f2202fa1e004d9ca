"""The leading principal components of a table of readings, found without forming its covariance.

Z is the centred table, with a row for each observation and a column for each variable. A *gap* is a
missing reading, and the mask ``known`` is False at the gaps.
"""

import numpy as np
from scipy.linalg import eigh

from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError


class PrincipalComponentParams:
    """When to stop alternating between fitting the components and filling the gaps from them.

    Attributes:
        tolerance: Stop once a round changes the filled values by at most this share of Z's norm.
        most_rounds: Stop after this many rounds in any case.
    """

    tolerance = 1e-4
    most_rounds = 200


def leading(Z: Array, rank: int) -> tuple[Array, Array]:
    """Return (U, F) such that U F' is Z's best approximation of this rank, and U'U = I."""
    wide = len(Z) <= Z.shape[1]
    gram = Z @ Z.T if wide else Z.T @ Z
    vectors = eigh(gram, subset_by_index=(len(gram) - rank, len(gram) - 1))[1][:, ::-1]
    U = vectors if wide else np.linalg.qr(Z @ vectors)[0]
    return U, Z.T @ U


def principal_factor(Z: Array, known: Mask, rank: int, refill: bool) -> tuple[Array, float]:
    """Return F of this rank with F F' near Z'Z, and the share of the variance that F keeps.

    Z must have zeros in its gaps. If ``refill`` is True, the gaps are filled repeatedly from the
    low-rank fit, which overwrites Z.
    """
    if rank > (most := min(len(Z) - 1, Z.shape[1])):
        raise InvalidInputError(
            f"rank (--rank) is {rank}, but {len(Z):,} rows of {Z.shape[1]:,} variables have at "
            f"most {most:,} components. Lower it."
        )
    U, F = leading(Z, rank)
    for _ in range(PrincipalComponentParams.most_rounds if refill and not known.all() else 0):
        change = np.where(known, 0.0, U @ F.T - Z)
        Z += change
        Z -= Z.mean(axis=0)
        U, F = leading(Z, rank)
        if np.linalg.norm(change) <= PrincipalComponentParams.tolerance * np.linalg.norm(Z):
            break
    return F, float(np.vdot(F, F) / (np.vdot(Z, Z) or 1.0))
