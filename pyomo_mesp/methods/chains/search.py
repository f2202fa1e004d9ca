"""The depth-first search of the subsets that remain as paths in the chain bound's graph.

A subset is a sequence of s *picks* in increasing order, and its value is a log-determinant of the
correlations C plus linear gains. Each edge of the graph from ``graph.py`` adds one pick, and has an
upper bound on what the later picks can add. The search values the picks so far exactly, and prunes
with that bound. ``compiled.py`` describes the search's arrays.

*Pricing* the linear constraints means moving them into the gains with Lagrange multipliers. The
*tables* are the graph's arrays, as the search reads them. A *state* marks each variable as chosen
(1), left out (0) or ``FREE``.
"""

from collections.abc import Iterator
from copy import copy

import numpy as np
from scipy import sparse

from pyomo_mesp.methods.chains import compiled as chains
from pyomo_mesp.methods.chains.graph import Graph
from pyomo_mesp.methods.depth_first.picks import Picks
from pyomo_mesp.methods.depth_first.tables import LOWEST, Descent
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge


class ChainDescentParams:
    """The tuning of the calls of the compiled search.

    Attributes:
        steps_per_call: The budget of one call, which takes a few milliseconds.
    """

    steps_per_call = 150_000


class ChainTables(Picks):
    """The problem and its graph. Call ``priced`` and then ``on`` to get tables that can search.

    Attributes:
        rebate: What to add for each pick of a whole subset, to undo the pricing.
        first: The edges out of node h run from ``first[h]`` to ``first[h + 1]``.
        pick: For each edge, the variable that it picks.
        head: For each edge, the node that it enters.
        after: For each edge, an upper bound on the value that the later picks add.
    """

    rebate: Array
    first: np.ndarray
    pick: np.ndarray
    head: np.ndarray
    after: Array

    @property
    def amounts(self) -> sparse.csr_array:
        """The matrix of how much each variable (row) uses of each constraint's capacity."""
        first, row, amount, capacity = self.usage
        return sparse.csr_array((amount, row, first), (len(self.C), len(capacity)), copy=True)

    def steps(self) -> Array:
        """A copy of C in which entry (i, j) is infinite if j cannot be picked after i.

        That is so if j <= i, or if i and j each use more than half of one constraint's capacity.
        """
        large = self.amounts
        large.data = 1.0 * (2 * large.data > self.usage.room[large.indices])
        large.eliminate_zeros()
        barred = np.tri(len(self.C), dtype=bool) | ((large @ large.T).toarray() > 0)
        return np.where(barred, np.inf, self.C)

    def priced(self, multipliers: Array) -> "ChainTables":
        """A copy in which the constraints are priced with these multipliers.

        A constant is also moved from the gains to the offset, so that no pick adds a positive
        value.
        """
        other = copy(self)
        s = self.s
        capacity = self.usage.room
        prices = self.amounts @ multipliers
        total = float(capacity @ multipliers)
        shift = float((self.gain - prices).max())
        shift += self.C[0, 0] - 1.0 + 4 * EPS * abs(shift)
        other.gain = self.gain - prices - shift
        other.rebate = prices - total / s
        # The margin covers the rounding in the new gains and the new offset.
        size = s * (abs(shift) + float(prices.max())) + float(np.abs(capacity) @ multipliers)
        margin = 4 * EPS * (abs(self.offset) + (s + 8 + np.count_nonzero(multipliers)) * size)
        other.offset = self.offset + total + s * shift + margin
        return other

    def on(self, graph: Graph) -> "ChainTables":
        """A copy that searches the paths of this graph."""
        other = copy(self)
        other.first = graph.first
        other.head = graph.head
        other.pick = graph.picks[:, -1].copy()
        other.after = np.log(graph.after, dtype=float)
        return other

    def descend(self, state: State) -> "_ChainDescent":
        return _ChainDescent(self, state)


class _ChainDescent(Descent):
    """A depth-first search of the graph's paths that agree with a state."""

    def __init__(self, tables: ChainTables, state: State) -> None:
        self.tables = tables
        self.forced = tables.forced_by(state)
        n = len(state)
        s = tables.s
        # For each j, the first required pick from j on, or n if there is none.
        latest = np.append(np.where(self.forced == 1, np.arange(n), n), n)
        latest = np.minimum.accumulate(latest[::-1])[::-1].copy()
        self.variances = np.tile(tables.C.diagonal(), (s + 1, 1))
        self.values = np.zeros(s + 1)
        self.nodes, self.edges = np.zeros((2, s), np.int64)
        self.cursor = np.zeros(3, np.int64)
        *rows, capacity = tables.usage
        graph = tables.first, tables.pick, tables.head, tables.after
        path = np.empty((s, n)), self.variances, self.values, self.nodes, self.edges, self.cursor
        gains = tables.C, tables.gain, tables.rebate
        self.arguments = *gains, *graph, *rows, capacity.copy(), *path, self.forced, latest

    def run(self, target: float) -> int:
        status = chains.descend(
            *self.arguments,
            max(target - self.tables.offset, LOWEST),
            ChainDescentParams.steps_per_call,
        )
        charge(2e-5 + 2e-8 * float(self.cursor[2]))
        return status

    def leaf(self) -> tuple[float, State]:
        tables = self.tables
        state = tables.state_of(tables.pick[self.edges], len(tables.C), self.forced)
        return self.values[-1] + tables.offset, state

    def rest(self) -> Iterator[tuple[float, State]]:
        tables = self.tables
        for q in range(self.cursor[0] + 1):
            untried = slice(self.edges[q] + 1, tables.first[self.nodes[q] + 1])
            picks = tables.pick[self.edges[:q]]
            nexts = tables.pick[untried]
            if not len(nexts):
                continue
            # The untried edges are infeasible if they all skip a required pick.
            if (self.forced[: nexts[0]] == 1).sum() == (self.forced[picks] == 1).sum():
                logs = np.log(np.maximum(self.variances[q, nexts], 1e-16))
                ahead = float((logs + tables.gain[nexts] + tables.after[untried]).max())
                state = tables.state_of(picks, nexts[0], self.forced)
                yield self.values[q] + ahead + tables.offset, state
