"""``evaluate``: how good a given subset is, which rules it breaks, and what each member adds."""

from typing import Any

import numpy as np

from pyomo_mesp.api.problem import members, open_target
from pyomo_mesp.constraints.assessment import assess, contributions
from pyomo_mesp.results import Evaluation


def evaluate(target: Any, selected: Any) -> Evaluation:
    """Judge a subset of your own, such as the network that you have. It may be of any size.

    Other variables take their best values for it. If none meet the constraints, they take those
    that miss the linear ones least. A Pyomo model is not changed.

    Args:
        target: A ``Problem``, or a Pyomo model.
        selected: The subset's labels, or a solution.
    """
    instance = open_target(target)[0]
    chosen = members("selected", selected, instance)
    found, labels = assess(instance, chosen), instance.labelled(chosen)
    return Evaluation(
        selected=labels,
        value=instance.weight * found.value,
        feasible=found.feasible,
        entropy=sum(instance.values(np.flatnonzero(chosen))),
        constraints=found.totals,
        broken=found.broken,
        contributions=dict(zip(labels, contributions(instance, chosen), strict=True)),
        extras=instance.extras(found.z),
        sense=instance.sense,
        message=found.message,
    )
