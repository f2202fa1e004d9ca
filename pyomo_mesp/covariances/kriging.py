"""How well some variables predict the others: by the covariance, and on readings."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.covariances.gaps import Gaps, Precisions
from pyomo_mesp.support.arrays import Array, Indices

# Entries of the covariance, or of the predictions, that are held at once.
_STRIP = 2**21
# Times that are solved for at once.
_TIMES = 1024


def standard_errors(covariance: CovarianceForm, chosen: Indices) -> Array:
    """Each variable's standard deviation given the chosen."""
    basis = covariance.independent(chosen)[0]
    left = covariance.variances.copy()
    if len(basis):
        L = np.linalg.cholesky(covariance.dominant(basis))
        step = _STRIP // len(basis)
        for start in range(0, covariance.n, step):
            part = slice(start, start + step)
            explained = solve_triangular(L, covariance.between(basis, part), lower=True)
            left[part] -= np.vecdot(explained.T, explained.T)
    left[chosen] = 0.0
    return np.sqrt(np.maximum(left, 0.0))


def prediction_error(
    covariance: CovarianceForm, sources: Indices, columns: Indices, X: Array
) -> float:
    """The root mean square error of predicting X's other columns from the ``sources``.

    X has readings of the variables ``columns``, with NaN for gaps. A series is taken about its own
    mean. A single row is taken about one mean, which the sources estimate. It is NaN if there is
    nothing to predict.
    """
    rest = (~np.isin(columns, sources)).nonzero()[0]
    if not (count := np.count_nonzero(~np.isnan(X[:, rest]))):
        return np.nan
    basis = covariance.independent(np.intersect1d(sources, columns))[0]
    order = columns.argsort()
    own = order[columns.searchsorted(basis, sorter=order)]
    K = covariance.dominant(basis)
    Z = X - np.nanmean(X, axis=None if len(X) == 1 else 0)
    if not len(basis):
        return float(np.sqrt(np.nanmean(Z[:, rest] ** 2)))
    means = _means(K, Z[:, own])
    A = np.vstack([P.solve(part - means)[0] for P, part in _in_turns(K, Z[:, own])])
    total = 0.0
    step = max(_STRIP // max(A.shape), 1)
    for start in range(0, len(rest), step):
        part = rest[start : start + step]
        errors = Z[:, part] - A @ covariance.between(basis, columns[part])
        total += np.nansum((errors - (means[0] if len(X) == 1 else np.nanmean(errors, 0))) ** 2)
    return float(np.sqrt(total / count))


def _in_turns(K: Array, Z: Array) -> Iterator[tuple[Precisions, Array]]:
    for start in range(0, len(Z), _TIMES):
        part = Z[start : start + _TIMES]
        yield Precisions(K, Gaps(~np.isnan(part))), part


def _means(K: Array, Z: Array) -> Array:
    """The most likely ones. A plain average would be off for a series that lacks a season."""
    if len(Z) > 1 and not np.isnan(Z).any():
        return Z.mean(axis=0)
    total = np.zeros(K.shape)
    pull = np.zeros(len(K))
    for P, part in _in_turns(K, Z):
        total = total + P.total
        pull = pull + P.solve(part)[0].sum(axis=0)
    if len(Z) == 1:
        return np.full(len(K), pull.sum() / total.sum())
    return np.asarray(np.linalg.solve(total, pull), float)
