"""Finding a model's active components, and refusing those that would otherwise be ignored.

A *design block* is one of this package's blocks, such as an ``EntropyBlock``. Its *private parts*
are its grey boxes (external functions) and the sub-block ``link`` that ties them to its variables.
"""

from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.visitor import identify_variables

from pyomo_mesp.modeling.block import DesignBlockData
from pyomo_mesp.modeling.greybox import GreyBox
from pyomo_mesp.modeling.value import BlockValue
from pyomo_mesp.support.errors import InvalidInputError

_GDP = "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' first."
# The advice to give for each type of component that is not supported.
_REMEDIES = {
    "Disjunct": _GDP,
    "Disjunction": _GDP,
    "LogicalConstraint": "Apply 'contrib.logical_to_disjunctive', then 'gdp.bigm'.",
    "ExternalGreyBoxBlock": "The only grey box allowed is the EntropyBlock's own.",
    "Arc": "Apply TransformationFactory('network.expand_arcs') first.",
}


class Parts(NamedTuple):
    """The active components of a model.

    Attributes:
        blocks: The design blocks.
        constraints: The constraints, apart from those in the design blocks' private parts.
        ordered_sets: The SOS constraints.
        objective: The objective, or None if there is none.
    """

    blocks: list[DesignBlockData]
    constraints: list[Any]
    ordered_sets: list[Any]
    objective: Any


def survey(model: Any) -> Parts:
    """Collect the model's active components, and refuse a model that cannot be read."""
    if not isinstance(model, BlockData):
        raise InvalidInputError(
            f"Expected a Problem, or a Pyomo model or block, not {type(model).__name__}."
        )
    if not model.parent_component().is_constructed():
        raise InvalidInputError("The model is abstract. Pass the result of its create_instance().")
    # Components are keyed by id, since a Reference shows the same one in a second place.
    kinds = pyo.Block, pyo.Constraint, pyo.SOSConstraint, pyo.Objective
    by_kind: dict[Any, dict[int, Any]] = {kind: {} for kind in kinds}
    blocks = [model] if model.active else []
    designs = []
    for block in blocks:
        private = []
        if isinstance(block, DesignBlockData):
            check_block(block)
            designs.append(block)
            private = block._private_parts()
        for component in block.component_objects(descend_into=False):
            ctype = component.ctype
            if not isinstance(component, ActiveComponent) or ctype is pyo.Suffix:
                continue
            if any(component is part for part in private) or not component.active:
                continue
            if not component.is_constructed():
                raise InvalidInputError(f"{component.name} is not constructed.")
            for data in component.values():
                if not data.active:
                    continue
                if ctype not in by_kind:
                    remedy = _REMEDIES.get(ctype.__name__, "Transform it into plain constraints.")
                    raise InvalidInputError(
                        f"The {ctype.__name__} {data.name} is not supported. {remedy}"
                    )
                if ctype is pyo.Block and id(data) not in by_kind[ctype]:
                    blocks.append(data)
                by_kind[ctype][id(data)] = data
    objectives = list(by_kind[pyo.Objective].values())
    if not designs:
        raise InvalidInputError(
            "The model has no active EntropyBlock, InformationBlock, DOptimalBlock or "
            "VarianceBlock. Add one."
        )
    if len(objectives) > 1:
        raise InvalidInputError(
            f"The model has several active objectives: {objectives[0].name} and "
            f"{objectives[1].name}. Deactivate all but one."
        )
    if designs[0] is model:
        _check_alone(model)
    constraints, sets = (
        list(by_kind[kind].values()) for kind in (pyo.Constraint, pyo.SOSConstraint)
    )
    return Parts(designs, constraints, sets, next(iter(objectives), None))


def within(item: Any, block: Any) -> bool:
    """Whether the component is this block, or lies inside it at any depth."""
    while item is not None and item is not block:
        item = item.parent_block()
    return item is not None


def check_block(block: DesignBlockData) -> None:
    """Refuse a design block that was edited, or whose data changed, in an unsupported way."""
    if not hasattr(block, "_as_built"):
        raise InvalidInputError(f"The EntropyBlock {block.name} was not built. Declare it again.")
    if not block._has_its_parts():
        raise InvalidInputError(
            f"{block.name}.greybox or {block.name}.link was changed: something in it was "
            "deactivated, added or removed. They are private; constrain x and entropy instead."
        )
    if isinstance(value := block._member(block._output), BlockValue):
        value.check_implied_bounds()
    box = block.relaxation
    criterion = block._design.criterion
    if block._is_linearized() and block.cuts._settings != block._design.settings:
        raise InvalidInputError(
            f"A Param of {block.name} changed after mesp.linearize made its cuts, which may no "
            "longer hold. Linearize a fresh copy of the model."
        )
    if isinstance(box, GreyBox) and not box._is_for(criterion, block.s):
        raise InvalidInputError(
            f"The grey box of {block.name} was made for another covariance or another s. "
            "Give both the same."
        )
    if (source := block._design.source) and source[0].extract_values() != source[1]:
        raise InvalidInputError(
            f"The covariance {source[0].name} changed after {block.name} copied it. "
            "Build the block again."
        )


def _check_alone(block: DesignBlockData) -> None:
    """Refuse a design block that is passed without its model, if the model constrains it.

    Constraints outside the block would be ignored, which the user is unlikely to intend. A block
    that was given an x to share is always refused.
    """
    root = block.model()
    kinds = pyo.Constraint, pyo.SOSConstraint
    if block._design.x is not None:
        raise InvalidInputError(f"{block.name} shares its x with others. Pass the whole model.")
    for row in root.component_data_objects(kinds, active=True) if root else ():
        used = row.get_variables() if row.ctype is kinds[1] else identify_variables(row.expr)
        if not within(row, block) and any(within(v, block) for v in used):
            raise InvalidInputError(
                f"The constraint {row.name} lies outside {block.name}, and would be ignored. "
                "Pass the whole model."
            )
