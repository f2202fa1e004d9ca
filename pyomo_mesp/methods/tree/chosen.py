"""Bounds the tree's nodes with the one relaxation that a user chose, as when comparing node counts.

Every chosen bound gets the same treatment at a node: it is optimised from the parent's scaling, its
reduced costs fix variables, and the most fractional variable is branched on.

A *state* marks each binary choice x as chosen (1), left out (0) or ``FREE``. A node is pruned if
its bound is at most the *target*. A *certificate* is a bound with the linear cut that proves it.
``full_region`` is the node's feasible region on all of x, and ``free_region`` is that region with
the fixed x substituted out. Most bounds work on the free x alone. A ``whole_problem`` bound is a
given function of all of x, so it keeps the fixed x and holds them by their bounds. A user's *grey
box*, which is Pyomo's wrapper for a Python function, is a ``whole_problem`` bound.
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


class ChosenBoundParams:
    """The tuning of a bound that the user chose.

    Attributes:
        node_tolerance: The accuracy of a node's bound. More accuracy would seldom prune a node, and
            would take twice as long.
    """

    node_tolerance = 1e-3


class _Pruned(Exception):
    """Ends the optimisation of a node's bound, once the bound has fallen to the target."""

    def __init__(self, bound: float) -> None:
        self.bound = bound


class ChosenBound(NamedTuple):
    """The bound that the user chose for every node.

    Attributes:
        choices: The relaxation, its scaling and its solver.
        caveat: A sentence on why its bounds are not certified. It is empty if they are.
    """

    choices: BoundChoices
    caveat: str

    @classmethod
    def of(cls, instance: Instance, choices: BoundChoices) -> "ChosenBound":
        """Check the choices and return the bound. Raises if it does not apply to this instance."""
        method = choices.method
        criterion = instance.criterion
        method.check_size(criterion, instance.s, choices.solver)
        if method.whole_problem:
            # This refuses a scaling that the box cannot take, before any search begins.
            method.relax(criterion, Region.free(instance.n, instance.s), choices.scaling)
        return cls(choices, method.caveat(criterion, instance.s))

    def reduce(self, criterion: Criterion, free_region: Region, state: State) -> Reduced:
        """The node's problem, whose region is on the free variables, as this bound's cuts are.

        For a ``whole_problem`` bound, the criterion is not reduced and stays on all of x.
        """
        if self.choices.method.whole_problem:
            return Reduced((state == FREE).nonzero()[0], criterion, free_region)
        return reduce(criterion, free_region, state)

    def solve(
        self,
        reduced: Reduced,
        full_region: Region,
        state: State,
        warm: WarmStart | None,
        target: float,
        limits: Limits,
    ) -> Bounded:
        """Bound a node, starting from its parent's solution and scaling if ``warm`` has them.

        Returns the bound as a float if it prunes the node, and otherwise a ``NodeSolution``.
        """

        def stop_if_pruned(best: Certificate) -> None:
            if best.bound <= target:
                raise _Pruned(best.bound)

        limits = replace(limits, tol=ChosenBoundParams.node_tolerance)
        request = replace(self._request(reduced, full_region, state, limits), report=stop_if_pruned)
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
        self, reduced: Reduced, full_region: Region, state: State, probing: bool, limits: Limits
    ) -> tuple[Certificate, Probe | None]:
        """A quick certificate on the free variables, for fixing them by their reduced costs.

        The second result has sharper cuts for each variable's two children. It is None unless
        ``probing`` is set and the bound offers such cuts.
        """
        request = self._request(reduced, full_region, state, limits)
        with blas_threads(request.region.n), np.errstate(all="ignore"):
            found, probe = self.choices.method.probe(request, probing)
        return self._on_free(found, state), probe

    def _columns(self, reduced: Reduced, state: State) -> np.ndarray:
        """The indices in the state of the variables that the bound's own x and scaling cover."""
        return np.arange(len(state)) if self.choices.method.whole_problem else reduced.free

    def _request(
        self, reduced: Reduced, full_region: Region, state: State, limits: Limits
    ) -> Request:
        """The request to compute this bound at the node, from a point inside the node's region."""
        method, scaling, solver, _ = self.choices
        region = pinned(full_region, state) if method.whole_problem else reduced.region
        if not isinstance(scaling, str):
            scaling = scaling.reshape(-1, len(state))[:, self._columns(reduced, state)].ravel()
        start: Array = centre(region, maximise(region, flat_cut(region.n), limits).z)
        return Request(reduced.criterion, region, scaling, start, limits, solver=solver)

    def _on_free(self, found: Certificate, state: State) -> Certificate:
        """The certificate with any fixed x removed from its point and substituted in its cut."""
        if not self.choices.method.whole_problem:
            return found
        z = np.append(found.z[: len(state)][state == FREE], found.z[len(state) :])
        return replace(found, cut=restricted_cut(found.cut, state), z=z)
