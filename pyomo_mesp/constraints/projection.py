"""Many other variables, kept out of the Newton system and spoken for by Benders cuts.

With the remaining columns z held, the projected ones face a linear program. Any multipliers for
it give rows in z that hold everywhere: that each group's share of the objective, a new column
theta, is at most so much, or that z must leave the program feasible.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import totals, unit_exponent
from pyomo_mesp.constraints.components import components
from pyomo_mesp.constraints.duality import box_maxima, dust_free, least_violation, signed
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.presolve.scaling import largest_by
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.rounding import EPS

# More groups make each round of cuts tighter, and each Newton step dearer.
_MOST_GROUPS = 80


class Cuts(NamedTuple):
    """``A z + theta[group] <= b``, in each group's unit. Group -1 stands for no theta."""

    A: sparse.csr_array
    b: Array
    group: Indices


class Projection:
    """The rows that have a projected column.

    Attributes:
        units: What one of each theta is worth in the objective.
        tops: The most that each can be.
    """

    def __init__(self, program: Program, projected: Mask, kept: Indices) -> None:
        rows = program.keeping(program.rows_with(projected))
        single = rows.total(projected[rows.entries.column]) == 1
        # A row with one projected column is only a bound on it, which the simplex method prefers.
        core = rows.keeping(~single)
        bounds = rows.keeping(single).one_sided
        rows = core.adding(bounds.entries, bounds.b, bounds.noise)
        self._core = core.rows
        self._equal = rows.equal
        self._b = rows.b
        self._noise = rows.noise
        row, column, value = rows.entries.where(projected[rows.entries.column])
        self._Y = Entries(row, (np.cumsum(projected) - 1)[column], value)
        self._X = sparse.csr_array(rows.A[:, kept])
        self._reach = np.maximum(-program.lower, program.upper)[kept]
        self._reach[np.isinf(self._reach)] = 1e3
        self._gain = program.gain[projected]
        self._lower = program.lower[projected]
        self._upper = program.upper[projected]

        of_column, of_row = components(replace(rows, nonlinear=()), projected)
        labels, self._part = np.unique(of_column[projected], return_inverse=True)
        self._row_part = np.searchsorted(labels, of_row)
        earning = totals(self._part, np.abs(self._gain), len(labels)) > 0
        groups = min(int(earning.sum()), _MOST_GROUPS)
        self._group = np.where(earning, (np.cumsum(earning) - 1) % max(groups, 1), groups)
        largest = largest_by(self._group[self._part], np.abs(self._gain), groups + 1)[:groups]
        self.units = np.ldexp(1.0, -unit_exponent(largest))
        best = box_maxima(self._gain, np.abs(self._gain), self._lower, self._upper)
        self.tops = totals(self._group[self._part], best, groups + 1)[:groups] / self.units
        self._solvers: dict[str, Highs] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solvers": {}}

    def cuts(self, z: Array, seconds: float) -> Cuts:
        """The tightest rows at z that can be found in the time."""
        sides = self._b + self._noise - self._X @ z
        count = len(self._gain)
        row, column, value = self._Y.where(self._Y.row >= self._core)
        limit = sides[row] / value
        box = []
        setters = []
        for sign, static in ((-1.0, self._lower), (1.0, self._upper)):
            tightest = sign * static
            mine = sign * value > 0
            np.minimum.at(tightest, column[mine], sign * limit[mine])
            setter = np.full(count, -1)
            active = mine & (sign * limit == tightest[column])
            setter[column[active]] = active.nonzero()[0]
            box.append(sign * tightest)
            setters.append(setter)

        def with_bounds(core: Array, *pushes: Array) -> Array:
            """Multipliers for all rows, with those that set the bounds taking these pushes."""
            pi = np.append(core, np.zeros(len(row)))
            for setter, push in zip(setters, pushes, strict=True):
                k = setter[(setter >= 0) & (push > 0)]
                pi[row[k]] = push[column[k]] / np.abs(value[k])
            return pi

        if (crossed := box[0] > box[1] + 1e-9).any():
            return self._combine(
                with_bounds(np.zeros(self._core), *[crossed.astype(float)] * 2), False
            )
        lower = np.minimum(*box)
        upper = box[1]
        for goal in ("best", "feasible"):
            if (
                core := self._multipliers(goal, sides[: self._core], lower, upper, seconds)
            ) is None:
                continue
            gain = self._gain * (goal == "best")
            core = dust_free(signed(core, self._equal[: self._core]), gain)
            cost = gain - self._pull(np.append(core, np.zeros(len(row))))
            return self._combine(with_bounds(core, -cost, cost), goal == "best")
        return Cuts(self._X[:0], np.zeros(0), np.zeros(0, np.intp))

    def _multipliers(
        self, goal: str, b: Array, lower: Array, upper: Array, seconds: float
    ) -> Array | None:
        if not self._core:
            return np.zeros(0)
        equal = self._equal[: self._core]
        sides = np.where(equal, b - 2 * self._noise[: self._core], -np.inf), b
        if goal not in self._solvers:
            entries = self._Y.where(self._Y.row < self._core)
            self._solvers[goal] = (
                Highs(self._gain, entries, sides, (lower, upper))
                if goal == "best"
                else least_violation(entries, b, equal, lower, upper)
            )
        # If Ctrl-C comes while it runs, it is not put back.
        highs = self._solvers.pop(goal)
        highs.set_sides(*sides)
        highs.set_bounds(lower, upper)
        answer = highs.run(seconds)
        self._solvers[goal] = highs
        return answer.multipliers

    def _pull(self, pi: Array, size: bool = False) -> Array:
        products = self._Y.value * pi[self._Y.row]
        return totals(self._Y.column, np.abs(products) if size else products, len(self._gain))

    def _combine(self, pi: Array, optimal: bool) -> Cuts:
        """One row for each group or, to restore feasibility, for each connected part."""
        gain = self._gain * optimal
        of_column = self._part
        of_row = self._row_part
        count = len(self._group)
        units = np.ones(len(self._group))
        if optimal:
            of_column = self._group[of_column]
            of_row = self._group[of_row]
            count = len(self.units) + 1
            units = np.append(self.units, 1.0)
        terms = np.abs(gain) + self._pull(pi, size=True)
        paid = box_maxima(gain - self._pull(pi), terms, self._lower, self._upper)
        used = pi.nonzero()[0]
        weights = sparse.csr_array((pi[used], (of_row[used], used)), shape=(count, len(pi)))
        size = np.abs(self._b) + abs(self._X) @ self._reach
        b = totals(of_column, paid, count) + weights @ self._b
        b += abs(weights) @ (self._noise + 16 * EPS * size)
        A = sparse.csr_array(sparse.diags_array(1 / units) @ weights @ self._X)
        group = np.arange(count) if optimal else np.full(count, -1)
        wanted = np.isfinite(b) & (
            group < len(self.units) if optimal else np.diff(weights.indptr) > 0
        )
        return Cuts(A[wanted], (b / units)[wanted], group[wanted])
