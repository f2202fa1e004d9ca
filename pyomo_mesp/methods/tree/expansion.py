"""Branch and bound. A node is propagated, reduced, bounded, probed and split: see ``_visit``.

Node bounds speak of the objective. Those of a relaxation speak of the node's ``View``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.bounds.pricing import block_cuts
from pyomo_mesp.bounds.registry import competitors
from pyomo_mesp.constraints.completion import Completer
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import View
from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.heuristics.primal import PrimalHeuristics
from pyomo_mesp.heuristics.schedule import Schedule
from pyomo_mesp.methods.depth_first.node_search import Finishing
from pyomo_mesp.methods.depth_first.tables import DONE, LEAF
from pyomo_mesp.methods.enumeration.listing import count_subsets
from pyomo_mesp.methods.frontier import Frontier, Node, Search, SearchTotals
from pyomo_mesp.methods.node_rows import NodeRows
from pyomo_mesp.methods.propagation import Propagated, propagate, tightened
from pyomo_mesp.methods.tree import branching, fixing
from pyomo_mesp.methods.tree.chosen import ChosenBound
from pyomo_mesp.methods.tree.nodes import chain_rule_lp, choice, tiny
from pyomo_mesp.methods.tree.nodes.base import NodeSolution
from pyomo_mesp.methods.tree.nodes.outer import OuterApproximation
from pyomo_mesp.methods.tree.nodes.probing import child_bounds
from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.reduction import Reduced, reduce
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Array, Cut, Indices
from pyomo_mesp.support.runtime import Limits
from pyomo_mesp.support.work import charge, done

# If probing moves x by more than this, the node is solved again before it branches.
_MOVED = 0.05
# The accuracy of the bounds that fix variables before a relaxation is chosen.
_ROUGH = 3e-3
# Once no more than this share of the variables is left, fixing starts again on the smaller problem.
_DENSE_SHRINK = 0.7
_SPARSE_SHRINK = 0.9


class Gap(NamedTuple):
    """How far below the bound a subset may be, and still count as optimal.

    Attributes:
        most: The widest that ``relative`` can make it.
        literal: Whether ``absolute`` is in the user's units even if those are the data's.
    """

    absolute: float = 1e-6
    relative: float = 0.0
    most: float = np.inf
    literal: bool = False

    def on(self, instance: Instance) -> Gap:
        """The user's gap, for the objective as it is maximised. No data's units enter into it."""
        if self.literal or not instance.has_units:
            return self._replace(absolute=self.absolute / abs(instance.weight))
        low, high = instance.gap_scales()
        share = self.absolute
        most = np.inf if self.relative or high == np.inf else share * high
        return Gap(share * low, self.relative or share, most)

    def target(self, value: float) -> float:
        """The highest bound that this incumbent prunes. It leaves room for rounding in the gap."""
        if value == -np.inf:
            return value
        relative = min(min(self.relative, 1.0) * abs(value), self.most)
        return value + 0.99 * max(self.absolute, relative)


@dataclass(frozen=True, eq=False)
class SearchProblem:
    """All that a tree needs to know, in any process.

    Attributes:
        gap: A node is pruned when its bound is within this of the incumbent.
        twins: Classes of interchangeable variables.
        inner_nodes: The most nodes for HiGHS in one subset's problem in y.
        finishing: A compiled search that takes every node, in place of branching.
        linear: Whether nodes are bounded by linear programs, in place of Newton's method.
        chosen: The only bound to use, if the user chose one.
        chain_rule: Whether small nodes may be linear programs with the chain rule's cuts.
    """

    master: Master
    gap: Gap
    twins: list[Indices]
    heuristics: bool = True
    inner_nodes: float = np.inf
    finishing: Finishing | None = None
    linear: bool = False
    chosen: ChosenBound | None = None
    chain_rule: bool = False

    @property
    def instance(self) -> Instance:
        return self.master.instance


class Visit(NamedTuple):
    """What replaces a node, the more promising last.

    Attributes:
        again: Whether it is the same node, much changed.
        depth_first: Whether the nodes should come next, to reuse their parent's basis.
    """

    nodes: list[Node]
    totals: SearchTotals = SearchTotals()
    again: bool = False
    depth_first: bool = False

    def closing(self, bound: Array | float) -> Visit:
        """The same, with subsets that are worth up to this much left behind."""
        return self._replace(totals=self.totals.plus(SearchTotals(float(bound))))


class _CutShort(Exception):
    """A limit ended the work on a subset, so its node must stay open."""


class Tree:
    """Expands nodes. ``done`` counts those that the search has had before this tree was made."""

    def __init__(
        self, problem: SearchProblem, incumbent: Incumbent, limits: Limits, seed: int, done: int = 0
    ) -> None:
        self.problem = problem
        self.incumbent = incumbent
        self.limits = limits
        self.done = done
        self.master = problem.master.fork()
        self.criterion = problem.instance.criterion
        self.completer = Completer(
            problem.instance, limits, self.master.presolved, problem.inner_nodes
        )
        self.heuristics = PrimalHeuristics(self.master, self.completer, incumbent, seed)
        self.schedule = Schedule(self.heuristics, problem.heuristics, done)
        self._outer: OuterApproximation | None = None
        self._chain_rule: chain_rule_lp.ChainRuleProgram | None = None
        # Hears of a bound on the node at hand, while a long visit goes on.
        self.on_bound: Callable[[float], None] = lambda _: None

    @property
    def target(self) -> float:
        return self.problem.gap.target(self.incumbent.value)

    def step(self, search: Search, frontier: Frontier | None = None) -> None:
        """Replace the next node of a frontier, by default the search's own, by its children."""
        frontier = search.frontier if frontier is None else frontier
        number = self.done + search.totals.nodes + 1

        def lower(bound: float) -> None:
            if len(frontier) == 1:
                search.ceiling = min(search.ceiling, bound)
                self.incumbent.announce()

        self.on_bound = lower
        try:
            visit = self.expand(frontier.peek(), number)
        finally:
            self.on_bound = lambda _: None
        search.totals = search.totals.plus(visit.totals)
        frontier.replace(visit.nodes, self.incumbent.best is None, visit.depth_first)

    def expand(self, node: Node, number: int) -> Visit:
        """Visit a node until it is closed or split."""
        if node.bound <= self.target:
            return Visit([]).closing(node.bound)
        if self.problem.finishing is not None:
            with self.limits.in_force():
                return self._finish(node, self.problem.finishing)
        rows = NodeRows(self.master, node, self.limits)
        goal = self.master.objective
        visit = Visit([node], again=True)
        totals = SearchTotals(nodes=1)
        try:
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    if self.problem.linear:
                        visit = self._visit_linear(node, number)
                    elif self._suits_chain_rule(node):
                        visit = self._visit_chain_rule(node)
                    totals = totals.plus(visit.totals)
                    while visit.again:
                        if (level := goal.level(self.target)) is not None:
                            # Whatever falls short of the level is out of the view's sight.
                            hidden = min(visit.nodes[0].bound, goal.round_down(self.target))
                            totals = totals.plus(SearchTotals(hidden))
                        visit = self._visit(visit.nodes[0], rows, level, number)
                        totals = totals.plus(visit.totals)
                        if visit.again and self.limits.expired:
                            return Visit([visit.nodes[0]._replace(warm=None)], totals)
                return Visit(visit.nodes, totals, depth_first=visit.depth_first)
            except choice.NUMERICAL:
                # No new bound is slower, but never wrong.
                if (free := node.state == FREE).any():
                    return Visit(branching.blindly(node, int(free.argmax())), totals)
                return Visit([], totals.plus(self._leaf(node.state, node.bound)))
        except _CutShort:
            return Visit([node], totals._replace(stalled=not self.limits.expired))

    def _visit(self, node: Node, rows: NodeRows, level: float | None, number: int) -> Visit:
        charge(1.2e-3 + 3e-7 * len(node.state))
        # Propagate.
        found = propagate(node, rows, self.problem.twins, level)
        if found is None or self._is_singular(found.node.state):
            return Visit([])
        node, view, left, hull = found
        if not left.n:
            return Visit([], self._leaf(node.state, node.bound))

        # Reduce, and bound.
        target = view.target(self.target)
        if (chosen := self.problem.chosen) is not None:
            reduced = chosen.reduce(self.criterion, left, node.state)
            solved = chosen.solve(reduced, view.region, node.state, node.warm, target, self.limits)
            age = 0
        elif node.warm is None and fixing.is_large(self.criterion, left):
            return self._thin_out(found, rows)
        elif tiny.is_tiny(left):
            return self._enumerate(node, view, left)
        else:
            reduced = reduce(self.criterion, left, node.state)
            if node.warm is None:
                return self._choose(node, view, reduced)
            solved, age = choice.relax(reduced, node.warm, node.tuned, target, self.limits)
        if not isinstance(solved, NodeSolution):
            return Visit([]).closing(min(float(view.bound(solved)), self.target))
        node = node.at_most(view.bound(solved.bound))._replace(warm=solved.warm, tuned=age)
        z = view.lift(branching.whole_point(node.state, reduced, solved))
        if level is not None:
            fixed = reduced.region.offset - left.offset
            node = node.at_most(self._tied_bound(node, view, fixed, solved, z[: len(node.state)]))
        self.schedule.at_node(z[: len(node.state)], number)
        if node.bound <= self.target:
            return Visit([]).closing(node.bound)

        # Probe, and cut.
        inside, outside = child_bounds(
            reduced.region, solved.point.probe(), solved.warm.multipliers
        )
        state, totals = self._fix(node, view, fixing.Children(reduced.free, inside, outside))
        if state is None:
            return Visit([], totals)
        values = state[reduced.free]
        fixed = values != FREE
        cut = rows.separate(z, *hull)
        if cut or fixed.all() or np.abs(values - solved.warm.x)[fixed].sum() > _MOVED:
            return Visit([node._replace(state=state, warm=solved.start_for(values))], totals, True)

        # Branch.
        node = rows.handed_down(node, view, z).narrowed(state)
        if view.region.extras and (
            children := branching.on_y(node, z, view, self.limits.remaining)
        ):
            return Visit(children, totals)
        bounds = (view.bound(outside), view.bound(inside))
        urgent = branching.urgent(self.master, z)
        slacks = len(self.criterion.labels)
        return Visit(branching.on_x(node, reduced, solved, bounds, urgent, slacks), totals)

    def _visit_linear(self, node: Node, number: int) -> Visit:
        """The same steps, by outer approximation."""
        charge(2e-3)
        twins = self.problem.twins
        goal = self.master.objective
        given = node
        found = tightened(node._replace(warm=None), self.master, twins)
        if found is None or self._is_singular((node := found[0]).state):
            return Visit([])
        if not (node.state[: len(self.criterion.labels)] == FREE).any():
            whole = self.problem.instance.padded(node.state == 1).astype(np.int8)
            return Visit([], self._leaf(whole, node.bound))
        outer = self._outer = self._outer or OuterApproximation(self.master, twins, self.limits)
        relaxed, shortfall = outer.solve(node, self.target, root=number == 1)
        node = node.at_most(goal.round_down(relaxed.bound))
        z = relaxed.z
        outer.pseudocosts.learn(given, max(node.bound, self.target))
        if z is not None and node.bound > self.target:
            x = outer.ordered(z)[: len(node.state)]
            if outer.is_whole(z) and relaxed.bound - shortfall > self.incumbent.value:
                self.heuristics.offer(self.problem.instance.padded(x > 0.5))
            self.schedule.at_linear_node(x, number)
        if node.bound <= self.target:
            return Visit([]).closing(node.bound)
        if z is None:
            raise _CutShort if self.limits.expired else DomainError("the linear program failed")
        state, lost = outer.children(node, relaxed).fix(node.state, self.target)
        left = Visit([]).closing(min(lost, node.bound))
        if state is None:
            return left
        node = node._replace(state=state)
        splits = (state[: len(self.criterion.labels)] == FREE).any()
        return left._replace(nodes=outer.branch(node, z) if splits else [node])

    def _visit_chain_rule(self, node: Node) -> Visit:
        """Bound, fix and branch by a linear program with the chain rule's cuts.

        If that bound is too weak, the visit has ``again`` set, and a smooth bound takes the node.
        """
        charge(2e-3)
        found = tightened(node, self.master, self.problem.twins)
        given = node
        if found is None or self._is_singular((node := found[0]).state):
            return Visit([])
        if self._chain_rule is None:
            self._chain_rule = chain_rule_lp.ChainRuleProgram(self.master, self.limits)
        program = self._chain_rule
        relaxed = program.solve(node.state, self.target)
        program.pseudocosts.learn(given, max(relaxed.bound, self.target))
        if relaxed.bound <= self.target:
            return Visit([]).closing(relaxed.bound)
        labelled = len(self.criterion.labels)
        weak = relaxed.bound - self.target > chain_rule_lp.HEAD_START * (node.bound - self.target)
        node = node.at_most(relaxed.bound)
        splits = (node.state[:labelled] == FREE).any()
        if weak or not splits or relaxed.z is None or relaxed.multipliers is None:
            return Visit([node], again=True)
        state, lost = program.children(node.state, relaxed.multipliers).fix(node.state, self.target)
        few = count_subsets(self.problem.instance, node.state) <= chain_rule_lp.DEPTH_FIRST_SUBSETS
        left = Visit([], depth_first=few).closing(min(lost, node.bound))
        if state is None:
            return left
        node = node.narrowed(state)
        splits = (state[:labelled] == FREE).any()
        return left._replace(nodes=program.branch(node, relaxed.z) if splits else [node])

    def _suits_chain_rule(self, node: Node) -> bool:
        if not self.problem.chain_rule or self.incumbent.best is None:
            return False
        return count_subsets(self.problem.instance, node.state) <= chain_rule_lp.MOST_SUBSETS

    def _is_singular(self, state: State) -> bool:
        """With no incumbent to prune against, nothing else would stop at a singular set."""
        return self.incumbent.best is None and self.problem.instance.is_singular(state)

    def _leaf(self, state: State, bound: float) -> SearchTotals:
        with np.errstate(all="ignore"):
            verdict = self.completer(state == 1, self.incumbent.value)
        self.incumbent.take(verdict.candidate)
        doubtful = (ceiling := min(verdict.ceiling, bound)) > self.target
        limited = self.limits.expired or self.problem.inner_nodes < np.inf
        if doubtful and limited and not verdict.finished:
            raise _CutShort
        return SearchTotals(ceiling, doubts=int(doubtful), certified=verdict.certified)

    def settle(self, state: State, bound: float = np.inf) -> SearchTotals | None:
        """A whole subset's totals, or None if a limit cut its completion short."""
        before = self.incumbent.best
        try:
            totals = self._leaf(state, bound)
        except _CutShort:
            return None
        return totals._replace(rejected=int(self.incumbent.best is before))

    def _finish(self, node: Node, finishing: Finishing) -> Visit:
        view = finishing.view
        descent = finishing.search.descend(node.state[finishing.free])
        totals = SearchTotals(nodes=1)
        began = done()
        status = None
        while status != DONE:
            if (status := descent.run(view.target(self.target))) == LEAF:
                value, state = descent.leaf()
                leaf = self.settle(
                    finishing.whole(state), min(node.bound, float(view.bound(value)))
                )
                if leaf is None:
                    return Visit([node], totals._replace(stalled=not self.limits.expired))
                totals = totals.plus(leaf)
            if done() > began + finishing.work or self.limits.expired or totals.doubts:
                break
        rest = [] if status == DONE else list(descent.rest())
        nodes = [
            Node(node.bound, finishing.whole(state), node.box).at_most(view.bound(bound))
            for bound, state in rest
        ]
        charge(5e-5 + 2e-5 * len(nodes))
        lost = min(node.bound, self.master.objective.round_down(self.target))
        return Visit([child for child in nodes if child.bound > self.target], totals).closing(lost)

    def _enumerate(self, node: Node, view: View, left: Region) -> Visit:
        totals = SearchTotals()
        for value, state in tiny.subsets(self.criterion, left, node.state):
            if (bound := float(view.bound(value))) <= self.target:
                return Visit([], totals).closing(bound)
            totals = totals.plus(self._leaf(state, min(bound, node.bound)))
        return Visit([], totals)

    def _fix(
        self, node: Node, view: View, children: fixing.Children
    ) -> tuple[State | None, SearchTotals]:
        state, lost = children.fix(node.state, view.target(self.target))
        return state, SearchTotals(min(node.bound, float(view.bound(lost))))

    def _thin_out(self, found: Propagated, rows: NodeRows) -> Visit:
        """Too many variables for a dense step: fix by a bound on a working set."""
        node, view, left, hull = found

        def hear(best: Certificate) -> None:
            if view.level is None:
                self.on_bound(max(min(node.bound, float(view.bound(best.bound))), self.target))

        target = view.target(self.target)
        began = done()
        children = fixing.sparsely(
            self.criterion, view.region, node.state, True, self.limits, target, hear
        )
        state, totals = self._fix(node, view, children)
        assert (bounded := children.certificate) is not None
        node, x = node.at_most(view.bound(bounded.bound)), bounded.z[: len(node.state)]
        self.schedule.at_large_node(x, done() - began)
        if state is None or node.bound <= self.target:
            return Visit([], totals).closing(-np.inf if state is None else node.bound)
        node = node.narrowed(state)
        free = state == FREE
        shrunk = self.limits.expired or free.sum() < _SPARSE_SHRINK * left.n
        if shrunk or rows.separate(view.lift(bounded.z), *hull):
            return Visit([node], totals, True)
        return Visit(branching.blindly(node, int(np.where(free, x * (1 - x), -1).argmax())), totals)

    def _choose(self, node: Node, view: View, reduced: Reduced) -> Visit:
        """Try each bound that competes, fixing by all, and start the node on the best."""
        first = node.state
        n = reduced.region.n
        totals = SearchTotals()
        certificates = {}
        for method in competitors(self.criterion, n):
            children = fixing.densely(
                method, reduced, "double", True, replace(self.limits, tol=_ROUGH)
            )
            state, lost = self._fix(node, view, children)
            if state is None:
                return Visit([], totals.plus(lost))
            node = node.narrowed(state)
            totals = totals.plus(lost)
            if (found := children.certificate) is not None:
                certificates[method.name], x = found, state.astype(float)
                x[reduced.free] = found.z[:n]
                self.schedule.search_near(x, 20)
                if (node := node.at_most(view.bound(found.bound))).bound <= self.target:
                    return Visit([], totals).closing(node.bound)
            if self.limits.expired or np.count_nonzero(state == FREE) < _DENSE_SHRINK * n:
                return Visit([node], totals, True)
        warm = choice.pick(certificates, n, view.target(self.target))
        return Visit(
            [node._replace(state=first, warm=warm, tuned=0).narrowed(node.state)], totals, True
        )

    def _tied_bound(
        self, node: Node, view: View, fixed: float, solved: NodeSolution, x: Array
    ) -> float:
        """The objective's bound under the node's cuts. ``fixed`` is what the fixed x add."""
        state = node.state
        cut = solved.point.strongest()
        slope = np.zeros(len(node.state))
        slope[state == FREE] = cut.slope
        lower, upper = np.hstack(((state == 1, state != 0), node.box))
        goal = self.master.objective
        stated = replace(view.stated, lower=lower, upper=upper)
        cut = Cut(cut.constant + fixed, slope)
        each = block_cuts(self.master.instance, state, x)
        return goal.round_down(goal.tied_bound(stated, cut, self.limits, each))
