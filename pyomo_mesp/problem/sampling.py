"""Random samples of very many variables, on which a first pass costs little."""

import numpy as np

from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.support.arrays import Array, Indices


def sample(
    criterion: Criterion, state: State, gain: Array, size: int, rng: np.random.Generator
) -> Indices:
    """The chosen, the free slacks, and ``size`` other free variables, in rising order.

    A quarter of those are the ones that are worth most alone.
    """
    kept = state != 0
    labelled = len(criterion.labels)
    if len(free := (state[:labelled] == FREE).nonzero()[0]) > size:
        free = rng.permutation(free)
        alone = (criterion.ceiling().slope + gain)[free].round(9)
        best = np.argpartition(-alone + 1e-10 * rng.random(len(free)), size // 4)[: size // 4]
        kept[free[size - len(best) :]] = False
        kept[free[best]] = True
    return kept.nonzero()[0]
