"""Tabu search over swaps."""

from collections.abc import Iterator

import numpy as np

from pyomo_mesp.constraints.estimator import Outlook
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.criteria.sums import Criterion
from pyomo_mesp.heuristics.tableaus import SumTableau, Tableau, tableau_of
from pyomo_mesp.results import Array, Indices, Mask
from pyomo_mesp.runtime import Limits

# Updates drift, so the tableau is recomputed this often.
_REFRESH = 100
# Moves whose row violations are computed exactly at each step.
_SHORTLIST = 64
# The longest tenures. Shorter ones let a walk cycle, and longer ones keep it from good subsets.
_STAY, _AWAY = 5, 12


class TabuSearch:
    """Maximises the outlook's estimate of the objective, crossing infeasible ground at a price.

    Args:
        movable: The variables that may enter or leave.
    """

    def __init__(
        self, covariance: Criterion, outlook: Outlook, movable: Mask, rng: np.random.Generator
    ) -> None:
        self.covariance, self.outlook, self.movable, self.rng = covariance, outlook, movable, rng

    def run(
        self, members: Indices, above: float, patience: int, limits: Limits
    ) -> Iterator[Indices]:
        """Ever better subsets that seem to meet the rows and to beat ``above``.

        It ends when ``patience`` steps in a row bring nothing better than this walk has seen.
        """
        tableau, n, outlook = tableau_of(self.covariance, members), self.covariance.n, self.outlook
        frozen, longest = self._frozen(), self._longest(members)
        best, idle, penalty = -np.inf, 0, 1.0
        for step in range(1, 50 * (patience + len(members))):
            members, excess = tableau.members, outlook.excess(tableau.members)
            bonus, violation = outlook.assess(excess[:, None], np.array([tableau.entropy]))
            value = outlook.weight * tableau.entropy + float(outlook.gain[members].sum() + bonus[0])
            feasible, rise = violation[0] <= 1e-9, 1e-10 * outlook.scale
            if feasible and value > best + rise:
                best, idle = value, 0
                if value + outlook.offset > above + rise:
                    yield members.copy()
            idle += 1
            if idle > patience or not longest.all() or limits.expired:
                return
            penalty = max(penalty / 1.2, 1e-3) if feasible else min(penalty * 1.3, 1e6)
            move = self._choose(tableau, frozen > step, excess, penalty * outlook.scale)
            if move is None:
                continue
            p, j = divmod(move, n)
            frozen[j], frozen[members[p]] = step + self._tenures(longest, 1)[0]
            tableau.swap(p, j)
            if step % _REFRESH == 0:
                tableau.refresh()

    def _frozen(self) -> Indices:
        """The step until which each variable must stay where it is."""
        return np.where(self.movable, 0, np.iinfo(np.int64).max)

    def _longest(self, members: Indices) -> Array:
        inside = self.movable[members].sum()
        return np.minimum((inside / 2, (self.movable.sum() - inside) / 2), (_STAY, _AWAY))

    def _tenures(self, longest: Array, steps: int) -> Indices:
        """For each step: for how many the newcomer must stay, and the leaver stay away."""
        return (self.rng.random((steps, 2)) * longest + (1, 2)).astype(np.int64)

    def _choose(
        self, tableau: Tableau | SumTableau, frozen: Mask, excess: Array, penalty: float
    ) -> int | None:
        members, ratios, outlook = tableau.members, tableau.ratios(), self.outlook
        ratios[frozen[members]] = 0.0
        ratios[:, frozen] = 0.0
        if outlook.simple and not (len(excess) or outlook.gain.any()):
            move = int(ratios.argmax())
            return move if ratios.flat[move] > 1e-6 else None
        # Steer by the violated rows' slope, then price the best few moves exactly.
        weight = outlook.entropy_weight(penalty)
        moves = _shortlist(
            ratios, members, (outlook.gain - penalty * outlook.slope(excess)) / weight
        )
        if not outlook.simple:
            # Among many rows, the moves that break none are seldom the ones of most entropy.
            signs = np.ones(len(frozen))
            signs[members] = -1.0
            bonus, violation = outlook.effects(excess, tableau.entropy, signs)
            tilt = outlook.gain + signs * (bonus - penalty * violation)
            moves = np.union1d(moves, _shortlist(ratios, members, tilt / weight))
        if not len(moves):
            return None
        (p, j), rise = np.divmod(moves, ratios.shape[1]), np.log(ratios.flat[moves])
        after = excess[:, None] + outlook.columns(j) - outlook.columns(members[p])
        bonus, violation = outlook.assess(after, tableau.entropy + rise)
        exact = outlook.weight * rise + outlook.gain[j] - outlook.gain[members[p]]
        return int(moves[(exact + bonus - penalty * violation).argmax()])


class CompiledTabuSearch(TabuSearch):
    """The same with every move priced exactly, if the outlook is ``on_x``. It needs the kernels."""

    def run(
        self, members: Indices, above: float, patience: int, limits: Limits
    ) -> Iterator[Indices]:
        from pyomo_mesp.criteria.kernels.swaps import walk

        covariance, outlook, members = self.covariance, self.outlook, members.astype(np.int64)
        assert isinstance(covariance, Covariance)
        gain, frozen, found = outlook.gain / outlook.weight, self._frozen(), members.copy()
        status, above = np.array((0.0, -1e300, 0.0, 1.0)), (above - outlook.offset) / outlook.weight
        for step in range(0, 50 * (patience + len(members)), _REFRESH):
            own = Tableau(covariance, members)
            members, status[0] = own.members, own.entropy + gain[members].sum()
            going = walk(
                covariance.matrix, covariance.ridge, members, own.B, own.W, own.r,
                *outlook.by_column, outlook.excess(members), gain,
                frozen, self._tenures(self._longest(members), _REFRESH), step,
                patience, status, found,
            )  # fmt: skip
            if status[1] > max(above + 1e-10, -1e300):
                above = status[1]
                yield found.copy()
            if not going or limits.expired:
                return


def _shortlist(ratios: Array, members: Indices, tilt: Array) -> Indices:
    """The best swaps by their change of entropy and of the tilt's total."""
    steer = np.exp(np.clip(tilt - tilt.mean(), -150, 150))
    rough = (ratios * steer / steer[members, None]).ravel()
    moves = np.argpartition(rough, -min(_SHORTLIST, len(rough)))[-_SHORTLIST:]
    return moves[ratios.flat[moves] > 1e-6]
