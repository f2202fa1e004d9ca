"""Growing a subset one variable at a time, so that it keeps within the rows as it goes."""

import numpy as np

from pyomo_mesp.constraints.estimator import Outlook
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.covariances.dense import Covariance, Growing
from pyomo_mesp.criteria.sums import Criterion, EntropySum
from pyomo_mesp.heuristics.tableaus import Changing
from pyomo_mesp.problem.reduction import FREE, State
from pyomo_mesp.relaxations.complement import invert
from pyomo_mesp.results import Array, Indices, Mask
from pyomo_mesp.runtime import Limits

# Breaking a row that holds costs this, which outweighs any entropy.
_FORBIDDEN = 1e3


def forward(criterion: Criterion, s: int, gain: Array, state: State) -> Indices:
    """Add the variable that adds most, with its gain, until there are s. Rows are ignored."""
    if isinstance(criterion, EntropySum):
        return _change(criterion, state == 1, s, gain, state == FREE)
    return criterion.pivots(s, gain, state != 0, state == 1)


def backward(criterion: Criterion, s: int, gain: Array, state: State) -> Indices | None:
    """The same from all the variables down, unless they are singular together."""
    if isinstance(criterion, EntropySum):
        return _change(criterion, state != 0, s, -gain, state == FREE)
    if not criterion.invertible:
        return None
    inverse, n = Covariance(invert(criterion.dominant())[0]), criterion.n
    return np.setdiff1d(np.arange(n), inverse.pivots(n - s, -gain, state != 1, state == 0))


def _change(criterion: EntropySum, start: Mask, s: int, gain: Array, open_: Mask) -> Indices:
    subset = Changing(criterion, start.nonzero()[0])
    while len(subset.members) != s:
        subset.add(i := int(np.where(open_, subset.rises() + gain, -np.inf).argmax()))
        open_[i] = False
    return subset.members


def grow(
    master: Master,
    outlook: Outlook,
    allowed: Mask,
    tastes: Array,
    urgency: float,
    limits: Limits,
) -> Indices | None:
    """Greedy selection, with each choice propagated. None if time runs out.

    A partial subset is judged as if nothing were to follow. So a row that needs a chosen neighbour
    makes the subset grow along edges, and one that needs cover draws it to what is uncovered.

    Args:
        tastes: For each step, a row that is added to the variables' scores.
        urgency: What mending a row by one unit is worth, beside entropy.
    """
    covariance, program, n = master.instance.covariance, master.program, master.n
    box: tuple[Array, Array] | None = program.lower, program.upper.copy()
    if box is not None:
        box[1][:n] *= allowed
    growing = (
        Growing(covariance, program.s)
        if isinstance(covariance, Covariance)
        else Changing(covariance, np.zeros(0, np.intp))
    )
    members, open_ = list[int](), allowed.copy()
    weight, column = outlook.entropy_weight(outlook.scale), master.objective.column
    entropy = 0.0 if column is None else program.upper[column]
    for k in range(program.s):
        if limits.overdue:
            return None
        excess = outlook.excess(np.array(members, np.intp))
        bonus, violation = outlook.effects(excess, entropy, np.ones(n))
        scores = growing.rises() + (outlook.gain + bonus) / weight + tastes[k]
        scores -= np.where(violation > 1e-9, _FORBIDDEN, urgency) * violation
        i, box = _pick(master, np.where(open_, scores, -np.inf), box)
        growing.add(i)
        open_[i] = False
        members.append(i)
    return np.array(members)


def _pick(
    master: Master, scores: Array, box: tuple[Array, Array] | None
) -> tuple[int, tuple[Array, Array] | None]:
    """The best variable that propagation lets in. After a dead end there is no box to keep to."""
    while box is not None:
        lower, upper = box[0].copy(), box[1].copy()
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
