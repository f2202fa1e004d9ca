"""The inspect command, and the flags that messages name. All data are synthetic."""

import ast
import json
import re
import shlex
import zipfile

import numpy as np
import pandas as pd
import pytest
from reference import ROOT

from pyomo_mesp.cli import main, parser
from pyomo_mesp.io.tables import arranging, headers
from pyomo_mesp.support.messages import as_flag

INPUTS = ROOT / "tests" / "data" / "inputs"
OBS = "--observations"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        command, pattern, *flags = shlex.split(line)
        files = sorted(map(str, INPUTS.glob(pattern))) or [pattern]
        flags = [str(INPUTS / word) if word.endswith("sites.csv") else word for word in flags]
        assert main([command, *files, *flags]) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return err if status else out

    return call


def table_of(report, heading):
    """The rows of the report's table that starts with this word, by their first cells."""
    lines = next(part for part in report.split("\n\n") if part.startswith(heading)).splitlines()
    return {cells[0]: cells[1:] for cells in (re.split(r"  +", line) for line in lines[1:])}


@pytest.mark.parametrize("layout", ["wide", "long", "rows"])
def test_the_figures_are_those_of_pandas(run, layout):
    days = pd.date_range("2021-01-20", periods=30, name="date")
    values = np.random.default_rng(0).normal(20, 3, (30, 3)).round(1)
    table = pd.DataFrame(values, days, ["Alder", "Birch", "Cedar"])
    table.iloc[:4, 0] = table.iloc[25:, 1] = np.nan
    shuffled = table.sample(frac=1, random_state=0)
    {
        "wide": shuffled.assign(remark="ok"),
        "long": shuffled.melt(var_name="site", ignore_index=False),
        "rows": table.T.rename_axis("site"),
    }[layout].to_csv("a.csv")
    report = run(f"inspect a.csv {OBS}")
    for name, found in table_of(report, "station").items():
        own = table[name].dropna()
        assert found[:2] == [f"{own.index[0]:%F}", f"{own.index[-1]:%F}"]
        expected = len(own), own.min(), own.median(), own.max()
        assert [*map(float, found[2:])] == pytest.approx(expected)
    roles = [role for (role,) in table_of(report, "column").values()]
    assert roles == {
        "wide": ["time", *["station"] * 3, "left out: it holds text"],
        "long": ["time", "site", "readings"],
        "rows": ["site", "readings at one time"],
    }[layout]  # fmt: skip


@pytest.mark.parametrize(
    ("files", "flags"),
    [
        ("split_date.txt", OBS),
        ("stacked_tables.csv", OBS),
        ("numeric_header.csv", OBS),
        ("offset_clocks.csv", f"{OBS} --every 1W"),
        ("multi_site.rdb", OBS),
        ("rows_empty_day.csv", f"{OBS} --transpose"),
        ("elements.csv", f"{OBS} --where 2=TMAX"),
        ("no_data_text.csv", f"{OBS} --missing 'No data'"),
        ("rain_codes.csv", f"{OBS} --missing -9 --replace=-7=0"),
        ("case_sites.csv", f"{OBS} --match-labels"),
        ("monthly/*.txt", f"{OBS} --long yyyy,mm,file,sun --marks '*#' --missing=---"),
        ("unpadded_ids.csv", f"{OBS} --sites padded_sites.csv"),
        ("sites_packed.csv", "--coordinates"),
        ("hash_header.txt", "--coordinates"),
        ("sites_fixed_width.txt", "--coordinates"),
        ("sites.geojson", "--coordinates"),
        ("id_lat_lon_no_header.csv", "--coordinates --geographic"),
        ("test_no.csv", "--criterion d-optimal --label 'Test No.'"),
        ("pairwise_cov.csv", "--nearest"),
    ],
)
def test_the_options_reproduce_the_reading(run, monkeypatch, files, flags):
    report = run(f"inspect {files} {flags}")
    options = report.splitlines()[-1]
    solve = f"solve {files} -s 2 --json --heuristic" + " --length-scale 90" * ("--coord" in flags)
    first = json.loads(run(f"{solve} {flags}"))
    # With the options, neither the layout nor the header may be guessed.
    monkeypatch.setattr(arranging, "guess_roles", None)
    if files != "hash_header.txt":
        monkeypatch.setattr(headers, "_has_header", None)
    second = json.loads(run(f"{solve} {options}"))
    assert (second["selected"], second["value"]) == (first["selected"], first["value"])
    assert run(f"inspect {files} {options}").split("\n\n")[2:-1] == report.split("\n\n")[2:-1]


def test_many_columns_in_an_archive_of_another_dialect(run):
    values = np.random.default_rng(0).normal(20, 3, (70, 60)).round(1)
    table = pd.DataFrame(values, columns=[f"Zürich {k}" for k in range(60)])
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("b.csv", table.to_csv(sep=";", decimal=",").encode("cp1252"))
        archive.writestr("c.csv", "")
    report = run(f"inspect a.zip {OBS} --member b.csv")
    options = report.splitlines()[-1]
    assert "--decimal ',' --encoding cp1252" in options and "'Zürich 0:Zürich 59'" in options
    assert table_of(run(f"inspect a.zip {options}"), "station") == table_of(report, "station")


def test_stations_without_names_keep_their_numbers(run):
    values = np.random.default_rng(0).normal(20, 3, (9, 3)).round(1)
    pd.DataFrame(values, pd.date_range("2021-01-01", periods=9)).to_csv("a.csv", header=False)
    report = run(f"inspect a.csv {OBS}")
    assert "--columns 1,2,3 settles them" in report
    assert run(f"inspect a.csv {report.splitlines()[-1]}") == report


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--observations"),
        (f"{OBS} -s 2", "Unrecognized"),
        (f"{OBS} --standardize", "Unrecognized"),
        (f"{OBS} --replace T", "CELL=NUMBER"),
        (f"{OBS} --replace T=0 T=1", "two values"),
        (f"{OBS} --sites padded_sites.csv", "no coordinates for"),
        (f"{OBS} --sites padded_sites.csv --sites-variable xy", "Only a .mat"),
        ("--marks '*'", "needs --observations"),
    ],
)
def test_refusals(run, flags, cause):
    assert cause in run(f"inspect long_table.csv {flags}", 2)


def test_the_advice_on_an_array_of_sites_gets_further(run):
    np.savez("a.npz", old=np.eye(3)[:, :2], new=2 * np.eye(3)[:, :2])
    np.save("c.npy", np.eye(3))
    assert "--sites-variable old" in run("inspect c.npy --sites a.npz", 2)
    run("solve c.npy -s 2 --sites a.npz --sites-variable old")
    run("solve a.npz -s 2 --coordinates --length-scale 1 --variable old")


def test_every_flag_that_the_source_names_exists():
    commands = parser._build()._subparsers._group_actions[0].choices.values()
    flags = {"--version", *(k for command in commands for k in command._option_string_actions)}
    named = {}
    folders = ("io", "cli", "siting", "api", "covariances", "criteria")
    for path in (k for folder in folders for k in (ROOT / "pyomo_mesp" / folder).rglob("*.py")):
        text = path.read_text(encoding="utf-8")
        if not re.search(r"option\(|--[a-z]", text):
            continue
        tree = ast.parse(text)
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "option":
                if not isinstance(node.args[0], ast.Constant):
                    continue
                value = getattr(node.args[1], "value", None)
                flag = as_flag(node.args[0].value, value if isinstance(value, bool) else "x")
                named[flag.split()[0]] = path
            elif isinstance(getattr(node, "value", None), str) and node not in docstrings:
                named |= dict.fromkeys(re.findall(r"(?<![\w-])--[a-z][\w-]*\w", node.value), path)
    assert len(named) > 40 and {k: path for k, path in named.items() if k not in flags} == {}
