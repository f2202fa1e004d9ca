"""The variable for a block's value, which has finite bounds while a disjunction needs them.

A block's *value* is its criterion, such as the entropy, at the chosen subset. Its *implied bounds*
enclose the values of all subsets.

``gdp.bigm`` and ``gdp.hull`` derive their coefficients from a variable's bounds, so they need
finite ones. But other solvers would take the implied bounds as constraints on the relaxation, and
computing them can be costly. So the variable reports them only while the model has a disjunction
that has not been transformed.

A *grey box* is Pyomo's wrapper for a function that is evaluated in Python. Here that function is a
relaxation.
"""

import sys
from typing import Any

import numpy as np
from pyomo.core.base.block import Block
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.repn import generate_standard_repn

from pyomo_mesp.problem.capabilities import Reporting
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.errors import InvalidInputError


class ImpliedBoundParams:
    """How loose the implied bounds are.

    Attributes:
        most_margin: The range of the subsets' values is widened on each side by its own width, but
            by no more than this, and then by 1 more. Both are in the criterion's internal units.
    """

    most_margin = 1e3


def _range(criterion: Criterion, unit: float) -> tuple[float, float]:
    """The lower and upper bounds on the value variable over all nonsingular subsets.

    They hold for every size, so that s may change later. ``unit`` is the factor by which the model
    has rescaled the variable.
    """
    floor = criterion.floor()
    ceiling = criterion.ceiling()
    low = floor.constant + float(np.minimum(floor.slope, 0.0).sum())
    high = ceiling.constant + float(np.maximum(ceiling.slope, 0.0).sum())
    ends = unit * Reporting.of(criterion).unit * np.array([low, high])
    return float(ends.min()), float(ends.max())


class BlockValue(ScalarVar):
    """A block's value, with an implied bound on each side where the user has set none.

    Attributes:
        _implied: The implied bounds that were computed last, if any.
        _implied_for: The criterion that those bounds are for.
        _unit: The factor by which the model had rescaled the variable at that time.
        _narrowest: The intersection of all the implied bounds ever reported. A transformed
            disjunction may still rely on any of them.
    """

    _implied: tuple[float, float] | None = None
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
        # gdp.hull writes back the bounds that it has read. Do not store an implied one as stated.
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
        """Whether the model has an active disjunct or disjunction, which needs finite bounds."""
        gdp = sys.modules.get("pyomo.gdp")
        if gdp is None or not hasattr(self.parent_block(), "_as_built"):
            return False
        untransformed = self.model().component_data_objects(
            (gdp.Disjunct, gdp.Disjunction), active=True
        )
        return next(untransformed, None) is not None

    def _has_transformed_disjunct(self) -> bool:
        gdp = sys.modules.get("pyomo.gdp")
        if gdp is None:
            return False
        kinds = Block, gdp.Disjunct
        disjuncts = self.model().component_data_objects(gdp.Disjunct, descend_into=kinds)
        return any(disjunct.transformation_block is not None for disjunct in disjuncts)

    def _implied_bounds(self) -> tuple[float, float]:
        """The range of the subsets' values, widened because a relaxation can lie outside it."""
        block = self.parent_block()
        criterion = block._design.criterion
        if self._implied is None or self._implied_for is not criterion:
            self._unit = self._scaling_factor()
            low, high = _range(criterion, self._unit)
            unit = abs(self._unit * criterion.unit)
            margin = min(high - low, ImpliedBoundParams.most_margin * unit) + unit
            self._implied = low - margin, high + margin
            self._narrowest = (
                max(self._narrowest[0], low - margin),
                min(self._narrowest[1], high + margin),
            )
            self._implied_for = criterion
        return self._implied

    def _scaling_factor(self) -> float:
        """The factor by which ``core.scale_model`` has multiplied this variable.

        It is read from the equality that ties the variable to the output of the block's grey box.
        """
        block = self.parent_block()
        tie = generate_standard_repn(block._member("output", block.link).body)
        pairs = list(zip(tie.linear_vars, tie.linear_coefs, strict=True))
        self_weights = [weight for variable, weight in pairs if variable is self]
        other_weights = [weight for variable, weight in pairs if variable is not self]
        return float(-other_weights[0] / self_weights[0]) if self_weights and other_weights else 1.0

    def check_implied_bounds(self) -> None:
        """Refuse a model whose disjunctions were transformed with bounds that no longer hold."""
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
