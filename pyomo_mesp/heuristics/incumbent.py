"""The incumbent, which is the best feasible solution so far. All the parts of a search share it."""

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_mesp.constraints.completion import Candidate, value_of


@dataclass
class Incumbent:
    """Holds the best feasible solution so far.

    Attributes:
        best: That solution, or None if none has been found.
        announce: Is called after each improvement.
    """

    best: Candidate | None = None
    announce: Callable[[], None] = lambda: None

    @property
    def value(self) -> float:
        """The best solution's objective value, or -inf if there is none."""
        return value_of(self.best)

    def take(self, candidate: Candidate | None) -> bool:
        """Keep the candidate if it is better than the best so far, and return whether it was."""
        if improves := value_of(candidate) > self.value:
            self.best = candidate
            self.announce()
        return improves
