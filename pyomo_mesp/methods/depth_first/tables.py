"""The interface between a depth-first method and its compiled search.

A method prepares tables from which any partial subset can be bounded in a few operations. A
``Descent`` then searches one node depth first with those tables, a few milliseconds at a time.
All states and values here are those of the method's ``NodeSubproblem``.

The *subproblem* is the problem on the variables that were free when the method started. Constraints
that involve more than the binary choices are moved into its objective by Lagrange multipliers, so
it may overestimate a subset or admit an infeasible one. A *state* marks each variable as chosen
(1), left out (0) or ``FREE``. A *node* is a set of subsets with an upper bound on their values. The
*target* is the value that a subset must beat in order to matter.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support.arrays import Indices

# How one run of a descent ends: it has searched everything, it has used its budget of steps, or it
# has reached a subset that may beat the target.
DONE = 0
PAUSED = 1
LEAF = 2
# Stands for a target of -inf in compiled code. It is above the values that mark absent entries.
LOWEST = -1e20


class Descent(ABC):
    """A depth-first search under way."""

    @abstractmethod
    def run(self, target: float) -> int:
        """Go on, pruning what cannot beat the target. Returns ``DONE``, ``PAUSED`` or ``LEAF``."""

    @abstractmethod
    def leaf(self) -> tuple[float, State]:
        """After a run that returned ``LEAF``: an upper bound on that subset, and the subset."""

    @abstractmethod
    def rest(self) -> Iterator[tuple[float, State]]:
        """Bounds and states that together cover all that has not been searched."""


class CountedDescent(Descent):
    """A descent that counts its steps, from which threshold trials predict its growth."""

    @property
    @abstractmethod
    def steps(self) -> int:
        """The steps that it has taken so far, in any fixed unit."""


class SearchTables(ABC):
    """Prepared tables. They do not change, and they can be sent to workers.

    Attributes:
        order: The variables, in the order in which a descent fixes them.
        brief: As in ``NodeSearch``, and so are ``serial_share`` and ``cold_start_factor``.
    """

    order: Indices
    brief = True
    serial_share = 1.0
    cold_start_factor = 1.0

    @abstractmethod
    def descend(self, state: State) -> Descent:
        """Begin a search of the subsets that agree with the state."""

    def _restored(self, ordered: np.ndarray) -> State:
        """Convert a state from the tables' order to the subproblem's own."""
        state = np.empty(len(ordered), np.int8)
        state[self.order] = ordered
        return state

    @property
    def nbytes(self) -> int:
        """The memory that the tables' arrays take."""
        return sum(getattr(part, "nbytes", 0) for part in vars(self).values())
