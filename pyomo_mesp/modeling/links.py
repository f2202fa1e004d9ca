"""Checking that a block's ``link`` rows still say what they were built to say.

``bound`` and ``solve`` do not go through the grey box, so an edit there would otherwise be lost.
Pyomo's transformations may restate a row: multiply it by a number, put a fixed variable's value
or an aggregate in a variable's place, or deactivate it once it always holds. The block's value
may be given other units, as ``core.scale_model`` does. Anything else is refused.
"""

import math
from collections.abc import Iterator
from typing import Any

from pyomo_mesp.constraints.nonlinear.algebra import accumulate
from pyomo_mesp.modeling.block import DesignBlockData
from pyomo_mesp.modeling.expressions import Translator, Unreadable
from pyomo_mesp.modeling.value import stated_bounds
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import timely

Terms = list[tuple[Any, float]]
# The key of the constant among the coefficients, which go by their variables' ids.
_ONE = 0


def aggregates(block: DesignBlockData) -> dict[int, Any]:
    """By a variable's id, the one that ``contrib.aggregate_vars`` has put in its place."""
    found: dict[int, Any] = {}
    while block is not None:
        if (record := block.component("_var_aggregator_info")) is not None:
            found |= {id(variable): aggregate for variable, aggregate in record.var_to_z.items()}
        block = block.parent_block()
    return found


def entropy_unit(block: DesignBlockData) -> float:
    """What the block's ``entropy`` is when ``ldet C[S,S]`` is 1. All the links are checked."""
    replaced = aggregates(block)
    for row, terms in timely(_as_built(block)):
        if not (_is_plainly(row, terms) or _is_equivalent(row, terms, replaced)):
            raise _altered(block, row)
    row = block._member("output", block.link)
    value = block._member(block._output)
    outputs = [output for box, _ in block._boxes() for output in box.outputs.values()]
    weights = {
        id(variable): weight for variable, weight in _terms(row) or () if variable is not None
    }
    own, first = (weights.get(id(replaced.get(id(v), v))) for v in (value, outputs[0]))
    shared = replaced.get(id(value), value) is replaced.get(id(outputs[0]))
    unit = -first / own if own and first and not shared else 1.0
    if not _is_equivalent(row, [(value, 1.0), *((v, -unit) for v in outputs)], replaced):
        raise _altered(block, row)
    return unit


def _as_built(block: DesignBlockData) -> Iterator[tuple[Any, Terms]]:
    """Each row but the entropy's, with the terms whose sum it sets to zero."""
    x = list(block._member("x").values())
    for box, name in block._boxes():
        inputs = list(box.inputs.values())
        for i, row in enumerate(block._member(name, block.link).values()):
            yield row, [(inputs[i], 1.0), (x[i], -1.0)]
    if block.link.component("factor") is None:
        return
    n, diagonal, face = len(x), *(block._member(k, block.link) for k in ("diagonal", "face"))
    for i in range(n):
        X = [inputs[n + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in range(n)]
        yield diagonal[i], [(X[i], 1.0), (inputs[i], -1.0)]
        yield face[i], [*((entry, 1.0) for entry in X), (inputs[i], -block.s)]


def _is_plainly(row: Any, terms: Terms) -> bool:
    sides = row.expr.args
    return (
        row.active
        and row.equality
        and len(sides) == len(terms) == 2
        and all(side is variable for side, (variable, _) in zip(sides, terms, strict=True))
    )


def _terms(row: Any) -> Terms | None:
    """The terms whose sum a linear equality sets to zero, with None as the constant's variable.

    A deactivated row has no terms. For any other kind of row, the result is None.
    """
    if not row.active:
        return []
    variables: dict[int, Any] = {}

    def admit(variable: Any) -> int:
        variables[id(variable)] = variable
        return id(variable)

    try:
        low, body, high = row.to_bounded_expression(evaluate_bounds=True)
        form = Translator({}, admit, {}).read(body)
    except (Unreadable, ValueError, TypeError, ArithmeticError):
        return None
    if not form.is_affine or low is None or low != high:
        return None
    return [(None, form.constant - low), *((variables[k], w) for k, w in form.linear.items())]


def _is_equivalent(row: Any, terms: Terms, replaced: dict[int, Any]) -> bool:
    """Whether the row is a multiple of these terms, given the aggregates and the fixed values."""
    if (stated := _terms(row)) is None:
        return False
    found = _reduced(stated, replaced)
    wanted = _reduced(terms, replaced)
    if found.keys() != wanted.keys():
        return False
    ratios = [found[key] / weight for key, weight in wanted.items()]
    return all(math.isclose(ratio, ratios[0], rel_tol=1e-12) for ratio in ratios)


def _reduced(terms: Terms, replaced: dict[int, Any]) -> dict[int, float]:
    """The coefficients by id, where a variable with only one possible value is a constant."""
    weights: dict[int, float] = {}
    for original, weight in terms:
        variable = replaced.get(id(original), original)
        if (value := 1.0 if variable is None else _only_value(variable)) is None:
            accumulate(weights, id(variable), weight)
        else:
            accumulate(weights, _ONE, weight * value)
    return weights


def _only_value(variable: Any) -> float | None:
    if variable.fixed:
        return variable.value
    try:
        low, high = stated_bounds(variable)
    except (ValueError, TypeError, ArithmeticError):
        return None
    return low if low == high else None


def _altered(block: DesignBlockData, row: Any) -> InvalidInputError:
    return InvalidInputError(
        f"{row.name} was changed. It is private: constrain x and entropy instead. With "
        f"core.scale_model, give the x of {block.name} no scaling factor, as it must stay binary."
    )
