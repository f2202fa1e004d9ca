"""The public function ``fix_variables``, which finds variables that all optimal subsets agree on.

The *incumbent* is the objective value of a known feasible subset. An ``Instance`` is the user's
problem as plain arrays, with the objective turned into one that is maximised. The user's objective
is ``instance.weight`` times that one. A *grey box* is Pyomo's wrapper for a function that is
evaluated in Python. Here that function is a relaxation.
"""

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
from pyomo_mesp.search.report import run_heuristics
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
    """Find variables that are in every optimal subset, and variables that are in none.

    A variable is fixed to one value when a bound shows that no subset with the other value can
    match the *incumbent*, the objective value of a known feasible subset. The fixed variables are
    removed, and the smaller problem is bounded again with a new scaling. That repeats until nothing
    more is fixed. No optimal subset is ruled out, even if several tie.

    Args:
        target: A ``Problem``, or a Pyomo model with one or more blocks: ``EntropyBlock``,
            ``InformationBlock``, ``DOptimalBlock`` or ``VarianceBlock``. It is not changed. To fix
            the variables in a model, call the result's ``apply``.
        scaling: How the bounds are scaled: ``"none"``, ``"ordinary"``, ``"generalized"`` or
            ``"double"``, as for :func:`bound`.
        incumbent: A :class:`Solution`, the labels of a feasible subset, or an objective value that
            some feasible subset attains. By default, :func:`heuristic` finds one.
        probing: Whether also to bound the problem with each variable fixed in, and with it fixed
            out. True also uses stronger bounds where the criterion has them. For an entropy those
            are the augmented bounds and, under generalized or double scaling with 40 to 500
            variables free, the cluster bound. False uses reduced costs alone. For an entropy that
            is the procedure of Chen, Fampa and Lee, with linx, DDFact and complementary DDFact.
        time_limit: The seconds after which the variables fixed so far are returned.
        relaxation: The only relaxation to use, in any form that :func:`bound` takes. A list of
            relaxations, or a grey box, fixes variables by its reduced costs alone. None and
            ``"best"`` both use several bounds that suit the blocks' criteria.

    Returns:
        A :class:`Fixing`, with the labels that are fixed in as ``ones``, and out as ``zeros``.

    Raises:
        InvalidInputError: If the given incumbent is found to be infeasible or unattainable.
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
        return replace(fixing, message=instance.assumptions)
    parts = instance.assumptions, chosen.choices.method.remark(), chosen.caveat
    message = " ".join(filter(None, parts))
    return replace(fixing, certified=not chosen.caveat, message=message)


def _fix(
    instance: Instance,
    scaling: str,
    incumbent: Any,
    probing: bool,
    chosen: ChosenBound | None,
    limits: Limits,
) -> Fixing:
    """Fix variables against the incumbent, and report them by label.

    ``chosen`` is the user's own relaxation, or None to use the default bounds.
    """
    check_order(instance.criterion, instance.least, sparse=True)
    infeasible = Fixing([], [], Status.INFEASIBLE, -np.inf * instance.weight, 0)
    if (value := _incumbent_value(instance, incumbent, limits)) is None:
        return infeasible
    try:
        fixed, rounds = fix_by_incumbent(instance, value, limits, scaling, probing, chosen)
    except NothingFeasible:
        return infeasible
    if fixed is None:
        if value == -np.inf:
            return replace(infeasible, rounds=rounds)
        grey_box_note = " Or else the grey box is not a relaxation." * bool(
            chosen and chosen.caveat
        )
        raise InvalidInputError(
            f"No feasible subset attains the incumbent, {value * instance.weight:.10g}. Give the "
            f"value of a real solution, or leave it out.{grey_box_note}"
        )
    status = Status.FEASIBLE if value > -np.inf else Status.UNKNOWN
    status = Status.OPTIMAL if is_all_fixed(instance, fixed) else status
    ones = instance.labelled(fixed == 1)
    possible = set(instance.labelled(fixed != 0))
    zeros = [label for label in dict.fromkeys(instance.labels) if label not in possible]
    return Fixing(ones, zeros, status, value * instance.weight, rounds)


def _incumbent_value(instance: Instance, incumbent: Any, limits: Limits) -> float | None:
    """The incumbent's value in the maximised objective, from any form of the user's argument.

    If the argument gives no subset or value, the heuristic runs. The result is then None if the
    problem is proven infeasible. It is -inf if no feasible point was found, but one may exist.
    """
    if incumbent is None or getattr(incumbent, "selected", None) == []:
        found = run_heuristics(instance, Settings(deadline=limits.deadline), explain=False)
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
