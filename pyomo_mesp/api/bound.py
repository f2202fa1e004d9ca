"""``bound``: a certified bound from any relaxation, scaling and solver."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mesp.api.problem import open_target, outline
from pyomo_mesp.api.progress import bar
from pyomo_mesp.bounds.computation import BoundChoices, Computed, compute, diagonal
from pyomo_mesp.bounds.duals import shadow_prices
from pyomo_mesp.bounds.registry import reported_name
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.modeling.bound_choice import choose, select
from pyomo_mesp.problem.capabilities import (
    Reporting,
)
from pyomo_mesp.problem.certificate import BoundMethod, Certificate
from pyomo_mesp.search.report import find_conflict
from pyomo_mesp.support import options, work
from pyomo_mesp.support.errors import Overdue, stopped_by
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Bound, Cut, Status, Step, conflict_in_words, figure


def bound(
    target: Any,
    relaxation: Any = None,
    scaling: Any = "generalized",
    *,
    solver: Any = "auto",
    method: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Bound:
    """Bound the best objective value. It is valid even if a limit or Ctrl-C stops it early.

    Args:
        target: A ``Problem``, or a Pyomo model with one or more of the package's blocks. It is not
            changed.
        relaxation: ``"linx"``, ``"cluster"``, ``"natural"`` or ``"spectral"``; ``"ddfact"``,
            ``"augmented"``, ``"nlp"`` or ``"bqp"``, each also with ``-comp``; your own grey box; a
            list of those to mix; or ``"best"``. None means the block's, or linx. In place of linx,
            a covariance that is not stored, or whose order is above 6,000, gets DDFact.
        scaling: ``"none"``, ``"ordinary"``, ``"generalized"``, ``"double"`` (linx), or the
            vector Upsilon, which is then held fixed.
        solver: ``"newton"``, ``"cyipopt"``, ``"slsqp"``, ``"trust-constr"``, ``"scs"`` (BQP),
            or any Pyomo solver, by name or as an object.
        method: ``"resolve"`` tunes the scaling by re-solving, around any solver. ``"saddle"``
            moves it inside the built-in solver, which is much faster.
        tol: The absolute accuracy to aim for. For a variance, it is a share of what one good
            choice explains.
        max_iter: The most iterations, of the outer loop and of each solve.
        time_limit: Seconds, after which the best bound so far is returned.
        progress: Whether to show a progress bar. By default, long runs do on a terminal.
    """
    limits = Limits(
        options.amount("tol", tol, positive=True),
        None if max_iter is None else options.count("max_iter", max_iter),
        options.deadline(time_limit),
    )
    try:
        instance, default = open_target(target, limits)
    except (Overdue, KeyboardInterrupt) as stop:
        instance, chosen = outline(target), select(relaxation or "linx")
        note = f"Stopped by the {stopped_by(stop)} while the model was being read."
        nothing = diagonal(instance.criterion, instance.s, np.inf, chosen)
        return _result(instance, chosen, Computed(nothing, note), (), 0.0)
    relaxation = default if relaxation is None else relaxation
    choices = choose(instance, relaxation, scaling, solver, method)
    found, computed = run(instance, choices, limits, progress)
    with suppress(KeyboardInterrupt):
        return _explained(found, instance, computed, limits)
    return found


def _explained(found: Bound, instance: Instance, computed: Computed, limits: Limits) -> Bound:
    """The bound with its shadow prices or, if nothing is feasible, with a conflict."""
    if computed.best is None:
        note = conflict_in_words(find_conflict(instance, limits))
    elif computed.master is None or limits.expired:
        return found
    else:
        with np.errstate(all="ignore"):
            duals = shadow_prices(computed.master, computed.best, limits)
        found = replace(found, duals=duals or {})
        note = "No shadow prices were found that explain this bound." * (duals is None)
    return replace(found, message=f"{found.message} {note}".strip())


def run(
    instance: Instance,
    choices: BoundChoices,
    limits: Limits,
    progress: bool | None,
    warm: Certificate | None = None,
) -> tuple[Bound, Computed]:
    began = time.monotonic()
    history = list[Step]()
    with work.metered(), bar("bound", progress, unit=" steps") as shown:

        def report(best: Certificate) -> None:
            value = best.bound * instance.weight
            history.append(Step(len(history), value, time.monotonic() - began))
            shown.set_postfix_str(f"bound {figure(value)}", refresh=False)
            shown.update()

        computed = compute(instance, choices, limits, report, warm)
    seconds = time.monotonic() - began
    return _result(instance, choices.method, computed, tuple(history), seconds), computed


def _result(
    instance: Instance,
    method: BoundMethod,
    computed: Computed,
    history: tuple[Step, ...],
    seconds: float,
) -> Bound:
    n = instance.n
    found = computed.best
    note = computed.note
    if found is None:
        status = Status.INFEASIBLE
        note = "No subset meets the constraints."
        found = diagonal(instance.criterion, instance.s, -np.inf, method)
        found = replace(found, z=np.full(n, np.nan), psi=np.zeros(n))
    else:
        status = Status.OPTIMAL if found.converged else Status.FEASIBLE
        note = note if found.converged else f"Valid, but short of the tolerance. {note}"
    caveat = method.caveat(instance.criterion, instance.s)
    weights = dict[str, float]()
    for name, weight in zip(found.names or method.names, found.weights, strict=True):
        own = reported_name(name, instance.criterion)
        weights[own] = weights.get(own, 0.0) + weight
    real = len(instance.labels)
    cut = found.cut
    if real < n:
        cut = Cut(cut.constant + float(np.maximum(cut.slope[real:], 0.0).sum()), cut.slope[:real])
    note += f" {instance.caution}"
    x = found.z[:real]
    labels = list(dict.fromkeys(instance.labels))
    if len(labels) < real:
        first = instance.first_copies()
        x = np.add.reduceat(x, first)
        cut = Cut(cut.constant, np.maximum.reduceat(cut.slope, first))
    if instance.in_data_units:
        unit = instance.weight if instance.measures[1:] else Reporting.of(instance.criterion).unit
        cut = Cut(unit * cut.constant, unit * cut.slope)
    return Bound(
        value=instance.weight * found.bound,
        certified=not caveat,
        status=status,
        x=x,
        scale=np.exp(found.psi),
        history=history,
        cut=cut,
        labels=labels,
        relaxation="+".join(weights),
        weights=weights,
        sense=instance.sense,
        seconds=seconds,
        message=" ".join(filter(None, (note.strip(), method.remark(), caveat))),
    )
