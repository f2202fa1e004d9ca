"""A subset problem in the plain form that the compiled bounds and searches take.

Fixed variables and the model's other variables have been eliminated, so only x is left, the 0-1
vector of a subset S. A *row* is a linear constraint. The *entropy* of S under a covariance C is the
log-determinant ldet C[S,S], and a ``Cut`` is a linear function of x.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin


class UsageParams:
    """The rounding of the constraints in a ``Usage``.

    Attributes:
        grid: Amounts are rounded down, and capacities up, to multiples of this, so that their sums
            are exact in floating point.
    """

    grid = 2.0**-30


class Residual(NamedTuple):
    """Maximise ``criterion + gain @ x + offset`` over the subsets of size s with ``A x <= b``.

    The rows are scaled so that no entry is much above 1 in size, and b includes the feasibility
    tolerance.
    """

    criterion: Criterion
    s: int
    gain: Array
    offset: float
    A: sparse.csr_array
    b: Array

    def reordered(self, order: Indices) -> "Residual":
        """Permute ``gain`` and the columns of A by ``order``. The criterion is not permuted."""
        return self._replace(gain=self.gain[order], A=self.A[:, order] if len(self.b) else self.A)


def standardised(C: Array, side: float = 1.0) -> tuple[Array, Cut]:
    """Split a covariance C into its correlation matrix R and a cut with the log-variances.

    Returns (R, cut), such that ldet C[S,S] is ldet R[S,S] + cut(x). Both allow for rounding, so
    that the sum is an upper bound if ``side`` is 1, and a lower bound if it is -1.
    """
    variances = C.diagonal()
    R = C / np.sqrt(variances) / np.sqrt(variances)[:, None]
    logs = np.log(variances)
    R.flat[:: len(C) + 1] = 1.0 + side * rounding_margin(len(C))
    return R, Cut(side * 4 * EPS * float(np.abs(logs).sum()), logs)


class Usage(NamedTuple):
    """Linear constraints as resources that choices use up, stored by choice.

    A choice is a decision such as setting one x to 1. For u in ``range(first[c], first[c + 1])``,
    choice c uses ``amount[u]`` of the resource ``row[u]``. ``room`` has each resource's capacity,
    and a subset that exceeds any capacity is infeasible.
    """

    first: Indices
    row: Indices
    amount: Array
    room: Array

    @classmethod
    def of(cls, amounts: sparse.csr_array, room: Array) -> "Usage":
        """Build from the capacities and a nonnegative matrix of amounts, choices by resources."""
        amounts.eliminate_zeros()
        first = amounts.indptr.astype(np.int64)
        row = amounts.indices.astype(np.int64)
        room = np.ceil(np.minimum(room, 2.0**22) / UsageParams.grid) * UsageParams.grid
        return cls(first, row, np.floor(amounts.data / UsageParams.grid) * UsageParams.grid, room)


def spatial_order(W: Array) -> Indices:
    """Order the variables so that those with a high affinity W[i, j] are close together.

    Each variable is linked to the ten with which it has most affinity. The order is that of the
    entries of this graph's Fiedler vector.
    """
    n = len(W)
    neighbours = min(10, len(W) - 1)
    if n < 3:
        return np.arange(n)
    G = np.zeros((n, n), np.float32)
    np.put_along_axis(G, np.argpartition(-W, neighbours - 1, axis=1)[:, :neighbours], 1.0, axis=1)
    # The constant keeps the graph connected.
    G += G.T + 1e-4
    vector = eigh(np.diag(G.sum(axis=1)) - G, subset_by_index=(1, 1), check_finite=False)[1][:, 0]
    return np.argsort(vector * np.sign(vector[np.abs(vector).argmax()]), kind="stable")
