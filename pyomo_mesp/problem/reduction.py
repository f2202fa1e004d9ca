"""The smaller problem that is left when some variables are fixed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_mesp.criteria.sums import Criterion, Dominant, EntropySum, schur
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array, Indices

# For each variable: 0, 1 or FREE.
State = NDArray[np.int8]
FREE = -1


class Reduced(NamedTuple):
    """A problem on the free variables. The region's offset includes the fixed part's entropy."""

    free: Indices
    C: Dominant
    region: Region


def initial_state(covariance: Criterion, lower: Array, upper: Array) -> State:
    """What the bounds fix. A variable with no variance would make any subset singular."""
    state = np.full(covariance.n, FREE, np.int8)
    state[(upper[: covariance.n] < 1) | (covariance.variances == 0)] = 0
    state[lower[: covariance.n] > 0] = 1
    return state


def condition(criterion: Criterion, state: State) -> tuple[Indices, Dominant, float]:
    """The free variables, their criterion, and what the fixed ones add to it."""
    ones, free = (state == 1).nonzero()[0], (state == FREE).nonzero()[0]
    if isinstance(criterion, EntropySum):
        return free, *criterion.given(state == 1, state == FREE)
    return free, *schur(criterion.dominant(np.concatenate((ones, free))), len(ones))


def reduce(criterion: Criterion, region: Region, state: State) -> Reduced:
    """Delete the zeros and take the Schur complement of the ones; ``region`` is already fixed."""
    free, C, entropy = condition(criterion, state)
    return Reduced(free, C, replace(region, offset=region.offset + entropy) if entropy else region)
