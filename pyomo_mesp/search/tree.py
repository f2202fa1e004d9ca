"""Branch and bound: what happens at one node."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.bounding import working_set
from pyomo_mesp.bounding.mix import DENSE_ORDER, candidates
from pyomo_mesp.constraints.completion import Completer
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import View
from pyomo_mesp.heuristics.primal import Finder
from pyomo_mesp.problem.reduction import FREE, Reduced, State, reduce
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array, Cut, Indices, Mask
from pyomo_mesp.runtime import Limits
from pyomo_mesp.search import branching
from pyomo_mesp.search.exact import enumeration
from pyomo_mesp.search.fixing import Fixer
from pyomo_mesp.search.frontier import Frontier, Node, Tally
from pyomo_mesp.search.nodes import choice
from pyomo_mesp.search.nodes.base import Relaxed
from pyomo_mesp.search.nodes.probing import child_bounds
from pyomo_mesp.search.nodes.rows import NodeRows
from pyomo_mesp.search.symmetry import order_twins, propagate

# If probing moves x by more than this, the node is solved again before it branches.
_MOVED = 0.05
# Nodes between two local searches. With rows on demand, nodes are dear and rounding is poor, so
# the incumbent is shaken too: soon after it improves, and ever less often while it does not.
_SEARCH_EVERY, _SHAKE_AFTER = 128, 4


class Gap(NamedTuple):
    """How far below the bound a subset may be, and still count as optimal."""

    absolute: float = 1e-6
    relative: float = 0.0

    def target(self, value: float) -> float:
        """The highest bound that this incumbent prunes. It leaves room for rounding in the gap."""
        if value == -np.inf:
            return value
        return value + 0.99 * max(self.absolute, min(self.relative, 1.0) * abs(value))


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a tree needs to know, in any process.

    Attributes:
        gap: A node is pruned when its bound is within this of the incumbent.
        twins: Classes of interchangeable variables.
        inner_nodes: The most nodes for HiGHS in one subset's problem in y.
    """

    master: Master
    gap: Gap
    twins: list[Indices]
    heuristics: bool = True
    inner_nodes: float = np.inf

    @property
    def instance(self) -> Instance:
        return self.master.instance


class _CutShort(Exception):
    """A limit ended the work on a subset, so its node must stay open."""


class Tree:
    """Expands nodes, and records in ``tally`` what that settles.

    Node bounds speak of the objective. Those of a relaxation speak of the node's ``View``.

    Args:
        earlier: Nodes that the search has had besides those in the tally.
    """

    def __init__(
        self, plan: Plan, tally: Tally, limits: Limits, seed: int = 0, earlier: int = 0
    ) -> None:
        self.plan, self.tally, self.instance, self.limits = plan, tally, plan.instance, limits
        self.master = master = plan.master.fork()
        self.completer = Completer(self.instance, limits, master.presolved, plan.inner_nodes)
        self.finder, self.rows = Finder(master, self.completer, seed), NodeRows(master, limits)
        self.fixer = Fixer(self.instance.covariance, "double", True, replace(limits, tol=3e-3))
        self._earlier, self._improved, self._next_shake = earlier, 0, earlier + _pause(earlier)

    @property
    def target(self) -> float:
        return self.plan.gap.target(self.finder.value)

    def step(self, frontier: Frontier) -> None:
        """Process the frontier's next node."""
        frontier.replace(self.expand(frontier.peek()), dive=self.tally.best is None)

    def expand(self, node: Node) -> list[Node]:
        """The node's children, the more promising last."""
        self.finder.best = self.tally.best
        try:
            if node.bound <= self.target:
                return self._close(node.bound)
            self.tally.nodes += 1
            self.rows.begin(node)
            return self._process(node)
        except _CutShort:
            self.tally.stalled = not self.limits.expired
            return [node]
        finally:
            self.tally.best = self.finder.best

    def _process(self, node: Node) -> list[Node]:
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                result: Node | list[Node] = node._replace(state=node.state.copy())
                while isinstance(result, Node):
                    result = self._advance(result)
                    if isinstance(result, Node) and self.limits.expired:
                        return [result._replace(warm=None)]
            return result
        except choice.NUMERICAL:
            # No new bound is slower, but never wrong.
            if (node.state == FREE).any():
                return branching.blindly(node, int((node.state == FREE).argmax()))
            return self._leaf(node.state, node.bound)

    def _close(self, bound: float) -> list[Node]:
        self.tally.closed = max(self.tally.closed, bound)
        return []

    def _leaf(self, state: State, bound: float) -> list[Node]:
        with np.errstate(all="ignore"):
            verdict = self.completer(state == 1, self.finder.value)
        self.finder.best = verdict.candidate or self.finder.best
        ceiling = min(verdict.ceiling, bound)
        if ceiling > self.target:
            if not verdict.finished and (self.limits.expired or self.plan.inner_nodes < np.inf):
                raise _CutShort
            self.tally.doubts += 1
        self.tally.certified &= verdict.certified
        return self._close(ceiling)

    def _advance(self, node: Node) -> Node | list[Node]:
        """The node's children, or the node again if it has changed enough for another look."""
        state, was_free, goal = node.state, node.state == FREE, self.master.objective
        order_twins(self.plan.twins, state)
        if (hull := self._propagate(node)) is None:
            return []
        if node.box.size:
            # An implied range is loose on purpose, and only a point is of use to the solvers.
            firm = (self.master.program.integer | (hull[0] == hull[1]))[len(state) :]
            node = node._replace(box=np.where(firm, np.array(hull)[:, len(state) :], node.box))
        elif self.master.lazy and node.warm is not None:
            z = state.astype(float)
            z[was_free] = np.where(state[was_free] == FREE, node.warm.x, state[was_free])
            self.rows.anticipate(np.clip(z, 0.0, 1.0))
        node, view = self.rows.view(node, goal.level(self.target))
        if view.level is not None:
            # From here on, whatever falls short of the level is out of sight.
            self._close(min(node.bound, goal.round_down(self.target)))
        left = propagate(view.region, state)
        if left is None or not self._possible(state, hull):
            return []
        if not left.n:
            return self._leaf(state, node.bound)
        self.fixer.discarded = -np.inf
        result = self._bound(_narrowed(node, was_free), view, left, hull)
        self._close(min(node.bound, float(view.bound(self.fixer.discarded))))
        return result

    def _propagate(self, node: Node) -> tuple[Array, Array] | None:
        """Bounds on all the master's columns, with the state updated in place."""
        state, n = node.state, len(node.state)
        hull = np.append(state == 1, node.box[0]), np.append(state != 0, node.box[1])
        # Otherwise every row is in the view, whose own propagation is sharper.
        if not (self.master.lazy or node.box.size):
            return hull
        if (tight := self.master.tighten(*hull)) is not None:
            state[tight[0][:n] > 0], state[tight[1][:n] < 1] = 1, 0
        return tight

    def _possible(self, state: State, hull: tuple[Array, Array]) -> bool:
        # With no incumbent to prune against, nothing else would stop at a singular set.
        if self.finder.best is None:
            ones = (state == 1).nonzero()[0]
            if len(ones) and self.instance.covariance.entropy(ones) == -np.inf:
                return False
        if not self.master.nonlinear:
            return True
        lower, upper = (self.master.expand(end) for end in hull)
        return all(row.possible(lower, upper) for row in self.master.nonlinear)

    def _bound(
        self, node: Node, view: View, left: Region, hull: tuple[Array, Array]
    ) -> Node | list[Node]:
        if node.warm is None and left.n > DENSE_ORDER and working_set.pays(left.n, left.s):
            return self._thin_out(node, view, hull)
        reduced = reduce(self.instance.covariance, left, node.state)
        if enumeration.is_tiny(left):
            return self._enumerate(node, view, reduced)
        if node.warm is None:
            return self._choose(node, view, reduced)
        target = view.target(self.target)
        relaxed = choice.relax(reduced, node.warm, target, self.limits)
        if isinstance(relaxed, Relaxed) and choice.is_stale(relaxed, node.tuned, target):
            relaxed = choice.retune(reduced, relaxed, target, self.limits)
            node = node._replace(tuned=0)
        if not isinstance(relaxed, Relaxed):
            return self._close(min(float(view.bound(relaxed)), self.target))
        node = self._lowered(node, view, relaxed.bound)._replace(warm=relaxed.warm)
        if view.level is not None:
            tied = self._tied_bound(node, view, reduced.region.offset - left.offset, relaxed)
            node = node._replace(bound=min(node.bound, tied))
        return self._refine(node, view, reduced, relaxed, hull)

    def _lowered(self, node: Node, view: View, bound: float) -> Node:
        return node._replace(bound=min(node.bound, float(view.bound(bound))))

    def _enumerate(self, node: Node, view: View, reduced: Reduced) -> list[Node]:
        (values, picks, flipped), state = enumeration.ranked(reduced), node.state
        for value, pick in zip(view.bound(values).tolist(), picks, strict=True):
            if value <= self.target:
                return self._close(value)
            state[reduced.free], state[reduced.free[pick]] = flipped, not flipped
            self._leaf(state, min(value, node.bound))
        return []

    def _thin_out(self, node: Node, view: View, hull: tuple[Array, Array]) -> Node | list[Node]:
        """Too many variables for a dense step: fix by DDFact on a working set."""
        state, before = node.state, np.count_nonzero(node.state == FREE)
        found, alive = self.fixer.sparse(view.region, state, view.target(self.target))
        node, x = self._lowered(node, view, found.bound), found.z[: len(state)]
        self._search_near(x, 40)
        if node.bound <= self.target or not alive:
            return self._close(node.bound) if alive else []
        if self.limits.expired or np.count_nonzero(state == FREE) < 0.9 * before:
            return node
        if self.rows.separate(view.lift(found.z), *hull):
            return node
        return branching.blindly(node, int(np.where(state == FREE, x * (1 - x), -1).argmax()))

    def _choose(self, node: Node, view: View, reduced: Reduced) -> Node | list[Node]:
        """Try each family of bounds, fixing by all, and start the node on the best."""
        state, n, outcomes = node.state, reduced.region.n, {}
        was_free = state == FREE
        for name in candidates(self.instance.covariance, n):
            found, alive = self.fixer.dense(name, reduced, state, view.target(self.target))
            if not alive:
                return []
            if found is not None:
                outcomes[name], x = found, state.astype(float)
                x[reduced.free] = found.z[:n]
                self._search_near(x, 20)
                node = self._lowered(node, view, found.bound)
                if node.bound <= self.target:
                    return self._close(node.bound)
            if self.limits.expired or np.count_nonzero(state == FREE) < 0.7 * n:
                return node
        warm = choice.pick(outcomes, reduced, view.target(self.target))
        return _narrowed(node._replace(warm=warm, tuned=0), was_free)

    def _tied_bound(self, node: Node, view: View, fixed: float, relaxed: Relaxed) -> float:
        """The objective's bound under the node's cut. ``fixed`` is the entropy of the ones."""
        state, stated, cut = node.state, view.stated, relaxed.point.strongest()
        slope = np.zeros(len(state))
        slope[state == FREE] = cut.slope
        lower, upper = np.hstack(((state == 1, state != 0), node.box))
        goal, stated = self.master.objective, replace(stated, lower=lower, upper=upper)
        return goal.round_down(
            goal.tied_bound(stated, Cut(cut.constant + fixed, slope), self.limits)
        )

    def _refine(
        self, node: Node, view: View, reduced: Reduced, relaxed: Relaxed, hull: tuple[Array, Array]
    ) -> Node | list[Node]:
        """Round, probe and cut; then branch, unless one of those has changed the node."""
        state, x, was_free = node.state, relaxed.warm.x, node.state == FREE
        z = view.lift(branching.whole_point(state, reduced, relaxed))
        self._round(z[: len(state)], nearly_whole=float(x @ (1.0 - x)) < 0.3)
        if node.bound <= self.target:
            return self._close(node.bound)
        inside, outside = child_bounds(
            reduced.region, relaxed.point.probe(), relaxed.warm.multipliers
        )
        if not self.fixer.apply(state, reduced.free, inside, outside, view.target(self.target)):
            return []
        values = state[reduced.free]
        fixed = values != FREE
        cut = self.rows.separate(z, *hull)
        if cut or fixed.all() or np.abs(values - x)[fixed].sum() > _MOVED:
            return node._replace(warm=relaxed.start_for(values))
        node = self.rows.handed_down(node, view, z)
        if view.region.extras:
            children = branching.on_y(_narrowed(node, was_free), z, view, self.limits.remaining)
            if children:
                return children
        bounds = view.bound(outside), view.bound(inside)
        return branching.on_x(node, reduced, relaxed, bounds, self._violated(z))

    def _violated(self, z: Array) -> Mask | None:
        if not self.master.nonlinear:
            return None
        rounded = self.master.expand(np.where(self.master.program.integer, np.rint(z), z))
        urgent = np.zeros(len(rounded), bool)
        for row in self.master.nonlinear:
            urgent[row.columns] |= not row.satisfied(rounded)
        return urgent

    def _round(self, x: Array, nearly_whole: bool) -> None:
        nodes = self._earlier + self.tally.nodes
        with np.errstate(all="ignore"):
            if nearly_whole:
                self.finder.offer(x > 0.5)
            elif self.tally.nodes % _SEARCH_EVERY == 0:
                self._search_near(x, 30)
            if self.plan.heuristics and self.master.lazy and nodes >= self._next_shake:
                before = self.finder.value
                self.finder.shake(30)
                self._improved = nodes if self.finder.value > before else self._improved
                self._next_shake = nodes + _pause(nodes - self._improved)

    def _search_near(self, x: Array, patience: int) -> None:
        if self.plan.heuristics and not self.limits.expired:
            with np.errstate(all="ignore"):
                self.finder.improve(self.finder.rounded(x), patience)


def _pause(idle: int) -> int:
    return min(max(idle // 2, _SHAKE_AFTER), 2 * _SEARCH_EVERY)


def _narrowed(node: Node, was_free: Mask) -> Node:
    """The node, its start cut down to the variables that are still free."""
    kept = node.state[was_free] == FREE
    return node if node.warm is None or kept.all() else node._replace(warm=node.warm.keep(kept))
