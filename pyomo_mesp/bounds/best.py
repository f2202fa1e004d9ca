"""The bound named "best", which combines the bounds that are worth their time on the problem.

A *mix* is a convex combination of bounds, its *parts*, with the weights that make it lowest. The
*competitors* are the bounds that ``registry.py`` lists as worth trying on the criterion. A
*certificate* is a bound with its proof.
"""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pyomo_mesp.bounds import registry
from pyomo_mesp.bounds.mix import Mix, MixParams, with_named_reports
from pyomo_mesp.bounds.smooth import SmoothBound, better
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
)
from pyomo_mesp.problem.certificate import SCALINGS, BoundMethod, Certificate, Request
from pyomo_mesp.problem.criterion import Criterion, CriterionParams


class BestBoundParams:
    """The accuracy of the first pass.

    Attributes:
        rough_tolerance: The tolerance of the first solve of the mix. It is fine enough for the
            weights to show which parts matter.
    """

    rough_tolerance = 3e-4


class BestBound(BoundMethod):
    """Mixes the competitors roughly, and then solves accurately with those that have weight."""

    name = "best"
    scalings = SCALINGS
    general = True
    configure = registry.DDFACT.configure

    def check_size(self, criterion: Criterion, s: int, solver: Any) -> None:
        registry.METHODS[BoundAdvice.of(criterion).rough_bound].check_size(criterion, s, solver)

    def certify(self, request: Request) -> Certificate:
        """Mix the smooth competitors, and then try any costlier bound that promises to be lower.

        A problem that is too large for dense matrices gets a single bound, which the criterion
        names.
        """
        n = request.region.n
        s = request.region.s
        if request.scaling == "generalized":
            request = replace(request, scaling="double")
        if n > CriterionParams.dense_order:
            name = (
                BoundAdvice.of(request.criterion).rough_bound
                if 2 * s <= n
                else BoundAdvice.of(request.criterion).default_bound
            )
            return _alone(registry.METHODS[name], request)
        methods = registry.competitors(request.criterion, n)
        request = replace(request, warm=None)
        smooth_methods = [method for method in methods if isinstance(method, SmoothBound)]
        found = (
            _mixed(Mix(smooth_methods), request)
            if smooth_methods[1:]
            else _alone(smooth_methods[0], request)
        )
        for method in registry.last_resorts(request.criterion):
            wanted = method in methods or method.pays(replace(request, start=found.z))
            if wanted and method not in smooth_methods and not request.limits.expired:
                other = _alone(method, replace(request, solver=None))
                found = other if other.bound < found.bound - request.limits.tol else found
        return found


def _alone(method: BoundMethod, request: Request) -> Certificate:
    """Compute one method's certificate, and label it and its reports with the method's names."""
    return replace(
        method.certify(with_named_reports(request, method.names)), names=tuple(method.names)
    )


def _mixed(whole: Mix, request: Request) -> Certificate:
    """Solve the whole mix roughly, and then accurately without its parts of negligible weight.

    If dropping those parts makes the bound worse, the whole mix is solved accurately too. The rough
    solve is the only one if it is as accurate as the request asks, or if time runs out.
    """
    loose = replace(request.limits, tol=max(request.limits.tol, BestBoundParams.rough_tolerance))
    rough = whole.jointly(replace(request, limits=loose))
    if request.limits.expired or loose == request.limits:
        return replace(rough, names=tuple(whole.names))
    kept = Mix(list(compress(whole.methods, np.array(rough.weights) > MixParams.negligible_weight)))
    found = kept.jointly(request) if kept.methods[1:] else _alone(kept.methods[0], request)
    if rough.bound < found.bound:
        kept = whole
        found = better(rough, whole.jointly(request))
    return replace(found, names=tuple(kept.names))
