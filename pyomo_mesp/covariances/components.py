"""The leading principal components of readings, without ever forming their covariance."""

import numpy as np
from scipy.linalg import eigh

from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError

# Gaps are filled from the components until they move by this share of the readings' size.
_SETTLED = 1e-4
_ROUNDS = 200


def leading(Z: Array, rank: int) -> tuple[Array, Array]:
    """Orthonormal scores U and a factor F, for which U F' is Z's best fit of this rank."""
    wide = len(Z) <= Z.shape[1]
    gram = Z @ Z.T if wide else Z.T @ Z
    vectors = eigh(gram, subset_by_index=(len(gram) - rank, len(gram) - 1))[1][:, ::-1]
    U = vectors if wide else np.linalg.qr(Z @ vectors)[0]
    return U, Z.T @ U


def principal_factor(Z: Array, known: Mask, rank: int, refill: bool) -> tuple[Array, float]:
    """F with F F' near Z'Z, and the share of the variance that it keeps.

    Z is centred, with zeros in its gaps. To ``refill`` those from the fit, it is overwritten.
    """
    if rank > (most := min(len(Z) - 1, Z.shape[1])):
        raise InvalidInputError(
            f"rank (--rank) is {rank}, but {len(Z):,} rows of {Z.shape[1]:,} variables have at "
            f"most {most:,} components. Lower it."
        )
    U, F = leading(Z, rank)
    for _ in range(_ROUNDS if refill and not known.all() else 0):
        change = np.where(known, 0.0, U @ F.T - Z)
        Z += change
        Z -= Z.mean(axis=0)
        U, F = leading(Z, rank)
        if np.linalg.norm(change) <= _SETTLED * np.linalg.norm(Z):
            break
    return F, float(np.vdot(F, F) / (np.vdot(Z, Z) or 1.0))
