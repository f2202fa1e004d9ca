"""A quick bound at the root, which shows the rows that matter and a point to round."""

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

_ROUNDS = 25


@np.errstate(all="ignore")
def rough_bound(
    master: Master, ceiling: float, limits: Limits, report: Report = lambda _: None
) -> tuple[Certificate | None, Indices]:
    """A rough bound with the rows that it violates, and which of them matter at its solution."""

    def solve(region: Region, start: Array, tell: Report) -> Certificate:
        criterion = master.instance.criterion
        method = registry.METHODS[BoundAdvice.of(criterion).rough_bound]
        return roughly(method, Request(criterion, region, "double", start, loose, tell))

    loose = replace(limits, tol=1e-3 if master.nonlinear or master.lazy else 0.05)
    found, rows = cutting_planes.enforce(master, ceiling, solve, loose, report, _ROUNDS)
    return found, rows if found is None else cutting_planes.near(master, rows, found.z)


def roughly(method: BoundMethod, request: Request) -> Certificate:
    """The method's rough certificate, or the criterion's ceiling if its arithmetic breaks down."""
    with suppress(DomainError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        if not np.isnan((found := method.rough(request)).bound):
            return found
    cut = request.criterion.ceiling()
    bound = maximise(request.region, cut, request.limits).bound
    psi = np.zeros(request.region.n)
    return Certificate(bound, -np.inf, cut, request.start, psi, False, (1.0,))
