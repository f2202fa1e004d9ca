"""A user's start: checked before anything else runs, so that no limit can lose it."""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.completion import Candidate, Completer, value_of
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import figure

# The most of the limits that deciding a start's other variables may take.
_SHARE = 0.5
_MOST_NAMED = 5


class Start(NamedTuple):
    """What became of a start: its best feasible point if it has one, and a sentence for the log."""

    candidate: Candidate | None
    note: str


def judge(instance: Instance, z: Array, limits: Limits, nodes: float) -> Start:
    """Take the point as it is, or else its subset with other variables that are solved for.

    Args:
        z: The start, with NaN for each other variable that has no value.
        nodes: The most nodes for HiGHS.
    """
    completer = Completer(instance, limits.with_grace().share(_SHARE), nodes=nodes)
    chosen = instance.padded(z[: instance.n] > 0.5)
    with np.errstate(all="ignore"):
        candidate, broken = completer.check(z)
        verdict = completer(chosen, value_of(candidate), proof=False)
        if (candidate or verdict.candidate) is None and verdict.ceiling > -np.inf:
            verdict = completer(chosen, proof=True)
    if (best := verdict.candidate or candidate) is not None:
        return Start(
            best, f"The start was used. Its value is {figure(instance.weight * best.value)}."
        )
    if verdict.ceiling > -np.inf or not broken:
        return Start(None, "The start was not used: no feasible point was found for its subset.")
    names = ", ".join(broken[:_MOST_NAMED])
    return Start(None, f"The start was not used: it breaks {names}.")
