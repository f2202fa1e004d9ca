"""Reading a Pyomo model as plain data, and loading a solution back into it."""

import math
from array import array
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.repn.beta.matrix import MatrixConstraint as CompiledConstraint
from scipy import sparse

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.nonlinear.algebra import Form
from pyomo_mesp.constraints.nonlinear.row import NonlinearRow
from pyomo_mesp.constraints.nonlinear.tape import Sum
from pyomo_mesp.constraints.rows import Columns, Rows, build_program
from pyomo_mesp.errors import InvalidInputError, Overdue
from pyomo_mesp.modeling import ordered_sets
from pyomo_mesp.modeling.block import EntropyBlockData
from pyomo_mesp.modeling.expressions import Translator, Unreadable
from pyomo_mesp.modeling.links import entropy_unit
from pyomo_mesp.modeling.survey import survey, within
from pyomo_mesp.results import Array
from pyomo_mesp.runtime import Limits

# How far from a whole number other solvers leave an integer variable.
_INTEGRALITY = 1e-6
# Their rows have a body and sides, but no expression.
_MATRIX_CONSTRAINTS = MatrixConstraint, CompiledConstraint


@dataclass(frozen=True, eq=False)
class ReadModel:
    """A model as an ``Instance``, with the variable behind each named column of y."""

    instance: Instance
    block: EntropyBlockData
    extras: tuple[Any, ...]

    @property
    def x(self) -> list[Any]:
        return list(self.block._member("x").values())

    def values(self, z: Array, entropy: float) -> list[tuple[Any, float]]:
        """The value of x, entropy, the extras and the grey box's variables, unless fixed."""
        block, n = self.block, self.instance.n
        pairs = list(zip((*self.x, *self.extras), z.tolist(), strict=False))
        pairs.append((block._member("entropy"), self.instance.entropy_unit * entropy))
        pairs += [(variable, entropy) for variable in block.greybox.outputs.values()]
        x = z[:n]
        if (factor := block.link.component("factor")) is not None:
            # BQP's further inputs are the lower triangles of X = x x' and of a factor of it.
            triangle, first = np.tril_indices(n), np.arange(n) == (x > 0).argmax()
            pairs += zip(factor.inputs.values(), np.outer(x, first)[triangle], strict=True)
            x = np.append(x, np.outer(x, x)[triangle])
        pairs += zip(block.greybox.inputs.values(), x.tolist(), strict=True)
        return [(variable, float(value)) for variable, value in pairs if not variable.fixed]


def read_model(model: Any, limits: Limits | None = None) -> ReadModel:
    """The model as plain data. Whatever cannot be read faithfully is refused by name."""
    block, constraints, sets, objective = survey(model)
    reader, cardinality = _Reader(block), block._member("cardinality")
    if not any(row is cardinality for row in constraints):
        raise reader.altered("deactivated or removed")
    for count, row in enumerate((*constraints, *sets)):
        if limits is not None and limits.overdue:
            raise Overdue
        try:
            if row is cardinality:
                reader.check_cardinality(row)
            else:
                (reader.add if count < len(constraints) else reader.add_ordered_set)(row)
        except Unreadable as error:
            raise InvalidInputError(f"The constraint {row.name} {error}.") from None
    try:
        return reader.finish(objective)
    except Unreadable as error:
        raise InvalidInputError(f"The objective {objective.name} {error}.") from None


def read_outline(model: Any) -> Instance:
    """Only the covariance, s and the sense: enough to report that nothing is known yet."""
    blocks = [b for b in model.block_data_objects(active=True) if isinstance(b, EntropyBlockData)]
    block = blocks[0] if blocks else survey(model).block
    goals = model.component_data_objects(pyo.Objective, active=True)
    weight = -1.0 if any(goal.sense == pyo.minimize for goal in goals) else 1.0
    return replace(Instance.plain(block._design.covariance, block.s), weight=weight)


def read_sizes(model: Any, sizes: list[int]) -> list[Instance] | None:
    """The model at each value of its s, if that is a mutable Param. It gets its value back."""
    s = survey(model)[0]._design.s
    if not (hasattr(s, "set_value") and s.is_parameter_type() and not s.is_constant()):
        return None
    before, instances = s.value, []
    try:
        for size in sizes:
            s.set_value(size)
            instances.append(read_model(model).instance)
    finally:
        s.set_value(before)
    return instances


class _Reader:
    def __init__(self, block: EntropyBlockData) -> None:
        self.block, self.covariance, self.s = block, block._design.covariance, block.s
        self.x, self.entropy = block._member("x"), block._member("entropy")
        if len(self.x) != self.covariance.n:
            raise InvalidInputError(f"{self.x.name} no longer matches the covariance's labels.")
        self.entropy_unit = entropy_unit(block)
        self.columns = {id(variable): i for i, variable in enumerate(self.x.values())}
        self.ranges = [_binary_range(variable) for variable in self.x.values()]
        self.extras: list[Any] = []
        # The linear rows: their entries, where each ends, and the numbers that ``Rows`` lists.
        self.indices, self.data, self.ends, self.numbers = array("q"), array("d"), [0], array("d")
        self.row_names: list[str] = []
        self.nonlinear: list[NonlinearRow] = []
        self.sets: list[tuple[int, list[int | bool]]] = []
        # Column -1 is the entropy when only the objective speaks of it.
        self.translator = Translator(self.columns, self.admit, {-1: self.entropy_unit})
        if _range(self.entropy) != (-math.inf, math.inf, False):
            self.admit(self.entropy)

    def admit(self, variable: Any) -> int | None:
        """Give a variable its column, unless it is fixed and so a constant."""
        self._check_public(variable)
        if variable.fixed and variable is not self.entropy:
            low, high = _bounds(variable)
            value = _fixed_value(variable)
            if not low - _INTEGRALITY <= value <= high + _INTEGRALITY:
                self._append(Form(), 1.0, 1.0)
            return None
        column = self.columns[id(variable)] = len(self.ranges)
        low, high, integer = _range(variable)
        if variable is self.entropy:
            unit = self.translator.units[column] = self.entropy_unit
            low, high = (low / unit, high / unit)[:: 1 if unit > 0 else -1]
        self.ranges.append((low, high, integer))
        self.extras.append(variable)
        return column

    def _check_public(self, variable: Any) -> None:
        block, owner = self.block, variable.parent_block()
        if variable is self.entropy and not variable.is_continuous():
            raise InvalidInputError(f"{variable.name} must stay continuous.")
        if within(variable, block.greybox) or within(variable, block.link):
            raise Unreadable(
                f"uses {variable.name}, which is private to the grey box. Use {self.x.name} "
                f"or {self.entropy.name}"
            )
        if isinstance(owner, EntropyBlockData) and owner is not block and not variable.fixed:
            component = variable.parent_component()
            if component is owner._member("x") or component is owner._member("entropy"):
                raise Unreadable(
                    f"uses {variable.name} of another EntropyBlock, which is deactivated or in "
                    "another model. Fix that variable, or remove it"
                )
        if variable.ctype is not pyo.Var:
            raise Unreadable(f"uses the {variable.ctype.__name__} {variable.name}. Transform it")

    def _sides(self, row: Any) -> tuple[Form, float, float]:
        try:
            if isinstance(row.parent_component(), _MATRIX_CONSTRAINTS):
                low, body, high = pyo.value(row.lower), row.body, pyo.value(row.upper)
            else:
                low, body, high = row.to_bounded_expression(evaluate_bounds=True)
        except (ValueError, TypeError, ArithmeticError) as error:
            raise Unreadable(f"has a side that cannot be used: {error}") from None
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if math.isnan(low) or math.isnan(high):
            raise Unreadable("has a side that is NaN. Fill it in")
        return self.translator.read(body), float(low), float(high)

    def add(self, row: Any) -> None:
        form, low, high = self._sides(row)
        if not form.is_affine:
            nonlinear = NonlinearRow(row.name, form, low, high)
            for node in nonlinear.tape:
                if isinstance(node, Sum):
                    _check_finite(node.constant, *node.linear, *node.quadratic, *node.weights)
            self.nonlinear.append(nonlinear)
            return
        _check_finite(form.constant, *form.linear.values())
        self._append(form, low, high, row.name)

    def _append(self, form: Form, low: float, high: float, name: str = "") -> None:
        self.row_names.append(name)
        self.indices.extend(form.linear)
        self.data.extend(form.linear.values())
        self.ends.append(len(self.data))
        self.numbers.extend((low, high, form.constant, form.residue, form.bulk, form.fuzz))

    def add_ordered_set(self, constraint: Any) -> None:
        members: list[int | bool] = []
        for variable in ordered_sets.members(constraint):
            form = self.translator.read(variable)
            members.append(next(iter(form.linear), bool(form.constant)))
        self.sets.append((constraint.level, members))

    def altered(self, how: str) -> InvalidInputError:
        return InvalidInputError(
            f"{self.block.name}.cardinality was {how}, but the bounds need exactly s variables "
            "to be chosen. To change s, give it as a mutable Param."
        )

    def check_cardinality(self, row: Any) -> None:
        form, low, high = self._sides(row)
        factor = form.linear.get(0, 0.0)
        even = form.is_affine and form.linear == dict.fromkeys(range(self.covariance.n), factor)
        if not (even and low == high and math.isclose((low - form.constant) / factor, self.s)):
            raise self.altered("altered")

    def _goal(self, objective: Any) -> tuple[Form, float]:
        """The objective, and the weight that makes the entropy's coefficient 1 or leaves it 0."""
        # Unless something else speaks of the entropy, it needs no column.
        column = self.columns.setdefault(id(self.entropy), -1)
        if objective is None:
            return Form(linear={column: 1.0}), 1.0
        form = self.translator.read(objective.expr)
        if not form.is_affine:
            raise Unreadable(
                "is nonlinear. Move its nonlinear part to a constraint on a new variable"
            )
        _check_finite(form.constant, *form.linear.values())
        weight, sense = form.linear.get(column, 0.0), 1 if objective.sense == pyo.maximize else -1
        if weight * sense < 0 or (not weight and column < 0):
            raise Unreadable(
                f"does not reward {self.entropy.name}. Maximise a positive multiple of it, "
                "minimise a negative one, or put it in a constraint (Pyomo minimises unless "
                "sense=maximize)"
            )
        return form, weight or float(sense)

    def finish(self, objective: Any) -> ReadModel:
        entropy_column = self.columns.get(id(self.entropy))
        goal, weight = self._goal(objective)
        switches = []
        for level, members in self.sets:
            links, pairs, count = ordered_sets.as_switches(level, members, len(self.ranges))
            self.ranges += [(0.0, 1.0, True)] * count
            switches += pairs
            for linear, low, high in links:
                self._append(Form(linear=linear), low, high)
        n, size = self.covariance.n, len(self.ranges)
        gain, terms = np.zeros(size), {j: value for j, value in goal.linear.items() if j >= 0}
        gain[list(terms)] = [value / weight for value in terms.values()]
        lower, upper, integer = map(np.array, zip(*self.ranges, strict=True))
        columns = Columns(lower, upper, integer, gain)
        A = sparse.csr_array((self.data, self.indices, self.ends), shape=(len(self.ends) - 1, size))
        rows = Rows(A, *np.array(self.numbers).reshape(-1, 6).T)
        program = replace(
            build_program(n, self.s, rows, columns, goal.constant / weight),
            nonlinear=tuple(self.nonlinear),
            switches=np.array(switches, np.intp).reshape(-1, 2),
            entropy_column=entropy_column,
        )
        names = tuple(variable.name for variable in self.extras)
        instance = Instance(
            self.covariance,
            program,
            rows,
            columns,
            weight,
            names,
            self.entropy_unit,
            tuple(self.row_names),
        )
        return ReadModel(instance, self.block, tuple(self.extras))


def _check_finite(*numbers: float) -> None:
    if not all(map(math.isfinite, numbers)):
        raise Unreadable("has a coefficient that overflows. Change its units")


def _bounds(variable: Any) -> tuple[float, float]:
    try:
        low, high = variable.bounds
    except (ValueError, TypeError, ArithmeticError) as error:
        raise InvalidInputError(f"A bound of {variable.name} cannot be used: {error}") from None
    low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    if math.isnan(low) or math.isnan(high):
        raise InvalidInputError(f"A bound of {variable.name} is NaN.")
    return low, high


def _fixed_value(variable: Any) -> float:
    if variable.value is None or not math.isfinite(variable.value):
        raise InvalidInputError(f"{variable.name} is fixed at {variable.value}. Give it a number.")
    return float(variable.value)


def _range(variable: Any) -> tuple[float, float, bool]:
    """The bounds of an extra variable, and whether it is an integer."""
    low, high = _bounds(variable)
    start, _, step = variable.domain.get_interval()
    if step != 0 and (step != 1 or (start or 0) % 1):
        raise InvalidInputError(
            f"The domain of {variable.name}, {variable.domain}, is neither an interval nor a run "
            "of whole numbers. Model its values with binary variables."
        )
    if variable.fixed:
        value = _fixed_value(variable)
        low, high = max(low, value), min(high, value)
    return low, high, step == 1


def _binary_range(variable: Any) -> tuple[float, float, bool]:
    """The bounds of an entry of x, which is 0 or 1 whatever its domain allows besides."""
    low, high = _bounds(variable)
    if variable.domain is not pyo.Binary:
        low = low if 0 in variable.domain else max(low, 1.0)
        high = high if 1 in variable.domain else min(high, 0.0)
    if variable.fixed:
        value = _fixed_value(variable)
        value = round(value) if abs(value - round(value)) <= _INTEGRALITY else value
        low, high = max(low, value), min(high, value)
    return low, high, True
