"""From a region to a problem on x alone, which over-estimates it."""

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.linear import price
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import FEASIBILITY, Region
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.rounding import EPS

# Longer rows are left out beyond this many entries. Whole subsets are still checked against them.
_MOST_ENTRIES = 100_000


def residual(
    criterion: Criterion,
    region: Region,
    multipliers: Array,
    more: tuple[sparse.csr_array, Array] | None = None,
) -> Residual:
    """Rows that have other variables are priced at these multipliers. Those and all other rows are
    also kept, with the other variables at their easiest. ``more`` has further rows on x."""
    n = region.n
    coupled = np.vstack((region.A, region.A_eq))[:, n:].any(axis=1)
    gain, offset = price(region, np.where(coupled, multipliers, 0.0))
    dense, b = region.inequalities()
    A = sparse.csr_array(dense)
    if region.extras:
        A, b = on_x(A, b, n, region.lower[n:], region.upper[n:])
    if more is not None:
        A = sparse.vstack((A, more[0]), "csr")
        b = np.append(b, more[1])
    if not len(b):
        return Residual(criterion, region.s, gain, offset, A, b)
    b = b + FEASIBILITY * (1.0 + np.abs(b))
    sizes = abs(A).max(axis=1).toarray().ravel()
    lengths = np.diff(A.indptr)
    rows = ((A.maximum(0).sum(axis=1) > b) & (sizes > 1e-100)).nonzero()[0]
    rows = rows[np.argsort(lengths[rows], kind="stable")]
    rows = np.sort(rows[lengths[rows].cumsum() <= _MOST_ENTRIES])
    units = np.ldexp(1.0, -np.frexp(sizes[rows])[1])
    A = sparse.diags_array(units) @ A[rows]
    b = np.maximum(b[rows] * units, -n - 1.0)
    # An inequality may be stated twice, and each copy would take a full step in its multiplier.
    keys = A @ np.random.default_rng(0).random(n) + b
    distinct = np.sort(np.unique(keys, return_index=True)[1])
    return Residual(criterion, region.s, gain, offset, sparse.csr_array(A[distinct]), b[distinct])


def on_x(
    A: sparse.csr_array, b: Array, n: int, lower: Array, upper: Array
) -> tuple[sparse.csr_array, Array]:
    """The rows on the first n columns, with the rest at whichever bound leaves most room."""
    rest = A[:, n:].tocoo()
    terms = rest.data * np.where(rest.data > 0, lower[rest.col], upper[rest.col])
    return A[:, :n], b - np.bincount(rest.row, terms - 64 * EPS * np.abs(terms), len(b))
