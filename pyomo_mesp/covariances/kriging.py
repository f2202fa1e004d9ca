"""How well some variables predict the others by kriging, which is best linear prediction.

``standard_errors`` gives the errors that the covariance implies, and ``prediction_error`` measures
the errors on actual readings. A table of readings has a row for each time, a column for each
variable, and NaN for each missing reading.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.covariances.gaps import Gaps, Precisions
from pyomo_mesp.support.arrays import Array, Indices


class KrigingErrorParams:
    """The sizes of the pieces in which the work is done, which limit the memory used.

    Attributes:
        strip_entries: The number of covariances, or of predictions, that are held at once.
        times: The number of rows of readings that are solved for at once.
    """

    strip_entries = 2**21
    times = 1024


def standard_errors(covariance: CovarianceForm, chosen: Indices) -> Array:
    """Each variable's conditional standard deviation, given readings of the chosen variables.

    A sensor's own noise is no part of it, so it is 0 only at a chosen variable without such noise.
    """
    basis = covariance.independent(chosen)[0]
    sensors = covariance.sensor_noise
    unexplained = covariance.variances - sensors
    if len(basis):
        L = np.linalg.cholesky(covariance.dominant(basis))
        step = KrigingErrorParams.strip_entries // len(basis)
        for start in range(0, covariance.n, step):
            part = np.arange(start, min(start + step, covariance.n))
            explained = solve_triangular(L, covariance.with_targets(basis, part), lower=True)
            unexplained[part] -= np.vecdot(explained.T, explained.T)
    unexplained[chosen[sensors[chosen] == 0]] = 0.0
    return np.sqrt(np.maximum(unexplained, 0.0))


def prediction_error(
    covariance: CovarianceForm, sources: Indices, columns: Indices, X: Array
) -> float:
    """The root mean square error of predicting X's other columns from the variables ``sources``.

    ``columns`` says which variable each column of X holds. If X has several rows, each variable has
    a mean of its own, and only departures from it are predicted. If X has one row, all the
    variables share one mean, which is estimated from the sources. Returns NaN if there is no
    reading to predict.
    """
    rest = (~np.isin(columns, sources)).nonzero()[0]
    if not (count := np.count_nonzero(~np.isnan(X[:, rest]))):
        return np.nan
    basis = covariance.independent(np.intersect1d(sources, columns))[0]
    order = columns.argsort()
    source_columns = order[columns.searchsorted(basis, sorter=order)]
    K = covariance.dominant(basis)
    Z = X - np.nanmean(X, axis=None if len(X) == 1 else 0)
    if not len(basis):
        return float(np.sqrt(np.nanmean(Z[:, rest] ** 2)))
    means = _means(K, Z[:, source_columns])
    A = np.vstack([P.solve(part - means)[0] for P, part in _batches(K, Z[:, source_columns])])
    total = 0.0
    step = max(KrigingErrorParams.strip_entries // max(A.shape), 1)
    for start in range(0, len(rest), step):
        part = rest[start : start + step]
        errors = Z[:, part] - A @ covariance.between(basis, columns[part])
        total += np.nansum((errors - (means[0] if len(X) == 1 else np.nanmean(errors, 0))) ** 2)
    return float(np.sqrt(total / count))


def _batches(K: Array, Z: Array) -> Iterator[tuple[Precisions, Array]]:
    """Split Z into batches of rows, and yield (the inverse covariances, the rows) for each.

    K is the covariance of Z's columns. Each row's inverse is that for its known readings.
    """
    for start in range(0, len(Z), KrigingErrorParams.times):
        part = Z[start : start + KrigingErrorParams.times]
        yield Precisions(K, Gaps(~np.isnan(part))), part


def _means(K: Array, Z: Array) -> Array:
    """The maximum-likelihood means of Z's columns, whose covariance is K.

    A plain average would be biased for a column whose gaps cover, say, a whole season. If Z has
    only one row, all the columns get one common mean.
    """
    if len(Z) > 1 and not np.isnan(Z).any():
        return Z.mean(axis=0)
    total = np.zeros(K.shape)
    weighted_sum = np.zeros(len(K))
    for P, part in _batches(K, Z):
        total = total + P.total
        weighted_sum = weighted_sum + P.solve(part)[0].sum(axis=0)
    if len(Z) == 1:
        return np.full(len(K), weighted_sum.sum() / total.sum())
    return np.asarray(np.linalg.solve(total, weighted_sum), float)
