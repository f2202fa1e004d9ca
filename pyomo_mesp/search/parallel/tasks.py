"""What a worker does: expand some of a search's open nodes for a short while, or run heuristics.

The *incumbent* is the best subset found so far. *Work* is the package's estimate of computing time,
in units of about a second. A ``NodeSearch`` is the object that expands one exact method's nodes. It
and the ``TaskRunner`` are sent to each worker once, as *parcels*, which later tasks name by key. A
*node* is a set of subsets with an upper bound on their values. It is *open* until it is split, or
shown to hold no subset that matters.
"""

import pickle
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.completion import Candidate
from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.methods.frontier import Frontier, Node
from pyomo_mesp.methods.node_search import NodeSearch, expand_next
from pyomo_mesp.methods.state import SearchState, SearchTotals
from pyomo_mesp.methods.workspace import SearchProblem, Workspace
from pyomo_mesp.search.parallel.allocator import memory_kept
from pyomo_mesp.search.parallel.parcels import Missing, free, is_discarded, unpack
from pyomo_mesp.support import work
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import Abandoned
from pyomo_mesp.support.jit import loader
from pyomo_mesp.support.limits import Limits


class Task(NamedTuple):
    """One piece of work for a worker.

    Attributes:
        best: The search's incumbent.
        work: The work after which the task should return.
        seconds: What is left of the search's time limit.
        nodes_elsewhere: The number of nodes that the whole search has expanded.
        code_groups: The groups of compiled code that the search uses. The task uses only those of
            them that its worker can load without compiling.
        nodes: The nodes to expand. With None, the task runs the heuristics.
        node_work: The work after which one node's expansion should pause, if it can.
        most_nodes: The most nodes to expand.
        x: The point near which the heuristics start. With None, they start near the incumbent.
    """

    best: Candidate | None
    work: float
    seconds: float
    seed: int
    nodes_elsewhere: int
    code_groups: tuple[str, ...]
    nodes: list[Node] | None = None
    node_work: float = 0.0
    most_nodes: float = 0.0
    x: Array | None = None


class TaskResult(NamedTuple):
    """The nodes that are still open, the worker's incumbent, and the task's totals and work."""

    nodes: list[Node]
    best: Candidate | None
    totals: SearchTotals
    work: float


class TaskRunner:
    """Runs the tasks of one search.

    Each thread has its own workspace, which keeps its cuts and its good subsets between tasks.
    """

    def __init__(self, problem: SearchProblem) -> None:
        self.problem = problem
        self._workspaces: dict[int, Workspace] = {}

    def run(
        self, task: Task, node_search: NodeSearch | None, abandoned: Callable[[], bool]
    ) -> TaskResult:
        """Expand the task's nodes with ``node_search``, or run the heuristics if that is None.

        ``abandoned`` returns True once the result is no longer wanted, which ends the task.
        """
        with work.metered(loader.loaded(task.code_groups), abandoned) as meter, blas_threads():
            workspace = self._workspace_for(task)
            state = SearchState(Frontier(task.nodes or ()), workspace.incumbent)
            if node_search is None:
                workspace.schedule.restart(task.x, task.work)
            while node_search and state.frontier and state.totals.nodes < task.most_nodes:
                expand_next(node_search, state.frontier, workspace, state, task.node_work)
                if meter.work >= task.work or workspace.limits.expired or state.totals.stalled:
                    break
        return TaskResult(list(state.frontier), workspace.incumbent.best, state.totals, meter.work)

    def _workspace_for(self, task: Task) -> Workspace:
        """This thread's workspace, brought up to date with the task's incumbent and seed."""
        thread = threading.get_ident()
        if thread not in self._workspaces:
            limits = Limits(deadline=time.monotonic() + task.seconds, memory=self.problem.memory)
            self._workspaces[thread] = Workspace(
                self.problem, Incumbent(), limits, task.seed, task.nodes_elsewhere
            )
        workspace = self._workspaces[thread]
        workspace.incumbent.take(task.best)
        workspace.heuristics.rng.bit_generator.state = np.random.PCG64(task.seed).state
        workspace.nodes_elsewhere = task.nodes_elsewhere
        return workspace


def perform(task: bytes, runner: tuple, node_search: tuple | None = None) -> bytes | None:
    """Run a pickled task on a worker, and return its pickled result.

    ``runner`` and ``node_search`` are each a parcel's key and contents, for ``parcels.unpack``. The
    task and its result are pickled here because Dask would otherwise inspect each array and send it
    separately. Returns None if this worker lacks one of the parcels, or if the search has ended.
    """
    abandoned = partial(is_discarded, runner[0])
    try:
        if abandoned():
            return None
        own_runner = unpack(*runner)
        own_search = None if node_search is None else unpack(*node_search)
        with memory_kept():
            return pickle.dumps(own_runner.run(pickle.loads(task), own_search, abandoned))
    except (Missing, Abandoned):
        return None
    finally:
        # The search may have ended, and freed its parcels, while they were being unpacked here.
        if abandoned():
            free([parcel[0] for parcel in (runner, node_search) if parcel])
