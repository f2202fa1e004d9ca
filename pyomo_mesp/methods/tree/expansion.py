"""Expands a node of the branch-and-bound tree, which means closing it or splitting it.

A *visit* bounds the node once. The first visit uses a linear program if one suits the node, and any
others use a smooth concave relaxation. If bounding fails numerically, the node is split anyway. A
*node* is a set of subsets with an upper bound on their values. A *row* is a linear constraint.
"""

import numpy as np

from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.node_search import Expansion, NodeJob, NodeSearch
from pyomo_mesp.methods.state import SearchTotals
from pyomo_mesp.methods.tree import branching, linear_visits
from pyomo_mesp.methods.tree.smooth_visits import SmoothVisits
from pyomo_mesp.methods.tree.visit import Visit
from pyomo_mesp.methods.workspace import EvaluationCutShort
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.support.numerical import NUMERICAL_ERRORS


class TreeSearch(NodeSearch):
    """Visits a node until it is closed or split.

    One *visit* bounds the node once. A visit that fixes many variables or finds a violated row asks
    for another, since the node's bound will then be lower.
    """

    def expand(self, node: Node, job: NodeJob) -> Expansion:
        """Return the nodes that replace this one.

        If a limit stops the visits or the evaluation of a subset, the node is returned still open.
        """
        workspace = job.workspace
        smooth = SmoothVisits(node, job)
        totals = SearchTotals(nodes=1)
        try:
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    visit = _linear_visit(node, job)
                    totals = totals.plus(visit.totals)
                    while visit.again:
                        visit = smooth.visit(visit.nodes[0])
                        totals = totals.plus(visit.totals)
                        if visit.again and workspace.limits.expired:
                            return Expansion([visit.nodes[0]._replace(warm=None)], totals)
                return Expansion(visit.nodes, totals, visit.depth_first)
            except NUMERICAL_ERRORS:
                # The children keep this node's bound, which is weak but valid.
                totals = totals.plus(SearchTotals(failed_nodes=1))
                if (free := node.state == FREE).any():
                    return Expansion(
                        branching.split_without_bounding(node, int(free.argmax())), totals
                    )
                return Expansion([], totals.plus(workspace.evaluate(node.state, node.bound)))
        except EvaluationCutShort:
            return Expansion([node], totals._replace(stalled=not workspace.limits.expired))


def _linear_visit(node: Node, job: NodeJob) -> Visit:
    """Visit the node with a linear program if one suits it. Otherwise ask for a smooth visit."""
    if job.workspace.problem.linear:
        return linear_visits.by_outer_approximation(node, job.workspace, job.number)
    if linear_visits.suits_chain_rule(node, job.workspace):
        return linear_visits.by_chain_rule(node, job.workspace)
    return Visit([node], again=True)
