"""Which relaxation a subtree uses, and which solver bounds a node with it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_mesp.errors import DomainError
from pyomo_mesp.problem.reduction import Reduced
from pyomo_mesp.relaxations.protocol import Outcome
from pyomo_mesp.runtime import Limits
from pyomo_mesp.search.nodes import factorization, interior, linx
from pyomo_mesp.search.nodes.base import Relaxed, Warm

NUMERICAL = (DomainError, np.linalg.LinAlgError, FloatingPointError)
# linx falls faster with depth and probes better, so it wins unless its gap is this much wider.
_LINX_ADVANTAGE = 2.5
# Tuning a shift costs about ten nodes, which a subtree this deep and this stale repays.
_RETUNE_LEVELS, _RETUNE_AFTER = 3.0, 3


def pick(outcomes: dict[str, Outcome], reduced: Reduced, target: float) -> Warm:
    """A start on the relaxation that promises the smallest tree."""
    if not outcomes:
        raise DomainError("no relaxation could be evaluated")
    # With no incumbent yet, suppose that the optimum is a little below the best bound.
    floor = target if target > -np.inf else min(o.bound for o in outcomes.values()) - 0.5
    gaps = {name: found.bound - floor for name, found in outcomes.items()}
    name = min(gaps, key=lambda k: gaps[k] / (_LINX_ADVANTAGE if k == "linx" else 1.0))
    n, found = reduced.region.n, outcomes[name]
    return _settled(Warm(name, found.z[:n], found.psi.reshape(-1, n), np.zeros(0)))


def _settled(warm: Warm) -> Warm:
    """An interior point, with a guess at its active set for the solver that wants one."""
    if warm.name == "linx":
        return warm
    return warm._replace(
        x=np.where(np.minimum(warm.x, 1.0 - warm.x) < 0.01, warm.x.round(), warm.x)
    )


def relax(reduced: Reduced, warm: Warm, target: float, limits: Limits) -> Relaxed | float:
    """The quick solver for this relaxation, or the interior-point one where that falls short."""
    _, C, region = reduced
    if len(warm.multipliers) != region.rows:
        warm = warm._replace(multipliers=np.zeros(region.rows))
    if not region.extras:
        quick = linx.solve if warm.name == "linx" else factorization.solve
        with suppress(*NUMERICAL):
            if (relaxed := quick(C, region, warm, target)) is not None:
                return relaxed
    return interior.solve(C, region, warm, target, limits)


def is_stale(relaxed: Relaxed, age: float, target: float) -> bool:
    """Whether to tune the scaling again, ``age`` branchings after the last time."""
    if age < _RETUNE_AFTER or not relaxed.warm.name.startswith("augmented"):
        return False
    return relaxed.estimate - target > _RETUNE_LEVELS * relaxed.drop


def retune(reduced: Reduced, relaxed: Relaxed, target: float, limits: Limits) -> Relaxed | float:
    try:
        tuned = interior.solve(
            reduced.C, reduced.region, relaxed.warm, target, limits, rescale=True
        )
    except NUMERICAL:
        return relaxed
    if not isinstance(tuned, Relaxed):
        return tuned
    return (
        relax(reduced, _settled(tuned.warm), target, limits)
        if tuned.bound < relaxed.bound
        else relaxed
    )
