"""Nodes as linear programs, in which tangent cuts stand for the criteria (outer approximation).

Each criterion's value is a column that its cuts hold down. The cuts are valid for every subset, so
one program serves the whole tree, and each node starts from the last one's basis.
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
from pyomo_mesp.methods.tree.fixing import Children
from pyomo_mesp.methods.tree.nodes.pseudocosts import Pseudocosts
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
)
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.problem.structures import (
    RowInformation,
)
from pyomo_mesp.relaxations.base import Point
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut

# The largest dimension of the criteria that cuts can cover, and the most entries in the rows.
_DIMENSION = 36
_ENTRIES = 400_000
# Designs of single rows have compiled searches, which win beyond this dimension.
_DIMENSION_OF_ROWS = 10
# Linear programs at one node.
_ROUNDS = 50
# A fractional node is split once the cuts are off by under half its gap, and under half of this.
# The root's cuts serve every node, so it asks for more.
_WIDE = 0.1
_WIDE_AT_ROOT = 0.004
# Cuts that are off by less than this, at a whole point, are as good as they get.
_EXACT = 1e-9
# Near a singular point the tangent is too steep. It is then taken these shares of the way inwards.
_INWARDS = (0.1, 1e-3, 1e-6)
# A cut that is not taken at the point itself must cut off this share of its excess.
_DEEP = 0.2
_WHOLE = 1e-6
# An integer with more values is not split, as it may take for ever to make it whole.
_WIDEST = 1000


def suits(master: Master) -> bool:
    """Whether linear rules dominate, and the one bound on offer curves in few directions."""
    instance = master.instance
    program = master.program
    ruled = master.lazy or program.integer[master.n :].any()
    if not ruled or master.projection is not None or master.nonlinear or instance.spacing:
        return False
    dimension = sum(BoundAdvice.of(k).dimension for k in instance.judged)
    count = len(instance.labels)
    most = _DIMENSION_OF_ROWS if isinstance(instance.criterion, RowInformation) else _DIMENSION
    if dimension > min(most, count / 4) or competitors(instance.criterion, count)[1:]:
        return False
    return len(program.entries.row) + dimension * master.n <= _ENTRIES


class LinearSolution(NamedTuple):
    """A node's last linear program. ``shortfall`` is about how far the cuts overrate its point."""

    relaxed: Relaxed
    shortfall: float


class OuterApproximation:
    """The master's rows and the cuts, on its columns and one more if the value has none."""

    def __init__(self, master: Master, twins: list[Indices], limits: Limits) -> None:
        instance = master.instance
        program = _with_values(master)
        self.n = master.n
        self.labels = len(instance.labels)
        self.limits = limits
        self.lp = LinearProgram(program, limits)
        self.columns = list(program.measured)
        self.relaxations = [
            build(BoundAdvice.of(k).default_bound, k, instance.s) for k in instance.judged
        ]
        self.centre = np.full(self.n, instance.s / self.n)
        # For each cut: its criterion, and the number of the last program in which it was active.
        self._owner = np.zeros(0, np.intp)
        self._active = np.zeros(0)
        self._solves = 0
        self._most_cuts = 20 + 2 * min(
            sum(BoundAdvice.of(k).dimension for k in instance.judged), _DIMENSION
        )
        # For each x: the first of its twins, and its place among them.
        self._first = np.arange(self.n)
        self._place = np.zeros(self.n)
        for members in twins:
            self._first[members], self._place[members] = members[0], np.arange(len(members))
        self.pseudocosts = Pseudocosts(program.size)
        # Until a column has a pseudocost, its slope squared stands for its curvature.
        self._guess = np.ones(program.size)
        for k in range(len(self.columns)):
            self._add(k, self._at(k, self.centre).cut())

    def _at(self, k: int, x: Array) -> Point:
        return self.relaxations[k].at(x, self.relaxations[k].initial_scale())

    def _box(self, node: Node) -> Array:
        program = self.lp.program
        box = np.hstack(((node.state == 1, node.state != 0), node.box))
        return np.hstack((box, np.array((program.lower, program.upper))[:, box.shape[1] :]))

    def solve(self, node: Node, target: float, root: bool) -> LinearSolution:
        """Add cuts until the bound reaches the target, or more cuts plainly would not get there."""
        self._forget()
        box = self._box(node)
        shortfall = 0.0
        recent = self.centre
        for left in range(_ROUNDS, -1, -1):
            relaxed = self.lp.solve(*box)
            if relaxed.z is None or relaxed.multipliers is None or relaxed.bound <= target:
                break
            z = np.clip(relaxed.z, *box)
            prices = self._prices(relaxed.multipliers)
            x = z[: self.n]
            whole = self.is_whole(z)
            recent = x if whole or left == _ROUNDS else (recent + x) / 2
            tangents = [self._tangent(k, z, recent) for k in range(len(prices))]
            cuts, excess = zip(*tangents, strict=True)
            shortfall = float(prices @ excess)
            room = min(relaxed.bound - target, _WIDE_AT_ROOT if root else _WIDE) / 2
            new = [(k, cut) for k, cut in enumerate(cuts) if cut is not None]
            if (shortfall < room and not whole) or not (new and left) or self.limits.expired:
                break
            for k, cut in new:
                self._add(k, cut)
        return LinearSolution(relaxed, shortfall)

    def _prices(self, multipliers: Array) -> Array:
        """What a unit of each criterion is worth, and at least 1. Notes the active cuts."""
        own = multipliers[len(multipliers) - len(self._owner) :]
        self._solves = self._solves + 1
        self._active[own > 0] = self._solves
        return np.maximum(np.bincount(self._owner, own, len(self.columns)), 1.0)

    def _tangent(self, k: int, z: Array, recent: Array) -> tuple[Cut | None, float]:
        """A cut that z violates, if one is found, and by how much z overrates the criterion.

        The points of a node zigzag, so a cut at their ``recent`` mean lasts longer than one at z.
        """
        x = z[: self.n]
        claimed = z[self.columns[k]]
        own = None
        excess = 1.0
        with suppress(DomainError), np.errstate(all="ignore"):
            own = self._at(k, x).cut()
            excess = max(claimed - own.constant - float(own.slope @ x), 0.0)
        points = [] if excess < _EXACT or np.array_equal(recent, x) else [recent]
        if steep := not excess < 1.0:
            points = [x + share * (self.centre - x) for share in _INWARDS]
        for point in points:
            with suppress(DomainError):
                cut = self._at(k, point).cut()
                if claimed - cut.constant - cut.slope @ x > _DEEP * min(excess, 1.0):
                    return cut, excess
        return None if steep or excess < _EXACT else own, excess

    def _add(self, k: int, cut: Cut) -> None:
        row = np.zeros((1, self.lp.program.size))
        row[0, : self.n] = -cut.slope
        row[0, self.columns[k]] = 1.0
        # The room covers the rounding in a subset's value.
        self.lp.add_rows(dense_entries(row), np.array([cut.constant + 1e-12 * abs(cut.constant)]))
        self._owner, self._active = np.append(self._owner, k), np.append(self._active, self._solves)
        self._guess[: self.n] = cut.slope**2

    def _forget(self) -> None:
        """If there are too many cuts, drop those that have been idle longest."""
        if (count := len(self._owner)) > self._most_cuts:
            kept = self._active >= np.sort(self._active)[-2 * self._most_cuts // 3]
            self.lp.keep_rows(np.append(np.ones(self.lp.program.rows - count, bool), kept))
            self._owner, self._active = self._owner[kept], self._active[kept]

    def ordered(self, z: Array) -> Array:
        """The same point, with the weight of each class of twins on its first members."""
        total = np.bincount(self._first, z[: self.n])[self._first]
        return np.append(np.clip(total - self._place, 0.0, 1.0), z[self.n :])

    def is_whole(self, z: Array) -> bool:
        """Whether its x is a subset."""
        x = self.ordered(z)[: self.labels]
        return bool(np.abs(x - np.rint(x)).max() <= _WHOLE)

    def children(self, node: Node, relaxed: Relaxed) -> Children:
        """The bounds with each free x in and out, by its reduced cost."""
        assert relaxed.multipliers is not None
        bound, losses = unit_losses(self.lp.program, relaxed.multipliers, *self._box(node))
        free = (node.state == FREE).nonzero()[0]
        return Children(free, bound - losses[0, free], bound - losses[1, free])

    def branch(self, node: Node, z: Array) -> list[Node]:
        """Two children, the nearer last, on the integer that should lower both bounds most."""
        lower, upper = self._box(node)
        z = self.ordered(z)
        steps = np.array((z - np.floor(z), np.ceil(z) - z))
        open_ = self.lp.program.integer & (lower < z) & (z < upper) & (upper - lower <= _WIDEST)
        open_ &= steps.min(axis=0) > _WHOLE
        open_[self.labels : self.n] = False
        if not open_.any():
            # Whole, yet not settled: a big M hides in the tolerance, or the subset is singular.
            j = int(np.where(node.state == FREE, z[: self.n], -1.0)[: self.labels].argmax())
            return branching.blindly(node, j)
        falls = self.pseudocosts.falls(steps, self._guess)
        j = int(np.where(open_, np.maximum(falls, 1e-9).prod(axis=0), -1.0).argmax())
        if j < self.n:
            children = branching.blindly(node, j)
        else:
            children = [node._replace(box=node.box.copy()) for _ in range(2)]
            children[0].box[1, j - self.n] = np.floor(z[j])
            children[1].box[0, j - self.n] = np.ceil(z[j])
        self.pseudocosts.note_branch(children, j, steps)
        return children if steps[0, j] > 0.5 else children[::-1]


def _with_values(master: Master) -> Program:
    """The master's rows, each with room for its noise, and a column for every criterion."""
    program = master.program.one_sided
    instance = master.instance
    program = replace(program, b=program.b + program.noise).with_cardinality()
    return with_value_column(program, instance)
