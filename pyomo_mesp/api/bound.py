"""The public function ``bound``, which bounds the optimal value with a relaxation.

An ``Instance`` is the user's problem as plain arrays, with the objective turned into one that is
maximised. The user's objective is ``instance.weight`` times that one. A ``Certificate`` is a bound
together with its proof, the *cut*: a linear function of the binary choices x that is at least the
maximised criterion on every subset. A *grey box* is Pyomo's wrapper for a function that is
evaluated in Python. Here that function is a relaxation. A *slack* is a dummy variable that pads a
subset to a fixed size, if the model decides how many are chosen.
"""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mesp.api.problem import open_target, outline
from pyomo_mesp.api.progress import bar
from pyomo_mesp.bounds import counts
from pyomo_mesp.bounds.computation import BoundChoices, Computed, ceiling_certificate, compute
from pyomo_mesp.bounds.duals import shadow_prices
from pyomo_mesp.bounds.registry import reported_name
from pyomo_mesp.constraints.counts import CountInstance
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.modeling.bound_choice import choose, select
from pyomo_mesp.problem.capabilities import (
    Reporting,
)
from pyomo_mesp.problem.certificate import BoundMethod, Certificate
from pyomo_mesp.search.report import find_conflict
from pyomo_mesp.support import options, work
from pyomo_mesp.support.blas import blas_threads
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
    """Compute a bound on the objective that no feasible subset can beat.

    The bound is an upper bound if the objective is maximised, as it usually is for an
    ``EntropyBlock``, an ``InformationBlock`` or a ``DOptimalBlock``. It is a lower bound if the
    objective is minimised, as it usually is for a ``VarianceBlock``. It is valid even if a limit or
    Ctrl-C stops the computation early.

    Args:
        target: A ``Problem``, or a Pyomo model with one or more blocks: ``EntropyBlock``,
            ``InformationBlock``, ``DOptimalBlock`` or ``VarianceBlock``. It is not changed.
        relaxation: The relaxation to solve. The names are ``"linx"``, ``"cluster"``, ``"natural"``,
            ``"spectral"``, ``"ddfact"``, ``"augmented"``, ``"nlp"`` and ``"bqp"``. The last four
            also take the suffix ``-comp``, which applies them to the variables that are left out.
            You may also give your own grey box (a Pyomo ``ExternalGreyBoxModel``), a list of
            relaxations to get their best convex combination, or ``"best"`` to let the package
            choose. None means the block's own ``relaxation``. That defaults to ``"linx"`` for an
            ``EntropyBlock``, an ``InformationBlock`` or a ``Problem``, and to ``"natural"`` for a
            ``DOptimalBlock`` or a ``VarianceBlock``. linx needs the whole matrix, so for one
            entropy of a fixed size that default is replaced by DDFact above 6,000 variables, or
            above 2,500 if the covariance is not stored as a matrix. Some criteria, such as a
            variance or the information about targets, have a single relaxation that is used in
            place of the one named. The result's ``relaxation`` says which was used.
        scaling: How to rescale the variables in order to tighten the relaxation. ``"none"`` does
            not rescale. ``"ordinary"`` optimises one common factor, ``"generalized"`` a factor for
            each variable, and ``"double"`` two factors for each variable (linx and cluster). A
            vector of positive factors, called Upsilon in the literature, is used as it is. A
            variance has no scaling.
        solver: The solver of the continuous relaxation: ``"newton"``, ``"cyipopt"``, ``"slsqp"``,
            ``"trust-constr"``, ``"scs"`` (BQP only), or any Pyomo solver, by name or as an object.
            ``"auto"`` lets the relaxation choose.
        method: How the scaling is optimised. ``"resolve"`` solves the relaxation again after each
            change of the scaling, and works with any solver. ``"saddle"`` updates the scaling
            inside the built-in solver, which is much faster. ``"auto"`` means ``"saddle"`` with the
            built-in solver, and ``"resolve"`` with any other.
        tol: The absolute accuracy to aim for. For a ``VarianceBlock`` it is relative to the
            variance that one good candidate explains.
        max_iter: The most iterations, both of the loop that optimises the scaling and of each
            solve.
        time_limit: The seconds after which the best bound so far is returned.
        progress: Whether to show a progress bar. By default, a long run shows one on a terminal or
            in a notebook.

    Returns:
        A :class:`Bound`, whose ``value`` is in the units of the model's objective.
    """
    limits = Limits(
        options.amount("tol", tol, positive=True),
        None if max_iter is None else options.count("max_iter", max_iter),
        options.deadline(time_limit),
    )
    try:
        instance, default_relaxation = open_target(target, limits, counts=True)
    except (Overdue, KeyboardInterrupt) as stop:
        instance = outline(target)
        chosen = select(relaxation or "linx")
        note = f"Stopped by the {stopped_by(stop)} while the model was being read."
        infinite_bound = ceiling_certificate(instance.criterion, instance.s, np.inf, chosen)
        return _as_result(instance, chosen, Computed(infinite_bound, note), (), 0.0)
    relaxation = default_relaxation if relaxation is None else relaxation
    # The natural bound of a design has no scaling, so any name for one means the same.
    plain = all(isinstance(k, str) for k in (relaxation, scaling, solver))
    if plain and (relaxation, solver) == ("natural", "auto") and counts.suits(instance):
        return _on_counts(instance, choose(instance, relaxation, scaling, solver, method), limits)
    usable = instance.on_copies(instance.s)
    choices = choose(usable, relaxation, scaling, solver, method)
    found, computed = compute_bound(usable, choices, limits, progress)
    with suppress(KeyboardInterrupt):
        # A conflict may leave out the size, so it is sought among all the repeats.
        return _with_duals_or_conflict(found, instance, computed, limits)
    return found


def _on_counts(instance: CountInstance, choices: BoundChoices, limits: Limits) -> Bound:
    """Compute the natural bound of a design whose x counts how often each run is chosen."""
    began = time.monotonic()
    history = list[Step]()
    found: counts.CountBound | None = None

    def keep(best: counts.CountBound) -> None:
        nonlocal found
        found = best
        history.append(Step(len(history), best.bound * instance.weight, time.monotonic() - began))

    note = ""
    with work.metered(), blas_threads(), np.errstate(all="ignore"):
        try:
            found = counts.relax_counts(instance, limits, lambda _: limits.tol, keep)
        except KeyboardInterrupt:
            if found is None:
                raise
            note = "Stopped by the interrupt."
    best = None
    if found is not None:
        converged = found.bound - found.value <= limits.tol
        psi = np.zeros(instance.n)
        best = Certificate(found.bound, found.value, found.cut, found.z, psi, converged, (1.0,))
    computed = Computed(best, note or "Stopped by the time limit." * limits.expired)
    result = _as_result(
        instance, choices.method, computed, tuple(history), time.monotonic() - began
    )
    if found is None:
        return _with_duals_or_conflict(result, instance, computed, limits)
    return replace(result, duals=found.duals(instance))


def _with_duals_or_conflict(
    found: Bound, instance: Instance, computed: Computed, limits: Limits
) -> Bound:
    """Add the constraints' shadow prices to the result, or explain why nothing is feasible.

    For an infeasible problem, the message gains a *conflict*: a few constraints that cannot hold
    together. Otherwise, if the computation was cut short or the time is up, the result is returned
    unchanged.
    """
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


def compute_bound(
    instance: Instance,
    choices: BoundChoices,
    limits: Limits,
    progress: bool | None,
    warm: Certificate | None = None,
) -> tuple[Bound, Computed]:
    """Compute the bound, recording its history and showing any progress bar.

    ``warm`` is the certificate of a similar problem, from which the solver starts. Returns the
    user's result, without shadow prices, and the internal record of the computation.
    """
    began = time.monotonic()
    history = list[Step]()
    with work.metered(), bar("bound", progress, unit=" steps") as progress_bar:

        def report(best: Certificate) -> None:
            value = best.bound * instance.weight
            history.append(Step(len(history), value, time.monotonic() - began))
            progress_bar.set_postfix_str(f"bound {figure(value)}", refresh=False)
            progress_bar.update()

        computed = compute(instance, choices, limits, report, warm)
    seconds = time.monotonic() - began
    return _as_result(instance, choices.method, computed, tuple(history), seconds), computed


def _as_result(
    instance: Instance,
    method: BoundMethod,
    computed: Computed,
    history: tuple[Step, ...],
    seconds: float,
) -> Bound:
    """Convert a computed certificate to a ``Bound`` in the user's labels, units and sense."""
    n = instance.n
    found = computed.best
    note = computed.note
    if found is None:
        status = Status.INFEASIBLE
        note = "No subset meets the constraints."
        found = ceiling_certificate(instance.criterion, instance.s, -np.inf, method)
        found = replace(found, z=np.full(n, np.nan), psi=np.zeros(n))
    else:
        status = Status.OPTIMAL if found.converged else Status.FEASIBLE
        note = note if found.converged else f"Valid, but short of the tolerance. {note}"
    caveat = method.caveat(instance.criterion, instance.s)
    weights = dict[str, float]()
    for name, weight in zip(found.names or method.names, found.weights, strict=True):
        reported = reported_name(name, instance.criterion)
        weights[reported] = weights.get(reported, 0.0) + weight
    labelled = len(instance.labels)
    cut = found.cut
    if labelled < n:
        # x ends with unlabelled slack variables, which let the subset's size vary. Remove them from
        # the cut, and add the most that they could contribute to its constant.
        cut = Cut(
            cut.constant + float(np.maximum(cut.slope[labelled:], 0.0).sum()), cut.slope[:labelled]
        )
    note += f" {instance.caution}"
    x = found.z[:labelled]
    labels = list(dict.fromkeys(instance.labels))
    if len(labels) < labelled:
        # A repeatable candidate has several copies in x. Report the sum of their values, and the
        # largest of their slopes, which keeps the cut valid.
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
