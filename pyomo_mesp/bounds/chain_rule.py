"""Linear cuts on a log-determinant, from the chain rule of entropy.

Put the variables in an order, and let the loss l_i be what the chosen variables before i take off
its log variance, or 0 if i is not chosen. Then ldet C[S,S] is the sum of x_i log C_ii - l_i.

Take any earlier variables j_1, j_2, ..., and let d_k be what j_k takes off i's log variance, given
those before it in that list. With c_k = d_k + d_(k+1) + ..., every subset has

    l_i >= c_1 x_i - the sum of c_k (1 - x_jk).

If j_k is the first that is not chosen, the right side is at most d_1 + ... + d_(k-1), and more
variables can only take off more. The cut is exact when the j's are the chosen ones before i.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import rounding_margin
from pyomo_mesp.support.work import charge

# A drop in a log variance that is smaller than this is left out of a cut.
_NEGLIGIBLE = 1e-8
# A list ends before a variable of which it leaves less than this share of the variance.
_DEPENDENT = 1e-9


class LossCut(NamedTuple):
    """``loss[variable] >= weights[0] * x[variable] - weights @ (1 - x[earlier])``."""

    variable: int
    earlier: Indices
    weights: Array

    def least_loss(self, x: Array) -> float:
        return float(self.weights[0] * x[self.variable] - self.weights @ (1.0 - x[self.earlier]))


class ChainRule:
    """The cuts for a positive definite C. ``order`` is by default a sweep across the variables."""

    def __init__(self, C: Array, order: Indices | None = None) -> None:
        deviations = np.sqrt(C.diagonal())
        self.n = len(C)
        # The ridge outweighs the rounding in the conditional variances, so none is understated.
        self._ridge = rounding_margin(self.n)
        self.log_variances = 2.0 * np.log(deviations) + 2.0 * self._ridge
        self._correlations = C / np.outer(deviations, deviations)
        self._correlations.flat[:: self.n + 1] = 1.0 + self._ridge
        self.order = _sweeping_order(self._correlations) if order is None else order
        self._rank = np.argsort(self.order)

    @property
    def largest_loss(self) -> float:
        """No cut asks for more than this."""
        return float(-np.log(self._ridge))

    def cut(self, i: int, x: Array) -> LossCut | None:
        """A cut on i's loss that is high at x. Each next j is the one that raises it most there."""
        candidates = ((self._rank < self._rank[i]) & (x > 1.0 - x[i])).nonzero()[0]
        involved = np.append(candidates, i)
        left = self._correlations[np.ix_(involved, involved)]
        absent = 1.0 - x[candidates]
        share = x[i]
        earlier: list[int] = []
        drops: list[float] = []
        while len(earlier) < len(candidates):
            charge(3e-5)
            variances = left.diagonal()[:-1]
            usable = variances > _DEPENDENT
            explained = left[-1, :-1] ** 2 / np.where(usable, variances, np.inf)
            remaining = np.maximum(left[-1, -1] - explained, self._ridge)
            drop = np.log(max(left[-1, -1], self._ridge) / remaining)
            k = int((drop * (share - absent)).argmax())
            if drop[k] * (share - absent[k]) < _NEGLIGIBLE:
                break
            earlier.append(int(candidates[k]))
            drops.append(float(drop[k]))
            share -= absent[k]
            left = left - np.outer(left[k], left[k] / left[k, k])
        if not earlier:
            return None
        return LossCut(i, np.array(earlier), np.cumsum(drops[::-1])[::-1])

    def cuts(self, x: Array) -> list[LossCut]:
        """One for each variable whose loss some cut holds above 0 at x. A subset's are exact."""
        found = (self.cut(i, x) for i in (x > 0).nonzero()[0].tolist())
        return [cut for cut in found if cut is not None]

    def pairs(self, each: int, least: float) -> list[LossCut]:
        """For each variable, the cuts of the earlier ones that alone take off most."""
        found = []
        for place, i in enumerate(self.order.tolist()):
            earlier = self.order[:place]
            squares = (self._correlations[i, earlier] / (1.0 + self._ridge)) ** 2
            drops = -np.log(np.maximum(1.0 - squares, self._ridge))
            for k in np.argsort(-drops, kind="stable")[:each]:
                if drops[k] > least:
                    found.append(LossCut(i, earlier[[k]], drops[[k]]))
        return found


def _sweeping_order(correlations: Array) -> Indices:
    """The order of the Fiedler vector, in which correlated variables tend to be close."""
    if len(correlations) < 3:
        return np.arange(len(correlations))
    weights = correlations**2
    fiedler = np.linalg.eigh(np.diag(weights.sum(axis=1)) - weights)[1][:, 1]
    return np.argsort(fiedler * np.sign(fiedler[np.abs(fiedler).argmax()]), kind="stable")
