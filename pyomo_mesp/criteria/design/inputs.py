"""Checking the user's data for an experimental design, and converting them to arrays.

A design has m parameters. Each *candidate* run is given as a row of m numbers, or as an m by m
information matrix. *Repeats* say how often each candidate may be chosen, and the *prior* is the
information that is there before any run. Bad input raises ``InvalidInputError``.
"""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError


class DesignInputParams:
    """The limits on the size of a design problem.

    Attributes:
        most_runs: The most variables, where a candidate has one for each allowed repeat.
        most_entries: The most numbers in the rows or matrices of all those variables together.
    """

    most_runs = 5_000_000
    most_entries = 200_000_000


def _numbers(data: Any, what: str) -> Array:
    """Convert the data to a new array of floats. ``what`` words the error if that fails."""
    try:
        values = np.asarray(data.toarray() if hasattr(data, "toarray") else data)
        if values.dtype.kind == "c" or np.ma.is_masked(data):
            raise TypeError("they are complex or masked")
        return values.astype(float)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"The {what}: {error}.") from None


def _check_finite(values: Array, labels: list[Hashable]) -> None:
    """Refuse a candidate that has an entry which is NaN, infinite or huge."""
    if not (finite := (np.abs(values) < 1e140).reshape(len(values), -1).all(axis=1)).all():
        label = labels[int(finite.argmin())]
        raise InvalidInputError(f"The candidate {label!r} has an entry that is NaN, inf or huge.")


def checked_rows(candidates: Any) -> tuple[Array, list[Hashable]]:
    """Return the candidates' rows as a new array, and their labels: the index, or else numbers."""
    A = _numbers(candidates, "candidates must be a matrix of numbers, unless you give a formula")
    if A.ndim != 2 or not (2 <= len(A) <= DesignInputParams.most_runs and A.shape[1]):
        raise InvalidInputError(
            f"The candidates have shape {A.shape}. Give a row for each of 2 to "
            f"{DesignInputParams.most_runs:,} candidate runs, and a column for each parameter."
        )
    labels = candidates.index.tolist() if hasattr(candidates, "loc") else list(range(len(A)))
    if len(set(labels)) < len(labels):
        raise InvalidInputError(
            "The candidates' labels must be unique. To repeat runs, give repeats."
        )
    _check_finite(A, labels)
    return A, labels


def checked_matrices(matrices: Any) -> tuple[Array, list[Hashable]]:
    """Return the candidates' information matrices as a new array, and their labels.

    The labels are the keys if ``matrices`` is a mapping, and otherwise 0, 1, 2 and so on.
    """
    named = dict(matrices.items()) if hasattr(matrices, "items") else None
    listed = matrices if named is None else list(named.values())
    F = _numbers(listed, "matrices must be square arrays of numbers, all of one size")
    if F.ndim != 3 or len(F) < 2 or F.shape[1] != F.shape[2] or not F.shape[1]:
        raise InvalidInputError(
            f"The matrices have shape {F.shape}. Give an m by m matrix for each of two or more "
            "candidates."
        )
    labels = list(range(len(F)) if named is None else named)
    _check_finite(F, labels)
    root = np.sqrt(np.abs(F.diagonal(0, 1, 2)))
    root = np.where(root > 0, root, 1e-8 * root.max(axis=1, keepdims=True) + 1e-140)
    scaled = F / root[:, None] / root[:, :, None]
    for wrong, cause in (
        (np.abs(scaled - scaled.mT).max(axis=(1, 2)) > 1e-9, "symmetric"),
        (np.linalg.eigvalsh(scaled)[:, 0] < -1e-9, "positive semidefinite"),
    ):
        if wrong.any():
            raise InvalidInputError(
                f"The matrix of {labels[int(wrong.argmax())]!r} is not {cause}, so it is no "
                "information matrix. Form it as Q.T @ Q, in double precision."
            )
    return (F + F.mT) / 2, labels


def checked_repeats(repeats: Any, labels: list[Hashable], entries: int) -> Indices:
    """Return how often each candidate may be chosen, from one number, a list or a mapping.

    ``entries`` is how many numbers describe one candidate, and serves to check the total size.
    """
    if hasattr(repeats, "keys"):
        if missing := [label for label in labels if label not in repeats]:
            raise InvalidInputError(f"repeats has no limit for the candidate {missing[0]!r}.")
        repeats = [repeats[label] for label in labels]
    limits = _numbers(repeats, "repeats must be whole numbers")
    whole = np.isfinite(limits).all() and ((limits >= 1) & (limits % 1 == 0)).all()
    if limits.shape not in ((), (len(labels),)) or not whole or isinstance(repeats, bool):
        raise InvalidInputError(
            f"repeats must be a whole number of 1 or more, or one for each of the {len(labels):,} "
            "candidates. To rule a candidate out, fix its x at 0."
        )
    limits = np.broadcast_to(limits, len(labels))
    if (total := limits.sum()) > (
        most := min(DesignInputParams.most_runs, DesignInputParams.most_entries // entries)
    ):
        raise InvalidInputError(
            f"The candidates allow {total:,.0f} runs with their repeats, above the limit of "
            f"{most:,}. Lower repeats, or thin out the candidates."
        )
    return limits.astype(np.intp)


def _parameter_order(prior: Any) -> list[Any] | None:
    """The order in which to read a prior's DataFrame, if the candidates have no column names.

    Integer labels are taken as the parameters' positions, and so are sorted. Other labels keep the
    order of the index. Returns None if the index and the columns have different labels, and the
    table is then read as it stands.
    """
    labels = prior.index.tolist()
    if set(labels) != set(prior.columns):
        return None
    return sorted(labels) if all(isinstance(label, Integral) for label in labels) else labels


def checked_prior(prior: Any, m: int, columns: Any) -> Array:
    """Return the m by m prior information, from a matrix, a multiple of I, or None for zero.

    ``columns`` has the parameters' names, or is None. A DataFrame is reordered to match them.
    """
    if prior is None:
        return np.zeros((m, m))
    try:
        if hasattr(prior, "columns"):
            order = _parameter_order(prior) if columns is None else columns
            prior = prior if order is None else prior.loc[order, order]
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
