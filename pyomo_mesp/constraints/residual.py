"""Relax a region to a problem in the binary choices x alone.

A ``Region`` has linear constraints (rows) and a linear objective on z = (x, y), where y is the
other variables. The relaxed problem is a ``Residual``. It allows every subset that the region
allows, and gives it at least the same objective value.
"""

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.linear import price
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region, RegionParams
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.rounding import EPS


class ResidualParams:
    """The limit on the size of the relaxed problem.

    Attributes:
        most_entries: The rows are kept, shortest first, up to this many nonzeros in total. Dropping
            the rest is safe, because complete subsets are later checked against every constraint.
    """

    most_entries = 100_000


def residual(
    criterion: Criterion,
    region: Region,
    multipliers: Array,
    more: tuple[sparse.csr_array, Array] | None = None,
) -> Residual:
    """Build the relaxation of the region that has no variables but x.

    Rows that contain y are moved into the objective with their Lagrange multipliers. Every row is
    also kept as an inequality in x, with each y at the bound that makes the row easiest to meet.

    Args:
        criterion: The criterion of the relaxed problem.
        region: The constraints and linear objective terms to relax.
        multipliers: One for each of the region's inequalities, and then for each equality.
        more: Further rows ``A x <= b`` to include, as (A, b).
    """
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
    b = b + RegionParams.feasibility * (1.0 + np.abs(b))
    sizes = abs(A).max(axis=1).toarray().ravel()
    lengths = np.diff(A.indptr)
    # Keep only the rows that some x can violate.
    rows = ((A.maximum(0).sum(axis=1) > b) & (sizes > 1e-100)).nonzero()[0]
    rows = rows[np.argsort(lengths[rows], kind="stable")]
    rows = np.sort(rows[lengths[rows].cumsum() <= ResidualParams.most_entries])
    units = np.ldexp(1.0, -np.frexp(sizes[rows])[1])
    A = sparse.diags_array(units) @ A[rows]
    b = np.maximum(b[rows] * units, -n - 1.0)
    # Drop duplicate rows, which a random projection detects. Otherwise a method that updates the
    # multipliers would take a full step for each copy.
    keys = A @ np.random.default_rng(0).random(n) + b
    distinct = np.sort(np.unique(keys, return_index=True)[1])
    return Residual(criterion, region.s, gain, offset, sparse.csr_array(A[distinct]), b[distinct])


def on_x(
    A: sparse.csr_array, b: Array, n: int, lower: Array, upper: Array
) -> tuple[sparse.csr_array, Array]:
    """Relax ``A z <= b`` to rows on the first n columns, and return their matrix and sides.

    Each later column is set to whichever of its bounds, ``lower`` or ``upper``, gives the row most
    slack.
    """
    rest = A[:, n:].tocoo()
    terms = rest.data * np.where(rest.data > 0, lower[rest.col], upper[rest.col])
    return A[:, :n], b - np.bincount(rest.row, terms - 64 * EPS * np.abs(terms), len(b))
