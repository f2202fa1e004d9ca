"""The smaller problem that is left when some variables are fixed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array, Indices


class Reduced(NamedTuple):
    """A problem on the free variables. The region's offset includes what the fixed ones add."""

    free: Indices
    criterion: Criterion
    region: Region


def initial_state(criterion: Criterion, lower: Array, upper: Array) -> State:
    """What the bounds fix, and the variables that would make any subset singular."""
    state = np.full(criterion.n, FREE, np.int8)
    state[(upper[: criterion.n] < 1) | criterion.useless()] = 0
    state[lower[: criterion.n] > 0] = 1
    return state


def reduce(criterion: Criterion, region: Region, state: State) -> Reduced:
    """Take the fixed variables out of the criterion. They are out of ``region`` already."""
    left, constant = criterion.given(state)
    region = replace(region, offset=region.offset + constant) if constant else region
    return Reduced((state == FREE).nonzero()[0], left, region)
