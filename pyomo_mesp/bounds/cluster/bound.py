"""The cluster bound as a bound method, for use outside the search.

x marks which s of the n candidates are chosen. The cluster bound tightens Anstreicher's linx bound.
It has a *table* for each variable, with an *entry* for each setting of that variable and its
neighbours. Each *round* about doubles the entries and tunes the *frame*, the matrix from which they
are computed. The tables give a *cut*, a linear function of x that bounds the criterion from above.
A *certificate* holds a cut and its bound. The *incumbent* is the best feasible subset found so far.
"""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.constraints.residual import residual
from pyomo_mesp.problem.certificate import BoundMethod, Certificate, Request
from pyomo_mesp.problem.criterion import Criterion, CriterionParams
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


class ClusterBoundParams:
    """When the cluster bound is used, and when its rounds stop.

    Attributes:
        most_variables: The largest n. The bound holds about ten matrices of order 2 n.
        entries_per_table: The rounds stop once the average table has more entries than this. Each
            further doubling gains only a few percent.
        least_rounds: ``certify`` runs more than this many rounds, and ``children`` does not test
            for a stall before then. Small tables are full before their frame is tuned.
        most_rounds: The default limit on the rounds.
        least_variables: Below this n, a proof of optimality takes less time than loading the
            compiled code, so the bound is not tried unless it is asked for.
        least_fractionality: The same holds if the sum of x (1 - x) at the request's start is at
            most this. That start is a relaxed solution, or a uniform x if the bound is wanted for
            fixing variables.
        fixed_share: ``children`` stops once over this share of the variables can be fixed, since
            new tables on the rest would do better.
        stalled_share: ``children`` also stops after a round that leaves more than this share of the
            gap.
        fixing_reward: A fixed variable is held at its value by a linear objective term of this
            size, so that the cut stays valid for every subset.
    """

    most_variables = 2000
    entries_per_table = 1500
    least_rounds = 8
    most_rounds = 30
    least_variables = 40
    least_fractionality = 1.0
    fixed_share = 0.7
    stalled_share = 0.97
    fixing_reward = 10.0


class ClusterBound(BoundMethod):
    """The cluster bound. It starts from the certificate of ``linx``, and is never above that."""

    name = "cluster"
    scalings = ("generalized", "double")
    general = True

    def __init__(self, linx: BoundMethod) -> None:
        self.linx = linx

    def check_size(self, criterion: Criterion, s: int, solver: object) -> None:
        if (n := criterion.n) > ClusterBoundParams.most_variables:
            raise InvalidInputError(
                f"The cluster bound is limited to n = {ClusterBoundParams.most_variables:,}, but "
                f"n = {n:,}. Use relaxation='ddfact'."
            )

    def pays(self, request: Request) -> bool:
        n = request.region.n
        x = request.start[: request.region.n]
        suited = (
            request.scaling in self.scalings
            and ClusterBoundParams.least_variables <= n <= CriterionParams.dense_order
        )
        loose = float(x @ (1.0 - x)) > ClusterBoundParams.least_fractionality
        return suited and loose and SEARCH_CODE.wanted(request.limits, np.inf)

    def certify(self, request: Request) -> Certificate:
        """Grow the tables, and return the best certificate.

        No entries are dropped, since there is no incumbent to compare them with.
        """
        region = request.region
        limits = request.limits
        n = request.region.n
        start = self._linx_certificate(request)
        best = replace(start, psi=np.zeros(n), converged=start.bound == -np.inf)
        if start.bound == -np.inf or limits.expired:
            return best
        problem = _problem_on_x(request, start)
        gain = problem.gain + ClusterBoundParams.fixing_reward * (
            region.lower[:n] + region.upper[:n] - 1.0
        )
        with blas_threads(n), suppress(DomainError):
            growth = _first_tables(problem._replace(gain=gain, offset=0.0), start, limits)
            for done in range(limits.iterations(ClusterBoundParams.most_rounds)):
                if limits.expired:
                    break
                # The gap is not known, so the temperature falls with the rounds.
                growth.advance(0.02 * n * 0.75**done, limits)
                table_cut = growth.cut()
                rounding = 4 * EPS * float(np.abs(gain).sum() + np.abs(table_cut.slope).sum())
                cut = Cut(table_cut.constant + rounding, table_cut.slope - gain)
                if (top := maximise(region, cut, limits)).bound < best.bound:
                    z = np.append(growth.x, (start.z if top.z is None else top.z)[n:])
                    best = replace(best, bound=top.bound, value=top.bound, cut=cut, z=z)
                request.report(best)
                if done >= ClusterBoundParams.least_rounds and (
                    growth.exhausted or growth.entries > ClusterBoundParams.entries_per_table * n
                ):
                    return replace(best, converged=not limits.expired)
        return best

    def children(self, request: Request, target: float) -> Array:
        """Upper bounds with each variable out (row 0) and in (row 1).

        They hold for the subsets whose value is above ``target``.
        """
        limits = request.limits
        n = request.region.n
        start = self._linx_certificate(request)
        found = np.full((2, n), start.bound)
        if start.bound <= target or limits.expired:
            return found
        with blas_threads(n), suppress(DomainError):
            growth = _first_tables(_problem_on_x(request, start), start, limits)
            for done in range(ClusterBoundParams.most_rounds):
                gap = growth.bound - target
                if (
                    limits.expired
                    or gap <= 0
                    or growth.entries > ClusterBoundParams.entries_per_table * n
                ):
                    break
                growth.advance(gap, limits, target)
                found = np.fmin(found, growth.children)
                stalled = (
                    done >= ClusterBoundParams.least_rounds
                    and growth.bound - target > ClusterBoundParams.stalled_share * gap
                )
                if stalled or (found <= target).any(axis=0).mean() > ClusterBoundParams.fixed_share:
                    break
        return found

    def _linx_certificate(self, request: Request) -> Certificate:
        """Compute the linx bound with double scaling, from which the tables start."""

        def report(found: Certificate) -> None:
            request.report(replace(found, psi=np.zeros(request.region.n)))

        return self.linx.certify(
            replace(request, scaling="double", report=report, solver=None, warm=None)
        )


def _problem_on_x(request: Request, start: Certificate) -> Residual:
    """The request's problem on x alone.

    The model's other variables are eliminated with the multipliers that go with the cut of
    ``start``.
    """
    multipliers = maximise(request.region, start.cut, request.limits).multipliers
    return residual(request.criterion, request.region, multipliers)


def _first_tables(problem: Residual, start: Certificate, limits: Limits) -> "Growth":
    """Wait for the compiled code to load, and then build the initial tables."""
    SEARCH_CODE.wait(limits)
    from pyomo_mesp.bounds.cluster.growth import Growth

    return Growth(problem, start)
