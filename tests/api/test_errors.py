"""Standard errors and held-out errors, against kriging by the textbook's formulas."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from synthetic_fields import covariance, field, kriging_rmse, ordinary_kriging, variances_given

import pyomo_mesp as mesp
from pyomo_mesp import InvalidInputError, Problem, evaluate

POINTS, X = field(12, 40, gaps=0.3)
NAMES = list("abcdefghijkl")
C = covariance(POINTS)
LABELLED, SERIES = pd.DataFrame(C, NAMES, NAMES), pd.DataFrame(X + np.arange(12), columns=NAMES)
SITES = pd.DataFrame(POINTS, NAMES, ["x", "y"])
KERNEL = mesp.Kernel(length_scale=30, variance=4, nugget=0.2)
CHOSEN, REST = [1, 4, 6], [0, 2, 3, 5, 7, 8, 9, 10, 11]


def model(block, value, sense=pyo.maximize):
    m = pyo.ConcreteModel()
    m.design = block
    m.goal = pyo.Objective(expr=getattr(block, value), sense=sense)
    return m


TARGETS = {
    "matrix": lambda: Problem(LABELLED, 3),
    "kernel": lambda: Problem(KERNEL.covariance(SITES), 3),
    "factor": lambda: Problem(mesp.LowRank(pd.DataFrame(np.linalg.cholesky(C), NAMES)), 3),
    "free size": lambda: model(mesp.EntropyBlock(covariance=LABELLED, s=(2, 5)), "entropy"),
    "information": lambda: model(mesp.InformationBlock(covariance=LABELLED, s=3), "information"),
    "information on targets": lambda: model(
        mesp.InformationBlock(covariance=LABELLED, s=3, targets=["a", "f"]), "information"
    ),
    "variance": lambda: model(
        mesp.VarianceBlock(covariance=LABELLED, s=3), "variance", pyo.minimize
    ),
    "variance of targets": lambda: model(
        mesp.VarianceBlock(covariance=KERNEL.covariance(SITES), s=(1, 4), targets=["a", "f"]),
        "variance",
        pyo.minimize,
    ),
}


@pytest.mark.parametrize("name", TARGETS)
def test_under_every_criterion(name):
    found = evaluate(TARGETS[name](), ["b", "e", "g"], readings=SERIES[NAMES[::-1]].assign(day="x"))
    expected = np.sqrt(variances_given(C, CHOSEN)[REST])
    assert found.errors == pytest.approx({NAMES[i]: e for i, e in zip(REST, expected, strict=True)})
    assert found.rmse == pytest.approx(kriging_rmse(C, X, CHOSEN, REST))
    assert f"held out    {found.rmse:.4g}" in repr(found)


def test_given_stations_help_to_predict():
    problem = Problem(KERNEL.covariance(SITES[:9], given=SITES[9:]), 3)
    sources, rest = [*CHOSEN, 9, 10, 11], REST[:-3]
    for readings in (SERIES, X):
        found = evaluate(problem, ["b", "e", "g"], readings=readings)
        assert found.rmse == pytest.approx(kriging_rmse(C, X, sources, rest))
    assert [*found.errors.values()] == pytest.approx(np.sqrt(variances_given(C, sources)[rest]))
    fewer = evaluate(problem, ["b", "e", "g"], readings=SERIES.drop(columns=["a", "b", "l"]))
    assert fewer.rmse == pytest.approx(kriging_rmse(C, X, sources[1:-1], rest[1:]))
    assert "do without 'b', 'l'" in fewer.message
    with pytest.raises(InvalidInputError, match="label of another"):
        evaluate(Problem(KERNEL.covariance(POINTS[:9], POINTS[9:]), 3), [1], readings=SERIES)


def test_a_missing_season_does_not_pass_for_error():
    season = 30 * np.sin(np.linspace(0, 2 * np.pi, 200))[:, None]
    whole, problem = field(12, 200)[1] + season, Problem(C + 450, 3)
    gappy = whole.copy()
    gappy[:100, [0, 1]] = np.nan
    full, found = (evaluate(problem, CHOSEN, readings=k).rmse for k in (whole, gappy))
    assert found == pytest.approx(full, rel=0.1)


def test_one_value_a_site_has_an_unknown_mean():
    z = field(12, 1)[1][0] + 100
    errors = [z[i] - ordinary_kriging(C, z, CHOSEN, i)[0] for i in REST]
    for readings in (z, pd.Series(z, NAMES)[::-1], dict(zip(NAMES, z, strict=True))):
        found = evaluate(Problem(LABELLED, 3), ["b", "e", "g"], readings=readings)
        assert found.rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))))


def test_empty_full_and_singular_subsets():
    problem = Problem(C, 3)
    none = evaluate(problem, [], readings=X)
    assert [*none.errors.values()] == pytest.approx(np.sqrt(C.diagonal()))
    assert none.rmse == pytest.approx(np.sqrt(np.nanmean((X - np.nanmean(X, axis=0)) ** 2)))
    every = evaluate(problem, range(12), readings=X)
    assert (every.errors, every.rmse) == ({}, None) and "nothing to predict" in every.message
    twice = [*range(12), 1]
    found = evaluate(Problem(C[np.ix_(twice, twice)], 3), [*CHOSEN, 12], readings=X[:, twice])
    assert [*found.errors.values()] == pytest.approx(np.sqrt(variances_given(C, CHOSEN)[REST]))
    assert found.rmse == pytest.approx(kriging_rmse(C, X, CHOSEN, REST))


def test_sweep():
    nobody = np.ones((1, 12)), [4]
    table = mesp.sweep(Problem(C, 3, *nobody), [2, 4, 5], readings=X)
    for row in table[:2].itertuples():
        rest = np.setdiff1d(range(12), row.selected)
        assert row.error**2 == pytest.approx(variances_given(C, row.selected)[rest].mean())
        assert row.rmse == pytest.approx(kriging_rmse(C, X, row.selected, rest))
    assert table.loc[2, ["error", "rmse"]].isna().all()


def test_a_design_has_no_errors():
    design = model(mesp.DOptimalBlock(candidates=POINTS, s=3), "information")
    assert evaluate(design, CHOSEN).errors == {} and "error" not in mesp.sweep(design, [3])
    with pytest.raises(InvalidInputError, match="one covariance"):
        evaluate(design, CHOSEN, readings=X)


@pytest.mark.parametrize(
    ("readings", "cause"),
    [
        (X[:, :5], "each of the 12 sites"),
        (X[None], "shape"),
        (pd.DataFrame(X), "none of the sites"),
        (SERIES[["a", "a"]], "two columns"),
        (SERIES.assign(a="high"), "must be numbers"),
        (SERIES.assign(a=np.inf), "infinite"),
        (SERIES * np.nan, "all missing"),
        (SERIES[:0], "all missing"),
        ("readings.csv", "not a path"),
    ],
)
def test_refusals(readings, cause):
    with pytest.raises(InvalidInputError, match=cause):
        evaluate(Problem(LABELLED, 3), ["a"], readings=readings)


def test_short_held_out_series_are_said_to_flatter():
    problem, days = Problem(C, 3), field(12, 400)[1]
    pairs = [evaluate(problem, CHOSEN, readings=two) for two in days.reshape(-1, 2, 12)]
    whole = evaluate(problem, CHOSEN, readings=days)
    assert "low by about 29%" in pairs[0].message and not whole.message
    assert np.mean([k.rmse**2 for k in pairs]) ** 0.5 / whole.rmse == pytest.approx(0.71, abs=0.03)
