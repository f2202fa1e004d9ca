"""The natural bound of a design whose x counts each candidate's runs, of which there are s in all.

The natural bound lets the counts be fractional. Newton's method solves it on a *working set* of the
candidates. The tangent at that solution is a *cut*, a linear upper bound on the criterion at any
counts. A linear program maximises the cut under all the constraints, which gives the bound. Its
reduced costs also say which candidates should enter the working set.

z is x followed by the model's other variables, y.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeGuard

import numpy as np

from pyomo_mesp.bounds.joint import tune
from pyomo_mesp.bounds.registry import build
from pyomo_mesp.constraints.counts import CountInstance
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.linear import lagrangian, maximise
from pyomo_mesp.constraints.rows import origins
from pyomo_mesp.problem.capabilities import Gains
from pyomo_mesp.problem.certificate import ScaledRelaxation
from pyomo_mesp.problem.gains import greedy
from pyomo_mesp.problem.region import Region, RegionParams
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, powers_of_two
from pyomo_mesp.support.work import charge


class CountBoundParams:
    """When the bound on counts is used, and the size of its working set.

    Attributes:
        least_runs: With fewer runs in the design, a binary variable for each repeat is used in
            place of counts, unless that would take too many variables.
        least_repeats: Counts are not used if the candidates' limits on their runs average less than
            this.
        most_support: The limits must allow a design on at most this many candidates, since the
            working set must hold it. The model may also have at most this many y.
        most_entries: The most entries in the constraints, once they are dense.
        first_set: The working set starts with about this many candidates. A round adds up to half
            as many by their reduced costs, and unused ones leave a set of over twice this size.
        most_rounds: The most solves on a working set.
    """

    least_runs = 60
    least_repeats = 4
    most_support = 1000
    most_entries = 4_000_000
    first_set = 200
    most_rounds = 25


def suits(instance: Instance) -> TypeGuard[CountInstance]:
    """Whether the instance has counts, and is better bounded on them than on binary variables."""
    if not isinstance(instance, CountInstance):
        return False
    copies = instance.counts.copies
    program = instance.program
    largest = np.sort(instance.copies)[-CountBoundParams.most_support :]
    others = program.size - program.n
    affordable = (program.rows + others) * program.size <= CountBoundParams.most_entries
    wanted = instance.s >= CountBoundParams.least_runs or copies.sum() > instance.counts.most_copies
    many = copies.mean() >= CountBoundParams.least_repeats and largest.sum() >= instance.s
    return bool(affordable and wanted and many and others <= CountBoundParams.most_support)


class CountBound(NamedTuple):
    """The bound that one tangent gives.

    Attributes:
        bound: An upper bound on the objective of every feasible design.
        value: The relaxation's objective at z.
        z: The relaxed solution.
        cut: The tangent, as a function of x.
        reduced: For each entry of x, how much each further run raises the bound. With ``ceiling``,
            the bound that the multipliers prove, it limits how far a good design's counts can move.
        multipliers: The multipliers of the rows of the instance's program.
    """

    bound: float
    value: float
    z: Array
    cut: Cut
    reduced: Array
    ceiling: float
    multipliers: Array

    def ranges(self, instance: CountInstance, target: float) -> tuple[Indices, Indices]:
        """Lower and upper limits on the counts of any design whose objective exceeds ``target``."""
        lower = instance.program.lower[: instance.n]
        upper = np.minimum(instance.program.upper[: instance.n], instance.s)
        with np.errstate(divide="ignore"):
            moves = np.floor((max(self.ceiling - target, 0.0) + 1e-9) / np.abs(self.reduced))
        low = np.where(self.reduced > 0, np.maximum(upper - moves, lower), lower)
        high = np.where(self.reduced < 0, np.minimum(lower + moves, upper), upper)
        return low.astype(np.intp), high.astype(np.intp)

    def duals(self, instance: CountInstance) -> dict[str, float]:
        """By constraint name, how fast the user's bound changes with the right side."""
        origin, signs = origins(instance.rows)
        prices = np.bincount(origin, signs * self.multipliers, len(instance.rows.low))
        names = instance.row_names or [f"row {i}" for i in range(len(prices))]
        pairs = zip(names, (instance.weight * prices + 0.0).tolist(), strict=True)
        return {name: price for name, price in pairs if name}


def relax_counts(
    instance: CountInstance,
    limits: Limits,
    tolerance: Callable[[float], float],
    report: Callable[[CountBound], None],
) -> CountBound | None:
    """Solve the natural bound, or return None if no fractional counts meet the constraints.

    Args:
        tolerance: Gives the accuracy that is wanted for a bound of a certain size.
        report: Is called with each bound that is the best so far.
    """
    solver = _CountSolver(instance, limits)
    n = instance.n
    lower = solver.lower
    room = solver.upper - lower
    spread = lower + room * max(instance.s - lower.sum(), 0) / max(room.sum(), 1)
    others = np.zeros(instance.program.size - n)
    best, vertex = solver.tangent(np.append(spread, others))
    if best.bound == -np.inf:
        return None
    best = best._replace(value=-np.inf)
    report(best)
    working = solver.first_set(best, vertex)
    tol = tolerance(best.bound)
    for _ in range(CountBoundParams.most_rounds):
        if limits.expired or not working.any():
            break
        found, vertex = solver.tangent(solver.solve_on(working, tol / 10))
        if found.bound < best.bound:
            report(best := found)
        last_tol = tol
        tol = tolerance(best.bound)
        entering = solver.entering(found, vertex, working)
        if found.bound - found.value <= tol or (not entering.any() and tol > last_tol / 2):
            return best._replace(z=found.z, value=found.value)
        if working.sum() > 2 * CountBoundParams.first_set:
            working &= found.z[:n] > lower + 1e-4
        working |= entering
    return best


class _CountSolver:
    """The linear program on all the candidates, and Newton's method on some of them.

    Attributes:
        units: The unit of each column of ``region``. That of x is a power of two near s, which
            makes the cut's slopes about as large as the number of parameters.
        sizes: The number by which each row of the program is divided in ``region``.
        region: The constraints, with x among its other variables, and its sum as the last equality.
    """

    def __init__(self, instance: CountInstance, limits: Limits) -> None:
        self.instance = instance
        self.limits = limits
        program = instance.program
        n = instance.n
        self.lower = program.lower[:n]
        self.upper = np.minimum(program.upper[:n], instance.s)
        self.relaxation = build("natural", instance.criterion, instance.s)
        ends = np.abs(np.array([program.lower, program.upper]))
        reach = np.where(np.isfinite(ends), ends, 1.0).max(axis=0, initial=1.0)
        reach[:n] = instance.s
        self.units = powers_of_two(reach)
        A = program.A.toarray() * self.units
        self.sizes = powers_of_two(np.abs(A).max(axis=1, initial=0.0))
        A /= self.sizes[:, None]
        b = program.b / self.sizes
        slack = program.noise / self.sizes + RegionParams.feasibility * np.abs(b)
        equal = program.equal
        self.region = Region(
            0,
            0,
            A[~equal],
            (b + slack)[~equal],
            np.vstack((A[equal], np.arange(program.size) < n)),
            np.append(b[equal], instance.s / self.units[0]),
            program.lower / self.units,
            np.append(self.upper, program.upper[n:]) / self.units,
            program.integer,
            program.gain * self.units,
            program.offset,
            float(slack[equal].max(initial=0.0)),
        )

    def tangent(self, z: Array) -> tuple[CountBound, Array | None]:
        """The bound from the tangent at z, and the x of the linear program's solution, if any."""
        n = self.instance.n
        program = self.instance.program
        point = self.relaxation.at(z[:n], np.zeros(n))
        cut = point.cut()
        gain = self.region.gain.copy()
        gain[:n] += cut.slope * self.units[:n]
        region = replace(self.region, gain=gain)
        rounding = 8 * EPS * (abs(cut.constant) + np.abs(gain[:n]).max())
        constant = Cut(cut.constant + rounding, np.zeros(0))
        top = maximise(region, constant, self.limits)
        charge(2e-3 + 3e-6 * n * (1 + program.rows))
        inequalities = len(region.b)
        pi = np.maximum(top.multipliers[:inequalities], 0.0)
        nu = top.multipliers[inequalities:]
        multipliers = np.empty(program.rows)
        multipliers[~program.equal] = pi
        multipliers[program.equal] = nu[:-1]
        found = CountBound(
            float(top.bound),
            point.value + float(program.gain @ z) + program.offset,
            z,
            cut,
            ((gain - pi @ region.A - nu @ region.A_eq) / self.units)[:n],
            lagrangian(region, constant, top.multipliers),
            multipliers / self.sizes,
        )
        return found, None if top.z is None else (top.z * self.units)[:n]

    def first_set(self, found: CountBound, vertex: Array | None) -> Mask:
        """A first working set, chosen to allow a feasible design with nonsingular information.

        ``found`` and ``vertex`` are the two results of ``tangent``.
        """
        free = self.lower < self.upper
        count = CountBoundParams.first_set
        if free.sum() <= count:
            return free
        steps = Gains.of(self.instance.criterion).adding(count)
        working = np.zeros(len(free), bool)
        working[greedy(steps, count, np.zeros(len(free)), free, np.zeros(0, np.intp))] = True
        return working | self.entering(found, vertex, working)

    def entering(self, found: CountBound, vertex: Array | None, working: Mask) -> Mask:
        """A mask of the candidates to add to the set ``working``.

        They are those to which ``vertex``, the linear program's x, gives more than their fewest
        runs, and those of the others that have the best reduced costs.
        """
        outside = (self.lower < self.upper) & ~working
        entering = np.zeros(len(working), bool) if vertex is None else vertex > self.lower + 1e-9
        used = working & (found.z[: len(working)] > self.lower + 1e-3)
        wanted = outside & (found.reduced > found.reduced[used].min(initial=0.0))
        ranked = np.argsort(-np.where(wanted, found.reduced, -np.inf), kind="stable")
        entering[ranked[: min(int(wanted.sum()), CountBoundParams.first_set // 2)]] = True
        return entering & outside

    def solve_on(self, working: Mask, tol: float) -> Array:
        """Solve the relaxation with the other counts at their lower bounds, and return its z.

        Newton's method gets, for each working candidate, its share of the runs that are not forced.
        """
        instance = self.instance
        n = instance.n
        labelled = len(instance.labels)
        z = np.append(self.lower, np.zeros(self.region.size - n))
        runs = instance.s - self.lower.sum()
        if runs <= 0:
            return z
        count = int(working.sum())
        kept = np.append(working, np.ones(len(z) - n, bool))
        scale = np.where(np.arange(len(z)) < n, runs / self.units, 1.0)[kept]
        whole = self.region
        forced = z / self.units
        room = (self.upper - self.lower)[working] / runs
        caps = np.eye(count, kept.sum())[room < 1]
        region = Region(
            count,
            1,
            np.vstack((whole.A[:, kept] * scale, caps)),
            np.append(whole.b - whole.A @ forced, room[room < 1]),
            whole.A_eq[:-1, kept] * scale,
            (whole.b_eq - whole.A_eq @ forced)[:-1],
            np.append(np.zeros(count), whole.lower[n:]),
            np.append(np.ones(count), whole.upper[n:]),
            whole.integer[kept],
            whole.gain[kept] * scale,
        )
        base = self.lower[:labelled].astype(np.intp)
        widths = working.astype(np.intp)
        criterion = instance.counts.around(base, widths[:labelled], widths[labelled:].sum(), runs)
        part = ScaledRelaxation(build("natural", criterion, 1), "fixed", np.zeros(count))
        even = np.pad(np.full(count, 1 / count), (0, len(z) - n))
        start = np.clip(even, region.lower, region.upper)
        found = tune([part], region, start, replace(self.limits, tol=tol), gap=1.0)
        z[kept] += found.z * scale * self.units[kept]
        return z
