"""Bounds a node of the tree by a linear program, fixes variables by reduced costs, and branches.

One such pass over a node is a *visit*. There are two linear programs. In *outer approximation*,
tangent cuts of a concave relaxation stand for the criterion. The other program uses cuts that come
from the chain rule of entropy, which are strong only at small nodes.

A node is closed once its bound is at most the workspace's *target*. If the subset's size may vary,
the user's labelled variables are followed by *slacks*, which fill the subset up to a fixed size.
"""

import numpy as np

from pyomo_mesp.methods.enumeration.counting import count_subsets
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.propagation import tightened
from pyomo_mesp.methods.tree.nodes.chain_rule_lp import ChainRuleProgram, ChainRuleProgramParams
from pyomo_mesp.methods.tree.nodes.outer import OuterApproximation
from pyomo_mesp.methods.tree.visit import Visit, is_pruned_as_singular
from pyomo_mesp.methods.workspace import EvaluationCutShort, Workspace
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.work import charge


def by_outer_approximation(node: Node, workspace: Workspace, number: int) -> Visit:
    """Visit the node with tangent cuts. ``number`` counts the search's nodes, from 1 at the root.

    Raises:
        EvaluationCutShort: If a limit stopped the linear program or the evaluation of a subset.
        DomainError: If the linear program failed for another reason.
    """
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
    relaxed, cut_error = program.solve(node, workspace.target, root=number == 1)
    node = node.at_most(workspace.master.objective.round_down(relaxed.bound))
    program.pseudocosts.learn(given, max(node.bound, workspace.target))
    z = relaxed.z
    if z is not None and node.bound > workspace.target:
        x = program.ordered(z)[: len(node.state)]
        if program.is_subset(z) and relaxed.bound - cut_error > workspace.incumbent.value:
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
    """Whether the chain rule's cuts apply, a feasible subset is known, and the node is small."""
    if not workspace.problem.chain_rule or workspace.incumbent.best is None:
        return False
    return (
        count_subsets(workspace.problem.instance, node.state) <= ChainRuleProgramParams.most_subsets
    )


def by_chain_rule(node: Node, workspace: Workspace) -> Visit:
    """Visit the node with the chain rule's cuts.

    If their bound is weak, or the node cannot be split here, the result asks for another visit,
    which uses a smooth relaxation.
    """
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
    weak = relaxed.bound - target > ChainRuleProgramParams.widest_gap_ratio * (node.bound - target)
    node = node.at_most(relaxed.bound)
    can_branch = _has_free_label(node.state, workspace)
    if weak or not can_branch or relaxed.z is None or relaxed.multipliers is None:
        return Visit([node], again=True)

    state, discarded = program.children(node.state, relaxed.multipliers).fix(node.state, target)
    subsets = count_subsets(workspace.problem.instance, node.state)
    # Going depth first lets each child start from its parent's simplex basis.
    visit = Visit([], depth_first=subsets <= ChainRuleProgramParams.depth_first_subsets)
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


def _chain_rule_program(workspace: Workspace) -> ChainRuleProgram:
    return ChainRuleProgram(workspace.master, workspace.limits)
