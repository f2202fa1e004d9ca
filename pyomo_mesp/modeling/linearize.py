"""``TransformationFactory("mesp.linearize")``: linear cuts in place of each block's grey boxes."""

from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct

from pyomo_mesp.bounds.computation import compute
from pyomo_mesp.bounds.linearization import Linearization, Row
from pyomo_mesp.constraints.violations import SOLVER_TOLERANCE
from pyomo_mesp.modeling.block import DesignBlockData
from pyomo_mesp.modeling.bound_choice import choose
from pyomo_mesp.modeling.links import entropy_unit
from pyomo_mesp.modeling.reader import read_model
from pyomo_mesp.modeling.survey import check_block, within
from pyomo_mesp.modeling.ties import Ties
from pyomo_mesp.modeling.writer import at_most
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
    Repeats,
    Reporting,
)
from pyomo_mesp.support import work
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import Limits

_CONTAINERS = pyo.Block, Disjunct


def linearize(model: Any) -> None:
    """Give each active block its first cuts, and those of the values that are in its x."""
    owners = model.values() if model.is_indexed() else [model]
    inner = (k.block_data_objects(active=True, descend_into=_CONTAINERS) for k in owners)
    blocks = [block for block in chain(*inner) if isinstance(block, DesignBlockData)]
    if not blocks:
        raise InvalidInputError("The model has no active block to linearize. Add one.")
    new = [block for block in blocks if not block._is_linearized()]
    with work.metered(), blas_threads():
        # Everything that can fail comes before the first change to the model.
        linearizations = [_linearization(block) for block in blocks]
        ties = {id(block): Ties([block]) for block in new}
        _check_private_variables(new)
        relaxed = _relaxed_solution(model) if new else {}
        for block, linearization in zip(blocks, linearizations, strict=True):
            x = list(block._member("x").values())
            rows = []
            if not block._is_linearized():
                _declare(block, linearization)
                _keep_ties(block, ties[id(block)])
                counts = np.array([relaxed.get(id(variable), np.nan) for variable in x])
                rows += linearization.first_rows() + linearization.rows_near(_spread(block, counts))
            rows += _rows_of_values(block, linearization, np.array([v.value for v in x], float))
            columns = _columns(block)
            for row in rows:
                block.cuts.rows.add(at_most(row, columns))


def _linearization(block: DesignBlockData) -> Linearization:
    """The cuts hold at any size, unless s is a plain number."""
    design = block._design
    check_block(block)
    size = design.sizes().fixed if isinstance(design.s, int | np.integer) else None
    if block._is_linearized():
        return Linearization(design.criterion, size, block.cuts._orders)
    if block.component("cuts") is not None:
        raise InvalidInputError(f"mesp.linearize needs the name {block.name}.cuts. Rename yours.")
    return Linearization(design.criterion, size)


def _check_private_variables(blocks: list[DesignBlockData]) -> None:
    """A constraint on a grey box's variable would mean nothing once the box is switched off."""
    if not blocks:
        return
    parts = [part for block in blocks for part in block._private_parts()]
    private = {id(v) for part in parts for v in part.component_data_objects(pyo.Var)}
    kinds = pyo.Constraint, pyo.Objective
    for row in blocks[0].model().component_data_objects(kinds, True, descend_into=_CONTAINERS):
        used = identify_variables(row.body if row.ctype is pyo.Constraint else row.expr)
        if any(id(v) in private for v in used) and not any(within(row, k) for k in parts):
            raise InvalidInputError(
                f"{row.name} uses a variable that is private to a grey box. Use the block's x or "
                "its value."
            )


def _keep_ties(block: DesignBlockData, ties: Ties) -> None:
    """Restate on x and the value what preprocessing, or a user, has done to the box's variables."""
    rows = block.cuts.rows
    for variable in (*block._member("x").values(), block._member(block._output)):
        if id(variable) in ties.limits:
            low, high = ties.limits[id(variable)]
            if low > -np.inf:
                rows.add(variable >= low)
            if high < np.inf:
                rows.add(variable <= high)
    for aggregate in ties.aggregates:
        rows.add(aggregate == ties.aliases[id(aggregate)])
    for _, body, low, high in ties.rows:
        rows.add((low, body, high))


def _relaxed_solution(model: Any) -> dict[int, float]:
    """By id, the x of the model's relaxation. Empty if only another solver can read the model."""
    relaxed: dict[int, float] = {}
    with suppress(InvalidInputError):
        read = read_model(model)
        instance = read.instance
        choices = choose(instance, BoundAdvice.of(instance.criterion).default_bound, "generalized")
        computed = compute(instance, choices, Limits(tol=1e-3), lambda _: None, None)
        if computed.interrupted:
            raise KeyboardInterrupt
        if computed.best is not None:
            for variable, value in zip(read.x, computed.best.z.tolist(), strict=False):
                relaxed[id(variable)] = relaxed.get(id(variable), 0.0) + value
    return relaxed


def _spread(block: DesignBlockData, counts: Array) -> Array:
    """Counts as an x with an entry for each repeat. With no counts, the weight is even."""
    copies = np.array(block._copies())
    even = sum(block._design.sizes()) / 2 / copies.sum()
    return np.repeat(np.clip(np.nan_to_num(counts / copies, nan=even), 0.0, 1.0), copies)


def _rows_of_values(
    block: DesignBlockData, linearization: Linearization, counts: Array
) -> list[Row]:
    if np.isnan(counts).any():
        return []
    whole = np.rint(counts)
    chosen = np.concatenate(
        [np.arange(k) < count for k, count in zip(block._copies(), whole, strict=True)]
    )
    is_subset = np.abs(counts - whole).max() <= SOLVER_TOLERANCE
    if is_subset and linearization.size in (None, chosen.sum()):
        return linearization.rows_at(chosen)
    return linearization.rows_near(_spread(block, counts))


def _declare(block: DesignBlockData, linearization: Linearization) -> None:
    """Switch off the grey boxes, and add the block ``cuts`` with its variables."""
    unit = entropy_unit(block) * Reporting.of(block._design.criterion).unit
    for part in block._private_parts():
        part.deactivate()
    cuts = block.cuts = pyo.Block()
    cuts._orders = linearization.orders
    cuts._settings = block._design.settings
    n = linearization.n
    bounds = list(zip(linearization.lower.tolist(), linearization.upper.tolist(), strict=True))
    cuts.level = pyo.Var(bounds=bounds[n])
    cuts.loss = pyo.Var(range(len(bounds) - n - 1), bounds=dict(enumerate(bounds[n + 1 :])))
    cuts.rows = pyo.ConstraintList()
    # Solvers drop very small coefficients, and stumble over very large ones.
    factor = 1.0 / min(abs(unit), abs(unit) ** 0.5)
    cuts.rows.add(factor * block._member(block._output) == factor * unit * cuts.level)
    if Repeats.of(block._design.criterion).copies is None:
        return
    # A count is the sum of a binary for each repeat, of which the first ones are taken first.
    cuts.repeat = pyo.Var(range(n), domain=pyo.Binary)
    first = 0
    for variable, copies in zip(block._member("x").values(), block._copies(), strict=True):
        own = [cuts.repeat[k] for k in range(first, first + copies)]
        cuts.rows.add(variable == pyo.quicksum(own))
        for earlier, later in zip(own, own[1:], strict=False):
            cuts.rows.add(later <= earlier)
        first += copies


def _columns(block: DesignBlockData) -> list[Any]:
    cuts = block.cuts
    x = block._member("x") if cuts.component("repeat") is None else cuts.repeat
    return [*x.values(), cuts.level, *cuts.loss.values()]
