"""The Lagrangian dual of the tables, by Newton's method on a smoothed form of it.

Each table pays a price for each of its variables that a leaf chooses, and x earns the total of a
variable's prices. For any prices that are not negative,

    variance >= base + the sum of the tables' least scores - the earnings of x,

which is a cut. The minima are softened by a temperature, and a barrier keeps the prices positive.
"""

from copy import copy
from typing import NamedTuple, cast

import numpy as np

from pyomo_mesp.bounds.variance.tables import VarianceTables
from pyomo_mesp.criteria.variance.stored import Stored
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.support import threads
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import rounding_margin
from pyomo_mesp.support.work import charge

# The most rows that are priced.
_ROWS = 400
# As shares of the temperature: the barrier's weight, and the inverse of the least curvature.
_BARRIER = 0.005
_DAMPING = 1e-4
# The first temperature as a share of a table's variance, and the factor by which it falls.
_HEAT = 0.02
_COOLING = 0.8
# The share of the leaves that a round splits, and its most Newton steps.
_SHARE = 0.2
_STEPS = 3
# Summed over the tables, the temperature falls to this share of the gap, or else to this.
_COLD = 0.06
_COLDEST = 1e-5
# Rounds between two tries at fixing variables.
_FIXING = 2


def dense_rows(problem: Residual) -> tuple[Array, Array]:
    """The longest of its rows."""
    rows = np.argsort(-np.diff(problem.A.indptr), kind="stable")[:_ROWS]
    A = problem.A[rows].toarray() if len(rows) else np.zeros((0, problem.criterion.n))
    return A, problem.b[rows]


class _Priced(NamedTuple):
    """The dual at one point.

    Attributes:
        net: What each x earns and gains, less what it pays for the rows.
        bound: That of the prices themselves, with nothing softened.
    """

    prices: Array
    multipliers: Array
    scores: Array
    least: Array
    net: Array
    cut: Cut
    bound: float


class TableDual:
    """For the subsets that agree with ``state`` and beat the targets that it has been given.

    Attributes:
        bound: The best so far on the problem's objective.
        cut: That of the best bound.
        x: The relaxed solution.
    """

    def __init__(self, problem: Residual) -> None:
        self.problem = problem
        self.n = problem.criterion.n
        self.tables = tables = VarianceTables(cast(Stored, problem.criterion), problem.s)
        # The last row is the cardinality, whose multiplier may have either sign.
        A, b = dense_rows(problem)
        self.A = np.vstack((A, np.ones(self.n)))
        self.b = np.append(b, problem.s)
        self.state = np.full(self.n, FREE, np.int8)
        self.temperature = max(_HEAT * float((tables.Z**2).sum()) / len(tables.Z), 1e-9)
        prices = np.full(tables.variables.shape, self.temperature)
        multipliers = np.full(len(self.b), self.temperature)
        multipliers[-1] = np.sort(self._earnings(prices) + problem.gain)[-problem.s]
        self._rounds = 0
        self.bound = np.inf
        self.x = np.full(self.n, problem.s / self.n)
        self.now = self._priced(prices, multipliers)

    def _earnings(self, prices: Array) -> Array:
        return np.bincount(self.tables.variables.ravel(), prices.ravel(), self.n).astype(float)

    def _priced(self, prices: Array, multipliers: Array) -> _Priced:
        problem = self.problem
        base = self.tables.base
        state = self.state
        scores, least = self.tables.scored(prices)
        earnings = self._earnings(prices)
        net = earnings + problem.gain - multipliers @ self.A
        total = float(least.sum())
        margin = rounding_margin(self.n + len(least) + len(self.b))
        cut = Cut(margin * float(abs(base) + total + prices.sum()) - base - total, earnings)
        sizes = np.abs(multipliers) @ (np.abs(self.A).sum(axis=1) + np.abs(self.b))
        rest = multipliers @ self.b + problem.offset + net[state == 1].sum()
        rest += np.sort(net[state == FREE])[::-1][: self.picks].sum()
        rest += margin * (sizes + np.abs(problem.gain).sum() + abs(problem.offset))
        if (bound := cut.constant + float(rest)) < self.bound:
            self.bound = bound
            self.cut = cut
        return _Priced(prices, multipliers, scores, least, net, cut, bound)

    @property
    def picks(self) -> int:
        """How many of the free variables are still to be chosen."""
        return self.problem.s - int(np.count_nonzero(self.state == 1))

    def _smoothed(self, at: _Priced) -> float:
        """The function that the steps lower."""
        t = self.temperature
        state = self.state
        value = t * np.logaddexp(0.0, at.net[state == FREE] / t).sum() + at.net[state == 1].sum()
        value -= _BARRIER * t * (np.log(at.prices).sum() + np.log(at.multipliers[:-1]).sum())
        return float(value + at.multipliers @ self.b) - self.tables.softened(at.scores, at.least, t)

    def _direction(self) -> tuple[Array, Array, float]:
        """Newton's step in the prices and in the multipliers, and what it hopes to gain."""
        prices, multipliers, scores, least, net, _, _ = self.now
        t = self.temperature
        A = self.A
        means, H = self.tables.moments(scores, least, t)
        free = self.state == FREE
        x = self.x = np.where(free, 0.5 + 0.5 * np.tanh(net / (2 * t)), self.state)
        variables = self.tables.variables
        k = prices.shape[1]
        g, curvature = _with_barrier(x[variables] - means, prices, t)
        h = self.b - A @ x
        own = np.full(len(A), _DAMPING / t)
        h[:-1], own[:-1] = _with_barrier(h[:-1], multipliers[:-1], t)
        H /= t
        H[:, range(k), range(k)] += curvature
        # With the tables and rows eliminated, a system in the change of x is left.
        runs = threads.runs(np.arange(len(H) + 1), 2e-8 * H.size)
        inverse: Array = np.concatenate(threads.spread(lambda run: np.linalg.inv(H[run]), runs))
        places = (variables[:, :, None] * self.n + variables[:, None]).ravel()
        S = np.bincount(places, inverse.ravel(), self.n**2).reshape(self.n, self.n)
        S += (A.T / own) @ A + np.diag(t / (x * (1.0 - x) + _DAMPING * (free + 1e-4)))
        charge(self.n**2 * (1e-8 + 2e-11 * self.n))
        dx = np.linalg.solve(S, (h / own) @ A - self._earnings(_times(inverse, g)))
        move = -_times(inverse, g + dx[variables])
        turn = (A @ dx - h) / own
        return move, turn, -float(np.vdot(g, move) + h @ turn)

    def _step(self) -> bool:
        """One Newton step. True if the prices are about right for this temperature."""
        move, turn, hope = self._direction()
        value = self._smoothed(self.now)
        prices, multipliers = self.now[:2]
        for length in 3.0 ** -np.arange(10):
            rows = multipliers + length * turn
            rows[:-1] = np.maximum(rows[:-1], 0.1 * multipliers[:-1])
            trial = self._priced(np.maximum(prices + length * move, 0.1 * prices), rows)
            if self._smoothed(trial) < value:
                self.now = trial
                break
        return hope < 0.3 * self.temperature * len(prices)

    def children(self) -> Array:
        """Rows of bounds with each variable out and in, by what that costs x and the tables."""
        net = self.now.net
        free = self.state == FREE
        ranked = np.concatenate(([np.inf], np.sort(net[free])[::-1], [-np.inf]))
        losses = np.maximum((net - ranked[self.picks + 1], ranked[self.picks] - net), 0.0)
        losses += self.tables.rises(self.now.scores, self.now.least, self.now.prices, self.n)
        return self.now.bound - np.where(free, losses * (1.0 - 1e-12), 0.0)

    @property
    def live(self) -> int:
        """How many of the free variables tell anything."""
        return int(np.count_nonzero((self.state == FREE) & self.tables.real))

    @property
    def is_settled(self) -> bool:
        """Whether more rounds would gain nothing."""
        return self.temperature * len(self.now.least) <= _COLDEST and self.tables.is_whole

    def branching(self) -> tuple[int, Array]:
        """A free variable that is both undecided and dear, and the bounds with it out and in."""
        scores = (self.x * (1.0 - self.x) + 1e-9) * self._earnings(self.now.prices)
        j = int(np.where(self.state == FREE, scores, -1.0).argmax())
        return j, self.children()[:, j]

    def packed(self) -> "TableDual":
        """A copy to keep for ``below``, without the scores."""
        own = copy(self)
        own.now = self.now._replace(scores=np.zeros(0))
        return own

    def advance(self, target: float, most: int) -> None:
        """Drop what cannot beat the target, split some leaves, and price the tables again.

        Beyond ``most`` leaves they grow ever more slowly, and at twice that they stop.
        """
        state = self.state.copy()
        self._rounds += 1
        if target > -np.inf and self._rounds % _FIXING == 0:
            state[(bounds := self.children())[0] <= target] = 1
            state[bounds[1] <= target] = 0
        room = min(max(2.0 - len(self.tables) / most, 0.0), 1.0)
        self._restrict(state, target, _SHARE * room**3)
        charge(3e-3 + 4e-7 * len(self.tables))
        for _ in range(_STEPS):
            if self.bound <= target:
                return
            if self._step():
                gap = self.bound - target if target > -np.inf else 0.0
                if self.temperature * len(self.now.least) > max(_COLD * gap, _COLDEST):
                    self.temperature *= _COOLING
                return

    def _restrict(self, state: State, target: float, share: float) -> None:
        now = self.now
        self.state = state
        above = now.least + (now.bound - target)
        self.tables = self.tables.split(now.scores, now.prices, above, state, share)
        if self.tables.is_empty or not 0 <= self.picks <= np.count_nonzero(state == FREE):
            self.bound = -np.inf
        else:
            self.now = self._priced(now.prices, now.multipliers)

    def below(self, state: State, target: float) -> "TableDual":
        """A copy for the subsets that also agree with this state."""
        own = copy(self)
        if self.bound <= target or (state + self.state == 1).any():
            own.bound = min(self.bound, target)
            return own
        own.now = own._priced(*self.now[:2])
        own._restrict(np.maximum(state, self.state), target, 0.0)
        return own


def _with_barrier(slack: Array, price: Array, temperature: float) -> tuple[Array, Array]:
    """The gradient, and the curvature at the slack that there is, as in a primal-dual method."""
    push = _BARRIER * temperature / price
    return slack - push, np.maximum(slack, push) / price + _DAMPING / temperature


def _times(matrices: Array, vectors: Array) -> Array:
    return np.vecdot(matrices, vectors[:, None])
