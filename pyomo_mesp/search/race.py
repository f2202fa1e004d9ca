"""Finish, or branch on? The tree and each finisher take turns, and the most promising gets most.

Each has a lane: its own open nodes, which together cover the whole problem. The lanes share the
incumbent, and the first to run out of nodes has the proof. A lane's share of the time is inverse to
how long it seems to need, by its own measured progress.
"""

from __future__ import annotations

import time
from bisect import bisect
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_mesp.compiled import KERNELS, LOADING
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.finisher import Context, Finisher, affords_linx
from pyomo_mesp.results import Array
from pyomo_mesp.runtime import load
from pyomo_mesp.search.brute_force import BruteForce
from pyomo_mesp.search.checkpoint import Hint
from pyomo_mesp.search.exact.context import Extract, extract
from pyomo_mesp.search.exact.finishing import Finishing
from pyomo_mesp.search.frontier import Frontier, Node, Search, SearchTotals
from pyomo_mesp.search.nodes.choice import NUMERICAL
from pyomo_mesp.search.tree import Tree

FINISHERS = (
    "search.exact.dolls:RussianDolls",
    "search.exact.sweep:ClusterSweep",
    "search.exact.chains:MarkovChains",
    "search.exact.design:DesignSearch",
)
# Estimates are rough, so the leader gets at most this many times the tree's time, or another's.
_MOST_OVER_TREE, _MOST_OVER_FINISHER = 12.0, 40.0
# Seconds that a finisher may take before the heuristics and the root's bounds have run.
_OPENING = 0.1
# The most free variables for a finisher's n by n matrix, after the root and before it.
_MAX_ORDER, _EARLY_ORDER = 1500, 400
# Below this order the root is as quick, and the choice among ties stays the same from run to run.
_TINY = 24
# Until it has shown its progress, the tree is taken to need this many times the best lane's time.
_UNPROVEN = 4.0
# A tree closes the last of its gap faster, in this share of the doublings that its pace suggests.
_HASTENING = 0.8
# The root cannot be interrupted, and costs about this many linx bounds. So it waits for as long.
_ROOT_COST = 2.0
# Where linx is too dear to time, it waits this many seconds for each variable, up to one second.
_ROOT_EACH = 2e-4
# The finishers start again if the root leaves under this share of their variables free.
_SHRUNK = 0.6
# A finisher that proposes more poor subsets than this is missing part of the model, so its estimate
# is worthless. It then gets this share of the tree's time.
_MOST_REJECTED, _MISLED_SHARE = 100, 0.4
# The most seconds for which a compiled search keeps a node.
_SLICE = 0.15


@dataclass(eq=False)
class Lane:
    """In seconds, ``delay`` is a handicap, and ``until`` what it will have ``spent`` when its
    finisher goes back to preparing."""

    tree: Tree
    frontier: Frontier
    finisher: Finisher | None = None
    place: Extract | None = None
    spent: float = 0.0
    delay: float = 0.0
    until: float = np.inf
    rejected: int = 0
    history: list[tuple[float, float]] = field(default_factory=list)

    @property
    def preparing(self) -> bool:
        return self.spent >= self.until

    @property
    def misled(self) -> bool:
        return self.rejected > _MOST_REJECTED

    def remaining(self) -> float | None:
        """Seconds, if there is any evidence."""
        if self.misled:
            return None
        if self.finisher is not None:
            return self.finisher.remaining and max(self.finisher.remaining, self.spent / 4)
        if len(self.history) < 4 or self.tree.target == -np.inf:
            return None
        # Each doubling of the work lowers a tree's bound by about as much as the last did.
        then, bound = self.history[max(bisect(self.history, (self.spent / 2,)) - 1, 0)]
        fall, gap = bound - self.history[-1][1], self.history[-1][1] - self.tree.target
        if not 0 < fall < np.inf:
            return None
        doublings = _HASTENING * np.log2(self.spent / then) * gap / fall
        return self.spent * float(2.0 ** min(max(doublings, 0.1), 60.0) - 1.0)


class Race:
    """The search's own frontier is that of the ``leader``, which is also the lane that workers get.

    Args:
        hint: The finisher whose nodes the search has, if it comes from a checkpoint.
        early: Whether finishers may start before the tree has had a node.
    """

    def __init__(self, tree: Tree, search: Search, hint: Hint | None, early: bool) -> None:
        self.search, self._hint, self._clock = search, hint, 0.0
        self.leader = self._main = Lane(tree, search.frontier)
        # How many variables were free when the finishers last started, and the level then.
        self.lanes, self._free, self._split = [self._main], np.inf, False
        self._level: float | None = None
        self._began, self.workers, self._rejected = time.perf_counter(), 1, search.totals.rejected
        # Variables that are projected out act through cuts that only the tree's nodes find.
        self._visible = tree.master.projection is None
        self._brute_force = BruteForce(tree, search, early)
        self._early = early and (tree.heuristics.state == FREE).sum() >= _TINY

    def open(self, go_on: Callable[[], bool]) -> None:
        """A brief try, before anything else, by the finishers that need no bound or incumbent."""
        # A view with no level yet would ignore the objective.
        if (
            not (KERNELS.ready and self._early and self._visible)
            or self._main.tree.master.objective.tied
        ):
            return
        free = int(((state := self.search.common_state()) == FREE).sum())
        kinds = [kind for kind in self._suited(free, _EARLY_ORDER) if kind.opens]
        self.lanes[1:] = self._new_lanes(kinds, state)
        for lane in self.lanes[1:]:
            while lane.frontier and lane.spent + (lane.remaining() or 0.0) < _OPENING and go_on():
                self._run(lane)
            if not lane.frontier:
                self._lead(lane)

    def turn(self) -> bool:
        """Give a turn to the lane that is due, unless that is the leader's next node."""
        took, leader = self._clock and time.perf_counter() - self._clock, self.leader
        leader.spent += took
        self._blame(leader)
        if leader is self._main and took > 0:
            self._record(self.search.open_bound)
        if self._brute_force.turn():
            self._clock = time.perf_counter()
            return True
        self._enter(took)
        estimates = {lane: lane.remaining() for lane in self.lanes}
        least = min((value for value in estimates.values() if value), default=1.0)

        def slowness(lane: Lane) -> float:
            if lane.misled:
                return slowness(self._main) / _MISLED_SHARE
            most = _MOST_OVER_TREE if lane is self._main else _MOST_OVER_FINISHER
            guess = _UNPROVEN * (least + max(lane.delay, 0.0)) if lane is self._main else least
            handicap = lane.finisher.handicap if lane.finisher else 1.0
            return min(handicap * (estimates[lane] or guess) / least, most)

        due = min(self.lanes, key=lambda lane: (lane.spent + lane.delay) * slowness(lane))
        if ran := due is not leader or due.preparing:
            self._run(due)
        self._clock = time.perf_counter()
        return ran

    def challenger(self) -> Lane | None:
        """The lane that should lead from now on, if that is a change."""
        own, tree = self.leader.remaining() or np.inf, self._main.tree
        stale = tree.master.objective.level(tree.target) != self._level
        # The other finishers start only while the tree leads, so an opening one must wait for them.
        stale_or_early = stale or self._free == np.inf
        for lane in self.lanes:
            ahead = (
                not stale_or_early
                and self._can_lead(lane)
                and (lane.remaining() or np.inf) < own / 2
            )
            if lane is not self.leader and (ahead or not lane.frontier):
                return lane
        return (
            self._main if self.leader is not self._main and (stale or self.leader.misled) else None
        )

    def _blame(self, lane: Lane) -> None:
        """The subsets rejected since the last time were this lane's."""
        rejected = self.search.totals.rejected
        lane.rejected, self._rejected = lane.rejected + rejected - self._rejected, rejected

    def _can_lead(self, lane: Lane) -> bool:
        """Workers can search with a finisher's last tables while it prepares the next."""
        return not lane.preparing or (self.workers > 1 and lane.tree.problem.finishing is not None)

    def settle(self) -> Tree:
        """Change the leader if need be, while no node is on loan. Returns its tree."""
        if self.search.ceiling == -np.inf:
            self.search.frontier.clear_to([])
        if self.search.frontier and (lane := self.challenger()) is not None:
            self._lead(lane)
        return self.leader.tree

    def _lead(self, lane: Lane) -> None:
        self.leader, self.search.frontier = lane, lane.frontier

    def hint(self) -> Hint | None:
        """For a checkpoint: the leading finisher, and the order in which it takes the variables."""
        finishing, finisher = self.leader.tree.problem.finishing, self.leader.finisher
        if finishing is None or finisher is None:
            return self._hint
        return Hint(finisher.name, finishing.free[finishing.search.order])

    def _record(self, bound: float) -> None:
        lane = self._main
        # The root's own fall says nothing of what branching will bring.
        if lane.spent > 1.05 * lane.history[-1][0] if lane.history else len(lane.frontier) > 1:
            lane.history.append((lane.spent, bound))

    def _enter(self, seconds: float) -> None:
        """Start the finishers. They start again on a much smaller root, or for another level."""
        if not self._visible:
            return
        tree, main = self._main.tree, self._main
        level = tree.master.objective.level(tree.target)
        split = self._split or len(main.frontier) + len(self.search.lent) > 1
        if self.leader is not main or tree.target == -np.inf or not (self._early or main.spent):
            return
        stale = level != self._level
        if self._free < np.inf and split == self._split and not stale:
            return
        elapsed, ahead = time.perf_counter() - self._began, main.remaining() or main.spent
        urgent = elapsed > LOADING and ahead > LOADING
        if not KERNELS.wanted(seconds, urgent or self._hint is not None, tree.limits):
            return
        state = self.search.common_state()
        free, self._split, self._level = int((state == FREE).sum()), split, level
        kinds = self._suited(free, _MAX_ORDER if split else _EARLY_ORDER)
        if not kinds or not (stale or free < _SHRUNK * self._free):
            self._free = min(self._free, 1e9)
            return
        kept = [lane for lane in self.lanes[1:] if not (stale or split) and self._free == np.inf]
        old, self._free = {type(lane.finisher) for lane in kept}, free
        self.lanes[1:] = [*kept, *self._new_lanes([k for k in kinds if k not in old], state)]
        if split:
            for lane in self.lanes[1:]:
                lane.delay = main.spent / 4 * stale
            main.delay = -0.9 * main.spent
        elif not affords_linx(tree.criterion, free):
            main.delay = min(_ROOT_EACH * free, 1.0)
        elif (place := self.lanes[-1].place) is not None:
            began = time.perf_counter()
            with suppress(*NUMERICAL), np.errstate(all="ignore"):
                place.linx()
            main.delay = _ROOT_COST * (time.perf_counter() - began)

    def _suited(self, free: int, most: int) -> list[type[Finisher]]:
        criterion = self._main.tree.criterion
        kinds = map(load, criterion.finishers or FINISHERS)
        return [kind for kind in kinds if kind.suits(criterion, free, most)]

    def _new_lanes(self, kinds: list[type[Finisher]], state: State) -> list[Lane]:
        tree, nodes, lanes = self._main.tree, self.search.open_nodes(), []
        if tree.limits.expired or not kinds:
            return []
        root = Node(self.search.bound, state, tree.master.box, rows=nodes[0].rows)
        level = self._level = tree.master.objective.level(tree.target)
        with suppress(*NUMERICAL), np.errstate(all="ignore"):
            place = extract(tree.master, root, tree.problem.twins, level, tree.limits)
            for kind in kinds:
                with suppress(*NUMERICAL):
                    lanes.append(self._lane(kind, place, root._replace(state=place.state)))
        return lanes

    def _lane(self, kind: type[Finisher], place: Extract, root: Node) -> Lane:
        tree, search, order, nodes = copy(self._main.tree), self.search, None, [root]
        if self._hint is not None and self._hint.finisher == kind.name:
            rank = np.full(len(root.state), -1)
            rank[self._hint.order] = np.arange(len(self._hint.order))
            order, fixed = np.argsort(rank[place.free], kind="stable"), root.state != FREE
            nodes = [k for k in search.open_nodes() if not (k.state + root.state == 1)[fixed].any()]
            nodes = [Node(k.bound, np.where(fixed, root.state, k.state), root.box) for k in nodes]

        def offer(values: State) -> bool:
            state = place.state.copy()
            state[place.free] = values
            totals = tree.settle(state, root.bound)
            search.totals = search.totals.plus(totals or SearchTotals())
            return totals is not None and not totals.doubts

        def search_near(x: Array) -> None:
            whole = place.state.astype(float)
            whole[place.free] = x
            tree.schedule.search_around(whole)

        def target() -> float:
            return place.view.target(tree.target)

        context = Context(
            place.problem, tree.limits, target, place.linx, offer, search_near,
            lambda: self.workers, order, place.twins, lambda: place.view.target(search.bound),
        )  # fmt: skip
        return Lane(tree, Frontier(nodes), kind(context), place, until=0.0)

    def _run(self, lane: Lane) -> None:
        began = time.perf_counter()
        if lane.preparing:
            self._prepare(lane)
        else:
            lane.tree.step(self.search, lane.frontier)
        lane.spent += time.perf_counter() - began
        self._blame(lane)
        if lane.finisher is None:
            self._record(lane.frontier.bound)
        elif lane.until == -np.inf:
            lane.until = lane.spent + lane.finisher.allowance
        if lane is not self.leader and lane.frontier:
            self.search.ceiling = min(self.search.ceiling, lane.frontier.bound)

    def _prepare(self, lane: Lane) -> None:
        finisher, place, search, tree = lane.finisher, lane.place, self.search, lane.tree
        assert finisher is not None and place is not None
        try:
            with np.errstate(all="ignore"):
                finisher.prepare()
        except NUMERICAL:
            finisher.remaining, finisher.allowance = np.inf, np.inf if finisher.search else 0.0
            if finisher.search is None and lane in self.lanes:
                self.lanes.remove(lane)
        lane.until = -np.inf
        known = tree.problem.finishing
        if finisher.search is not None and (known is None or known.search is not finisher.search):
            seconds = min(_SLICE, lane.spent / 16)
            finishing = Finishing(finisher.search, place.state, place.free, place.view, seconds)
            tree.problem = replace(tree.problem, finishing=finishing)
        # What it has dropped, or never saw, is worth no more than the target.
        lost = min(search.bound, tree.master.objective.round_down(tree.target))
        proven = finisher.bound <= finisher.context.target()
        search.totals = search.totals.plus(SearchTotals(lost, nodes=int(proven)))
        if proven:
            search.ceiling = -np.inf
            lane.frontier.clear_to([])
        elif finisher.bound < np.inf:
            search.ceiling = min(search.ceiling, float(place.view.bound(finisher.bound)))
