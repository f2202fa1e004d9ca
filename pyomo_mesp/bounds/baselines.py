"""The spectral and NLP bounds, the older ones that others are compared with.

Both are convex in the log-scaling, but the best scaling tends to lie at a kink. BFGS can stall
there without knowing it, so only the saddle-point method may say that the scaling has converged.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.bounds.scaling.kinks import has_kinks
from pyomo_mesp.bounds.smooth import SmoothBound, optimise
from pyomo_mesp.problem.certificate import Certificate, Request, ScaledRelaxation
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.nlp import NLPRelaxation
from pyomo_mesp.relaxations.spectral import Spectral
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError

# The most Newton steps of the saddle-point method, unless the user sets a limit.
_STEPS = 250
# The same for the solves of BFGS, which creeps once it is at a kink.
_SOLVES = 100


class KinkedBound(SmoothBound):
    """A smooth function of x whose g-scaling has kinks."""

    def certify(self, request: Request) -> Certificate:
        part = self.relax(request.criterion, request.region, request.scaling)
        if part.scaling != "generalized" or not has_kinks(part.relaxation):
            return super().certify(request)
        if request.solver is None:
            found = _at_the_saddle(part, request)
        else:
            found = _by_resolving(part, request)
        if found.converged or request.limits.expired or request.limits.max_iter is not None:
            return found
        # The tuning has stalled, and may have done so above the unscaled bound.
        unscaled = part._replace(scaling="fixed", psi=np.zeros(len(part.psi)))
        try:
            return _lower(found, optimise([unscaled], replace(request, warm=None)))
        except DomainError:
            return found


class SpectralBound(KinkedBound):
    def __init__(self) -> None:
        super().__init__("spectral", Spectral)
        # A block's grey box must equal the entropy at every subset, and this bound does not.
        self.greybox = "linx"


class NLPBound(KinkedBound):
    counts = False

    def __init__(self, name: str, complement: bool = False) -> None:
        super().__init__(name, NLPRelaxation, complement)

    def relax(
        self, criterion: Criterion, region: Region, scaling: str | Array, alone: bool = True
    ) -> ScaledRelaxation:
        """Keep the requested scaling, which tightens this bound even with no side constraints."""
        return super().relax(criterion, region, scaling, alone=False)


def _at_the_saddle(part: ScaledRelaxation, request: Request) -> Certificate:
    """The saddle-point method alone: an iteration limit keeps ``optimise`` from trying BFGS."""
    limits = replace(request.limits, max_iter=request.limits.iterations(_STEPS))
    return optimise([part], replace(request, limits=limits, solver=None))


def _by_resolving(part: ScaledRelaxation, request: Request) -> Certificate:
    """BFGS around the chosen solver, and then the saddle-point method from where that stops."""
    limits = replace(request.limits, max_iter=request.limits.iterations(_SOLVES))
    found = replace(optimise([part], replace(request, limits=limits)), converged=False)
    if request.limits.expired:
        return found
    try:
        return _lower(_at_the_saddle(part, replace(request, warm=found)), found)
    except DomainError:
        return found


def _lower(tuned: Certificate, other: Certificate) -> Certificate:
    """The certificate with the smaller bound, marked as converged only if ``tuned`` is."""
    return replace(other, converged=tuned.converged) if other.bound < tuned.bound else tuned
