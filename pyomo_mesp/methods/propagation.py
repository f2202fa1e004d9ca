"""Constraint propagation at a node: fixing the variables that the constraints and symmetry force.

The *master* is the presolved problem. Its columns are the binary choices x, then the model's other
variables. A *state* marks each x as chosen (1), left out (0) or ``FREE``. ``twins`` lists classes
of interchangeable variables, of which a subset must take the first members. The *cutoff* is a value
that the objective must reach, or None if no such constraint is needed. A *row* is a linear
constraint. A *region* holds the linear constraints, the variables' bounds and the linear part of
the objective.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.forcing import force
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import Reformulation
from pyomo_mesp.constraints.spacing import Spacing
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.node_rows import NodeRows
from pyomo_mesp.methods.symmetry import order_slacks, order_twins
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Indices

# The lower bounds and the upper bounds on all the master's columns.
Hull = tuple[Array, Array]


class Propagated(NamedTuple):
    """A node after propagation.

    Attributes:
        node: The node, with the forced variables fixed.
        restated: The node's problem in the form that the continuous solvers take.
        free_region: The feasible region of ``restated``, with the fixed x substituted out.
        hull: The bounds that the node implies on all the master's columns.
    """

    node: Node
    restated: Reformulation
    free_region: Region
    hull: Hull


def tightened(node: Node, master: Master, twins: list[Indices]) -> tuple[Node, Hull] | None:
    """Fix what symmetry, the minimum distance and the master's linear rows force.

    The rows are used only if the model has other variables, or if the master is *lazy*: its
    nodes' relaxations leave out some rows or columns, which are added on demand.

    Returns:
        The tightened node and the bounds on all its columns, or None if the node is infeasible.
    """
    state = node.state.copy()
    n = len(node.state)
    order_twins(twins, state)
    order_slacks(state, len(master.instance.labels), master.instance.s)
    if not _keep_apart(master.instance.spacing, state):
        return None
    hull = np.append(state == 1, node.box[0]), np.append(state != 0, node.box[1])
    # With no rows left out and no other variables, this step is skipped. The node's
    # ``Reformulation`` then has every row, and propagating on that fixes more.
    if master.lazy or node.box.size:
        if (tight := master.tighten(*hull)) is None:
            return None
        hull = tight
        state[tight[0][:n] > 0] = 1
        state[tight[1][:n] < 1] = 0
    node = node.narrowed(state)
    if node.box.size:
        # The implied bounds of a continuous variable are widened against rounding. They help the
        # solvers only if they fix the variable, so otherwise the node keeps its old bounds.
        usable = (master.program.integer | (hull[0] == hull[1]))[n:]
        node = node._replace(box=np.where(usable, np.array(hull)[:, n:], node.box))
    return node, hull


def propagate(
    node: Node, rows: NodeRows, twins: list[Indices], cutoff: float | None
) -> Propagated | None:
    """Fix the forced variables and build the node's problem. None if the node is infeasible."""
    master = rows.master
    if (tight := tightened(node, master, twins)) is None:
        return None
    node, hull = tight
    state = node.state
    if master.lazy and not node.box.size and node.warm is not None:
        z = state.astype(float)
        z[state == FREE] = node.warm.x
        rows.anticipate(np.clip(z, 0.0, 1.0))
    node, restated = rows.reformulate(node, cutoff)
    state = state.copy()
    if (free_region := force(restated.region, state)) is None:
        return None
    if not all(row.possible(*map(master.expand, hull)) for row in master.nonlinear):
        return None
    return Propagated(node.narrowed(state), restated, free_region, hull)


def _keep_apart(spacing: Spacing | None, state: State) -> bool:
    """Leave out, in place, each variable that is within the minimum distance of a chosen one.

    Returns False if two chosen variables are too close to each other.
    """
    if spacing is None:
        return True
    ones = state == 1
    near = spacing.near(ones.nonzero()[0], len(state))
    state[near] = 0
    return not (near & ones).any()
