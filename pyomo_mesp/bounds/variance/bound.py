"""The bound on a kriging variance from tables, as a bound method.

Each table lists lower bounds on the variance of one group of targets. Its entries, called *leaves*,
are partial choices among the nearby candidates. A Lagrangian dual combines the tables into a *cut*,
a linear function of the choices x that bounds the criterion (minus the variance) from above. Each
*round* adds leaves and improves the dual. ``tables.py`` and ``prices.py`` have the details. The
*candidates* are the variables that may be chosen. The *targets* are the variables that are to be
predicted.
"""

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
from pyomo_mesp.problem.criterion import FREE, CriterionParams
from pyomo_mesp.relaxations.base import Recipe
from pyomo_mesp.relaxations.natural import Natural
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.jit.loader import SEARCH_CODE

if TYPE_CHECKING:
    from pyomo_mesp.bounds.variance.prices import TableDual


class VarianceTableBoundParams:
    """The limits on the tables, and the treatment of fixed variables.

    Attributes:
        most_leaves: The most leaves in all the tables together.
        most_rounds: The default limit on the rounds.
        fixing_reward: A fixed variable is held at its value by a linear objective term, so that the
            cut stays valid for every subset. The term's coefficient is this times the total
            variance.
    """

    most_leaves = 500_000
    most_rounds = 60
    fixing_reward = 2.0


class TableBound(BoundMethod):
    """The bound from variance tables. It is costly, so it is tried after the smooth bounds."""

    name = "tables"
    general = True

    def pays(self, request: Request) -> bool:
        return request.region.n <= CriterionParams.dense_order and SEARCH_CODE.wanted(
            request.limits, np.inf
        )

    def certify(self, request: Request) -> Certificate:
        """Run rounds until the dual converges or a limit is reached, and return the best bound."""
        region = request.region
        limits = request.limits
        n = request.region.n
        cut = request.criterion.ceiling()
        top = maximise(region, cut, limits).bound
        best = Certificate(top, top, cut, request.start, np.zeros(n), False)
        with blas_threads(n), suppress(DomainError, np.linalg.LinAlgError):
            dual = _dual(request, reward_fixed=True)
            for _ in range(limits.iterations(VarianceTableBoundParams.most_rounds)):
                if limits.expired:
                    return best
                dual.advance(-np.inf, VarianceTableBoundParams.most_leaves // 2)
                if (found := maximise(region, dual.cut, limits)).bound < best.bound:
                    z = np.append(dual.x, (request.start if found.z is None else found.z)[n:])
                    best = replace(best, bound=found.bound, value=found.bound, cut=dual.cut, z=z)
                if dual.is_settled:
                    return replace(best, converged=True)
            return replace(best, converged=limits.max_iter is None)
        return best

    def children(self, request: Request, target: float) -> Array:
        """Upper bounds with each variable out (row 0) and in (row 1).

        ``target`` is the objective value that a subset must beat. No entry is below it, since
        subsets that cannot beat it are discarded along the way. All the entries are inf after a
        failure of the linear algebra.
        """
        with blas_threads(n := request.region.n), suppress(np.linalg.LinAlgError):
            dual = _dual(request, reward_fixed=False)
            for _ in range(VarianceTableBoundParams.most_rounds):
                dual.advance(target, VarianceTableBoundParams.most_leaves // 2)
                if dual.bound <= target:
                    return np.full((2, n), target)
                if dual.is_settled or request.limits.expired:
                    break
            found = np.maximum(dual.children(), target)
            found[0, dual.state == 1] = found[1, dual.state == 0] = target
            return found
        return np.full((2, n), np.inf)


def _dual(request: Request, reward_fixed: bool) -> "TableDual":
    """Build the tables and their dual for the request.

    The model's variables other than x are eliminated with the multipliers of a tangent of the
    smooth relaxation. If ``reward_fixed``, the objective rewards each fixed x for keeping its
    value.
    """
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
    reward = (
        -VarianceTableBoundParams.fixing_reward
        * criterion.floor().constant
        * (region.lower[:n] + region.upper[:n] - 1.0)
    )
    return TableDual(problem._replace(gain=problem.gain + reward * reward_fixed))
