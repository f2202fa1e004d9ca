"""Linear programs whose bounds and infeasibility are checked independently of the solver.

The programs maximise ``gain @ z`` over the rows ``A z <= b``, some of which are equalities, and the
*box* ``lower <= z <= upper``. Any row multipliers pi give a valid bound: ``pi @ b`` plus the
maximum over the box of ``cost @ z``, where ``cost = gain - pi @ A`` is the reduced costs (Neumaier
and Shcherbina, 2004). HiGHS only proposes good multipliers. A row's *noise* is the uncertainty of
its right-hand side that comes from rounding. A *target* is a value such that the caller needs only
to know whether the bound is at or below it.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.arithmetic import DATA_ROUNDING, totals
from pyomo_mesp.constraints.highs import Highs, HighsAnswer
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.rounding import EPS


class DualityParams:
    """The tolerances of the checked bounds. Columns are scaled so that typical values are 1.

    Attributes:
        negligible_cost: A reduced cost below this share of the terms that were summed to give it is
            treated as rounding error.
        negligible_reach: Such a reduced cost is multiplied by a value of at most this size, even if
            the variable's bound is larger or infinite.
        artificial_bound: If the linear program is unbounded, it is solved again with the variables
            limited to this size, so as to get a point.
        target_margin: HiGHS stops early only when its bound is this far below the target, so that
            the checked bound is below the target too.
    """

    negligible_cost = 1e-13
    negligible_reach = 1e3
    artificial_bound = 1e6
    target_margin = 1e-4


def box_maxima(cost: Array, terms: Array, lower: Array, upper: Array) -> Array:
    """For each variable, an upper bound on ``cost * z`` over its range, allowing for rounding.

    ``terms`` is the sum of the absolute values of the numbers that were added to give each cost. If
    a cost is negligible beside its terms, the range is cut off at ``negligible_reach``.
    """
    end = np.where(cost > 0, upper, lower)
    negligible = np.abs(cost) <= DualityParams.negligible_cost * terms
    limit = DualityParams.negligible_reach
    near = np.clip(np.clip(end, -limit, limit), lower, upper)
    end = np.where(negligible, near, end)
    reach = np.where(negligible, np.minimum(np.maximum(-lower, upper), limit), 0.0)
    reach = np.maximum(reach, np.abs(np.where(np.isfinite(end), end, 0.0)))
    return cost * end + 4 * EPS * terms * reach


def without_negligible(multipliers: Array, gain: Array) -> Array:
    """The multipliers, with those that are as small as rounding error set to zero.

    Otherwise they could leave a tiny reduced cost on an unbounded variable, and ruin the bound.
    """
    sizes = np.abs(multipliers)
    largest = max(sizes.max(initial=0.0), np.abs(gain).max(initial=0.0))
    return np.where(sizes < 1e-14 * largest, 0.0, multipliers)


def signed(multipliers: Array, equal: Mask) -> Array:
    """The multipliers, with negative ones set to zero except on the equality rows."""
    return np.where(equal, multipliers, np.maximum(multipliers, 0.0))


def dual_bound(program: Program, gain: Array, pi: Array, lower: Array, upper: Array) -> float:
    """An upper bound on ``gain @ z`` over the rows and the box, valid for any multipliers pi."""
    pi = signed(pi, program.equal)
    clean = without_negligible(pi, gain)
    trials = (pi,) if np.array_equal(pi, clean) else (pi, clean)
    return min(np.inf, *(_lagrangian(program, gain, trial, lower, upper)[0] for trial in trials))


def unit_losses(program: Program, pi: Array, lower: Array, upper: Array) -> tuple[float, Array]:
    """The objective's bound from the multipliers pi, and how much fixing a binary lowers it.

    The second result has two rows: the least decrease when each binary is set to 1, and when it is
    set to 0.
    """
    bound, cost, terms = _lagrangian(program, program.gain, signed(pi, program.equal), lower, upper)
    losses = np.maximum(np.array((-cost, cost)) - DualityParams.negligible_cost * terms, 0.0)
    return bound + program.offset, losses


def _lagrangian(
    program: Program, gain: Array, pi: Array, lower: Array, upper: Array
) -> tuple[float, Array, Array]:
    """The Lagrangian bound, the reduced costs, and the sum of the absolute terms of each cost."""
    row, column, value = program.entries
    products = value * pi[row]
    cost = gain - totals(column, products, len(gain))
    terms = np.abs(gain) + totals(column, np.abs(products), len(gain))
    parts = np.append(box_maxima(cost, terms, lower, upper), pi * program.b)
    return float(parts.sum() + 2 * EPS * np.abs(parts).sum()), cost, terms


def refutes(program: Program, ray: Array, lower: Array, upper: Array) -> bool:
    """Whether the multipliers ``ray`` prove the box infeasible, even allowing for rows' noise."""
    ray = signed(ray, program.equal)
    margin = float(np.abs(ray) @ (program.noise + DATA_ROUNDING * np.abs(program.b)))
    return dual_bound(program, np.zeros(program.size), ray, lower, upper) < -margin


def elastic(entries: Entries, equal: Mask, size: int) -> tuple[Entries, int]:
    """Add to the rows nonnegative slack columns, numbered from ``size``, that absorb violations.

    An inequality gets one slack and an equality gets two. Returns all the entries, and the number
    of slacks.
    """
    rows = np.append(np.arange(len(equal)), equal.nonzero()[0])
    signs = np.where(np.arange(len(rows)) < len(equal), -1.0, 1.0)
    slacks = Entries(rows, size + np.arange(len(rows)), signs)
    order = np.argsort(np.append(entries.row, rows), kind="stable")
    joined = (np.append(old, new)[order] for old, new in zip(entries, slacks, strict=True))
    return Entries(*joined), len(rows)


def least_violation(entries: Entries, b: Array, equal: Mask, lower: Array, upper: Array) -> Highs:
    """Build the linear program that minimises the rows' total violation.

    If the rows are infeasible, its optimal multipliers are a Farkas ray that proves it.
    """
    stretched, count = elastic(entries, equal, len(lower))
    gain = np.append(np.zeros(len(lower)), -np.ones(count))
    bounds = np.append(lower, np.zeros(count)), np.append(upper, np.full(count, np.inf))
    return Highs(gain, stretched, (np.where(equal, b, -np.inf), b), bounds)


class Relaxed(NamedTuple):
    """The result of solving a linear relaxation.

    Attributes:
        bound: A checked upper bound. It is -inf if infeasibility was proven, and inf if nothing
            was.
        z: HiGHS's point, if it has one.
        multipliers: HiGHS's row multipliers, if it has them.
    """

    bound: float
    z: Array | None
    multipliers: Array | None = None


class LinearProgram:
    """A program's linear relaxation, which can be solved again with new bounds and rows."""

    def __init__(self, program: Program, limits: Limits) -> None:
        self.program = program
        self.limits = limits
        # HiGHS is given only the *live* columns: those that are unfixed or appear in a row.
        self._live = program.free
        self._live[program.entries.column] = True
        self._highs = Highs(
            program.gain[self._live],
            self._compact(program.entries),
            self._sides(program.b),
            (program.lower[self._live], program.upper[self._live]),
        )

    def _compact(self, entries: Entries) -> Entries:
        """The entries with their columns renumbered among the live columns."""
        return entries._replace(column=(np.cumsum(self._live) - 1)[entries.column])

    def _sides(self, b: Array, widening: Array | float = 0.0) -> tuple[Array, Array]:
        """The rows' lower and upper sides for HiGHS, each moved outwards by ``widening``."""
        return np.where(self.program.equal, b - widening, -np.inf), b + widening

    def _run(self, lower: Array, upper: Array) -> HighsAnswer:
        """Run HiGHS on this box, and once more from scratch if it stops without an answer."""
        self._highs.set_bounds(lower[self._live], upper[self._live])
        answer = self._highs.run(self.limits.grace)
        if answer.status == "stopped":
            self._highs.restart()
            answer = self._highs.run(self.limits.grace)
        if answer.z is None:
            return answer
        z = lower.copy()
        z[self._live] = answer.z
        return answer._replace(z=z)

    def add_rows(self, entries: Entries, b: Array) -> None:
        """Append inequalities with right-hand sides b. They may contain only unfixed columns."""
        self.program = self.program.adding(entries, b)
        self._highs.add_rows(self._compact(entries), b)

    def keep_rows(self, kept: Mask) -> None:
        """Delete the rows that are not in the mask ``kept``."""
        self.program = self.program.keeping(kept)
        self._highs.keep_rows(kept)

    def solve(self, lower: Array, upper: Array) -> Relaxed:
        """Solve the relaxation on this box, and check the bound or the infeasibility."""
        answer = self._run(lower, upper)
        if answer.status == "unbounded":
            far = (
                np.clip(end, lower, upper)
                for end in (-DualityParams.artificial_bound, DualityParams.artificial_bound)
            )
            answer = self._run(*far)
        if answer.multipliers is None:
            if self._is_refuted(lower, upper):
                return Relaxed(-np.inf, None)
            # Infeasibility was not proven, so it may be due to rounding. Widen the rows by their
            # noise and try again.
            answer = self._with_sides(self.program.b, self.program.noise, lower, upper)
        if answer.multipliers is None:
            return Relaxed(np.inf, None)
        return Relaxed(self._bound(answer.multipliers, lower, upper), answer.z, answer.multipliers)

    def solve_down_to(self, target: float, lower: Array, upper: Array) -> Relaxed:
        """Like ``solve``, but stop with no point once the bound is at or below the target."""
        self._highs.set_bounds(lower[self._live], upper[self._live])
        constant = self.program.offset + float(self.program.gain[~self._live] @ lower[~self._live])
        multipliers = self._highs.run_down_to(
            target - constant - DualityParams.target_margin, self.limits.grace
        )
        if multipliers is not None and (bound := self._bound(multipliers, lower, upper)) <= target:
            return Relaxed(bound, None, multipliers)
        return self.solve(lower, upper)

    def _bound(self, multipliers: Array, lower: Array, upper: Array) -> float:
        program = self.program
        return dual_bound(program, program.gain, multipliers, lower, upper) + program.offset

    def _is_refuted(self, lower: Array, upper: Array) -> bool:
        """Whether a Farkas ray, from the last run or a new one, proves this box infeasible."""
        program = self.program
        live = self._live
        if (ray := self._highs.ray()) is not None and refutes(program, ray, lower, upper):
            return True
        rows = self._compact(program.entries), program.b, program.equal
        ray = least_violation(*rows, lower[live], upper[live]).run(self.limits.grace).multipliers
        return ray is not None and refutes(program, ray, lower, upper)

    def _with_sides(
        self, b: Array, widening: Array | float, lower: Array, upper: Array
    ) -> HighsAnswer:
        """Run HiGHS with the right-hand sides b, widened, and then restore the original sides."""
        self._highs.set_sides(*self._sides(b, widening))
        answer = self._run(lower, upper)
        self._highs.set_sides(*self._sides(self.program.b))
        return answer

    def inside(self, rows: int, depth: float, lower: Array, upper: Array) -> Array | None:
        """The best point with slack ``depth`` in each row after the first ``rows``, or None."""
        b = self.program.b - depth * (np.arange(self.program.rows) >= rows)
        return self._with_sides(b, 0.0, lower, upper).z

    def refine(self, z: Array, lower: Array, upper: Array, zoom: float) -> Relaxed:
        """Solve for a correction to z, with the residuals scaled by ``zoom`` and the costs by 256.

        This iterative refinement gives more accuracy than HiGHS's tolerances allow (Gleixner,
        Steffy and Wolter, 2016).
        """
        program = self.program
        z = np.clip(z, lower, upper)
        residuals = zoom * (program.b - program.A @ z)
        box = zoom * (lower - z), zoom * (upper - z)
        widening = zoom * (program.noise + EPS * (abs(program.A) @ np.abs(z))) / 2
        self._highs.magnify(2.0**8)
        for slack in (0.0, widening):
            self._highs.set_sides(*self._sides(residuals, slack))
            answer = self._run(*box)
            if answer.z is not None:
                break
        ray = self._highs.ray() if answer.status == "infeasible" else None
        self._highs.magnify(2.0**-8)
        self._highs.set_sides(*self._sides(program.b))
        if answer.z is not None and answer.multipliers is not None:
            return Relaxed(self._bound(answer.multipliers, lower, upper), z + answer.z / zoom)
        refuted = ray is not None and refutes(program, ray, lower, upper)
        return Relaxed(-np.inf if refuted else np.inf, None)
