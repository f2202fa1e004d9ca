"""``TransformationFactory("mesp.linearize")``: linear cuts in place of each block's grey boxes.

A block has the choices x, of which s are chosen, and a variable for its *value*, such as the
entropy. Its *grey boxes* are the external functions that bound the value in terms of x. A *cut* is
a linear inequality between the value and x that holds at every subset.

The cuts go into a new sub-block ``cuts``. Its variable ``level`` is the value in the criterion's
internal units, and ``loss`` holds the auxiliary variables of the cuts from the chain rule of
entropy (``bounds/chain_rule.py``).
"""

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
from pyomo_mesp.modeling.linear_expressions import at_most
from pyomo_mesp.modeling.links import entropy_unit
from pyomo_mesp.modeling.reader import read_model
from pyomo_mesp.modeling.survey import check_block, within
from pyomo_mesp.modeling.ties import Ties
from pyomo_mesp.problem.capabilities import BoundAdvice, Repeats, Reporting, as_copies
from pyomo_mesp.support import work
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import Limits

# The types of component that are searched for nested blocks and constraints.
_CONTAINERS = pyo.Block, Disjunct


def linearize(model: Any) -> None:
    """Add cuts to each active block of the model.

    The first call switches off a block's grey boxes, and adds its initial cuts. Every call adds the
    cuts at the current values of x, if it has values.
    """
    owners = model.values() if model.is_indexed() else [model]
    inner = (owner.block_data_objects(active=True, descend_into=_CONTAINERS) for owner in owners)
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
    """The generator of a block's cuts. They hold at any size, unless s is a plain number."""
    design = block._design
    check_block(block)
    size = design.sizes().fixed if isinstance(design.s, int | np.integer) else None
    if block._is_linearized():
        return Linearization(as_copies(design.criterion), size, block.cuts._orders)
    if block.component("cuts") is not None:
        raise InvalidInputError(f"mesp.linearize needs the name {block.name}.cuts. Rename yours.")
    return Linearization(as_copies(design.criterion), size)


def _check_private_variables(blocks: list[DesignBlockData]) -> None:
    """Refuse a constraint or an objective that uses a variable inside a grey box.

    Such a variable has no meaning once the box is switched off.
    """
    if not blocks:
        return
    parts = [part for block in blocks for part in block._private_parts()]
    private = {id(v) for part in parts for v in part.component_data_objects(pyo.Var)}
    kinds = pyo.Constraint, pyo.Objective
    for row in blocks[0].model().component_data_objects(kinds, True, descend_into=_CONTAINERS):
        used = identify_variables(row.body if row.ctype is pyo.Constraint else row.expr)
        if any(id(v) in private for v in used) and not any(
            within(row, private_part) for private_part in parts
        ):
            raise InvalidInputError(
                f"{row.name} uses a variable that is private to a grey box. Use the block's x or "
                "its value."
            )


def _keep_ties(block: DesignBlockData, ties: Ties) -> None:
    """Add rows on x and the value that preserve any edits to the grey boxes' variables.

    Pyomo's preprocessing or a user may have bounded, fixed or merged those variables.
    """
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
    """Solve the model's continuous relaxation roughly, and return each x by its variable's id.

    The result is empty if this package cannot read the model, or finds no solution.
    """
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
    """Turn each label's count into equal fractions, one for each time that it may be chosen.

    A count that is NaN gets the fraction of the uniform point, at the middle of the allowed sizes.
    """
    copies = np.array(block._copies())
    even = sum(block._design.sizes()) / 2 / copies.sum()
    return np.repeat(np.clip(np.nan_to_num(counts / copies, nan=even), 0.0, 1.0), copies)


def _rows_of_values(
    block: DesignBlockData, linearization: Linearization, counts: Array
) -> list[Row]:
    """The cuts for these values of x: exact ones at a subset, and tangents at any other point.

    A subset of the wrong size gets tangents. There are no cuts if a value is missing.
    """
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
    # Scale the row, since solvers drop very small coefficients and handle very large ones badly.
    factor = 1.0 / min(abs(unit), abs(unit) ** 0.5)
    cuts.rows.add(factor * block._member(block._output) == factor * unit * cuts.level)
    if Repeats.of(block._design.criterion).copies is None:
        return
    # An integer x is the sum of one binary for each repeat. They are ordered, to break symmetry.
    cuts.repeat = pyo.Var(range(n), domain=pyo.Binary)
    first = 0
    for variable, copies in zip(block._member("x").values(), block._copies(), strict=True):
        binaries = [cuts.repeat[k] for k in range(first, first + copies)]
        cuts.rows.add(variable == pyo.quicksum(binaries))
        for earlier, later in zip(binaries, binaries[1:], strict=False):
            cuts.rows.add(later <= earlier)
        first += copies


def _columns(block: DesignBlockData) -> list[Any]:
    """The Pyomo variable of each column of a cut: the binaries, the value, then the losses."""
    cuts = block.cuts
    x = block._member("x") if cuts.component("repeat") is None else cuts.repeat
    return [*x.values(), cuts.level, *cuts.loss.values()]
