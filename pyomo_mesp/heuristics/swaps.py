"""Tabu search over swaps, each of which replaces one member of the subset by an outside variable.

A *walk* is one run of the search. After a swap, both variables are *frozen* for a random number of
steps, called their *tenure*. A swap is written (p, j), where p is the position of the leaving
member and j is the entering variable, or as the *move* p * n + j. Its *ratio* is e raised to its
change in the criterion, which for a log-determinant is the ratio of the determinants.

A *row* is a linear constraint, and its *excess* is its left side minus its right side. The
``estimator`` gives the linear objective terms (``gain``) and the rows' total violation. A *slack*
is a dummy variable that pads a subset of free size to a fixed number of members.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_mesp.constraints.estimator import Estimator
from pyomo_mesp.problem.capabilities import Gains
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.gains import Swaps
from pyomo_mesp.problem.tabu import PenaltyParams
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import charge


class TabuSearchParams:
    """The tuning of the tabu search.

    Attributes:
        refresh_steps: The ratios are computed from scratch after this many steps, because their
            updates accumulate rounding errors.
        shortlist: The length of a shortlist of moves whose violations are computed exactly.
        entering_tenure: The largest range of the random tenure of a variable that has entered.
        leaving_tenure: The same for a variable that has left. Shorter tenures let a walk cycle, and
            longer ones keep it away from good subsets.
        least_ratio: A swap whose ratio is at most this is taken to make the subset singular.
    """

    refresh_steps = 100
    shortlist = 64
    entering_tenure = 5
    leaving_tenure = 12
    least_ratio = 1e-6


class TabuSearch:
    """Maximises the estimated objective. It may visit infeasible subsets, at an adaptive penalty.

    Args:
        criteria: The criteria whose values enter the objective or the rows.
        movable: Marks the variables that may enter or leave.
        slacks: The index of the first slack. All later variables are slacks too.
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
        """Walk from ``members``, and yield ever better subsets that seem feasible.

        Only subsets whose estimated objective exceeds ``above`` are yielded, and ``self.value`` is
        that of the latest. The walk ends after ``patience`` steps in a row that do not improve on
        its own best feasible subset.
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
            values = np.array([swaps.value for swaps in blocks])
            bonus, violation = estimator.assess(excess[:, None], values[:, None])
            value = float(estimator.weights @ values + estimator.gain[members].sum() + bonus[0])
            feasible = violation[0] <= PenaltyParams.feasible
            tolerance = 1e-10 * estimator.scale
            if feasible and value > best + tolerance:
                best = value
                idle = 0
                if value + estimator.offset > above + tolerance:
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
            for swaps in blocks:
                swaps.swap(p, j)
                if step % TabuSearchParams.refresh_steps == 0:
                    swaps.refresh()

    def _work(self, s: int, n: int, rows: int) -> float:
        """The estimated cost of one step, in units of about a second."""
        if self.estimator.simple and not (rows or self.criteria[1:] or self.estimator.gain.any()):
            return 1e-4 + 1e-8 * s * n
        shortlists = len(self.criteria) * (2 - self.estimator.simple)
        return shortlists * (2.5e-4 + 2e-8 * s * n) + 1e-6 * rows

    def _frozen(self) -> Indices:
        """For each variable, the first step at which it may move: 0, or never if it is fixed."""
        return np.where(self.movable, 0, np.iinfo(np.int64).max)

    def _longest(self, members: Indices) -> Array:
        """The ranges of the tenures of an entering variable and of a leaving one.

        They are at most half the numbers of movable members and of movable outsiders, so that some
        swap stays allowed.
        """
        inside = self.movable[members].sum()
        return np.minimum(
            (inside / 2, (self.movable.sum() - inside) / 2),
            (TabuSearchParams.entering_tenure, TabuSearchParams.leaving_tenure),
        )

    def _tenures(self, longest: Array, steps: int) -> Indices:
        """Random tenures, with a row (entering variable, leaving variable) for each step."""
        return (self.rng.random((steps, 2)) * longest + (1, 2)).astype(np.int64)

    def _ratios(self, swaps: Swaps, frozen: Mask) -> Array:
        """The matrix of the ratios of all swaps (p, j), with zero for those that are forbidden."""
        members = swaps.members
        ratios = swaps.ratios()
        slacks = self.slacks
        ratios[frozen[members]] = ratios[:, frozen] = ratios[:, members] = 0.0
        if slacks < len(frozen):
            # Exchanging two slacks changes nothing, and a walk would repeat such swaps endlessly.
            ratios[members >= slacks, slacks:] = 0.0
        return ratios

    def _choose(
        self, blocks: list[Swaps], frozen: Mask, excess: Array, penalty: float
    ) -> int | None:
        """The best allowed move by objective minus penalised violation, or None if there is none.

        ``blocks`` tracks the swaps of each criterion, and ``penalty`` is the cost of a unit of
        violation.
        """
        members = blocks[0].members
        estimator = self.estimator
        ratios_by_block = [self._ratios(own, frozen) for own in blocks]
        values = [own.value for own in blocks]
        if estimator.simple and not (len(excess) or ratios_by_block[1:] or estimator.gain.any()):
            move = int(ratios_by_block[0].argmax())
            return move if ratios_by_block[0].flat[move] > TabuSearchParams.least_ratio else None
        # Shortlist the moves by a linear estimate of the objective and the penalty, and then
        # evaluate the shortlisted moves exactly.
        linear_terms = [estimator.gain - penalty * estimator.slope(excess)]
        if not estimator.simple:
            # With many rows, the moves that gain most usually violate one. So make a second
            # shortlist, from the effect of adding or dropping each variable alone.
            signs = np.ones(len(frozen))
            signs[members] = -1.0
            bonus, violation = estimator.effects(excess, np.array(values), signs)
            linear_terms.append(estimator.gain + signs * (bonus - penalty * violation))
        # Any one criterion may limit the objective, or all may together. So shortlist by each
        # criterion's ratios, and by their geometric mean.
        guides = (
            [*ratios_by_block, np.prod(np.power(ratios_by_block, 1 / len(ratios_by_block)), axis=0)]
            if ratios_by_block[1:]
            else ratios_by_block
        )
        weight = estimator.criterion_weight(penalty)
        shortlists = [
            _shortlist(ratios, members, linear / weight)
            for linear in linear_terms
            for ratios in guides
        ]
        if estimator.close is not None:
            # Under a least distance between members, allow a swap only if the entering variable is
            # too close to no member except the one that leaves.
            close = estimator.close[members]
            apart = guides[-1] * (close.sum(axis=0) == close)
            shortlists[0] = _shortlist(apart, members, linear_terms[0] / weight)
        moves = np.unique(np.concatenate(shortlists)) if shortlists[1:] else shortlists[0]
        if not len(moves):
            return None
        p, j = np.divmod(moves, len(frozen))
        rises = np.log(np.maximum([ratios.flat[moves] for ratios in ratios_by_block], 1e-30))
        after = excess[:, None] + estimator.columns(j) - estimator.columns(members[p])
        bonus, violation = estimator.assess(after, np.array(values)[:, None] + rises)
        exact = estimator.weights @ rises + estimator.gain[j] - estimator.gain[members[p]]
        return int(moves[(exact + bonus - penalty * violation).argmax()])


class CompiledTabuSearch(TabuSearch):
    """The tabu search in compiled code, which evaluates every move exactly.

    It needs a single criterion, and rows that involve only the choice of the subset.
    """

    def run(
        self, members: Indices, above: float, patience: int, limits: Limits
    ) -> Iterator[Indices]:
        estimator = self.estimator
        members = members.astype(np.int64)
        gain = estimator.gain / estimator.weight
        frozen = self._frozen()
        found = members.copy()
        # The compiled walk updates these in place: the current value, the best value, the steps
        # since the best, and the penalty for a unit of violation.
        status = np.array((0.0, -1e300, 0.0, 1.0))
        above = (above - estimator.offset) / estimator.weight
        for step in range(0, 50 * (patience + len(members)), TabuSearchParams.refresh_steps):
            swaps = Gains.of(self.criteria[0]).swapping(members)
            status[0] = swaps.value + gain[members].sum()
            members = swaps.members
            going = swaps.walk(
                *estimator.by_column,
                estimator.excess(members),
                gain,
                frozen,
                self._tenures(self._longest(members), TabuSearchParams.refresh_steps),
                step,
                patience,
                status,
                found,
            )
            steps = (
                TabuSearchParams.refresh_steps
                if going
                else min(patience + 5, TabuSearchParams.refresh_steps)
            )
            charge(2e-4 + len(members) * len(gain) * (2e-8 + 1.2e-9 * steps))
            if status[1] > max(above + 1e-10, -1e300):
                above = status[1]
                self.value = status[1] * estimator.weight + estimator.offset
                yield found.copy()
            if not going or limits.expired:
                return


def _shortlist(ratios: Array, members: Indices, linear: Array) -> Indices:
    """The best moves by the change in the criterion plus the change in a linear term.

    ``linear`` has each variable's coefficient in that term. Forbidden moves are left out.
    """
    factors = np.exp(np.clip(linear - linear.mean(), -150, 150))
    scores = (ratios * factors / factors[members, None]).ravel()
    moves = np.argpartition(scores, -min(TabuSearchParams.shortlist, len(scores)))[
        -TabuSearchParams.shortlist :
    ]
    return moves[ratios.flat[moves] > TabuSearchParams.least_ratio]
