"""The best feasible point so far, which is all that the parts of a search share."""

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_mesp.constraints.completion import Candidate, value_of


@dataclass
class Incumbent:
    """``announce`` is called after each improvement."""

    best: Candidate | None = None
    announce: Callable[[], None] = lambda: None

    @property
    def value(self) -> float:
        return value_of(self.best)

    def take(self, candidate: Candidate | None) -> bool:
        """True if the candidate is the new best."""
        if improves := value_of(candidate) > self.value:
            self.best = candidate
            self.announce()
        return improves
