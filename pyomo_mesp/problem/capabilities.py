"""Optional capabilities of a criterion. Each has defaults that are correct but slow or plain.

A *criterion* gives each subset of n variables a value, which is maximised, and x is the subset's
0-1 vector. A criterion offers a capability by inheriting from its class and overriding what it can
do better. A caller asks for it with ``of``, as in ``Gains.of(criterion).swapping(members)``, and
gets the defaults if the criterion does not offer it.

A *state* has an entry for each variable: 1 if it is fixed as chosen, 0 if it is fixed as left out,
and FREE if it is undecided. A subset *agrees* with a state if it respects those fixings. A subset
is *singular* if its value is -inf, as when its determinant is zero. A *slack* is an extra variable
that adds nothing to the value, and keeps the sum of x constant when the number of real choices is
free. A ``Cut`` is a linear function of x.

A *grey box* is Pyomo's wrapper for a function that is evaluated in Python. Here that function is a
relaxation. A *working set* is a small part of the variables, on which a large problem's relaxation
is solved.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Self, cast

import numpy as np

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.problem.criterion import FREE, Criterion, State, Term
from pyomo_mesp.problem.experiment import Experiment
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

# A function that bounds the values of many subsets at once. Its argument has a row for each subset,
# which lists positions among the free variables and is padded with -1.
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
        """Return a criterion on the state's free variables, and a constant.

        Take any subset that agrees with the state. The new criterion's value of the subset's free
        variables, plus the constant, is at least the original value of the subset.
        """
        return Restricted(self, state), 0.0

    def among(self, variables: Indices) -> Criterion:
        """Restrict the criterion to these variables, which must be in increasing order."""
        state = np.zeros(self.n, np.int8)
        state[variables] = FREE
        return Restricted(self, state)


class Screening(Capability):
    """Rules out subsets in bulk: by their values, as singular, or as symmetric to others."""

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        """Return a function that bounds the values of many subsets which agree with the state.

        Args:
            left_out: Whether each subset is listed by the free variables that it leaves out, in
                place of those that it chooses.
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
        """Mark each variable that makes every subset containing it singular."""
        return np.zeros(self.n, bool)

    def twins(self, eligible: Mask) -> Indices:
        """Number the variables so that eligible ones with equal numbers are interchangeable.

        Exchanging two such variables changes no subset's value. The caller marks as ``eligible``
        the variables among which it is looking for this symmetry.
        """
        return np.arange(self.n)

    def largest_size(self, least: int, most: int) -> int:
        """The largest size, up to ``most``, at which a subset may have a finite value.

        Raises ``InvalidInputError`` if no problem with sizes from ``least`` to ``most`` can be
        solved.
        """
        return most


class Gains(Capability):
    """Tells the heuristics how adding, dropping or swapping a variable changes the value.

    Attributes:
        compiled_swaps: Whether the object that ``swapping`` returns implements ``Swaps.walk``,
            which runs a tabu search in compiled code.
    """

    compiled_swaps = False

    def adding(self, most: int) -> Steps:
        """Return a tracker of the gains as up to ``most`` variables are added to the empty set."""
        return StepsByValue(self.value, self.n, np.zeros(0, np.intp))

    def dropping(self, most: int) -> Steps | None:
        """Return a tracker of the gains as up to ``most`` variables are dropped from the full set.

        A criterion may return None if the set of all variables is singular.
        """
        return StepsByValue(self.value, self.n, np.arange(self.n))

    def swapping(self, members: Indices) -> Swaps:
        """Return a tracker of the gains from swapping one of the ``members`` for a non-member."""
        return SwapsByValue(self.value, self.n, members)

    def replacements(self, members: Indices, others: Indices) -> Array:
        """Rate the swaps between a subset's ``members`` and the non-members in ``others``.

        Entry (p, j) of the result is exp(gain) for replacing ``members[p]`` by ``others[j]``. The
        criterion is first restricted to these variables, so the cost need not depend on n.
        """
        variables = np.union1d(members, others)
        smaller = Conditioning.of(self).among(variables)
        ratios = Gains.of(smaller).swapping(variables.searchsorted(members)).ratios()
        return ratios[:, variables.searchsorted(others)]


class BoundAdvice(Capability):
    """Says which bounds suit the criterion. Bounds are named as in ``bounds/registry.py``.

    Attributes:
        default_bound: The bound that is used unless the user names another.
        rough_bound: The bound that gives a first fractional x soonest.
        own_relaxation: If the criterion returns the same relaxation whichever is asked for, the
            name under which results report that relaxation. Otherwise it is empty.
        pricer: Computes ``rough_bound`` by column generation on a small working set of variables,
            which lifts the limit on n. None if the criterion cannot do that.
        counted: Whether the size of a subset determines how many variables each term of a sum
            chooses. Some bounds need to know that number.
    """

    default_bound = "linx"
    rough_bound = "linx"
    own_relaxation = ""
    pricer: Pricer | None = None
    counted = True

    def competitors(self, free: int) -> list[str]:
        """Name the bounds worth trying with ``free`` undecided variables, the quickest first."""
        return [self.default_bound]

    @property
    def dimension(self) -> int:
        """How many linear functions of x the default relaxation depends on."""
        return self.n

    def singularity(self) -> str:
        """A phrase such as "singular (rank 3 of 5)", or "" if the covariance is invertible.

        Bounds that need the inverse refuse a singular covariance, and quote the phrase.
        """
        return ""


def share_of_reduction(gain: float, gap: float) -> float:
    """The share of the best gain that this one is certain to be, if the best is within ``gap``."""
    return 1.0 if gap <= 0 else max(gain, 0.0) / (max(gain, 0.0) + gap)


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
        """Whether the quantity has the data's units, so that its gap must be a relative one."""
        return False

    @property
    def gain_per_log_scale(self) -> float:
        """What each chosen variable adds to the value if the covariance is multiplied by exp(1).

        If this is not zero and the model decides the size, the best subset depends on the data's
        units.
        """
        return 0.0

    @property
    def assumption(self) -> str:
        """A sentence for the result, if the criterion altered the data, as by adding noise."""
        return ""

    def efficiency(self, gap: float, size: int | None, value: float) -> float | None:
        """A lower bound, from 0 to 1, on a subset's efficiency relative to the optimum.

        D-efficiency is an example. The subset has this ``size`` and ``value``, and the upper bound
        on the optimum is ``gap`` above that value. Returns None if the criterion has no customary
        measure of efficiency.
        """
        return None

    def reduction(self, gap: float, value: float) -> float | None:
        """A lower bound on a subset's gain over choosing nothing, as a share of the best gain.

        The arguments are those of ``efficiency``. Returns None if no such gain is defined.
        """
        return None

    def site_weights(self) -> Array | None:
        """How much each variable of ``sites`` counts in a mean error, or None if all are equal."""
        return None

    def sites(self) -> CovarianceForm | None:
        """The covariance from which results compute the standard errors of prediction.

        It covers the variables and any further sites to predict at, with their labels. Returns None
        if the criterion has no such covariance.
        """
        return None

    def experiment(self) -> Experiment | None:
        """The linear model and its runs, if the criterion is that of an experimental design."""
        return None


class Repeats(Capability):
    """Lets a candidate be chosen several times, and lets the size of the subset be free.

    A *label* is the user's name for a candidate. A candidate that may be chosen k times has k
    variables with the same label.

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

    @property
    def most_chosen(self) -> int:
        """How many labels can be chosen at most, counting repeats."""
        return len(self.labels) if self.copies is None else int(self.copies.sum())

    def padded(self, slacks: int) -> Criterion | None:
        """Return the criterion with this many slacks appended to its variables.

        None means that it cannot add slacks itself, and the caller then wraps it in a
        ``WeightedSum`` that has them.
        """
        return None


class Counts(Repeats):
    """Holds each label's repeats as one count, because a variable for each would be too many.

    It has no defaults, so callers test for it with ``isinstance``. ``once`` is the criterion on the
    counts: its ``value`` takes a label several times, and its relaxation takes any x >= 0.

    Attributes:
        most_copies: The most variables that ``around`` may be asked for.
    """

    copies: Indices
    most_copies: int

    @abstractmethod
    def around(self, base: Indices, widths: Indices, slacks: int, runs: float = 1.0) -> Criterion:
        """Return the criterion in which label i has been chosen ``base[i]`` times already.

        Label i has ``widths[i]`` variables, and the slacks follow. Each variable stands for so many
        ``runs``. Raises ``InvalidInputError`` if there would be too many variables.
        """


def as_copies(criterion: Criterion) -> Criterion:
    """The criterion with a binary variable for each repeat."""
    if isinstance(criterion, Counts):
        return criterion.around(0 * criterion.copies, criterion.copies, 0)
    return criterion


class Additive(Capability):
    """Lists the terms of a weighted sum. Any other criterion is a sum of one term.

    Attributes:
        constant: What the value adds to the weighted sum of the terms.
    """

    constant = 0.0

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the sum. The bounds relax and scale each term separately.

        Each term also gets its own Pyomo grey box, and its own tables in the cluster bound.
        """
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
    """A criterion on the free variables of a larger one. ``Conditioning`` returns it by default.

    It values a subset by adding the variables that are fixed as chosen, and asking the larger
    criterion.

    Attributes:
        whole: The larger criterion.
        ones: Marks the larger criterion's variables that are fixed as chosen.
        free: For each variable of this criterion, its index in the larger one.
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
        """Substitute the fixed x into a cut. Round up if ``side`` is 1, and down if it is -1."""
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
