"""Bounds a node of the tree by a concave relaxation, fixes variables, and branches.

One such pass over a node is a *visit*, and has five stages. It *propagates* the constraints,
*reduces* the criterion to the free variables, *bounds* that smaller problem, *probes* each variable
by bounding its two children, and *branches*.

A *state* marks each binary choice x as chosen (1), left out (0) or ``FREE``. A node or a child is
pruned if its bound is at most the *target*. A node's bound is in terms of the model's objective. A
relaxation's bound is in terms of the problem that the solvers are given, and the node's
``Reformulation`` converts between the two. If constraints involve the values of the model's
criteria, that problem requires the objective to reach a *cutoff* near the target. Otherwise the
cutoff is None. A *row* is a linear constraint. A *cut* is a linear function of x that bounds the
criterion from above.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.bounds.pricing import block_cuts
from pyomo_mesp.bounds.registry import competitors
from pyomo_mesp.constraints.objective import Reformulation
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.node_rows import NodeRows
from pyomo_mesp.methods.node_search import NodeJob
from pyomo_mesp.methods.propagation import Propagated, propagate
from pyomo_mesp.methods.state import SearchTotals
from pyomo_mesp.methods.tree import branching, fixing
from pyomo_mesp.methods.tree.nodes import choice, tiny
from pyomo_mesp.methods.tree.nodes.base import NodeSolution
from pyomo_mesp.methods.tree.nodes.probing import child_bounds
from pyomo_mesp.methods.tree.params import TreeParams
from pyomo_mesp.methods.tree.visit import Visit, is_pruned_as_singular
from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.reduction import Reduced, reduce
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.work import charge, done


class SmoothVisits:
    """The visits to one node. They share the rows that earlier visits found violated."""

    def __init__(self, node: Node, job: NodeJob) -> None:
        self.job = job
        self.workspace = workspace = job.workspace
        self.master = workspace.master
        self.criterion = workspace.criterion
        self.limits = workspace.limits
        self.rows = NodeRows(self.master, node, self.limits)

    @property
    def target(self) -> float:
        return self.workspace.target

    def visit(self, node: Node) -> Visit:
        """Bound the node once, and close it, split it, or ask for another visit."""
        objective = self.master.objective
        cutoff = objective.cutoff(self.target)
        if cutoff is None:
            return self._visit(node, None)
        # With a cutoff, the relaxation covers only the subsets that can beat the target. Record the
        # target as the bound on the others.
        others = min(node.bound, objective.round_down(self.target))
        return self._visit(node, cutoff).closing(others)

    def _visit(self, node: Node, cutoff: float | None) -> Visit:
        """Run the stages of a visit. Tiny nodes, large ones and those with no relaxation differ.

        A tiny node's subsets are evaluated one by one. A node that has no relaxation yet is bounded
        on a working set of its variables if it is large, and otherwise chooses a relaxation.
        """
        charge(1.2e-3 + 3e-7 * len(node.state))
        found = propagate(node, self.rows, self.workspace.problem.twins, cutoff)
        if found is None or is_pruned_as_singular(found.node.state, self.workspace):
            return Visit([])
        node, restated, free_region, _ = found
        if not free_region.n:
            return Visit([], self.workspace.evaluate(node.state, node.bound))

        target = restated.target(self.target)
        if (chosen := self.workspace.problem.chosen) is not None:
            reduced = chosen.reduce(self.criterion, free_region, node.state)
            region = restated.region
            solved = chosen.solve(reduced, region, node.state, node.warm, target, self.limits)
            age = 0
        elif node.warm is None and fixing.is_large(self.criterion, free_region):
            return self._fix_on_working_set(found)
        elif tiny.is_tiny(free_region):
            return self._list_subsets(found)
        else:
            reduced = reduce(self.criterion, free_region, node.state)
            if node.warm is None:
                return self._choose_relaxation(node, restated, reduced)
            solved, age = choice.relax(reduced, node.warm, node.tuned, target, self.limits)
        if not isinstance(solved, NodeSolution):
            return Visit([]).closing(min(float(restated.bound(solved)), self.target))

        node = node.at_most(restated.bound(solved.bound))._replace(warm=solved.warm, tuned=age)
        z = restated.lift(branching.full_point(node.state, reduced, solved))
        x = z[: len(node.state)]
        if cutoff is not None:
            fixed_value = reduced.region.offset - free_region.offset
            node = node.at_most(self._objective_bound(node, restated, fixed_value, solved, x))
        self.workspace.schedule.at_node(x, self.job.number)
        if node.bound <= self.target:
            return Visit([]).closing(node.bound)
        return self._probe_and_branch(found._replace(node=node), reduced, solved, z)

    def _probe_and_branch(
        self, found: Propagated, reduced: Reduced, solved: NodeSolution, z: Array
    ) -> Visit:
        """Fix each variable that has a child which can be pruned, and then split the node.

        ``z`` is the relaxation's solution on all the variables of the presolved problem. If it
        violates new rows, or if fixing moves it far or leaves nothing free, the result asks for
        another visit and the node is not split.
        """
        node, restated, _, hull = found
        probe = solved.point.probe()
        inside, outside = child_bounds(reduced.region, probe, solved.warm.multipliers)
        state, totals = self._fix(node, restated, fixing.ChildBounds(reduced.free, inside, outside))
        if state is None:
            return Visit([], totals)
        values = state[reduced.free]
        fixed = values != FREE
        has_new_rows = self.rows.separate(z, *hull)
        moved = np.abs(values - solved.warm.x)[fixed].sum() > TreeParams.resolve_distance
        if has_new_rows or fixed.all() or moved:
            changed = node._replace(state=state, warm=solved.start_for(values))
            return Visit([changed], totals, again=True)

        node = self.rows.handed_down(node, restated, z).narrowed(state)
        if restated.region.extras and (
            children := branching.on_y(node, z, restated, self.limits.remaining)
        ):
            return Visit(children, totals)
        bounds = restated.bound(outside), restated.bound(inside)
        violating = branching.in_violated_rows(self.master, z)
        first_slack = len(self.criterion.labels)
        return Visit(branching.on_x(node, reduced, solved, bounds, violating, first_slack), totals)

    def _fix(
        self, node: Node, restated: Reformulation, children: fixing.ChildBounds
    ) -> tuple[State | None, SearchTotals]:
        """Fix each variable that has a child which can be pruned.

        Returns:
            A pair. The first is the new state, or None if no subset is left. The second is totals
            with the bound on what was pruned.
        """
        state, discarded = children.fix(node.state, restated.target(self.target))
        return state, SearchTotals(closed=min(node.bound, float(restated.bound(discarded))))

    def _list_subsets(self, found: Propagated) -> Visit:
        """Close a node that has very few subsets by evaluating them, the most promising first."""
        node = found.node
        totals = SearchTotals()
        for value, state in tiny.subsets(self.criterion, found.free_region, node.state):
            bound = float(found.restated.bound(value))
            if bound <= self.target:
                return Visit([], totals).closing(bound)
            totals = totals.plus(self.workspace.evaluate(state, min(bound, node.bound)))
        return Visit([], totals)

    def _fix_on_working_set(self, found: Propagated) -> Visit:
        """Fix variables at a node that is too large for a dense Newton step.

        The bound is solved on a working set, which is a small part of the variables, and the rest
        are priced. If it fixes few variables and its solution violates no new row, the node is
        split on its most fractional one. Otherwise, or if time has run out, the result asks for
        another visit.
        """
        node, restated, free_region, hull = found

        def report(best: Certificate) -> None:
            if restated.cutoff is None:
                bound = min(node.bound, float(restated.bound(best.bound)))
                self.job.report_bound(max(bound, self.target))

        target = restated.target(self.target)
        began = done()
        children = fixing.by_working_set(
            self.criterion, restated.region, node.state, True, self.limits, target, report
        )
        state, totals = self._fix(node, restated, children)
        certificate = children.certificate
        assert certificate is not None
        node = node.at_most(restated.bound(certificate.bound))
        x = certificate.z[: len(node.state)]
        self.workspace.schedule.at_large_node(x, done() - began)
        if state is None:
            return Visit([], totals)
        if node.bound <= self.target:
            return Visit([], totals).closing(node.bound)
        node = node.narrowed(state)
        free = state == FREE
        shrunk = free.sum() < TreeParams.sparse_shrink * free_region.n
        if self.limits.expired or shrunk or self.rows.separate(restated.lift(certificate.z), *hull):
            return Visit([node], totals, again=True)
        most_fractional = int(np.where(free, x * (1 - x), -1).argmax())
        return Visit(branching.split_without_bounding(node, most_fractional), totals)

    def _choose_relaxation(self, node: Node, restated: Reformulation, reduced: Reduced) -> Visit:
        """Try each relaxation that suits the criterion, and fix variables by all of them.

        The node's next visit uses the most promising relaxation, and so do its descendants. But if
        many variables get fixed, or time runs out, none is chosen yet and the next visit starts
        over.
        """
        first_state = node.state
        n = reduced.region.n
        rough = replace(self.limits, tol=TreeParams.rough_tolerance)
        totals = SearchTotals()
        certificates = {}
        for method in competitors(self.criterion, n):
            children = fixing.by_dense_bound(method, reduced, "double", True, rough)
            state, discarded = self._fix(node, restated, children)
            totals = totals.plus(discarded)
            if state is None:
                return Visit([], totals)
            node = node.narrowed(state)
            if (certificate := children.certificate) is not None:
                certificates[method.name] = certificate
                x = state.astype(float)
                x[reduced.free] = certificate.z[:n]
                self.workspace.schedule.search_near(x, TreeParams.rounding_patience)
                node = node.at_most(restated.bound(certificate.bound))
                if node.bound <= self.target:
                    return Visit([], totals).closing(node.bound)
            shrunk = np.count_nonzero(state == FREE) < TreeParams.dense_shrink * n
            if self.limits.expired or shrunk:
                return Visit([node], totals, again=True)
        warm = choice.pick(certificates, n, restated.target(self.target))
        started = node._replace(state=first_state, warm=warm, tuned=0)
        return Visit([started.narrowed(node.state)], totals, again=True)

    def _objective_bound(
        self,
        node: Node,
        restated: Reformulation,
        fixed_value: float,
        solved: NodeSolution,
        x: Array,
    ) -> float:
        """Bound the model's objective by a linear program with the relaxation's cuts.

        This is needed when there is a cutoff, since the relaxation then says only whether the
        cutoff can be reached. ``fixed_value`` is what the fixed variables add to the criterion.
        """
        state = node.state
        cut = solved.point.strongest()
        slope = np.zeros(len(state))
        slope[state == FREE] = cut.slope
        whole_cut = Cut(cut.constant + fixed_value, slope)
        lower, upper = np.hstack(((state == 1, state != 0), node.box))
        region = replace(restated.stated, lower=lower, upper=upper)
        cuts = block_cuts(self.master.instance, state, x)
        objective = self.master.objective
        return objective.round_down(objective.tied_bound(region, whole_cut, self.limits, cuts))
