"""xarray's objects are matched by their labels and the names of their dimensions."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from synthetic_fields import field

import pyomo_mesp as mesp

xr = pytest.importorskip("xarray")

POINTS, X = field(7, 40)
NAMES = list("gfedcba")
SITES = pd.DataFrame(POINTS, NAMES, ["x", "y"])
TIMES = pd.date_range("2020", periods=40)
FRAME = pd.DataFrame(X, TIMES, NAMES)
ARRAY = xr.DataArray(X, {"time": TIMES, "station": NAMES}, name="no2").assign_coords(
    x=("station", POINTS[:, 0]), y=("station", POINTS[:, 1])
)
READINGS = {
    "array": ARRAY,
    "transposed": ARRAY.T,
    "sorted": ARRAY.sortby("station"),
    "dataset": ARRAY.T.to_dataset(),
    "undated": ARRAY.T.drop_vars("time").rename(time="step"),
    "renamed": ARRAY.T.rename(time="Zeit", station="Ort"),
    "text beside": ARRAY.drop_vars("station").assign_coords(name=("station", NAMES)),
    "one level": ARRAY.expand_dims(level=[850]),
}


@pytest.mark.parametrize("name", READINGS)
def test_readings(name):
    readings = READINGS[name]
    found = mesp.covariance_from_observations(readings)
    assert found.loc[NAMES, NAMES].to_numpy() == pytest.approx(FRAME.cov())
    expected = mesp.fit_kernel(SITES, FRAME, nu=1.5).rmse
    for sites in (SITES.sort_index(), readings):
        assert mesp.fit_kernel(sites, readings, nu=1.5).rmse == pytest.approx(expected, rel=1e-4)
    problem = mesp.Problem(FRAME.cov(), 2)
    errors = [mesp.evaluate(problem, ["a", "d"], readings=k).rmse for k in (FRAME, readings)]
    assert errors[0] == pytest.approx(errors[1])


def test_one_value_each_and_a_matrix_of_coordinates():
    expected = mesp.fit_kernel(SITES, FRAME.iloc[3], nu=1.5).rmse
    sites = xr.DataArray(POINTS.T[::-1], {"axis": ["y", "x"], "site": NAMES}).sortby("site")
    assert mesp.fit_kernel(sites, ARRAY[3], nu=1.5).rmse == pytest.approx(expected, rel=1e-4)


def test_a_grid_s_cells_are_its_stations():
    coordinates = {"lat": [50.0, 50.5], "time": TIMES, "lon": [7.0, 7.25, 7.5]}
    grid = xr.DataArray(X[:, :6].reshape(40, 2, 3).swapaxes(0, 1), coordinates, name="t")
    cells = pd.DataFrame(
        [(a, b) for a in (50, 50.5) for b in (7, 7.25, 7.5)], columns=["lat", "lon"]
    )
    expected = mesp.fit_kernel(cells, X[:, :6], nu=1.5).rmse
    assert mesp.fit_kernel(grid.to_dataset(), grid, nu=1.5).rmse == pytest.approx(
        expected, rel=1e-4
    )
    assert mesp.covariance_from_observations(grid).index[1] == "50_7.25"


def test_a_choice_of_variable_or_level_is_asked_for():
    both = xr.Dataset({"no2": ARRAY, "o3": 2 * ARRAY})
    with pytest.raises(mesp.InvalidInputError, match="variable='no2'"):
        mesp.covariance_from_observations(both)
    found = mesp.covariance_from_observations(both, variable="o3")
    assert found.to_numpy() == pytest.approx(4 * FRAME.cov())
    with pytest.raises(mesp.InvalidInputError, match="Select along 'level'"):
        mesp.covariance_from_observations(ARRAY.expand_dims(level=[850, 500]))


def test_covariances_constraints_and_weights():
    C = FRAME.cov()
    labelled = xr.DataArray(C.to_numpy(), {"i": NAMES, "j": NAMES}).sortby("j")
    cost = pd.Series(np.arange(7.0), NAMES)
    expected = mesp.solve(mesp.Problem(C, 3, cost, 5))
    assert mesp.solve(mesp.Problem(labelled, 3, cost.sort_index().to_xarray(), 5)).selected == (
        expected.selected
    )
    m = pyo.ConcreteModel()
    m.a = mesp.VarianceBlock(covariance=C, s=2, weights=cost)
    m.b = mesp.VarianceBlock(covariance=labelled, s=2, weights=cost.sort_index().to_xarray())
    assert mesp.solve(m.a).value == pytest.approx(mesp.solve(m.b).value)
