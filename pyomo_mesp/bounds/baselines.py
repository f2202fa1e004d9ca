"""The spectral and NLP bounds, two older bounds that serve as baselines for comparison.

psi is the logarithm of the *scaling*, a vector of parameters of the relaxation. Every scaling gives
a valid bound, so it is tuned to make the bound low. Both bounds are convex in psi, but the best psi
tends to lie at a *kink*, where the bound is not differentiable.

There are two ways to tune psi. The *saddle-point method* moves psi and the relaxed choices x
together, in one Newton iteration. *Re-solving* runs BFGS on psi, and solves for x at each step.
BFGS can stall at a kink without detecting it, so only the saddle-point method may report that the
scaling has converged.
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


class KinkedBoundParams:
    """The iteration limits that apply unless the user sets one.

    Attributes:
        saddle_steps: The most Newton steps of the saddle-point method.
        bfgs_solves: The most solves for BFGS, which makes very slow progress once it is at a kink.
    """

    saddle_steps = 250
    bfgs_solves = 100


class KinkedBound(SmoothBound):
    """A bound that is smooth in x, but has kinks when each entry of psi is tuned separately."""

    def certify(self, request: Request) -> Certificate:
        """Tune the scaling, and return the best certificate (a bound with its proof).

        If tuning the entries separately does not converge, the unscaled bound is tried too, unless
        the time has run out or the request sets an iteration limit.
        """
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
            return _lower_certificate(found, optimise([unscaled], replace(request, warm=None)))
        except DomainError:
            return found


class SpectralBound(KinkedBound):
    """The sum of the logarithms of the s largest eigenvalues, for subsets of size s."""

    def __init__(self) -> None:
        super().__init__("spectral", Spectral)
        # A grey box (the function that a Pyomo block shows to a solver) must equal the entropy at
        # every subset. This bound may lie above it, so a block uses the linx bound instead.
        self.greybox = "linx"


class NLPBound(KinkedBound):
    """The NLP bound of Anstreicher, Fampa, Lee and Williams.

    With ``complement``, it is applied to the inverse covariance and the variables left out.
    """

    counts = False

    def __init__(self, name: str, complement: bool = False) -> None:
        super().__init__(name, NLPRelaxation, complement)

    def relax(
        self, criterion: Criterion, region: Region, scaling: str | Array, alone: bool = True
    ) -> ScaledRelaxation:
        """Keep the requested scaling, which tightens this bound even with no side constraints."""
        return super().relax(criterion, region, scaling, alone=False)


def _at_the_saddle(part: ScaledRelaxation, request: Request) -> Certificate:
    """Tune the scaling by the saddle-point method alone.

    Setting an iteration limit keeps ``optimise`` from falling back on BFGS.
    """
    limits = replace(
        request.limits, max_iter=request.limits.iterations(KinkedBoundParams.saddle_steps)
    )
    return optimise([part], replace(request, limits=limits, solver=None))


def _by_resolving(part: ScaledRelaxation, request: Request) -> Certificate:
    """Tune by BFGS with the user's solver, and then by the saddle-point method from there."""
    limits = replace(
        request.limits, max_iter=request.limits.iterations(KinkedBoundParams.bfgs_solves)
    )
    found = replace(optimise([part], replace(request, limits=limits)), converged=False)
    if request.limits.expired:
        return found
    try:
        return _lower_certificate(_at_the_saddle(part, replace(request, warm=found)), found)
    except DomainError:
        return found


def _lower_certificate(tuned: Certificate, other: Certificate) -> Certificate:
    """The certificate with the smaller bound, marked as converged only if ``tuned`` is."""
    return replace(other, converged=tuned.converged) if other.bound < tuned.bound else tuned
