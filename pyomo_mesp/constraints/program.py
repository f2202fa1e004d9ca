"""Sparse rows, bounds and linear objective terms, and whether a point meets them."""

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

# The relative accuracy asked of a continuous variable that was solved for.
SOLVED = 1e-12


class Entries(NamedTuple):
    """A matrix's nonzeros, in the order of its rows."""

    row: Indices
    column: Indices
    value: Array

    def where(self, kept: Mask) -> Entries:
        return Entries(self.row[kept], self.column[kept], self.value[kept])

    def matrix(self, rows: int, columns: int) -> sparse.csr_array:
        starts = np.searchsorted(self.row, np.arange(rows + 1))
        return sparse.csr_array((self.value, self.column, starts), shape=(rows, columns))


def entries_of(A: sparse.csr_array) -> Entries:
    row = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    return Entries(row, A.indices.astype(np.intp), A.data)


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise ``gain @ z + offset`` over z = (x, y), where the n binaries x sum to s.

    Attributes:
        entries: The matrix A of the rows ``A z <= b``, which are equalities where ``equal``.
        residue: What rounding took from b, which matters once a big M cancels.
        noise: How far each side may be from what was meant. Verdicts allow for it.
        nonlinear: The other constraints.
        switches: Pairs of columns (y, on), for the rule that y is 0 unless the binary on is 1.
        measured: The column that equals each block's value, if the constraints speak of any. The
            gains then say what those values are worth, and the objective has no other term for
            them.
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
        return len(self.gain)

    @property
    def rows(self) -> int:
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
        """The columns that more than the linear rows speak of, which presolve must keep."""
        held = np.arange(self.size) < self.n
        held[self.switches] = True
        for row in self.nonlinear:
            held[row.columns] = True
        held[list(self.measured)] = True
        return held

    def total(self, terms: np.ndarray) -> Array:
        """Each row's sum of these terms, one for each entry."""
        return totals(self.entries.row, terms, self.rows)

    def rows_with(self, columns: Mask) -> Mask:
        return self.total(columns[self.entries.column]) > 0

    def keeping(self, kept: Mask) -> Program:
        """The program with only these rows."""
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
        """The program with further continuous columns, which are in no row yet."""
        return replace(
            self,
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            integer=np.append(self.integer, np.zeros(len(lower), bool)),
            gain=np.append(self.gain, np.full(len(lower), gain)),
        )

    def on_columns(self, kept: Mask) -> Program:
        """The linear rows on these columns, which must hold all the entries. x is not set apart."""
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
        """The program with more rows, whose entries count from row 0."""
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
        """The program with ``sum(x) == s`` as a row of its own, for a linear solver."""
        ones = Entries(np.zeros(self.n, np.intp), np.arange(self.n), np.ones(self.n))
        return self.adding(ones, np.array([float(self.s)]), equal=True)

    @cached_property
    def one_sided(self) -> Program:
        """The same program, with each equality as two inequalities. Its first rows are ours."""
        if not self.equal.any():
            return self
        mirror = self.keeping(self.equal)
        entries = mirror.entries._replace(value=-mirror.entries.value)
        both = self.adding(entries, -mirror.b, mirror.noise)
        residue = np.append(self.residue, -mirror.residue)
        return replace(both, equal=np.zeros(both.rows, bool), residue=residue)

    def excess(self, z: Array, units: Array | None = None) -> Array:
        """How far z misses each row, beyond what rounding explains.

        ``units`` has the scale of each continuous variable that was solved for, and zeros.
        """
        row, column, value = self.entries
        terms = value * z[column]
        over = exact_totals(row, terms, -self.b, -self.residue)[0]
        over = np.where(self.equal, np.abs(over), over)
        if not (over > 0).any():
            return np.zeros(self.rows)
        # The term of a variable that was solved for is rounded even if it comes out whole.
        rounded = (z % 1 > 0) | (units is not None and units > 0)
        size = self.total(np.where(rounded[column], np.abs(terms), inexact(terms)))
        # The side may have been added up from the same terms, in any order.
        lenient = (16 + self.lengths) * EPS * (size + inexact(self.b))
        if units is not None:
            reach = np.where(units > 0, np.abs(z) + 1e-3 * units, 0.0)
            lenient += SOLVED * self.total(np.abs(value) * reach[column])
        allowed = np.maximum(self.noise + DATA_ROUNDING * size, np.minimum(lenient, MOST_MISSED))
        return np.maximum(over - allowed, 0.0)

    def blame(self, z: Array, units: Array | None = None) -> Array | None:
        """None if z, which is within its bounds, is feasible. Else each column's share of blame."""
        row, column, value = self.entries
        missed = self.excess(z, units) > 0
        unmet = [other for other in self.nonlinear if not other.accepts(z, units)]
        y, on = self.switches.T
        stray = on[(z[on] == 0) & (z[y] != 0)]
        if not (missed.any() or unmet or len(stray)):
            return None
        shares = np.abs(value) / self.total(np.abs(value))[row]
        blame = totals(column, np.where(missed[row], shares, 0.0), self.size)
        blame[stray] += 1.0
        for other in unmet:
            blame[other.columns] += 1.0
        return blame
