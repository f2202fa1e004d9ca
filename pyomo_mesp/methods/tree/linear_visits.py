"""Visits that bound a node of the tree by a linear program, fix variables and branch."""

import numpy as np

from pyomo_mesp.methods.enumeration.counting import count_subsets
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.propagation import tightened
from pyomo_mesp.methods.tree.nodes import chain_rule_lp
from pyomo_mesp.methods.tree.nodes.outer import OuterApproximation
from pyomo_mesp.methods.tree.visit import Visit, is_pruned_as_singular
from pyomo_mesp.methods.workspace import EvaluationCutShort, Workspace
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.work import charge


def by_outer_approximation(node: Node, workspace: Workspace, number: int) -> Visit:
    """Bound the node by tangent cuts. ``number`` is the node's place in the whole search."""
    charge(2e-3)
    instance = workspace.problem.instance
    given = node
    found = tightened(node._replace(warm=None), workspace.master, workspace.problem.twins)
    if found is None or is_pruned_as_singular(found[0].state, workspace):
        return Visit([])
    node = found[0]
    if not _has_free_label(node.state, workspace):
        subset = instance.padded(node.state == 1).astype(np.int8)
        return Visit([], workspace.evaluate(subset, node.bound))

    program = workspace.tool(_outer_approximation)
    relaxed, shortfall = program.solve(node, workspace.target, root=number == 1)
    node = node.at_most(workspace.master.objective.round_down(relaxed.bound))
    program.pseudocosts.learn(given, max(node.bound, workspace.target))
    z = relaxed.z
    if z is not None and node.bound > workspace.target:
        x = program.ordered(z)[: len(node.state)]
        if program.is_whole(z) and relaxed.bound - shortfall > workspace.incumbent.value:
            workspace.heuristics.offer(instance.padded(x > 0.5))
        workspace.schedule.at_linear_node(x, number)
    if node.bound <= workspace.target:
        return Visit([]).closing(node.bound)
    if z is None:
        if workspace.limits.expired:
            raise EvaluationCutShort
        raise DomainError("the linear program failed")

    state, discarded = program.children(node, relaxed).fix(node.state, workspace.target)
    visit = Visit([]).closing(min(discarded, node.bound))
    if state is None:
        return visit
    node = node._replace(state=state)
    children = program.branch(node, z) if _has_free_label(state, workspace) else [node]
    return visit._replace(nodes=children)


def suits_chain_rule(node: Node, workspace: Workspace) -> bool:
    """Whether the node has few enough subsets to try the chain rule's cuts."""
    if not workspace.problem.chain_rule or workspace.incumbent.best is None:
        return False
    return count_subsets(workspace.problem.instance, node.state) <= chain_rule_lp.MOST_SUBSETS


def by_chain_rule(node: Node, workspace: Workspace) -> Visit:
    """Bound the node by the chain rule's cuts. If that bound is weak, it asks for another visit."""
    charge(2e-3)
    given = node
    found = tightened(node, workspace.master, workspace.problem.twins)
    if found is None or is_pruned_as_singular(found[0].state, workspace):
        return Visit([])
    node = found[0]

    program = workspace.tool(_chain_rule_program)
    target = workspace.target
    relaxed = program.solve(node.state, target)
    program.pseudocosts.learn(given, max(relaxed.bound, target))
    if relaxed.bound <= target:
        return Visit([]).closing(relaxed.bound)
    weak = relaxed.bound - target > chain_rule_lp.HEAD_START * (node.bound - target)
    node = node.at_most(relaxed.bound)
    can_branch = _has_free_label(node.state, workspace)
    if weak or not can_branch or relaxed.z is None or relaxed.multipliers is None:
        return Visit([node], again=True)

    state, discarded = program.children(node.state, relaxed.multipliers).fix(node.state, target)
    subsets = count_subsets(workspace.problem.instance, node.state)
    # Going depth first lets each child start from its parent's simplex basis.
    visit = Visit([], depth_first=subsets <= chain_rule_lp.DEPTH_FIRST_SUBSETS)
    visit = visit.closing(min(discarded, node.bound))
    if state is None:
        return visit
    node = node.narrowed(state)
    children = program.branch(node, relaxed.z) if _has_free_label(state, workspace) else [node]
    return visit._replace(nodes=children)


def _has_free_label(state: State, workspace: Workspace) -> bool:
    """Whether any variable other than a slack is free."""
    return bool((state[: len(workspace.criterion.labels)] == FREE).any())


def _outer_approximation(workspace: Workspace) -> OuterApproximation:
    return OuterApproximation(workspace.master, workspace.problem.twins, workspace.limits)


def _chain_rule_program(workspace: Workspace) -> chain_rule_lp.ChainRuleProgram:
    return chain_rule_lp.ChainRuleProgram(workspace.master, workspace.limits)
