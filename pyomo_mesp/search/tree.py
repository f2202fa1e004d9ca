"""Branch and bound: what happens at one node."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.problem.linear import maximise_tied
from pyomo_mesp.problem.reduction import FREE, Reduced, State, reduce
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array, Cut, Indices, Mask
from pyomo_mesp.runtime import Limits
from pyomo_mesp.scaling import working_set
from pyomo_mesp.scaling.cutting import separate
from pyomo_mesp.scaling.mixing import DENSE_ORDER, candidates
from pyomo_mesp.search import branching, enumeration
from pyomo_mesp.search.fixing import Fixer
from pyomo_mesp.search.frontier import Frontier, Node, Tally
from pyomo_mesp.search.heuristics import Finder
from pyomo_mesp.search.nodes import choice
from pyomo_mesp.search.nodes.base import Relaxed
from pyomo_mesp.search.probing import child_bounds
from pyomo_mesp.search.propagation import order_twins, propagate

# If probing moves x by more than this, the node is solved again before it branches.
_MOVED = 0.05
# Rounds of cuts for nonlinear rows at one node.
_CUT_ROUNDS = 2
# Nodes between two local searches.
_SEARCH_EVERY = 128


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
        region: The instance's region, with the root's cuts for its nonlinear rows.
        gap: A node is pruned when its bound is within this of the incumbent.
        twins: Classes of interchangeable variables.
    """

    instance: Instance
    region: Region
    gap: Gap
    twins: list[Indices]
    heuristics: bool = True


class Tree:
    """Expands nodes, and records in ``tally`` what that settles."""

    def __init__(self, plan: Plan, tally: Tally, limits: Limits, seed: int = 0) -> None:
        self.plan, self.tally, self.instance = plan, tally, plan.instance
        self.finder = Finder(plan.instance, seed, limits)
        loose = replace(limits, tol=3e-3)
        self.fixer = Fixer(plan.instance.covariance, "double", True, loose)
        # The current node's region, and the rounds of cuts that it has had.
        self._whole, self._rounds = plan.region, 0

    @property
    def target(self) -> float:
        return self.plan.gap.target(self.finder.value)

    def step(self, frontier: Frontier) -> None:
        """Process the frontier's next node."""
        frontier.replace(self.expand(frontier.peek()), dive=self.tally.best is None)

    def expand(self, node: Node) -> list[Node]:
        """The node's children, the more promising last."""
        finder, tally, judge = self.finder, self.tally, self.finder.judge
        finder.best, judge.undecided, judge.doubts = tally.best, -np.inf, 0
        try:
            if node.bound <= self.target:
                return self._close(node.bound)
            tally.nodes += 1
            self._whole, self._rounds = self._region(node), 0
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                result: Node | list[Node] = node._replace(state=node.state.copy())
                while isinstance(result, Node):
                    result = self._advance(result)
            if judge.doubts and finder.limits.expired:
                # It was only the clock that left a subset undecided, so the node stays open.
                judge.undecided, judge.doubts = -np.inf, 0
                return [node]
            return result
        except choice.NUMERICAL:
            # No new bound is slower, but never wrong.
            if (node.state == FREE).any():
                return branching.blindly(node, int((node.state == FREE).argmax()))
            return self._leaf(node.state)
        finally:
            tally.best, tally.doubts = finder.best, tally.doubts + judge.doubts
            tally.closed = max(tally.closed, self.fixer.discarded, min(judge.undecided, node.bound))

    def _close(self, bound: float) -> list[Node]:
        self.tally.closed = max(self.tally.closed, bound)
        return []

    def _leaf(self, state: State) -> list[Node]:
        self.finder.offer(state == 1)
        return []

    def _region(self, node: Node) -> Region:
        """The whole region, with the node's bounds on the other variables."""
        region = self.plan.region
        if not region.extras:
            return region
        lower, upper = np.hstack(((region.lower[: region.n], region.upper[: region.n]), node.box))
        return replace(region, lower=lower, upper=upper)

    def _advance(self, node: Node) -> Node | list[Node]:
        """The node's children, or the node again if it has changed enough for another look."""
        state, was_free = node.state, node.state == FREE
        order_twins(self.plan.twins, state)
        left = propagate(self._whole, state)
        if left is None or not self._possible(node):
            return []
        if not left.n:
            return self._leaf(state)
        node = _narrowed(node, was_free)
        if node.warm is None and left.n > DENSE_ORDER and working_set.pays(left.n, left.s):
            return self._thin_out(node)
        reduced = reduce(self.instance.covariance, left, state)
        if enumeration.is_tiny(left):
            return self._enumerate(state, reduced)
        if node.warm is None:
            return self._choose(node, reduced)
        relaxed = choice.relax(reduced, node.warm, self.target)
        if isinstance(relaxed, Relaxed) and choice.is_stale(relaxed, node.tuned, self.target):
            relaxed, node = choice.retune(reduced, relaxed, self.target), node._replace(tuned=0)
        if not isinstance(relaxed, Relaxed):
            return self._close(relaxed)
        bound = min(node.bound, relaxed.bound, self._tied_bound(left, reduced, relaxed))
        return self._refine(node._replace(bound=bound, warm=relaxed.warm), reduced, relaxed)

    def _possible(self, node: Node) -> bool:
        # With no incumbent to prune against, nothing else would stop at a singular set.
        if self.finder.best is None:
            ones = (node.state == 1).nonzero()[0]
            if len(ones) and self.instance.covariance.entropy(ones) == -np.inf:
                return False
        return all(row.possible(*_box(node)) for row in self.instance.nonlinear)

    def _enumerate(self, state: State, reduced: Reduced) -> list[Node]:
        values, picks, flipped = enumeration.ranked(reduced)
        for value, pick in zip(values, picks, strict=True):
            if value <= self.target:
                return self._close(float(value))
            state[reduced.free], state[reduced.free[pick]] = flipped, not flipped
            self._leaf(state)
        return []

    def _thin_out(self, node: Node) -> Node | list[Node]:
        """Too many variables for a dense step: fix by DDFact on a working set."""
        state, before = node.state, np.count_nonzero(node.state == FREE)
        found, alive = self.fixer.sparse(self._whole, state, self.target)
        node, x = node._replace(bound=min(node.bound, found.bound)), found.z[: len(state)]
        self._search_near(x, 40)
        if node.bound <= self.target or not alive:
            return self._close(node.bound) if alive else []
        if self.fixer.limits.expired:
            return [node]
        if np.count_nonzero(state == FREE) < 0.9 * before:
            return node
        return branching.blindly(node, int(np.where(state == FREE, x * (1 - x), -1).argmax()))

    def _choose(self, node: Node, reduced: Reduced) -> Node | list[Node]:
        """Try each family of bounds, fixing by all, and start the node on the best."""
        state, n, outcomes = node.state, reduced.region.n, {}
        was_free = state == FREE
        for name in candidates(self.instance.covariance, n):
            found, alive = self.fixer.dense(name, reduced, state, self.target)
            if not alive:
                return []
            if found is not None:
                outcomes[name], x = found, state.astype(float)
                x[reduced.free] = found.z[:n]
                self._search_near(x, 20)
                node = node._replace(bound=min(node.bound, found.bound))
                if node.bound <= self.target:
                    return self._close(node.bound)
            if self.fixer.limits.expired:
                return [node]
            if np.count_nonzero(state == FREE) < 0.7 * n:
                return node
        warm = choice.pick(outcomes, reduced, self.target)
        return _narrowed(node._replace(warm=warm, tuned=0), was_free)

    def _tied_bound(self, left: Region, reduced: Reduced, relaxed: Relaxed) -> float:
        """The bound that takes account of constraints on the entropy, if there are any."""
        if (column := self.instance.entropy_column) is None:
            return np.inf
        cut = relaxed.point.strongest()
        cut = Cut(cut.constant + reduced.region.offset - left.offset, cut.slope)
        return maximise_tied(left, column - self._whole.n + left.n, cut)

    def _refine(self, node: Node, reduced: Reduced, relaxed: Relaxed) -> Node | list[Node]:
        """Round, probe and cut; then branch, unless one of those has changed the node."""
        state, x, was_free = node.state, relaxed.warm.x, node.state == FREE
        z = branching.whole_point(state, reduced, relaxed)
        if float(x @ (1.0 - x)) < 0.3:
            self.finder.offer(z[: len(state)] > 0.5)
        elif self.tally.nodes % _SEARCH_EVERY == 0:
            self._search_near(z[: len(state)], 30)
        if node.bound <= self.target:
            return self._close(node.bound)
        inside, outside = child_bounds(
            reduced.region, relaxed.point.probe(), relaxed.warm.multipliers
        )
        if not self.fixer.apply(state, reduced.free, inside, outside, self.target):
            return []
        values = state[reduced.free]
        fixed = values != FREE
        if fixed.all() or np.abs(values - x)[fixed].sum() > _MOVED or self._cut_off(node, z):
            return node._replace(warm=relaxed.start_for(values))
        if self._whole.extras:
            children = branching.on_y(_narrowed(node, was_free), z, self.finder.judge)
            if children:
                return children
        return branching.on_x(node, reduced, relaxed, (outside, inside), self._violated(z))

    def _cut_off(self, node: Node, z: Array) -> bool:
        """Add the cuts that z violates. They hold only within this node."""
        if not self.instance.nonlinear or self._rounds >= _CUT_ROUNDS:
            return False
        A, b = separate(self.instance, z, *_box(node))
        deep = A @ z - b > 1e-4
        self._whole, self._rounds = self._whole.with_rows(A[deep], b[deep]), self._rounds + 1
        return bool(deep.any())

    def _violated(self, z: Array) -> Mask | None:
        if not self.instance.nonlinear:
            return None
        urgent, rounded = np.zeros(len(z), bool), np.where(self._whole.integer, np.rint(z), z)
        for row in self.instance.nonlinear:
            urgent[row.columns] |= not row.satisfied(rounded)
        return urgent

    def _search_near(self, x: Array, patience: int) -> None:
        if self.plan.heuristics:
            self.finder.improve(self.finder.rounded(x), patience)


def _narrowed(node: Node, was_free: Mask) -> Node:
    """The node, its start cut down to the variables that are still free."""
    kept = node.state[was_free] == FREE
    return node if node.warm is None or kept.all() else node._replace(warm=node.warm.keep(kept))


def _box(node: Node) -> tuple[Array, Array]:
    return np.append(node.state == 1, node.box[0]), np.append(node.state != 0, node.box[1])
