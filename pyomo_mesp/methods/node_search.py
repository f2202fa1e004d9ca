"""The interface for expanding one open node, in the calling process or on a worker.

A *node* is a set of subsets with an upper bound on their values. It is *open* until it is split, or
shown to hold no subset that matters. To *expand* it is to replace it by smaller nodes, or by none.
A method's *frontier* is its open nodes. The *target* is the value that a subset must beat in order
to matter. *Work* is an estimate of computing time, in units of about a second. The ``Workspace``
holds the problem and one thread's tools for evaluating subsets.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from pyomo_mesp.methods.frontier import Frontier, Node
from pyomo_mesp.methods.state import SearchState, SearchTotals
from pyomo_mesp.methods.workspace import Workspace
from pyomo_mesp.support.arrays import Array


class Expansion(NamedTuple):
    """The result of expanding a node.

    Each of the node's subsets must be infeasible, in one of ``nodes``, or covered by the bound
    ``totals.closed``.

    Attributes:
        nodes: The open nodes that replace the expanded one, with the most promising last.
        depth_first: Whether these nodes should be expanded before any other.
    """

    nodes: list[Node]
    totals: SearchTotals = SearchTotals()
    depth_first: bool = False

    def closing(self, bound: Array | float) -> Expansion:
        """The same expansion, which also discards subsets whose values are at most this bound."""
        return self._replace(totals=self.totals.plus(SearchTotals(closed=float(bound))))


class NodeJob(NamedTuple):
    """What a ``NodeSearch`` is given along with a node.

    Attributes:
        number: The node's place in the whole search, counted from 1.
        work: A search that can pause should return its remaining nodes after about this much work.
        report_bound: May be called during a long expansion, with a new bound on the node.
    """

    workspace: Workspace
    number: int
    work: float
    report_bound: Callable[[float], None]


class NodeSearch(ABC):
    """Expands the open nodes of one exact method.

    It is pickled and sent to workers, and several threads may use it at once. So it should hold
    only data that it does not change. State for one thread belongs in ``Workspace.tool``.

    Attributes:
        compiled: Whether it spends its time in compiled code that releases Python's global lock.
            The calling process may then expand several nodes on threads.
        brief: Whether it always returns within milliseconds of its ``NodeJob.work``. A worker that
            is late with such nodes is soon taken for stuck.
        serial_share: About the share of one expansion that cannot be divided among threads.
        cold_start_factor: How many times more work a node takes on a worker that did not expand
            the node's parent.
        nbytes: About its size when it is sent to a worker.
    """

    compiled = False
    brief = False
    serial_share = 1.0
    cold_start_factor = 1.0
    nbytes = 0

    @abstractmethod
    def expand(self, node: Node, job: NodeJob) -> Expansion:
        """Close the node or split it. Its bound is above the workspace's target."""


def expand_next(
    node_search: NodeSearch,
    frontier: Frontier,
    workspace: Workspace,
    state: SearchState,
    work: float,
    source: str = "",
) -> SearchTotals:
    """Replace the frontier's next node by its expansion, and add the totals to the state.

    Args:
        work: As in ``NodeJob``.
        source: The name of the method that owns the frontier.

    Returns:
        The totals of this expansion alone.
    """

    def report_bound(bound: float) -> None:
        # A bound on the only open node is a bound on the whole problem.
        if len(frontier) == 1:
            state.lower_ceiling(bound, source)
            workspace.incumbent.announce()

    node = frontier.peek()
    if node.bound <= workspace.target:
        expansion = Expansion([]).closing(node.bound)
    else:
        number = workspace.nodes_elsewhere + state.totals.nodes + 1
        expansion = node_search.expand(node, NodeJob(workspace, number, work, report_bound))
    # The totals come first, so that Ctrl-C cannot remove a node without recording its bound.
    state.totals = state.totals.plus(expansion.totals)
    frontier.replace(expansion.nodes, workspace.incumbent.best is None, expansion.depth_first)
    return expansion.totals
