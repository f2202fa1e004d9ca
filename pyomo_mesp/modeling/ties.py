"""Reading edits to the variables that are tied to equal a block's x or its value.

x is a block's choices, and its *value* is the variable for its criterion, such as ``entropy``. Two
kinds of variable are tied to those. The *private* ones are the inputs and outputs of the block's
grey boxes (its external functions). An *aggregate* is the variable that Pyomo's
``contrib.aggregate_vars`` substitutes for several equal ones.

Pyomo's preprocessing may bound or fix a tied variable, and so may a user. Each such edit is
restated as a condition on x or the value, or else it is refused.
"""

import math
from typing import Any

import numpy as np

from pyomo_mesp.modeling.block import DesignBlockData
from pyomo_mesp.modeling.links import aggregates, entropy_unit
from pyomo_mesp.modeling.variables import INTEGRALITY, UNBOUNDED, Interval, column_range
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import timely


class Ties:
    """The conditions on the x and the values of these blocks that follow from such edits.

    Attributes:
        units: For each block, the factor by which the model has rescaled its value.
        limits: By the id of an x or a value, further bounds on it.
        aliases: By an aggregate's id, an x or a value that it stands for.
        aggregates: The aggregates that have an entry in ``aliases``.
        equal: By the id of an x or a value, another such variable that has the same aggregate.
        rows: Further constraints, each as the name of the variable that caused it, a body, a lower
            side and an upper side.
    """

    def __init__(self, blocks: list[DesignBlockData]) -> None:
        self.units = [entropy_unit(block) for block in blocks]
        self.limits: dict[int, Interval] = {}
        self.aliases: dict[int, Any] = {}
        self.aggregates: list[Any] = []
        self.equal: dict[int, Any] = {}
        self.rows: list[tuple[str, Any, float, float]] = []
        for block, unit in zip(blocks, self.units, strict=True):
            self._read(block, unit)

    def _read(self, block: DesignBlockData, unit: float) -> None:
        """Add the conditions for one block, whose value is rescaled by ``unit``."""
        x = list(block._member("x").values())
        value = block._member(block._output)
        boxes = [box for box, _ in block._boxes()]
        edits = _edits(block)
        replaced = aggregates(block)
        if not (edits or replaced):
            return
        # An edit is removed from the dict once it is restated. Any that remain are refused.
        for box in boxes:
            for public, private in zip(x, box.inputs.values(), strict=False):
                if id(private) in edits:
                    self._limit_count(public, edits.pop(id(private))[1])
        output, *others = (output for box in boxes for output in box.outputs.values())
        if not others and id(output) in edits and output.is_continuous():
            low, high = sorted(unit * end for end in edits.pop(id(output))[1])
            self._limit(value, (low, high))
        if block.link.component("factor") is not None:
            products = list(boxes[0].inputs.values())[len(x) :]
            for private, i, j in zip(products, *np.tril_indices(len(x)), strict=True):
                if id(private) in edits:
                    self._limit_product(private.name, x[i], x[j], edits.pop(id(private))[1])
        for variable, _ in edits.values():
            raise InvalidInputError(
                f"{variable.name} was fixed, bounded or given a domain, which cannot be read as a "
                f"condition on x or {block._output}. It is private; constrain those instead."
            )
        for public in (*x, value):
            if id(public) in replaced:
                self._alias(replaced[id(public)], public, is_count=public is not value)

    def _limit(self, variable: Any, ends: Interval) -> None:
        """Intersect the variable's entry in ``limits`` with this interval."""
        low, high = self.limits.get(id(variable), UNBOUNDED)
        self.limits[id(variable)] = max(low, ends[0]), min(high, ends[1])

    def _limit_count(self, x: Any, ends: Interval) -> None:
        """Limit an x to the whole numbers in this interval."""
        self._limit(x, _whole(ends))

    def _limit_product(self, name: str, first: Any, second: Any, ends: Interval) -> None:
        """Restate bounds on the product of two binaries as conditions on the binaries.

        The grey box of the BQP bound has an input for each such product, and ``name`` is that
        input's.
        """
        low, high = _whole(ends)
        if low > 0 or high < 0:
            for x in (first, second):
                self._limit(x, (max(low, 1.0), high))
        elif high < 1:
            self.rows.append((name, first + second, -math.inf, 1.0))

    def _alias(self, aggregate: Any, public: Any, is_count: bool) -> None:
        """Record that the aggregate stands for an x or a value, and pass its bounds on.

        ``is_count`` is true if ``public`` is an x, and false if it is a value.
        """
        low, high, integer = column_range(aggregate)
        if integer and not is_count:
            raise InvalidInputError(
                f"{public.name} must stay continuous, but {aggregate.name} is not."
            )
        if is_count:
            self._limit_count(public, (low, high))
        else:
            self._limit(public, (low, high))
        if id(aggregate) not in self.aliases:
            self.aliases[id(aggregate)] = public
            self.aggregates.append(aggregate)
        elif (first := self.aliases[id(aggregate)]) is not public and id(public) not in self.equal:
            self.equal[id(public)] = first
            self.rows.append((aggregate.name, public - first, 0.0, 0.0))


def _whole(ends: Interval) -> Interval:
    """The interval with its ends rounded inwards to whole numbers, within a tolerance."""
    return float(np.ceil(ends[0] - INTEGRALITY)), float(np.floor(ends[1] + INTEGRALITY))


def _edits(block: DesignBlockData) -> dict[int, tuple[Any, Interval]]:
    """By id, each private variable that has been restricted since it was built, and its range.

    A user's own grey box may have been built with bounds. Those are not edits, and are ignored.
    """
    edits = {}
    for variables, states in block._private_variables():
        for variable, (fixed, ends) in timely(zip(variables.values(), states, strict=True)):
            if variable.is_continuous() and (variable.fixed, variable.bounds) == (fixed, ends):
                continue
            low, high, integer = column_range(variable)
            if not variable.fixed:
                low = -math.inf if ends[0] is not None and low <= ends[0] else low
                high = math.inf if ends[1] is not None and high >= ends[1] else high
            if integer or (low, high) != UNBOUNDED:
                edits[id(variable)] = variable, (low, high)
    return edits
