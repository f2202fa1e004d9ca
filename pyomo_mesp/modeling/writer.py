"""Writing plain data as a Pyomo model.

x is the binary choices, and a *row* is a constraint.
"""

from typing import Any, cast

import pyomo.environ as pyo

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.modeling.block import EntropyBlock
from pyomo_mesp.modeling.linear_expressions import dot


def to_model(instance: Instance, relaxation: Any = "linx") -> pyo.ConcreteModel:
    """Write the instance of a ``Problem`` as a Pyomo model.

    The model has an ``EntropyBlock`` named ``design``, the constraints ``rows``, and ``objective``.
    The criterion must be an entropy with a fixed size, and ``Instance.spacing`` is not written.
    """
    model = pyo.ConcreteModel()
    A = instance.rows.A
    model.design = EntropyBlock(
        covariance=cast(Entropy, instance.criterion).source, s=instance.s, relaxation=relaxation
    )
    x = list(model.design.x.values())
    model.rows = pyo.ConstraintList()
    for first, last, side in zip(A.indptr, A.indptr[1:], instance.rows.high.tolist(), strict=False):
        # Pyomo refuses a row with no variable in it, so an empty row is written as 0 * x[0].
        body = dot(A.data[first:last], [x[j] for j in A.indices[first:last]])
        model.rows.add((body if first < last else 0 * x[0]) <= side)
    model.objective = pyo.Objective(expr=model.design.entropy, sense=pyo.maximize)
    return model
