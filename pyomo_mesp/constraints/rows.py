"""Linear constraints and variables as the user wrote them, and their conversion to a ``Program``.

z is the vector of all the variables (columns). Its first n entries are binary choices, of which s
are 1. A *row* is one constraint, and its *sides* are its lower and upper limits.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import DATA_ROUNDING, MOST_MISSED, exact_totals, inexact
from pyomo_mesp.constraints.program import Program, entries_of
from pyomo_mesp.problem.region import RegionParams
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.rounding import EPS

# A bound or side of this size counts as infinite, because products with it could overflow.
_INFINITE = 1e150


class Rows(NamedTuple):
    """The linear constraints ``low <= A z + constant <= high``.

    Attributes:
        residue: The rounding error of each constant: ``constant + residue`` is more exact.
        bulk: For each constant, the sum of the absolute values of the numbers that were added to
            give it.
        fuzz: The part of ``bulk`` that comes from numbers which may themselves have been rounded.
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
        """Build the rows ``low <= A z <= high``, whose constants are zero."""
        matrix = sparse.csr_array(A, dtype=float, copy=True)
        zero = np.zeros(len(low))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return cls(matrix, np.array(low, float), np.array(high, float), zero, zero, zero, zero)


class Columns(NamedTuple):
    """Each variable's bounds, integrality and objective coefficient (``gain``), as written."""

    lower: Array
    upper: Array
    integer: Mask
    gain: Array

    @classmethod
    def binary(cls, n: int) -> Columns:
        """Build n binary variables with no objective coefficients."""
        return cls(np.zeros(n), np.ones(n), np.ones(n, bool), np.zeros(n))


def build_program(
    n: int, s: int, rows: Rows, columns: Columns, offset: float = 0.0, most: Any = 1.0
) -> Program:
    """Convert the user's rows to the form ``A z <= b`` or ``A z == b``, without scaling them.

    The first n columns are made whole numbers from 0 to ``most``. If some variable's bounds
    contradict each other, or a row has an infinite side that cannot be met, the result marks that
    by ``lower > upper`` in column 0.
    """
    _check_numbers(rows, columns, offset)
    lower = columns.lower.copy()
    upper = columns.upper.copy()
    integer = columns.integer.copy()
    integer[:n] = True
    lower[:n] = np.maximum(lower[:n], 0.0)
    upper[:n] = np.minimum(upper[:n], most)
    lower[lower < -_INFINITE] = -np.inf
    upper[upper > _INFINITE] = np.inf
    if (
        _normalise_bounds(lower, upper, integer)
        or (rows.low == np.inf).any()
        or (rows.high == -np.inf).any()
    ):
        lower[0] = 1.0
        upper[0] = 0.0

    equal = rows.low == rows.high
    origin, sign = origins(rows)
    side = np.where(sign > 0, rows.high[origin], rows.low[origin])
    entries = entries_of(rows.A[origin])
    parts = side, -rows.constant[origin], -rows.residue[origin]
    b, residue = exact_totals(entries.row[:0], entries.value[:0], *parts)
    noise = DATA_ROUNDING * (rows.fuzz[origin] + inexact(side))
    # A row with no entries had only fixed variables. Their values may come from another solver, so
    # the row gets a feasibility tolerance.
    constant = np.diff(rows.A.indptr)[origin] == 0
    noise += constant * np.minimum(RegionParams.feasibility * rows.bulk[origin], MOST_MISSED)
    entries = entries._replace(value=entries.value * sign[entries.row])
    return Program(
        n,
        s,
        entries,
        sign * b,
        equal[origin],
        sign * residue,
        noise,
        lower,
        upper,
        integer,
        np.array(columns.gain, float),
        float(offset),
    )


def origins(rows: Rows) -> tuple[Indices, Array]:
    """Map the rows of the ``Program`` that ``build_program`` makes back to the user's rows.

    Returns:
        For each row of the program, the number of the user's row, and a sign: 1 if it states the
        upper side or an equality, and -1 if it is the negated row that states the lower side.
    """
    above = np.abs(rows.high) < _INFINITE
    below = (np.abs(rows.low) < _INFINITE) & (rows.low != rows.high)
    origin = np.concatenate((above.nonzero()[0], below.nonzero()[0]))
    return origin, np.repeat([1.0, -1.0], [above.sum(), below.sum()])


def _check_numbers(rows: Rows, columns: Columns, offset: float) -> None:
    """Raise ``InvalidInputError`` if any number is NaN, or any coefficient is infinite."""
    wrong = np.isnan(rows.low) | np.isnan(rows.high)
    wrong[entries_of(rows.A).row[~np.isfinite(rows.A.data)]] = True
    if wrong.any():
        raise InvalidInputError(
            f"Constraint row {wrong.argmax()} has a coefficient that is NaN or inf, or a side "
            "that is NaN. Fill it in, or drop the row."
        )
    if np.isnan(columns[:2]).any() or not np.isfinite(np.append(columns.gain, offset)).all():
        raise InvalidInputError("A bound is NaN, or an objective coefficient is NaN or inf.")


def _normalise_bounds(lower: Array, upper: Array, integer: Mask) -> bool:
    """Round the bounds of integers inwards, and make crossed bounds equal, in place.

    Returns True if some variable has no feasible value, even with a tolerance for rounding.
    """
    empty = (lower == np.inf) | (upper == -np.inf)
    lower[empty] = upper[empty] = 0.0
    with np.errstate(invalid="ignore"):
        lower[integer] = (
            np.ceil(lower - RegionParams.feasibility - 4 * EPS * inexact(lower))[integer] + 0.0
        )
        upper[integer] = np.floor(upper + RegionParams.feasibility + 4 * EPS * inexact(upper))[
            integer
        ]
    # Bounds that are equal in exact arithmetic may cross by rounding, as 0.1 + 0.2 and 0.3 do.
    size = np.abs(upper)
    crossing = np.maximum(np.minimum(RegionParams.feasibility * size, MOST_MISSED), 4 * EPS * size)
    empty |= lower - upper > np.where(integer, 0.0, crossing)
    np.minimum(lower, upper, out=lower)
    return bool(empty.any())
