"""A user's own subset against the model, whether or not it meets the constraints."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.completion import Completer, value_of
from pyomo_mesp.constraints.duality import elastic
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.instance import Instance, runs
from pyomo_mesp.problem.capabilities import (
    Reporting,
)
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Total

# Seconds for HiGHS to find the other variables that miss the rows least.
_SECONDS = 30.0


class Assessment(NamedTuple):
    """``value`` is the objective as it is maximised. ``broken`` names some of the ``totals``."""

    z: Array
    value: float
    feasible: bool
    totals: tuple[Total, ...]
    broken: tuple[str, ...]
    message: str
    decided: bool = True


def assess(instance: Instance, chosen: Indices, held: Array | None = None) -> Assessment:
    """``chosen`` is an x, which may hold a run more often than is allowed.

    ``held`` has values for the other variables, which are tried if the best cannot be found.
    """
    program = instance.program
    count = int(chosen.sum())
    size = Total.of("size", count, instance.least, instance.s)
    sized = size.lower <= count <= size.upper
    subset = runs(chosen)
    # The size is judged apart, so that the other variables are still the best for this subset.
    completer = Completer(replace(instance, program=replace(program, s=count)), Limits())
    verdict = completer(chosen > 0)
    if verdict.ceiling > -np.inf and held is not None and not np.isnan(held).all():
        own = completer.check(np.append(chosen, held)).candidate
        verdict = verdict._replace(candidate=max(verdict.candidate, own, key=value_of))
    if verdict.candidate is not None:
        totals = (*instance.totals(verdict.candidate.z), *[size.signed()] * (not sized))
        note = "Better values of the other variables may exist." * (verdict.ceiling > -np.inf)
        broken = ("size",) * (not sized)
        return Assessment(verdict.candidate.z, verdict.candidate.value, sized, totals, broken, note)
    z = _nearest(instance, chosen)
    with np.errstate(all="ignore"):
        totals = tuple(k.signed() for k in (*instance.totals(z), *_ranges(instance, z), size))
        value = instance.objective(z)
    broken = tuple(total.name for total in totals if not total.slack >= 0)
    if -np.inf in instance.values(subset):
        note = "The subset is singular."
    elif verdict.ceiling > -np.inf:
        note = (
            "It could not be decided whether any values of the other variables would do. If you "
            "know of some, set them in the model."
        )
        broken = ("size",) * (not sized)
    else:
        note = "" if broken else "It misses a constraint slightly, or breaks an SOS constraint."
    decided = verdict.ceiling == -np.inf or not sized
    return Assessment(z, value, False, totals[: len(totals) - sized], broken, note, decided)


def _ranges(instance: Instance, z: Array) -> list[Total]:
    """The fixings of x and the bounds on a block's value that z breaks."""
    program = instance.program
    n = len(instance.labels)
    first = instance.first_copies()
    lower = instance.columns.lower
    upper = instance.columns.upper
    measured = program.measured
    ends = np.array((z[:n], np.clip(lower[:n], 0, None), np.clip(upper[:n], None, 1)))
    x, low, high = np.add.reduceat(ends, first, axis=1)
    wrong = ((x < low) | (x > high)).nonzero()[0]
    found = [Total.of(f"x[{instance.labels[first[i]]}]", x[i], low[i], high[i]) for i in wrong]
    return found + [
        Total.of(k.name, k.unit * z[j], *sorted((k.unit * lower[j], k.unit * upper[j])))
        for j, k in zip(measured, instance.measures, strict=False)
        if not lower[j] <= z[j] <= upper[j]
    ]


def _nearest(instance: Instance, chosen: Indices) -> Array:
    """The subset with the other variables that miss the linear rows least, and then gain most."""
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
            found = Highs(gain, entries, sides, (lower, upper), integer).run(_SECONDS).z
            if found is not None:
                z, upper[len(z) :] = found[: len(z)], np.maximum(found[len(z) :], 0.0)
    z = np.where(program.integer, np.rint(z), z)
    z[list(program.measured)] = values
    return z


def contributions(instance: Instance, chosen: Indices) -> list[float]:
    """What the blocks' criteria lose without each member. NaN if they are singular either way."""
    subset = runs(chosen)
    units = [abs(Reporting.of(k.criterion).unit) for k in instance.measures]

    def worth(members: Indices) -> float:
        return sum(u * value for u, value in zip(units, instance.values(members), strict=True))

    whole = worth(subset)
    return [whole - worth(np.delete(subset, k)) for k in range(len(subset))]
