"""One whole problem as plain data, whether it came from arrays or from a Pyomo model.

z is the vector of all the variables (columns): the n binary choices x, of which s are 1, and then
the other variables y. A *criterion* is a function of the chosen subset, such as its
log-determinant. A *block* is a part of the user's model that holds one criterion.

Each candidate in x has a *label*. A candidate that may be chosen several times has consecutive
copies with the same label. If the model decides the subset's size, x ends with *slacks*: unlabelled
binaries that bring the sum of x up to s. A *plain* instance has one criterion and no y. A *row* is
a constraint. A ``Program`` holds a model's constraints, its variables' bounds and its linear
objective terms.
"""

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
from pyomo_mesp.problem.capabilities import Additive, Reporting, Screening
from pyomo_mesp.problem.criterion import Criterion, State
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.results import Total

_UNITS_WARNING = (
    "The model chose the size, so the entropy depends on the units of the covariance: multiplying "
    "it by c adds log c for each variable chosen."
)
_PLAIN_NAMES = Names()


class InstanceParams:
    """The tuning of relative gaps.

    Attributes:
        least_size: When a gap is taken relative to a criterion's value, a value smaller than this,
            in the criterion's own unit, is replaced by this.
    """

    least_size = 1e-3


def runs(x: np.ndarray) -> Indices:
    """The indices of the chosen variables, with index i repeated ``x[i]`` times."""
    return np.repeat(np.arange(len(x)), x.astype(np.intp))


class Measure(NamedTuple):
    """One block.

    The user's variable called ``name`` equals ``unit`` times the criterion's value.
    """

    name: str
    criterion: Criterion
    unit: float


@dataclass(frozen=True, eq=False)
class Instance:
    """Maximise a criterion plus the program's linear terms, subject to the program's constraints.

    Attributes:
        criterion: The criterion that the bounds work on: the sum of the blocks' criteria, each
            times its share.
        program: The constraints and linear objective terms, in the user's units. A point is
            feasible if it meets both these constraints and ``spacing``.
        rows: The linear constraints as the user wrote them, for writing them out or recognising
            their structure.
        columns: The variables' bounds, integrality and objective coefficients as the user wrote
            them.
        measures: The blocks, each with its criterion defined on all of x.
        shares: The weight of each block in ``criterion``. If the blocks' values are columns of the
            program, any nonnegative weights give valid bounds, and ``bounds.pricing`` looks for
            good ones. Otherwise they are the blocks' weights in the objective.
        weight: The user's objective is this times the objective that is maximised here. It is
            negative if the user minimises.
        extra_names: The user's names for the first entries of y. Later entries were added by this
            package.
        row_names: The name of each of ``rows``, or "" for a row that this package added. If this is
            None, the rows are called "row 0", "row 1" and so on.
        spacing: A minimum distance between chosen sites, if it has too many pairs to be written as
            rows.
        names: The user's names for the model's other parts.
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
        unit = Reporting.of(criterion).unit
        measure = Measure("", criterion, unit)
        return cls(criterion, program, rows, columns, (measure,), weight=unit)

    def spaced(self, spacing: Spacing, listed: bool) -> Instance:
        """A copy of this plain instance with a minimum distance between the chosen sites.

        If ``listed``, the rule is written as a linear row for each pair of sites that are too
        close.
        """
        if not listed:
            return replace(self, spacing=spacing)
        pairs = spacing.rows(np.arange(self.n), self.n)
        A = sparse.vstack((self.rows.A, pairs), "csr")
        b = np.ones(pairs.shape[0])
        return Instance.plain(self.criterion, self.s, A, np.append(self.rows.high, b))

    def with_row_names(self, names: list[str]) -> Instance:
        """A copy with these names for its first rows. Later rows are named as the distance rule."""
        return replace(self, row_names=(*names, *[SPACING] * (len(self.rows.low) - len(names))))

    @property
    def labels(self) -> list[Hashable]:
        return self.criterion.labels

    @property
    def evaluated_criteria(self) -> list[Criterion]:
        """The criteria to evaluate for a subset.

        These are the blocks' own criteria if their values are columns, and otherwise just
        ``criterion``.
        """
        return (
            [measure.criterion for measure in self.measures]
            if self.program.measured
            else [self.criterion]
        )

    @property
    def n(self) -> int:
        return self.program.n

    @property
    def s(self) -> int:
        return self.program.s

    @property
    def least(self) -> int:
        """The fewest labelled candidates that a subset may have, which is s minus the slacks."""
        return self.s - (self.n - len(self.labels))

    @property
    def sense(self) -> str:
        return "maximize" if self.weight > 0 else "minimize"

    def row_name(self, i: int) -> str:
        """The name of the user's constraint that row i of ``rows`` comes from."""
        return (self.row_names[i] or self.names.rows[i]) if self.row_names else f"row {i}"

    def column_name(self, j: int) -> str:
        """The name of the variable in column j, or of the constraint for which it was added."""
        if j < len(self.labels):
            return self.names.x.get(j) or f"x[{self.labels[j]}]"
        if j < self.n:
            return self.names.size[0]
        if j < self.n + len(self.extra_names):
            return self.extra_names[j - self.n]
        return self.row_name(int(self.rows.A[:, [j]].nonzero()[0][0]))

    def totals(self, z: Array) -> tuple[Total, ...]:
        """The value and limits of each of the user's constraints at z, the linear ones first.

        Bounds, SOS constraints, the sum of x and ``spacing`` are not included.
        """
        rows = self.rows
        names = self.row_names or [f"row {i}" for i in range(len(rows.low))]
        numbers = (part.tolist() for part in (rows.A @ z + rows.constant, rows.low, rows.high))
        totals = [Total.of(*row) for row in zip(names, *numbers, strict=True) if row[0]]
        totals += [Total.of(r.name, r.value(z), r.low, r.high) for r in self.program.nonlinear]
        return tuple(totals)

    def resized(self, s: int) -> Instance:
        """A copy that chooses s variables. The model must have one block and a fixed size."""
        if self.measures[1:]:
            raise InvalidInputError("The model has several blocks, so there is no one s to vary.")
        if self.least < self.s:
            raise InvalidInputError("The model decides its own size, so there is no s to vary.")
        return replace(self, program=replace(self.program, s=s))

    def unwrapped(self) -> Instance:
        """The same problem, with a criterion that is one term plus a constant split into those.

        The term can then be searched by the methods that need its structure. The instance is
        returned unchanged unless it has one block, whose value is not a column, and the term has
        weight 1 and covers all of x.
        """
        additive = Additive.of(self.criterion)
        term, *others = additive.terms
        is_whole = term.weight == 1 and len(term.variables) == self.n
        if others or self.measures[1:] or self.program.measured or not is_whole:
            return self
        if term.criterion is self.criterion:
            return self
        return replace(
            self,
            criterion=term.criterion,
            measures=(self.measures[0]._replace(criterion=term.criterion),),
            program=replace(self.program, offset=self.program.offset + additive.constant),
        )

    def on_copies(self, runs: int | None = None) -> Instance:
        """The instance with a binary for each repeat, which only ``CountInstance`` must build.

        There each x counts a candidate's repeats, and ``runs`` lets it omit repeats that no design
        of so many runs could use. Any other instance returns itself.
        """
        return self

    def values(self, subset: Indices) -> list[float]:
        """The value of each block's criterion."""
        return [measure.criterion.value(subset) for measure in self.measures]

    def total(self, subset: Indices) -> float:
        """The sum of the blocks' values for the subset, each in the user's sign and units."""
        return sum(
            Reporting.of(measure.criterion).unit * measure.criterion.value(subset)
            for measure in self.measures
        )

    @property
    def quantity(self) -> str:
        """The name of the quantity that the blocks measure, or "total" if their names differ."""
        first, *others = {Reporting.of(measure.criterion).quantity for measure in self.measures}
        return "total" if others else first

    @property
    def in_data_units(self) -> bool:
        """Whether any block's value is in the units of the data, which a log-determinant is not."""
        return any(Reporting.of(measure.criterion).in_data_units for measure in self.measures)

    def gap_scales(self) -> tuple[float, float]:
        """The least and greatest denominators for a relative gap.

        A relative gap is the absolute gap divided by the objective's size, clipped to this range.
        """
        program = self.program
        if self._sole_criterion_weight() and not program.offset:
            return InstanceParams.least_size, np.inf
        if not program.measured or program.gain[list(program.measured)].any():
            return 1.0, 1.0
        # The objective may be a cost, or a variable that stands for a block's value.
        sizes = [1.0, *(abs(measure.unit) for measure in self.measures)]
        return min(sizes), max(sizes)

    def objective(self, z: Array) -> float:
        """The maximised objective at z.

        Entries of z with no objective coefficient may be infinite.
        """
        program = self.program
        has_gain = self.program.gain != 0
        linear = program.offset + float(program.gain[has_gain] @ z[has_gain])
        return linear if program.measured else linear + self.criterion.value(runs(z[: self.n]))

    def is_singular(self, state: State) -> bool:
        """Whether a quick test shows that every subset with these fixed choices is singular."""
        return any(
            Screening.of(criterion).is_singular(state) for criterion in self.evaluated_criteria
        )

    @property
    def assumptions(self) -> str:
        """The text of the assumptions that the criteria make, with each stated once."""
        terms = (term for measure in self.measures for term in Additive.of(measure.criterion).terms)
        texts = [Reporting.of(term.criterion).assumption for term in terms]
        covariances = (Reporting.of(measure.criterion).sites() for measure in self.measures)
        texts += [covariance.caveat for covariance in covariances if covariance is not None]
        return " ".join(filter(None, dict.fromkeys(texts)))

    @property
    def caution(self) -> str:
        """The criteria's assumptions, and a warning if the data's units could alter the optimum."""
        sized = len(self.measures) == 1 and self.least == self.s
        depends_on_units = not sized and any(
            Reporting.of(measure.criterion).gain_per_log_scale for measure in self.measures
        )
        warning = _UNITS_WARNING if depends_on_units else ""
        return f"{self.assumptions} {warning}".strip()

    def _sole_criterion_weight(self) -> float:
        """The criterion's weight if the objective is one criterion plus a constant, or else 0."""
        gain = self.program.gain
        weight = gain[list(self.program.measured)].sum() if self.program.measured else 1.0
        if self.measures[1:] or weight <= 0 or np.count_nonzero(gain) > len(self.program.measured):
            return 0.0
        return float(weight)

    def efficiency(self, gap: float, z: Array) -> float | None:
        """The efficiency of z relative to the optimum, given the absolute gap between them.

        The criterion defines the efficiency. The result is None unless the objective is one
        criterion alone.
        """
        if not (weight := self._sole_criterion_weight()):
            return None
        criterion = self.measures[0].criterion
        subset = runs(z[: self.n])
        return Reporting.of(criterion).efficiency(
            gap / weight, len(self.labelled(z)), criterion.value(subset)
        )

    def reduction(self, gap: float, z: Array) -> float | None:
        """Like ``efficiency``, but for the share of the best gain over choosing nothing."""
        if not (weight := self._sole_criterion_weight()):
            return None
        criterion = self.measures[0].criterion
        return Reporting.of(criterion).reduction(gap / weight, criterion.value(runs(z[: self.n])))

    def extras(self, z: Array) -> dict[str, float]:
        """The values of the user's y at z, by name and in the user's units.

        The blocks' values are included if there are several blocks, or if those values are columns.
        """
        variables = dict(zip(self.extra_names, z[self.n :].tolist(), strict=False))
        named = self.measures if self.measures[1:] or self.program.measured else ()
        return variables | {
            block.name: block.unit * block.criterion.value(runs(z[: self.n])) for block in named
        }

    def first_copies(self) -> Indices:
        """The index in x of the first copy of each label."""
        labels = self.labels
        return np.array([i for i in range(len(labels)) if not i or labels[i] != labels[i - 1]])

    def padded(self, chosen: np.ndarray) -> np.ndarray:
        """Round the candidates' x, and extend it with enough slacks set to make up s."""
        candidates = chosen[: len(self.labels)] > 0.5
        return np.append(
            candidates, np.arange(self.n - len(candidates)) < self.s - candidates.sum()
        )

    def labelled(self, chosen: np.ndarray) -> list[Hashable]:
        """The labels of the chosen candidates. Slacks have no label and are left out."""
        return [self.labels[i] for i in runs(chosen[: len(self.labels)]).tolist()]
