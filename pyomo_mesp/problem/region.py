"""The few dense rows, the bounds and the linear objective that a continuous solver sees."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.results import Cut

# A row counts as met within this much, relative to the size of its terms.
FEASIBILITY = 1e-9


@dataclass(frozen=True, eq=False)
class Region:
    """Points z = (x, y) with sum(x) = s, A z <= b, A_eq z = b_eq and lower <= z <= upper.

    x is the n binary choices and y the user's other variables. The objective is always
    to maximise ``entropy + gain @ z + offset``. An equality may be missed by ``noise``.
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
        """The region with no side constraints."""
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
        return len(self.b) + len(self.b_eq)

    def equalities(self) -> tuple[Array, Array]:
        """The equality rows and their sides, with the cardinality row first."""
        rows = np.zeros((1 + len(self.b_eq), self.size))
        rows[0, : self.n] = 1.0
        rows[1:] = self.A_eq
        return rows, np.concatenate(([self.s], self.b_eq))

    def inequalities(self) -> tuple[Array, Array]:
        """The side constraints as ``<=`` rows: A, then the equalities, then their negatives."""
        if not len(self.b_eq):
            return self.A, self.b
        rows = np.vstack((self.A, self.A_eq, -self.A_eq))
        return rows, np.concatenate((self.b, self.noise + self.b_eq, self.noise - self.b_eq))

    def with_rows(self, A: Array, b: Array) -> Region:
        return replace(self, A=np.vstack((self.A, A)), b=np.concatenate((self.b, b)))

    def objective(self, cut: Cut) -> tuple[Array, float]:
        """The objective's coefficients and constant, with the cut in place of the entropy."""
        linear = self.gain.copy()
        linear[: self.n] += cut.slope
        return linear, cut.constant + self.offset

    def fix(self, ones: Mask, zeros: Mask) -> Region:
        """The region over the x that remain when these are set. Row order is kept."""
        keep = np.ones(self.size, bool)
        values = np.zeros(self.size)
        keep[: self.n] = ~(ones | zeros)
        values[: self.n] = ones
        return self.restrict(keep, values)

    def restrict(self, keep: Mask, values: Array) -> Region:
        """The region over the kept columns. ``values`` sets the others, and is zero for these."""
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
