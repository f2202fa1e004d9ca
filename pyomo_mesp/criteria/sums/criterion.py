"""A weighted sum of criteria. It also gives one criterion the slacks that free its size."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.criteria.sums.gains import SumSteps, SumSwaps
from pyomo_mesp.problem.capabilities import (
    Additive,
    BoundAdvice,
    Conditioning,
    Gains,
    Repeats,
    Reporting,
    Scorer,
    Screening,
)
from pyomo_mesp.problem.criterion import FREE, Criterion, State, Term
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.problem.sizes import Sizes
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.relaxations.summed import Addend, Summed, total_cut
from pyomo_mesp.support.arrays import Array, Indices, Mask, Small
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS

# The bounds that need to know how many variables a term chooses.
_COUNTING = "ddfact", "augmented", "augmented-comp"


class WeightedSum(Conditioning, Screening, Gains, BoundAdvice, Reporting, Repeats, Additive):
    """``constant`` plus the ``parts``, whose weights are not negative.

    A part may be a sum itself. ``terms`` lists the innermost criteria, and ``live`` those that
    count. ``constant_rounding`` is how far the constant may be off.
    """

    constant_rounding = 0.0

    def __init__(
        self, n: int, labels: list[Hashable], parts: Sequence[Term], constant: float = 0.0
    ) -> None:
        self.n = n
        self.labels = labels
        self.parts = parts
        self.constant = constant + sum(k.weight * Additive.of(k.criterion).constant for k in parts)
        self._terms = tuple(term for part in parts for term in _innermost(part))
        self.live = [term for term in self._terms if _is_live(term)]
        self.counted = all(map(self._is_counted, self._terms))
        self.repeatable = any(Repeats.of(term.criterion).repeatable for term in self.live)
        names = {BoundAdvice.of(term.criterion).default_bound for term in self.live}
        self.default_bound = min(names) if len(names) == 1 else "linx"
        self.rough_bound = min(names - {"linx"}, default="linx")
        if len(parts) == 1:
            self.unit = Reporting.of(parts[0].criterion).unit
            self.quantity = Reporting.of(parts[0].criterion).quantity

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._terms

    @property
    def in_data_units(self) -> bool:
        return len(self.parts) == 1 and Reporting.of(self.parts[0].criterion).in_data_units

    @property
    def gain_per_log_scale(self) -> float:
        uncounted = [term for term in self.live if not self._is_counted(term)]
        return sum(k.weight * Reporting.of(k.criterion).gain_per_log_scale for k in uncounted)

    def _is_counted(self, term: Term) -> bool:
        return term.size is not None or len(term.variables) == self.n

    def value(self, subset: Indices) -> float:
        total = self.constant
        for term, own in self._split(subset, self.live):
            total += term.weight * term.criterion.value(own)
        return total

    def rounding(self, subset: Indices) -> float:
        parts = self._split(subset, filter(_is_live, self.parts))
        return self.constant_rounding + sum(
            abs(part.weight) * part.criterion.rounding(own) for part, own in parts
        )

    def _split(self, subset: Indices, terms: Iterable[Term]) -> Iterator[tuple[Term, Indices]]:
        """Each term, and the subset in its own variables."""
        counts = np.bincount(subset, minlength=self.n)
        for term in terms:
            own = counts[term.variables]
            own = own if Repeats.of(term.criterion).repeatable else np.minimum(own, 1)
            yield term, np.repeat(np.arange(len(own)), own)

    def ceiling(self) -> Cut:
        cuts = ((k.criterion.ceiling(), k.variables, k.weight) for k in self.live)
        return total_cut(self.n, self.constant, cuts)

    def floor(self) -> Cut:
        cuts = ((k.criterion.floor(), k.variables, k.weight) for k in self.live)
        return total_cut(self.n, self.constant, cuts)

    def given(self, state: State) -> tuple[Criterion, float]:
        """Every term keeps its place, and so its rows of the scaling."""
        terms = []
        total = self.constant
        places = np.cumsum(state == FREE) - 1
        for term in self._terms:
            if _is_live(term):
                own = state[term.variables]
                left, constant = Conditioning.of(term.criterion).given(own)
                size = None if term.size is None else term.size - int(np.count_nonzero(own == 1))
                terms.append(Term(left, places[term.variables[own == FREE]], term.weight, size))
                total += term.weight * constant
            else:
                terms.append(Term(term.criterion, term.variables[:0], 0.0, 0))
        n = int(places[-1]) + 1
        return WeightedSum(n, list(range(n)), terms), total + 4 * EPS * abs(total)

    def among(self, variables: Indices) -> Criterion:
        terms = []
        for term in self.live:
            own = np.isin(term.variables, variables).nonzero()[0]
            part = (
                term.criterion
                if len(own) == len(term.variables)
                else Conditioning.of(term.criterion).among(own)
            )
            terms.append(Term(part, variables.searchsorted(term.variables[own]), term.weight))
        return WeightedSum(len(variables), list(range(len(variables))), terms, self.constant)

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        places = np.cumsum(state == FREE) - 1
        parts = []
        for term in self.live:
            own = state[term.variables]
            # The last entry takes -1 to -1.
            lookup = np.full(places[-1] + 2, -1, np.int32)
            lookup[places[term.variables[own == FREE]]] = np.arange(np.count_nonzero(own == FREE))
            parts.append(
                (Screening.of(term.criterion).scorer(own, left_out, side), lookup, term.weight)
            )

        @np.errstate(invalid="ignore")
        def score(picks: Small) -> Array:
            total = np.full(len(picks), self.constant)
            for scorer, lookup, weight in parts:
                total += weight * scorer(lookup[picks])
            return np.where(np.isnan(total), -np.inf, total)

        return score

    def is_singular(self, state: State) -> bool:
        return any(
            Screening.of(term.criterion).is_singular(state[term.variables]) for term in self.live
        )

    def adding(self, most: int) -> Steps:
        return SumSteps(
            self.n, self.live, [Gains.of(term.criterion).adding(most) for term in self.live]
        )

    def dropping(self, most: int) -> Steps | None:
        steps = [
            own
            for term in self.live
            if (own := Gains.of(term.criterion).dropping(most)) is not None
        ]
        return SumSteps(self.n, self.live, steps) if len(steps) == len(self.live) else None

    def swapping(self, members: Indices) -> Swaps:
        return SumSwaps(self.n, self.live, self.constant, members)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        addends = []
        for place, term in enumerate(self._terms):
            if _is_live(term):
                count = size if len(term.variables) == self.n else term.size
                # A term with nothing left to decide is as well served by a bound for any size.
                count = count if count is not None and 0 < count < len(term.variables) else None
                own = term.criterion.relaxation(recipe, count)
                addends.append(Addend(place, term.variables, term.weight, own))
        return Summed(self.n, self.constant, addends, len(self._terms), recipe.double)

    def competitors(self, free: int) -> list[str]:
        """Those of any term that all can take."""
        lists = [(term, BoundAdvice.of(term.criterion).competitors(free)) for term in self.live]
        names = dict.fromkeys(name for _, own in lists for name in own) or {"linx": None}
        if any(set(own) & set(_COUNTING) and not self._is_counted(term) for term, own in lists):
            refused: Sequence[str] = _COUNTING
        else:
            refused = _COUNTING[1:] if "ddfact" in names else ()
        return sorted((k for k in names if k not in refused), key=lambda k: k != self.rough_bound)

    @property
    def dimension(self) -> int:
        if any(
            BoundAdvice.of(term.criterion).default_bound != self.default_bound for term in self.live
        ):
            return self.n
        return sum(BoundAdvice.of(term.criterion).dimension for term in self.live)

    def singularity(self) -> str:
        return next(
            filter(None, (BoundAdvice.of(term.criterion).singularity() for term in self.live)), ""
        )

    def sites(self) -> CovarianceForm | None:
        return Reporting.of(self.parts[0].criterion).sites() if len(self.parts) == 1 else None

    def fingerprint(self) -> list[np.ndarray]:
        arrays: list[np.ndarray] = []
        for criterion, variables, weight, size in self.parts:
            arrays += [variables, np.array([weight, size or 0]), *criterion.fingerprint()]
        return arrays

    def twins(self, eligible: Mask) -> Indices:
        """Twins of a sum are twins in each of its terms, or in none of them."""
        keys = np.full((len(self._terms), self.n), -1)
        for key, term in zip(keys, self._terms, strict=True):
            key[term.variables] = Screening.of(term.criterion).twins(eligible[term.variables])
        return np.unique(keys, axis=1, return_inverse=True)[1].ravel()


def _is_live(term: Term) -> bool:
    return bool(term.weight and len(term.variables))


def _innermost(part: Term) -> Iterator[Term]:
    if not isinstance(part.criterion, WeightedSum):
        yield part
        return
    for criterion, variables, weight, size in part.criterion.terms:
        size = part.size if len(variables) == part.criterion.n else size
        yield Term(criterion, part.variables[variables], part.weight * weight, size)


def weighted(criteria: Sequence[Criterion], weights: Sequence[float]) -> Criterion:
    """The weighted total of criteria of the same variables."""
    first = criteria[0]
    whole = np.arange(criteria[0].n)
    pairs = zip(criteria, weights, strict=True)
    return WeightedSum(
        first.n, first.labels, [Term(own, whole, float(weight)) for own, weight in pairs]
    )


def with_slacks(criterion: Criterion, sizes: Sizes) -> Criterion:
    """The criterion on an x that always sums to the largest size."""
    if sizes.fixed is not None:
        return criterion
    if (padded := Repeats.of(criterion).padded(sizes.most - sizes.least)) is not None:
        return padded
    n = criterion.n + sizes.most - sizes.least
    return WeightedSum(n, criterion.labels, [Term(criterion, np.arange(criterion.n))])
