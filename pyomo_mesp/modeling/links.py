"""Checking that a block's ``link`` rows still say what they were built to say.

The rows of ``link`` are equalities. They tie the inputs of the block's grey boxes (its external
functions) to the choices x, and their outputs to the block's *value*, such as ``entropy``.
``bound`` and ``solve`` use neither the grey boxes nor these rows, so they would silently ignore an
edit.

Pyomo's transformations may restate a row: multiply it by a number, replace a variable by its fixed
value or by an aggregate, or deactivate the row once it always holds. An *aggregate* is the variable
that ``contrib.aggregate_vars`` substitutes for several equal ones. The block's value may also be
rescaled, as ``core.scale_model`` does. Any other change is refused.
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

# A linear sum, as pairs (variable, coefficient). The constant has None as its variable.
Terms = list[tuple[Any, float]]
# The key of the constant term in a dict whose other keys are the ids of variables.
_CONSTANT_KEY = 0


def aggregates(block: DesignBlockData) -> dict[int, Any]:
    """The aggregate that has replaced each variable, by the id of the replaced variable."""
    replaced: dict[int, Any] = {}
    while block is not None:
        if (record := block.component("_var_aggregator_info")) is not None:
            replaced |= {id(variable): aggregate for variable, aggregate in record.var_to_z.items()}
        block = block.parent_block()
    return replaced


def entropy_unit(block: DesignBlockData) -> float:
    """Check all the block's link rows, and return the factor by which its value is rescaled.

    The value variable equals this factor times the sum of the grey boxes' outputs.
    """
    replaced = aggregates(block)
    for row, terms in timely(_as_built(block)):
        if not (_is_unchanged(row, terms) or _is_equivalent(row, terms, replaced)):
            raise _altered(block, row)
    row = block._member("output", block.link)
    value = block._member(block._output)
    outputs = [output for box, _ in block._boxes() for output in box.outputs.values()]
    weights = {
        id(variable): weight for variable, weight in _terms(row) or () if variable is not None
    }
    value_weight, output_weight = (
        weights.get(id(replaced.get(id(v), v))) for v in (value, outputs[0])
    )
    same_aggregate = replaced.get(id(value), value) is replaced.get(id(outputs[0]))
    unit = (
        -output_weight / value_weight
        if value_weight and output_weight and not same_aggregate
        else 1.0
    )
    if not _is_equivalent(row, [(value, 1.0), *((v, -unit) for v in outputs)], replaced):
        raise _altered(block, row)
    return unit


def _as_built(block: DesignBlockData) -> Iterator[tuple[Any, Terms]]:
    """Yield each link row except ``output``, with the terms whose sum it should set to zero."""
    x = list(block._member("x").values())
    for box, name in block._boxes():
        inputs = list(box.inputs.values())
        for i, row in enumerate(block._member(name, block.link).values()):
            yield row, [(inputs[i], 1.0), (x[i], -1.0)]
    if block.link.component("factor") is None:
        return
    # The BQP bound also has a matrix X, with the rows diag X = x and (row sums of X) = s x. The
    # lower triangle of X follows x among the inputs.
    n = len(x)
    diagonal = block._member("diagonal", block.link)
    face = block._member("face", block.link)
    for i in range(n):
        X = [inputs[n + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in range(n)]
        yield diagonal[i], [(X[i], 1.0), (inputs[i], -1.0)]
        yield face[i], [*((entry, 1.0) for entry in X), (inputs[i], -block.s)]


def _is_unchanged(row: Any, terms: Terms) -> bool:
    """A quick test of whether the row is still ``a == b`` for the two variables in ``terms``."""
    sides = row.expr.args
    return (
        row.active
        and row.equality
        and len(sides) == len(terms) == 2
        and all(side is variable for side, (variable, _) in zip(sides, terms, strict=True))
    )


def _terms(row: Any) -> Terms | None:
    """The terms whose sum a linear equality sets to zero.

    A deactivated row has no terms. For a row that is not a linear equality, the result is None.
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
    """Whether the row is a multiple of these terms, given the aggregates and the fixed values.

    A deactivated row passes only if the terms then cancel completely.
    """
    if (stated := _terms(row)) is None:
        return False
    actual = _reduced(stated, replaced)
    wanted = _reduced(terms, replaced)
    if actual.keys() != wanted.keys():
        return False
    ratios = [actual[key] / weight for key, weight in wanted.items()]
    return all(math.isclose(ratio, ratios[0], rel_tol=1e-12) for ratio in ratios)


def _reduced(terms: Terms, replaced: dict[int, Any]) -> dict[int, float]:
    """The terms as coefficients by variable id, with the aggregates in ``replaced`` put in.

    A variable with only one possible value is added to the constant.
    """
    weights: dict[int, float] = {}
    for original, weight in terms:
        variable = replaced.get(id(original), original)
        value = 1.0 if variable is None else _only_value(variable)
        if value is None:
            accumulate(weights, id(variable), weight)
        else:
            accumulate(weights, _CONSTANT_KEY, weight * value)
    return weights


def _only_value(variable: Any) -> float | None:
    """The variable's value if it is fixed or has equal bounds, and otherwise None."""
    if variable.fixed:
        return variable.value
    try:
        low, high = stated_bounds(variable)
    except (ValueError, TypeError, ArithmeticError):
        return None
    return low if low == high else None


def _altered(block: DesignBlockData, row: Any) -> InvalidInputError:
    """The error for a link row that was changed."""
    return InvalidInputError(
        f"{row.name} was changed. It is private: constrain x and entropy instead. With "
        f"core.scale_model, give the x of {block.name} no scaling factor, as it must stay binary."
    )
