"""Evaluate one subset exactly: its criteria, its feasibility, and the best other variables.

z is the vector of all the variables (columns): the n binary choices x, of which s are 1, and then
the other variables y. To *complete* a subset is to find the best feasible y for it. A *leaf* is the
program with x fixed to the subset and the criteria's values filled in. A *block* is a part of the
user's model that holds one criterion. A *ceiling* is an upper bound on the objective. A subset is
*left open* if its ceiling stays clearly above the best value found for it.

A ``Program`` holds a model's constraints, its variables' bounds and its linear objective terms.
*Work* is an estimate of computing time, in units of about a second.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints import integer, mip_fallback, violations
from pyomo_mesp.constraints.arithmetic import MOST_MISSED
from pyomo_mesp.constraints.components import components
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.integer import IntegerResult
from pyomo_mesp.constraints.names import SINGULAR, SPACING
from pyomo_mesp.constraints.presolve import Presolved
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.repair import repaired
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import charge


class CompletionParams:
    """The tolerances and the limits for completing subsets.

    Attributes:
        value_rounding: The rounding error allowed in a criterion's value, relative to 1 plus its
            size.
        most_rounding: The most that is added to that allowance for an ill-conditioned subset.
        brief_nodes: The node limit of a quick branch and bound, such as the first try at a leaf.
        thorough_nodes: The node limit of a branch and bound that is meant to prove optimality.
        heuristic_highs_nodes: The node limit for HiGHS when only a good point is wanted.
        most_remembered: The most subsets whose ceilings are cached.
        most_left_open: Once this many subsets have been left open, the search no longer uses
            spatial branching to tighten the cuts of nonlinear constraints.
    """

    value_rounding = 1e-12
    most_rounding = 1e-7
    brief_nodes = 40
    thorough_nodes = 3000
    heuristic_highs_nodes = 50
    most_remembered = 50_000
    most_left_open = 3


class Candidate(NamedTuple):
    """A feasible point z = (x, y) in the user's units, with its objective value."""

    value: float
    z: Array


def value_of(candidate: Candidate | None) -> float:
    """The candidate's objective value, or -inf if there is no candidate."""
    return -np.inf if candidate is None else candidate.value


class Verdict(NamedTuple):
    """The result of completing a subset. The defaults mean that it has no good enough point.

    Attributes:
        candidate: The best point found, if its objective exceeds the value that the caller
            required.
        ceiling: An upper bound on the subset's objective, if a point better than both the candidate
            and the required value may exist. Otherwise it is -inf.
        finished: False if a limit cut the work short.
        certified: False if the result relies on a bound from HiGHS that was not checked.
    """

    candidate: Candidate | None = None
    ceiling: float = -np.inf
    finished: bool = True
    certified: bool = True


class Checked(NamedTuple):
    """The result of checking a point: a feasible candidate, or the names of what it violates."""

    candidate: Candidate | None
    broken: tuple[str, ...] = ()


class Completer:
    """Completes subsets, and checks points, against the user's original constraints.

    Args:
        instance: The problem.
        limits: The limits on time and work.
        presolved: The instance's presolved program. If presolve eliminated every y, then y follows
            from x with no search.
        nodes: The most nodes for each run of HiGHS's mixed-integer solver.

    Attributes:
        unknown: A mask of the columns to solve for: those of y that are not a block's value.
        shortcut: ``presolved`` if it eliminated every y, or else None.
        tolerance: The absolute optimality tolerance.
    """

    def __init__(
        self,
        instance: Instance,
        limits: Limits,
        presolved: Presolved | None = None,
        nodes: float = np.inf,
    ) -> None:
        self.instance = instance
        self.limits = limits
        self.nodes = nodes
        program = self.program = instance.program
        self.unknown = np.arange(program.size) >= program.n
        self.unknown[list(program.measured)] = False
        self.shortcut = presolved
        if presolved is not None and (presolved.program.free & self.unknown).any():
            self.shortcut = None
        self.tolerance = 1e-8 / max(abs(instance.weight), 1.0)
        # The ceiling, ``finished`` and ``certified`` of each subset that has been searched.
        self._known: dict[bytes, tuple[float, bool, bool]] = {}
        self._left_open = 0

    def __call__(self, chosen: Mask, above: float = -np.inf, proof: bool = True) -> Verdict:
        """Complete the subset in the mask ``chosen``, seeking an objective greater than ``above``.

        If ``proof`` is False, a hard problem in y gets only a short search for a good point. A
        subset whose ceiling is cached gets only that ceiling, and no candidate, if ``proof`` is
        False or that ceiling is at most ``above``.
        """
        subset = chosen.nonzero()[0]
        if len(subset) != self.program.s:
            return Verdict()
        ceiling, finished, certified = self._known.get(subset.tobytes(), (np.inf, False, True))
        if ceiling <= above or not (proof or ceiling == np.inf):
            return Verdict(None, ceiling if ceiling > above else -np.inf, finished, certified)
        # Record an estimate of the work of building and checking the leaf.
        charge(1.5e-4 + 3e-8 * (self.program.size + len(self.program.entries.row)))
        if (leaf := self._leaf(chosen)) is None:
            return Verdict()
        if (best := self._without_search(leaf)) is None:
            best = self._search(leaf, above, proof)
            if proof and self._is_open(best, above):
                self._left_open += 1
            if len(self._known) < CompletionParams.most_remembered:
                self._known[subset.tobytes()] = best.ceiling, best.finished, best.certified
        candidate = None
        if best.z is not None and best.value > above:
            candidate = Candidate(best.value, best.z)
        ceiling = best.ceiling if best.ceiling > max(above, best.value) else -np.inf
        return Verdict(candidate, ceiling, best.finished, best.certified)

    def check(self, z: Array) -> Checked:
        """Check a whole point, such as a user's start or another solver's answer.

        If the point is feasible to within a solver's usual tolerances, its integers are rounded,
        and its continuous variables are moved just enough to meet this package's stricter
        tolerances. A NaN in x counts as 0, and one in y is solved for. The blocks' values, and the
        slacks that pad x to the size s, are computed from the chosen candidates.
        """
        instance = self.instance
        program = self.program
        given = np.where(np.isfinite(z), z, np.nan)
        labelled = len(instance.labels)
        chosen = instance.padded(given[: program.n] > 0.5)
        subset = chosen.nonzero()[0]
        given[:labelled] = np.nan_to_num(given[:labelled])
        given[labelled : program.n] = chosen[labelled:]
        if len(subset) != program.s:
            return Checked(None, instance.names.size)
        if instance.spacing and not instance.spacing.allows(subset):
            return Checked(None, (SPACING,))
        values = [criterion.value(subset) for criterion in instance.evaluated_criteria]
        if -np.inf in values:
            return Checked(None, (instance.measures[values.index(-np.inf)].name or SINGULAR,))

        measured = list(program.measured)
        z = given.copy()
        z[measured] = values[: len(measured)]
        # A solver that uses cuts may overstate a block's value. So a clear violation is forgiven if
        # the point was feasible with the values as given, and the repair below corrects it.
        broken = violations.clearly_broken(instance, z)
        if broken and (
            np.isnan(given[measured]).any() or violations.clearly_broken(instance, given)
        ):
            return Checked(None, broken)
        # Ignore the last columns, which are binaries added for SOS constraints. The user cannot
        # give values for them.
        incomplete = np.isnan(z[: program.n + len(instance.extra_names)]).any()
        if (leaf := self._leaf(chosen)) is not None and not (leaf.lower > leaf.upper).any():
            z = self._filled(leaf, z)
            if (point := repaired(leaf, z, self.limits)) is not None:
                return Checked(Candidate(float(leaf.gain @ point) + leaf.offset, point))
        # If values were missing and no feasible ones were found, name only the clear violations.
        return Checked(None, broken if broken or incomplete else violations.broken(instance, z))

    def _filled(self, leaf: Program, z: Array) -> Array:
        """A copy of z with good values in place of its NaNs.

        If no feasible values are found, each NaN becomes the value nearest to zero within its
        bounds.
        """
        missing = np.isnan(z)
        z = np.clip(np.nan_to_num(z), leaf.lower, leaf.upper)
        if not missing.any():
            return z
        z = np.where(leaf.integer, np.rint(z), z)
        rows = leaf.keeping(leaf.rows_with(missing))
        nonlinear = tuple(row for row in leaf.nonlinear if missing[row.columns].any())
        members = leaf.switches[:, 0]
        inexact = np.where(missing | leaf.integer, 0.0, np.maximum(np.abs(z), 1.0))
        # First treat the given values as exact. If that fails, allow them another solver's
        # tolerance.
        for tolerance in (0.0, violations.SOLVER_TOLERANCE) if inexact.any() else (0.0,):
            held = z.copy()
            held[members[np.abs(z[members]) <= tolerance]] = 0.0
            part = replace(
                rows,
                lower=np.where(missing, leaf.lower, held),
                upper=np.where(missing, leaf.upper, held),
                noise=rows.noise + tolerance * (abs(rows.A) @ inexact),
                nonlinear=nonlinear,
            )
            if (point := self._search(part, -np.inf, proof=False).z) is not None:
                return point
        return z

    def _leaf(self, chosen: Mask) -> Program | None:
        """The leaf for this subset, or None if the subset is singular or plainly infeasible.

        Only the minimum distance, and the bounds on x and on the blocks' values, are tested here.
        """
        program = self.program
        n = self.program.n
        if ((chosen < program.lower[:n]) | (chosen > program.upper[:n])).any():
            return None
        if (spacing := self.instance.spacing) and not spacing.allows(chosen.nonzero()[0]):
            return None
        lower = program.lower.copy()
        upper = program.upper.copy()
        noise = program.noise
        lower[:n] = upper[:n] = chosen
        subset = chosen.nonzero()[0]
        criteria = self.instance.evaluated_criteria
        values = [criterion.value(subset) for criterion in criteria]
        if -np.inf in values:
            return None
        offset = program.offset + (0.0 if program.measured else values[0])
        for column, value, criterion in zip(program.measured, values, criteria, strict=False):
            allowance = CompletionParams.value_rounding * (1.0 + abs(value))
            allowance += min(criterion.rounding(subset), CompletionParams.most_rounding)
            if not lower[column] - allowance <= value <= upper[column] + allowance:
                return None
            lower[column] = upper[column] = value
            sizes = np.abs(program.entries.value) * (program.entries.column == column)
            noise = noise + np.minimum(allowance * program.total(sizes), MOST_MISSED)
        return replace(program, lower=lower, upper=upper, noise=noise, offset=offset)

    def _without_search(self, leaf: Program) -> IntegerResult | None:
        """The leaf's result if no search for y is needed, or else None."""
        z = leaf.lower
        units = None
        if leaf.free.any():
            if self.shortcut is None:
                return None
            z = np.where(self.unknown, self.shortcut.program.lower, z)
            z = replace(self.shortcut, source=leaf).restore(z)
            # A tiny positive unit marks these values as computed, so ``blame`` allows for their
            # rounding.
            units = np.where(leaf.free, 1e-300, 0.0)
        if (leaf.lower > leaf.upper).any() or leaf.blame(z, units) is not None:
            return None if leaf.free.any() else IntegerResult(None, -np.inf, -np.inf)
        value = float(leaf.gain @ z) + leaf.offset
        return IntegerResult(z, value, value)

    def _is_open(self, best: IntegerResult, above: float) -> bool:
        """Whether the ceiling exceeds both the best value and ``above`` by over 100 tolerances."""
        return bool(best.ceiling > max(above, best.value) + 100 * self.tolerance)

    def _maximise(self, program: Program, above: float, nodes: float) -> IntegerResult:
        """Run the branch and bound, with branching on continuous ranges unless it keeps failing."""
        spatial = self._left_open < CompletionParams.most_left_open
        return integer.maximise(program, above, self.tolerance, nodes, self.limits, spatial)

    def _search(self, leaf: Program, above: float, proof: bool) -> IntegerResult:
        """Find the best y for a leaf: by a brief search, and then on each independent part."""
        best = self._maximise(leaf, above, CompletionParams.brief_nodes)
        # The whole leaf may have too many nonlinear variables to branch on their ranges, while each
        # independent part has few enough.
        parts_may_help = (
            proof and leaf.nonlinear and self._left_open < CompletionParams.most_left_open
        )
        if (
            best.finished and not (parts_may_help and self._is_open(best, above))
        ) or self.limits.overdue:
            return best
        parts = _independent_parts(leaf)
        if len(parts) == 1:
            return best if best.finished else self._solve(leaf, best, above, proof)
        z = leaf.lower.copy()
        ceiling = float(leaf.offset)
        results = list[IntegerResult]()
        ceiling += float(leaf.gain @ np.where(leaf.free, 0.0, z))
        for part in parts:
            result = self._solve(part, IntegerResult(None, -np.inf, np.inf), -np.inf, proof)
            if result.ceiling == -np.inf:
                return result
            z = z if result.z is None else np.where(part.free, result.z, z)
            ceiling += result.ceiling
            results.append(result)
        if all(result.z is not None for result in results):
            value = float(leaf.gain @ z) + leaf.offset
            best = best._replace(z=z, value=value) if value > best.value else best
            ceiling = value + sum(result.ceiling - result.value for result in results)
        return best._replace(
            ceiling=min(best.ceiling, max(ceiling, best.value)),
            finished=all(result.finished for result in results),
            certified=all(result.certified for result in results),
        )

    def _solve(
        self, program: Program, known: IntegerResult, above: float, proof: bool
    ) -> IntegerResult:
        """Improve ``known`` by branch and bound, and then by HiGHS if that does not finish.

        Without ``proof``, the branch and bound is skipped if ``known`` has a finite ceiling.
        """
        best = known
        if proof or known.ceiling == np.inf:
            floor = max(above, known.value)
            nodes = CompletionParams.thorough_nodes if proof else CompletionParams.brief_nodes
            best = self._maximise(program, floor, nodes)
            if best.z is None:
                best = best._replace(z=known.z, value=known.value)
            best = best._replace(ceiling=min(best.ceiling, known.ceiling))
        if best.finished:
            return best
        most = self.nodes if proof else min(CompletionParams.heuristic_highs_nodes, self.nodes)
        return mip_fallback.improve_with_highs(
            program, best, above, self.tolerance, most, self.limits, proof
        )


def _independent_parts(leaf: Program) -> list[Program]:
    """Split a leaf into programs that share no unfixed column, each with its own objective terms.

    Parts that are linear and have no integer are merged, since one linear program solves them all.
    """
    of_column, of_row = components(leaf, leaf.free)
    hard = leaf.integer.copy()
    for row in leaf.nonlinear:
        hard[row.nonlinear_columns(leaf.free)] = True
    branching = np.unique(of_column[leaf.free & hard])
    of_column, of_row = (np.where(np.isin(of, branching), of, -1) for of in (of_column, of_row))
    parts = []
    for label in np.unique(np.append(of_column[leaf.free], of_row)):
        in_part = leaf.free & (of_column == label)
        others = leaf.free & ~in_part
        rest = np.clip(0.0, leaf.lower, leaf.upper)
        parts.append(
            replace(
                leaf.keeping(of_row == label),
                lower=np.where(others, rest, leaf.lower),
                upper=np.where(others, rest, leaf.upper),
                gain=leaf.gain * in_part,
                offset=0.0,
                nonlinear=tuple(row for row in leaf.nonlinear if not others[row.columns].any()),
                switches=leaf.switches[~others[leaf.switches].any(axis=1)],
            )
        )
    return parts
