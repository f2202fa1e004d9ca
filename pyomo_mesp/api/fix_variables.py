"""``fix_variables``: what is certainly in or out of an optimal subset."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pyomo_mesp.api.problem import open_target, outline, subset
from pyomo_mesp.bounds.best import BestBound
from pyomo_mesp.constraints.completion import Completer, value_of
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.methods.tree.chosen import ChosenBound
from pyomo_mesp.methods.tree.root_fixing import NothingFeasible, fix_by_incumbent, is_all_fixed
from pyomo_mesp.modeling.bound_choice import choose
from pyomo_mesp.problem.certificate import SCALINGS, check_order
from pyomo_mesp.search.report import quick
from pyomo_mesp.search.settings import Settings
from pyomo_mesp.support import options, work
from pyomo_mesp.support.errors import InvalidInputError, Overdue
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Fixing, Status


def fix_variables(
    target: Any,
    scaling: str = "generalized",
    *,
    incumbent: Any = None,
    probing: bool = True,
    time_limit: float | None = None,
    relaxation: Any = None,
) -> Fixing:
    """Find variables that have the same value in every optimal subset.

    It bounds, fixes what cannot reach the incumbent, reduces the matrix, and repeats with fresh
    scalings until nothing moves. The target is not changed; see ``Fixing.apply``.

    Args:
        target: A ``Problem``, or a Pyomo model with one or more of the package's blocks.
        scaling: ``"none"``, ``"ordinary"``, ``"generalized"`` or ``"double"``.
        incumbent: A solution, its labels, or an objective value that some feasible subset
            attains. By default, the heuristic's.
        probing: False gives the procedure of Chen, Fampa and Lee: the reduced costs of linx,
            DDFact and its complement. True also bounds both children of every variable, and
            uses the augmented bounds and, under a generalized scaling, the cluster tables.
        time_limit: Seconds, after which what is fixed so far is returned.
        relaxation: The only bound to fix by: anything that :func:`bound` takes. A mix or a grey
            box fixes by its reduced costs alone. ``"best"`` is the default, which uses several.
    """
    if isinstance(relaxation, str) and relaxation == BestBound.name:
        relaxation = None
    if relaxation is None:
        options.choice("scaling", scaling, SCALINGS)
    limits = Limits(1e-7, deadline=options.deadline(time_limit))
    try:
        with work.metered(), limits.in_force():
            instance = open_target(target, limits)[0]
            chosen = None
            if relaxation is not None:
                chosen = ChosenBound.of(instance, choose(instance, relaxation, scaling))
            fixing = _fix(instance, scaling, incumbent, bool(probing), chosen, limits)
    except Overdue:
        return Fixing([], [], Status.UNKNOWN, -np.inf * outline(target).weight, 0)
    if chosen is None:
        return fixing
    message = f"{chosen.choices.method.remark()} {chosen.caveat}".strip()
    return replace(fixing, certified=not chosen.caveat, message=message)


def _fix(
    instance: Instance,
    scaling: str,
    incumbent: Any,
    probing: bool,
    chosen: ChosenBound | None,
    limits: Limits,
) -> Fixing:
    check_order(instance.criterion, instance.least, sparse=True)
    infeasible = Fixing([], [], Status.INFEASIBLE, -np.inf * instance.weight, 0)
    if (value := _incumbent(instance, incumbent, limits)) is None:
        return infeasible
    try:
        fixed, rounds = fix_by_incumbent(instance, value, limits, scaling, probing, chosen)
    except NothingFeasible:
        return infeasible
    if fixed is None:
        if value == -np.inf:
            return replace(infeasible, rounds=rounds)
        doubt = " Or else the grey box is not a relaxation." * bool(chosen and chosen.caveat)
        raise InvalidInputError(
            f"No feasible subset attains the incumbent, {value * instance.weight:.10g}. Give the "
            f"value of a real solution, or leave it out.{doubt}"
        )
    status = Status.FEASIBLE if value > -np.inf else Status.UNKNOWN
    status = Status.OPTIMAL if is_all_fixed(instance, fixed) else status
    ones = instance.labelled(fixed == 1)
    possible = set(instance.labelled(fixed != 0))
    zeros = [label for label in dict.fromkeys(instance.labels) if label not in possible]
    return Fixing(ones, zeros, status, value * instance.weight, rounds)


def _incumbent(instance: Instance, incumbent: Any, limits: Limits) -> float | None:
    """The value to beat, as maximised. None if the problem is infeasible."""
    if incumbent is None or getattr(incumbent, "selected", None) == []:
        found = quick(instance, Settings(deadline=limits.deadline), explain=False)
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
