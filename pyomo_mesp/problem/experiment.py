"""What a criterion can say about the experiment that it designs, in the user's own terms."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

from pyomo_mesp.support.results import Precision


class Experiment(ABC):
    """A linear model and its candidate runs. A design lists a label once for each of its runs.

    Attributes:
        parameters: The names of the model's terms, or their numbers if they have no names.
    """

    parameters: list[Hashable]

    @abstractmethod
    def precision(self, selected: list[Hashable]) -> tuple[Precision, ...]:
        """How well the design determines each parameter. Empty if that cannot be said."""

    @abstractmethod
    def run_sheet(self, selected: list[Hashable], seed: int) -> Any:
        """A DataFrame with a row for each run and its factors, in a random order."""
