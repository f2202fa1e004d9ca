"""Valid rows that wait outside the Newton system until a point violates them."""

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.program import Program
from pyomo_mesp.support.arrays import Array, Indices

# Learnt rows may hold this many entries. Then the older half of them is forgotten.
_CAPACITY = 400_000


class Pool:
    """Rows ``A z <= b``, known by their numbers.

    Every row is valid everywhere, so a number that has gone stale, or that comes from another
    process, can cost time but never a wrong answer.

    Attributes:
        kept: How many of the first rows are never forgotten.
    """

    def __init__(self, rows: Program) -> None:
        self.A = rows.A
        self.b = rows.b + rows.noise
        self.kept = rows.rows

    def __len__(self) -> int:
        return len(self.b)

    def add(self, A: sparse.csr_array, b: Array) -> Indices:
        """Returns the new rows' numbers. Copies of the pool are not affected."""
        if len(b):
            self.A, self.b = sparse.vstack((self.A, A), "csr"), np.append(self.b, b)
        return np.arange(len(self) - len(b), len(self))

    def trim(self) -> None:
        if self.A.nnz - self.A.indptr[self.kept] > _CAPACITY:
            rows = np.r_[: self.kept, (self.kept + len(self)) // 2 : len(self)]
            self.A, self.b = self.A[rows], self.b[rows]

    def dense(self, rows: Indices) -> tuple[Array, Array]:
        return self.A[rows].toarray(), self.b[rows]

    def violated(self, z: Array, known: Indices, depth: float, most: int) -> Indices:
        """The rows, other than the known ones, that z is furthest beyond."""
        excess = self.A @ z - self.b
        excess[known[(known >= 0) & (known < len(self))]] = 0.0
        rows = (excess > depth).nonzero()[0]
        if len(rows) <= 1:
            return rows
        A = self.A[rows]
        lengths = np.sqrt(A.multiply(A).sum(axis=1)) + 1e-300
        order = np.argsort(-excess[rows] / lengths, kind="stable")[: 3 * most]
        # Of rows that point nearly the same way, the deepest will do for now.
        directions = A[order].toarray() / lengths[order, None]
        alike = directions @ directions.T > 0.9
        chosen = list[int]()
        for k in range(len(order)):
            if len(chosen) < most and not alike[k, chosen].any():
                chosen.append(k)
        return rows[order[chosen]]
