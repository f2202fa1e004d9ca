"""A design whose repeats are held as counts.

A *candidate* run may be chosen several times, up to its limit. With few repeats, each of them gets
a binary variable, which is called a *copy*. With many, the criterion holds only the limits, and the
search asks it for copies within narrow ranges of the counts.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mesp.criteria.design.criterion import DOptimality
from pyomo_mesp.criteria.design.inputs import DesignInputParams, most_copies
from pyomo_mesp.problem.capabilities import BoundAdvice, Counts, Reporting, Screening
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.experiment import Experiment
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.results import Cut


class CountedParams:
    """When repeats are held as counts.

    Attributes:
        least_repeats: There must be at least this many copies beyond one for each candidate.
    """

    least_repeats = 1000


def with_repeats(design: DOptimality, copies: Indices) -> Criterion:
    """The design in which candidate i may be chosen up to ``copies[i]`` times."""
    if (repeats := copies.sum() - design.n) >= CountedParams.least_repeats:
        return CountedDesign(design, copies)
    return design.around(0 * copies, copies, 0) if repeats else design


class CountedDesign(Counts, Screening, BoundAdvice, Reporting):
    """A design with a limit on each candidate's count.

    As a criterion on binary variables it stands for the design on all the copies, which it builds
    only when asked.
    """

    repeatable = True
    default_bound = rough_bound = "natural"

    def __init__(self, design: DOptimality, copies: Indices) -> None:
        self.design = design
        self.copies = copies
        self.n = int(copies.sum())
        self.unit = design.unit
        self.quantity = design.quantity
        self.most_copies = most_copies(design.rows[0].size)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_on_copies", "labels")}

    @property
    def once(self) -> Criterion:
        return self.design

    def around(self, base: Indices, widths: Indices, slacks: int, runs: float = 1.0) -> Criterion:
        if (total := int(widths.sum())) > self.most_copies:
            raise InvalidInputError(
                f"The candidates allow {total:,} runs with their repeats. This needs a variable "
                f"for each, which is above the limit of {self.most_copies:,}. Lower repeats, or "
                "thin out the candidates."
            )
        return self.design.around(base, widths, slacks, runs)

    def largest_size(self, least: int, most: int) -> int:
        if most > DesignInputParams.most_runs:
            raise InvalidInputError(
                f"s allows {most:,} runs, above the limit of {DesignInputParams.most_runs:,}. Give "
                "a lower s, or a range (least, most)."
            )
        return self.design.largest_size(least, most)

    @property
    def in_data_units(self) -> bool:
        return self.design.in_data_units

    def experiment(self) -> Experiment:
        return self.design.experiment()

    @cached_property
    def _on_copies(self) -> Criterion:
        return self.around(0 * self.copies, self.copies, 0)

    @cached_property
    def labels(self) -> list[Hashable]:  # type: ignore[override]
        return self._on_copies.labels

    def value(self, subset: Indices) -> float:
        return self._on_copies.value(subset)

    def ceiling(self) -> Cut:
        return self._on_copies.ceiling()

    def floor(self) -> Cut:
        return self._on_copies.floor()

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return self._on_copies.relaxation(recipe, size)

    def fingerprint(self) -> list[np.ndarray]:
        return self._on_copies.fingerprint()
