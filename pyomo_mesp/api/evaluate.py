"""``evaluate``: how good a given subset is, which rules it breaks, and what each member adds."""

from collections.abc import Iterator
from typing import Any

from pyomo_mesp.api.prediction import Predictor
from pyomo_mesp.api.problem import members, read_target
from pyomo_mesp.constraints.assessment import assess, contributions
from pyomo_mesp.constraints.instance import runs
from pyomo_mesp.support.results import Evaluation

_REPEATED = "A label that is listed twice counts once: only a design can repeat a run."


def evaluate(target: Any, selected: Any, *, readings: Any = None) -> Evaluation:
    """Judge a subset of your own, such as the network that you have. It may be of any size.

    Other variables take their best values for it. If none meet the constraints, they take those
    that miss the linear ones least. Where nonconvex constraints hide the best values, those that
    the model holds are tried too. A Pyomo model is not changed.

    Args:
        target: A ``Problem``, or a Pyomo model.
        selected: The subset's labels, or a solution. In a design, a run counts as often as it is
            listed.
        readings: Held-out readings, for ``rmse``: a row for each time and a column for each site,
            with NaN for gaps, or one value a site. A DataFrame or a Series is matched by label, and
            may have only some sites. If the covariance is ``given`` other sites, theirs count too,
            and come last in an array. Each series is taken about its own mean.
    """
    instance, _, read = read_target(target)
    held = None if read is None else read.other_values()
    listed = getattr(selected, "selected", selected)
    listed = list(listed) if isinstance(listed, Iterator) else listed
    chosen = members("selected", listed, instance)
    found = assess(instance, chosen, held)
    labels = instance.labelled(chosen)
    predictor = Predictor.of(instance, readings)
    rmse, caution = predictor.rmse(labels) if predictor else (None, "")
    notes = found.message, _REPEATED * (len(listed) > len(labels)), instance.assumptions, caution
    return Evaluation(
        selected=labels,
        value=instance.weight * found.value,
        feasible=found.feasible,
        entropy=instance.total(runs(chosen)),
        constraints=found.totals,
        broken=found.broken,
        contributions=dict(zip(labels, contributions(instance, chosen), strict=True)),
        extras=instance.extras(found.z),
        sense=instance.sense,
        quantity=instance.quantity,
        message=" ".join(filter(None, notes)),
        errors=predictor.errors(labels) if predictor else {},
        rmse=rmse,
        decided=found.decided,
    )
