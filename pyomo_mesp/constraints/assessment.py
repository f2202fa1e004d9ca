"""Evaluate a subset that the user gives, whether or not it meets the model's constraints.

z is the vector of all the variables: the choices x, and then the other variables. Here x counts how
often each candidate is chosen. A *block* is a part of the user's model that holds one criterion,
such as the log-determinant.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.completion import Completer, value_of
from pyomo_mesp.constraints.duality import elastic
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.instance import Instance, runs
from pyomo_mesp.problem.capabilities import Reporting
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Total


class AssessmentParams:
    """The limit on the work for an infeasible subset.

    Attributes:
        seconds: The time limit for each run of HiGHS that looks for the values of the other
            variables which violate the constraints least.
    """

    seconds = 30.0


class Assessment(NamedTuple):
    """The result of evaluating a subset.

    Attributes:
        z: The subset with the best values found for the other variables. If no feasible ones were
            found, these are the values that violate the linear constraints least.
        value: The objective at z, with the sign for which larger is better.
        feasible: Whether z meets every constraint.
        totals: The value and limits of each linear or nonlinear constraint at z, and of the size
            and the bounds on x or on a block's value if they are violated.
        broken: The names of the violated constraints among ``totals``.
        message: A note for the user, or "".
        decided: False if the subset was neither shown to be feasible nor shown to be infeasible.
    """

    z: Array
    value: float
    feasible: bool
    totals: tuple[Total, ...]
    broken: tuple[str, ...]
    message: str
    decided: bool = True


def assess(instance: Instance, chosen: Indices, held: Array | None = None) -> Assessment:
    """Evaluate the objective and the constraints for a subset.

    Args:
        instance: The problem.
        chosen: The subset as an x. It may choose a candidate more often than the model allows.
        held: Values for the other variables, with NaN where there is none. They are tried if the
            search cannot prove which values are best.
    """
    program = instance.program
    count = int(chosen.sum())
    size = Total.of("size", count, instance.least, instance.s)
    size_allowed = size.lower <= count <= size.upper
    subset = runs(chosen)
    # Check the size separately, so that the other variables are optimised even for a subset of the
    # wrong size.
    completer = Completer(replace(instance, program=replace(program, s=count)), Limits())
    verdict = completer(chosen > 0)
    if verdict.ceiling > -np.inf and held is not None and not np.isnan(held).all():
        from_held = completer.check(np.append(chosen, held)).candidate
        verdict = verdict._replace(candidate=max(verdict.candidate, from_held, key=value_of))
    if verdict.candidate is not None:
        totals = instance.totals(verdict.candidate.z)
        broken: tuple[str, ...] = ()
        if not size_allowed:
            totals = (*totals, size.signed())
            broken = ("size",)
        note = ""
        if verdict.ceiling > -np.inf:
            note = "Better values of the other variables may exist."
        return Assessment(
            verdict.candidate.z, verdict.candidate.value, size_allowed, totals, broken, note
        )
    z = _least_violating_point(instance, chosen)
    with np.errstate(all="ignore"):
        totals = tuple(
            total.signed() for total in (*instance.totals(z), *_violated_bounds(instance, z), size)
        )
        value = instance.objective(z)
    broken = tuple(total.name for total in totals if not total.slack >= 0)
    if -np.inf in instance.values(subset):
        note = "The subset is singular."
    elif verdict.ceiling > -np.inf:
        note = (
            "It could not be decided whether any values of the other variables would do. If you "
            "know of some, set them in the model."
        )
        broken = () if size_allowed else ("size",)
    else:
        note = "" if broken else "It misses a constraint slightly, or breaks an SOS constraint."
    decided = verdict.ceiling == -np.inf or not size_allowed
    if size_allowed:
        # The size is the last total, and is reported only if it is wrong.
        totals = totals[:-1]
    return Assessment(z, value, False, totals, broken, note, decided)


def _violated_bounds(instance: Instance, z: Array) -> list[Total]:
    """A ``Total`` for each bound on x, or on a block's value, that z violates."""
    program = instance.program
    n = len(instance.labels)
    first = instance.first_copies()
    lower = instance.columns.lower
    upper = instance.columns.upper
    measured = program.measured
    ends = np.array((z[:n], np.clip(lower[:n], 0, None), np.clip(upper[:n], None, 1)))
    x, low, high = np.add.reduceat(ends, first, axis=1)
    wrong = ((x < low) | (x > high)).nonzero()[0]
    on_x = [Total.of(f"x[{instance.labels[first[i]]}]", x[i], low[i], high[i]) for i in wrong]
    return on_x + [
        Total.of(
            measure.name,
            measure.unit * z[j],
            *sorted((measure.unit * lower[j], measure.unit * upper[j])),
        )
        for j, measure in zip(measured, instance.measures, strict=False)
        if not lower[j] <= z[j] <= upper[j]
    ]


def _least_violating_point(instance: Instance, chosen: Indices) -> Array:
    """Extend the subset to a z that minimises the total violation of the linear constraints.

    A second solve then maximises the linear objective, without increasing any violation.
    """
    program = instance.program
    n = instance.n
    lower = program.lower.copy()
    upper = program.upper.copy()
    lower[:n] = upper[:n] = chosen
    values = np.array(instance.values(runs(chosen)))[: len(program.measured)]
    lower[list(program.measured)] = upper[list(program.measured)] = np.where(
        np.isinf(values), -1e6, values
    )
    z = np.clip(0.0, lower, upper)
    if (lower < upper).any():
        entries, count = elastic(program.entries, program.equal, program.size)
        sides = np.where(program.equal, program.b, -np.inf), program.b
        lower = np.append(lower, np.zeros(count))
        upper = np.append(upper, np.full(count, np.inf))
        integer = np.append(program.integer, np.zeros(count, bool))
        for gain in (np.append(0 * z, -np.ones(count)), np.append(program.gain, np.zeros(count))):
            solution = (
                Highs(gain, entries, sides, (lower, upper), integer).run(AssessmentParams.seconds).z
            )
            if solution is not None:
                z = solution[: len(z)]
                upper[len(z) :] = np.maximum(solution[len(z) :], 0.0)
    z = np.where(program.integer, np.rint(z), z)
    z[list(program.measured)] = values
    return z


def contributions(instance: Instance, chosen: Indices) -> dict[Hashable, float]:
    """For each chosen label, how much the sum of the blocks' criteria falls without one member.

    Each criterion is in the user's units, with the sign for which larger is better. The result is
    NaN if the subset is singular both with and without that member.
    """
    subset = runs(chosen)
    units = [abs(Reporting.of(k.criterion).unit) for k in instance.measures]

    def total_value(members: Indices) -> float:
        return sum(u * value for u, value in zip(units, instance.values(members), strict=True))

    whole = total_value(subset)
    places = {label: k for k, label in enumerate(instance.labelled(chosen))}
    return {label: whole - total_value(np.delete(subset, k)) for label, k in places.items()}
