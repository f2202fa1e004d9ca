"""Restates an entropy problem in the form that the Russian-doll and chain searches both use.

Those searches are fastest if few variables are selected. So the *picks* are the chosen variables
or, if more than half are chosen, the variables that are left out, valued by the inverse matrix. The
variables are reordered so that strongly correlated ones are near each other.

A *state* marks each variable with 1, 0 or ``FREE``. ldet is the log-determinant. A *row* is a
linear constraint.
"""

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
    """The problem of maximising ``ldet C[S,S] + gain[S].sum() + offset`` over sets S of s picks.

    Attributes:
        C: The correlation matrix, in the search's order.
        flipped: Whether the picks are the variables that are left out.
        usage: The linear constraints, as capacities of which each pick uses a nonnegative amount.
        R: Unless this matrix is empty, ldet R[S,S] is subtracted from the objective. R is rounded
            down, and scaled so that each variable has an exact variance of at least 1 given all the
            variables before it. So the subtraction can only lower a value.
        subtracts: Whether the subclass's search can handle a matrix R.
    """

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
        # The added term covers the rounding in summing the values of s picks.
        self.offset = offset + 4 * EPS * (self.s + 8) * (float(np.abs(self.gain).sum()) + 40 * n)
        # There are exactly s picks, so adding a constant to a row's entries can make them all
        # nonnegative. A partial subset that exceeds such a row can then be pruned at once.
        least = np.minimum(A.min(axis=1).toarray().ravel(), 0.0) if len(b) else b
        amounts = A
        if least.any():
            amounts = A - sparse.csr_array(least[:, None]) @ sparse.csr_array(np.ones((1, n)))
        self.usage = Usage.of(sparse.csr_array(amounts.T), b - self.s * least + n * EPS)

    def _matrices(self, criterion: Criterion) -> Minors:
        """The criterion's matrix, with its constant and its subtracted matrix if it has any."""
        if isinstance(criterion, MatrixEntropy):
            return Minors(criterion.covariance.dominant())
        if self.subtracts and (minors := minors_of(criterion)) and minors.less is not None:
            return minors
        raise NotApplicable("The covariance given the targets is too close to singular.")

    def forced_by(self, state: State) -> State:
        """Convert a state of the problem to the search's order, with 1 for a required pick."""
        state = state[self.order]
        return np.where(state == FREE, FREE, state ^ self.flipped).astype(np.int8)

    def state_of(self, picks: Indices, decided: int, forced: State) -> State:
        """The problem's state for a partial subset of the search.

        The subset has these picks, and no other among the first ``decided`` variables of the
        search's order. The later variables are as in ``forced``, which is a result of
        ``forced_by``.
        """
        state = forced.copy()
        state[:decided] = 0
        state[picks] = 1
        return self._restored(np.where(state == FREE, FREE, state ^ self.flipped))
