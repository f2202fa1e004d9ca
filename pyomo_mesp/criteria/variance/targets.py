"""The rows at which a design is to predict."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.criteria.design.formula import model_rows
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError

PARAMETERS = "parameters"


def target_rows(
    targets: Any, A: Array, labels: list[Hashable], table: Any, factors: Any, formula: Any
) -> Array:
    """From None, ``"parameters"``, some candidates' labels, a matrix, or a table like theirs.

    ``table`` is A as it was given, or as the formula made it from the ``factors``.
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
