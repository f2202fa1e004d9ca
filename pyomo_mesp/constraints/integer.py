"""A small branch and bound for a program's unfixed variables, with bounds that are safe to trust.

z is the vector of all the variables (columns), and a *row* is a constraint. The *source* is the
program as it was given, before presolve. Each bound comes from the checked dual solution of a
linear relaxation, and a point is accepted only if it is feasible for the source.

A relaxation's point can be integral and yet infeasible, as when a big M multiplies an error that is
within HiGHS's tolerance. The search then branches on the integer that contributes most to the
violation (has most *blame*), and presolves each child again, which removes the large coefficients.
If the point violates a nonlinear row and no cut separates it, the search splits the range of a
continuous variable (spatial branching), so that each child gets tighter cuts.

A ``Program`` holds a model's constraints, its variables' bounds and its linear objective terms. The
*incumbent* is the best feasible point so far, and a *ceiling* is an upper bound on the objective. A
*cut* is an added linear inequality that every feasible point meets.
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


class BranchingParams:
    """The tuning of the branch and bound.

    Attributes:
        integrality: A value within this of a whole number counts as integral.
        cut_rounds: The most rounds of cuts for the nonlinear rows at one node. After the third
            round, a node with a fractional integer is branched on instead.
        presolve_cost: A presolve counts as this many nodes, because it takes about as long as that
            many warm-started linear programs.
        most_dimensions: Spatial branching is used only if at most this many unfixed variables
            appear in nonlinear terms.
        most_splits: The most spatial branchings in one search.
        narrowest: A range is not split once it is below this share of the widest that it has been.
        tailing_off: Once spatial branching has begun, a node's rounds of cuts stop when a round
            closes less than this share of the gap.
    """

    integrality = 1e-6
    cut_rounds = 200
    presolve_cost = 10
    most_dimensions = 6
    most_splits = 120
    narrowest = 1e-7
    tailing_off = 0.02


class IntegerResult(NamedTuple):
    """The result of a branch and bound.

    Attributes:
        z: The best point found, or None if none was better than the required value.
        value: The objective at z, or -inf if there is no z.
        ceiling: An upper bound on the objective, to within the search's tolerance.
        finished: False if the search ran out of nodes, time or work. Even if it is True, the
            ceiling may stay above the value, as when no range could be split further.
        certified: False if the ceiling is a bound that HiGHS reported and that was not checked.
    """

    z: Array | None
    value: float
    ceiling: float
    finished: bool = True
    certified: bool = True


@dataclass
class _Stage:
    """A presolved subproblem and its linear relaxation, which the nodes below it share."""

    presolved: Presolved
    relaxation: LinearProgram


class _Node(NamedTuple):
    """An open subproblem: an upper bound on its objective, and the bounds on its variables.

    With a stage, ``lower`` and ``upper`` refer to the stage's presolved program. Without one they
    refer to the source, and the node has yet to be presolved.
    """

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
    """Search for the program's best point among those whose objective exceeds ``above``.

    The search is depth first until its first spatial branching, and best first after that.

    Args:
        program: The program to maximise.
        above: Only points with a larger objective are wanted.
        tolerance: The absolute optimality tolerance.
        nodes: The most nodes to process, where each presolve counts as ``presolve_cost`` nodes.
        limits: The limits on time and work.
        spatial: Whether spatial branching may be used to get tighter cuts.
    """
    return _Search(
        program, above, tolerance, limits, BranchingParams.most_splits if spatial else 0
    ).run(nodes)


class _Search:
    """The state of one branch and bound.

    Attributes:
        z: The best feasible point so far (the incumbent), or None.
        value: The incumbent's objective, or the value to exceed while there is no incumbent.
        ceiling: The largest bound of any node that was dropped without being fully resolved.
        splits: The number of spatial branchings so far.
        widths: The widest finite range that each variable has had when a spatial branching was
            considered.
    """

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
        self.splits = 0
        self.widths = np.zeros(source.size)

    def run(self, budget: float) -> IntegerResult:
        """Process nodes until none is left, ``budget`` of them are used, or a limit is reached."""
        stack = [_Node(np.inf, self.source.lower, self.source.upper)]
        while stack and self.nodes < budget and not self.limits.overdue:
            node = stack.pop()
            if not self._prunes(node.bound):
                stack += (
                    self._presolve_node(node)
                    if node.stage is None
                    else self._expand(node, node.stage)
                )
            if self.splits:
                # Take the best bound first. A range can be split without end, so a depth-first dive
                # might never return.
                stack.sort(key=lambda waiting: waiting.bound)
        ceiling = max(self.value, self.ceiling, *(node.bound for node in stack))
        finished = not stack and not (self.limits.overdue and ceiling > self.value)
        return IntegerResult(
            self.z, self.value if self.z is not None else -np.inf, ceiling, finished
        )

    def _prunes(self, bound: float) -> bool:
        """Whether a node with this bound can be dropped, as it can improve too little.

        A node whose bound exceeds the incumbent by between one and ten tolerances is dropped, but
        its bound is recorded in ``ceiling``.
        """
        if self.value == -np.inf:
            return bound == -np.inf
        tolerance = self.tolerance + 1e-13 * abs(self.value)
        if tolerance < bound - self.value <= 10 * tolerance:
            self.ceiling = max(self.ceiling, bound)
        return bound - self.value <= 10 * tolerance

    def _try_point(self, presolved: Presolved, point: Array) -> tuple[Array, Array | None]:
        """Map a presolved point back to the source, and make it the incumbent if it qualifies.

        Returns:
            The source's point, and each column's blame, which is None if the point is feasible.
        """
        z = presolved.restore(point)
        blame = presolved.blame(z)
        value = float(self.source.gain @ z) + self.source.offset
        if blame is None and value > self.value:
            self.z = z
            self.value = value
        return z, blame

    def _try_repaired(self, part: Program, z: Array) -> None:
        """Look for a feasible point near z, and make it the incumbent if it is better."""
        if (near := repaired(part, z, self.limits)) is None:
            return
        if (value := float(part.gain @ near) + part.offset) > self.value:
            self.z = near
            self.value = value

    def _presolve_node(self, node: _Node) -> list[_Node]:
        """Presolve and process a node that has no stage yet, and return its children."""
        self.nodes += BranchingParams.presolve_cost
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
        z, blame = self._try_point(presolved, program.lower)
        if blame is None:
            return []
        # Presolve left one point, and it is infeasible. Branch on an integer if any is free. If
        # none is, the violation comes from the continuous values.
        parts = _split_on_blame(node._replace(bound=bound), part, z, blame)
        if not parts and part.nonlinear:
            self._try_repaired(part, z)
        if not parts and not self._prunes(bound) and not _is_determined(presolved):
            self.ceiling = max(self.ceiling, bound)
        return parts

    def _expand(self, node: _Node, stage: _Stage) -> list[_Node]:
        """Solve the node's relaxation, with rounds of nonlinear cuts, and return its children."""
        self.nodes += 1
        program = stage.presolved.program
        z = None
        bound = node.bound
        for attempt in range(BranchingParams.cut_rounds):
            relaxed = stage.relaxation.solve(node.lower, node.upper)
            gained = bound - relaxed.bound
            bound = min(bound, relaxed.bound)
            z = relaxed.z
            if self._prunes(bound):
                return []
            if z is None:
                break
            fraction = np.where(program.integer, np.abs(z - np.rint(z)), 0.0)
            if fraction.max() > BranchingParams.integrality:
                if attempt < 3 and self._add_cuts(stage, z):
                    continue
                return _branch(node._replace(bound=bound), program, z, int(fraction.argmax()))
            if self._try_point(stage.presolved, z)[1] is None and self._prunes(bound):
                return []
            slow = (
                attempt > 2 and gained < BranchingParams.tailing_off * (bound - self.value) < np.inf
            )
            if (slow and self.splits) or not self._add_cuts(stage, z):
                break
        return self._resolve_integral(node._replace(bound=bound), stage, z)

    def _add_cuts(self, stage: _Stage, z: Array) -> bool:
        """Add to the stage the nonlinear rows' cuts that z violates.

        Return True if there are any.
        """
        program = stage.presolved.program
        # Record an estimate of the work of finding the cuts.
        charge(6e-4 * sum(len(row.tape) for row in program.nonlinear))
        A, b = separate(program.nonlinear, z, program.lower, program.upper, program.integer)
        deep = A @ z - b > 2e-9
        if deep.any():
            fixed = np.where(program.free, 0.0, program.lower)
            stage.relaxation.add_rows(dense_entries(A[deep] * program.free), (b - A @ fixed)[deep])
        return bool(deep.any())

    def _resolve_integral(self, node: _Node, stage: _Stage, point: Array | None) -> list[_Node]:
        """Return the children of a node that is not pruned, but has no fractional integer.

        ``point`` is the relaxation's solution, or None if HiGHS found none. The children have no
        stage, so each is presolved again. If there is nothing to branch on, the node's bound goes
        into ``ceiling``.
        """
        presolved = stage.presolved
        program = stage.presolved.program
        # Copy to the source only the bounds that branching changed, and not those from presolve.
        # Integer columns are never scaled, so their bounds stay whole.
        source = presolved.source
        lower = np.where(node.lower > program.lower, node.lower * presolved.units, source.lower)
        upper = np.where(node.upper < program.upper, node.upper * presolved.units, source.upper)
        z, blame = self._try_point(presolved, np.clip(0.0 if point is None else point, *node[1:3]))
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
        parts = _split_on_blame(part, source, z, blame) or _bisect(part, presolved)
        if not parts and point is not None:
            parts = self._split_range(part, presolved, point)
        if not parts:
            self.ceiling = max(self.ceiling, bound)
        return parts

    def _polish(self, node: _Node, stage: _Stage, point: Array) -> float:
        """Try to close the node's gap by computing the continuous variables more accurately.

        This uses iterative refinement and, for nonlinear rows, several ways to find a feasible
        point nearby. Returns the node's bound, which may now be tighter.
        """
        presolved = stage.presolved
        relaxation = stage.relaxation
        bound = node.bound
        for zoom in (2.0**14, 2.0**24):
            refined = relaxation.refine(point, node.lower, node.upper, zoom)
            bound = min(bound, refined.bound)
            if refined.z is not None:
                self._try_point(presolved, point := refined.z)
            if self._prunes(bound):
                return bound
        if not presolved.program.nonlinear:
            return bound
        source = presolved.source
        z = presolved.restore(point)
        self._try_repaired(source, z)
        if self.splits or self._prunes(bound):
            return bound
        # Fix the variables that appear nonlinearly, and solve the linear problem in the rest.
        held = np.zeros(source.size, bool)
        for row in source.nonlinear:
            held[row.nonlinear_columns(source.free)] = True
        lower = np.where(held, z, source.lower)
        upper = np.where(held, z, source.upper)
        if held.any():
            rest = replace(source, lower=lower, upper=upper)
            result = maximise(
                rest, self.value, self.tolerance, 2 * BranchingParams.presolve_cost, self.limits
            )
            if result.z is not None:
                self.z = result.z
                self.value = result.value
        # Look for a feasible point by staying further and further inside the cuts.
        for depth in np.geomspace(4e-9, 1e-6, 12):
            if self._prunes(bound):
                break
            inner = relaxation.inside(presolved.program.rows, depth, node.lower, node.upper)
            if inner is None or self._try_point(presolved, inner)[1] is None:
                break
            self._add_cuts(stage, inner)
        return bound

    def _split_range(self, node: _Node, presolved: Presolved, point: Array) -> list[_Node]:
        """Branch spatially, and return the two children, or none if no range qualifies.

        Among the continuous variables of the violated nonlinear rows, this splits the one whose
        range has shrunk least.
        """
        program = presolved.program
        columns = [row.nonlinear_columns(program.free) for row in program.nonlinear]
        if (
            self.splits >= self.most_splits
            or len(set().union(*columns)) > BranchingParams.most_dimensions
        ):
            return []
        suspect = np.zeros(program.size, bool)
        for row, row_columns in zip(program.nonlinear, columns, strict=True):
            suspect[row_columns] |= not row.satisfied(point, 0.0)
        low = program.lower * presolved.units
        high = program.upper * presolved.units
        width = high - low
        bounded = np.isfinite(width)
        self.widths = np.maximum(self.widths, np.where(bounded, width, 0.0))
        # An unbounded range is split only at zero. Knowing the variable's sign may let presolve
        # recognise a second-order cone.
        spans_zero = (low < 0) & (high > 0)
        share = np.where(bounded, width / np.maximum(self.widths, 1e-100), 2.0 * spans_zero)
        share[~suspect | program.integer] = 0.0
        if share[j := int(share.argmax())] < BranchingParams.narrowest:
            return []
        self.splits += 1
        at = 0.0
        if not spans_zero[j]:
            margin = width[j] / 4
            at = np.clip(point[j] * presolved.units[j], low[j] + margin, high[j] - margin)
        upper = node.upper.copy()
        lower = node.lower.copy()
        upper[j] = lower[j] = at
        return [node._replace(upper=upper), node._replace(lower=lower)]


def _branch(node: _Node, program: Program, z: Array, j: int) -> list[_Node]:
    """Branch on the fractional ``z[j]``. The child nearer to z is last, for a dive to follow."""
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


def _split_on_blame(node: _Node, source: Program, z: Array, blame: Array) -> list[_Node]:
    """Branch three ways on the free integer with most blame: below, above and at its value in z.

    Returns no children if every integer is fixed.
    """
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
    """Halve the range of the only free variable in a nonlinear equality, to separate its roots.

    Returns no children if there is no such variable with a finite range that is wide enough.
    """
    program = presolved.program
    for row in program.nonlinear:
        unfixed = [j for j in row.columns if program.free[j]]
        if row.low == row.high and len(unfixed) == 1:
            j = unfixed[0]
            low = program.lower[j] * presolved.units[j]
            high = program.upper[j] * presolved.units[j]
            if np.isfinite(high - low) and high - low > 1e-6 * max(-low, high):
                first = node.upper.copy()
                second = node.lower.copy()
                first[j] = second[j] = (low + high) / 2
                return [node._replace(upper=first), node._replace(lower=second)]
    return []


def _is_determined(presolved: Presolved) -> bool:
    """Whether the linear equalities, solved one variable at a time, determine every free variable.

    If so, the single point that presolve left is the only candidate in the presolved problem's
    source.
    """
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
