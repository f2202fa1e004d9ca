"""The bound named "best": a mix of whichever bounds are worth their time."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pyomo_mesp.bounds import registry
from pyomo_mesp.bounds.mix import NEGLIGIBLE, Mix, naming
from pyomo_mesp.bounds.smooth import SmoothBound, better
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
)
from pyomo_mesp.problem.certificate import SCALINGS, BoundMethod, Certificate, Request
from pyomo_mesp.problem.criterion import DENSE_ORDER, Criterion

# The tolerance at which the weights show which parts matter.
_ROUGH = 3e-4


class BestBound(BoundMethod):
    """Mix the competitors roughly, then solve accurately with those that carry weight."""

    name = "best"
    scalings = SCALINGS
    general = True
    configure = registry.DDFACT.configure

    def check_size(self, criterion: Criterion, s: int, solver: Any) -> None:
        registry.METHODS[BoundAdvice.of(criterion).rough_bound].check_size(criterion, s, solver)

    def certify(self, request: Request) -> Certificate:
        n = request.region.n
        s = request.region.s
        if request.scaling == "generalized":
            request = replace(request, scaling="double")
        if n > DENSE_ORDER:
            name = (
                BoundAdvice.of(request.criterion).rough_bound
                if 2 * s <= n
                else BoundAdvice.of(request.criterion).default_bound
            )
            return _alone(registry.METHODS[name], request)
        methods = registry.competitors(request.criterion, n)
        request = replace(request, warm=None)
        smooth = [method for method in methods if isinstance(method, SmoothBound)]
        found = _mixed(Mix(smooth), request) if smooth[1:] else _alone(smooth[0], request)
        for method in registry.last_resorts(request.criterion):
            wanted = method in methods or method.pays(replace(request, start=found.z))
            if wanted and method not in smooth and not request.limits.expired:
                other = _alone(method, replace(request, solver=None))
                found = other if other.bound < found.bound - request.limits.tol else found
        return found


def _alone(method: BoundMethod, request: Request) -> Certificate:
    return replace(method.certify(naming(request, method.names)), names=tuple(method.names))


def _mixed(whole: Mix, request: Request) -> Certificate:
    loose = replace(request.limits, tol=max(request.limits.tol, _ROUGH))
    rough = whole.jointly(replace(request, limits=loose))
    if request.limits.expired or loose == request.limits:
        return replace(rough, names=tuple(whole.names))
    kept = Mix(list(compress(whole.methods, np.array(rough.weights) > NEGLIGIBLE)))
    found = kept.jointly(request) if kept.methods[1:] else _alone(kept.methods[0], request)
    if rough.bound < found.bound:
        kept = whole
        found = better(rough, whole.jointly(request))
    return replace(found, names=tuple(kept.names))
