"""Synthetic Gaussian fields, and kriging by the textbook's formulas."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def matern(a, b, length_scale, nu, variance):
    r = np.maximum(np.sqrt(2 * nu) * cdist(a, b) / length_scale, 1e-30)
    return variance * 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


def covariance(points, length_scale=30, nu=1.5, variance=4, nugget=0.2):
    return matern(points, points, length_scale, nu, variance) + nugget * np.eye(len(points))


def of_kernel(points, kernel):
    return covariance(points, kernel.length_scale, kernel.nu, kernel.variance, kernel.nugget)


def field(n, times, seed=0, gaps=0.0, **parameters):
    """Sites on a square of side 100, and their readings."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (n, 2))
    X = rng.normal(size=(times, n)) @ np.linalg.cholesky(covariance(points, **parameters)).T
    return points, np.where(rng.random(X.shape) < gaps, np.nan, X)


def variances_given(C, known):
    return C.diagonal() - (C[known] * np.linalg.solve(C[np.ix_(known, known)], C[known])).sum(0)


def kriging_rmse(C, X, sources, rest):
    """Time by time, from the sources that have a reading, with means by least squares."""
    known = [[i for i in sources if not np.isnan(x[i])] for x in X]
    whitened = [
        np.linalg.solve(np.linalg.cholesky(C[np.ix_(k, k)]), np.c_[np.eye(len(C))[k], x[k]])
        for x, k in zip(X, known, strict=True)
    ]
    system = np.vstack(whitened)
    means = np.linalg.lstsq(system[:, :-1], system[:, -1])[0]
    errors = [
        z[rest] - z[k] @ np.linalg.solve(C[np.ix_(k, k)], C[np.ix_(k, rest)])
        for z, k in zip(X - means, known, strict=True)
    ]
    return np.sqrt(np.nanmean((errors - np.nanmean(errors, axis=0)) ** 2))


def ordinary_kriging(C, z, sources, i):
    """The prediction and its variance, with weights that sum to 1."""
    k = len(sources)
    system = np.block([[C[np.ix_(sources, sources)], np.ones((k, 1))], [np.ones(k), 0]])
    weights = np.linalg.solve(system, side := np.append(C[sources, i], 1))
    return weights[:k] @ z[sources], C[i, i] - weights @ side
