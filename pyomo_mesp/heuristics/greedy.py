"""Greedy construction of a subset of s variables, one variable at a time.

``forward`` and ``backward`` ignore the *rows*, which are the linear constraints, and ``grow`` tries
to satisfy them. ``gain`` is each variable's linear objective coefficient, in the criterion's units.
``state`` says of each variable whether it is fixed to 0, fixed to 1, or free. A *slack* is a dummy
variable that pads a subset of free size to exactly s members. The *spacing* is an optional least
distance between the chosen sites.
"""

from collections.abc import Callable

import numpy as np

from pyomo_mesp.constraints.estimator import Estimator
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.problem.capabilities import Conditioning, Gains
from pyomo_mesp.problem.criterion import Criterion, State
from pyomo_mesp.problem.gains import greedy
from pyomo_mesp.problem.sampling import sample
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import charge


class GreedyParams:
    """The constants of ``grow``.

    Attributes:
        violation_penalty: The penalty for each unit by which a variable would increase the rows'
            violation, and for violating the spacing. It outweighs any change in the criterion.
        propagation_budget: One step tries at most about this many variables divided by n, because
            propagating each trial takes a pass over all n variables.
    """

    violation_penalty = 1e3
    propagation_budget = 2e6


def forward(
    instance: Instance, gain: Array, state: State, rng: np.random.Generator, size: float = np.inf
) -> Indices:
    """Repeatedly add the variable that raises the criterion plus gain most, until there are s.

    The rows are ignored, but a variable that violates the spacing is taken only as a last resort.
    If ``size`` is finite, only a sample of about max(size, 4 s) candidates is considered.
    """
    criterion = instance.criterion
    spacing = instance.spacing
    candidates = np.arange(len(state))
    held_slacks = (state == 1) & (candidates >= len(instance.labels))
    s = instance.s - int(held_slacks.sum())
    if size < np.inf:
        candidates = sample(
            criterion, np.where(held_slacks, 0, state), gain, max(int(size), 4 * s), rng
        )
        criterion = Conditioning.of(criterion).among(candidates)
    else:
        held_slacks[:] = False
        s = instance.s
    clashes = (
        None if spacing is None else (lambda i: spacing.crowding(candidates[[i]], candidates)[0])
    )
    first = (state[candidates] == 1).nonzero()[0]
    first_slack = int(candidates.searchsorted(len(instance.labels)))
    taken = greedy(
        Gains.of(criterion).adding(s),
        s,
        gain[candidates],
        state[candidates] != 0,
        first,
        clashes,
        first_slack,
    )
    return np.append(candidates[taken], held_slacks.nonzero()[0])


def backward(criterion: Criterion, s: int, gain: Array, state: State) -> Indices | None:
    """Start from all the variables, and greedily drop the least valuable until s remain.

    Returns None if the set of all the variables is singular.
    """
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
    """Build a subset greedily, propagating the rows after each choice. None if time runs out.

    The violation of a partial subset is measured as if no more variables were to be added. So a row
    that requires a chosen neighbour makes the subset grow along the edges of a graph, and a
    covering row favours the variables that cover something new. The result may still be infeasible.

    Args:
        allowed: Marks the variables that may be chosen.
        perturbation: Maps the number of a step to the amounts added to the variables' scores.
        urgency: The reward, in the criterion's units, for reducing the violation by one unit.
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
    best_values = np.nan_to_num(estimator.range[1], posinf=0.0)
    labelled = len(criterion.labels)
    spacing = master.instance.spacing
    crowded = np.zeros(n, bool)
    for k in range(program.s):
        if limits.overdue:
            return None
        charge(3e-4 + 3e-7 * n + 1e-6 * len(estimator.b))
        excess = estimator.excess(np.array(members, np.intp))
        bonus, violation = estimator.effects(excess, best_values, np.ones(n))
        scores = growing.gains() + (estimator.gain + bonus) / weight + perturbation(k)
        scores -= np.where(violation > 1e-9, GreedyParams.violation_penalty, urgency) * violation
        scores[crowded] -= GreedyParams.violation_penalty
        i, box = _pick(master, np.where(open_, scores, -np.inf), box)
        spare = labelled + open_[labelled:].nonzero()[0]
        if i >= labelled and len(spare) >= program.s - k:
            # Adding a slack changes no score, so a slack would win every later step too.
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
    """Choose the best-scoring variable that propagation allows, and return it with the new box.

    ``box`` holds the lower and upper bounds that the earlier choices imply. A variable that it
    forces to 1 is chosen first. If no variable fits, the best-scoring one is returned with the box
    None, and later calls skip propagation.
    """
    for _ in range(int(GreedyParams.propagation_budget / master.n) + 1):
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
