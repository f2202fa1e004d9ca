"""The protocol that every criterion follows. No algorithm knows more of a criterion than this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_mesp.covariances.form import Form
from pyomo_mesp.problem.gains import (
    Steps,
    StepsAmong,
    StepsByValue,
    Swaps,
    SwapsAmong,
    SwapsByValue,
)
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.relaxations.restricted import RestrictedRelaxation
from pyomo_mesp.support.results import Array, Cut, Indices, Mask, Small
from pyomo_mesp.support.rounding import EPS

# For each variable: 0, 1 or FREE.
State = NDArray[np.int8]
FREE = -1
# Bounds the value of many subsets. Each is a row of places among the free variables, or of -1.
Scorer = Callable[[Small], Array]
# Beyond this order, a dense Newton step takes too long for a bound that may not even be used.
DENSE_ORDER = 500


class Term(NamedTuple):
    """A criterion within a sum. Its variables are these entries of the sum's x.

    Attributes:
        size: How many of them are chosen, if the constraints settle that.
    """

    criterion: Criterion
    variables: Indices
    weight: float = 1.0
    size: int | None = None


class Minors(NamedTuple):
    """A value of at most ``constant + ldet C[T,T]``, where T is the chosen or the ``left_out``.

    If ``less`` is given, T is the chosen, and ldet less[T,T] is subtracted. That matrix must be
    positive definite by a wide margin over rounding.
    """

    C: Array
    left_out: bool = False
    constant: float = 0.0
    less: Array | None = None


class Gram(NamedTuple):
    """A value of at most ``constant + ldet(ridge I + R'R + A[S]'A[S])``, with R the ``root``."""

    A: Array
    root: Array
    ridge: float
    constant: float


class Pricer(ABC):
    """A bound that is solved on a few variables, and then extended to all."""

    @abstractmethod
    def relaxation(self, inside: Indices, s: int) -> Relaxation:
        """The function of these variables, with the others at zero."""

    @abstractmethod
    def extend(
        self, relaxation: Relaxation, x: Array, psi: Array, inside: Indices, held: Array | None
    ) -> tuple[Cut, Array]:
        """Its cut at (x, psi) on all the variables, and their scaling, which may be ``held``."""


class Criterion(ABC):
    """What a subset of n variables is worth. More is better.

    Only the abstract methods are needed. The others have defaults that are right but slow.

    Attributes:
        labels: Those of the first variables. Any others are slacks, which add nothing: they keep
            the sum of x fixed when the model decides the size. A label that may be chosen k times
            stands k times in a row, for k interchangeable variables.
        copies: If any label does, how often each stands. ``once`` has each label once.
        repeatable: Whether ``value`` counts a variable that is listed twice.
        default_bound: The relaxation that is used unless another is named.
        own_relaxation: The name of the one that it gives whichever is asked for, if it has one.
        rough_bound: The one that gives a first x soonest.
        covariance: If the value is simply ldet C[S,S], that C. Some methods take nothing else.
        pricer: Gives ``rough_bound`` on a working set, and so lifts the limit on n.
        counted: Whether the size of the subset settles how many each term chooses.
        finishers: Its own ``Finisher`` classes, as ``runtime.load`` takes them. They replace those
            for log-determinants.
        own_bound: Its own ``BoundMethod``, likewise. ``"best"`` and fixing try it last.
        compiled_swaps: Whether its ``Swaps`` can ``walk``.
        units: What each chosen variable gains if the data are multiplied by e.
        constant: What it adds to its ``terms``.
        unit: The user's quantity is this times the value. It is negative for one that is minimised.
            Searches suppose that a good variable adds about 1, and the unit makes that so.
        quantity: What results call the user's quantity.
    """

    n: int
    labels: list[Hashable]
    default_bound = rough_bound = "linx"
    covariance: Form | None = None
    pricer: Pricer | None = None
    copies: Indices | None = None
    counted = True
    compiled_swaps = False
    repeatable = False
    units = constant = 0.0
    finishers: tuple[str, ...] = ()
    own_bound = ""
    own_relaxation = ""
    unit = 1.0
    quantity = "entropy"

    # Values.

    @abstractmethod
    def value(self, subset: Indices) -> float:
        """The value of these variables, or -inf if they are singular."""

    def rounding(self, subset: Indices) -> float:
        """How far ill-conditioning may have moved a finite ``value``. Constraints allow for it."""
        return 0.0

    @property
    def assumption(self) -> str:
        """What results must say, if it values other data than the user gave."""
        return ""

    @abstractmethod
    def ceiling(self) -> Cut:
        """A linear function that is at least every value. It must be cheap, and never fail."""

    @abstractmethod
    def floor(self) -> Cut:
        """A linear function that is at most every finite value."""

    def given(self, state: State) -> tuple[Criterion, float]:
        """A criterion of the free variables, and a constant. Their sum is at least the value."""
        return Restricted(self, state), 0.0

    def among(self, variables: Indices) -> Criterion:
        """The same values, for the subsets of these variables, which are in rising order."""
        state = np.zeros(self.n, np.int8)
        state[variables] = FREE
        return Restricted(self, state)

    def padded(self, slacks: int) -> Criterion | None:
        """The same with so many slacks, if it has a better way than a sum to take them."""
        return None

    @property
    def once(self) -> Criterion:
        return self

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        """For subsets that agree with the state, listed by the chosen or by the ``left_out``.

        It bounds their values from above if ``side`` is 1, and from below if that is -1.
        """
        free = (state == FREE).nonzero()[0]
        start = (state != 0 if left_out else state == 1).nonzero()[0]

        def score(picks: Small) -> Array:
            subsets = (np.setxor1d(start, free[row[row >= 0]]) for row in picks)
            return np.array([self.value(subset) for subset in subsets])

        return score

    def is_singular(self, state: State) -> bool:
        """Whether it is plain that every subset which agrees with the state is singular."""
        return False

    def useless(self) -> Mask:
        """The variables that make any subset singular."""
        return np.zeros(self.n, bool)

    # Gains.

    def adding(self, most: int) -> Steps:
        """From the empty subset up, for at most so many steps."""
        return StepsByValue(self.value, self.n, np.zeros(0, np.intp))

    def dropping(self, most: int) -> Steps | None:
        """From all the variables down, unless they are singular together."""
        return StepsByValue(self.value, self.n, np.arange(self.n))

    def swapping(self, members: Indices) -> Swaps:
        return SwapsByValue(self.value, self.n, members)

    def replacements(self, members: Indices, others: Indices) -> Array:
        """``Swaps.ratios`` for these outsiders alone, at a cost that does not grow with n."""
        variables = np.union1d(members, others)
        ratios = self.among(variables).swapping(variables.searchsorted(members)).ratios()
        return ratios[:, variables.searchsorted(others)]

    # Bounds.

    @abstractmethod
    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        """A concave function for subsets of this size, or of any. It is also the grey box.

        A criterion with a relaxation of its own may give that whatever the recipe.
        """

    def competitors(self, free: int) -> list[str]:
        """The bounds that are worth trying with this many variables free, the quickest first."""
        return [self.default_bound]

    @property
    def dimension(self) -> int:
        """How many linear functions of x its default relaxation depends on."""
        return self.n

    def singularity(self) -> str:
        """Why the bounds that invert a matrix do not apply, if they do not."""
        return ""

    def minors(self) -> Minors | None:
        """The matrix from which cluster tables are built, if there is one."""
        return None

    def gram(self) -> Gram | None:
        """The rows for the search over whole numbers, if it is a design of single rows."""
        return None

    def efficiency(self, gap: float, size: int | None, value: float) -> float | None:
        """A gap above this value as a share of the best, if its users have such a measure."""
        return None

    def sites(self) -> Form | None:
        """The covariance of its variables and any targets, by label, for standard errors."""
        return None

    @property
    def terms(self) -> tuple[Term, ...]:
        """The parts that each have a scaling, a grey box and tables of their own."""
        return (Term(self, np.arange(self.n)),)

    # Identity and limits.

    @abstractmethod
    def fingerprint(self) -> list[np.ndarray]:
        """Arrays that decide every value, as near to the user's data as can be."""

    def twins(self, eligible: Mask) -> Indices:
        """A number for each variable. Eligible ones that share it are interchangeable."""
        return np.arange(self.n)

    def largest_size(self, least: int, most: int) -> int:
        """The largest size up to ``most`` at which a subset may have a value.

        Raises ``InvalidInputError`` if this range of sizes cannot be solved.
        """
        return most


class Restricted(Criterion):
    """Any criterion with some variables fixed, by filling those in."""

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
        fixed = np.append(cut.slope[self.ones], cut.constant)
        rounding = len(fixed) * EPS * np.abs(fixed).sum()
        return Cut(float(fixed.sum() + side * rounding), cut.slope[self.free])

    def ceiling(self) -> Cut:
        return self._on_free(self.whole.ceiling(), 1.0)

    def floor(self) -> Cut:
        return self._on_free(self.whole.floor(), -1.0)

    def adding(self, most: int) -> Steps:
        ones = self.ones.nonzero()[0]
        return StepsAmong(self.whole.adding(most + len(ones)), self.free, ones)

    def swapping(self, members: Indices) -> Swaps:
        whole = self.whole.swapping(np.append(self.free[members], self.ones.nonzero()[0]))
        return SwapsAmong(whole, self.free, members)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        whole = None if size is None else size + int(self.ones.sum())
        return RestrictedRelaxation(self.whole.relaxation(recipe, whole), self.ones, self.free)

    def fingerprint(self) -> list[np.ndarray]:
        return [*self.whole.fingerprint(), self.ones, self.free]
