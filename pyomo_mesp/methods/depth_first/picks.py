"""One entropy as a choice of few picks in an order, which the dolls and the chains both search."""

import numpy as np
from scipy import sparse

from pyomo_mesp.covariances.factorization import invert
from pyomo_mesp.methods.depth_first.tables import SearchTables
from pyomo_mesp.methods.errors import NotApplicable
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.problem.residual import Residual, Usage, spatial_order, standardised
from pyomo_mesp.problem.structures import (
    MatrixEntropy,
    Minors,
    minors_of,
)
from pyomo_mesp.problem.subtracted import scaled_by_innovations
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.rounding import EPS


class Picks(SearchTables):
    """Maximise ``ldet C[S,S] + gain[S].sum() + offset`` over s picks, within the rows' ``usage``.

    C holds correlations. If ``flipped``, the picks are the variables that are left out.

    Unless R is empty, ldet R[S,S] is subtracted. It is rounded down, and scaled so that each
    variable truly has a variance of at least 1 given all before it. So it can only lower a value.
    """

    # Whether the search can take an R.
    subtracts = False

    def __init__(self, problem: Residual, order: Indices | None) -> None:
        criterion, s, gain, offset, A, b = problem
        C, _, constant, R = self._matrices(criterion)
        offset += constant
        n = len(C)
        self.flipped = 2 * s > len(C)
        if self.flipped:
            C, constant = invert(C)
            offset = offset + constant + gain.sum()
            b = b - A.sum(axis=1)
            s = n - s
            gain = -gain
            A = -A
            if R is not None:
                R, constant = invert(R, -1.0)
                offset -= constant
        C, logs = standardised(C)
        self.order = order = spatial_order(C**2 - np.eye(n)) if order is None else order
        self.C = C.take(order, 0).take(order, 1)
        self.s = s
        self.gain = (gain + logs.slope)[order]
        A = A[:, order] if len(b) else A
        offset = offset + logs.constant
        self.R = np.zeros((0, 0))
        if R is not None:
            self.R, logs = scaled_by_innovations(R.take(order, 0).take(order, 1))
            self.gain = self.gain - logs.slope
            offset = offset - logs.constant
        self.offset = offset + 4 * EPS * (self.s + 8) * (float(np.abs(self.gain).sum()) + 40 * n)
        # Exactly s are picked, so a constant can make any row nonnegative. Then parts meet it too.
        least = np.minimum(A.min(axis=1).toarray().ravel(), 0.0) if len(b) else b
        amounts = (
            A - sparse.csr_array(least[:, None]) @ sparse.csr_array(np.ones((1, n)))
            if least.any()
            else A
        )
        self.usage = Usage.of(sparse.csr_array(amounts.T), b - self.s * least + n * EPS)

    def _matrices(self, criterion: Criterion) -> Minors:
        if isinstance(criterion, MatrixEntropy):
            return Minors(criterion.covariance.dominant())
        if self.subtracts and (minors := minors_of(criterion)) and minors.less is not None:
            return minors
        raise NotApplicable("The covariance given the targets is too close to singular.")

    def forced_by(self, state: State) -> State:
        """A state in this order, with 1 for a variable that must be picked."""
        state = state[self.order]
        return np.where(state == FREE, FREE, state ^ self.flipped).astype(np.int8)

    def state_of(self, picks: Indices, decided: int, forced: State) -> State:
        """These picks, and no other among the first so many variables."""
        state = forced.copy()
        state[:decided] = 0
        state[picks] = 1
        return self._restored(np.where(state == FREE, FREE, state ^ self.flipped))
