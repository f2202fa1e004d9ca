"""Side constraints from tables and arrays."""

import numpy as np
import pytest
from reference import DATA, needs_data
from scipy.io import loadmat, savemat

from pyomo_mesp import InvalidInputError
from pyomo_mesp.io.constraints import read_constraints

LABELS = ["A", "007", "b", "unused"]
A = [[3, 5.5, 2, 0], [-1, 0, -1, 0], [0, 1, 1, 0], [0, -1, -1, 0]]
B = [10, -1, 1, -1]
TABLE = "name,007,A,b,sense,rhs\nbudget,5.5,3,2,<=,10\nnorth,,1,1,>=,1\n% one,1,0,1,=,1"


@pytest.fixture
def read(tmp_path):
    def read(text, labels=LABELS):
        (path := tmp_path / "rules.csv").write_text(text, encoding="utf-8")
        return [part.tolist() for part in read_constraints(path, labels)]

    return read


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "Rules\n\n" + TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace("sense,rhs", "is,total").replace("<=", "At most").replace(",=", ",'="),
        "A 007 b sense rhs\n3 5.5 2 ≤ 10\n1 0 1 ≥ 1\n0 1 1 == 1",
        "site,budget,north,one\nA,3,1,\n007,5.5,,1\nb,2,1,1\nsense,<=,>=,=\nlimit,10,1,1",
        ",budget,north,one\nsense,<=,>=,=\nrhs,10,1,1\nA,3,1,\n007,5.5,,1\nb,2,1,1",
    ],
)
def test_tables(read, text):
    assert read(text) == [A, B]


def test_positions_as_labels(read):
    assert read("2,0,sense,rhs\n1,4,<=,3", range(3)) == [[[4, 0, 1]], [3]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("007", "7", "Line 1, column 2: the covariance has no variable '7'"),
        ("007", "A", "twice"),
        ("<=", "<", "Line 2, column 5: '<' is not a sense"),
        (",10", ",", "Line 2, column 6 needs a number"),
        ("5.5", "x", "Line 2, column 2: 'x'"),
        ("5.5", "NA", "needs a number"),
        (TABLE, "A,b,rhs\n1,1,1", "senses"),
        (TABLE, "A,b,sense\n1,1,<=", "right-hand side"),
    ],
)
def test_refusals(read, old, new, cause):
    with pytest.raises(InvalidInputError, match=cause):
        read(TABLE.replace(old, new))


def test_arrays(tmp_path):
    savemat(path := tmp_path / "rules.mat", {"A": A, "b": B})
    assert [part.tolist() for part in read_constraints(path, LABELS)] == [A, B]
    with pytest.raises(InvalidInputError, match="each of the 3 variables"):
        read_constraints(path, range(3))
    for content, cause in [
        ({"A": A}, "A and b"),
        ({"A": A, "b": [np.nan] * 4}, "finite"),
        ({"A": A, "b": B, "Aeq": A}, "Aeq"),
    ]:
        savemat(path, content)
        with pytest.raises(InvalidInputError, match=cause):
            read_constraints(path, LABELS)


@needs_data
def test_benchmark():
    stored = loadmat(DATA / "linconstr63.mat")
    matrix, rhs = read_constraints(DATA / "linconstr63.mat", range(63))
    assert np.array_equal(matrix, stored["A"]) and np.array_equal(rhs, stored["b"].ravel())
