"""Bounds small nodes by a linear program on all the model's variables, with chain-rule cuts.

This is for an entropy under side constraints that are an integer program of their own. The smooth
relaxations see those constraints only through slow Benders cuts, whereas a linear program has all
their rows at once.

By the chain rule, a subset's entropy is the sum of its variables' own entropies, less each
variable's *loss* from conditioning on the chosen variables before it. The cuts bound those losses
from below. They are weak at the root, and grow strong as variables are fixed.

A *state* marks each binary choice x as chosen (1), left out (0) or ``FREE``. A node is pruned if
its bound is at most the *target*.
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
from pyomo_mesp.methods.tree.fixing import ChildBounds
from pyomo_mesp.methods.tree.nodes.pseudocosts import Pseudocosts
from pyomo_mesp.problem.criterion import FREE, CriterionParams, State
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits


class ChainRuleProgramParams:
    """When the chain rule's linear program is used, and how it manages its cuts.

    Attributes:
        most_subsets: It is tried only at a node that has at most this many subsets.
        depth_first_subsets: A subtree with at most this many subsets is searched depth first, so
            that each program starts from a nearby simplex basis.
        widest_gap_ratio: A linear program costs far less than a smooth relaxation. So the node is
            split by it unless its gap to the target is more than this many times the gap that the
            node inherited.
        most_entries: The most nonzero coefficients that the model's rows may have.
        rounds: The most linear programs at one node.
        least_violation: A cut is added only if the solution violates it by more than this.
        idle_solves: Once some cut has been inactive in twice this many programs, all the cuts that
            have been inactive in more than this many are dropped.
        first_pseudocost: The pseudocost of a variable that has not been branched on.
        least_fall: In a branching score, the expected fall in the bound is at least this.
        least_step: In a pseudocost, a branch counts as moving its variable at least this far.
    """

    most_subsets = 100_000
    depth_first_subsets = 2_000
    widest_gap_ratio = 1.5
    most_entries = 400_000
    rounds = 2
    least_violation = 0.02
    idle_solves = 60
    first_pseudocost = 0.5
    least_fall = 1e-3
    least_step = 0.05


def suits(master: Master) -> bool:
    """Whether this linear program suits the problem.

    The criterion must have a chain rule, the problem must be small enough, and presolve must have
    projected out integer variables. There must be no nonlinear constraint, no minimum distance, and
    no column for a criterion's value.
    """
    instance = master.instance
    program = master.presolved.program
    if not master.projects_integers or program.measured or program.nonlinear or instance.spacing:
        return False
    small = (
        master.n <= CriterionParams.dense_order
        and len(program.entries.row) <= ChainRuleProgramParams.most_entries
    )
    return small and has_chain_rule(instance.criterion)


class ChainRuleProgram:
    """One linear program for all the nodes, which differ only in their bounds on x.

    Its rows are the presolved constraints and then the cuts. Its last columns are the criterion's
    value and the losses.
    """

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
        self._last_active = np.zeros(0)
        self._solves = 0

    def _entries(self, rows: list[Row]) -> tuple[Entries, Array]:
        """The coefficients of these cuts on the program's columns, and their right-hand sides."""
        numbers = np.arange(len(rows)).repeat([len(row.columns) for row in rows])
        columns = self._columns[np.concatenate([row.columns for row in rows])]
        values = np.concatenate([row.coefficients for row in rows])
        return Entries(numbers, columns, values), np.array([row.side for row in rows])

    def _box(self, state: State) -> tuple[Array, Array]:
        """The lower and the upper bounds on the program's columns, with x fixed as in the state."""
        lower = self.lp.program.lower.copy()
        upper = self.lp.program.upper.copy()
        lower[: self.n] = state == 1
        upper[: self.n] = state != 0
        return lower, upper

    def solve(self, state: State, target: float) -> Relaxed:
        """Solve the node's program. Unless that prunes it, add violated cuts and solve again."""
        self._drop_idle_cuts()
        box = self._box(state)
        for rounds_left in range(ChainRuleProgramParams.rounds - 1, -1, -1):
            relaxed = self.lp.solve_down_to(target, *box)
            if relaxed.z is None or relaxed.multipliers is None:
                break
            self._solves += 1
            later = relaxed.multipliers[len(relaxed.multipliers) - len(self._last_active) :]
            self._last_active[later > 0] = self._solves
            if relaxed.bound <= target or not rounds_left or self.limits.expired:
                break
            v = relaxed.z[self._columns]
            rows = self.cuts.chain_rows(np.clip(v[: self.n], 0.0, 1.0))
            if not (
                rows := [
                    row for row in rows if row.excess(v) > ChainRuleProgramParams.least_violation
                ]
            ):
                break
            self.lp.add_rows(*self._entries(rows))
            self._last_active = np.append(self._last_active, np.full(len(rows), self._solves))
        return relaxed

    def _drop_idle_cuts(self) -> None:
        if (
            len(self._last_active)
            and self._last_active.min() < self._solves - 2 * ChainRuleProgramParams.idle_solves
        ):
            kept = self._last_active >= self._solves - ChainRuleProgramParams.idle_solves
            first = np.ones(self.lp.program.rows - len(kept), bool)
            self.lp.keep_rows(np.append(first, kept))
            self._last_active = self._last_active[kept]

    def children(self, state: State, multipliers: Array) -> ChildBounds:
        """The bounds with each free x chosen and with it left out, from its reduced cost."""
        bound, losses = unit_losses(self.lp.program, multipliers, *self._box(state))
        free = (state == FREE).nonzero()[0]
        return ChildBounds(free, bound - losses[0, free], bound - losses[1, free])

    def branch(self, node: Node, z: Array) -> list[Node]:
        """Split the node on the free x whose pseudocosts predict the greatest falls in the bound.

        The score is a product of the two children's falls. Leaving a variable out lowers the bound
        less than choosing it, so that smaller fall is squared. z is the program's solution.
        """
        x = z[: self._labelled]
        steps = np.maximum(np.array((x, 1.0 - x)), 0.0)
        down, up = np.maximum(
            self.pseudocosts.falls(steps, ChainRuleProgramParams.first_pseudocost),
            ChainRuleProgramParams.least_fall,
        )
        j = int(np.where(node.state[: self._labelled] == FREE, down**2 * up, -1.0).argmax())
        children = branching.split_without_bounding(node, j)
        self.pseudocosts.note_branch(
            children, j, np.maximum(steps, ChainRuleProgramParams.least_step)
        )
        return children
