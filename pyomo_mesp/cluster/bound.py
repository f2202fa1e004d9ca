"""The cluster bound as a certified cut, with no incumbent to drop entries by."""

from copy import copy
from dataclasses import replace

import numpy as np

from pyomo_mesp.compiled import KERNELS
from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.constraints.residual import residual
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.problem.covariance import EPS
from pyomo_mesp.relaxations.protocol import DENSE_ORDER, BoundMethod, Certificate, Request
from pyomo_mesp.results import Cut
from pyomo_mesp.runtime import blas_threads

# It holds about ten matrices of twice this order.
MAX_ORDER = 2000
# The entries of the average table at which it stops. Each doubling beyond gains a few percent.
_ENTRIES = 2**11
# Below this order, a proof takes less time than loading the kernels.
_WORTHWHILE = 40
# What holds a fixed variable at its value. The cut still speaks of every subset.
_PULL = 10.0


class ClusterBound(BoundMethod):
    """It starts from the certificate of ``linx``, and is never above it."""

    name, scalings = "cluster", ("generalized", "double")

    def __init__(self, linx: BoundMethod) -> None:
        self.linx = linx

    def check_size(self, n: int, s: int, solver: object) -> None:
        if n > MAX_ORDER:
            raise InvalidInputError(
                f"The cluster bound is limited to n = {MAX_ORDER:,}, but n = {n:,}. Use "
                "relaxation='ddfact'."
            )

    def pays(self, request: Request) -> bool:
        suited = request.scaling in self.scalings and _WORTHWHILE <= request.region.n <= DENSE_ORDER
        return suited and request.limits.remaining > 1.0 and KERNELS.poll()

    def certify(self, request: Request) -> Certificate:
        region, limits, n = request.region, request.limits, request.region.n
        self.check_size(n, region.s, None)

        def report(found: Certificate) -> None:
            request.report(replace(found, psi=np.zeros(n)))

        start = self.linx.certify(
            replace(request, scaling="double", report=report, solver=None, warm=None)
        )
        best = replace(start, psi=np.zeros(n), converged=False)
        if start.bound == -np.inf or limits.expired:
            return best
        KERNELS.wait(limits)
        from pyomo_mesp.cluster.growth import MOST_ENTRIES, Growth

        multipliers = maximise(region, start.cut, limits).multipliers
        problem = residual(request.covariance.dominant(), region, multipliers)
        gain = problem.gain + _PULL * (region.lower[:n] + region.upper[:n] - 1.0)
        with blas_threads(n):
            growth = Growth(problem._replace(gain=gain, offset=0.0), start)
            for done in range(limits.iterations(30)):
                if limits.expired:
                    return best
                # The gap is not known, so the temperature falls by the clock.
                growth.advance(0.02 * n * 0.75**done, limits)
                tight = copy(growth.tables)
                tight.values = tight.values.copy()
                tight.tighten(8)
                own = tight.cut()
                rounding = 4 * EPS * float(np.abs(gain).sum() + np.abs(own.slope).sum())
                cut = Cut(own.constant + rounding, own.slope[np.argsort(growth.order)] - gain)
                if (top := maximise(region, cut, limits)).bound < best.bound:
                    z = np.append(growth.x, (start.z if top.z is None else top.z)[n:])
                    best = replace(best, bound=top.bound, value=top.bound, cut=cut, z=z)
                request.report(best)
                if (growth.exhausted and done > 8) or len(tight) > min(
                    _ENTRIES * n, MOST_ENTRIES
                ) * 0.7:
                    return replace(best, converged=not limits.expired)
        return best
