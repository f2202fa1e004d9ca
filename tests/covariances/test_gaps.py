"""Covariances from readings with gaps."""

import numpy as np
import pandas as pd
import pytest
from fields import field, with_outages
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from pyomo_mesp import InvalidInputError, Problem, solve
from pyomo_mesp import covariance_from_observations as from_readings
from pyomo_mesp.covariances import em
from pyomo_mesp.covariances.dense import Covariance


@pytest.mark.parametrize("share", [0.1, 0.45])
def test_em_maximises_the_likelihood(share):
    rng, n = np.random.default_rng(0), 3
    X = rng.normal(size=(200, n)) @ rng.normal(size=(n, n)) + [5, 0, -2]
    X[rng.random(X.shape) < share] = np.nan
    X = X[~np.isnan(X).all(axis=1)]
    patterns, which = np.unique(~np.isnan(X), axis=0, return_inverse=True)

    def model(z):
        L = np.zeros((n, n))
        L[np.tril_indices(n)] = z[n:]
        return z[:n], L @ L.T

    def misfit(z):
        mean, C = model(z)
        return -sum(
            multivariate_normal.logpdf(X[which.ravel() == k][:, p], mean[p], C[np.ix_(p, p)]).sum()
            for k, p in enumerate(patterns)
        )

    start = np.r_[np.nanmean(X, axis=0), np.eye(n)[np.tril_indices(n)]]
    best = model(minimize(misfit, start, method="BFGS", jac="3-point").x)[1]
    np.testing.assert_allclose(from_readings(X), best * len(X) / (len(X) - 1), rtol=2e-4)


def lost(days, share, seed, gaps="em"):
    """The entropy that outages at 8 of 30 stations cost the chosen subset."""
    X = field(30, days, seed)
    C, gappy = np.cov(X.T), with_outages(X, 8, share, seed)[0]
    S = solve(Problem(from_readings(gappy, gaps=gaps), 8)).selected
    return solve(Problem(C, 8)).value - np.linalg.slogdet(C[np.ix_(S, S)])[1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("share", [0.1, 0.5])
def test_outages_do_not_choose_the_stations(share, seed):
    assert lost(365, share, seed) < 0.1


def test_with_few_rows_the_loss_is_small_on_average():
    em, mean = ([lost(40, 0.1, seed, gaps) for seed in range(6)] for gaps in ("em", "mean"))
    assert np.mean(em) < 0.1 < np.mean(mean)


def test_the_other_estimates_by_name():
    table = pd.DataFrame(with_outages(field(4, 60, 0, noise=1), 2, 0.2, 0)[0])
    np.testing.assert_allclose(from_readings(table, gaps="complete"), table.dropna().cov())
    np.testing.assert_allclose(from_readings(table, gaps="pairwise"), table.cov())
    filled = table.fillna(table.mean()).corr() * np.outer(table.std(), table.std())
    np.testing.assert_allclose(from_readings(table, gaps="mean"), filled)
    with pytest.raises(InvalidInputError, match="gaps must be one of"):
        from_readings(table, gaps="zero")


def test_thin_stations_are_named_and_full_ones_untouched():
    table = pd.DataFrame(field(5, 100, 1), columns=list("ABCDE"))
    table.iloc[12:, 1] = table.iloc[:3, 2] = np.nan
    C, full = from_readings(table), list("ADE")
    assert "These rest on little data, of 100 rows: 'B' (12)." in C.attrs["notes"]
    np.testing.assert_allclose(C.loc[full, full], table[full].cov())


@pytest.mark.parametrize("seed", range(20))
def test_awkward_tables_give_a_covariance_in_any_units(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    X = field(n := rng.integers(3, 25), rng.integers(6, 50), seed)
    X[:, 1] = X[:, 0] if seed % 3 == 0 else 7.0 if seed % 3 == 1 else X[:, 1]
    X[3:][rng.random(X[3:].shape) < rng.uniform(0, 0.8)] = np.nan
    monkeypatch.setattr(em.EMParams, "max_order", 2 if seed % 5 == 0 else 100)
    units = 2.0 ** rng.integers(-30, 30, n)
    Covariance(C := from_readings(X))
    np.testing.assert_allclose(from_readings(X * units) / np.outer(units, units), C, atol=1e-9)
