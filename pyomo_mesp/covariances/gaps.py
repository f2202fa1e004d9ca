"""Linear solves with the covariance of the stations that have a reading, for many times at once.

A table of readings has a row for each time t and a column for each station. A *gap* is a missing
reading. K is the covariance of all the stations. Each time needs the inverse of K's submatrix on
the stations that are known then. Times with the same gaps share that inverse, and submatrices of
equal size are inverted in one batch.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pyomo_mesp.support.arrays import Array, Indices, Mask


class _Groups:
    """The rows of a mask that have any True entry, grouped for batched linear algebra.

    A row's *pattern* is its set of True columns. The patterns in one batch have equally many
    columns, and occur in equally many rows.

    Attributes:
        batches: Pairs (rows, columns) of 2-D arrays. For the batch's k-th pattern, ``rows[k]``
            lists the rows that have it, and ``columns[k]`` lists its columns.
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
    """For each row of a mask, the inverse of M's principal submatrix on that row's True columns.

    Each inverse is regarded as padded with zeros to the size of M.

    Attributes:
        parts: For each batch of ``groups``, the stack of its patterns' inverses, without padding.
        log_determinant: The sum over the rows of the submatrices' log-determinants.
        total: The sum over the rows of the padded inverses.
    """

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
        """Multiply each row of Z by the padded inverse that belongs to that row."""
        found = np.zeros(Z.shape)
        for (rows, columns), inverses in zip(self.groups.batches, self.parts, strict=True):
            places = rows[:, :, None], columns[:, None]
            found[places] = Z[places] @ inverses
        return found

    def diagonals(self, Q: Array) -> Array:
        """For each row, the diagonal of Q B Q, where B is that row's padded inverse."""
        found = np.zeros(self.groups.shape)
        for (rows, columns), inverses in zip(self.groups.batches, self.parts, strict=True):
            for pattern_rows, pattern_columns, inverse in zip(rows, columns, inverses, strict=True):
                found[pattern_rows] = (Q[pattern_columns] * (inverse @ Q[pattern_columns])).sum(
                    axis=0
                )
        return found


class Gaps:
    """The positions of the gaps in a table of readings, grouped for ``Precisions``.

    For a time with few gaps, the submatrix to invert is that of the missing stations. For any other
    time it is that of the known stations. So no submatrix has more than half of the stations.

    Attributes:
        known: Marks the readings that are present.
        full: A column that marks the times at which more than half of the stations are known.
        missing: The missing stations of those times.
        present: The known stations of the other times.
    """

    def __init__(self, known: Mask) -> None:
        self.known = known
        self.full = 2 * known.sum(axis=1, keepdims=True) > known.shape[1]
        self.missing = _Groups(~known & self.full)
        self.present = _Groups(known & ~self.full)

    @property
    def entries(self) -> int:
        """The total number of entries in the submatrices that must be inverted."""
        batches = self.missing.batches + self.present.batches
        return sum(columns.size * columns.shape[1] for _, columns in batches)


class Precisions:
    """For each time t, the inverse P_t of the covariance of its known stations, padded with zeros.

    With Q the inverse of all of K, and M the missing stations, P_t = Q - Q[:,M] Q[M,M]^-1 Q[M,:].

    Attributes:
        log_determinant: The sum over the times of the log-determinant of the known stations'
            covariance.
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
        """Return the array with rows P_t z_t, and the sum of z_t' P_t z_t, for the rows z_t of Z.

        The entries of Z at the gaps are ignored.
        """
        Z = np.where(self.gaps.known, Z, 0.0)
        # Fill the gaps with their conditional expectations. These minimise z' Q z, so an error in
        # them changes the quadratic form only to second order.
        filled = Z - self._missing.times(Z @ self._Q) if self.gaps.missing.batches else Z
        found = (filled @ self._Q) * self.gaps.full + self._present.times(Z)
        return found * self.gaps.known, float(np.vdot(found, filled))

    def diagonals(self) -> Array:
        """The diagonal of each P_t, with NaN at the gaps."""
        found = self._Q.diagonal() * self.gaps.full - self._missing.diagonals(self._Q)
        found += self._present.diagonals(np.eye(len(self._Q)))
        return np.where(self.gaps.known, found, np.nan)
