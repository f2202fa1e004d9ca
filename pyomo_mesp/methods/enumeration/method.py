"""When enumeration gets its turn: once the search has cost a good share of what it would."""

from contextlib import suppress

import numpy as np

from pyomo_mesp.methods.enumeration.listing import MOST, SECONDS_EACH, Enumeration, count_subsets
from pyomo_mesp.methods.frontier import Search, SearchTotals
from pyomo_mesp.methods.tree.expansion import Tree
from pyomo_mesp.methods.tree.nodes.choice import NUMERICAL
from pyomo_mesp.problem.certificate import MAX_DENSE_ORDER
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.support.jit.loader import ENUMERATION
from pyomo_mesp.support.results import Mask
from pyomo_mesp.support.work import done

# The share of enumeration's time that the search gets first.
_HEAD_START = 0.2
# The work that justifies counting the subsets that meet the rows.
_COUNTING = 0.4
# The share of a brief call after which its kernels are wanted.
_SOON = 0.1
# About the work that the root takes for each free variable cubed. It cannot be interrupted.
_ROOT = 1e-8


class BruteForce:
    """Looks at the whole problem, and again at what the root leaves of it.

    Args:
        early: Whether it may start before the tree has had a node.
    """

    def __init__(self, tree: Tree, search: Search, early: bool) -> None:
        self.tree = tree
        self.search = search
        self._early = early
        self._began = done()
        self._nodes = search.totals.nodes
        self._rooted: bool | None = None
        self._running: Enumeration | None = None
        self._over = False

    def turn(self) -> bool:
        """Enumerate one batch if that is due, and say whether it was."""
        if self._over:
            return False
        search = self.search
        tree = self.tree
        ran = False
        with suppress(*NUMERICAL), np.errstate(all="ignore"):
            self._over = True
            if (running := self._running or self._start()) is None:
                self._over = False
                return False
            self._running = running
            ran = True
            running.step(lambda: tree.target, self._judge)
            self._over = running.finished or running.hopeless
            if running.finished:
                lost = min(search.bound, tree.master.objective.round_down(tree.target))
                search.totals = search.totals.plus(SearchTotals(lost, 1))
                search.ceiling = -np.inf
        return ran

    def _start(self) -> Enumeration | None:
        search = self.search
        master = self.tree.master
        twins = self.tree.problem.twins
        rooted = search.totals.nodes > self._nodes
        if rooted != self._rooted:
            self._rooted, self._state, self._counted = rooted, search.common_state(), False
            self._count: float = count_subsets(master.instance, self._state)
        elapsed = done() - self._began
        ahead = elapsed + (not rooted) * _ROOT * float((self._state == FREE).sum()) ** 3
        if self._count > MOST:
            due = elapsed > _COUNTING and not self._counted and master.program.rows > 0
        else:
            due = ahead >= _HEAD_START * SECONDS_EACH * self._count
        if not (due and (rooted or self._early)) or (self._state == FREE).sum() > MAX_DENSE_ORDER:
            return None
        if not ENUMERATION.wanted(self.tree.limits, ahead - elapsed, _SOON):
            return None
        enumeration = Enumeration(master, self._state, twins)
        if self._count > MOST:
            self._count = enumeration.count(self.tree.limits)
            self._counted = True
        return enumeration if self._count <= MOST else None

    def _judge(self, chosen: Mask, bound: float) -> bool:
        totals = self.tree.settle(chosen.astype(np.int8), bound)
        assert self._running is not None
        if totals is None or totals.doubts or self.tree.limits.expired:
            # The subset stays open, in the tree.
            self._running.hopeless = True
            return False
        self.search.totals = self.search.totals.plus(totals._replace(rejected=0))
        return not totals.rejected
