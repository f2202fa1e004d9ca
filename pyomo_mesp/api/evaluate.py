"""The public function ``evaluate``, which reports on a subset that the user has chosen."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_mesp.api.prediction import Predictor
from pyomo_mesp.api.problem import members, read_target
from pyomo_mesp.constraints.assessment import assess, contributions
from pyomo_mesp.constraints.counts import CountInstance
from pyomo_mesp.constraints.instance import Instance, runs
from pyomo_mesp.problem.capabilities import Reporting
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.results import Evaluation

_REPEATED_LABEL_NOTE = "A label that is listed twice counts once: only a design can repeat a run."


def evaluate(target: Any, selected: Any, *, readings: Any = None) -> Evaluation:
    """Compute the value of a given subset, the constraints it breaks, and what each member adds.

    The subset may have any size, and need not be feasible. It could be the monitoring network that
    you have now.

    If the model has variables other than the choices x, they take their best values for this
    subset. If no values meet the constraints, they take those that violate the linear constraints
    least. Nonconvex constraints can keep the best values from being found, so the values that the
    model's variables currently hold are then tried too.

    Args:
        target: A ``Problem``, or a Pyomo model with one or more blocks: ``EntropyBlock``,
            ``InformationBlock``, ``DOptimalBlock`` or ``VarianceBlock``. It is not changed.
        selected: The labels of the subset, or a :class:`Solution`. In an experimental design, a run
            counts as often as it is listed. Otherwise a label counts once.
        readings: Held-out readings, from which the result's ``rmse`` is computed: the root mean
            square error of predicting the unchosen sites from the chosen ones. Give a row for each
            time and a column for each site, with NaN for gaps, or give one value for each site. A
            DataFrame or a Series is matched to the sites by label, and may leave some out. If the
            covariance is conditioned on existing sites (``given``), their readings are used too,
            and are the last columns of an array. Each site's own mean is subtracted from its
            series. With one value each, the sites share one unknown mean. The model must have a
            single block, built on a covariance.

    Returns:
        An :class:`Evaluation`.
    """
    instance, _, read = read_target(target, counts=True)
    current_values = None if read is None else read.other_values()
    listed = getattr(selected, "selected", selected)
    listed = list(listed) if isinstance(listed, Iterator) else listed
    if isinstance(instance, CountInstance):
        instance = _with_enough_copies(instance, members("selected", listed, instance))
    chosen = members("selected", listed, instance)
    found = assess(instance, chosen, current_values)
    labels = instance.labelled(chosen)
    predictor = Predictor.of(instance, readings)
    rmse, caution = predictor.rmse(labels) if predictor else (None, "")
    experiment = None if instance.measures[1:] else Reporting.of(instance.criterion).experiment()
    notes = (
        found.message,
        _REPEATED_LABEL_NOTE * (len(listed) > len(labels)),
        instance.assumptions,
        caution,
    )
    return Evaluation(
        selected=labels,
        value=instance.weight * found.value,
        feasible=found.feasible,
        entropy=instance.total(runs(chosen)),
        constraints=found.totals,
        broken=found.broken,
        contributions=contributions(instance, chosen),
        extras=instance.extras(found.z),
        sense=instance.sense,
        quantity=instance.quantity,
        message=" ".join(filter(None, notes)),
        errors=predictor.errors(labels) if predictor else {},
        rmse=rmse,
        decided=found.decided,
        parameters=() if experiment is None else experiment.precision(labels),
    )


def _with_enough_copies(instance: CountInstance, counts: Indices) -> Instance:
    """The instance on binary variables, with only as many for each label as these counts need."""
    needed = np.maximum(counts, instance.columns.lower[: instance.n]).clip(1).astype(np.intp)
    needed[len(instance.labels) :] = instance.copies[len(instance.labels) :]
    return instance.window(0 * needed, needed).instance
