"""Tiny nodes, where listing every subset is quicker than one bound."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

from pyomo_mesp.criteria.sums import EntropySum
from pyomo_mesp.problem.reduction import Reduced, State
from pyomo_mesp.problem.region import FEASIBILITY
from pyomo_mesp.relaxations.complement import invert
from pyomo_mesp.results import Array, Indices


def is_tiny(reduced: Reduced) -> bool:
    """With other variables, or a sum, each subset is judged in full, so far fewer will do."""
    _, C, region = reduced
    k = min(region.s, region.n - region.s)
    if region.extras or isinstance(C, EntropySum):
        return k == 1 and region.n <= 3
    return k == 1 or (k <= 5 and comb(region.n, k) <= 500)


@lru_cache(maxsize=256)
def _choices(n: int, k: int) -> Indices:
    return np.array(list(combinations(range(n), k)))


def subsets(reduced: Reduced, state: State) -> Iterator[tuple[float, State]]:
    """Each subset that may meet the rows, with an over-estimate of its value, best first."""
    (values, picks, flipped), state = _ranked(reduced), state.copy()
    for value, pick in zip(values.tolist(), picks, strict=True):
        state[reduced.free], state[reduced.free[pick]] = flipped, not flipped
        yield value, state


def _ranked(reduced: Reduced) -> tuple[Array, Indices, bool]:
    """The flag says whether the picks are the variables left out, as it is when those are fewer."""
    _, C, region = reduced
    n, flipped = region.n, 2 * region.s > region.n
    picks = _choices(n, n - region.s if flipped else region.s)
    if region.extras or isinstance(C, EntropySum):
        return np.full(len(picks), np.inf), picks, flipped

    def totals(rows: Array) -> Array:
        picked = rows[..., picks].sum(axis=-1)
        return rows.sum(axis=-1, keepdims=True) - picked if flipped else picked

    C, constant = invert(C) if flipped else (C, 0.0)
    # Pivoting in LU is only stable on a matrix whose variances are alike.
    root = np.sqrt(C.diagonal())
    scales = root[picks]
    blocks = C[picks[:, :, None], picks[:, None]] / scales[:, None] / scales[:, :, None]
    values = np.linalg.slogdet(blocks)[1] + 2.0 * np.log(scales).sum(axis=1)
    values += totals(region.gain) + (constant + region.offset + 1e-10)
    if region.rows:
        excess = np.vstack(
            (totals(region.A) - region.b[:, None], abs(totals(region.A_eq) - region.b_eq[:, None]))
        )
        values[excess.max(axis=0) > FEASIBILITY + region.noise] = -np.inf
    order = np.argsort(-values, kind="stable")
    return values[order], picks[order], flipped
