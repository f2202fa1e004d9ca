"""Covariances whose entries are computed when they are needed, from a kernel or a low-rank factor.

They are positive semidefinite by construction, so they need no factorization to be checked. The
exception is another library's kernel, which ``foreign.py`` checks.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from pyomo_mesp.covariances.dense import Covariance, DenseCovarianceParams
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.covariances.twins import equal_rows
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.rounding import EPS, rounding_margin


class UnstoredParams:
    """The sizes that decide how the entries are computed.

    Attributes:
        store_order: A covariance up to this order is worth storing. It takes at most 50 MB, and
            looking an entry up is quicker than computing it again.
        largest_block: The order of the largest submatrix that is ever factorized. The allowances
            for rounding need to cover no larger order.
        strip_entries: The number of entries computed at once, so that temporary arrays stay in the
            cache.
    """

    store_order = 2500
    largest_block = 6000
    strip_entries = 2**14


class Unstored(CovarianceForm):
    """A covariance whose entry (i, j) is a function of rows i and j of ``features``, plus noise.

    Attributes:
        features: A row for each variable, such as its coordinates or its row of a factor.
        nuggets: The variance of each variable's independent noise, which adds to the diagonal.
        attrs: Metadata, as for a DataFrame. Its ``"notes"`` say how the covariance was made.
    """

    def __init__(
        self, features: Array, signal: Array, nuggets: Array, labels: list[Hashable], scale: Array
    ) -> None:
        """Set the variances and the allowances for rounding.

        Args:
            signal: Each variable's variance without its independent noise.
            scale: For each variable, the magnitude to which its rounding errors are proportional.
        """
        self.features = features
        self.nuggets = nuggets
        self.labels = labels
        self.n = len(labels)
        self._variances = signal + nuggets
        order = min(self.n, UnstoredParams.largest_block)
        scale = np.where(scale > 0, scale, scale[scale > 0].min(initial=1.0))
        self.ridge = 2 * rounding_margin(order + features.shape[1]) * scale
        self.noise = (2 * order + 16) * EPS * scale
        self._variances[self._variances <= self.noise] = 0.0
        self.attrs: dict[str, Any] = {"notes": []}
        if (nuggets > 4 * self.ridge).all():
            self._rank_reached = self.n
            self._rank_complete = True

    @abstractmethod
    def _entries(self, left: Array, right: Array) -> Array:
        """The covariances, without noise, between two sets of variables given by their features."""

    @property
    def variances(self) -> Array:
        return self._variances

    @property
    def independent_noise(self) -> Array:
        return np.minimum(self.nuggets, self._variances)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def __len__(self) -> int:
        return self.n

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.n:,} variables>"

    def between(self, rows: Indices, columns: Indices | slice = slice(None)) -> Array:
        left = self.features[rows]
        right = self.features[columns]
        found = np.empty((len(left), len(right)))
        step = max(UnstoredParams.strip_entries // max(len(left), 1), 1)
        for start in range(0, len(right), step):
            found[:, start : start + step] = self._entries(left, right[start : start + step])
        # Find the entries whose row and column are the same variable, and set them to its variance.
        if isinstance(columns, slice):
            start, stop, _ = columns.indices(self.n)
            i = ((start <= rows) & (rows < stop)).nonzero()[0]
            j = rows[i] - start
        else:
            j = np.isin(columns, rows).nonzero()[0]
            i, k = (rows[:, None] == columns[j]).nonzero()
            j = j[k]
        found[i, j] = self._variances[rows[i]]
        return found

    def with_sketch(self, rows: Indices, sketch: Array) -> Array:
        """The covariances of the variables ``rows`` with the artificial variables of a sketch.

        Each row of ``sketch`` is one artificial variable: a multiplier, followed by its features.
        """
        found = np.empty((len(rows), len(sketch)))
        features = np.ascontiguousarray(sketch[:, 1:])
        step = max(4 * UnstoredParams.strip_entries // len(sketch), 1)
        for start in range(0, len(rows), step):
            left = self.features[rows[start : start + step]]
            found[start : start + step] = self._entries(left, features) * sketch[:, 0]
        return found

    def block(self, rows: Indices) -> Array:
        found = np.empty((len(rows), len(rows)))
        step = 128
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            strip = self.between(rows[part], rows[start:])
            square = strip[:, : len(strip)]
            np.maximum(square, square.T, out=square)
            found[part, start:] = strip
            found[start:, part] = strip.T
        return found

    def among(self, variables: Indices) -> Self:
        part = copy(self)
        for name in ("features", "nuggets", "_variances", "ridge", "noise"):
            setattr(part, name, getattr(self, name)[variables])
        part.n = len(variables)
        part.labels = list(range(len(variables)))
        part._rank_reached = 0
        part._rank_complete = False
        return part

    def stored(self) -> CovarianceForm:
        if self.n > DenseCovarianceParams.max_order:
            raise InvalidInputError(
                f"A covariance of {self.n:,} variables cannot be stored: the limit is "
                f"{DenseCovarianceParams.max_order:,}. Use it in one EntropyBlock, or thin out "
                "the candidates."
            )
        dense = Covariance.part_of(self, np.arange(self.n))
        dense.labels = self.labels
        dense.origin = self
        dense.matrix.flags.writeable = False
        return dense

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        return self.stored().matrix

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "matrix"}

    def fingerprint(self) -> list[np.ndarray]:
        return [self.features.T, self.nuggets]

    def twins(self, eligible: Mask) -> Indices:
        return equal_rows(np.column_stack((self.features, self.nuggets)))
