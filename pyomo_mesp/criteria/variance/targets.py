"""Reading the targets of an I-optimal design: the model's rows at which it is to predict.

Each candidate run of the experiment has a *row*, with an entry for each parameter of the linear
model. The *targets* are rows of that kind, and the design minimises their mean variance of
prediction.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.criteria.design.formula import model_rows
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError

# This value of ``targets`` asks for the mean variance of the parameters, which is A-optimality.
PARAMETERS = "parameters"


def target_rows(
    targets: Any, A: Array, labels: list[Hashable], table: Any, factors: Any, formula: Any
) -> Array:
    """Return the targets as a matrix, with a row for each and a column for each parameter.

    Args:
        targets: None for all the candidates, "parameters" for the identity matrix, a list of
            candidates' labels, a matrix of rows, or a DataFrame with the columns of ``table`` or of
            ``factors``.
        A: The candidate runs' rows.
        labels: The candidates' labels.
        table: A with any column names, as the user gave it or as the formula made it.
        factors: The user's table of candidates, to which the formula was applied.
        formula: The model formula, or None.
    """
    m = A.shape[1]
    named = getattr(table, "columns", None)
    if targets is None:
        return A
    targets = [targets] if isinstance(targets, str) else targets
    if isinstance(targets, pd.DataFrame):
        if named is not None and set(targets.columns) == set(named):
            targets = targets[named]
        elif formula is not None:
            targets = model_rows(factors, formula, targets)
        elif named is not None:
            raise InvalidInputError("The targets' columns must have the names of the candidates'.")
    elif isinstance(targets, list | tuple | range | set | pd.Index) and all(
        np.isscalar(label) for label in targets
    ):
        if list(targets) == [PARAMETERS] and PARAMETERS not in labels:
            return np.eye(m)
        targets = A[options.positions("targets", targets, labels)]
    try:
        if np.iscomplexobj(targets):
            raise TypeError("they are complex")
        rows = np.array(targets, float)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"The targets must be a matrix of real numbers: {error}") from None
    if rows.ndim != 2 or rows.shape[1] != m or not len(rows):
        raise InvalidInputError(
            f"The targets have shape {rows.shape}. Give one or more rows with an entry for each of "
            f"the {m} parameters, a list of candidates' labels, or {PARAMETERS!r}."
        )
    if not ((np.abs(rows) < 1e140).all() and rows.any()):
        raise InvalidInputError("The targets are all zero, or have an entry that is NaN or huge.")
    return rows
