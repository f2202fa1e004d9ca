"""Good subsets, quickly: greedy, grown and rounded starts, improved by swaps.

Swaps are steered by the estimator, which solves nothing. Only the best of a walk are judged in
full, and where that disappoints, its cuts correct the estimator for the next walk.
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
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
    Gains,
)
from pyomo_mesp.problem.criterion import DENSE_ORDER, FREE
from pyomo_mesp.problem.reduction import initial_state
from pyomo_mesp.problem.sampling import sample
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.jit.loader import SEARCH_CODE
from pyomo_mesp.support.work import charge

# Walks from one start, each with the cuts that the last one earned.
_WALKS = 4
# Subsets grown at the start: always, and at most while none is feasible.
_GROWN = 2
_MOST_GROWN = 8
# Breeding does best with many brief walks and two survivors. Random tastes of this size, in units
# of entropy, make greedy starts differ without making them poor.
_BRIEF = 15
_APART = 0.2
_PERTURBATION = 0.3
# From this many swaps on, a search by cores soon earns the time that the kernels take to load.
_WORTH_KERNELS = 1e6
# The candidates that the first greedy start looks at.
_FIRST_SAMPLE = 50_000
# The greedy choices that look for the weight at which a floor is just reached.
_WEIGHTS = 12
# Swaps count as stuck after so many ``disappointments``, or if a sample of so many members has
# fewer than one feasible swap for every two.
_DISAPPOINTMENTS = 6
_MEMBERS_TRIED = 8


class PrimalHeuristics:
    """Gives the incumbent whatever it finds. It proves nothing.

    Attributes:
        plain: Whether to keep off the kernels, and so never wait for them.
        disappointments: How many subsets that swaps took for better have turned out not to be.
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
        self.plain = False
        self.disappointments = 0
        large = BoundAdvice.of(self.criterion).pricer is not None and self.criterion.n > cores.MANY
        slacks = self.criterion.n - len(self.criterion.labels)
        # Among many rows, cores pay only for still more slacks.
        slack = slacks > cores.MANY_SLACKS * (4 if master.lazy else 1)
        large = large or slack or master.instance.spacing is not None
        self.cores = cores.CoreSearch(master.instance, self.state, self.rng) if large else None

    @property
    def compiled(self) -> bool:
        plain = Gains.of(self.criterion).compiled_swaps and self.estimator.on_x
        # While rows are still being learnt, the plain walk finds good subsets in fewer nodes.
        return plain and not (self._learns or self.plain) and SEARCH_CODE.wanted(self.limits)

    @property
    def can_breed(self) -> bool:
        plain = self.estimator.on_x and not (self._learns or self.cores)
        return plain and self.incumbent.best is not None

    @property
    def estimator(self) -> Estimator:
        if self._estimator is None or self._estimator[0] is not self.master.pool.b:
            self._estimator = self.master.pool.b, Estimator(self.master)
        return self._estimator[1]

    def offer(self, chosen: Mask) -> bool:
        """Try a subset. True if it is the new best."""
        verdict = self.completer(chosen, self.incumbent.value, proof=False)
        return self.incumbent.take(verdict.candidate)

    def rounded(self, x: Array) -> Indices:
        """The s variables with the largest x, those that are fixed coming first or last."""
        rank = np.where(self.state == FREE, x, np.where(self.state == 1, np.inf, -np.inf))
        return np.argsort(-rank, kind="stable")[: self.s]

    def try_greedy(self) -> bool:
        """Offer the subset that ignores the rows. False if that is infeasible."""
        estimator = self.estimator
        gain = estimator.gain / estimator.criterion_weight(estimator.scale)
        members = forward(self.master.instance, gain, self.state, self.rng)
        verdict = self.completer(np.isin(np.arange(len(self.state)), members), proof=False)
        self.incumbent.take(verdict.candidate)
        return verdict.candidate is not None

    def is_stuck(self) -> bool:
        """Whether the rows leave swaps little to go on, at the incumbent."""
        best = self.incumbent.best
        program = self.master.presolved.program
        if best is None or self.cores or not program.rows:
            return False
        if (program.integer & program.free)[program.n :].any():
            return self.disappointments >= _DISAPPOINTMENTS
        if not self.estimator.on_x:
            return False
        chosen = best.z[: program.n] > 0
        free = self.state == FREE
        leaving = (chosen & free).nonzero()[0][:_MEMBERS_TRIED]
        excess = self.estimator.excess(chosen.nonzero()[0])
        feasible = 0
        for without in excess - self.estimator.columns(leaving).T:
            change = self.estimator.effects(without, np.zeros(1), np.ones(program.n))[1]
            violation = without.clip(0.0).sum() + change
            feasible += int((violation[free & ~chosen] <= 1e-9).sum())
        return feasible < len(leaving) / 2

    def begin(self, patience: int) -> None:
        """Improve the greedy subset, its complement's and, among many rows, some grown ones."""
        n = self.criterion.n
        estimator = self.estimator
        if not (self.state == 1).sum() <= self.s <= (self.state != 0).sum():
            return
        if self.cores and self.s * n > _WORTH_KERNELS:
            SEARCH_CODE.wanted(self.limits, np.inf)
        plain = (estimator.simple or self.compiled) and not self._learns
        # A spacing can be too tight for swaps to mend.
        easy = estimator.simple and not self.master.instance.spacing
        if plain:
            self._greedy(patience)
        elif self.master.objective.tied and n > len(self.criterion.labels) and estimator.gain.any():
            self._greedy_by_weights()
        for attempt in range(0 if plain and (easy or self.incumbent.best) else _MOST_GROWN):
            if attempt and (self.limits.expired or (self.incumbent.best and attempt >= _GROWN)):
                break
            self._grow(
                perturbation := 0.2 * attempt * self.rng.random(n), perturbation, 0, patience
            )
        if not plain:
            self._greedy(patience)

    def _greedy(self, patience: int) -> None:
        criterion = self.criterion
        n = self.criterion.n
        estimator = self.estimator
        gain = estimator.gain / estimator.criterion_weight(estimator.scale)
        if self.incumbent.best is None or not self.limits.expired:
            if self.cores:
                self._from_sample(self.cores, 0.0, _FIRST_SAMPLE, patience)
                return
            self.improve(forward(self.master.instance, gain, self.state, self.rng), patience)
        if n > DENSE_ORDER and estimator.simple and len(estimator.b) and not self.limits.expired:
            search = cores.CoreSearch(self.master.instance, self.state, self.rng)
            self._from_sample(search, 0.0, n, patience)
        affordable = n <= DENSE_ORDER and not self.limits.expired
        if affordable and (start := backward(criterion, self.s, gain, self.state)) is not None:
            self.improve(start, patience)

    def _greedy_by_weights(self) -> None:
        """For the cheapest subset of any size that reaches a floor: bisect the criterion's weight.

        The more it weighs, the more variables a greedy choice finds worth their cost.
        """
        instance = self.master.instance
        estimator = self.estimator
        weight = estimator.scale
        step = 4.0
        turned = False
        before = None
        for _ in range(_WEIGHTS):
            if self.limits.expired:
                return
            members = forward(
                instance, estimator.gain / weight, self.state, self.rng, _FIRST_SAMPLE
            )
            values = np.array([[criterion.value(members)] for criterion in instance.judged])
            excess = estimator.excess(members)[:, None]
            if met := np.isfinite(values).all() and estimator.assess(excess, values)[1][0] <= 1e-9:
                self._try(members)
            turned = turned or before not in (None, met)
            before = met
            step **= 0.5 if turned else 1.0
            weight *= 1 / step if met else step

    def _from_sample(
        self, search: cores.CoreSearch, perturbation: Array | float, size: int, patience: int
    ) -> None:
        # The walk that meets the rows exactly must get its turn.
        limits = self.limits.share(0.5)
        self.improve(
            search.start(self.estimator, self.compiled, perturbation, size, limits), patience
        )

    def _grow(self, early: Array, late: Array, steps: float, patience: int) -> None:
        """With the ``early`` tastes for so many steps, and then with the ``late`` ones."""

        def perturbation(k: int) -> Array:
            return early if k < steps else late

        urgency = float(np.exp(self.rng.uniform(-3.0, 1.0)))
        members = grow(
            self.master, self.estimator, self.state != 0, perturbation, urgency, self.limits
        )
        if members is not None:
            self.improve(members, patience)

    def from_program(self, slope: Array, patience: int, nodes: float) -> bool:
        """Start from HiGHS's best subset under this slope. False if it sees none."""
        if self.master.instance.spacing:
            # HiGHS cannot be told of it.
            return True
        program = self.master.presolved.program.with_cardinality()
        n = program.n
        gain = program.gain.copy()
        upper = program.upper.copy()
        gain /= self.estimator.criterion_weight(self.estimator.scale)
        # With a large constant, the relative gap stops HiGHS at about its first solution.
        gain[:n] += slope - slope.min() + np.ptp(slope) + np.abs(gain).max()
        upper[:n][self.state == 0] = 0.0
        if sampled := len(self.criterion.labels) > cores.MANY and self.cores is not None:
            # HiGHS does not look at the clock while it presolves, so it gets only a sample.
            kept = sample(
                self.criterion, self.state, gain[:n], max(cores.MANY, 4 * self.s), self.rng
            )
            upper[np.setdiff1d(np.arange(n), kept)] = 0.0
        program = replace(program, gain=gain, upper=upper)
        for attempt in range(20):
            # The tree must get its turn too.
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
        """Replace a random part of the best subset, and walk on from there."""
        if self.incumbent.best is None:
            return
        x = self.incumbent.best.z[: len(self.state)]
        if self.cores and self.estimator.simple:
            # Random candidates would be too poor a start, so the gaps are filled greedily.
            perturbation = 100.0 * x * (self.rng.random(len(x)) < self.rng.uniform(-0.3, 0.9))
            perturbation += _PERTURBATION * self.rng.random(len(x))
            self._from_sample(self.cores, perturbation, cores.MANY, patience)
            return
        if self.estimator.simple or self.rng.random() < 0.25:
            self.improve(self.rounded(x + 1.6 * self.rng.random(len(x))), patience)
            return
        # The part that stays is grown too, in a random order, so that it holds together.
        staying = self.s * self.rng.uniform(0.3, 0.95)
        noise = self.rng.random(len(x))
        self._grow(100.0 * x + 20.0 * noise, 0.5 * noise, staying, patience)

    def breed(self, x: Array | None = None) -> bool:
        """Walk from x or from a random start, and give the elite the best regions of the result.

        True if the walk merely came back to the incumbent's value.
        """
        estimator = self.estimator
        criterion = self.criterion
        state = self.state
        best = self.incumbent.best
        assert best is not None
        gain = estimator.gain / estimator.weight
        before = best.z[: len(state)].nonzero()[0]
        patience = _BRIEF * (1 + 2 * bool(len(estimator.b))) * (1 + self.compiled)

        def value(members: Indices) -> float:
            return criterion.value(members) + float(gain[members].sum())

        if x is None:
            perturbation = gain + _PERTURBATION * self.rng.random(len(state))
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
                found += [child] if child is members else self._walk(child, _BRIEF, -np.inf)[-1:]
        ranked = sorted({round(value(members), 9): members for members in found}.items())
        # A runner-up that is nearly the best one would bring nothing new.
        top = ranked[-1][1]
        apart = [
            k
            for _, k in ranked
            if len(np.setdiff1d(k, top)) > _APART * min(self.s, len(state) - self.s)
        ]
        self._elite = [top, *apart[-1:]]
        if ranked[-1][0] > value(before) + 1e-9:
            self._try(ranked[-1][1])
        return repeat

    def improve(self, members: Indices, patience: int) -> None:
        """Offer this subset, and the best of those that swaps lead to."""
        self._try(members)
        fruitless = 0
        for _ in range(_WALKS):
            cuts = self.master.pool.b
            seen = self._walk(members, patience, self.incumbent.value)
            # The last are the most promising, and the first the least likely to be illusions.
            for subset in seen[:-4:-1] + seen[:-3][:2][::-1]:
                if self._try(subset):
                    members = subset
                    break
                self.disappointments += 1
            else:
                fruitless += 1
            if self.master.pool.b is cuts or fruitless == 2 or self.limits.expired:
                return

    def _walk(self, members: Indices, patience: int, above: float) -> list[Indices]:
        instance = self.master.instance
        estimator = self.estimator
        seen = []
        steps = patience // 4 if self._learns else patience
        n = len(self.state)
        if not self.estimator.simple:
            # Such steps are dear, and a small problem is soon explored.
            steps = min(steps, self.s * (n - self.s) // 2)
        if self.cores:
            walk = self.cores.run(estimator, self.compiled, members, above, steps, self.limits)
        else:
            kind = CompiledTabuSearch if self.compiled else TabuSearch
            free = self.state == FREE
            search = kind(instance.judged, estimator, free, len(instance.labels), self.rng)
            walk = search.run(members, above, steps, self.limits)
        # Updates through a singular subset break down, and that only ends the walk.
        with suppress(DomainError, FloatingPointError), np.errstate(all="raise", under="ignore"):
            for subset in walk:
                seen.append(subset)  # noqa: PERF402
        return seen

    def _try(self, members: Indices) -> bool:
        """Offer a subset, and learn the cuts that show where the estimator was too hopeful."""
        if self.limits.overdue and self.incumbent.best is not None:
            return False
        program = self.master.program
        chosen = np.zeros(len(self.state), bool)
        chosen[members] = True
        taken = self.offer(chosen)
        if self._learns and not self.limits.expired:
            self.master.learn(self.estimator.point(members, program), 1e-6, self.limits.remaining)
        return taken
