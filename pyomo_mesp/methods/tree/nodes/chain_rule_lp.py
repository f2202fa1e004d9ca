"""Small nodes as linear programs on all the model's columns, with the chain rule's cuts.

This is for an entropy under side constraints that are an integer program of their own. The smooth
bounds see those only through slow Benders cuts, where a linear program sees all their rows at once.
The chain rule's cuts are weak at the root, and grow strong as variables are fixed.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.bounds.linearization import Linearization, Row, has_chain_rule
from pyomo_mesp.constraints.duality import LinearProgram, Relaxed, unit_losses
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import with_value_column
from pyomo_mesp.constraints.program import Entries
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.tree import branching
from pyomo_mesp.methods.tree.fixing import Children
from pyomo_mesp.methods.tree.nodes.pseudocosts import Pseudocosts
from pyomo_mesp.problem.criterion import DENSE_ORDER, FREE, State
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits

# A node is small if it has no more subsets than this.
MOST_SUBSETS = 100_000
# A subtree with so few is searched depth first, so that each program starts from a close basis.
DEPTH_FIRST_SUBSETS = 2_000
# A linear node costs far less than a smooth one, so it wins unless its gap is this much wider.
HEAD_START = 1.5
_MOST_ENTRIES = 400_000
# The linear programs at one node.
_ROUNDS = 2
# A cut is added only if the point violates it by this much.
_VIOLATION = 0.02
# A cut is dropped once it has been slack in so many programs, or at most twice as many.
_IDLE = 60
# For pseudocosts: that of a variable with no record, and the least fall and step that count.
_FIRST_COST = 0.5
_LEAST_FALL = 1e-3
_LEAST_STEP = 0.05


def suits(master: Master) -> bool:
    instance = master.instance
    program = master.presolved.program
    if not master.projects_integers or program.measured or program.nonlinear or instance.spacing:
        return False
    small = master.n <= DENSE_ORDER and len(program.entries.row) <= _MOST_ENTRIES
    return small and has_chain_rule(instance.criterion)


class ChainRuleProgram:
    """The presolved rows, and then the cuts. The last columns are the value and the losses."""

    def __init__(self, master: Master, limits: Limits) -> None:
        instance = master.instance
        self.n = master.n
        self.limits = limits
        self._labelled = len(instance.labels)
        self.pseudocosts = Pseudocosts(self._labelled)
        self.cuts = Linearization(instance.criterion, instance.s)
        program = master.presolved.program
        if program.noise[program.equal].any():
            program = program.one_sided
        program = replace(program, b=program.b + program.noise).with_cardinality()
        program = with_value_column(program, instance)
        losses = slice(self.n + 1, None)
        count = len(self.cuts.lower[losses])
        self._columns = np.r_[: self.n, program.measured[0], program.size + np.arange(count)]
        program = program.with_columns(self.cuts.lower[losses], self.cuts.upper[losses])
        program = program.adding(*self._entries(self.cuts.first_rows()))
        self.lp = LinearProgram(program, limits)
        # For each cut after the first ones, the number of the last program in which it was active.
        self._active = np.zeros(0)
        self._solves = 0

    def _entries(self, rows: list[Row]) -> tuple[Entries, Array]:
        numbers = np.arange(len(rows)).repeat([len(row.columns) for row in rows])
        columns = self._columns[np.concatenate([row.columns for row in rows])]
        values = np.concatenate([row.coefficients for row in rows])
        return Entries(numbers, columns, values), np.array([row.side for row in rows])

    def _box(self, state: State) -> tuple[Array, Array]:
        lower = self.lp.program.lower.copy()
        upper = self.lp.program.upper.copy()
        lower[: self.n] = state == 1
        upper[: self.n] = state != 0
        return lower, upper

    def solve(self, state: State, target: float) -> Relaxed:
        """The node's bound, after a round of cuts unless it reaches the target without."""
        self._drop_idle_cuts()
        box = self._box(state)
        for left in range(_ROUNDS - 1, -1, -1):
            relaxed = self.lp.solve_down_to(target, *box)
            if relaxed.z is None or relaxed.multipliers is None:
                break
            self._solves += 1
            later = relaxed.multipliers[len(relaxed.multipliers) - len(self._active) :]
            self._active[later > 0] = self._solves
            if relaxed.bound <= target or not left or self.limits.expired:
                break
            v = relaxed.z[self._columns]
            rows = self.cuts.chain_rows(np.clip(v[: self.n], 0.0, 1.0))
            if not (rows := [row for row in rows if row.excess(v) > _VIOLATION]):
                break
            self.lp.add_rows(*self._entries(rows))
            self._active = np.append(self._active, np.full(len(rows), self._solves))
        return relaxed

    def _drop_idle_cuts(self) -> None:
        if len(self._active) and self._active.min() < self._solves - 2 * _IDLE:
            kept = self._active >= self._solves - _IDLE
            first = np.ones(self.lp.program.rows - len(kept), bool)
            self.lp.keep_rows(np.append(first, kept))
            self._active = self._active[kept]

    def children(self, state: State, multipliers: Array) -> Children:
        """The bounds with each free x in and out, by its reduced cost."""
        bound, losses = unit_losses(self.lp.program, multipliers, *self._box(state))
        free = (state == FREE).nonzero()[0]
        return Children(free, bound - losses[0, free], bound - losses[1, free])

    def branch(self, node: Node, z: Array) -> list[Node]:
        """Two children, on the free x that should lower both bounds most.

        Leaving a variable out lowers the bound less than taking it in, so the score squares that
        smaller fall.
        """
        x = z[: self._labelled]
        steps = np.maximum(np.array((x, 1.0 - x)), 0.0)
        down, up = np.maximum(self.pseudocosts.falls(steps, _FIRST_COST), _LEAST_FALL)
        j = int(np.where(node.state[: self._labelled] == FREE, down**2 * up, -1.0).argmax())
        children = branching.blindly(node, j)
        self.pseudocosts.note_branch(children, j, np.maximum(steps, _LEAST_STEP))
        return children
