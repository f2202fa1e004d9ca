"""The smaller problem that is left when some variables are fixed.

x is a subset's 0-1 vector, and a ``Region`` holds the linear constraints and linear objective
terms. A *state* has an entry for each x: 1 if it is fixed as chosen, 0 if it is fixed as left out,
and FREE if it is undecided.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.problem.capabilities import (
    Conditioning,
    Screening,
)
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.results import Cut


class Reduced(NamedTuple):
    """A problem on the free variables alone.

    Attributes:
        free: For each of its variables, the index in the original problem.
        region: Its constraints. ``region.offset`` includes what the fixed variables add to the
            objective.
    """

    free: Indices
    criterion: Criterion
    region: Region


def initial_state(criterion: Criterion, lower: Array, upper: Array) -> State:
    """The state that the variables' lower and upper bounds imply.

    A variable is also fixed to 0 if every subset that contains it is singular, unless its lower
    bound forces it to 1.
    """
    state = np.full(criterion.n, FREE, np.int8)
    state[(upper[: criterion.n] < 1) | Screening.of(criterion).useless()] = 0
    state[lower[: criterion.n] > 0] = 1
    return state


def reduce(criterion: Criterion, region: Region, state: State) -> Reduced:
    """Remove the fixed variables from the criterion. ``region`` must already be without them."""
    remaining, constant = Conditioning.of(criterion).given(state)
    region = replace(region, offset=region.offset + constant) if constant else region
    return Reduced((state == FREE).nonzero()[0], remaining, region)


def pinned(region: Region, state: State) -> Region:
    """Return the region with the state imposed through the bounds on x. No column is removed."""
    lower = region.lower.copy()
    upper = region.upper.copy()
    lower[: region.n] = state == 1
    upper[: region.n] = state != 0
    return replace(region, lower=lower, upper=upper)


def restricted_cut(cut: Cut, state: State) -> Cut:
    """Substitute the fixed x into a linear function, leaving a function of the free x."""
    return Cut(cut.constant + float(cut.slope[state == 1].sum()), cut.slope[state == FREE])
