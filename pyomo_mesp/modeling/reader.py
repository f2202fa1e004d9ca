"""Reading a Pyomo model as plain data, and loading a solution back into it."""

import math
from array import array
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.repn.beta.matrix import MatrixConstraint as CompiledConstraint
from scipy import sparse

from pyomo_mesp.constraints.instance import Instance, Measure
from pyomo_mesp.constraints.names import Names
from pyomo_mesp.constraints.nonlinear.algebra import Expression
from pyomo_mesp.constraints.nonlinear.row import NonlinearRow
from pyomo_mesp.constraints.nonlinear.tape import Sum
from pyomo_mesp.constraints.rows import Columns, Rows, build_program
from pyomo_mesp.criteria.sums.criterion import weighted, with_slacks
from pyomo_mesp.modeling import ordered_sets
from pyomo_mesp.modeling.block import DesignBlockData
from pyomo_mesp.modeling.choices import gather
from pyomo_mesp.modeling.expressions import Translator, Unreadable
from pyomo_mesp.modeling.survey import survey, within
from pyomo_mesp.modeling.ties import Ties
from pyomo_mesp.modeling.variables import (
    INTEGRALITY,
    UNBOUNDED,
    binary_ranges,
    bounds,
    column_range,
    domain_ends,
    fixed_value,
)
from pyomo_mesp.problem.capabilities import (
    Reporting,
)
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError, Overdue
from pyomo_mesp.support.limits import Limits, overdue, timely

# Their rows have a body and sides, but no expression.
_MATRIX_CONSTRAINTS = MatrixConstraint, CompiledConstraint


@dataclass(frozen=True, eq=False)
class ReadModel:
    """A model as an ``Instance``, with the variable behind each x and each named column of y."""

    instance: Instance
    blocks: list[DesignBlockData]
    x: list[Any]
    extras: tuple[Any, ...]
    ties: Ties

    @property
    def relaxation(self) -> Any:
        """The blocks' own, if they agree."""
        first, *others = (block.relaxation for block in self.blocks)
        return first if all(other == first for other in others) else "linx"

    def point(self) -> Array | None:
        """The point z that the model's variables hold, for ``Completer.check``.

        None if no x that is free has a value. Otherwise an x with no value counts as 0.
        """
        free = [variable for variable in self.x if not variable.fixed]
        if free and all(variable.value is None for variable in free):
            return None
        counts = np.array([variable.value or 0.0 for variable in self.x], float)
        ranks = _ranks(self.x)
        # A count is spread over its columns. What is out of its range stays on the first or last.
        lowest = np.where(ranks == 0, -np.inf, 0.0)
        highest = np.where(np.append(ranks[1:], 0) == 0, np.inf, 1.0)
        x = np.clip(counts - ranks, lowest, highest)
        slacks = self.instance.padded(x > 0.5)[len(x) :]
        return np.concatenate((x, slacks, self.other_values()))

    def other_values(self) -> Array:
        """The columns after x, as the model's variables hold them. NaN where there is no value."""
        instance = self.instance
        y = np.full(instance.program.size - instance.n, np.nan)
        y[: len(self.extras)] = np.array([variable.value for variable in self.extras], float)
        for column, measure in zip(instance.program.measured, instance.measures, strict=False):
            y[column - instance.n] /= measure.unit
        return y

    def values(self, z: Array) -> list[tuple[Any, float]]:
        """The value of x, the extras and each block's other variables, unless fixed."""
        chosen = dict.fromkeys(map(id, self.x), 0.0)
        for variable, value in zip(self.x, z.tolist(), strict=False):
            chosen[id(variable)] += value
        pairs = [(variable, chosen[key]) for key, variable in {id(v): v for v in self.x}.items()]
        pairs += zip(self.extras, z[self.instance.n :].tolist(), strict=False)
        for block, unit in zip(self.blocks, self.ties.units, strict=True):
            x = np.array([chosen[id(variable)] for variable in block._member("x").values()])
            pairs += _block_values(block, x, unit)
        if self.ties.aggregates:
            known = {id(variable): value for variable, value in pairs}
            pairs += [(v, known[id(self.ties.aliases[id(v)])]) for v in self.ties.aggregates]
        return [(variable, float(value)) for variable, value in pairs if not variable.fixed]


def _ranks(variables: list[Any]) -> Indices:
    """For each column of x, how many columns of the same variable come before it."""
    keys = np.array([id(variable) for variable in variables])
    places = np.arange(len(variables))
    return places - np.maximum.accumulate(np.where(np.diff(keys, prepend=0) != 0, places, 0))


def _block_values(block: DesignBlockData, x: Array, unit: float) -> list[tuple[Any, float]]:
    n = len(x)
    boxes = [box for box, _ in block._boxes()]
    pairs = list[tuple[Any, float]]()
    values = [
        Reporting.of(block._design.criterion).unit
        * block._design.part(k).value(np.repeat(np.arange(n), x.astype(int)))
        for k in range(len(boxes))
    ]
    pairs.append((block._member(block._output), unit * sum(values)))
    if (factor := block.link.component("factor")) is not None:
        # BQP's further inputs are the lower triangles of X = x x' and of a factor of it.
        triangle = np.tril_indices(n)
        first = np.arange(n) == (x > 0).argmax()
        pairs += zip(factor.inputs.values(), np.outer(x, first)[triangle], strict=True)
        x = np.append(x, np.outer(x, x)[triangle])
    for box, value in zip(boxes, values, strict=True):
        pairs += zip((*box.inputs.values(), *box.outputs.values()), (*x, value), strict=True)
    return pairs


def read_model(model: Any, limits: Limits | None = None) -> ReadModel:
    """The model as plain data. Whatever cannot be read faithfully is refused by name."""
    with (limits or Limits()).in_force():
        return _read(model)


def _read(model: Any) -> ReadModel:
    blocks, constraints, sets, objective = survey(model)
    reader = _Reader(blocks)
    active = {id(row) for row in constraints}
    counts = {id(k._member("cardinality")): k for k in blocks if not k._design.borrows}
    for key, block in counts.items():
        if key not in active and not reader.implies_cardinality(block):
            raise _altered(block, "deactivated or removed")
    for count, row in enumerate((*constraints, *sets)):
        if overdue():
            raise Overdue
        try:
            if id(row) in counts:
                reader.add_cardinality(row, counts[id(row)])
            else:
                (reader.add if count < len(constraints) else reader.add_ordered_set)(row)
        except Unreadable as error:
            raise InvalidInputError(f"The constraint {row.name} {error}.") from None
    try:
        return reader.finish(objective)
    except Unreadable as error:
        raise InvalidInputError(f"The objective {objective.name} {error}.") from None


def read_outline(model: Any) -> Instance:
    """Only the labels, s and the sense: enough to report that nothing is known yet."""
    blocks = [b for b in model.block_data_objects(active=True) if isinstance(b, DesignBlockData)]
    if len(blocks) == 1:
        sizes = blocks[0]._design.sizes(blocks)
        criterion = with_slacks(blocks[0]._design.criterion, sizes)
    else:
        _, _, sizes, (criterion, *_) = gather(blocks or survey(model).blocks)
    goals = model.component_data_objects(pyo.Objective, active=True)
    senses = [-1.0 if goal.sense == pyo.minimize else 1.0 for goal in goals]
    return replace(
        Instance.plain(criterion, sizes.most),
        weight=min(senses, default=Reporting.of(criterion).unit),
    )


def read_sizes(model: Any, sizes: list[int]) -> list[Instance] | None:
    """The model at each value of its s, if that is a mutable Param. It gets its value back."""
    blocks = survey(model).blocks
    s, *others = (block._design.size(blocks) for block in blocks)
    mutable = hasattr(s, "set_value") and s.is_parameter_type() and not s.is_constant()
    if not mutable or any(other is not s for other in others):
        return None
    before = s.value
    instances = []
    try:
        for size in sizes:
            s.set_value(size)
            instances.append(read_model(model).instance)
    finally:
        s.set_value(before)
    return instances


def _altered(block: DesignBlockData, how: str) -> InvalidInputError:
    return InvalidInputError(
        f"{block.name}.cardinality was {how}, but the bounds rely on it. To change s, give it as a "
        "mutable Param. To let the model decide, give s=None."
    )


class _Reader:
    def __init__(self, blocks: list[DesignBlockData]) -> None:
        self.blocks = blocks
        self.choices = gather(blocks)
        # The variables for the blocks' values, and what each is when its criterion is 1.
        self.outputs = [block._member(block._output) for block in blocks]
        self.own_units = [Reporting.of(criterion).unit for criterion in self.choices.criteria]
        self.ties = Ties(blocks)
        self.units = {
            id(output): scale * unit
            for output, scale, unit in zip(
                self.outputs, self.ties.units, self.own_units, strict=True
            )
        }
        self.private = [(part, block) for block in blocks for part in block._private_parts()]
        variables = self.choices.variables
        self.columns = {id(variable): i for i, variable in reversed(list(enumerate(variables)))}
        counts = Counter(map(id, variables))
        self.copies = {self.columns[key]: count for key, count in counts.items() if count > 1}
        self.ranges = [
            own
            for i in timely(sorted(self.columns.values()))
            for own in binary_ranges(
                variables[i], self.copies.get(i, 1), self._limits(variables[i])
            )
        ]
        self.ranges += [(0.0, 1.0, True)] * (self.choices.n - len(self.ranges))
        self.extras: list[Any] = []
        # The linear rows: their entries, where each ends, and the numbers that ``Rows`` lists.
        self.indices = array("q")
        self.data = array("d")
        self.ends = [0]
        self.numbers = array("d")
        self.row_names: list[str] = []
        self.nonlinear: list[NonlinearRow] = []
        self.sets: list[tuple[str, int, list[int | bool]]] = []
        # These become the fields of the instance's ``Names``.
        self.size_names: list[str] = []
        self.row_owners: dict[int, str] = {}
        self.constants: dict[str, tuple[str, ...]] = {}
        self.domains: dict[int, tuple[float, float]] = {}
        # Column -1 - k is the kth block's value when only the objective speaks of it.
        pseudo = {-1 - k: unit for k, unit in enumerate(self.units.values())}
        self.translator = Translator(
            self.columns, self.admit, pseudo, self.copies, self.ties.aliases
        )
        for output in self.outputs:
            if column_range(output, self._limits(output)) != (*UNBOUNDED, False):
                self.admit(output)
        for owner, body, low, high in self.ties.rows:
            self._append_own(self.translator.read(body), low, high, owner)

    def _limits(self, variable: Any) -> tuple[float, float]:
        return self.ties.limits.get(id(variable), UNBOUNDED)

    def admit(self, variable: Any) -> int | None:
        """Give a variable its column, unless it is fixed and so a constant."""
        self._check_public(variable)
        if variable.fixed and id(variable) not in self.units:
            low, high = bounds(variable)
            value = fixed_value(variable)
            if not low - INTEGRALITY <= value <= high + INTEGRALITY:
                self._append_own(Expression(), 1.0, 1.0, variable.name)
            return None
        column = self.columns[id(variable)] = len(self.ranges)
        low, high, integer = column_range(variable, self._limits(variable))
        if id(variable) in self.units:
            unit = self.translator.units[column] = self.units[id(variable)]
            low, high = (low / unit, high / unit)[:: 1 if unit > 0 else -1]
        elif (domain := domain_ends(variable)) != UNBOUNDED:
            self.domains[column] = domain
        self.ranges.append((low, high, integer))
        self.extras.append(variable)
        return column

    def _check_public(self, variable: Any) -> None:
        owner = variable.parent_block()
        output = id(variable) in self.units
        if output and not variable.is_continuous():
            raise InvalidInputError(f"{variable.name} must stay continuous.")
        for part, block in self.private:
            if within(variable, part):
                raise Unreadable(
                    f"uses {variable.name}, which is private to the grey box. Use {block.name}.x "
                    f"or {block.name}.{block._output}"
                )
        if isinstance(owner, DesignBlockData) and not (output or variable.fixed):
            component = variable.parent_component()
            if component is owner._member("x") or component is owner._member(owner._output):
                raise Unreadable(
                    f"uses {variable.name} of another EntropyBlock, which is deactivated or in "
                    "another model. Fix that variable, or remove it"
                )
        if variable.ctype is not pyo.Var:
            raise Unreadable(f"uses the {variable.ctype.__name__} {variable.name}. Transform it")

    def _sides(self, row: Any) -> tuple[Expression, float, float]:
        try:
            if isinstance(row.parent_component(), _MATRIX_CONSTRAINTS):
                low, body, high = pyo.value(row.lower), row.body, pyo.value(row.upper)
            else:
                low, body, high = row.to_bounded_expression(evaluate_bounds=True)
        except (ValueError, TypeError, ArithmeticError) as error:
            raise Unreadable(f"has a side that cannot be used: {error}") from None
        low = -math.inf if low is None else low
        high = math.inf if high is None else high
        if math.isnan(low) or math.isnan(high):
            raise Unreadable("has a side that is NaN. Fill it in")
        return self._form(body, row), float(low), float(high)

    def _form(self, expression: Any, row: Any) -> Expression:
        """An expression of this constraint, whose fixed variables are noted."""
        form = self.translator.read(expression)
        if fixed := tuple(variable.name for variable in self.translator.constants.values()):
            self.constants[row.name] = self.constants.get(row.name, ()) + fixed
        return form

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

    def _append(self, form: Expression, low: float, high: float, name: str = "") -> None:
        self.row_names.append(name)
        self.indices.extend(form.linear)
        self.data.extend(form.linear.values())
        self.ends.append(len(self.data))
        self.numbers.extend((low, high, form.constant, form.residue, form.bulk, form.fuzz))

    def _append_own(self, form: Expression, low: float, high: float, owner: str) -> None:
        """Add a row that the user did not write, on behalf of the component with this name."""
        self.row_owners[len(self.row_names)] = owner
        self._append(form, low, high)

    def add_ordered_set(self, constraint: Any) -> None:
        members: list[int | bool] = []
        for variable in ordered_sets.members(constraint):
            form = self._form(variable, constraint)
            if len(form.linear) > 1:
                raise Unreadable(f"has {variable.name}, which may be repeated. Use binaries")
            members.append(next(iter(form.linear), bool(form.constant)))
        self.sets.append((constraint.name, constraint.level, members))

    def add_cardinality(self, row: Any, block: DesignBlockData) -> None:
        """One on all the variables is implied by the sum of x, and needs no row."""
        form, low, high = self._sides(row)
        own = self._own_columns(block)
        wanted = Expression(linear=dict.fromkeys(own, 1.0))
        if self.ties.equal:
            x = (self.ties.equal.get(id(v), v) for v in block._member("x").values())
            wanted = self.translator.read(pyo.quicksum(x))
        ends = _stated_sizes(block, len(own))
        if not _is_multiple(form, (low, high), wanted, ends):
            # Preprocessing may have put the values of the fixed x in their places.
            rest = self._on_free(form)
            holds = rest.is_constant and low <= rest.constant <= high
            if not (
                (holds and self.implies_cardinality(block))
                or _is_multiple(rest, (low, high), self._on_free(wanted), ends)
            ):
                raise _altered(block, "altered")
        self.size_names.append(row.name)
        if len(own) < len(self.choices.variables):
            self._append(
                Expression(linear=dict.fromkeys(own, 1.0)), *block._design.sizes(), row.name
            )

    def implies_cardinality(self, block: DesignBlockData) -> bool:
        """Whether the bounds on the block's x allow only the sizes that it was given."""
        ranges = [self._binary_range(j) for j in self._own_columns(block)]
        least, most = _stated_sizes(block, len(ranges))
        return least <= sum(low for low, _ in ranges) and sum(high for _, high in ranges) <= most

    def _own_columns(self, block: DesignBlockData) -> list[int]:
        firsts = (self.columns[id(variable)] for variable in block._member("x").values())
        return [j for first in firsts for j in range(first, first + self.copies.get(first, 1))]

    def _binary_range(self, j: int) -> tuple[int, int]:
        low, high, _ = self.ranges[j]
        return int(low > INTEGRALITY), int(high >= 1 - INTEGRALITY)

    def _on_free(self, form: Expression) -> Expression:
        """The form with each x that has only one possible value as a constant."""
        rest = replace(form, linear={})
        for j, weight in form.linear.items():
            low, high = self._binary_range(j) if j < self.choices.n else (0, 1)
            if low == high:
                rest.constant += weight * low
            else:
                rest.linear[j] = weight
        return rest

    def _goal(self, objective: Any) -> tuple[Expression, list[int], float]:
        """The objective, the blocks' columns, and the weight that makes the largest of their
        coefficients 1, or leaves them 0."""
        # Unless something else speaks of their values, they need no columns.
        if any(key in self.columns for key in self.units):
            for output in self.outputs:
                if id(output) not in self.columns:
                    self.admit(output)
        columns = [self.columns.setdefault(key, -1 - k) for k, key in enumerate(self.units)]
        if objective is None:
            sign = 1 if max(self.own_units) > 0 else -1
            sizes = list(map(abs, self.own_units))
            linear = {column: sign * size for column, size in zip(columns, sizes, strict=True)}
            return Expression(linear=linear), columns, sign * max(sizes)
        form = self.translator.read(objective.expr)
        if not form.is_affine:
            raise Unreadable(
                "is nonlinear. Move its nonlinear part to a constraint on a new variable"
            )
        _check_finite(form.constant, *form.linear.values())
        sense = 1 if objective.sense == pyo.maximize else -1
        weights = [sense * form.linear.get(column, 0.0) for column in columns]
        if min(weights) < 0 or (not max(weights) and columns[0] < 0):
            name = self.outputs[k := int(np.argmin(weights))].name
            if self.own_units[k] < 0:
                raise Unreadable(
                    f"does not gain by a lower {name}. Minimise a positive multiple of it, "
                    "maximise a negative one, or put it in a constraint"
                )
            raise Unreadable(
                f"does not reward {name}. Maximise a positive "
                "multiple of it, minimise a negative one, or put it in a constraint (Pyomo "
                "minimises unless sense=maximize)"
            )
        return form, columns, sense * (max(weights) or 1.0)

    def finish(self, objective: Any) -> ReadModel:
        goal, valued, weight = self._goal(objective)
        switches = []
        switch_names = []
        for name, level, members in self.sets:
            links, pairs, count = ordered_sets.as_switches(level, members, len(self.ranges))
            self.ranges += [(0.0, 1.0, True)] * count
            switches += pairs
            switch_names += [name] * len(pairs)
            for linear, low, high in links:
                self._append_own(Expression(linear=linear), low, high, name)
        n = self.choices.n
        size = len(self.ranges)
        gain = np.zeros(size)
        terms = {j: value for j, value in goal.linear.items() if j >= 0}
        gain[list(terms)] = [value / weight for value in terms.values()]
        lower, upper, integer = map(np.array, zip(*self.ranges, strict=True))
        columns = Columns(lower, upper, integer, gain)
        A = sparse.csr_array((self.data, self.indices, self.ends), shape=(len(self.ends) - 1, size))
        rows = Rows(A, *np.array(self.numbers).reshape(-1, 6).T)
        program = replace(
            build_program(n, self.choices.sizes.most, rows, columns, goal.constant / weight),
            nonlinear=tuple(self.nonlinear),
            switches=np.array(switches, np.intp).reshape(-1, 2),
        )
        criteria = self.choices.criteria
        held = tuple(column for column in valued if column >= 0)
        shares = tuple(goal.linear.get(column, 0.0) / weight for column in valued)
        shares = shares if any(shares) else (1.0,) * len(shares)
        names = (output.name for output in self.outputs)
        restricted = ((lower > 0) | (upper < 1))[: len(self.choices.variables)].nonzero()[0]
        other_names = Names(
            size=tuple(self.size_names) or ("size",),
            x={j: self.choices.variables[j].name for j in restricted.tolist()},
            rows=self.row_owners,
            switches=tuple(switch_names),
            constants=self.constants,
            domains=self.domains,
        )
        instance = Instance(
            weighted(criteria, shares) if criteria[1:] else criteria[0],
            replace(program, measured=held), rows, columns,
            tuple(map(Measure, names, criteria, self.units.values())), shares, weight,
            tuple(variable.name for variable in self.extras), tuple(self.row_names),
            names=other_names,
        )  # fmt: skip
        return ReadModel(
            instance, self.blocks, self.choices.variables, tuple(self.extras), self.ties
        )


def _stated_sizes(block: DesignBlockData, columns: int) -> tuple[float, float]:
    """The least and the most that the block's cardinality allows, as it was built."""
    stated = block._design.stated()
    least, most = stated if isinstance(stated, tuple) else (stated, stated)
    return least or 0, most or columns


def _is_multiple(
    form: Expression, sides: tuple[float, float], wanted: Expression, ends: tuple[float, float]
) -> bool:
    """Whether the form between its sides is a multiple of the wanted one between its ends."""
    if not (form.is_affine and wanted.linear):
        return False
    first, weight = next(iter(wanted.linear.items()))
    factor = form.linear.get(first, 0.0) / weight
    if not factor or form.linear != {j: factor * w for j, w in wanted.linear.items()}:
        return False
    found = np.sort((np.array(sides) - form.constant) / factor) + wanted.constant
    return np.allclose(found, ends, 1e-9, 1e-9)


def _check_finite(*numbers: float) -> None:
    if not all(map(math.isfinite, numbers)):
        raise Unreadable("has a coefficient that overflows. Change its units")
