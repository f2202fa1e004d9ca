"""A design's candidates, their repeats and its prior, checked."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError

# The most variables, with one for each repeat, and the most numbers that describe them.
_MOST_RUNS = 5_000_000
_MOST_ENTRIES = 200_000_000


def _numbers(data: Any, what: str) -> Array:
    try:
        values = np.asarray(data.toarray() if hasattr(data, "toarray") else data)
        if values.dtype.kind == "c" or np.ma.is_masked(data):
            raise TypeError("they are complex or masked")
        return values.astype(float)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"The {what}: {error}.") from None


def _check_finite(values: Array, labels: list[Hashable]) -> None:
    if not (sound := (np.abs(values) < 1e140).reshape(len(values), -1).all(axis=1)).all():
        label = labels[int(sound.argmin())]
        raise InvalidInputError(f"The candidate {label!r} has an entry that is NaN, inf or huge.")


def checked_rows(candidates: Any) -> tuple[Array, list[Hashable]]:
    """The candidates as a new array, and their labels."""
    A = _numbers(candidates, "candidates must be a matrix of numbers, unless you give a formula")
    if A.ndim != 2 or not (2 <= len(A) <= _MOST_RUNS and A.shape[1]):
        raise InvalidInputError(
            f"The candidates have shape {A.shape}. Give a row for each of 2 to {_MOST_RUNS:,} "
            "candidate runs, and a column for each parameter."
        )
    labels = candidates.index.tolist() if hasattr(candidates, "loc") else list(range(len(A)))
    if len(set(labels)) < len(labels):
        raise InvalidInputError(
            "The candidates' labels must be unique. To repeat runs, give repeats."
        )
    _check_finite(A, labels)
    return A, labels


def checked_matrices(matrices: Any) -> tuple[Array, list[Hashable]]:
    """The information matrices as a new array, and their labels: keys, or else numbers."""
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
    """How often each candidate may be chosen. ``entries`` is how many numbers describe one."""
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
    if (total := limits.sum()) > (most := min(_MOST_RUNS, _MOST_ENTRIES // entries)):
        raise InvalidInputError(
            f"The candidates allow {total:,.0f} runs with their repeats, above the limit of "
            f"{most:,}. Lower repeats, or thin out the candidates."
        )
    return limits.astype(np.intp)


def _in_order(prior: Any) -> list[Any] | None:
    """A table's labels for parameters that have no names. Numbers say where they belong."""
    labels = prior.index.tolist()
    if set(labels) != set(prior.columns):
        return None
    return sorted(labels) if all(isinstance(label, Integral) for label in labels) else labels


def checked_prior(prior: Any, m: int, columns: Any) -> Array:
    """The prior as a matrix, from one or from a multiple of I."""
    if prior is None:
        return np.zeros((m, m))
    try:
        if hasattr(prior, "columns"):
            order = _in_order(prior) if columns is None else columns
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
