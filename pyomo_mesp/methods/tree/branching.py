"""What to branch on."""

import numpy as np

from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.linear import dense_entries
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import Reformulation
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.tree.nodes.base import NodeSolution
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.reduction import Reduced
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Mask

# A fall in the bound that is worth a branch on another variable rather than on x.
_WORTH = 0.05
# An integer with no more values than this is soon split into all of them.
_NARROW = 4
# What a violated nonlinear row adds to the scores of its variables, as a multiple of those.
_URGENCY = 3.0
_FRACTIONAL = 1e-6


def whole_point(state: State, reduced: Reduced, relaxed: NodeSolution) -> Array:
    """The node's solution as a point z of the whole problem."""
    x = state.astype(float)
    x[reduced.free] = relaxed.warm.x
    return np.concatenate((x, relaxed.y))


def urgent(master: Master, z: Array) -> Mask | None:
    """The variables of the nonlinear rows that z violates once it is rounded."""
    if not master.nonlinear:
        return None
    rounded = master.expand(np.where(master.program.integer, np.rint(z), z))
    found = np.zeros(len(rounded), bool)
    for row in master.nonlinear:
        found[row.columns] |= not row.satisfied(rounded)
    return found


def on_x(
    node: Node,
    reduced: Reduced,
    relaxed: NodeSolution,
    bounds: tuple[Array, Array],
    urgent: Mask | None,
    slacks: int,
) -> list[Node]:
    """Two children, the likelier last. ``bounds`` has each variable's bound when out and in.

    ``urgent`` marks the variables of violated nonlinear rows, which the scores know nothing of.
    ``slacks`` is the first variable that is one.
    """
    kept = node.state[reduced.free] == FREE
    scores = relaxed.scores
    if urgent is not None:
        scores = scores + urgent[reduced.free] * (_URGENCY * scores + 1e-4 * relaxed.warm.x)
    # A slack follows from the others.
    scores = np.where(reduced.free >= slacks, -0.5, scores)
    j = int(np.where(kept, scores, -1.0).argmax())
    children = []
    for value in (0, 1) if relaxed.warm.x[j] > 0.5 else (1, 0):
        state = node.state.copy()
        state[reduced.free[j]] = value
        bound = min(node.bound, float(bounds[value][j]))
        warm = relaxed.start_for(state[reduced.free])
        children.append(Node(bound, state, node.box, warm, node.tuned + 1, node.rows))
    return children


def on_y(node: Node, z: Array, restated: Reformulation, seconds: float) -> list[Node]:
    """Two children if making the other integer variables whole would cost much, else none."""
    n = len(node.state)
    y = z[n:]
    whole = restated.stated.integer[n:] & (node.box[0] < node.box[1])
    fraction = np.where(whole, np.abs(y - np.rint(y)), 0.0)
    if not (fraction > _FRACTIONAL).any():
        return []
    blame = np.zeros(len(y))
    loss, blame[restated.live[n:]] = _rounding_loss(restated.region, z[restated.live], seconds)
    if loss == np.inf:
        # A fractional x may leave no whole value at all, however finely a wide range is split.
        fraction *= node.box[1] - node.box[0] <= _NARROW
    scores = np.where(fraction > _FRACTIONAL, fraction * blame, 0.0)
    if loss < _WORTH or not (scores > 0).any():
        return []
    j = int(scores.argmax())
    down = node.box.copy()
    up = node.box.copy()
    down[1, j] = np.clip(np.floor(y[j]), node.box[0, j], node.box[1, j] - 1)
    up[0, j] = down[1, j] + 1
    return [node._replace(box=box) for box in ((down, up) if y[j] % 1 > 0.5 else (up, down))]


def _rounding_loss(region: Region, z: Array, seconds: float) -> tuple[float, Array]:
    """About what making y whole would cost at this fractional z, and each entry's blame."""
    n = region.n
    A, b = region.inequalities()
    used = A[:, n:].any(axis=1)
    # A node is solved only roughly, so each row gets the room that z itself needs.
    Y = A[used, n:]
    sides = (np.maximum(b, A @ z) + 1e-7 - A[:, :n] @ z[:n])[used]
    y = z[n:]
    gain = region.gain[n:]
    whole = region.integer[n:]
    rounded = np.where(whole, np.rint(y), y)
    missed = Y @ rounded > sides
    blame = missed @ (Y != 0) + np.abs(gain)
    if not missed.any() and gain @ (y - rounded) < _WORTH:
        return 0.0, blame
    ends = (np.full(len(sides), -np.inf), sides)
    bounds = (region.lower[n:], region.upper[n:])
    highs = Highs(gain, dense_entries(Y), ends, bounds, whole, presolve="on", mip_max_nodes=20)
    return float(gain @ y) - highs.run(min(seconds, 1.0)).bound, blame


def blindly(node: Node, j: int) -> list[Node]:
    """Two children with their parent's bound and no start."""
    children = []
    for value in (0, 1):
        state = node.state.copy()
        state[j] = value
        children.append(Node(node.bound, state, node.box, rows=node.rows))
    return children
