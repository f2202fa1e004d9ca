"""The few dense rows, the bounds and the linear objective that a continuous solver sees.

A *row* is a linear constraint, and a *column* is a variable. The *criterion* is the function of the
chosen subset that is maximised, such as its log-determinant.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.results import Cut


class RegionParams:
    """The tolerance on constraints.

    Attributes:
        feasibility: The violation, mostly relative to the size of the terms, up to which a row or a
            nonlinear constraint counts as met. It is also the tolerance for variables' bounds that
            cross, and for rounding an integer variable's bounds.
    """

    feasibility = 1e-9


@dataclass(frozen=True, eq=False)
class Region:
    """The points z = (x, y) with sum(x) = s, A z <= b, A_eq z = b_eq and lower <= z <= upper.

    x is the n binary choices and y the user's other variables. The objective is always to maximise
    ``criterion(x) + gain @ z + offset``.

    Attributes:
        integer: Marks the entries of z that must be whole numbers.
        noise: The amount by which an equality may be violated.
    """

    n: int
    s: int
    A: Array
    b: Array
    A_eq: Array
    b_eq: Array
    lower: Array
    upper: Array
    integer: Mask
    gain: Array
    offset: float = 0.0
    noise: float = 0.0

    @classmethod
    def free(cls, n: int, s: int) -> Region:
        """The region with no constraints but sum(x) = s and 0 <= x <= 1, and no linear terms."""
        rows = np.zeros((0, n))
        sides = np.zeros(0)
        return cls(
            n, s, rows, sides, rows, sides, np.zeros(n), np.ones(n), np.ones(n, bool), np.zeros(n)
        )

    @property
    def size(self) -> int:
        """The length of z."""
        return len(self.gain)

    @property
    def extras(self) -> int:
        """The length of y."""
        return len(self.gain) - self.n

    @property
    def rows(self) -> int:
        """The number of inequalities and equalities, not counting sum(x) = s."""
        return len(self.b) + len(self.b_eq)

    def equalities(self) -> tuple[Array, Array]:
        """Return the matrix and right-hand side of the equalities, with sum(x) = s first."""
        rows = np.zeros((1 + len(self.b_eq), self.size))
        rows[0, : self.n] = 1.0
        rows[1:] = self.A_eq
        return rows, np.concatenate(([self.s], self.b_eq))

    def inequalities(self) -> tuple[Array, Array]:
        """Return the matrix and right-hand side of the constraints, all written with ``<=``.

        The rows are A, then A_eq, then -A_eq. The equalities are loosened by ``noise``, and sum(x)
        = s is not included.
        """
        if not len(self.b_eq):
            return self.A, self.b
        rows = np.vstack((self.A, self.A_eq, -self.A_eq))
        return rows, np.concatenate((self.b, self.noise + self.b_eq, self.noise - self.b_eq))

    def with_rows(self, A: Array, b: Array) -> Region:
        """Return the region with the further inequalities A z <= b."""
        return replace(self, A=np.vstack((self.A, A)), b=np.concatenate((self.b, b)))

    def objective(self, cut: Cut) -> tuple[Array, float]:
        """Return the objective's coefficients and constant, if ``cut`` replaces the criterion.

        A cut is a linear function of x that bounds the criterion from above.
        """
        linear = self.gain.copy()
        linear[: self.n] += cut.slope
        return linear, cut.constant + self.offset

    def fix(self, ones: Mask, zeros: Mask) -> Region:
        """Set the marked x to 1 and to 0, and remove their columns. The rows keep their order."""
        keep = np.ones(self.size, bool)
        values = np.zeros(self.size)
        keep[: self.n] = ~(ones | zeros)
        values[: self.n] = ones
        return self.restrict(keep, values)

    def restrict(self, keep: Mask, values: Array) -> Region:
        """Return the region on the columns that ``keep`` marks, with the others set to ``values``.

        ``values`` has an entry for every column, which must be zero for a kept column.
        """
        kept = keep.nonzero()[0]
        return Region(
            int(kept.searchsorted(self.n)),
            self.s - int(np.count_nonzero(values[: self.n])),
            self.A.take(kept, axis=1),
            self.b - self.A @ values,
            self.A_eq.take(kept, axis=1),
            self.b_eq - self.A_eq @ values,
            self.lower[kept],
            self.upper[kept],
            self.integer[kept],
            self.gain[kept],
            self.offset + float(self.gain @ values),
            self.noise,
        )
