"""Turning a user's ``relaxation``, ``scaling`` and ``solver`` into a bound to compute.

A *scaling* is a positive vector, Upsilon, that is tuned to tighten a bound. A *grey box* is a
relaxation that the user supplies as a Pyomo ``ExternalGreyBoxModel``. A list of relaxations gives a
*mix*, a weighted mean of these *parts*.

Importing Pyomo takes about a second, so it is imported only for a grey box or a Pyomo solver.

A *slack* is a dummy variable that pads a subset to a fixed size, if the model decides how many are
chosen.
"""

from typing import Any

import numpy as np

from pyomo_mesp.bounds import registry
from pyomo_mesp.bounds.best import BestBound
from pyomo_mesp.bounds.computation import BoundChoices
from pyomo_mesp.bounds.mix import Mix
from pyomo_mesp.bounds.solvers.base import Solver
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.problem.capabilities import Additive
from pyomo_mesp.problem.certificate import OWN_SOLVERS, SCALINGS, BoundMethod, SolverChoice
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError


def select(relaxation: Any) -> BoundMethod:
    """The bound method for a name, a grey box, a list of those, or "best"."""
    if isinstance(relaxation, str) and relaxation == BestBound.name:
        return BestBound()
    parts = list(relaxation) if isinstance(relaxation, list | tuple) else [relaxation]
    if not parts:
        raise InvalidInputError("The list of relaxations is empty. Name at least one.")
    # The keys are names, or ids of grey boxes, so that a part which is listed twice counts once.
    methods: dict[str | int, BoundMethod] = {}
    for part in parts:
        if isinstance(part, str) and part in registry.METHODS:
            methods[part] = registry.METHODS[part]
        elif hasattr(part, "evaluate_outputs") and not isinstance(part, type):
            earlier = sum(method.whole_problem for method in methods.values())
            name = f"greybox-{earlier + 1}" if earlier else "greybox"
            methods.setdefault(id(part), _grey_box_bound(part, name))
        else:
            raise InvalidInputError(
                f"Unknown relaxation {part!r}. Choose from {', '.join(registry.METHODS)}, an "
                "ExternalGreyBoxModel, a list of those, or 'best'."
            )
    first, *others = methods.values()
    return Mix([first, *others]) if others else first


def _grey_box_bound(box: Any, name: str) -> BoundMethod:
    from pyomo_mesp.modeling.greybox_bound import GreyBoxBound

    return GreyBoxBound(box, name)


class _UsersSolver(SolverChoice):
    """The user's choice of solver. It builds the solvers that need Pyomo, on request."""

    def for_relaxation(self) -> Solver:
        from pyomo_mesp.modeling.solvers import PyomoSolver, cyipopt_solver

        return cyipopt_solver if self.solver == "cyipopt" else PyomoSolver(self.solver)

    def for_bqp(self) -> type:
        from pyomo_mesp.modeling.bqp_ipopt import Ipopt

        return Ipopt


def choose(
    instance: Instance, relaxation: Any, scaling: Any, solver: Any = "auto", how: str = "auto"
) -> BoundChoices:
    """Check the arguments of the public function ``bound`` against the instance.

    ``how`` is that function's argument ``method``, which says how the scaling is tuned.
    """
    method = select(relaxation)
    if method.whole_problem and instance.measures[1:]:
        raise InvalidInputError("A grey box can be the relaxation only of a model with one block.")
    method.check(instance.criterion)
    kind = options.choice("scaling", scaling, SCALINGS) if isinstance(scaling, str) else "vector"
    if kind not in method.scalings:
        raise InvalidInputError(
            f"{method.name!r} has no {kind} scaling. Use scaling='generalized', or choose from "
            f"{', '.join(method.scalings)}."
        )
    scaling = _log_scale(scaling, instance, method) if kind == "vector" else kind
    how = options.choice("method", how, ("auto", "resolve", "saddle"))
    configured = method.configure(_UsersSolver(solver, how))
    stateless = isinstance(solver, str) and solver in OWN_SOLVERS and solver != "cyipopt"
    return BoundChoices(method, scaling, configured, method.stateful or not stateless)


def _log_scale(scaling: Any, instance: Instance, method: BoundMethod) -> Array:
    """Check a scaling vector that the user gave, and return its logarithm.

    The result joins the vectors of the method's parts end to end. One number, or a vector with an
    entry for each variable, is repeated for every part.
    """
    n = instance.n
    terms = len(Additive.of(instance.criterion).terms)
    try:
        values = np.asarray(scaling, dtype=float)
        parts = len(method.names)
    except (TypeError, ValueError):
        raise InvalidInputError(
            f"Unknown scaling {scaling!r}. Choose from {', '.join(SCALINGS)}, or give the vector."
        ) from None
    if not (np.isfinite(values) & (values > 0)).all():
        raise InvalidInputError("Every entry of the scaling vector must be positive and finite.")
    first = instance.first_copies()
    if values.shape == first.shape:
        # Copy each label's entry to all its repeats, and the last entry to any slack variables.
        values = np.repeat(values, np.diff(first, append=n))
    if values.shape in ((), (n,)):
        return np.log(np.tile(np.broadcast_to(values, n), parts))
    # Double scaling gives one part two vectors.
    may_be_double = "linx" in method.names or (parts == 1 and "double" in method.scalings)
    counts = (parts, parts + 1) if may_be_double else (parts,)
    if values.shape not in [(n * terms * count,) for count in counts]:
        raise InvalidInputError(
            f"The scaling vector has shape {values.shape}. Give one entry for each of the {n} "
            "variables."
        )
    return np.log(values)
