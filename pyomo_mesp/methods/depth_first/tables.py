"""What a finisher is: a compiled search that can take any node, once its tables are prepared.

A criterion may bring finishers of its own, so this protocol lies below both it and the search.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.problem.criterion import Criterion, State
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.jit import loader as compiled
from pyomo_mesp.support.results import Array, Indices
from pyomo_mesp.support.runtime import Limits, load

# How a kernel's run ends.
DONE = 0
PAUSED = 1
LEAF = 2
# Below every value, but above the mark for what is absent.
LOWEST = -1e20
# A handicap is this power of a ratio of gaps. The race limits its effect.
_DEFERENCE = 4.0


def affords_linx(criterion: Criterion, free: int) -> bool:
    """False for a design with so many candidates free that no n by n matrix should be formed."""
    return criterion.gram() is None or "linx" in criterion.competitors(free)


class Descent(ABC):
    """A depth-first search under way. Its states are in the problem's order."""

    @abstractmethod
    def run(self, target: float) -> int:
        """Go on for a short while, or until a subset may beat the target."""

    @abstractmethod
    def leaf(self) -> tuple[float, State]:
        """That subset, and an over-estimate of its value."""

    @abstractmethod
    def rest(self) -> Iterator[tuple[float, State]]:
        """Bounds and states that cover all that has not been searched."""


class ExactSearch(ABC):
    """Prepared tables. They never change, and can be sent to workers.

    Attributes:
        brief: Whether a descent's every run takes only a few milliseconds.
        serial: About the share of one descent that threads cannot divide.
        abroad: How many times the work a node takes on a worker that did not search its parent.
    """

    order: Indices
    brief = True
    serial = 1.0
    abroad = 1.0

    @abstractmethod
    def descend(self, state: State) -> Descent:
        """A search of the subsets that agree with the state."""

    def _restored(self, ordered: np.ndarray) -> State:
        state = np.empty(len(ordered), np.int8)
        state[self.order] = ordered
        return state

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker must get the kernels in the usual way, before it imports the class."""
        kind = type(self)
        return _revive, (f"{kind.__module__.partition('.')[2]}:{kind.__name__}",), vars(self)

    @property
    def nbytes(self) -> int:
        return sum(getattr(part, "nbytes", 0) for part in vars(self).values())


def _revive(name: str) -> ExactSearch:
    compiled.load()
    return object.__new__(load(name))


class Context(NamedTuple):
    """What a finisher may ask of the search around it, in the terms of its own problem.

    Attributes:
        target: The value to beat just now.
        linx: Gives that bound's certificate, under double scaling.
        offer: Takes a whole subset. False if it could not be settled.
        search_near: Looks for good subsets near a fractional x: once, or for so much work. Returns
            the work that this took.
        workers: How many would share a search just now.
        order: The order that an earlier run searched in, if any.
        twins: A number for each variable, shared by those that are interchangeable in the model.
        bound: The best that any search has proven.
    """

    problem: Residual
    limits: Limits
    target: Callable[[], float]
    linx: Callable[[], Certificate]
    offer: Callable[[State], bool]
    search_near: Callable[[Array, float], float]
    workers: Callable[[], int]
    order: Indices | None
    twins: Indices | None = None
    bound: Callable[[], float] = lambda: np.inf


class Finisher(ABC):
    """Prepares an ``ExactSearch`` a step at a time, and says how it is getting on.

    Attributes:
        bound: On the subsets that beat the target.
        remaining: About how much work a proof still needs. None before there is any evidence.
        search: What to finish nodes with, until it has had this ``allowance`` of work.
        handicap: Divides its share of the time, while it is far behind the tree.
    """

    name: str
    # Whether it is quick enough to try before there is any bound or incumbent.
    opens = False
    # About the share of its preparing that threads cannot divide.
    serial = 1.0
    handicap = 1.0

    def __init__(self, context: Context) -> None:
        self.context = context
        self.bound = np.inf
        self.allowance = 0.0
        self.remaining: float | None = None
        self.search: ExactSearch | None = None

    @staticmethod
    def suits(criterion: Criterion, free: int, most: int) -> bool:
        """Whether to try it with so many variables free. ``most`` limits any n by n matrix."""
        return free <= most and affords_linx(criterion, free)

    def _defer(self, bound: float, most: float) -> None:
        """Yield to a tree whose root has a smaller gap than this bound has.

        Raises ``DomainError`` at over ``most`` times that gap, unless it has a search under way.
        """
        if not -np.inf < (target := self.context.target()) < bound:
            return
        ratio = (bound - target) / max(self.context.linx().bound - target, 1e-12)
        if ratio > most and self.search is None:
            raise DomainError("this search is far behind the relaxation")
        self.handicap = max(ratio, 1.0) ** _DEFERENCE

    @abstractmethod
    def prepare(self) -> None:
        """One more step."""
