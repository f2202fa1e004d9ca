"""Synthetic readings of a spatial field, and outages in them."""

import numpy as np
from scipy.spatial.distance import cdist


def field(n, days, seed, length=0.5, noise=0.02):
    """A Matern 3/2 field with a shared season, at random sites of unequal variability."""
    rng = np.random.default_rng(seed)
    sites = rng.random((n, 2))
    r = np.sqrt(3) * cdist(sites, sites) / length
    factor = np.linalg.cholesky((1 + r) * np.exp(-r) + noise * np.eye(n))
    season = 2 * np.sin(2 * np.pi * np.arange(days) / 365)[:, None]
    return 20 + (rng.normal(size=(days, n)) @ factor.T + season) * rng.uniform(0.9, 1.1, n)


def with_outages(X, stations, share, seed):
    """A copy in which each of some stations is down for one stretch, and those stations."""
    rng, X = np.random.default_rng(seed), X.copy()
    down, length = rng.choice(X.shape[1], stations, replace=False), int(share * len(X))
    for j in down:
        start = rng.integers(len(X) - length + 1)
        X[start : start + length, j] = np.nan
    return X, down
