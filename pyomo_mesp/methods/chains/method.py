"""The chain search as an exact method.

``graph.py`` bounds an entropy by the longest path in a graph, in which each chosen variable is
conditioned on a few of those chosen just before it. Each round conditions on one more, and drops
the edges that no path above the target uses. Once few paths are left, they are searched depth first
with exact values.

Side constraints are priced into the objective. The first round is repeated while subgradient steps
improve their multipliers.

The *incumbent* is the best feasible subset found so far. The *target* is the value that a subset
must beat: the incumbent's, plus the allowed gap. Elsewhere here, the *gap* is the bound minus the
target. A *row* is a linear constraint. *Work* is an estimate of computing time, in units of about a
second.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyomo_mesp.methods.depth_first.method import DepthFirstMethod
from pyomo_mesp.methods.errors import GaveUp, NotApplicable
from pyomo_mesp.methods.interface import MethodContext
from pyomo_mesp.problem.structures import MatrixEntropy
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import MemoryParams
from pyomo_mesp.support.work import done

if TYPE_CHECKING:
    from pyomo_mesp.methods.chains.graph import Graph, Round, Weights
    from pyomo_mesp.methods.chains.search import ChainTables


# The edges of a graph are numbered with 32-bit integers.
_EDGE_INDICES = 2_000_000_000


class ChainsParams:
    """The tuning of the chain search.

    Attributes:
        most_picks: It applies only if at most this many variables are chosen, or left out. With
            more, a variable has too many chosen neighbours for a chain to condition on.
        bytes_per_edge: The memory that one edge of a graph takes.
        surviving_share: For each unit of the gap, up to 2, about this share of a round's candidate
            edges is kept. A round that would not fit in memory by that measure is not begun.
        few_edges: A graph with at most this many edges is searched after its round, once the
            multipliers are final.
        try_share: That search gets this share of the work on rounds.
        stalled_share: A round has stalled if it keeps more than this share of the edges.
        narrow_gap: After a stalled round, a graph that conditions on at least three variables is
            searched if the gap is below this.
        insist_share: That search gets this share of the work on rounds.
        pricings: The most vectors of multipliers that are tried.
        first_step: The first subgradient step, as a share of Polyak's step.
    """

    most_picks = 24
    bytes_per_edge = 24
    surviving_share = 0.125
    few_edges = 100_000
    try_share = 0.1
    stalled_share = 0.5
    narrow_gap = 0.3
    insist_share = 1.0
    pricings = 8
    first_step = 0.5


class Chains(DepthFirstMethod):
    """Tightens the graph by rounds.

    If the next round would be too large, it searches the latest graph, and tries the round again
    once the incumbent has improved.
    """

    name = "chains"
    needs = (MatrixEntropy,)

    def __init__(self, context: MethodContext) -> None:
        from pyomo_mesp.methods.chains.graph import Graph
        from pyomo_mesp.methods.chains.search import ChainTables

        super().__init__(context)
        problem = self.subproblem.problem
        n = len(problem.gain)
        picks = min(problem.s, n - problem.s)
        if not 0 < picks <= ChainsParams.most_picks:
            most = ChainsParams.most_picks
            raise NotApplicable(f"It needs from 1 to {most} variables to be chosen or left out.")
        self._most_edges = int(
            min(
                MemoryParams.chains * self.limits.memory / ChainsParams.bytes_per_edge,
                _EDGE_INDICES,
            )
        )
        self._complete = Graph.complete(n, picks)
        if self._complete.steps > self._most_edges:
            raise NotApplicable(
                f"Its first graph on {n:,} free variables would not fit in memory_limit."
            )
        self._unpriced = ChainTables(problem, self.order)
        self._steps = self._unpriced.steps()
        # The best multipliers so far, the problem under them, and the latest graph of that problem.
        self._multipliers = np.zeros(len(self._unpriced.usage.room))
        self._priced = priced = self._unpriced.priced(self._multipliers)
        self._graph = self._complete
        # The multipliers to try next, or None once pricing is over.
        self._next_multipliers: Array | None = self._multipliers
        self._subgradient = self._multipliers
        self._step_share = ChainsParams.first_step
        self._pricings_left = ChainsParams.pricings
        # The round that is under way, with the priced problem that it works on.
        self._round: tuple[Round, ChainTables] | None = None
        # The graph that ``tables`` holds, and the target at which the unfinished round was begun.
        self._searched: Graph | None = None
        self._round_target: float | None = None
        # The work on all rounds, and the part of it that came before the present round.
        self._round_work = 0.0
        self._earlier_work = 0.0
        best_gains = np.sort(priced.gain)[-picks:].sum()
        self.bound = float(best_gains + picks * (priced.C[0, 0] - 1.0) + priced.offset)
        self._estimate()

    def prepare(self) -> None:
        """Advance the present round. If no round can be run, allow a search of the latest graph."""
        began = done()
        self.allowance = 0.0
        if self._round is None:
            self._round = self._next_round()
        if self._round is None or self._round[0].too_large:
            self._round = None
            self._allow_search(max(self._round_work, 0.01))
            self.remaining = self.allowance * float(np.exp(min(15 * self._gap, 50.0)))
            return
        current, priced = self._round
        current.advance()
        self._round_work += done() - began
        if current.result is not None:
            self._round = None
            self._round_target = None
            self._earlier_work = self._round_work
            self._adopt(current.result, priced)
        self._estimate()

    @property
    def _gap(self) -> float:
        return min(self.bound - self.target, 1e3) if self.bound > self.target else 0.0

    def _weights(self, priced: ChainTables) -> Weights:
        from pyomo_mesp.methods.chains.graph import Weights

        return Weights(self._steps, float(priced.C[0, 0]), np.exp(np.maximum(priced.gain, -200.0)))

    def _next_round(self) -> tuple[Round, ChainTables] | None:
        """Begin a round, and return it with the priced problem that it works on.

        Returns None if the graph is already exact, or if the round would be too large.
        """
        from pyomo_mesp.methods.chains.graph import Round

        priced = self._priced
        graph = self._graph
        target = self.target
        if self._next_multipliers is not None:
            priced = self._unpriced.priced(self._next_multipliers)
            graph = self._complete
        else:
            exact = graph.picks.shape[1] > priced.s
            edges = graph.steps * ChainsParams.surviving_share * min(self._gap, 2.0)
            if exact:
                return None
            if target == self._round_target or edges > self._most_edges:
                self.report_full_memory()
                return None
        self._round_target = target
        self._earlier_work = self._round_work
        threshold = float(np.exp(min(target - priced.offset, 1.0))) * (1.0 - 1e-12)
        room = min(graph.steps, self._most_edges)
        try:
            return Round(graph, self._weights(priced), threshold, room), priced
        except MemoryError as error:
            raise GaveUp("Its next graph does not fit in memory.") from error

    def _adopt(self, graph: Graph, priced: ChainTables) -> None:
        """Take the graph of a finished round, and decide whether to search it."""
        if graph.after[0] == 0:
            # No path beats the target.
            self.bound = -np.inf
            return
        bound = float(np.log(float(graph.after[0]))) + priced.offset
        tried = self._next_multipliers
        better = tried is None or self._graph is self._complete or bound < self.bound
        barely_smaller = len(graph.head) > ChainsParams.stalled_share * len(self._graph.head)
        if better:
            self._graph = graph
            self._priced = priced
            self.bound = min(self.bound, bound)
        if tried is not None:
            self._reprice(tried, better)
        if barely_smaller and graph.picks.shape[1] > 3 and self._gap < ChainsParams.narrow_gap:
            self._allow_search(ChainsParams.insist_share * self._round_work)
        elif self._next_multipliers is None and len(self._graph.head) <= ChainsParams.few_edges:
            self._allow_search(ChainsParams.try_share * self._round_work)

    def _reprice(self, tried: Array, better: bool) -> None:
        """Choose the next multipliers, by a subgradient step from the best ones so far.

        ``tried`` is the multipliers of the latest round, and ``better`` says whether they are the
        best so far. The subgradient is the amount by which the longest path violates each row.
        """
        self._next_multipliers = None
        self._pricings_left -= 1
        if not len(tried):
            return
        if better:
            priced = self._priced
            self._multipliers = tried
            path = self._graph.longest_path(self._weights(priced))
            excess = priced.amounts[path].sum(axis=0) - priced.usage.room
            self._subgradient = np.where(tried > 0, excess, np.maximum(excess, 0.0))
        else:
            self._step_share /= 3
        squared_length = self._subgradient @ self._subgradient
        if self._pricings_left and squared_length > 1e-6:
            step = self._step_share * self._gap / squared_length
            self._next_multipliers = np.maximum(self._multipliers + step * self._subgradient, 0.0)

    def _allow_search(self, work: float) -> None:
        if self._searched is not self._graph:
            self.tables = self._priced.on(self._graph)
            self._searched = self._graph
        self.allowance = work

    def _estimate(self) -> None:
        """Set ``remaining``, the estimate of the work that a proof still needs.

        A round's work grows with the paths of three edges, and a wider gap needs more rounds.
        """
        graph = self._graph
        n = len(self._priced.C)
        s = self._priced.s
        if graph is self._complete:
            steps = s * n**3 / 18
            degree = n / 5
        else:
            steps = float(graph.steps)
            degree = graph.steps / len(graph.head)
        work = 1e-9 * steps * (60 + degree) * (1.0 + self._gap**2) * max(s / 10, 1.0) ** 2
        self.remaining = max(work - (self._round_work - self._earlier_work), work / 4, 1e-3)
