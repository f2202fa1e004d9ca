"""Checks the starting point that a user gave.

The driver does this before presolve, so a search that is stopped early still has the point.

A point z is the binary choices x, which give a subset, followed by the model's other variables.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.completion import Candidate, Completer, value_of
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import figure


class StartParams:
    """The limits on checking a user's starting point.

    Attributes:
        limit_share: The largest share of the search's limits that solving for the start's other
            variables may take.
        most_named: The most violated constraints that the note for the log names.
    """

    limit_share = 0.5
    most_named = 5


class Start(NamedTuple):
    """The result of checking a start.

    Attributes:
        candidate: The best feasible point found with the start's subset, or None if there is none.
        note: A sentence for the log, which says whether the start was used.
    """

    candidate: Candidate | None
    note: str


def judge(instance: Instance, z: Array, limits: Limits, nodes: float) -> Start:
    """Check the start as given, and try to improve it by solving for its other variables.

    Args:
        z: The start, with NaN for each other variable that has no value.
        nodes: The most branch-and-bound nodes for solving for the other variables.
    """
    completer = Completer(
        instance, limits.with_grace().share_of_both(StartParams.limit_share), nodes=nodes
    )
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
    names = ", ".join(broken[: StartParams.most_named])
    return Start(None, f"The start was not used: it breaks {names}.")
