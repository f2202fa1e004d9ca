"""The smaller problem that is left when some variables are fixed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from pyomo_mesp.errors import DomainError
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array, Indices

# For each variable: 0, 1 or FREE.
State = NDArray[np.int8]
FREE = -1


class Reduced(NamedTuple):
    """A problem on the free variables. The region's offset includes the fixed part's entropy."""

    free: Indices
    C: Array
    region: Region


def initial_state(covariance: Covariance, lower: Array, upper: Array) -> State:
    """What the bounds fix. A variable with no variance would make any subset singular."""
    state = np.full(covariance.n, FREE, np.int8)
    state[(upper[: covariance.n] < 1) | (covariance.variances == 0)] = 0
    state[lower[: covariance.n] > 0] = 1
    return state


def reduce(covariance: Covariance, region: Region, state: State) -> Reduced:
    """Delete the zeros and take the Schur complement of the ones; ``region`` is already fixed."""
    ones, free = (state == 1).nonzero()[0], (state == FREE).nonzero()[0]
    block, k = covariance.dominant(np.concatenate((ones, free))), len(ones)
    if not k:
        return Reduced(free, block, region)
    L, failed = lapack.dpotrf(block[:k, :k], lower=1, clean=0)
    if failed:
        raise DomainError("the fixed variables' covariance is not positive definite")
    W = blas.dtrsm(1.0, L, block[:k, k:].T, side=1, lower=1, trans_a=1)
    C = block[k:, k:] - W @ W.T
    entropy = 2.0 * float(np.log(L.diagonal()).sum())
    return Reduced(free, C, replace(region, offset=region.offset + entropy))
