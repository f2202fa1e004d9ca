"""The one bound that a user has chosen for a search, as when comparing bounds by node counts.

Every chosen bound gets the same treatment at a node: it is optimised from the parent's scaling,
its reduced costs fix variables, and the most fractional variable is branched on.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.bounds.computation import BoundChoices
from pyomo_mesp.bounds.cutting_planes import centre
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.linear import flat_cut, maximise
from pyomo_mesp.methods.tree.nodes.choice import Bounded, from_cut
from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.certificate import Certificate, Request
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.problem.reduction import Reduced, pinned, reduce, restricted_cut
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Probe
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.limits import Limits

# The accuracy of a node's bound. More would seldom prune a node, and would take twice as long.
_NODE_TOLERANCE = 1e-3


class _Pruned(Exception):
    """Ends the optimisation of a node's bound once that has reached the target."""

    def __init__(self, bound: float) -> None:
        self.bound = bound


class ChosenBound(NamedTuple):
    """A relaxation and a scaling, with the reason why its bounds are not certified, if any."""

    choices: BoundChoices
    caveat: str

    @classmethod
    def of(cls, instance: Instance, choices: BoundChoices) -> "ChosenBound":
        """Refuses a relaxation that does not apply to this problem."""
        method = choices.method
        criterion = instance.criterion
        method.check_size(criterion, instance.s, choices.solver)
        if method.whole_problem:
            # This refuses a scaling that the box cannot take, before any search begins.
            method.relax(criterion, Region.free(instance.n, instance.s), choices.scaling)
        return cls(choices, method.caveat(criterion, instance.s))

    def reduce(self, criterion: Criterion, left: Region, state: State) -> Reduced:
        """The node's problem on its free variables, to which this bound's cuts refer."""
        if self.choices.method.whole_problem:
            return Reduced((state == FREE).nonzero()[0], criterion, left)
        return reduce(criterion, left, state)

    def solve(
        self,
        reduced: Reduced,
        whole: Region,
        state: State,
        warm: WarmStart | None,
        target: float,
        limits: Limits,
    ) -> Bounded:
        """A bound at or below the target, or what branching needs."""

        def stop_if_pruned(best: Certificate) -> None:
            if best.bound <= target:
                raise _Pruned(best.bound)

        limits = replace(limits, tol=_NODE_TOLERANCE)
        request = replace(self._request(reduced, whole, state, limits), report=stop_if_pruned)
        columns = self._columns(reduced, state)
        if warm is not None and warm.scaling is not None:
            start = request.start.copy()
            start[np.isin(columns, reduced.free).nonzero()[0]] = np.clip(warm.x, 0.0, 1.0)
            psi = warm.scaling[:, columns].ravel()
            parent = Certificate(np.inf, -np.inf, flat_cut(len(columns)), start, psi, False)
            request = replace(request, warm=parent)
        try:
            with np.errstate(all="ignore"):
                found = self.choices.method.certify(request)
        except _Pruned as pruned:
            return pruned.bound
        rows = found.psi.reshape(-1, len(columns))
        scaling = np.zeros((len(rows), len(state)))
        scaling[:, columns] = rows
        found = self._on_free(found, state)
        free = reduced.region.n
        solved = WarmStart("", found.z[:free], np.zeros((0, free)), np.zeros(0), scaling)
        return from_cut(found, reduced.region, solved, target, limits)

    def probe(
        self, reduced: Reduced, whole: Region, state: State, deep: bool, limits: Limits
    ) -> tuple[Certificate, Probe | None]:
        """``BoundMethod.probe``, on the free variables."""
        request = self._request(reduced, whole, state, limits)
        with blas_threads(request.region.n), np.errstate(all="ignore"):
            found, probe = self.choices.method.probe(request, deep)
        return self._on_free(found, state), probe

    def _columns(self, reduced: Reduced, state: State) -> np.ndarray:
        """The variables that the bound's own x and scaling stand for."""
        return np.arange(len(state)) if self.choices.method.whole_problem else reduced.free

    def _request(self, reduced: Reduced, whole: Region, state: State, limits: Limits) -> Request:
        method, scaling, solver, _ = self.choices
        region = pinned(whole, state) if method.whole_problem else reduced.region
        if not isinstance(scaling, str):
            scaling = scaling.reshape(-1, len(state))[:, self._columns(reduced, state)].ravel()
        start: Array = centre(region, maximise(region, flat_cut(region.n), limits).z)
        return Request(reduced.criterion, region, scaling, start, limits, solver=solver)

    def _on_free(self, found: Certificate, state: State) -> Certificate:
        if not self.choices.method.whole_problem:
            return found
        z = np.append(found.z[: len(state)][state == FREE], found.z[len(state) :])
        return replace(found, cut=restricted_cut(found.cut, state), z=z)
