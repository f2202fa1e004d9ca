"""Reading a Pyomo model as plain data, and mapping a solution back to its variables.

The plain data is an ``Instance``, whose variables are called *columns*. z is the vector of all the
columns: the binary choices x, then the other variables y. An integer choice that can be up to k
takes k columns of x. If the number chosen may vary, x ends with *slacks* that make its sum
constant. The *extras* are the model's variables that have a column in y.

A *block* holds one criterion, and its *value* is the variable that equals that criterion, such as
``entropy``. A *form* is an ``Expression`` in the columns. A *row* is a constraint. A *grey box* is
Pyomo's wrapper for a function that is evaluated in Python. Here that function is a relaxation.
"""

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

from pyomo_mesp.constraints.counts import CountInstance
from pyomo_mesp.constraints.instance import Instance, Measure
from pyomo_mesp.constraints.names import Names
from pyomo_mesp.constraints.nonlinear.algebra import Expression
from pyomo_mesp.constraints.nonlinear.row import NonlinearRow
from pyomo_mesp.constraints.nonlinear.tape import Sum
from pyomo_mesp.constraints.rows import Columns, Rows, build_program
from pyomo_mesp.criteria.sums.criterion import weighted, with_slacks
from pyomo_mesp.modeling import ordered_sets
from pyomo_mesp.modeling.block import DesignBlockData
from pyomo_mesp.modeling.cardinality import CardinalityCheck
from pyomo_mesp.modeling.choices import SelectionVariables, gather, gather_counts
from pyomo_mesp.modeling.expressions import Translator, Unreadable
from pyomo_mesp.modeling.survey import Parts, survey, within
from pyomo_mesp.modeling.ties import Ties
from pyomo_mesp.modeling.variables import (
    INTEGRALITY,
    UNBOUNDED,
    binary_ranges,
    bounds,
    choice_range,
    column_range,
    domain_ends,
    fixed_value,
)
from pyomo_mesp.problem.capabilities import Counts, Reporting
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError, Overdue
from pyomo_mesp.support.limits import Limits, overdue, timely

# The rows of these kinds of constraint have a body and two sides, but no relational expression.
_MATRIX_CONSTRAINTS = MatrixConstraint, CompiledConstraint


@dataclass(frozen=True, eq=False)
class ReadModel:
    """A model as an ``Instance``, with the map from its columns to the Pyomo variables.

    Attributes:
        blocks: The model's active blocks.
        x: The Pyomo variable of each column of x, apart from the slacks.
        extras: The Pyomo variable of each of the first columns of y. The reader added any later
            columns itself.
        ties: What edits to the blocks' internal variables imply for x and the values.
    """

    instance: Instance
    blocks: list[DesignBlockData]
    x: list[Any]
    extras: tuple[Any, ...]
    ties: Ties

    @property
    def relaxation(self) -> Any:
        """The blocks' default relaxation if they all have the same one, and otherwise "linx"."""
        first, *others = (block.relaxation for block in self.blocks)
        return first if all(other == first for other in others) else "linx"

    def point(self) -> Array | None:
        """The point z that the model's variables currently hold, which may be infeasible.

        The result is None if some x are free and none of those has a value. Otherwise an x with no
        value counts as 0.
        """
        free = [variable for variable in self.x if not variable.fixed]
        if free and all(variable.value is None for variable in free):
            return None
        counts = np.array([variable.value or 0.0 for variable in self.x], float)
        ranks = _ranks(self.x)
        # An integer fills its columns in order, each up to 1. A negative value stays in the first
        # column and any excess in the last, so that a check of the point sees the violation.
        lowest = np.where(ranks == 0, -np.inf, 0.0)
        highest = np.where(np.append(ranks[1:], 0) == 0, np.inf, 1.0)
        x = np.clip(counts - ranks, lowest, highest)
        slacks = self.instance.padded(x)[len(x) :]
        return np.concatenate((x, slacks, self.other_values()))

    def other_values(self) -> Array:
        """The vector y that the model's variables currently hold, with NaN for a missing value."""
        instance = self.instance
        y = np.full(instance.program.size - instance.n, np.nan)
        y[: len(self.extras)] = np.array([variable.value for variable in self.extras], float)
        for column, measure in zip(instance.program.measured, instance.measures, strict=False):
            y[column - instance.n] /= measure.unit
        return y

    def values(self, z: Array) -> list[tuple[Any, float]]:
        """The pairs (variable, value) that load the point z into the model.

        They cover x, the extras, the blocks' values and internal variables, and the variables that
        ``contrib.aggregate_vars`` added. Fixed variables are left out.
        """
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
    """The pairs (variable, value) for a block's value and for the variables of its grey boxes.

    Args:
        x: The values of the block's own choices.
        unit: The factor by which the model has rescaled the block's value.
    """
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
        # The BQP bound also has variables for the lower triangles of X = x x' and L, with X = L L'.
        triangle = np.tril_indices(n)
        first = np.arange(n) == (x > 0).argmax()
        pairs += zip(factor.inputs.values(), np.outer(x, first)[triangle], strict=True)
        x = np.append(x, np.outer(x, x)[triangle])
    for box, value in zip(boxes, values, strict=True):
        pairs += zip((*box.inputs.values(), *box.outputs.values()), (*x, value), strict=True)
    return pairs


def read_model(model: Any, limits: Limits | None = None, counts: bool = False) -> ReadModel:
    """Read the model as plain data, or raise ``Overdue`` if the limits run out first.

    A component that cannot be represented exactly raises ``InvalidInputError`` with its name.

    Args:
        counts: Whether the result may be a ``CountInstance``, with one column for each choice. It
            is one if the model is a single design with many repeats, and has only linear
            constraints. It must have no SOS constraint, and no constraint or bound on the block's
            value.
    """
    with (limits or Limits()).in_force():
        found = survey(model)
        first, *others = found.blocks
        criterion = first._design.criterion
        if counts and isinstance(criterion, Counts) and not (others or found.ordered_sets):
            choices = gather_counts(first, criterion)
            assert choices.most is not None
            read = _read(found, choices)
            instance = read.instance
            if not (instance.program.nonlinear or instance.program.measured):
                counted = CountInstance(**vars(instance), counts=criterion, copies=choices.most)
                return replace(read, instance=counted)
        return _read(found, gather(found.blocks))


def _read(found: Parts, choices: SelectionVariables) -> ReadModel:
    """Read the components that the survey found, with these columns for the blocks' choices."""
    blocks, constraints, sets, objective = found
    reader = _Reader(blocks, choices)
    active = {id(row) for row in constraints}
    # The block that each cardinality constraint belongs to, by the constraint's id.
    owners = {id(b._member("cardinality")): b for b in blocks if not b._design.borrows}
    for key, block in owners.items():
        if key not in active:
            reader.cardinality.check_missing(block)
    for position, row in enumerate((*constraints, *sets)):
        if overdue():
            raise Overdue
        try:
            if id(row) in owners:
                reader.add_cardinality(row, owners[id(row)])
            elif position < len(constraints):
                reader.add(row)
            else:
                reader.add_ordered_set(row)
        except Unreadable as error:
            raise InvalidInputError(f"The constraint {row.name} {error}.") from None
    try:
        return reader.finish(objective)
    except Unreadable as error:
        raise InvalidInputError(f"The objective {objective.name} {error}.") from None


def read_outline(model: Any) -> Instance:
    """An instance with only the model's labels, size and sense, and none of its constraints.

    It serves to report an empty result when reading the whole model was cut short.
    """
    blocks = [b for b in model.block_data_objects(active=True) if isinstance(b, DesignBlockData)]
    if len(blocks) == 1:
        sizes = blocks[0]._design.sizes(blocks)
        own = blocks[0]._design.criterion
        criterion = own.once if isinstance(own, Counts) else with_slacks(own, sizes)
    else:
        choices = gather(blocks or survey(model).blocks)
        sizes = choices.sizes
        criterion = choices.criteria[0]
    goals = model.component_data_objects(pyo.Objective, active=True)
    senses = [-1.0 if goal.sense == pyo.minimize else 1.0 for goal in goals]
    return replace(
        Instance.plain(criterion, sizes.most),
        weight=min(senses, default=Reporting.of(criterion).unit),
    )


def read_sizes(model: Any, sizes: list[int]) -> list[Instance] | None:
    """The model's instance for each of these values of s, which is restored afterwards.

    The result is None unless all the blocks have the same mutable Param as their s.
    """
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
            instances.append(read_model(model, counts=True).instance)
    finally:
        s.set_value(before)
    return instances


class _Reader:
    """Collects a model's columns and rows one at a time. ``finish`` then makes the instance.

    Attributes:
        choices: The blocks' choices, joined into one vector x.
        outputs: Each block's value variable.
        criterion_units: For each block, the factor that turns its internal criterion, which is
            maximised, into the user's quantity. It is negative for a variance.
        units: By the id of a value variable, the factor that turns its column into that variable.
            It also includes any rescaling of the model.
        private: Each grey box or ``link``, with its block. A user's rows must not use their
            variables.
        columns: By the id of a variable, its first column.
        copies: By first column, the number of columns of an x that has several.
        ranges: Each column's lower bound, upper bound, and whether it is an integer.
        sets: Each SOS constraint's name, level and members.
    """

    def __init__(self, blocks: list[DesignBlockData], choices: SelectionVariables) -> None:
        self.blocks = blocks
        self.choices = choices
        # The variables for the blocks' values, and what each is when its criterion is 1.
        self.outputs = [block._member(block._output) for block in blocks]
        self.criterion_units = [Reporting.of(criterion).unit for criterion in self.choices.criteria]
        self.ties = Ties(blocks)
        self.units = {
            id(output): scale * unit
            for output, scale, unit in zip(
                self.outputs, self.ties.units, self.criterion_units, strict=True
            )
        }
        self.private = [(part, block) for block in blocks for part in block._private_parts()]
        variables = self.choices.variables
        self.columns = {id(variable): i for i, variable in reversed(list(enumerate(variables)))}
        counts = Counter(map(id, variables))
        self.copies = {self.columns[key]: count for key, count in counts.items() if count > 1}
        self.ranges = self._choice_ranges()
        self.extras: list[Any] = []
        # The linear rows. The first three hold their matrix in CSR format, and ``numbers`` holds
        # six numbers for each row, which become the other fields of ``Rows``.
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
        # If only the objective uses the blocks' values, they get no real columns. The value of
        # block k then has the placeholder column -1 - k.
        placeholder_units = {-1 - k: unit for k, unit in enumerate(self.units.values())}
        self.translator = Translator(
            self.columns, self.admit, placeholder_units, self.copies, self.ties.aliases
        )
        self.cardinality = CardinalityCheck(
            self.choices.n,
            self.columns,
            self.copies,
            self.ranges,
            self.ties,
            self.translator,
            choices.most,
        )
        for output in self.outputs:
            if column_range(output, self._limits(output)) != (*UNBOUNDED, False):
                self.admit(output)
        for owner, body, low, high in self.ties.rows:
            self._append_internal(self.translator.read(body), low, high, owner)

    def _choice_ranges(self) -> list[tuple[float, float, bool]]:
        """The range of each column of x, including the slacks."""
        variables = self.choices.variables
        if self.choices.most is not None:
            most = self.choices.most.tolist()
            pairs = zip(variables, most, strict=False)
            ranges = [choice_range(v, limit, self._limits(v)) for v, limit in timely(pairs)]
            return ranges + [(0.0, float(limit), True) for limit in most[len(ranges) :]]
        ranges = []
        for i in timely(sorted(self.columns.values())):
            ranges += binary_ranges(variables[i], self.copies.get(i, 1), self._limits(variables[i]))
        return ranges + [(0.0, 1.0, True)] * (self.choices.n - len(ranges))

    def _limits(self, variable: Any) -> tuple[float, float]:
        """The further bounds on a variable that follow from edits to the blocks' internals."""
        return self.ties.limits.get(id(variable), UNBOUNDED)

    def admit(self, variable: Any) -> int | None:
        """Give a variable a new column and return that, or return None if it is a constant.

        A fixed variable is a constant, unless it is a block's value.
        """
        self._check_public(variable)
        if variable.fixed and id(variable) not in self.units:
            low, high = bounds(variable)
            value = fixed_value(variable)
            if not low - INTEGRALITY <= value <= high + INTEGRALITY:
                # It is fixed outside its bounds, so add the infeasible row 0 = 1.
                self._append_internal(Expression(), 1.0, 1.0, variable.name)
            return None
        column = self.columns[id(variable)] = len(self.ranges)
        low, high, integer = column_range(variable, self._limits(variable))
        if id(variable) in self.units:
            unit = self.translator.units[column] = self.units[id(variable)]
            low = low / unit
            high = high / unit
            if not unit > 0:
                low, high = high, low
        elif (domain := domain_ends(variable)) != UNBOUNDED:
            self.domains[column] = domain
        self.ranges.append((low, high, integer))
        self.extras.append(variable)
        return column

    def _check_public(self, variable: Any) -> None:
        """Refuse a variable that the model may not use, such as one inside a grey box."""
        owner = variable.parent_block()
        is_output = id(variable) in self.units
        if is_output and not variable.is_continuous():
            raise InvalidInputError(f"{variable.name} must stay continuous.")
        for part, block in self.private:
            if within(variable, part):
                raise Unreadable(
                    f"uses {variable.name}, which is private to the grey box. Use {block.name}.x "
                    f"or {block.name}.{block._output}"
                )
        if isinstance(owner, DesignBlockData) and not (is_output or variable.fixed):
            component = variable.parent_component()
            if component is owner._member("x") or component is owner._member(owner._output):
                raise Unreadable(
                    f"uses {variable.name} of another EntropyBlock, which is deactivated or in "
                    "another model. Fix that variable, or remove it"
                )
        if variable.ctype is not pyo.Var:
            raise Unreadable(f"uses the {variable.ctype.__name__} {variable.name}. Transform it")

    def _sides(self, row: Any) -> tuple[Expression, float, float]:
        """A constraint as its body's form, its lower side and its upper side."""
        try:
            if isinstance(row.parent_component(), _MATRIX_CONSTRAINTS):
                low = pyo.value(row.lower)
                body = row.body
                high = pyo.value(row.upper)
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
        """Translate an expression of the constraint ``row``, and record its fixed variables."""
        form = self.translator.read(expression)
        if fixed := tuple(variable.name for variable in self.translator.constants.values()):
            self.constants[row.name] = self.constants.get(row.name, ()) + fixed
        return form

    def add(self, row: Any) -> None:
        """Add one of the user's constraints, as a linear or a nonlinear row."""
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
        """Add the linear row ``low <= form <= high``."""
        self.row_names.append(name)
        self.indices.extend(form.linear)
        self.data.extend(form.linear.values())
        self.ends.append(len(self.data))
        self.numbers.extend((low, high, form.constant, form.residue, form.bulk, form.fuzz))

    def _append_internal(self, form: Expression, low: float, high: float, owner: str) -> None:
        """Add a row that the user did not write. Messages attribute it to the name ``owner``."""
        self.row_owners[len(self.row_names)] = owner
        self._append(form, low, high)

    def add_ordered_set(self, constraint: Any) -> None:
        """Record an SOS constraint. A member is its column or, if fixed, whether it is nonzero."""
        members: list[int | bool] = []
        for variable in ordered_sets.members(constraint):
            form = self._form(variable, constraint)
            if len(form.linear) > 1:
                raise Unreadable(f"has {variable.name}, which may be repeated. Use binaries")
            members.append(next(iter(form.linear), bool(form.constant)))
        self.sets.append((constraint.name, constraint.level, members))

    def add_cardinality(self, row: Any, block: DesignBlockData) -> None:
        """Check a block's cardinality constraint, and add it as a row if that is needed.

        A constraint on all of x needs no row, because the instance fixes the sum of x itself.
        """
        form, low, high = self._sides(row)
        self.cardinality.check_row(block, form, low, high)
        self.size_names.append(row.name)
        columns = self.cardinality.columns_of(block)
        if len(columns) < len(self.choices.variables):
            total = Expression(linear=dict.fromkeys(columns, 1.0))
            self._append(total, *block._design.sizes(), row.name)

    def _goal(self, objective: Any) -> tuple[Expression, list[int], float]:
        """Read the objective. With None, the objective is the sum of the blocks' criteria.

        Returns:
            The objective's form, the column of each block's value, and a weight. The form divided
                by the weight is to be maximised, and its largest coefficient on a block's value is
                1, unless all of those are 0.
        """
        # If any block's value has a real column, all get one. Otherwise all get placeholders.
        if any(key in self.columns for key in self.units):
            for output in self.outputs:
                if id(output) not in self.columns:
                    self.admit(output)
        columns = [self.columns.setdefault(key, -1 - k) for k, key in enumerate(self.units)]
        if objective is None:
            sign = 1 if max(self.criterion_units) > 0 else -1
            sizes = list(map(abs, self.criterion_units))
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
            k = int(np.argmin(weights))
            name = self.outputs[k].name
            if self.criterion_units[k] < 0:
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
        """Read the objective, restate the SOS constraints with binaries, and build the result."""
        goal, value_columns, weight = self._goal(objective)
        switches = []
        switch_names = []
        for name, level, members in self.sets:
            links, pairs, count = ordered_sets.as_switches(level, members, len(self.ranges))
            self.ranges += [(0.0, 1.0, True)] * count
            switches += pairs
            switch_names += [name] * len(pairs)
            for linear, low, high in links:
                self._append_internal(Expression(linear=linear), low, high, name)
        n = self.choices.n
        size = len(self.ranges)
        gain = np.zeros(size)
        terms = {j: value for j, value in goal.linear.items() if j >= 0}
        gain[list(terms)] = [value / weight for value in terms.values()]
        lower, upper, integer = map(np.array, zip(*self.ranges, strict=True))
        columns = Columns(lower, upper, integer, gain)
        A = sparse.csr_array((self.data, self.indices, self.ends), shape=(len(self.ends) - 1, size))
        rows = Rows(A, *np.array(self.numbers).reshape(-1, 6).T)
        most = 1.0 if self.choices.most is None else self.choices.most
        program = replace(
            build_program(n, self.choices.sizes.most, rows, columns, goal.constant / weight, most),
            nonlinear=tuple(self.nonlinear),
            switches=np.array(switches, np.intp).reshape(-1, 2),
        )
        criteria = self.choices.criteria
        measured = tuple(column for column in value_columns if column >= 0)
        shares = tuple(goal.linear.get(column, 0.0) / weight for column in value_columns)
        shares = shares if any(shares) else (1.0,) * len(shares)
        names = (output.name for output in self.outputs)
        restricted = ((lower[:n] > 0) | (upper[:n] < most))[
            : len(self.choices.variables)
        ].nonzero()[0]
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
            replace(program, measured=measured),
            rows,
            columns,
            tuple(map(Measure, names, criteria, self.units.values())),
            shares,
            weight,
            tuple(variable.name for variable in self.extras),
            tuple(self.row_names),
            names=other_names,
        )
        return ReadModel(
            instance, self.blocks, self.choices.variables, tuple(self.extras), self.ties
        )


def _check_finite(*numbers: float) -> None:
    """Refuse coefficients that are not finite."""
    if not all(map(math.isfinite, numbers)):
        raise Unreadable("has a coefficient that overflows. Change its units")
