"""Bounds and fixings on the variables that are tied to equal a block's x or its value.

Those are the grey boxes' inputs and outputs, and the aggregates of ``contrib.aggregate_vars``.
Pyomo's preprocessing bounds and fixes them, and so may a user. Each such edit is honoured as a
condition on x or the value, or else it is refused.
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
    """The conditions on the x and the values of these blocks.

    Attributes:
        units: Each block's ``entropy_unit``.
        limits: By the id of an x or a value, further bounds on it.
        aliases: By an aggregate's id, an x or a value that it stands for.
        aggregates: Those aggregates.
        equal: By the id of an x or a value, another that shares its aggregate.
        rows: Further constraints, each as its owner's name, a body, and two sides.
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
        x = list(block._member("x").values())
        value = block._member(block._output)
        boxes = [box for box, _ in block._boxes()]
        edits = _edits(block)
        replaced = aggregates(block)
        if not (edits or replaced):
            return
        # Each private variable's range is taken out of the edits once it has been honoured.
        for box in boxes:
            for own, private in zip(x, box.inputs.values(), strict=False):
                if id(private) in edits:
                    self._limit_count(own, edits.pop(id(private))[1])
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
        for own in (*x, value):
            if id(own) in replaced:
                self._alias(replaced[id(own)], own, counts=own is not value)

    def _limit(self, variable: Any, ends: Interval) -> None:
        low, high = self.limits.get(id(variable), UNBOUNDED)
        self.limits[id(variable)] = max(low, ends[0]), min(high, ends[1])

    def _limit_count(self, x: Any, ends: Interval) -> None:
        self._limit(x, _whole(ends))

    def _limit_product(self, name: str, first: Any, second: Any, ends: Interval) -> None:
        """An entry of BQP's X is the product of two binaries."""
        low, high = _whole(ends)
        if low > 0 or high < 0:
            for x in (first, second):
                self._limit(x, (max(low, 1.0), high))
        elif high < 1:
            self.rows.append((name, first + second, -math.inf, 1.0))

    def _alias(self, aggregate: Any, own: Any, counts: bool) -> None:
        low, high, integer = column_range(aggregate)
        if integer and not counts:
            raise InvalidInputError(
                f"{own.name} must stay continuous, but {aggregate.name} is not."
            )
        (self._limit_count if counts else self._limit)(own, (low, high))
        if id(aggregate) not in self.aliases:
            self.aliases[id(aggregate)] = own
            self.aggregates.append(aggregate)
        elif (first := self.aliases[id(aggregate)]) is not own and id(own) not in self.equal:
            self.equal[id(own)] = first
            self.rows.append((aggregate.name, own - first, 0.0, 0.0))


def _whole(ends: Interval) -> Interval:
    return float(np.ceil(ends[0] - INTEGRALITY)), float(np.floor(ends[1] + INTEGRALITY))


def _edits(block: DesignBlockData) -> dict[int, tuple[Any, Interval]]:
    """By id, each private variable that has been restricted since it was built, and its range.

    A user's own grey box may have been built with bounds. Those say nothing about the subsets.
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
