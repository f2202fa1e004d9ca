"""Covariances from observations and from coordinates."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from pyomo_mesp import InvalidInputError
from pyomo_mesp import covariance_from_coordinates as from_sites
from pyomo_mesp import covariance_from_observations as from_readings
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.io.sites import read_sites

RNG = np.random.default_rng(0)
READINGS = pd.DataFrame(RNG.normal(size=(40, 3)) @ RNG.normal(size=(3, 3)), columns=list("ABC"))
DATED = READINGS.set_index(pd.date_range("2024-01-01", periods=40, name="when"))


@pytest.fixture
def file(tmp_path):
    def file(text):
        (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return path

    return file


def notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.mark.parametrize(
    "text",
    [
        DATED.to_csv(),
        DATED.reset_index().to_csv(),
        "Ozone\n\n" + DATED.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
        READINGS.to_csv(sep=" ", index_label=False),
        READINGS.to_csv(index_label="Tag"),
        DATED.to_csv().replace("\n", "\n,ppb,ppb,ppb\n", 1),
        DATED.T.to_csv(),
        READINGS.assign(year=2024, remark="ok").to_csv(index=False),
    ],
    ids=range(8),
)
def test_saved_readings(file, text):
    pd.testing.assert_frame_equal(from_readings(file(text)), READINGS.cov())


def test_headers_of_numbers_and_none(file):
    for header in (["007", "8", "9"], ["101", "102", "103"], ["0", "1", "2"], False):
        for index in (False, True):
            frame = from_readings(file(DATED.to_csv(header=header, index=index)))
            assert frame.index.tolist() == (header or [0, 1, 2])
            np.testing.assert_allclose(frame, READINGS.cov())


def test_station_numbers_beside_dates(file):
    frame = from_readings(file("Tag,101,102\n1/1,1,2\n1/2,3,6"))
    assert frame.loc["101", "102"] == pytest.approx(4)


def test_frames_arrays_and_options():
    before = DATED.copy()
    pd.testing.assert_frame_equal(from_readings(DATED.reset_index()), READINGS.cov())
    pd.testing.assert_frame_equal(from_readings(DATED, standardize=True), READINGS.corr())
    pd.testing.assert_frame_equal(from_readings(DATED, columns=["C", "A"]), DATED[["C", "A"]].cov())
    np.testing.assert_allclose(from_readings(DATED.to_numpy()), READINGS.cov())
    shrunk = 0.75 * READINGS.cov() + 0.25 * np.diag(READINGS.var())
    pd.testing.assert_frame_equal(from_readings(DATED, shrinkage=0.25), shrunk)
    pd.testing.assert_frame_equal(DATED, before)


@pytest.mark.parametrize("shape", [(30, 5), (6, 12)])
def test_automatic_shrinkage(shape):
    rng = np.random.default_rng(1)
    X, (T, n) = rng.normal(size=shape) + rng.normal(size=(shape[0], 1)), shape
    Z, off = (X - X.mean(0)) / X.std(0, ddof=1), ~np.eye(n, dtype=bool)
    spread = (Z[:, :, None] * Z[:, None]).var(axis=0) * T**2 / (T - 1) ** 3
    R = np.corrcoef(X.T)
    weight = spread[off].sum() / (R[off] ** 2).sum()
    assert 0 < weight < 1
    frame = from_readings(X, standardize=True, shrinkage="auto")
    np.testing.assert_allclose(frame, np.where(off, (1 - weight) * R, 1))


def test_gaps():
    table = READINGS.copy()
    table.iloc[3, 0] = table.iloc[7, 1] = np.nan
    frame = from_readings(table.convert_dtypes(), gaps="pairwise")
    pd.testing.assert_frame_equal(frame, table.cov())
    assert "2 of 120 readings are missing" in notes(frame)

    rng = np.random.default_rng(2)
    table = pd.DataFrame(rng.normal(size=(12, 10))).mask(rng.random((12, 10)) < 0.3)
    assert np.linalg.eigvalsh(table.cov())[0] < -0.01
    frame = from_readings(table, gaps="pairwise")
    Covariance(frame)
    np.testing.assert_allclose(np.diag(frame), table.var())
    assert "filled with its variable's mean" in notes(frame)


def test_constant_and_empty_variables():
    frame = from_readings(READINGS.assign(D=0.1, E=np.nan), standardize=True)
    assert frame.index.tolist() == list("ABCD") and not frame["D"].any()
    assert "chosen: 'D'" in notes(frame) and "two readings: 'E'" in notes(frame)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,A,B\n1/1,1.5,<0.1\n1/2,2,3\n1/3,1,1", "Line 2, column 3: '<0.1'"),
        ("date,A,B\n1/1,1.5,-9999\n1/2,2,3\n1/3,1,1", "Line 2, column 3: -9999"),
        ("date,A,B\n1/1,1,5,2,5\n1/2,2,5,3,5\n1/3,1,5,1,5", "Line 1 does not match"),
        ("date,A,B\n1/1,1,2,odd\n1/2,2,3\n1/3,1,1", "Line 2 has 4 cells"),
        ("date,A,A\n1/1,1,2\n1/2,2,3", "duplicate"),
        ("date,A,B\n1/1,1,2\n1/2,2,3\nMean,1.5,2.5", "summary"),
        ("date,site,value\n1/1,A,2\n1/1,B,3", "each variable a column"),
        ("A B C\n1 2 3\n2 5\n4 1 7", "Line 3 has 2 of 3 cells"),
        ("101,102\n1,2\n2,5\n4,1", "labels or data"),
    ],
    ids=range(9),
)
def test_refused_readings(file, text, cause):
    with pytest.raises(InvalidInputError, match=cause):
        from_readings(file(text))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"kernel": "exponential"}, np.exp(-0.5)),
        ({"kernel": "gaussian"}, np.exp(-0.125)),
        ({}, (1 + 3**0.5 / 2) * np.exp(-(3**0.5) / 2)),
        ({"nu": 2.5}, (1 + 5**0.5 / 2 + 5 / 12) * np.exp(-(5**0.5) / 2)),
        ({"nu": 3.5}, (1 + 7**0.5 / 2 + 0.7 + 7**1.5 / 120) * np.exp(-(7**0.5) / 2)),
    ],
)
def test_kernels(options, expected):
    frame = from_sites([[0, 0], [3, 4]], length_scale=10, variance=2, nugget=0.5, **options)
    np.testing.assert_allclose(frame, [[2.5, 2 * expected], [2 * expected, 2.5]])


def test_the_sphere():
    across = pd.DataFrame({"Longitude": [179.5, -179.5], "lat_deg": [60, 60]}, index=["E", "W"])
    frame = from_sites(across, kernel="exponential", length_scale=100)
    assert -100 * np.log(frame.loc["E", "W"]) == pytest.approx(55.597, abs=1e-3)
    bare = from_sites(
        [[60, 179.5], [60, -179.5]], kernel="exponential", length_scale=100, geographic=True
    )
    np.testing.assert_array_equal(bare, frame)
    globe = np.random.default_rng(0).uniform([-90, -180], [90, 180], (300, 2))
    for options in ({"kernel": "gaussian"}, {"nu": 2.5}, {"nu": 30}):
        Covariance(from_sites(globe, length_scale=15_000, geographic=True, **options))


@pytest.mark.parametrize(
    "text",
    [
        "site,x,y\n007,0,0\n8,3,4",
        ",cost,Y (m),X (m),Station ID\n0,9,0,0,007\n1,9,4,3,8",
        "Pegel;easting;northing\n007;0;0\n8;3,0;4,0",
    ],
)
def test_saved_sites(file, text):
    sites = read_sites(file(text))
    assert (sites.labels, sites.points.tolist()) == (["007", "8"], [[0, 0], [3, 4]])
    assert sites.ordered(["8", "007"]).points.tolist() == [[3, 4], [0, 0]]
    assert sites.ordered([0, 1]).points.tolist() == [[0, 0], [3, 4]]
    assert sites.ordered(["8", "7"]).points.tolist() == [[3, 4], [0, 0]]
    with pytest.raises(InvalidInputError, match="no coordinates for '7'"):
        sites.ordered(["7", "07"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("site,lat,lon\nA,120,40\nB,1,2", "Line 2, column 2: 120 is not a latitude"),
        ("site,x,y\nA,1,\nB,1,2", "Line 2, column 3"),
        ("site,x,y\nA,1,1\nA,1,2", "duplicate"),
        ("x,y,lat,lon\n1,1,1,1\n2,2,2,2", "--geographic"),
        ("site,u,v,cost\nA,1,1,1\nB,2,2,2", "Call them x and y"),
        ("site,lat,cost\nA,1,1\nB,2,2", "Call them x and y"),
        ("1,0.5,0.5\n2,1.5,0.5\n3,1.5,2.5", "Add a header"),
    ],
)
def test_refused_sites(file, text, cause):
    with pytest.raises(InvalidInputError, match=cause):
        read_sites(file(text))


def test_refused_arguments():
    points = np.eye(2)
    for name, value in [("length_scale", 0), ("nugget", -1), ("nu", np.nan), ("kernel", "cubic")]:
        with pytest.raises(InvalidInputError, match=name):
            from_sites(points, **{"length_scale": 1, name: value})
    for value in (2, "yes", True):
        with pytest.raises(InvalidInputError, match="shrinkage"):
            from_readings(READINGS, shrinkage=value)
    for data in (None, 3, [], np.ones((2, 2, 2)), [[1, np.inf], [2, 3]], 1j * points):
        with pytest.raises(InvalidInputError):
            from_readings(data)
        with pytest.raises(InvalidInputError):
            from_sites(data, length_scale=1)
    with pytest.raises(InvalidInputError, match="limit of 30,000"):
        from_sites(np.zeros((30_001, 2)), length_scale=1)
    with pytest.raises(InvalidInputError, match="limit of 30,000"):
        from_readings(np.zeros((2, 30_001)))


def test_one_array_is_enough():
    n = 3000
    data = np.random.default_rng(0).random((n, 3))
    for build in (lambda: from_sites(data, length_scale=1), lambda: from_readings(data.T)):
        tracemalloc.start()
        C = build().to_numpy()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1.5 * C.nbytes and np.array_equal(C, C.T)


@pytest.mark.parametrize("code", [-9, -99, -888, 999, 9999])
def test_gap_codes_are_refused_only_where_implausible(code):
    noise = np.random.default_rng(1).normal(size=(40, 3))
    far, near = 60 + 10 * noise, abs(code) / 2 * noise.clip(-1.9, 1.9)
    far[3, 1] = near[3, 1] = code
    with pytest.raises(InvalidInputError, match=f"Row 3, column 1: {code} looks like a code"):
        from_readings(far)
    np.testing.assert_allclose(from_readings(near), np.cov(near.T))


def test_summary_columns(file):
    path = file(READINGS.assign(Mean=READINGS.mean(axis=1), Max=READINGS.max(axis=1)).to_csv())
    with pytest.raises(InvalidInputError, match=r"summaries.*'Mean', 'Max'.*--columns"):
        from_readings(path)
    assert list(from_readings(path, columns=["A", "Max"])) == ["A", "Max"]


def test_n_a_is_a_gap(file):
    assert "1 of 8 readings" in notes(from_readings(file("A,B\n1.5,n.a.\n2,3\n1,1\n4,2")))
