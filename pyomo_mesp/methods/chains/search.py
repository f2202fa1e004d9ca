"""The chain search, for few picks among many close candidates.

Round by round it tightens the bound of ``chain_graph.py``, and then it searches the paths that are
left, depth first and with exact values.
"""

from collections.abc import Iterator
from copy import copy

import numpy as np
from scipy import sparse

from pyomo_mesp.methods.chains import compiled as chains
from pyomo_mesp.methods.chains.graph import Graph, Round, Weights
from pyomo_mesp.methods.depth_first.picks import Picks
from pyomo_mesp.methods.depth_first.tables import LOWEST, Context, Descent, Finisher
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Array
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge, done

# A few milliwork.
_BUDGET = 150_000
# An edge takes about 24 bytes.
MOST_EDGES = 30_000_000
# With more picks than this, too many lie side by side for a chain to remember them.
_MOST_PICKS = 24
# After a round, a graph of few edges is searched for the first share of the time so far. One that
# the round has barely shrunk, as when it cannot see a row, is searched for the second.
_FEW_EDGES = 100_000
_BARELY = 0.5
_TRYING = 0.1
_INSISTING = 1.0
# Under this gap, a search of the paths has a fair chance.
_NARROW = 0.3
# A round is not begun if it would overflow with this share of the steps, for each unit of the gap.
_SURVIVING = 0.125
# How many multipliers are tried, and the first step in them as a share of Polyak's.
_PRICINGS = 8
_FIRST_STEP = 0.5


class Chains(Picks):
    """Use ``priced`` and then ``on`` to get one that can search."""

    rebate: Array
    first: np.ndarray
    pick: np.ndarray
    head: np.ndarray
    after: Array

    @property
    def amounts(self) -> sparse.csr_array:
        """What each variable uses of each row's room."""
        first, row, amount, room = self.usage
        return sparse.csr_array((amount, row, first), (len(self.C), len(room)), copy=True)

    def steps(self) -> Array:
        """C, but infinite where j cannot follow i: it is no later, or both use over half a row."""
        large = self.amounts
        large.data = 1.0 * (2 * large.data > self.usage.room[large.indices])
        large.eliminate_zeros()
        barred = np.tri(len(self.C), dtype=bool) | ((large @ large.T).toarray() > 0)
        return np.where(barred, np.inf, self.C)

    def priced(self, multipliers: Array) -> "Chains":
        """A copy with the rows priced into the gains, and those shifted so that no pick adds."""
        other = copy(self)
        s = self.s
        room = self.usage.room
        prices = self.amounts @ multipliers
        total = float(room @ multipliers)
        shift = float((self.gain - prices).max())
        shift += self.C[0, 0] - 1.0 + 4 * EPS * abs(shift)
        other.gain = self.gain - prices - shift
        other.rebate = prices - total / s
        size = s * (abs(shift) + float(prices.max())) + float(np.abs(room) @ multipliers)
        margin = 4 * EPS * (abs(self.offset) + (s + 8 + np.count_nonzero(multipliers)) * size)
        other.offset = self.offset + total + s * shift + margin
        return other

    def on(self, graph: Graph) -> "Chains":
        other = copy(self)
        other.first, other.head, other.pick = graph.first, graph.head, graph.picks[:, -1].copy()
        other.after = np.log(graph.after, dtype=float)
        return other

    def descend(self, state: State) -> "_Descent":
        return _Descent(self, state)


class _Descent(Descent):
    def __init__(self, search: Chains, state: State) -> None:
        self.search = search
        self.forced = search.forced_by(state)
        n = len(state)
        s = search.s
        latest = np.append(np.where(self.forced == 1, np.arange(n), n), n)
        latest = np.minimum.accumulate(latest[::-1])[::-1].copy()
        self.left = np.tile(search.C.diagonal(), (s + 1, 1))
        self.values = np.zeros(s + 1)
        self.nodes, self.edges = np.zeros((2, s), np.int64)
        self.cursor = np.zeros(3, np.int64)
        *rows, room = search.usage
        graph = search.first, search.pick, search.head, search.after
        path = np.empty((s, n)), self.left, self.values, self.nodes, self.edges, self.cursor
        gains = search.C, search.gain, search.rebate
        self.arguments = *gains, *graph, *rows, room.copy(), *path, self.forced, latest

    def run(self, target: float) -> int:
        status = chains.descend(*self.arguments, max(target - self.search.offset, LOWEST), _BUDGET)
        charge(2e-5 + 2e-8 * float(self.cursor[2]))
        return status

    def leaf(self) -> tuple[float, State]:
        search = self.search
        state = search.state_of(search.pick[self.edges], len(search.C), self.forced)
        return self.values[-1] + search.offset, state

    def rest(self) -> Iterator[tuple[float, State]]:
        search = self.search
        for q in range(self.cursor[0] + 1):
            untried = slice(self.edges[q] + 1, search.first[self.nodes[q] + 1])
            picks = search.pick[self.edges[:q]]
            nexts = search.pick[untried]
            if (
                len(nexts)
                and (self.forced[: nexts[0]] == 1).sum() == (self.forced[picks] == 1).sum()
            ):
                logs = np.log(np.maximum(self.left[q, nexts], 1e-16))
                ahead = float((logs + search.gain[nexts] + search.after[untried]).max())
                state = search.state_of(picks, nexts[0], self.forced)
                yield self.values[q] + ahead + search.offset, state


class MarkovChains(Finisher):
    """The first round is repeated while subgradient steps price the rows. If a later round would
    be too large, the last graph is searched, and the round is tried again once the target rises."""

    name = "chains"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        n = len(context.problem.gain)
        s = context.problem.s
        if not 0 < (s := min(s, n - s)) <= _MOST_PICKS:
            raise DomainError("the chains take few picks")
        self._complete = self._graph = Graph.complete(n, s)
        if self._graph.steps > MOST_EDGES:
            raise DomainError("the chains' first graph is too large")
        self._plain = Chains(context.problem, context.order)
        self._steps = self._plain.steps()
        self._multipliers = np.zeros(len(self._plain.usage.room))
        # The problem under the best multipliers so far, which the graph belongs to.
        self._chains = own = self._plain.priced(self._multipliers)
        # The next multipliers to try, their direction and step, and how many tries are left.
        self._trial: Array | None = self._multipliers
        self._direction = self._multipliers
        self._step = _FIRST_STEP
        self._pricings = _PRICINGS
        self._round: tuple[Round, Chains] | None = None
        # The graph that ``search`` has, and the target for which the latest round was tried.
        self._searched: Graph | None = None
        self._tried: float | None = None
        self._spent = self._began = 0.0
        self.bound = float(np.sort(own.gain)[-s:].sum() + s * (own.C[0, 0] - 1.0) + own.offset)
        self._estimate()

    def prepare(self) -> None:
        began = done()
        self.allowance = 0.0
        if self._round is None:
            self._round = self._next_round()
        if self._round is None or self._round[0].too_large:
            self._round = None
            self._search(max(self._spent, 0.01))
            self.remaining = self.allowance * float(np.exp(min(15 * self._gap, 50.0)))
            return
        current, own = self._round
        current.advance()
        self._spent += done() - began
        if current.result is not None:
            self._round, self._tried, self._began = None, None, self._spent
            self._adopt(current.result, own)
        self._estimate()

    @property
    def _gap(self) -> float:
        target = self.context.target()
        return min(self.bound - target, 1e3) if self.bound > target else 0.0

    def _weights(self, own: Chains) -> Weights:
        return Weights(self._steps, float(own.C[0, 0]), np.exp(np.maximum(own.gain, -200.0)))

    def _next_round(self) -> tuple[Round, Chains] | None:
        own = self._chains
        graph = self._graph
        target = self.context.target()
        if self._trial is not None:
            own = self._plain.priced(self._trial)
            graph = self._complete
        elif (
            target == self._tried
            or graph.picks.shape[1] > own.s
            or graph.steps * _SURVIVING * min(self._gap, 2.0) > MOST_EDGES
        ):
            return None
        self._tried, self._began = target, self._spent
        threshold = float(np.exp(min(target - own.offset, 1.0))) * (1.0 - 1e-12)
        try:
            return Round(graph, self._weights(own), threshold, min(graph.steps, MOST_EDGES)), own
        except MemoryError as error:
            raise DomainError("the chains' next graph does not fit in memory") from error

    def _adopt(self, graph: Graph, own: Chains) -> None:
        if graph.after[0] == 0:
            self.bound = -np.inf
            return
        bound = float(np.log(float(graph.after[0]))) + own.offset
        better = self._trial is None or self._graph is self._complete or bound < self.bound
        stalled = len(graph.head) > _BARELY * len(self._graph.head) and graph.picks.shape[1] > 3
        if better:
            self._graph, self._chains, self.bound = graph, own, min(self.bound, bound)
        if self._trial is not None:
            self._reprice(self._trial, better)
        if stalled and self._gap < _NARROW:
            self._search(_INSISTING * self._spent)
        elif self._trial is None and len(self._graph.head) <= _FEW_EDGES:
            self._search(_TRYING * self._spent)

    def _reprice(self, tried: Array, better: bool) -> None:
        """Step from the best multipliers, along the rows' excess on the longest path there."""
        self._trial, self._pricings = None, self._pricings - 1
        if not len(tried):
            return
        if better:
            own = self._chains
            self._multipliers = tried
            path = self._graph.longest_path(self._weights(own))
            excess = own.amounts[path].sum(axis=0) - own.usage.room
            self._direction = np.where(tried > 0, excess, np.maximum(excess, 0.0))
        else:
            self._step /= 3
        if self._pricings and (length := self._direction @ self._direction) > 1e-6:
            step = self._step * self._gap / length
            self._trial = np.maximum(self._multipliers + step * self._direction, 0.0)

    def _search(self, work: float) -> None:
        if self._searched is not self._graph:
            self.search, self._searched = self._chains.on(self._graph), self._graph
        self.allowance = work

    def _estimate(self) -> None:
        """A round's time goes by the paths of three edges, and a wider gap needs more rounds."""
        graph = self._graph
        n = len(self._chains.C)
        s = self._chains.s
        steps = float(graph.steps)
        degree = graph.steps / len(graph.head)
        if graph is self._complete:
            steps = s * n**3 / 18
            degree = n / 5
        work = 1e-9 * steps * (60 + degree) * (1.0 + self._gap**2) * max(s / 10, 1.0) ** 2
        self.remaining = max(work - (self._spent - self._began), work / 4, 1e-3)
