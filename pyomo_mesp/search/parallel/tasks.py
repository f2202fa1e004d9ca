"""What a worker does: search some nodes for a short while, or run starts of the heuristics."""

import pickle
import threading
import time
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.completion import Candidate
from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.methods.depth_first.node_search import Finishing
from pyomo_mesp.methods.frontier import Frontier, Node, Search, SearchTotals
from pyomo_mesp.methods.tree.expansion import SearchProblem, Tree
from pyomo_mesp.search.parallel.allocator import memory_kept
from pyomo_mesp.search.parallel.parcels import Missing, free, is_discarded, unpack
from pyomo_mesp.support import work
from pyomo_mesp.support.errors import Abandoned
from pyomo_mesp.support.jit import loader as compiled
from pyomo_mesp.support.results import Array
from pyomo_mesp.support.runtime import Limits, blas_threads


class Task(NamedTuple):
    """With no ``nodes``, it runs the heuristics from near x, or from near the incumbent.

    Attributes:
        work: What it aims to do.
        seconds: Its time limit.
        done: The nodes of the whole search so far.
        kernels: The groups that the search uses. The task uses those that its worker has loaded.
        most: Its node limit.
    """

    best: Candidate | None
    work: float
    seconds: float
    seed: int
    done: int
    kernels: tuple[str, ...]
    nodes: list[Node] | None = None
    most: float = 0.0
    x: Array | None = None


class Outcome(NamedTuple):
    """The nodes that are still open, the incumbent, and what was settled."""

    nodes: list[Node]
    best: Candidate | None
    totals: SearchTotals
    work: float


class Trees:
    """A tree on the problem for each thread, which keeps its cuts and its elite between tasks."""

    def __init__(self, problem: SearchProblem) -> None:
        self.problem = problem
        self._trees = dict[int, Tree]()

    def search(
        self, task: Task, finishing: Finishing | None, abandoned: Callable[[], bool]
    ) -> Outcome:
        with work.metered(compiled.loaded(task.kernels), abandoned) as meter, blas_threads():
            tree = copy(self._own(task))
            tree.incumbent.take(task.best)
            tree.heuristics.rng.bit_generator.state = np.random.PCG64(task.seed).state
            search = Search(Frontier(task.nodes or ()), tree.incumbent)
            tree.done = task.done
            if finishing is not None:
                finishing = finishing._replace(work=min(finishing.work, task.work))
                tree.problem = replace(tree.problem, finishing=finishing)
            if task.nodes is None:
                tree.schedule.restart(task.x, task.work)
            while search.frontier and search.totals.nodes < task.most and not search.totals.stalled:
                tree.step(search)
                if meter.work >= task.work or tree.limits.expired:
                    break
        return Outcome(list(search.frontier), tree.incumbent.best, search.totals, meter.work)

    def _own(self, task: Task) -> Tree:
        if (thread := threading.get_ident()) not in self._trees:
            limits = Limits(deadline=time.monotonic() + task.seconds)
            self._trees[thread] = Tree(self.problem, Incumbent(), limits, task.seed, task.done)
        return self._trees[thread]


def perform(task: bytes, problem: tuple, tables: tuple | None = None) -> bytes | None:
    """The last two are parcels. None if this worker lacks one of them, or the search has ended.

    The task and its outcome are pickled, or Dask would inspect each array and send it by itself.
    """
    abandoned = partial(is_discarded, problem[0])
    try:
        if abandoned():
            return None
        trees, finishing = unpack(*problem), None if tables is None else unpack(*tables)
        with memory_kept():
            return pickle.dumps(trees.search(pickle.loads(task), finishing, abandoned))
    except (Missing, Abandoned):
        return None
    finally:
        # The search may have ended while they were being opened.
        if abandoned():
            free([parcel[0] for parcel in (problem, tables) if parcel])
