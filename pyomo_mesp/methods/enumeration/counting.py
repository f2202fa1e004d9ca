"""Counting the subsets that agree with a state."""

from math import comb

import numpy as np

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.reduction import initial_state

# The most subsets that are worth listing, and about the seconds that each takes.
MOST = 4_000_000
SECONDS_EACH = 2e-7


def free_sizes(instance: Instance, state: State) -> tuple[int, range]:
    """How many labelled variables are free, and how many of them a subset may take."""
    own, slacks = np.split(state, [len(instance.labels)])
    free = int((own == FREE).sum())
    most = instance.s - int((state == 1).sum())
    return free, range(max(most - int((slacks == FREE).sum()), 0), min(most, free) + 1)


def count_subsets(instance: Instance, state: State) -> int:
    """Those that agree with the state, whatever the rows. Any number above ``MOST`` is as good."""
    free, sizes = free_sizes(instance, state)
    total = 0
    for size in sizes:
        if (total := total + comb(free, min(size, free - size, 40))) > MOST:
            break
    return total


def is_enumerable(instance: Instance) -> bool:
    """Whether the subsets are few enough, even before any row or bound rules one out."""
    state = initial_state(instance.criterion, instance.program.lower, instance.program.upper)
    return count_subsets(instance, state) <= MOST
