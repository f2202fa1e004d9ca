"""Expanding a node by a compiled depth-first search.

A *node* is a set of subsets with an upper bound on their values. A *state* marks each variable as
chosen (1), left out (0) or ``FREE``. The *target* is the value that a subset must beat in order to
matter. *Work* is an estimate of computing time, in units of about a second. A method's *tables* are
arrays that it prepares in advance, to bound a partial subset in a few operations.

The tables describe the *subproblem*, which has only the variables that were free when the method
started. It is a Lagrangian relaxation: constraints that involve more than the binary choices are
moved into its objective. So a subset that the search reaches, called a *leaf*, may be infeasible or
worth less than its bound. Each leaf is therefore checked and valued against the whole model.
"""

from typing import Any

import numpy as np

from pyomo_mesp.constraints.objective import Reformulation
from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, SearchTables
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.node_search import Expansion, NodeJob, NodeSearch
from pyomo_mesp.methods.state import SearchTotals
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.support.jit import loader
from pyomo_mesp.support.work import charge, done


class DepthFirstSearch(NodeSearch):
    """Searches a node for the work that it is allowed, and returns the rest as open nodes.

    Args:
        root_state: The state of the subproblem, whose free variables are those of the tables.
        restated: Converts targets and bounds between the subproblem and the model's objective.
    """

    compiled = True

    def __init__(self, tables: SearchTables, root_state: State, restated: Reformulation) -> None:
        self.tables = tables
        self.root_state = root_state
        self.restated = restated
        self.free = (root_state == FREE).nonzero()[0]
        self.brief = tables.brief
        self.serial_share = tables.serial_share
        self.cold_start_factor = tables.cold_start_factor
        self.nbytes = tables.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickling the tables imports their compiled code, so that must be loaded first."""
        return _unpickled, (_LoadCompiledCode(), self.tables, self.root_state, self.restated)

    def expand(self, node: Node, job: NodeJob) -> Expansion:
        with job.workspace.limits.in_force():
            return self._search(node, job)

    def _search(self, node: Node, job: NodeJob) -> Expansion:
        """Search the node until its work is used, and evaluate each promising subset on the way."""
        workspace = job.workspace
        limits = workspace.limits
        descent = self.tables.descend(node.state[self.free])
        totals = SearchTotals(nodes=1)
        pause_at = done() + job.work
        status = None
        while status != DONE:
            status = descent.run(self.restated.target(workspace.target))
            if status == LEAF:
                bound, values = descent.leaf()
                subset = self._node(node, bound, values)
                evaluated = workspace.try_to_evaluate(subset.state, subset.bound)
                if evaluated is None:
                    return Expansion([node], totals._replace(stalled=not limits.expired))
                totals = totals.plus(evaluated)
            if done() > pause_at or limits.expired or totals.undecided:
                break
        rest = [] if status == DONE else [self._node(node, *part) for part in descent.rest()]
        charge(5e-5 + 2e-5 * len(rest))
        pruned = min(node.bound, workspace.master.objective.round_down(workspace.target))
        children = [child for child in rest if child.bound > workspace.target]
        return Expansion(children, totals).closing(pruned)

    def _node(self, parent: Node, bound: float, values: np.ndarray) -> Node:
        """The part of the parent that has this bound and this state in the subproblem."""
        state = self.root_state.copy()
        state[self.free] = values
        return Node(parent.bound, state, parent.box).at_most(self.restated.bound(bound))


class _LoadCompiledCode:
    """Unpickling this loads the compiled code, from the cache or from the compiling process."""

    def __reduce__(self) -> tuple[Any, ...]:
        return loader.load, ()


def _unpickled(_: None, *arguments: Any) -> DepthFirstSearch:
    return DepthFirstSearch(*arguments)
