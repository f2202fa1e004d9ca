"""How well some variables predict the others: by the covariance, and on readings."""

import numpy as np
from scipy.linalg import solve_triangular

from pyomo_mesp.covariances.form import Form
from pyomo_mesp.covariances.gaps import Gaps, Precisions
from pyomo_mesp.results import Array, Indices

# Entries of the covariance, or of the predictions, that are held at once.
_STRIP = 2**21
# Times that are solved for at once.
_TIMES = 1024


def standard_errors(covariance: Form, chosen: Indices) -> Array:
    """Each variable's standard deviation given the chosen."""
    basis, left = covariance.independent(chosen)[0], covariance.variances.copy()
    if len(basis):
        L, step = np.linalg.cholesky(covariance.dominant(basis)), _STRIP // len(basis)
        for start in range(0, covariance.n, step):
            part = slice(start, start + step)
            explained = solve_triangular(L, covariance.between(basis, part), lower=True)
            left[part] -= np.vecdot(explained.T, explained.T)
    left[chosen] = 0.0
    return np.sqrt(np.maximum(left, 0.0))


def prediction_error(covariance: Form, sources: Indices, columns: Indices, X: Array) -> float:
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
    own, K = order[columns.searchsorted(basis, sorter=order)], covariance.dominant(basis)
    if len(X) == 1 and len(basis):
        weights = np.linalg.solve(K, np.ones(len(K)))
        Z = X - weights @ X[0, own] / weights.sum()
    else:
        Z = X - np.nanmean(X, axis=None if len(X) == 1 else 0)
    if not len(basis):
        return float(np.sqrt(np.nanmean(Z[:, rest] ** 2)))
    parts = (Z[start : start + _TIMES, own] for start in range(0, len(Z), _TIMES))
    A = np.vstack([Precisions(K, Gaps(~np.isnan(part))).solve(part)[0] for part in parts])
    total, step = 0.0, max(_STRIP // max(A.shape), 1)
    for start in range(0, len(rest), step):
        part = rest[start : start + step]
        total += np.nansum((Z[:, part] - A @ covariance.between(basis, columns[part])) ** 2)
    return float(np.sqrt(total / count))
