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
from typing import Any, NamedTuple

from pyomo_mesp import compiled, work
from pyomo_mesp.constraints.completion import Candidate
from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.runtime import Limits, blas_threads
from pyomo_mesp.search.frontier import Frontier, Node, Search, SearchTotals
from pyomo_mesp.search.parallel.parcels import Missing, unpack
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.tree import Tree

# The work of a task: short while workers wait for nodes, and longer once there are plenty.
_SHORT, _LONG = 0.04, 0.4
_BATCH = 48
# A task that is this many seconds late is taken for lost.
_OVERDUE = 120.0


class TaskLimits(NamedTuple):
    """A task's part of the search.

    Attributes:
        work: What it aims to do.
        seconds: Its time limit.
        nodes: Its node limit.
        done: The nodes of the whole search so far, which seed the heuristics.
        kernels: The groups that the search uses. The task uses those that its worker has loaded.
    """

    work: float
    seconds: float
    nodes: float
    done: int
    kernels: tuple[str, ...]


class Outcome(NamedTuple):
    """What a task returns: the nodes that are still open, the incumbent, and what was settled."""

    nodes: list[Node]
    best: Candidate | None = None
    totals: SearchTotals = SearchTotals()
    work: float = 0.0


def explore(
    key: str, contents: Any, nodes: list[Node], best: Candidate | None, share: TaskLimits
) -> Outcome | None:
    """One task, on the problem in a parcel. None if this worker has yet to be sent that."""
    limits = Limits(deadline=time.monotonic() + share.seconds)
    try:
        problem = unpack(key, contents)
    except Missing:
        return None
    search = Search(Frontier(nodes), Incumbent(best))
    with work.metered(compiled.loaded(share.kernels)) as meter, blas_threads():
        tree = Tree(problem, search.incumbent, limits, share.done, share.done)
        while search.frontier and search.totals.nodes < share.nodes and not search.totals.stalled:
            tree.step(search)
            if meter.work >= share.work or limits.expired:
                break
    return Outcome(list(search.frontier), search.incumbent.best, search.totals, meter.work)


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
        self.parcel = self.workers.share(replace(problem, master=self.tree.master.fork()))
        # Each task builds a tree and carries states, so a large problem needs longer ones.
        self.stretch = max(1.0, (problem.instance.n + problem.instance.rows.A.nnz) / 2e4)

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
            amount = self.stretch * (_LONG if len(frontier) >= 8 * slots else _SHORT)
            if self._shared.finishing is not None:
                amount = self.stretch * self._shared.finishing.work
            key, most = object(), max(min(self._spare(), 1e9) // (idle + 1), 1)
            share = TaskLimits(
                amount, self.tree.limits.remaining, most, totals.nodes, tuple(work.meter().kernels)
            )
            count = min(max(len(frontier) // (idle + 1), 1), _BATCH)
            frontier.lend(count, search.lent.setdefault(key, []))
            future = self.workers.submit(
                explore, *self.parcel.arguments(), search.lent[key], search.incumbent.best, share
            )
            self.running[future] = key, most, time.monotonic()

    def _collect(self) -> None:
        search = self.search
        for future, (key, _, began) in list(self.running.items()):
            if not future.done() and time.monotonic() < began + _OVERDUE * self.stretch:
                continue
            outcome = None
            try:
                if (outcome := future.result(0)) is None:
                    self.parcel.owed += 1
                else:
                    self.errors.clear()
            except Exception as error:
                self.workers.cancel([future])
                self.errors.append(error)
            nodes, best, settled, spent = outcome or Outcome(search.lent[key])
            work.charge(spent)
            search.incumbent.take(best)
            search.totals = search.totals.plus(settled)
            search.frontier.extend(nodes)
            del search.lent[key], self.running[future]
