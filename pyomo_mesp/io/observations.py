"""A covariance estimated from a table of readings."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import cells
from pyomo_mesp.io.building import check_number, labelled, symmetric
from pyomo_mesp.io.files import listing
from pyomo_mesp.io.table import Dialect, FileTable, Table, open_table
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.results import Array, Mask

# The pairwise estimate needs several n-by-n arrays and a factorization.
_PAIRWISE_ORDER = 4000
_GAP_CODES = (-99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)
# These can be true readings too, so they count as codes only far from all the others.
_DOUBTFUL_CODES = (-9.0, -9.99, -77.0, -88.0, -99.0, -777.0, -888.0, -7777.0, -8888.0, -32768.0)
_DOUBTFUL_CODES_ABOVE = (999.0, 999.9, 999.99, 9999.0, 9999.9, 99999.0, 32767.0)
_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}")
_COLUMNS = "columns=[...] (--columns)"


def covariance_from_observations(
    observations: Any,
    *,
    standardize: bool = False,
    shrinkage: float | str | None = None,
    columns: Iterable[Hashable] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Estimate a positive semidefinite covariance. ``attrs["notes"]`` says what was done.

    :param observations: a DataFrame, an array or the path of a table, with one row for each time
        and one column for each variable. Readings may be missing.
    :param standardize: give every variable variance 1, so that its units do not matter.
    :param shrinkage: the fraction, from 0 to 1, to take off every covariance between two
        variables, or ``"auto"`` for the estimate of Schäfer and Strimmer.
    :param columns: the variables to use. By default, all but dates, text and row numbers.

    ``sheet``, ``encoding`` and ``decimal`` are as in :func:`read_covariance`.
    """
    automatic = isinstance(shrinkage, str) and shrinkage == "auto"
    if isinstance(shrinkage, str) and not automatic:
        raise InvalidInputError(f"shrinkage must be 'auto' or from 0 to 1, not {shrinkage!r}.")
    given = 0 if automatic or shrinkage is None else shrinkage
    weight = check_number("shrinkage", given, zero=True, most=1)
    with open_table(observations, Dialect(encoding, decimal, sheet)) as table:
        X, labels = _readings(table, columns)
    notes, (count, n) = table.notes, X.shape
    notes.append(f"Estimated from {count:,} observations of {n:,} variables.")

    known = ~np.isnan(X)
    varies = np.nanmax(X, axis=0) > np.nanmin(X, axis=0)
    if not varies.all():
        constant = listing(labels[j] for j in np.flatnonzero(~varies))
        notes.append(f"These never vary, so they cannot be chosen: {constant}.")
    X -= np.nanmean(X, axis=0)
    X[~(known & varies)] = 0.0
    norms = np.linalg.norm(X, axis=0)
    X /= np.where(norms > 0, norms, 1.0)
    C = _correlations(X, known, notes)

    if automatic:
        weight = _shrinkage(X)
    if weight or automatic:
        C *= 1 - weight
        notes.append(f"Shrank the covariances between variables by {weight:.3g} of their size.")
    if not weight and count <= n:
        notes.append(
            f"The rank, and so s, is at most {count - 1}. shrinkage='auto' (--shrinkage auto) "
            "lifts that."
        )
    np.fill_diagonal(C, varies)
    if standardize:
        notes.append("Standardized each variable to variance 1.")
    else:
        deviations = norms / np.sqrt(known.sum(axis=0) - 1)
        for row, deviation in zip(C, deviations, strict=True):
            row *= deviation * deviations
    return labelled(C, labels, notes)


def _correlations(Z: Array, known: Mask, notes: list[str]) -> Array:
    """From centred columns of norm 1, with zeros in the gaps."""
    n = Z.shape[1]
    C = symmetric(n, lambda rows, columns: Z[:, rows].T @ Z[:, columns])
    if known.all():
        return C
    gaps = f"{known.size - known.sum():,} of {known.size:,} readings are missing."
    if n <= _PAIRWISE_ORDER and (pairwise := _pairwise(C, Z, known)) is not None:
        notes.append(
            f"{gaps} Each covariance uses the rows that have both readings, and the result is "
            "positive semidefinite as it stands."
        )
        return pairwise
    notes.append(
        f"{gaps} To make the result positive semidefinite, each gap was filled with its "
        "variable's mean, and the variances were kept. That weakens the correlations of variables "
        "with many gaps, and so favours them."
    )
    return C


def _pairwise(products: Array, Z: Array, known: Mask) -> Array | None:
    """Covariances over the rows that each pair shares, if together they form a covariance."""
    present = known.astype(float)
    shared, sums = present.T @ present, Z.T @ present
    if shared.min() < 2:
        return None
    root = np.sqrt(shared.diagonal() - 1)
    C = (products - sums * sums.T / shared) / (shared - 1) * np.outer(root, root)
    try:
        Covariance(C)
    except InvalidInputError:
        return None
    return C


def _shrinkage(Z: Array) -> float:
    """``sum Var(r_ij) / sum r_ij^2`` over i != j, from the smaller of Z'Z and ZZ'."""
    count, squares = len(Z), Z**2
    gram = Z @ Z.T if count < Z.shape[1] else Z.T @ Z
    size = np.vdot(gram, gram) - (squares.sum(axis=0) ** 2).sum()
    spread = (squares.sum(axis=1) ** 2).sum() - np.vdot(squares, squares) - size / count
    return float(np.clip(spread * count / (count - 1) / size, 0, 1)) if size > 0 else 1.0


def _readings(table: Table, wanted: Iterable[Hashable] | None) -> tuple[Array, list[Hashable]]:
    """The readings, without empty rows, and the label of each column."""
    names = table.names
    columns = _default_columns(table) if wanted is None else _named_columns(names, wanted)
    X = table.numbers(columns)
    if wanted is None and columns and isinstance(table, FileTable):
        first = X[:, 0]
        if len(first) >= 8 and (first % 1 == 0).all() and (np.diff(first) > 0).all():
            raise InvalidInputError(
                f"Column {names[columns[0]]!r} rises in whole numbers, like dates or row numbers. "
                f"Call it 'index' to leave it out, or name the variables with {_COLUMNS}."
            )
    enough = (~np.isnan(X)).sum(axis=0) > 1
    if not enough.all():
        few = listing(names[columns[k]] for k in np.flatnonzero(~enough))
        if wanted is not None or len(X) < 2:
            raise InvalidInputError(f"A variance needs two readings, and these have fewer: {few}.")
        table.notes.append(f"Left out for having fewer than two readings: {few}.")
        X, columns = X[:, enough], [j for j, keep in zip(columns, enough, strict=True) if keep]
    if len(columns) < 2:
        raise InvalidInputError(
            f"Two or more columns of readings are needed, but {len(columns)} of {len(names)} hold "
            "any. Give each variable a column, and each time a row."
        )
    _refuse_codes(table, X, columns)
    labels = [names[j] for j in columns] if table.named or wanted else list(range(len(columns)))
    return X[~np.isnan(X).all(axis=1)], cells.check_labels(labels)


def _default_columns(table: Table) -> list[int]:
    names = table.names
    if len(names) > 2 and all(_DATE.match(str(name)) for name in names[1:]):
        raise InvalidInputError(
            "The columns are dates. Transpose the table, so that each variable has a column."
        )
    # Away from the left edge, ID may be Idaho, and a column with no name is a mistake.
    columns = [
        j
        for j in table.numeric()
        if not cells.is_index_name(names[j]) or (j and str(names[j]).lower() in ("", "id"))
    ]
    if summaries := [names[j] for j in columns if cells.is_summary_name(names[j])]:
        raise InvalidInputError(
            f"These columns look like summaries of the others: {listing(summaries)}. Delete them, "
            f"or name the variables with {_COLUMNS}."
        )
    if others := [names[j] for j in sorted(set(range(len(names))) - set(columns))]:
        table.notes.append(f"Left out as dates, row numbers, text or empty: {listing(others, 20)}.")
    return columns


def _named_columns(names: list[Hashable], wanted: Iterable[Hashable]) -> list[int]:
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        raise InvalidInputError(f"columns must be a list of names, not {wanted!r}.")
    wanted = list(wanted)
    found = cells.match(wanted, names)
    if None in found:
        raise InvalidInputError(
            f"No column is called {wanted[found.index(None)]!r}. There are {listing(names)}."
        )
    columns = [j for j in found if j is not None]
    chosen = {names[j] for j in columns}
    cells.check_labels([name for name in names if name in chosen])
    return columns


def _refuse_codes(table: Table, X: Array, columns: list[int]) -> None:
    """One -9999 among ordinary readings would make its variable the first choice."""
    if (largest := max(np.nanmax(X), -np.nanmin(X))) > 1e70:
        raise InvalidInputError(f"A reading of size {largest:.3g} is too large. Change the units.")
    for k, code in _codes(X):
        raise InvalidInputError(
            f"{table.place(int(np.argmax(X[:, k] == code)), columns[k])}: {code:g} looks like "
            "a code for a missing reading. Leave such cells empty, or write NA."
        )


def _codes(X: Array) -> Iterator[tuple[int, float]]:
    """The columns whose extreme reading is a code for a gap, each with that code."""
    lowest, highest = np.nanmin(X, axis=0), np.nanmax(X, axis=0)
    for k in np.flatnonzero(np.isin(lowest, _GAP_CODES)):
        if not ((X[:, k] > lowest[k]) & (X[:, k] < lowest[k] / 2)).any():
            yield int(k), lowest[k]
    for code in _DOUBTFUL_CODES + _DOUBTFUL_CODES_ABOVE:
        suspects = np.flatnonzero((lowest if code < 0 else highest) == code)
        low, high = sorted((code / 2, code * 2))
        if not len(suspects) or ((low < X) & (high > X) & (code != X)).any():
            continue
        for k in suspects:
            rest = X[(X[:, k] != code) & ~np.isnan(X[:, k]), k]
            if len(rest) < 5:
                continue
            # A lone negative reading needs the least evidence, and a high one may be a true peak.
            deviations = 20 if code > 0 else 3 if rest.min() >= 0 else 6
            if np.abs(rest - code).min() > deviations * rest.std() > 0:
                yield int(k), code
