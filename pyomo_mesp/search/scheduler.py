"""The race: the tree and the finishers take turns, and the first with no open node has the proof.

They share the incumbent. ``policy.py`` says whose turn it is, from the work that each has done and
expects to need. This file enters the contestants, and keeps their accounts.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_mesp.heuristics.greedy import forward
from pyomo_mesp.methods.depth_first.method import CompiledContestant, Contestant
from pyomo_mesp.methods.depth_first.subproblem import Extract, extract
from pyomo_mesp.methods.depth_first.tables import Finisher, affords_linx
from pyomo_mesp.methods.enumeration.listing import count_subsets
from pyomo_mesp.methods.enumeration.method import BruteForce
from pyomo_mesp.methods.frontier import Node, Search
from pyomo_mesp.methods.tree.expansion import Tree
from pyomo_mesp.methods.tree.nodes.choice import NUMERICAL
from pyomo_mesp.problem.criterion import DENSE_ORDER, FREE, State
from pyomo_mesp.search import policy
from pyomo_mesp.search.checkpoint import Hint
from pyomo_mesp.support import work
from pyomo_mesp.support.jit.loader import KERNELS
from pyomo_mesp.support.runtime import load

FINISHERS = (
    "methods.dolls.search:RussianDolls",
    "methods.cluster.search:ClusterSweep",
    "methods.chains.search:MarkovChains",
    "methods.designs.search:DesignSearch",
)
# The most free variables for a finisher's n by n matrices, before the root is split and after.
_MOST = DENSE_ORDER, 1500
# A search is not expected to be brief if the simplest bound leaves so many variables undecided, and
# they have so many subsets; or if its open nodes have so many free.
_LONG_FREE = 60
_LONG_SUBSETS = 300_000
_LONG_LEFT = 40
# The work that a finisher may take before the heuristics and the root's bounds have run.
_OPENING = 0.1
# The work of giving a turn.
_TURN = 2e-5
# Below this order the root is as quick as any finisher.
_TINY = 24
# The root cannot be interrupted, so it waits for as long as it will take. That is about this many
# linx bounds, or one for each so many free variables.
_ROOT_COST = 2.0
_ROOT_ORDER = 80
# Where linx is too dear to try, it waits for this much work a variable, up to one unit.
_ROOT_EACH = 2e-4
# The finishers start again if the root leaves under this share of their variables free.
_SHRUNK = 0.6


class _Entry(NamedTuple):
    """How things stood when the finishers were last considered.

    Attributes:
        free: How many variables they were started on.
        split: Whether the tree had split its root.
        level: What the criterion had to reach, if the objective is tied to it by constraints.
    """

    free: float
    split: bool
    level: float | None


class Race:
    """The search's own frontier is that of the ``leader``.

    Args:
        hint: The finisher whose nodes the search has, if it comes from a checkpoint.
        early: Whether finishers may start before the tree has had a node.
    """

    def __init__(self, tree: Tree, search: Search, hint: Hint | None, early: bool) -> None:
        self.tree = tree
        self.search = search
        self.workers = 1
        self._hint = hint
        self.leader = self._main = Contestant(tree, search, search.frontier)
        self.contestants = [self._main]
        self._brute_force = BruteForce(tree, search, early)
        # A bound that the user chose is the only means of pruning, so no other method runs.
        self._alone = tree.problem.chosen is not None
        self._early = early and not self._alone and (tree.heuristics.state == FREE).sum() >= _TINY
        self._entry: _Entry | None = None
        # The work and the rejected subsets that have been put down to a contestant.
        self._accounted = work.done(), search.totals.rejected

    @property
    def needed(self) -> float:
        """The work in which the most hopeful contestant expects a proof."""
        return min(np.inf if own.blind else own.needed or np.inf for own in self.standings())

    def open(self, go_on: Callable[[], bool]) -> None:
        """If the search looks long, take up the kernels, and give the quickest finishers a try."""
        tree = self.tree
        master = self.tree.master
        free = int((tree.heuristics.state == FREE).sum())
        # Where variables are projected out, neither finishers nor compiled swaps run.
        suited = self._early and free <= _MOST[0] and master.projection is None
        if not (suited and self._looks_long() and KERNELS.wanted(tree.limits, np.inf)):
            return
        # A tied objective has no level yet, so a finisher would ignore it.
        if master.objective.tied or not self.search.frontier:
            return
        if kinds := [kind for kind in self._suited(free, _MOST[0]) if kind.opens]:
            self._enter(kinds, self.search.common_state())
        for own in self.contestants[1:]:
            while (
                own.frontier and own.spent + (own.standing().needed or 0.0) < _OPENING and go_on()
            ):
                self.run(own)
            if not own.frontier:
                self.lead(own)
                return
        del self.contestants[1:]

    def _looks_long(self) -> bool:
        """Whether many variables are left once the criterion's ceiling meets a greedy subset."""
        instance = self.tree.master.instance
        state = self.tree.heuristics.state
        free = state == FREE
        picks = instance.s - int((state == 1).sum())
        if not (
            0 < picks < free.sum() >= _LONG_FREE and count_subsets(instance, state) > _LONG_SUBSETS
        ):
            return False
        with suppress(*NUMERICAL), np.errstate(all="ignore"):
            members = forward(instance, np.zeros(len(state)), state, np.random.default_rng(0))
            cut = instance.criterion.ceiling()
            slopes = np.sort(cut.slope[free])
            top = cut.constant + cut.slope[state == 1].sum() + slopes[-picks:].sum()
            gap = top - instance.criterion.value(members)
            return int((np.abs(slopes - slopes[-picks]) <= gap + 1e-9).sum()) >= _LONG_FREE
        return False

    def standings(self) -> list[policy.Standing]:
        return [own.standing() for own in self.contestants]

    def turn(self) -> None:
        """Give a turn to the one that is due."""
        if not self.review():
            self.run(self.contestants[policy.whose_turn(self.standings())])

    def review(self) -> bool:
        """Before a turn: start any finishers that are due. True if enumeration took the turn."""
        # Every turn must cost something, or a contestant could have them all.
        work.charge(_TURN)
        self.account(self.leader)
        if self._alone:
            return False
        if not (enumerated := self._brute_force.turn()):
            self._consider_finishers()
        self.account(None)
        return enumerated

    def run(self, contestant: Contestant) -> None:
        contestant.step()
        work.charge(_TURN)
        self.account(contestant)
        if isinstance(contestant, CompiledContestant) and contestant.retired:
            self.contestants = [own for own in self.contestants if own is not contestant]

    def settle(self) -> None:
        """After a turn: change the leader if need be."""
        if self.search.ceiling == -np.inf:
            self.search.frontier.clear_to([])
        if self.search.frontier:
            outdated = self._entry is not None and self._entry.level != self._level()
            place = self.contestants.index(self.leader)
            self.lead(self.contestants[policy.who_leads(self.standings(), place, outdated)])

    def lead(self, contestant: Contestant) -> None:
        self.leader = contestant
        self.search.frontier = contestant.frontier

    def hint(self) -> Hint | None:
        """For a checkpoint: the finisher whose nodes it holds."""
        own = self.leader.hint() if isinstance(self.leader, CompiledContestant) else None
        return own or self._hint

    def account(self, contestant: Contestant | None) -> None:
        """Put down to this one, or to none, what has been done since the last time."""
        then, before = self._accounted
        now = (work.done(), self.search.totals.rejected)
        self._accounted = now
        if contestant is not None:
            contestant.account(now[0] - then, now[1] - before)
            if contestant is not self.leader and contestant.frontier:
                self.search.ceiling = min(self.search.ceiling, contestant.frontier.bound)

    def _level(self) -> float | None:
        return self.tree.master.objective.level(self.tree.target)

    def _consider_finishers(self) -> None:
        """Start them before the root and again after it, if it shrinks the problem enough.

        They also start again whenever the level moves.
        """
        tree = self.tree
        main = self._main
        last = self._entry
        # Variables that are projected out act through cuts that only the tree's nodes find.
        if tree.master.projection is not None or self.leader is not main:
            return
        if tree.target == -np.inf or not (self._early or main.spent):
            return
        split = bool(last and last.split) or len(main.frontier) > 1
        if last is not None and (last.split, last.level) == (split, self._level()):
            return
        if not KERNELS.wanted(tree.limits, self._ahead(split)):
            return
        state = self.search.common_state()
        free = int((state == FREE).sum())
        self._entry = entry = _Entry(last.free if last else np.inf, split, self._level())
        moved = last is not None and last.level != entry.level
        if (kinds := self._suited(free, _MOST[split])) and (moved or free < _SHRUNK * entry.free):
            self._entry = entry._replace(free=free)
            if (place := self._enter(kinds, state)) is not None:
                self._set_delays(place, split, moved)

    def _ahead(self, split: bool) -> float:
        """The work that the tree alone seems to have before it."""
        if self._hint is not None:
            return np.inf
        if not split or self.tree.criterion.n < _LONG_LEFT:
            return 0.0
        left = (
            np.count_nonzero(next(iter(self._main.frontier)).state == FREE)
            if self._main.frontier
            else 0
        )
        return np.inf if _LONG_LEFT <= left <= _MOST[split] else self._main.standing().needed or 0.0

    def _suited(self, free: int, most: int) -> list[type[Finisher]]:
        criterion = self.tree.criterion
        kinds = map(load, criterion.finishers or FINISHERS)
        return [kind for kind in kinds if kind.suits(criterion, free, most)]

    def _enter(self, kinds: list[type[Finisher]], state: State) -> Extract | None:
        """Replace the finishers by new ones on this state. Returns their problem, if any."""
        tree = self.tree
        search = self.search
        root = Node(search.bound, state, tree.master.box, rows=next(iter(search.frontier)).rows)
        del self.contestants[1:]
        if tree.limits.expired:
            return None
        with suppress(*NUMERICAL), np.errstate(all="ignore"):
            place = extract(tree.master, root, tree.problem.twins, self._level(), tree.limits)
            given = tree, search, place, root._replace(state=place.state), self._hint
            for kind in kinds:
                with suppress(*NUMERICAL):
                    self.contestants.append(CompiledContestant(kind, *given, lambda: self.workers))
            return place
        return None

    def _set_delays(self, place: Extract, split: bool, again: bool) -> None:
        """New finishers go before a root, and then share the work from about level."""
        main = self._main
        if split:
            main.delay = -0.9 * main.spent
            for own in self.contestants[1:]:
                own.delay = main.spent / 4 * again
        elif not affords_linx(self.tree.criterion, free := len(place.free)):
            main.delay = min(_ROOT_EACH * free, 1.0)
        elif self.contestants[1:]:
            began = work.done()
            with suppress(*NUMERICAL), np.errstate(all="ignore"):
                place.linx()
            main.delay = max(_ROOT_COST, free / _ROOT_ORDER) * (work.done() - began)
