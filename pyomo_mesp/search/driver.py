"""One whole search, from a checkpoint or from the root, until it is proven or told to stop."""

from __future__ import annotations

import logging
import pickle
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.bounds import cutting_planes
from pyomo_mesp.bounds.pricing import priced
from pyomo_mesp.bounds.rough import rough_bound
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.master import Master, prepare
from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.methods.enumeration.listing import is_enumerable
from pyomo_mesp.methods.frontier import Frontier, Node, Search, SearchTotals
from pyomo_mesp.methods.tree.chosen import ChosenBound
from pyomo_mesp.methods.tree.expansion import Gap, SearchProblem, Tree
from pyomo_mesp.methods.tree.nodes import chain_rule_lp, outer
from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.search import root, start
from pyomo_mesp.search.checkpoint import Checkpoint, Hint, Saved
from pyomo_mesp.search.parallel import tasks
from pyomo_mesp.search.parallel.distributor import Distributor
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.scheduler import Race
from pyomo_mesp.support import threads, work
from pyomo_mesp.support.errors import InvalidInputError, Overdue
from pyomo_mesp.support.results import Array
from pyomo_mesp.support.runtime import Limits, blas_threads

_LOG = logging.getLogger("pyomo_mesp")
TIME = "time limit"
WORK = "work limit"
NODES = "node limit"
INTERRUPT = "interrupt"
DOUBT = "doubt"
FOUND = "found"
# After this many subsets that cannot be decided, no proof is in sight.
_MOST_DOUBTS = 25
# A node of HiGHS's costs about this many times less than one of ours. Under a node limit, any one
# call of it gets that many times the limit.
_HIGHS_NODES = 20
# With no subset in hand, HiGHS tries again after this many nodes, and at each doubling.
_FIRST_RETRY = 64
_RESTARTS = 4
# Between two checkpoints, the search runs at least this many times as long as saving took.
_BETWEEN_SAVES = 20
# The linear nodes that come before the heuristics, and the most of a time limit that they may take.
_OPENING_NODES = 100
_OPENING_SHARE = 0.5


class Settings(NamedTuple):
    """How to search.

    Attributes:
        effort: Random restarts of the heuristic. None switches the heuristics off.
        start: A point to try first, with NaN for each other variable that has no value.
        first: Stop at the first feasible subset, after the heuristics have had their turn.
        chosen: The only bound to use, if the user chose one.
        mip_search: Another solver's search, in place of the race. It returns why it stopped, unless
            that was a proof or a limit.
    """

    gap: Gap = Gap()
    deadline: float = np.inf
    node_limit: float = np.inf
    workers: int = 1
    executor: Any = None
    checkpoint: Any = None
    checkpoint_interval: float = 10.0
    seed: int = 0
    effort: int | None = 0
    start: Array | None = None
    first: bool = False
    work_limit: float = np.inf
    chosen: ChosenBound | None = None
    mip_search: Callable[[Tree, Search], str] | None = None

    def with_bound(self, instance: Instance, relaxation: Any, scaling: Any) -> Settings:
        """For a search by this bound alone. With no scaling named, it is generalized."""
        chosen = ChosenBound.of(instance, relaxation, "generalized" if scaling is None else scaling)
        threaded = isinstance(self.executor, ThreadPoolExecutor)
        if (self.workers > 1 or self.executor is not None) and not threaded:
            try:
                pickle.dumps(chosen)
            except Exception as error:
                raise InvalidInputError(
                    f"The grey box cannot be sent to workers, as it cannot be pickled ({error}). "
                    "Define its class in a module, or use one worker."
                ) from None
        return self._replace(chosen=chosen)

    def heuristic(self) -> Settings:
        """For a good subset, with no proof."""
        return self._replace(effort=_RESTARTS, first=True)


class Driver:
    """After ``run``, ``search`` holds the result and ``reason`` says what cut it short, if any.

    Attributes:
        start: What became of the user's start, if there was one.
        remark: Why another solver's search stopped, if not by a proof or a limit.
    """

    def __init__(
        self, instance: Instance, settings: Settings, watch: Callable[[Search], None]
    ) -> None:
        self.instance = instance
        self.settings = settings
        self.watch = watch
        self.limits = Limits(deadline=settings.deadline, work=work.done() + settings.work_limit)
        self.reason = ""
        path = settings.checkpoint
        self.store = None if path is None else Checkpoint(path, instance)
        # Until there is a root, this node stands for all that is unexplored.
        unexplored = Node(np.inf, np.zeros(0, np.int8), np.zeros((2, 0)))
        incumbent = Incumbent(announce=lambda: watch(self.search))
        self.search = Search(Frontier([unexplored]), incumbent)
        self._rooted = False
        self._next_save = 0.0
        self._budget = settings.node_limit
        self._inner_nodes = _HIGHS_NODES * max(settings.node_limit, 1)
        self._master: Master | None = None
        self._race: Race | None = None
        self._hint: Hint | None = None
        self._next_retry = float(_FIRST_RETRY)
        self._refuted = False
        self.start: start.Start | None = None
        self.remark = ""
        self._began = work.done()

    @property
    def remaining(self) -> float:
        """The work in which the most hopeful contestant expects a proof."""
        return self._race.needed if self._race else np.inf

    def run(self) -> None:
        try:
            with ExitStack() as stack:
                saved = self.store.load() if self.store else None
                if saved is not None:
                    self.search.incumbent.best = saved.best
                    self.search.totals = saved.totals
                stack.enter_context(blas_threads())
                stack.enter_context(self.limits.in_force())
                workers = self._start_workers(stack)
                self._take_start()
                if (planted := self._plant(saved)) is not None:
                    self._grow(*planted, workers)
        except KeyboardInterrupt:
            self.reason = INTERRUPT
        except Overdue:
            self.reason = WORK if self.limits.remaining and self.limits.expired else TIME
        finally:
            try:
                self._save()
            except KeyboardInterrupt:
                self._save()

    def _take_start(self) -> None:
        if (z := self.settings.start) is not None:
            self.start = start.judge(self.instance, z, self.limits, self._inner_nodes)
            _LOG.info(self.start.note)
            self.search.incumbent.take(self.start.candidate)

    def _start_workers(self, stack: ExitStack) -> Workers | None:
        """Started now, they load their libraries while the root is solved."""
        count = self.settings.workers
        executor = self.settings.executor
        if count == 1 and executor is None:
            return None
        workers = Workers(count - (executor is None), executor, tasks.__name__)
        stack.callback(workers.close)
        stack.enter_context(threads.team(lambda: workers.slots + workers.own, workers.busy))
        workers.warm_up()
        return workers

    def _plant(self, saved: Saved | None) -> tuple[Tree, Race, Node] | None:
        """The tree and its root, with the heuristics run. None if nothing is feasible."""
        settings = self.settings
        search = self.search
        incumbent = self.search.incumbent
        # Good shares and a good incumbent are worth little time if enumeration will soon end it.
        chosen = settings.chosen
        own_methods = chosen is None and settings.mip_search is None
        hasty = own_methods and not settings.first and is_enumerable(self.instance)
        master = self._master = prepare(priced(self.instance, self.limits, hasty), self.limits)
        anew = SearchTotals(nodes=search.totals.nodes)
        ceiling = -np.inf if master is None else cutting_planes.first_bound(master, self.limits)
        if master is None or ceiling == -np.inf:
            search.frontier = Frontier()
            search.totals = anew
            incumbent.best = None
            self._rooted = True
            return None
        node, classes = root.root_node(master, ceiling)
        # A search that pruned by a wider gap than is asked for now leaves only its incumbent.
        fresh = saved is None or saved.totals.closed > settings.gap.target(incumbent.value)
        search.frontier = Frontier([node] if saved is None or fresh else saved.onto(master))
        search.totals = anew if fresh else search.totals
        if chosen and chosen.caveat:
            search.totals = search.totals._replace(certified=False, premise=chosen.caveat)
        self._hint = None if saved is None or fresh else saved.hint
        if self.store:
            self.store.save(search, master, self._hint)
        self._rooted = True
        self._budget = search.totals.nodes + settings.node_limit
        self._next_retry += search.totals.nodes
        problem = SearchProblem(
            master, settings.gap, classes, settings.effort is not None, self._inner_nodes,
            linear=own_methods and outer.suits(master), chosen=chosen,
            chain_rule=own_methods and not settings.first and chain_rule_lp.suits(master),
        )  # fmt: skip
        tree = Tree(problem, incumbent, self.limits, settings.seed)
        tree.heuristics.plain = settings.first and not tree.heuristics.cores
        race = self._race = Race(tree, search, self._hint, settings.node_limit == np.inf)
        if fresh and own_methods and not (settings.first or problem.linear):
            race.open(lambda: not self._stop())
        if fresh and problem.linear and search.frontier:
            self._open_linear(tree)
        if settings.effort is not None and search.frontier and not (saved and incumbent.best):
            hopeful = tree.schedule.before_tree(ceiling, settings.effort, self._inner_nodes, hasty)
            self._refute_unless(tree, hopeful)
        rough = (master.lazy or master.nonlinear) and own_methods and not problem.linear
        if fresh and rough and search.frontier and self._go_on(tree):
            self._sharpen(tree.master, node)
        return tree, race, node

    def _open_linear(self, tree: Tree) -> None:
        """Linear nodes cost less than the heuristics, and a few of them often end the search."""
        search = self.search
        share = self.limits.share(_OPENING_SHARE)
        most = min(self._budget, search.totals.nodes + _OPENING_NODES)
        while search.frontier and search.totals.nodes < most and not share.expired:
            if self._stop() not in ("", FOUND):
                return
            tree.step(search)
            self.watch(search)

    def _refute_unless(self, tree: Tree, hopeful: bool) -> None:
        """If HiGHS has seen no subset at all, try to prove that there is none."""
        if hopeful:
            return
        found = root.refute(self.instance, self._inner_nodes, self.limits)
        self._next_retry = np.inf
        self._refuted = found.z is None and found.ceiling == -np.inf
        if found.z is not None:
            tree.heuristics.offer(found.z[: self.instance.n] > 0)
        elif self._refuted:
            self.search.totals = self.search.totals._replace(certified=found.certified)

    def _sharpen(self, master: Master, node: Node) -> None:
        """Give the root the rows that matter, and the bound that finding them yields."""

        def keep(found: Certificate) -> None:
            nonlocal node
            node = node._replace(bound=min(node.bound, master.objective.round_down(found.bound)))
            self.search.frontier.clear_to([node])
            self.watch(self.search)

        found, rows = rough_bound(master, node.bound, self.limits, keep)
        self.search.frontier.clear_to([] if found is None else [node._replace(rows=rows)])

    def _grow(self, tree: Tree, race: Race, first: Node, workers: Workers | None) -> None:
        search = self.search
        if self.settings.mip_search is None:
            self._run_race(race, workers)
        elif not self._refuted:
            self.remark = self.settings.mip_search(tree, search)
            self.reason = self._stop() if search.frontier and not self.remark else ""
        if search.totals.inherited and not (search.frontier or self._refuted):
            search.frontier = Frontier([first])
            search.ceiling = np.inf
            search.totals = search.totals._replace(closed=-np.inf, inherited=False)
            self._race = Race(tree, search, None, False)
            self._run_race(self._race, workers)
        if self._refuted:
            search.frontier = Frontier()
            search.totals = search.totals._replace(closed=-np.inf, inherited=False)

    def _run_race(self, race: Race, workers: Workers | None) -> None:
        with ExitStack() as stack:
            turn = race.leader.step if self.settings.first else race.turn
            if workers is not None:
                distributor = Distributor(race, workers, self._budget, self.settings.seed)
                turn = stack.enter_context(closing(distributor)).turn
            while not self._refuted:
                race.settle()
                if not (self.search.frontier and self._go_on(race.tree)):
                    break
                turn()

    def _go_on(self, tree: Tree) -> bool:
        totals = self.search.totals
        incumbent = self.search.incumbent
        if incumbent.best is None and tree.problem.heuristics and self._next_retry <= totals.nodes:
            self._next_retry = 2 * totals.nodes
            nodes = _HIGHS_NODES * totals.nodes
            self._refute_unless(tree, tree.schedule.ask_highs(min(nodes, self._inner_nodes)))
        if self._race is not None and tree.problem.heuristics and not self.settings.first:
            self._race.account(self._race.leader)
            tree.schedule.hard.between_nodes(work.done() - self._began)
            self._race.account(None)
        self.watch(self.search)
        if self.store and time.monotonic() >= self._next_save:
            self._save()
        if (reason := self._stop()) or self._refuted:
            self.reason = "" if self._refuted else reason
        return not (reason or self._refuted)

    def _stop(self) -> str:
        """The reason to stop now, if there is one."""
        totals = self.search.totals
        reasons = (
            (FOUND, self.settings.first and self.search.incumbent.best is not None),
            (TIME, not self.limits.remaining),
            (WORK, self.limits.expired),
            (NODES, totals.nodes >= self._budget or totals.stalled),
            (DOUBT, totals.doubts >= _MOST_DOUBTS),
        )
        return next((reason for reason, reached in reasons if reached), "")

    def _save(self) -> None:
        if self.store is None or not self._rooted:
            return
        began = time.monotonic()
        try:
            self.store.save(
                self.search, self._master, self._race.hint() if self._race else self._hint
            )
        except InvalidInputError as error:
            # A disk that fills up mid-run must not cost the user the result.
            warnings.warn(str(error), RuntimeWarning, stacklevel=2)
        now = time.monotonic()
        pause = max(self.settings.checkpoint_interval, _BETWEEN_SAVES * (now - began))
        self._next_save = now + pause
