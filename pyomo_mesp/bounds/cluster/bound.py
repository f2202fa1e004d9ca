"""The cluster bound as a certified cut, with no incumbent to drop entries by."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.constraints.residual import residual
from pyomo_mesp.problem.certificate import BoundMethod, Certificate, Request
from pyomo_mesp.problem.criterion import DENSE_ORDER, Criterion
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import DomainError, InvalidInputError
from pyomo_mesp.support.jit.loader import SEARCH_CODE
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS

if TYPE_CHECKING:
    from pyomo_mesp.bounds.cluster.growth import Growth

# It holds about ten matrices of twice this order.
MAX_ORDER = 2000
# The entries of the average table at which it stops. Each doubling beyond gains a few percent.
_ENTRIES = 1500
# Small tables are full sooner than their frame is tuned.
_LEAST_ROUNDS = 8
_ROUNDS = 30
# Below this order, or this sum of x (1 - x), a proof takes less time than loading the kernels.
_WORTHWHILE = 40
_FRACTIONAL = 1.0
# Once it has fixed this share of the variables, tables on the rest do better.
_THINNED = 0.7
# A round that leaves this share of the gap is the last.
_STALLED = 0.97
# What holds a fixed variable at its value. The cut still speaks of every subset.
_PULL = 10.0


class ClusterBound(BoundMethod):
    """It starts from the certificate of ``linx``, and is never above it."""

    name = "cluster"
    scalings = ("generalized", "double")
    general = True

    def __init__(self, linx: BoundMethod) -> None:
        self.linx = linx

    def check_size(self, criterion: Criterion, s: int, solver: object) -> None:
        if (n := criterion.n) > MAX_ORDER:
            raise InvalidInputError(
                f"The cluster bound is limited to n = {MAX_ORDER:,}, but n = {n:,}. Use "
                "relaxation='ddfact'."
            )

    def pays(self, request: Request) -> bool:
        n = request.region.n
        x = request.start[: request.region.n]
        suited = request.scaling in self.scalings and _WORTHWHILE <= n <= DENSE_ORDER
        loose = float(x @ (1.0 - x)) > _FRACTIONAL
        return suited and loose and SEARCH_CODE.wanted(request.limits, np.inf)

    def certify(self, request: Request) -> Certificate:
        region = request.region
        limits = request.limits
        n = request.region.n
        start = self._start(request)
        best = replace(start, psi=np.zeros(n), converged=start.bound == -np.inf)
        if start.bound == -np.inf or limits.expired:
            return best
        problem = _problem(request, start)
        gain = problem.gain + _PULL * (region.lower[:n] + region.upper[:n] - 1.0)
        with blas_threads(n), suppress(DomainError):
            growth = _growth(problem._replace(gain=gain, offset=0.0), start, limits)
            for done in range(limits.iterations(_ROUNDS)):
                if limits.expired:
                    break
                # The gap is not known, so the temperature falls with the rounds.
                growth.advance(0.02 * n * 0.75**done, limits)
                own = growth.cut()
                rounding = 4 * EPS * float(np.abs(gain).sum() + np.abs(own.slope).sum())
                cut = Cut(own.constant + rounding, own.slope - gain)
                if (top := maximise(region, cut, limits)).bound < best.bound:
                    z = np.append(growth.x, (start.z if top.z is None else top.z)[n:])
                    best = replace(best, bound=top.bound, value=top.bound, cut=cut, z=z)
                request.report(best)
                if done >= _LEAST_ROUNDS and (growth.exhausted or growth.entries > _ENTRIES * n):
                    return replace(best, converged=not limits.expired)
        return best

    def children(self, request: Request, target: float) -> Array:
        limits = request.limits
        n = request.region.n
        start = self._start(request)
        found = np.full((2, n), start.bound)
        if start.bound <= target or limits.expired:
            return found
        with blas_threads(n), suppress(DomainError):
            growth = _growth(_problem(request, start), start, limits)
            for done in range(_ROUNDS):
                gap = growth.bound - target
                if limits.expired or gap <= 0 or growth.entries > _ENTRIES * n:
                    break
                growth.advance(gap, limits, target)
                found = np.fmin(found, growth.children)
                stalled = done >= _LEAST_ROUNDS and growth.bound - target > _STALLED * gap
                if stalled or (found <= target).any(axis=0).mean() > _THINNED:
                    break
        return found

    def _start(self, request: Request) -> Certificate:
        def report(found: Certificate) -> None:
            request.report(replace(found, psi=np.zeros(request.region.n)))

        return self.linx.certify(
            replace(request, scaling="double", report=report, solver=None, warm=None)
        )


def _problem(request: Request, start: Certificate) -> Residual:
    multipliers = maximise(request.region, start.cut, request.limits).multipliers
    return residual(request.criterion, request.region, multipliers)


def _growth(problem: Residual, start: Certificate, limits: Limits) -> "Growth":
    SEARCH_CODE.wait(limits)
    from pyomo_mesp.bounds.cluster.growth import Growth

    return Growth(problem, start)
