"""The tables as a certified cut, and as bounds on each variable's two children."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.constraints.residual import residual
from pyomo_mesp.problem.capabilities import (
    Conditioning,
)
from pyomo_mesp.problem.certificate import BoundMethod, Certificate, Request
from pyomo_mesp.problem.criterion import DENSE_ORDER, FREE
from pyomo_mesp.relaxations.base import Recipe
from pyomo_mesp.relaxations.natural import Natural
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.jit.loader import SEARCH_CODE

if TYPE_CHECKING:
    from pyomo_mesp.bounds.variance.prices import TableDual

# The most leaves, and the most rounds.
_LEAVES = 500_000
_ROUNDS = 60
# What holds a fixed variable at its value, as a share of all that there is to explain.
_PULL = 2.0


class TableBound(BoundMethod):
    name = "tables"
    general = True

    def pays(self, request: Request) -> bool:
        return request.region.n <= DENSE_ORDER and SEARCH_CODE.wanted(request.limits, np.inf)

    def certify(self, request: Request) -> Certificate:
        region = request.region
        limits = request.limits
        n = request.region.n
        cut = request.criterion.ceiling()
        top = maximise(region, cut, limits).bound
        best = Certificate(top, top, cut, request.start, np.zeros(n), False)
        with blas_threads(n), suppress(DomainError, np.linalg.LinAlgError):
            dual = _dual(request, pulled=True)
            for _ in range(limits.iterations(_ROUNDS)):
                if limits.expired:
                    return best
                dual.advance(-np.inf, _LEAVES // 2)
                if (found := maximise(region, dual.cut, limits)).bound < best.bound:
                    z = np.append(dual.x, (request.start if found.z is None else found.z)[n:])
                    best = replace(best, bound=found.bound, value=found.bound, cut=dual.cut, z=z)
                if dual.is_settled:
                    return replace(best, converged=True)
            return replace(best, converged=limits.max_iter is None)
        return best

    def children(self, request: Request, target: float) -> Array:
        with blas_threads(n := request.region.n), suppress(np.linalg.LinAlgError):
            dual = _dual(request, pulled=False)
            for _ in range(_ROUNDS):
                dual.advance(target, _LEAVES // 2)
                if dual.bound <= target:
                    return np.full((2, n), target)
                if dual.is_settled or request.limits.expired:
                    break
            found = np.maximum(dual.children(), target)
            found[0, dual.state == 1] = found[1, dual.state == 0] = target
            return found
        return np.full((2, n), np.inf)


def _dual(request: Request, pulled: bool) -> "TableDual":
    """Other variables are priced as the smooth bound prices them."""
    from pyomo_mesp.bounds.variance.prices import TableDual

    region = request.region
    n = request.region.n
    criterion = Conditioning.of(request.criterion).given(np.full(n, FREE, np.int8))[0]
    multipliers = np.zeros(region.rows)
    if region.extras:
        smooth = criterion.relaxation(Recipe("natural", Natural), region.s)
        cut = smooth.at(request.start[:n], np.zeros(n)).cut()
        multipliers = maximise(region, cut, request.limits).multipliers
    if not np.isfinite((problem := residual(criterion, region, multipliers)).offset):
        raise DomainError("the other variables are not bounded at these multipliers")
    pull = -_PULL * criterion.floor().constant * (region.lower[:n] + region.upper[:n] - 1.0)
    return TableDual(problem._replace(gain=problem.gain + pull * pulled))
