"""A design's candidate runs and its prior, checked."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pyomo_mesp.covariances.dense import MAX_ORDER, Covariance
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.results import Array


def checked_rows(candidates: Any) -> tuple[Array, list[Hashable]]:
    """The candidates as a new array, and their labels."""
    try:
        values = np.asarray(candidates.toarray() if hasattr(candidates, "toarray") else candidates)
        if values.dtype.kind == "c" or np.ma.is_masked(candidates):
            raise TypeError("they are complex or masked")
        A = values.astype(float)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"The candidates must be a matrix of numbers: {error}") from None
    if A.ndim != 2 or not (2 <= len(A) <= MAX_ORDER and A.shape[1]):
        raise InvalidInputError(
            f"The candidates have shape {A.shape}. Give a row for each of 2 to {MAX_ORDER:,} "
            "candidate runs, and a column for each parameter."
        )
    labels = candidates.index.tolist() if hasattr(candidates, "loc") else list(range(len(A)))
    if len(set(labels)) < len(labels):
        raise InvalidInputError("The candidates' labels must be unique, also for repeated runs.")
    if not (np.abs(A) < 1e140).all():
        row = labels[int((np.abs(A) < 1e140).all(axis=1).argmin())]
        raise InvalidInputError(f"The candidate {row!r} has an entry that is NaN, inf or huge.")
    return A, labels


def checked_prior(prior: Any, m: int, columns: Any) -> Array:
    """The prior as a matrix, from one or from a multiple of I."""
    if prior is None:
        return np.zeros((m, m))
    try:
        if hasattr(prior, "columns") and columns is not None:
            prior = prior.loc[columns, columns]
        P = np.asarray(prior, dtype=float)
        P = P * np.eye(m) if P.ndim == 0 else P
        if P.shape != (m, m):
            raise ValueError(f"its shape is {P.shape}")
        return Covariance(np.pad(P, (0, 1))).matrix[:m, :m]
    except (TypeError, ValueError, KeyError) as error:
        cause = str(error).replace("covariance", "prior")
        raise InvalidInputError(
            f"The prior must be a number, or the information matrix of the {m} parameters: {cause}"
        ) from None
