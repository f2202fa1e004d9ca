"""Benders cuts that stand in for variables which are projected out of the master problem.

The master problem keeps the columns (variables) z. The projected columns y appear in the rows
``X z + Y y <= b``. With z fixed, the best y solves a linear program, and any multipliers pi for its
rows give cuts in z that hold at every feasible point.

The y fall into connected *parts*, which share no row, and the parts are gathered into *groups*. The
master has one column, theta, for each group's contribution to the objective. An optimality cut
bounds a theta from above. A feasibility cut excludes values of z for which no y is feasible. A
*row* is a linear constraint.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import totals, unit_exponent
from pyomo_mesp.constraints.components import components
from pyomo_mesp.constraints.duality import box_maxima, least_violation, signed, without_negligible
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.presolve.scaling import largest_by
from pyomo_mesp.constraints.program import Entries, Program
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.rounding import EPS


class ProjectionParams:
    """The tuning of the Benders decomposition.

    Attributes:
        most_groups: The most groups, and so thetas. More groups make each round of cuts tighter,
            but make the master problem slower to solve.
    """

    most_groups = 80


class Cuts(NamedTuple):
    """The Benders cuts ``A z + theta[group] <= b``.

    A feasibility cut has group -1, and no theta.
    """

    A: sparse.csr_array
    b: Array
    group: Indices


class Projection:
    """The rows that contain a projected column, and the cuts that they give.

    The *core* rows have several projected columns, and come first. Each later row has only one, so
    it is a bound on that column once z is fixed.

    Args:
        program: The whole presolved program.
        projected: A mask of the program's columns that make up y.
        kept: The program's columns that make up z.

    Attributes:
        units: The objective coefficient of each theta, which is a power of two.
        tops: An upper bound on each theta.
    """

    def __init__(self, program: Program, projected: Mask, kept: Indices) -> None:
        rows = program.keeping(program.rows_with(projected))
        single = rows.total(projected[rows.entries.column]) == 1
        # A row with one projected column goes to HiGHS as a bound, which is faster than a row.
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
        # The largest absolute value of each z, for the cuts' rounding allowance.
        self._reach = np.maximum(-program.lower, program.upper)[kept]
        self._reach[np.isinf(self._reach)] = 1e3
        self._gain = program.gain[projected]
        self._lower = program.lower[projected]
        self._upper = program.upper[projected]

        of_column, of_row = components(replace(rows, nonlinear=()), projected)
        labels, self._part = np.unique(of_column[projected], return_inverse=True)
        self._row_part = np.searchsorted(labels, of_row)
        # Parts with objective terms are dealt to the groups in turn. The others go into one extra
        # group, which has no theta.
        has_gain = totals(self._part, np.abs(self._gain), len(labels)) > 0
        groups = min(int(has_gain.sum()), ProjectionParams.most_groups)
        self._group = np.where(has_gain, (np.cumsum(has_gain) - 1) % max(groups, 1), groups)
        largest = largest_by(self._group[self._part], np.abs(self._gain), groups + 1)[:groups]
        self.units = np.ldexp(1.0, -unit_exponent(largest))
        best = box_maxima(self._gain, np.abs(self._gain), self._lower, self._upper)
        self.tops = totals(self._group[self._part], best, groups + 1)[:groups] / self.units
        self._solvers: dict[str, Highs] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solvers": {}}

    def cuts(self, z: Array, seconds: float) -> Cuts:
        """The Benders cuts at z: optimality cuts if some y is feasible, or else feasibility cuts.

        Each linear program may take ``seconds``. If none is solved in time, there are no cuts.
        """
        sides = self._b + self._noise - self._X @ z
        count = len(self._gain)
        row, column, value = self._Y.where(self._Y.row >= self._core)
        limit = sides[row] / value
        # Find the lower and then the upper bounds on y at this z. ``setters`` has, for each bound,
        # the single-column row that gives it, or -1 if it is the column's own bound.
        box = []
        setters = []
        for sign, static in ((-1.0, self._lower), (1.0, self._upper)):
            tightest = sign * static
            on_this_side = sign * value > 0
            np.minimum.at(tightest, column[on_this_side], sign * limit[on_this_side])
            setter = np.full(count, -1)
            active = on_this_side & (sign * limit == tightest[column])
            setter[column[active]] = active.nonzero()[0]
            box.append(sign * tightest)
            setters.append(setter)

        def with_bounds(core: Array, *bound_multipliers: Array) -> Array:
            """Extend the core rows' multipliers to all the rows.

            The positive multipliers of y's lower and upper bounds go to the rows that set those
            bounds.
            """
            pi = np.append(core, np.zeros(len(row)))
            for setter, multiplier in zip(setters, bound_multipliers, strict=True):
                k = setter[(setter >= 0) & (multiplier > 0)]
                pi[row[k]] = multiplier[column[k]] / np.abs(value[k])
            return pi

        if (crossed := box[0] > box[1] + 1e-9).any():
            return self._combine(
                with_bounds(np.zeros(self._core), *[crossed.astype(float)] * 2), False
            )
        lower = np.minimum(*box)
        upper = box[1]
        for goal in ("best", "feasible"):
            core = self._multipliers(goal, sides[: self._core], lower, upper, seconds)
            if core is None:
                continue
            gain = self._gain * (goal == "best")
            core = without_negligible(signed(core, self._equal[: self._core]), gain)
            cost = gain - self._column_sums(np.append(core, np.zeros(len(row))))
            return self._combine(with_bounds(core, -cost, cost), goal == "best")
        return Cuts(self._X[:0], np.zeros(0), np.zeros(0, np.intp))

    def _multipliers(
        self, goal: str, b: Array, lower: Array, upper: Array, seconds: float
    ) -> Array | None:
        """Solve a linear program in y, and return the core rows' multipliers, or None if it fails.

        The goal "best" maximises the objective, and "feasible" minimises the rows' violation.
        """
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
        # Take the solver out of the cache while it runs, so that an interrupted one is not reused.
        highs = self._solvers.pop(goal)
        highs.set_sides(*sides)
        highs.set_bounds(lower, upper)
        answer = highs.run(seconds)
        self._solvers[goal] = highs
        return answer.multipliers

    def _column_sums(self, pi: Array, size: bool = False) -> Array:
        """The product ``pi @ Y`` or, with ``size``, the product of their absolute values."""
        products = self._Y.value * pi[self._Y.row]
        return totals(self._Y.column, np.abs(products) if size else products, len(self._gain))

    def _combine(self, pi: Array, optimal: bool) -> Cuts:
        """Sum the rows with the multipliers pi to make cuts.

        If ``optimal``, there is an optimality cut for each group. Otherwise there is a feasibility
        cut for each connected part that has a nonzero multiplier.
        """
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
        terms = np.abs(gain) + self._column_sums(pi, size=True)
        maxima = box_maxima(gain - self._column_sums(pi), terms, self._lower, self._upper)
        used = pi.nonzero()[0]
        weights = sparse.csr_array((pi[used], (of_row[used], used)), shape=(count, len(pi)))
        size = np.abs(self._b) + abs(self._X) @ self._reach
        b = totals(of_column, maxima, count) + weights @ self._b
        b += abs(weights) @ (self._noise + 16 * EPS * size)
        A = sparse.csr_array(sparse.diags_array(1 / units) @ weights @ self._X)
        group = np.arange(count) if optimal else np.full(count, -1)
        wanted = np.isfinite(b) & (
            group < len(self.units) if optimal else np.diff(weights.indptr) > 0
        )
        return Cuts(A[wanted], (b / units)[wanted], group[wanted])
