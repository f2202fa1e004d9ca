"""Tabu search among very many candidates, as a series of searches on small sets of them.

A *member* is a variable in the current subset. A *row* is a linear constraint, and the
``estimator`` gives each variable's linear objective coefficient, or *gain*, and each row's
violation. A *slack* is a dummy variable that pads a subset of free size to exactly s members. The
*spacing* is an optional least distance between members. A *walk* is one run of tabu search over
swaps.

A *core* is a small set of candidates on which one walk runs. It holds the members, some random
candidates, and each member's best replacements from random samples of geometrically growing size.
On a fine grid, those replacements lie at all scales of distance from the member's best position. A
*round* builds one core and walks on it. The first rounds sample only a few thousand candidates, and
more are sampled only once those rounds stop improving the subset.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from pyomo_mesp.constraints.estimator import Estimator
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.heuristics.greedy import forward
from pyomo_mesp.heuristics.swaps import CompiledTabuSearch, TabuSearch
from pyomo_mesp.problem.capabilities import Conditioning, Gains
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits, overdue
from pyomo_mesp.support.work import charge


class CoreParams:
    """The tuning of the search on cores.

    Attributes:
        many_variables: The heuristics use cores if there are more variables than this and the
            criterion has a pricer (see ``problem/pricer.py``), and always under a spacing. It is
            also the size of the samples for HiGHS and for rebuilding a part of the best subset.
        many_slacks: They also use cores if there are more slacks than this, or four times this if
            rows are added on demand. With more free slacks than this, ``search/free_size.py`` tries
            to narrow the range of sizes.
        slacks: A core has at most this many free slacks that are members, and this many that are
            not. So one round changes the number of real members by at most this.
        replacements: Roughly the number of replacements in a core, for all members together.
        random_candidates: The number of random candidates in a core.
        first_sample: The number of candidates that the first rounds sample.
        sample_growth: The factor by which that number grows when the rounds stop improving.
        score_entries: Roughly the most scores of (member, replacement) pairs computed at once.
        rounds: The most rounds with one size of sample.
        least_improvement: A round that improves the value by no more than this for each member is
            the last with its size of sample.
        infeasible_rounds: The search gives up after this many rounds without a feasible subset.
        price_updates: The most updates of the rows' prices, when a start violates some row.
        priced_patience: Each walk at those prices ends after this many steps without improvement.
        first_price_factor: The factor by which a price first changes. The factor's logarithm is
            halved whenever the price changes direction.
        last_price_factor: The updates end once every price's factor is below this.
        packing_pulls: If a greedy subset violates the spacing, the sites get a bonus that rises
            from one side of the region to the other, to pack them more tightly. These are the
            ranges of the bonus that are tried in turn.
    """

    many_variables = 2500
    many_slacks = 300
    slacks = 16
    replacements = 700
    random_candidates = 300
    first_sample = 6000
    sample_growth = 8
    score_entries = 2**20
    rounds = 12
    least_improvement = 2e-5
    infeasible_rounds = 4
    price_updates = 16
    priced_patience = 10
    first_price_factor = 1.7
    last_price_factor = 1.02
    packing_pulls = 3.0, 10.0, 30.0, 100.0, 300.0


class CoreSearch:
    """Finds starting subsets, and improves subsets, by walks on cores.

    ``state`` says of each variable whether it is fixed to 0, fixed to 1, or free.

    Attributes:
        _free: The free variables that are not slacks.
        _slacks: The free slacks.
        _fixed_slacks: The slacks that are fixed to 1.
        _gained: For each size of sample, the largest improvement that larger samples have ever
            brought after it. A search that is much further than that below the value to beat skips
            the larger samples.
        _prices: The rows' latest Lagrangian prices, from which the next start continues.
    """

    def __init__(self, instance: Instance, state: State, rng: np.random.Generator) -> None:
        self.instance = instance
        self.state = state
        self.rng = rng
        labelled = np.arange(len(state)) < len(instance.labels)
        self._free = ((state == FREE) & labelled).nonzero()[0]
        self._slacks = ((state == FREE) & ~labelled).nonzero()[0]
        self._fixed_slacks = ((state == 1) & ~labelled).nonzero()[0]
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
        """A starting subset: a greedy one, adjusted if necessary to roughly satisfy the rows.

        It is adjusted only if the rows are few and involve nothing but the choice of the subset.

        Args:
            compiled: Whether walks run in compiled code.
            perturbation: Is added to the variables' gains, to vary the greedy choice.
            size: The number of candidates in the sample from which the greedy choice is made.
        """
        gain = estimator.gain / estimator.criterion_weight(estimator.scale) + perturbation
        members = self._greedy(gain, size)
        if not (estimator.simple and (estimator.excess(members) > 1e-9).any()):
            return members
        with suppress(DomainError, FloatingPointError), np.errstate(all="raise", under="ignore"):
            return self._at_prices(estimator, compiled, members, limits)
        return members

    def _greedy(self, gain: Array, size: int) -> Indices:
        """A greedy subset from a sample of this size, which tries to respect the spacing.

        If the subset violates the spacing, the choice is repeated with an ever larger bonus for the
        sites towards one random side of the region.
        """
        members = forward(self.instance, gain, self.state, self.rng, size)
        spacing = self.instance.spacing
        for strength in CoreParams.packing_pulls:
            if not spacing or spacing.allows(members) or overdue():
                break
            along = spacing.points @ self.rng.normal(size=spacing.points.shape[1])
            along = np.pad(along / (np.ptp(along) or 1.0), (0, len(gain) - len(along)))
            members = forward(self.instance, gain + strength * along, self.state, self.rng, size)
        return members

    def _at_prices(
        self, estimator: Estimator, compiled: bool, members: Indices, limits: Limits
    ) -> Indices:
        """Satisfy the rows by Lagrangian relaxation, starting from these members.

        The rows are not enforced, but each variable pays for its use of them. After each walk, the
        price of a violated row rises, and that of a satisfied row falls. Under a tight budget, one
        swap must save what another spends. A walk that enforces the budget seldom finds such pairs
        of swaps, but at the right price each swap is an improvement by itself.

        Returns:
            The best subset that satisfied the rows and the spacing, or else the last subset.
        """
        kind = CompiledTabuSearch if compiled else TabuSearch
        rows = len(estimator.b)
        log_factors = np.full(rows, np.log(CoreParams.first_price_factor))
        signs = np.zeros(rows)
        if len(self._prices) == rows:
            log_factors /= 2.0
        else:
            self._prices = np.zeros(rows)
        prices = self._prices
        # With many slacks, walks change the number of real members too slowly. Under a spacing,
        # members cannot move far. In those cases a new greedy choice is made at each price.
        regrow = len(self._slacks) > CoreParams.slacks
        best = None
        best_value = -np.inf
        for _ in range(CoreParams.price_updates):
            if limits.expired:
                break
            net_gain = (estimator.gain - estimator.usage(prices)) / estimator.weight
            if prices.any() and (regrow or (self.instance.spacing and best is None)):
                members = self._greedy(net_gain, CoreParams.first_sample)
            members, held_slacks = self._split(members)
            unpriced = (estimator.excess(members) > 1e-9) & (prices == 0)
            if unpriced.any() or not regrow:
                core = self._core(members, held_slacks, net_gain, CoreParams.first_sample, limits)
                places = core.searchsorted(members)
            if unpriced.any():
                criterion = Conditioning.of(self.instance.criterion).among(core)
                prices[unpriced] = _prices(estimator, criterion, core, places)[unpriced]
            if not regrow:
                walk = self._tabu_search(kind, estimator.priced(prices), core, len(members))
                members = core[
                    [places, *walk.run(places, -np.inf, CoreParams.priced_patience, limits)][-1]
                ]
            members = np.append(members, held_slacks)
            before = signs
            signs = np.where(estimator.excess(members) > 1e-9, 1.0, -1.0)
            value = estimator.weight * self.instance.criterion.value(members)
            value += estimator.gain[members].sum()
            spacing = self.instance.spacing
            if (
                value > best_value
                and (signs < 0).all()
                and (not spacing or spacing.allows(members))
            ):
                best = members
                best_value = value
            log_factors /= 1.0 + (signs * before < 0)
            prices *= np.exp(signs * log_factors)
            if (log_factors[prices > 0] < np.log(CoreParams.last_price_factor)).all():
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
        """Yield ever better subsets that seem feasible and whose value exceeds ``above``.

        The search starts from ``members``. Each walk ends after ``patience`` steps without
        improvement, and runs in compiled code if ``compiled`` is True.
        """
        held_slacks = members[:0]
        sample_size = CoreParams.first_sample
        value = -np.inf
        value_by_size = dict[int, float]()
        net_gain = estimator.gain
        kind = CompiledTabuSearch if compiled else TabuSearch
        while True:
            for attempt in range(CoreParams.rounds):
                if limits.expired or (value == -np.inf and attempt == CoreParams.infeasible_rounds):
                    return
                members, held_slacks = self._split(np.append(members, held_slacks))
                core = self._core(
                    members,
                    held_slacks,
                    net_gain / estimator.criterion_weight(1.0),
                    sample_size,
                    limits,
                )
                walk = self._tabu_search(kind, estimator, core, len(members))
                before = value
                # Allow more steps until a feasible subset is known, because every member may have
                # to be swapped to satisfy the rows.
                places = core.searchsorted(members)
                steps = patience + 2 * len(members) * (value == -np.inf)
                for places in walk.run(places, value, steps, limits):  # noqa: B020
                    members = core[places]
                    value = walk.value
                    if value > above:
                        yield np.append(members, held_slacks)
                net_gain = self._net_gain(estimator, walk, core, places)
                if (
                    value > -np.inf
                    and value
                    <= before + CoreParams.least_improvement * len(members) * estimator.scale
                ):
                    break
            value_by_size[sample_size] = value
            for earlier, earlier_value in value_by_size.items():
                self._gained[earlier] = max(self._gained.get(earlier, 0.0), value - earlier_value)
            if sample_size >= len(self._free):
                return
            if 0 < 1.5 * self._gained[sample_size] < above - value:
                return
            sample_size = (
                sample_size * CoreParams.sample_growth
                if 2 * sample_size * CoreParams.sample_growth < len(self._free)
                else len(self._free)
            )

    def _split(self, members: Indices) -> tuple[Indices, Indices]:
        """Split a subset into the members that enter a core, and the slacks that are held at 1.

        The held slacks are the fixed ones, and the free ones beyond the number that a core takes.
        """
        held_slacks = np.union1d(
            self._fixed_slacks, np.intersect1d(members, self._slacks)[CoreParams.slacks :]
        )
        return members[~np.isin(members, held_slacks)], held_slacks

    def _core(
        self,
        members: Indices,
        held_slacks: Indices,
        net_gain: Array,
        sample_size: int,
        limits: Limits,
    ) -> Indices:
        """Build a core around these members, and return its variables in increasing order.

        Args:
            held_slacks: The slacks that are held at 1, which stay out of the core.
            net_gain: Each variable's gain minus the price of its use of the rows, in the
                criterion's units.
            sample_size: The number of random candidates among which replacements are sought.
        """
        order = self.rng.choice(self._free, min(sample_size, len(self._free)), replace=False)
        order = order[~np.isin(order, members)]
        count = max(CoreParams.replacements // len(members), 1)
        ends = np.unique(
            np.geomspace(
                CoreParams.random_candidates,
                max(len(order), CoreParams.random_candidates),
                min(count, 7) + 1,
            ).astype(int)
            + 1
        )
        slacks = np.setdiff1d(self._slacks, np.append(members, held_slacks))[: CoreParams.slacks]
        parts = [members, slacks, order[: CoreParams.random_candidates]]
        step = max(CoreParams.score_entries // len(members), len(members))
        for start, end in pairwise(ends):
            tops = np.zeros((len(members), 0), np.intp)
            scores = np.zeros((len(members), 0))
            for part in np.array_split(order[start:end], (end - start) // step + 1):
                if limits.expired or not len(part):
                    break
                new = self._scores(members, part, net_gain)
                scores = np.hstack((scores, new))
                tops = np.hstack((tops, np.broadcast_to(part, new.shape)))
                if (each := max(count // (len(ends) - 1), 1)) < scores.shape[1]:
                    kept = np.argpartition(scores, -each, axis=1)[:, -each:]
                    tops = np.take_along_axis(tops, kept, 1)
                    scores = np.take_along_axis(scores, kept, 1)
            parts.append(tops.ravel())
        return np.unique(np.concatenate(parts))

    def _scores(self, members: Indices, others: Indices, net_gain: Array) -> Array:
        """A score for replacing each member (row) by each of ``others`` (column).

        Within one member's row, it is proportional to e raised to the change in the criterion plus
        the incoming candidate's ``net_gain``. It is 0 for a swap that the criterion did not rate,
        and usually for one that breaks the spacing.
        """
        scores = Gains.of(self.instance.criterion).replacements(members, others)
        charge(5e-4 + 5e-8 * scores.size)
        if net_gain.any():
            scores *= np.exp(np.clip(net_gain[others] - net_gain[members].mean(), -150, 150))
        # A replacement that is too close to another member scores zero. That rule is skipped a
        # quarter of the time, since the other member may move away too.
        if (spacing := self.instance.spacing) is not None and self.rng.random() < 0.75:
            close = spacing.crowding(members, others)
            scores[close.sum(axis=0) > close] = 0.0
        return scores

    def _tabu_search(
        self, kind: type[TabuSearch], estimator: Estimator, core: Indices, s: int
    ) -> TabuSearch:
        """A tabu search of this kind for the subsets of size s of the core."""
        instance = self.instance
        spacing = self.instance.spacing
        pairs = spacing.pairs(core) if spacing else np.zeros((0, 2), np.intp)
        criteria = [
            Conditioning.of(criterion).among(core) for criterion in instance.evaluated_criteria
        ]
        slacks = int(core.searchsorted(len(instance.labels)))
        return kind(
            criteria, estimator.among(core, pairs, s), self.state[core] == FREE, slacks, self.rng
        )

    def _net_gain(
        self, estimator: Estimator, walk: TabuSearch, core: Indices, places: Indices
    ) -> Array:
        """Each variable's gain, minus a price for its use of the rows, to guide the next core.

        The prices are estimated at the current subset, whose members have the positions ``places``
        in the core.
        """
        members = core[places]
        if not len(excess := estimator.excess(members)):
            return estimator.gain
        if not estimator.simple:
            values = np.array([criterion.value(places) for criterion in walk.criteria])
            bonus, violation = estimator.effects(excess, values, np.ones(len(self.state)))
            price = estimator.scale * np.exp(self.rng.uniform(-4.0, 2.0))
            return estimator.gain + bonus - price * violation
        return estimator.gain - estimator.usage(_prices(estimator, walk.criteria[0], core, places))


def _prices(estimator: Estimator, criterion: Criterion, core: Indices, places: Indices) -> Array:
    """Prices at which the rows would hold if each member independently took its best replacement.

    A member may also stay. Each row's price is found by bisection on its logarithm. ``criterion``
    is restricted to the core, in which the members have the positions ``places``.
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
            if over:
                low = middle
            else:
                high = middle
    return prices
