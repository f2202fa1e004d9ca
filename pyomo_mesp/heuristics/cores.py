"""Tabu search among very many candidates, as a series of searches on small *cores*.

A core has the subset, and each member's best replacements from random samples of doubling size. On
a fine grid, those lie at every scale of distance from where the member would like to be. The
samples reach all the candidates only once the smaller ones have nothing more to give.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from pyomo_mesp.constraints.estimator import Estimator
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.heuristics.greedy import forward
from pyomo_mesp.heuristics.swaps import CompiledTabuSearch, TabuSearch
from pyomo_mesp.problem.capabilities import (
    Conditioning,
    Gains,
)
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits, overdue
from pyomo_mesp.support.work import charge

# With more variables than this, or more slacks, a search goes by cores.
MANY = 2500
MANY_SLACKS = 300
# The slacks in a core, on each side of the subset. One round changes the size by no more.
_SLACKS = 16
# The replacements in a core, and the random variables beside them.
_REPLACEMENTS = 700
_RANDOM = 300
# The candidates that the first rounds look at, and the factor by which that grows.
_FIRST_REACH = 6000
_WIDENING = 8
# Ratios that are held at once.
_ENTRIES = 2**20
# Rounds at one reach, and the gain for each member below which a round is the last.
_ROUNDS = 12
_SETTLED = 2e-5
# Rounds without any subset that meets the rows.
_TRIES = 4
# For a start that breaks rows: the most rounds at prices, and the idle steps that end each walk.
_PRICINGS = 16
_PRICED_PATIENCE = 10
# A price first moves by this factor. Its moves halve at each turn, and end below the second.
_FIRST_MOVE = 1.7
_LAST_MOVE = 1.02
# What a site gains by lying at one end, when the sites must be packed.
_PULLS = 3.0, 10.0, 30.0, 100.0, 300.0


class CoreSearch:
    """It remembers the rows' prices, and what wider samples have gained.

    A walk that is further behind than that is spared the wider samples.
    """

    def __init__(self, instance: Instance, state: State, rng: np.random.Generator) -> None:
        self.instance = instance
        self.state = state
        self.rng = rng
        labelled = np.arange(len(state)) < len(instance.labels)
        self._free = ((state == FREE) & labelled).nonzero()[0]
        self._slacks = ((state == FREE) & ~labelled).nonzero()[0]
        self._set = ((state == 1) & ~labelled).nonzero()[0]
        self._gained: dict[int, float] = {}
        self._prices = np.zeros(0)

    def start(
        self,
        estimator: Estimator,
        compiled: bool,
        perturbation: Array | float,
        size: int,
        limits: Limits,
    ) -> Indices:
        """A greedy subset of a sample of this size, moved so that it about meets the rows."""
        gain = estimator.gain / estimator.criterion_weight(estimator.scale) + perturbation
        members = self._greedy(gain, size)
        if not (estimator.simple and (estimator.excess(members) > 1e-9).any()):
            return members
        with suppress(DomainError, FloatingPointError), np.errstate(all="raise", under="ignore"):
            return self._at_prices(estimator, compiled, members, limits)
        return members

    def _greedy(self, gain: Array, size: int) -> Indices:
        """A choice that runs out of room is made again, with an ever stronger pull to one side."""
        members = forward(self.instance, gain, self.state, self.rng, size)
        spacing = self.instance.spacing
        for pull in _PULLS:
            if not spacing or spacing.allows(members) or overdue():
                break
            along = spacing.points @ self.rng.normal(size=spacing.points.shape[1])
            along = np.pad(along / (np.ptp(along) or 1.0), (0, len(gain) - len(along)))
            members = forward(self.instance, gain + pull * along, self.state, self.rng, size)
        return members

    def _at_prices(
        self, estimator: Estimator, compiled: bool, members: Indices, limits: Limits
    ) -> Indices:
        """Walks that pay for their use of the rows, at prices that move until the rows are met.

        Under a tight budget, one member must save what another spends. A walk that enforces the
        row seldom finds such pairs of swaps, but at the right price each pays by itself.
        """
        kind = CompiledTabuSearch if compiled else TabuSearch
        rows = len(estimator.b)
        moves = np.full(rows, np.log(_FIRST_MOVE))
        signs = np.zeros(rows)
        if len(self._prices) == rows:
            moves /= 2.0
        else:
            self._prices = np.zeros(rows)
        prices = self._prices
        # Walks change the size too slowly, and crowded members cannot move far. Then a greedy
        # choice is made anew at each price.
        anew = len(self._slacks) > _SLACKS
        best = None
        most = -np.inf
        for _ in range(_PRICINGS):
            if limits.expired:
                break
            tilt = (estimator.gain - estimator.usage(prices)) / estimator.weight
            if prices.any() and (anew or (self.instance.spacing and best is None)):
                members = self._greedy(tilt, _FIRST_REACH)
            members, idle = self._split(members)
            new = (estimator.excess(members) > 1e-9) & (prices == 0)
            if new.any() or not anew:
                core = self._core(members, idle, tilt, _FIRST_REACH, limits)
                places = core.searchsorted(members)
            if new.any():
                criterion = Conditioning.of(self.instance.criterion).among(core)
                prices[new] = _prices(estimator, criterion, core, places)[new]
            if not anew:
                walk = self._walker(kind, estimator.priced(prices), core, len(members))
                members = core[[places, *walk.run(places, -np.inf, _PRICED_PATIENCE, limits)][-1]]
            members = np.append(members, idle)
            before = signs
            signs = np.where(estimator.excess(members) > 1e-9, 1.0, -1.0)
            value = estimator.weight * self.instance.criterion.value(members)
            value += estimator.gain[members].sum()
            spacing = self.instance.spacing
            if value > most and (signs < 0).all() and (not spacing or spacing.allows(members)):
                best = members
                most = value
            moves /= 1.0 + (signs * before < 0)
            prices *= np.exp(signs * moves)
            if (moves[prices > 0] < np.log(_LAST_MOVE)).all():
                break
        return members if best is None else best

    def run(
        self,
        estimator: Estimator,
        compiled: bool,
        members: Indices,
        above: float,
        patience: int,
        limits: Limits,
    ) -> Iterator[Indices]:
        """As ``TabuSearch.run``."""
        idle = members[:0]
        reach = _FIRST_REACH
        value = -np.inf
        reached = dict[int, float]()
        tilt = estimator.gain
        kind = CompiledTabuSearch if compiled else TabuSearch
        while True:
            for attempt in range(_ROUNDS):
                if limits.expired or (value == -np.inf and attempt == _TRIES):
                    return
                members, idle = self._split(np.append(members, idle))
                core = self._core(
                    members, idle, tilt / estimator.criterion_weight(1.0), reach, limits
                )
                walk = self._walker(kind, estimator, core, len(members))
                before = value
                # It may take a swap of each member to meet the rows at all.
                places = core.searchsorted(members)
                steps = patience + 2 * len(members) * (value == -np.inf)
                for places in walk.run(places, value, steps, limits):  # noqa: B020
                    members = core[places]
                    value = walk.value
                    if value > above:
                        yield np.append(members, idle)
                tilt = self._tilt(estimator, walk, core, places)
                if value > -np.inf and value <= before + _SETTLED * len(members) * estimator.scale:
                    break
            reached[reach] = value
            for earlier, then in reached.items():
                self._gained[earlier] = max(self._gained.get(earlier, 0.0), value - then)
            if reach >= len(self._free):
                return
            if 0 < 1.5 * self._gained[reach] < above - value:
                return
            reach = (
                reach * _WIDENING if 2 * reach * _WIDENING < len(self._free) else len(self._free)
            )

    def _split(self, members: Indices) -> tuple[Indices, Indices]:
        """The members that a core has, and the slacks that stay set meanwhile."""
        idle = np.union1d(self._set, np.intersect1d(members, self._slacks)[_SLACKS:])
        return members[~np.isin(members, idle)], idle

    def _core(
        self, members: Indices, idle: Indices, tilt: Array, reach: int, limits: Limits
    ) -> Indices:
        """The members, some slacks, random variables, and replacements from ``reach`` others."""
        order = self.rng.choice(self._free, min(reach, len(self._free)), replace=False)
        order = order[~np.isin(order, members)]
        count = max(_REPLACEMENTS // len(members), 1)
        ends = np.unique(
            np.geomspace(_RANDOM, max(len(order), _RANDOM), min(count, 7) + 1).astype(int) + 1
        )
        slacks = np.setdiff1d(self._slacks, np.append(members, idle))[:_SLACKS]
        parts = [members, slacks, order[:_RANDOM]]
        step = max(_ENTRIES // len(members), len(members))
        for start, end in pairwise(ends):
            tops = np.zeros((len(members), 0), np.intp)
            scores = np.zeros((len(members), 0))
            for part in np.array_split(order[start:end], (end - start) // step + 1):
                if limits.expired or not len(part):
                    break
                new = self._scores(members, part, tilt)
                scores = np.hstack((scores, new))
                tops = np.hstack((tops, np.broadcast_to(part, new.shape)))
                if (each := max(count // (len(ends) - 1), 1)) < scores.shape[1]:
                    kept = np.argpartition(scores, -each, axis=1)[:, -each:]
                    tops = np.take_along_axis(tops, kept, 1)
                    scores = np.take_along_axis(scores, kept, 1)
            parts.append(tops.ravel())
        return np.unique(np.concatenate(parts))

    def _scores(self, members: Indices, others: Indices, tilt: Array) -> Array:
        """How well each of the others would replace each member."""
        scores = Gains.of(self.instance.criterion).replacements(members, others)
        charge(5e-4 + 5e-8 * scores.size)
        if tilt.any():
            scores *= np.exp(np.clip(tilt[others] - tilt[members].mean(), -150, 150))
        # In some rounds, a member's neighbours are expected to make way.
        if (spacing := self.instance.spacing) is not None and self.rng.random() < 0.75:
            close = spacing.crowding(members, others)
            scores[close.sum(axis=0) > close] = 0.0
        return scores

    def _walker(
        self, kind: type[TabuSearch], estimator: Estimator, core: Indices, s: int
    ) -> TabuSearch:
        instance = self.instance
        spacing = self.instance.spacing
        pairs = spacing.pairs(core) if spacing else np.zeros((0, 2), np.intp)
        criteria = [Conditioning.of(criterion).among(core) for criterion in instance.judged]
        slacks = int(core.searchsorted(len(instance.labels)))
        return kind(
            criteria, estimator.among(core, pairs, s), self.state[core] == FREE, slacks, self.rng
        )

    def _tilt(
        self, estimator: Estimator, walk: TabuSearch, core: Indices, places: Indices
    ) -> Array:
        """Each variable's gain, less its use of the rows at the prices that this core shows."""
        members = core[places]
        if not len(excess := estimator.excess(members)):
            return estimator.gain
        if not estimator.simple:
            values = np.array([own.value(places) for own in walk.criteria])
            bonus, violation = estimator.effects(excess, values, np.ones(len(self.state)))
            price = estimator.scale * np.exp(self.rng.uniform(-4.0, 2.0))
            return estimator.gain + bonus - price * violation
        return estimator.gain - estimator.usage(_prices(estimator, walk.criteria[0], core, places))


def _prices(estimator: Estimator, criterion: Criterion, core: Indices, places: Indices) -> Array:
    """Prices at which the rows are met, if each member picks its own best replacement.

    The criterion is that of the core, in which the members have these places.
    """
    ratios = np.maximum(Gains.of(criterion).swapping(places).ratios(), 1e-30)
    ratios[:, places] = 1e-30
    ratios[np.arange(len(places)), places] = 1.0
    worth = estimator.weight * np.log(ratios) + estimator.gain[core]
    A = estimator.columns(core)
    b = estimator.b
    prices = np.zeros(len(b))
    for k in np.tile(np.arange(len(b)), 1 + (len(b) > 1)):
        prices[k] = 0.0
        low = -12.0
        high = 12.0
        net = worth - prices @ A
        if A[k, net.argmax(axis=1)].sum() <= b[k]:
            continue
        for _ in range(12):
            prices[k] = np.exp(middle := (low + high) / 2)
            over = A[k, (net - prices[k] * A[k]).argmax(axis=1)].sum() > b[k]
            low, high = (middle, high) if over else (low, middle)
    return prices
