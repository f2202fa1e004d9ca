"""Lists the subsets of a tiny node, which is quicker than computing one bound for it.

A *state* marks each binary choice x as chosen (1), left out (0) or ``FREE``. A *region* holds the
node's constraints on its n free x, of which s are to be chosen. A subset is listed by its *picks*,
which are the free variables that it chooses, or those that it leaves out if they are fewer.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

from pyomo_mesp.problem.capabilities import (
    Screening,
)
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.problem.region import Region, RegionParams
from pyomo_mesp.support.arrays import Array, Small


def is_tiny(region: Region) -> bool:
    """Whether the node has so few subsets that they should be listed.

    A node with one pick qualifies at any n, and one with more if it has at most 500 subsets. The
    limit is far lower if the model has variables other than x, since those must be solved for at
    each subset.
    """
    k = min(region.s, region.n - region.s)
    if region.extras:
        return k == 1 and region.n <= 3
    return k == 1 or (k <= 5 and comb(region.n, k) <= 500)


@lru_cache(maxsize=256)
def _choices(n: int, k: int) -> Small:
    """Every combination of k of the first n integers, one in each row."""
    return np.array(list(combinations(range(n), k)), np.int32)


def subsets(criterion: Criterion, region: Region, state: State) -> Iterator[tuple[float, State]]:
    """Yield an upper bound and a state for each of the node's subsets, highest bound first.

    The bounds are inf if the model has variables other than x. Otherwise a subset that violates a
    constraint is yielded with the bound -inf. The yielded state is one array, which is overwritten
    for the next subset.
    """
    free = (state == FREE).nonzero()[0]
    left_out = 2 * region.s > region.n
    picks = _choices(region.n, region.n - region.s if left_out else region.s)
    values = np.full(len(picks), np.inf)
    if not region.extras:
        linear = _linear_terms(region, picks, left_out)
        values = np.where(
            linear > -np.inf, Screening.of(criterion).scorer(state, left_out, 1.0)(picks), 0.0
        )
        values += linear
    state = state.copy()
    for k in np.argsort(-values, kind="stable"):
        state[free] = left_out
        state[free[picks[k]]] = not left_out
        yield float(values[k]), state


def _linear_terms(region: Region, picks: Small, left_out: bool) -> Array:
    """Each subset's linear and constant objective terms, or -inf if it violates a constraint."""

    def totals(rows: Array) -> Array:
        picked = rows[..., picks].sum(axis=-1)
        return rows.sum(axis=-1, keepdims=True) - picked if left_out else picked

    values = totals(region.gain) + (region.offset + 1e-10)
    if region.rows:
        excess = np.vstack(
            (totals(region.A) - region.b[:, None], abs(totals(region.A_eq) - region.b_eq[:, None]))
        )
        values[excess.max(axis=0) > RegionParams.feasibility + region.noise] = -np.inf
    return values
