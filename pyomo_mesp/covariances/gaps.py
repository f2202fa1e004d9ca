"""Solves with the covariance of whichever stations have a reading, for many times at once."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pyomo_mesp.support.arrays import Array, Indices, Mask


class _Groups:
    """The rows of a mask that mark anything, in batches of one shape.

    A batch has the marked ``columns`` of each of its patterns, and the ``rows`` that have it.
    """

    def __init__(self, marked: Mask) -> None:
        self.shape = marked.shape
        patterns: dict[bytes, list[int]] = {}
        for t in np.flatnonzero(marked.any(axis=1)).tolist():
            patterns.setdefault(marked[t].tobytes(), []).append(t)
        batches: dict[tuple[int, int], list[list[int]]] = {}
        for rows in patterns.values():
            batches.setdefault((int(marked[rows[0]].sum()), len(rows)), []).append(rows)
        self.batches: list[tuple[Indices, Indices]] = []
        for rows_of_each in map(np.array, batches.values()):
            columns = marked[rows_of_each[:, 0]].nonzero()[1].reshape(len(rows_of_each), -1)
            self.batches.append((rows_of_each, columns))


class _Inverses:
    """For each row of the groups, the inverse of that block of M, padded with zeros."""

    def __init__(self, groups: _Groups, M: Array) -> None:
        self.groups = groups
        self.parts = []
        self.log_determinant = 0.0
        n = len(M)
        self.total = np.zeros((n, n))
        for rows, columns in groups.batches:
            places = columns[:, :, None] * n + columns[:, None]
            count = rows.shape[1]
            blocks = M.ravel()[places]
            pivots = np.linalg.cholesky(blocks).diagonal(axis1=1, axis2=2)
            self.log_determinant += 2 * count * float(np.log(pivots).sum())
            self.parts.append(inverses := np.linalg.inv(blocks))
            np.add.at(self.total.ravel(), places.ravel(), count * inverses.ravel())

    def times(self, Z: Array) -> Array:
        found = np.zeros(Z.shape)
        for (rows, columns), inverses in zip(self.groups.batches, self.parts, strict=True):
            places = rows[:, :, None], columns[:, None]
            found[places] = Z[places] @ inverses
        return found

    def diagonals(self, Q: Array) -> Array:
        """For each row, the diagonal of ``Q inverse Q``."""
        found = np.zeros(self.groups.shape)
        for (rows, columns), inverses in zip(self.groups.batches, self.parts, strict=True):
            for own_rows, own, inverse in zip(rows, columns, inverses, strict=True):
                found[own_rows] = (Q[own] * (inverse @ Q[own])).sum(axis=0)
        return found


class Gaps:
    """Which readings are ``known``, with a row for each time.

    A time with few gaps is handled through its missing stations, and any other through its known
    ones. So no block has more than half of the stations.
    """

    def __init__(self, known: Mask) -> None:
        self.known = known
        self.full = 2 * known.sum(axis=1, keepdims=True) > known.shape[1]
        self.missing = _Groups(~known & self.full)
        self.present = _Groups(known & ~self.full)

    @property
    def entries(self) -> int:
        """The size of all the blocks together."""
        batches = self.missing.batches + self.present.batches
        return sum(columns.size * columns.shape[1] for _, columns in batches)


class Precisions:
    """For each time t, the inverse P_t of the covariance of its known stations, padded with zeros.

    With Q the inverse of all of K, and M the missing stations, P_t = Q - Q[:,M] Q[M,M]^-1 Q[M,:].

    Attributes:
        log_determinant: The sum of those of the covariances.
        total: The sum of the P_t.
    """

    def __init__(self, K: Array, gaps: Gaps) -> None:
        factor = cho_factor(K, check_finite=False)
        full = int(gaps.full.sum())
        Q = cho_solve(factor, np.eye(len(K)), check_finite=False)
        self.gaps = gaps
        self._Q = (Q := (Q + Q.T) / 2)
        self._missing = _Inverses(gaps.missing, Q)
        self._present = _Inverses(gaps.present, K)
        self.log_determinant = 2 * full * float(np.log(factor[0].diagonal()).sum())
        self.log_determinant += self._missing.log_determinant + self._present.log_determinant
        self.total = full * Q + self._present.total
        if gaps.missing.batches:
            self.total -= Q @ self._missing.total @ Q

    def solve(self, Z: Array) -> tuple[Array, float]:
        """Each P_t z_t, and the sum of the z_t' P_t z_t. The gaps of Z may hold anything."""
        Z = np.where(self.gaps.known, Z, 0.0)
        # With the gaps at their expected values, an error in those is only of second order.
        filled = Z - self._missing.times(Z @ self._Q) if self.gaps.missing.batches else Z
        found = (filled @ self._Q) * self.gaps.full + self._present.times(Z)
        return found * self.gaps.known, float(np.vdot(found, filled))

    def diagonals(self) -> Array:
        """The diagonal of each P_t, with NaN at the gaps."""
        found = self._Q.diagonal() * self.gaps.full - self._missing.diagonals(self._Q)
        found += self._present.diagonals(np.eye(len(self._Q)))
        return np.where(self.gaps.known, found, np.nan)
