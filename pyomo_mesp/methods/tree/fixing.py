"""Fixes variables by bounding their children, and repeats that until no more can be fixed.

A *state* marks each binary choice x as chosen (1), left out (0) or ``FREE``. A free variable has
two *children*: the subsets that contain it, and those that do not. A child whose bound is at most
the *target* cannot improve on the best known subset, so the variable is fixed the other way.

A *certificate* is a bound with the linear cut that proves it, and the cut's reduced costs bound
every child. *Probing* uses a sharper cut for each child. A *working set* is a small part of the
variables, on which a large problem's bound is solved while the rest are priced. ``free_region`` is
the feasible region with the fixed x substituted out.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.bounds import working_set
from pyomo_mesp.bounds.cutting_planes import centre
from pyomo_mesp.bounds.registry import last_resorts
from pyomo_mesp.constraints.forcing import force
from pyomo_mesp.constraints.linear import flat_cut, maximise
from pyomo_mesp.methods.tree.chosen import ChosenBound
from pyomo_mesp.methods.tree.nodes.probing import child_bounds
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
)
from pyomo_mesp.problem.certificate import (
    BoundMethod,
    Certificate,
    CertificateParams,
    Report,
    Request,
)
from pyomo_mesp.problem.criterion import FREE, Criterion, CriterionParams, State
from pyomo_mesp.problem.reduction import Reduced, pinned, reduce, restricted_cut
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Probe
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import DomainError, Overdue
from pyomo_mesp.support.limits import Limits


class ChildBounds(NamedTuple):
    """Upper bounds on the two children of each free variable.

    Attributes:
        free: The indices of the free variables in the state.
        inside: For each of them, the bound on the subsets that contain it.
        outside: For each of them, the bound on the subsets that do not.
        certificate: The certificate from which the bounds were derived, if there is one.
    """

    free: Indices
    inside: Array
    outside: Array
    certificate: Certificate | None = None

    def fix(self, state: State, target: float) -> tuple[State | None, float]:
        """Fix each variable that has a child whose bound is at most the target.

        Returns:
            A pair. The first is the new state, or None if both children of some variable are
            pruned. The second is the highest bound of any pruned child, or -inf if there is none.
        """
        state = state.copy()
        consistent = True
        highest_pruned = -np.inf
        for bounds, value in ((self.inside, 0), (self.outside, 1)):
            if (pruned := bounds <= target).any():
                highest_pruned = max(highest_pruned, float(bounds[pruned].max()))
                consistent &= not (state[self.free[pruned]] == 1 - value).any()
                state[self.free[pruned]] = value
        return state if consistent else None, highest_pruned


def is_large(criterion: Criterion, free_region: Region) -> bool:
    """Whether the problem should be bounded on a working set.

    The criterion must have a ``pricer``, and more than ``dense_order`` variables must be free. A
    working set must also save time, unless they are too many for any dense Newton step.
    """
    return (
        BoundAdvice.of(criterion).pricer is not None
        and free_region.n > CriterionParams.dense_order
        and (
            working_set.pays(free_region.n, free_region.s)
            or free_region.n > CertificateParams.max_dense_order
        )
    )


def by_dense_bound(
    method: BoundMethod, reduced: Reduced, scaling: str, probing: bool, limits: Limits
) -> ChildBounds:
    """Bound the children with one method, which is solved on all the free variables.

    The bounds come from reduced costs, and also from sharper cuts if ``probing`` is set. They are
    all -inf if the region is empty, and all inf if the method fails numerically.
    """
    free, criterion, region = reduced
    unknown = np.full(reduced.region.n, np.inf)
    if (top := maximise(region, flat_cut(region.n), limits)).bound == -np.inf:
        return ChildBounds(free, -unknown, -unknown)
    request = Request(criterion, region, scaling, centre(region, top.z), limits)
    try:
        with blas_threads(region.n):
            found, probe = method.probe(request, probing)
    except (DomainError, np.linalg.LinAlgError):
        return ChildBounds(free, unknown, unknown)
    return _from_certificate(reduced, found, probe, limits)


def _from_certificate(
    reduced: Reduced, found: Certificate, probe: Probe | None, limits: Limits
) -> ChildBounds:
    """The lower, for each child, of its reduced-cost bound and its bound from the probe's cuts."""
    probes = [Probe(found.cut)] if probe is None else [probe, Probe(found.cut)]
    inside, outside = np.min([_probe_bounds(reduced.region, one, limits) for one in probes], axis=0)
    return ChildBounds(reduced.free, inside, outside, found)


def by_working_set(
    criterion: Criterion,
    region: Region,
    state: State,
    scaled: bool,
    limits: Limits,
    target: float,
    report: Report = lambda _: None,
) -> ChildBounds:
    """Bound the children of a large problem, by the reduced costs of its bound on a working set.

    Args:
        region: The feasible region on all of x, including the fixed ones.
        scaled: Whether to optimise the bound's scaling. If not, or if the working set grows large,
            the bound is solved unscaled.
        report: Is called with the best certificate so far, while the bound is being computed.
    """
    n = region.n
    free = (state == FREE).nonzero()[0]
    region = pinned(region, state)
    start = centre(region, maximise(region, flat_cut(n), limits).z)
    request = Request(criterion, region, "generalized", start, limits, report)
    found = working_set.solve_sparse(request, None if scaled else np.zeros(n), target)
    cut = restricted_cut(found.cut, state)
    return ChildBounds(
        free, *_probe_bounds(region.fix(state == 1, state == 0), Probe(cut), limits), found
    )


def _probe_bounds(region: Region, probe: Probe, limits: Limits) -> tuple[Array, Array]:
    """The bounds with each variable chosen, and with it left out, from the probe's cuts."""
    return child_bounds(region, probe, maximise(region, probe.cut, limits).multipliers)


class Fixer(NamedTuple):
    """Fixes variables in rounds, each of which bounds the children of every free variable.

    Attributes:
        methods: The bounds that a round uses, unless the problem needs a working set. With
            ``probing``, costlier *last-resort* bounds are tried when a round fixes nothing.
        scaling: The kind of scaling with which the bounds are optimised.
        probing: Whether to use sharper cuts for the children, as well as reduced costs.
        chosen: If the user chose a bound, it is used in place of all the others.
    """

    criterion: Criterion
    methods: Sequence[BoundMethod]
    scaling: str
    probing: bool
    limits: Limits
    chosen: ChosenBound | None = None

    def run(self, region: Region, state: State, target: float) -> tuple[State | None, int]:
        """Run rounds until one fixes nothing, no variable is free, or a limit is reached.

        Returns:
            The state and the number of rounds. The state is None if no subset exceeds the target.
        """
        rounds = 0
        before = None
        state = state.copy()
        last_resort_size = (
            CriterionParams.dense_order if self.probing and self.chosen is None else 0
        )
        while not (self.limits.expired or (state == before).all()):
            if (free_region := force(region, state)) is None or not free_region.n:
                return None if free_region is None else state, rounds
            rounds = rounds + 1
            before = state
            for children in self._children(region, free_region, state, target):
                if (fixed := children.fix(state, target)[0]) is None:
                    return None, rounds
                state = fixed
            if (state == before).all() and free_region.n <= last_resort_size and target > -np.inf:
                # The last-resort bounds are tried again only once the problem is a tenth smaller.
                last_resort_size = int(0.9 * free_region.n)
                if (fixed := self._last_resort(free_region, state, target)) is None:
                    return None, rounds
                state = fixed
        return state, rounds

    def _last_resort(self, free_region: Region, state: State, target: float) -> State | None:
        """Fix variables by the bounds that cost too much to try while the others still fix some.

        Returns the new state, or None if no subset exceeds the target.
        """
        free, criterion, region = reduce(self.criterion, free_region, state)
        start = centre(region, maximise(region, flat_cut(region.n), self.limits).z)
        rough = replace(self.limits, tol=1e-3)
        request = Request(criterion, region, self.scaling, start, rough)
        bounds = np.full((2, region.n), np.inf)
        for method in last_resorts(criterion):
            with suppress(DomainError, Overdue), np.errstate(all="ignore"):
                if method.pays(request):
                    bounds = np.fmin(bounds, method.children(request, target))
        return ChildBounds(free, bounds[1], bounds[0]).fix(state, target)[0]

    def _children(
        self, region: Region, free_region: Region, state: State, target: float
    ) -> Iterator[ChildBounds]:
        """Yield the children's bounds from each method of one round, until a limit is reached."""
        if self.chosen is not None:
            with suppress(Overdue, DomainError, np.linalg.LinAlgError):
                reduced = self.chosen.reduce(self.criterion, free_region, state)
                found, probe = self.chosen.probe(reduced, region, state, self.probing, self.limits)
                yield _from_certificate(reduced, found, probe, self.limits)
            return
        with suppress(Overdue):
            if is_large(self.criterion, free_region):
                scaled = self.probing or self.scaling in ("generalized", "double")
                yield by_working_set(self.criterion, region, state, scaled, self.limits, target)
                return
            reduced = reduce(self.criterion, free_region, state)
            for method in self.methods:
                yield by_dense_bound(method, reduced, self.scaling, self.probing, self.limits)
