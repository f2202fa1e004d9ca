"""A problem on free x alone, as the compiled bounds and searches take it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin

# Row entries are rounded down to multiples of this, so that their sums are exact.
_GRID = 2.0**-30


class Residual(NamedTuple):
    """Maximise ``criterion + gain @ x + offset`` over the subsets of size s with ``A x <= b``.

    No row has an entry much above 1, and b has its tolerance added.
    """

    criterion: Criterion
    s: int
    gain: Array
    offset: float
    A: sparse.csr_array
    b: Array

    def reordered(self, order: Indices) -> "Residual":
        """The linear terms and the rows in another order. The criterion keeps its own."""
        return self._replace(gain=self.gain[order], A=self.A[:, order] if len(self.b) else self.A)


def standardised(C: Array, side: float = 1.0) -> tuple[Array, Cut]:
    """The correlations, and what the variances add to any entropy.

    Both are rounded up, or down if ``side`` is -1.
    """
    variances = C.diagonal()
    R = C / np.sqrt(variances) / np.sqrt(variances)[:, None]
    logs = np.log(variances)
    R.flat[:: len(C) + 1] = 1.0 + side * rounding_margin(len(C))
    return R, Cut(side * 4 * EPS * float(np.abs(logs).sum()), logs)


class Usage(NamedTuple):
    """Rows as resources: choice c uses ``amount[u]`` of the ``room`` of ``row[u]``, for u from
    ``first[c]`` to ``first[c + 1]``. A subset that uses more than some room is infeasible."""

    first: Indices
    row: Indices
    amount: Array
    room: Array

    @classmethod
    def of(cls, amounts: sparse.csr_array, room: Array) -> "Usage":
        """From a nonnegative matrix with a row for each choice."""
        amounts.eliminate_zeros()
        first = amounts.indptr.astype(np.int64)
        row = amounts.indices.astype(np.int64)
        room = np.ceil(np.minimum(room, 2.0**22) / _GRID) * _GRID
        return cls(first, row, np.floor(amounts.data / _GRID) * _GRID, room)


def spatial_order(W: Array) -> Indices:
    """An order that keeps the variables of most affinity W close: a graph's Fiedler vector."""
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
