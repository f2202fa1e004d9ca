"""A weighted sum of criteria, each of which depends on some of the n variables.

A ``Term`` has a criterion, its weight, the positions of its variables among the sum's, and how many
of those are chosen if that is known. x is a subset's 0-1 vector. A *slack* is a variable that is in
no term. Slacks keep the sum of x constant when the number of real choices is free, so a sum of one
term also serves to add slacks to a criterion. The base classes in ``problem/`` document the
methods. A *state* marks each variable as chosen (1), left out (0) or ``FREE``.
"""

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
    as_copies,
)
from pyomo_mesp.problem.criterion import FREE, Criterion, State, Term
from pyomo_mesp.problem.experiment import Experiment
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.problem.sizes import Sizes
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.relaxations.summed import Addend, Summed, total_cut
from pyomo_mesp.support.arrays import Array, Indices, Mask, Small
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS

# The bounds that need to know how many variables a term chooses.
_BOUNDS_NEEDING_SIZE = "ddfact", "augmented", "augmented-comp"


class WeightedSum(Conditioning, Screening, Gains, BoundAdvice, Reporting, Repeats, Additive):
    """The criterion ``constant`` plus the weighted values of the ``parts``.

    The bounds hold only if no weight is negative.

    Attributes:
        parts: The terms as they were given. A part may be a sum itself.
        terms: The terms after any nested sums have been expanded.
        live: Those of ``terms`` that affect the value, since they have variables and a nonzero
            weight.
        constant_rounding: A bound on the rounding error in ``constant``.
    """

    constant_rounding = 0.0

    def __init__(
        self, n: int, labels: list[Hashable], parts: Sequence[Term], constant: float = 0.0
    ) -> None:
        self.n = n
        self.labels = labels
        self.parts = parts
        self.constant = constant + sum(
            part.weight * Additive.of(part.criterion).constant for part in parts
        )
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
        of_unknown_size = [term for term in self.live if not self._is_counted(term)]
        return sum(k.weight * Reporting.of(k.criterion).gain_per_log_scale for k in of_unknown_size)

    def _is_counted(self, term: Term) -> bool:
        """Whether it is known how many of the term's variables a subset chooses."""
        return term.size is not None or len(term.variables) == self.n

    def value(self, subset: Indices) -> float:
        total = self.constant
        for term, term_subset in self._split(subset, self.live):
            total += term.weight * term.criterion.value(term_subset)
        return total

    def rounding(self, subset: Indices) -> float:
        parts = self._split(subset, filter(_is_live, self.parts))
        return self.constant_rounding + sum(
            abs(part.weight) * part.criterion.rounding(part_subset) for part, part_subset in parts
        )

    def _split(self, subset: Indices, terms: Iterable[Term]) -> Iterator[tuple[Term, Indices]]:
        """Yield each term, with its part of the subset in the term's own indices."""
        counts = np.bincount(subset, minlength=self.n)
        for term in terms:
            term_counts = counts[term.variables]
            term_counts = (
                term_counts if Repeats.of(term.criterion).repeatable else np.minimum(term_counts, 1)
            )
            yield term, np.repeat(np.arange(len(term_counts)), term_counts)

    def ceiling(self) -> Cut:
        cuts = ((term.criterion.ceiling(), term.variables, term.weight) for term in self.live)
        return total_cut(self.n, self.constant, cuts)

    def floor(self) -> Cut:
        cuts = ((term.criterion.floor(), term.variables, term.weight) for term in self.live)
        return total_cut(self.n, self.constant, cuts)

    def given(self, state: State) -> tuple[Criterion, float]:
        """Return the sum on the state's free variables, and a constant for the fixed ones.

        A term that has no variable left stays in the list. The bounds store a scaling vector for
        each term by its position, so the positions must not change.
        """
        terms = []
        total = self.constant
        places = np.cumsum(state == FREE) - 1
        for term in self._terms:
            if _is_live(term):
                term_state = state[term.variables]
                remaining, constant = Conditioning.of(term.criterion).given(term_state)
                size = (
                    None
                    if term.size is None
                    else term.size - int(np.count_nonzero(term_state == 1))
                )
                terms.append(
                    Term(remaining, places[term.variables[term_state == FREE]], term.weight, size)
                )
                total += term.weight * constant
            else:
                terms.append(Term(term.criterion, term.variables[:0], 0.0, 0))
        n = int(places[-1]) + 1
        return WeightedSum(n, list(range(n)), terms), total + 4 * EPS * abs(total)

    def among(self, variables: Indices) -> Criterion:
        terms = []
        for term in self.live:
            kept = np.isin(term.variables, variables).nonzero()[0]
            part = (
                term.criterion
                if len(kept) == len(term.variables)
                else Conditioning.of(term.criterion).among(kept)
            )
            terms.append(Term(part, variables.searchsorted(term.variables[kept]), term.weight))
        return WeightedSum(len(variables), list(range(len(variables))), terms, self.constant)

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        places = np.cumsum(state == FREE) - 1
        parts = []
        for term in self.live:
            term_state = state[term.variables]
            # Maps a position among the sum's free variables to one among the term's, or to -1.
            # The extra last entry maps the padding, -1, to itself.
            lookup = np.full(places[-1] + 2, -1, np.int32)
            lookup[places[term.variables[term_state == FREE]]] = np.arange(
                np.count_nonzero(term_state == FREE)
            )
            parts.append(
                (
                    Screening.of(term.criterion).scorer(term_state, left_out, side),
                    lookup,
                    term.weight,
                )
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
            term_steps
            for term in self.live
            if (term_steps := Gains.of(term.criterion).dropping(most)) is not None
        ]
        return SumSteps(self.n, self.live, steps) if len(steps) == len(self.live) else None

    def swapping(self, members: Indices) -> Swaps:
        return SumSwaps(self.n, self.live, self.constant, members)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        addends = []
        for place, term in enumerate(self._terms):
            if _is_live(term):
                count = size if len(term.variables) == self.n else term.size
                # If the term chooses none or all of its variables, a relaxation that holds for
                # any size (None) is just as good.
                count = count if count is not None and 0 < count < len(term.variables) else None
                relaxation = term.criterion.relaxation(recipe, count)
                addends.append(Addend(place, term.variables, term.weight, relaxation))
        return Summed(self.n, self.constant, addends, len(self._terms), recipe.double)

    def competitors(self, free: int) -> list[str]:
        """Name the bounds that some term recommends and that every term can use.

        ``rough_bound`` comes first. ``free`` is the number of undecided variables.
        """
        lists = [(term, BoundAdvice.of(term.criterion).competitors(free)) for term in self.live]
        names = dict.fromkeys(name for _, listed in lists for name in listed) or {"linx": None}
        if any(
            set(listed) & set(_BOUNDS_NEEDING_SIZE) and not self._is_counted(term)
            for term, listed in lists
        ):
            refused: Sequence[str] = _BOUNDS_NEEDING_SIZE
        else:
            refused = _BOUNDS_NEEDING_SIZE[1:] if "ddfact" in names else ()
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

    def site_weights(self) -> Array | None:
        return (
            Reporting.of(self.parts[0].criterion).site_weights() if len(self.parts) == 1 else None
        )

    def experiment(self) -> Experiment | None:
        return Reporting.of(self.parts[0].criterion).experiment() if len(self.parts) == 1 else None

    def fingerprint(self) -> list[np.ndarray]:
        arrays: list[np.ndarray] = []
        for criterion, variables, weight, size in self.parts:
            arrays += [variables, np.array([weight, size or 0]), *criterion.fingerprint()]
        return arrays

    def twins(self, eligible: Mask) -> Indices:
        """Number the variables so that eligible ones with equal numbers are interchangeable.

        Two variables get the same number if each term either finds them interchangeable or contains
        neither of them.
        """
        keys = np.full((len(self._terms), self.n), -1)
        for key, term in zip(keys, self._terms, strict=True):
            key[term.variables] = Screening.of(term.criterion).twins(eligible[term.variables])
        return np.unique(keys, axis=1, return_inverse=True)[1].ravel()


def _is_live(term: Term) -> bool:
    return bool(term.weight and len(term.variables))


def _innermost(part: Term) -> Iterator[Term]:
    """Yield the part itself or, if it is a sum, its terms restated on the outer sum's variables."""
    if not isinstance(part.criterion, WeightedSum):
        yield part
        return
    for criterion, variables, weight, size in part.criterion.terms:
        size = part.size if len(variables) == part.criterion.n else size
        yield Term(criterion, part.variables[variables], part.weight * weight, size)


def weighted(criteria: Sequence[Criterion], weights: Sequence[float]) -> Criterion:
    """Return the weighted sum of criteria that all have the same variables."""
    first = criteria[0]
    whole = np.arange(criteria[0].n)
    pairs = zip(criteria, weights, strict=True)
    return WeightedSum(
        first.n,
        first.labels,
        [Term(criterion, whole, float(weight)) for criterion, weight in pairs],
    )


def with_slacks(criterion: Criterion, sizes: Sizes) -> Criterion:
    """Add enough slacks that x can sum to ``sizes.most`` whichever allowed size is chosen.

    If only one size is allowed, none are added. Repeats get a variable each.
    """
    criterion = as_copies(criterion)
    if sizes.fixed is not None:
        return criterion
    if (padded := Repeats.of(criterion).padded(sizes.most - sizes.least)) is not None:
        return padded
    n = criterion.n + sizes.most - sizes.least
    return WeightedSum(n, criterion.labels, [Term(criterion, np.arange(criterion.n))])
