"""Chooses the variable on which to split a node of the tree, and makes the two children.

A point z consists of the binary choices x, followed by the model's other variables y. A *state*
marks each binary choice x as chosen (1), left out (0) or ``FREE``. A node's ``box`` holds the lower
and upper bounds on y. If the subset's size may vary, x ends with *slacks*, which fill the subset up
to a fixed size. If the search is diving, it goes on with the last of the returned children. A *row*
is a linear constraint.
"""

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


class TreeBranchParams:
    """The tuning of the choice of a variable to branch on.

    Attributes:
        least_loss: A node is split on y in place of x only if making y integer would lower its
            bound by at least this much.
        narrow_range: If no integer y fits the node's fractional x, only a variable whose bounds are
            at most this far apart is split, since branching soon exhausts its values.
        violation_bonus: A violated nonlinear constraint adds this multiple of each of its
            variables' scores to that score.
        integer_tolerance: A value counts as fractional if it is further than this from an integer.
    """

    least_loss = 0.05
    narrow_range = 4
    violation_bonus = 3.0
    integer_tolerance = 1e-6


def full_point(state: State, reduced: Reduced, relaxed: NodeSolution) -> Array:
    """The point z made of the node's fixed x, and its relaxation's values for the free x and y."""
    x = state.astype(float)
    x[reduced.free] = relaxed.warm.x
    return np.concatenate((x, relaxed.y))


def in_violated_rows(master: Master, z: Array) -> Mask | None:
    """A mask of the variables in the nonlinear constraints that z violates once it is rounded.

    Returns None if the model has no nonlinear constraint.
    """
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
    violating: Mask | None,
    first_slack: int,
) -> list[Node]:
    """Split the node on the free x with the highest branching score.

    Args:
        bounds: For each variable of ``reduced``, the bound if it is left out and the bound if it is
            chosen.
        violating: Marks the variables of violated nonlinear constraints. Their scores are raised,
            because the relaxation's scores ignore those constraints.
        first_slack: The index of the first slack in x.

    Returns:
        Two children. The last is the one that is nearer to the relaxation's solution.
    """
    still_free = node.state[reduced.free] == FREE
    scores = relaxed.scores
    if violating is not None:
        scores = scores + violating[reduced.free] * (
            TreeBranchParams.violation_bonus * scores + 1e-4 * relaxed.warm.x
        )
    # A slack's value follows from the other x, so slacks are branched on last.
    scores = np.where(reduced.free >= first_slack, -0.5, scores)
    j = int(np.where(still_free, scores, -1.0).argmax())
    children = []
    for value in (0, 1) if relaxed.warm.x[j] > 0.5 else (1, 0):
        state = node.state.copy()
        state[reduced.free[j]] = value
        bound = min(node.bound, float(bounds[value][j]))
        warm = relaxed.start_for(state[reduced.free])
        children.append(Node(bound, state, node.box, warm, node.tuned + 1, node.rows))
    return children


def on_y(node: Node, z: Array, restated: Reformulation, seconds: float) -> list[Node]:
    """Split the node on a fractional integer y, if making y integer would lower the bound much.

    Returns two children, with the one nearer to z last, or an empty list if the node should be
    split on x. ``seconds`` limits the time for estimating how much the bound would fall.
    """
    n = len(node.state)
    y = z[n:]
    integer = restated.stated.integer[n:] & (node.box[0] < node.box[1])
    fraction = np.where(integer, np.abs(y - np.rint(y)), 0.0)
    if not (fraction > TreeBranchParams.integer_tolerance).any():
        return []
    weights = np.zeros(len(y))
    loss, weights[restated.live[n:]] = _rounding_loss(restated.region, z[restated.live], seconds)
    if loss == np.inf:
        # At a fractional x there may be no feasible integer y, however finely a wide range is
        # split. So split only narrow ranges.
        fraction *= node.box[1] - node.box[0] <= TreeBranchParams.narrow_range
    scores = np.where(fraction > TreeBranchParams.integer_tolerance, fraction * weights, 0.0)
    if loss < TreeBranchParams.least_loss or not (scores > 0).any():
        return []
    j = int(scores.argmax())
    down = node.box.copy()
    up = node.box.copy()
    down[1, j] = np.clip(np.floor(y[j]), node.box[0, j], node.box[1, j] - 1)
    up[0, j] = down[1, j] + 1
    return [node._replace(box=box) for box in ((down, up) if y[j] % 1 > 0.5 else (up, down))]


def _rounding_loss(region: Region, z: Array, seconds: float) -> tuple[float, Array]:
    """Estimate how much the objective falls if y is made integer while x stays as it is in z.

    Returns:
        The estimate, which is inf if no integer y is feasible, and a weight for each y. The weight
        is the size of its objective coefficient, plus the number of its rows that rounding
        violates.
    """
    n = region.n
    A, b = region.inequalities()
    used = A[:, n:].any(axis=1)
    # A node is solved only roughly, so each row is loosened until z satisfies it.
    Y = A[used, n:]
    sides = (np.maximum(b, A @ z) + 1e-7 - A[:, :n] @ z[:n])[used]
    y = z[n:]
    gain = region.gain[n:]
    integer = region.integer[n:]
    rounded = np.where(integer, np.rint(y), y)
    missed = Y @ rounded > sides
    weights = missed @ (Y != 0) + np.abs(gain)
    if not missed.any() and gain @ (y - rounded) < TreeBranchParams.least_loss:
        return 0.0, weights
    ends = (np.full(len(sides), -np.inf), sides)
    bounds = (region.lower[n:], region.upper[n:])
    highs = Highs(gain, dense_entries(Y), ends, bounds, integer, presolve="on", mip_max_nodes=20)
    return float(gain @ y) - highs.run(min(seconds, 1.0)).bound, weights


def split_without_bounding(node: Node, j: int) -> list[Node]:
    """The children with x[j] = 0 and x[j] = 1. They have the node's bound and no warm start."""
    children = []
    for value in (0, 1):
        state = node.state.copy()
        state[j] = value
        children.append(Node(node.bound, state, node.box, rows=node.rows))
    return children
