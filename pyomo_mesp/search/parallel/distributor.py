"""The tree on many workers.

A task takes a few open nodes and the incumbent, searches for a short while, and returns what is
still open. That rebalances the work and spreads the incumbent. Lent nodes stay on record until
their task returns, so a lost worker costs only time.
"""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from typing import NamedTuple

from pyomo_mesp.constraints.completion import Candidate
from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.runtime import Limits, blas_threads
from pyomo_mesp.search.frontier import Frontier, Node, Search, SearchTotals
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.tree import SearchProblem, Tree

# Seconds for a task: short while workers wait for nodes, and longer once there are plenty.
_SHORT, _LONG = 0.04, 0.4
_BATCH = 48
# A task this late is taken for lost.
_OVERDUE = 120.0


class TaskLimits(NamedTuple):
    """A task's part of the work: the ``seconds`` that it aims for, and its hard limits.

    ``done`` counts the nodes of the whole search so far, and seeds the heuristics.
    """

    seconds: float
    remaining: float
    nodes: float
    done: int


def explore(
    problem: SearchProblem, nodes: list[Node], best: Candidate | None, share: TaskLimits
) -> tuple[list[Node], Candidate | None, SearchTotals]:
    """One task: the nodes that are still open, the incumbent, and what was settled."""
    search, began = Search(Frontier(nodes), Incumbent(best)), time.monotonic()
    limits = Limits(deadline=began + share.remaining)
    tree = Tree(problem, search.incumbent, limits, share.done, share.done)
    with blas_threads():
        while search.frontier and search.totals.nodes < share.nodes and not search.totals.stalled:
            tree.step(search)
            if time.monotonic() - began >= min(share.seconds, share.remaining):
                break
    return list(search.frontier), search.incumbent.best, search.totals


class Distributor:
    """Lends nodes to the workers. With processes of our own, this one searches as well.

    Args:
        budget: The node count at which to stop.
    """

    def __init__(self, tree: Tree, search: Search, workers: Workers, budget: float) -> None:
        self.tree, self.search, self.workers, self.budget = tree, search, workers, budget
        self._share()
        # For each task: the key of its nodes in search.lent, its node limit, and when it began.
        self.running: dict[Future, tuple[object, float, float]] = {}
        self.errors: list[Exception] = []
        self._recalled = self.failed = False

    def _share(self) -> None:
        problem = self._shared = self.tree.problem
        self.problem = self.workers.share(replace(problem, master=self.tree.master.fork()))
        # Each task carries the problem, so a large one needs longer tasks to pay for it.
        data = sum(array.nbytes for array in self.tree.criterion.fingerprint())
        size = data + 200 * problem.instance.rows.A.nnz
        size += 0 if problem.finishing is None else problem.finishing.search.nbytes // 4
        self.stretch = max(1.0, size / 4e6)

    def run(self, go_on: Callable[[], bool], other_work: Callable[[], bool]) -> None:
        """Search until ``go_on`` says no, the tree is done, or the workers keep failing.

        ``other_work`` may take this process's turn, and says whether it did.
        """
        search, workers = self.search, self.workers
        try:
            while (search.frontier or self.running) and go_on():
                # A cluster with no workers is offered one task, which may make it grow.
                absent, slots = workers.absent, max(workers.slots, 1)
                if self._shared is not self.tree.problem:
                    self._share()
                if not absent or (len(search.frontier) > 2 and not self._recalled):
                    # A finisher's turns here are long, so the workers need tasks in reserve.
                    self._lend(slots * (1 if absent or self._shared.finishing is None else 3))
                if other_work():
                    pass
                elif absent and not (search.frontier and self._spare() >= 1):
                    self._recall()
                    self._recalled = True
                elif (workers.own or absent) and search.frontier and self._spare() >= 1:
                    self.tree.step(search)
                else:
                    wait(self.running, 0.1, FIRST_COMPLETED)
                self._collect()
                if len(self.errors) > 2 * slots:
                    cause = f"The workers keep failing ({self.errors[-1]!r})"
                    warnings.warn(f"{cause}, so this process goes on alone.", RuntimeWarning, 2)
                    self.failed = True
                    return
        finally:
            self._recall()

    def _recall(self) -> None:
        """Take back every node that is on loan."""
        search, running, self.running = self.search, self.running, {}
        for key in list(search.lent):
            search.frontier.extend(search.lent[key])
            del search.lent[key]
        self.workers.cancel(running)

    def _spare(self) -> float:
        promised = sum(task[1] for task in self.running.values())
        return self.budget - self.search.totals.nodes - promised

    def _lend(self, slots: int) -> None:
        search, frontier, totals = self.search, self.search.frontier, self.search.totals
        while frontier and (idle := slots - len(self.running)) > 0 and self._spare() >= 1:
            seconds = self.stretch * (_LONG if len(frontier) >= 8 * slots else _SHORT)
            if self._shared.finishing is not None:
                seconds = self.stretch * self._shared.finishing.work
            key, most = object(), max(min(self._spare(), 1e9) // (idle + 1), 1)
            share = TaskLimits(seconds, self.tree.limits.remaining, most, totals.nodes)
            count = min(max(len(frontier) // (idle + 1), 1), _BATCH)
            frontier.lend(count, search.lent.setdefault(key, []))
            future = self.workers.submit(
                explore, self.problem, search.lent[key], search.incumbent.best, share
            )
            self.running[future] = key, most, time.monotonic()

    def _collect(self) -> None:
        search = self.search
        for future, (key, _, began) in list(self.running.items()):
            if not future.done() and time.monotonic() < began + _OVERDUE * self.stretch:
                continue
            try:
                nodes, best, settled = future.result(0)
                self.errors.clear()
            except Exception as error:
                self.workers.cancel([future])
                nodes, best, settled = search.lent[key], None, SearchTotals()
                self.errors.append(error)
            search.incumbent.take(best)
            search.totals = search.totals.plus(settled)
            search.frontier.extend(nodes)
            del search.lent[key], self.running[future]
