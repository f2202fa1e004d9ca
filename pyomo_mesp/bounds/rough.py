"""A quick bound on the whole problem, which also gives a point to round and the rows that matter.

The *master* is the presolved problem, and a *row* is one of its linear constraints. A *certificate*
holds a bound, its proof and the relaxed solution.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_mesp.bounds import cutting_planes, registry
from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
)
from pyomo_mesp.problem.certificate import BoundMethod, Certificate, Report, Request
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits


class RoughBoundParams:
    """The limit on the work for a rough bound.

    Attributes:
        most_rounds: The most rounds of solving and adding violated rows.
    """

    most_rounds = 25


@np.errstate(all="ignore")
def rough_bound(
    master: Master, ceiling: float, limits: Limits, report: Report = lambda _: None
) -> tuple[Certificate | None, Indices]:
    """Solve the criterion's cheap relaxation roughly, adding rows as they are violated.

    ``ceiling`` is a known upper bound on the objective. Returns a pair. The first is the
    certificate, or None if the problem is infeasible. The second is the numbers of the rows to
    keep: those that the master always includes, and those that are nearly tight at the solution.
    """

    def solve(region: Region, start: Array, report_progress: Report) -> Certificate:
        criterion = master.instance.criterion
        method = registry.METHODS[BoundAdvice.of(criterion).rough_bound]
        return rough_certificate(
            method, Request(criterion, region, "double", start, loose, report_progress)
        )

    loose = replace(limits, tol=1e-3 if master.nonlinear or master.lazy else 0.05)
    found, rows = cutting_planes.enforce(
        master, ceiling, solve, loose, report, RoughBoundParams.most_rounds
    )
    return found, rows if found is None else cutting_planes.near(master, rows, found.z)


def rough_certificate(method: BoundMethod, request: Request) -> Certificate:
    """The method's rough certificate.

    If the method fails numerically, the certificate comes from the criterion's simplest linear
    bound, ``criterion.ceiling()``.
    """
    with suppress(DomainError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        if not np.isnan((found := method.rough(request)).bound):
            return found
    cut = request.criterion.ceiling()
    bound = maximise(request.region, cut, request.limits).bound
    psi = np.zeros(request.region.n)
    return Certificate(bound, -np.inf, cut, request.start, psi, False, (1.0,))
