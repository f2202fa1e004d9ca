"""A covariance of low rank, plus independent noise."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pyomo_mesp.covariances.unstored import Unstored
from pyomo_mesp.support.arrays import Array, Indices, as_pandas
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.rounding import precise_product, two_sum


class LowRank(Unstored):
    """The covariance ``F @ F.T + Diag(noise)``. It is not stored, and goes wherever a matrix does.

    Args:
        factor: F, with a row for each variable. A DataFrame's index gives the labels.
        noise: The variance of independent noise: one number, or one for each variable.
    """

    def __init__(self, factor: Any, noise: Any = 0) -> None:
        factor = as_pandas(factor)
        noise = as_pandas(noise)
        F = _real(factor, "factor")
        named = hasattr(factor, "loc")
        if F.ndim != 2 or len(F) < 2 or not F.shape[1]:
            raise InvalidInputError(
                f"The factor has shape {F.shape}. Give a row for each of two or more variables."
            )
        labels: list[Hashable] = factor.index.tolist() if named else list(range(len(F)))
        if named and factor.index.has_duplicates:
            raise InvalidInputError("The factor's labels must be unique.")
        if named and hasattr(noise, "loc"):
            noise = noise.reindex(factor.index)
        nuggets = _real(noise, "noise")
        if nuggets.shape not in ((), (len(F),)) or (nuggets < 0).any():
            raise InvalidInputError(
                f"The noise must be a variance of at least 0, or one for each of the {len(F):,} "
                "variables."
            )
        signal = np.vecdot(F, F)
        nuggets = np.array(np.broadcast_to(nuggets, len(F)))
        if 0 < (signal + nuggets).max() < 1e-140:
            raise InvalidInputError("The variances are all below 1e-140. Change their units.")
        F.flags.writeable = False
        super().__init__(F, signal, nuggets, labels, signal + nuggets)

    @property
    def factor(self) -> Array:
        """F, read-only."""
        return self.features

    def sketch(self, variables: Indices, count: int, weights: Array | None = None) -> Array:
        """Summarise these variables by their ``count`` leading principal components.

        Each row of the result is a singular value of their rows of F, followed by its right
        singular vector. Nothing is lost if F has at most ``count`` columns.
        """
        F = self.features[variables]
        F = F if weights is None else F * np.sqrt(weights)[:, None]
        values, vectors = np.linalg.eigh(F.T @ F)
        return np.column_stack((np.sqrt(np.maximum(values, 0.0)), vectors.T))[-count:]

    def precise_block(self, rows: Indices) -> tuple[Array, Array]:
        """The principal submatrix, and a correction that restores the digits lost to rounding.

        With more variables than F has columns, the determinant depends on the noise. If the noise
        is slight, the rounding errors in F F' would swamp it without the correction.
        """
        F = self.features[rows]
        signal, residue = precise_product(F, F.T)
        block, lost = two_sum(signal, np.diag(self.nuggets[rows]))
        return block, residue + lost

    def _entries(self, left: Array, right: Array) -> Array:
        return left @ right.T


def _real(data: Any, name: str) -> Array:
    """A float copy of the data. Raises ``InvalidInputError`` unless all are real and below 1e70."""
    try:
        values = np.asarray(data)
        if values.dtype.kind == "c" or np.ma.is_masked(data):
            raise TypeError("some are complex or masked")
        values = np.array(values, float, order="C")
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"The {name} must be real numbers: {error}") from None
    if not (np.abs(values) < 1e70).all():
        raise InvalidInputError(f"The {name} has an entry that is missing, NaN, inf or huge.")
    return values
