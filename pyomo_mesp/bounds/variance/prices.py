"""The Lagrangian dual of the variance tables, solved by Newton's method on a smoothed form of it.

x marks which s of the n candidates are chosen. Each *table* (see ``tables.py``) bounds the variance
of one group of targets from below. Its *leaves* are partial choices of nearby candidates, each with
a value. A table pays a *price* for each variable that a leaf chooses, and the leaf's *score* is its
value plus those prices. A variable's *earnings* are the total of its prices over the tables. For
any nonnegative prices,

    variance >= a constant + the sum of the tables' least scores - earnings . x.

The criterion is minus the variance, so this gives a *cut*, a linear upper bound on it. The linear
constraints on x (*rows*) have *multipliers* too. For Newton's method, each minimum becomes a
log-sum-exp at a falling *temperature*, and a barrier keeps the prices positive.

A *state* says for each variable whether it is fixed to 0, fixed to 1 or free. A *target*, as an
argument, is the objective value that a subset must beat in order to matter.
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


class TableDualParams:
    """The tuning of the dual's solver.

    Attributes:
        most_rows: The most rows that get multipliers. The enumeration in ``methods/variance/``
            checks only this many too.
        barrier: The barrier's weight, as a share of the temperature.
        damping: This over the temperature is added to the curvature in each price and multiplier.
        first_temperature: The first temperature, as a share of the average variance that a table
            covers.
        cooling: The factor by which the temperature falls once the prices have converged for it.
        split_share: The share of the leaves that one round splits.
        steps_per_round: The most Newton steps in one round.
        final_gap_share: The temperature stops falling when, multiplied by the number of tables, it
            is at most this share of the gap between the bound and the target.
        least_temperature: It also stops falling when that product is at most this.
        fixing_interval: Variables are fixed by their bounds once in this many rounds.
    """

    most_rows = 400
    barrier = 0.005
    damping = 1e-4
    first_temperature = 0.02
    cooling = 0.8
    split_share = 0.2
    steps_per_round = 3
    final_gap_share = 0.06
    least_temperature = 1e-5
    fixing_interval = 2


def dense_rows(problem: Residual) -> tuple[Array, Array]:
    """The problem's rows that have the most nonzeros, up to a limit, as a dense (A, b)."""
    rows = np.argsort(-np.diff(problem.A.indptr), kind="stable")[: TableDualParams.most_rows]
    A = problem.A[rows].toarray() if len(rows) else np.zeros((0, problem.criterion.n))
    return A, problem.b[rows]


class _DualPoint(NamedTuple):
    """The dual evaluated at one choice of prices and multipliers.

    Attributes:
        scores: Each leaf's score.
        least: Each table's least score.
        net: Each variable's earnings plus its linear objective coefficient, minus its cost in the
            rows at the multipliers.
        cut: The cut that these prices give.
        bound: The upper bound that these prices and multipliers prove, with no smoothing.
    """

    prices: Array
    multipliers: Array
    scores: Array
    least: Array
    net: Array
    cut: Cut
    bound: float


class TableDual:
    """The tables of a problem, with the prices and multipliers that make a bound of them.

    Its bounds hold for the subsets that agree with ``state`` and beat every target that has been
    passed to its methods.

    Attributes:
        bound: The lowest bound so far on the problem's objective.
        cut: The cut that gave that bound.
        x: The relaxed solution.
        current: The dual at the latest prices and multipliers.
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
        self.temperature = max(
            TableDualParams.first_temperature * float((tables.Z**2).sum()) / len(tables.Z), 1e-9
        )
        prices = np.full(tables.variables.shape, self.temperature)
        multipliers = np.full(len(self.b), self.temperature)
        multipliers[-1] = np.sort(self._earnings(prices) + problem.gain)[-problem.s]
        self._rounds = 0
        self.bound = np.inf
        self.x = np.full(self.n, problem.s / self.n)
        self.current = self._evaluate(prices, multipliers)

    def _earnings(self, prices: Array) -> Array:
        """For each variable, the total of its prices over all the tables."""
        return np.bincount(self.tables.variables.ravel(), prices.ravel(), self.n).astype(float)

    def _evaluate(self, prices: Array, multipliers: Array) -> _DualPoint:
        """Evaluate the dual, and update ``bound`` and ``cut`` if the new bound is lower."""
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
        return _DualPoint(prices, multipliers, scores, least, net, cut, bound)

    @property
    def picks(self) -> int:
        """How many of the free variables are still to be chosen."""
        return self.problem.s - int(np.count_nonzero(self.state == 1))

    def _smoothed(self, at: _DualPoint) -> float:
        """The smoothed dual objective with its barrier, which Newton's method minimises."""
        t = self.temperature
        state = self.state
        value = t * np.logaddexp(0.0, at.net[state == FREE] / t).sum() + at.net[state == 1].sum()
        value -= (
            TableDualParams.barrier
            * t
            * (np.log(at.prices).sum() + np.log(at.multipliers[:-1]).sum())
        )
        return float(value + at.multipliers @ self.b) - self.tables.softened(at.scores, at.least, t)

    def _direction(self) -> tuple[Array, Array, float]:
        """Newton's direction in the prices and in the multipliers, and its predicted decrease.

        This also updates the relaxed solution ``x``.
        """
        prices, multipliers, scores, least, net, _, _ = self.current
        t = self.temperature
        A = self.A
        means, H = self.tables.moments(scores, least, t)
        free = self.state == FREE
        x = self.x = np.where(free, 0.5 + 0.5 * np.tanh(net / (2 * t)), self.state)
        variables = self.tables.variables
        k = prices.shape[1]
        g, curvature = _with_barrier(x[variables] - means, prices, t)
        h = self.b - A @ x
        row_curvature = np.full(len(A), TableDualParams.damping / t)
        h[:-1], row_curvature[:-1] = _with_barrier(h[:-1], multipliers[:-1], t)
        H /= t
        H[:, range(k), range(k)] += curvature
        # Eliminate the prices and the multipliers from Newton's system, which leaves a system in
        # the change of x.
        runs = threads.runs(np.arange(len(H) + 1), 2e-8 * H.size)
        inverse: Array = np.concatenate(threads.spread(lambda run: np.linalg.inv(H[run]), runs))
        places = (variables[:, :, None] * self.n + variables[:, None]).ravel()
        S = np.bincount(places, inverse.ravel(), self.n**2).reshape(self.n, self.n)
        S += (A.T / row_curvature) @ A + np.diag(
            t / (x * (1.0 - x) + TableDualParams.damping * (free + 1e-4))
        )
        charge(self.n**2 * (1e-8 + 2e-11 * self.n))
        dx = np.linalg.solve(S, (h / row_curvature) @ A - self._earnings(_times(inverse, g)))
        price_move = -_times(inverse, g + dx[variables])
        multiplier_move = (A @ dx - h) / row_curvature
        return price_move, multiplier_move, -float(np.vdot(g, price_move) + h @ multiplier_move)

    def _step(self) -> bool:
        """Take one Newton step. Return True if the prices are near optimal at this temperature."""
        price_move, multiplier_move, decrement = self._direction()
        value = self._smoothed(self.current)
        prices, multipliers = self.current[:2]
        for length in 3.0 ** -np.arange(10):
            new_multipliers = multipliers + length * multiplier_move
            new_multipliers[:-1] = np.maximum(new_multipliers[:-1], 0.1 * multipliers[:-1])
            trial = self._evaluate(
                np.maximum(prices + length * price_move, 0.1 * prices), new_multipliers
            )
            if self._smoothed(trial) < value:
                self.current = trial
                break
        return decrement < 0.3 * self.temperature * len(prices)

    def children(self) -> Array:
        """Upper bounds with each variable out (row 0) and in (row 1).

        Each is the current bound, minus what fixing the variable costs in the choice of x and in
        the tables' least scores.
        """
        net = self.current.net
        free = self.state == FREE
        ranked = np.concatenate(([np.inf], np.sort(net[free])[::-1], [-np.inf]))
        losses = np.maximum((net - ranked[self.picks + 1], ranked[self.picks] - net), 0.0)
        losses += self.tables.rises(
            self.current.scores, self.current.least, self.current.prices, self.n
        )
        return self.current.bound - np.where(free, losses * (1.0 - 1e-12), 0.0)

    @property
    def live(self) -> int:
        """The number of free variables that are correlated with a target or another candidate."""
        return int(np.count_nonzero((self.state == FREE) & self.tables.informative))

    @property
    def is_settled(self) -> bool:
        """Whether the temperature is at its lowest and no leaf can be split any further."""
        return (
            self.temperature * len(self.current.least) <= TableDualParams.least_temperature
            and self.tables.is_whole
        )

    def branching(self) -> tuple[int, Array]:
        """The free variable to branch on, and the two bounds with it out and in.

        It is the one with the largest product of its earnings and its x (1 - x).
        """
        scores = (self.x * (1.0 - self.x) + 1e-9) * self._earnings(self.current.prices)
        j = int(np.where(self.state == FREE, scores, -1.0).argmax())
        return j, self.children()[:, j]

    def packed(self) -> "TableDual":
        """A copy that omits the scores to save memory. ``below`` computes them again."""
        other = copy(self)
        other.current = self.current._replace(scores=np.zeros(0))
        return other

    def advance(self, target: float, most: int) -> None:
        """Run one round: drop leaves that cannot beat the target, split some, and update prices.

        With a finite target, some rounds also fix variables. Beyond ``most`` leaves the tables grow
        ever more slowly, and at twice that number they stop growing.
        """
        state = self.state.copy()
        self._rounds += 1
        if target > -np.inf and self._rounds % TableDualParams.fixing_interval == 0:
            state[(bounds := self.children())[0] <= target] = 1
            state[bounds[1] <= target] = 0
        growth_rate = min(max(2.0 - len(self.tables) / most, 0.0), 1.0)
        self._restrict(state, target, TableDualParams.split_share * growth_rate**3)
        charge(3e-3 + 4e-7 * len(self.tables))
        for _ in range(TableDualParams.steps_per_round):
            if self.bound <= target:
                return
            if self._step():
                gap = self.bound - target if target > -np.inf else 0.0
                if self.temperature * len(self.current.least) > max(
                    TableDualParams.final_gap_share * gap, TableDualParams.least_temperature
                ):
                    self.temperature *= TableDualParams.cooling
                return

    def _restrict(self, state: State, target: float, share: float) -> None:
        """Adopt the state, drop the leaves that it or the target rules out, and split others.

        ``share`` is the share of the leaves to split. The bound becomes -inf if no subset is left.
        """
        current = self.current
        self.state = state
        above = current.least + (current.bound - target)
        self.tables = self.tables.split(current.scores, current.prices, above, state, share)
        if self.tables.is_empty or not 0 <= self.picks <= np.count_nonzero(state == FREE):
            self.bound = -np.inf
        else:
            self.current = self._evaluate(current.prices, current.multipliers)

    def below(self, state: State, target: float) -> "TableDual":
        """A copy for a child node, restricted to the subsets that also agree with this state."""
        child = copy(self)
        if self.bound <= target or (state + self.state == 1).any():
            child.bound = min(self.bound, target)
            return child
        child.current = child._evaluate(*self.current[:2])
        child._restrict(np.maximum(state, self.state), target, 0.0)
        return child


def _with_barrier(slack: Array, price: Array, temperature: float) -> tuple[Array, Array]:
    """The gradient and the curvature in a price or multiplier, with its barrier included.

    ``slack`` is the gradient without the barrier. The curvature is slack over price, as in a
    primal-dual method, but is never less than the barrier's own.
    """
    barrier_slope = TableDualParams.barrier * temperature / price
    return slack - barrier_slope, np.maximum(
        slack, barrier_slope
    ) / price + TableDualParams.damping / temperature


def _times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by the corresponding vector."""
    return np.vecdot(matrices, vectors[:, None])
