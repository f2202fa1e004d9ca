"""The rows of one node's Newton system: those it inherits, and those that its points violate."""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import Reformulation
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.limits import Limits

# In place of a number in the pool: the level's row, and one that is not handed down.
_CUTOFF = -1
_DROPPED = -2
# A violation that is worth solving again for.
_DEEP = 2e-3
_DEEP_CUT = 1e-4
# Rounds at one node: of rows from the pool, and of cuts that have to be computed.
_POOL_ROUNDS = 6
_CUT_ROUNDS = 2
# Rows from the pool in one round, besides one for each other variable.
_BATCH = 12
# A row with more slack, and no multiplier to speak of, is not handed down.
_SLACK = 0.05
_SLIVER = 0.3


class NodeRows:
    """Cuts for nonlinear rows hold only within the node, so they never enter the pool."""

    def __init__(self, master: Master, node: Node, limits: Limits) -> None:
        self.master = master
        self.limits = limits
        self._numbers = master.eager
        self._rounds = 0
        self._cuts = np.zeros((0, master.program.size)), np.zeros(0)
        if master.lazy:
            master.pool.trim()
            inherited = node.rows[(node.rows >= 0) & (node.rows < len(master.pool))]
            self._numbers = np.union1d(master.eager, inherited)

    def reformulate(self, node: Node, cutoff: float | None) -> tuple[Node, Reformulation]:
        """The node's problem, and the node with its multipliers in the order of those rows."""
        region = self.master.region(self._numbers)
        if len(self._cuts[1]):
            region = region.with_rows(*self._cuts)
        if node.box.size:
            lower, upper = np.hstack(
                ((region.lower[: region.n], region.upper[: region.n]), node.box)
            )
            region = replace(region, lower=lower, upper=upper)
        restated = self.master.objective.reformulate(region, cutoff)
        rows = np.append(
            self._numbers, np.full(len(restated.region.b) - len(self._numbers), _DROPPED)
        )
        if cutoff is not None and cutoff > -np.inf:
            rows[-1] = _CUTOFF
        if node.warm is not None and not np.array_equal(rows, node.rows):
            old = node.warm.multipliers
            count = len(node.rows)
            new = np.zeros(restated.region.rows)
            if len(old) == count + len(restated.region.b_eq):
                known = dict(zip(node.rows.tolist(), old.tolist(), strict=False)) | {_DROPPED: 0.0}
                new = np.append([known.get(row, 0.0) for row in rows.tolist()], old[count:])
            node = node._replace(warm=node.warm._replace(multipliers=new))
        return node._replace(rows=rows), restated

    def anticipate(self, z: Array) -> None:
        """Take in the rows that a predicted solution violates, before anything is solved."""
        self._add(self.master.pool.violated(z, self._numbers, _SLACK, _BATCH))

    def separate(self, z: Array, lower: Array, upper: Array) -> bool:
        """Take in rows that z violates. True if there were any, and so is more to be had."""
        master = self.master
        new = self._numbers[:0]
        if master.lazy and self._rounds < _POOL_ROUNDS:
            new = master.pool.violated(z, self._numbers, _DEEP, _BATCH + len(z) - master.n)
        cut = False
        if self._rounds < _CUT_ROUNDS:
            if master.nonlinear:
                A, b = master.nonlinear_cuts(z, lower, upper)
                deep = A @ z - b > _DEEP_CUT
                self._cuts = np.vstack((self._cuts[0], A[deep])), np.append(self._cuts[1], b[deep])
                cut = bool(deep.any())
            if master.projection is not None:
                new = np.append(new, self._benders(z))
        self._rounds += 1
        self._add(new)
        return cut or len(new) > 0

    def _benders(self, z: Array) -> Indices:
        master = self.master
        seconds = self.limits.remaining
        if len(new := master.learn(z, _DEEP, seconds, nonlinear=False)):
            return new
        # Behind a big M, a sliver of x opens everything. Cuts show up once the slivers are gone.
        cleaned = np.where((np.arange(len(z)) < master.n) & (z < _SLIVER), 0.0, z)
        new = master.learn(cleaned, _DEEP, seconds, nonlinear=False)
        A, b = master.pool.dense(new)
        return new[A @ z - b > _DEEP]

    def _add(self, new: Indices) -> None:
        self._numbers = np.append(self._numbers, new) if len(new) else self._numbers

    def handed_down(self, node: Node, restated: Reformulation, z: Array) -> Node:
        """The node without the rows that its children are unlikely to need."""
        if not self.master.lazy or node.warm is None:
            return node
        region = restated.region
        idle = (region.b - region.A @ z[restated.live] > _SLACK) & (node.rows >= 0)
        idle &= node.warm.multipliers[: len(region.b)] < 0.01
        return node._replace(rows=np.where(idle, _DROPPED, node.rows))
