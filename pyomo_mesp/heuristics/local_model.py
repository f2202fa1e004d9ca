"""A criterion near one subset, as linear rows for an integer program.

Most members are kept, and the others are chosen anew from a small pool. The model adds up each pool
variable's gain given the kept members, less an overlap for each strongly related pair. It steers a
heuristic, and proves nothing.
"""

import numpy as np

from pyomo_mesp.constraints.linear import dense_entries
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.problem.capabilities import (
    Conditioning,
    Gains,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.work import charge

# Overlaps are found for at most so many pool variables times kept members.
_MOST_FOR_OVERLAPS = 1500
# A smaller overlap is left out, as a share of the spread of the gains.
_LEAST_OVERLAP = 0.04
_MOST_OVERLAPS = 60
# A variable that would make the subset singular is given this gain.
_WORST_GAIN = -50.0


def gains_given(criterion: Criterion, members: Indices, others: Indices) -> Array:
    """What each of the others would add to these members."""
    variables = np.union1d(members, others)
    steps = Gains.of(Conditioning.of(criterion).among(variables)).adding(len(members) + 1)
    for i in variables.searchsorted(members).tolist():
        steps.take(i)
    charge(2e-4 + len(members) * (2e-5 + 3e-8 * len(variables)))
    gains = steps.gains()[variables.searchsorted(others)]
    return np.clip(np.nan_to_num(gains, nan=_WORST_GAIN), _WORST_GAIN, -_WORST_GAIN)


def with_model(
    program: Program,
    z: Array,
    column: int,
    criterion: Criterion,
    kept: Indices,
    pool: Indices,
    spread: float,
) -> tuple[Program, Array]:
    """The program with a value's column held below the model, which is exact at z's subset.

    Each overlap gets a new column, which is 1 if both of its pair are chosen. Returns z too, with
    those columns.
    """
    gains = gains_given(criterion, kept, pool)
    first, second, overlaps = _overlaps(criterion, kept, pool, gains, spread)
    count = len(overlaps)
    both = program.size + np.arange(count)
    z = np.append(z, z[first] * z[second])
    program = program.with_columns(np.zeros(count), np.ones(count))
    columns = np.column_stack((first, second, both)).ravel()
    pairs = Entries(np.arange(count).repeat(3), columns, np.tile([1.0, 1.0, -1.0], count))
    row = np.zeros(program.size)
    row[column] = 1.0
    row[pool] = -gains
    row[both] = overlaps
    program = program.adding(pairs, np.ones(count))
    return program.adding(dense_entries(row[None]), np.array([row @ z])), z


def _overlaps(
    criterion: Criterion, kept: Indices, pool: Indices, gains: Array, spread: float
) -> tuple[Indices, Indices, Array]:
    """The pairs of the pool that gain much less together than apart, and by how much."""
    overlaps = np.zeros((len(pool), len(pool)))
    if len(pool) * len(kept) <= _MOST_FOR_OVERLAPS:
        for k in range(len(pool) - 1):
            if gains[k] > _WORST_GAIN:
                later = gains_given(criterion, np.append(kept, pool[k]), pool[k + 1 :])
                overlaps[k, k + 1 :] = gains[k + 1 :] - later
    largest = np.argsort(-overlaps, axis=None, kind="stable")[:_MOST_OVERLAPS]
    first, second = np.unravel_index(largest, overlaps.shape)
    strong = overlaps[first, second] > _LEAST_OVERLAP * spread
    return pool[first[strong]], pool[second[strong]], overlaps[first, second][strong]
