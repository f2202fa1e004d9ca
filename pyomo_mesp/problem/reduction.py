"""The smaller problem that is left when some variables are fixed."""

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
    """A problem on the free variables. The region's offset includes what the fixed ones add."""

    free: Indices
    criterion: Criterion
    region: Region


def initial_state(criterion: Criterion, lower: Array, upper: Array) -> State:
    """What the bounds fix, and the variables that would make any subset singular."""
    state = np.full(criterion.n, FREE, np.int8)
    state[(upper[: criterion.n] < 1) | Screening.of(criterion).useless()] = 0
    state[lower[: criterion.n] > 0] = 1
    return state


def reduce(criterion: Criterion, region: Region, state: State) -> Reduced:
    """Take the fixed variables out of the criterion. They are out of ``region`` already."""
    left, constant = Conditioning.of(criterion).given(state)
    region = replace(region, offset=region.offset + constant) if constant else region
    return Reduced((state == FREE).nonzero()[0], left, region)


def pinned(region: Region, state: State) -> Region:
    """The region with all its x, of which the fixed ones are held by their bounds."""
    lower = region.lower.copy()
    upper = region.upper.copy()
    lower[: region.n] = state == 1
    upper[: region.n] = state != 0
    return replace(region, lower=lower, upper=upper)


def restricted_cut(cut: Cut, state: State) -> Cut:
    """A cut on all the variables, as one on the free variables."""
    return Cut(cut.constant + float(cut.slope[state == 1].sum()), cut.slope[state == FREE])
