"""A problem as a Pyomo model for an integer solver, with linear cuts in place of its blocks.

A *block* is a criterion of the binary choices x, and a *cut* is a linear inequality between x and
the block's value that holds at every subset. z is the vector of the problem's variables, which
begins with x. The new model's variables are the *columns* v, which begin with z.

The model is a new one, so the user's own is not changed. It has the user's linear rows as they were
before any presolve, and the user's expressions for the nonlinear ones. *Our objective* is the one
that this package maximises. The model minimises its negative, since some solver interfaces
misreport the bound of a maximisation. A *row* is a constraint. A *state* marks each variable as
chosen (1), left out (0) or ``FREE``. A *slack* is a dummy variable that pads a subset to a fixed
size, if the model decides how many are chosen.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables, replace_expressions
from pyomo.util.vars_from_expressions import get_vars_from_components

from pyomo_mesp.bounds.linearization import Linearization, Row
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.modeling.external.solver import MODEL_NAME
from pyomo_mesp.modeling.linear_expressions import at_most, dot
from pyomo_mesp.modeling.reader import ReadModel
from pyomo_mesp.modeling.survey import survey
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError


class FormulationParams:
    """What an integer solver can be trusted with.

    Attributes:
        largest_big_m: The largest allowed ratio, within one row, of an integer variable's
            coefficient to the largest coefficient of a continuous variable.
    """

    largest_big_m = 1e10


class Formulation:
    """The integer solver's model, and the map between its variables and the instance's points.

    After z, each block adds a column for its value, unless z has one already. It also adds the
    auxiliary *loss* columns of its cuts from the chain rule of entropy (``bounds/chain_rule.py``).

    Args:
        source: The user's Pyomo model and its ``ReadModel``, or None for a problem that came as
            plain data.

    Attributes:
        blocks: The generator of each block's cuts.
        variables: The model's variable for each column.
        integer: Marks the columns that are integers.
    """

    def __init__(self, instance: Instance, source: tuple[Any, ReadModel] | None) -> None:
        if instance.spacing is not None:
            raise InvalidInputError(
                "This least distance has too many close pairs to write down for mip_solver."
            )
        self.instance = instance
        self.model = pyo.ConcreteModel(MODEL_NAME)
        self.blocks = [
            Linearization(measure.criterion, instance.s) for measure in instance.measures
        ]
        # For each block, the position in v of each column that its cuts use.
        self._places: list[Indices] = []
        self._add_variables()
        self._add_linear_rows()
        if source is not None:
            self._add_other_rows(*source)
        self.model.cuts = pyo.ConstraintList()
        self._cut_constraints: dict[tuple[bytes, bytes], Any] = {}
        for block, place in zip(self.blocks, self._places, strict=True):
            self.add(_renumbered(block.first_rows(), place))
        self._add_objective()

    def _add_variables(self) -> None:
        """Create the columns v, with their bounds and domains."""
        program = self.instance.program
        lower = program.lower.copy()
        upper = program.upper.copy()
        for k, block in enumerate(self.blocks):
            place = np.arange(len(block.lower))
            first_new = block.n + bool(program.measured)
            place[first_new:] += len(lower) - first_new
            lower = np.append(lower, block.lower[first_new:])
            upper = np.append(upper, block.upper[first_new:])
            if program.measured:
                place[block.n] = column = program.measured[k]
                lower[column] = max(lower[column], block.lower[block.n])
                upper[column] = min(upper[column], block.upper[block.n])
            self._places.append(place)
        self.integer = np.pad(program.integer, (0, len(lower) - program.size))
        self.model.v = pyo.Var(range(len(lower)))
        self.variables = list(self.model.v.values())
        for j, variable in enumerate(self.variables):
            if self.integer[j]:
                binary = lower[j] >= 0 and upper[j] <= 1
                variable.domain = pyo.Binary if binary else pyo.Integers
            variable.bounds = float(lower[j]), float(upper[j])

    def _add_linear_rows(self) -> None:
        """Add the cardinality constraint, rows that break symmetry, and the user's linear rows."""
        instance = self.instance
        model = self.model
        rows = instance.rows
        x = self.variables[: instance.n]
        model.cardinality = pyo.Constraint(expr=pyo.quicksum(x) == instance.s)
        # The columns for the repeats of one label are interchangeable, and so are the slacks that
        # pad a subset to a fixed size. Each may be 1 only if the previous one of its kind is.
        self._repeats_previous = np.ones(instance.n, bool)
        self._repeats_previous[instance.first_copies()] = False
        self._repeats_previous[len(instance.labels) : len(instance.labels) + 1] = False
        model.in_order = pyo.Constraint(
            self._repeats_previous.nonzero()[0].tolist(), rule=lambda _, j: x[j] <= x[j - 1]
        )
        model.linear = pyo.Constraint(pyo.Any)
        # Columns from this one on were added by the reader to restate SOS constraints. Their rows
        # are skipped, because the solver gets the SOS constraints themselves.
        named = instance.n + len(instance.extra_names)
        for i in range(len(rows.low)):
            entries = slice(rows.A.indptr[i], rows.A.indptr[i + 1])
            columns = rows.A.indices[entries]
            low = float(rows.low[i] - rows.constant[i])
            high = float(rows.high[i] - rows.constant[i])
            if len(columns) and columns.max() < named and np.isfinite([low, high]).any():
                _check_big_m(instance.row_name(i), rows.A.data[entries], self.integer[columns])
                body = dot(rows.A.data[entries], [self.variables[j] for j in columns])
                model.linear[i, instance.row_name(i)] = (
                    body == low if low == high else (low, body, high)
                )

    def _add_other_rows(self, original: Any, read: ReadModel) -> None:
        """Add the user's nonlinear and SOS constraints, restated on this model's variables."""
        instance = self.instance
        substitutes: dict[int, Any] = {}
        for variable, column in zip(read.x, self.variables, strict=False):
            substitutes[id(variable)] = (
                substitutes[id(variable)] + column if id(variable) in substitutes else column
            )
        units = dict(zip(instance.program.measured, instance.measures, strict=False))
        for j, variable in enumerate(read.extras, instance.n):
            column = self.variables[j]
            substitutes[id(variable)] = units[j].unit * column if j in units else column
        substitutes |= {
            key: substitutes[id(v)] for key, v in read.ties.aliases.items() if id(v) in substitutes
        }

        def translated(expression: Any) -> Any:
            # Any other variable is fixed, or has a coefficient of 0.
            others = {id(v): v.value or 0.0 for v in identify_variables(expression)}
            return replace_expressions(expression, others | substitutes)

        parts = survey(original)
        names = {row.name for row in instance.program.nonlinear}
        self.model.nonlinear = pyo.Constraint(pyo.Any)
        for row in parts.constraints if names else ():
            if row.name in names:
                low, body, high = row.to_bounded_expression(evaluate_bounds=True)
                body = translated(body)
                self.model.nonlinear[row.name] = body == low if low == high else (low, body, high)
        for k, ordered_set in enumerate(parts.ordered_sets):
            self._add_ordered_set(k, ordered_set, translated)

    def _add_ordered_set(self, k: int, constraint: Any, translated: Any) -> None:
        """Add the user's kth SOS constraint. ``translated`` restates an expression on v.

        Each member gets a new variable, since its translation may be a constant or a multiple of a
        column.
        """
        pairs = sorted(constraint.get_items(), key=lambda pair: pair[1])
        block = pyo.Block()
        self.model.add_component(f"ordered_set_{k}", block)
        block.member = pyo.Var(range(len(pairs)), bounds=lambda _, j: pairs[j][0].bounds)
        block.same = pyo.Constraint(
            range(len(pairs)), rule=lambda _, j: block.member[j] == translated(pairs[j][0])
        )
        block.rule = pyo.SOSConstraint(var=block.member, sos=constraint.level)

    def _add_objective(self) -> None:
        instance = self.instance
        program = instance.program
        self._gain = np.pad(program.gain, (0, len(self.variables) - program.size))
        if not program.measured:
            for place, share in zip(self._places, instance.shares, strict=True):
                self._gain[place[instance.n]] = share
        self._objective = dot(self._gain, self.variables) + program.offset + 0 * self.variables[0]
        self.model.objective = pyo.Objective(expr=-self._objective)

    @property
    def has_general_rows(self) -> bool:
        """Whether some row is neither linear nor quadratic."""
        rows = self.model.component("nonlinear") or {}
        return any(row.body.polynomial_degree() not in (0, 1, 2) for row in rows.values())

    def constrained_variables(self) -> list[Any]:
        """The variables in a row or in the objective, which are the only ones a solver gets."""
        kinds = pyo.Constraint, pyo.Objective
        return list(get_vars_from_components(self.model, kinds, active=True))

    def fix(self, state: State) -> None:
        """Fix each x whose entry in the state is 0 or 1, by setting its bounds."""
        for variable, value in zip(self.variables, state.tolist(), strict=False):
            if value in (0, 1):
                variable.bounds = value, value

    def require(self, value: float | None) -> None:
        """Require our objective to be at least this value. None removes the requirement."""
        self.model.del_component("cutoff")
        if value is not None and self._gain.any():
            self.model.cutoff = pyo.Constraint(expr=self._objective >= value)

    def add(self, rows: Iterable[Row]) -> list[Any]:
        """Add the rows that the model lacks, and return the Pyomo constraint of every given row."""
        constraints = []
        for row in rows:
            key = row.columns.tobytes(), np.append(row.coefficients, row.side).tobytes()
            if key not in self._cut_constraints:
                self._cut_constraints[key] = self.model.cuts.add(at_most(row, self.variables))
            constraints.append(self._cut_constraints[key])
        return constraints

    def rows_near(self, x: Array) -> list[Row]:
        """All the blocks' cuts at a fractional x."""
        pairs = zip(self.blocks, self._places, strict=True)
        return [row for block, place in pairs for row in _renumbered(block.rows_near(x), place)]

    def rows_at(self, chosen: Mask) -> list[Row]:
        """All the blocks' cuts that make their values exact at this subset."""
        pairs = zip(self.blocks, self._places, strict=True)
        return [row for block, place in pairs for row in _renumbered(block.rows_at(chosen), place)]

    def exclusion(self, chosen: Mask) -> Row:
        """The row that excludes this subset and no other."""
        return self.blocks[0].exclusion(chosen)

    def subset(self, v: Array) -> Mask:
        """The subset that a point chooses. Among interchangeable x, the chosen are moved first."""
        chosen = v[: self.instance.n] > 0.5
        groups = np.cumsum(~self._repeats_previous)
        return chosen[np.lexsort((~chosen, groups))]

    def objective_at(self, v: Array) -> float:
        """Our objective at v, taking the blocks' values from v even if they are too high."""
        gaining = self._gain != 0
        return float(self._gain[gaining] @ v[gaining]) + self.instance.program.offset

    def read(self) -> Array:
        """The point in the model's variables, with NaN where there is no value."""
        return np.array([variable.value for variable in self.variables], float)

    def start_from(self, z: Array) -> None:
        """Put a feasible point into the model's variables."""
        chosen = self.subset(z)
        v = np.pad(z, (0, len(self.variables) - len(z)))
        for block, place in zip(self.blocks, self._places, strict=True):
            v[place] = block.point(chosen)
        for variable, value, integer in zip(self.variables, v.tolist(), self.integer, strict=True):
            variable.set_value(round(value) if integer else value, skip_validation=True)


def _check_big_m(name: str, coefficients: Array, integer: Mask) -> None:
    """Refuse a row whose big-M coefficient is too large for a solver's integrality tolerance.

    An integer that the solver regards as 0 could otherwise switch off the row.
    """
    sizes = np.abs(coefficients)
    if (
        sizes[integer].max(initial=0.0)
        > FormulationParams.largest_big_m * sizes[~integer].max(initial=0.0)
        > 0
    ):
        raise InvalidInputError(
            f"The constraint {name} has a big M of {sizes.max():.3g}, which is too large for a "
            "mip_solver's tolerances. Make it smaller, or use the built-in search. A disjunction's "
            "M follows from the bounds of its variables, which may be a block's value."
        )


def _renumbered(rows: Iterable[Row], place: Indices) -> list[Row]:
    """The rows with each column j replaced by ``place[j]``."""
    return [row._replace(columns=place[row.columns]) for row in rows]
