"""Fixing variables: bound, fix what the incumbent rules out, reduce, and go round again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_mesp.bounding import working_set
from pyomo_mesp.bounding.cutting_planes import centre
from pyomo_mesp.bounding.joint import tune
from pyomo_mesp.bounding.mix import DENSE_ORDER
from pyomo_mesp.bounding.smooth import part_for
from pyomo_mesp.constraints.linear import flat_cut, maximise
from pyomo_mesp.errors import DomainError
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.problem.reduction import FREE, Reduced, State, reduce
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Probe
from pyomo_mesp.relaxations.protocol import Outcome
from pyomo_mesp.results import Array, Cut, Indices
from pyomo_mesp.runtime import Limits, blas_threads
from pyomo_mesp.search.nodes.probing import child_bounds
from pyomo_mesp.search.symmetry import propagate


@dataclass
class Fixer:
    """Fixes, in a state, the variables whose other value cannot exceed a target.

    Attributes:
        discarded: The highest bound among the subsets ruled out.
    """

    covariance: Covariance
    scaling: str
    probing: bool
    limits: Limits = field(default_factory=Limits)
    discarded: float = -np.inf
    rounds: int = 0

    def run(self, region: Region, state: State, names: Sequence[str], target: float) -> bool:
        """Go round until nothing moves. False if no subset at all can exceed the target."""
        while not self.limits.expired:
            if (left := propagate(region, state)) is None:
                return False
            if not left.n:
                break
            self.rounds += 1
            before = state.copy()
            if left.n > DENSE_ORDER and working_set.pays(left.n, left.s):
                alive = self.sparse(region, state, target)[1]
            else:
                reduced = reduce(self.covariance, left, state)
                alive = all(self.dense(name, reduced, state, target)[1] for name in names)
            if not alive or (state == before).all():
                return alive
        return True

    def dense(
        self, name: str, reduced: Reduced, state: State, target: float
    ) -> tuple[Outcome | None, bool]:
        """Bound the reduced problem with one relaxation, and fix by it."""
        region = reduced.region
        top = maximise(region, flat_cut(region.n), self.limits)
        if top.bound == -np.inf:
            return None, False
        try:
            part = part_for(name, reduced.C, region, self.scaling)
            with blas_threads(region.n):
                found = tune([part], region, centre(region, top.z), self.limits)
                probe = Probe(found.cut)
                if self.probing:
                    probe = part.relaxation.at(found.z[: region.n], found.psi).probe()
        except DomainError:
            return None, True
        inside, outside = self._children(region, probe)
        if self.probing:
            inside, outside = np.minimum(
                (inside, outside), self._children(region, Probe(found.cut))
            )
        return found, self.apply(state, reduced.free, inside, outside, target)

    def sparse(self, region: Region, state: State, target: float) -> tuple[Outcome, bool]:
        """Bound a large problem by DDFact on a working set, and fix by its reduced costs."""
        n, free = region.n, (state == FREE).nonzero()[0]
        lower, upper = region.lower.copy(), region.upper.copy()
        lower[:n], upper[:n] = state == 1, state != 0
        region = replace(region, lower=lower, upper=upper)
        psi = None if self.probing or self.scaling in ("generalized", "double") else np.zeros(n)
        start = centre(region, maximise(region, flat_cut(n), self.limits).z)
        found = working_set.solve_sparse(self.covariance, region, psi, start, self.limits)
        slope = found.cut.slope
        cut = Cut(found.cut.constant + float(slope[state == 1].sum()), slope[free])
        inside, outside = self._children(region.fix(state == 1, state == 0), Probe(cut))
        return found, self.apply(state, free, inside, outside, target)

    def apply(
        self, state: State, free: Indices, inside: Array, outside: Array, target: float
    ) -> bool:
        """Fix by the children's bounds. False if some variable can be neither in nor out."""
        alive = True
        for bounds, value in ((inside, 0), (outside, 1)):
            if (ruled := bounds <= target).any():
                self.discarded = max(self.discarded, float(bounds[ruled].max()))
                alive &= not (state[free[ruled]] == 1 - value).any()
                state[free[ruled]] = value
        return alive

    def _children(self, region: Region, probe: Probe) -> tuple[Array, Array]:
        return child_bounds(region, probe, maximise(region, probe.cut, self.limits).multipliers)
