"""Tiny nodes, where listing every subset is quicker than one bound."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

from pyomo_mesp.problem.capabilities import (
    Screening,
)
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.problem.region import FEASIBILITY, Region
from pyomo_mesp.support.arrays import Array, Small


def is_tiny(region: Region) -> bool:
    """With other variables, each subset is judged in full, so far fewer will do."""
    k = min(region.s, region.n - region.s)
    if region.extras:
        return k == 1 and region.n <= 3
    return k == 1 or (k <= 5 and comb(region.n, k) <= 500)


@lru_cache(maxsize=256)
def _choices(n: int, k: int) -> Small:
    return np.array(list(combinations(range(n), k)), np.int32)


def subsets(criterion: Criterion, region: Region, state: State) -> Iterator[tuple[float, State]]:
    """Each subset with an over-estimate of its value, best first. ``region`` is on the free x."""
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
    """The rest of the objective, or -inf for a subset that breaks a row."""

    def totals(rows: Array) -> Array:
        picked = rows[..., picks].sum(axis=-1)
        return rows.sum(axis=-1, keepdims=True) - picked if left_out else picked

    values = totals(region.gain) + (region.offset + 1e-10)
    if region.rows:
        excess = np.vstack(
            (totals(region.A) - region.b[:, None], abs(totals(region.A_eq) - region.b_eq[:, None]))
        )
        values[excess.max(axis=0) > FEASIBILITY + region.noise] = -np.inf
    return values
