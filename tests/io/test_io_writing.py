"""Output is whole or absent, spares the inputs, and is safe to open in a spreadsheet."""

import gc
import json
import sys

import numpy as np
import pandas as pd
import pytest

from pyomo_mesp import InvalidInputError
from pyomo_mesp.io.sites import read_sites
from pyomo_mesp.io.writing import atomic, write_json, write_table, write_text

LABELS = ["=1+1", "+A", "-B", "@C", "007", "Zürich"]
TABLE = pd.DataFrame({"site": LABELS, "x": -1.5, "y": range(6)})


def test_inputs_are_never_overwritten(tmp_path):
    (source := tmp_path / "in.csv").write_text("data")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    for name in ("in.csv", "soft", "hard"):
        with pytest.raises(InvalidInputError, match="is an input"):
            write_text(tmp_path / name, "result", [None, tmp_path / "soft"])
    assert source.read_text() == "data"
    for path, cause in ((tmp_path, "regular file"), (tmp_path / "no" / "out", "folder")):
        with pytest.raises(InvalidInputError, match=cause):
            write_text(path, "result")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    write_text(path := tmp_path / "out.txt", "old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_json_is_strict(tmp_path):
    write_json(path := tmp_path / "out.json", {"value": -np.inf, "x": np.arange(2)})
    assert json.loads(path.read_text()) == {"value": None, "x": [0, 1]}


def test_labels_stay_text_in_csv(tmp_path):
    write_table(path := tmp_path / "out.csv", TABLE)
    lines = path.read_text("utf-8-sig").splitlines()
    assert lines[1:5] == ["'=1+1,-1.5,0", "'+A,-1.5,1", "'-B,-1.5,2", "'@C,-1.5,3"]
    assert read_sites(path).labels == LABELS


def test_labels_stay_text_in_a_workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    write_table(path := tmp_path / "out.xlsx", TABLE)
    sheet = openpyxl.load_workbook(path).active
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:]] == [(v, "s") for v in LABELS]
    assert sheet["B2"].value == -1.5 and read_sites(path).labels == LABELS


@pytest.mark.parametrize("rows", [1, 100])
def test_a_workbook_on_a_full_disk_gives_only_its_error(tmp_path, monkeypatch, rows):
    """A short table fails in the archive, and a long one in openpyxl's temporary sheet."""
    pytest.importorskip("openpyxl")
    resource = pytest.importorskip("resource")
    printed = []
    monkeypatch.setattr(sys, "unraisablehook", printed.append)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(InvalidInputError, match="Cannot write.*too large"):
            write_table(tmp_path / "out.xlsx", pd.concat([TABLE] * rows))
        gc.collect()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not printed and not list(tmp_path.iterdir())
