"""``fix_variables``: what is certainly in or out of an optimal subset."""

from numbers import Real
from typing import Any

import numpy as np

from pyomo_mesp import options
from pyomo_mesp.api.problem import open_target, outline, subset
from pyomo_mesp.bounding import cutting_planes, registry
from pyomo_mesp.bounding.pricing import priced
from pyomo_mesp.bounding.rough import rough_bound
from pyomo_mesp.constraints.completion import Completer, value_of
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.linear import objective_rounding
from pyomo_mesp.constraints.master import prepare
from pyomo_mesp.errors import InvalidInputError, Overdue
from pyomo_mesp.problem.certificate import SCALINGS, check_order
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.problem.reduction import initial_state
from pyomo_mesp.results import Fixing, Status
from pyomo_mesp.runtime import Limits
from pyomo_mesp.search.driver import Settings
from pyomo_mesp.search.fixing import Fixer
from pyomo_mesp.search.report import quick

# A value copied from a table with six decimals, or six digits, may lie this far above the true one.
_MARGIN = 1e-6


def fix_variables(
    target: Any,
    scaling: str = "generalized",
    *,
    incumbent: Any = None,
    probing: bool = True,
    time_limit: float | None = None,
) -> Fixing:
    """Find variables that have the same value in every optimal subset.

    It bounds, fixes what cannot reach the incumbent, reduces the matrix, and repeats with fresh
    scalings until nothing moves. The target is not changed; see ``Fixing.apply``.

    Args:
        target: A ``Problem``, or a Pyomo model with an ``EntropyBlock``.
        scaling: ``"none"``, ``"ordinary"``, ``"generalized"`` or ``"double"``.
        incumbent: A solution, its labels, or an objective value that some feasible subset
            attains. By default, the heuristic's.
        probing: False gives the procedure of Chen, Fampa and Lee: the reduced costs of linx,
            DDFact and its complement. True also bounds both children of every variable, and
            uses the augmented bounds and, under a generalized scaling, the cluster tables.
        time_limit: Seconds, after which what is fixed so far is returned.
    """
    options.choice("scaling", scaling, SCALINGS)
    limits = Limits(1e-7, deadline=options.deadline(time_limit))
    try:
        with limits.in_force():
            return _fix(open_target(target, limits)[0], scaling, incumbent, bool(probing), limits)
    except Overdue:
        return Fixing([], [], Status.UNKNOWN, -np.inf * outline(target).weight, 0)


def _fix(instance: Instance, scaling: str, incumbent: Any, probing: bool, limits: Limits) -> Fixing:
    check_order(instance.criterion, instance.least, sparse=True)
    value = _incumbent(instance, incumbent, limits)
    # Without probing, the paper's procedure sees its rows as they are.
    master = None if value is None else prepare(priced(instance, limits), limits, for_tree=probing)
    if (
        value is None
        or master is None
        or (top := cutting_planes.first_bound(master, limits)) == -np.inf
    ):
        return Fixing([], [], Status.INFEASIBLE, -np.inf * instance.weight, 0)
    criterion, rows, alive = master.instance.criterion, master.eager, True
    state = initial_state(criterion, master.program.lower, master.program.upper)
    if master.lazy or master.nonlinear:
        found, rows = rough_bound(master, top, limits)
        alive = found is not None
    region = master.region(rows)
    if instance.has_units:
        floor = value - _MARGIN * (1.0 + 10 * abs(value))
    else:
        floor = value - _MARGIN / min(abs(instance.weight), 1.0) - 1e-13 * abs(value)
    floor -= 4 * objective_rounding(region)
    view = master.objective.view(region, master.objective.level(floor))
    methods = (
        registry.competitors(criterion, instance.n) if probing else registry.of_the_paper(criterion)
    )
    fixer = Fixer(criterion, methods, scaling, probing, limits)
    fixed, rounds = fixer.run(view.region, state, view.target(floor)) if alive else (None, 0)
    settled = fixed is not None and not (fixed[: len(criterion.labels)] == FREE).any()
    if settled and fixed is not None:
        verdict = Completer(instance, limits)(instance.padded(fixed == 1), floor, proof=False)
        fixed = fixed if verdict.candidate is not None or verdict.ceiling > floor else None
    if fixed is None:
        if value == -np.inf:
            return Fixing([], [], Status.INFEASIBLE, value * instance.weight, rounds)
        raise InvalidInputError(
            f"No feasible subset attains the incumbent, {value * instance.weight:.10g}. Give the "
            "value of a real solution, or leave it out."
        )
    status = Status.OPTIMAL if settled else Status.FEASIBLE if value > -np.inf else Status.UNKNOWN
    ones, possible = instance.labelled(fixed == 1), set(instance.labelled(fixed != 0))
    zeros = [label for label in dict.fromkeys(instance.labels) if label not in possible]
    return Fixing(ones, zeros, status, value * instance.weight, rounds)


def _incumbent(instance: Instance, incumbent: Any, limits: Limits) -> float | None:
    """The value to beat, as maximised. None if the problem is infeasible."""
    if incumbent is None or getattr(incumbent, "selected", None) == []:
        found = quick(instance, Settings(deadline=limits.deadline))
        proven = found.status == Status.INFEASIBLE and found.certified
        return None if proven else found.value / instance.weight
    if isinstance(incumbent, Real) and not isinstance(incumbent, bool):
        if not (value := float(incumbent) / instance.weight) < np.inf:
            raise InvalidInputError(f"The incumbent must be a value attained, not {incumbent}.")
        return value
    chosen = subset("incumbent", incumbent, instance)
    verdict = Completer(instance, limits)(chosen, proof=False)
    if verdict.candidate is None and verdict.ceiling == -np.inf:
        raise InvalidInputError("The incumbent is singular, or violates a constraint.")
    return value_of(verdict.candidate)
