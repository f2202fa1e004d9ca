"""Linear programs whose verdicts we check: bounds from safe duals, and Farkas certificates.

Any multipliers give a valid bound once their reduced costs are paid for over the variables'
bounds (Neumaier and Shcherbina, 2004). HiGHS merely proposes good ones.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.arithmetic import DATA_ROUNDING, totals
from pyomo_mesp.constraints.highs import Highs, HighsAnswer
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.rounding import EPS

# A reduced cost this small, relative to its terms, is zero but for rounding. It is paid for up
# to _FAR, in units that make typical values 1, however far off the variable's bound is.
_LOST = 1e-13
_FAR = 1e3
# Where the search for a point is cut off, if the linear rows alone leave no maximum.
_HORIZON = 1e6
# HiGHS must pass a target by this much, so that the checked bound passes it too.
_BELOW = 1e-4


def box_maxima(cost: Array, terms: Array, lower: Array, upper: Array) -> Array:
    """The most that each ``cost * y`` can be, where the cost was added up from ``terms``."""
    end = np.where(cost > 0, upper, lower)
    lost = np.abs(cost) <= _LOST * terms
    near = np.clip(np.clip(end, -_FAR, _FAR), lower, upper)
    end = np.where(lost, near, end)
    reach = np.where(lost, np.minimum(np.maximum(-lower, upper), _FAR), 0.0)
    reach = np.maximum(reach, np.abs(np.where(np.isfinite(end), end, 0.0)))
    return cost * end + 4 * EPS * terms * reach


def dust_free(multipliers: Array, gain: Array) -> Array:
    """Without those that are mere rounding, which an unbounded variable would magnify."""
    sizes = np.abs(multipliers)
    largest = max(sizes.max(initial=0.0), np.abs(gain).max(initial=0.0))
    return np.where(sizes < 1e-14 * largest, 0.0, multipliers)


def signed(multipliers: Array, equal: Mask) -> Array:
    return np.where(equal, multipliers, np.maximum(multipliers, 0.0))


def dual_bound(program: Program, gain: Array, pi: Array, lower: Array, upper: Array) -> float:
    """A bound on ``gain @ z`` over the rows and the box, valid for any multipliers."""
    pi = signed(pi, program.equal)
    clean = dust_free(pi, gain)
    trials = (pi,) if np.array_equal(pi, clean) else (pi, clean)
    return min(np.inf, *(_priced(program, gain, trial, lower, upper)[0] for trial in trials))


def unit_losses(program: Program, pi: Array, lower: Array, upper: Array) -> tuple[float, Array]:
    """A bound on the objective, and the least that it loses if a binary is set to 1, and to 0."""
    bound, cost, terms = _priced(program, program.gain, signed(pi, program.equal), lower, upper)
    losses = np.maximum(np.array((-cost, cost)) - _LOST * terms, 0.0)
    return bound + program.offset, losses


def _priced(
    program: Program, gain: Array, pi: Array, lower: Array, upper: Array
) -> tuple[float, Array, Array]:
    """The Lagrangian bound, the reduced costs, and the size of the terms in each of those."""
    row, column, value = program.entries
    products = value * pi[row]
    cost = gain - totals(column, products, len(gain))
    terms = np.abs(gain) + totals(column, np.abs(products), len(gain))
    parts = np.append(box_maxima(cost, terms, lower, upper), pi * program.b)
    return float(parts.sum() + 2 * EPS * np.abs(parts).sum()), cost, terms


def refutes(program: Program, ray: Array, lower: Array, upper: Array) -> bool:
    """Whether these multipliers show that no point of the box meets the rows, noise and all."""
    ray = signed(ray, program.equal)
    margin = float(np.abs(ray) @ (program.noise + DATA_ROUNDING * np.abs(program.b)))
    return dual_bound(program, np.zeros(program.size), ray, lower, upper) < -margin


def elastic(entries: Entries, equal: Mask, size: int) -> tuple[Entries, int]:
    """The rows with columns, from ``size`` on, that take up their violations; and how many."""
    rows = np.append(np.arange(len(equal)), equal.nonzero()[0])
    signs = np.where(np.arange(len(rows)) < len(equal), -1.0, 1.0)
    slacks = Entries(rows, size + np.arange(len(rows)), signs)
    order = np.argsort(np.append(entries.row, rows), kind="stable")
    joined = (np.append(old, new)[order] for old, new in zip(entries, slacks, strict=True))
    return Entries(*joined), len(rows)


def least_violation(entries: Entries, b: Array, equal: Mask, lower: Array, upper: Array) -> Highs:
    """The program that minimises the rows' violation. Its multipliers are a Farkas ray."""
    stretched, count = elastic(entries, equal, len(lower))
    gain = np.append(np.zeros(len(lower)), -np.ones(count))
    bounds = np.append(lower, np.zeros(count)), np.append(upper, np.full(count, np.inf))
    return Highs(gain, stretched, (np.where(equal, b, -np.inf), b), bounds)


class Relaxed(NamedTuple):
    """A checked bound (-inf if infeasible, inf if nothing could be shown), and HiGHS's answer."""

    bound: float
    z: Array | None
    multipliers: Array | None = None


class LinearProgram:
    """A program's continuous relaxation, for changing bounds and further rows."""

    def __init__(self, program: Program, limits: Limits) -> None:
        self.program = program
        self.limits = limits
        self._live = program.free
        self._live[program.entries.column] = True
        self._highs = Highs(
            program.gain[self._live],
            self._compact(program.entries),
            self._sides(program.b),
            (program.lower[self._live], program.upper[self._live]),
        )

    def _compact(self, entries: Entries) -> Entries:
        return entries._replace(column=(np.cumsum(self._live) - 1)[entries.column])

    def _sides(self, b: Array, play: Array | float = 0.0) -> tuple[Array, Array]:
        return np.where(self.program.equal, b - play, -np.inf), b + play

    def _run(self, lower: Array, upper: Array) -> HighsAnswer:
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
        """Inequalities on the free columns."""
        self.program = self.program.adding(entries, b)
        self._highs.add_rows(self._compact(entries), b)

    def keep_rows(self, kept: Mask) -> None:
        self.program = self.program.keeping(kept)
        self._highs.keep_rows(kept)

    def solve(self, lower: Array, upper: Array) -> Relaxed:
        answer = self._run(lower, upper)
        if answer.status == "unbounded":
            far = (np.clip(end, lower, upper) for end in (-_HORIZON, _HORIZON))
            answer = self._run(*far)
        if answer.multipliers is None:
            if self._is_refuted(lower, upper):
                return Relaxed(-np.inf, None)
            # Rows that meet only on paper may need their noise.
            answer = self._with_sides(self.program.b, self.program.noise, lower, upper)
        if answer.multipliers is None:
            return Relaxed(np.inf, None)
        return Relaxed(self._bound(answer.multipliers, lower, upper), answer.z, answer.multipliers)

    def solve_down_to(self, target: float, lower: Array, upper: Array) -> Relaxed:
        """Like ``solve``, but stop with no point once the bound is at or below the target."""
        self._highs.set_bounds(lower[self._live], upper[self._live])
        settled = self.program.offset + float(self.program.gain[~self._live] @ lower[~self._live])
        multipliers = self._highs.run_down_to(target - settled - _BELOW, self.limits.grace)
        if multipliers is not None and (bound := self._bound(multipliers, lower, upper)) <= target:
            return Relaxed(bound, None, multipliers)
        return self.solve(lower, upper)

    def _bound(self, multipliers: Array, lower: Array, upper: Array) -> float:
        program = self.program
        return dual_bound(program, program.gain, multipliers, lower, upper) + program.offset

    def _is_refuted(self, lower: Array, upper: Array) -> bool:
        program = self.program
        live = self._live
        if (ray := self._highs.ray()) is not None and refutes(program, ray, lower, upper):
            return True
        rows = self._compact(program.entries), program.b, program.equal
        ray = least_violation(*rows, lower[live], upper[live]).run(self.limits.grace).multipliers
        return ray is not None and refutes(program, ray, lower, upper)

    def _with_sides(self, b: Array, play: Array | float, lower: Array, upper: Array) -> HighsAnswer:
        self._highs.set_sides(*self._sides(b, play))
        answer = self._run(lower, upper)
        self._highs.set_sides(*self._sides(self.program.b))
        return answer

    def inside(self, rows: int, depth: float, lower: Array, upper: Array) -> Array | None:
        """The best point that keeps this far within all but the first rows."""
        b = self.program.b - depth * (np.arange(self.program.rows) >= rows)
        return self._with_sides(b, 0.0, lower, upper).z

    def refine(self, z: Array, lower: Array, upper: Array, zoom: float) -> Relaxed:
        """Solve again around z, with its residuals and the objective magnified.

        That takes HiGHS beyond its tolerances (Gleixner, Steffy and Wolter, 2016).
        """
        program = self.program
        z = np.clip(z, lower, upper)
        left = zoom * (program.b - program.A @ z)
        box = zoom * (lower - z), zoom * (upper - z)
        play = zoom * (program.noise + EPS * (abs(program.A) @ np.abs(z))) / 2
        self._highs.magnify(2.0**8)
        for slack in (0.0, play):
            self._highs.set_sides(*self._sides(left, slack))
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
