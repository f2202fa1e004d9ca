"""What the constraints alone say of a node."""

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

Hull = tuple[Array, Array]


class Propagated(NamedTuple):
    """``left`` is the view's region on the free x. ``hull`` bounds all the master's columns."""

    node: Node
    restated: Reformulation
    left: Region
    hull: Hull


def tightened(node: Node, master: Master, twins: list[Indices]) -> tuple[Node, Hull] | None:
    """The node after symmetry and the master's rows, and the bounds on all its columns."""
    state = node.state.copy()
    n = len(node.state)
    order_twins(twins, state)
    order_slacks(state, len(master.instance.labels), master.instance.s)
    if not _keep_apart(master.instance.spacing, state):
        return None
    hull = np.append(state == 1, node.box[0]), np.append(state != 0, node.box[1])
    # Otherwise every row is in the view, whose own propagation is sharper.
    if master.lazy or node.box.size:
        if (tight := master.tighten(*hull)) is None:
            return None
        hull = tight
        state[tight[0][:n] > 0] = 1
        state[tight[1][:n] < 1] = 0
    node = node.narrowed(state)
    if node.box.size:
        # An implied range is loose on purpose, and only a point is of use to the solvers.
        firm = (master.program.integer | (hull[0] == hull[1]))[n:]
        node = node._replace(box=np.where(firm, np.array(hull)[:, n:], node.box))
    return node, hull


def propagate(
    node: Node, rows: NodeRows, twins: list[Indices], cutoff: float | None
) -> Propagated | None:
    """The node with what is forced fixed, or None if it has no feasible subset."""
    master = rows.master
    if (found := tightened(node, master, twins)) is None:
        return None
    node, hull = found
    state = found[0].state
    if master.lazy and not node.box.size and node.warm is not None:
        z = state.astype(float)
        z[state == FREE] = node.warm.x
        rows.anticipate(np.clip(z, 0.0, 1.0))
    node, restated = rows.reformulate(node, cutoff)
    state = state.copy()
    if (left := force(restated.region, state)) is None:
        return None
    if not all(row.possible(*map(master.expand, hull)) for row in master.nonlinear):
        return None
    return Propagated(node.narrowed(state), restated, left, hull)


def _keep_apart(spacing: Spacing | None, state: State) -> bool:
    """Rule out the neighbours of the chosen. False if one of those is chosen itself."""
    if spacing is None:
        return True
    ones = state == 1
    state[near := spacing.near(ones.nonzero()[0], len(state))] = 0
    return not (near & ones).any()
