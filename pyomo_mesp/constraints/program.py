"""The constraints and linear objective terms of a problem, and the test of a point's feasibility.

z is the vector of all the model's variables: the n binary choices x, of which s are 1, and then the
other variables y. A *column* is one variable, and it is *free* if its lower bound is below its
upper bound. A *row* is one constraint, and its *side* is its right-hand side. A *block* is a part
of the user's model that holds one criterion, such as the log-determinant of the chosen subset.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import (
    DATA_ROUNDING,
    MOST_MISSED,
    exact_totals,
    inexact,
    totals,
)
from pyomo_mesp.constraints.nonlinear.row import NonlinearRow
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.rounding import EPS

# The relative error that linear rows allow in a continuous variable whose value was computed.
SOLVED = 1e-12


class Entries(NamedTuple):
    """The nonzeros of a sparse matrix, as three parallel arrays that are sorted by row."""

    row: Indices
    column: Indices
    value: Array

    def where(self, kept: Mask) -> Entries:
        """The entries for which the mask ``kept`` is True."""
        return Entries(self.row[kept], self.column[kept], self.value[kept])

    def matrix(self, rows: int, columns: int) -> sparse.csr_array:
        """The sparse matrix of this shape that has these entries."""
        starts = np.searchsorted(self.row, np.arange(rows + 1))
        return sparse.csr_array((self.value, self.column, starts), shape=(rows, columns))


def entries_of(A: sparse.csr_array) -> Entries:
    """The stored entries of a sparse matrix."""
    row = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    return Entries(row, A.indices.astype(np.intp), A.data)


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise ``gain @ z + offset`` over z = (x, y), where the n binaries x sum to s.

    In a ``CountInstance``, x holds whole counts and not binaries.

    Attributes:
        entries: The nonzeros of the matrix A in the linear rows ``A z <= b``.
        equal: For each linear row, whether it is an equality.
        residue: The rounding error of each side, so that ``b + residue`` is the more exact side. It
            matters when a big-M term cancels most of b.
        noise: How far each side may be from its intended value, because the data were rounded.
            Feasibility tests allow a row to be violated by this much.
        integer: For each column, whether it must be a whole number.
        nonlinear: The nonlinear constraints.
        switches: Pairs of columns (y, on). Each states that y is 0 unless the binary ``on`` is 1.
        measured: For each block, the column that equals the value of its criterion. If there are
            such columns, the criteria enter the objective only through their gains. If this is
            empty, no constraint uses those values, and the criterion is added to the objective.
    """

    n: int
    s: int
    entries: Entries
    b: Array
    equal: Mask
    residue: Array
    noise: Array
    lower: Array
    upper: Array
    integer: Mask
    gain: Array
    offset: float = 0.0
    nonlinear: tuple[NonlinearRow, ...] = ()
    switches: Indices = field(default_factory=lambda: np.zeros((0, 2), np.intp))
    measured: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.gain)

    @property
    def rows(self) -> int:
        """The number of linear rows."""
        return len(self.b)

    @cached_property
    def A(self) -> sparse.csr_array:
        return self.entries.matrix(self.rows, self.size)

    @cached_property
    def lengths(self) -> Indices:
        """The number of nonzeros in each row."""
        return np.bincount(self.entries.row, minlength=self.rows)

    @property
    def free(self) -> Mask:
        return self.lower < self.upper

    @property
    def binary(self) -> Mask:
        """The free binary columns."""
        return self.integer & (self.lower == 0) & (self.upper == 1)

    @cached_property
    def held(self) -> Mask:
        """A mask of the columns that presolve must not eliminate.

        These are x, the blocks' values, and the columns in switches or nonlinear rows.
        """
        held = np.arange(self.size) < self.n
        held[self.switches] = True
        for row in self.nonlinear:
            held[row.columns] = True
        held[list(self.measured)] = True
        return held

    def total(self, terms: np.ndarray) -> Array:
        """Sum ``terms``, which has one number for each nonzero of A, within each row."""
        return totals(self.entries.row, terms, self.rows)

    def rows_with(self, columns: Mask) -> Mask:
        """A mask of the linear rows that contain at least one of the masked columns."""
        return self.total(columns[self.entries.column]) > 0

    def keeping(self, kept: Mask) -> Program:
        """A copy of the program with only the linear rows in the mask ``kept``."""
        row, column, value = self.entries.where(kept[self.entries.row])
        return replace(
            self,
            entries=Entries((np.cumsum(kept) - 1)[row], column, value),
            b=self.b[kept],
            equal=self.equal[kept],
            residue=self.residue[kept],
            noise=self.noise[kept],
        )

    def with_columns(self, lower: Array, upper: Array, gain: float = 0.0) -> Program:
        """A copy of the program with new continuous columns, which appear in no row yet."""
        return replace(
            self,
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            integer=np.append(self.integer, np.zeros(len(lower), bool)),
            gain=np.append(self.gain, np.full(len(lower), gain)),
        )

    def on_columns(self, kept: Mask) -> Program:
        """A purely linear program on the masked columns, which must include every column in a row.

        The result has n = s = 0, so it treats the x like any other integer columns.
        """
        return replace(
            self,
            n=0,
            s=0,
            entries=self.entries._replace(column=(np.cumsum(kept) - 1)[self.entries.column]),
            lower=self.lower[kept],
            upper=self.upper[kept],
            integer=self.integer[kept],
            gain=self.gain[kept],
            nonlinear=(),
            switches=self.switches[:0],
            measured=(),
        )

    def adding(
        self, new: Entries, b: Array, noise: Array | float = 0.0, equal: Mask | bool = False
    ) -> Program:
        """A copy of the program with rows appended. The new entries number their rows from 0."""
        old = self.entries
        zero = np.zeros(len(b))
        return replace(
            self,
            entries=Entries(
                np.append(old.row, new.row + self.rows),
                np.append(old.column, new.column),
                np.append(old.value, new.value),
            ),
            b=np.append(self.b, b),
            equal=np.append(self.equal, (zero > 0) | equal),
            residue=np.append(self.residue, zero),
            noise=np.append(self.noise, zero + noise),
        )

    def with_cardinality(self) -> Program:
        """A copy of the program with ``sum(x) == s`` as its last row, for a linear solver."""
        ones = Entries(np.zeros(self.n, np.intp), np.arange(self.n), np.ones(self.n))
        return self.adding(ones, np.array([float(self.s)]), equal=True)

    @cached_property
    def one_sided(self) -> Program:
        """An equivalent program in which each equality is written as two inequalities.

        The original rows keep their numbers, and the negated equalities follow them.
        """
        if not self.equal.any():
            return self
        mirror = self.keeping(self.equal)
        entries = mirror.entries._replace(value=-mirror.entries.value)
        both = self.adding(entries, -mirror.b, mirror.noise)
        residue = np.append(self.residue, -mirror.residue)
        return replace(both, equal=np.zeros(both.rows, bool), residue=residue)

    def excess(self, z: Array, units: Array | None = None) -> Array:
        """The amount by which z violates each linear row, beyond the tolerance for rounding.

        Args:
            z: The point to test.
            units: The typical size of each continuous variable whose value a solver computed, and
                zero for every other variable. Rows with such variables get a wider tolerance.
        """
        row, column, value = self.entries
        terms = value * z[column]
        violation = exact_totals(row, terms, -self.b, -self.residue)[0]
        violation = np.where(self.equal, np.abs(violation), violation)
        if not (violation > 0).any():
            return np.zeros(self.rows)
        # A value that a solver computed has rounding error even if it is a whole number.
        rounded = (z % 1 > 0) | (units is not None and units > 0)
        size = self.total(np.where(rounded[column], np.abs(terms), inexact(terms)))
        # The user may have computed the side by summing these same terms, in any order.
        tolerance = (16 + self.lengths) * EPS * (size + inexact(self.b))
        if units is not None:
            magnitude = np.where(units > 0, np.abs(z) + 1e-3 * units, 0.0)
            tolerance += SOLVED * self.total(np.abs(value) * magnitude[column])
        allowed = np.maximum(self.noise + DATA_ROUNDING * size, np.minimum(tolerance, MOST_MISSED))
        return np.maximum(violation - allowed, 0.0)

    def blame(self, z: Array, units: Array | None = None) -> Array | None:
        """Return None if z is feasible, or else a score for each column's part in the violations.

        Bounds, integrality and ``sum(x) == s`` are not tested, so z must meet them already. Each
        violated linear row shares a score of 1 among its columns, in proportion to their
        coefficients. A violated nonlinear row adds 1 to each of its columns, and a violated switch
        adds 1 to its binary. ``units`` is as in ``excess``.
        """
        row, column, value = self.entries
        violated = self.excess(z, units) > 0
        unmet = [
            nonlinear_row for nonlinear_row in self.nonlinear if not nonlinear_row.accepts(z, units)
        ]
        y, on = self.switches.T
        violated_switches = on[(z[on] == 0) & (z[y] != 0)]
        if not (violated.any() or unmet or len(violated_switches)):
            return None
        shares = np.abs(value) / self.total(np.abs(value))[row]
        scores = totals(column, np.where(violated[row], shares, 0.0), self.size)
        scores[violated_switches] += 1.0
        for nonlinear_row in unmet:
            scores[nonlinear_row.columns] += 1.0
        return scores
