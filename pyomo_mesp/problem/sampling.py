"""Sampling from very many variables, so that a first heuristic or bound can work on only a few."""

import numpy as np

from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.support.arrays import Array, Indices


def sample(
    criterion: Criterion, state: State, gain: Array, size: int, rng: np.random.Generator
) -> Indices:
    """Return a sample of the variables, in increasing order.

    The sample has every variable that is fixed as chosen, every free slack, and up to ``size``
    other free variables. A quarter of those others are the most promising, judged by the
    criterion's linear upper bound plus ``gain``. The rest are random. A slack is an unlabelled
    variable that only pads the subset to a fixed size.

    Args:
        state: For each variable, 1 if it is fixed as chosen, 0 if it is left out, or FREE.
        gain: Each variable's linear term in the objective.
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
