"""Chooses the relaxation for a subtree, and bounds each node with the solver for that relaxation.

x is the fractional choice of the node's free variables, and sums to s. A node is pruned if its
bound is at most the *target*. A *certificate* is a bound with the linear cut that proves it. A
*scaling* is a vector of weights on the variables that changes a relaxation's bound but no subset's
value. Its *age* is the number of branchings since it was optimised. A ``WarmStart`` names a
relaxation, and holds an x, a scaling and multipliers to start from.

Each relaxation names its solver by a key of ``NODE_SOLVERS``.

The *incumbent* is the best feasible subset found so far.
"""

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

# The result of bounding a node: the bound as a float if it prunes the node, or else the solution.
Bounded = NodeSolution | float


class RetuningParams:
    """When the augmented bound optimises its scaling again, which costs about ten nodes.

    Attributes:
        least_depth: The subtree must be expected to be more than this many branchings deep.
        least_age: The scaling must be at least this many branchings old.
    """

    least_depth = 3.0
    least_age = 3


def from_cut(
    found: Certificate, region: Region, start: WarmStart, target: float, limits: Limits
) -> Bounded:
    """Bound a node by a certificate's cut alone, with ``start`` as the node's solution.

    With no curvature to go by, the most fractional x gets the highest branching score.
    """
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
        predict_start=lambda _, kept: solved.keep(kept),
        y=found.z[region.n :],
    )


class ByCuts:
    """The solver for any bound, which computes a new certificate from scratch at each node."""

    def start(self, warm: WarmStart) -> WarmStart:
        """Adapt the solution of an interior-point method into a warm start for this solver."""
        return warm

    def solve(self, reduced: Reduced, warm: WarmStart, target: float, limits: Limits) -> Bounded:
        """Bound the node. Returns a float if the bound prunes it, and otherwise the solution."""
        _, criterion, region = reduced
        n = reduced.region.n
        request = Request(criterion, region, "generalized", centre(region), limits)
        found = warm.method.certify(request)
        solved = WarmStart(warm.name, found.z[:n], found.psi.reshape(-1, n), np.zeros(0))
        return from_cut(found, region, solved, target, limits)

    def retuned(
        self, reduced: Reduced, solved: NodeSolution, age: int, target: float, limits: Limits
    ) -> Bounded | None:
        """Bound the solved node again with a newly optimised scaling. None if that is not due."""
        return None


class ByLinx(ByCuts):
    """The solver for the linx bound, which optimises the scaling at every node.

    It uses the fast Newton method of ``linx.py`` if that applies and converges, and otherwise the
    interior-point method.
    """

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
    """The solver for any smooth bound at the scaling that the node inherits.

    It uses the active-set method of ``factorization.py`` if that applies and converges, and
    otherwise the interior-point method.
    """

    def start(self, warm: WarmStart) -> WarmStart:
        """Round the entries of x that are near 0 or 1, as a guess at the active set."""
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
    """The solver for the augmented factorization bound, whose scaling is optimised now and then."""

    def retuned(
        self, reduced: Reduced, solved: NodeSolution, age: int, target: float, limits: Limits
    ) -> Bounded | None:
        if (
            age < RetuningParams.least_age
            or solved.estimate - target <= RetuningParams.least_depth * solved.drop
        ):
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
    """The warm start for the relaxation that promises the smallest tree, on n free variables.

    ``certificates`` has each tried relaxation's result by name. The choice is the one with the
    least gap to the target, after dividing that gap by the relaxation's ``head_start``, a factor of
    preference.
    """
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
    """Bound the node with the relaxation that ``warm`` names.

    Returns the result, and the age of the node's scaling afterwards.
    """
    solver = NODE_SOLVERS[warm.method.node_solver]
    if len(warm.multipliers) != reduced.region.rows:
        warm = warm._replace(multipliers=np.zeros(reduced.region.rows))
    if not isinstance(found := solver.solve(reduced, warm, target, limits), NodeSolution):
        return found, age
    fresh = solver.retuned(reduced, found, age, target, limits)
    return (found, age) if fresh is None else (fresh, 0)
