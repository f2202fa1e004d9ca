"""Tabu search over swaps."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_mesp.constraints.estimator import Estimator
from pyomo_mesp.problem.capabilities import (
    Gains,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.gains import Swaps
from pyomo_mesp.problem.tabu import PenaltyParams
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import charge

# Updates drift, so the gains are recomputed this often.
_REFRESH = 100
# Moves whose row violations are computed exactly at each step.
_SHORTLIST = 64
# The longest tenures. Shorter ones let a walk cycle, and longer ones keep it from good subsets.
_STAY = 5
_AWAY = 12
# A swap that leaves less than this share of a determinant is taken for singular.
_LEAST = 1e-6


class TabuSearch:
    """Maximises the estimator's estimate of the objective, crossing infeasible ground at a price.

    Args:
        criteria: Those whose values decide a subset's.
        movable: The variables that may enter or leave.
        slacks: The first variable that is a slack.
    """

    def __init__(
        self,
        criteria: Sequence[Criterion],
        estimator: Estimator,
        movable: Mask,
        slacks: int,
        rng: np.random.Generator,
    ) -> None:
        self.criteria = criteria
        self.estimator = estimator
        self.movable = movable
        self.slacks = slacks
        self.rng = rng
        self.value = -np.inf

    def run(
        self, members: Indices, above: float, patience: int, limits: Limits
    ) -> Iterator[Indices]:
        """Ever better subsets that seem to meet the rows and to beat ``above``.

        ``value`` is that of the latest. It ends when ``patience`` steps in a row bring nothing
        better than this walk has seen.
        """
        blocks = [Gains.of(criterion).swapping(members) for criterion in self.criteria]
        n = len(self.movable)
        estimator = self.estimator
        members = members.copy()
        frozen = self._frozen()
        longest = self._longest(members)
        best = -np.inf
        idle = 0
        penalty = 1.0
        for step in range(1, 50 * (patience + len(members))):
            excess = estimator.excess(members)
            values = np.array([own.value for own in blocks])
            bonus, violation = estimator.assess(excess[:, None], values[:, None])
            value = float(estimator.weights @ values + estimator.gain[members].sum() + bonus[0])
            feasible = violation[0] <= PenaltyParams.feasible
            rise = 1e-10 * estimator.scale
            if feasible and value > best + rise:
                best = value
                idle = 0
                if value + estimator.offset > above + rise:
                    self.value = value + estimator.offset
                    yield members.copy()
            idle += 1
            charge(self._work(len(members), n, len(excess)))
            if idle > patience or not longest.all() or limits.expired:
                return
            if feasible:
                penalty = max(penalty / PenaltyParams.relief, PenaltyParams.least)
            else:
                penalty = min(penalty * PenaltyParams.growth, PenaltyParams.most)
            move = self._choose(blocks, frozen > step, excess, penalty * estimator.scale)
            if move is None:
                continue
            p, j = divmod(move, n)
            frozen[j], frozen[members[p]] = step + self._tenures(longest, 1)[0]
            members[p] = j
            for own in blocks:
                own.swap(p, j)
                if step % _REFRESH == 0:
                    own.refresh()

    def _work(self, s: int, n: int, rows: int) -> float:
        """That of one step."""
        if self.estimator.simple and not (rows or self.criteria[1:] or self.estimator.gain.any()):
            return 1e-4 + 1e-8 * s * n
        lists = len(self.criteria) * (2 - self.estimator.simple)
        return lists * (2.5e-4 + 2e-8 * s * n) + 1e-6 * rows

    def _frozen(self) -> Indices:
        """The step until which each variable must stay where it is."""
        return np.where(self.movable, 0, np.iinfo(np.int64).max)

    def _longest(self, members: Indices) -> Array:
        inside = self.movable[members].sum()
        return np.minimum((inside / 2, (self.movable.sum() - inside) / 2), (_STAY, _AWAY))

    def _tenures(self, longest: Array, steps: int) -> Indices:
        """For each step: for how many the newcomer must stay, and the leaver stay away."""
        return (self.rng.random((steps, 2)) * longest + (1, 2)).astype(np.int64)

    def _ratios(self, swaps: Swaps, frozen: Mask) -> Array:
        """Zero for the swaps that are not to be made."""
        members = swaps.members
        ratios = swaps.ratios()
        slacks = self.slacks
        ratios[frozen[members]] = ratios[:, frozen] = ratios[:, members] = 0.0
        if slacks < len(frozen):
            # Exchanging two slacks changes nothing, and a walk would do it for ever.
            ratios[members >= slacks, slacks:] = 0.0
        return ratios

    def _choose(
        self, blocks: list[Swaps], frozen: Mask, excess: Array, penalty: float
    ) -> int | None:
        members = blocks[0].members
        estimator = self.estimator
        each = [self._ratios(own, frozen) for own in blocks]
        values = [own.value for own in blocks]
        if estimator.simple and not (len(excess) or each[1:] or estimator.gain.any()):
            move = int(each[0].argmax())
            return move if each[0].flat[move] > _LEAST else None
        # Steer by the violated rows' slope, then price the best few moves exactly.
        tilts = [estimator.gain - penalty * estimator.slope(excess)]
        if not estimator.simple:
            # Among many rows, the moves that break none are seldom the ones that gain most.
            signs = np.ones(len(frozen))
            signs[members] = -1.0
            bonus, violation = estimator.effects(excess, np.array(values), signs)
            tilts.append(estimator.gain + signs * (bonus - penalty * violation))
        # Any one block may be the one that holds the objective down, or all of them together.
        guides = [*each, np.prod(np.power(each, 1 / len(each)), axis=0)] if each[1:] else each
        weight = estimator.criterion_weight(penalty)
        lists = [_shortlist(ratios, members, tilt / weight) for tilt in tilts for ratios in guides]
        if estimator.close is not None:
            # A member may move to any place that it alone is close to.
            close = estimator.close[members]
            apart = guides[-1] * (close.sum(axis=0) == close)
            lists[0] = _shortlist(apart, members, tilts[0] / weight)
        moves = np.unique(np.concatenate(lists)) if lists[1:] else lists[0]
        if not len(moves):
            return None
        p, j = np.divmod(moves, len(frozen))
        rises = np.log(np.maximum([ratios.flat[moves] for ratios in each], 1e-30))
        after = excess[:, None] + estimator.columns(j) - estimator.columns(members[p])
        bonus, violation = estimator.assess(after, np.array(values)[:, None] + rises)
        exact = estimator.weights @ rises + estimator.gain[j] - estimator.gain[members[p]]
        return int(moves[(exact + bonus - penalty * violation).argmax()])


class CompiledTabuSearch(TabuSearch):
    """The same in compiled code, with every move priced exactly. The estimator is ``on_x``."""

    def run(
        self, members: Indices, above: float, patience: int, limits: Limits
    ) -> Iterator[Indices]:
        estimator = self.estimator
        members = members.astype(np.int64)
        gain = estimator.gain / estimator.weight
        frozen = self._frozen()
        found = members.copy()
        status = np.array((0.0, -1e300, 0.0, 1.0))
        above = (above - estimator.offset) / estimator.weight
        for step in range(0, 50 * (patience + len(members)), _REFRESH):
            own = Gains.of(self.criteria[0]).swapping(members)
            members, status[0] = own.members, own.value + gain[members].sum()
            going = own.walk(
                *estimator.by_column, estimator.excess(members), gain,
                frozen, self._tenures(self._longest(members), _REFRESH), step,
                patience, status, found,
            )  # fmt: skip
            steps = _REFRESH if going else min(patience + 5, _REFRESH)
            charge(2e-4 + len(members) * len(gain) * (2e-8 + 1.2e-9 * steps))
            if status[1] > max(above + 1e-10, -1e300):
                above = status[1]
                self.value = status[1] * estimator.weight + estimator.offset
                yield found.copy()
            if not going or limits.expired:
                return


def _shortlist(ratios: Array, members: Indices, tilt: Array) -> Indices:
    """The best swaps by their change of value and of the tilt's total."""
    steer = np.exp(np.clip(tilt - tilt.mean(), -150, 150))
    rough = (ratios * steer / steer[members, None]).ravel()
    moves = np.argpartition(rough, -min(_SHORTLIST, len(rough)))[-_SHORTLIST:]
    return moves[ratios.flat[moves] > _LEAST]
