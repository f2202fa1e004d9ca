"""One whole problem as plain data, whether it came from arrays or from a Pyomo model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.names import SPACING, Names
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.constraints.rows import Columns, Rows, build_program
from pyomo_mesp.constraints.spacing import Spacing
from pyomo_mesp.problem.capabilities import (
    Additive,
    Reporting,
    Screening,
)
from pyomo_mesp.problem.criterion import Criterion, State
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.results import Total

_UNITS = (
    "The model chose the size, so the entropy depends on the units of the covariance: multiplying "
    "it by c adds log c for each variable chosen."
)
# A value that is below this, in its criterion's own unit, is as good as zero.
_LEAST_SIZE = 1e-3
_PLAIN_NAMES = Names()


def runs(x: np.ndarray) -> Indices:
    """The variables of a subset, each as often as x says."""
    return np.repeat(np.arange(len(x)), x.astype(np.intp))


class Measure(NamedTuple):
    """One block. The user's variable of this name is ``unit`` times its criterion."""

    name: str
    criterion: Criterion
    unit: float


@dataclass(frozen=True, eq=False)
class Instance:
    """Maximise a criterion and the program's linear terms, over the program's constraints.

    Attributes:
        criterion: What the bounds work on: the total of the blocks, each times its share.
        program: The constraints, in the user's units. With ``spacing``, it says what is feasible.
        rows: Its linear rows as they were written, to write them back or to recognise them.
        columns: Its variables likewise.
        measures: Each block's own criterion, on all of x.
        shares: The blocks' weights in the objective. If the blocks have columns, any weights that
            are not negative will do, and ``bounding.pricing`` looks for good ones.
        weight: The user's objective is this times ours. Negative when they minimise.
        extra_names: The names of the first entries of y. Any after them are ours.
        row_names: The name of each of ``rows``, empty for one that is ours. None numbers them.
        spacing: A least distance between the chosen, if it has too many pairs for the program.
        names: What the user calls the model's other parts.
    """

    criterion: Criterion
    program: Program
    rows: Rows
    columns: Columns
    measures: tuple[Measure, ...]
    shares: tuple[float, ...] = (1.0,)
    weight: float = 1.0
    extra_names: tuple[str, ...] = ()
    row_names: tuple[str, ...] | None = None
    spacing: Spacing | None = None
    names: Names = _PLAIN_NAMES

    @classmethod
    def plain(cls, criterion: Criterion, s: int, A: Any = None, b: Any = ()) -> Instance:
        """The problem with one criterion, no other variables, and the rows ``A x <= b``."""
        n = criterion.n
        columns = Columns.binary(criterion.n)
        rows = Rows.plain((0, n) if A is None else A, np.full(len(b), -np.inf), b)
        program = build_program(n, s, rows, columns)
        measure = Measure("", criterion, Reporting.of(criterion).unit)
        return cls(
            criterion, program, rows, columns, (measure,), weight=Reporting.of(criterion).unit
        )

    def spaced(self, spacing: Spacing, listed: bool) -> Instance:
        """A plain instance with this rule too. If ``listed``, it is a row for each pair."""
        if not listed:
            return replace(self, spacing=spacing)
        pairs = spacing.rows(np.arange(self.n), self.n)
        A = sparse.vstack((self.rows.A, pairs), "csr")
        b = np.ones(pairs.shape[0])
        return Instance.plain(self.criterion, self.s, A, np.append(self.rows.high, b))

    def with_row_names(self, names: list[str]) -> Instance:
        """A plain instance with names for its rows. Any further rows are the spacing's pairs."""
        return replace(self, row_names=(*names, *[SPACING] * (len(self.rows.low) - len(names))))

    @property
    def labels(self) -> list[Hashable]:
        return self.criterion.labels

    @property
    def judged(self) -> list[Criterion]:
        """The criteria whose values decide a subset's: one for each column, or else their total."""
        return [k.criterion for k in self.measures] if self.program.measured else [self.criterion]

    @property
    def n(self) -> int:
        return self.program.n

    @property
    def s(self) -> int:
        return self.program.s

    @property
    def least(self) -> int:
        """The fewest labels that a subset may have, as slacks can make up the rest of s."""
        return self.s - (self.n - len(self.labels))

    @property
    def sense(self) -> str:
        return "maximize" if self.weight > 0 else "minimize"

    def row_name(self, i: int) -> str:
        """The constraint that the ith of ``rows`` is, or belongs to."""
        return (self.row_names[i] or self.names.rows[i]) if self.row_names else f"row {i}"

    def column_name(self, j: int) -> str:
        """The variable that column j is, or the constraint for which the column was added."""
        if j < len(self.labels):
            return self.names.x.get(j) or f"x[{self.labels[j]}]"
        if j < self.n:
            return self.names.size[0]
        if j < self.n + len(self.extra_names):
            return self.extra_names[j - self.n]
        return self.row_name(int(self.rows.A[:, [j]].nonzero()[0][0]))

    def totals(self, z: Array) -> tuple[Total, ...]:
        """The user's constraints at a point, the linear ones first."""
        rows = self.rows
        names = self.row_names or [f"row {i}" for i in range(len(rows.low))]
        numbers = (part.tolist() for part in (rows.A @ z + rows.constant, rows.low, rows.high))
        found = [Total.of(*row) for row in zip(names, *numbers, strict=True) if row[0]]
        found += [Total.of(r.name, r.value(z), r.low, r.high) for r in self.program.nonlinear]
        return tuple(found)

    def resized(self, s: int) -> Instance:
        if self.measures[1:]:
            raise InvalidInputError("The model has several blocks, so there is no one s to vary.")
        if self.least < self.s:
            raise InvalidInputError("The model decides its own size, so there is no s to vary.")
        return replace(self, program=replace(self.program, s=s))

    def values(self, subset: Indices) -> list[float]:
        """The value of each block's criterion."""
        return [measure.criterion.value(subset) for measure in self.measures]

    def total(self, subset: Indices) -> float:
        """The sum of the blocks' values, each in its user's sign and units."""
        return sum(
            Reporting.of(k.criterion).unit * k.criterion.value(subset) for k in self.measures
        )

    @property
    def quantity(self) -> str:
        """What the blocks' values are called, if they agree."""
        first, *others = {Reporting.of(k.criterion).quantity for k in self.measures}
        return "total" if others else first

    @property
    def in_data_units(self) -> bool:
        """Whether a block's value is in the units of the data, unlike a log-determinant."""
        return any(Reporting.of(k.criterion).in_data_units for k in self.measures)

    def gap_scales(self) -> tuple[float, float]:
        """The range to which the objective's size is clipped, when a gap is a share of it."""
        program = self.program
        if self._lone_weight() and not program.offset:
            return _LEAST_SIZE, np.inf
        if not program.measured or program.gain[list(program.measured)].any():
            return 1.0, 1.0
        # The objective may be a cost, or a variable that stands for a block's value.
        sizes = [1.0, *(abs(k.unit) for k in self.measures)]
        return min(sizes), max(sizes)

    def objective(self, z: Array) -> float:
        """What is maximised, at a point. A column with no gain may be infinite."""
        program = self.program
        gaining = self.program.gain != 0
        linear = program.offset + float(program.gain[gaining] @ z[gaining])
        return linear if program.measured else linear + self.criterion.value(runs(z[: self.n]))

    def is_singular(self, state: State) -> bool:
        """Whether it is plain that no subset which agrees with the state has a value."""
        return any(Screening.of(criterion).is_singular(state) for criterion in self.judged)

    @property
    def assumptions(self) -> str:
        """Those of its criteria, each once."""
        terms = (term for measure in self.measures for term in Additive.of(measure.criterion).terms)
        return " ".join(
            filter(None, dict.fromkeys(Reporting.of(term.criterion).assumption for term in terms))
        )

    @property
    def caution(self) -> str:
        """Those, and a warning if the units of the data could change which subset is best."""
        sized = len(self.measures) == 1 and self.least == self.s
        units = _UNITS * (
            not sized and any(Reporting.of(k.criterion).gain_per_log_scale for k in self.measures)
        )
        return f"{self.assumptions} {units}".strip()

    def _lone_weight(self) -> float:
        """The weight of the criterion, if the objective is one criterion alone. Else 0."""
        gain = self.program.gain
        weight = gain[list(self.program.measured)].sum() if self.program.measured else 1.0
        if self.measures[1:] or weight <= 0 or np.count_nonzero(gain) > len(self.program.measured):
            return 0.0
        return float(weight)

    def efficiency(self, gap: float, z: Array) -> float | None:
        """A gap at this point as a share of the best, if the objective is one criterion alone."""
        if not (weight := self._lone_weight()):
            return None
        criterion = self.measures[0].criterion
        subset = runs(z[: self.n])
        return Reporting.of(criterion).efficiency(
            gap / weight, len(self.labelled(z)), criterion.value(subset)
        )

    def extras(self, z: Array) -> dict[str, float]:
        """The other variables by name and in the user's units, several blocks' values too."""
        found = dict(zip(self.extra_names, z[self.n :].tolist(), strict=False))
        named = self.measures if self.measures[1:] or self.program.measured else ()
        return found | {k.name: k.unit * k.criterion.value(runs(z[: self.n])) for k in named}

    def first_copies(self) -> Indices:
        """Where each label's variables begin."""
        labels = self.labels
        return np.array([i for i in range(len(labels)) if not i or labels[i] != labels[i - 1]])

    def padded(self, chosen: Mask) -> Mask:
        """A subset of the labels as an x, with as many slacks set as its size leaves."""
        own = chosen[: len(self.labels)]
        return np.append(own, np.arange(self.n - len(own)) < self.s - own.sum())

    def labelled(self, chosen: np.ndarray) -> list[Hashable]:
        """The labels of the x that are set. Slacks have none."""
        return [self.labels[i] for i in runs(chosen[: len(self.labels)]).tolist()]
