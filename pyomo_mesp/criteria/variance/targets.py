"""Reading the targets of an I-optimal design: the model's rows at which it is to predict.

Each candidate run of the experiment has a *row*, with an entry for each parameter of the linear
model. The *targets* are rows of that kind, and the design minimises their mean variance of
prediction.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mesp.criteria.design.basis import prior_root
from pyomo_mesp.criteria.design.data import DesignData
from pyomo_mesp.support.errors import InvalidInputError

# This value of ``targets`` asks for the mean variance of the parameters, which is A-optimality.
PARAMETERS = "parameters"


def target_rows(targets: Any, data: DesignData) -> Any:
    """Return the targets as a matrix, with a row for each and a column for each parameter.

    ``targets`` is None for all the candidates, "parameters" for the identity matrix, or any form
    that ``DesignData.rows_of`` takes. The result may be sparse.
    """
    is_list = isinstance(targets, list | tuple) and all(isinstance(k, str) for k in targets)
    names = list(targets) if is_list else [targets] * isinstance(targets, str)
    if names == [PARAMETERS] and PARAMETERS not in data.labels:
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
