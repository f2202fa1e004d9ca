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


def lists(rules):
    return [rules.A.tolist(), rules.b.tolist()]


@pytest.fixture
def read(tmp_path):
    def read(text, labels=LABELS):
        (path := tmp_path / "rules.csv").write_text(text, encoding="utf-8")
        return lists(read_constraints(path, labels))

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
        ("007", "70", "Line 1, column 2: there is no candidate '70'"),
        ("007", "A", "twice"),
        ("<=", "<", "Line 2, column 5: '<' is not a sense"),
        (",10", ",", "Line 2, column 6 needs a number"),
        ("5.5", "x", "Line 2, column 2: 'x'"),
        ("5.5", "$5.5", r"Remove the currency sign \$"),
        ("5.5", "5.5 €", "Remove the currency sign €"),
        ("007", "unsued", "Did you mean 'unused'"),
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
    assert lists(read_constraints(path, LABELS)) == [A, B]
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
    matrix, rhs = map(np.array, lists(read_constraints(DATA / "linconstr63.mat", range(63))))
    assert np.array_equal(matrix, stored["A"]) and np.array_equal(rhs, stored["b"].ravel())


def test_notes_on_what_may_be_forgotten(tmp_path):
    (path := tmp_path / "rules.csv").write_text(
        "name,a,b,c,d,sense,rhs\ncost,3,,2,4,<=,5\ngroup,1,1,1,,=,1\nfew,2,,,,<=,1"
    )
    assert read_constraints(path, "abcde").notes == [
        "Read 3 constraints.",
        "Not in the table, so 0 in every constraint: 'e'.",
        "Blank in constraint 'cost', so 0: 'b'.",
    ]
    assert "Not in" not in " ".join(read_constraints(path, "abcdefghij").notes)


def test_impossible_rows(tmp_path):
    (path := tmp_path / "rules.csv").write_text("a,b,c,sense,rhs\n.1,.2,1,<=,.3\n1,1,1,=,3")
    assert read_constraints(path, "abc").impossible(2) == [
        "No subset of size 2 meets constraint 2: the total is at most 2, and must be at least 3."
    ]
