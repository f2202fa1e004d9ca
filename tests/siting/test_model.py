"""Trends, anisotropy, logarithms, seasons, noisy sensors and other libraries' kernels."""

import pickle
from itertools import combinations

import gstools
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from reference import DATA, needs_data
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import pyomo_mesp as mesp
from pyomo_mesp import InvalidInputError, Kernel, fit_kernel
from pyomo_mesp.covariances.conditioning import ConditioningParams
from pyomo_mesp.covariances.likelihood import PARAMETERS, Likelihood
from pyomo_mesp.covariances.stationary import Stationary

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.uniform(0, 100, (60, 3)), columns=["x", "y", "elev"]).add(
    [0, 0, 1e4], axis=1
)
TABLE.index = [f"S{i}" for i in range(60)]
NEW, OLD = TABLE[:8], TABLE[8:20]
KERNEL = Kernel(length_scale=30, kernel="exponential", variance=2, nugget=0.3)


def draw(kernel, times, seed=1):
    root = np.linalg.cholesky(np.array(kernel.covariance(TABLE)))
    values = np.random.default_rng(seed).normal(size=(times, len(TABLE))) @ root.T
    return pd.DataFrame(values, columns=TABLE.index)


def variance_model(covariance, s, **options):
    m = pyo.ConcreteModel()
    m.d = mesp.VarianceBlock(covariance=covariance, s=s, **options)
    return m


@pytest.mark.parametrize("trend", [[], ["elev"], ["x", "y", "elev"]])
@pytest.mark.parametrize(("direction", "ratio"), [(0, 1), (30, 0.4)])
def test_variances_and_predictions_are_those_of_universal_kriging(trend, direction, ratio):
    kernel = Kernel(**vars(KERNEL) | {"direction": direction, "ratio": ratio})
    model = gstools.Exponential(
        dim=2, var=2, len_scale=30, nugget=0.3, anis=ratio, angles=np.radians(90 - direction)
    )
    values = draw(kernel, 1).iloc[0] + 0.05 * TABLE["elev"]
    drift = {"ext_drift": OLD[trend].to_numpy().T - OLD[trend].mean().to_numpy()[:, None]}
    kriging = gstools.krige.Krige(
        model, (OLD.x, OLD.y), values[OLD.index].to_numpy(), **(drift if trend else {})
    )
    drift = {"ext_drift": NEW[trend].to_numpy().T - OLD[trend].mean().to_numpy()[:, None]}
    means, variances = kriging((NEW.x, NEW.y), **(drift if trend else {}))
    C = kernel.covariance(NEW, given=OLD, trend=trend)
    assert np.diag(C) == pytest.approx(variances, rel=1e-7)
    found = mesp.evaluate(mesp.Problem(C, 1), [], readings=values[:20])
    assert found.rmse == pytest.approx(np.sqrt(np.mean((means - values[:8]) ** 2)), rel=1e-3)
    # With the stations as candidates, a wide prior gives the same.
    everything = mesp.Problem(kernel.covariance(TABLE[:20], trend=trend), 12)
    errors = mesp.evaluate(everything, OLD.index).errors
    assert np.array(list(errors.values())) ** 2 == pytest.approx(variances, rel=1e-4)


def restricted_likelihood(X, F, K):
    """The density of the contrasts at each time, for readings whose means are known to be 0."""
    total = 0.0
    for row in X:
        known = ~np.isnan(row)
        N = null_space(F[known].T)
        total += multivariate_normal(cov=N.T @ K[np.ix_(known, known)] @ N).logpdf(row[known] @ N)
    return total


@pytest.mark.parametrize("times", [1, 6])
def test_the_restricted_likelihood_and_its_gradient(times):
    points, F = TABLE[["x", "y"]].to_numpy()[:15], np.vander(TABLE["elev"][:15] - 1e4, 2)
    X = draw(KERNEL, times).to_numpy()[:, :15].copy()
    X[1:][np.random.default_rng(2).random(X[1:].shape) < 0.15] = np.nan
    noise = np.linspace(0, 0.5, 15)
    likelihood = Likelihood(points, X, F, noise)
    model = Stationary(25.0, 1.5, 1.7, 0.4)
    K = model.at(cdist(points, points)) + np.diag(0.4 + noise)
    value, gradient = likelihood.at(model)
    assert value == pytest.approx(restricted_likelihood(X - likelihood.means(model), F, K))
    for name, slope in zip(PARAMETERS, gradient, strict=True):
        ahead, behind = (
            likelihood.value(model._replace(**{name: getattr(model, name) * np.exp(step)}))
            for step in (1e-5, -1e-5)
        )
        assert slope == pytest.approx((ahead - behind) / 2e-5, abs=1e-5)


def test_a_fit_remembers_its_trend_and_checks_it_by_leaving_out_stations():
    values = draw(KERNEL, 1).iloc[0] + 0.2 * TABLE["elev"]
    assert "trend=['elev']" in " ".join(fit_kernel(TABLE, values).notes)
    kernel = pickle.loads(pickle.dumps(fit_kernel(TABLE, values, trend=["elev"])))
    assert kernel.trend == ("elev",) and "explains" not in " ".join(kernel.notes)
    C = kernel.covariance(TABLE[:2], given=TABLE[2:])
    assert np.diag(C)[0] > np.diag(kernel.covariance(TABLE[:2], TABLE[2:], trend=[]))[0]
    alone = kernel.covariance(TABLE.iloc[[0, 0]].set_axis(["S0", "twin"]), given=TABLE[1:])
    assert kernel.stations.loc["S0", "expected"] ** 2 == pytest.approx(np.diag(alone)[0])
    error = mesp.evaluate(mesp.Problem(alone, 1), [], readings=values).rmse
    assert kernel.stations.loc["S0", "rmse"] == pytest.approx(error, rel=1e-2)
    with pytest.raises(InvalidInputError, match="no column 'elev'"):
        kernel.covariance(TABLE[["x", "y"]])


@pytest.mark.parametrize(
    ("change", "trend", "cause"),
    [
        ({}, ["height"], "no column 'height'"),
        ({"elev": [np.nan] + [1.0] * 59}, ["elev"], "have no 'elev': 'S0'"),
        ({"flat": 3.0}, ["flat"], "constant"),
        ({"feet": TABLE["elev"] / 0.3048}, ["elev", "feet"], "depend on each other"),
        ({"use": ["farm", "town"] * 30}, ["use"], "columns of 0 and 1"),
        ({}, TABLE[["elev"]], "must list columns"),
    ],
)
def test_a_trend_that_cannot_be_fitted(change, trend, cause):
    with pytest.raises(InvalidInputError, match=cause):
        fit_kernel(TABLE.assign(**change), draw(KERNEL, 1).iloc[0], trend=trend)


@pytest.mark.parametrize("in_degrees", [False, True])
def test_a_direction_and_a_ratio_are_recovered(in_degrees):
    truth = Kernel(length_scale=60, variance=2, nugget=0.1, direction=120, ratio=0.3)
    readings = draw(truth, 30)
    sites = TABLE[["x", "y"]]
    if in_degrees:
        sites = (sites / [111.195 / 2, 111.195] + [20, 59.55]).set_axis(["lon", "lat"], axis=1)
    assert "--anisotropic" in " ".join(fit_kernel(sites, readings, nu=1.5).notes)
    found = fit_kernel(sites, readings, nu=1.5, anisotropic=True)
    assert found.direction == pytest.approx(120, abs=4)
    assert (found.ratio, found.length_scale) == pytest.approx((0.3, 60), rel=0.15)
    assert np.array(found.covariance(sites[:9])) == pytest.approx(
        np.array(truth.covariance(TABLE[:9])), abs=0.3
    )
    assert "direction" not in " ".join(fit_kernel(sites, draw(KERNEL, 30)).notes)


def seasonal(step):
    times = pd.date_range("2001-01-01", periods=240, freq=step, name="time")
    readings = draw(KERNEL, 240).iloc[:, :6].set_axis(times)
    return np.exp(readings.add(3 * np.sin(times.month + times.day_of_week + times.hour), axis=0))


@pytest.mark.parametrize(("season", "step"), [("month", "9D"), ("weekday", "D"), ("hour", "h")])
@pytest.mark.parametrize("layout", ["wide", "long", "transposed"])
def test_logarithms_and_seasons_against_pandas(tmp_path, season, step, layout):
    readings = seasonal(step)
    logs = np.log(readings)
    expected = (
        logs
        - logs.groupby(getattr(logs.index, season.replace("weekday", "day_of_week"))).transform(
            "mean"
        )
    ).cov()
    path = tmp_path / "readings.csv"
    if layout == "long":
        readings.reset_index().melt("time", var_name="site").sample(frac=1, random_state=0).to_csv(
            path, index=False
        )
    else:
        (readings if layout == "wide" else readings.T.rename_axis("site")).to_csv(path)
    found = mesp.covariance_from_observations(path, log=True, season=season)
    assert found.loc[expected.index, expected.index].to_numpy() == pytest.approx(expected)


def test_seasons_of_means_over_periods():
    daily = (readings := seasonal("6h")).resample("1D").mean()
    expected = (daily - daily.groupby(daily.index.day_of_week).transform("mean")).cov()
    found = mesp.covariance_from_observations(readings, every="1D", season="weekday")
    assert found.to_numpy() == pytest.approx(expected)


def test_notes_point_to_logarithms_and_seasons():
    assert "--log" in " ".join(fit_kernel(TABLE, np.exp(draw(KERNEL, 1).iloc[0])).notes)
    readings = 20 * np.log(seasonal("9D")).mean(axis=1).to_frame().to_numpy() + np.log(
        seasonal("9D")
    )
    assert "--season month" in " ".join(fit_kernel(TABLE, readings).notes)
    assert "only 6 stations" in " ".join(fit_kernel(TABLE, readings, season="month").notes)


@pytest.mark.parametrize(
    ("readings", "options", "cause"),
    [
        (seasonal("D") - 1, {"log": True}, "needs positive readings.*--replace"),
        (seasonal("D"), {"season": "hour"}, "of one hour"),
        (seasonal("D"), {"season": "year"}, "Unknown season"),
        (seasonal("h"), {"season": "hour", "every": "1D"}, "have no hour"),
        (seasonal("MS")[:14], {"season": "month"}, "too few"),
        (seasonal("D").to_numpy(), {"season": "month"}, "needs dates"),
        (seasonal("D").iloc[0], {"season": "month"}, "needs a series"),
    ],
)
def test_transforms_that_cannot_be_made(readings, options, cause):
    with pytest.raises(InvalidInputError, match=cause):
        fit_kernel(TABLE, readings, **options)


def test_a_sensor_s_noise_is_in_its_reading_and_not_in_the_errors():
    noise = pd.Series(np.linspace(0, 2, 20), TABLE.index[:20])
    K = np.array(KERNEL.covariance(TABLE[:20]))
    noisy = K + np.diag(noise)
    known = [1, 5, *range(8, 20)]
    variances = np.diag(K - K[:, known] @ np.linalg.solve(noisy[np.ix_(known, known)], K[known]))
    table = TABLE.assign(sensor=noise)
    for given in ("sensor", noise[::-1], dict(noise)):
        C = KERNEL.covariance(table[:8], table[8:20], noise=given)
        found = mesp.evaluate(variance_model(C, 2), ["S1", "S5"])
        assert found.value == pytest.approx(variances[:8].mean())
        assert found.errors["S7"] ** 2 == pytest.approx(variances[7])
    for bad, cause in ((-1, "at least 0"), ([1, 2], "shape"), ({"S0": 1}, "no value for 'S1'")):
        with pytest.raises(InvalidInputError, match=cause):
            KERNEL.covariance(NEW, noise=bad)


def test_stations_that_others_determine_are_named():
    twice = pd.concat([OLD, OLD[:1].rename("copy of {}".format)])
    notes = Kernel(length_scale=30).covariance(NEW, given=twice).attrs["notes"]
    assert "Dropped 1 given site" in notes[-1] and "S8'" in notes[-1]
    assert "Dropped" not in " ".join(KERNEL.covariance(NEW, given=twice).attrs["notes"])


def test_too_many_given_stations_are_refused_at_once():
    count = int(np.sqrt(ConditioningParams.most_entries / 3)) + 1
    with pytest.raises(InvalidInputError, match="Thin out"):
        KERNEL.covariance(NEW, given=np.random.default_rng(0).random((count, 2)))


@pytest.mark.parametrize(
    "model",
    [
        2 * kernels.Matern([30, 10], nu=2.5) + kernels.WhiteKernel(0.2),
        1e-3 * kernels.DotProduct() + kernels.RationalQuadratic(20) + kernels.WhiteKernel(0.1),
    ],
)
def test_a_kernel_of_scikit_learn(model):
    regressor = GaussianProcessRegressor(model, alpha=0, optimizer=None)
    regressor.fit(OLD[["x", "y"]].to_numpy(), np.zeros(len(OLD)))
    K = regressor.predict(NEW[["x", "y"]].to_numpy(), return_cov=True)[1]
    C = pickle.loads(pickle.dumps(Kernel.from_model(model).covariance(NEW, given=OLD)))
    assert np.array(C) == pytest.approx(K)
    found = mesp.solve(mesp.Problem(C, 3))
    best = max(np.linalg.slogdet(K[np.ix_(k, k)])[1] for k in combinations(range(8), 3))
    assert found.value == pytest.approx(best) and "cannot vouch" in found.message
    assert "cannot vouch" in mesp.bound(variance_model(C, 3)).message
    with pytest.raises(InvalidInputError, match="kernel_"):
        Kernel.from_model(regressor)


@pytest.mark.parametrize("in_degrees", [False, True])
def test_a_model_of_gstools(in_degrees):
    shape = (
        {"latlon": True, "geo_scale": 6371.0}
        if in_degrees
        else {"dim": 2, "anis": 0.5, "angles": 1}
    )
    model = gstools.Stable(var=2, len_scale=40, nugget=0.2, **shape)
    table = TABLE.rename(columns={"x": "lon", "y": "lat"}) / 100 + 40 if in_degrees else TABLE
    points = table.to_numpy().T[[1, 0] if in_degrees else [0, 1]]
    kriging = gstools.krige.Ordinary(model, points[:, 8:20], np.zeros(12))
    kernel = Kernel.from_model(model)
    C = kernel.covariance(table[:8], table[8:20], trend=[])
    assert np.diag(C) == pytest.approx(kriging(points[:, :8])[1])
    with pytest.raises(InvalidInputError, match="The model is for"):
        kernel.covariance(np.eye(3))


def test_a_kernel_that_is_not_positive_semidefinite_is_refused():
    periodic = Kernel.from_model(kernels.ExpSineSquared(1, 40))
    with pytest.raises(InvalidInputError, match="not positive semidefinite"):
        periodic.covariance(TABLE)


def held_out_error(given, rest, column, **options):
    kernel = fit_kernel(given, given[column], **options)
    problem = mesp.Problem(kernel.covariance(rest, given=given), 1)
    return mesp.evaluate(problem, [], readings=pd.concat([given, rest])[column]).rmse


@needs_data
def test_elevation_predicts_colorado_s_temperatures():
    table = pd.read_csv(DATA / "real" / "colorado_sites.csv", index_col=0, dtype={"site": str})
    draws = (table.dropna().sample(frac=1, random_state=seed) for seed in range(10))
    errors = [held_out_error(k[:40], k[40:], "tmax_mam", trend=["elev"]) for k in draws]
    assert np.mean(errors) <= 0.9


@needs_data
def test_anisotropy_predicts_the_swiss_rainfall():
    table = pd.read_csv(DATA / "real" / "sic97.csv", index_col=0)
    given, rest = table[table["given"] == 1], table[table["given"] == 0]
    assert "--anisotropic" in " ".join(fit_kernel(given, given["rainfall"]).notes)
    assert held_out_error(given, rest, "rainfall", anisotropic=True) <= 57.5


def test_a_foreign_kernel_that_fails_only_at_the_stations_is_refused():
    kernels = pytest.importorskip("sklearn.gaussian_process.kernels")
    points = np.random.default_rng(0).uniform(0, 100, (16, 2))
    invalid = mesp.Kernel.from_model(kernels.ExpSineSquared(2, 90) + kernels.WhiteKernel(0.01))
    with pytest.raises(mesp.InvalidInputError, match="not positive semidefinite"):
        invalid.covariance(points[14:], given=points[:14])
    valid = mesp.Kernel.from_model(kernels.RBF(30)).covariance(points[8:], points[[0, 0, 1]])
    assert "cannot vouch" in mesp.fix_variables(mesp.Problem(valid, 2)).message


@pytest.mark.parametrize("slope", [0, 1 / 150])
def test_a_note_names_the_column_that_the_means_of_series_follow(slope):
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.uniform(0, 100, (25, 2)), columns=["x", "y"])
    C = mesp.covariance_from_coordinates(sites, length_scale=30, nugget=0.1)
    sites["elev"] = rng.uniform(300, 1500, 25)
    means = rng.normal(0, 0.7, 25) - slope * sites["elev"]
    notes = mesp.fit_kernel(sites, rng.multivariate_normal(means, C, 40), nu=1.5).notes
    assert ("--trend elev" in " ".join(notes)) == bool(slope)
