"""Counts the subsets that agree with a state, to decide whether they can be enumerated.

A *state* marks each binary variable as chosen (1), left out (0) or ``FREE``. The *labelled*
variables are the user's. If the subset's size may vary, they are followed by *slacks*, which are
dummy variables that pad every subset to exactly s members. *Work* is an estimate of computing time,
in units of about a second.
"""

from math import comb

import numpy as np

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.reduction import initial_state


class CountingParams:
    """The limit on enumeration, and its cost.

    Attributes:
        most_subsets: The most subsets that are enumerated. A problem with more may still be, if
            fixing variables or applying the linear constraints leaves no more than this.
        work_per_subset: The estimated work of enumerating one subset, in about seconds.
    """

    most_subsets = 4_000_000
    work_per_subset = 2e-7


def free_sizes(instance: Instance, state: State) -> tuple[int, range]:
    """The number of free labelled variables, and the range of how many a subset may choose."""
    labelled, slacks = np.split(state, [len(instance.labels)])
    free = int((labelled == FREE).sum())
    most = instance.s - int((state == 1).sum())
    return free, range(max(most - int((slacks == FREE).sum()), 0), min(most, free) + 1)


def count_subsets(instance: Instance, state: State) -> int:
    """The number of subsets that agree with the state, ignoring the side constraints.

    Above ``CountingParams.most_subsets`` the count is cut short, and shows only that it is too
    large.
    """
    free, sizes = free_sizes(instance, state)
    total = 0
    for size in sizes:
        # The cap of 40 keeps the binomial cheap. It applies only far above the limit.
        total += comb(free, min(size, free - size, 40))
        if total > CountingParams.most_subsets:
            break
    return total


def is_enumerable(instance: Instance) -> bool:
    """Whether there are few enough subsets to enumerate, even if no constraint removes any."""
    state = initial_state(instance.criterion, instance.program.lower, instance.program.upper)
    return count_subsets(instance, state) <= CountingParams.most_subsets
