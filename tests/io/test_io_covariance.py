"""A covariance reads the same however it was saved, or the message names the cause."""

import gzip
import io
import pickle
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from reference import DATA, benchmark, needs_data

from pyomo_mesp import InvalidInputError, SolverUnavailableError, read_covariance
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.io import files

C = np.array([[1234.5, 0.25, -1.0], [0.25, 2.5, 0.5], [-1.0, 0.5, 3.0]])
NAMES = ["Zürich", "007", "B"]
FRAME = pd.DataFrame(C, NAMES, NAMES)
CSV = FRAME.to_csv(lineterminator="\n")
ROWS = ["1234.5,0.25,-1", "0.25,2.5,0.5", "-1,0.5,3"]
BARE = "\n".join(ROWS)
GERMAN = CSV.replace(",", ";").replace(".", ",")
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n"


def around(header, *sides):
    return "\n".join([header, *(f"{side},{row}" for side, row in zip(sides, ROWS, strict=True))])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "c.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_covariance(path, **options)

    return read


def saved(save, *args, **options):
    save(buffer := io.BytesIO(), *args, **options)
    return buffer.getvalue()


def check(frame, labels):
    assert frame.index.tolist() == frame.columns.tolist() == labels
    np.testing.assert_array_equal(frame, C)


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        *(CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CSV.replace("\n", "\r"),
        CSV.replace("\n", ",,\r\n\r\n"),
        CSV.replace(",", "\t"),
        CSV.replace(",", " , "),
        CSV.replace(",", "  "),
        CSV.replace("ü", "u\u0308", 1),
        CSV.replace("-", "−"),
        CSV.replace("1234.5", '"1,234.5"'),
        GERMAN,
        GERMAN.replace("1234", "1.234"),
        GERMAN.replace("1234", "1\xa0234"),
        GERMAN.replace(";", " "),
        "sep=;\n" + GERMAN,
        "Ozone, 2024\n\nRows,3\n" + CSV,
        "Covariance of the ozone at three stations\n" + CSV.replace(",", " "),
        "# a comment\n```\n" + CSV + "```\n",
        "site" + CSV,
        "Zürich,007,B\n" + BARE,
        CSV[1:],
        CSV.split("\n", 1)[1],
        FRAME.iloc[:, ::-1].to_csv(),
        FRAME.reset_index(names="site").to_csv(),
        FRAME.assign(remark="ok").to_csv(),
        around('"","Zürich","007","B"', '"1"', '"2"', '"3"'),
        around(",Zürich,X007,b", *NAMES),
        around(",V1,V2,V3", *NAMES),
        FRAME.where(np.tri(3, dtype=bool)).to_csv(),
        FRAME.where(np.tri(3, dtype=bool).T).to_csv(na_rep="NA"),
        "Zürich 1234.5\n007 0.25 2.5\nB -1 0.5 3",
        "Zürich 007 B\nZürich 1234.5 0.25 -1\n007 2.5 0.5\nB 3",
        saved(np.savez_compressed, cov=C, labels=NAMES),
    ],
    ids=lambda content: ascii(content[:20]),
)
def test_labelled(read, content):
    check(read(content), NAMES)


@pytest.mark.parametrize("labels", [["0", "1", "2"], ["3", "1", "2"], ["007", "7", "70"]])
def test_numbers_as_labels_stay_text(read, labels):
    header = ",".join(labels)
    for corner in ("", ",", "site,"):
        check(read(around(corner + header, *labels)), labels)
    check(read(f"{header}\n{BARE}"), labels)
    check(read(around("", *labels)), labels)


@pytest.mark.parametrize(
    ("content", "triangle"),
    [
        (BARE, None),
        ("Ozone\n" + BARE, None),
        (BARE.replace(",", "\n"), None),
        (BARE.replace("\n", ","), None),
        ("3\n" + BARE, None),
        ("1.2345D+03 0.25 -1 0.25\n2.5 0.5 -1 0.5\n3", None),
        ("1234.5\n0.25 2.5\n-1 0.5 3", None),
        ("1234.5 0.25 -1\n2.5 0.5\n3", None),
        ("1234.5,0.25,-1\n,2.5,0.5\n,,3", None),
        ("1234.5 0.25 2.5 -1 0.5 3", "lower"),
        ("1234.5 0.25 -1 2.5 0.5 3", "upper"),
        (saved(np.savetxt, np.triu(C), header="ozone"), "upper"),
        (saved(np.save, np.tril(C)), "lower"),
        (saved(np.save, C.astype(">f8")), None),
        (saved(np.savez, C, np.arange(3)), None),
        (saved(scipy.sparse.save_npz, scipy.sparse.csr_array(C)), None),
        (saved(scipy.io.savemat, {"S": C, "s": 2, "title": "ozone"}, do_compression=True), None),
        (saved(scipy.io.savemat, {"C": scipy.sparse.csc_array(C), "A": np.eye(3)}), None),
        (saved(scipy.io.mmwrite, C), None),
        (saved(scipy.io.mmwrite, scipy.sparse.coo_array(C)).decode().encode("utf-16"), None),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_unlabelled(read, content, triangle):
    check(read(content, triangle=triangle), [0, 1, 2])


def huge_npy():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    return saved(np.lib.format.write_array_header_1_0, header)


def zipped(file, name, data):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("1.5", "square"),
        (CSV.replace("2.5", "2_5"), "Line 3, column 3: '2_5'"),
        (CSV.replace("2.5", "2²"), "not a number"),
        (CSV.replace("2.5", ""), "Line 3, column 3 has no number"),
        (BARE.replace("1234.5", "NaN"), "Line 1, column 1"),
        (BARE.replace("1234.5", ""), "Line 1, column 1"),
        (CSV.replace("\nB", "\nD"), "no column is called 'D'"),
        (CSV.replace("B", "007"), "duplicate label, '007'"),
        (CSV.replace("\n007", '\n"007'), "unclosed quote"),
        (CSV.rsplit("\n", 2)[0], "2 rows and 3 columns"),
        ("A,B,C\n1,2,0\n2,9,1", "2 rows and 3 columns"),
        (CSV + "Total,1,2,3", "summary"),
        (CSV.replace("0.25", "0.75", 1), "not symmetric.*cannot explain"),
        (CSV.replace("Zürich", "Москва").encode("cp1251"), "--encoding"),
        ("2,000;1,000\n1,000;3,000", "--decimal"),
        ("2.000;1.000\n1.000;3.000", "--decimal"),
        ("1234.5 0.25 2.5 -1 0.5 3", "--triangle lower"),
        ("1.5 2.5\n" * 8, "--observations"),
        (saved(np.savetxt, np.triu(C)), "--triangle upper"),
        (pickle.dumps(C), "pickle"),
        (saved(np.save, C.astype(object)), "pickled"),
        (saved(np.savez, C.astype(object)), "pickled"),
        (saved(np.save, C * 1j), "real numbers"),
        (saved(np.save, C)[:-8], "too short"),
        (saved(np.savez, P=C, Q=C), "'P', 'Q'.*--variable"),
        (saved(scipy.io.savemat, {"C": C})[:-8], "Not a readable"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (MARKET + "2 2 2\n1 1 1,5\n2 2 1\n", "Line 3"),
        (MARKET + "2 2 4\n1 1 9\n2 2 9\n1 2 1\n2 1 1\n", "twice"),
        (MARKET + "100000 100000 1\n1 1 1\n", "limit of 30,000"),
        (MARKET + "20000 20000 200000000\n1 1 1\n", "cannot hold"),
        (huge_npy(), "limit of 30,000"),
        (saved(zipped, "C.npy", huge_npy()), "limit of 30,000"),
        (saved(scipy.io.savemat, {"C": scipy.sparse.eye(40_000)}, do_compression=True), "limit"),
        (saved(scipy.sparse.save_npz, scipy.sparse.eye(40_000)), "limit of 30,000"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_refusals(read, content, cause):
    with pytest.raises(InvalidInputError, match=cause) as caught:
        read(content)
    assert "c.txt" in str(caught.value) and "\n" not in str(caught.value)


def test_options_settle_what_is_ambiguous(read):
    assert read("2,000;1,000\n1,000;3,000", decimal=",").iloc[0, 0] == 2
    assert read("2,000;1,000\n1,000;3,000", decimal=".").iloc[0, 0] == 2000
    russian = CSV.replace("Zürich", "Москва").encode("cp1251")
    assert read(russian, encoding="cp1251").index[0] == "Москва"
    check(read(saved(np.savez, P=2 * C, Q=C), variable="Q"), [0, 1, 2])
    for options in ({"encoding": "klingon"}, {"decimal": ";"}, {"triangle": "left"}):
        with pytest.raises(InvalidInputError, match=next(iter(options))):
            read(CSV, **options)
    with pytest.raises(InvalidInputError, match="only its upper"):
        read(saved(np.save, np.triu(C)), triangle="lower")


def test_paths_and_sizes(tmp_path, read, monkeypatch):
    for path, cause in ((tmp_path / "no", "No such"), (tmp_path, "regular"), (C, "path")):
        with pytest.raises(InvalidInputError, match=cause):
            read_covariance(path)
    monkeypatch.setitem(files.FileLimitParams.max_bytes, "xlsx", 10**5)
    with pytest.raises(InvalidInputError, match="above the limit"):
        read(saved(zipped, "xl/workbook.xml", bytes(10**6)))


def test_workbooks(read, monkeypatch):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("ozone")
    for row in (["A title"], [], [None, None, "Zürich", 7, "B"]):
        sheet.append(row)
    for name, row in zip(NAMES, C.tolist(), strict=True):
        sheet.append([None, name, *row])
    sheet["D3"].number_format, sheet["D5"] = "000", "2,5"
    check(read(saved(book.save)), NAMES)
    book.copy_worksheet(sheet)["E4"] = "=C6"
    with pytest.raises(InvalidInputError, match="--sheet ozone"):
        read(saved(book.save))
    check(read(saved(book.save), sheet="ozone"), NAMES)
    with pytest.raises(InvalidInputError, match="E4 has a formula"):
        read(saved(book.save), sheet="ozone Copy")
    content = saved(book.save)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(SolverUnavailableError, match=r'pip install "\.\[excel\]"'):
        read(content)


@pytest.mark.parametrize(("form", "spread"), [("%.2f", 0), ("%.4f", 1), ("%.3e", 4), ("%.9g", 2)])
def test_repair_of_rounding(read, form, spread):
    F = np.random.default_rng(0).normal(size=(30, 5)) * np.logspace(-spread, spread, 30)[:, None]
    content = saved(np.savetxt, F @ F.T, fmt=form)
    with pytest.raises(InvalidInputError, match=r"explains that: pass repair=True \(--repair\)"):
        read(content)
    frame = read(content, repair=True)
    Covariance(frame)
    assert "negative eigenvalues" in frame.attrs["notes"][0]
    size = np.linalg.norm(F, axis=1)
    assert (np.abs(frame - F @ F.T) < 0.02 * np.outer(size, size)).all(axis=None)


@pytest.mark.parametrize("repair", [False, True])
@pytest.mark.parametrize(
    "content",
    ["1 2\n2 1", "1 .9 .9\n.9 1 -.9\n.9 -.9 1", "1.0001 1.01\n1.01 1", "-1 0\n0 1", "0 1\n1 0"],
)
def test_repair_goes_no_further(read, content, repair):
    with pytest.raises(InvalidInputError, match="not positive semidefinite.*far beyond"):
        read(content, repair=repair)


def test_repair_of_a_last_digit_and_of_nothing(read):
    assert read("2 0.334\n0.333 2", repair=True).iloc[0, 1] == pytest.approx(0.3335)
    assert read(CSV, repair=True).attrs["notes"] == []


def test_single_precision_stays_valid(read):
    F = np.random.default_rng(0).normal(size=(20, 3)).astype("f4")
    assert Covariance(read(saved(np.save, F @ F.T))).n == 20


@needs_data
@pytest.mark.parametrize("n", [63, 124])
def test_benchmark_streams(n):
    np.testing.assert_allclose(read_covariance(DATA / f"data{n}.mat"), benchmark(n), atol=1e-12)
    stream = read_covariance(DATA / f"Data{n}.dms")
    numbers = np.array((DATA / f"Data{n}.dms").read_text().split(), float)
    np.testing.assert_array_equal(stream, numbers.reshape(n, n))


def test_an_unpacked_array_is_not_mapped(read, monkeypatch):
    """Windows cannot delete the temporary copy while it is mapped."""
    monkeypatch.setattr(np, "memmap", None)
    check(read(gzip.compress(saved(np.save, C))), [0, 1, 2])


def test_utf_8_is_preferred_to_what_looks_tidier(read):
    assert read("A\xa0B,€\n2,1\n1,3\n").index[0] == "A\xa0B"
    check(read(CSV.encode("utf-8-sig"), encoding="cp1252"), ["Zürich", "007", "B"])
