"""``fit_kernel`` against scikit-learn, the textbook's formulas and known parameters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from reference import DATA, needs_data
from scipy.stats import multivariate_normal
from synthetic_fields import field, of_kernel, ordinary_kriging

from pyomo_mesp import InvalidInputError, Kernel, fit_kernel
from pyomo_mesp.siting import sample


def parameters(kernel):
    return [kernel.length_scale, kernel.variance, kernel.nugget]


def scikit_learn(points, Y, nu):
    """Its fit from a start of its own. It has no mean, and no gaps."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    shape = kernels.RBF(20.0) if nu == np.inf else kernels.Matern(20.0, nu=nu)
    model = kernels.ConstantKernel() * shape + kernels.WhiteKernel(0.5)
    found = GaussianProcessRegressor(model, alpha=0).fit(points, Y)
    variance, length, nugget = np.exp(found.kernel_.theta)
    return [length, variance, nugget], found.log_marginal_likelihood_value_


@pytest.mark.parametrize(
    ("asked", "nu"),
    [
        ({"kernel": "exponential"}, 0.5),
        ({"nu": 1.5}, 1.5),
        ({"nu": 2.5}, 2.5),
        ({"nu": 0.9}, 0.9),
        ({"kernel": "gaussian"}, np.inf),
    ],
)
def test_series_agree_with_scikit_learn(asked, nu):
    points, X = field(25, 60, nugget=0.6)
    found = fit_kernel(points, X + np.arange(25), **asked)
    theirs, likelihood = scikit_learn(points, (X - X.mean(axis=0)).T, nu)
    assert parameters(found) == pytest.approx(theirs, rel=2e-3)
    assert found.log_likelihood == pytest.approx(likelihood, abs=1e-4)


def test_one_value_a_site_agrees_with_scikit_learn():
    points, (z,) = field(90, 1, seed=1, length_scale=15)
    found = fit_kernel(points, z + 1000, nu=1.5)
    mean = found.stations["mean"].iloc[0] - 1000
    theirs, likelihood = scikit_learn(points, z - mean, 1.5)
    assert parameters(found) == pytest.approx(theirs, rel=2e-3)
    assert found.log_likelihood == pytest.approx(likelihood, abs=1e-5)
    assert all(scikit_learn(points, z - mean + step, 1.5)[1] < likelihood for step in (-0.1, 0.1))


@pytest.mark.parametrize(("nu", "gaps"), [(0.5, 0.0), (1.5, 0.2), (2.5, 0.6)])
def test_known_parameters_are_recovered_from_series(nu, gaps):
    points, X = field(30, 700, gaps=gaps, nu=nu, nugget=0.4)
    found = fit_kernel(points, X + 50 * np.arange(30))
    assert found.nu == nu and not found.unsettled
    assert parameters(found) == pytest.approx([30, 4, 0.4], rel=0.1)
    assert found.rmse == pytest.approx(np.sqrt((found.stations["expected"] ** 2).mean()), rel=0.05)


def test_known_parameters_are_recovered_from_single_values():
    drawn = (field(200, 1, seed, length_scale=10) for seed in range(5))
    fits = [parameters(fit_kernel(points, X[0] - 7, nu=1.5)) for points, X in drawn]
    assert np.median(fits, axis=0) == pytest.approx([10, 4, 0.2], rel=0.25)


def test_gaps_against_the_density_of_each_time():
    points, X = field(9, 40, gaps=0.45)
    X[:25, 0], X[7] = np.nan, np.nan
    found = fit_kernel(points, X, nu=1.5)
    means, C = found.stations["mean"].to_numpy(), of_kernel(points, found)
    rows = [(x, known.nonzero()[0]) for x, known in zip(X, ~np.isnan(X), strict=True) if any(known)]

    def density(C, means):
        return sum(multivariate_normal.logpdf(x[k], means[k], C[np.ix_(k, k)]) for x, k in rows)

    assert found.log_likelihood == pytest.approx(best := density(C, means))
    for step in (-0.02, 0.02):
        assert density(C, means + step * np.eye(9)[0]) < best
        for name in ("length_scale", "variance", "nugget"):
            other = {key: getattr(found, key) for key in ("length_scale", "variance", "nugget")}
            other[name] *= 1 + step
            assert density(of_kernel(points, Kernel(**other)), means) < best
    errors, variances = np.full((2, len(rows), 9), np.nan)
    for t, (x, known) in enumerate(rows):
        for i in known:
            rest = known[known != i]
            weights = np.linalg.solve(C[np.ix_(rest, rest)], C[rest, i])
            errors[t, i] = (x - means)[i] - weights @ (x - means)[rest]
            variances[t, i] = C[i, i] - weights @ C[rest, i]
    assert found.rmse == pytest.approx(np.sqrt(np.nanmean(errors**2)))
    assert found.stations["rmse"].to_numpy() ** 2 == pytest.approx(np.nanmean(errors**2, axis=0))
    assert found.stations["expected"].to_numpy() ** 2 == pytest.approx(np.nanmean(variances, 0))


def test_single_values_are_left_out_by_ordinary_kriging():
    points, (z,) = field(30, 1)
    found = fit_kernel(points, z + 5)
    C = of_kernel(points, found)
    each = [ordinary_kriging(C, z + 5, np.delete(np.arange(30), i), i) for i in range(30)]
    predicted, variances = np.transpose(each)
    assert found.stations["predicted"].to_numpy() == pytest.approx(predicted)
    assert found.stations["expected"].to_numpy() ** 2 == pytest.approx(variances)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(scale):
    points, X = field(15, 50, gaps=0.1)
    plain, scaled = fit_kernel(points, X), fit_kernel(points / scale, X * scale)
    units = [1 / scale, scale**2, scale**2]
    assert np.divide(parameters(scaled), units) == pytest.approx(parameters(plain), rel=1e-3)


def test_held_parameters():
    points, X = field(15, 80)
    free = fit_kernel(points, X, nu=1.5)
    for name in ("length_scale", "variance", "nugget"):
        same = fit_kernel(points, X, nu=1.5, **{name: getattr(free, name)})
        assert parameters(same) == pytest.approx(parameters(free), rel=1e-3)
        other = fit_kernel(points, X, nu=1.5, **{name: 2.5})
        assert getattr(other, name) == 2.5 and other.log_likelihood < free.log_likelihood - 1
    assert parameters(fit_kernel(points, X, length_scale=9, variance=2, nugget=0)) == [9, 2, 0]


def test_what_the_data_cannot_settle_is_said():
    points, X = field(25, 100, gaps=0.1, nu=2.5, nugget=1e-11)
    smooth = fit_kernel(points, X)
    assert smooth.unsettled == ("nugget",) and "nugget from zero" in smooth.notes[-1]
    assert parameters(smooth)[:2] == pytest.approx([30, 4], rel=0.15)
    noise = fit_kernel(points, np.random.default_rng(0).normal(size=(50, 25)))
    assert "length_scale" in noise.unsettled and "no correlation" in noise.notes[-1]
    points, (z,) = field(40, 1, nu=0.5, length_scale=3000, nugget=0.001)
    assert {"length_scale", "variance"} <= set(fit_kernel(points, z, "exponential").unsettled)


def test_repeating_each_time_settles_nothing_more():
    points, X = field(6, 6, seed=2)
    few, many = fit_kernel(points, X), fit_kernel(points, X.repeat(100, axis=0))
    assert "nu" in few.unsettled and "nu" in many.unsettled


def test_faulty_stations_are_named():
    points, X = field(20, 200)
    X[:, 3], X[:, 7] = 1.0, np.random.default_rng(1).normal(0, 3, 200)
    points, X = np.vstack((points, points[:1])), np.hstack((X, X[:, :1]))
    notes = " ".join(fit_kernel(points, X).notes)
    assert "leaves out 3, whose" in notes and "leaves out 20, for" in notes
    assert "coordinates: 7" in notes


def test_labels_and_files(tmp_path):
    points, X = field(12, 30, gaps=0.1)
    names = [f"S{i}" for i in range(12)]
    sites, series = pd.DataFrame(points, names, ["x", "y"]), pd.DataFrame(X, columns=names)
    sites[::-1].to_csv(tmp_path / "sites.csv", index_label="site")
    series.fillna(-9999).to_csv(tmp_path / "series.csv", index=False)
    expected = pytest.approx(parameters(fit_kernel(points, X)), rel=1e-4)
    assert parameters(fit_kernel(sites, series[names[::-1]])) == expected
    paths = tmp_path / "sites.csv", tmp_path / "series.csv"
    assert parameters(fit_kernel(*paths, missing=-9999)) == expected
    with pytest.raises(InvalidInputError, match="looks like a code"):
        fit_kernel(*paths)
    X[2, 5] = series.iloc[2, 5] = np.nan
    one = series.iloc[2]
    one.rename("ozone").to_csv(tmp_path / "one.csv", index_label="site")
    sites.assign(depth=1.5, ozone=one).to_csv(tmp_path / "both.csv", index_label="site")
    plain = fit_kernel(points, X[2])
    for same in (
        fit_kernel(sites, one[::-1]),
        fit_kernel(sites, one.to_dict()),
        fit_kernel(sites, series.iloc[2:3]),
        fit_kernel(points, X[2:3]),
        fit_kernel(points, X[2].tolist()),
        fit_kernel(sites, tmp_path / "one.csv"),
        fit_kernel(tmp_path / "both.csv", tmp_path / "both.csv", columns=["ozone"]),
    ):
        assert same.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    assert isinstance(plain, Kernel) and pickle.loads(pickle.dumps(plain)) == plain


@pytest.mark.parametrize("empty", [[], [0], [7]])
def test_whole_numbers_as_labels_are_not_positions(empty):
    points, X = field(8, 30)
    X[:, empty], ids = np.nan, np.arange(1, 9)
    sites = pd.DataFrame(points, ids, ["x", "y"])
    for values in (X, X[:1]):
        alone = fit_kernel(np.delete(points, empty, 0), np.delete(values, empty, 1), nu=1.5)
        for arguments in ((sites[::-1], pd.DataFrame(values, columns=ids)), (sites, values)):
            assert fit_kernel(*arguments, nu=1.5).rmse == pytest.approx(alone.rmse, rel=1e-4)


def test_degrees_give_kilometres():
    points, X = field(15, 60)
    degrees = pd.DataFrame(points / 111.195 + (179.5, 0), columns=["longitude", "latitude"])
    degrees["longitude"] = (degrees["longitude"] + 180) % 360 - 180
    expected = pytest.approx(parameters(fit_kernel(points, X)), rel=1e-3)
    assert parameters(fit_kernel(degrees, X)) == expected


def test_large_data_are_sampled(monkeypatch):
    monkeypatch.setattr(sample.FitSampleParams, "most_stations", 30)
    monkeypatch.setattr(sample.FitSampleParams, "most_readings", 9000)
    found = fit_kernel(*field(60, 600, gaps=0.05))
    notes = " ".join(found.notes)
    assert "30 of the 60 stations" in notes and "300 of the 600 times" in notes
    assert parameters(found) == pytest.approx([30, 4, 0.2], rel=0.15)


POINTS, X = field(6, 12)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((POINTS, X[:, :5]), "6 sites, but readings for 5"),
        ((POINTS, X.T), "6 sites, but readings for 12"),
        ((POINTS, X[0, :4]), "6 sites, but readings for 4"),
        ((POINTS[:2], X[:, :2]), "three or more places"),
        ((0 * POINTS, X), "three or more places"),
        ((POINTS, 0 * X), "do not vary"),
        ((POINTS, np.ones(6)), "do not vary"),
        ((POINTS, np.full(6, np.nan)), "readings"),
        ((POINTS, np.where(np.eye(6).repeat(2, axis=0), X, np.nan)), "at the same time"),
        ((POINTS, X, "spherical"), "must be 'matern'"),
        ((POINTS, X, "gaussian", 1.5), "nu is for"),
        ((POINTS, X, "matern", -1), "above 0"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(InvalidInputError, match=cause):
        fit_kernel(*arguments)


def test_pictures():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    first, second, third = figure.subplots(3)
    points, X = field(8, 40)
    found, (i, j) = fit_kernel(points, X), np.triu_indices(8, 1)
    dots = found.plot(ax=first).collections[0].get_offsets()
    assert np.sort(dots[:, 1].data) == pytest.approx(np.sort(np.cov(X.T, ddof=0)[i, j]))
    assert first.lines[0].get_ydata()[0] == found.variance
    dots = found.plot(variogram=True, ax=second).collections[0].get_offsets()
    assert np.sort(dots[:, 1].data) == pytest.approx(np.sort((X[:, i] - X[:, j]).var(axis=0) / 2))
    dots = found.plot_left_out(ax=third).collections[0].get_offsets()
    assert (dots == found.stations[["expected", "rmse"]].to_numpy()).all()


@needs_data
def test_meuse_from_its_one_table():
    path = DATA / "real" / "meuse.csv"
    found, table = fit_kernel(path, path, columns=["log_zinc"]), pd.read_csv(path)
    centred = table["log_zinc"] - found.stations["mean"].iloc[0]
    theirs, _ = scikit_learn(table[["x", "y"]] / 30, centred, found.nu)
    assert parameters(found) == pytest.approx(np.multiply(theirs, [30, 1, 1]), rel=2e-3)


@pytest.mark.parametrize("settings", [{"nu": 1.5}, {"kernel": "gaussian", "length_scale": 100}])
def test_no_nugget_is_refused_for_noisy_stations_at_one_place(settings):
    """The fit would raise the variance a millionfold, and then promise errors near zero."""
    points, X = field(25, 100)
    points[1] = points[0]
    with pytest.raises(InvalidInputError, match="too rough for a nugget of 0"):
        fit_kernel(points, X, nugget=0, **settings)


def test_no_nugget_suits_exact_values():
    points = field(30, 1)[0]
    smooth = fit_kernel(points, np.sin(points / 40).sum(axis=1), "gaussian", nugget=0)
    assert smooth.nugget == 0 and smooth.rmse < 0.01 and "within rounding" in " ".join(smooth.notes)
    rough = fit_kernel(*field(30, 50), nu=0.5, nugget=0)
    assert "within rounding" not in " ".join(rough.notes)
