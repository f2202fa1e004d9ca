"""Reading the targets of an I-optimal design: the model's rows at which it is to predict.

Each candidate run of the experiment has a *row*, with an entry for each parameter of the linear
model. The *targets* are rows of that kind, and the design minimises their mean variance of
prediction.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mesp.criteria.design.basis import prior_root
from pyomo_mesp.criteria.design.data import DesignData
from pyomo_mesp.criteria.variance.weights import checked_weights, split_weights
from pyomo_mesp.support.arrays import as_pandas
from pyomo_mesp.support.errors import InvalidInputError

# This value of ``targets`` asks for the mean variance of the parameters, which is A-optimality.
PARAMETERS = "parameters"


def weighted_rows(targets: Any, weights: Any, data: DesignData) -> Any:
    """The result of ``_target_rows``, with each row multiplied by the square root of its weight."""
    targets, weights = split_weights(as_pandas(targets), weights)
    rows = _target_rows(targets, data)
    if weights is None:
        return rows
    if targets is None and not data.has_rows:
        raise InvalidInputError("With matrices, weights need targets that are rows.")
    if targets is None:
        labels = data.labels
    elif _names_parameters(targets, data):
        labels = data.parameters
    elif hasattr(targets, "columns"):
        labels = targets.index.tolist()
    else:
        is_listed = isinstance(targets, list | tuple) and all(
            isinstance(k, Hashable) for k in targets
        )
        labels = list(targets if is_listed else range(rows.shape[0]))
    return sparse.diags_array(np.sqrt(checked_weights(weights, labels))) @ rows


def _names_parameters(targets: Any, data: DesignData) -> bool:
    is_list = isinstance(targets, list | tuple) and all(isinstance(k, str) for k in targets)
    names = list(targets) if is_list else [targets] * isinstance(targets, str)
    return names == [PARAMETERS] and PARAMETERS not in data.labels


def _target_rows(targets: Any, data: DesignData) -> Any:
    """Return the targets as a matrix, with a row for each and a column for each parameter.

    ``targets`` is None for all the candidates, "parameters" for the identity matrix, or any form
    that ``DesignData.rows_of`` takes. The result may be sparse.
    """
    if _names_parameters(targets, data):
        return sparse.eye_array(data.m, format="csr")
    if targets is None and data.has_rows:
        return data.candidates
    if targets is None:
        # These rows t have the mean of t t' equal to the mean of the candidates' matrices.
        root = prior_root(data.candidates.mean(axis=0))
        rows = root * np.sqrt(len(root))
    else:
        rows = data.rows_of(targets, "targets", "the targets")
    if not rows.any():
        raise InvalidInputError("The targets are all zero, so there is nothing to predict.")
    return rows
