"""Chooses the linear inequalities, or *rows*, that the relaxation of one node includes.

The *master* is the presolved problem. Its *pool* holds all its inequalities and the cuts found so
far. If the master is *lazy*, a node does not include every row. It starts with the master's *eager*
rows, which every node has, and the rows inherited from its parent. It then adds the rows that its
solutions violate.

z is the vector of all the master's variables: the choices x, then the other variables. The *cutoff*
is a value that the objective is required to reach, by one more row. *Benders cuts* stand for the
constraints on variables that were projected out of the master.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import Reformulation
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.limits import Limits

# In ``Node.rows``, these codes take the place of an index into the pool. They mark the cutoff's
# row, and a row that the node's children do not inherit.
_CUTOFF = -1
_DROPPED = -2


class NodeRowsParams:
    """The tuning of which rows a node adds, and which it passes to its children.

    Attributes:
        least_violation: A pool row or a Benders cut is added only if z violates it by more than
            this.
        least_nonlinear_violation: The corresponding threshold for a cut from a nonlinear row.
        pool_rounds: The pool is searched for violated rows at most this many times at one node.
        cut_rounds: Benders cuts and nonlinear cuts are computed at most this many times at one
            node.
        batch: The most rows to take from the pool in one round, plus one for each other variable.
        wide_margin: A row with more slack than this, and a multiplier near zero, is not passed to
            the children. A row that a predicted solution violates by more than this is added in
            advance.
        small_x: If z gives no Benders cut, the entries of x below this are set to zero for a second
            try.
    """

    least_violation = 2e-3
    least_nonlinear_violation = 1e-4
    pool_rounds = 6
    cut_rounds = 2
    batch = 12
    wide_margin = 0.05
    small_x = 0.3


class NodeRows:
    """The rows that one node includes, which grow over the rounds of solving that node.

    Cuts from nonlinear constraints hold only within the node, so they are kept here and never enter
    the pool.
    """

    def __init__(self, master: Master, node: Node, limits: Limits) -> None:
        self.master = master
        self.limits = limits
        self._pool_rows = master.eager
        self._rounds = 0
        self._cuts = np.zeros((0, master.program.size)), np.zeros(0)
        if master.lazy:
            master.pool.trim()
            inherited = node.rows[(node.rows >= 0) & (node.rows < len(master.pool))]
            self._pool_rows = np.union1d(master.eager, inherited)

    def reformulate(self, node: Node, cutoff: float | None) -> tuple[Node, Reformulation]:
        """Build the node's problem from the present rows, in the form that the solvers take.

        Returns:
            The node, with its ``rows`` and its warm start's multipliers rearranged to match that
                problem, and the problem itself.
        """
        region = self.master.region(self._pool_rows)
        if len(self._cuts[1]):
            region = region.with_rows(*self._cuts)
        if node.box.size:
            lower, upper = np.hstack(
                ((region.lower[: region.n], region.upper[: region.n]), node.box)
            )
            region = replace(region, lower=lower, upper=upper)
        restated = self.master.objective.reformulate(region, cutoff)
        rows = np.append(
            self._pool_rows, np.full(len(restated.region.b) - len(self._pool_rows), _DROPPED)
        )
        if cutoff is not None and cutoff > -np.inf:
            rows[-1] = _CUTOFF
        if node.warm is not None and not np.array_equal(rows, node.rows):
            old = node.warm.multipliers
            count = len(node.rows)
            new = np.zeros(restated.region.rows)
            if len(old) == count + len(restated.region.b_eq):
                by_row = dict(zip(node.rows.tolist(), old.tolist(), strict=False)) | {_DROPPED: 0.0}
                new = np.append([by_row.get(row, 0.0) for row in rows.tolist()], old[count:])
            node = node._replace(warm=node.warm._replace(multipliers=new))
        return node._replace(rows=rows), restated

    def anticipate(self, z: Array) -> None:
        """Add the pool rows that a predicted solution z violates, before the node is solved."""
        self._add(
            self.master.pool.violated(
                z, self._pool_rows, NodeRowsParams.wide_margin, NodeRowsParams.batch
            )
        )

    def separate(self, z: Array, lower: Array, upper: Array) -> bool:
        """Add rows that z violates. Returns whether any were added, so that solving again helps.

        ``lower`` and ``upper`` are the node's bounds on z, within which the nonlinear cuts must
        hold. Each kind of row is sought only in the first few calls at a node, so a result of False
        does not show that z is feasible.
        """
        master = self.master
        new = self._pool_rows[:0]
        if master.lazy and self._rounds < NodeRowsParams.pool_rounds:
            new = master.pool.violated(
                z,
                self._pool_rows,
                NodeRowsParams.least_violation,
                NodeRowsParams.batch + len(z) - master.n,
            )
        has_cut = False
        if self._rounds < NodeRowsParams.cut_rounds:
            if master.nonlinear:
                A, b = master.nonlinear_cuts(z, lower, upper)
                violated = A @ z - b > NodeRowsParams.least_nonlinear_violation
                self._cuts = (
                    np.vstack((self._cuts[0], A[violated])),
                    np.append(self._cuts[1], b[violated]),
                )
                has_cut = bool(violated.any())
            if master.projection is not None:
                new = np.append(new, self._benders(z))
        self._rounds += 1
        self._add(new)
        return has_cut or len(new) > 0

    def _benders(self, z: Array) -> Indices:
        """Add Benders cuts to the pool, and return the indices of those that z violates."""
        master = self.master
        seconds = self.limits.remaining
        if len(new := master.learn(z, NodeRowsParams.least_violation, seconds, nonlinear=False)):
            return new
        # In a big-M constraint, a small fractional x is enough to lift the limit on the other
        # variables, and then no cut is violated. So try again with the small entries set to zero.
        cleaned = np.where((np.arange(len(z)) < master.n) & (z < NodeRowsParams.small_x), 0.0, z)
        new = master.learn(cleaned, NodeRowsParams.least_violation, seconds, nonlinear=False)
        A, b = master.pool.dense(new)
        return new[A @ z - b > NodeRowsParams.least_violation]

    def _add(self, new: Indices) -> None:
        self._pool_rows = np.append(self._pool_rows, new) if len(new) else self._pool_rows

    def handed_down(self, node: Node, restated: Reformulation, z: Array) -> Node:
        """The node for branching, in which rows that are far from active at z are dropped."""
        if not self.master.lazy or node.warm is None:
            return node
        region = restated.region
        idle = (region.b - region.A @ z[restated.live] > NodeRowsParams.wide_margin) & (
            node.rows >= 0
        )
        idle &= node.warm.multipliers[: len(region.b)] < 0.01
        return node._replace(rows=np.where(idle, _DROPPED, node.rows))
