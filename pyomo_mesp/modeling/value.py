"""The variable for a block's value, which has finite bounds while a disjunction needs them.

``gdp.bigm`` and ``gdp.hull`` derive their coefficients from a variable's bounds. Other solvers
would take those bounds as constraints on the relaxation, and computing them can be costly. So
they exist only while the model has a disjunction that has not been transformed.
"""

import sys
from typing import Any

import numpy as np
from pyomo.core.base.block import Block
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.repn import generate_standard_repn

from pyomo_mesp.problem.capabilities import (
    Reporting,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.errors import InvalidInputError

# The most by which the range is widened on each side, in the criterion's own units.
_MOST_ROOM = 1e3


def _range(criterion: Criterion, unit: float) -> tuple[float, float]:
    """Bounds on the user's quantity at subsets of every size, so that s may change later."""
    floor = criterion.floor()
    ceiling = criterion.ceiling()
    low = floor.constant + float(np.minimum(floor.slope, 0.0).sum())
    high = ceiling.constant + float(np.maximum(ceiling.slope, 0.0).sum())
    ends = unit * Reporting.of(criterion).unit * np.array([low, high])
    return float(ends.min()), float(ends.max())


class BlockValue(ScalarVar):
    """A block's value, with implied bounds on each side where the user has set none."""

    # The implied bounds that were given out last, their unit, and the criterion that they are for.
    _implied: tuple[float, float] | None = None
    # The narrowest that were ever given out, which a transformed disjunction may still rest on.
    _narrowest = -np.inf, np.inf
    _unit = 1.0
    _implied_for: Criterion | None = None

    @property
    def bounds(self) -> tuple[Any, Any]:
        low, high = stated_bounds(self)
        if (low is None or high is None) and self._is_needed():
            implied = self._implied_bounds()
            return implied[0] if low is None else low, implied[1] if high is None else high
        return low, high

    @bounds.setter
    def bounds(self, ends: tuple[Any, Any]) -> None:
        # gdp.hull writes back the bounds that it has read, which must not make them the user's.
        low, high = ends
        implied = self._implied or (None, None)
        self.lower = None if isinstance(low, float) and low == implied[0] else low
        self.upper = None if isinstance(high, float) and high == implied[1] else high

    @property
    def lb(self) -> Any:
        return self.bounds[0]

    @lb.setter
    def lb(self, end: Any) -> None:
        self.lower = end

    @property
    def ub(self) -> Any:
        return self.bounds[1]

    @ub.setter
    def ub(self, end: Any) -> None:
        self.upper = end

    def _is_needed(self) -> bool:
        gdp = sys.modules.get("pyomo.gdp")
        if gdp is None or not hasattr(self.parent_block(), "_as_built"):
            return False
        waiting = self.model().component_data_objects((gdp.Disjunct, gdp.Disjunction), active=True)
        return next(waiting, None) is not None

    def _has_transformed_disjunct(self) -> bool:
        gdp = sys.modules.get("pyomo.gdp")
        if gdp is None:
            return False
        kinds = Block, gdp.Disjunct
        disjuncts = self.model().component_data_objects(gdp.Disjunct, descend_into=kinds)
        return any(disjunct.transformation_block is not None for disjunct in disjuncts)

    def _implied_bounds(self) -> tuple[float, float]:
        """The range, widened to leave room for a relaxation's higher values."""
        block = self.parent_block()
        criterion = block._design.criterion
        if self._implied is None or self._implied_for is not criterion:
            self._unit = self._scaling_factor()
            low, high = _range(criterion, self._unit)
            unit = abs(self._unit * criterion.unit)
            room = min(high - low, _MOST_ROOM * unit) + unit
            self._implied = low - room, high + room
            self._narrowest = (
                max(self._narrowest[0], low - room),
                min(self._narrowest[1], high + room),
            )
            self._implied_for = criterion
        return self._implied

    def _scaling_factor(self) -> float:
        """What ``core.scale_model`` has multiplied it by, as its tie to the grey box shows."""
        block = self.parent_block()
        tie = generate_standard_repn(block._member("output", block.link).body)
        pairs = list(zip(tie.linear_vars, tie.linear_coefs, strict=True))
        own = [weight for variable, weight in pairs if variable is self]
        others = [weight for variable, weight in pairs if variable is not self]
        return float(-others[0] / own[0]) if own and others else 1.0

    def check_implied_bounds(self) -> None:
        """Refuse a model whose disjunctions were transformed for values that it has outgrown."""
        criterion = self.parent_block()._design.criterion
        if self._implied is None or not self._has_transformed_disjunct():
            return
        low, high = _range(criterion, self._unit)
        if low < self._narrowest[0] or high > self._narrowest[1]:
            raise InvalidInputError(
                f"A disjunction was transformed with bounds on {self.name} that no longer hold, "
                "since a Param of its block has changed. Transform the model after the change."
            )


def stated_bounds(variable: Any) -> tuple[Any, Any]:
    """The bounds that the user gave a variable, without any that a block implies."""
    return VarData.bounds.fget(variable) if isinstance(variable, BlockValue) else variable.bounds
