"""Which bound a subtree uses, and the node solvers that the bounds name."""

from contextlib import suppress

import numpy as np

from pyomo_mesp.bounds.cutting_planes import centre
from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.methods.tree.nodes import factorization, interior, linx
from pyomo_mesp.methods.tree.nodes.base import NodeSolution
from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.certificate import Certificate, Request
from pyomo_mesp.problem.reduction import Reduced
from pyomo_mesp.problem.region import Region
from pyomo_mesp.problem.structures import (
    MatrixEntropy,
)
from pyomo_mesp.relaxations.affine import Affine
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.numerical import NUMERICAL_ERRORS

# Tuning a shift costs about ten nodes, which a subtree this deep and this stale repays.
_RETUNE_LEVELS = 3.0
_RETUNE_AFTER = 3
# A bound at or below the target, or what branching needs.
Bounded = NodeSolution | float


def from_cut(
    found: Certificate, region: Region, start: WarmStart, target: float, limits: Limits
) -> Bounded:
    """A node of which only a certificate is known. The most fractional x is the best to split."""
    top = maximise(region, found.cut, limits)
    if (bound := min(found.bound, top.bound)) <= target:
        return bound
    solved = start._replace(multipliers=top.multipliers)
    x = solved.x
    return NodeSolution(
        bound=bound,
        estimate=bound,
        point=Affine(found.cut).at(x, x),
        warm=solved,
        scores=x * (1.001 - x),
        drop=0.0,
        towards=lambda _, kept: solved.keep(kept),
        y=found.z[region.n :],
    )


class ByCuts:
    """Any bound, through the protocol alone: a fresh certificate at each node."""

    def start(self, warm: WarmStart) -> WarmStart:
        """A start for this solver, from an interior point."""
        return warm

    def solve(self, reduced: Reduced, warm: WarmStart, target: float, limits: Limits) -> Bounded:
        _, criterion, region = reduced
        n = reduced.region.n
        request = Request(criterion, region, "generalized", centre(region), limits)
        found = warm.method.certify(request)
        solved = WarmStart(warm.name, found.z[:n], found.psi.reshape(-1, n), np.zeros(0))
        return from_cut(found, region, solved, target, limits)

    def retuned(
        self, reduced: Reduced, solved: NodeSolution, age: int, target: float, limits: Limits
    ) -> Bounded | None:
        """The node under a fresh scaling, if the one from ``age`` branchings ago is stale."""
        return None


class ByLinx(ByCuts):
    def solve(self, reduced: Reduced, warm: WarmStart, target: float, limits: Limits) -> Bounded:
        _, criterion, region = reduced
        with suppress(*NUMERICAL_ERRORS):
            if isinstance(criterion, MatrixEntropy) and not region.extras:
                found = linx.solve(criterion.covariance.dominant(), region, warm, target)
                if found is not None:
                    return found
        found = interior.solve(criterion, region, warm, target, limits, rescale=True)
        if isinstance(found, NodeSolution) and not found.point.guides_branching:
            return found._replace(scores=found.warm.x * (1.0 - found.warm.x))
        return found


class ByFactorization(ByCuts):
    """Any smooth bound, at the scaling that it inherits."""

    def start(self, warm: WarmStart) -> WarmStart:
        """With a guess at the active set."""
        x = warm.x
        return warm._replace(x=np.where(np.minimum(x, 1.0 - x) < 0.01, x.round(), x))

    def solve(self, reduced: Reduced, warm: WarmStart, target: float, limits: Limits) -> Bounded:
        _, criterion, region = reduced
        with suppress(*NUMERICAL_ERRORS):
            if (
                not region.extras
                and (found := factorization.solve(criterion, region, warm, target)) is not None
            ):
                return found
        return interior.solve(criterion, region, warm, target, limits, rescale=False)


class ByAugmented(ByFactorization):
    def retuned(
        self, reduced: Reduced, solved: NodeSolution, age: int, target: float, limits: Limits
    ) -> Bounded | None:
        if age < _RETUNE_AFTER or solved.estimate - target <= _RETUNE_LEVELS * solved.drop:
            return None
        try:
            tuned = interior.solve(*reduced[1:], solved.warm, target, limits, True, share=0.05)
        except NUMERICAL_ERRORS:
            return solved
        if not isinstance(tuned, NodeSolution):
            return tuned
        lower = tuned.bound < solved.bound
        return self.solve(reduced, self.start(tuned.warm), target, limits) if lower else solved


NODE_SOLVERS = {
    "cuts": ByCuts(),
    "linx": ByLinx(),
    "factorization": ByFactorization(),
    "augmented": ByAugmented(),
}


def pick(certificates: dict[str, Certificate], n: int, target: float) -> WarmStart:
    """A start on the bound that promises the smallest tree."""
    if not certificates:
        raise DomainError("no relaxation could be evaluated")
    # With no incumbent yet, suppose that the optimum is a little below the best bound.
    floor = target if target > -np.inf else min(c.bound for c in certificates.values()) - 0.5
    name = min(certificates, key=lambda k: (certificates[k].bound - floor) / METHODS[k].head_start)
    found = certificates[name]
    warm = WarmStart(name, found.z[:n], found.psi.reshape(-1, n), np.zeros(0))
    return NODE_SOLVERS[warm.method.node_solver].start(warm)


def relax(
    reduced: Reduced, warm: WarmStart, age: int, target: float, limits: Limits
) -> tuple[Bounded, int]:
    """The node under its own bound, and the age of its scaling afterwards."""
    solver = NODE_SOLVERS[warm.method.node_solver]
    if len(warm.multipliers) != reduced.region.rows:
        warm = warm._replace(multipliers=np.zeros(reduced.region.rows))
    if not isinstance(found := solver.solve(reduced, warm, target, limits), NodeSolution):
        return found, age
    fresh = solver.retuned(reduced, found, age, target, limits)
    return (found, age) if fresh is None else (fresh, 0)
