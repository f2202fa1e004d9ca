"""What to branch on."""

from __future__ import annotations

import numpy as np

from pyomo_mesp.problem.reduction import FREE, Reduced, State
from pyomo_mesp.results import Array, Mask
from pyomo_mesp.search.frontier import Node
from pyomo_mesp.search.leaves import Judge
from pyomo_mesp.search.nodes.base import Relaxed

# A fall in the bound that is worth a branch on another variable rather than on x.
_WORTH = 0.05
_NARROW = 4


def whole_point(state: State, reduced: Reduced, relaxed: Relaxed) -> Array:
    """The node's solution as a point z of the whole problem."""
    x = state.astype(float)
    x[reduced.free] = relaxed.warm.x
    return np.concatenate((x, relaxed.y))


def on_x(
    node: Node, reduced: Reduced, relaxed: Relaxed, bounds: tuple[Array, Array], urgent: Mask | None
) -> list[Node]:
    """Two children, the likelier last. ``bounds`` has each variable's bound when out and in.

    ``urgent`` marks the variables of violated nonlinear rows, which the scores know nothing of.
    """
    kept, scores = node.state[reduced.free] == FREE, relaxed.scores
    if urgent is not None:
        scores = scores + urgent[reduced.free] * (3.0 * scores + 1e-4 * relaxed.warm.x)
    j = int(np.where(kept, scores, -1.0).argmax())
    children = []
    for value in (0, 1) if relaxed.warm.x[j] > 0.5 else (1, 0):
        state = node.state.copy()
        state[reduced.free[j]] = value
        bound, warm = (
            min(node.bound, float(bounds[value][j])),
            relaxed.start_for(state[reduced.free]),
        )
        children.append(Node(bound, state, node.box, warm, node.tuned + 1))
    return children


def on_y(node: Node, z: Array, judge: Judge) -> list[Node]:
    """Two children if making the other integer variables whole would cost much, else none."""
    n, region = len(node.state), judge.instance.region
    y, whole = z[n:], region.integer[n:] & (node.box[0] < node.box[1])
    fraction = np.where(whole, np.abs(y - np.rint(y)), 0.0)
    if not (fraction > 1e-6).any():
        return []
    loss, blame = judge.rounding_loss(z, node.box)
    if loss == np.inf:
        # A fractional x may leave no whole value at all, however finely a wide range is split.
        fraction *= node.box[1] - node.box[0] <= _NARROW
    scores = fraction * blame
    if loss < _WORTH or not (scores > 0).any():
        return []
    j = int(scores.argmax())
    down, up = node.box.copy(), node.box.copy()
    down[1, j] = np.clip(np.floor(y[j]), node.box[0, j], node.box[1, j] - 1)
    up[0, j] = down[1, j] + 1
    return [node._replace(box=box) for box in ((down, up) if y[j] % 1 > 0.5 else (up, down))]


def blindly(node: Node, j: int) -> list[Node]:
    """Two children with their parent's bound and no start."""
    children = []
    for value in (0, 1):
        state = node.state.copy()
        state[j] = value
        children.append(Node(node.bound, state, node.box))
    return children
