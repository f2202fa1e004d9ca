"""The core of a criterion: the value of a subset, and the least that is needed to bound it.

A criterion with only this core can be solved, bounded and used in a model. ``capabilities.py`` has
what it may add to be faster or to report in its users' terms. ``structures.py`` has the
mathematical forms that the specialised bounds and exact methods need.

x is a subset's 0-1 vector, and a ``Cut`` is a linear function of x. A subset is *singular* if its
matrix is, and its value is then -inf.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.results import Cut


class CriterionParams:
    """The size up to which a problem counts as small.

    Attributes:
        dense_order: With more variables than this, dense n by n steps count as slow. Bounds,
            heuristics and exact methods then skip their optional dense steps, or use cheaper ones.
    """

    dense_order = 500


# A state has an entry for each variable: 1 if it is fixed as chosen, 0 if it is fixed as left out,
# and FREE if it is undecided.
State = NDArray[np.int8]
FREE = -1


class Criterion(ABC):
    """A function that gives each subset of n variables a value, which is to be maximised.

    Attributes:
        n: The number of variables.
        labels: The user's labels of the first variables. A label that may be chosen k times is
            listed k times in a row, for k interchangeable variables. Any variables after the
            labelled ones are slacks. A slack adds nothing to the value, and serves to keep the sum
            of x fixed when the model decides how many labels are chosen.
    """

    n: int
    labels: list[Hashable]

    @abstractmethod
    def value(self, subset: Indices) -> float:
        """The value of the subset with these variables, or -inf if the subset is singular."""

    def rounding(self, subset: Indices) -> float:
        """A bound on the rounding error in the subset's ``value``, if that value is finite.

        Constraints on the value are checked with this much tolerance.
        """
        return 0.0

    @abstractmethod
    def ceiling(self) -> Cut:
        """A linear upper bound on every subset's value. It must be cheap, and never fail."""

    @abstractmethod
    def floor(self) -> Cut:
        """A linear lower bound on the value of every subset that is not singular."""

    @abstractmethod
    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        """A concave function of x that is at least the value at every subset of this size.

        A size of None means any size. The recipe names the relaxation that the caller asks for,
        but a criterion that has only one relaxation returns that one for every recipe.
        """

    @abstractmethod
    def fingerprint(self) -> list[np.ndarray]:
        """Arrays that determine every value. A checkpoint recognises its problem by their hash.

        They should be the user's own data, since computed arrays differ between machines.
        """


class Term(NamedTuple):
    """One criterion within a weighted sum of criteria.

    Attributes:
        variables: For each of the criterion's variables, its position in the sum's x.
        size: How many of these variables are chosen, if the constraints determine that.
    """

    criterion: Criterion
    variables: Indices
    weight: float = 1.0
    size: int | None = None
