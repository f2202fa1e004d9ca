"""Checking the user's data for an experimental design, and converting them to arrays.

A design has m parameters. Each *candidate* run is given as a row of m numbers, or as an m by m
information matrix. *Repeats* say how often each candidate may be chosen, and the *prior* is the
information that is there before any run. Bad input raises ``InvalidInputError``.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError


class DesignInputParams:
    """The limits on the size of a design problem.

    Attributes:
        most_runs: The most candidates, the most runs in a design, and the most binary variables
            if each allowed repeat gets one.
        most_entries: The most numbers in the rows or matrices of all those variables together.
        most_parameters: The most parameters for which m by m matrices are stored, and the most that
            a formula may have.
    """

    most_runs = 5_000_000
    most_entries = 200_000_000
    most_parameters = 6000


def as_numbers(data: Any, what: str) -> Array:
    """Convert the data to a new array of floats. ``what`` words the error if that fails."""
    try:
        values = np.asarray(data.toarray() if hasattr(data, "toarray") else data)
        if values.dtype.kind == "c" or np.ma.is_masked(data):
            raise TypeError("they are complex or masked")
        return values.astype(float)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"The {what}: {error}.") from None


def check_parameter_count(m: int) -> None:
    """Refuse more parameters than an m by m information matrix can be stored for."""
    if m > DesignInputParams.most_parameters:
        raise InvalidInputError(
            f"There are {m:,} parameters, above the limit of "
            f"{DesignInputParams.most_parameters:,}. "
            "More are allowed if the prior is positive definite and well conditioned, the "
            "candidates are rows, and they are fewer than the parameters and have no repeats."
        )


def _check_finite(values: Any, labels: list[Hashable]) -> None:
    """Refuse a candidate that has an entry which is NaN, infinite or huge."""
    sizes = abs(values).reshape(len(labels), -1).sum(axis=1)
    if not (finite := sizes < 1e140).all():
        label = labels[int(finite.argmin())]
        raise InvalidInputError(f"The candidate {label!r} has an entry that is NaN, inf or huge.")


def as_matrix(data: Any, what: str) -> Any:
    """The same as ``as_numbers``, but a sparse matrix stays sparse."""
    if not sparse.issparse(data) or data.ndim != 2:
        return as_numbers(data, what)
    matrix = sparse.csr_array(data, copy=True)
    matrix.data = as_numbers(matrix.data, what)
    return matrix


def checked_rows(candidates: Any) -> tuple[Any, list[Hashable]]:
    """Return the candidates' rows as a new matrix, and their labels: the index, or else numbers."""
    A = as_matrix(candidates, "candidates must be a matrix of numbers, unless you give a formula")
    if A.ndim != 2 or not (2 <= A.shape[0] <= DesignInputParams.most_runs and A.shape[1]):
        raise InvalidInputError(
            f"The candidates have shape {A.shape}. Give a row for each of 2 to "
            f"{DesignInputParams.most_runs:,} candidate runs, and a column for each parameter."
        )
    labels = candidates.index.tolist() if hasattr(candidates, "loc") else list(range(A.shape[0]))
    if len(set(labels)) < len(labels):
        raise InvalidInputError(
            "The candidates' labels must be unique. To repeat runs, give repeats."
        )
    _check_finite(A, labels)
    return A, labels


def checked_matrices(matrices: Any, fewest: int = 2) -> tuple[Array, list[Hashable]]:
    """Return the candidates' information matrices as a new array, and their labels.

    The labels are the keys if ``matrices`` is a mapping, and otherwise 0, 1, 2 and so on. There
    must be at least ``fewest`` matrices.
    """
    named = dict(matrices.items()) if hasattr(matrices, "items") else None
    listed = matrices if named is None else list(named.values())
    F = as_numbers(listed, "matrices must be square arrays of numbers, all of one size")
    if F.ndim != 3 or len(F) < fewest or F.shape[1] != F.shape[2] or not F.shape[1]:
        raise InvalidInputError(
            f"The matrices have shape {F.shape}. Give an m by m matrix for each of "
            f"{fewest} or more runs."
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


def checked_repeats(repeats: Any, labels: list[Hashable]) -> Indices:
    """Return how often each candidate may be chosen, from one number, a list or a mapping."""
    if hasattr(repeats, "keys"):
        if missing := [label for label in labels if label not in repeats]:
            raise InvalidInputError(f"repeats has no limit for the candidate {missing[0]!r}.")
        repeats = [repeats[label] for label in labels]
    limits = as_numbers(repeats, "repeats must be whole numbers")
    whole = np.isfinite(limits).all() and ((limits >= 1) & (limits % 1 == 0)).all()
    if limits.shape not in ((), (len(labels),)) or not whole or isinstance(repeats, bool):
        raise InvalidInputError(
            f"repeats must be a whole number of 1 or more, or one for each of the {len(labels):,} "
            "candidates. To rule a candidate out, fix its x at 0."
        )
    # No design has more runs than this, so a higher limit means the same.
    limits = np.minimum(limits, DesignInputParams.most_runs)
    return np.broadcast_to(limits, len(labels)).astype(np.intp)


def most_copies(entries: int) -> int:
    """The most binary variables of a design, if each is described by this many numbers."""
    return min(DesignInputParams.most_runs, DesignInputParams.most_entries // entries)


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


@contextmanager
def _naming_the_prior(m: int) -> Iterator[None]:
    """Word any error in the body as one about the prior of m parameters."""
    try:
        yield
    except (TypeError, ValueError, KeyError) as error:
        cause = str(error).replace("covariance", "prior")
        raise InvalidInputError(
            f"The prior must be a number, or the information matrix of the {m} parameters: {cause}"
        ) from None


def prior_matrix(prior: Any, m: int, columns: Any) -> Any:
    """Return the m by m prior information, from a matrix, a multiple of I, or None for zero.

    The result may be sparse, and has not been checked to be positive semidefinite. ``columns`` has
    the parameters' names, or is None. A DataFrame is reordered to match them.
    """
    if prior is None:
        return sparse.csr_array((m, m))
    with _naming_the_prior(m):
        if hasattr(prior, "columns"):
            order = _parameter_order(prior) if columns is None else columns
            prior = prior if order is None else prior.loc[order, order]
        P = as_matrix(prior, "entries are not all real numbers")
        P = float(P) * sparse.eye_array(m, format="csr") if P.ndim == 0 else P
        if P.shape != (m, m):
            raise ValueError(f"its shape is {P.shape}")
        return P


def checked_prior(P: Any) -> Array:
    """Return the prior as a dense array, after checking that it is positive semidefinite."""
    m = P.shape[0]
    with _naming_the_prior(m):
        return Covariance(np.pad(dense(P), (0, 1))).matrix[:m, :m]


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
