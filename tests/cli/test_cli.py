"""The command, as a user runs it."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import APPENDIX, brute_force, cut_slack, ldet, random_covariance
from scipy.io import savemat
from scipy.spatial.distance import cdist

import pyomo_mesp
from pyomo_mesp import Bound, Cut, Fixing, Solution
from pyomo_mesp.cli import main

LABELS = ["007", "=1+1", "$a_1", "Bern, Ost", "e", "f", "g", "Zürich"]
C = random_covariance(8, 0)
COST = np.arange(1, 9)
POINTS = np.random.default_rng(0).uniform(0, 10, (8, 2))
COMMAND = [sys.executable, "-m", "pyomo_mesp"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(C, LABELS, LABELS).to_csv("c.csv")
    pd.DataFrame(POINTS, pd.Index(LABELS, name="site"), ["x", "y"])[::-1].to_csv("sites.csv")
    pd.DataFrame([[*COST, "<=", 9]], columns=[*LABELS, "sense", "rhs"]).to_csv(
        "rules.csv", index=False
    )
    Path("doubtful.csv").write_text('site,x,y,f,sense,rhs\ne,"1,234",5,"1,234",<=,4\ng,1,2,3,<=,4')


@pytest.fixture
def run(capsys):
    def call(line, *more):
        assert main([*line.split(), *more]) == 0
        call.out, call.err = capsys.readouterr()
        return json.loads(call.out) if "--json" in line else call.out

    return call


def mask(selected):
    return np.isin(LABELS, selected)


@pytest.mark.parametrize("flags", ["", "--heuristic", "--checkpoint run.npz --gap 0 --seed 3"])
def test_solve(run, flags):
    found = run(f"solve c.csv -s 3 --constraints rules.csv --json {flags}")
    assert list(found) == [
        "format_version",
        *(field.name for field in fields(Solution)),
        "accuracy",
    ]
    assert found["value"] == pytest.approx(brute_force(C, 3, lambda x: COST @ x <= 9))
    assert found["value"] == pytest.approx(ldet(C, mask(found["selected"])))
    assert list(found["history"][0]) == ["seconds", "nodes", "value", "bound"]
    assert Path("run.npz").exists() == ("checkpoint" in flags)


def test_include_exclude_and_matlab_constraints(run):
    savemat("rules.mat", {"A": [COST], "b": 14})
    line = "solve c.csv -s 3 --json --constraints rules.mat --exclude e,007 --exclude f --include"
    found = run(line, "Bern, Ost")
    best = brute_force(C, 3, lambda x: COST @ x <= 14 and x[3] and not x[[0, 4, 5]].any())
    assert found["value"] == pytest.approx(best)


def test_bound(run):
    np.save("appendix.npy", APPENDIX)
    found = run("bound appendix.npy -s 2 --json")
    assert list(found) == ["format_version", *(field.name for field in fields(Bound))]
    assert found["value"] == pytest.approx(3.0146, abs=1e-4) and found["certified"] is True
    assert (
        cut_slack(APPENDIX, 2, Cut(found["cut"]["constant"], np.array(found["cut"]["slope"]))) >= 0
    )
    assert "Upper bound: 3.02" in run("bound appendix.npy -s 2 --scaling ordinary --solver slsqp")
    assert run("bound c.csv -s 2 --relaxation linx,ddfact --json")["relaxation"] == "linx+ddfact"


def test_fix(run):
    found = run("fix c.csv -s 3 --json --output fixed.csv")
    assert list(found) == ["format_version", *(field.name for field in fields(Fixing))]
    assert ldet(C, mask(found["ones"])) == pytest.approx(brute_force(C, 3))
    assert list(pd.read_csv("fixed.csv").fixed == "in") == list(mask(found["ones"]))
    assert run("fix c.csv -s 3 --json --no-probing --incumbent -50")["zeros"] == []


def test_sweep(run):
    rows = run("sweep c.csv -s 1,2:6:2 --exact --json --output table.tsv")
    assert [row["s"] for row in rows] == [1, 2, 4, 6]
    assert [row["value"] for row in rows] == pytest.approx(
        [brute_force(C, s) for s in (1, 2, 4, 6)]
    )
    assert list(pd.read_csv("table.tsv", sep="\t").s) == [1, 2, 4, 6]
    assert f"{brute_force(C, 3):.6f}" in run("sweep c.csv -s 2:3").splitlines()[2]


@pytest.mark.parametrize("command", ["solve", "bound", "fix", "sweep"])
@pytest.mark.parametrize("s", [3, 5])
def test_saved_results_and_pictures(run, command, s):
    pytest.importorskip("matplotlib")
    sites = "" if command == "sweep" else "--sites sites.csv"
    line = f"{command} c.csv -s {s} --constraints rules.csv {sites} --plot out.svg"
    found = run(f"{line} --json --output out.json")
    assert json.loads(Path("out.json").read_text()) == found
    assert "<svg" in Path("out.svg").read_text()
    # Five sites cost at least 15.
    assert ((found[0] if command == "sweep" else found)["status"] == "infeasible") == (s == 5)


def test_the_table_has_safe_labels_and_matching_coordinates(run):
    found = run("solve c.csv -s 3 --sites sites.csv --output out.csv --json")
    table = pd.read_csv("out.csv", dtype={"label": str})
    assert list(table.label[:2]) == ["007", "'=1+1"]
    assert list(table.selected) == list(mask(found["selected"]))
    assert np.allclose(table[["x", "y"]], POINTS)


def test_an_infeasible_solve_names_the_cause(run):
    run("solve c.csv -s 3 --constraints rules.csv")
    assert run.err.splitlines()[1:] == ["pyomo-mesp: note: rules.csv: Read 1 constraint."]
    run("solve c.csv -s 5 --constraints rules.csv")
    assert "constraint 1: the total is at least 15, and must be at most 9." in run.err
    run("solve c.csv -s 2 --include e,f,g")
    assert "--include names 3 variables" in run.err
    run("solve c.csv -s 6 --exclude e,f,g")
    assert "--exclude leaves 5" in run.err
    found = run("solve c.csv -s 2 --include e,f,g --exclude 007 --json")
    assert found["conflict"] == ["include e", "include f", "include g", "size"]
    assert "conflict    constraint 1, size" in run("solve c.csv -s 5 --constraints rules.csv")


def test_notes_on_counting_and_resuming(run):
    np.save("bare.npy", random_covariance(20, 1))
    run("solve bare.npy -s 10 --checkpoint run.npz --node-limit 0")
    assert "count from 0 to 19" in run.err and "same command resumes" in run.err
    run("solve bare.npy -s 10 --checkpoint run.npz")
    assert "resumes" not in run.err


def test_panels(run):
    pytest.importorskip("matplotlib")
    for line, panels in [
        ("solve c.csv -s 3", 1),
        ("solve c.csv -s 3 --sites sites.csv", 5),  # Each of two maps has a colour bar.
        ("sweep c.csv -s 2:3 --exact", 2),
        ("sweep c.csv -s 2:3", 3),
    ]:
        run(f"{line} --plot out.svg")
        assert Path("out.svg").read_text().count('id="axes_') == panels
        assert ("--sites FILE" in run.err) == (line == "solve c.csv -s 3")


def test_coordinates(run):
    kernel = "--kernel exponential --length-scale 4 --variance 2 --nugget 0.1 --no-geographic"
    found = run(f"solve sites.csv -s 3 --coordinates {kernel} --json")
    K = 2 * np.exp(-cdist(POINTS, POINTS) / 4) + 0.1 * np.eye(8)
    assert found["value"] == pytest.approx(brute_force(K, 3)) and "note: Exponential" in run.err


def test_observations(run, capsys):
    readings = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 6)), columns=list("abcdef"))
    readings.to_csv("readings.csv", index=False)
    line = "solve readings.csv -s 4 --observations"
    found = run(f"{line} --columns a,b,c,d,e --standardize --shrinkage 0.5 --json")
    shrunk = (readings.iloc[:, :5].corr() + np.eye(5)) / 2
    assert found["value"] == pytest.approx(brute_force(shrunk, 4))
    assert main(line.split()) == 2 and "--shrinkage auto" in capsys.readouterr().err


def test_matrix_options(run):
    np.savez("two.npz", lower=np.tril(C), other=np.eye(8))
    found = run("solve two.npz -s 3 --variable lower --triangle lower --repair --json")
    assert found["value"] == pytest.approx(brute_force(C, 3))


def test_each_file_has_its_own_sheet(run):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("all.xlsx") as book:
        for name in ("c", "rules", "sites"):
            cells = pd.read_csv(f"{name}.csv", header=None, dtype=str).replace("=1+1", "two")
            cells.to_excel(book, sheet_name=name, header=False, index=False)
    files = "all.xlsx --sheet c --constraints all.xlsx --constraints-sheet rules --sites all.xlsx"
    found = run(f"solve {files} --sites-sheet sites -s 3 --json --output out.xlsx")
    assert found["value"] == pytest.approx(brute_force(C, 3, lambda x: COST @ x <= 9))
    assert pd.read_excel("out.xlsx").selected.sum() == 3


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required: COMMAND"),
        ("solve c.csv", "required: -s"),
        ("solve c.csv -s 3 --time-limit nan", "--time-limit"),
        ("solve c.csv -s 3 --what", "--what"),
        ("solve absent.csv -s 3", "No such file"),
        ("solve c.csv -s 9", "out of range"),
        ("sweep c.csv -s 5:2", "such as"),
        ("sweep c.csv -s 2:5:0", "such as"),
        ("sweep c.csv -s 1:999999999999", "out of range"),
        ("bound c.csv -s 3 --relaxation best,nope", "Unknown relaxation"),
        ("bound c.csv -s 3 --solver scs", "Use --solver newton"),
        ("solve c.csv -s 3 --include nope", "no candidate 'nope'"),
        ("solve c.csv -s 3 --include Zurich", "Did you mean 'Zürich'?"),
        ("solve c.csv -s 3 --include e --exclude e", "both"),
        ("solve c.csv -s 3 --variance 1", "--variance needs --coordinates"),
        ("solve c.csv -s 3 --min-distance 1", "needs --coordinates or --sites"),
        ("solve c.csv -s 3 --gaps mean", "needs --observations"),
        ("solve sites.csv -s 3 --coordinates", "needs --length-scale"),
        ("solve c.csv -s 3 --heuristic --workers 2", "does not go with"),
        ("solve c.csv -s 3 --constraints doubtful.csv", "Pass --constraints-decimal ','"),
        ("solve c.csv -s 3 --sites doubtful.csv", "Pass --sites-decimal ','"),
        ("fix c.csv -s 3 --plot out.png", "--sites"),
        ("solve c.csv -s 3 --output ./c.csv", "is an input"),
        ("solve c.csv -s 3 --constraints rules.csv --checkpoint rules.csv", "is an input"),
        ("solve c.csv -s 3 --sites sites.csv --output sites.csv", "is an input"),
        ("solve c.csv -s 3 --output a.json --checkpoint ./a.json", "same file"),
        ("solve c.csv -s 3 --checkpoint sites.csv", "not a checkpoint"),
        ("solve absent.csv -s 3 --output no/out.csv", "folder does not exist"),
        ("demo --plot out.doc", "must end in"),
    ],
)
def test_bad_input_is_one_line_and_touches_nothing(line, cause, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    *notes, error = err.splitlines()
    assert out == "" and cause in error and all(": note: Took 8 " in note for note in notes)
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("module", "flag", "extra"),
    [("matplotlib.figure", "--plot=a.png", "plot"), ("distributed", "--scheduler=unused", "dask")],
)
def test_a_missing_extra_is_named_before_solving(module, flag, extra, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(pyomo_mesp, "solve", None)
    assert main(["solve", "c.csv", "-s", "3", flag]) == 2
    assert f'pip install ".[{extra}]"' in capsys.readouterr().err


def test_scheduler(run, monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        line = f"sweep c.csv -s 3 --exact --json --scheduler {cluster.scheduler_address}"
        assert run(line)[0]["value"] == pytest.approx(brute_force(C, 3))
        assert cluster.workers[0].state.executed_count > 0

    def refuse(*args, **kwargs):
        raise OSError("Timed out")

    monkeypatch.setattr(distributed, "Client", refuse)
    assert main(line.split()) == 2 and "Cannot reach" in capsys.readouterr().err


def test_demo(run, steady_clock):
    from pyomo_mesp.cli import demo

    lines = run("demo").splitlines()
    none, ordinary, generalized, value = (
        float(line.split()[-1]) for line in lines if line.startswith(("  scaling", "  value"))
    )
    assert none > ordinary > generalized > value and "Solution: optimal" in lines
    labels = next(line for line in lines if "selected" in line).replace(",", "").split()[1:]
    chosen = demo.candidates().loc[labels]
    assert len(chosen) == demo.DemoParams.stations and chosen.cost.sum() <= demo.DemoParams.budget
    assert (chosen.region.value_counts() >= demo.DemoParams.quota).sum() == 4
    assert float(lines[-3].split()[3]) == pytest.approx(
        demo.DemoParams.true_kernel["length_scale"], rel=0.1
    )
    assert lines[-2].count("(") == demo.DemoParams.added
    assert float(lines[-1].split()[-1]) < float(lines[-1].split()[-3])


@pytest.mark.parametrize("words", [["--help"], ["solve", "--help"]])
def test_help_needs_no_numerical_library(words):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "usage: pyomo-mesp" in done.stdout and "pyomo_mesp" in loaded
    assert not loaded & {"pyomo", "scipy", "numpy", "pandas"}


@pytest.mark.parametrize("line", ["--help", "solve c.csv -s 3 --output out.json"])
def test_a_closed_pipe_is_quiet(line):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, *line.split()], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.returncode == 0 and all(b": note: Took" in k for k in done.stderr.splitlines())
    assert Path("out.json").exists() == ("output" in line)


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_prints_the_incumbent():
    np.save("hard.npy", hard := random_covariance(150, 1))
    # With a time limit the command does not wait for the compiler. This one is never reached.
    words = ["solve", "hard.npy", "-s", "75", "--json", "--progress", "--time-limit", "3600"]
    with subprocess.Popen(
        [*COMMAND, *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        seen = b""
        while b"best" not in seen and (more := process.stderr.read1()):
            seen += more
        process.send_signal(signal.SIGINT)
        try:
            out, err = process.communicate(timeout=300)
        finally:
            process.kill()
    found = json.loads(out)
    assert process.returncode == 0 and b"Traceback" not in err and "interrupt" in found["message"]
    assert found["value"] == pytest.approx(ldet(hard, np.isin(range(150), found["selected"])))
