"""Linear constraints as the user wrote them, and the step from there to a ``Program``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import DATA_ROUNDING, MOST_MISSED, exact_totals, inexact
from pyomo_mesp.constraints.program import Program, entries_of
from pyomo_mesp.problem.region import FEASIBILITY
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.rounding import EPS

# A bound beyond this is no bound, and products with it would overflow.
_ENDLESS = 1e150


class Rows(NamedTuple):
    """``low <= A z + constant <= high``.

    Attributes:
        residue: What rounding took from each constant.
        bulk: The size of the numbers that were added up to give it.
        fuzz: The size of those among them that may have been rounded.
    """

    A: sparse.csr_array
    low: Array
    high: Array
    constant: Array
    residue: Array
    bulk: Array
    fuzz: Array

    @classmethod
    def plain(cls, A: Any, low: Any, high: Any) -> Rows:
        """Rows with no constants."""
        matrix = sparse.csr_array(A, dtype=float, copy=True)
        zero = np.zeros(len(low))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return cls(matrix, np.array(low, float), np.array(high, float), zero, zero, zero, zero)


class Columns(NamedTuple):
    """Each variable's bounds, kind and objective coefficient, as the user wrote them."""

    lower: Array
    upper: Array
    integer: Mask
    gain: Array

    @classmethod
    def binary(cls, n: int) -> Columns:
        return cls(np.zeros(n), np.ones(n), np.ones(n, bool), np.zeros(n))


def build_program(n: int, s: int, rows: Rows, columns: Columns, offset: float = 0.0) -> Program:
    """The rows made one-sided, in the user's units. The first n columns are binary.

    A contradiction in the bounds, or an infinite side, leaves some ``lower > upper``.
    """
    _check(rows, columns, offset)
    lower = columns.lower.copy()
    upper = columns.upper.copy()
    integer = columns.integer.copy()
    integer[:n] = True
    lower[:n], upper[:n] = np.maximum(lower[:n], 0.0), np.minimum(upper[:n], 1.0)
    lower[lower < -_ENDLESS], upper[upper > _ENDLESS] = -np.inf, np.inf
    if _settle(lower, upper, integer) or (rows.low == np.inf).any() or (rows.high == -np.inf).any():
        lower[0] = 1.0
        upper[0] = 0.0

    equal = rows.low == rows.high
    origin, sign = origins(rows)
    side = np.where(sign > 0, rows.high[origin], rows.low[origin])
    entries = entries_of(rows.A[origin])
    parts = side, -rows.constant[origin], -rows.residue[origin]
    b, residue = exact_totals(entries.row[:0], entries.value[:0], *parts)
    noise = DATA_ROUNDING * (rows.fuzz[origin] + inexact(side))
    # A row of fixed variables alone may have been met only as well as some solver met it.
    constant = np.diff(rows.A.indptr)[origin] == 0
    noise += constant * np.minimum(FEASIBILITY * rows.bulk[origin], MOST_MISSED)
    entries = entries._replace(value=entries.value * sign[entries.row])
    return Program(
        n, s, entries, sign * b, equal[origin], sign * residue, noise,
        lower, upper, integer, np.array(columns.gain, float), float(offset),
    )  # fmt: skip


def origins(rows: Rows) -> tuple[Indices, Array]:
    """For each row of the program, which of these rows it is, and the sign that it was given."""
    above = np.abs(rows.high) < _ENDLESS
    below = (np.abs(rows.low) < _ENDLESS) & (rows.low != rows.high)
    origin = np.concatenate((above.nonzero()[0], below.nonzero()[0]))
    return origin, np.repeat([1.0, -1.0], [above.sum(), below.sum()])


def _check(rows: Rows, columns: Columns, offset: float) -> None:
    wrong = np.isnan(rows.low) | np.isnan(rows.high)
    wrong[entries_of(rows.A).row[~np.isfinite(rows.A.data)]] = True
    if wrong.any():
        raise InvalidInputError(
            f"Constraint row {wrong.argmax()} has a coefficient that is NaN or inf, or a side "
            "that is NaN. Fill it in, or drop the row."
        )
    if np.isnan(columns[:2]).any() or not np.isfinite(np.append(columns.gain, offset)).all():
        raise InvalidInputError("A bound is NaN, or an objective coefficient is NaN or inf.")


def _settle(lower: Array, upper: Array, integer: Mask) -> bool:
    """Round integer ranges inwards and close crossed ones, in place. True if one was empty."""
    empty = (lower == np.inf) | (upper == -np.inf)
    lower[empty] = upper[empty] = 0.0
    with np.errstate(invalid="ignore"):
        lower[integer] = np.ceil(lower - FEASIBILITY - 4 * EPS * inexact(lower))[integer] + 0.0
        upper[integer] = np.floor(upper + FEASIBILITY + 4 * EPS * inexact(upper))[integer]
    # Two ends that are equal on paper may cross by rounding, as 0.1 + 0.2 and 0.3 do.
    size = np.abs(upper)
    crossing = np.maximum(np.minimum(FEASIBILITY * size, MOST_MISSED), 4 * EPS * size)
    empty |= lower - upper > np.where(integer, 0.0, crossing)
    np.minimum(lower, upper, out=lower)
    return bool(empty.any())
