"""Growing the tables by rounds, each with more neighbours, a better frame and a lower bound."""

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
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut

# Each entry takes about 300 bytes, links and tries included.
MOST_ENTRIES = 1_500_000
# The temperatures at which the multipliers are first found.
_ANNEALING = 0.3, 0.1, 0.04, 0.02
# Later ones follow the gap per variable. Above this range smoothing misleads the frame, and below
# it the tables stop moving.
_COLDEST = 5e-4
_WARMEST = 0.01
_PER_GAP = 0.6
# The frame's step. It shrinks whenever a round closes under a tenth of the gap, as the frame has
# then begun to overshoot.
_FIRST_STEP = 0.5
_SHRINK = 0.6
_LEAST_STEP = 0.05


class Growth:
    """Starts from linx's certificate for the same problem.

    Attributes:
        order: The problem's variable at each place of the tables.
        bound: The latest, for the subsets that beat every target so far.
        children: Rows of such bounds with each variable out, and with it in.
        exhausted: Whether the tables can grow no further.
        refines: Whether they start from linx's own bound. Tables from below start far above it.
    """

    def __init__(self, problem: Residual, linx: Certificate, order: Indices | None = None) -> None:
        (problem, frame), n = first_frames(problem, linx), len(problem.gain)
        x = np.clip(linx.z[:n], 1e-3, 1.0 - 1e-3)
        if order is None:
            # Slacks come last, where the others have settled them.
            idle = np.ones(n, bool)
            W = frame.affinity(x)
            for term in Additive.of(problem.criterion).terms:
                idle[term.variables] = False
            own = (~idle).nonzero()[0]
            order = np.append(own[spatial_order(W[np.ix_(own, own)])], idle.nonzero()[0])
        self.order = order
        self.refines = not frame.less
        self.tables = tables = ClusterTables(
            problem.reordered(self.order), frame.reordered(self.order), x[self.order]
        )
        self._conflicts = _conflicts(tables)
        self._enlarge(8 * n)
        for tau in _ANNEALING:
            tables.balance(tau, 10)
        self.bound = tables.bound
        self.exhausted = False
        self._step = _FIRST_STEP
        self.children = np.full((2, n), np.inf)

    @property
    def entries(self) -> int:
        return len(self.tables)

    def cut(self) -> Cut:
        """On the entropy plus the problem's linear terms. No round may have had a target."""
        own = self.tables.tightened(8).cut()
        return Cut(own.constant, own.slope[np.argsort(self.order)])

    @property
    def x(self) -> Array:
        return self.tables.p[np.argsort(self.order)]

    def _enlarge(self, most: float, prune: bool = False) -> bool:
        """False if the rows leave a table empty."""
        tables = self.tables
        W = tables.frame.affinity(tables.p)
        if prune:
            # Two that exclude each other are as close as two can be.
            W[self._conflicts] += np.outer(tables.p + 0.05, tables.p + 0.05)[self._conflicts]
        self.exhausted = not tables.grow(W, most)
        if prune and len(tables.problem.b) and not tables.keep(tables.feasible()):
            return False
        tables.fill()
        tables.link(W)
        return True

    def advance(self, gap: float, limits: Limits, target: float | None = None) -> None:
        """One round, at a temperature that suits this gap. With a target, entries that cannot
        beat it or that break a row are dropped. The tables are valid wherever a limit stops it."""
        tables = self.tables
        before = self.bound
        prune = target is not None
        if not self._enlarge(min(2 * len(tables), MOST_ENTRIES), prune):
            self.bound, self.children = -np.inf, np.full_like(self.children, -np.inf)
            return
        tau = float(np.clip(_PER_GAP * gap / tables.n, _COLDEST, _WARMEST))
        tables.balance(tau, 4)
        if not limits.expired:
            tables.move_frame(self._step)
        for cooler, passes in ((tau, 8), (0.4 * tau, 6)):
            if not limits.expired:
                tables.balance(cooler, passes)
        maxima = tables.maxima(ceilings := tables.ceilings())
        self.children, self.bound = maxima[:, np.argsort(self.order)], float(maxima.max(0).min())
        if np.isnan(self.bound):
            raise DomainError("the cluster tables have broken down")
        if self.bound > before - 0.1 * gap:
            self._step = max(_SHRINK * self._step, _LEAST_STEP)
        if target is not None and self.bound > target:
            tables.keep(ceilings > target)
            tables.link(None)
        self.exhausted |= len(tables) > 0.9 * MOST_ENTRIES


def _conflicts(tables: ClusterTables) -> tuple[np.ndarray, ...]:
    """The pairs that each take over half of some row's room when they are chosen."""
    first, row, amount, room = tables.usage
    choice = np.repeat(np.arange(2 * tables.n), np.diff(first))
    heavy = (choice % 2 == 1) & (2 * amount > room[row]) & (row > 1)
    U = sparse.csr_array((amount[heavy], (choice[heavy] // 2, row[heavy])), (tables.n, len(room)))
    i, j = (U @ U.T).nonzero()
    return i[i != j], j[i != j]
