"""A pool of linear inequalities, from which a solver takes only those that its point violates.

z is the vector of all the variables, and a *row* is one inequality.
"""

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.program import Program
from pyomo_mesp.support.arrays import Array, Indices


class PoolParams:
    """The limit on the pool's size.

    Attributes:
        capacity: The most nonzeros in the rows that may be deleted. Beyond this, ``Pool.trim``
            deletes the older half of those rows.
    """

    capacity = 400_000


class Pool:
    """The rows ``A z <= b``, which callers refer to by row number.

    Every row holds at every feasible point. So if a number is out of date after ``trim``, or comes
    from another process's pool, using it may waste time but cannot give a wrong answer.

    Attributes:
        kept: The number of rows at the start of the pool that are never deleted.
    """

    def __init__(self, rows: Program) -> None:
        self.A = rows.A
        self.b = rows.b + rows.noise
        self.kept = rows.rows

    def __len__(self) -> int:
        return len(self.b)

    def add(self, A: sparse.csr_array, b: Array) -> Indices:
        """Append rows and return their numbers. Shallow copies of the pool are not affected."""
        if len(b):
            self.A = sparse.vstack((self.A, A), "csr")
            self.b = np.append(self.b, b)
        return np.arange(len(self) - len(b), len(self))

    def trim(self) -> None:
        """If the deletable rows exceed the capacity, delete the older half. This renumbers rows."""
        if self.A.nnz - self.A.indptr[self.kept] > PoolParams.capacity:
            rows = np.r_[: self.kept, (self.kept + len(self)) // 2 : len(self)]
            self.A = self.A[rows]
            self.b = self.b[rows]

    def dense(self, rows: Indices) -> tuple[Array, Array]:
        """The dense matrix and the right-hand sides of the rows with these numbers."""
        return self.A[rows].toarray(), self.b[rows]

    def violated(self, z: Array, known: Indices, depth: float, most: int) -> Indices:
        """The numbers of up to ``most`` rows that z violates, with the furthest from z first.

        Rows in ``known``, and rows that are violated by no more than ``depth``, are skipped. So is
        a row that is nearly parallel to one that is returned.
        """
        excess = self.A @ z - self.b
        excess[known[(known >= 0) & (known < len(self))]] = 0.0
        rows = (excess > depth).nonzero()[0]
        if len(rows) <= 1:
            return rows
        A = self.A[rows]
        lengths = np.sqrt(A.multiply(A).sum(axis=1)) + 1e-300
        order = np.argsort(-excess[rows] / lengths, kind="stable")[: 3 * most]
        # Among rows that are nearly parallel (cosine above 0.9), take only the furthest from z.
        directions = A[order].toarray() / lengths[order, None]
        alike = directions @ directions.T > 0.9
        chosen = list[int]()
        for k in range(len(order)):
            if len(chosen) < most and not alike[k, chosen].any():
                chosen.append(k)
        return rows[order[chosen]]
