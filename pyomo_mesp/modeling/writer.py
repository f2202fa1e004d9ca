"""Writing plain data as a Pyomo model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.modeling.block import EntropyBlock
from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array


def to_model(instance: Instance, relaxation: Any = "linx") -> pyo.ConcreteModel:
    """A model with the block at ``design``, the extras in ``y``, ``rows`` and ``objective``."""
    if instance.nonlinear:
        raise InvalidInputError(
            f"The nonlinear constraint {instance.nonlinear[0].name} cannot be written back."
        )
    region = instance.region
    model = pyo.ConcreteModel()
    model.design = EntropyBlock(covariance=instance.covariance, s=region.s, relaxation=relaxation)
    z = list(model.design.x.values())
    others = [j for j in range(region.n, region.size) if j != instance.entropy_column]
    if others:
        model.y = pyo.Var([j - region.n for j in others])
    for j in range(region.n, region.size):
        z.append(model.design.entropy if j == instance.entropy_column else model.y[j - region.n])
        z[j].domain = pyo.Integers if region.integer[j] else pyo.Reals
    write_region(model, region, z)
    goal = model.design.entropy + dot(region.gain, z) + region.offset
    sense = pyo.maximize if instance.weight > 0 else pyo.minimize
    model.objective = pyo.Objective(expr=instance.weight * goal, sense=sense)
    return model


def write_region(model: Any, region: Region, z: list[Any]) -> None:
    """Bound the variables z, and add the region's side constraints as ``model.rows``."""
    for variable, low, high in zip(z, region.lower.tolist(), region.upper.tolist(), strict=True):
        if not (variable.is_binary() and (low, high) == (0, 1)):
            variable.bounds = low, high
    model.rows = pyo.ConstraintList()
    for A, b, equal in ((region.A, region.b, False), (region.A_eq, region.b_eq, True)):
        for row, side in zip(A, b.tolist(), strict=True):
            # Pyomo refuses a row with no variable in it.
            body = dot(row, z) if row.any() else 0 * z[0]
            model.rows.add(body == side if equal else body <= side)


def dot(weights: Array, z: list[Any]) -> Any:
    return pyo.quicksum(float(weights[j]) * z[j] for j in np.flatnonzero(weights))
