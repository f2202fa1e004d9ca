"""Those in the race. Each has open nodes of its own, which cover the whole problem."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from pyomo_mesp.methods.depth_first.node_search import Finishing
from pyomo_mesp.methods.depth_first.subproblem import Extract
from pyomo_mesp.methods.depth_first.tables import Context, Finisher
from pyomo_mesp.methods.frontier import Frontier, Node, Search, SearchTotals
from pyomo_mesp.methods.tree.expansion import Tree
from pyomo_mesp.methods.tree.nodes.choice import NUMERICAL
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.search import policy
from pyomo_mesp.search.checkpoint import Hint
from pyomo_mesp.search.policy import Standing
from pyomo_mesp.support import threads
from pyomo_mesp.support.results import Array
from pyomo_mesp.support.work import done

# A finisher that proposes more poor subsets than this is missing part of the model.
_MOST_REJECTED = 100
# The most work for which a compiled search keeps a node.
_SLICE = 0.15


class Contestant:
    """The tree itself: branch and bound on the smooth bounds.

    Attributes:
        delay: As in ``Standing``.
        promised: The work of its tasks that are under way.
    """

    def __init__(self, tree: Tree, search: Search, frontier: Frontier) -> None:
        self.tree = tree
        self.search = search
        self.frontier = frontier
        self.spent = self.delay = self.promised = 0.0
        self._history: list[tuple[float, float]] = []

    @property
    def preparing(self) -> bool:
        """Whether its next step is something other than an open node."""
        return False

    def standing(self) -> Standing:
        needed = policy.tree_needs(self._history, self.spent, self.tree.target)
        return Standing(
            self.spent + self.promised, needed, self.delay, finished=not self.frontier,
            nodes=self.frontier.at_hand, lent=self.frontier.lent,
        )  # fmt: skip

    def step(self) -> None:
        self.tree.step(self.search, self.frontier)

    def account(self, work: float, rejected: int) -> None:
        """Record a turn's work, and how many of the subsets that it proposed were no better."""
        self.spent += work
        history = self._history
        # The root's own fall says nothing of what branching will bring.
        if self.spent > 1.05 * history[-1][0] if history else work and len(self.frontier) > 1:
            history.append((self.spent, self.frontier.bound))


class CompiledContestant(Contestant):
    """A finisher. It prepares tables, searches nodes with them for a while, and prepares again.

    Args:
        tree: The race's tree, which is copied.
        place: The problem at the ``root``.
        hint: If it names this finisher, the search's open nodes are its own from an earlier run.
        workers: Says how many would share its search.
    """

    def __init__(
        self, kind: type[Finisher], tree: Tree, search: Search, place: Extract, root: Node,
        hint: Hint | None, workers: Callable[[], int],
    ) -> None:  # fmt: skip
        order = None
        nodes = [root]
        if hint is not None and hint.finisher == kind.name:
            rank = np.full(len(root.state), -1)
            rank[hint.order] = np.arange(len(hint.order))
            order = np.argsort(rank[place.free], kind="stable")
            fixed = root.state != FREE
            nodes = [k for k in search.frontier if not (k.state + root.state == 1)[fixed].any()]
            nodes = [Node(k.bound, np.where(fixed, root.state, k.state), root.box) for k in nodes]
        super().__init__(copy(tree), search, Frontier(nodes))
        self.place = place
        self._root = root
        self._rejected = 0
        # What it will have spent when it next prepares. None if that is yet to be set.
        self._until: float | None = 0.0
        context = Context(
            place.problem, tree.limits, lambda: place.view.target(tree.target), place.linx,
            self._offer, self._search_near, workers, order, place.twins,
            lambda: place.view.target(search.bound),
        )  # fmt: skip
        self.finisher = kind(context)
        self.retired = False

    @property
    def preparing(self) -> bool:
        return self._until is not None and self.spent >= self._until

    def standing(self) -> Standing:
        needed = self.finisher.remaining and max(self.finisher.remaining, self.spent / 4)
        # Workers can search with the last tables while the next are prepared.
        searchable = self.tree.problem.finishing is not None or not self.preparing
        return Standing(
            self.spent + self.promised, needed, self.delay, self.finisher.handicap,
            self._rejected > _MOST_REJECTED, not self.frontier, self.preparing,
            self.finisher.serial < 1, self.frontier.at_hand * searchable, self.frontier.lent,
        )  # fmt: skip

    def step(self) -> None:
        if self.preparing:
            self._prepare()
        else:
            super().step()

    def account(self, work: float, rejected: int) -> None:
        self.spent, self._rejected = self.spent + work, self._rejected + rejected
        if self._until is None:
            self._until = self.spent + self.finisher.allowance

    def hint(self) -> Hint | None:
        """Its name, and the order in which it takes the variables."""
        if (finishing := self.tree.problem.finishing) is None:
            return None
        return Hint(self.finisher.name, finishing.free[finishing.search.order])

    def _offer(self, values: State) -> bool:
        state = self.place.state.copy()
        state[self.place.free] = values
        totals = self.tree.settle(state, self._root.bound)
        self.search.totals = self.search.totals.plus(totals or SearchTotals())
        return totals is not None and not totals.doubts

    def _search_near(self, x: Array, amount: float) -> float:
        whole = self.place.state.astype(float)
        whole[self.place.free] = x
        return self.tree.schedule.restart(whole, amount)

    def _prepare(self) -> None:
        finisher = self.finisher
        place = self.place
        search = self.search
        tree = self.tree
        began = done()
        try:
            with np.errstate(all="ignore"):
                finisher.prepare()
        except NUMERICAL:
            finisher.remaining = np.inf
            finisher.allowance = np.inf
            self.retired = finisher.search is None
        team = finisher.context.workers(), threads.count()
        self.delay += policy.idleness(done() - began, finisher.serial, *team)
        self._until = None
        known = tree.problem.finishing
        if finisher.search is not None and (known is None or known.search is not finisher.search):
            work = min(_SLICE, self.spent / 16)
            finishing = Finishing(finisher.search, place.state, place.free, place.view, work)
            tree.problem = replace(tree.problem, finishing=finishing)
        # What it has dropped, or never saw, is worth no more than the target.
        lost = min(search.bound, tree.master.objective.round_down(tree.target))
        proven = finisher.bound <= finisher.context.target()
        search.totals = search.totals.plus(SearchTotals(lost, nodes=int(proven)))
        if proven:
            search.ceiling = -np.inf
            self.frontier.clear_to([])
        elif finisher.bound < np.inf:
            search.ceiling = min(search.ceiling, float(place.view.bound(finisher.bound)))
