"""Optional capabilities of a criterion. Each has defaults that are correct but slow or plain.

A criterion offers a capability by inheriting from its class and overriding what it can do better.
A caller asks for it with ``of``, as in ``Gains.of(criterion).swapping(members)``, and gets the
defaults if the criterion does not offer it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Self, cast

import numpy as np

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.problem.criterion import FREE, Criterion, State, Term
from pyomo_mesp.problem.gains import (
    Steps,
    StepsAmong,
    StepsByValue,
    Swaps,
    SwapsAmong,
    SwapsByValue,
)
from pyomo_mesp.problem.pricer import Pricer
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.relaxations.restricted import RestrictedRelaxation
from pyomo_mesp.support.arrays import Array, Indices, Mask, Small
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS

# Bounds the values of many subsets at once. Each subset is a row of positions among the free
# variables, padded with -1.
Scorer = Callable[[Small], Array]


class Capability(Criterion):
    """The base of the optional capabilities."""

    @classmethod
    def of(cls, criterion: Criterion) -> Self:
        """The criterion itself if it offers this capability, and otherwise the defaults for it."""
        if isinstance(criterion, _WithDefaults):
            criterion = criterion.criterion
        return criterion if isinstance(criterion, cls) else cast(Self, _WithDefaults(criterion))


class Conditioning(Capability):
    """Gives the smaller criterion that is left when variables are fixed, as at a node."""

    def given(self, state: State) -> tuple[Criterion, float]:
        """A criterion of the state's free variables, and a constant.

        For every subset that agrees with the state, their sum is at least the subset's value.
        """
        return Restricted(self, state), 0.0

    def among(self, variables: Indices) -> Criterion:
        """The criterion for the subsets of these variables, which are in increasing order."""
        state = np.zeros(self.n, np.int8)
        state[variables] = FREE
        return Restricted(self, state)


class Screening(Capability):
    """Rules out subsets in bulk: by their values, as singular, or as symmetric to others."""

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        """A function that bounds the values of subsets which agree with the state.

        Args:
            left_out: Whether a subset is listed by the free variables that it leaves out, in place
                of those that it chooses.
            side: 1 for upper bounds, and -1 for lower bounds.
        """
        free = (state == FREE).nonzero()[0]
        start = (state != 0 if left_out else state == 1).nonzero()[0]

        def score(picks: Small) -> Array:
            subsets = (np.setxor1d(start, free[row[row >= 0]]) for row in picks)
            return np.array([self.value(subset) for subset in subsets])

        return score

    def is_singular(self, state: State) -> bool:
        """True only if every subset that agrees with the state is singular."""
        return False

    def useless(self) -> Mask:
        """The variables that make every subset which contains them singular."""
        return np.zeros(self.n, bool)

    def twins(self, eligible: Mask) -> Indices:
        """A class number for each variable. Eligible variables of one class are interchangeable."""
        return np.arange(self.n)

    def largest_size(self, least: int, most: int) -> int:
        """The largest size, up to ``most``, at which a subset may have a finite value.

        Raises ``InvalidInputError`` if this range of sizes cannot be solved.
        """
        return most


class Gains(Capability):
    """Tells the heuristics how adding, dropping or swapping a variable changes the value.

    Attributes:
        compiled_swaps: Whether ``swapping`` returns an object with a compiled ``Swaps.walk``.
    """

    compiled_swaps = False

    def adding(self, most: int) -> Steps:
        """The gains of growing a subset from empty, for at most this many steps."""
        return StepsByValue(self.value, self.n, np.zeros(0, np.intp))

    def dropping(self, most: int) -> Steps | None:
        """The gains of shrinking the set of all variables. None if that set is singular."""
        return StepsByValue(self.value, self.n, np.arange(self.n))

    def swapping(self, members: Indices) -> Swaps:
        """The gains of exchanging a member of this subset for a variable outside it."""
        return SwapsByValue(self.value, self.n, members)

    def replacements(self, members: Indices, others: Indices) -> Array:
        """The columns of ``Swaps.ratios`` for these outsiders, at a cost independent of n."""
        variables = np.union1d(members, others)
        smaller = Conditioning.of(self).among(variables)
        ratios = Gains.of(smaller).swapping(variables.searchsorted(members)).ratios()
        return ratios[:, variables.searchsorted(others)]


class BoundAdvice(Capability):
    """Says which bounds suit the criterion. Bounds are named as in ``bounds/registry.py``.

    Attributes:
        default_bound: The bound that is used unless the user names another.
        rough_bound: The bound that gives a first fractional x soonest.
        own_relaxation: If the criterion returns one relaxation for every recipe, the name under
            which results report that relaxation.
        pricer: Computes ``rough_bound`` on a working set, which lifts the limit on n.
        counted: Whether the size of a subset determines how many variables each term of a sum
            chooses. Some bounds need to know that number.
    """

    default_bound = "linx"
    rough_bound = "linx"
    own_relaxation = ""
    pricer: Pricer | None = None
    counted = True

    def competitors(self, free: int) -> list[str]:
        """The bounds that are worth trying with this many variables free, the quickest first."""
        return [self.default_bound]

    @property
    def dimension(self) -> int:
        """How many linear functions of x the default relaxation depends on."""
        return self.n

    def singularity(self) -> str:
        """If the matrix is singular, a phrase that says so. Bounds that invert it then refuse."""
        return ""


class Reporting(Capability):
    """Translates values into the user's terms.

    Attributes:
        quantity: What results call the user's quantity, such as "entropy" or "variance".
        unit: The user's quantity is this number times the value. It is negative if the quantity
            is minimised. The searches assume that a good variable adds about 1 to the value, and
            the unit is chosen to make that so.
    """

    quantity = "entropy"
    unit = 1.0

    @property
    def in_data_units(self) -> bool:
        """Whether the quantity has the units of the data, so that a gap must be a relative one."""
        return False

    @property
    def gain_per_log_scale(self) -> float:
        """What each chosen variable adds to the value if the covariance is multiplied by e.

        If it is not zero and the size is free, the best subset depends on the data's units.
        """
        return 0.0

    @property
    def assumption(self) -> str:
        """A sentence for the result, if the criterion altered the data, as by adding noise."""
        return ""

    def efficiency(self, gap: float, size: int | None, value: float) -> float | None:
        """The share of the best that a subset is sure to reach, if the field has such a measure.

        The subset has this size and value, and the bound is ``gap`` above that value.
        """
        return None

    def sites(self) -> CovarianceForm | None:
        """The labelled covariance of the variables and any targets, for standard errors."""
        return None


class Repeats(Capability):
    """Lets a label be chosen several times, and the size of the subset be free.

    Attributes:
        copies: How often each label may be chosen. None if each may be chosen once.
        repeatable: Whether ``value`` counts a variable twice if the subset lists it twice.
    """

    copies: Indices | None = None
    repeatable = False

    @property
    def once(self) -> Criterion:
        """The criterion with one variable for each label, and no slacks."""
        return self

    def padded(self, slacks: int) -> Criterion | None:
        """The criterion with this many slacks added. With None, a ``WeightedSum`` adds them."""
        return None


class Additive(Capability):
    """Lists the terms of a weighted sum. Any other criterion is a sum of one term.

    Attributes:
        constant: What the value adds to the weighted sum of the terms.
    """

    constant = 0.0

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms, each of which has a scaling, a grey box and cluster tables of its own."""
        return (Term(self, np.arange(self.n)),)


class _WithDefaults(Conditioning, Screening, Gains, BoundAdvice, Reporting, Repeats, Additive):
    """Gives a criterion the defaults of a capability that it does not offer."""

    def __init__(self, criterion: Criterion) -> None:
        self.criterion = criterion
        self.n = criterion.n
        self.labels = criterion.labels

    def value(self, subset: Indices) -> float:
        return self.criterion.value(subset)

    def rounding(self, subset: Indices) -> float:
        return self.criterion.rounding(subset)

    def ceiling(self) -> Cut:
        return self.criterion.ceiling()

    def floor(self) -> Cut:
        return self.criterion.floor()

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return self.criterion.relaxation(recipe, size)

    def fingerprint(self) -> list[np.ndarray]:
        return self.criterion.fingerprint()

    @property
    def once(self) -> Criterion:
        return self.criterion

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(self.criterion, np.arange(self.n)),)


class Restricted(Gains):
    """The default of ``Conditioning``. It evaluates the whole criterion with the fixed x filled in.

    Attributes:
        ones: Marks the whole criterion's variables that are fixed as chosen.
        free: The whole criterion's variables that remain as this one's.
    """

    def __init__(self, whole: Criterion, state: State) -> None:
        self.whole = whole
        self.ones = state == 1
        self.free = (state == FREE).nonzero()[0]
        self.n = len(self.free)
        self.labels = list(range(len(self.free)))

    def value(self, subset: Indices) -> float:
        return self.whole.value(np.append(self.ones.nonzero()[0], self.free[subset]))

    def rounding(self, subset: Indices) -> float:
        return self.whole.rounding(np.append(self.ones.nonzero()[0], self.free[subset]))

    def _on_free(self, cut: Cut, side: float) -> Cut:
        """The cut on the free variables, rounded up if ``side`` is 1 and down if it is -1."""
        fixed = np.append(cut.slope[self.ones], cut.constant)
        rounding = len(fixed) * EPS * np.abs(fixed).sum()
        return Cut(float(fixed.sum() + side * rounding), cut.slope[self.free])

    def ceiling(self) -> Cut:
        return self._on_free(self.whole.ceiling(), 1.0)

    def floor(self) -> Cut:
        return self._on_free(self.whole.floor(), -1.0)

    def adding(self, most: int) -> Steps:
        ones = self.ones.nonzero()[0]
        return StepsAmong(Gains.of(self.whole).adding(most + len(ones)), self.free, ones)

    def swapping(self, members: Indices) -> Swaps:
        whole_members = np.append(self.free[members], self.ones.nonzero()[0])
        return SwapsAmong(Gains.of(self.whole).swapping(whole_members), self.free, members)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        whole_size = None if size is None else size + int(self.ones.sum())
        relaxation = self.whole.relaxation(recipe, whole_size)
        return RestrictedRelaxation(relaxation, self.ones, self.free)

    def fingerprint(self) -> list[np.ndarray]:
        return [*self.whole.fingerprint(), self.ones, self.free]
