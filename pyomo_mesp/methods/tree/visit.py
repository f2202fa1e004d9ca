"""The result of bounding a node of the tree once, and a test that begins every such visit."""

from __future__ import annotations

from typing import NamedTuple

from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.state import SearchTotals
from pyomo_mesp.methods.workspace import Workspace
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support.arrays import Array


class Visit(NamedTuple):
    """Has the fields of an ``Expansion``, and may ask for the node to be visited again.

    Attributes:
        again: Whether ``nodes`` is the visited node alone, changed enough to be bounded again.
    """

    nodes: list[Node]
    totals: SearchTotals = SearchTotals()
    again: bool = False
    depth_first: bool = False

    def closing(self, bound: Array | float) -> Visit:
        """The same visit, which also discards subsets whose values are at most this bound."""
        return self._replace(totals=self.totals.plus(SearchTotals(closed=float(bound))))


def is_pruned_as_singular(state: State, workspace: Workspace) -> bool:
    """Whether every subset that agrees with the state is singular, if there is no incumbent yet.

    Once there is an incumbent, the bound prunes such a node and the test is not worth its cost.
    """
    return workspace.incumbent.best is None and workspace.problem.instance.is_singular(state)
