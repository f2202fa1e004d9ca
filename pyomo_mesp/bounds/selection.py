"""From what a user asks for to a bound: a name, a list, or the ones that are worth their time."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pyomo_mesp.bounds import registry
from pyomo_mesp.bounds.mix import NEGLIGIBLE, Mix, naming
from pyomo_mesp.bounds.smooth import SmoothBound, better
from pyomo_mesp.problem.certificate import SCALINGS, BoundMethod, Certificate, Request
from pyomo_mesp.problem.criterion import DENSE_ORDER, Criterion
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.runtime import load

# The tolerance at which the weights show which parts matter.
_ROUGH = 3e-4


def select(relaxation: Any) -> BoundMethod:
    """The method for a name, a grey box, a list of those, or "best"."""
    if isinstance(relaxation, str) and relaxation == Best.name:
        return Best()
    parts = list(relaxation) if isinstance(relaxation, list | tuple) else [relaxation]
    if not parts:
        raise InvalidInputError("The list of relaxations is empty. Name at least one.")
    # By name or by identity, so that a part which is listed twice counts once.
    methods: dict[str | int, BoundMethod] = {}
    for part in parts:
        if isinstance(part, str) and part in registry.METHODS:
            methods[part] = registry.METHODS[part]
        elif hasattr(part, "evaluate_outputs") and not isinstance(part, type):
            earlier = sum(method.whole_problem for method in methods.values())
            name = f"greybox-{earlier + 1}" if earlier else "greybox"
            methods.setdefault(id(part), load("modeling.greybox_bound:GreyBoxBound")(part, name))
        else:
            raise InvalidInputError(
                f"Unknown relaxation {part!r}. Choose from {', '.join(registry.METHODS)}, an "
                "ExternalGreyBoxModel, a list of those, or 'best'."
            )
    first, *others = methods.values()
    return Mix([first, *others]) if others else first


class Best(BoundMethod):
    """Mix the competitors roughly, then solve accurately with those that carry weight."""

    name = "best"
    scalings = SCALINGS
    general = True
    configure = registry.DDFACT.configure

    def check_size(self, criterion: Criterion, s: int, solver: Any) -> None:
        registry.METHODS[criterion.rough_bound].check_size(criterion, s, solver)

    def certify(self, request: Request) -> Certificate:
        n = request.region.n
        s = request.region.s
        if request.scaling == "generalized":
            request = replace(request, scaling="double")
        if n > DENSE_ORDER:
            name = request.criterion.rough_bound if 2 * s <= n else request.criterion.default_bound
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
