"""Checking that a block's ``link`` rows still say what they were built to say.

``bound`` and ``solve`` do not go through the grey box, so an edit there would otherwise be lost.
Multiplying a row by a number changes nothing, and the entropy may be given other units, as
``core.scale_model`` does. Anything else is refused.
"""

import math
from collections.abc import Iterator
from typing import Any

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.modeling.block import DesignBlockData
from pyomo_mesp.modeling.expressions import Translator, Unreadable
from pyomo_mesp.runtime import timely

Terms = list[tuple[Any, float]]


def entropy_unit(block: DesignBlockData) -> float:
    """What the block's ``entropy`` is when ``ldet C[S,S]`` is 1."""
    for row, terms in timely(_as_built(block)):
        if not _is_plainly(row, terms) and not _is_multiple(_terms(row), terms):
            raise _altered(block, row)
    row, entropy = block._member("output", block.link), block._member(block._output)
    outputs, found = [id(v) for box, _ in block._boxes() for v in box.outputs.values()], _terms(row)
    if set(found) != {id(entropy), *outputs} or len({found[key] for key in outputs}) > 1:
        raise _altered(block, row)
    return -found[outputs[0]] / found[id(entropy)]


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
        row.equality
        and len(sides) == len(terms) == 2
        and all(side is variable for side, (variable, _) in zip(sides, terms, strict=True))
    )


def _terms(row: Any) -> dict[int, float]:
    """The coefficients of a linear equality with no constant, and none for any other row."""
    columns: dict[int, int] = {}

    def admit(variable: Any) -> int:
        return columns.setdefault(id(variable), id(variable))

    try:
        low, body, high = row.to_bounded_expression(evaluate_bounds=True)
        form = Translator(columns, admit, {}).read(body)
    except (Unreadable, ValueError, TypeError, ArithmeticError):
        return {}
    return form.linear if form.is_affine and low == high == form.constant else {}


def _is_multiple(found: dict[int, float], terms: Terms) -> bool:
    if set(found) != {id(variable) for variable, _ in terms}:
        return False
    ratios = [found[id(variable)] / weight for variable, weight in terms]
    return all(math.isclose(ratio, ratios[0], rel_tol=1e-12) for ratio in ratios)


def _altered(block: DesignBlockData, row: Any) -> InvalidInputError:
    return InvalidInputError(
        f"{row.name} was changed. It is private: constrain x and entropy instead. With "
        f"core.scale_model, give the x of {block.name} no scaling factor, as it must stay binary."
    )
