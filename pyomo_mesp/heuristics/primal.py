"""Primal heuristics, which build starting subsets of s variables and improve them by swaps.

x is the n binary choices, and a *row* is a linear constraint. A *walk* is one run of tabu search
over swaps, and its *patience* is the number of steps without improvement after which it ends. The
*incumbent* is the best feasible solution so far. A *slack* is a dummy variable that pads a subset
of free size to s members. The *spacing* is an optional least distance between the chosen sites.

A start is *greedy* if it ignores the rows, *grown* if it is built greedily with the rows
propagated, or *rounded* from a fractional x. With very many candidates, walks run on *cores*, which
are small sets of promising candidates.

Walks are guided by the *estimator*, which estimates a subset's objective and violation without
solving for the model's other variables. Only a walk's best subsets are checked exactly, by the
*completer*. If the estimator was too optimistic, cuts are learnt that correct it for the next walk.
A *cut* is an added linear inequality that every feasible point meets.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints import mip_fallback
from pyomo_mesp.constraints.completion import Completer
from pyomo_mesp.constraints.estimator import Estimator
from pyomo_mesp.constraints.linear import dense_entries
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.nonlinear.row import separate
from pyomo_mesp.heuristics import cores
from pyomo_mesp.heuristics.crossover import cross
from pyomo_mesp.heuristics.greedy import backward, forward, grow
from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.heuristics.swaps import CompiledTabuSearch, TabuSearch
from pyomo_mesp.problem.capabilities import BoundAdvice, Gains
from pyomo_mesp.problem.criterion import FREE, CriterionParams
from pyomo_mesp.problem.reduction import initial_state
from pyomo_mesp.problem.sampling import sample
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.jit.loader import SEARCH_CODE
from pyomo_mesp.support.work import charge


class PrimalParams:
    """The tuning of the primal heuristics.

    Attributes:
        walks: The most walks from one start. A further walk runs only if new cuts have been learnt.
        grown_starts: When starts are grown at the beginning, the number after which growing stops
            if a feasible subset is known.
        most_grown_starts: The most starts that are grown while no feasible subset is known.
        breeding_patience: The basic patience of the walks in ``breed``, which does best with many
            short walks.
        elite_distance: ``breed`` keeps a second subset only if it differs from the best one in more
            than this share of min(s, n - s) members.
        perturbation: The range of the random amounts that are added to the variables' scores, in
            the criterion's units. It makes greedy starts differ without making them poor.
        compiled_swaps: With more possible swaps than this, a search on cores loads the compiled
            code at once, as that soon repays the loading time.
        first_sample: The number of candidates that the first greedy start on cores samples, and
            that each choice in ``_greedy_by_weights`` samples.
        weight_trials: The number of greedy choices in ``_greedy_by_weights``.
        stuck_rejections: If the model has other integer variables, swaps count as stuck once this
            many of the subsets that walks proposed have been rejected.
        stuck_members: Otherwise the swaps of this many members are tested. Swaps count as stuck if
            there is less than one feasible swap for every two of them.
    """

    walks = 4
    grown_starts = 2
    most_grown_starts = 8
    breeding_patience = 15
    elite_distance = 0.2
    perturbation = 0.3
    compiled_swaps = 1e6
    first_sample = 50_000
    weight_trials = 12
    stuck_rejections = 6
    stuck_members = 8


class PrimalHeuristics:
    """Searches for good subsets, and passes them to the incumbent. It proves nothing.

    Attributes:
        state: For each variable, whether it is fixed to 0, fixed to 1, or free.
        avoid_compiled: Whether to avoid compiled code, and so never wait for it to load.
        rejections: The number of subsets that a walk estimated to beat the incumbent, but that did
            not when they were checked.
        cores: The search on cores, or None if walks run on all the variables.
        _learns: Whether some constraints are known to the estimator only through learnt cuts.
        _elite: The one or two good subsets that ``breed`` keeps between calls, the best first.
    """

    def __init__(
        self, master: Master, completer: Completer, incumbent: Incumbent, seed: int
    ) -> None:
        self.master = master
        self.completer = completer
        self.limits = completer.limits
        self.criterion = master.instance.criterion
        self.s = master.instance.s
        self.state = initial_state(self.criterion, master.program.lower, master.program.upper)
        self.incumbent = incumbent
        self.rng = np.random.default_rng(seed)
        self._estimator: tuple[object, Estimator] | None = None
        self._learns = master.projection is not None or bool(master.nonlinear)
        self._elite: list[Indices] = []
        self.avoid_compiled = False
        self.rejections = 0
        large = (
            BoundAdvice.of(self.criterion).pricer is not None
            and self.criterion.n > cores.CoreParams.many_variables
        )
        slacks = self.criterion.n - len(self.criterion.labels)
        # If there are many rows, cores are worthwhile only with four times as many slacks.
        many_slacks = slacks > cores.CoreParams.many_slacks * (4 if master.lazy else 1)
        large = large or many_slacks or master.instance.spacing is not None
        self.cores = cores.CoreSearch(master.instance, self.state, self.rng) if large else None

    @property
    def compiled(self) -> bool:
        """Whether walks run in compiled code. Asking may start to load that code.

        The criterion must have compiled swaps, the constraints must be rows on x alone, and
        ``avoid_compiled`` must be False. The search must also be long enough to repay the loading.
        """
        supported = Gains.of(self.criterion).compiled_swaps and self.estimator.on_x
        # While cuts are being learnt, the uncompiled walk finds good subsets in fewer tree nodes.
        return (
            supported
            and not (self._learns or self.avoid_compiled)
            and SEARCH_CODE.wanted(self.limits)
        )

    @property
    def can_breed(self) -> bool:
        """Whether ``breed`` may be called.

        It needs an incumbent, a model with no variables but x, linear constraints that do not
        involve the criterion's value, and a search without cores.
        """
        supported = self.estimator.on_x and not (self._learns or self.cores)
        return supported and self.incumbent.best is not None

    @property
    def estimator(self) -> Estimator:
        """The estimator for the present rows. It is rebuilt whenever the cuts have changed."""
        if self._estimator is None or self._estimator[0] is not self.master.pool.b:
            self._estimator = self.master.pool.b, Estimator(self.master)
        return self._estimator[1]

    def offer(self, chosen: Mask) -> bool:
        """Check a subset exactly, and return whether it became the new incumbent."""
        verdict = self.completer(chosen, self.incumbent.value, proof=False)
        return self.incumbent.take(verdict.candidate)

    def rounded(self, x: Array) -> Indices:
        """The s variables with the largest x. Those fixed to 1 rank first, and those at 0 last."""
        rank = np.where(self.state == FREE, x, np.where(self.state == 1, np.inf, -np.inf))
        return np.argsort(-rank, kind="stable")[: self.s]

    def try_greedy(self) -> bool:
        """Offer the greedy subset, which ignores the rows, and return whether it is feasible."""
        estimator = self.estimator
        gain = estimator.gain / estimator.criterion_weight(estimator.scale)
        members = forward(self.master.instance, gain, self.state, self.rng)
        verdict = self.completer(np.isin(np.arange(len(self.state)), members), proof=False)
        self.incumbent.take(verdict.candidate)
        return verdict.candidate is not None

    def find_greedy(self) -> None:
        """Offer greedy subsets, and make no walk. It suits a model that decides the size."""
        if self.master.objective.tied and self.estimator.gain.any():
            self._greedy_by_weights()
        else:
            self.try_greedy()

    def is_stuck(self) -> bool:
        """Whether the constraints leave so few feasible swaps at the incumbent that walks fail.

        It is False with no incumbent, with no rows, or on cores. If the model has other free
        integer variables, ``rejections`` decides. Otherwise a few members' swaps are tested, but
        only if the model has no variables but x and does not constrain the criterion's value.
        """
        best = self.incumbent.best
        program = self.master.presolved.program
        if best is None or self.cores or not program.rows:
            return False
        if (program.integer & program.free)[program.n :].any():
            return self.rejections >= PrimalParams.stuck_rejections
        if not self.estimator.on_x:
            return False
        chosen = best.z[: program.n] > 0
        free = self.state == FREE
        leaving = (chosen & free).nonzero()[0][: PrimalParams.stuck_members]
        excess = self.estimator.excess(chosen.nonzero()[0])
        feasible = 0
        for without in excess - self.estimator.columns(leaving).T:
            change = self.estimator.effects(without, np.zeros(1), np.ones(program.n))[1]
            violation = without.clip(0.0).sum() + change
            feasible += int((violation[free & ~chosen] <= 1e-9).sum())
        return feasible < len(leaving) / 2

    def begin(self, patience: int) -> None:
        """Find the first subsets, by walks from greedy starts and, if necessary, grown starts.

        The greedy starts go first if the rows involve only x, and are either few or handled by
        compiled walks. Starts are then grown only if that finds nothing feasible, and there are
        many rows or a spacing. With any other constraints, the grown starts go first.
        """
        n = self.criterion.n
        estimator = self.estimator
        if not (self.state == 1).sum() <= self.s <= (self.state != 0).sum():
            return
        if self.cores and self.s * n > PrimalParams.compiled_swaps:
            SEARCH_CODE.wanted(self.limits, np.inf)
        greedy_first = (estimator.simple or self.compiled) and not self._learns
        # Swaps alone can usually repair a few rows, but a tight spacing may defeat them.
        easy = estimator.simple and not self.master.instance.spacing
        if greedy_first:
            self._greedy(patience)
        elif self.master.objective.tied and n > len(self.criterion.labels) and estimator.gain.any():
            self._greedy_by_weights()
        for attempt in range(
            0 if greedy_first and (easy or self.incumbent.best) else PrimalParams.most_grown_starts
        ):
            if attempt and (
                self.limits.expired
                or (self.incumbent.best and attempt >= PrimalParams.grown_starts)
            ):
                break
            self._grow(
                perturbation := 0.2 * attempt * self.rng.random(n), perturbation, 0, patience
            )
        if not greedy_first:
            self._greedy(patience)

    def _greedy(self, patience: int) -> None:
        """Walk from the forward greedy subset and, on a small problem, from the backward one.

        The backward subset is found by greedily dropping variables. A large problem with a few rows
        also gets a start that satisfies them by Lagrangian prices. On cores, the only start is a
        greedy one from a sample.
        """
        criterion = self.criterion
        n = self.criterion.n
        estimator = self.estimator
        gain = estimator.gain / estimator.criterion_weight(estimator.scale)
        if self.incumbent.best is None or not self.limits.expired:
            if self.cores:
                self._from_sample(self.cores, 0.0, PrimalParams.first_sample, patience)
                return
            self.improve(forward(self.master.instance, gain, self.state, self.rng), patience)
        if (
            n > CriterionParams.dense_order
            and estimator.simple
            and len(estimator.b)
            and not self.limits.expired
        ):
            search = cores.CoreSearch(self.master.instance, self.state, self.rng)
            self._from_sample(search, 0.0, n, patience)
        affordable = n <= CriterionParams.dense_order and not self.limits.expired
        if affordable and (start := backward(criterion, self.s, gain, self.state)) is not None:
            self.improve(start, patience)

    def _greedy_by_weights(self) -> None:
        """Seek the cheapest subset, of any size, whose criterion reaches a required value.

        Each greedy choice maximises the weighted criterion minus the cost, so a larger weight gives
        a larger subset. The weight is lowered when the subset is feasible and raised when it is
        not, by bisection once both have happened.
        """
        instance = self.master.instance
        estimator = self.estimator
        weight = estimator.scale
        step = 4.0
        bracketed = False
        before = None
        for _ in range(PrimalParams.weight_trials):
            if self.limits.expired:
                return
            members = forward(
                instance, estimator.gain / weight, self.state, self.rng, PrimalParams.first_sample
            )
            values = np.array(
                [[criterion.value(members)] for criterion in instance.evaluated_criteria]
            )
            excess = estimator.excess(members)[:, None]
            if met := np.isfinite(values).all() and estimator.assess(excess, values)[1][0] <= 1e-9:
                self._try(members)
            bracketed = bracketed or before not in (None, met)
            before = met
            step **= 0.5 if bracketed else 1.0
            weight *= 1 / step if met else step

    def _from_sample(
        self, search: cores.CoreSearch, perturbation: Array | float, size: int, patience: int
    ) -> None:
        """Walk from the start that ``search`` builds from a sample of ``size`` candidates."""
        # The start may satisfy the rows only roughly, so half of the time is kept for the walk that
        # enforces them.
        limits = self.limits.share(0.5)
        self.improve(
            search.start(self.estimator, self.compiled, perturbation, size, limits), patience
        )

    def _grow(self, early: Array, late: Array, steps: float, patience: int) -> None:
        """Grow a start, and walk from it.

        ``early`` is added to the variables' scores for the first ``steps`` choices, and ``late`` is
        added for the remaining ones.
        """

        def perturbation(k: int) -> Array:
            return early if k < steps else late

        urgency = float(np.exp(self.rng.uniform(-3.0, 1.0)))
        members = grow(
            self.master, self.estimator, self.state != 0, perturbation, urgency, self.limits
        )
        if members is not None:
            self.improve(members, patience)

    def from_program(self, slope: Array, patience: int, nodes: float) -> bool:
        """Walk from a subset that HiGHS finds with ``slope @ x`` in place of the criterion.

        ``nodes`` is HiGHS's node limit. While there is no incumbent, a subset that fails the exact
        check is cut off, and HiGHS is asked again, unless the model constrains the criterion's
        value. Under a spacing, nothing is done.

        Returns:
            False if HiGHS reports that the whole problem is infeasible, and otherwise True.
        """
        if self.master.instance.spacing:
            # The spacing is not among the program's rows, so HiGHS would ignore it.
            return True
        program = self.master.presolved.program.with_cardinality()
        n = program.n
        gain = program.gain.copy()
        upper = program.upper.copy()
        gain /= self.estimator.criterion_weight(self.estimator.scale)
        # Adding a constant to every x's coefficient makes the objective large, so the relative gap
        # stops HiGHS at about its first solution.
        gain[:n] += slope - slope.min() + np.ptp(slope) + np.abs(gain).max()
        upper[:n][self.state == 0] = 0.0
        if (
            sampled := len(self.criterion.labels) > cores.CoreParams.many_variables
            and self.cores is not None
        ):
            # HiGHS ignores its time limit during presolve, so it gets only a sample of the
            # variables.
            kept = sample(
                self.criterion,
                self.state,
                gain[:n],
                max(cores.CoreParams.many_variables, 4 * self.s),
                self.rng,
            )
            upper[np.setdiff1d(np.arange(n), kept)] = 0.0
        program = replace(program, gain=gain, upper=upper)
        for attempt in range(20):
            # Leave half of the remaining time for branch and bound.
            answer = mip_fallback.propose(program, self.limits.share(0.5), nodes, mip_rel_gap=1.0)
            if answer.z is None:
                partial = attempt or self.incumbent.best or sampled
                return answer.status != "infeasible" or bool(partial)
            chosen = answer.z[:n] > 0.5
            self.improve(chosen.nonzero()[0], patience)
            if self.incumbent.best or self.master.objective.tied:
                break
            A, b = separate(program.nonlinear, answer.z, program.lower, upper, program.integer)
            A = np.vstack((A, np.pad(chosen, (0, program.size - n))))
            program = program.adding(dense_entries(A), np.append(b, self.s - 1.0))
        return True

    def shake(self, patience: int) -> None:
        """Replace a random part of the incumbent's subset, and walk from the result."""
        if self.incumbent.best is None:
            return
        x = self.incumbent.best.z[: len(self.state)]
        if self.cores and self.estimator.simple:
            # Random replacements would be too poor among so many candidates. So a random part of
            # the subset gets a large bonus, and the rest is chosen greedily.
            perturbation = 100.0 * x * (self.rng.random(len(x)) < self.rng.uniform(-0.3, 0.9))
            perturbation += PrimalParams.perturbation * self.rng.random(len(x))
            self._from_sample(self.cores, perturbation, cores.CoreParams.many_variables, patience)
            return
        if self.estimator.simple or self.rng.random() < 0.25:
            self.improve(self.rounded(x + 1.6 * self.rng.random(len(x))), patience)
            return
        # The members that stay are also added one at a time, in random order, so that they still
        # satisfy rows such as those for connectivity.
        staying = self.s * self.rng.uniform(0.3, 0.95)
        noise = self.rng.random(len(x))
        self._grow(100.0 * x + 20.0 * noise, 0.5 * noise, staying, patience)

    def breed(self, x: Array | None = None) -> bool:
        """Run one generation of a genetic search with a population of two *elite* subsets.

        A walk from the rounded x, or from a random greedy start if x is None, gives a local
        optimum. Each elite subset copies the parts in which that optimum is better, and is improved
        by a short walk. The best results become the new elite.

        Returns:
            Whether the first walk merely ended at the incumbent's value again.
        """
        estimator = self.estimator
        criterion = self.criterion
        state = self.state
        best = self.incumbent.best
        assert best is not None
        gain = estimator.gain / estimator.weight
        before = best.z[: len(state)].nonzero()[0]
        patience = (
            PrimalParams.breeding_patience * (1 + 2 * bool(len(estimator.b))) * (1 + self.compiled)
        )

        def value(members: Indices) -> float:
            return criterion.value(members) + float(gain[members].sum())

        if x is None:
            perturbation = gain + PrimalParams.perturbation * self.rng.random(len(state))
            start = forward(self.master.instance, perturbation, state, self.rng)
        found = self._walk(start if x is None else self.rounded(x), patience, -np.inf)[-1:]
        if not found:
            return False
        repeat = abs(value(found[0]) - value(before)) < 1e-9
        elite = self._elite
        if not elite or value(elite[0]) < value(before) - 1e-9:
            elite = [before, *elite[:1]]
        for members in elite:
            with (
                suppress(DomainError, FloatingPointError),
                np.errstate(all="raise", under="ignore"),
            ):
                charge(1.5e-3)
                child = cross(criterion, estimator, members, found[0])
                found += (
                    [child]
                    if child is members
                    else self._walk(child, PrimalParams.breeding_patience, -np.inf)[-1:]
                )
        ranked = sorted({round(value(members), 9): members for members in found}.items())
        # The second elite subset must differ enough from the best to contribute anything.
        top = ranked[-1][1]
        apart = [
            k
            for _, k in ranked
            if len(np.setdiff1d(k, top))
            > PrimalParams.elite_distance * min(self.s, len(state) - self.s)
        ]
        self._elite = [top, *apart[-1:]]
        if ranked[-1][0] > value(before) + 1e-9:
            self._try(ranked[-1][1])
        return repeat

    def improve(self, members: Indices, patience: int) -> None:
        """Offer this subset, walk from it, and offer the best subsets that the walk finds.

        If checking those subsets yields new cuts, the walk is repeated with the corrected
        estimator.
        """
        self._try(members)
        fruitless = 0
        for _ in range(PrimalParams.walks):
            cuts = self.master.pool.b
            seen = self._walk(members, patience, self.incumbent.value)
            # Try the walk's last three subsets, which have the best estimates. Then try its first
            # two, which are nearest to the start and so least likely to be overestimated.
            for subset in seen[:-4:-1] + seen[:-3][:2][::-1]:
                if self._try(subset):
                    members = subset
                    break
                self.rejections += 1
            else:
                fruitless += 1
            if self.master.pool.b is cuts or fruitless == 2 or self.limits.expired:
                return

    def _walk(self, members: Indices, patience: int, above: float) -> list[Indices]:
        """Walk from these members, and list the ever better subsets that seem to beat ``above``."""
        instance = self.master.instance
        estimator = self.estimator
        seen = []
        steps = patience // 4 if self._learns else patience
        n = len(self.state)
        if not self.estimator.simple:
            # With many rows or other variables a step is costly, so the patience is limited to half
            # the number of possible swaps.
            steps = min(steps, self.s * (n - self.s) // 2)
        if self.cores:
            walk = self.cores.run(estimator, self.compiled, members, above, steps, self.limits)
        else:
            kind = CompiledTabuSearch if self.compiled else TabuSearch
            free = self.state == FREE
            search = kind(
                instance.evaluated_criteria, estimator, free, len(instance.labels), self.rng
            )
            walk = search.run(members, above, steps, self.limits)
        # A singular subset makes the linear algebra fail. That ends the walk, but the subsets found
        # before it are kept.
        with suppress(DomainError, FloatingPointError), np.errstate(all="raise", under="ignore"):
            for subset in walk:
                seen.append(subset)  # noqa: PERF402
        return seen

    def _try(self, members: Indices) -> bool:
        """Offer a subset, and return whether it became the new incumbent.

        If cuts are being learnt, this also adds those that the estimator's solution violates.
        """
        if self.limits.overdue and self.incumbent.best is not None:
            return False
        program = self.master.program
        chosen = np.zeros(len(self.state), bool)
        chosen[members] = True
        taken = self.offer(chosen)
        if self._learns and not self.limits.expired:
            self.master.learn(self.estimator.point(members, program), 1e-6, self.limits.remaining)
        return taken
