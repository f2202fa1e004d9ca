"""Reading a Pyomo model as plain data, and loading a solution back into it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.modeling.block import EntropyBlockData
from pyomo_mesp.modeling.expressions import Translator, Unreadable
from pyomo_mesp.modeling.survey import survey, within
from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.problem.nonlinear.algebra import Form
from pyomo_mesp.problem.nonlinear.functions import ROUNDING
from pyomo_mesp.problem.nonlinear.row import NonlinearRow
from pyomo_mesp.problem.nonlinear.tape import Sum
from pyomo_mesp.problem.region import FEASIBILITY
from pyomo_mesp.problem.rows import build_region, column_units
from pyomo_mesp.results import Array

MAX_ENTRIES = 200_000_000
# How far from a whole number other solvers leave an integer variable.
_INTEGRALITY = 1e-6


@dataclass(frozen=True, eq=False)
class ReadModel:
    """A model as an ``Instance``, with the variable behind each column of y."""

    instance: Instance
    block: EntropyBlockData
    extras: tuple[Any, ...]

    def values(self, z: Array, entropy: float) -> list[tuple[Any, float]]:
        """The value of x, entropy, the extras and the grey box's variables, unless fixed."""
        block, region, z = self.block, self.instance.region, self.instance.in_user_units(z)
        whole = region.integer & (np.abs(z - np.rint(z)) <= FEASIBILITY)
        values = (np.where(whole, np.rint(z), z) + 0.0).tolist()
        pairs = list(zip((*block.x.values(), *self.extras), values, strict=True))
        pairs += [
            (variable, entropy) for variable in (block.entropy, *block.greybox.outputs.values())
        ]
        x = np.array(values[: region.n])
        if (factor := block.link.component("factor")) is not None:
            # BQP's further inputs are the lower triangles of X = x x' and of a factor of it.
            triangle, first = np.tril_indices(region.n), np.arange(region.n) == (x > 0).argmax()
            pairs += zip(factor.inputs.values(), np.outer(x, first)[triangle], strict=True)
            x = np.append(x, np.outer(x, x)[triangle])
        pairs += zip(block.greybox.inputs.values(), x.tolist(), strict=True)
        return [(variable, float(value)) for variable, value in pairs if not variable.fixed]


def read_model(model: Any) -> ReadModel:
    """The model as plain data. Whatever cannot be read faithfully is refused by name."""
    parts = survey(model)
    read, units = _read(*parts, {})
    # Only a first reading shows which variables are in awkward units.
    return _read(*parts, units)[0] if units else read


def _read(
    block: EntropyBlockData, constraints: list[Any], objective: Any, units: dict[int, float]
) -> tuple[ReadModel, dict[int, float]]:
    """The model with these units for some columns, and the units that others would want."""
    reader = _Reader(block, units)
    cardinality = block.component("cardinality")
    if not any(row is cardinality for row in constraints):
        raise reader.altered("deactivated or removed")
    for row in constraints:
        try:
            if row is cardinality:
                reader.check_cardinality(row)
            else:
                reader.add(row)
        except Unreadable as error:
            raise InvalidInputError(f"The constraint {row.name} {error}.") from None
    try:
        return reader.finish(objective)
    except Unreadable as error:
        raise InvalidInputError(f"The objective {objective.name} {error}.") from None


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
    def __init__(self, block: EntropyBlockData, units: dict[int, float]) -> None:
        self.units = units
        self.block, self.covariance, self.s = block, block._design.covariance, block.s
        x = list(block.x.values())
        if len(x) != self.covariance.n:
            raise InvalidInputError(f"{block.x.name} no longer matches the covariance's labels.")
        self.columns = {id(variable): i for i, variable in enumerate(x)}
        self.ranges = [_binary_range(variable) for variable in x]
        self.extras: list[Any] = []
        self.rows: list[tuple[dict[int, float], float, float]] = []
        self.nonlinear: list[NonlinearRow] = []
        self.translator = Translator(self.columns, self.admit, units)
        if _range(block.entropy) != (-math.inf, math.inf, False):
            self.admit(block.entropy)

    def admit(self, variable: Any) -> int | None:
        """Give a variable its column, unless it is fixed and so a constant."""
        self._check_public(variable)
        if variable.fixed and variable is not self.block.entropy:
            low, high = _bounds(variable)
            value = _fixed_value(variable)
            if not low - _INTEGRALITY <= value <= high + _INTEGRALITY:
                self.rows.append(({}, 1.0, 1.0))
            return None
        column = self.columns[id(variable)] = len(self.ranges)
        (low, high, integer), unit = _range(variable), self.units.get(column, 1.0)
        self.ranges.append((low / unit, high / unit, integer))
        self.extras.append(variable)
        return column

    def _check_public(self, variable: Any) -> None:
        block, owner = self.block, variable.parent_block()
        if variable is block.entropy and not variable.is_continuous():
            raise InvalidInputError(f"{variable.name} must stay continuous.")
        if within(variable, block.greybox) or within(variable, block.link):
            raise Unreadable(
                f"uses {variable.name}, which is private to the grey box. Use {block.x.name} "
                f"or {block.entropy.name}"
            )
        if isinstance(owner, EntropyBlockData) and owner is not block and not variable.fixed:
            component = variable.parent_component()
            if component is owner.x or component is owner.entropy:
                raise Unreadable(
                    f"uses {variable.name} of another EntropyBlock, which is deactivated or in "
                    "another model. Fix that variable, or remove it"
                )
        if variable.ctype is not pyo.Var:
            raise Unreadable(f"uses the {variable.ctype.__name__} {variable.name}. Transform it")

    def _sides(self, row: Any) -> tuple[Form, float, float]:
        try:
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
        # A side that cancels against the constant is zero, not a tiny number of either sign.
        noise = (ROUNDING if form.linear else FEASIBILITY) * form.bulk
        low, high = (
            0.0 if abs(side - form.constant) <= noise else side - form.constant
            for side in (low, high)
        )
        self.rows.append((form.linear, low, high))

    def altered(self, how: str) -> InvalidInputError:
        return InvalidInputError(
            f"{self.block.name}.cardinality was {how}, but the bounds need exactly s variables "
            "to be chosen. To change s, give it as a mutable Param."
        )

    def check_cardinality(self, row: Any) -> None:
        form, low, high = self._sides(row)
        ones = dict.fromkeys(range(self.covariance.n), 1.0)
        if not (form.is_affine and form.linear == ones and low == high == self.s + form.constant):
            raise self.altered("altered")

    def _goal(self, objective: Any) -> tuple[Form, float]:
        """The objective without its entropy, and the entropy's weight."""
        entropy = self.block.entropy
        if objective is None:
            return Form(), 1.0
        # Unless something else speaks of the entropy, it needs no column.
        column = self.columns.setdefault(id(entropy), -1)
        form = self.translator.read(objective.expr)
        if not form.is_affine:
            raise Unreadable(
                "is nonlinear. Move its nonlinear part to a constraint on a new variable"
            )
        weight = form.linear.pop(column, 0.0)
        _check_finite(weight, form.constant, *form.linear.values())
        if weight * (1 if objective.sense == pyo.maximize else -1) <= 0:
            raise Unreadable(
                f"does not reward {entropy.name}. Maximise a positive multiple of it, or minimise "
                "a negative one, plus linear terms (Pyomo minimises unless sense=maximize)"
            )
        return form, weight

    def finish(self, objective: Any) -> tuple[ReadModel, dict[int, float]]:
        entropy_column = self.columns.get(id(self.block.entropy))
        goal, weight = self._goal(objective)
        shape = len(self.rows), len(self.ranges)
        lower, upper, integer = map(np.array, zip(*self.ranges, strict=True))
        if shape[0] * shape[1] > MAX_ENTRIES:
            raise InvalidInputError(
                f"The model has {shape[0]:,} linear constraints on {shape[1]:,} variables. They "
                f"are held as a dense matrix, which is limited to {MAX_ENTRIES:,} entries."
            )
        matrix, sides, gain = np.zeros(shape), np.zeros((2, shape[0])), np.zeros(shape[1])
        for i, (linear, *ends) in enumerate(self.rows):
            matrix[i, list(linear)], sides[:, i] = list(linear.values()), ends
        gain[list(goal.linear)] = [value / weight for value in goal.linear.values()]
        n, offset = self.covariance.n, goal.constant / weight
        region = build_region(
            n, self.s, matrix, sides[0], sides[1], lower, upper, integer, gain, offset
        )
        names = tuple(variable.name for variable in self.extras)
        units = tuple(self.units.get(j, 1.0) for j in range(n, shape[1]))
        instance = Instance(
            self.covariance, region, tuple(self.nonlinear), weight, names, entropy_column, units
        )
        continuous = ~integer & (np.arange(shape[1]) != entropy_column)
        wanted = column_units(matrix, sides, np.array((lower, upper)), continuous, gain)
        better = {j: float(unit) for j, unit in enumerate(wanted) if unit != 1}
        return ReadModel(instance, self.block, tuple(self.extras)), better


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
