"""One whole search, from a checkpoint or from the root, until it is proven or told to stop."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.results import Mask
from pyomo_mesp.runtime import Limits, blas_threads
from pyomo_mesp.search import root
from pyomo_mesp.search.checkpoint import Checkpoint
from pyomo_mesp.search.frontier import Frontier, Node, Search, Tally
from pyomo_mesp.search.leaves import value_of
from pyomo_mesp.search.parallel import Distributor
from pyomo_mesp.search.tree import Gap, Plan, Tree
from pyomo_mesp.search.workers import Workers

TIME, NODES, INTERRUPT, DOUBT, FOUND = "time limit", "node limit", "interrupt", "doubt", "found"
# After this many subsets that cannot be decided, no proof is in sight.
_MOST_DOUBTS = 25


class Settings(NamedTuple):
    """How to search.

    Attributes:
        effort: Random restarts of the heuristic. None switches the heuristics off.
        start: A subset to try first.
        first: Stop at the first feasible subset, after the heuristics have had their turn.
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
    start: Mask | None = None
    first: bool = False


class Driver:
    """After ``run``, ``search`` holds the result and ``reason`` says what cut it short, if any."""

    def __init__(
        self, instance: Instance, settings: Settings, watch: Callable[[Search], None]
    ) -> None:
        self.instance, self.settings, self.watch = instance, settings, watch
        self.limits, self.reason = Limits(deadline=settings.deadline), ""
        self.store = (
            None if settings.checkpoint is None else Checkpoint(settings.checkpoint, instance)
        )
        # Until there is a root, this node stands for all that is unexplored.
        unexplored = Node(np.inf, np.zeros(0, np.int8), np.zeros((2, 0)))
        self.search, self._rooted = Search(Frontier([unexplored])), False
        self._next_save, self._budget = 0.0, settings.node_limit

    def run(self) -> None:
        settings = self.settings
        saved = self.store.load() if self.store else None
        try:
            with ExitStack() as stack:
                stack.enter_context(blas_threads())
                workers = None
                if settings.workers > 1 or settings.executor is not None:
                    # Started now, processes load their libraries while the root is solved.
                    count = settings.workers - (settings.executor is None)
                    workers = Workers(count, settings.executor)
                    stack.callback(workers.close)
                if (tree := self._plant(saved)) is not None:
                    self._grow(tree, workers)
        except KeyboardInterrupt:
            self.reason = INTERRUPT
        finally:
            if self._rooted:
                self._save()

    def _plant(self, saved: Search | None) -> Tree | None:
        instance, settings = self.instance, self.settings
        first = root.linear_region(instance, self.limits)
        if first is None:
            self.search, self._rooted = Search(Frontier()), True
            return None
        node, classes = root.root_node(instance, first[0])
        search = saved or Search(Frontier([node]))
        if saved and saved.tally.closed > settings.gap.target(value_of(saved.tally.best)):
            # It pruned by a wider gap than is asked for now, so only its incumbent is of use.
            search = Search(Frontier([node]), Tally(saved.tally.best, nodes=saved.tally.nodes))
        self.search = search
        if self.store:
            self.store.save(search)
        self._rooted, self._budget = True, search.tally.nodes + settings.node_limit
        plan = Plan(instance, first[0], settings.gap, classes, settings.effort is not None)
        tree = Tree(plan, search.tally, self.limits, settings.seed)
        finder = tree.finder
        finder.best = search.tally.best
        try:
            if settings.start is not None:
                finder.offer(settings.start)
            if settings.effort is not None and search.frontier and not (saved and finder.best):
                root.explore_starts(finder, *first, settings.effort)
        finally:
            search.tally.best = finder.best
        if finder.impossible:
            search.frontier = Frontier()
        return tree

    def _grow(self, tree: Tree, workers: Workers | None) -> None:
        frontier = self.search.frontier
        while frontier and self._go_on():
            if workers is not None and len(frontier) > 2:
                Distributor(tree, self.search, workers, self._budget).run(self._go_on)
                workers = None
            else:
                tree.step(frontier)

    def _go_on(self) -> bool:
        tally = self.search.tally
        self.watch(self.search)
        if self.store and time.monotonic() >= self._next_save:
            self._save()
        for reason, reached in (
            (FOUND, self.settings.first and tally.best is not None),
            (TIME, self.limits.expired),
            (NODES, tally.nodes >= self._budget),
            (DOUBT, tally.doubts >= _MOST_DOUBTS),
        ):
            if reached:
                self.reason = reason
                return False
        return True

    def _save(self) -> None:
        if self.store is None:
            return
        began = time.monotonic()
        try:
            self.store.save(self.search)
        except InvalidInputError as error:
            # A disk that fills up mid-run must not cost the user the result.
            warnings.warn(str(error), RuntimeWarning, stacklevel=2)
        now = time.monotonic()
        self._next_save = now + max(self.settings.checkpoint_interval, 20 * (now - began))
