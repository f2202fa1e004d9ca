"""The chain search, for few picks among many close candidates.

Round by round it tightens the bound of ``chain_graph.py``, and then it searches the paths that are
left, depth first and with exact values.
"""

import time
from collections.abc import Iterator
from copy import copy

import numpy as np
from scipy import sparse

from pyomo_mesp.errors import DomainError
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.results import Indices
from pyomo_mesp.rounding import EPS
from pyomo_mesp.search.exact.base import LOWEST, Context, Descent, Finisher
from pyomo_mesp.search.exact.chain_graph import Graph, Round, Weights
from pyomo_mesp.search.exact.kernels import chains
from pyomo_mesp.search.exact.picks import Picks

# A few milliseconds.
_BUDGET = 150_000
# An edge takes about 24 bytes.
MOST_EDGES = 30_000_000
# With more picks than this, too many lie side by side for a chain to remember them.
_MOST_PICKS = 24
# A graph of at most this many edges is searched for a share of the time so far, between rounds.
_FEW_EDGES, _TRYING = 100_000, 0.1
# A round is not begun if it would overflow with this share of the steps, for each unit of the gap.
_SURVIVING = 0.125


class Chains(Picks):
    """The gains are shifted so that no pick adds to a value. ``on`` gives it a graph to search."""

    first: np.ndarray
    pick: np.ndarray
    head: np.ndarray
    after: np.ndarray

    def __init__(self, problem: Residual, order: Indices | None) -> None:
        super().__init__(problem, order)
        shift = float(self.gain.max())
        shift += self.C[0, 0] - 1.0 + 4 * EPS * abs(shift)
        self.gain, self.offset = self.gain - shift, self.offset + self.s * shift
        self.offset += 4 * EPS * (abs(self.offset) + self.s * (self.s + 8) * abs(shift))

    def weights(self) -> Weights:
        """Two picks that each use over half of some row's room are never together."""
        (first, row, amount, room), n = self.usage, len(self.C)
        large = sparse.csr_array(((2 * amount > room[row]) * 1.0, row, first), (n, len(room)), copy=True)
        large.eliminate_zeros()
        barred = np.tri(n, dtype=bool) | ((large @ large.T).toarray() > 0)
        factor = np.exp(np.maximum(self.gain, -200.0))
        return Weights(np.where(barred, np.inf, self.C), float(self.C[0, 0]), factor)

    def on(self, graph: Graph) -> "Chains":
        other = copy(self)
        other.first, other.head, other.pick = graph.first, graph.head, graph.picks[:, -1].copy()
        other.after = np.log(graph.after, dtype=float)
        return other

    def descend(self, state: State) -> "_Descent":
        return _Descent(self, state)


class _Descent(Descent):
    def __init__(self, search: Chains, state: State) -> None:
        self.search, self.forced, n, s = search, search.forced_by(state), len(state), search.s
        latest = np.append(np.where(self.forced == 1, np.arange(n), n), n)
        latest = np.minimum.accumulate(latest[::-1])[::-1].copy()
        self.left, self.values = np.tile(search.C.diagonal(), (s + 1, 1)), np.zeros(s + 1)
        self.nodes, self.edges = np.zeros((2, s), np.int64)
        self.cursor = np.zeros(2, np.int64)
        *rows, room = search.usage
        graph = search.first, search.pick, search.head, search.after
        path = np.empty((s, n)), self.left, self.values, self.nodes, self.edges, self.cursor
        self.arguments = search.C, search.gain, *graph, *rows, room.copy(), *path, self.forced, latest

    def run(self, target: float) -> int:
        return chains.descend(*self.arguments, max(target - self.search.offset, LOWEST), _BUDGET)

    def leaf(self) -> tuple[float, State]:
        search = self.search
        state = search.state_of(search.pick[self.edges], len(search.C), self.forced)
        return self.values[-1] + search.offset, state

    def rest(self) -> Iterator[tuple[float, State]]:
        search = self.search
        for q in range(self.cursor[0] + 1):
            untried = slice(self.edges[q] + 1, search.first[self.nodes[q] + 1])
            picks, nexts = search.pick[self.edges[:q]], search.pick[untried]
            if len(nexts) and (self.forced[: nexts[0]] == 1).sum() == (self.forced[picks] == 1).sum():
                logs = np.log(np.maximum(self.left[q, nexts], 1e-16))
                ahead = float((logs + search.gain[nexts] + search.after[untried]).max())
                state = search.state_of(picks, nexts[0], self.forced)
                yield self.values[q] + ahead + search.offset, state


class MarkovChains(Finisher):
    """If the next graph would be too large, it searches the last, and tries again once the target
    has risen."""

    name = "chains"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        n, s = len(context.problem.gain), context.problem.s
        if not 0 < min(s, n - s) <= _MOST_PICKS:
            raise DomainError("the chains take few picks")
        self._chains = own = Chains(context.problem, context.order)
        self._weights, self._graph = own.weights(), Graph.complete(n, own.s)
        if self._graph.steps > MOST_EDGES:
            raise DomainError("the chains' first graph is too large")
        self._round: Round | None = None
        # The graph that ``search`` has, and the target for which the latest round was tried.
        self._searched: Graph | None = None
        self._tried: float | None = None
        self._spent = self._began = 0.0
        self.bound = float(np.sort(own.gain)[-own.s :].sum() + own.s * (own.C[0, 0] - 1) + own.offset)
        self._estimate()

    def prepare(self) -> None:
        began, self.allowance = time.perf_counter(), 0.0
        if self._round is None:
            self._round = self._next_round()
        if (current := self._round) is not None:
            current.advance()
        self._spent += time.perf_counter() - began
        if current is None or current.too_large:
            self._round = None
            self._search(max(self._spent, 0.01))
            self.remaining = self.allowance * float(np.exp(min(15 * self._gap, 50.0)))
            return
        if current.result is not None:
            self._adopt(current.result)
        self._estimate()

    @property
    def _gap(self) -> float:
        return float(np.clip(self.bound - self.context.target(), 0.0, 1e3))

    def _next_round(self) -> Round | None:
        own, graph, target = self._chains, self._graph, self.context.target()
        memory = graph.picks.shape[1]
        if target == self._tried or memory > own.s:
            return None
        self._tried, self._began = target, self._spent
        if memory > 1 and graph.steps * _SURVIVING * min(self._gap, 2.0) > MOST_EDGES:
            return None
        threshold = float(np.exp(min(target - own.offset, 1.0))) * (1.0 - 1e-12)
        return Round(graph, self._weights, threshold, min(graph.steps, MOST_EDGES))

    def _adopt(self, graph: Graph) -> None:
        own, self._graph, self._round, self._tried = self._chains, graph, None, None
        self._began = self._spent
        if graph.after[0] == 0:
            self.bound = -np.inf
            return
        self.bound = min(self.bound, float(np.log(float(graph.after[0]))) + own.offset)
        if len(graph.head) <= _FEW_EDGES:
            self._search(_TRYING * self._spent)

    def _search(self, seconds: float) -> None:
        if self._searched is not self._graph:
            self.search, self._searched = self._chains.on(self._graph), self._graph
        self.allowance = seconds

    def _estimate(self) -> None:
        """A round takes about a nanosecond for each three edges in a row, and the more rounds are
        needed the wider the gap is. The first round's own time is slight beside the second's."""
        graph, n = self._graph, len(self._chains.C)
        if graph.picks.shape[1] == 1:
            seconds = 3e-12 * n**4 * self._chains.s * (1.0 + self._gap**2)
        else:
            seconds = 1e-9 * graph.steps * (20 + graph.steps / len(graph.head)) * (1.0 + self._gap**2)
        self.remaining = max(seconds - (self._spent - self._began), seconds / 4, 1e-3)
