"""Large neighbourhood search, for side constraints that are an integer program of their own.

Under a route or a capacity nearly every good swap is infeasible, so HiGHS finds the moves instead.
A step keeps most of the subset, and many of the other integer variables that are in use. HiGHS
refills the subset from a small pool, under all the linear rows. A slightly worse subset is taken
now and then, as in simulated annealing, and a walk that has stalled gives way to a new one.
"""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.completion import Candidate, value_of
from pyomo_mesp.constraints.duality import LinearProgram, unit_losses
from pyomo_mesp.constraints.linear import dense_entries
from pyomo_mesp.constraints.objective import with_value_column
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.heuristics.local_model import gains_given, with_model
from pyomo_mesp.heuristics.primal import PrimalHeuristics
from pyomo_mesp.heuristics.subprograms import budget_usage, good_point
from pyomo_mesp.problem.capabilities import (
    Conditioning,
    Gains,
)
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.support import work
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits


@dataclass(frozen=True)
class NeighbourhoodParams:
    """The search's constants. The last four are multiples of the spread of the candidates' gains.

    The size is a factor on the neighbourhood, which starts at 1. The budgets are the long
    inequalities of ``budget_usage``, such as a route's length or a total cost.

    Attributes:
        dropped: The most members that a step lets go, at size 1.
        outsiders: How many other candidates join the pool, at size 1.
        sizes: The least and the greatest size.
        step_work: The work that a step should take. Dearer steps shrink the size and hold more of
            the other integer variables, and cheaper ones do the opposite.
        considered: The most candidates whose gains are computed in a step.
        nodes: HiGHS's nodes for a step.
        first_nodes: The same for the first subset of a walk.
        first_pools: How many candidates that subset is sought among, as multiples of s.
        forced: The chance that a step must leave the recent subsets.
        recent: How many subsets count as recent.
        stalled: A walk ends after so many steps with no new peak, or as many as led to the last.
        preference: The size of the random preferences that start a walk, as a share of the budgets.
        temperature: The mean loss at which a worse subset is taken. It triples as a walk stalls.
        price: The most that the whole budgets cost, which steers HiGHS to points that leave room.
        gap: How near its best a step's point must be.
        noticeable: The least rise that counts as a new peak.
    """

    dropped: int = 4
    outsiders: int = 7
    sizes: tuple[float, float] = (0.8, 8.0)
    step_work: float = 0.04
    considered: int = 2000
    nodes: int = 50
    first_nodes: int = 200
    first_pools: tuple[int, ...] = (2, 4)
    forced: float = 0.15
    recent: int = 30
    stalled: int = 30
    preference: float = 3.0
    temperature: float = 0.15
    price: float = 20.0
    gap: float = 0.03
    noticeable: float = 0.02


PARAMS = NeighbourhoodParams()
# The room above a value's upper bound, since the local model may overrate the value.
_OVERRATED = 10.0


@dataclass
class _Walk:
    """Its point and that point's value. ``climb`` steps led to its best value, ``peak``."""

    z: Array
    value: float
    peak: float
    steps: int = 0
    climb: int = 0
    recent: deque[Mask] = field(default_factory=lambda: deque(maxlen=PARAMS.recent))

    @property
    def stall(self) -> float:
        """From 0 at a new peak to 1 when the walk should end."""
        return (self.steps - self.climb) / max(PARAMS.stalled, self.climb)


class _Pool(NamedTuple):
    """The members that stay, those that may go, and all that may take their places."""

    kept: Indices
    dropped: Indices
    candidates: Indices
    spread: float


class NeighbourhoodSearch:
    """Works on the presolved program, with a column for each criterion's value.

    Attributes:
        idle: The steps since it last improved the incumbent.
        idle_work: The work of those steps.
        spent: Its work so far.
    """

    def __init__(self, heuristics: PrimalHeuristics) -> None:
        self.heuristics = heuristics
        self.incumbent = heuristics.incumbent
        self.rng = heuristics.rng
        self.instance = heuristics.master.instance
        self.presolved = heuristics.master.presolved
        self.program = with_value_column(self.presolved.program, self.instance)
        self.idle = 0
        self.idle_work = 0.0
        self.spent = 0.0
        self._size = 1.0
        self._release_chance = 0.5
        self._labelled = len(self.instance.labels)
        self._free = (heuristics.state[: self._labelled] == FREE).nonzero()[0]
        self._usage = budget_usage(self.program)
        estimator = heuristics.estimator
        self._weight = estimator.criterion_weight(estimator.scale)
        # Otherwise a point of the program may be infeasible, or be worth less than it seems.
        source = self.instance.program
        self._exact = not (source.nonlinear or len(source.switches) or source.measured)
        self._walk: _Walk | None = None
        # A walk that reaches the peak of an earlier one would only stall there too.
        self._old_peaks: set[float] = set()
        # The incumbent as this search last saw it. A walk starts from any other.
        self._known: Candidate | None = None

    def find_first(self, limits: Limits) -> None:
        """Look for any feasible subset, among the candidates that use least of the budgets."""
        counts = [factor * self.program.s for factor in PARAMS.first_pools] + [len(self._free)]
        self.incumbent.take(self._frugal_point(np.zeros(self.program.size), counts, limits))

    def run(self, patience: int, limits: Limits) -> None:
        """Take steps until so many in a row have not improved the incumbent."""
        while self.incumbent.best is not None and self.idle < patience and not limits.expired:
            self.step(limits)

    def step(self, limits: Limits) -> float:
        """Search one neighbourhood. There must be an incumbent. Returns the work that it took."""
        began = work.done()
        self.idle += 1
        # Updates through a singular subset break down, and that only ends the step.
        with suppress(DomainError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            walk = self._walk_to_follow(limits)
            walk.steps += 1
            before = work.done()
            moved = self._try_neighbourhood(walk, limits)
            self._resize(work.done() - before, moved)
        work.charge(1e-3)
        cost = work.done() - began
        self.spent += cost
        self.idle_work = self.idle_work + cost if self.idle else 0.0
        return cost

    def _resize(self, cost: float, moved: bool) -> None:
        if cost > 2 * PARAMS.step_work:
            self._size /= 1.1
            self._release_chance *= (PARAMS.step_work / cost) ** 0.15
        elif cost < PARAMS.step_work / 2 and not moved:
            self._size *= 1.03
            self._release_chance *= 1.05
        self._release_chance = float(np.clip(self._release_chance, 0.1, 1.0))
        self._size = float(np.clip(self._size, *PARAMS.sizes))

    def _walk_to_follow(self, limits: Limits) -> _Walk:
        if (walk := self._walk) is not None and self.incumbent.best is self._known:
            if walk.stall < 1 and round(walk.peak, 9) not in self._old_peaks:
                return walk
            self._old_peaks.add(round(walk.peak, 9))
        start = self.incumbent.best
        if start is self._known:
            preference = np.zeros(self.program.size)
            preference[self._free] = self.rng.random(len(self._free))
            preference *= PARAMS.preference / self.program.s
            count = PARAMS.first_pools[0] * self.program.s
            start = self._frugal_point(preference, [count], limits) or start
            self.incumbent.take(start)
        assert start is not None
        self._known = self.incumbent.best
        # Presolve keeps the columns, so this is the same point but for what presolve has fixed.
        z = np.pad(start.z / self.presolved.units, (0, self.program.size - len(start.z)))
        z = self._with_true_values(np.clip(z, self.program.lower, self.program.upper))
        self._walk = _Walk(z, start.value, start.value)
        self._walk.recent.append(z[: self._labelled] > 0)
        return self._walk

    def _frugal_point(self, gain: Array, counts: list[int], limits: Limits) -> Candidate | None:
        """The linear relaxation ranks the candidates, and HiGHS is given so many of the first."""
        program = replace(self.program, gain=gain - self._usage)
        relaxation = LinearProgram(program.with_cardinality(), limits)
        relaxed = relaxation.solve(program.lower, program.upper)
        if relaxed.z is None or relaxed.multipliers is None:
            return None
        losses = unit_losses(relaxation.program, relaxed.multipliers, program.lower, program.upper)
        ranked = self._free[np.lexsort((losses[1][0, self._free], -relaxed.z[self._free]))]
        for count in counts:
            upper = program.upper.copy()
            upper[ranked[count:]] = 0.0
            z = good_point(replace(program, upper=upper), limits, PARAMS.first_nodes)
            if z is not None and (candidate := self._checked(z)) is not None:
                return candidate
            if count >= len(ranked) or limits.expired:
                break
        return None

    def _try_neighbourhood(self, walk: _Walk, limits: Limits) -> bool:
        """True if the walk has moved to another subset."""
        pool = self._choose_pool(walk.z)
        unit = self._weight * pool.spread
        temperature = PARAMS.temperature * unit * 3.0**walk.stall
        threshold = walk.value - temperature * self.rng.exponential()
        if (z := self._best_neighbour(walk, pool, threshold, limits)) is None:
            return False
        value = float(self.program.gain @ z) + self.program.offset
        chosen = z[: self._labelled] > 0
        moved = not np.array_equal(chosen, walk.z[: self._labelled] > 0)
        improves = value > self.incumbent.value + 1e-9 * unit
        if value > threshold and (improves or not self._exact):
            candidate = self._checked(z)
            value = value_of(candidate)
            if value > self.incumbent.value + 1e-9 * unit:
                self.idle = 0
            self.incumbent.take(candidate)
            self._known = self.incumbent.best
        if not value > threshold:
            return False
        walk.z = z
        walk.value = value
        if value > walk.peak + PARAMS.noticeable * unit:
            walk.peak = value
            walk.climb = walk.steps
        if moved:
            walk.recent.append(chosen)
        return moved

    def _choose_pool(self, z: Array) -> _Pool:
        """Members that add little are likelier to go, and outsiders that add much to come."""
        criterion = self.instance.criterion
        rng = self.rng
        linear = self.program.gain / self._weight
        chosen = z[: self.program.n] > 0
        members = chosen[: self._labelled].nonzero()[0]
        movable = self._free[chosen[self._free]]
        outsiders = self._free[~chosen[self._free]]
        if len(outsiders) > PARAMS.considered:
            outsiders = np.sort(rng.choice(outsiders, PARAMS.considered, replace=False))

        adds = linear[movable]
        if len(movable):
            flips = (
                Gains.of(Conditioning.of(criterion).among(members))
                .swapping(np.arange(len(members)))
                .flips()
            )
            adds = adds - np.log(np.maximum(flips[members.searchsorted(movable)], 1e-300))
        count = rng.integers(1, round(PARAMS.dropped * np.sqrt(self._size)) + 1)
        dropped = movable[np.argsort(adds / _spread(adds) - rng.gumbel(size=len(adds)))[:count]]
        kept = np.setdiff1d(members, dropped)

        candidates = np.append(dropped, outsiders)
        gains = gains_given(criterion, kept, candidates) + linear[candidates]
        spread = _spread(gains)
        # An outsider that gains far more than a member is usually out of reach, so it gets no more.
        enough = gains[: len(dropped)].max() + spread / 2 if len(dropped) else np.inf
        merit = np.minimum(gains[len(dropped) :], enough) / (2 * spread)
        order = np.argsort(-merit - rng.gumbel(size=len(outsiders)))
        entering = outsiders[order[: round(PARAMS.outsiders * self._size)]]
        return _Pool(kept, dropped, np.append(dropped, entering), spread)

    def _best_neighbour(
        self, walk: _Walk, pool: _Pool, threshold: float, limits: Limits
    ) -> Array | None:
        """HiGHS's point under the local model, with its subset's true values in their columns."""
        unit = self._weight * pool.spread
        program = self._neighbourhood(walk.z, pool)
        if forced := self.rng.random() < PARAMS.forced:
            program = self._without_recent(program, walk, threshold)
        # The price is mostly small, since the best subsets tend to use up the budgets.
        price = PARAMS.price * unit * self.rng.random() ** 3
        program = replace(program, gain=program.gain - price * self._usage)
        start = walk.z
        for column, criterion in zip(program.measured, self.instance.judged, strict=True):
            program, start = with_model(
                program, start, column, criterion, pool.kept, pool.candidates, pool.spread
            )
        gap = PARAMS.gap * unit
        found = good_point(program, limits, PARAMS.nodes, None if forced else start, gap)
        if found is None:
            return None
        z = self._with_true_values(found[: self.program.size])
        return z if np.isfinite(z).all() else None

    def _neighbourhood(self, z: Array, pool: _Pool) -> Program:
        """The program with x fixed outside the pool, and some of the other integers held."""
        program = self.program
        lower = program.lower.copy()
        upper = program.upper.copy()
        upper[: self._labelled] = 0.0
        lower[pool.kept] = upper[pool.kept] = upper[pool.candidates] = 1.0
        if not self.heuristics.master.objective.capped:
            upper[list(program.measured)] += _OVERRATED

        # Those that share a row with a member that may go must be free to go with it.
        rows = program.rows_with(np.isin(np.arange(program.size), pool.dropped))
        held = program.integer & (z > program.lower)
        held[: program.n] = False
        held[program.entries.column[rows[program.entries.row]]] = False
        held &= self.rng.random(program.size) > self._release_chance * self.rng.uniform(0.1, 1.0)
        lower[held] = upper[held] = z[held]
        return replace(program, lower=lower, upper=upper)

    def _without_recent(self, program: Program, walk: _Walk, threshold: float) -> Program:
        """The program without the walk's recent subsets, or points that it would not take."""
        labelled = self._labelled
        recent = np.array(walk.recent)
        within = (recent >= program.lower[:labelled]) & (recent <= program.upper[:labelled])
        recent = recent[within.all(axis=1)]
        A = np.zeros((len(recent) + 1, program.size))
        # If the size is fixed, another subset lacks a member. If not, it may only have more.
        A[:-1, :labelled] = np.where(recent, 1.0, 0.0 if labelled == program.n else -1.0)
        A[-1] = -program.gain
        b = np.append(recent.sum(axis=1) - 1.0, program.offset - threshold)
        return program.adding(dense_entries(A), b)

    def _with_true_values(self, z: Array) -> Array:
        z = np.where(self.program.integer, np.rint(z), z)
        members = z[: self.program.n].nonzero()[0]
        z[list(self.program.measured)] = [k.value(members) for k in self.instance.judged]
        return z

    def _checked(self, z: Array) -> Candidate | None:
        """The point, judged by the user's own constraints."""
        completer = self.heuristics.completer
        point = self.presolved.restore(z[: self.presolved.program.size])
        # The blocks' values follow from x, and the point's own may be no more than estimates.
        point[list(self.instance.program.measured)] = np.nan
        candidate = completer.check(point).candidate
        if candidate is not None and self._exact:
            return candidate
        chosen = self.instance.padded(point[: self.program.n] > 0)
        return completer(chosen, value_of(candidate), proof=False).candidate or candidate


def _spread(values: Array) -> float:
    """The standard deviation of all but the extremes. It is positive."""
    if len(values) < 2:
        return 1.0
    trimmed = np.clip(values, *np.quantile(values, [0.05, 0.95]))
    return max(float(trimmed.std()), 1e-6)
