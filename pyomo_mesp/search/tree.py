"""Branch and bound: what happens at one node."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_mesp.errors import DomainError
from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.problem.linear import maximise_tied
from pyomo_mesp.problem.reduction import FREE, Reduced, State, reduce
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array, Cut, Indices
from pyomo_mesp.runtime import Limits
from pyomo_mesp.scaling import working_set
from pyomo_mesp.scaling.mixing import DENSE_ORDER
from pyomo_mesp.scaling.outer import separate
from pyomo_mesp.search import enumeration
from pyomo_mesp.search.fixing import Fixer
from pyomo_mesp.search.frontier import Node, Tally
from pyomo_mesp.search.heuristics import Finder
from pyomo_mesp.search.nodes import factorization, interior, linx
from pyomo_mesp.search.nodes.base import Relaxed, Warm,P,ST
from pyomo_mesp.search.probing import child_bounds
from pyomo_mesp.search.propagation import order_twins, propagate

RL=P('RL',99);RD=P('RD',2);REFIX=P('REFIX',.3);PW=P('PW',0)
_NUMERICAL = (DomainError, np.linalg.LinAlgError, FloatingPointError)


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
    gap: float
    twins: list[Indices]
    heuristics: bool = True


class Tree:
    """Expands nodes, and records in ``tally`` what that settles."""

    def __init__(self, plan: Plan, tally: Tally, limits: Limits, seed: int = 0) -> None:
        self.plan, self.tally, self.instance = plan, tally, plan.instance
        self.finder = Finder(plan.instance, seed, limits)
        loose = replace(limits, tol=3e-3)
        self.fixer = Fixer(plan.instance.covariance, plan.region, "double", True, loose)

    @property
    def target(self) -> float:
        return self.finder.value + self.plan.gap

    def expand(self, node: Node) -> list[Node]:
        """The node's children, the more promising last."""
        finder, tally, judge = self.finder, self.tally, self.finder.judge
        finder.best, judge.undecided, judge.doubts = tally.best, -np.inf, 0
        if node.bound <= self.target:
            children = self._close(node.bound)
        else:
            tally.nodes += 1
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    children = self._expand(node._replace(state=node.state.copy()))
            except _NUMERICAL:
                ST['fail']+=1
                children = self._split_blindly(node)
            finally:
                tally.best = finder.best
        tally.closed = max(tally.closed, self.fixer.discarded, min(judge.undecided, node.bound))
        tally.doubts += judge.doubts
        return children

    def _close(self, bound: float) -> list[Node]:
        self.tally.closed = max(self.tally.closed, bound)
        return []

    def _region(self, node: Node) -> Region:
        """The whole region, with the node's bounds on the other variables."""
        region = self.plan.region
        if not region.extras:
            return region
        lower, upper = np.hstack(((region.lower[: region.n], region.upper[: region.n]), node.box))
        return replace(region, lower=lower, upper=upper)

    def _expand(self, node: Node) -> list[Node]:
        state, whole = node.state, self._region(node)
        while True:
            was_free = state == FREE
            order_twins(self.plan.twins, state)
            left = propagate(whole, state)
            if left is None or not self._possible(node):
                return []
            if not left.n:
                self.finder.offer(state == 1)
                return []
            node = _narrowed(node, was_free)
            was_free = state == FREE
            if node.warm is None and left.n > DENSE_ORDER and working_set.pays(left.n, left.s):
                self.fixer.region = whole
                found, alive = self.fixer.sparse(state, self.target)
                node = node._replace(bound=min(node.bound, found.bound))
                self._search_near(found.z[: whole.n], 40)
                if not alive or node.bound <= self.target:
                    return self._close(min(node.bound, self.target))
                if np.count_nonzero(state == FREE) < 0.9 * left.n:
                    continue
                x = found.z[: whole.n]
                return self._split_blindly(node, np.where(state == FREE, x * (1 - x), -1).argmax())
            reduced = reduce(self.instance.covariance, left, state)
            if enumeration.is_tiny(left):
                return self._enumerate(state, reduced)
            if node.warm is None:
                chosen = self._choose(node, reduced)
                if chosen is None:
                    return []
                node = _narrowed(chosen, was_free)
                if self.fixer.limits.expired:
                    return [node._replace(warm=None)]
                if np.count_nonzero(state == FREE) < 0.8 * left.n:
                    node = node._replace(warm=None)
                continue
            node, relaxed = self._relax(node, reduced)
            if not isinstance(relaxed, Relaxed):
                return self._close(relaxed)
            node = node._replace(bound=min(node.bound, relaxed.bound), warm=relaxed.warm)
            self._try_rounding(state, relaxed.warm.x)
            if node.bound <= self.target:
                return self._close(node.bound)
            probe = relaxed.point.probe()
            inside, outside = child_bounds(reduced.region, probe, relaxed.warm.multipliers)
            if not self.fixer.apply(state, reduced.free, inside, outside, self.target):
                return []
            kept = state[reduced.free] == FREE
            moved = np.abs(state[reduced.free] - relaxed.warm.x)[~kept].sum()
            if moved < REFIX and kept.any():
                return self._branch(node, reduced, relaxed, kept, (outside, inside))
            ST['refix']+=1
            node = _narrowed(node, was_free)

    def _possible(self, node: Node) -> bool:
        if self.finder.best is None and (ones := (node.state == 1).nonzero()[0]).size:
            # With no incumbent to prune against, nothing else would stop at a singular set.
            if self.instance.covariance.entropy(ones) == -np.inf:
                return False
        return all(row.possible(*_box(node)) for row in self.instance.nonlinear)

    def _enumerate(self, state: State, reduced: Reduced) -> list[Node]:
        values, picks, flipped = enumeration.ranked(reduced)
        for value, pick in zip(values, picks, strict=True):
            if value <= self.target:
                return self._close(float(value))
            state[reduced.free], state[reduced.free[pick]] = flipped, not flipped
            self.finder.offer(state == 1)
        return []

    def _choose(self, node: Node, reduced: Reduced) -> Node | None:
        """Try each family of bounds, fixing by all, and start the node on the tightest."""
        covariance, n = self.instance.covariance, reduced.region.n
        names = ["linx", "ddfact"]
        if n <= DENSE_ORDER and covariance.invertible:
            names = ["linx", "augmented-comp" if 0 else "augmented", "augmented-comp"]
        import os
        if 'NAMES' in os.environ: names=os.environ['NAMES'].split(',')
        best = None
        for name in names:
            found, alive = self.fixer.dense(name, reduced, node.state, self.target)
            if not alive:
                return None
            if found is not None:
                x = node.state.astype(float)
                x[reduced.free] = found.z[:n]
                self._search_near(x, 20)
                if best is None or found.bound < best[1].bound:
                    best = name, found
        if best is None:
            raise DomainError("no relaxation could be evaluated")
        name, found = best
        if 'V' in os.environ: print(name,n,found.bound-self.target,(node.state==FREE).sum())
        warm = Warm(name, found.z[:n], found.psi.reshape(-1, n), np.zeros(reduced.region.rows))
        if name!='linx': warm=warm._replace(x=np.where(warm.x<1e-2,0,np.where(warm.x>1-1e-2,1,warm.x)))
        return node._replace(bound=min(node.bound, found.bound), warm=warm)

    def _relax(self, node: Node, reduced: Reduced) -> tuple[Node, Relaxed | float]:
        assert node.warm is not None
        C, region, target = reduced.C, reduced.region, self.target
        relaxed = _solve(C, region, node.warm, target)
        if isinstance(relaxed, Relaxed) and relaxed.warm.name.startswith('aug'):
            drop=np.sqrt((relaxed.inside*relaxed.outside).max())
            levels=(relaxed.estimate-target)/max(drop,1e-9)
            if node.tuned==np.inf: node=node._replace(tuned=0)
            node=node._replace(tuned=node.tuned+1)
            if levels>RL and node.tuned>=RD:
                ST['retune']+=1
                node=node._replace(tuned=0)
                relaxed=interior.solve(C,region,relaxed.warm,target,True)
                if isinstance(relaxed,Relaxed):
                    w=relaxed.warm; relaxed=_solve(C,region,w._replace(x=np.where(w.x<1e-2,0,np.where(w.x>1-1e-2,1,w.x))),target)
        return node, relaxed

    def _try_rounding(self, state: State, x: Array) -> None:
        nodes = self.tally.nodes
        integral = float(x @ (1.0 - x)) < 0.3
        if integral or (self.plan.heuristics and nodes % 128 == 0):
            whole = state.astype(float)
            whole[state == FREE] = x
            if integral:
                self.finder.offer(whole > 0.5)
            else:
                self._search_near(whole, 30)

    def _search_near(self, x: Array, patience: int) -> None:
        if self.plan.heuristics:
            self.finder.improve(self.finder.rounded(x), patience)

    def _branch(
        self, node: Node, reduced: Reduced, relaxed: Relaxed, kept: Array, bounds: tuple[Array, Array]
    ) -> list[Node]:
        ins,outs=relaxed.inside,relaxed.outside
        if PW: ins=ins+PW*np.maximum(relaxed.bound-bounds[1],0)
        scores = np.where(kept, (ins + 1e-9) * (outs + 1e-9), -1.0)
        j = int(scores.argmax())
        kept[j] = False
        children = []
        for value in (0, 1) if relaxed.inside[j] < relaxed.outside[j] else (1, 0):
            state = node.state.copy()
            state[reduced.free[j]] = value
            bound, warm = min(node.bound, float(bounds[value][j])), relaxed.towards(j, value)
            children.append(Node(bound, state, node.box, warm.keep(kept), node.tuned))
        return children

    def _split_blindly(self, node: Node, j: int | None = None) -> list[Node]:
        """Branch with no new bound, as after a numerical failure: slower, but never wrong."""
        free = (node.state == FREE).nonzero()[0]
        if not len(free):
            self.finder.offer(node.state == 1)
            return []
        children = []
        for value in (0, 1):
            state = node.state.copy()
            state[free[0] if j is None else j] = value
            children.append(Node(node.bound, state, node.box))
        return children


def _solve(C: Array, region: Region, warm: Warm, target: float) -> Relaxed | float:
    """The quick solver for this relaxation, or the interior-point one where that falls short."""
    if not region.extras:
        try:
            quick = linx.solve if warm.name == "linx" else factorization.solve
            if (relaxed := quick(C, region, warm, target)) is not None:
                return relaxed
        except _NUMERICAL:
            ST['quickfail']+=1
    return interior.solve(C, region, warm, target)


def _narrowed(node: Node, was_free: Array) -> Node:
    """The node, its start cut down to the variables that are still free."""
    kept = node.state[was_free] == FREE
    return node if node.warm is None or kept.all() else node._replace(warm=node.warm.keep(kept))


def _box(node: Node) -> tuple[Array, Array]:
    return np.append(node.state == 1, node.box[0]), np.append(node.state != 0, node.box[1])
