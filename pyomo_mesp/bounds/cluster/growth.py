"""Grow the cluster bound's tables in rounds, each of which aims to lower the bound.

x marks which s of the n candidates are chosen. Each variable has a *table* (see ``tables.py``),
with an *entry* for each setting of the variable and its neighbours. The entries are computed from a
matrix, the *frame*. A round adds neighbours, improves the frame, and *balances* the tables: it
shifts value between them and updates the multipliers of the linear constraints (*rows*). Balancing
smooths each maximum at a *temperature*.

A *target* is the value that a subset must beat in order to matter, and the *gap* is the bound minus
the target. A *slack* is a dummy variable that pads a subset to a fixed size, if the model decides
how many are chosen.
"""

import numpy as np
from scipy import sparse

from pyomo_mesp.bounds.cluster.frames import first_frames
from pyomo_mesp.bounds.cluster.tables import ClusterTables
from pyomo_mesp.problem.capabilities import (
    Additive,
)
from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.problem.residual import Residual, spatial_order
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits, MemoryParams, memory_limit
from pyomo_mesp.support.results import Cut


class ClusterGrowthParams:
    """The memory that the tables take, and the schedules of the temperature and the frame.

    Attributes:
        bytes_per_entry: The memory that an entry takes at the peak, including the links between
            tables and the search's tries.
        bytes_per_pair: The memory that the n by n matrices take at the peak, divided by n^2.
        first_temperatures: The temperatures at which the initial tables are balanced, in turn.
        temperature_per_gap: Each later round's temperature is this times the gap per variable,
            within the next two limits.
        least_temperature: Below this, balancing makes no progress in the usual number of passes.
        most_temperature: Above this, the smoothing misleads the update of the frame.
        entry_passes_per_frame: Below ``least_temperature``, the number of passes of balancing is
            multiplied by this constant times n^3 / entries. Balancing then costs a few times as
            much as one update of the frame.
        most_repeats: The largest factor on the number of passes.
        first_frame_step: The initial step length of the frame's update.
        frame_step_shrink: The step is multiplied by this whenever a round closes under a tenth of
            the gap, since the frame has then begun to overshoot.
        least_frame_step: The step never falls below this.
    """

    bytes_per_entry = 120
    bytes_per_pair = 400
    first_temperatures = 0.3, 0.1, 0.04, 0.02
    temperature_per_gap = 0.6
    least_temperature = 2e-4
    most_temperature = 0.01
    entry_passes_per_frame = 0.01
    most_repeats = 8
    first_frame_step = 0.5
    frame_step_shrink = 0.6
    least_frame_step = 0.05


class Growth:
    """The tables of one problem as they grow. They start from its linx bound, ``linx``.

    Attributes:
        order: The problem's variable at each position of the tables.
        bound: The latest upper bound, for the subsets that beat every target so far.
        children: Such bounds with each variable out (row 0) and in (row 1).
        most_entries: The most entries in all the tables, under the memory limit in force.
        full: Whether that limit keeps the tables from growing.
        exhausted: Whether the tables can grow no further, for that reason or another.
        refines: Whether the tables start at the bound of ``linx``. They start far above it if the
            criterion subtracts a log-determinant.
    """

    def __init__(
        self,
        problem: Residual,
        linx: Certificate,
        order: Indices | None = None,
    ) -> None:
        n = len(problem.gain)
        memory = MemoryParams.tables * memory_limit()
        left = max(memory - ClusterGrowthParams.bytes_per_pair * n**2, memory / 4)
        self.most_entries = left / ClusterGrowthParams.bytes_per_entry
        problem, frame = first_frames(problem, linx)
        x = np.clip(linx.z[:n], 1e-3, 1.0 - 1e-3)
        if order is None:
            # Variables that are in no term, such as the slacks of a variable subset size, come
            # last. By then the others have determined them.
            in_no_term = np.ones(n, bool)
            W = frame.affinity(x)
            for term in Additive.of(problem.criterion).terms:
                in_no_term[term.variables] = False
            used = (~in_no_term).nonzero()[0]
            order = np.append(used[spatial_order(W[np.ix_(used, used)])], in_no_term.nonzero()[0])
        self.order = order
        self.refines = not frame.less
        self.tables = tables = ClusterTables(
            problem.reordered(self.order), frame.reordered(self.order), x[self.order]
        )
        self._conflicts = _conflicts(tables)
        self._enlarge(8 * n)
        for tau in ClusterGrowthParams.first_temperatures:
            tables.balance(tau, 10)
        self.bound = tables.bound
        self.full = False
        self.exhausted = False
        self._step = ClusterGrowthParams.first_frame_step
        self.children = np.full((2, n), np.inf)

    @property
    def entries(self) -> int:
        return len(self.tables)

    def cut(self) -> Cut:
        """A linear upper bound in x on the criterion plus the problem's linear terms.

        It is valid only if no round has had a target, since a target drops entries.
        """
        in_table_order = self.tables.tightened(8).cut()
        return Cut(in_table_order.constant, in_table_order.slope[np.argsort(self.order)])

    @property
    def x(self) -> Array:
        """The relaxed solution, in the problem's own order of the variables."""
        return self.tables.p[np.argsort(self.order)]

    def _enlarge(self, most: float, prune: bool = False) -> bool:
        """Add neighbours, up to ``most`` entries in all, and recompute the entries and links.

        With ``prune``, entries that violate a row are dropped. Returns False if that would leave a
        table empty, which means that no subset is left.
        """
        tables = self.tables
        W = tables.frame.affinity(tables.p)
        if prune:
            # Two variables that cannot both be chosen should be neighbours, so that the entries
            # which choose both can be dropped.
            W[self._conflicts] += np.outer(tables.p + 0.05, tables.p + 0.05)[self._conflicts]
        self.exhausted = not tables.grow(W, most)
        if prune and len(tables.problem.b) and not tables.keep(tables.feasible()):
            return False
        tables.fill()
        tables.link(W)
        return True

    def _balancing(self, gap: float) -> tuple[float, int]:
        """The temperature for a round at this gap, and a factor on its passes of balancing.

        A small gap needs a low temperature, at which balancing converges slowly. More passes are
        affordable once so many entries have been dropped that the frame's update costs more.
        """
        params = ClusterGrowthParams
        n = self.tables.n
        tau = min(params.temperature_per_gap * gap / n, params.most_temperature)
        if tau >= params.least_temperature:
            return tau, 1
        affordable = round(params.entry_passes_per_frame * n**3 / self.entries)
        repeats = min(max(affordable, 1), params.most_repeats)
        return max(tau, params.least_temperature / repeats), repeats

    def advance(self, gap: float, limits: Limits, target: float | None = None) -> None:
        """Run one round, at a temperature that suits this gap.

        With a target, entries that cannot beat it or that violate a row are dropped. The tables
        stay valid if a limit cuts the round short.
        """
        tables = self.tables
        before = self.bound
        prune = target is not None
        if not self._enlarge(min(2 * len(tables), self.most_entries), prune):
            self.bound = -np.inf
            self.children = np.full_like(self.children, -np.inf)
            return
        tau, repeats = self._balancing(gap)
        tables.balance(tau, 4 * repeats)
        if not limits.expired:
            # Moving the frame raises the bound until the tables have been balanced again.
            tables.move_frame(self._step)
            tables.balance(tau, 8 * repeats)
        if not limits.expired:
            tables.balance(0.4 * tau, 6 * repeats)
        maxima = tables.maxima(ceilings := tables.ceilings())
        self.children = maxima[:, np.argsort(self.order)]
        self.bound = float(maxima.max(0).min())
        if np.isnan(self.bound):
            raise DomainError("the cluster tables have broken down")
        if self.bound > before - 0.1 * gap:
            self._step = max(
                ClusterGrowthParams.frame_step_shrink * self._step,
                ClusterGrowthParams.least_frame_step,
            )
        if target is not None and self.bound > target:
            tables.keep(ceilings > target)
            tables.link(None)
        self.full = len(tables) > (0.5 if self.exhausted else 0.9) * self.most_entries
        self.exhausted |= self.full


def _conflicts(tables: ClusterTables) -> tuple[np.ndarray, ...]:
    """The pairs of variables that cannot both be chosen, as two arrays of indices.

    These are the pairs in which each takes over half of the room in the same row.
    """
    first, row, amount, room = tables.usage
    choice = np.repeat(np.arange(2 * tables.n), np.diff(first))
    heavy = (choice % 2 == 1) & (2 * amount > room[row]) & (row > 1)
    U = sparse.csr_array((amount[heavy], (choice[heavy] // 2, row[heavy])), (tables.n, len(room)))
    i, j = (U @ U.T).nonzero()
    return i[i != j], j[i != j]
