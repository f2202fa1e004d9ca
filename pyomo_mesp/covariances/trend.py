"""The precision matrices of readings whose mean has an unknown *trend* at each time.

The trend is F b, where F has a row of covariates for each station and b is unknown. Let P_t be the
inverse covariance of the stations that have a reading at time t, padded with zeros. The
*restricted* likelihood is that of the combinations of readings which no b can change. It uses

    P_t - P_t F (F' P_t F)^-1 F' P_t

in place of P_t. The readings have a row for each time, and a column for each station.
"""

import numpy as np

from pyomo_mesp.covariances.gaps import Gaps, Precisions
from pyomo_mesp.support.arrays import Array, Mask


def determines_trend(F: Array, known: Mask) -> Mask:
    """A mask of the times at which the readings in ``known`` determine b, with some to spare."""
    values = np.linalg.eigvalsh(_grams(F, known))
    return (known.sum(axis=1) > F.shape[1]) & (values[:, 0] > 1e-10 * values[:, -1])


def without_trend(F: Array, Z: Array, known: Mask) -> Array:
    """Z minus each row's trend by ordinary least squares. Both have zeros where not ``known``."""
    coefficients = np.linalg.solve(_grams(F, known), (Z @ F)[:, :, None])[:, :, 0]
    return (Z - coefficients @ F.T) * known


def _grams(F: Array, known: Mask) -> Array:
    """F'F over the stations that are known at each time."""
    products = (F[:, :, None] * F[:, None, :]).reshape(len(F), -1)
    return np.reshape(known @ products, (len(known), F.shape[1], F.shape[1]))


class RestrictedPrecisions(Precisions):
    """The restricted matrices, for readings that determine the trend at every time.

    ``log_determinant`` becomes the corresponding term of the restricted likelihood.
    """

    def __init__(self, K: Array, gaps: Gaps, F: Array) -> None:
        super().__init__(K, gaps)
        shape = gaps.known.shape
        solve = super().solve
        U = np.stack([solve(np.broadcast_to(column, shape))[0] for column in F.T], axis=1)
        L = np.linalg.cholesky(U @ F)
        # The correction at time t is V[t]' V[t].
        self._V = V = np.linalg.solve(L, U)
        flat = V.reshape(-1, len(K))
        self.total = self.total - flat.T @ flat
        self.log_determinant += 2 * float(np.log(L.diagonal(axis1=1, axis2=2)).sum())
        self.log_determinant -= float(np.linalg.slogdet(_grams(F, gaps.known))[1].sum())

    def solve(self, Z: Array) -> tuple[Array, float]:
        found, quadratic = super().solve(Z)
        parts = self._V @ np.where(self.gaps.known, Z, 0.0)[:, :, None]
        return found - (self._V * parts).sum(axis=1), quadratic - float(np.vdot(parts, parts))

    def diagonals(self) -> Array:
        return super().diagonals() - (self._V**2).sum(axis=1)
