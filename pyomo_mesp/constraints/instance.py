"""One whole problem as plain data, whether it came from arrays or from a Pyomo model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.rows import Columns, Rows, build_program
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.results import Array, Total


@dataclass(frozen=True, eq=False)
class Instance:
    """Maximise ``ldet C[S,S]`` and the program's linear terms, over the program's constraints.

    Attributes:
        covariance: The matrix and its labels.
        program: The constraints, in the user's units. It alone says what is feasible.
        rows: Its linear rows as they were written, to write them back or to recognise them.
        columns: Its variables likewise.
        weight: The user's objective is this times ours. Negative when they minimise.
        extra_names: The names of the first entries of y. Any after them are ours.
        entropy_unit: The user's variable for the entropy is this times ``ldet C[S,S]``.
        row_names: The name of each of ``rows``, empty for one that is ours. None numbers them.
    """

    covariance: Covariance
    program: Program
    rows: Rows
    columns: Columns
    weight: float = 1.0
    extra_names: tuple[str, ...] = ()
    entropy_unit: float = 1.0
    row_names: tuple[str, ...] | None = None

    @classmethod
    def plain(cls, covariance: Covariance, s: int, A: Any = None, b: Any = ()) -> Instance:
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
        return replace(self, program=replace(self.program, s=s))
