"""Fixing variables: bound their children, fix what the incumbent rules out, and go round again."""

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
from pyomo_mesp.problem.certificate import BoundMethod, Certificate, Report, Request
from pyomo_mesp.problem.criterion import DENSE_ORDER, FREE, Criterion, State
from pyomo_mesp.problem.reduction import Reduced, pinned, reduce, restricted_cut
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Probe
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import DomainError, Overdue
from pyomo_mesp.support.limits import Limits


class Children(NamedTuple):
    """Bounds with each free variable in, and with it out, and the certificate behind them."""

    free: Indices
    inside: Array
    outside: Array
    certificate: Certificate | None = None

    def fix(self, state: State, target: float) -> tuple[State | None, float]:
        """The state in which no child is at or below the target, and the highest bound lost.

        It is None if some variable can be neither in nor out.
        """
        state = state.copy()
        alive = True
        lost = -np.inf
        for bounds, value in ((self.inside, 0), (self.outside, 1)):
            if (ruled := bounds <= target).any():
                lost = max(lost, float(bounds[ruled].max()))
                alive &= not (state[self.free[ruled]] == 1 - value).any()
                state[self.free[ruled]] = value
        return state if alive else None, lost


def is_large(criterion: Criterion, left: Region) -> bool:
    """Whether a dense step would take too long, and a working set would not."""
    return (
        BoundAdvice.of(criterion).pricer is not None
        and left.n > DENSE_ORDER
        and working_set.pays(left.n, left.s)
    )


def densely(
    method: BoundMethod, reduced: Reduced, scaling: str, deep: bool, limits: Limits
) -> Children:
    """The children under one bound: by its reduced costs and, if ``deep``, by its probing."""
    free, criterion, region = reduced
    unknown = np.full(reduced.region.n, np.inf)
    if (top := maximise(region, flat_cut(region.n), limits)).bound == -np.inf:
        return Children(free, -unknown, -unknown)
    request = Request(criterion, region, scaling, centre(region, top.z), limits)
    try:
        with blas_threads(region.n):
            found, probe = method.probe(request, deep)
    except (DomainError, np.linalg.LinAlgError):
        return Children(free, unknown, unknown)
    return _children(reduced, found, probe, limits)


def _children(
    reduced: Reduced, found: Certificate, probe: Probe | None, limits: Limits
) -> Children:
    probes = [Probe(found.cut)] if probe is None else [probe, Probe(found.cut)]
    inside, outside = np.min([_bounds(reduced.region, one, limits) for one in probes], axis=0)
    return Children(reduced.free, inside, outside, found)


def sparsely(
    criterion: Criterion,
    region: Region,
    state: State,
    scaled: bool,
    limits: Limits,
    target: float,
    report: Report = lambda _: None,
) -> Children:
    """The children of a large problem, by the reduced costs of its bound on a working set."""
    n = region.n
    free = (state == FREE).nonzero()[0]
    region = pinned(region, state)
    start = centre(region, maximise(region, flat_cut(n), limits).z)
    request = Request(criterion, region, "generalized", start, limits, report)
    found = working_set.solve_sparse(request, None if scaled else np.zeros(n), target)
    cut = restricted_cut(found.cut, state)
    return Children(free, *_bounds(region.fix(state == 1, state == 0), Probe(cut), limits), found)


def _bounds(region: Region, probe: Probe, limits: Limits) -> tuple[Array, Array]:
    return child_bounds(region, probe, maximise(region, probe.cut, limits).multipliers)


class Fixer(NamedTuple):
    """Fixes by these ``methods`` and the dearer ones after them, or by a ``chosen`` bound alone."""

    criterion: Criterion
    methods: Sequence[BoundMethod]
    scaling: str
    deep: bool
    limits: Limits
    chosen: ChosenBound | None = None

    def run(self, region: Region, state: State, target: float) -> tuple[State | None, int]:
        """The state once nothing moves, or None if no subset exceeds the target; and the rounds."""
        rounds = 0
        before = None
        state = state.copy()
        most = DENSE_ORDER if self.deep and self.chosen is None else 0
        while not (self.limits.expired or (state == before).all()):
            if (left := force(region, state)) is None or not left.n:
                return None if left is None else state, rounds
            rounds = rounds + 1
            before = state
            for children in self._children(region, left, state, target):
                if (fixed := children.fix(state, target)[0]) is None:
                    return None, rounds
                state = fixed
            if (state == before).all() and left.n <= most and target > -np.inf:
                # It is worth another try only on a problem that is smaller by a tenth.
                most = int(0.9 * left.n)
                if (fixed := self._last_resort(left, state, target)) is None:
                    return None, rounds
                state = fixed
        return state, rounds

    def _last_resort(self, left: Region, state: State, target: float) -> State | None:
        """By the bounds that are too dear to try while the others still fix something."""
        free, criterion, region = reduce(self.criterion, left, state)
        start = centre(region, maximise(region, flat_cut(region.n), self.limits).z)
        rough = replace(self.limits, tol=1e-3)
        request = Request(criterion, region, self.scaling, start, rough)
        bounds = np.full((2, region.n), np.inf)
        for method in last_resorts(criterion):
            with suppress(DomainError, Overdue), np.errstate(all="ignore"):
                if method.pays(request):
                    bounds = np.fmin(bounds, method.children(request, target))
        return Children(free, bounds[1], bounds[0]).fix(state, target)[0]

    def _children(
        self, region: Region, left: Region, state: State, target: float
    ) -> Iterator[Children]:
        if self.chosen is not None:
            with suppress(Overdue, DomainError, np.linalg.LinAlgError):
                reduced = self.chosen.reduce(self.criterion, left, state)
                found, probe = self.chosen.probe(reduced, region, state, self.deep, self.limits)
                yield _children(reduced, found, probe, self.limits)
            return
        with suppress(Overdue):
            if is_large(self.criterion, left):
                scaled = self.deep or self.scaling in ("generalized", "double")
                yield sparsely(self.criterion, region, state, scaled, self.limits, target)
                return
            reduced = reduce(self.criterion, left, state)
            for method in self.methods:
                yield densely(method, reduced, self.scaling, self.deep, self.limits)
