"""Linear cuts on a log-determinant, from the chain rule of entropy.

C is a covariance, S is the chosen subset, and x is its 0/1 indicator. Put the variables in an
order. The *loss* l_i is how much conditioning on the chosen variables before i lowers the log
variance of i, or 0 if i is not chosen. Then ldet C[S,S] is the sum of x_i log C_ii - l_i.

Take any list of earlier variables j_1, j_2, ..., and let the *drop* d_k be how much j_k lowers the
log variance of i, given those before j_k in the list. With c_k = d_k + d_(k+1) + ..., every subset
satisfies the cut

    l_i >= c_1 x_i - the sum of c_k (1 - x_jk).

To see why, let j_k be the first in the list that is not chosen. The right side is then at most d_1
+ ... + d_(k-1), and conditioning on further variables can only increase the loss. The cut is exact
when the list is the chosen variables before i.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import rounding_margin
from pyomo_mesp.support.work import charge


class LossCutParams:
    """The thresholds that end the list of earlier variables in a cut.

    Attributes:
        negligible_drop: A variable is left out if it would raise the cut by less than this at the
            point that is to be cut off.
        dependent_share: A variable is left out if conditioning on the list so far leaves it no more
            than this share of its variance.
    """

    negligible_drop = 1e-8
    dependent_share = 1e-9


class LossCut(NamedTuple):
    """The cut ``loss[variable] >= weights[0] * x[variable] - weights @ (1 - x[earlier])``."""

    variable: int
    earlier: Indices
    weights: Array

    def least_loss(self, x: Array) -> float:
        """The lower bound that the cut puts on the variable's loss at x."""
        return float(self.weights[0] * x[self.variable] - self.weights @ (1.0 - x[self.earlier]))


class ChainRule:
    """Makes the cuts for a positive definite C.

    By default, ``order`` keeps correlated variables close together.
    """

    def __init__(self, C: Array, order: Indices | None = None) -> None:
        deviations = np.sqrt(C.diagonal())
        self.n = len(C)
        # The ridge outweighs the rounding in the conditional variances, so none is understated.
        self._ridge = rounding_margin(self.n)
        self.log_variances = 2.0 * np.log(deviations) + 2.0 * self._ridge
        self._correlations = C / np.outer(deviations, deviations)
        self._correlations.flat[:: self.n + 1] = 1.0 + self._ridge
        self.order = _fiedler_order(self._correlations) if order is None else order
        self._rank = np.argsort(self.order)

    @property
    def largest_loss(self) -> float:
        """An upper bound on the loss that any cut can require."""
        return float(-np.log(self._ridge))

    def cut(self, i: int, x: Array) -> LossCut | None:
        """A cut that requires a large loss of variable i at x, or None if none is found.

        The list of earlier variables is built greedily. Each step adds the variable that raises the
        cut most at x.
        """
        candidates = ((self._rank < self._rank[i]) & (x > 1.0 - x[i])).nonzero()[0]
        involved = np.append(candidates, i)
        conditional = self._correlations[np.ix_(involved, involved)]
        absent = 1.0 - x[candidates]
        share = x[i]
        earlier: list[int] = []
        drops: list[float] = []
        while len(earlier) < len(candidates):
            charge(3e-5)
            variances = conditional.diagonal()[:-1]
            usable = variances > LossCutParams.dependent_share
            explained = conditional[-1, :-1] ** 2 / np.where(usable, variances, np.inf)
            remaining = np.maximum(conditional[-1, -1] - explained, self._ridge)
            drop = np.log(max(conditional[-1, -1], self._ridge) / remaining)
            k = int((drop * (share - absent)).argmax())
            if drop[k] * (share - absent[k]) < LossCutParams.negligible_drop:
                break
            earlier.append(int(candidates[k]))
            drops.append(float(drop[k]))
            share -= absent[k]
            conditional = conditional - np.outer(conditional[k], conditional[k] / conditional[k, k])
        if not earlier:
            return None
        return LossCut(i, np.array(earlier), np.cumsum(drops[::-1])[::-1])

    def cuts(self, x: Array) -> list[LossCut]:
        """A cut for each variable that has one requiring a positive loss at x.

        If x is a subset's indicator, the cuts give its losses exactly.
        """
        found = (self.cut(i, x) for i in (x > 0).nonzero()[0].tolist())
        return [cut for cut in found if cut is not None]

    def pairs(self, each: int, least: float) -> list[LossCut]:
        """Cuts whose list is a single earlier variable.

        Each variable gets at most ``each`` cuts, those with the largest drops. Only drops above
        ``least`` are used.
        """
        found = []
        for place, i in enumerate(self.order.tolist()):
            earlier = self.order[:place]
            squares = (self._correlations[i, earlier] / (1.0 + self._ridge)) ** 2
            drops = -np.log(np.maximum(1.0 - squares, self._ridge))
            for k in np.argsort(-drops, kind="stable")[:each]:
                if drops[k] > least:
                    found.append(LossCut(i, earlier[[k]], drops[[k]]))
        return found


def _fiedler_order(correlations: Array) -> Indices:
    """Order the variables by the Fiedler vector of the graph of their squared correlations.

    Correlated variables tend to be close in this order.
    """
    if len(correlations) < 3:
        return np.arange(len(correlations))
    weights = correlations**2
    fiedler = np.linalg.eigh(np.diag(weights.sum(axis=1)) - weights)[1][:, 1]
    return np.argsort(fiedler * np.sign(fiedler[np.abs(fiedler).argmax()]), kind="stable")
