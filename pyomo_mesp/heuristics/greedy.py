"""Growing a subset one variable at a time, so that it keeps within the rows as it goes."""

from collections.abc import Callable

import numpy as np

from pyomo_mesp.constraints.estimator import Estimator
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.problem.capabilities import (
    Conditioning,
    Gains,
)
from pyomo_mesp.problem.criterion import Criterion, State
from pyomo_mesp.problem.gains import greedy
from pyomo_mesp.problem.sampling import sample
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import charge

# Breaking a row that holds costs this, which outweighs any criterion's gain.
_FORBIDDEN = 1e3
# Trying a variable costs a pass over all, so the failures times n are capped.
_FAILING = 2e6


def forward(
    instance: Instance, gain: Array, state: State, rng: np.random.Generator, size: float = np.inf
) -> Indices:
    """Add the variable that adds most, with its gain, until there are s. Rows are ignored.

    Given a ``size``, it looks only at a sample.
    """
    criterion = instance.criterion
    spacing = instance.spacing
    own = np.arange(len(state))
    idle = (state == 1) & (own >= len(instance.labels))
    s = instance.s - int(idle.sum())
    if size < np.inf:
        own = sample(criterion, np.where(idle, 0, state), gain, max(int(size), 4 * s), rng)
        criterion = Conditioning.of(criterion).among(own)
    else:
        idle[:], s = False, instance.s
    clashes = None if spacing is None else (lambda i: spacing.crowding(own[[i]], own)[0])
    first = (state[own] == 1).nonzero()[0]
    slacks = int(own.searchsorted(len(instance.labels)))
    taken = greedy(
        Gains.of(criterion).adding(s), s, gain[own], state[own] != 0, first, clashes, slacks
    )
    return np.append(own[taken], idle.nonzero()[0])


def backward(criterion: Criterion, s: int, gain: Array, state: State) -> Indices | None:
    """The same from all the variables down, unless they are singular together."""
    if (steps := Gains.of(criterion).dropping(count := criterion.n - s)) is None:
        return None
    dropped = greedy(steps, count, -gain, state != 1, (state == 0).nonzero()[0])
    return np.delete(np.arange(criterion.n), dropped)


def grow(
    master: Master,
    estimator: Estimator,
    allowed: Mask,
    perturbation: Callable[[int], Array],
    urgency: float,
    limits: Limits,
) -> Indices | None:
    """Greedy selection, with each choice propagated. None if time runs out.

    A partial subset is judged as if nothing were to follow. So a row that needs a chosen neighbour
    makes the subset grow along edges, and one that needs cover draws it to what is uncovered.

    Args:
        tastes: For each step, what is added to the variables' scores.
        urgency: What mending a row by one unit is worth, beside the criterion.
    """
    criterion = master.instance.criterion
    program = master.program
    n = master.n
    box: tuple[Array, Array] | None = program.lower, program.upper.copy()
    if box is not None:
        box[1][:n] *= allowed
    growing = Gains.of(criterion).adding(program.s)
    members = list[int]()
    open_ = allowed.copy()
    weight = estimator.criterion_weight(estimator.scale)
    hoped = np.nan_to_num(estimator.range[1], posinf=0.0)
    labelled = len(criterion.labels)
    spacing = master.instance.spacing
    crowded = np.zeros(n, bool)
    for k in range(program.s):
        if limits.overdue:
            return None
        charge(3e-4 + 3e-7 * n + 1e-6 * len(estimator.b))
        excess = estimator.excess(np.array(members, np.intp))
        bonus, violation = estimator.effects(excess, hoped, np.ones(n))
        scores = growing.gains() + (estimator.gain + bonus) / weight + perturbation(k)
        scores -= np.where(violation > 1e-9, _FORBIDDEN, urgency) * violation
        scores[crowded] -= _FORBIDDEN
        i, box = _pick(master, np.where(open_, scores, -np.inf), box)
        spare = labelled + open_[labelled:].nonzero()[0]
        if i >= labelled and len(spare) >= program.s - k:
            # A slack changes nothing, so one would win every later step too.
            return np.append(members, spare[: program.s - k]).astype(np.intp)
        growing.take(i)
        open_[i] = False
        if spacing is not None:
            crowded |= spacing.near(np.array([i]), n)
        members.append(i)
    return np.array(members)


def _pick(
    master: Master, scores: Array, box: tuple[Array, Array] | None
) -> tuple[int, tuple[Array, Array] | None]:
    """The best variable that propagation lets in. After a dead end there is no box to keep to."""
    for _ in range(int(_FAILING / master.n) + 1):
        if box is None:
            break
        lower = box[0].copy()
        upper = box[1].copy()
        forced = (lower[: master.n] > 0) & (scores > -np.inf)
        i = int(
            np.where(forced if forced.any() else upper[: master.n] > 0, scores, -np.inf).argmax()
        )
        if forced.any():
            return i, box
        if not upper[i] or scores[i] == -np.inf:
            break
        lower[i] = 1.0
        if (tight := master.tighten(lower, upper)) is not None:
            return i, tight
        lower[i] = upper[i] = 0.0
        box = master.tighten(lower, upper)
    return int(scores.argmax()), None
