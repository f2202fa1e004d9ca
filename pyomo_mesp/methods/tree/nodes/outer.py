"""Bounds nodes by outer approximation: a linear program in which tangent cuts replace the criteria.

Each criterion's value is a column, which tangents of its concave relaxation bound from above. The
cuts are valid for every subset, so one program serves the whole tree, and each node starts from the
previous node's simplex basis.

A point z is the binary choices x, followed by the other columns. A node is pruned if its bound is
at most the *target*. The cuts' *error* at z is the amount by which a criterion's column exceeds its
relaxation's value. A criterion's *dimension* is the number of linear functions of x on which its
relaxation depends. The *master* is the presolved problem, and *twins* are interchangeable x. A
*row* is a linear constraint.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.bounds.registry import build, competitors
from pyomo_mesp.constraints.duality import LinearProgram, Relaxed, unit_losses
from pyomo_mesp.constraints.linear import dense_entries
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import with_value_column
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.tree import branching
from pyomo_mesp.methods.tree.fixing import ChildBounds
from pyomo_mesp.methods.tree.nodes.pseudocosts import Pseudocosts
from pyomo_mesp.problem.capabilities import BoundAdvice
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.problem.structures import RowInformation
from pyomo_mesp.relaxations.base import Point
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut


class OuterParams:
    """When outer approximation is used, and how it adds cuts and branches.

    Attributes:
        most_dimension: The largest total dimension of the criteria that cuts can cover. It also
            caps the dimension from which the limit on the number of cuts is computed.
        most_entries: The most nonzero coefficients in the rows, counting one cut for each
            dimension.
        most_design_dimension: The largest dimension for a design in which each candidate is one
            row. Beyond it, the compiled search for such designs is faster.
        rounds: The most rounds of cuts at one node.
        node_error: A fractional node is split once the cuts' error is below half of this, and below
            half of the node's gap to the target.
        root_error: The corresponding figure at the root. It is smaller because the root's cuts
            serve every node.
        negligible_error: No cut is added for a criterion whose error is below this.
        inward_shares: Where the error is 1 or more, as near a singular point, the tangent is too
            steep. It is then tried at these shares of the way towards the uniform x, in turn.
        least_cut_depth: A tangent from a point other than the solution is used only if it removes
            this share of the error at the solution.
        integer_tolerance: A value within this distance of an integer counts as integer.
        widest_range: An integer variable with a wider range is not branched on, since making it
            integer could take endless branches.
    """

    most_dimension = 36
    most_entries = 400_000
    most_design_dimension = 10
    rounds = 50
    node_error = 0.1
    root_error = 0.004
    negligible_error = 1e-9
    inward_shares = (0.1, 1e-3, 1e-6)
    least_cut_depth = 0.2
    integer_tolerance = 1e-6
    widest_range = 1000


def suits(master: Master) -> bool:
    """Whether outer approximation should bound this problem's nodes.

    It should if the model has many linear rows or other integer variables, and the criteria have
    only one relaxation, which is of low dimension. But it should not if the model has nonlinear
    constraints, a minimum distance or variables that were projected out, or if the linear program
    would be too large.
    """
    instance = master.instance
    program = master.program
    hard_constraints = master.lazy or program.integer[master.n :].any()
    if (
        not hard_constraints
        or master.projection is not None
        or master.nonlinear
        or instance.spacing
    ):
        return False
    dimension = sum(BoundAdvice.of(k).dimension for k in instance.evaluated_criteria)
    count = len(instance.labels)
    most = (
        OuterParams.most_design_dimension
        if isinstance(instance.criterion, RowInformation)
        else OuterParams.most_dimension
    )
    if dimension > min(most, count / 4) or competitors(instance.criterion, count)[1:]:
        return False
    return len(program.entries.row) + dimension * master.n <= OuterParams.most_entries


class LinearSolution(NamedTuple):
    """The solution of a node's last linear program, and about how much the cuts overrate it."""

    relaxed: Relaxed
    cut_error: float


class OuterApproximation:
    """The linear program of the master's rows and the cuts, with a column for each criterion."""

    def __init__(self, master: Master, twins: list[Indices], limits: Limits) -> None:
        instance = master.instance
        program = _with_values(master)
        self.n = master.n
        self.labels = len(instance.labels)
        self.limits = limits
        self.lp = LinearProgram(program, limits)
        self.columns = list(program.measured)
        self.relaxations = [
            build(BoundAdvice.of(k).default_bound, k, instance.s)
            for k in instance.evaluated_criteria
        ]
        self.centre = np.full(self.n, instance.s / self.n)
        # For each cut: its criterion, and the number of the last program in which it was active.
        self._owner = np.zeros(0, np.intp)
        self._last_active = np.zeros(0)
        self._solves = 0
        self._most_cuts = 20 + 2 * min(
            sum(BoundAdvice.of(k).dimension for k in instance.evaluated_criteria),
            OuterParams.most_dimension,
        )
        # For each x: the first of its twins, and its place among them.
        self._first = np.arange(self.n)
        self._place = np.zeros(self.n)
        for members in twins:
            self._first[members] = members[0]
            self._place[members] = np.arange(len(members))
        self.pseudocosts = Pseudocosts(program.size)
        # A column that has not been branched on takes its squared slope in the latest cut as its
        # pseudocost, since that estimates its curvature.
        self._guess = np.ones(program.size)
        for k in range(len(self.columns)):
            self._add(k, self._at(k, self.centre).cut())

    def _at(self, k: int, x: Array) -> Point:
        """The relaxation of criterion k, evaluated at x."""
        return self.relaxations[k].at(x, self.relaxations[k].initial_scale())

    def _box(self, node: Node) -> Array:
        """The node's lower and upper bounds on all the program's columns, as two rows."""
        program = self.lp.program
        box = np.hstack(((node.state == 1, node.state != 0), node.box))
        return np.hstack((box, np.array((program.lower, program.upper))[:, box.shape[1] :]))

    def solve(self, node: Node, target: float, root: bool) -> LinearSolution:
        """Add cuts and solve until the node is pruned, or more cuts plainly would not prune it."""
        self._drop_idle_cuts()
        box = self._box(node)
        cut_error = 0.0
        recent = self.centre
        for rounds_left in range(OuterParams.rounds, -1, -1):
            relaxed = self.lp.solve(*box)
            if relaxed.z is None or relaxed.multipliers is None or relaxed.bound <= target:
                break
            z = np.clip(relaxed.z, *box)
            prices = self._prices(relaxed.multipliers)
            x = z[: self.n]
            at_subset = self.is_subset(z)
            recent = x if at_subset or rounds_left == OuterParams.rounds else (recent + x) / 2
            tangents = [self._tangent(k, z, recent) for k in range(len(prices))]
            cuts, excess = zip(*tangents, strict=True)
            cut_error = float(prices @ excess)
            allowed_error = (
                min(
                    relaxed.bound - target,
                    OuterParams.root_error if root else OuterParams.node_error,
                )
                / 2
            )
            new = [(k, cut) for k, cut in enumerate(cuts) if cut is not None]
            if (
                (cut_error < allowed_error and not at_subset)
                or not (new and rounds_left)
                or self.limits.expired
            ):
                break
            for k, cut in new:
                self._add(k, cut)
        return LinearSolution(relaxed, cut_error)

    def _prices(self, multipliers: Array) -> Array:
        """Each criterion's weight in the objective, from its cuts' multipliers, but at least 1.

        This also records which cuts are active in the program that was just solved.
        """
        own = multipliers[len(multipliers) - len(self._owner) :]
        self._solves = self._solves + 1
        self._last_active[own > 0] = self._solves
        return np.maximum(np.bincount(self._owner, own, len(self.columns)), 1.0)

    def _tangent(self, k: int, z: Array, recent: Array) -> tuple[Cut | None, float]:
        """A pair: a cut on criterion k that z violates (None if none is found), and the error.

        A node's successive solutions zigzag. So a tangent at their running mean, ``recent``, stays
        useful for longer than one at z, and is preferred. The error counts as 1 if the relaxation
        is undefined at z.
        """
        x = z[: self.n]
        claimed = z[self.columns[k]]
        own = None
        excess = 1.0
        with suppress(DomainError), np.errstate(all="ignore"):
            own = self._at(k, x).cut()
            excess = max(claimed - own.constant - float(own.slope @ x), 0.0)
        points = (
            [] if excess < OuterParams.negligible_error or np.array_equal(recent, x) else [recent]
        )
        if steep := not excess < 1.0:
            points = [x + share * (self.centre - x) for share in OuterParams.inward_shares]
        for point in points:
            with suppress(DomainError):
                cut = self._at(k, point).cut()
                if claimed - cut.constant - cut.slope @ x > OuterParams.least_cut_depth * min(
                    excess, 1.0
                ):
                    return cut, excess
        return None if steep or excess < OuterParams.negligible_error else own, excess

    def _add(self, k: int, cut: Cut) -> None:
        """Add the row that bounds the column of criterion k by the cut."""
        row = np.zeros((1, self.lp.program.size))
        row[0, : self.n] = -cut.slope
        row[0, self.columns[k]] = 1.0
        # The right-hand side is loosened to cover the rounding in a subset's value.
        self.lp.add_rows(dense_entries(row), np.array([cut.constant + 1e-12 * abs(cut.constant)]))
        self._owner = np.append(self._owner, k)
        self._last_active = np.append(self._last_active, self._solves)
        self._guess[: self.n] = cut.slope**2

    def _drop_idle_cuts(self) -> None:
        """If there are too many cuts, drop those that have been inactive for longest."""
        if (count := len(self._owner)) > self._most_cuts:
            kept = self._last_active >= np.sort(self._last_active)[-2 * self._most_cuts // 3]
            self.lp.keep_rows(np.append(np.ones(self.lp.program.rows - count, bool), kept))
            self._owner = self._owner[kept]
            self._last_active = self._last_active[kept]

    def ordered(self, z: Array) -> Array:
        """An equivalent point, with the total x of each class of twins on its first members."""
        total = np.bincount(self._first, z[: self.n])[self._first]
        return np.append(np.clip(total - self._place, 0.0, 1.0), z[self.n :])

    def is_subset(self, z: Array) -> bool:
        """Whether the x of z is integer, once the twins have been ordered."""
        x = self.ordered(z)[: self.labels]
        return bool(np.abs(x - np.rint(x)).max() <= OuterParams.integer_tolerance)

    def children(self, node: Node, relaxed: Relaxed) -> ChildBounds:
        """The bounds with each free x chosen and with it left out, from its reduced cost."""
        assert relaxed.multipliers is not None
        bound, losses = unit_losses(self.lp.program, relaxed.multipliers, *self._box(node))
        free = (node.state == FREE).nonzero()[0]
        return ChildBounds(free, bound - losses[0, free], bound - losses[1, free])

    def branch(self, node: Node, z: Array) -> list[Node]:
        """Split the node on the fractional integer column with the best pseudocost score.

        The score is the product of the expected falls in the two children's bounds. The child that
        is nearer to z comes last, which is the child that a dive follows. If no column is
        fractional and has a narrow enough range, the node is split on its largest free x, and the
        child that chooses it is last.
        """
        lower, upper = self._box(node)
        z = self.ordered(z)
        steps = np.array((z - np.floor(z), np.ceil(z) - z))
        candidates = (
            self.lp.program.integer
            & (lower < z)
            & (z < upper)
            & (upper - lower <= OuterParams.widest_range)
        )
        candidates &= steps.min(axis=0) > OuterParams.integer_tolerance
        candidates[self.labels : self.n] = False
        if not candidates.any():
            # No column can be split, yet the node is still open. A big-M constraint may be met only
            # within the integer tolerance, or the subset may be singular. Split on the largest free
            # x.
            j = int(np.where(node.state == FREE, z[: self.n], -1.0)[: self.labels].argmax())
            return branching.split_without_bounding(node, j)
        falls = self.pseudocosts.falls(steps, self._guess)
        j = int(np.where(candidates, np.maximum(falls, 1e-9).prod(axis=0), -1.0).argmax())
        if j < self.n:
            children = branching.split_without_bounding(node, j)
        else:
            children = [node._replace(box=node.box.copy()) for _ in range(2)]
            children[0].box[1, j - self.n] = np.floor(z[j])
            children[1].box[0, j - self.n] = np.ceil(z[j])
        self.pseudocosts.note_branch(children, j, steps)
        return children if steps[0, j] > 0.5 else children[::-1]


def _with_values(master: Master) -> Program:
    """The master's program with its rows loosened for rounding, and a column for each criterion."""
    program = master.program.one_sided
    instance = master.instance
    program = replace(program, b=program.b + program.noise).with_cardinality()
    return with_value_column(program, instance)
