"""An approximation of a criterion near one subset, as linear constraints for an integer program.

Most of the subset's members are *kept*, and the rest are chosen anew from a small *pool*. A pool
variable's *gain* is what it would add to the criterion's value of the kept members. The *overlap*
of two pool variables is how much less they add together than their gains suggest. The local model
is the sum of the chosen variables' gains, minus the large overlaps among them. It guides a
heuristic, and is not a bound. A ``Program`` holds a model's constraints, its variables' bounds and
its linear objective terms.
"""

import numpy as np

from pyomo_mesp.constraints.linear import dense_entries
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.problem.capabilities import Conditioning, Gains
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.work import charge


class LocalModelParams:
    """The limits on the size of the local model.

    Attributes:
        overlap_budget: Overlaps are computed only if the pool's size times the number of kept
            members is at most this.
        least_overlap: An overlap is left out unless it exceeds this share of the gains' standard
            deviation.
        most_overlaps: At most this many of the largest overlaps are used.
        worst_gain: The gain given to a variable that would make the subset singular. No gain may be
            larger in absolute value.
    """

    overlap_budget = 1500
    least_overlap = 0.04
    most_overlaps = 60
    worst_gain = -50.0


def gains_given(criterion: Criterion, members: Indices, others: Indices) -> Array:
    """How much the criterion would rise if each of ``others`` alone were added to ``members``.

    The gains are clipped to the size of ``LocalModelParams.worst_gain``, so they are finite.
    """
    variables = np.union1d(members, others)
    steps = Gains.of(Conditioning.of(criterion).among(variables)).adding(len(members) + 1)
    for i in variables.searchsorted(members).tolist():
        steps.take(i)
    charge(2e-4 + len(members) * (2e-5 + 3e-8 * len(variables)))
    gains = steps.gains()[variables.searchsorted(others)]
    return np.clip(
        np.nan_to_num(gains, nan=LocalModelParams.worst_gain),
        LocalModelParams.worst_gain,
        -LocalModelParams.worst_gain,
    )


def with_model(
    program: Program,
    z: Array,
    column: int,
    criterion: Criterion,
    kept: Indices,
    pool: Indices,
    spread: float,
) -> tuple[Program, Array]:
    """Add constraints that bound the variable for the criterion's value by the local model.

    The model's constant is set so that the bound is tight at z. Each overlap gets a new variable,
    which must be 1 if both variables of its pair are chosen.

    Args:
        z: The current solution of the program.
        column: The index of the program's variable that stands for the criterion's value.
        spread: The standard deviation of the candidates' gains.

    Returns:
        The extended program, and z extended by the values of the new variables.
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
    """The pairs in the pool that have a large overlap.

    Returns:
        Three arrays: each pair's first variable, its second variable, and its overlap.
    """
    overlaps = np.zeros((len(pool), len(pool)))
    if len(pool) * len(kept) <= LocalModelParams.overlap_budget:
        for k in range(len(pool) - 1):
            if gains[k] > LocalModelParams.worst_gain:
                later = gains_given(criterion, np.append(kept, pool[k]), pool[k + 1 :])
                overlaps[k, k + 1 :] = gains[k + 1 :] - later
    largest = np.argsort(-overlaps, axis=None, kind="stable")[: LocalModelParams.most_overlaps]
    first, second = np.unravel_index(largest, overlaps.shape)
    strong = overlaps[first, second] > LocalModelParams.least_overlap * spread
    return pool[first[strong]], pool[second[strong]], overlaps[first, second][strong]
