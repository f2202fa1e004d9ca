"""One whole problem as plain data, whether it came from arrays or from a Pyomo model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.rows import Columns, Rows, build_program
from pyomo_mesp.criteria.sums import Criterion, EntropySum
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.results import Array, Indices, Mask, Total


class Measure(NamedTuple):
    """The user's variable of this name is ``unit`` times the criterion."""

    name: str
    criterion: EntropySum
    unit: float


@dataclass(frozen=True, eq=False)
class Instance:
    """Maximise ``ldet C[S,S]`` and the program's linear terms, over the program's constraints.

    Attributes:
        covariance: The matrix and its labels, or a sum of entropies in its place.
        program: The constraints, in the user's units. It alone says what is feasible.
        rows: Its linear rows as they were written, to write them back or to recognise them.
        columns: Its variables likewise.
        weight: The user's objective is this times ours. Negative when they minimise.
        extra_names: The names of the first entries of y. Any after them are ours.
        entropy_unit: The user's variable for the entropy is this times ``ldet C[S,S]``.
        row_names: The name of each of ``rows``, empty for one that is ours. None numbers them.
        measures: Each block's own criterion, if there are several.
        scale: The entropy's weight in the objective, if it has no column.
        prices: What ``bounding.pricing`` took from the gain of each measured column.
    """

    covariance: Criterion
    program: Program
    rows: Rows
    columns: Columns
    weight: float = 1.0
    extra_names: tuple[str, ...] = ()
    entropy_unit: float = 1.0
    row_names: tuple[str, ...] | None = None
    measures: tuple[Measure, ...] = ()
    scale: float = 1.0
    prices: Array | float = 0.0

    @classmethod
    def plain(cls, covariance: Criterion, s: int, A: Any = None, b: Any = ()) -> Instance:
        """The problem with no other variables, and the rows ``A x <= b``."""
        n, columns = covariance.n, Columns.binary(covariance.n)
        rows = Rows.plain((0, n) if A is None else A, np.full(len(b), -np.inf), b)
        return cls(covariance, build_program(n, s, rows, columns), rows, columns)

    @property
    def n(self) -> int:
        return self.program.n

    @property
    def s(self) -> int:
        return self.program.s

    @property
    def least(self) -> int:
        """The fewest labels that a subset may have, as slacks can make up the rest of s."""
        return self.s - (self.n - len(self.covariance.labels))

    @property
    def sense(self) -> str:
        return "maximize" if self.weight > 0 else "minimize"

    def totals(self, z: Array) -> tuple[Total, ...]:
        """The user's constraints at a point, the linear ones first."""
        rows = self.rows
        names = self.row_names or [f"row {i}" for i in range(len(rows.low))]
        numbers = (part.tolist() for part in (rows.A @ z + rows.constant, rows.low, rows.high))
        found = [Total.of(*row) for row in zip(names, *numbers, strict=True) if row[0]]
        found += [Total.of(r.name, r.value(z), r.low, r.high) for r in self.program.nonlinear]
        return tuple(found)

    def resized(self, s: int) -> Instance:
        if self.measures:
            raise InvalidInputError("The model has several blocks, so there is no one s to vary.")
        return replace(
            self, covariance=self.covariance.resized(s), program=replace(self.program, s=s)
        )

    def values(self, subset: Indices) -> list[float]:
        """The value of each block's criterion."""
        criteria: list[Criterion] = [measure.criterion for measure in self.measures]
        return [criterion.entropy(subset) for criterion in criteria or [self.covariance]]

    def extras(self, z: Array) -> dict[str, float]:
        """The other variables by name and in the user's units, several blocks' values too."""
        z, subset = z.copy(), z[: self.n].nonzero()[0]
        if (column := self.program.entropy_column) is not None:
            z[column] *= self.entropy_unit
        found = dict(zip(self.extra_names, z[self.n :].tolist(), strict=False))
        return found | {k.name: k.unit * k.criterion.entropy(subset) for k in self.measures}

    def padded(self, chosen: Mask) -> Mask:
        """A subset of the labels as an x, with as many slacks set as its size leaves."""
        own = chosen[: len(self.covariance.labels)]
        return np.append(own, np.arange(self.n - len(own)) < self.s - own.sum())

    def labelled(self, chosen: np.ndarray) -> list[Hashable]:
        """The labels of the x that are set. Slacks have none."""
        return [label for label, own in zip(self.covariance.labels, chosen, strict=False) if own]
