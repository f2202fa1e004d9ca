"""Large neighbourhood search, for side constraints that form an integer program of their own.

Under routing or capacity constraints nearly every good swap is infeasible, so the MIP solver HiGHS
finds the moves instead. A *step* fixes most of the subset's members, and many of the other integer
variables that are in use. HiGHS then refills the subset from a small *pool* of candidates, subject
to all the linear constraints, or *rows*. Its objective is a local linear model of the criterion.

A *walk* is a sequence of steps. It sometimes accepts a slightly worse subset, as in simulated
annealing. Its *peak* is its best value, and a new walk starts when the peak has long stopped
rising.

z is a solution of the whole program. Its first entries, x, mark the subset, and further *columns*
hold the other variables and each criterion's value. A candidate's *gain* is what it would add to
the objective. The *budgets* are the inequalities that involve most variables, such as a route's
length or a total cost. The *incumbent* is the best solution so far. *Work* is a deterministic
estimate of running time, in units of about a second.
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
from pyomo_mesp.problem.capabilities import Conditioning, Gains
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.support import work
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits


class NeighbourhoodParams:
    """The tuning of the search.

    The neighbourhood's *size* is a factor that starts at 1, and adapts to the cost of the steps.
    The last four constants are in units of the standard deviation of the candidates' gains.

    Attributes:
        dropped: The most members that a step may replace, at size 1.
        outsiders: The number of unchosen candidates that join the pool, at size 1.
        sizes: The least and the greatest size.
        step_work: The work that a step should take. After a step of over twice this, the size
            shrinks and more of the other integer variables are fixed. The opposite happens after a
            step of under half this that leaves the subset unchanged.
        considered: The most candidates whose gains are computed in a step.
        nodes: HiGHS's node limit in a step.
        first_nodes: HiGHS's node limit when it seeks the first subset of a walk.
        first_pools: The numbers of candidates among which ``find_first`` seeks a subset, in turn,
            before it tries them all. They are multiples of the subset's size s. A new walk tries
            only the first number.
        forced: The probability that a step is forbidden to return any recent subset.
        recent: The number of a walk's latest subsets that count as recent.
        stalled: A walk ends after this many steps with no new peak, or after as many steps as it
            took to reach the peak if that is more.
        preference: The magnitude of the random rewards on candidates that make each walk start from
            a different subset. It bounds a subset's total reward, as a multiple of the budgets.
        headroom: The upper bound on each criterion's value is raised by this much, because the
            local model may overestimate the value. No bound is raised if the user's model sets one
            that could bind.
        temperature: The mean of the largest loss that a step accepts. It grows to three times this
            as the walk stalls.
        price: The largest charge for using up the budgets. The charge steers HiGHS to solutions
            that leave room in them.
        gap: The absolute optimality gap at which HiGHS stops in a step.
        noticeable: The least rise that counts as a new peak.
    """

    dropped = 4
    outsiders = 7
    sizes = (0.8, 8.0)
    step_work = 0.04
    considered = 2000
    nodes = 50
    first_nodes = 200
    first_pools = (2, 4)
    forced = 0.15
    recent = 30
    stalled = 30
    preference = 3.0
    headroom = 10.0
    temperature = 0.15
    price = 20.0
    gap = 0.03
    noticeable = 0.02


@dataclass
class _Walk:
    """The state of one walk.

    Attributes:
        z: The current solution.
        value: The objective value of z.
        peak: The best value so far, ignoring very small rises.
        steps: The number of steps taken.
        climb: The number of steps that had been taken when the peak was reached.
        recent: The latest subsets, as masks.
    """

    z: Array
    value: float
    peak: float
    steps: int = 0
    climb: int = 0
    recent: deque[Mask] = field(default_factory=lambda: deque(maxlen=NeighbourhoodParams.recent))

    @property
    def stall(self) -> float:
        """How far the walk has stalled: 0 at a new peak, rising to 1 when it should end."""
        return (self.steps - self.climb) / max(NeighbourhoodParams.stalled, self.climb)


class _Pool(NamedTuple):
    """The variables of x that one step may choose.

    Attributes:
        kept: The members that stay in the subset.
        dropped: The members that may be replaced.
        candidates: The pool, which is ``dropped`` followed by some unchosen variables.
        spread: The standard deviation of the gains of all the candidates that were considered.
    """

    kept: Indices
    dropped: Indices
    candidates: Indices
    spread: float


class NeighbourhoodSearch:
    """The search, which works on the presolved program with a column for each criterion's value.

    Attributes:
        idle: The number of steps since it last improved the incumbent.
        idle_work: The work of those steps.
        spent: Its total work so far.
        _size: The factor on the size of the neighbourhood.
        _release_chance: The upper limit on the probability that a step leaves free an integer
            variable, other than x, that is in use.
        _labelled: The number of real candidates. Any later entries of x only pad the subset's size.
        _usage: For each column, the mean share of the budgets that one unit of it uses.
        _weight: The factor that converts the criterion's units to the objective's.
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
        # Whether the integer program describes the model exactly. If not, one of its solutions may
        # be infeasible or overvalued, so each is checked before it is accepted.
        source = self.instance.program
        self._exact = not (source.nonlinear or len(source.switches) or source.measured)
        self._walk: _Walk | None = None
        # The peaks of earlier walks. A walk that reaches one ends, as it would stall there too.
        self._old_peaks: set[float] = set()
        # The incumbent as this search last saw it. If something else improves the incumbent, a new
        # walk starts from there.
        self._known: Candidate | None = None

    def find_first(self, limits: Limits) -> None:
        """Look for any feasible subset, among the candidates that use least of the budgets."""
        counts = [factor * self.program.s for factor in NeighbourhoodParams.first_pools] + [
            len(self._free)
        ]
        self.incumbent.take(self._low_usage_point(np.zeros(self.program.size), counts, limits))

    def run(self, patience: int, limits: Limits) -> None:
        """Take steps until ``patience`` of them in a row have not improved the incumbent."""
        while self.incumbent.best is not None and self.idle < patience and not limits.expired:
            self.step(limits)

    def step(self, limits: Limits) -> float:
        """Search one neighbourhood, and return the work done. There must be an incumbent."""
        began = work.done()
        self.idle += 1
        # A singular subset makes the linear algebra fail. That ends this step, but not the search.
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
        """Shrink the neighbourhood after a costly step, or grow it after a cheap, fruitless one."""
        if cost > 2 * NeighbourhoodParams.step_work:
            self._size /= 1.1
            self._release_chance *= (NeighbourhoodParams.step_work / cost) ** 0.15
        elif cost < NeighbourhoodParams.step_work / 2 and not moved:
            self._size *= 1.03
            self._release_chance *= 1.05
        self._release_chance = float(np.clip(self._release_chance, 0.1, 1.0))
        self._size = float(np.clip(self._size, *NeighbourhoodParams.sizes))

    def _walk_to_follow(self, limits: Limits) -> _Walk:
        """The walk that takes the next step: the current one, or a new one.

        If something else has improved the incumbent, a new walk starts from there. If the current
        walk has stalled or has reached an earlier walk's peak, a new one starts from a random
        subset that uses little of the budgets, or failing that from the incumbent.
        """
        if (walk := self._walk) is not None and self.incumbent.best is self._known:
            if walk.stall < 1 and round(walk.peak, 9) not in self._old_peaks:
                return walk
            self._old_peaks.add(round(walk.peak, 9))
        start = self.incumbent.best
        if start is self._known:
            preference = np.zeros(self.program.size)
            preference[self._free] = self.rng.random(len(self._free))
            preference *= NeighbourhoodParams.preference / self.program.s
            count = NeighbourhoodParams.first_pools[0] * self.program.s
            start = self._low_usage_point(preference, [count], limits) or start
            self.incumbent.take(start)
        assert start is not None
        self._known = self.incumbent.best
        # Presolve keeps every column, so the solution carries over. It only needs rescaling, and
        # clipping to the bounds that presolve has tightened.
        z = np.pad(start.z / self.presolved.units, (0, self.program.size - len(start.z)))
        z = self._with_true_values(np.clip(z, self.program.lower, self.program.upper))
        self._walk = _Walk(z, start.value, start.value)
        self._walk.recent.append(z[: self._labelled] > 0)
        return self._walk

    def _low_usage_point(self, gain: Array, counts: list[int], limits: Limits) -> Candidate | None:
        """A feasible solution that uses little of the budgets, or None if none is found.

        The objective is ``gain`` minus the use of the budgets. Its linear relaxation ranks the
        candidates. For each number in ``counts`` in turn, HiGHS then seeks a solution among that
        many of the best-ranked candidates.
        """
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
            z = good_point(replace(program, upper=upper), limits, NeighbourhoodParams.first_nodes)
            if z is not None and (candidate := self._checked(z)) is not None:
                return candidate
            if count >= len(ranked) or limits.expired:
                break
        return None

    def _try_neighbourhood(self, walk: _Walk, limits: Limits) -> bool:
        """Find a neighbour of the walk's solution, and accept it by the annealing rule.

        The incumbent is updated if the neighbour beats it. Returns whether the subset changed.
        """
        pool = self._choose_pool(walk.z)
        unit = self._weight * pool.spread
        temperature = NeighbourhoodParams.temperature * unit * 3.0**walk.stall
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
        if value > walk.peak + NeighbourhoodParams.noticeable * unit:
            walk.peak = value
            walk.climb = walk.steps
        if moved:
            walk.recent.append(chosen)
        return moved

    def _choose_pool(self, z: Array) -> _Pool:
        """Choose at random the members that may be replaced, and their possible replacements.

        Members that add little to the objective are likelier to be chosen, and so are unchosen
        candidates that would add much.
        """
        criterion = self.instance.criterion
        rng = self.rng
        linear = self.program.gain / self._weight
        chosen = z[: self.program.n] > 0
        members = chosen[: self._labelled].nonzero()[0]
        movable = self._free[chosen[self._free]]
        outsiders = self._free[~chosen[self._free]]
        if len(outsiders) > NeighbourhoodParams.considered:
            outsiders = np.sort(
                rng.choice(outsiders, NeighbourhoodParams.considered, replace=False)
            )

        contributions = linear[movable]
        if len(movable):
            flips = (
                Gains.of(Conditioning.of(criterion).among(members))
                .swapping(np.arange(len(members)))
                .flips()
            )
            contributions = contributions - np.log(
                np.maximum(flips[members.searchsorted(movable)], 1e-300)
            )
        count = rng.integers(1, round(NeighbourhoodParams.dropped * np.sqrt(self._size)) + 1)
        dropped = movable[
            np.argsort(
                contributions / _spread(contributions) - rng.gumbel(size=len(contributions))
            )[:count]
        ]
        kept = np.setdiff1d(members, dropped)

        candidates = np.append(dropped, outsiders)
        gains = gains_given(criterion, kept, candidates) + linear[candidates]
        spread = _spread(gains)
        # The constraints usually rule out a candidate whose gain is far above the dropped members',
        # so the gains are capped before they are ranked.
        cap = gains[: len(dropped)].max() + spread / 2 if len(dropped) else np.inf
        merit = np.minimum(gains[len(dropped) :], cap) / (2 * spread)
        order = np.argsort(-merit - rng.gumbel(size=len(outsiders)))
        entering = outsiders[order[: round(NeighbourhoodParams.outsiders * self._size)]]
        return _Pool(kept, dropped, np.append(dropped, entering), spread)

    def _best_neighbour(
        self, walk: _Walk, pool: _Pool, threshold: float, limits: Limits
    ) -> Array | None:
        """HiGHS's best solution in the neighbourhood under the local model, or None.

        The criteria's columns in the result hold their true values, in place of the model's.
        ``threshold`` is the objective value that a solution must exceed to be accepted.
        """
        unit = self._weight * pool.spread
        program = self._neighbourhood(walk.z, pool)
        if forced := self.rng.random() < NeighbourhoodParams.forced:
            program = self._without_recent(program, walk, threshold)
        # The price is mostly small, since the best subsets tend to use up the budgets.
        price = NeighbourhoodParams.price * unit * self.rng.random() ** 3
        program = replace(program, gain=program.gain - price * self._usage)
        start = walk.z
        for column, criterion in zip(
            program.measured, self.instance.evaluated_criteria, strict=True
        ):
            program, start = with_model(
                program, start, column, criterion, pool.kept, pool.candidates, pool.spread
            )
        gap = NeighbourhoodParams.gap * unit
        found = good_point(
            program, limits, NeighbourhoodParams.nodes, None if forced else start, gap
        )
        if found is None:
            return None
        z = self._with_true_values(found[: self.program.size])
        return z if np.isfinite(z).all() else None

    def _neighbourhood(self, z: Array, pool: _Pool) -> Program:
        """The program with x fixed outside the pool, and some other integers fixed as in z."""
        program = self.program
        lower = program.lower.copy()
        upper = program.upper.copy()
        upper[: self._labelled] = 0.0
        lower[pool.kept] = upper[pool.kept] = upper[pool.candidates] = 1.0
        if not self.heuristics.master.objective.capped:
            upper[list(program.measured)] += NeighbourhoodParams.headroom

        # An integer variable that shares a row with a replaceable member stays free, because it may
        # have to change when that member leaves.
        rows = program.rows_with(np.isin(np.arange(program.size), pool.dropped))
        held = program.integer & (z > program.lower)
        held[: program.n] = False
        held[program.entries.column[rows[program.entries.row]]] = False
        held &= self.rng.random(program.size) > self._release_chance * self.rng.uniform(0.1, 1.0)
        lower[held] = upper[held] = z[held]
        return replace(program, lower=lower, upper=upper)

    def _without_recent(self, program: Program, walk: _Walk, threshold: float) -> Program:
        """Add rows that exclude the walk's recent subsets, and objectives below ``threshold``."""
        labelled = self._labelled
        recent = np.array(walk.recent)
        within = (recent >= program.lower[:labelled]) & (recent <= program.upper[:labelled])
        recent = recent[within.all(axis=1)]
        A = np.zeros((len(recent) + 1, program.size))
        # These are no-good cuts. If the subset's size is fixed, any other subset lacks one of the
        # members. If the size is free, another subset may instead have extra members.
        A[:-1, :labelled] = np.where(recent, 1.0, 0.0 if labelled == program.n else -1.0)
        A[-1] = -program.gain
        b = np.append(recent.sum(axis=1) - 1.0, program.offset - threshold)
        return program.adding(dense_entries(A), b)

    def _with_true_values(self, z: Array) -> Array:
        """A copy of z with its integers rounded, and each criterion's true value in its column."""
        z = np.where(self.program.integer, np.rint(z), z)
        members = z[: self.program.n].nonzero()[0]
        z[list(self.program.measured)] = [
            k.value(members) for k in self.instance.evaluated_criteria
        ]
        return z

    def _checked(self, z: Array) -> Candidate | None:
        """Check z against the user's original constraints, and return it as a candidate.

        If z fails, or the program is not exact, the other variables are solved for again with the
        subset fixed. Returns None if no feasible solution results.
        """
        completer = self.heuristics.completer
        point = self.presolved.restore(z[: self.presolved.program.size])
        # The criteria's values in z may be estimates. NaN has them computed again from x.
        point[list(self.instance.program.measured)] = np.nan
        candidate = completer.check(point).candidate
        if candidate is not None and self._exact:
            return candidate
        chosen = self.instance.padded(point[: self.program.n] > 0)
        return completer(chosen, value_of(candidate), proof=False).candidate or candidate


def _spread(values: Array) -> float:
    """The standard deviation after clipping the outer 5% at each end. It is always positive."""
    if len(values) < 2:
        return 1.0
    trimmed = np.clip(values, *np.quantile(values, [0.05, 0.95]))
    return max(float(trimmed.std()), 1e-6)
