"""The best values of a program's free variables, by our own branching on checked bounds.

A point counts only if it meets the program as it was given. Where a relaxation's point does not,
as when a big M hides within HiGHS's tolerance, the variable to blame is split and each part is
presolved afresh, which takes the large numbers out. Where it breaks a nonlinear row that no cut
can enforce, the range of a continuous variable is split, and each part gets tighter cuts.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.duality import LinearProgram
from pyomo_mesp.constraints.linear import dense_entries
from pyomo_mesp.constraints.nonlinear.row import separate
from pyomo_mesp.constraints.presolve import Presolved, presolve
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.propagation import Infeasible, propagate
from pyomo_mesp.constraints.repair import repaired
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import charge

_WHOLE = 1e-6
# Rounds of cuts for the nonlinear rows at one point of the search.
_CUT_ROUNDS = 200
# A presolve costs about this many warm linear programs, and counts as that many nodes.
_PRESOLVE_COST = 10
# Continuous ranges are split only if the nonlinear rows have at most this many variables in their
# nonlinear terms, and at most this many times in one search.
_MOST_DIMENSIONS = 6
_MOST_SPLITS = 120
# A range is not split once it has shrunk to this share.
_NARROWEST = 1e-7
# After the first such split, cuts end once a round gains less than this share of the gap.
_TAILING_OFF = 0.02


class IntegerResult(NamedTuple):
    """The result of a search.

    Attributes:
        z: The best point found, if any was better than was asked for.
        ceiling: No point is better than this, to within the tolerance.
        finished: False if the search ran out of nodes or time.
        certified: False if the ceiling rests on HiGHS's word.
    """

    z: Array | None
    value: float
    ceiling: float
    finished: bool = True
    certified: bool = True


@dataclass
class _Stage:
    """A presolved part of the problem, and its linear relaxation."""

    presolved: Presolved
    relaxation: LinearProgram


class _Node(NamedTuple):
    """Bounds on a stage's columns or, with no stage yet, on the source's."""

    bound: float
    lower: Array
    upper: Array
    stage: _Stage | None = None


def maximise(
    program: Program,
    above: float,
    tolerance: float,
    nodes: float,
    limits: Limits,
    spatial: bool = True,
) -> IntegerResult:
    """Search for points better than ``above``: depth first, until a continuous range is split.

    Without ``spatial``, no such range is split for the sake of better cuts.
    """
    return _Search(program, above, tolerance, limits, _MOST_SPLITS if spatial else 0).run(nodes)


class _Search:
    def __init__(
        self, source: Program, above: float, tolerance: float, limits: Limits, most_splits: int
    ) -> None:
        self.source = source
        self.tolerance = tolerance
        self.limits = limits
        self.z: Array | None = None
        self.value = above
        self.ceiling = above
        self.nodes = 0
        self.most_splits = most_splits
        # How many continuous ranges have been split, and the widest that each has been seen.
        self.splits = 0
        self.widths = np.zeros(source.size)

    def run(self, budget: float) -> IntegerResult:
        stack = [_Node(np.inf, self.source.lower, self.source.upper)]
        while stack and self.nodes < budget and not self.limits.overdue:
            node = stack.pop()
            if not self._prunes(node.bound):
                stack += self._enter(node) if node.stage is None else self._expand(node, node.stage)
            if self.splits:
                # A range has no last split, so a dive could go on without use.
                stack.sort(key=lambda waiting: waiting.bound)
        ceiling = max(self.value, self.ceiling, *(node.bound for node in stack))
        finished = not stack and not (self.limits.overdue and ceiling > self.value)
        return IntegerResult(
            self.z, self.value if self.z is not None else -np.inf, ceiling, finished
        )

    def _prunes(self, bound: float) -> bool:
        """Whether nothing better is left below this bound, or too little to be worth the work."""
        if self.value == -np.inf:
            return bound == -np.inf
        tolerance = self.tolerance + 1e-13 * abs(self.value)
        if tolerance < bound - self.value <= 10 * tolerance:
            self.ceiling = max(self.ceiling, bound)
        return bound - self.value <= 10 * tolerance

    def _offer(self, presolved: Presolved, point: Array) -> tuple[Array, Array | None]:
        """The source's point, and who is to blame if it is not feasible."""
        z = presolved.restore(point)
        blame = presolved.blame(z)
        value = float(self.source.gain @ z) + self.source.offset
        if blame is None and value > self.value:
            self.z = z
            self.value = value
        return z, blame

    def _offer_repaired(self, part: Program, z: Array) -> None:
        """Keep a feasible point near z, if there is one and it is the best so far."""
        if (near := repaired(part, z, self.limits)) is None:
            return
        if (value := float(part.gain @ near) + part.offset) > self.value:
            self.z = near
            self.value = value

    def _enter(self, node: _Node) -> list[_Node]:
        self.nodes += _PRESOLVE_COST
        part = replace(self.source, lower=node.lower, upper=node.upper)
        if (presolved := presolve(part, self.limits)) is None:
            return []
        program = presolved.program
        if program.free.any():
            stage = _Stage(presolved, LinearProgram(program, self.limits))
            return self._expand(_Node(node.bound, program.lower, program.upper, stage), stage)
        bound = min(node.bound, float(program.gain @ program.lower) + program.offset)
        if self._prunes(bound):
            return []
        z, blame = self._offer(presolved, program.lower)
        if blame is None:
            return []
        # With one point left and no integer to blame, it is the rows that are not met.
        parts = _split(node._replace(bound=bound), part, z, blame)
        if not parts and part.nonlinear:
            self._offer_repaired(part, z)
        if not parts and not self._prunes(bound) and not _is_determined(presolved):
            self.ceiling = max(self.ceiling, bound)
        return parts

    def _expand(self, node: _Node, stage: _Stage) -> list[_Node]:
        self.nodes += 1
        program = stage.presolved.program
        z = None
        bound = node.bound
        for attempt in range(_CUT_ROUNDS):
            relaxed = stage.relaxation.solve(node.lower, node.upper)
            gained = bound - relaxed.bound
            bound = min(bound, relaxed.bound)
            z = relaxed.z
            if self._prunes(bound):
                return []
            if z is None:
                break
            fraction = np.where(program.integer, np.abs(z - np.rint(z)), 0.0)
            if fraction.max() > _WHOLE:
                if attempt < 3 and self._cut(stage, z):
                    continue
                return _branch(node._replace(bound=bound), program, z, int(fraction.argmax()))
            if self._offer(stage.presolved, z)[1] is None and self._prunes(bound):
                return []
            slow = attempt > 2 and gained < _TAILING_OFF * (bound - self.value) < np.inf
            if (slow and self.splits) or not self._cut(stage, z):
                break
        return self._mend(node._replace(bound=bound), stage, z)

    def _cut(self, stage: _Stage, z: Array) -> bool:
        """Add the nonlinear rows' cuts for z. They hold throughout the stage."""
        program = stage.presolved.program
        charge(6e-4 * sum(len(row.tape) for row in program.nonlinear))
        A, b = separate(program.nonlinear, z, program.lower, program.upper, program.integer)
        deep = A @ z - b > 2e-9
        if deep.any():
            fixed = np.where(program.free, 0.0, program.lower)
            stage.relaxation.add_rows(dense_entries(A[deep] * program.free), (b - A @ fixed)[deep])
        return bool(deep.any())

    def _mend(self, node: _Node, stage: _Stage, point: Array | None) -> list[_Node]:
        """The relaxation has no fraction to branch on, yet has not settled the node."""
        presolved = stage.presolved
        program = stage.presolved.program
        # Only our own branchings carry over to the source, where integers have the same units.
        source = presolved.source
        lower = np.where(node.lower > program.lower, node.lower * presolved.units, source.lower)
        upper = np.where(node.upper < program.upper, node.upper * presolved.units, source.upper)
        z, blame = self._offer(presolved, np.clip(0.0 if point is None else point, *node[1:3]))
        if self._prunes(node.bound):
            return []
        bound = node.bound
        suspects = source.integer & (lower < upper)
        if point is not None and (blame is None or not blame[suspects].any()):
            bound = self._polish(node, stage, point)
        if self._prunes(bound):
            return []
        part = _Node(bound, lower, upper)
        blame = np.abs(source.gain) if blame is None else blame
        parts = _split(part, source, z, blame) or _bisect(part, presolved)
        if not parts and point is not None:
            parts = self._split_range(part, presolved, point)
        if not parts:
            self.ceiling = max(self.ceiling, bound)
        return parts

    def _polish(self, node: _Node, stage: _Stage, point: Array) -> float:
        """Work on the continuous variables' last digits. Returns the bound."""
        presolved = stage.presolved
        relaxation = stage.relaxation
        bound = node.bound
        for zoom in (2.0**14, 2.0**24):
            refined = relaxation.refine(point, node.lower, node.upper, zoom)
            bound = min(bound, refined.bound)
            if refined.z is not None:
                self._offer(presolved, point := refined.z)
            if self._prunes(bound):
                return bound
        if not presolved.program.nonlinear:
            return bound
        source = presolved.source
        z = presolved.restore(point)
        self._offer_repaired(source, z)
        if self.splits or self._prunes(bound):
            return bound
        # Hold the nonlinear variables still, and let those that the rows are linear in follow.
        still = np.zeros(source.size, bool)
        for row in source.nonlinear:
            still[row.nonlinear_columns(source.free)] = True
        lower = np.where(still, z, source.lower)
        upper = np.where(still, z, source.upper)
        if still.any():
            rest = replace(source, lower=lower, upper=upper)
            found = maximise(rest, self.value, self.tolerance, 2 * _PRESOLVE_COST, self.limits)
            if found.z is not None:
                self.z = found.z
                self.value = found.value
        for depth in np.geomspace(4e-9, 1e-6, 12):
            if self._prunes(bound):
                break
            inner = relaxation.inside(presolved.program.rows, depth, node.lower, node.upper)
            if inner is None or self._offer(presolved, inner)[1] is None:
                break
            self._cut(stage, inner)
        return bound

    def _split_range(self, node: _Node, presolved: Presolved, point: Array) -> list[_Node]:
        """Two parts of a range, for the least narrowed variable of a broken nonlinear row."""
        program = presolved.program
        columns = [row.nonlinear_columns(program.free) for row in program.nonlinear]
        if self.splits >= self.most_splits or len(set().union(*columns)) > _MOST_DIMENSIONS:
            return []
        suspect = np.zeros(program.size, bool)
        for row, own in zip(program.nonlinear, columns, strict=True):
            suspect[own] |= not row.satisfied(point, 0.0)
        low = program.lower * presolved.units
        high = program.upper * presolved.units
        width = high - low
        bounded = np.isfinite(width)
        self.widths = np.maximum(self.widths, np.where(bounded, width, 0.0))
        # A range with no end is split only at zero, which may show the signs that a cone needs.
        signed = (low < 0) & (high > 0)
        share = np.where(bounded, width / np.maximum(self.widths, 1e-100), 2.0 * signed)
        share[~suspect | program.integer] = 0.0
        if share[j := int(share.argmax())] < _NARROWEST:
            return []
        self.splits += 1
        at = 0.0
        if not signed[j]:
            margin = width[j] / 4
            at = np.clip(point[j] * presolved.units[j], low[j] + margin, high[j] - margin)
        upper = node.upper.copy()
        lower = node.lower.copy()
        upper[j] = lower[j] = at
        return [node._replace(upper=upper), node._replace(lower=lower)]


def _branch(node: _Node, program: Program, z: Array, j: int) -> list[_Node]:
    """Two children, the nearer last."""
    children = []
    down = np.floor(z[j])
    for low, high in ((node.lower[j], down), (down + 1, node.upper[j])):
        lower = node.lower.copy()
        upper = node.upper.copy()
        lower[j] = low
        upper[j] = high
        try:
            tight = propagate(program, lower, upper, rounds=2)
        except Infeasible:
            continue
        lower, upper = np.where(program.integer, tight, (lower, upper))
        children.append(node._replace(lower=lower, upper=upper))
    return children if z[j] - down > 0.5 else children[::-1]


def _split(node: _Node, source: Program, z: Array, blame: Array) -> list[_Node]:
    """Parts below, above and at the value of the integer that is most to blame, if one is free."""
    free = source.integer & (node.lower < node.upper)
    if not free.any():
        return []
    j = int(np.where(free, blame, -1.0).argmax())
    at = np.clip(z[j], node.lower[j], node.upper[j])
    parts = []
    for low, high in ((node.lower[j], at - 1), (at + 1, node.upper[j]), (at, at)):
        if low <= high:
            lower = node.lower.copy()
            upper = node.upper.copy()
            lower[j] = low
            upper[j] = high
            parts.append(_Node(node.bound, lower, upper))
    return parts


def _bisect(node: _Node, presolved: Presolved) -> list[_Node]:
    """Two halves, if an equality leaves its one variable several roots."""
    program = presolved.program
    for row in program.nonlinear:
        left = [j for j in row.columns if program.free[j]]
        if row.low == row.high and len(left) == 1:
            j = left[0]
            low = program.lower[j] * presolved.units[j]
            high = program.upper[j] * presolved.units[j]
            if np.isfinite(high - low) and high - low > 1e-6 * max(-low, high):
                first = node.upper.copy()
                second = node.lower.copy()
                first[j] = second[j] = (low + high) / 2
                return [node._replace(upper=first), node._replace(lower=second)]
    return []


def _is_determined(presolved: Presolved) -> bool:
    """Whether the equalities left the source no other point than the one presolve arrived at."""
    source = presolved.source
    rows = source.keeping(source.equal)
    free = source.free
    while free.any():
        row, column, _ = rows.entries.where(free[rows.entries.column])
        alone = np.bincount(row, minlength=rows.rows)[row] == 1
        if not alone.any():
            return False
        free[column[alone]] = False
    return True
