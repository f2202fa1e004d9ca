"""Checking that a block's cardinality constraint still says what it was built to say.

The constraint ``cardinality`` limits the sum of a block's choices x to the block's s. The bounds
take s from the block's data and not from that constraint, so an edit to it must be refused. Pyomo's
preprocessing may restate it, however: multiply it by a number, replace fixed variables by their
values, or deactivate it once it always holds. Those changes are accepted.

A *column* is a variable of the plain problem that the model is read into. A *form* is an
``Expression`` in the columns. A *row* is a constraint of that problem.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from pyomo_mesp.constraints.nonlinear.algebra import Expression
from pyomo_mesp.modeling.block import DesignBlockData
from pyomo_mesp.modeling.expressions import Translator
from pyomo_mesp.modeling.ties import Ties
from pyomo_mesp.modeling.variables import INTEGRALITY
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.errors import InvalidInputError


@dataclass(frozen=True, eq=False)
class CardinalityCheck:
    """Checks the cardinality constraints of a model that is being read.

    Attributes:
        n: The number of columns that hold choices. They come first.
        columns: By the id of a variable, its first column.
        copies: By first column, the number of columns of an x that has several.
        ranges: Each column's lower bound, upper bound, and whether it is an integer.
        ties: Says which variables preprocessing has merged.
        translator: Turns a Pyomo expression into a form.
        most: The limit on each of the n columns if they are counts, or None if they are binary.
    """

    n: int
    columns: dict[int, int]
    copies: dict[int, int]
    ranges: list[tuple[float, float, bool]]
    ties: Ties
    translator: Translator
    most: Indices | None

    def check_missing(self, block: DesignBlockData) -> None:
        """Refuse a block that has no active cardinality constraint, unless none is needed."""
        if not self._is_implied(block):
            raise _altered(block, "deactivated or removed")

    def check_row(self, block: DesignBlockData, form: Expression, low: float, high: float) -> None:
        """Refuse the row ``low <= form <= high`` unless it restates the block's cardinality."""
        columns = self.columns_of(block)
        wanted = Expression(linear=dict.fromkeys(columns, 1.0))
        if self.ties.equal:
            x = (self.ties.equal.get(id(v), v) for v in block._member("x").values())
            wanted = self.translator.read(pyo.quicksum(x))
        sizes = _stated_sizes(block)
        if _is_multiple(form, (low, high), wanted, sizes):
            return
        # Preprocessing may have replaced the fixed x by their values.
        reduced = self._without_fixed(form)
        always_holds = reduced.is_constant and low <= reduced.constant <= high
        if always_holds and self._is_implied(block):
            return
        if not _is_multiple(reduced, (low, high), self._without_fixed(wanted), sizes):
            raise _altered(block, "altered")

    def columns_of(self, block: DesignBlockData) -> list[int]:
        """The columns of the block's x."""
        firsts = (self.columns[id(variable)] for variable in block._member("x").values())
        return [j for first in firsts for j in range(first, first + self.copies.get(first, 1))]

    def _is_implied(self, block: DesignBlockData) -> bool:
        """Whether the bounds on the block's x allow only the sizes that the block was given."""
        ranges = [self._whole_range(j) for j in self.columns_of(block)]
        least, most = _stated_sizes(block)
        return least <= sum(low for low, _ in ranges) and sum(high for _, high in ranges) <= most

    def _whole_range(self, j: int) -> tuple[int, int]:
        """The bounds of choice column j, as whole numbers from 0 to its limit."""
        low, high, _ = self.ranges[j]
        most = 1 if self.most is None else self.most[j]
        low, high = np.clip((np.ceil(low - INTEGRALITY), np.floor(high + INTEGRALITY)), 0, most)
        return int(low), int(high)

    def _without_fixed(self, form: Expression) -> Expression:
        """The form, with each x that has only one possible value replaced by that value."""
        reduced = replace(form, linear={})
        for j, weight in form.linear.items():
            low, high = self._whole_range(j) if j < self.n else (0, 1)
            if low == high:
                reduced.constant += weight * low
            else:
                reduced.linear[j] = weight
        return reduced


def _stated_sizes(block: DesignBlockData) -> tuple[float, float]:
    """The least and the most that the block's s allows."""
    stated = block._design.stated()
    least, most = stated if isinstance(stated, tuple) else (stated, stated)
    return least or 0, most or sum(block._copies())


def _is_multiple(
    form: Expression,
    sides: tuple[float, float],
    wanted: Expression,
    wanted_sides: tuple[float, float],
) -> bool:
    """Whether the row "form between its sides" is a nonzero multiple of the wanted row."""
    if not (form.is_affine and wanted.linear):
        return False
    first, weight = next(iter(wanted.linear.items()))
    factor = form.linear.get(first, 0.0) / weight
    if not factor or form.linear != {j: factor * w for j, w in wanted.linear.items()}:
        return False
    rescaled_sides = np.sort((np.array(sides) - form.constant) / factor) + wanted.constant
    return np.allclose(rescaled_sides, wanted_sides, 1e-9, 1e-9)


def _altered(block: DesignBlockData, how: str) -> InvalidInputError:
    """The error for a changed cardinality constraint. ``how`` says what was done to it."""
    return InvalidInputError(
        f"{block.name}.cardinality was {how}, but the bounds rely on it. To change s, give it as a "
        "mutable Param. To let the model decide, give s=None."
    )
