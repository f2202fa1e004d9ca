"""A problem as a Pyomo model for an integer solver, with linear cuts in place of its blocks.

The model is a new one, so the user's own is not disturbed. It has their linear rows before any
presolve, and their own expressions for the nonlinear ones. It minimises minus our objective, since
some interfaces misreport the bound of a maximisation.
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
from pyomo_mesp.modeling.reader import ReadModel
from pyomo_mesp.modeling.survey import survey
from pyomo_mesp.modeling.writer import at_most, dot
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError

# The largest ratio of an integer's coefficient to those of the continuous variables in its row.
_LARGEST_M = 1e10


class Formulation:
    """The integer solver's model, and the map between its variables and the instance's points.

    Its columns v begin with the instance's z. Each block then adds its value, unless z has that
    already, and the losses that the chain rule's cuts need.

    Args:
        source: The user's model and its reading, unless the problem came as plain data.

    Attributes:
        variables: The model's variable for each column.
    """

    def __init__(self, instance: Instance, source: tuple[Any, ReadModel] | None) -> None:
        if instance.spacing is not None:
            raise InvalidInputError(
                "This least distance has too many close pairs to write down for mip_solver."
            )
        self.instance = instance
        self.model = pyo.ConcreteModel(MODEL_NAME)
        self.blocks = [Linearization(k.criterion, instance.s) for k in instance.measures]
        self._places: list[Indices] = []
        self._add_variables()
        self._add_linear_rows()
        if source is not None:
            self._add_other_rows(*source)
        self.model.cuts = pyo.ConstraintList()
        self._known: dict[tuple[bytes, bytes], Any] = {}
        for block, place in zip(self.blocks, self._places, strict=True):
            self.add(_moved(block.first_rows(), place))
        self._add_objective()

    def _add_variables(self) -> None:
        program = self.instance.program
        lower = program.lower.copy()
        upper = program.upper.copy()
        for k, block in enumerate(self.blocks):
            place = np.arange(len(block.lower))
            new = block.n + bool(program.measured)
            place[new:] += len(lower) - new
            lower = np.append(lower, block.lower[new:])
            upper = np.append(upper, block.upper[new:])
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
        instance = self.instance
        model = self.model
        rows = instance.rows
        x = self.variables[: instance.n]
        model.cardinality = pyo.Constraint(expr=pyo.quicksum(x) == instance.s)
        # Repeats of a run are interchangeable, and so are slacks. The first ones are taken first.
        self._same = np.ones(instance.n, bool)
        self._same[instance.first_copies()] = False
        self._same[len(instance.labels) : len(instance.labels) + 1] = False
        model.in_order = pyo.Constraint(
            self._same.nonzero()[0].tolist(), rule=lambda _, j: x[j] <= x[j - 1]
        )
        model.linear = pyo.Constraint(pyo.Any)
        # The reader adds columns and rows for an SOS constraint, which the solver gets as it is.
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
        """The nonlinear and SOS constraints, on this model's variables."""
        instance = self.instance
        ours: dict[int, Any] = {}
        for variable, own in zip(read.x, self.variables, strict=False):
            ours[id(variable)] = ours[id(variable)] + own if id(variable) in ours else own
        units = dict(zip(instance.program.measured, instance.measures, strict=False))
        for j, variable in enumerate(read.extras, instance.n):
            own = self.variables[j]
            ours[id(variable)] = units[j].unit * own if j in units else own
        ours |= {key: ours[id(own)] for key, own in read.ties.aliases.items() if id(own) in ours}

        def translated(expression: Any) -> Any:
            # Any other variable is fixed, or has a coefficient of 0.
            others = {id(v): v.value or 0.0 for v in identify_variables(expression)}
            return replace_expressions(expression, others | ours)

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
        """Each member is a new variable, since ours may be a constant or a multiple of one."""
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
        self._worth = dot(self._gain, self.variables) + program.offset + 0 * self.variables[0]
        self.model.objective = pyo.Objective(expr=-self._worth)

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
        """Hold the x that the state has fixed, by their bounds."""
        for variable, value in zip(self.variables, state.tolist(), strict=False):
            if value in (0, 1):
                variable.bounds = value, value

    def require(self, value: float | None) -> None:
        """Admit only points that are worth this much, or all points."""
        self.model.del_component("cutoff")
        if value is not None and self._gain.any():
            self.model.cutoff = pyo.Constraint(expr=self._worth >= value)

    def add(self, rows: Iterable[Row]) -> list[Any]:
        """The constraint for each of these rows. Those that the model lacks are added to it."""
        constraints = []
        for row in rows:
            key = row.columns.tobytes(), np.append(row.coefficients, row.side).tobytes()
            if key not in self._known:
                self._known[key] = self.model.cuts.add(at_most(row, self.variables))
            constraints.append(self._known[key])
        return constraints

    def rows_near(self, x: Array) -> list[Row]:
        pairs = zip(self.blocks, self._places, strict=True)
        return [row for block, place in pairs for row in _moved(block.rows_near(x), place)]

    def rows_at(self, chosen: Mask) -> list[Row]:
        pairs = zip(self.blocks, self._places, strict=True)
        return [row for block, place in pairs for row in _moved(block.rows_at(chosen), place)]

    def exclusion(self, chosen: Mask) -> Row:
        return self.blocks[0].exclusion(chosen)

    def subset(self, v: Array) -> Mask:
        """The x of a point, rounded, and with interchangeable variables in the model's order."""
        chosen = v[: self.instance.n] > 0.5
        groups = np.cumsum(~self._same)
        return chosen[np.lexsort((~chosen, groups))]

    def worth(self, v: Array) -> float:
        """Our objective at a point, with the values that it claims for the blocks."""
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
    """Refuse a row that an integer could switch off while within a solver's tolerance of 0."""
    sizes = np.abs(coefficients)
    if sizes[integer].max(initial=0.0) > _LARGEST_M * sizes[~integer].max(initial=0.0) > 0:
        raise InvalidInputError(
            f"The constraint {name} has a big M of {sizes.max():.3g}, which is too large for a "
            "mip_solver's tolerances. Make it smaller, or use the built-in search. A disjunction's "
            "M follows from the bounds of its variables, which may be a block's value."
        )


def _moved(rows: Iterable[Row], place: Indices) -> list[Row]:
    return [row._replace(columns=place[row.columns]) for row in rows]
